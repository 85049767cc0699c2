"""Check the claims of a method on the user's problem."""

from collections.abc import Callable, Iterator
from functools import partial
from math import inf

import numpy as np

from blockpivot.models.cases import proves_by_cases
from blockpivot.models.conditions import measure
from blockpivot.models.inputs import Vector
from blockpivot.models.problems import LCP, QP, LeastSquares, Problem
from blockpivot.models.result import Result
from blockpivot.models.row_system import RowSystem
from blockpivot.models.status import Status
from blockpivot.models.verification import (
    has_rows,
    objective_at,
    proves_infeasible,
    proves_unbounded,
    system_of,
)
from blockpivot.solvers.budget import Abandoned, in_progress
from blockpivot.solvers.job import Job
from blockpivot.solvers.outcome import Outcome

NO_ROWS = np.empty(0)
LCP_SOLVED = "The complementarity conditions hold."
QP_SOLVED = "The optimality conditions hold."
_NAMED_ROWS = 8
_WORST_ERROR = 0.5  # beyond this, residuals say nothing, and the later point is the better one
_MESSAGES = {
    Status.OPTIMAL: QP_SOLVED,
    Status.LOCALLY_OPTIMAL: (
        "The first-order conditions hold, but the objective is not convex, so "
        "a better point may lie elsewhere."
    ),
    Status.INFEASIBLE: "There is no solution: every case of the pairs is infeasible.",
    Status.UNBOUNDED: "The objective falls without limit along the certificate; add bounds.",
    Status.INACCURATE: (
        "The best point misses the tolerance; see the residuals. The problem is singular or very "
        "ill-conditioned, so try to regularise it."
    ),
    Status.TIME_LIMIT: "The time limit was reached.",
    Status.ITERATION_LIMIT: "The iteration limit was reached.",
    Status.INTERRUPTED: "The solve was interrupted.",
    Status.FAILED: "No solution was found, and none was ruled out. Try another warm_start.",
}


# Methods meet overflow and NaN on their way to a breakdown, and test for them.
@np.errstate(all="ignore")
def judge(job: Job, method: Callable[[Job], Iterator[Outcome]]) -> Result:
    """Return the first claim that verifies, or else the best point with the reason for stopping."""
    problem, budget = job.problem, job.budget
    check = _checker(problem, job.tol)
    best = None
    least_error, near_miss = inf, False
    name, message = "", ""
    outer = in_progress.set(budget)
    try:
        for claim in method(job):
            name, message = claim.method, claim.message or message
            if proved := _proved(job, claim):
                return proved
            if claim.x is not None:
                y = _row_duals(problem, claim.row_duals)
                solved, residuals, duals = check(claim.x, y)
                if solved:
                    best = claim.x, y  # in case the test of convexity is cut short
                    return _solved(job, claim, residuals, y, duals)
                error = min(max(residuals.values()), _WORST_ERROR)
                if error <= least_error and np.isfinite(claim.x).all():
                    best, least_error = (claim.x.copy(), y), error
                near_miss |= claim.status in (Status.OPTIMAL, Status.INACCURATE)
            if budget.stopped:
                break
    except KeyboardInterrupt:
        budget.interrupt()
    except Abandoned:
        pass
    finally:
        in_progress.reset(outer)

    status = budget.stopped or (Status.INACCURATE if near_miss else Status.FAILED)
    result = without_point(
        job, status, (status == Status.FAILED and message) or _MESSAGES[status], name
    )
    x, y = best or (np.clip(0.0, problem.lb, problem.ub), _row_duals(problem, None))
    _, result.residuals, result.bound_duals = check(x, y)
    result.x, result.objective, result.row_duals = x, objective_at(problem, x), y
    return result


def _checker(
    problem: Problem, tol: float
) -> Callable[[Vector, Vector], tuple[bool, dict[str, float], Vector]]:
    if has_rows(problem):
        return partial(RowSystem(problem).measure, tol=tol)
    system = system_of(problem)
    return lambda x, y: measure(system, np.ascontiguousarray(x), tol)


def _row_duals(problem: Problem, claimed: Vector | None) -> Vector:
    if not has_rows(problem):
        return NO_ROWS
    return np.zeros(len(problem.row_lb)) if claimed is None else claimed


def without_point(job: Job, status: Status, message: str, method: str) -> Result:
    return Result(
        status, message, None, None, None, None, None, {}, method or "block_pivoting",
        job.budget.iterations, job.budget.elapsed(), job.problem, job.tol,
    )  # fmt: skip


def _solved(
    job: Job, claim: Outcome, residuals: dict[str, float], row_duals: Vector, duals: Vector
) -> Result:
    assert claim.x is not None
    status, message = Status.OPTIMAL, LCP_SOLVED
    if not isinstance(job.problem, LCP):
        if not job.convexity.holds(claim.block):
            status = Status.LOCALLY_OPTIMAL
        message = _MESSAGES[status]
    result = without_point(job, status, message, claim.method)
    result.x, result.objective = claim.x, objective_at(job.problem, claim.x)
    result.row_duals, result.bound_duals, result.residuals = row_duals, duals, residuals
    return result


def _proved(job: Job, claim: Outcome) -> Result | None:
    """Return the result that the claim's ray or enumeration proves, if it proves any."""
    problem = job.problem
    if claim.proof and isinstance(problem, LCP) and proves_by_cases(problem, claim.proof):
        result = without_point(job, Status.INFEASIBLE, _MESSAGES[Status.INFEASIBLE], claim.method)
        result._proof = claim.proof
        return result
    if claim.ray is None or isinstance(problem, LeastSquares):
        return None
    if isinstance(problem, QP) and (claim.status == Status.UNBOUNDED or not has_rows(problem)):
        if not proves_unbounded(problem, claim.ray, claim.x, job.tol):
            return None
        result = without_point(job, Status.UNBOUNDED, _MESSAGES[Status.UNBOUNDED], claim.method)
        result.x = np.clip(0.0 if claim.x is None else claim.x, problem.lb, problem.ub)
        result.objective = -inf
    elif proves_infeasible(problem, claim.ray):
        result = without_point(job, Status.INFEASIBLE, _conflict(problem, claim.ray), claim.method)
    else:
        return None
    result.certificate = claim.ray
    return result


def _conflict(problem: Problem, certificate: Vector) -> str:
    rows = np.flatnonzero(certificate)
    named = ", ".join(map(str, rows[:_NAMED_ROWS]))
    if len(rows) > _NAMED_ROWS:
        named += f" and {len(rows) - _NAMED_ROWS} more"
    wanted = "gives w the required sign in" if isinstance(problem, LCP) else "satisfies"
    return (
        f"No x within the bounds {wanted} row{'s' * (len(rows) > 1)} {named}; see the certificate."
    )
