"""Random complementarity models, written in random ways, against independent answers."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import ComplementarityList

from blockpivot.bridges.pyomo.read.conditions import square_conditions
from blockpivot.bridges.pyomo.read.model import read_model
from blockpivot.solvers.reductions.square_system.system import formulate
from support.truth import enumerate_solutions, highs, residual


def empty_model(n):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n))
    m.w = pyo.Var(range(n))
    m.pairs = ComplementarityList()
    m.rows = pyo.ConstraintList()
    return m


def affine(m, row, constant):
    return sum(float(a) * m.x[j] for j, a in enumerate(row) if a) + float(constant)


def values(m):
    return np.array([x.value for x in m.x.values()])


def disguised(rng, M, q, lb, ub, slack_share=0.0):
    """Write a bounded LCP with its rows shuffled, and each in a random one of its forms."""
    m = empty_model(len(q))
    for i in rng.permutation(len(q)).tolist():
        x, f, low, high = m.x[i], affine(m, M[i], q[i]), float(lb[i]), float(ub[i])
        flip = int(rng.choice([-1, 1]))
        scale = flip * float(rng.choice([1, 1, 3]))
        if np.isinf(low) and np.isinf(high):
            m.rows.add(flip * f == 0)
            continue
        if rng.random() < slack_share:
            m.rows.add(flip * m.w[i] == flip * f)
            f = m.w[i]
        if np.isfinite(low) and np.isfinite(high):
            first, last = sorted([scale * low + 1, scale * high + 1])
            pair = pyo.inequality(first, scale * x + 1, last), flip * f
        else:
            gap, f = (x - low, f) if np.isfinite(low) else (high - x, -f)
            plain = x >= low if np.isfinite(low) else x <= high
            pair = (
                [plain, abs(scale) * gap >= 0, -gap <= 0][rng.integers(3)],
                (f >= 0, -f <= 0)[flip > 0],
            )
        m.pairs.add(pair[:: rng.choice([-1, 1])])
    return m


def random_bounds(rng, n):
    lb = np.where(rng.random(n) < 0.5, rng.integers(-2, 1, n), -np.inf)
    ub = np.where(rng.random(n) < 0.3, rng.integers(1, 3, n), np.inf)
    return lb, ub


def definite(rng, n):
    factor = rng.normal(size=(n, n))
    return factor @ factor.T + 0.1 * np.eye(n)


def saddle_point(rng, density, curvature):
    """Return the optimality conditions of a solvable QP or LP with equality rows."""
    n, k = 9, 4
    A = rng.normal(size=(k, n)) * (rng.random((k, n)) < density)
    A[np.arange(k), np.arange(k)] = A[np.arange(k), np.arange(k) + k] = rng.uniform(1, 2, k)
    P = np.diag(curvature * rng.uniform(1, 2, n))
    M = np.block([[P, -A.T], [A, np.zeros((k, k))]])
    is_free = np.r_[rng.random(n) < 0.3, np.ones(k, dtype=bool)]
    is_free[:n] &= curvature > 0
    at_bound = ~is_free & (rng.random(n + k) < 0.4)
    q = np.where(at_bound, 1.0, 0.0) - M @ np.where(at_bound, 0, rng.uniform(1, 2, n + k))
    lb = np.where(is_free, -np.inf, 0)
    # A variable in no row would leave a bare number as its function.
    M[np.diag_indices(n + k)] += ~M.any(axis=1)
    return M, q, lb, np.full(n + k, np.inf)


def formulated_matrix(m):
    return formulate(square_conditions(read_model(m))).problem.M.toarray()


@pytest.mark.parametrize("seed", range(60))
def test_any_wording_of_a_definite_problem_gives_its_solution(seed, solve):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 6))
    skew = rng.normal(size=(n, n))
    M, q, (lb, ub) = definite(rng, n) + skew - skew.T, 3 * rng.normal(size=n), random_bounds(rng, n)
    m = disguised(rng, M, q, lb, ub, slack_share=0.3)
    solve(m, warmstart=seed % 2)
    (expected,) = enumerate_solutions(M, q, lb, ub)
    assert values(m) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("seed", range(30))
def test_any_wording_keeps_a_definite_matrix(seed):
    rng = np.random.default_rng(seed)
    M = definite(rng, 12)
    m = disguised(rng, M, rng.normal(size=12), *random_bounds(rng, 12), slack_share=seed % 2)
    found = formulated_matrix(m)
    assert found == pytest.approx(found.T)
    assert np.linalg.eigvalsh(found) == pytest.approx(np.linalg.eigvalsh(M))


@pytest.mark.parametrize("curvature", [0, 1])
@pytest.mark.parametrize("density", [0.2, 1])
@pytest.mark.parametrize("seed", range(12))
def test_any_wording_keeps_optimality_conditions_monotone(seed, density, curvature, solve):
    rng = np.random.default_rng(seed)
    M, q, lb, ub = saddle_point(rng, density, curvature)
    m = disguised(rng, M, q, lb, ub, slack_share=seed % 2)
    found = formulated_matrix(m)
    # In a sparse LP, a variable in one row cannot be told from a slack, and may be substituted.
    if density == 1 or curvature:
        assert np.linalg.eigvalsh(found + found.T)[0] > -1e-12
    solve(m)
    assert residual(M, q, lb, ub, values(m)) < 1e-9


@pytest.mark.parametrize("seed", range(25))
def test_change_of_variables_that_makes_both_sides_general(seed, solve):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 5))
    M, q = definite(rng, n), rng.normal(size=n)
    E, e = rng.normal(size=(n, n)) + 3 * np.eye(n), rng.normal(size=n)
    m = empty_model(n)
    for i in range(n):
        pair = affine(m, E[i], e[i]) >= 0, affine(m, M[i] @ E, M[i] @ e + q[i]) >= 0
        m.pairs.add(pair[:: rng.choice([-1, 1])])
    solve(m)
    (expected,) = enumerate_solutions(M, q, 0, np.inf)
    assert E @ values(m) + e == pytest.approx(expected, abs=1e-8)


def has_solution(sides, extra, bounds):
    """Try each choice of tight sides as an LP. Rows are (coefficients..., constant) >= 0."""
    rows = np.vstack([*sides, extra])
    lb, ub = np.array([(-np.inf, np.inf) if None in each else each for each in bounds], float).T
    for choice in itertools.product((0, 1), repeat=len(sides)):
        lower, upper = -rows[:, -1], np.full(len(rows), np.inf)
        tight = 2 * np.arange(len(sides)) + choice
        upper[tight] = lower[tight]
        if highs(np.zeros(len(bounds)), rows[:, :-1], lower, upper, lb, ub) < np.inf:
            return True
    return False


def test_no_status_is_wrong_on_degenerate_models_with_extra_constraints():
    rng = np.random.default_rng(0)
    endings = []
    for _ in range(150):
        n = int(rng.integers(2, 4))
        m = empty_model(n)
        sides = rng.integers(-2, 3, (n, 2, n + 1)).astype(float)
        for i in range(n):
            sides[i, 1, i] = sides[i, 1, i] or 3
            if rng.random() < 0.8 or not sides[i, 0, :-1].any():
                sides[i, 0, :-1] = np.eye(n)[i if rng.random() < 0.8 else 0]
            m.pairs.add(tuple(affine(m, row[:-1], row[-1]) >= 0 for row in sides[i]))
        extra = np.r_[rng.choice([-1, 1], n), rng.integers(0, 6)]
        m.rows.add(affine(m, extra[:-1], extra[-1]) >= 0)
        bounds = [(-3, 2) if rng.random() < 0.4 else (None, None) for _ in range(n)]
        for x, limits in zip(m.x.values(), bounds, strict=True):
            x.bounds = limits
        if rng.random() < 0.2:
            m.x[n - 1].fix(1)
            bounds[-1] = (1, 1)

        try:
            results = pyo.SolverFactory("blockpivot").solve(m)
        except ValueError as refusal:
            assert "one pair or equality for each unfixed variable" in str(refusal)
            continue
        endings.append(str(results.solver.termination_condition))
        if endings[-1] == "optimal":
            point = np.r_[values(m), 1]
            assert abs((sides @ point).min(axis=1)).max() < 1e-8 and extra @ point > -1e-8
            assert all(x.lb is None or x.lb <= x.value <= x.ub for x in m.x.values())
        elif endings[-1] == "infeasible":
            assert not has_solution(sides, extra, bounds)
    assert endings.count("optimal") > 40 and endings.count("infeasible") > 20
