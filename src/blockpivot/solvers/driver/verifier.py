"""Grant the candidates for an LCP, a QP or least squares the status that the user's data allow."""

from dataclasses import replace
from functools import partial
from math import inf

import numpy as np

from blockpivot.models.inputs import Vector
from blockpivot.models.messages import Subject, listed, message_for
from blockpivot.models.problems import LCP, QP, LeastSquares, Problem
from blockpivot.models.result import Result
from blockpivot.models.status import Status
from blockpivot.models.tolerances import CLEAR_MARGIN, LEAST_SLOPE, ROUNDING
from blockpivot.models.verification.assessment import Standing
from blockpivot.models.verification.cases import proves_by_cases
from blockpivot.models.verification.checker import (
    Checker,
    falls_along,
    has_rows,
    objective_at,
    proves_infeasible,
    proves_unbounded,
    row_duals_or_zero,
)
from blockpivot.models.verification.rows import proves_rows_infeasible, rows_nearly_dependent
from blockpivot.solvers.core.acceptance import accept_first_verified
from blockpivot.solvers.core.budget import Stopped
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.context import Method, SolveContext
from blockpivot.solvers.core.results import new_result
from blockpivot.solvers.driver.auto import auto_candidates
from blockpivot.solvers.driver.refinement.certificates import is_tilted_by_error
from blockpivot.solvers.driver.refinement.point import Point
from blockpivot.solvers.driver.refinement.rounds import refine

_VALUE_IN_DOUBT = (
    "The conditions hold beside their own terms, but those cancel so far that the answer is still "
    "in doubt. Centre the data, lower the penalty weights, or give a penalty its own variable."
)
_FAINT_RAY = (
    "There may be no solution: a direction without limits has a slope, but so slight beside its "
    "terms that it could be rounding in the data. Add bounds, or lower the penalty weights."
)
_NEARLY_DEPENDENT = (
    " Some duals are huge and cancel each other, so their rows are nearly dependent: a tiny change "
    "in the limits can move the answer far."
)
# Duals are looked at for that only if their terms are this many times the stake, which is rare.
_LARGE_DUALS = 1e5
# Most rays are made of simple numbers, and are exact once rounded to this many bits.
_RAY_BITS = 40
_WORST_ERROR = 0.5  # beyond this, residuals say nothing, and the later point is the better one


def solve_and_verify(
    context: SolveContext,
    method: Method = auto_candidates,
    refine_by: Method | None = auto_candidates,
) -> Result:
    """Return the first candidate that verifies, or else the best point and why it is no solution.

    A point whose value is in doubt is refined, and `refine_by` solves for the steps. None is for
    the subproblem of a Newton step, where the solution of a nearby problem serves as well.
    """
    verifier = _MatrixVerifier(context, refine_by)
    return accept_first_verified(partial(method, context), verifier, context.budget)


class _MatrixVerifier:
    """What the candidates of one solve have shown so far."""

    def __init__(self, context: SolveContext, refine_by: Method | None) -> None:
        self._context, self._refine_by = context, refine_by
        self._checker = Checker(context.problem, context.tol)
        self._best: Point | None = None
        self._least_error = inf
        self._near_miss = self._best_was_refined = False
        self._narrow_conflict: Result | None = None
        self._name = self._message = ""

    def examine(self, candidate: Candidate) -> Result | None:
        self._name, self._message = candidate.method, candidate.message or self._message
        return self._by_certificate(candidate) or self._by_point(candidate)

    def last_resort(self) -> Result | None:
        """Refine the nearest miss; failing that, believe a conflict that nothing has refuted."""
        if self._near_miss and self._best and not self._best_was_refined:
            refined = self._refined(self._best, Candidate(Status.INACCURATE, method=self._name))
            return refined or self._narrow_conflict
        return self._narrow_conflict

    def best_so_far(self, stop: Stopped | None) -> Result:
        context, problem = self._context, self._context.problem
        status = context.budget.stopped or (Status.INACCURATE if self._near_miss else Status.FAILED)
        point = self._best or Point.assessed(
            self._checker, np.clip(0.0, problem.lb, problem.ub), row_duals_or_zero(problem, None)
        )
        message = (status == Status.FAILED and self._message) or message_for(status)
        if status == Status.INACCURATE and point.found.standing >= Standing.NEARBY:
            message = _VALUE_IN_DOUBT
        return _with_point(context, status, message, self._name, point)

    def _by_certificate(self, candidate: Candidate) -> Result | None:
        """A conflict so narrow that it may be rounding in the data waits for a point to beat it."""
        result, problem = _proved(self._context, candidate), self._context.problem
        if not (result and result.status == Status.INFEASIBLE and has_rows(problem)):
            return result
        assert candidate.ray is not None
        if proves_rows_infeasible(problem, candidate.ray, CLEAR_MARGIN):
            return result
        self._narrow_conflict = result
        return None

    def _by_point(self, candidate: Candidate) -> Result | None:
        if candidate.x is None:
            return None
        y = row_duals_or_zero(self._context.problem, candidate.row_duals)
        point = Point.assessed(self._checker, candidate.x, y)
        if point.found.standing == Standing.SETTLED:
            return self._solved(point, candidate)
        self._near_miss |= candidate.status in (Status.OPTIMAL, Status.INACCURATE)
        point.x = candidate.x.copy()  # the method goes on with its own
        self._keep(point, refined=False)
        return None if point.found.standing == Standing.REFUSED else self._refined(point, candidate)

    def _refined(self, point: Point, candidate: Candidate) -> Result | None:
        if self._refine_by is None:
            return (
                self._solved(point, candidate) if point.found.standing > Standing.REFUSED else None
            )
        refined = refine(self._context, self._refine_by, self._checker, point)
        problem = self._context.problem
        if refined.certificate and not is_tilted_by_error(
            problem, refined.point, refined.certificate
        ):
            certificate = replace(refined.certificate, method=candidate.method)
            if result := self._by_certificate(certificate):
                return result
            if self._narrow_conflict and not refined.solved:
                return self._narrow_conflict
            if _is_ray(self._context, certificate, LEAST_SLOPE):
                refined.solved = False  # only its origin is at fault, and another candidate may do
            elif _is_ray(self._context, certificate, ROUNDING):
                return _with_point(
                    self._context, Status.INACCURATE, _FAINT_RAY, candidate.method, point
                )
        if refined.solved:
            return self._solved(refined.point, candidate)
        self._near_miss = True
        self._best_was_refined |= point is self._best
        self._keep(refined.point, refined=True)
        return None

    def _keep(self, point: Point, refined: bool) -> None:
        error = min(max(point.found.residuals.values()), _WORST_ERROR)
        if error <= self._least_error and np.isfinite(point.x).all():
            self._best, self._least_error, self._best_was_refined = point, error, refined

    def _solved(self, point: Point, candidate: Candidate) -> Result:
        context = self._context
        self._best = point  # in case the test of convexity is cut short
        if isinstance(context.problem, LCP):
            status, message = Status.OPTIMAL, message_for(Status.OPTIMAL, Subject.LCP)
        else:
            is_convex = context.convexity.holds(candidate.block)
            status = Status.OPTIMAL if is_convex else Status.LOCALLY_OPTIMAL
            message = message_for(status)
        return _with_point(context, status, message, candidate.method, point)


def _with_point(
    context: SolveContext, status: Status, message: str, method: str, point: Point
) -> Result:
    found = point.found
    if found.row_exposure > _LARGE_DUALS * found.stake and rows_nearly_dependent(
        context.qp, point.x, point.y
    ):
        message += _NEARLY_DEPENDENT
    result = without_point(context, status, message, method)
    result.x, result.objective = point.x, objective_at(context.problem, point.x)
    result.row_duals, result.bound_duals = point.y, point.bound_duals
    result.residuals = found.residuals
    return result


def without_point(context: SolveContext, status: Status, message: str, method: str) -> Result:
    return new_result(
        Result,
        status=status,
        message=message,
        method=method or "block_pivoting",
        budget=context.budget,
        problem=context.problem,
        tol=context.tol,
    )


def _proved(context: SolveContext, candidate: Candidate) -> Result | None:
    """Return the result that the candidate's ray or enumeration proves, if it proves any."""
    problem = context.problem
    if candidate.proof and isinstance(problem, LCP) and proves_by_cases(problem, candidate.proof):
        result = without_point(
            context, Status.INFEASIBLE, message_for(Status.INFEASIBLE), candidate.method
        )
        result._proof = candidate.proof
        return result
    if candidate.ray is None or isinstance(problem, LeastSquares):
        return None
    if isinstance(problem, QP) and (candidate.status == Status.UNBOUNDED or not has_rows(problem)):
        if not proves_unbounded(problem, candidate.ray, candidate.x, context.tol):
            return None
        result = without_point(
            context, Status.UNBOUNDED, message_for(Status.UNBOUNDED), candidate.method
        )
        result.x = np.clip(0.0 if candidate.x is None else candidate.x, problem.lb, problem.ub)
        result.objective = -inf
    elif proves_infeasible(problem, candidate.ray):
        result = without_point(
            context, Status.INFEASIBLE, _conflict(problem, candidate.ray), candidate.method
        )
    else:
        return None
    result.certificate = candidate.ray
    return result


def _is_ray(context: SolveContext, candidate: Candidate, least_slope: float) -> bool:
    """Tell whether a direction falls by this share of its terms, wherever it may start."""
    problem = context.problem
    assert candidate.ray is not None
    mantissas, exponents = np.frexp(candidate.ray)
    rays = candidate.ray, np.ldexp(np.round(np.ldexp(mantissas, _RAY_BITS)), exponents - _RAY_BITS)
    if isinstance(problem, LCP):
        return any(proves_infeasible(problem, ray, least_slope) for ray in rays)
    return (
        isinstance(problem, QP)
        and (candidate.status == Status.UNBOUNDED or not has_rows(problem))
        and any(falls_along(problem, ray, candidate.x, least_slope) for ray in rays)
    )


def _conflict(problem: Problem, certificate: Vector) -> str:
    named = listed("row", np.flatnonzero(certificate))
    wanted = "gives w the required sign in" if isinstance(problem, LCP) else "satisfies"
    return f"No x within the bounds {wanted} {named}; see the certificate."
