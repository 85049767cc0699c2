"""One solve of an LCP, a QP, an LP or least squares, from its settings to a verified result."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from blockpivot.models.inputs import Vector, as_columns, as_vector
from blockpivot.models.problems import LeastSquares, Problem
from blockpivot.models.result import Result
from blockpivot.models.status import Status
from blockpivot.models.verification.checker import crossed_limits, has_rows
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.context import SolveContext
from blockpivot.solvers.core.convexity import Convexity
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.dispatch.named import chosen_method, credit
from blockpivot.solvers.dispatch.threads import within_threads
from blockpivot.solvers.driver.columns import solve_columns
from blockpivot.solvers.driver.verifier import solve_and_verify, without_point
from blockpivot.solvers.driver.warm_start import WarmStartCache
from blockpivot.solvers.nonlinear.nonconvex_qp import barrier_first, improved
from blockpivot.solvers.reductions.rounded_limits import forgiving_rounding


@within_threads
def solve_problem(
    problem: Problem,
    settings: Settings,
    cache: WarmStartCache | None = None,
    budget: Budget | None = None,
) -> Result:
    """The `cache` carries one solve over to the next. A `budget` replaces the settings' limits."""
    budget = budget or settings.budget()
    return forgiving_rounding(problem, lambda each: _solve_as_given(each, settings, cache, budget))


def _solve_as_given(
    problem: Problem, settings: Settings, cache: WarmStartCache | None, budget: Budget
) -> Result:
    context = SolveContext(problem, settings.tol, budget, Convexity(problem))
    if settings.warm_start is not None:
        context.start = _starting_point(problem, settings.warm_start)
        context.row_duals = _starting_duals(problem, settings.warm_start)
    method, is_auto = chosen_method(context, settings), settings.method == "auto"
    if not len(problem.lb):
        method, is_auto = _without_variables, False
    if cache:
        cache.prepare(context, is_auto)
    if settings.log:
        settings.log(f"blockpivot: {repr(problem).strip('<>')}, method {settings.method}")

    if crossed := crossed_limits(problem):
        result = without_point(context, Status.INFEASIBLE, crossed, "presolve")
    elif isinstance(problem, LeastSquares) and problem.d.ndim == 2:
        result = solve_columns(context, problem, method)
    else:
        first = cache.candidates if cache and is_auto else method
        first = partial(barrier_first, first, settings.guess) if is_auto else first
        result = solve_and_verify(context, first, refine_by=method)
        if result.status == Status.LOCALLY_OPTIMAL:
            result = improved(result, context, settings)
    credit(result, settings.method)
    if cache:
        cache.remember(context, result)

    if settings.log:
        settings.log(
            f"{result.status} after {result.iterations} iterations and {result.solve_time:.3g} s. "
            + result.message
        )
    return result


def _without_variables(context: SolveContext) -> Iterator[Candidate]:
    yield Candidate(Status.OPTIMAL, np.empty(0), method="presolve")
    violated = np.sign(np.clip(0.0, context.qp.row_lb, context.qp.row_ub))
    yield Candidate(Status.INFEASIBLE, ray=violated, method="presolve")


def _starting_duals(problem: Problem, warm_start: Any) -> Vector | None:
    duals = getattr(warm_start, "row_duals", None)
    if duals is None or not has_rows(problem):
        return None
    return as_vector("warm_start.row_duals", duals, len(problem.row_lb))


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
