"""Run a method on a QP with pairs, and grant the status that its checks allow."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import inf

import numpy as np

from blockpivot.models.bilevel.pairs import MPCC, Pairs
from blockpivot.models.bilevel.result import BilevelResult
from blockpivot.models.nonlinear.problems import NLP, as_nlp
from blockpivot.models.problems import QP
from blockpivot.models.result import Result
from blockpivot.models.status import Status
from blockpivot.models.verification import objective_at
from blockpivot.solvers.auto import is_linear
from blockpivot.solvers.bilevel.descent import LocalSearch
from blockpivot.solvers.bilevel.global_search import STAGES, Found, GlobalSearch
from blockpivot.solvers.bilevel.penalties import penalised_piece, products, smaller_members
from blockpivot.solvers.bilevel.relaxation import OutOfBudget
from blockpivot.solvers.bilevel.search import Search
from blockpivot.solvers.bilevel.sequential_lcp import sequential_lcp
from blockpivot.solvers.bilevel.vertices import candler_townsley, extreme_point_descent, kth_best
from blockpivot.solvers.budget import Budget
from blockpivot.solvers.convexity import is_convex
from blockpivot.solvers.dispatch import run
from blockpivot.solvers.interrupts import interruptible
from blockpivot.solvers.settings import Settings

_VERTEX_STAGES = {"kth_best": (kth_best,), "candler_townsley": (candler_townsley,)}
_PENALTIES = {"duality_gap_penalty": products, "exact_penalty": smaller_members}
_DESCENTS = ("extreme_point_descent", "steepest_descent", "hybrid_descent")
LOCAL = "No direction from this point descends, on any piece. The optimum may be only local."
_MESSAGES = {
    Status.OPTIMAL: "The search is complete, so the optimum is global.",
    Status.LOCALLY_OPTIMAL: LOCAL,
    Status.INFEASIBLE: "There is no solution: every case of the pairs is infeasible.",
    Status.UNBOUNDED: "The objective improves without limit along the certificate; add bounds.",
    Status.INACCURATE: (
        "Some relaxations could not be solved, so the best point is not proved optimal."
    ),
    Status.FAILED: "The method found no point, and ruled none out. Try method 'auto'.",
    Status.TIME_LIMIT: "The time limit was reached.",
    Status.ITERATION_LIMIT: "The iteration limit was reached.",
    Status.INTERRUPTED: "The solve was interrupted.",
}


def methods_for_pairs(problem: MPCC) -> list[str]:
    p, names = problem.program, ["auto"]
    if is_convex(p):
        names += ["branch_and_bound", "bard_moore"]
    if is_linear(p):
        names += ["sequential_lcp", *_PENALTIES]
        if problem.primal and not abs(p.A[problem.primal[1] :, : problem.primal[0]]).sum():
            names += _VERTEX_STAGES
    return [*names, *_DESCENTS]


@interruptible
@np.errstate(all="ignore")
def solve_pairs(
    problem: MPCC, settings: Settings, shown: Callable[[float], float] = float
) -> BilevelResult:
    """`shown` turns a value into the user's objective, for the log."""
    budget, method = settings.budget(), settings.method
    settings.require_method("this problem", methods_for_pairs(problem))
    stages = (STAGES | _VERTEX_STAGES).get(method)
    if stages and is_convex(problem.program):
        search = GlobalSearch(problem, settings.tol, budget, shown, whole=method in _VERTEX_STAGES)
        found, name = search.run(*stages), "branch_and_bound" if method == "auto" else method
        last = (
            None
            if found.piece is None
            else run(problem.piece(found.piece), Settings(tol=settings.tol))
        )
    else:
        found, last = _local(problem, settings, budget)
        name = "steepest_descent" if method == "auto" else method
    result = conclude(found, last, budget, name)
    if result.status == Status.INFEASIBLE:
        result._check = partial(_is_infeasible, problem)
    budget.log(f"{result.status} after {result.nodes} nodes. {result.message}")
    return result


@np.errstate(all="ignore")
def solve_nonlinear_pairs(problem: NLP, pairs: Pairs, settings: Settings) -> BilevelResult:
    settings.require_method("a nonlinear program with pairs", ("auto", "steepest_descent"))
    budget = settings.budget()
    descent = LocalSearch(problem, pairs, settings, budget).from_relaxations()
    return conclude(Found(), descent.result, budget, "steepest_descent")


def conclude(found: Found, last: Result | None, budget: Budget, method: str) -> BilevelResult:
    """Combine what a method has proved with the checked result on its last piece."""
    if last is None:
        status = Status.INFEASIBLE if found.is_proved else budget.stopped or Status.FAILED
    elif last.status == Status.UNBOUNDED or (last.status == Status.OPTIMAL and found.is_proved):
        status = (
            last.status
            if (last.status == Status.UNBOUNDED) or found.value > -inf
            else Status.FAILED
        )
    elif last.status in (Status.OPTIMAL, Status.INFEASIBLE):
        status = budget.stopped or Status.INACCURATE
    else:
        status = last.status
    own = (
        last is not None
        and last.status == status
        and status not in (Status.OPTIMAL, Status.LOCALLY_OPTIMAL, Status.UNBOUNDED)
    )
    message = found.message or (last.message if last and own else _MESSAGES[status])
    result = BilevelResult(
        status,
        message,
        None,
        None,
        None,
        None,
        None,
        {},
        method,
        budget.iterations,
        budget.elapsed(),
        None,
        0.0,
        bound=found.bound,
        nodes=budget.iterations,
        _found_after=found.found_after,
    )
    if last is not None and last.x is not None and status != Status.LOCALLY_INFEASIBLE:
        result.x, result.objective, result.residuals = last.x, last.objective, last.residuals
        result.row_duals, result.bound_duals = last.row_duals, last.bound_duals
        result.certificate = last.certificate
        assert last.objective is not None
        result.bound = (
            last.objective if status == Status.OPTIMAL else min(found.bound, last.objective)
        )
        if status in (Status.OPTIMAL, Status.LOCALLY_OPTIMAL, Status.UNBOUNDED):
            result._check = partial(_holds_on_piece, last)
    return result


def _local(problem: MPCC, settings: Settings, budget: Budget) -> tuple[Found, Result | None]:
    """Find a piece by the linear part of the objective, and descend from it."""
    p, method, convex = problem.program, settings.method, is_convex(problem.program)
    linear = QP._of_checked(0 * p.P, p.q, p.A, p.row_lb, p.row_ub, p.lb, p.ub)
    search, is_star, x = (
        Search(problem if convex else replace(problem, program=linear), settings.tol, budget),
        False,
        None,
    )
    with suppress(OutOfBudget):
        if method not in _PENALTIES:
            search.run(enough=np.finfo(float).max)
            if method == "auto" and search.piece is not None:
                sequential_lcp(search, patience=20)
        elif (piece := penalised_piece(search.relaxation, _PENALTIES[method])) is not None:
            search.offer(piece)
        if search.best is not None:
            x = search.best.values[: len(p.q)]
        if x is not None and method in ("extreme_point_descent", "hybrid_descent"):
            x, is_star = extreme_point_descent(problem, search.relaxation.units, x, search)
    if x is None or search.piece is None:
        return Found(
            is_proved=search.is_finished, bound=search.bound if search.is_finished else -inf
        ), None
    if convex and search.value == -inf:
        return Found(search.piece, -inf), run(
            problem.piece(search.piece), Settings(tol=settings.tol)
        )

    slacks = problem.pairs.slacks(problem.values(x)) / search.relaxation.units[problem.pairs.index]
    piece = np.where(slacks.max(axis=1) > 1e-9, slacks.argmin(axis=1), search.piece).astype(np.int8)
    if is_star and method == "extreme_point_descent":
        message = (
            "No neighbouring vertex is better, but this is no local minimum. Try 'hybrid_descent'."
        )
        star = Result(
            Status.FAILED,
            message,
            x,
            objective_at(p, x),
            None,
            None,
            None,
            {},
            method,
            0,
            0.0,
            p,
            0.0,
        )
        return Found(piece), star
    nlp = as_nlp(p, x)
    nlp.domain.least_sizes = np.minimum(search.relaxation.units[: len(x)], 1)
    descent = LocalSearch(nlp, problem.pairs, settings, budget).descend(piece, x)
    if descent.result.status == Status.FAILED:
        on_piece = run(problem.piece(descent.piece), Settings(tol=settings.tol))
        if on_piece.status == Status.UNBOUNDED:
            return Found(descent.piece, -inf), on_piece
    return Found(descent.piece, found_after=budget.elapsed()), descent.result


def _holds_on_piece(last: Result, result: BilevelResult) -> bool:
    return (
        result.x is not None
        and last.x is not None
        and np.array_equal(result.x, last.x[: len(result.x)])
        and last.verify()
    )


def _is_infeasible(problem: MPCC, result: BilevelResult) -> bool:
    p = problem.program
    empty = QP._of_checked(0 * p.P, 0 * p.q, p.A, p.row_lb, p.row_ub, p.lb, p.ub)
    found = GlobalSearch(replace(problem, program=empty), 1e-9, Budget()).run(*STAGES["bard_moore"])
    return found.is_proved and found.piece is None
