"""The matrix C'C of least squares, formed only where that is affordable."""

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Matrix, as_matrix
from blockpivot.solvers.linalg.backends import in_best_storage
from blockpivot.solvers.linalg.deadline import check_deadline
from blockpivot.solvers.linalg.free_block import FreeBlock

# C'C is formed unless it would hold this many times the entries of C, and is not small anyway. A
# dense C has a cheap way to do without it, whereas a sparse one has not.
_DENSE_GROWTH = 3
_SPARSE_GROWTH = 200
_SMALL_ENTRIES = 10_000
# Up to this order, the columns of C'C that pivots ask for can be held densely.
_DENSE_ORDER = 1000
# A multiplication in a sparse product takes as long as this many flops of BLAS, and so does filling
# in a few entries of a dense array.
SPARSE_PRODUCT_COST = 100
_DENSE_ENTRY_COST = 40
_STRIP_ENTRIES = 250_000  # so many of a sparse C are made dense at a time, to stay in the cache
_STRIP_WORK = 2e7  # multiplications: about a tenth of a second


class GramCache:
    """A matrix C, with what every right-hand side shares: C'C and its factorization."""

    def __init__(self, C: Matrix) -> None:
        self.C = in_best_storage(C)
        self.gram = gram_matrix(self.C) if _gram_is_affordable(self.C) else None
        self.block: FreeBlock | None = None

    def has_crowded_rows(self) -> bool:
        """Tell whether a few long rows of a large sparse C would fill C'C."""
        return self.gram is None and sp.issparse(self.C) and min(self.C.shape) > _DENSE_ORDER


def gram_matrix(C: Matrix) -> Matrix:
    """Return C'C in its best storage."""
    if isinstance(C, np.ndarray):
        return in_best_storage(as_matrix("C'C", C.T @ C))
    rows, n = C.shape
    lengths = np.diff(C.indptr).astype(float)
    if (
        SPARSE_PRODUCT_COST * (lengths @ lengths)
        <= (rows * (n + _DENSE_ENTRY_COST) + n * _DENSE_ENTRY_COST) * n
    ):
        return in_best_storage(as_matrix("C'C", sparse_product(C.T, C)))
    gram, height = np.zeros((n, n)), max(_STRIP_ENTRIES // n, n)
    for top in range(0, rows, height):
        check_deadline()
        strip = (C if rows <= height else C[top : top + height]).toarray()
        gram += strip.T @ strip
    return in_best_storage(as_matrix("C'C", gram))


def sparse_product(left: Matrix, right: Matrix) -> Matrix:
    """Return left @ right. A long product goes by strips, between looks at the clock."""
    left, right = left.tocsr(), right.tocsr()
    work = np.diff(right.indptr)[left.indices].sum(dtype=float)
    if work <= _STRIP_WORK:
        return left @ right
    height, strips = max(1, int(left.shape[0] * _STRIP_WORK / work)), []
    for top in range(0, left.shape[0], height):
        check_deadline()
        strips.append(left[top : top + height] @ right)
    return sp.vstack(strips, format="csr")


def _gram_is_affordable(C: Matrix) -> bool:
    rows, n = C.shape
    if isinstance(C, np.ndarray):
        return n * n <= max(_DENSE_GROWTH * rows * n, _SMALL_ENTRIES)
    # A row with k entries puts at most k^2 into C'C.
    lengths = np.diff(C.indptr).astype(float)
    return min(lengths @ lengths, n * n) <= max(_SPARSE_GROWTH * C.nnz, _SMALL_ENTRIES)
