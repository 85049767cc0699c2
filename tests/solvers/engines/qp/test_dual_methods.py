"""Separable QPs solved in their duals, with no other method behind them."""

from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp

from blockpivot.models import QP
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.context import SolveContext
from blockpivot.solvers.core.convexity import Convexity
from blockpivot.solvers.driver.verifier import solve_and_verify
from blockpivot.solvers.engines.qp.dual_methods import dual_candidates
from support.truth import assert_conditions

INF = np.inf


def in_duals(problem):
    context = SolveContext(problem, 1e-9, Budget(None, None), Convexity(problem))
    return solve_and_verify(context, dual_candidates)


def planted(rng, m, n, bounded):
    """Return a QP with every kind of row and slack, and the values of its n curved variables."""
    intercepts = rng.integers(2) if bounded else 0
    A = rng.normal(size=(m, n + intercepts))
    x, y = rng.normal(size=n + intercepts), rng.normal(size=m) * (rng.random(m) < 0.7)
    curvature = np.append(rng.uniform(0.1, 10, n), np.zeros(intercepts))
    sides = np.append(rng.integers(-1, 2, n) * bounded, np.zeros(intercepts))
    lb, ub = np.where(sides > 0, x, -INF), np.where(sides < 0, x, INF)
    q = y @ A - curvature * x + sides * rng.random(len(x))

    is_ranged, is_equality = (rng.random(m) < share for share in (0.2, 0.4))
    homes = rng.choice(m, rng.integers(m))
    homes = homes[~is_ranged[homes]]
    entries, signs = rng.normal(size=len(homes)), rng.choice([-1, 1], len(homes))
    is_used = rng.random(len(homes)) < 0.3
    slacks, S = signs * is_used * rng.random(len(homes)), np.eye(m)[:, homes] * entries
    values = A @ x + S @ slacks
    room = np.where(is_ranged, 1, np.where(is_equality, 0, INF))
    problem = QP(
        np.diag(np.append(curvature, 0 * slacks)),
        np.append(q, y @ S + signs * ~is_used * rng.random(len(homes))),
        A=np.c_[A, S],
        row_lb=np.where(y > 0, values, values - np.where(y < 0, room, np.minimum(room, 1))),
        row_ub=np.where(y < 0, values, values + room),
        lb=np.append(lb, np.where(signs > 0, 0, -INF)),
        ub=np.append(ub, np.where(signs < 0, 0, INF)),
    )
    return problem, x[:n]


@pytest.mark.parametrize("bounded", [False, True])
def test_planted_solutions_are_found(bounded):
    rng, methods = np.random.default_rng(0), Counter()
    for _ in range(40):
        m = rng.integers(1, 9)
        problem, x = planted(
            rng, m, rng.integers(4 * m, 40) if bounded else rng.integers(3, 12), bounded
        )
        result = in_duals(problem)
        assert result.status == "optimal"
        assert result.x[: len(x)] == pytest.approx(x, abs=1e-8)
        assert_conditions(problem, result.x, result.row_duals)
        methods[result.method] += 1
    assert methods["dual_newton" if bounded else "block_pivoting"] > 35


def test_a_ray_of_the_dual_is_a_farkas_vector():
    """Each of five values is to exceed the one before it, in a circle."""
    A = sp.csr_array(np.eye(5) - np.roll(np.eye(5), 1, axis=1))
    result = in_duals(QP(sp.eye_array(5), np.arange(5), A=A, row_lb=1))
    assert result.status == "infeasible"
    assert result.certificate == pytest.approx(np.ones(5))
