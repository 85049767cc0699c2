"""Bilevel problems, against the follower solved on a grid by Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

from blockpivot.bridges.cvxpy import BilevelProblem


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
@pytest.mark.parametrize("seed", range(4))
def test_against_a_grid(seed, sense):
    rng, flip = np.random.default_rng(seed), 1 if sense is cp.Minimize else -1
    y, price, cap = cp.Variable(3, nonneg=True), cp.Parameter(3), cp.Parameter(nonneg=True)
    total, slope, goal = cp.sum(y) <= cap, rng.normal(size=3), rng.random(3)
    cost = cp.sum_squares(y - 2 * rng.random(3)) + price @ y + cp.abs(y[0] - y[1]) / 3
    follower = cp.Problem(sense(flip * cost), [total])
    x = cp.Variable(bounds=[0, 3])
    aim = cp.sum_squares(y - goal) + 0.05 * x
    problem = BilevelProblem(
        sense(flip * aim), follower=follower, sets={price: slope * x, cap: 1 + x / 2}
    )
    value = flip * problem.solve()
    assert problem.status == cp.OPTIMAL and problem.bound == approx(problem.value)
    response, dual = y.value.copy(), total.dual_value
    assert follower.value == approx(follower.solve(solver="CLARABEL", time_limit=10), abs=1e-6)
    assert response == approx(y.value, abs=1e-3) and dual == approx(total.dual_value, abs=1e-3)
    grid = []
    for x.value in np.linspace(0, 3, 31):
        price.value, cap.value = slope * x.value, 1 + x.value / 2
        follower.solve(solver="CLARABEL", time_limit=10)
        grid.append(aim.value)
    assert min(grid) - 0.05 <= value <= min(grid) + 1e-4


def test_the_leaders_dual_and_infeasibility():
    y, p, x = cp.Variable(), cp.Parameter(), cp.Variable()
    follower, limit = cp.Problem(cp.Minimize(cp.square(y - p)), [y >= 0]), x <= 2
    problem = BilevelProblem(cp.Maximize(3 * y), [limit], follower=follower, sets={p: 2 * x})
    assert problem.solve() == approx(12) and limit.dual_value == approx(6) and p.value == approx(4)
    never = BilevelProblem(cp.Maximize(y), [limit, y >= 5], follower=follower, sets={p: 2 * x})
    assert never.solve() == -np.inf and never.status == cp.INFEASIBLE and y.value is None


def test_refusals():
    y, p, x = cp.Variable(name="y"), cp.Parameter(name="p", value=7), cp.Variable(name="x")

    def solve(constraint, sets, aim=y):
        follower = cp.Problem(cp.Minimize(y), [constraint])
        BilevelProblem(cp.Minimize(aim), follower=follower, sets=sets).solve()

    with pytest.raises(ValueError, match="p multiplies a variable"):
        solve(p * y >= 1, {p: x})
    assert p.value == 7
    with pytest.raises(ValueError, match="affine expression"):
        solve(y >= p, {p: cp.square(x)})
    with pytest.raises(ValueError, match="not a Parameter of the follower"):
        solve(y >= 0, {p: x})
    with pytest.raises(ValueError, match="the leader uses p"):
        solve(y >= p, {p: x}, y + p)
    with pytest.raises(cp.SolverError, match="integer"):
        solve(y >= p, {p: cp.Variable(integer=True)})
