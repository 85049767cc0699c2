"""Handle CSR matrices without SciPy's checks, which cost more than a small model's work."""

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Indices, Matrix, Vector
from blockpivot.models.kernels.csr import csr_of as csr_of
from blockpivot.models.kernels.csr import rows_of as rows_of
from blockpivot.models.kernels.csr import sum_of_rows as sum_of_rows

# Above about this many entries, SciPy's compiled loops make up for its checks.
_FEW_ENTRIES = 4000


def zero_matrix(order: int) -> Matrix:
    """Return ``csr_array((order, order))``."""
    starts: Indices = np.zeros(order + 1, np.int32)
    return csr_of(np.empty(0), np.empty(0, np.int32), starts, (order, order))


def as_csr(matrix: Matrix) -> Matrix:
    """Return ``csr_array(matrix)``, for reading only: it may be the matrix itself."""
    if matrix.__class__ is sp.csr_array:
        return matrix
    if matrix.__class__ is not np.ndarray or matrix.size > _FEW_ENTRIES:
        return sp.csr_array(matrix)
    rows, columns = matrix.nonzero()
    starts = _starts_of(rows, len(matrix))
    return csr_of(matrix[rows, columns], columns.astype(np.int32), starts, matrix.shape)


def row_of_each_entry(matrix: Matrix) -> Indices:
    return np.arange(matrix.shape[0]).repeat(matrix.indptr[1:] - matrix.indptr[:-1])


def transpose_of(matrix: Matrix) -> Matrix:
    """Return ``matrix.T.tocsr()``."""
    height, width = matrix.shape
    if len(matrix.data) > _FEW_ENTRIES:
        return _by_columns(matrix).tocsr()
    order = matrix.indices.argsort(kind="stable")
    rows = row_of_each_entry(matrix)[order].astype(np.int32)
    return csr_of(matrix.data[order], rows, _starts_of(matrix.indices, width), (width, height))


def stacked(upper: Matrix, lower: Matrix) -> Matrix:
    """Return ``vstack([upper, lower], format="csr")``."""
    if len(upper.data) + len(lower.data) > _FEW_ENTRIES:
        return sp.vstack([upper, lower], format="csr")
    values = np.concatenate([upper.data, lower.data])
    columns: Indices = np.concatenate([upper.indices, lower.indices], dtype=np.int32)
    ends = upper.indptr[-1] + lower.indptr[1:]
    starts: Indices = np.concatenate([upper.indptr, ends], dtype=np.int32)
    return csr_of(values, columns, starts, (len(starts) - 1, upper.shape[1]))


def scaled_rows(factors: Vector, matrix: Matrix) -> Matrix:
    """Return ``diags_array(factors) @ matrix``, which stores no zeros."""
    matrix = as_csr(matrix)
    if len(matrix.data) > _FEW_ENTRIES or not matrix.has_canonical_format:
        return sp.diags_array(factors) @ matrix
    rows = row_of_each_entry(matrix)
    kept = np.flatnonzero((factors[rows] != 0) & (matrix.data != 0))
    rows, columns = rows[kept], matrix.indices[kept].astype(np.int32)
    values = factors[rows] * matrix.data[kept]
    return csr_of(values, columns, _starts_of(rows, len(factors)), matrix.shape)


def magnitudes(matrix: Matrix) -> Matrix:
    """Return ``abs(matrix)``, for reading only: it may share the indices."""
    if matrix.__class__ is not sp.csr_array:
        return abs(matrix)
    matrix.sum_duplicates()
    return csr_of(abs(matrix.data), matrix.indices, matrix.indptr, matrix.shape)


def squares(matrix: Matrix) -> Matrix:
    """Return the square of each entry, for reading only: it may share the indices."""
    if matrix.__class__ is not sp.csr_array:
        return matrix * matrix
    matrix.sum_duplicates()
    return csr_of(matrix.data**2, matrix.indices, matrix.indptr, matrix.shape)


def _by_columns(matrix: Matrix) -> Matrix:
    """Return ``matrix.T``, on the same arrays."""
    transposed = sp.csc_array.__new__(sp.csc_array)
    vars(transposed).update(vars(matrix), _shape=matrix.shape[::-1])
    return transposed


def _starts_of(rows: Indices, height: int) -> Indices:
    """Return where each row starts, given the row of each entry."""
    starts: Indices = np.zeros(height + 1, np.int32)
    np.bincount(rows, minlength=height).cumsum(out=starts[1:])
    return starts
