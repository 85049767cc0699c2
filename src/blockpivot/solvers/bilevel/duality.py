"""How far a point of a convex QP can be from its optimum, by weak duality.

With row duals y and reduced costs d = Px + q - A'y, convexity gives

    f(z) >= f(x) + d'(z - x) + y'A(z - x).

So no feasible z is lower than x by more than the sum of each reduced cost and dual, in absolute
value, times the distance that its variable or row can move in the direction that it rewards.
"""

from dataclasses import dataclass

import numpy as np

from blockpivot.models.inputs import Vector
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import magnitudes, sum_of_rows
from blockpivot.models.tolerances import ROUNDING

RESIDUAL_ROUNDING = 8 * ROUNDING
"""The share of its terms that a residual may keep after a factorization and a solve."""
ZERO_ROW_ROUNDING = 1e-22
"""The share of its unit that refinement leaves in a row whose terms should all be zero."""
_NEGLIGIBLE = 1e-12  # of its terms: a distance so small is no decision


@dataclass(frozen=True, slots=True)
class Shortfall:
    """What may be wrong with a point and its duals."""

    doubt: float
    """What the residuals beyond rounding could gain."""
    noise: float
    """What the rounding of the rows is worth."""
    is_feasible: bool
    """Whether every row holds to rounding."""


class Duality:
    """Measures errors in any program that has the same P and A as the one given."""

    def __init__(self, program: QP) -> None:
        self._abs_P, self._abs_A = magnitudes(program.P), magnitudes(program.A)

    def shortfall(self, p: QP, x: Vector, y: Vector, floor: Vector | float = 0.0) -> Shortfall:
        """Bound the error of x by the duals y.

        A row may also miss by its `floor`, which matters where its terms are all near zero.
        """
        reduced_costs = p.P @ x + p.q - sum_of_rows(y, p.A)
        terms = self._abs_P @ abs(x) + abs(p.q) + sum_of_rows(abs(y), self._abs_A)
        real = abs(reduced_costs) > RESIDUAL_ROUNDING * terms
        reach = np.where(reduced_costs > 0, x - p.lb, p.ub - x)
        doubt = abs(reduced_costs[real]) @ reach[real]

        rows, sizes = p.A @ x, self._abs_A @ abs(x)
        rounding = RESIDUAL_ROUNDING * sizes + floor
        room = np.where(y > 0, rows - p.row_lb, p.row_ub - rows)
        loose = (y != 0) & (room > rounding)
        return Shortfall(
            doubt=float(doubt + abs(y[loose]) @ room[loose]),
            noise=float(ROUNDING * abs(y) @ sizes),
            is_feasible=bool((np.maximum(p.row_lb - rows, rows - p.row_ub) <= rounding).all()),
        )

    def rounding_of_value(self, q: Vector, x: Vector) -> float:
        return float(ROUNDING * abs(x) @ (abs(q) + self._abs_P @ abs(x)))

    def fall(self, p: QP, start: Vector, end: Vector) -> tuple[float, float]:
        """Return f(start) - f(end) and its rounding. No constant or far origin enters either."""
        step, middle = start - end, (start + end) / 2
        terms = abs(step) @ (abs(p.q) + self._abs_P @ abs(middle))
        return float(step @ (p.q + p.P @ middle)), float(ROUNDING * terms)


def least_stake(p: QP, x: Vector, units: Vector) -> float:
    """Return the least that a decision at a point is worth: the size that `tol` is relative to.

    That is the objective's smallest nonzero slope times the smallest distance from a limit, both in
    the `units` of the variables and rows. It cannot grow with a constant, the origin, a penalty's
    weight or a loose bound.
    """
    values, sizes = np.append(x, p.A @ x), np.append(abs(x), magnitudes(p.A) @ abs(x))
    limits = np.array([np.append(p.lb, p.row_lb), np.append(p.ub, p.row_ub)])
    distances = abs(limits - values)
    real = distances > _NEGLIGIBLE * sizes + ZERO_ROW_ROUNDING * units
    distance = (distances / units)[real].min(initial=1.0)
    # Where the gradient vanishes, the curvature over that distance stands in for it.
    own_units = units[: len(x)]
    slopes = abs(p.P @ x + p.q) * own_units + distance * p.P.diagonal() * own_units**2
    return float(distance * slopes[slopes > 0].min()) if (slopes > 0).any() else 0.0


def whole_stake(p: QP, x: Vector) -> float:
    """Return the objective's terms, with each variable counted from its nearest other landmark.

    The landmarks are zero and the variable's bounds, so that a far origin does not enter.
    """
    distances = abs(np.array([x, x - p.lb, p.ub - x]))
    reach = np.where(distances > 0, distances, np.inf).min(axis=0)
    reach[np.isinf(reach)] = 0
    return float((abs(p.P @ x + p.q) + p.P.diagonal() * reach) @ reach)
