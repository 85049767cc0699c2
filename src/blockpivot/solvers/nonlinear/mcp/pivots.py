"""Block pivots on a nonlinear complementarity problem, from near a solution.

Each step holds some variables on their bounds, and takes Newton's step on F = 0 in the others.
Then every free variable that has crossed a bound is held there, and every held one whose F has the
wrong sign is freed. This is Newton's method on x - clip(x - F(x)) = 0, as in Hintermüller, Ito and
Kunisch (2002). It converges fast or not at all, so it ends as soon as it slows down.
"""

from collections.abc import Iterator
from contextlib import suppress
from math import inf

import numpy as np

from blockpivot.models.inputs import Vector
from blockpivot.solvers.nonlinear.mcp.context import MCPCandidate, MCPContext, MCPPoint
from blockpivot.solvers.nonlinear.mcp.equations import NewtonEquations

_PROGRESS = 0.5  # a step that does not bring the least residual below this share of itself is idle
_NEARLY_SOLVED = 1e-10  # of the scaled residual: idle steps here only clear away rounding
_POLISHING_STEPS = 4  # enough for the verifier to settle on a point
# In long steps. The regularisation turns a residual that no step can remove into a step, and one
# this short stems from rounding alone.
_AT_REST = 1e-5
_ROUND_OFF = 1e-14  # in long steps: a variable this near a bound belongs on it


def block_pivots(
    context: MCPContext,
    equations: NewtonEquations,
    point: MCPPoint,
    patience: int,
    sides: Vector | None = None,
) -> Iterator[MCPCandidate]:
    """Offer each iterate, until more than `patience` steps have been idle.

    `sides` is the first active set: 1 at a lower bound, -1 at an upper one, and 0 if free.
    """
    p, least, idle = context.problem, inf, 0
    movable = p.domain.lb < p.domain.ub
    equations.move_to(point)
    if sides is None:
        sides = _pressed_sides(context, point)
        least = _residual(context, equations, point)
    with suppress(np.linalg.LinAlgError):
        while not context.budget.spend():
            held = np.select([sides > 0, sides < 0], [p.lb, p.ub], point.x)
            to_bounds = p.domain.clip(held) - point.x
            equations.factor(0.0, movable & (sides == 0))
            step = equations.solve(-point.w - point.jacobian @ to_bounds)
            x, is_moving = held + step, bool((abs(step) > _AT_REST * equations.units).any())
            near = _ROUND_OFF * equations.units
            point = context.at(np.select([x < p.lb + near, x > p.ub - near], [p.lb, p.ub], x))
            if not point.is_finite():
                return
            residual = _residual(context, equations, point)
            idle += not residual < _PROGRESS * least
            least = min(least, residual)
            if idle > (_POLISHING_STEPS if least < _NEARLY_SOLVED else patience):
                return
            yield (candidate := MCPCandidate(point, "block pivot", is_moving))
            if candidate.set_aside:
                return
            equations.move_to(point)
            # A variable that has just crossed its bound stays there for a step, whatever its F.
            crossed = 1.0 * (x < p.lb) - (x > p.ub)
            sides = np.where(crossed != 0, crossed, _pressed_sides(context, point))


def _pressed_sides(context: MCPContext, point: MCPPoint) -> Vector:
    p, x, w = context.problem, point.x, point.w
    return 1.0 * ((x <= p.lb) & (w >= 0)) - ((x >= p.ub) & (w <= 0))


def _residual(context: MCPContext, equations: NewtonEquations, point: MCPPoint) -> float:
    """Return the largest entry of x - clip(x - F(x)), scaled."""
    p, units = context.problem, equations.units
    w = equations.row_scales * point.w
    return float(abs(np.clip(w, (point.x - p.ub) / units, (point.x - p.lb) / units)).max())
