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


def refusal(objective, *constraints, **options):
    with pytest.raises(cp.SolverError) as caught:
        cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver="BLOCKPIVOT", **options)
    return str(caught.value)


def test_another_cone_is_named_with_its_atom(x):
    X, y = cp.Variable((2, 2), name="X"), cp.Variable(pos=True, name="y")
    said = refusal(cp.norm(x) + cp.logistic(x[0]))
    assert "`logistic(x[0])` in the objective needs the exponential cone" in said
    assert "nlp=True" in said and "sum_squares" not in said
    said = refusal(cp.sum(x), x >= 0, cp.sigma_max(X) <= 1)
    assert "in constraints[1] needs the semidefinite cone" in said and "nlp" not in said
    said = refusal(cp.sum(cp.power(x, 1.5, approx=False)))
    assert "needs the power cone" in said and "approx=False" in said
    assert "nlp" not in refusal(x[0], cp.ExpCone(x[0], x[1], x[2]))
    assert "nlp" not in refusal(cp.exp(x[0]), cp.SOC(x[0], x[1:]))
    said = refusal(y + 1 / y, gp=True)
    assert "exponential cone" in said and "nlp=True in place of gp=True" in said


@pytest.mark.parametrize(
    "atom",
    [
        *(cp.exp, cp.xexp, cp.logistic, cp.log_sum_exp),
        *(lambda x, f=f: -f(x) for f in (cp.log, cp.log1p, cp.entr)),
        *(lambda x, f=f: f(x, 2) for f in (cp.kl_div, cp.rel_entr)),
        lambda x: cp.pnorm(x, 3, approx=False),
        lambda x: -cp.geo_mean(x, approx=False),
        lambda x: cp.exp(x) + cp.sum_largest(x, 2),
        lambda x: cp.exp(x) + cp.dotsort(x, [1, 2]),
    ],
)
def test_the_advice_to_use_nlp_is_given_only_where_it_works(atom):
    x = cp.Variable(3, nonneg=True, bounds=[0.5, 3])
    cost = cp.sum(atom(x))
    if "nlp=True" in refusal(cost):
        problem = cp.Problem(cp.Minimize(cost))
        found = problem.solve(solver="BLOCKPIVOT", nlp=True)
        assert found == pytest.approx(problem.solve(solver="CLARABEL", time_limit=10.0), abs=1e-5)
    else:
        with pytest.raises((cp.SolverError, cp.error.DNLPError, ValueError)):
            cp.Problem(cp.Minimize(cost)).solve(solver="BLOCKPIVOT", nlp=True)


def test_bad_numbers_in_constraints(refuses, x):
    loss = cp.sum_squares(x)
    refuses(ValueError, "constraints[1] `[ 0. nan 0.] <= x` at [1]", loss, [x <= 1, x >= NAN])
    refuses(ValueError, "constraints[0]", loss, [cp.multiply(NAN, x) <= 1])
    refuses(ValueError, "constraints[0]", loss, [x >= np.inf])
    refuses(ValueError, "constraints[0]", loss, [x == -np.inf])
    refuses(ValueError, "constraints[0]", loss, [cp.SOC(1, x + NAN)])
    refuses(ValueError, "constraints[0]", loss, [cp.SOC(1, x + np.inf)])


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
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.exp(1 - x) <= 1])
    problem.solve(solver_path=["BLOCKPIVOT", ("CLARABEL", {"time_limit": 10.0})])
    assert problem.solver_stats.solver_name == "CLARABEL"
    assert x.value == pytest.approx(np.ones(3), abs=1e-4)
