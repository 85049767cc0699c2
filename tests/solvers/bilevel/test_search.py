"""The parts of the global search: its nodes, its conflicts, and the point that it finds first."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import block_diag
from scipy.optimize import linprog

import blockpivot as bp
from blockpivot.models import LP, QP, Bilevel, Follower
from blockpivot.models.bilevel.conditions import Conditions
from blockpivot.models.bilevel.pairs import MPCC, OPEN, Pairs
from blockpivot.solvers.bilevel import relaxation
from blockpivot.solvers.bilevel.learning import Conflicts
from blockpivot.solvers.bilevel.relaxation import Relaxation
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.dispatch.bilevel import solve_qp_with_pairs
from support.bilevel import random_linear


def over_an_lcp(seed, n, free):
    """Return a tracking objective over 0 <= y _|_ My + Nx + q >= 0, with M positive definite."""
    rng = np.random.default_rng(seed)
    B, S = rng.normal(size=(2, n, n)) / n**0.5
    A, q = (
        np.c_[B @ B.T + S - S.T + 0.1 * np.eye(n), rng.normal(size=(n, free))],
        rng.normal(size=n),
    )
    lb = np.r_[np.zeros(n), np.full(free, -np.inf)]
    program = QP(np.eye(n + free), -rng.normal(1, 1, n + free), A=A, row_lb=-q, lb=lb)
    index = np.c_[np.arange(n), n + free + np.arange(n)]
    return MPCC(program, Pairs(index, np.ones((n, 2)), np.c_[np.zeros(n), -q]))


def semidefinite(seed):
    """Return the conditions of a degenerate linear follower, under a leader of low rank."""
    form = Conditions(random_linear(seed, 3, 4, 4, coupling=seed % 2, integers=True)).mpcc
    p, root = form.program, np.random.default_rng(seed).integers(-2, 3, (1 + seed % 4, 7))
    P = np.pad(1.0 * root.T @ root, (0, len(p.q) - 7))
    return replace(
        form, program=QP(P, 5 * p.q, A=p.A, row_lb=p.row_lb, row_ub=p.row_ub, lb=p.lb, ub=p.ub)
    )


@pytest.mark.parametrize("seed", range(8))
def test_quadratic_nodes_agree_with_the_engines_all_the_way_down(seed):
    problem, rng = semidefinite(seed), np.random.default_rng(seed)
    nodes, choices = Relaxation(problem, Budget()), problem.pairs.open()
    solved = nodes.solve(choices)
    for pair in rng.permutation(len(choices)):
        choices[pair], parent = rng.integers(2), solved
        solved, truth = nodes.solve(choices, None, parent.basis), bp.solve(problem.piece(choices))
        assert solved.status == truth.status
        if truth.status == "infeasible":
            choices[pair], solved = OPEN, parent
            continue
        assert solved.basis and solved.value == approx(truth.objective, abs=1e-9)
        early = nodes.solve(choices, None, nodes.root, cutoff=truth.objective - 0.1)
        assert truth.objective - 0.1 <= early.bound <= truth.objective + 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_the_search_agrees_with_trying_every_piece(seed):
    problem = over_an_lcp(seed, 9, 2)
    pieces = Relaxation(problem, Budget())
    least = min(pieces.solve(np.int8(each)).value for each in product((0, 1), repeat=9))
    result = solve_qp_with_pairs(problem, Settings())
    assert result.status == "optimal" and result.objective == approx(least, abs=1e-9)


def test_a_qp_that_is_too_large_for_pivots_has_the_same_optimum(monkeypatch):
    problem = over_an_lcp(0, 4, 2)
    expected = solve_qp_with_pairs(problem, Settings()).objective
    monkeypatch.setattr(relaxation, "_MOST_FOR_PIVOTS", 0)
    result = solve_qp_with_pairs(problem, Settings())
    assert result.status == "optimal" and result.objective == approx(expected)


def implied(conflicts, choices):
    """Return the choices with all that the conflicts force, or None if one is complete."""
    for members in conflicts * len(choices):
        missing = [m for m in members if choices[m // 2] != m % 2]
        if not missing:
            return None
        if len(missing) == 1 and choices[missing[0] // 2] == OPEN:
            choices[missing[0] // 2] = 1 - missing[0] % 2
    return choices


@pytest.mark.parametrize("capacity", [4, 100])
@pytest.mark.parametrize("seed", range(4))
def test_conflicts_force_what_they_imply_and_nothing_else(seed, capacity):
    rng, count = np.random.default_rng(seed), 12
    pairs = Pairs(np.arange(2 * count).reshape(-1, 2), np.ones((count, 2)), np.zeros((count, 2)))
    conflicts, taught = Conflicts(pairs, capacity, count), []
    for _ in range(30):
        piece = rng.integers(2, size=count, dtype=np.int8)
        blamed = rng.choice(count, rng.choice([1, 2, 3, 4], p=[0.04, 0.26, 0.4, 0.3]), False)
        taught.append((2 * blamed + piece[blamed]).tolist())
        conflicts.learn(piece, -1.0 * np.isin(range(2 * count), taught[-1]))
        choices = rng.choice(np.int8([OPEN, OPEN, OPEN, 0, 1]), count)
        expected, may_hold = implied(taught, choices.tolist()), conflicts.propagate(choices)
        if expected is None:
            assert not may_hold or capacity < len(taught)
        else:
            agrees = (choices == expected) | ((choices == OPEN) & (capacity < len(taught)))
            assert may_hold and agrees.all()


def test_a_stopped_lasso_has_a_fit_and_the_bound_of_a_sum_of_squares():
    rng, p = np.random.default_rng(0), 15
    X = rng.normal(size=(3 * p, p))
    y = X @ (rng.normal(size=p) * (rng.random(p) < 0.3)) + rng.normal(size=3 * p)
    Z, folds = np.c_[X, -X], [np.arange(3 * p) % 3 == k for k in range(3)]

    def misfit(samples):
        P = block_diag(0, *(Z[each].T @ Z[each] for each in samples))
        return P, np.concatenate([[0], *(-Z[each].T @ y[each] for each in samples)])

    P, q = misfit([~fold for fold in folds])
    P[0, 1:] = P[1:, 0] = 1  # the first variable is the penalty
    leader = QP(*misfit(folds), lb=np.r_[0.01, 0 * q[1:]], ub=[100, *[None] * 6 * p])
    result = bp.solve(Bilevel(leader, Follower(QP(P, q, lb=0), range(1, len(q)))), max_iter=3)
    assert result.status == "iteration_limit" and -y @ y / 2 - 1e-6 <= result.bound < 0
    assert np.minimum(result.x, P @ result.x + q)[1:] == approx(0, abs=1e-8)


@pytest.mark.parametrize("parts", [1, 2])
def test_three_relaxations_of_each_part_give_a_best_response_and_a_bound(parts):
    one = random_linear(0, 12, 12, 12)
    p, own = one.followers[0].problem, np.arange(24 * parts) % 24 >= 12
    A, b, costs = block_diag(*[p.A] * parts), np.tile(p.row_ub, parts), np.tile(p.q, parts)
    follower = Follower(LP(costs, A=A, row_ub=b, lb=0, ub=10), own)
    leader = LP(np.tile(one.leader.q, parts), lb=0, ub=10)
    result = bp.solve(Bilevel(leader, follower), max_iter=3 * parts)
    x, limit = result.x, {"time_limit": 10}
    best = linprog(costs[own], A[:, own], b - A[:, ~own] @ x[~own], bounds=(0, 10), options=limit)
    assert result.status == "iteration_limit" and costs[own] @ x[own] == approx(best.fun)
    assert result.bound == approx(linprog(leader.q, A, b, bounds=(0, 10), options=limit).fun)


def test_a_stopped_search_over_a_monotone_lcp_has_a_point():
    problem = over_an_lcp(0, 60, 5)
    result = solve_qp_with_pairs(problem, Settings(max_iter=60))
    p = problem.program
    assert result.status == "iteration_limit" and -np.inf < result.bound < result.objective
    assert np.minimum(result.x[:60], p.A @ result.x - p.row_lb) == approx(0, abs=1e-8)


def test_bounds_of_a_billion_beside_costs_of_a_million():
    """The optimum is that of an enumeration in rational numbers."""
    A = [[0, 7, 0, -9, 5, 2, -7], [-2, 1, -2, 9, 4, 0, 0], [1, -5, 0, -5, 3, -1, 0]]
    follower = LP([1, 8, -8, 0, 1e6, -2, 0], A=A, row_ub=[-3, 12, -25], lb=0, ub=1e9)
    leader = LP([-4, 0, 3, 1e6, 9, 1, 0], lb=0, ub=1e9)
    result = bp.solve(Bilevel(leader, Follower(follower, [3, 4, 5, 6])))
    assert result.status == "optimal" and result.objective == approx(-3e9, abs=1e-3)
