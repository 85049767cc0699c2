"""Iterative refinement of a point whose value is in doubt.

The problem is written again in the step d from the point x, with its constants summed accurately:

    minimise    d'Pd/2 + (Px + q)'d
    subject to  row_lb - Ax <= Ad <= row_ub - Ax  and  lb - x <= d <= ub - x.

An LCP and least squares have their like. What cancelled at x is gone from these data, so the method
that found x now sees the real costs. If the best step gains nothing, x is confirmed.

Source: Gleixner, Steffy and Wolter (2016) for LPs; Weber, Sager and Gleixner (2019) for QPs.
Departures: the point stays in working precision, and the step's problem is not magnified, since
the methods scale it themselves.
"""

from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from blockpivot.models.problems import QP
from blockpivot.models.tolerances import CLEAR_MARGIN, EPSILON, LEAST_SLOPE, ROUNDING
from blockpivot.models.verification.assessment import Standing
from blockpivot.models.verification.checker import Checker, gradient_terms
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.context import Method, SolveContext
from blockpivot.solvers.driver.auto import auto_candidates
from blockpivot.solvers.driver.refinement.certificates import (
    hidden_ray,
    is_sharp,
    rows_conflict,
    step_as_ray,
)
from blockpivot.solvers.driver.refinement.point import Point
from blockpivot.solvers.driver.refinement.steps import (
    after_step,
    best_step,
    gain_of,
    problem_around,
)

# Each round gains as many digits as a first solve does, so more than two or three are rare.
_MOST_ROUNDS = 6
# A step's problem starts at its solution or next to it. Where that does not help, it gets as many
# iterations as the solve has taken, but within these limits.
_LEAST_ITERATIONS, _MOST_ITERATIONS = 500, 2000
# An acceptable point of modest exposure is all but settled, and worth a few pivots only.
_QUICK_LOOK = 20
# A step whose exposure is below this share of the point's has seen so much deeper than rounding.
_SHORT_STEP = 1e-6
# Storing x leaves a gain of about EPSILON^2 times the exposure, summed over errors of any sign.
_STORAGE_GAIN = 1e3 * EPSILON**2
# Rounding in the data can tilt a flat direction. A step along one is not worth this much more
# exposure, which would cost the answer as many digits.
_DRIFT = 100
# The gap's rounding grows with the distance from the data; this is some thousand times their size.
_GAP_AT_REST = 1e-12


@dataclass(slots=True)
class Refined:
    """The best point, whether it may be called a solution, and any certificate met on the way."""

    point: Point
    solved: bool
    certificate: Candidate | None = None


def refine(context: SolveContext, method: Method, checker: Checker, point: Point) -> Refined:
    """Take steps until one gains nothing. That last one is a check, and counts no iterations."""
    was_flat = False
    for _ in range(_MOST_ROUNDS):
        step_problem = problem_around(context.problem, point)
        budget = context.budget.inner(_iterations_for(point, context.budget))
        start = np.zeros(len(point.x))
        step_context = replace(
            context, problem=step_problem, budget=budget, start=start, row_duals=point.y
        )
        step = best_step(step_context, method)
        # `auto` may confirm the point of a named method, but not do that method's work.
        only_confirms = step is None and point.is_acceptable and method is not auto_candidates
        if only_confirms:
            step = best_step(step_context, auto_candidates)
        context.budget.follow(budget)
        if step is None:
            if context.budget.stopped or not _can_stand_alone(point, context.tol):
                break
            return _concluded(context, point, None)
        if isinstance(step, Candidate):
            return Refined(point, point.is_acceptable, replace(step, x=point.x))
        if ray := step_as_ray(context.problem, point, step):
            return Refined(point, False, ray)
        after = after_step(context, checker, point, step_problem, step)
        gain = gain_of(step_problem, step.x)
        # Among many solutions, steps wander. One gain lost in rounding may be real; two are not.
        is_flat = _is_lost_in_rounding(context, step, gain)
        is_last = step.solves_nearby and (
            _is_short(point, step)
            or abs(gain) <= _least_gain(point, context.tol)
            or (is_flat and was_flat)
        )
        was_flat = is_flat
        # A point far out along a flat direction is acceptable only because its terms are huge.
        comes_back = not is_last and _DRIFT * after.found.exposure < point.found.exposure
        if point.is_acceptable and not comes_back:
            if is_last:
                wanders = is_flat and not _is_short(point, step)
                stays = (
                    wanders or not after.is_acceptable or after.misses_a_row > point.misses_a_row
                )
                return _concluded(context, point if stays else after, step)
            if not _is_worth_taking(context, point, step, after, gain):
                return _concluded(context, point, step)
        elif not (comes_back or step.solves_nearby or gain > 0):
            break
        if only_confirms or not _charge(context.budget, budget.iterations):
            break
        context.budget.log(f"{context.budget.iterations:6d}  refinement   {gain:8.1e} gained")
        stalled = is_last and after.found.standing <= point.found.standing
        point = after
        if point.found.standing == Standing.SETTLED or (is_last and point.is_acceptable):
            return _concluded(context, point, step)
        if stalled:
            break
    return Refined(point, False)


def _iterations_for(point: Point, budget: Budget) -> int:
    found = point.found
    rows_hold = found.residuals["primal"] <= ROUNDING and not found.swamped_row
    if point.is_acceptable and found.is_modest and rows_hold:
        return _QUICK_LOOK
    return min(max(budget.iterations, _LEAST_ITERATIONS), _MOST_ITERATIONS)


def _can_stand_alone(point: Point, tol: float) -> bool:
    """Without a step to confirm it, a point must not have rounding that rivals its stake.

    Where there is no stake, the gap shows whether the point has drifted away from the data.
    """
    found = point.found
    if not found.stake:
        return point.is_acceptable and found.residuals["gap"] <= _GAP_AT_REST
    return point.is_acceptable and EPSILON * found.exposure <= sqrt(tol) * found.stake


def _concluded(context: SolveContext, point: Point, step: Point | None) -> Refined:
    """Accept the point, unless the last step leaves a missed row or a ray unexplained."""
    if point.misses_a_row and not (step and step.solves_nearby):
        return Refined(point, rows_conflict(context, point))
    ray = None if step and is_sharp(point, step) else hidden_ray(context, point)
    return Refined(point, not context.budget.stopped, ray)


def _is_lost_in_rounding(context: SolveContext, step: Point, gain: float) -> bool:
    """The terms at rest are those of the data, which do not grow as the point moves away."""
    if abs(gain) > ROUNDING * step.found.exposure:
        return False
    at_rest = gradient_terms(context.problem, np.clip(0.0, context.problem.lb, context.problem.ub))
    return bool(abs(gain) <= CLEAR_MARGIN * (at_rest @ abs(step.x)))


def _is_short(point: Point, step: Point) -> bool:
    return step.found.exposure <= _SHORT_STEP * point.found.exposure


def _least_gain(point: Point, tol: float) -> float:
    return tol * point.found.stake + _STORAGE_GAIN * point.found.exposure


def _is_worth_taking(
    context: SolveContext, point: Point, step: Point, after: Point, gain: float
) -> bool:
    """Tell whether to leave a point that is acceptable already."""
    if after.misses_a_row and not point.misses_a_row:
        return False
    clear = _least_gain(point, context.tol) + EPSILON * step.found.exposure
    if point.misses_a_row and step.solves_nearby and gain < -clear:
        return True  # the point owes its value to the miss
    if gain < 0 and isinstance(context.problem, QP) and not context.convexity.holds():
        return False  # another stationary point, and a worse one
    if after.found.exposure > _DRIFT * point.found.exposure:
        terms = gradient_terms(context.problem, point.x)
        if abs(gain) <= LEAST_SLOPE * (terms @ abs(after.x - point.x)):
            return False
    if step.solves_nearby and after.is_acceptable:
        return True
    return gain > clear


def _charge(budget: Budget, iterations: int) -> bool:
    """Count a step's iterations as the solve's own, and tell whether its limit allows them."""
    paused_at, budget.cap = budget.cap, budget.iterations + iterations
    allowed = not any(budget.spend() for _ in range(iterations))
    budget.cap = paused_at
    return allowed
