"""How `auto` solves an LP with rows: in which form, and by which method."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from blockpivot.models.problems import QP
from blockpivot.models.status import Status
from blockpivot.models.verification.checker import has_rows
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.context import SolveContext
from blockpivot.solvers.core.snapping import clean_farkas
from blockpivot.solvers.core.stopping import iteration_cap
from blockpivot.solvers.engines.lp.method import Simplex
from blockpivot.solvers.engines.lp.referee import Referee
from blockpivot.solvers.engines.qp.interior_point import NAME as INTERIOR_POINT
from blockpivot.solvers.engines.qp.interior_point import InteriorPoint
from blockpivot.solvers.reductions.far_bounds import far_bounds_last
from blockpivot.solvers.reductions.linear.duality import DualLP, has_smaller_dual
from blockpivot.solvers.reductions.linear.reduction import reduce_lp
from blockpivot.solvers.reductions.presolve.chain import (
    WITHOUT_SUBSTITUTION,
    logged_presolve,
    presolved,
)

_REDUCTIONS = (*WITHOUT_SUBSTITUTION, reduce_lp)
# From a good guess of the active set a solution is a few pivots away, and from a poor one
# thousands. Beyond so many, it is cheaper to improve the guess.
_FEW_PIVOTS, _ROWS_PER_FURTHER_PIVOT = 100, 10


def linear_candidates(context: SolveContext) -> Iterator[Candidate]:
    """Solve the smallest form. If its solution does not verify, pivot from there on the LP itself.

    Substitutions leave errors that are small beside one row's terms, and not always beside all.
    """
    is_mended = False
    for candidate in _from_smallest_form(context):
        yield candidate
        if candidate.status == Status.OPTIMAL and not is_mended:
            assert candidate.x is not None
            simplex, is_mended = Simplex(context.qp, context.tol), True
            simplex.crash(candidate.x, candidate.row_duals, context.budget)
            yield from _after_few_pivots(context, simplex, candidate.method)


def by_cheaper_method(context: SolveContext) -> Iterator[Candidate]:
    """Pivot for as long as that looks cheaper than the interior point method."""
    problem, budget = context.qp, context.budget
    if not has_rows(problem):
        yield at_cheaper_bounds(problem)
        return
    simplex = _started(context)
    referee = Referee(problem, simplex.violations, budget)
    with simplex.refereed_by(referee):
        for candidate in simplex.candidates(budget):
            if not referee.has_stopped:
                yield candidate
    if referee.has_stopped:
        yield from _by_interior_point(context, simplex)
        yield from simplex.candidates(budget)
    yield from Simplex(problem, context.tol, alternative=True).candidates(budget)
    yield from InteriorPoint(problem, context.tol).candidates(budget)


def _by_interior_point(context: SolveContext, simplex: Simplex) -> Iterator[Candidate]:
    """Cross over to a basis. Block pivots would factor anew for each degenerate exchange."""
    for x, y, sides in InteriorPoint(context.qp, context.tol).near_solutions(context.budget):
        simplex.crash(x, y, context.budget, sides)
        yield from _after_few_pivots(context, simplex, INTERIOR_POINT)


def _after_few_pivots(context: SolveContext, simplex: Simplex, name: str) -> Iterator[Candidate]:
    """Offer what a basis near the solution leads to, under the name of the method that found it."""
    budget, m = context.budget, len(context.qp.row_lb)
    with iteration_cap(budget, _FEW_PIVOTS + m // _ROWS_PER_FURTHER_PIVOT):
        found = next(simplex.candidates(budget))
    if found.status != Status.FAILED or budget.stopped:
        yield replace(found, method=name)


def simplex_candidates(context: SolveContext) -> Iterator[Candidate]:
    """Run the simplex method from the start, if there is one, and then under the other scaling."""
    yield from _started(context).candidates(context.budget)
    yield from Simplex(context.qp, context.tol, alternative=True).candidates(context.budget)


def _started(context: SolveContext) -> Simplex:
    simplex = Simplex(context.qp, context.tol)
    if context.start is not None:
        simplex.crash(context.start, context.row_duals, context.budget)
    return simplex


def _from_smallest_form(context: SolveContext) -> Iterator[Candidate]:
    # Most tall LPs show it as they stand, and then only the dual is worth presolving.
    is_tall = has_smaller_dual(context.qp)
    if is_tall:
        yield from far_bounds_last(_through_dual, context)
    method = by_cheaper_method if is_tall else _in_either_form
    # A start near the solution leaves too few pivots for more presolve to save.
    reducers = _REDUCTIONS if context.start is None else WITHOUT_SUBSTITUTION
    yield from presolved(partial(far_bounds_last, method), context, reducers)


def _in_either_form(context: SolveContext) -> Iterator[Candidate]:
    if has_smaller_dual(context.qp):
        yield from _through_dual(context)
    yield from by_cheaper_method(context)


def _through_dual(context: SolveContext) -> Iterator[Candidate]:
    """Offer the first verdict on the dual. If that has no point, the LP itself must show why."""
    problem, dual = context.qp, DualLP(context.qp)
    of_dual = replace(context, problem=dual.problem, start=None, row_duals=None)
    if context.start is not None and context.row_duals is not None:
        of_dual.start, of_dual.row_duals = dual.reduce_start(context.start, context.row_duals)
    chain = logged_presolve(dual.problem, [reduce_lp], context.budget)
    if chain.conflict:
        return
    for found in chain.run(by_cheaper_method, of_dual):
        if found.ray is not None:
            if found.status == Status.UNBOUNDED:
                farkas = clean_farkas(problem, dual.on_rows(found.ray))
                yield Candidate(Status.INFEASIBLE, ray=farkas, method=found.method)
            return
        assert found.x is not None and found.row_duals is not None
        x, y = dual.restore_point(found.x, found.row_duals)
        yield Candidate(found.status, x, row_duals=y, method=found.method)
        if found.status == Status.OPTIMAL:
            return


def at_cheaper_bounds(problem: QP) -> Candidate:
    """Solve an LP that presolve has left without rows."""
    rest = np.clip(0.0, problem.lb, problem.ub)
    x = np.where(problem.q > 0, problem.lb, np.where(problem.q < 0, problem.ub, rest))
    if np.isfinite(x).all():
        return Candidate(Status.OPTIMAL, x, method="presolve")
    return Candidate(Status.UNBOUNDED, rest, np.sign(x) * np.isinf(x), method="presolve")
