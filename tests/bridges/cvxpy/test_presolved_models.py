"""Models whose presolve must cost no accuracy, memory or warm start."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

from blockpivot.solvers.reductions.presolve.chain import presolve
from support.generators import SoftDispatch

pytestmark = pytest.mark.usefixtures("always_presolve")


@pytest.mark.parametrize("weight", [1e4, 1e6, 1e8])
def test_a_square_penalty_hides_no_cost(weight):
    case, x = SoftDispatch(20, weight), cp.Variable(20)
    cost = case.cost + np.random.default_rng(0).random(20) / 2  # lost if added to the penalty's
    full = x <= case.capacity
    penalty = weight * cp.square(cp.sum(x) - case.demand)
    problem = cp.Problem(cp.Minimize(cost @ x + penalty), [x >= 0, full])
    problem.solve(solver="BLOCKPIVOT")
    assert problem.status == "optimal"
    assert case.cost_at(x.value) == pytest.approx(case.least_cost, rel=1e-9)
    marginal_cost = cost[x.value > 0].max()
    assert full.dual_value == pytest.approx(np.maximum(marginal_cost - cost, 0), abs=1e-6)


def test_state_equations_are_not_made_dense():
    steps = 3000
    seen = np.sin(np.arange(steps) / 50)
    level, push = cp.Variable(steps), cp.Variable(steps - 1)
    cost = cp.sum_squares(push) + cp.sum_squares(level - seen)
    problem = cp.Problem(cp.Minimize(cost), [level[1:] == 0.99 * level[:-1] + push, push <= 0.02])
    tracemalloc.start()
    value = problem.solve(solver="BLOCKPIVOT")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert problem.status == "optimal" and peak < 8 * steps**2 / 2
    assert value == pytest.approx(problem.solve(solver="CLARABEL", time_limit=20), rel=1e-6)


def test_re_solves_survive_a_change_in_which_absolute_values_are_split():
    rng, n = np.random.default_rng(0), 8
    x, fees, gain = cp.Variable(n), cp.Parameter(n, nonneg=True), cp.Parameter(n)
    cost = cp.sum_squares(rng.normal(size=(3, n)) @ x) + cp.sum_squares(x) - gain @ x
    ours, peer = (
        cp.Problem(cp.Minimize(cost + fees @ cp.abs(x)), [cp.sum(x) == 1, x[0] + x[1] <= 0.2])
        for _ in range(2)
    )
    for _ in range(12):
        fees.value, gain.value = rng.integers(0, 2, n) * 1.0, 30 * rng.normal(size=n)
        expected = peer.solve(solver="CLARABEL", time_limit=20)
        assert ours.solve(solver="BLOCKPIVOT") == pytest.approx(expected, rel=1e-6)


def trend_filter(rng):
    prices, trend = 8 + np.cumsum(rng.normal(3e-4, 0.012, 1000)), cp.Variable(1000)
    return cp.sum_squares(prices - trend) / 2 + 50 * cp.norm1(cp.diff(trend, 2)), []


def wide_elastic_net(rng):
    X, w, intercept = rng.normal(size=(30, 400)), cp.Variable(400), cp.Variable()
    misfit = X @ w + intercept - X[:, :8].sum(axis=1) - rng.normal(size=30)
    return cp.sum_squares(misfit) / 60 + 0.2 * cp.norm1(w) + 0.05 * cp.sum_squares(w), []


def mixture_fit(rng):
    X, shares = rng.normal(size=(500, 20)), cp.Variable(20)
    return cp.sum_squares(X @ shares - rng.normal(size=500)), [shares >= 0, cp.sum(shares) == 1]


def robust_smoother(rng):
    seen = np.sin(np.arange(300) / 50) + rng.standard_t(2, 300)
    x, force = cp.Variable((2, 300)), cp.Variable((1, 299))
    motion = np.array([[1, 0.05], [0, 0.99]]) @ x[:, :-1] + np.array([[0.00125], [0.05]]) @ force
    return cp.sum_squares(force) + cp.sum(cp.huber(x[0] - seen)), [x[:, 1:] == motion]


@pytest.mark.parametrize("model", [trend_filter, wide_elastic_net, mixture_fit, robust_smoother])
def test_a_model_is_solved_in_a_form_no_denser_than_its_own(model):
    cost, constraints = model(np.random.default_rng(0))
    problem = cp.Problem(cp.Minimize(cost), constraints)
    given = problem.get_problem_data("BLOCKPIVOT")[0]["program"]
    left = presolve(given).problem
    assert left.P.size + left.A.size <= 2 * (given.P.size + given.A.size)
    value = problem.solve(solver="BLOCKPIVOT")
    assert problem.status == "optimal"
    assert value == pytest.approx(problem.solve(solver="CLARABEL", time_limit=20), rel=1e-6)


def test_an_offset_in_the_data_moves_a_trend_and_nothing_else():
    walk, trend = np.random.default_rng(0).normal(0, 0.012, 300).cumsum(), cp.Variable(300)
    found = []
    for offset in (0, 1e6):
        cost = cp.sum_squares(trend - (walk + offset)) + 5 * cp.norm1(cp.diff(trend, 2))
        problem = cp.Problem(cp.Minimize(cost))
        problem.solve(solver="BLOCKPIVOT")
        assert problem.status == "optimal"
        found.append(trend.value - offset)
    assert found[1] == pytest.approx(found[0], abs=1e-7)
