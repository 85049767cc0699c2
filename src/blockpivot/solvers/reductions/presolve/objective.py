"""Write the objective in the kept variables, as least squares wherever it is a sum of squares."""

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Indices, Mask, Matrix, Vector
from blockpivot.models.problems import QP, LeastSquares
from blockpivot.models.sparse_rows import magnitudes, zero_matrix
from blockpivot.solvers.linalg.backends import in_best_storage
from blockpivot.solvers.reductions.presolve.passes import curved_columns
from blockpivot.solvers.reductions.presolve.reduction import TooCostly
from blockpivot.solvers.reductions.presolve.sparsity import (
    best_in_each_group,
    clean_product,
    gram_of,
    require_room,
    room_for,
    scale_rows,
    submatrix,
)
from blockpivot.solvers.reductions.presolve.substitution import Substitution


def reduced_problem(problem: QP, substitution: Substitution, rows: Indices) -> QP | LeastSquares:
    """Return a problem in the kept variables and these rows, with the same minimisers.

    Its objective differs by a constant and, if it is least squares, by a positive factor.
    """
    try:
        return _reduced_problem(problem, substitution, rows)
    except ValueError as error:  # the constructors refuse entries that overflowed
        raise TooCostly from error


def _reduced_problem(problem: QP, substitution: Substitution, rows: Indices) -> QP | LeastSquares:
    P, q, origin, kept = problem.P, problem.q, substitution.origin, substitution.kept
    lb, ub = problem.lb[kept], problem.ub[kept]
    curved = curved_columns(P)
    order, T = substitution.rows_of_map(curved)
    weights = P.diagonal()[order]
    entries = P.count_nonzero() if sp.issparse(P) else np.count_nonzero(P)

    if not len(order):
        hessian = zero_matrix(len(lb))
    elif entries == len(order) and weights.min() > 0:
        # Relative weights leave the matrix of a plain sum of squares exactly as it was given.
        unit = weights.max()
        roots = np.sqrt(weights / unit)
        C = scale_rows(T, roots)
        d = -roots * (origin[order] + q[order] / weights)
        linear = np.where(curved, 0.0, q)
        slope = substitution.reduce_gradient(linear, abs(linear)) / unit
        if not len(rows) and _complete_squares(C, d, slope, lb < ub):
            return LeastSquares(in_best_storage(C), d, lb=lb, ub=ub)
        if len(kept) ** 2 > room_for(problem):
            require_room(C.T, C, room_for(problem))
        hessian = unit * gram_of(C)
    else:
        T = in_best_storage(T)
        curvature, room = in_best_storage(P[order][:, order]), room_for(problem)
        hessian = clean_product(T.T, clean_product(curvature, T, room), room)
        hessian = (hessian + hessian.T) / 2
    gradient = substitution.reduce_gradient(P @ origin + q, magnitudes(P) @ abs(origin) + abs(q))
    if not len(rows):
        return QP(hessian, gradient, lb=lb, ub=ub)
    A = submatrix(problem.A, rows, kept)
    row_lb, row_ub = problem.row_lb[rows], problem.row_ub[rows]
    return QP(hessian, gradient, A=A, row_lb=row_lb, row_ub=row_ub, lb=lb, ub=ub)


def _complete_squares(C: Matrix, d: Vector, slope: Vector, movable: Mask) -> bool:
    """Fold the term slope'z into d, if each of its variables has a row of C to itself."""
    needed = movable & (slope != 0)
    rows = np.flatnonzero(np.diff(C.indptr) == 1)
    columns, values = C.indices[C.indptr[rows]], C.data[C.indptr[rows]]
    best = best_in_each_group(columns, abs(values))
    best = best[needed[columns[best]] & (values[best] != 0)]
    if len(best) < np.count_nonzero(needed):
        return False
    d[rows[best]] -= slope[columns[best]] / values[best]
    return True
