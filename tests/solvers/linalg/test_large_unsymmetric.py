"""Our own LU, and the iterations that spare it."""

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

import blockpivot as bp
from blockpivot.models.inputs import as_matrix
from blockpivot.models.kernels import capacity
from blockpivot.solvers.core.budget import Budget, Stopped
from blockpivot.solvers.core.stopping import watched_by
from blockpivot.solvers.linalg import refined_lu, sparse_lu
from blockpivot.solvers.linalg.diagonal_lu import IncompleteLU, SupernodalLU
from blockpivot.solvers.linalg.ordering import Ordering, symmetric_pattern
from blockpivot.solvers.linalg.refined_lu import RefinedLU
from blockpivot.solvers.linalg.sparse_lu import SparseLU
from blockpivot.solvers.linalg.updated_lu import lu_solver
from support.generators import plant


def convection(*sides, wind=0.3):
    matrix = sp.csr_array((1, 1))
    for side in sides:
        line = sp.diags_array([-1 - wind, 2.0, wind - 1], offsets=[-1, 0, 1], shape=(side, side))
        matrix = sp.kronsum(matrix, line)
    return as_matrix("M", matrix)


def scattered(n, entries_per_row, seed=0):
    """Return a matrix with a dominant diagonal, and a pattern that fills in."""
    rng = np.random.default_rng(seed)
    places = np.arange(n).repeat(entries_per_row), rng.integers(0, n, n * entries_per_row)
    others = sp.coo_array((rng.uniform(-1, 1, len(places[0])), places), (n, n))
    return as_matrix("M", others + (entries_per_row + 1) * sp.eye_array(n))


def forbid(monkeypatch, module, name):
    monkeypatch.setattr(module, name, lambda *_, **__: pytest.fail(f"{name} was called"))


@pytest.mark.parametrize("matrix", [convection(1), convection(9, 8, 7), scattered(600, 4)])
def test_supernodal_factors_solve_without_refinement(matrix):
    n, rng = matrix.shape[0], np.random.default_rng(0)
    lu, x = SupernodalLU(Ordering().structure(symmetric_pattern(matrix))), rng.normal(size=n)
    for diagonal in rng.random((2, n)):
        assert lu.factor(matrix, diagonal, 0)
        assert lu.solve(matrix @ x + diagonal * x) == approx(x, abs=1e-12)
        assert lu.solve(matrix.T @ x + diagonal * x, True) == approx(x, abs=1e-12)


def test_incomplete_factors_are_complete_where_nothing_fills_in():
    matrix, x = convection(50), np.arange(50.0)
    assert IncompleteLU(matrix).solve(matrix @ x) == approx(x, abs=1e-10)


def test_refinement_follows_new_patterns_and_zero_pivots():
    lu, x = RefinedLU(), np.linspace(1, 2, 60)
    shifted = as_matrix("M", scattered(60, 2)[np.roll(np.arange(60), 7)] / 3)
    for matrix in (convection(60), scattered(60, 3), shifted):
        lu.factor(matrix, np.zeros(60))
        assert lu.solve(matrix @ x) == approx(x) and lu.solve(matrix.T @ x, True) == approx(x)


@pytest.mark.parametrize(
    ("matrix", "unused"),
    [(convection(60, 50, wind=1.5), "KrylovSolver"), (scattered(4000, 4), "RefinedLU")],
    ids=["factors", "iterations"],
)
def test_large_blocks_need_no_superlu(monkeypatch, matrix, unused):
    forbid(monkeypatch, refined_lu, "splu")
    forbid(monkeypatch, sparse_lu, unused)
    rng = np.random.default_rng(0)
    block, free = SparseLU(matrix), rng.random(matrix.shape[0]) < 0.9
    x = free * rng.normal(size=len(free))
    assert (block.factor(free) == free).all()
    assert block.apply_inverse(matrix @ x) == approx(x, abs=1e-8)
    assert block.apply_inverse(matrix.T @ x, True) == approx(x, abs=1e-8)


def test_factors_take_over_from_iterations_that_fail(monkeypatch):
    monkeypatch.setattr(sparse_lu, "iterations_worth_a_factor", lambda _: 1)
    block, x = SparseLU(matrix := convection(50, 50)), np.linspace(0, 1, 2500)
    block.factor(np.ones(2500, bool))
    assert block.apply_inverse(matrix @ x) == approx(x, abs=1e-10)


def test_an_obstacle_that_sweeps_cannot_solve_is_solved_by_iterations(monkeypatch):
    forbid(monkeypatch, sparse_lu, "RefinedLU")
    others = scattered(4000, 3) - 4 * sp.eye_array(4000)
    M = 0.7 * (others - others.T) + 1.5 * sp.eye_array(4000)
    q, x = plant(np.random.default_rng(0), M, np.zeros(4000), np.inf)
    result = bp.solve_lcp(M, q)
    assert result.status == "optimal" and result.x == approx(x, abs=1e-9)


def test_a_factor_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(capacity, "memory_limit", lambda: 1e8)
    with pytest.raises(MemoryError, match="GB"):
        lu_solver(scattered(9000, 5))


def test_a_long_factorization_heeds_the_clock():
    matrix = scattered(3000, 8)
    lu = SupernodalLU(Ordering().structure(symmetric_pattern(matrix)))
    with pytest.raises(Stopped), watched_by(Budget(time_limit=0)):
        lu.factor(matrix, np.zeros(3000), 0)
