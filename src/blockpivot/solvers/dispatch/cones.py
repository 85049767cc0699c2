"""One solve of a program with second-order cones, from its settings to a verified result."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from blockpivot.models.cones.problem import SOCP
from blockpivot.models.cones.result import ConeResult
from blockpivot.models.inputs import as_vector
from blockpivot.models.messages import message_for
from blockpivot.models.result import Result
from blockpivot.models.status import Status
from blockpivot.models.verification.checker import crossed_limits
from blockpivot.solvers.cones.candidate import ConeCandidate, Point
from blockpivot.solvers.cones.certificates import certificate_candidates
from blockpivot.solvers.cones.method import ConeMethod
from blockpivot.solvers.cones.recentring import recentred_candidates
from blockpivot.solvers.cones.squares import find_squares
from blockpivot.solvers.cones.steps import ConeForm
from blockpivot.solvers.cones.verifier import ConeVerifier
from blockpivot.solvers.core.acceptance import accept_first_verified
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.convexity import Convexity
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.dispatch.matrices import solve_problem
from blockpivot.solvers.dispatch.threads import within_threads

CONE_METHODS = ("auto", "interior_point")
# With no more entries in G than these, rewriting it as a QP would cost more than the whole path.
_FEW_ENTRIES = 3000


@within_threads
def solve_cones(problem: SOCP, settings: Settings, budget: Budget | None = None) -> ConeResult:
    """A `budget` replaces the settings' limits."""
    settings.require_method("a problem with cones", CONE_METHODS)
    budget = budget or settings.budget()
    if not len(problem.cones):
        return _solve_without_cones(problem, settings, budget)
    rest = problem._without_cones()
    verifier, convexity = ConeVerifier(problem, settings.tol, budget), Convexity(rest)
    if settings.log:
        settings.log(f"blockpivot: {repr(problem).strip('<>')}, method {settings.method}")
    if crossed := crossed_limits(rest):
        return verifier.result(Status.INFEASIBLE, crossed)

    method = partial(_candidates, problem, convexity, verifier, settings, budget)
    result = accept_first_verified(method, verifier, budget)
    if result.status == Status.OPTIMAL and not convexity.is_proved():
        result.status, result.message = Status.LOCALLY_OPTIMAL, message_for(Status.LOCALLY_OPTIMAL)
    if settings.log:
        settings.log(
            f"{result.status} after {result.iterations} iterations and {result.solve_time:.3g} s. "
            + result.message
        )
    return result


def _candidates(
    problem: SOCP,
    convexity: Convexity,
    verifier: ConeVerifier,
    settings: Settings,
    budget: Budget,
) -> Iterator[ConeCandidate]:
    """Try a start, the QP that the cones may stand for, and the path in each of two scalings."""
    start = _starting_point(problem, settings.warm_start)
    if not (convexity.holds() or convexity.shortfall()):
        raise ValueError("P must be positive semidefinite in a problem with cones")
    squares = _by_squares(problem, settings, budget)
    for by_means in (False, True):
        if start is None and problem.G.size > _FEW_ENTRIES:
            yield from squares
        form = ConeForm(problem, by_means)
        method = ConeMethod(form, budget)
        if start and not by_means:
            yield from method.warm_candidates(start)
        certificates = certificate_candidates(problem, form, budget)
        for candidate in method.candidates():
            yield from [candidate] if candidate else certificates
        yield from squares
        if best := verifier.best_point():
            yield from recentred_candidates(problem, best.x, budget)
        yield from certificates


def _by_squares(problem: SOCP, settings: Settings, budget: Budget) -> Iterator[ConeCandidate]:
    if settings.method == "auto" and (squares := find_squares(problem)):
        budget.log("presolve: the cones are sums of squares")
        result = solve_problem(squares.reduced(), Settings(tol=settings.tol), budget=budget)
        if result.status == Status.OPTIMAL or budget.stopped:
            yield ConeCandidate(squares.restore(result), method=result.method, can_improve=True)


def _starting_point(problem: SOCP, warm_start: Any) -> Point | None:
    x = warm_start.x if isinstance(warm_start, Result) else warm_start
    if x is None:
        return None
    duals = []
    for name, like in (("row_duals", problem.row_lb), ("cone_duals", problem.h)):
        given = getattr(warm_start, name, None)
        given = np.zeros_like(like) if given is None else given
        duals.append(as_vector(f"warm_start.{name}", given, len(like)))
    return Point(as_vector("warm_start", x, len(problem.q)), *duals)


def _solve_without_cones(problem: SOCP, settings: Settings, budget: Budget) -> ConeResult:
    found = solve_problem(problem._without_cones(), settings, budget=budget)
    result = ConeResult(**{name: getattr(found, name) for name in Result.__dataclass_fields__})
    duals = None if found.row_duals is None else np.empty(0)
    return replace(result, cone_duals=duals, _problem=problem)
