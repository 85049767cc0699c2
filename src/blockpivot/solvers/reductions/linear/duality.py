"""The dual of an LP, as an LP, and the way back.

Each finite limit l_k of a variable or a row gets a multiplier v_k, which is nonnegative for a lower
limit, nonpositive for an upper one, and free for an equality. With K the rows of [I; A] that have
those limits, the dual is

    minimise -l'v   subject to   K'v = c,

and its row duals are -x. A basis then has as many rows as the LP has variables. Presolve turns the
row of a variable that is in one row only, such as the slack of a fit or a hinge, into a bound.
"""

import numpy as np

from blockpivot.models.inputs import Vector
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import (
    as_csr,
    csr_of,
    rows_of,
    sum_of_rows,
    transpose_of,
    zero_matrix,
)

# A dual basis must be this many times smaller, since the dual's tableau has the longer rows. With
# only a few rows to save, writing the dual costs more than it gains.
_SMALLER = 2
_FEW_ROWS = 50


class DualLP:
    def __init__(self, primal: QP) -> None:
        A, n = as_csr(primal.A), len(primal.q)
        lower, upper = np.append(primal.lb, primal.row_lb), np.append(primal.ub, primal.row_ub)
        is_pinned = lower == upper
        below = np.flatnonzero(np.isfinite(lower))
        above = np.flatnonzero(np.isfinite(upper) & ~is_pinned)
        self._primal, self._owners = primal, np.append(below, above)
        self._limits = np.append(lower[below], upper[above])
        diagonal = np.arange(n, dtype=A.indices.dtype)
        lines = csr_of(
            np.append(np.ones(n), A.data),
            np.append(diagonal, A.indices),
            np.append(diagonal, n + A.indptr),
            (len(lower), n),
        )
        self.problem = QP._of_checked(
            zero_matrix(len(self._owners)),
            -self._limits,
            transpose_of(rows_of(lines, self._owners)),
            primal.q,
            primal.q,
            np.append(np.where(is_pinned[below], -np.inf, 0.0), np.full(len(above), -np.inf)),
            np.append(np.full(len(below), np.inf), np.zeros(len(above))),
        )

    def reduce_start(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        """Return the dual's values and row duals."""
        multipliers = np.append(self._primal.q - sum_of_rows(y, self._primal.A), y)
        return np.clip(multipliers[self._owners], self.problem.lb, self.problem.ub), -x

    def restore_point(self, v: Vector, duals: Vector) -> tuple[Vector, Vector]:
        """Return the LP's values and row duals. A bound with a multiplier holds exactly."""
        p = self._primal
        x = np.clip(0.0 - duals, p.lb, p.ub)
        holds = (self._owners < len(x)) & (v != 0)
        x[self._owners[holds]] = self._limits[holds]
        return x, self.on_rows(v)

    def on_rows(self, v: Vector) -> Vector:
        """Add up the multipliers of each row. A ray of the dual gives a Farkas vector."""
        m, n = self._primal.A.shape
        return np.bincount(self._owners, v, n + m)[n:].astype(float)


def has_smaller_dual(problem: QP) -> bool:
    """Tell whether presolve will leave the dual a far smaller basis than the LP.

    Lines with one or two entries are not counted, since it removes most of them.
    """
    A = as_csr(problem.A)
    limits = 1 * np.isfinite(problem.lb) + np.isfinite(problem.ub)
    entries = np.bincount(A.indices, minlength=len(limits)) + limits
    rows = np.count_nonzero(np.diff(A.indptr) > 2)
    return bool(rows > _SMALLER * np.count_nonzero(entries > 2) + _FEW_ROWS)
