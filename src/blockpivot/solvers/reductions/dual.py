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
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import as_csr, row_of_each_entry, squares, sum_of_rows
from blockpivot.models.tolerances import EPSILON
from blockpivot.solvers.reductions.presolve.passes import rows_times
from blockpivot.solvers.reductions.presolve.sparsity import (
    best_in_each_group,
    only_diagonal,
    selection,
)

MOST_UNCURVED = 10  # each adds a dense and heavy term to the Hessian
# That slight curvature, beside what the others offer. Each correction gains as many digits.
_PROXIMAL = 1e-4
_MOST_CORRECTIONS = 6


class SeparableDual:
    """`A`, `curvature`, `q`, `lb` and `ub` are those of the variables that are no slacks.

    A row with two limits has a dual for each, and so appears twice. `reach` is the diagonal that
    the Hessian has if every variable with a curvature of its own is free.
    """

    def __init__(self, problem: QP, diagonal: Vector, is_slack: Mask) -> None:
        self._problem = p = problem
        self._columns = columns = np.flatnonzero(~is_slack)
        is_ranged = (p.row_lb < p.row_ub) & np.isfinite(p.row_lb) & np.isfinite(p.row_ub)
        self._rows = np.append(np.arange(len(p.row_lb)), np.flatnonzero(is_ranged))
        A = as_csr(p.A)
        self.A: Matrix = rows_times(A, self._rows, selection(columns, len(p.q)))
        self.q, self.lb, self.ub = p.q[columns], p.lb[columns], p.ub[columns]
        self.curvature = diagonal[columns]
        self.is_uncurved = self.curvature == 0
        weights = squares(self.A)
        self.reach = weights @ np.where(self.is_uncurved, 0, 1 / self.curvature)
        if self.is_uncurved.any():
            offered = sum_of_rows(1 / self.reach, weights)
            self.curvature = np.where(self.is_uncurved, _PROXIMAL * offered, self.curvature)

        has_lower, has_upper = np.isfinite(p.row_lb), np.isfinite(p.row_ub)
        self.b = np.append(np.where(has_lower, p.row_lb, p.row_ub), p.row_ub[is_ranged])
        twins = np.zeros(len(self._rows) - len(is_ranged))
        self.y_lb = np.append(np.where(has_upper & ~is_ranged, -np.inf, 0), twins - np.inf)
        self.y_ub = np.append(np.where(has_lower, np.inf, 0), twins)
        entries = np.flatnonzero(is_slack[A.indices])
        homes = row_of_each_entry(A)[entries]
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
        return not (self.is_uncurved | np.isfinite(self.lb) | np.isfinite(self.ub)).any()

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
        has_uncurved = self.is_uncurved.any()
        for _ in range(_MOST_CORRECTIONS):
            if has_uncurved:
                x = x + self.is_uncurved * (sum_of_rows(y, self.A) - self.q) / self.curvature
            step = solve(self.b - self.A @ x)
            move = is_free * sum_of_rows(step, self.A) / self.curvature
            x, y, size = x + move, y + step, abs(move).max()
            if not EPSILON * abs(x).max() < size < last / 2:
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
    """Return the dual, if it has bounds alone."""
    p, diagonal = problem, only_diagonal(problem.P)
    if diagonal is None or (diagonal < 0).any():
        return None
    is_linear, counts = diagonal == 0, np.bincount(as_csr(p.A).indices, minlength=len(p.q))
    has_lower, has_upper = np.isfinite(p.lb), np.isfinite(p.ub)
    # A variable that nothing involves may rest like a slack.
    is_slack = is_linear & ((counts == 1) & ~(has_lower & has_upper) | (counts == 0) & (p.q == 0))
    others = is_linear & ~is_slack
    if others.sum() > MOST_UNCURVED or (others & (has_lower | has_upper)).any():
        return None
    dual = SeparableDual(problem, diagonal, is_slack)
    return dual if dual.is_sound else None
