"""The objective in new variables z, where x = Tz + origin and each row of T has an entry or two."""

import numpy as np

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import (
    magnitudes,
    row_of_each_entry,
    squares,
    sum_of_rows,
    transpose_of,
)
from blockpivot.solvers.reductions.presolve.passes import rows_times
from blockpivot.solvers.reductions.presolve.sparsity import (
    diagonal_matrix,
    only_diagonal,
    without_round_off,
)


def mapped_objective(problem: QP, T: Matrix, origin: Vector) -> tuple[Matrix, Vector]:
    """Return the Hessian and the linear term, for a T with at most one entry in a row."""
    P, gradient, terms = problem.P, problem.q, abs(problem.q)
    if origin.any():
        gradient, terms = gradient + P @ origin, terms + magnitudes(P) @ abs(origin)
    q = without_round_off(sum_of_rows(gradient, T), sum_of_rows(terms, magnitudes(T)))
    diagonal = only_diagonal(P)
    if diagonal is None or (diagonal < 0).any():
        return mapped_hessian(P, T), q
    return diagonal_matrix(sum_of_rows(diagonal, squares(T))), q


def mapped_hessian(P: Matrix, T: Matrix) -> Matrix:
    """Return T'PT, without the curvature that only rounding leaves."""
    transposed = transpose_of(T)
    if not isinstance(P, np.ndarray):
        half = rows_times(P, np.arange(T.shape[0]), T)
        return rows_times(transposed, np.arange(T.shape[1]), half)
    hessian = transposed @ (transposed @ P).T
    curved = T.indices[np.asarray(P.any(axis=1))[row_of_each_entry(T)]]
    if np.bincount(curved).max(initial=0) <= 1:  # no entry is a sum
        return hessian
    sizes = magnitudes(transposed)
    return without_round_off(hessian, sizes @ (sizes @ abs(P)).T)


def is_finite(problem: QP) -> bool:
    """Tell whether no cost or entry overflowed in a reduction."""
    parts = (each if isinstance(each, np.ndarray) else each.data for each in (problem.P, problem.A))
    return bool(np.isfinite(problem.q.sum() + sum(part.sum() for part in parts)))
