"""The objective in new variables z, where x = Tz + origin and each row of T has an entry or two."""

import numpy as np

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.kernels.scans import is_clean
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import (
    magnitudes,
    row_of_each_entry,
    squares,
    sum_of_rows,
    transpose_of,
)
from blockpivot.solvers.reductions.presolve.passes import (
    curved_columns,
    mapped_gradient,
    rows_times,
)
from blockpivot.solvers.reductions.presolve.sparsity import (
    convex_diagonal,
    diagonal_matrix,
    without_round_off,
)


def mapped_objective(problem: QP, T: Matrix, origin: Vector) -> tuple[Matrix, Vector]:
    """Return the Hessian and the linear term, for a T with at most one entry in a row."""
    q, diagonal = mapped_gradient(problem.P, problem.q, origin, T), convex_diagonal(problem.P)
    if diagonal is None:
        return mapped_hessian(problem.P, T), q
    return diagonal_matrix(sum_of_rows(diagonal, squares(T))), q


def mapped_hessian(P: Matrix, T: Matrix) -> Matrix:
    """Return T'PT, without the curvature that only rounding leaves."""
    transposed = transpose_of(T)
    if not isinstance(P, np.ndarray):
        half = rows_times(P, np.arange(T.shape[0]), T)
        return rows_times(transposed, np.arange(T.shape[1]), half)
    hessian = np.ascontiguousarray(transposed @ (transposed @ P).T)
    curved = T.indices[curved_columns(P)[row_of_each_entry(T)]]
    if np.bincount(curved).max(initial=0) <= 1:  # no entry is a sum
        return hessian
    sizes = magnitudes(transposed)
    return np.ascontiguousarray(without_round_off(hessian, sizes @ (sizes @ abs(P)).T))


def is_finite(problem: QP) -> bool:
    """Tell whether no cost or entry overflowed in a reduction."""
    parts = (each if isinstance(each, np.ndarray) else each.data for each in (problem.P, problem.A))
    return all(is_clean(part, part.ndim) for part in (problem.q, *parts))
