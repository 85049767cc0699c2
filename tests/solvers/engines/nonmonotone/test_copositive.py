"""Games, friction, and other problems that Lemke's method is sure to solve."""

import numpy as np
import pytest
import scipy.sparse as sp

import blockpivot as bp
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.stopping import iteration_cap
from blockpivot.solvers.engines.lcp.lemke import lemke_turns
from support.copositive import bimatrix_game, friction, polymatrix_game, positive_matrix
from support.truth import residual


def assert_solved_by_lemke(M, q, lb, method="auto"):
    result = bp.solve_lcp(M, q, lb=lb, method=method, max_iter=3000)
    assert (result.status, result.method) == ("optimal", "lemke")
    assert residual(M, q, lb, np.inf, result.x) <= 1e-9


@pytest.mark.parametrize(
    "problem",
    [bimatrix_game(0, 100), polymatrix_game(1, 35), friction(0, 15), positive_matrix(0, 200)],
    ids=["bimatrix", "polymatrix", "friction", "positive"],
)
def test_auto_turns_to_lemke_first(problem):
    assert_solved_by_lemke(*problem)


@pytest.mark.parametrize("seed", range(12))
def test_degenerate_games_in_any_order_and_units(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 9, 2)
    M = np.block(
        [
            [np.zeros((m, m)), rng.integers(1, 4, (m, n))],
            [rng.integers(1, 4, (n, m)), np.zeros((n, n))],
        ]
    )
    order, units, lb = rng.permutation(m + n), 2.0 ** rng.integers(-5, 5, m + n), float(seed % 3)
    M = units[:, None] * M[np.ix_(order, order)]
    assert_solved_by_lemke(M, -units - lb * M.sum(axis=1), lb, "lemke")


@pytest.mark.parametrize("seed", range(8))
def test_games_of_several_players_with_ties_and_either_sign_of_the_sums(seed):
    M, q, lb = polymatrix_game(seed, 4, players=2 + seed % 3)
    signs = np.where(np.isinf(lb), np.random.default_rng(seed).choice([-1, 1], len(q)), 1)
    assert_solved_by_lemke(signs[:, None] * M.round(), signs * q, lb, "lemke")


def test_a_lopsided_game_in_sparse_storage():
    rng = np.random.default_rng(0)
    M = sp.block_array([[None, rng.uniform(1, 2, (3, 120))], [rng.uniform(1, 2, (120, 3)), None]])
    assert_solved_by_lemke(M.tocsr(), -np.ones(123), 0.0, "lemke")


@pytest.mark.parametrize("problem", [friction(0, 6), bimatrix_game(1, 20)])
def test_a_path_goes_on_where_it_paused(problem):
    lcp, whole, in_turns = bp.models.LCP(*problem[:2]), Budget(), Budget()
    expected, turns = next(lemke_turns(lcp, whole, 1e-9)), lemke_turns(lcp, in_turns, 1e-9)
    for _ in range(whole.iterations):
        with iteration_cap(in_turns, 1000 if in_turns.iterations else 5):
            if (candidate := next(turns)).status == "optimal":
                break
    assert expected.status == candidate.status == "optimal" and in_turns.iterations > 5
    assert residual(*problem, np.inf, candidate.x) <= 1e-9
    assert in_turns.iterations <= whole.iterations + 16
