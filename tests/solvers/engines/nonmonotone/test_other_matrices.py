"""Lemke, Newton, enumeration and the interior point method on LCPs."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import blockpivot as bp
from blockpivot.models.verification.cases import proves_by_cases
from blockpivot.solvers.linalg.updated_lu import UpdatedLU
from support.generators import bands, plant, small_problem
from support.truth import enumerate_solutions, residual

quick = settings(max_examples=100, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32 - 1)


def assert_solved_or_refuted(M, q, lb, ub, methods):
    status = "optimal" if enumerate_solutions(M, q, lb, ub) else "infeasible"
    for method in methods:
        result = bp.solve_lcp(M, q, lb=lb, ub=ub, method=method)
        assert result.status == status and result.verify(), method


@quick
@given(seed=seeds)
def test_degenerate_monotone_problems_agree_with_enumeration(seed):
    problem = small_problem(seed, "monotone", integer=True)
    assert_solved_or_refuted(*problem, ["lemke", "interior_point", "enumeration"])


@quick
@given(seed=seeds)
def test_any_small_problem_is_solved_or_refuted(seed):
    problem = small_problem(seed, "general", integer=False)
    assert_solved_or_refuted(*problem, ["auto", "enumeration"])


@quick
@given(seed=seeds)
def test_newton_solves_p_matrices(seed):
    M, q, lb, ub = small_problem(seed, "unsymmetric", integer=False)
    result = bp.solve_lcp(M, q, lb=lb, ub=ub, method="semismooth_newton")
    assert result.status == "optimal"
    assert result.x == pytest.approx(enumerate_solutions(M, q, lb, ub)[0], abs=1e-8)


def test_a_proof_by_cases_must_cover_them_all():
    problem = bp.models.LCP([[0, 1], [0, 1]], [-1, 1])  # x2 >= 1 is forced, and then w2 > 0
    result = bp.solve(problem)
    assert (result.status, result.method) == ("infeasible", "enumeration") and result.verify()
    (index, cases), *leaves = result._proof
    assert not proves_by_cases(problem, result._proof[:-1])
    assert not proves_by_cases(problem, [(index, cases[:1]), leaves[0]])


def test_lemke_passes_the_ties_on_which_it_can_cycle():
    """Kostreva's (1979) example: every ratio test is a tie."""
    result = bp.solve_lcp([[1, 2, 0], [0, 1, 2], [2, 0, 1]], -np.ones(3), method="lemke")
    assert result.x == pytest.approx(np.ones(3) / 3) and result.iterations <= 8


@pytest.mark.parametrize("seed", range(5))
def test_bimatrix_games(seed):
    A, B = np.random.default_rng(seed).uniform(1, 2, (2, 6, 6))
    result = bp.solve_lcp(np.block([[0 * A, A], [B.T, 0 * A]]), -np.ones(12))
    assert result.status == "optimal"
    x, y = (part / part.sum() for part in np.split(result.x, 2))
    assert x @ A @ y == pytest.approx((A @ y).min()) and x @ B @ y == pytest.approx((x @ B).min())


@pytest.mark.parametrize("method", ["auto", "lemke"])
def test_a_sparse_market_with_redundant_equalities(method):
    rng = np.random.default_rng(0)
    A = sp.random_array((120, 300), density=0.02, rng=rng, format="csr")
    A = sp.vstack([A, A[:10]])
    M = sp.block_array([[sp.diags_array(rng.integers(0, 2, 300) * 1.0), -A.T], [A, None]]).tocsr()
    lb = np.repeat([0, -np.inf], [300, 130])
    q, _ = plant(rng, M, lb, np.inf, degenerate=0.3)
    result = bp.solve_lcp(M, q, lb=lb, method=method)
    assert result.status == "optimal" and residual(M, q, lb, np.inf, result.x) <= 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_long_fourth_order_bands_do_not_crawl(seed):
    M, q = (
        bands([1, -4, 6, -4, 1], 20_000),
        np.random.default_rng(seed).uniform(-0.95, 1.05, 20_000),
    )
    result = bp.solve_lcp(M, q)
    assert result.status == "optimal" and result.iterations <= 250
    assert residual(M, q, 0, np.inf, result.x) <= 1e-9


def test_a_long_string_on_an_obstacle_does_not_crawl():
    n = 50_000
    t = np.arange(1, n + 1) / (n + 1)
    result = bp.solve_lcp(bands([-1, 2, -1], n), np.zeros(n), lb=1 - 16 * (t - 0.5) ** 2)
    assert result.status == "optimal" and result.iterations <= 250
    assert result.x[0] / t[0] == pytest.approx(32 * (0.5 - np.sqrt(3) / 4), rel=1e-4)


@pytest.mark.parametrize("storage", [np.array, sp.csc_array])
def test_updated_factors_follow_column_replacements(storage):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(12, 12))
    factors = UpdatedLU(storage(matrix))
    while not factors.is_full:
        column = rng.normal(size=12)
        image = factors.solve(column)
        assert matrix @ image == pytest.approx(column)
        position = abs(image).argmax()
        factors.replace(position, image)
        matrix[:, position] = column
