"""Check the claims of a method on the user's problem."""

from collections.abc import Callable, Iterator
from functools import partial
from math import inf

import numpy as np

from blockpivot.models.conditions import measure
from blockpivot.models.inputs import Vector
from blockpivot.models.problems import LCP, QP, LeastSquares, Problem
from blockpivot.models.result import Result
from blockpivot.models.rows import RowConditions
from blockpivot.models.status import Status
from blockpivot.models.verification import (
    has_rows,
    objective_at,
    proves_infeasible,
    proves_unbounded,
    system_of,
)
from blockpivot.solvers.budget import Budget
from blockpivot.solvers.convexity import is_convex
from blockpivot.solvers.outcome import Outcome

NO_ROWS = np.empty(0)
LCP_SOLVED = "The complementarity conditions hold."
_NAMED_ROWS = 8
_MESSAGES = {
    Status.OPTIMAL: "The optimality conditions hold.",
    Status.LOCALLY_OPTIMAL: "The first-order conditions hold, but P is not positive semidefinite.",
    Status.INFEASIBLE: "There is no solution.",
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


def judge(problem: Problem, claims: Iterator[Outcome], tol: float, budget: Budget) -> Result:
    """Return the first claim that verifies, or else the best point with the reason for stopping."""
    check = _checker(problem, tol)
    best: tuple[Vector, Vector] | None = None
    least_error = inf
    claim = None
    near_miss = False
    try:
        for claim in claims:
            if claim.ray is not None and (proved := _proved(problem, claim, tol, budget)):
                return proved
            if claim.x is not None:
                y = _row_duals(problem, claim.row_duals)
                solved, residuals, duals = check(claim.x, y)
                if solved:
                    return _solved(problem, claim, residuals, y, duals, tol, budget)
                error = max(residuals.values())
                if best is None or error < least_error:
                    best, least_error = (claim.x.copy(), y), error
                near_miss |= claim.status in (Status.OPTIMAL, Status.INACCURATE)
            if budget.stopped:
                break
    except KeyboardInterrupt:
        budget.interrupt()

    status = budget.stopped or (Status.INACCURATE if near_miss else Status.FAILED)
    message = (status == Status.FAILED and claim and claim.message) or _MESSAGES[status]
    method = (claim and claim.method) or "block_pivoting"
    result = without_point(problem, status, message, method, tol, budget)
    x, y = best or (np.clip(0.0, problem.lb, problem.ub), _row_duals(problem, None))
    _, result.residuals, result.bound_duals = check(x, y)
    result.x, result.objective, result.row_duals = x, objective_at(problem, x), y
    return result


def _checker(
    problem: Problem, tol: float
) -> Callable[[Vector, Vector], tuple[bool, dict[str, float], Vector]]:
    if has_rows(problem):
        return partial(RowConditions(problem).measure, tol=tol)
    system = system_of(problem)
    return lambda x, y: measure(system, np.ascontiguousarray(x), tol)


def _row_duals(problem: Problem, claimed: Vector | None) -> Vector:
    if not has_rows(problem):
        return NO_ROWS
    return np.zeros(len(problem.row_lb)) if claimed is None else claimed


def without_point(
    problem: Problem, status: Status, message: str, method: str, tol: float, budget: Budget
) -> Result:
    return Result(
        status, message, None, None, None, None, None, {}, method,
        budget.iterations, budget.elapsed(), problem, tol,
    )  # fmt: skip


def _solved(
    problem: Problem,
    claim: Outcome,
    residuals: dict[str, float],
    row_duals: Vector,
    duals: Vector,
    tol: float,
    budget: Budget,
) -> Result:
    assert claim.x is not None
    status, message, objective = Status.OPTIMAL, LCP_SOLVED, None
    if not isinstance(problem, LCP):
        if isinstance(problem, QP) and not is_convex(problem, claim.block):
            status = Status.LOCALLY_OPTIMAL
        message, objective = _MESSAGES[status], objective_at(problem, claim.x)
    return Result(
        status, message, claim.x, objective, row_duals, duals, None, residuals,
        claim.method or "block_pivoting", budget.iterations, budget.elapsed(), problem, tol,
    )  # fmt: skip


def _proved(problem: Problem, claim: Outcome, tol: float, budget: Budget) -> Result | None:
    """Return the result that the claim's ray proves, if it proves any."""
    assert claim.ray is not None
    if isinstance(problem, LeastSquares):
        return None
    if isinstance(problem, QP) and (claim.status == Status.UNBOUNDED or not has_rows(problem)):
        status, proved = Status.UNBOUNDED, proves_unbounded(problem, claim.ray, claim.x, tol)
    else:
        status, proved = Status.INFEASIBLE, proves_infeasible(problem, claim.ray)
    if not proved:
        return None
    method = claim.method or "block_pivoting"
    result = without_point(problem, status, _MESSAGES[status], method, tol, budget)
    result.certificate = claim.ray
    if status == Status.INFEASIBLE:
        result.message = _conflict(problem, claim.ray)
    if status == Status.UNBOUNDED:
        result.x = np.clip(0.0 if claim.x is None else claim.x, problem.lb, problem.ub)
        result.objective = -inf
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
