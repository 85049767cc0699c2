import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from blockpivot.models.inputs import as_matrix
from blockpivot.solvers.linalg import ordering
from blockpivot.solvers.linalg.minimum_degree import minimum_degree
from blockpivot.solvers.linalg.supernodal import SupernodalLDL
from blockpivot.solvers.linalg.symbolic import EliminationTree, Structure
from support.generators import grid_laplacian, sparse_gram


def factorization(matrix, signs=None):
    matrix = as_matrix("M", matrix)
    return SupernodalLDL(matrix, Structure(ordering.elimination_tree(matrix)), signs)


def fill_by_elimination(matrix, order):
    pattern = (matrix.toarray() != 0)[np.ix_(order, order)] | np.eye(len(order), dtype=bool)
    for j in range(len(order)):
        below = j + np.flatnonzero(pattern[j:, j])
        pattern[np.ix_(below, below)] = True
    return np.tril(pattern).sum()


@pytest.mark.parametrize("seed", range(40))
def test_column_counts_match_graph_elimination(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 80)
    matrix = as_matrix("M", sparse_gram(rng, n, rng.integers(1, 2 * n + 1)))
    for order in (rng.permutation(n), minimum_degree(matrix)):
        assert sorted(order) == list(range(n))
        tree = EliminationTree(matrix, order)
        assert tree.entries == fill_by_elimination(matrix, order)
        assert tree.entries == fill_by_elimination(matrix, tree.permutation())


@pytest.mark.parametrize("sides", [(60, 60), (13, 13, 13)])
def test_fill_is_close_to_that_of_superlu(sides):
    matrix = as_matrix("M", grid_laplacian(*sides))
    peer = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
    assert EliminationTree(matrix, minimum_degree(matrix)).entries <= 1.15 * peer.L.nnz


def test_a_full_row_is_ordered_last():
    n = 2000
    arrow = sp.eye_array(n, format="lil")
    arrow[0, :] = arrow[:, [0]] = 1
    assert ordering.elimination_tree(as_matrix("M", arrow)).entries == 2 * n - 1


def test_nested_dissection_is_used_where_it_saves_work(monkeypatch):
    matrix = as_matrix("M", grid_laplacian(18, 18, 18))
    monkeypatch.setattr(ordering, "_DISSECTION_FLOPS_PER_ENTRY", 0)
    by_degree = EliminationTree(matrix, minimum_degree(matrix))
    assert ordering.elimination_tree(matrix).flops < 0.9 * by_degree.flops


def test_an_exchange_touches_only_part_of_the_factor():
    matrix = grid_laplacian(70, 70)
    block, free = factorization(matrix), np.ones(4900, bool)
    block.factor(free)
    whole = block.refactored

    free[2485] = False
    block.factor(free)
    assert (block.updates, block.refactored) == (1, whole)

    free.reshape(70, 70)[:20, :20] = False
    block.factor(free)
    assert whole < block.refactored < 1.2 * whole
    x = free * np.random.default_rng(0).normal(size=4900)
    np.testing.assert_allclose(block.apply_inverse(matrix @ x), x, atol=1e-10)


def test_supernodes_wider_than_a_panel():
    rng = np.random.default_rng(0)
    matrix = sparse_gram(rng, 900, 3000, 5) + sp.eye_array(900)
    block, free = factorization(matrix), np.ones(900, bool)
    for changes in (0, 1, 1, 200, 2):
        free[rng.choice(900, changes, replace=False)] ^= True
        block.factor(free)
        x = free * rng.normal(size=900)
        np.testing.assert_allclose(block.apply_inverse(matrix @ x), x, atol=1e-10)


@pytest.mark.parametrize("seed", range(5))
def test_quasidefinite_blocks(seed):
    rng = np.random.default_rng(seed)
    n, m = 300, 200
    A = sp.random_array((m, n), density=0.015, rng=rng)
    H = sparse_gram(rng, n, 100) + 0.1 * sp.eye_array(n)
    kkt = sp.block_array([[H, A.T], [A, -1e-3 * sp.eye_array(m)]])
    block = factorization(kkt, np.repeat([1.0, -1.0], [n, m]))
    free = rng.random(n + m) < 0.8
    for changes in (0, 1, 1, 2, 1, 60, 1, 1):
        free[rng.choice(n + m, changes, replace=False)] ^= True
        assert (block.factor(free) == free).all()
        x = free * rng.normal(size=n + m)
        np.testing.assert_allclose(block.apply_inverse(kkt @ x), x, atol=1e-8)
