"""Turn a stationary point of a nonconvex QP into a local minimum, or into a ray.

Pivots solve the first-order conditions, which a saddle or even a maximum meets too. Such a point
is left along a feasible direction of negative curvature, and a method that only descends goes on
from there. `auto` also descends from the user's start, or from well inside the bounds, and keeps
the better point.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from blockpivot.models.inputs import Vector
from blockpivot.models.kernels.system import BoxSystem
from blockpivot.models.nonlinear.problems import as_nlp
from blockpivot.models.problems import QP
from blockpivot.models.result import Result
from blockpivot.models.status import Status
from blockpivot.models.verification.checker import has_rows
from blockpivot.solvers.core.budget import Stopped
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.context import Method, SolveContext
from blockpivot.solvers.core.convexity import SINGLE_PRECISION
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.core.snapping import clean_pair, clean_ray
from blockpivot.solvers.core.stopping import iteration_cap, until_over, watched_by
from blockpivot.solvers.driver.nearly_convex import is_global_minimum, nearly_convex_candidates
from blockpivot.solvers.driver.verifier import solve_and_verify
from blockpivot.solvers.engines.lcp.iterate import Iterate
from blockpivot.solvers.engines.lcp.method import descent_candidates
from blockpivot.solvers.linalg.backends import free_block, in_best_storage
from blockpivot.solvers.nonlinear.filter.method import slanted_filter
from blockpivot.solvers.nonlinear.interior.method import NAME as BARRIER
from blockpivot.solvers.nonlinear.interior.quadratic import barrier_candidates
from blockpivot.solvers.nonlinear.nlp.points import Evaluator, dense_if_small
from blockpivot.solvers.nonlinear.nlp.tangent import Tangent
from blockpivot.solvers.nonlinear.run import run_nlp
from blockpivot.solvers.nonlinear.saddles import Escape, escape_from

_SECOND_START_STEPS = 100  # it is only a try for a better minimum
_RUNAWAY = 1e3  # iterates that grow by this may follow a ray, which the filter method can find
_MOST_STEPS = 5000  # from one saddle; as many as a nonlinear program gets
_BARRIER_STEPS = 300  # from one saddle; the filter method stands behind it
_ESCAPE_MU = 1e-6  # so small a barrier does not draw a point back to the centre
_MOST_ESCAPES = 100  # each is a whole descent, and the saddles may be exponentially many
_REFINEMENTS = 3  # on a QP one Newton step is exact, and the others take out its rounding
_RAY_ORIGINS = 4  # about so many iterates, evenly spread, are tried as the origin of a ray
# The second start stays a third of a variable's range from its bounds, and a free variable is
# moved by a tenth as much, only to break symmetry.
_MARGIN_PARTS, _NUDGE_PARTS = 3, 10
# From inside a box, the barrier method finds lower minima than pivots do. But it factors the whole
# matrix in each step, so beyond this order they take its place.
_LARGE = 1000
# Up to so many variables and rows, pivots and a search for rays are cheap enough to go first.
_FEW = 200
_PROVED = (
    "The optimality conditions hold. P is not quite semidefinite, but the prices of the active "
    "bounds show that no point is better."
)
_NEARLY_CONVEX = (
    " Raising the diagonal of P by a relative {:.0e} would make it convex, so rounding in the data "
    "may be the only cause."
)
_SADDLE = (
    "The first-order conditions hold, but the point is a saddle or a maximum, and no minimum was "
    "reached from it. Try another warm_start."
)


def barrier_first(
    method: Method, guess: Vector | None, context: SolveContext
) -> Iterator[Candidate]:
    """Pivots on the conditions of a nonconvex QP with rows can wander, so they go last.

    They do so if it is large, or if only rounding bends its flat directions. Then the convex
    methods go first of all. Without a warm start, the barrier method begins at any `guess`.
    """
    problem, convexity = context.problem, context.convexity
    if has_rows(problem) and not convexity.holds():
        if convexity.shortfall():
            yield from nearly_convex_candidates(context)
        if convexity.shortfall() or sum(problem.A.shape) > _FEW:
            start = guess if context.start is None else context.start
            yield from barrier_candidates(replace(context, start=start))
    yield from method(context)


def improved(first: Result, context: SolveContext, settings: Settings) -> Result:
    """Return a result to stand in place of `first`, which meets the first-order conditions."""
    assert first.x is not None and first.row_duals is not None
    shortfall = None
    with until_over(context.budget):
        shortfall = context.convexity.shortfall()
        if shortfall and is_global_minimum(context.qp, first.x, first.row_duals):
            elapsed = context.budget.elapsed()
            return replace(first, status=Status.OPTIMAL, message=_PROVED, solve_time=elapsed)
    best = _without_saddle(first, context)
    has_descended = first.method == BARRIER and best.status == Status.LOCALLY_OPTIMAL
    is_open = best.status in (Status.LOCALLY_OPTIMAL, Status.INACCURATE) and not has_descended
    if shortfall == SINGLE_PRECISION and best.status == Status.LOCALLY_OPTIMAL:
        is_open = False  # another minimum would owe all its gain to so slight a curvature
    if settings.method == "auto" and is_open:
        start = _inside(context.qp, first.x) if context.start is None else context.start
        best = _better_from(start, best, context)
        has_guess = context.start is None and settings.guess is not None
        if has_guess and best.status in (Status.LOCALLY_OPTIMAL, Status.INACCURATE):
            assert settings.guess is not None
            best = _better_from(settings.guess, best, context)
    if shortfall and best.status == Status.LOCALLY_OPTIMAL:
        best.message += _NEARLY_CONVEX.format(shortfall)
    best.iterations, best.solve_time = context.budget.iterations, context.budget.elapsed()
    return best


def _better_from(start: Vector, best: Result, context: SolveContext) -> Result:
    """Descend from one more start, and return what it finds if that is better."""
    second = _from_second_start(context, start)
    if second.status == Status.LOCALLY_OPTIMAL and _is_better(second, best, context.tol):
        second = _without_saddle(second, context)
    if second.status == Status.INTERRUPTED:
        return replace(best, status=second.status, message=second.message)
    is_lower = second.status == Status.LOCALLY_OPTIMAL and _is_better(second, best, context.tol)
    return second if is_lower or second.status == Status.UNBOUNDED else best


def _is_better(minimum: Result, other: Result, tol: float) -> bool:
    assert minimum.objective is not None and other.objective is not None
    lower = minimum.objective < other.objective - tol * abs(other.objective)
    return lower or other.status != Status.LOCALLY_OPTIMAL


def _without_saddle(result: Result, context: SolveContext) -> Result:
    """Leave one saddle after another. Each is lower than the last, so none is met twice."""
    for _ in range(_MOST_ESCAPES):
        assert result.x is not None and result.row_duals is not None
        try:
            with watched_by(context.budget), np.errstate(all="ignore"):
                escape = escape_from(context.qp, result.x, result.row_duals)
        except KeyboardInterrupt:
            context.budget.interrupt()
            break
        except Stopped:
            break
        if escape is None:
            return result
        following = _followed(escape, result, context)
        if following.status != Status.LOCALLY_OPTIMAL:
            return following
        assert following.objective is not None and result.objective is not None
        if not following.objective < result.objective:
            break
        result = following
    if context.budget.stopped:
        message = "The solve was stopped before this stationary point was shown to be a minimum."
        return replace(result, status=context.budget.stopped, message=message)
    return replace(result, status=Status.INACCURATE, message=_SADDLE)


def _followed(escape: Escape, saddle: Result, context: SolveContext) -> Result:
    """Verify the escape's ray, or descend from its point."""
    if escape.ray is not None:
        candidate = Candidate(Status.UNBOUNDED, escape.x, escape.ray, method=saddle.method)
        return solve_and_verify(context, lambda _: iter([candidate]))
    if has_rows(context.qp):
        # The barrier method is far quicker, but it may climb, and so return to the saddle.
        descent = partial(barrier_candidates, mu=_ESCAPE_MU)
        with iteration_cap(context.budget, _BARRIER_STEPS):
            from_escape = replace(context, start=escape.x)
            result = solve_and_verify(from_escape, descent, _refinement_candidates)
        if result.status == Status.UNBOUNDED or (
            result.status == Status.LOCALLY_OPTIMAL and _is_better(result, saddle, context.tol)
        ):
            return result
    result = _descended(context, escape.x, _MOST_STEPS)
    if result.status in (Status.INACCURATE, Status.FAILED):
        return replace(saddle, status=Status.INACCURATE, message=_SADDLE)
    return result


def _from_second_start(context: SolveContext, start: Vector) -> Result:
    if len(start) > _LARGE and not has_rows(context.qp):
        return _descended(context, start, _SECOND_START_STEPS)

    def candidates(context: SolveContext) -> Iterator[Candidate]:
        reached = start
        with iteration_cap(context.budget, _SECOND_START_STEPS):
            for candidate in barrier_candidates(context):
                reached = reached if candidate.x is None else candidate.x
                yield candidate
        if abs(reached).max() > _RUNAWAY * (1 + abs(start).max()):
            with iteration_cap(context.budget, _SECOND_START_STEPS):
                yield from _filter_candidates(context)

    return solve_and_verify(replace(context, start=start), candidates, _refinement_candidates)


def _descended(context: SolveContext, start: Vector, steps: int) -> Result:
    """Solve from a start by a method that only descends.

    The verifier's refinement must descend too, or it could return to the saddle.
    """
    method, refinement = _filter_candidates, _refinement_candidates
    if not has_rows(context.qp):
        method = refinement = _pivot_candidates
        steps += len(start)  # a descent may move one variable to its bound at a time
    with iteration_cap(context.budget, steps):
        return solve_and_verify(replace(context, start=start), method, refinement)


def _pivot_candidates(context: SolveContext) -> Iterator[Candidate]:
    assert context.start is not None
    p = context.qp
    system = BoxSystem(in_best_storage(p.P), p.q, p.lb, p.ub)
    it = Iterate(system, np.clip(context.start, p.lb, p.ub), context.tol, context.budget)
    it.block = free_block(system, True)
    yield from descent_candidates(p, it, context.budget)


def _filter_candidates(context: SolveContext) -> Iterator[Candidate]:
    assert context.start is not None
    p, path = context.qp, [context.start]
    nlp, settings = as_nlp(p, context.start), Settings(tol=context.tol)
    found = run_nlp(
        slanted_filter, nlp, settings, callback=lambda x, f: path.append(x), budget=context.budget
    )
    if found.x is None:
        return
    if found.row_duals is not None:
        for x, y in _newton_iterates(replace(context, start=found.x)):
            yield from _cleaned(context, x, y)
        yield from _cleaned(context, found.x, found.row_duals)
    if not found.success:
        for origin, ray in _rays(p, path, found.x):
            yield Candidate(Status.UNBOUNDED, origin, ray, method=found.method)
    yield Candidate(Status.FAILED, found.x, method=found.method)


def _rays(p: QP, path: list[Vector], end: Vector) -> Iterator[tuple[Vector, Vector]]:
    """Yield origins and rays along which the iterates may have run away.

    An early iterate is the best origin: far out, rounding hides both the rows and the slope.
    """
    last_step = path[-1] - path[max(len(path) - 2, 0)]
    for origin in path[:: max(len(path) // _RAY_ORIGINS, 1)]:
        for direction in (end - origin, last_step):
            if (ray := clean_ray(p, direction, origin)) is not None:
                yield origin, ray


def _refinement_candidates(context: SolveContext) -> Iterator[Candidate]:
    """Offer each Newton step of a refinement, even one that does not verify.

    The step from a minimum is pure round-off, and so fails a test relative to its own terms. That
    it gains nothing is what confirms the minimum.
    """
    for x, y in _newton_iterates(context):
        x, y = clean_pair(context.qp, x, y, context.tol) or (x, y)
        yield Candidate(Status.OPTIMAL, x, row_duals=y, method="slanted_filter")


def _newton_iterates(context: SolveContext) -> Iterator[tuple[Vector, Vector]]:
    """Take Newton's steps from a point near a minimum: a QP's test asks more than the filter's."""
    assert context.start is not None
    evaluator = Evaluator(as_nlp(context.qp, context.start), context.budget, None)
    z = evaluator.at(context.start)
    tangent, hessian = Tangent(evaluator, z), dense_if_small(context.qp.P)
    with suppress(Stopped):  # the budget keeps the reason, and the caller has more to offer
        for _ in range(_REFINEMENTS):
            if step := tangent.step(z, z.gradient, hessian, 1.0):
                z = z.after(step.direction)
                yield z.x, step.y


def _cleaned(context: SolveContext, x: Vector, y: Vector) -> Iterator[Candidate]:
    if pair := clean_pair(context.qp, x, y, context.tol):
        yield Candidate(Status.OPTIMAL, pair[0], row_duals=pair[1], method="slanted_filter")


def _inside(p: QP, x: Vector) -> Vector:
    """Move off the bounds, unevenly, so that no symmetry holds the point on a ridge."""
    room = np.minimum((p.ub - p.lb) / _MARGIN_PARTS, np.maximum(abs(x), 1))
    room *= np.random.default_rng(0).uniform(0.5, 1, len(x))
    return np.clip(x + room / _NUDGE_PARTS, p.lb + room, p.ub - room)
