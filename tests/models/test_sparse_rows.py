"""Matrices that skip SciPy's checks are the ones that it would have made."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

from blockpivot.models.kernels.csr import dense_of, product, rows_reaching, sole_entries
from blockpivot.models.sparse_rows import (
    as_csr,
    csr_of,
    magnitudes,
    rows_of,
    scaled_rows,
    sum_of_rows,
    transpose_of,
    zero_matrix,
)


def test_a_matrix_has_the_state_that_scipy_gives_it():
    arrays = np.array([1.0, 2, 3]), np.array([2, 0, 2], np.int32), np.array([0, 3, 3], np.int32)
    ours, theirs = csr_of(*arrays, (2, 4)), sp.csr_array(arrays, (2, 4), copy=True)
    assert vars(ours).keys() == vars(theirs).keys() and ours.shape == (2, 4)
    assert not ours.has_canonical_format
    ours.check_format(full_check=True)
    assert pickle.loads(pickle.dumps(ours)).toarray().tolist() == [[2, 0, 4, 0], [0, 0, 0, 0]]


@pytest.mark.parametrize("size", [1, 9, 200])
def test_rows_are_those_of_the_dense_matrix(size):
    rng = np.random.default_rng(size)
    dense = rng.normal(size=(size, size + 1)) * (rng.random((size, size + 1)) < 0.3)
    for rows in (rng.integers(-size, size, 2 * size), rng.random(size) < 0.5, np.arange(0)):
        found = rows_of(sp.csr_array(dense), rows)
        found.check_format(full_check=True)
        assert np.array_equal(found.toarray(), dense[rows])


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (1, 1), (9, 7), (200, 150)])
def test_conversions_are_those_of_the_dense_matrix(shape):
    rng = np.random.default_rng(0)
    dense = rng.normal(size=shape) * (rng.random(shape) < 0.3)
    matrix, factors = as_csr(dense), np.arange(shape[0]) % 3 - 1.0
    for found, expected in (
        (matrix, dense),
        (as_csr(np.asfortranarray(dense)), dense),
        (transpose_of(matrix), dense.T),
        (scaled_rows(factors, matrix), factors[:, None] * dense),
        (zero_matrix(shape[0]), np.zeros((shape[0], shape[0]))),
    ):
        assert found.indices.dtype == found.indptr.dtype
        found.check_format(full_check=True)
        assert np.array_equal(found.toarray(), expected) and found.data.all()
    assert matrix.has_canonical_format and transpose_of(matrix).has_canonical_format


def test_an_entry_that_is_stored_twice_counts_once():
    matrix = sp.csr_array(([1.0, -2, -3], [2, 0, 2], [0, 0, 3]), (2, 4))
    assert sum_of_rows(np.array([5.0, 2]), matrix).tolist() == [-4, 0, -4, 0]
    assert magnitudes(matrix).toarray().tolist() == [[0, 0, 0, 0], [2, 0, 2, 0]]
    assert sum_of_rows(np.ones(2), sp.csr_array((2, 3))).dtype == float


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("index_type", [np.int32, np.int64])
def test_products_and_marks_are_those_of_the_dense_matrix(seed, index_type):
    rng = np.random.default_rng(seed)
    dense = rng.normal(size=(7, 5)) * (rng.random((7, 5)) < 0.3)
    matrix, x = sp.csr_array(dense), rng.normal(size=5)
    matrix.indices, matrix.indptr = (a.astype(index_type) for a in (matrix.indices, matrix.indptr))
    assert np.array_equal(dense_of(matrix), dense)
    assert np.allclose(product(matrix, x), dense @ x, 1e-14, 1e-14)
    assert np.array_equal(rows_reaching(matrix, 3), dense[:, 3:].any(axis=1))
    assert np.array_equal(rows_of(matrix, np.array([-1, 2, 2])).toarray(), dense[[-1, 2, 2]])
    columns, entries = sole_entries(matrix)
    is_sole = np.count_nonzero(dense, axis=1) == 1
    assert np.array_equal(columns, np.where(is_sole, abs(dense).argmax(axis=1), -1))
    assert np.array_equal(entries, np.where(is_sole, dense.sum(axis=1), 1))


@pytest.mark.parametrize("rows", [np.array([3]), np.array([-4]), np.array([True, False])])
def test_a_row_that_is_not_there_is_an_error(rows):
    with pytest.raises(IndexError):
        rows_of(sp.csr_array(np.eye(3)), rows)
