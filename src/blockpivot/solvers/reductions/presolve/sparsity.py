"""Index and matrix arithmetic that the reductions share."""

from operator import matmul

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Indices, Mask, Matrix, Vector
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import csr_of, magnitudes, row_of_each_entry
from blockpivot.models.tolerances import ROUNDING
from blockpivot.solvers.linalg.gram import sparse_product
from blockpivot.solvers.reductions.presolve.reduction import TooCostly

# A few gigabytes. Stopping with a reason is kinder than being killed for lack of memory.
_MOST_ENTRIES = 2e8
# Beyond this many times the problem's own entries, its rows are cheaper to keep than to substitute,
# unless the result is small anyway.
_MOST_FILL = 20
_SMALL_ANYWAY = 2e6
# An entry of a product is a long sum, so it may be off by somewhat more than a residual.
_CANCELLED = 2 * ROUNDING


def starts_of(lengths: np.ndarray) -> Indices:
    """Return where each of some runs starts, and where the last one ends."""
    starts: Indices = np.zeros(len(lengths) + 1, np.int32)
    lengths.cumsum(out=starts[1:])
    return starts


def only_diagonal(P: Matrix) -> Vector | None:
    """Return the diagonal of a matrix that has no other entries, and otherwise None."""
    if isinstance(P, np.ndarray):
        diagonal = P.diagonal()
        is_all = not P[0, 1:].any() and np.count_nonzero(P) == np.count_nonzero(diagonal)
        return diagonal.copy() if is_all else None
    if P.nnz > P.shape[0] or (P.indices != row_of_each_entry(P)).any():
        return None
    return np.bincount(P.indices, P.data, P.shape[0]).astype(float, copy=False)


def diagonal_matrix(diagonal: Vector) -> Matrix:
    stored = diagonal != 0
    places: Indices = np.flatnonzero(stored).astype(np.int32)
    return csr_of(diagonal[places], places, starts_of(stored), (len(diagonal),) * 2)


def selection(columns: Indices, width: int) -> Matrix:
    """Return the matrix whose product with another, from the right, picks these columns."""
    places: Indices = np.full(width, -1, np.int32)
    places[columns] = np.arange(len(columns))
    stored = places >= 0
    return csr_of(np.ones(len(columns)), places[stored], starts_of(stored), (width, len(columns)))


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
    return csr_of(values, matrix.indices, matrix.indptr, matrix.shape)


def curved_columns(problem: QP) -> Mask:
    """Tell which variables the quadratic term involves."""
    return magnitudes(problem.P) @ np.ones(len(problem.q)) != 0


def room_for(problem: QP) -> float:
    """Return the entries that a matrix derived from the problem may have."""
    return min(_SMALL_ANYWAY + _MOST_FILL * (problem.P.size + problem.A.size), _MOST_ENTRIES)


def require_room(left: Matrix, right: Matrix, room: float) -> None:
    """Raise unless left @ right has at most so many entries."""
    rows, columns = left.shape[0], right.shape[1]
    entries = float(rows) * columns
    if entries > room and sp.issparse(left) and sp.issparse(right):
        reached = (left != 0) @ np.diff(right.tocsr().indptr).astype(float)
        entries = np.minimum(reached, columns).sum()
    if entries > room:
        raise TooCostly(
            f"substituting the equalities would fill a matrix with {entries:.0e} entries or more"
        )


def clean_product(left: Matrix, right: Matrix, room: float) -> Matrix:
    """Return left @ right without round-off, unless it would have more entries than `room`."""
    require_room(left, right, room)
    product = sparse_product if sp.issparse(left) and sp.issparse(right) else matmul
    return without_round_off(product(left, right), product(abs(left), abs(right)))


def without_round_off(sums: Matrix, terms: Matrix) -> Matrix:
    """Return the sums, with zero wherever their terms cancel to rounding.

    The solver takes its data at face value: to it, a curvature of 1e-17 that should be 0 gives an
    unbounded problem an optimum. Entries that overflowed stay as they are.
    """
    if not sp.issparse(sums):
        return np.where(abs(sums) < _CANCELLED * terms, 0.0, sums)
    return (sums - sums.multiply(abs(sums) < _CANCELLED * terms)).tocsr()
