"""A second run of the barrier method on a small nonconvex program, for a lower minimum.

The first barrier pulls the iterates towards the centre of the limits, and so may carry them out of
the start's own valley. A small barrier lets the start decide. Neither is better as a rule, and on a
small problem a run costs less than checking its end, so both are made and the lower end is kept.
"""

from contextlib import suppress

import numpy as np

from blockpivot.models.inputs import Vector
from blockpivot.solvers.nonlinear.interior.barrier import BarrierEnding, BarrierMethod
from blockpivot.solvers.nonlinear.nlp.context import NLPContext
from blockpivot.solvers.nonlinear.nlp.equations import NewtonEquations
from blockpivot.solvers.nonlinear.nlp.points import OUT_OF_RANGE

_SMALL = 60  # variables and rows; on a tape, a run then takes about a millisecond
_CLOSE_MU = 1e-4  # a thousandth of the usual one, and still well above the first goal
_MOST_STEPS = 150  # a run that needs more is crawling along its bounds
_CLEAR_GAIN = 1e-4  # of the scaled objective, or of 1; two ends at one minimum differ by far less


def lower_of_two_paths(
    context: NLPContext,
    equations: NewtonEquations,
    first: BarrierMethod,
    start: Vector,
    goal: float,
) -> BarrierMethod:
    """Return `first`, which has reached the goal from `start`, or a run that ends lower."""
    problem = context.problem
    is_small = len(start) + equations.m <= _SMALL
    if not (is_small and context.has_room and first.has_barrier) or problem.convex:
        return first
    if not first.has_shifted and equations.is_convex():
        return first
    scales, value = equations.scales.copy(), first.outputs[-1] / equations.scales[-1]
    second = BarrierMethod(equations, *limits_of(context), True)
    try:
        with suppress(*OUT_OF_RANGE):
            if second.start(start, _CLOSE_MU):
                ending = second.run(goal, context.budget, _MOST_STEPS)
                gain = value - second.outputs[-1] / equations.scales[-1]
                is_clear = gain > _CLEAR_GAIN * max(abs(value), 1 / scales[-1])
                if ending == BarrierEnding.CONVERGED and is_clear:
                    scales = equations.scales
                    return second
    finally:
        equations.scales[:] = scales
    return first


def limits_of(context: NLPContext) -> tuple[Vector, Vector]:
    """Return the lower and the upper limits, over the variables and then the rows."""
    p = context.problem
    return np.concatenate([p.domain.lb, p.row_lb]), np.concatenate([p.domain.ub, p.row_ub])
