import signal

import pytest


@pytest.fixture
def ctrl_c():
    """Python ignores SIGINT if its parent does, as in a background job."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)
