"""Unsupported models and bad data raise, and name the part of the model at fault."""

import re

import cvxpy as cp
import numpy as np
import pytest

NAN = np.array([0.0, np.nan, 0.0])


@pytest.fixture(params=[{"solver": "BLOCKPIVOT"}, {"method": "blockpivot"}])
def refuses(request):
    def check(error, text, objective, constraints=()):
        problem = cp.Problem(cp.Minimize(objective), list(constraints))
        with pytest.raises(error, match=re.escape(text)):
            problem.solve(**request.param)
        assert problem.status is None

    return check


@pytest.fixture
def x():
    return cp.Variable(3, name="x")


@pytest.mark.parametrize("attribute", ["integer", "boolean", "PSD"])
def test_unsupported_variable(refuses, x, attribute):
    odd = cp.Variable((2, 2), name="odd", **{attribute: True})
    refuses(cp.SolverError, "variable odd", cp.sum_squares(x) + cp.trace(odd))


def test_cones(refuses, x):
    refuses(cp.SolverError, "write sum_squares(r)", cp.norm(x - 1))
    refuses(cp.SolverError, "constraints[1]", cp.sum(x), [x >= -1, cp.sum_squares(x) <= 1])


def test_bad_numbers_in_constraints(refuses, x):
    loss = cp.sum_squares(x)
    refuses(ValueError, "constraints[1] `[ 0. nan 0.] <= x` at [1]", loss, [x <= 1, x >= NAN])
    refuses(ValueError, "constraints[0]", loss, [cp.multiply(NAN, x) <= 1])
    refuses(ValueError, "constraints[0]", loss, [x >= np.inf])
    refuses(ValueError, "constraints[0]", loss, [x == -np.inf])


def test_bad_numbers_in_the_objective(refuses, x):
    refuses(ValueError, "in the objective", cp.sum_squares(x - NAN))
    refuses(ValueError, "in the objective", cp.sum_squares(x) + NAN @ x)
    refuses(ValueError, "in the objective", cp.sum_squares(x) + np.nan)


def test_bad_number_in_a_bound(refuses):
    low = cp.Parameter(2, value=[0, np.inf])
    y = cp.Variable(2, bounds=[low, None], name="y")
    refuses(ValueError, "bounds of variable y at [1]", cp.sum_squares(y))


def test_bound_beyond_the_largest_supported(refuses, x):
    refuses(ValueError, "1e20 or more", cp.sum(x), [x >= 1e21])


def test_solver_path_moves_on_from_a_refusal(x):
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.norm(x - 2) <= 3**0.5])
    problem.solve(solver_path=["BLOCKPIVOT", ("CLARABEL", {"time_limit": 10.0})])
    assert problem.solver_stats.solver_name == "CLARABEL"
    assert x.value == pytest.approx(np.ones(3), abs=1e-4)
