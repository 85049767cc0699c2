"""The answer does not depend on the origin, the units or the way that a model is written.

The truth is a peer's answer to the plainest form, near the origin and in units of one.
"""

import itertools
from dataclasses import dataclass
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

from blockpivot.bridges.cvxpy import BilevelProblem

N = 5
ACCURATE = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10, "time_limit": 10.0}


@dataclass(frozen=True)
class Form:
    """The solver sees `origin + units * z`, and `scale` times the cost plus `constant`."""

    origin: float = 0.0
    constant: float = 0.0
    units: float = 1.0
    scale: float = 1.0
    far_bounds: bool = False

    def variable(self, n):
        """Return z, as an expression. Its entries alternate between large and small units."""
        x = cp.Variable(n, bounds=[-1e9, 1e9] if self.far_bounds else None)
        x.value = np.full(n, self.origin)
        return cp.multiply(self.units ** np.resize([1, -1], n), x - self.origin)

    def objective(self, cost):
        return cp.Minimize(self.scale * cost + self.constant)


FORMS = {
    "plain": Form(),
    "origin": Form(origin=1e5),
    "constant": Form(constant=1e9),
    "units": Form(units=1e3, scale=1e-4),
    "far bounds": Form(far_bounds=True),
}
COSTS = {
    "LP": lambda z, C, d: d[:N] @ z,
    "L1 fit": lambda z, C, d: cp.norm1(C @ z - d),
    "QP": lambda z, C, d: cp.quad_form(z, cp.psd_wrap(C.T @ C)) + 3 * d[:N] @ z,
    "least squares": lambda z, C, d: cp.sum_squares(C @ z - d),
    "nonlinear": lambda z, C, d: cp.sum(cp.exp(C @ z / 2)) + d[:N] @ z,
}


def model(kind, seed, z):
    rng = np.random.default_rng(seed)
    C, d, A = rng.normal(size=(8, N)), 2 * rng.normal(size=8), rng.normal(size=(3, N))
    rows = [] if kind == "least squares" else [A @ z <= 0.3, cp.sum(z) == 0.5]
    return COSTS[kind](z, C, d), [z >= -0.4, z <= 1, *rows]


@cache
def least(kind, seed):
    cost, constraints = model(kind, seed, cp.Variable(N))
    return cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL", **ACCURATE)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", COSTS)
def test_one_level(kind, form):
    for seed in range(3):
        cost, constraints = model(kind, seed, FORMS[form].variable(N))
        problem = cp.Problem(FORMS[form].objective(cost), constraints)
        problem.solve(solver="BLOCKPIVOT", nlp=kind == "nonlinear", time_limit=30)
        assert problem.status == cp.OPTIMAL
        assert cost.value == approx(least(kind, seed), rel=1e-6, abs=1e-6)
        assert max(np.max(each.violation()) for each in constraints) < 1e-6


@pytest.mark.parametrize("weight", [1e2, 1e5, 1e8])
@pytest.mark.parametrize("written", ["square", "slack", "expanded"])
@pytest.mark.parametrize("nlp", [False, True])
def test_a_penalty_for_missing_the_demand(nlp, written, weight):
    """The truth is the merit order: the dearest plant in use stops price / 2 weight short."""
    for seed in range(3):
        rng = np.random.default_rng(seed)
        price, capacity = np.sort(rng.uniform(10, 90, N)), rng.uniform(50, 150, N)
        best = capacity * [1, 1, 0.5, 0, 0]
        demand, short = best.sum(), price[2] / (2 * weight)
        best[2] -= short
        x, slack = cp.Variable(N, bounds=[0, capacity]), cp.Variable()
        penalty = {
            "square": cp.square(cp.sum(x) - demand),
            "slack": cp.square(slack),
            "expanded": cp.quad_form(x, np.ones((N, N))) - 2 * demand * cp.sum(x) + demand**2,
        }[written]
        rows = [cp.sum(x) + slack == demand] if written == "slack" else []
        problem = cp.Problem(cp.Minimize(price @ x + weight * penalty), rows)
        problem.solve(solver="BLOCKPIVOT", nlp=nlp, time_limit=30)
        assert problem.status == cp.OPTIMAL
        found = price @ x.value + weight * (x.value.sum() - demand) ** 2
        assert found == approx(price @ best + weight * short**2, rel=1e-6)


def leader(seed, x, y):
    rng = np.random.default_rng(seed)
    B, goal, wish = rng.normal(size=(3, 2)), rng.uniform(-0.5, 1.5, 3), rng.normal(size=2)
    return cp.sum_squares(y - goal) + 0.1 * cp.sum_squares(x - wish), [x >= -2, x <= 2], B @ x


@cache
def best_piece(seed):
    """The follower clips its signal to [0, 1], so each entry is at 0, at the signal or at 1."""
    x, y = cp.Variable(2), cp.Variable(3)
    cost, constraints, signal = leader(seed, x, y)
    low, high, follows, fixed = (cp.Parameter(3) for _ in range(4))
    piece = [signal >= low, signal <= high, y == cp.multiply(follows, signal) + fixed]
    problem, values = cp.Problem(cp.Minimize(cost), constraints + piece), []
    for entries in itertools.product([(-99, 0, 0, 0), (0, 1, 1, 0), (1, 99, 0, 1)], repeat=3):
        low.value, high.value, follows.value, fixed.value = np.transpose(entries)
        values.append(problem.solve(solver="CLARABEL", **ACCURATE))
    return min(values)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(2))
def test_two_levels(seed, form):
    written, p = FORMS[form], cp.Parameter(3)
    x, y = written.variable(2), written.variable(3)
    cost, constraints, signal = leader(seed, x, y)
    follower = cp.Problem(written.objective(cp.sum_squares(y - p)), [y >= 0, y <= 1])
    problem = BilevelProblem(
        written.objective(cost), constraints, follower=follower, sets={p: signal}
    )
    problem.solve(time_limit=30)
    assert problem.status == cp.OPTIMAL
    assert cost.value == approx(best_piece(seed), rel=1e-6, abs=1e-6)
    assert y.value == approx(signal.value.clip(0, 1), abs=1e-6)


@pytest.mark.parametrize("weight", [1e2, 1e5, 1e8])
@pytest.mark.parametrize("slack", [False, True])
def test_a_leader_with_a_penalty(slack, weight):
    """The follower takes y = max(x, 0). The leader pays 3 y, and for missing y = 40."""
    x, y, p, miss = cp.Variable(bounds=[-99, 99]), cp.Variable(), cp.Parameter(), cp.Variable()
    follower = cp.Problem(cp.Minimize(cp.square(y - p)), [y >= 0])
    cost = 3 * y + weight * cp.square(miss if slack else y - 40)
    rows = [y + miss == 40] if slack else []
    problem = BilevelProblem(cp.Minimize(cost), rows, follower=follower, sets={p: x})
    assert problem.solve(time_limit=30) == approx(120 - 9 / (4 * weight), rel=1e-8)
    assert problem.status == cp.OPTIMAL
