import numpy as np
import pytest
import scipy.sparse as sp

from blockpivot.models.inputs import as_matrix
from blockpivot.solvers.linalg.minimum_degree import minimum_degree
from blockpivot.solvers.linalg.ordering import Ordering
from blockpivot.solvers.linalg.supernodal import SupernodalLDL
from blockpivot.solvers.linalg.symbolic import EliminationTree


def quasidefinite(rng, A):
    m, n = A.shape
    signs = np.repeat([1.0, -1.0], [n, m])
    links = sp.block_array([[sp.csr_array((n, n)), A.T], [A, None]])
    return as_matrix("K", links + sp.diags_array(signs * rng.uniform(1, 2, n + m))), signs


def rows_of_data(rng):
    """Data of any density, with a slack for each row, some shared, and a few short rows."""
    m, n = rng.integers(1, 150), rng.integers(1, 40)
    data = sp.random_array((m, n), density=rng.choice([0.05, 0.3, 0.7, 1]), rng=rng)
    slacks = sp.eye_array(m).tocsr()[np.arange(m) // rng.integers(1, 4)]
    short = sp.random_array((10, n + m), density=min(1, 2.5 / (n + m)), rng=rng)
    return sp.vstack([sp.hstack([data, slacks]), short], format="csr")


@pytest.mark.parametrize("seed", range(40))
def test_a_factor_with_a_fringe_solves_each_free_block(seed):
    rng = np.random.default_rng(seed)
    K, signs = quasidefinite(rng, rows_of_data(rng))
    block = SupernodalLDL(K, Ordering(with_fringe=True).structure(K), signs)
    free, dense = np.ones(len(signs), dtype=bool), K.toarray()
    for changes in (0, 1, 1, 2, len(free) // 3, 1):
        free[rng.integers(len(free), size=changes)] ^= True
        rhs, expected = rng.normal(size=len(free)), np.zeros(len(free))
        expected[free] = np.linalg.solve(dense[np.ix_(free, free)], rhs[free])
        assert np.array_equal(block.factor(free), free)
        assert block.apply_inverse(rhs) == pytest.approx(expected, abs=1e-10)


def test_a_pivot_of_the_wrong_sign_is_rejected_in_the_fringe():
    K = as_matrix("K", sp.diags_array([1.0, -1.0, 2.0]))
    block = SupernodalLDL(K, Ordering(with_fringe=True).structure(K))
    assert block.factor([True] * 3).tolist() == [True, False, True]
    assert block.apply_inverse([1, 1, 1]).tolist() == [1, 0, 0.5]


def test_a_column_of_data_is_eliminated_after_its_short_neighbours():
    """Otherwise it would hand all its entries on to them."""
    rng, m, n = np.random.default_rng(0), 60, 300
    A = sp.block_array([[rng.normal(size=(m, n)), None], [sp.eye_array(n), sp.eye_array(n)]])
    K, _ = quasidefinite(rng, A.tocsr())
    assert EliminationTree(K, minimum_degree(K)).entries == 2 * 2 * n + (m + 1) * (n + m / 2)
