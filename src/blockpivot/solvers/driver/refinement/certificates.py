"""Rays and conflicts that are too slight beside a point's terms for a method to have seen them."""

import numpy as np

from blockpivot.models.kernels.system import BoxSystem
from blockpivot.models.problems import LCP, QP, LeastSquares, Problem
from blockpivot.models.status import Status
from blockpivot.models.tolerances import FIRMLY_HELD, ROUNDING
from blockpivot.models.verification.checker import (
    accurate_sums,
    gradient_terms,
    has_rows,
)
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.context import SolveContext
from blockpivot.solvers.core.convexity import has_all_pivots
from blockpivot.solvers.core.snapping import clean_ray
from blockpivot.solvers.driver.refinement.point import Point
from blockpivot.solvers.driver.refinement.steps import problem_around
from blockpivot.solvers.engines.lp.certificates import falling_flat_direction, signs_allow_a_ray
from blockpivot.solvers.engines.lp.method import Simplex, without_costs
from blockpivot.solvers.linalg.backends import free_block, in_best_storage

# A step that changes no value by more than this share is not worth testing as a ray.
_MERE_POLISH = 1e-9
# A null direction of an ill-conditioned matrix is off by up to this share of its largest entry.
_RAY_ERROR = 1e-7
# A limit this many times a row's miss away plays no part in a conflict of that size.
_FAR_LIMIT = 1e4
# Both LPs start from nothing. These cover a few hundred rows, and bound the cost beyond that.
_RAY_PIVOTS, _CONFLICT_PIVOTS = 500, 2000


def step_as_ray(problem: Problem, point: Point, step: Point) -> Candidate | None:
    """A method can follow a ray until its slope is lost in the terms, and call that a solution."""
    if isinstance(problem, LeastSquares) or (abs(step.x) <= _MERE_POLISH * abs(point.x)).all():
        return None
    for direction in (step.x, -step.x):  # the step may go on along the ray, or come back
        if (ray := clean_ray(problem, direction, point.x)) is not None:
            candidate = Candidate(Status.UNBOUNDED, point.x, ray)
            return None if is_tilted_by_error(problem, point, candidate) else candidate
    return None


def is_tilted_by_error(problem: Problem, point: Point, candidate: Candidate) -> bool:
    """Tell whether a ray owes its slope to its own error, as a rigid motion that no load drives.

    The error of a computed null direction meets the loads, and is then all of the slope's terms.
    The forces at a solution cancel that slope, as they cannot cancel a true one.
    """
    is_farkas = has_rows(problem) and candidate.status != Status.UNBOUNDED
    if is_farkas or isinstance(problem, LeastSquares):
        return False
    assert candidate.ray is not None
    matrix = problem.M if isinstance(problem, LCP) else problem.P
    rest, image = np.clip(0.0, problem.lb, problem.ub), candidate.ray @ matrix
    loads = problem.q + matrix @ rest
    is_cancelled = abs(loads @ candidate.ray) <= 2 * abs(image) @ abs(point.x - rest)
    by_error = _RAY_ERROR * abs(loads).sum() * abs(candidate.ray).max()
    return bool(is_cancelled and abs(loads) @ abs(candidate.ray) <= by_error)


def is_sharp(point: Point, step: Point) -> bool:
    """A step that is tiny, and exact to rounding, cannot have missed a ray."""
    return bool(
        step.is_acceptable
        and step.found.residuals["dual"] <= ROUNDING
        and (abs(step.x) <= _MERE_POLISH * abs(point.x).max(initial=0)).all()
    )


def hidden_ray(context: SolveContext, point: Point) -> Candidate | None:
    """Look for a ray by an LP, whose data hold neither the point's size nor that of its duals."""
    problem = context.problem
    if not (isinstance(problem, QP) and signs_allow_a_ray(problem)):
        return None
    if not _may_be_flat(context, face := _face_at(problem, point)):
        return None
    budget = context.budget.inner(_RAY_PIVOTS)
    ray = falling_flat_direction(face, context.tol, budget)
    context.budget.follow(budget)
    if ray is None:
        return None
    cleaned = clean_ray(problem, ray, point.x)
    return Candidate(Status.UNBOUNDED, point.x, ray if cleaned is None else cleaned)


def _may_be_flat(context: SolveContext, face: QP) -> bool:
    """One factorization shows that there is no ray, if P is definite where the face is open."""
    unlimited = np.isinf(face.lb) | np.isinf(face.ub)
    if not unlimited.any():
        return False
    block = context.factors.block
    if block is None:
        P = in_best_storage(face.P)
        block = free_block(BoxSystem(P, face.q, face.lb, face.ub), True)
    return not has_all_pivots(block, unlimited)


def _face_at(problem: QP, point: Point) -> QP:
    """Return the directions that keep each limit with a dual active, at their reduced costs.

    However large the duals are, they then take no part in a direction's slope.
    """
    reduced = accurate_sums(problem, point.x, point.y)[: len(point.x)]
    terms = gradient_terms(problem, point.x) + abs(point.y) @ abs(problem.A)
    held, has_dual = abs(point.bound_duals) > FIRMLY_HELD * terms, point.y != 0
    lb, ub = (
        np.where(held | (problem.lb == problem.ub), 0.0, each) for each in (problem.lb, problem.ub)
    )
    row_lb, row_ub = (np.where(has_dual, 0.0, each) for each in (problem.row_lb, problem.row_ub))
    return QP._of_checked(problem.P, reduced, problem.A, row_lb, row_ub, lb, ub)


def rows_conflict(context: SolveContext, point: Point) -> bool:
    """Tell whether no point nearby meets the rows either, so that the data are at fault."""
    around = problem_around(context.problem, point)
    assert isinstance(around, QP)
    miss = max(around.row_lb.max(), -around.row_ub.min())
    if not miss > 0:
        return False
    # Magnified, the miss cannot pass for rounding. Leaving out far limits spoils no proof.
    limits = (each / miss for each in (around.row_lb, around.row_ub, around.lb, around.ub))
    near = (np.where(abs(each) > _FAR_LIMIT, np.copysign(np.inf, each), each) for each in limits)
    magnified = without_costs(QP._of_checked(around.P, around.q, around.A, *near))
    budget = context.budget.inner(_CONFLICT_PIVOTS + len(point.y))
    candidate = next(Simplex(magnified, context.tol).candidates(budget))
    context.budget.follow(budget)
    return candidate.ray is not None
