"""Decide whether a quadratic is convex, since only then is a stationary point optimal."""

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Matrix, as_matrix
from blockpivot.models.problems import QP
from blockpivot.models.scans import is_diagonally_dominant
from blockpivot.models.system import BoxSystem
from blockpivot.solvers.linalg.backends import free_block, in_best_storage
from blockpivot.solvers.linalg.free_block import FreeBlock

# Scaled to a unit diagonal, a computed semidefinite matrix has eigenvalues down to about this.
_ROUNDING = 1e-11


def is_convex(problem: QP, block: FreeBlock | None = None) -> bool:
    """Tell whether P is positive semidefinite, to rounding, on the variables that can move.

    `block` is a factorization of P whose ordering and factors can be reused.
    """
    if is_diagonally_dominant(problem.P):
        return True
    movable = problem.lb < problem.ub
    if block is not None and _has_all_pivots(block, movable):
        return True

    P = in_best_storage(problem.P)
    diagonal = P.diagonal()
    flat = movable & (diagonal <= 0)
    if flat.any() and (abs(P) @ movable.astype(float))[flat].any():
        return False
    shifted = BoxSystem(_with_diagonal_raised(P), problem.q, problem.lb, problem.ub)
    return _has_all_pivots(free_block(shifted, True), movable & ~flat)


def _has_all_pivots(block: FreeBlock, wanted: np.ndarray) -> bool:
    return np.count_nonzero(block.factor(wanted)) == np.count_nonzero(wanted)


def _with_diagonal_raised(P: Matrix) -> Matrix:
    shift = _ROUNDING * P.diagonal()
    return as_matrix("P", P + (sp.diags_array(shift) if sp.issparse(P) else np.diag(shift)))
