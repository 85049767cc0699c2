"""The local methods for a QP with pairs: find a first piece, and descend from it.

Every one of them ends with steepest descent (Savard and Gauvin, 1994), since only its test shows a
point to be a local minimum. If that test has to move the point, the result says so.

For a bilevel program, the test covers the pieces that hold the same decisions with any of the
followers' multipliers. For any other program with pairs, all the variables make up the point.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import inf

import numpy as np

from blockpivot.models.bilevel.pairs import OPEN, Choices, linear_part
from blockpivot.models.inputs import Vector
from blockpivot.models.nonlinear.problems import as_nlp
from blockpivot.solvers.bilevel.candidate import PairsCandidate, PairsContext, RuledOut
from blockpivot.solvers.bilevel.descent import UNPROVED, BilevelDescent, PieceDescent
from blockpivot.solvers.bilevel.directions import TangentCones
from blockpivot.solvers.bilevel.duality import RESIDUAL_ROUNDING, ZERO_ROW_ROUNDING
from blockpivot.solvers.bilevel.multipliers import OTHER_MULTIPLIERS, FittingMultipliers
from blockpivot.solvers.bilevel.relaxation import TIGHT
from blockpivot.solvers.bilevel.search import Search, Stage
from blockpivot.solvers.bilevel.sequential_lcp import PATIENCE, sequential_lcp
from blockpivot.solvers.bilevel.vertices import extreme_point_descent, until_singular
from blockpivot.solvers.core.stopping import until_over

_STAR = "No neighbouring vertex is better, but this is no local minimum. Try 'hybrid_descent'."
# A change below this share refines a point. A larger one finds another.
_SAME_POINT = 1e-7
# The search over other multipliers can be as hard as the global one, so it gets only so many nodes.
_NODES_FOR_OTHER_MULTIPLIERS = 20_000


def first_piece(search: Search) -> None:
    """Branch until any piece is feasible."""
    search.run(enough=np.finfo(float).max)


def improved_first_piece(search: Search) -> None:
    """Find a piece, and improve it by a short run of the sequential LCP method."""
    first_piece(search)
    if search.piece is not None:
        sequential_lcp(search, patience=PATIENCE)


def steepest_descent_candidates(context: PairsContext, start: Stage) -> Iterator[PairsCandidate]:
    """Descend from the piece that `start` finds."""
    search = _started(context, start)
    yield _finish(context, search, search.x)


def extreme_point_candidates(context: PairsContext) -> Iterator[PairsCandidate]:
    """Walk along the vertices, and give up at a star minimum (Vicente, Savard and Júdice, 1994)."""
    search = _started(context, first_piece)
    x, is_star = _walk(context, search)
    if is_star and not _is_unbounded(context, search):
        yield PairsCandidate(x=x, message=_STAR)
    else:
        yield _finish(context, search, x)


def hybrid_candidates(context: PairsContext) -> Iterator[PairsCandidate]:
    """Walk along the vertices, and go on from the last by steepest descent (Vicente, 1992)."""
    search = _started(context, first_piece)
    x, _ = _walk(context, search)
    yield _descend(context, search, x)


def has_moved(start: Vector, end: Vector, units: Vector) -> bool:
    """Tell whether `end` is another point than `start`, and not just a refinement of it."""
    return bool((abs(end - start) > _SAME_POINT * (abs(start) + np.minimum(units, 1))).any())


def _started(context: PairsContext, start: Stage) -> Search:
    """Return a search after its `start`. Of a nonconvex objective it sees the linear part only."""
    problem = context.problem
    if not context.convexity.holds():
        problem = replace(problem, program=linear_part(problem.program))
    search = Search(problem, context.settings.tol, context.budget)
    with until_over(context.budget):
        search.start()
        start(search)
    return search


def _walk(context: PairsContext, search: Search) -> tuple[Vector | None, bool]:
    """Return where extreme point descent ends, and whether that is a star minimum."""
    x, is_star, budget = search.x, False, context.budget
    if x is not None and not budget.stopped:
        with until_over(budget), until_singular():
            x, is_star = extreme_point_descent(context.problem, search.relaxation.units, x, budget)
    return x, is_star


def _is_unbounded(context: PairsContext, search: Search) -> bool:
    return context.convexity.holds() and search.value == -inf


def _descend(context: PairsContext, search: Search, x: Vector | None) -> PairsCandidate:
    """Descend from x, which is the search's best point or a vertex reached from there."""
    if x is None or search.piece is None:
        if search.is_finished:
            return PairsCandidate(bound=inf, ruled_out=RuledOut.ALL, method="branch_and_bound")
        return PairsCandidate()
    if _is_unbounded(context, search):
        return PairsCandidate(search.piece, value=-inf)
    if context.budget.stopped:
        return PairsCandidate(x=x)

    # Impose the member of each pair that holds at x. Where both do, keep the search's choice.
    pairs, units = context.problem.pairs, search.relaxation.units
    slacks = pairs.slacks(context.problem.values(x)) / units[pairs.index]
    one_is_slack = slacks.max(axis=1) > TIGHT
    piece = np.where(one_is_slack, slacks.argmin(axis=1), search.piece).astype(np.int8)
    if context.convexity.holds():
        return _descend_convex(search, piece)
    return descend_nonconvex(context, piece, x, units[: len(x)])


def _finish(context: PairsContext, search: Search, x: Vector | None) -> PairsCandidate:
    """Descend from x, and name steepest descent as the method that finished if it improves x."""
    was_unbounded = search.value == -inf
    candidate = _descend(context, search, x)
    end = candidate.on_piece.x if candidate.on_piece else candidate.x
    if x is not None and end is not None:
        fall, rounding = search.relaxation.duality.fall(context.problem.program, x, end)
        improved = fall > rounding and has_moved(x, end, search.relaxation.units[: len(x)])
    else:
        improved = candidate.value == -inf and not was_unbounded
    return replace(candidate, method="steepest_descent") if improved else candidate


def _descend_convex(search: Search, piece: Choices) -> PairsCandidate:
    """Follow steepest directions from piece to piece, and prove the end a local minimum.

    Along a convex objective, any better point on a piece through x gives a descent from x. So the
    proof is a search of those pieces alone, and is as sure as the global one.
    """
    ruled_out, message, budget = RuledOut.NONE, UNPROVED, search.budget
    with until_over(budget):
        search.offer(piece)
        # Watched: each relaxation raises `Stopped` at a limit.
        while search.value > -inf:
            best = search.best
            through_point = _search_neighbours(search)
            if search.best is best:
                if not search.is_finished:
                    break
                _search_other_multipliers(search, through_point)
            if search.best is best:
                if search.is_finished:
                    ruled_out = RuledOut.NEIGHBOURS
                else:
                    message = OTHER_MULTIPLIERS
                break
            budget.log(f"{budget.iterations:6d}  piece        {search.value:15.8g}")
    candidate = PairsCandidate(
        search.piece, value=search.value, ruled_out=ruled_out, message=message
    )
    if search.value > -inf:
        candidate.x, candidate.row_duals = search.x, search.row_duals
    return candidate


def _search_neighbours(search: Search) -> Choices:
    """Look for a better piece through the best point. Return what all those pieces impose."""
    best, piece, relaxation = search.best, search.piece, search.relaxation
    assert best is not None and piece is not None
    A, n = search.problem.program.A, len(search.problem.program.q)
    units = relaxation.units[:n]
    sizes = abs(best.values[:n]) + units
    near = RESIDUAL_ROUNDING * np.append(sizes, abs(A) @ sizes)
    cones = TangentCones(search.problem.pairs, piece, best.values, near)

    # First the piece of the steepest direction, which is cheap to find.
    gradient = best.duals[:n] + best.duals[n:] @ A
    steepest = cones.steepest_piece(
        relaxation.lower, relaxation.upper, A, gradient, units, TIGHT, search.budget
    )
    if steepest is not None:
        search.offer(steepest)
    # Failing that, all the pieces through the point.
    through_point = np.where(cones.biactive, OPEN, piece).astype(np.int8)
    if search.best is best:
        search.confine(through_point.copy())
        search.run(until_improved=True)
    return through_point


def _search_other_multipliers(search: Search, through_point: Choices) -> None:
    """Look for a better piece that holds the best decisions with other followers' multipliers."""
    if search.problem.primal is None or not (through_point == 0).any():
        return
    assert search.x is not None
    wider = FittingMultipliers(search.problem, search.x, search.budget).widened(through_point)
    if (wider != through_point).any():
        search.confine(wider)
        search.run(nodes=_NODES_FOR_OTHER_MULTIPLIERS, until_improved=True)


def descend_nonconvex(
    context: PairsContext, piece: Choices, x: Vector, units: Vector
) -> PairsCandidate:
    """Descend as on any smooth program. A local minimum is then offered as one of a QP."""
    nlp = as_nlp(context.problem.program, x)
    nlp.domain.least_sizes = np.minimum(units, 1)
    descent = (
        PieceDescent(nlp, context.problem.pairs, context.settings, context.budget)
        if context.problem.primal is None
        else BilevelDescent(nlp, context.problem, context.settings, context.budget)
    )
    candidate = descent.from_piece(piece, x)
    if candidate.ruled_out is RuledOut.NONE or (minimum := candidate.on_piece) is None:
        return candidate
    assert minimum.x is not None and minimum.row_duals is not None
    # A sum whose terms should all be zero would fail the check on what refinement leaves of them.
    x, y = (
        np.where(abs(each) <= ZERO_ROW_ROUNDING * abs(each).max(initial=0), 0.0, each)
        for each in (minimum.x, minimum.row_duals)
    )
    x = x.clip(nlp.domain.lb, nlp.domain.ub)
    if context.problem.primal:  # the check is free to choose other multipliers
        units = units[: context.problem.primal[0]]
    return replace(candidate, x=x, row_duals=y, units=units, on_piece=None)
