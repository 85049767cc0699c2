"""Run the chosen method on a problem, and hand its claims to the referee."""

from typing import Any

import numpy as np

from blockpivot.models.inputs import Vector, as_columns, as_vector
from blockpivot.models.problems import LCP, QP, LeastSquares, Problem
from blockpivot.models.result import Result
from blockpivot.models.status import Status
from blockpivot.models.verification import crossed_limits, has_rows, system_of
from blockpivot.solvers.budget import Budget
from blockpivot.solvers.pivoting.engine import lemke_claim, pivot_claims
from blockpivot.solvers.pivoting.least_squares import Design, gram_matrix
from blockpivot.solvers.referee import judge, without_point
from blockpivot.solvers.settings import Settings


def run(problem: Problem, settings: Settings) -> Result:
    """Solve a problem and return a verified result."""
    budget = Budget(settings.time_limit, settings.max_iter, settings.log)
    start = None if settings.warm_start is None else _starting_point(problem, settings.warm_start)
    if settings.log:
        settings.log(f"blockpivot: {repr(problem).strip('<>')}, method {settings.method}")

    if crossed := crossed_limits(problem):
        result = without_point(
            problem, Status.INFEASIBLE, crossed, "presolve", settings.tol, budget
        )
    elif isinstance(problem, LeastSquares) and problem.d.ndim == 2:
        result = _run_columns(problem, start, settings, budget)
    else:
        result = _run_one(problem, start, settings, budget)

    if settings.log:
        settings.log(
            f"{result.status} after {result.iterations} iterations and {result.solve_time:.3g} s. "
            + result.message
        )
    return result


def _run_one(
    problem: Problem,
    start: Vector | None,
    settings: Settings,
    budget: Budget,
    design: Design | None = None,
) -> Result:
    if has_rows(problem):
        raise NotImplementedError("A: general rows are not supported yet")
    system, tol = system_of(problem), settings.tol
    if settings.method == "lemke":
        claims = (lemke_claim(_as_lcp(problem), budget, tol, point) for point in [start])
        return judge(problem, claims, tol, budget)
    if isinstance(problem, LeastSquares):
        design = design or Design(problem.C)
        return judge(problem, design.claims(system, start, tol, budget), tol, budget)
    return judge(problem, pivot_claims(problem, system, start, tol, budget), tol, budget)


def _run_columns(
    problem: LeastSquares, start: Vector | None, settings: Settings, budget: Budget
) -> Result:
    """Solve for each column of d on one factorization, and report the first that falls short."""
    design = Design(problem.C)
    shape = (len(problem.lb), problem.d.shape[1])
    x, duals = np.full(shape, np.nan), np.full(shape, np.nan)
    message = "The optimality conditions hold for every column."
    total = without_point(problem, Status.OPTIMAL, message, "block_pivoting", settings.tol, budget)
    objective = 0.0
    for k in range(shape[1]):
        guess = None if start is None else np.ascontiguousarray(start[:, k])
        one = _run_one(problem._column(k), guess, settings, budget, design)
        x[:, k], duals[:, k] = one.x, one.bound_duals
        objective += np.nan if one.objective is None else one.objective
        for name, value in one.residuals.items():
            total.residuals[name] = max(value, total.residuals.get(name, 0.0))
        if total.status == Status.OPTIMAL != one.status:
            total.status, total.message = one.status, f"Column {k}: {one.message}"
        total.method = one.method
    total.x, total.objective, total.bound_duals = x, objective, duals
    total.row_duals = np.empty((0, shape[1]))
    total.iterations, total.solve_time = budget.iterations, budget.elapsed()
    return total


def _as_lcp(problem: Problem) -> LCP:
    if isinstance(problem, LCP):
        return problem
    if isinstance(problem, QP):
        return LCP(problem.P, problem.q, lb=problem.lb, ub=problem.ub)
    return LCP(gram_matrix(problem.C), -(problem.d @ problem.C), lb=problem.lb, ub=problem.ub)


def _starting_point(problem: Problem, warm_start: Any) -> Vector | None:
    point = warm_start.x if isinstance(warm_start, Result) else warm_start
    if point is None:
        return None
    n = len(problem.lb)
    if not isinstance(problem, LeastSquares) or problem.d.ndim == 1:
        return as_vector("warm_start", point, n)
    columns = as_columns("warm_start", point, n)
    if columns.ndim == 2 and columns.shape[1] != problem.d.shape[1]:
        raise ValueError(
            f"warm_start must have {problem.d.shape[1]} columns, but has shape {columns.shape}"
        )
    return np.broadcast_to(columns.T, (problem.d.shape[1], n)).T
