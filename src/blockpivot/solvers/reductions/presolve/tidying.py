"""Remove the rows and variables that only a framework's way of writing has put in a model.

- A row that limits a single variable becomes a bound. The tightest row gets its multiplier.
- A fixed variable becomes a constant. So does one that can go to a bound without harm to a row or
  the objective: the u of -u <= x <= u, u <= 1, which is how |x| <= 1 arrives.
- A copy, a free t = ax + b that no other row holds, is substituted.
- Parallel inequalities become one row with two limits.

None of these adds an entry to any factor. Source: Andersen and Andersen (1995).
"""

import numpy as np

from blockpivot.models.inputs import Vector
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import squares, sum_of_rows
from blockpivot.models.tolerances import ROUNDING
from blockpivot.models.verification.rows import bound_multipliers
from blockpivot.solvers.reductions.presolve.passes import (
    Tidying,
    one_per_row,
    only_diagonal,
    rows_times,
)
from blockpivot.solvers.reductions.presolve.reduction import Conflict, Start
from blockpivot.solvers.reductions.presolve.sparsity import places_of
from blockpivot.solvers.reductions.presolve.variable_map import is_finite, mapped_objective


def tidy(problem: QP, merges_rows: bool = True) -> "Tidied | None":
    tidying = Tidying(problem, merges_rows)
    if tidying.conflict:
        row, side = tidying.conflict
        farkas = np.zeros(len(problem.row_lb))
        farkas[row] = side
        tidying.move_to_rows(farkas, 0.0 - sum_of_rows(farkas, problem.A), None)
        raise Conflict(farkas)
    if tidying.open_rows.all():
        return None
    tidied = Tidied(problem, tidying)
    return tidied if is_finite(tidied.problem) else None


class Tidied:
    """`problem` has the variables that can move and are no copies, and the rows that matter."""

    def __init__(self, original: QP, tidying: Tidying) -> None:
        self._original, self._tidying = original, tidying
        sources, lb, ub, n = tidying.sources, tidying.lb, tidying.ub, len(original.q)
        is_own = sources == np.arange(n)
        is_kept = is_own & (lb < ub)
        if not is_kept.any():  # methods expect a variable, even a fixed one
            is_kept[is_own.argmax()] = True
        self._copies, self._kept = np.flatnonzero(~is_own), np.flatnonzero(is_kept)
        self._rows = rows = np.flatnonzero(tidying.open_rows)

        places = places_of(self._kept, n)[sources]
        self._map = one_per_row(places, tidying.slopes, len(self._kept))
        self._origin = np.where(places < 0, lb[sources], 0.0) * tidying.slopes + tidying.offsets
        P, q = original.P, original.q
        if len(self._kept) < n:
            P, q = mapped_objective(original, self._map, self._origin)
        A = rows_times(original.A, rows, self._map)
        limits = tidying.row_lb[rows], tidying.row_ub[rows], lb[self._kept], ub[self._kept]
        self.problem = QP._of_checked(P, q, A, *limits)

    def reduce_start(self, start: Start) -> Start:
        """A variable stays on a bound whose row had a dual, even if that bound has moved."""
        if start.y is None:
            return Start(start.x[self._kept], None)
        x, y = np.array(start.x, float), np.array(start.y, float)
        self._tidying.move_from_rows(x, y)
        return Start(x[self._kept], y[self._rows])

    def restore_point(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        p, whole, copies = self._original, self._map @ x + self._origin, self._copies
        # As rounding, the residuals of an exact fit would get duals of noise.
        is_noise = abs(whole[copies]) <= 2 * ROUNDING * abs(self._tidying.offsets[copies])
        whole[copies[is_noise]] = 0
        duals = self._on_all_rows(y)
        gradient = p.P @ whole + p.q - sum_of_rows(duals, p.A)
        if self._tidying.offsets.any():
            self._sharpen_copies(x, whole, gradient)
        self._tidying.move_to_rows(duals, gradient, whole)
        return whole, duals

    def restore_ray(self, ray: Vector) -> Vector:
        return self._map @ ray

    def restore_farkas(self, y: Vector) -> Vector:
        duals = self._on_all_rows(y)
        self._tidying.move_to_rows(duals, bound_multipliers(self._original.A, duals), None)
        return duals

    def _sharpen_copies(self, x: Vector, whole: Vector, gradient: Vector) -> None:
        """Give each residual of data with a large offset the digits that its source cannot hold.

        It takes the Newton step that is too short to move the source, and its row does not notice.
        """
        p, copies, curvatures = self.problem, self._copies, only_diagonal(self._original.P)
        if curvatures is None:
            return
        totals = sum_of_rows(curvatures, squares(self._map))
        moves = (p.lb < x) & (x < p.ub) & (totals > 0)
        steps = np.divide(sum_of_rows(gradient, self._map), -totals, np.zeros(len(x)), where=moves)
        steps = (self._map @ steps)[copies]
        is_short = abs(steps) <= ROUNDING * abs(self._tidying.offsets[copies])
        steps = np.where(is_short & (whole[copies] != 0), steps, 0.0)
        whole[copies] += steps
        gradient[copies] += curvatures[copies] * steps

    def _on_all_rows(self, y: Vector) -> Vector:
        duals = np.zeros(len(self._original.row_lb))
        duals[self._rows] = y
        return duals
