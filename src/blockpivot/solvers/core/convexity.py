"""Decide whether a quadratic is convex, since only then is a stationary point optimal."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Matrix, Vector, as_matrix
from blockpivot.models.kernels.scans import is_diagonally_dominant
from blockpivot.models.kernels.system import BoxSystem
from blockpivot.models.problems import LCP, QP, Problem
from blockpivot.solvers.linalg.backends import free_block, in_best_storage
from blockpivot.solvers.linalg.free_block import FreeBlock
from blockpivot.solvers.linalg.ordering import Ordering

# Scaled to a unit diagonal, a computed semidefinite matrix has eigenvalues down to about this.
_EIGENVALUE_ERROR = 1e-11
# And about these, if it was stored in single precision, or written out with ever fewer digits.
SINGLE_PRECISION = 1e-5
_LOST_DIGITS = (SINGLE_PRECISION, 1e-4, 1e-3, 1e-2)


class Convexity:
    """Whether a problem is convex, or an LCP monotone: found out once, when first asked."""

    __slots__ = ("_known", "_ordering", "_problem", "_shortfall")

    def __init__(
        self, problem: Problem, known: bool | None = None, ordering: Ordering | None = None
    ) -> None:
        self._problem, self._known, self._ordering = problem, known, ordering
        self._shortfall: float | None = None

    def is_proved(self) -> bool:
        return bool(self._known)

    def assume(self) -> None:
        """Take it as proved by other means."""
        self._known = True

    def holds(self, block: FreeBlock | None = None) -> bool:
        if self._known is None:
            p = self._problem
            if isinstance(p, LCP):
                self._known = is_convex(QP(p.M + p.M.T, p.q, lb=p.lb, ub=p.ub))
            else:
                self._known = not isinstance(p, QP) or is_convex(p, block, self._ordering)
        return self._known

    def shortfall(self) -> float | None:
        """Return a share of its diagonal that makes P convex, if lost digits can explain it."""
        if self._shortfall is None and isinstance(self._problem, QP):
            suffices = partial(is_convex, self._problem, None, self._ordering)
            *fine, coarsest = _LOST_DIGITS
            self._shortfall = next(filter(suffices, fine), coarsest) if suffices(coarsest) else 0.0
        return self._shortfall or None


def is_convex(
    problem: QP,
    block: FreeBlock | None = None,
    ordering: Ordering | None = None,
    share: float = _EIGENVALUE_ERROR,
) -> bool:
    """Tell whether P is positive semidefinite, to rounding, on the variables that can move.

    `block` is a factorization of P whose ordering and factors can be reused. Rounding is allowed
    for by raising the diagonal by this `share`.
    """
    if is_diagonally_dominant(problem.P):
        return True
    movable = problem.lb < problem.ub
    if block is not None and has_all_pivots(block, movable):
        return True

    P = in_best_storage(problem.P)
    diagonal = P.diagonal()
    flat = movable & (diagonal <= 0)
    if flat.any() and (abs(P) @ movable.astype(float))[flat].any():
        return False
    shifted = BoxSystem(
        with_diagonal_raised(P, share * diagonal), problem.q, problem.lb, problem.ub
    )
    return has_all_pivots(free_block(shifted, True, ordering), movable & ~flat)


def has_all_pivots(block: FreeBlock, wanted: np.ndarray) -> bool:
    accepted = block.factor(wanted)
    return accepted is not None and np.array_equal(accepted, wanted)


def with_diagonal_raised(P: Matrix, shift: Vector) -> Matrix:
    return as_matrix("P", P + (sp.diags_array(shift) if sp.issparse(P) else np.diag(shift)))
