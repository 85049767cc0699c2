"""Index and matrix arithmetic that the reductions share."""

from operator import matmul

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Indices, Matrix, Vector
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import csr_of
from blockpivot.models.tolerances import ROUNDING
from blockpivot.solvers.linalg.backends import in_best_storage
from blockpivot.solvers.linalg.gram import gram_matrix, sparse_product
from blockpivot.solvers.reductions.presolve.passes import (
    dense_gram,
    one_per_row,
    only_diagonal,
    rows_times,
)
from blockpivot.solvers.reductions.presolve.reduction import TooCostly

# A few gigabytes. Stopping with a reason is kinder than being killed for lack of memory.
_MOST_ENTRIES = 2e8
# Beyond this many times the problem's own entries, its rows are cheaper to keep than to substitute,
# unless the result is small anyway.
_MOST_FILL = 20
_SMALL_ANYWAY = 2e6
_LOOP_WORK = 1e8  # multiplications: about a tenth of a second, in which no clock is looked at
# An entry of a product is a long sum, so it may be off by somewhat more than a residual.
_CANCELLED = 2 * ROUNDING


def convex_diagonal(P: Matrix) -> Vector | None:
    """Return the diagonal of a Hessian that is separable and convex, and otherwise None."""
    diagonal = only_diagonal(P)
    return None if diagonal is None or diagonal.min(initial=0) < 0 else diagonal


def diagonal_matrix(diagonal: Vector) -> Matrix:
    return one_per_row(np.arange(len(diagonal)), diagonal, len(diagonal))


def places_of(chosen: Indices, size: int) -> Indices:
    """Return the place of each index among the chosen ones, or -1."""
    places = np.full(size, -1)
    places[chosen] = np.arange(len(chosen))
    return places


def submatrix(matrix: Matrix, rows: Indices, columns: Indices) -> Matrix:
    width = matrix.shape[1]
    selection = one_per_row(places_of(columns, width), np.ones(width), len(columns))
    return rows_times(matrix, rows, selection)


def gram_of(C: Matrix) -> Matrix:
    """Return C'C. Where that is full and C is not, plain loops beat both BLAS and SciPy."""
    C = in_best_storage(C)
    if not isinstance(C, np.ndarray):
        lengths = np.diff(C.indptr).astype(float)
        if C.shape[1] ** 2 <= lengths @ lengths <= _LOOP_WORK:
            return in_best_storage(dense_gram(C))
    return gram_matrix(C)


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
