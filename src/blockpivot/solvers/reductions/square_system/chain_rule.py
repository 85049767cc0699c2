"""The Jacobian of a square system, from that of the model's columns."""

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Indices, Matrix, Vector
from blockpivot.models.sparse_rows import csr_of, row_of_each_entry


class ChainRule:
    """Gives ``(outer @ inner)[:, columns]`` for any entries of `inner` on one pattern.

    The product is linear in those entries. So it takes one sparse matrix times a vector, and its
    own pattern never changes, even where entries vanish.
    """

    def __init__(self, outer: Matrix, inner: Matrix, columns: Indices) -> None:
        n = len(columns)
        place = np.full(inner.shape[1], -1)
        place[columns] = np.arange(n)
        # List each product of an entry of `outer` with an entry in the matching row of `inner`.
        counts = np.diff(inner.indptr)[outer.indices]
        left = np.arange(len(counts)).repeat(counts)
        right = (
            np.arange(len(left)) + (inner.indptr[outer.indices] - counts.cumsum() + counts)[left]
        )
        wanted = place[inner.indices[right]] >= 0
        left, right = left[wanted], right[wanted]
        keys = row_of_each_entry(outer)[left] * n + place[inner.indices[right]]
        keys, entries = np.unique(keys, return_inverse=True)
        self._map = sp.csr_array((outer.data[left], (entries, right)), (len(keys), inner.nnz))
        self._columns, self._shape = (keys % n).astype(np.int32), (outer.shape[0], n)
        self._starts: Indices = np.searchsorted(keys, n * np.arange(outer.shape[0] + 1)).astype(
            np.int32
        )

    def __call__(self, entries: Vector) -> Matrix:
        return csr_of(self._map @ entries, self._columns.copy(), self._starts.copy(), self._shape)
