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

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from blockpivot.models.accurate import AccurateSum, quadratic_value
from blockpivot.models.assessment import Assessment, Standing
from blockpivot.models.inputs import Vector
from blockpivot.models.problems import LCP, QP, LeastSquares, Problem, with_changes
from blockpivot.models.rows import CLEAR_MARGIN, rows_nearly_dependent
from blockpivot.models.status import Status
from blockpivot.models.system import BoxSystem
from blockpivot.models.tolerances import EPSILON, FIRMLY_HELD, ROUNDING, ROW_ROUNDING
from blockpivot.models.verification import (
    LEAST_SLOPE,
    Checker,
    accurate_sums,
    gradient_terms,
    has_rows,
    objective_at,
    row_duals_or_zero,
)
from blockpivot.solvers.auto import auto_claims
from blockpivot.solvers.budget import Budget
from blockpivot.solvers.cleanup import clean_ray, dust_free_points
from blockpivot.solvers.convexity import has_all_pivots
from blockpivot.solvers.job import Job, UnsuitedMethod
from blockpivot.solvers.linalg.backends import free_block, in_best_storage
from blockpivot.solvers.outcome import Outcome
from blockpivot.solvers.reformulations import falling_flat_direction
from blockpivot.solvers.simplex.method import Simplex, without_costs

Method = Callable[[Job], Iterator[Outcome]]

# Each round gains as many digits as a first solve does, so more than two or three are rare.
_MOST_ROUNDS = 6
# A step's problem starts at its solution or next to it. Where that does not help, it gets as many
# iterations as the solve has taken, but within these limits.
_LEAST_ITERATIONS, _MOST_ITERATIONS = 500, 2000
# An acceptable point of modest exposure is all but settled, and worth a few pivots only.
_QUICK_LOOK = 20
# A step whose exposure is below this share of the point's has seen so much deeper than rounding.
_SHORT_STEP = 1e-6
# A step that changes no value by more than this share is not worth testing as a ray.
_MERE_POLISH = 1e-9
# A limit this many times a row's miss away plays no part in a conflict of that size.
_FAR_LIMIT = 1e4
# Storing x leaves a gain of about EPSILON^2 times the exposure, summed over errors of any sign.
_STORAGE_GAIN = 1e3 * EPSILON**2
# Rounding in the data can tilt a flat direction. A step along one is not worth this much more
# exposure, which would cost the answer as many digits.
_DRIFT = 100
# The rows' own rounding is refined away if it could move the value by this share of the stake.
_COSTLY_ROWS = 1e-8


@dataclass(slots=True)
class Point:
    """Values and row duals, with their assessment and the duals of the bounds."""

    x: Vector
    y: Vector
    found: Assessment
    bound_duals: Vector

    @staticmethod
    def assessed(checker: Checker, x: Vector, y: Vector) -> "Point":
        found = checker.assess(x, y)
        return Point(x, y, found, found.duals)

    @property
    def is_acceptable(self) -> bool:
        return self.found.standing >= Standing.ACCEPTABLE

    @property
    def misses_a_row(self) -> bool:
        """Beside a nearly dependent row, any miss beyond rounding can buy a much lower value."""
        return self.found.residuals["primal"] > ROW_ROUNDING

    @property
    def solves_nearby(self) -> bool:
        return self.found.standing >= Standing.NEARBY and not self.misses_a_row


@dataclass(slots=True)
class Refined:
    """The best point, whether it may be called a solution, and any certificate met on the way."""

    point: Point
    solved: bool
    certificate: Outcome | None = None


def refine(job: Job, method: Method, checker: Checker, point: Point) -> Refined:
    """Take steps until one gains nothing. That last one is a check, and counts no iterations."""
    was_flat = False
    for _ in range(_MOST_ROUNDS):
        step_problem = _around(job.problem, point)
        budget = job.budget.inner(_iterations_for(point, job.budget))
        start = np.zeros(len(point.x))
        step = _best_step(
            replace(job, problem=step_problem, budget=budget, start=start, row_duals=point.y),
            method,
        )
        job.budget.follow(budget)
        if step is None:
            if job.budget.stopped or not _can_stand_alone(point, job.tol):
                break
            return _concluded(job, point, None)
        if isinstance(step, Outcome):
            return Refined(point, point.is_acceptable, replace(step, x=point.x))
        if ray := _as_ray(job.problem, point, step):
            return Refined(point, False, ray)
        after = _moved(job, checker, point, step_problem, step)
        gain = _gain(step_problem, step.x)
        # Among many solutions, steps wander. One gain lost in rounding may be real; two are not.
        is_flat = _is_lost_in_rounding(job, step, gain)
        is_last = step.solves_nearby and (
            _is_short(point, step)
            or abs(gain) <= _least_gain(point, job.tol)
            or (is_flat and was_flat)
        )
        was_flat = is_flat
        if point.is_acceptable:
            if is_last:
                wanders = is_flat and not _is_short(point, step)
                stays = (
                    wanders or not after.is_acceptable or after.misses_a_row > point.misses_a_row
                )
                return _concluded(job, point if stays else after, step)
            if not _is_worth_taking(job, point, step, after, gain):
                return _concluded(job, point, step)
        elif not (step.solves_nearby or gain > 0):
            break
        if not _charge(job.budget, budget.iterations):
            break
        job.budget.log(f"{job.budget.iterations:6d}  refinement   {gain:8.1e} gained")
        stalled = is_last and after.found.standing <= point.found.standing
        point = after
        if point.found.standing == Standing.SETTLED or (is_last and point.is_acceptable):
            return _concluded(job, point, step)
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
    """Without a step to confirm it, a point must not have rounding that rivals its stake."""
    found = point.found
    return point.is_acceptable and not 0 < sqrt(tol) * found.stake < EPSILON * found.exposure


def _concluded(job: Job, point: Point, step: Point | None) -> Refined:
    """Accept the point. If the last step was long, rough or unfinished, a ray may have escaped."""
    problem = job.problem
    if point.misses_a_row and not (step and step.solves_nearby):
        return Refined(point, _rows_conflict(job, point))
    is_sharp = (
        step is not None
        and step.is_acceptable
        and step.found.residuals["dual"] <= ROUNDING
        and (abs(step.x) <= _MERE_POLISH * abs(point.x).max(initial=0)).all()
    )
    if is_sharp or not isinstance(problem, QP):
        return Refined(point, True)
    face = _face_at(problem, point)
    if not _may_be_flat(job, face):
        return Refined(point, True)
    budget = job.budget.inner(_LEAST_ITERATIONS)
    ray = falling_flat_direction(face, job.tol, budget)
    job.budget.follow(budget)
    if ray is None:
        return Refined(point, not job.budget.stopped)
    cleaned = clean_ray(problem, ray, point.x)
    return Refined(
        point, True, Outcome(Status.UNBOUNDED, point.x, ray if cleaned is None else cleaned)
    )


def _rows_conflict(job: Job, point: Point) -> bool:
    """Tell whether no point nearby meets the rows either, so that the data are at fault."""
    around = _around(job.problem, point)
    assert isinstance(around, QP)
    miss = max(around.row_lb.max(), -around.row_ub.min())
    if not miss > 0:
        return False
    # Magnified, the miss cannot pass for rounding. Leaving out far limits spoils no proof.
    limits = (each / miss for each in (around.row_lb, around.row_ub, around.lb, around.ub))
    near = (np.where(abs(each) > _FAR_LIMIT, np.copysign(np.inf, each), each) for each in limits)
    magnified = without_costs(QP._of_checked(around.P, around.q, around.A, *near))
    budget = job.budget.inner(_MOST_ITERATIONS + len(point.y))
    claim = next(Simplex(magnified, job.tol).claims(budget))
    job.budget.follow(budget)
    return claim.ray is not None


def _may_be_flat(job: Job, face: QP) -> bool:
    """One factorization shows that there is no ray, if P is definite where the face is open."""
    unlimited = np.isinf(face.lb) | np.isinf(face.ub)
    if not unlimited.any():
        return False
    block = job.factors.block if job.factors else None
    if block is None:
        P = in_best_storage(face.P)
        block = free_block(BoxSystem(P, face.q, face.lb, face.ub), True)
    return not has_all_pivots(block, unlimited)


def _face_at(problem: QP, point: Point) -> QP:
    """Return the directions that keep the priced limits active, with the reduced gradient as costs.

    However large the duals are, they then take no part in a direction's slope.
    """
    reduced = accurate_sums(problem, point.x, point.y)[: len(point.x)]
    terms = gradient_terms(problem, point.x) + abs(point.y) @ abs(problem.A)
    held, priced = abs(point.bound_duals) > FIRMLY_HELD * terms, point.y != 0
    lb, ub = (
        np.where(held | (problem.lb == problem.ub), 0.0, each) for each in (problem.lb, problem.ub)
    )
    row_lb, row_ub = (np.where(priced, 0.0, each) for each in (problem.row_lb, problem.row_ub))
    return QP._of_checked(problem.P, reduced, problem.A, row_lb, row_ub, lb, ub)


def _around(problem: Problem, point: Point) -> Problem:
    """Return the problem in the step from the point. It shares the matrices."""
    x, shifted = point.x, with_changes(problem, {})
    shifted.lb, shifted.ub = problem.lb - x, problem.ub - x
    if isinstance(shifted, LeastSquares):
        shifted.d = AccurateSum(shifted.d).add(shifted.C, -x).rounded()
        return shifted
    matrix = shifted.M if isinstance(shifted, LCP) else shifted.P
    shifted.q = AccurateSum(shifted.q).add(matrix, x).rounded()
    if has_rows(shifted):
        shifted.row_lb, shifted.row_ub = _row_limits_around(shifted, point)
    return shifted


def _row_limits_around(problem: QP, point: Point) -> tuple[Vector, Vector]:
    """A row that is on its limit but for rounding is taken to be on it.

    Redundant rows would otherwise contradict each other, since their limits are rounded too.
    """
    values = AccurateSum(np.zeros(len(point.y))).add(problem.A, point.x)
    lower, upper = values.subtracted_from(problem.row_lb), values.subtracted_from(problem.row_ub)
    if _rows_matter(problem, point):
        return lower, upper
    rounding = 2 * ROUNDING * (abs(problem.A) @ abs(point.x))
    return np.where(abs(lower) > rounding, lower, 0.0), np.where(abs(upper) > rounding, upper, 0.0)


def _rows_matter(problem: QP, point: Point) -> bool:
    found = point.found
    if found.swamped_row:
        return True
    return EPSILON * found.row_exposure > _COSTLY_ROWS * found.stake and rows_nearly_dependent(
        problem, point.x, point.y
    )


def _best_step(job: Job, method: Method) -> Point | Outcome | None:
    """Return the first step that solves the job, or a certificate, or else the last step seen."""
    checker, last = Checker(job.problem, job.tol), None
    for claim in _claims_on_step(job, method):
        if claim.ray is not None:
            return claim
        if claim.x is not None and np.isfinite(claim.x).all():
            y = row_duals_or_zero(job.problem, claim.row_duals)
            step = Point.assessed(checker, claim.x.copy(), y)
            if _leads_uphill(job, step):
                continue
            if step.solves_nearby:
                return step
            if claim.status in (Status.OPTIMAL, Status.INACCURATE):
                last = step
        if job.budget.stopped:
            break
    return last


def _leads_uphill(job: Job, step: Point) -> bool:
    """A long step has large terms of its own, which can make a worse point pass for the best."""
    problem = job.problem
    if has_rows(problem) or isinstance(problem, LeastSquares):
        return False
    if isinstance(problem, LCP) and not (job.factors and job.factors.symmetric):
        return False
    matrix = problem.M if isinstance(problem, LCP) else problem.P
    return quadratic_value(matrix, problem.q, step.x) > EPSILON * step.found.exposure


def _claims_on_step(job: Job, method: Method) -> Iterator[Outcome]:
    """A method that needs limits of zero, as an absolute fit does, cannot take the moved ones."""
    try:
        yield from method(job)
    except UnsuitedMethod:
        yield from auto_claims(job)


def _moved(job: Job, checker: Checker, point: Point, step_problem: Problem, step: Point) -> Point:
    """Add the step. A variable that it takes to a bound lands on it exactly."""
    problem, d = job.problem, step.x
    x = np.clip(point.x + d, problem.lb, problem.ub)
    x = np.where(d <= step_problem.lb, problem.lb, np.where(d >= step_problem.ub, problem.ub, x))
    after = Point.assessed(checker, x, step.y)
    if after.is_acceptable and step.solves_nearby:
        # The step's duals are free of the cancellation that those at x suffer.
        after.bound_duals = step.bound_duals
    elif not after.is_acceptable:
        candidates = dust_free_points(problem, x, step.y)
        cleaned = (Point.assessed(checker, *candidate) for candidate in candidates)
        after = next((each for each in cleaned if each.is_acceptable), after)
    return after


def _gain(step_problem: Problem, d: Vector) -> float:
    """Return the fall of the objective. An LCP has none, but the work of its forces is alike."""
    if isinstance(step_problem, LCP):
        return abs(float(step_problem.q @ d))
    if isinstance(step_problem, QP):
        return -(objective_at(step_problem, d) or 0.0)
    image = step_problem.C @ d
    return float(image @ (step_problem.d - image / 2))


def _as_ray(problem: Problem, point: Point, step: Point) -> Outcome | None:
    """A method can follow a ray until its slope is lost in the terms, and call that a solution."""
    if isinstance(problem, LeastSquares) or (abs(step.x) <= _MERE_POLISH * abs(point.x)).all():
        return None
    ray = clean_ray(problem, step.x, point.x)
    return None if ray is None else Outcome(Status.UNBOUNDED, point.x, ray)


def _is_lost_in_rounding(job: Job, step: Point, gain: float) -> bool:
    """The terms at rest are those of the data, which do not grow as the point moves away."""
    if abs(gain) > ROUNDING * step.found.exposure:
        return False
    at_rest = gradient_terms(job.problem, np.clip(0.0, job.problem.lb, job.problem.ub))
    return bool(abs(gain) <= CLEAR_MARGIN * (at_rest @ abs(step.x)))


def _is_short(point: Point, step: Point) -> bool:
    return step.found.exposure <= _SHORT_STEP * point.found.exposure


def _least_gain(point: Point, tol: float) -> float:
    return tol * point.found.stake + _STORAGE_GAIN * point.found.exposure


def _is_worth_taking(job: Job, point: Point, step: Point, after: Point, gain: float) -> bool:
    """Tell whether to leave a point that is acceptable already."""
    if after.misses_a_row and not point.misses_a_row:
        return False
    if gain < 0 and isinstance(job.problem, QP) and not job.convexity.holds():
        return False  # another stationary point, and a worse one
    if after.found.exposure > _DRIFT * point.found.exposure:
        terms = gradient_terms(job.problem, point.x)
        if abs(gain) <= LEAST_SLOPE * (terms @ abs(after.x - point.x)):
            return False
    if step.solves_nearby and after.is_acceptable:
        return True
    return gain > _least_gain(point, job.tol) + EPSILON * step.found.exposure


def _charge(budget: Budget, iterations: int) -> bool:
    """Count a step's iterations as the solve's own, and tell whether its limit allows them."""
    paused_at, budget.pause_at = budget.pause_at, budget.iterations + iterations
    allowed = not any(budget.spend() for _ in range(iterations))
    budget.pause_at = paused_at
    return allowed
