"""The indefinite factorization has the inertia and the solutions that dense eigenvalues give."""

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

from blockpivot.solvers.linalg.multifrontal import MultifrontalLDL
from blockpivot.solvers.linalg.symbolic import EliminationTree, Structure


def factorization(dense, order=None):
    """Return the matrix with its whole diagonal stored, and a back end that reads it."""
    n = len(dense)
    matrix = sp.csr_array(1.0 * (dense != 0) + np.eye(n))
    matrix.data[:] = dense[matrix.nonzero()]
    tree = EliminationTree(matrix, np.arange(n) if order is None else order)
    block = MultifrontalLDL(matrix, Structure(tree))
    block.threshold = 0.1
    return matrix, block


def assert_agrees(block, dense, free):
    part = dense[np.ix_(free, free)]
    assert (block.factor(free) == free).all()
    assert (block.negative, block.singular) == ((np.linalg.eigvalsh(part) < 0).sum(), 0)
    rhs = np.cos(np.arange(len(dense)))
    x = block.apply_inverse(rhs)
    assert not x[~free].any()
    assert part @ x[free] == approx(rhs[free], abs=1e-11 * max(abs(x).max(), 1))


def symmetric(rng, n, density):
    upper = np.triu(rng.normal(size=(n, n)) * (rng.random((n, n)) < density), 1)
    return upper + upper.T


@pytest.mark.parametrize("seed", range(20))
def test_saddle_matrices_in_any_order(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 90)
    m, density = rng.integers(1, n), rng.choice([0.02, 0.1, 0.6])
    H = symmetric(rng, n, density) + np.diag(rng.normal(size=n))
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < density) + 2 * np.eye(m, n)
    dense = np.block([[H, A.T], [A, np.zeros((m, m))]])
    _, block = factorization(dense, rng.permutation(n + m))
    assert_agrees(block, dense, np.ones(n + m, dtype=bool))
    assert_agrees(block, dense, np.append(np.ones(n, dtype=bool), rng.random(m) < 0.5))


@pytest.mark.parametrize("n", [2, 12, 14, 34, 150])
def test_a_zero_diagonal_takes_pivots_of_order_two(n):
    dense = symmetric(np.random.default_rng(n), n, 1)
    assert_agrees(factorization(dense)[1], dense, np.ones(n, dtype=bool))


def test_rows_that_come_first_are_delayed_and_new_values_need_no_new_ordering():
    m, free = 40, np.ones(81, dtype=bool)
    A = np.eye(m, m + 1) - 2 * np.eye(m, m + 1, 1)
    dense = np.block([[np.eye(m), A], [A.T, -np.eye(m + 1)]])
    matrix, block = factorization(dense)
    assert_agrees(block, dense, free)
    undelayed = block.entries
    dense[:m, :m] = 0
    matrix.data[:] = dense[np.repeat(np.arange(81), np.diff(matrix.indptr)), matrix.indices]
    assert_agrees(block, dense, free)
    assert block.entries > undelayed


@pytest.mark.parametrize(
    "dense",
    [
        [[0]],
        [[0, 0], [0, 0]],
        [[1, 2], [2, 4]],
        [[0, 1, 1], [1, 0, 0], [1, 0, 0]],
        [[-2, 0, 1, 1], [0, 0, 0, 0], [1, 0, 0, 0], [1, 0, 0, 0]],
    ],
)
def test_a_singular_matrix_has_its_nullity_and_solves_what_is_consistent(dense):
    dense = np.array(dense, dtype=float)
    values, (_, block) = np.linalg.eigvalsh(dense), factorization(dense)
    accepted = block.factor(np.ones(len(dense), dtype=bool))
    assert block.negative == (values < -1e-12).sum()
    assert block.singular == (abs(values) < 1e-12).sum() == (~accepted).sum()
    rhs = dense @ np.arange(1.0, len(dense) + 1)
    assert dense @ block.apply_inverse(rhs) == approx(rhs)


@pytest.mark.parametrize("n", [0, 5])
def test_an_empty_block(n):
    _, block = factorization(symmetric(np.random.default_rng(0), n, 1))
    assert not block.factor(np.zeros(n, dtype=bool)).any()
    assert (block.negative, block.singular) == (0, 0)
    assert not block.apply_inverse(np.ones(n)).any()


def test_nan_passes_for_no_regular_matrix_and_leaves_no_trace():
    dense, free = symmetric(np.random.default_rng(0), 40, 0.2) + np.eye(40), np.ones(40, dtype=bool)
    matrix, block = factorization(dense)
    matrix.data[0] = np.nan
    block.factor(free)
    assert block.singular or np.isnan(block.apply_inverse(np.ones(40))).any()
    matrix.data[0] = 1
    assert_agrees(block, dense, free)


def test_a_factor_that_delays_have_filled_is_equilibrated():
    """A chain of steps in huge units of one shared rate, which the ordering puts last."""
    m = 150
    A = np.column_stack([np.eye(m) - 0.5 * np.eye(m, k=-1), np.full(m, 1e12)])
    dense = np.block([[np.diag([0.0] * m + [1e24]), A.T], [A, np.zeros((m, m))]])
    order = np.append(np.column_stack([m + 1 + np.arange(m), np.arange(m)]), m)
    _, block = factorization(dense, order)
    block.threshold, free = 1e-8, np.ones(2 * m + 1, dtype=bool)
    block.factor(free)
    filled = block.entries
    block.factor(free)
    assert block.entries < filled / 5 and (block.negative, block.singular) == (m, 0)
    x = np.cos(np.arange(2 * m + 1.0))
    x[m] = 1e-12
    assert block.apply_inverse(dense @ x) == approx(x, rel=1e-9, abs=0)
