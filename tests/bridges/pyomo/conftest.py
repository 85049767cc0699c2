import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.util import IncompatibleModelError

import blockpivot.bridges.pyomo  # noqa: F401


@pytest.fixture
def model():
    """Scalar variables x, y and z, all free, and the three suffixes."""
    m = pyo.ConcreteModel("test")
    m.x, m.y, m.z = pyo.Var(), pyo.Var(), pyo.Var()
    for name in ("dual", "rc", "slack"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


@pytest.fixture
def solve():
    """Solve with the default factory, require a termination condition, and return the message."""

    def solve_to(model, ending="optimal", **keywords):
        solver = pyo.SolverFactory("blockpivot").solve(model, **keywords).solver
        assert str(solver.termination_condition) == ending, solver.message
        return solver.termination_message

    return solve_to


@pytest.fixture
def refuses():
    """Require a solve to raise the error for bad models, with a message that matches."""

    def check(model, pattern):
        with pytest.raises(IncompatibleModelError, match=pattern) as caught:
            pyo.SolverFactory("blockpivot").solve(model)
        assert isinstance(caught.value, ValueError)

    return check
