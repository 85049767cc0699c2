"""`solve(nlp=True)`, against closed forms and CVXPY's conic route."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx


@pytest.mark.parametrize("spelling", [{"solver": "BLOCKPIVOT"}, {"method": "blockpivot"}])
def test_the_largest_eigenvalue_is_the_dual_of_the_sphere(spelling):
    root = np.random.default_rng(0).normal(size=(4, 4))
    x = cp.Variable(4)
    x.value = np.ones(4)
    sphere = cp.sum_squares(x) == 1
    problem = cp.Problem(cp.Maximize(cp.quad_form(x, root @ root.T)), [sphere])
    largest = np.linalg.eigvalsh(root @ root.T)[-1]
    assert problem.solve(nlp=True, **spelling) == approx(largest, 1e-9)
    assert problem.status == cp.OPTIMAL and sphere.dual_value == approx(largest, 1e-8)
    assert problem.solver_stats.extra_stats["status"] == "locally_optimal"


def test_a_convex_problem_has_the_values_and_duals_of_clarabel():
    rng = np.random.default_rng(1)
    X, floor = cp.Variable((3, 2)), cp.Parameter(value=0.3)
    rows = [cp.sum(X, axis=0) == 1, floor <= X, cp.sum(cp.exp(X)) <= 8.4]
    problem = cp.Problem(
        cp.Maximize(cp.sum(cp.entr(X) + cp.multiply(rng.normal(size=(3, 2)), X))), rows
    )
    for floor.value in (0.3, 0.1):
        problem.solve(solver="CLARABEL", time_limit=10)
        expected = X.value.copy(), *(np.copy(row.dual_value) for row in rows)
        problem.solve(nlp=True, solver="BLOCKPIVOT")
        for ours, theirs in zip(
            [X.value, *(row.dual_value for row in rows)], expected, strict=True
        ):
            assert ours == approx(theirs, abs=2e-3, rel=2e-3)


def test_statuses_and_best_of():
    x = cp.Variable(bounds=[-3, 3])
    wavy = cp.Problem(cp.Minimize(cp.nlp.sin(3 * x) + 0.1 * x))
    np.random.seed(0)  # noqa: NPY002  (CVXPY draws its starts from the global generator)
    wavy.solve(nlp=True, solver="BLOCKPIVOT", best_of=10)
    assert wavy.value == min(wavy.solver_stats.extra_stats["all_objs_from_best_of"]) < -1
    assert 3 * np.cos(3 * x.value) + 0.1 == approx(0, abs=1e-8)
    proved = cp.Problem(cp.Minimize(cp.nlp.sin(x)), [x >= 4])
    assert proved.solve(nlp=True, solver="BLOCKPIVOT") == np.inf and proved.status == cp.INFEASIBLE
    local = cp.Problem(cp.Minimize(x), [cp.nlp.sin(x) == 2])
    with pytest.warns(UserWarning, match="inaccurate"):
        local.solve(nlp=True, solver="BLOCKPIVOT")
    assert local.status == cp.INFEASIBLE_INACCURATE
