"""Bilevel problems, against the follower solved on a grid by Clarabel."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

from blockpivot import Status
from blockpivot.bridges.cvxpy import BilevelProblem, bilevel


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
    with pytest.raises(ValueError, match="the leader uses p"):
        solve(y >= p, {p: x + p})
    with pytest.raises(cp.SolverError, match="complex"):
        solve(y >= p, {p: cp.real(cp.Variable(complex=True))})
    whole = cp.Parameter(integer=True, name="whole")
    with pytest.raises(cp.SolverError, match="whole"):
        solve(y >= whole, {whole: x})
    with pytest.raises(ValueError, match="in a variable's bounds"):
        solve(y >= cp.Variable(nonneg=True, bounds=[p, None]), {p: x})


def test_signed_bounds_hold_at_both_levels():
    cap, p = cp.Parameter(value=9.0), cp.Parameter()
    x, y = (cp.Variable(nonneg=True, bounds=[low, cap]) for low in (1, 2))
    follower = cp.Problem(cp.Minimize(cp.square(y - p)))
    assert BilevelProblem(cp.Minimize(x + y), follower=follower, sets={p: x}).solve() == approx(3)


def test_a_symmetric_parameter_stays_symmetric():
    S, X, Y = cp.Parameter((2, 2), symmetric=True), cp.Variable((2, 2)), cp.Variable((2, 2))
    follower = cp.Problem(cp.Minimize(cp.sum_squares(Y - S)))
    aim = cp.Minimize(cp.sum_squares(Y - np.array([[1, 2], [4, 5]])))
    assert BilevelProblem(aim, follower=follower, sets={S: X}).solve() == approx(2)
    assert X.value == approx(np.array([[1, 3], [3, 5]])) and S.value == approx(X.value)


def test_a_small_rate_beside_a_large_constant_is_exact():
    x, y, p = cp.Variable(bounds=[0, 1e12]), cp.Variable(), cp.Parameter()
    follower = cp.Problem(cp.Maximize(y), [y <= 1e9 + 1e-8 * p])
    BilevelProblem(cp.Maximize(y), follower=follower, sets={p: x}).solve()
    assert y.value == approx(1e9 + 1e4, rel=1e-12)


def test_an_inaccurate_answer_is_optimal_at_neither_level(monkeypatch):
    solve = bilevel.solve_bilevel
    monkeypatch.setattr(
        bilevel, "solve_bilevel", lambda *given: replace(solve(*given), status=Status.INACCURATE)
    )
    x, y, p = cp.Variable(bounds=[0, 1]), cp.Variable(), cp.Parameter()
    follower = cp.Problem(cp.Minimize(cp.square(y - p)))
    problem = BilevelProblem(cp.Maximize(y), follower=follower, sets={p: x})
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve()
    assert problem.status == follower.status == cp.OPTIMAL_INACCURATE


@pytest.mark.parametrize("equality", [False, True])
def test_the_leader_uses_a_followers_duals(equality):
    """A subsidy lowers the price of each of four goods, and the prices may not exceed 3."""
    y, subsidy = cp.Variable((2, 2), nonneg=True), cp.Parameter((2, 2))
    needs = np.array([[1.0, 2], [4, 6]])
    demand = -y == -needs if equality else y >= needs
    follower = cp.Problem(
        cp.Minimize(cp.sum_squares(y) / 2 - cp.sum(cp.multiply(subsidy, y))), [y <= 9, demand]
    )
    paid, price = cp.Variable((2, 2), nonneg=True), cp.Variable((2, 2))
    parts = {"follower": follower, "sets": {subsidy: paid}}
    problem = BilevelProblem(
        cp.Minimize(cp.sum(paid)), [price <= 3], **parts, duals={price: demand}
    )
    assert problem.solve() == approx(4) and price.value == approx(np.minimum(needs, 3))
    assert price.value == approx(demand.dual_value)
    for duals, words in [
        ({y: demand}, "not a Variable of the leader"),
        ({price: y >= 0}, "not a constraint of the follower"),
        ({cp.Variable(): demand}, "must have the shape"),
    ]:
        with pytest.raises(ValueError, match=words):
            BilevelProblem(cp.Minimize(cp.sum(paid)), **parts, duals=duals)
