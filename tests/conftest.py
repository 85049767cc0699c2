import gc
import os
import signal

import pytest

# Each core runs a worker of its own, so BLAS threads would only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# At Python's default of 700 allocations, the collector walks each large Pyomo model many times
# while it is being built.
gc.set_threshold(100_000)


def pytest_collection_finish():
    """The modules and the tests live to the end, so no later collection need look at them."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def ctrl_c():
    """Python ignores SIGINT if its parent does, as in a background job."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.fixture
def always_presolve(monkeypatch):
    """Small problems would take the direct route."""
    monkeypatch.setattr("blockpivot.solvers.driver.auto.direct_candidates", lambda *_: iter(()))
