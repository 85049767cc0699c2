"""Index arithmetic that the reductions share."""

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.solvers.presolve.program import Indices, ReductionError

# A few gigabytes. Stopping with a reason is kinder than being killed for lack of memory.
_MOST_ENTRIES = 2e8


def entries_of(matrix: Matrix, lines: Indices) -> Indices:
    """Return where some rows of a CSR matrix, or columns of a CSC matrix, are stored."""
    starts = matrix.indptr[lines]
    lengths = matrix.indptr[lines + 1] - starts
    skipped = starts - (lengths.cumsum() - lengths)
    return np.repeat(skipped, lengths) + np.arange(lengths.sum())


def row_of_each_entry(matrix: Matrix) -> Indices:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def best_in_each_group(groups: Indices, *scores: np.ndarray) -> Indices:
    """Return the position of each group's highest score; later scores, then order, break ties."""
    order = np.lexsort([-score for score in reversed(scores)] + [groups])
    leads = np.ones(len(order), dtype=bool)
    leads[1:] = groups[order[1:]] != groups[order[:-1]]
    return order[leads]


def scale_rows(matrix: Matrix, factors: Vector) -> Matrix:
    """Return the CSR matrix with its rows scaled: the same object if every factor is 1."""
    if (factors == 1).all():
        return matrix
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sp.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def product(left: Matrix, right: Matrix) -> Matrix:
    """Return left @ right, unless it would be too large to hold."""
    rows, columns = left.shape[0], right.shape[1]
    entries = float(rows) * columns
    if entries > _MOST_ENTRIES and sp.issparse(left) and sp.issparse(right):
        reached = (left != 0) @ np.diff(right.tocsr().indptr).astype(float)
        entries = np.minimum(reached, columns).sum()
    if entries > _MOST_ENTRIES:
        raise ReductionError(
            f"substituting the equalities would fill a matrix with up to {entries:.1e} entries"
        )
    return left @ right
