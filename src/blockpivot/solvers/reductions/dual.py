"""The dual of a QP whose objective is separable and, but for a few variables, strictly convex.

    minimise x'Dx/2 + q'x  subject to  row_lb <= Ax <= row_ub  and  lb <= x <= ub

At the duals y, the Lagrangian is least at x(y) = clip((A'y - q) / D, lb, ub). A slack, a variable
without curvature in a single row, rests on its bound and limits that row's dual, as an inequality
limits its sign. So the dual minimises, within bounds alone, a convex function with

    the gradient  A x(y) - b   and the Hessian  A_F D_F^-1 A_F',

where F are the variables that x(y) leaves free. If none has a bound, that is a QP (Dorn, 1960).

A free variable without curvature, such as an intercept, would put an equality in the dual. It gets
a slight curvature about its last value instead (Rockafellar, 1976), and corrections take that out.
"""

from collections.abc import Callable

import numpy as np

from blockpivot.models.inputs import Indices, Mask, Matrix, Vector
from blockpivot.models.kernels.scans import in_kernel_layout
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import (
    as_csr,
    squares,
    sum_of_rows,
    transpose_of,
)
from blockpivot.solvers.linalg.backends import in_best_storage
from blockpivot.solvers.reductions.presolve.sparsity import (
    best_in_each_group,
    convex_diagonal,
    scale_rows,
    submatrix,
)

_MOST_UNCURVED = 10  # each adds a dense and heavy term to the Hessian
# That slight curvature, beside what the others offer. Each correction gains as many digits.
_PROXIMAL = 1e-4
_MOST_CORRECTIONS = 6
_SETTLED = 1e-12  # after a correction this small beside x, the next would be lost in rounding
# The dual's Hessian may have this many times the entries of A. Beyond, as when many rows share a
# few variables, it costs more to factor than the conditions with the rows.
_MOST_FILL = 8
_VARIABLES_PER_DUAL = 2  # with fewer, Newton's method takes more steps than the interior point


class SeparableDual:
    """`A`, `curvature`, `q`, `lb` and `ub` are those of the variables that are no slacks.

    A row with two limits has a dual for each, and so appears twice. `reach` is the diagonal that
    the Hessian has if every variable with a curvature of its own is free.
    """

    def __init__(self, problem: QP, A: Matrix, diagonal: Vector, is_slack: Mask) -> None:
        self._problem = p = problem
        self._columns = columns = np.flatnonzero(~is_slack)
        is_ranged = _are_ranged(p)
        self._rows = np.append(np.arange(len(p.row_lb)), np.flatnonzero(is_ranged))
        is_whole = A.shape == (len(self._rows), len(columns))
        self.A = in_best_storage(A if is_whole else submatrix(A, self._rows, columns))
        self.q, self.lb, self.ub = p.q[columns], p.lb[columns], p.ub[columns]
        self.curvature = diagonal[columns]
        self._uncurved = loose = np.flatnonzero(self.curvature == 0)
        self._uncurved_columns = self.A @ (np.arange(len(columns))[:, None] == loose).astype(float)
        self.reach = squares(self.A) @ np.where(self.curvature == 0, 0, 1 / self.curvature)
        self.curvature[loose] = _PROXIMAL * (1 / self.reach) @ self._uncurved_columns**2

        has_lower, has_upper = np.isfinite(p.row_lb), np.isfinite(p.row_ub)
        self.b = np.append(np.where(has_lower, p.row_lb, p.row_ub), p.row_ub[is_ranged])
        twins = np.zeros(len(self._rows) - len(is_ranged))
        self.y_lb = np.append(np.where(has_upper & ~is_ranged, -np.inf, 0), twins - np.inf)
        self.y_ub = np.append(np.where(has_lower, np.inf, 0), twins)
        entries = columns[:0] if is_whole else np.flatnonzero(is_slack[A.indices])
        homes = A.indptr.searchsorted(entries, "right") - 1
        self._limit_by_slacks(homes, A.indices[entries], A.data[entries])
        # Two limits and a slack would put a kink inside the dual's bounds.
        self.is_sound = bool(
            (self.y_lb <= self.y_ub).all()
            and np.isfinite(self.b).all()
            and (self.reach > 0).all()
            and np.isfinite(self.reach.sum() + (1 / self.curvature).sum())
            and not is_ranged[homes].any()
        )

    def is_quadratic(self) -> bool:
        return not (len(self._uncurved) or np.isfinite(self.lb).any() or np.isfinite(self.ub).any())

    def weighted_columns(self) -> Matrix:
        """Return D^-1/2 A', whose free rows C give the Hessian C'C."""
        if isinstance(self.A, np.ndarray):
            return np.multiply(self.A.T, self.curvature[:, None] ** -0.5, order="C")
        return scale_rows(transpose_of(self.A), self.curvature**-0.5)

    def unclipped(self, y: Vector) -> Vector:
        """Return x(y) before the bounds hold it back. Uncurved variables are drawn towards zero."""
        return (sum_of_rows(y, self.A) - self.q) / self.curvature

    def drift(self, y: Vector) -> Vector:
        """Return how x(y) moves once the uncurved variables are drawn towards their new values."""
        moves, loose = np.zeros(len(self.q)), self._uncurved
        moves[loose] = (y @ self._uncurved_columns - self.q[loose]) / self.curvature[loose]
        return moves

    def reduce_duals(self, y: Vector | None) -> Vector:
        return np.clip(0.0 if y is None else y[self._rows], self.y_lb, self.y_ub)

    def restore_duals(self, y: Vector) -> Vector:
        """Return the rows' duals. A ray of the dual becomes a Farkas vector likewise."""
        return np.bincount(self._rows, y, len(self._problem.row_lb)).astype(float, copy=False)

    def restore_point(
        self, x: Vector, y: Vector, solve: Callable[[Vector], Vector]
    ) -> tuple[Vector, Vector]:
        """Return all values and the rows' duals, from x(y) and a `solve` with the free Hessian.

        As x(y) is what is left of large terms, it meets the rows poorly. Corrections to x and y
        together bring each condition to the rounding of its own terms.
        """
        is_free, last = (self.lb < x) & (x < self.ub), np.inf
        for _ in range(_MOST_CORRECTIONS):
            x = x + self.drift(y)
            step = solve(self.b - self.A @ x)
            move = is_free * sum_of_rows(step, self.A) / self.curvature
            x, y, size = x + move, y + step, abs(move).max()
            if not _SETTLED * abs(x).max() < size < last / 2:
                break
            last = size
        x, y = np.clip(x, self.lb, self.ub), np.clip(y, self.y_lb, self.y_ub)

        whole, shortfall = self._resting.copy(), self.b - self.A @ x
        whole[self._columns] = x
        for side, bound, (rows, slacks, entries) in zip(
            (-1, 1), (self.y_lb, self.y_ub), self._owners, strict=True
        ):
            is_used = (y[rows] == bound[rows]) & (side * shortfall[rows] > 0)
            whole[slacks] += is_used * shortfall[rows] / entries
        return whole, self.restore_duals(y)

    def _limit_by_slacks(self, rows: Indices, slacks: Indices, entries: Vector) -> None:
        """A slack that can raise its row caps the dual at its own cost for doing so."""
        p = self._problem
        self._resting = np.where(np.isfinite(p.lb), p.lb, np.where(np.isfinite(p.ub), p.ub, 0.0))
        self.b -= np.bincount(rows, entries * self._resting[slacks], len(self.b))
        prices, self._owners = p.q[slacks] / entries + 0.0, []
        for side, bound in ((-1, self.y_lb), (1, self.y_ub)):
            ends = np.where(side * entries > 0, p.ub[slacks], p.lb[slacks])
            able = np.flatnonzero(np.isinf(ends) & (side * prices < side * bound[rows]))
            best = able[best_in_each_group(rows[able], -side * prices[able])]
            bound[rows[best]] = prices[best]
            self._owners.append((rows[best], slacks[best], entries[best]))


def separable_dual(problem: QP) -> SeparableDual | None:
    """Return the dual, if it has bounds alone and is the cheaper problem."""
    p, diagonal = problem, convex_diagonal(in_kernel_layout(problem.P))
    if diagonal is None:
        return None
    A = in_kernel_layout(as_csr(p.A))
    is_linear, counts = diagonal == 0, np.bincount(A.indices, minlength=len(p.q))
    has_lower, has_upper = np.isfinite(p.lb), np.isfinite(p.ub)
    # A variable that nothing involves may rest like a slack.
    is_slack = is_linear & ((counts == 1) & ~(has_lower & has_upper) | (counts == 0) & (p.q == 0))
    others = is_linear & ~is_slack
    if others.sum() > _MOST_UNCURVED or (others & (has_lower | has_upper)).any():
        return None
    is_piecewise = bool((~is_slack & (is_linear | has_lower | has_upper)).any())
    if not _is_cheaper(p, counts[~is_slack], is_piecewise):
        return None
    dual = SeparableDual(problem, A, diagonal, is_slack)
    return dual if dual.is_sound else None


def _is_cheaper(problem: QP, lengths: Indices, is_piecewise: bool) -> bool:
    """`lengths` are those of the columns. A Hessian that changes is formed densely, and often."""
    rows, twins = len(problem.row_lb), np.count_nonzero(_are_ranged(problem))
    room, entries = _MOST_FILL * lengths.sum(), float(rows) ** 2
    if is_piecewise:
        return entries <= room and _VARIABLES_PER_DUAL * rows <= len(lengths)
    # Twin duals make a sparse Hessian singular and four times as large.
    is_sparse = 2 * twins < rows and (lengths.astype(float) ** 2).sum() <= room
    return bool(entries <= room or is_sparse)


def _are_ranged(p: QP) -> Mask:
    return (p.row_lb < p.row_ub) & np.isfinite(p.row_lb) & np.isfinite(p.row_ub)
