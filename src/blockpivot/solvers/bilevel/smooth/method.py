"""The interior point method for a program with pairs, from start to end.

A run of the barrier points to a piece (path.py), and Newton's steps finish on it (pieces.py). The
descent then shows the point to be B-stationary, or goes on into a better piece (Nurkanović and
Leyffer, 2025). Which minimum a run reaches depends on how loose it starts, so a second one tries
for a lower minimum.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import inf

import numpy as np

from blockpivot.models.bilevel.pairs import Choices, Pairs
from blockpivot.models.inputs import Vector
from blockpivot.models.nonlinear.problems import NLP
from blockpivot.models.nonlinear.result import NonlinearResult
from blockpivot.models.status import Status
from blockpivot.solvers.bilevel.candidate import PairsCandidate, PairsContext, RuledOut
from blockpivot.solvers.bilevel.descent import nonlinear_descent_candidates
from blockpivot.solvers.bilevel.smooth.bounds import RowsAsBounds
from blockpivot.solvers.bilevel.smooth.path import Opening, PathEnding, RelaxedPath
from blockpivot.solvers.bilevel.smooth.pieces import MOST_FOR_FILTER, NewtonDescent
from blockpivot.solvers.bilevel.smooth.quadratic import qp_on_tape
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.core.stopping import until_over
from blockpivot.solvers.nonlinear.interior.method import NAME
from blockpivot.solvers.nonlinear.nlp.start import NO_FINITE_START

# The first starts far inside, from where it crawls least. The second has the usual settings of a
# barrier. The last stays near the user's start, and is run only if the others find no minimum.
_OPENINGS = (Opening(100.0, 1.0, True), Opening(1.0, 0.1, False), Opening(1e-2, 1e-3, False))
_COMPARED_RUNS = 2
# The bounds at which a piece is tried. At the first, one member of each pair is within 1e-3 of
# holding. The others tell members apart that are smaller than that.
_FINISHING_BOUNDS = (1e-6, 1e-8, 1e-10)
# Below this bound the objective mostly rises as the pairs tighten, so a higher run is given up.
_TELLING_BOUND = 1e-2
_CLEARLY_LOWER = 1e-5  # as a share; a relaxed minimum may be lower by less, on the same piece
# A run that only tries for a lower minimum may take these iterations, and as many as the first.
_SPARE_ITERATIONS = 200
_NEARLY_FEASIBLE = 1e-6  # a relative violation from which the filter method may well finish
_NO_POINT = Status.INFEASIBLE, Status.LOCALLY_INFEASIBLE


def auto_candidates(
    problem: NLP, pairs: Pairs, settings: Settings, budget: Budget
) -> Iterator[PairsCandidate]:
    """Run the interior point method if there are second derivatives, and then the filter method."""
    first = None
    if problem.tape is not None:
        for first in interior_point_candidates(problem, pairs, settings, budget):
            yield first
        is_stuck = first and first.on_piece and first.on_piece.status in _NO_POINT
        if is_stuck or len(problem.domain.lb) > MOST_FOR_FILTER:
            return
    for candidate in nonlinear_descent_candidates(problem, pairs, settings, budget):
        yield min(candidate, first, key=_shortfall) if first else candidate


def interior_point_candidates(
    problem: NLP, pairs: Pairs, settings: Settings, budget: Budget
) -> Iterator[PairsCandidate]:
    """Offer the best end of the runs. The problem must be on a tape."""
    yield PairsCandidate(method=NAME)  # in case it stops before its first candidate
    bounded = RowsAsBounds(problem, pairs)
    candidate = _Runs(bounded.problem, bounded.pairs, settings, budget).best()
    if found := candidate.on_piece:
        if found.x is not None and found.row_duals is not None and found.bound_duals is not None:
            candidate.duals = bounded.duals(found.x, found.row_duals, found.bound_duals)
        if candidate.ruled_out is RuledOut.ALL and bounded.problem is not problem:
            # A certificate must be one for the rows as they were given.
            candidate = NewtonDescent(problem, pairs, settings, budget).proof() or PairsCandidate()
    yield replace(candidate, method=NAME)


def quadratic_candidates(context: PairsContext) -> Iterator[PairsCandidate]:
    """The same for a QP with pairs, from the settings' `warm_start` or else from the origin."""
    program, given = context.problem.program, context.settings.warm_start
    start = np.zeros(len(program.q))
    if isinstance(given, np.ndarray):  # a rewritten program may have other variables at its end
        start[: len(given)] = given[: len(start)]
    problem, pairs = qp_on_tape(program, start), context.problem.pairs
    return interior_point_candidates(problem, pairs, context.settings, context.budget)


class _Runs:
    """Keeps the best candidate of all the runs."""

    def __init__(self, problem: NLP, pairs: Pairs, settings: Settings, budget: Budget) -> None:
        self._problem, self._budget, self._best = problem, budget, PairsCandidate()
        self._path = RelaxedPath(problem, pairs, budget)
        self._descent = NewtonDescent(problem, pairs, settings, budget)
        self._stuck: list[tuple[Choices, Vector]] = []
        """Where runs ended at a local minimum of the violation."""

    def best(self) -> PairsCandidate:
        budget, compared = self._budget, _COMPARED_RUNS if self._problem.has_objective else 1
        budget.log("  step  products           objective")
        with until_over(budget):
            for number, opening in enumerate(_OPENINGS):
                if self._value < inf and number >= compared:
                    break
                self._run(opening)
            if self._value < inf:
                self._keep(self._descent.from_start(self._value))
            elif not _is_minimum(self._best):
                self._best = self._descent.proof() or self._if_stuck() or self._best
        if budget.stopped == Status.INTERRUPTED:
            return replace(self._best, ruled_out=RuledOut.NONE)
        return self._best

    def _if_stuck(self) -> PairsCandidate | None:
        """Offer local infeasibility if most runs ended so, and no other came near feasibility."""
        rank, violation = _shortfall(self._best)
        if 2 * len(self._stuck) <= len(_OPENINGS) or (rank == 2 and violation <= _NEARLY_FEASIBLE):
            return None
        return self._descent.as_infeasible(*self._stuck[-1])

    @property
    def _value(self) -> float:
        """That of the lowest point which is known to be B-stationary."""
        rank, value = _shortfall(self._best)
        return inf if rank else value

    def _run(self, opening: Opening) -> None:
        """Tighten the pairs until a piece gives a minimum, or none can be lower than the best."""
        path, budget, value = self._path, self._budget, self._value
        most = path.iterations + _SPARE_ITERATIONS if value < inf else None
        if not path.start(opening, most):
            self._best.message = self._best.message or NO_FINITE_START
            return
        target = value - _CLEARLY_LOWER * max(abs(value), 1) if value < inf else inf
        for finishing in _FINISHING_BOUNDS:
            # Watched: each stage counts as an iteration.
            while (ending := self._stage()) is PathEnding.CENTRED:
                if path.has_reached(_TELLING_BOUND) and path.objective > target:
                    return
                if path.has_reached(finishing):
                    break
                path.tighten()
            if budget.stopped and not self._best.on_piece:
                self._best = self._descent.as_stopped(path.x, path.objective)
            budget.raise_if_over()
            if value < inf and not (path.objective < target and path.has_reached(_TELLING_BOUND)):
                return
            if ending is PathEnding.INFEASIBLE:
                self._stuck.append((path.piece(), path.x))
                return
            found = self._descent.from_guess(path.piece(), path.guess())
            self._keep(found)
            if found.ruled_out is RuledOut.NEIGHBOURS or ending is not PathEnding.CENTRED:
                return
            path.tighten()

    def _stage(self) -> PathEnding:
        path, budget = self._path, self._budget
        ending = PathEnding.STALLED if budget.spend() else path.centre()
        budget.log(f"{budget.iterations:6d}  {path.bound:8.0e}     {path.objective:15.8g}")
        return ending

    def _keep(self, candidate: PairsCandidate | None) -> None:
        if candidate:
            self._best = min(self._best, candidate, key=_shortfall)


def _is_minimum(candidate: PairsCandidate) -> bool:
    """Tell whether the point is a minimum of its own piece."""
    found = candidate.on_piece
    return candidate.piece is not None and isinstance(found, NonlinearResult) and found.success


def _shortfall(candidate: PairsCandidate) -> tuple[int, float]:
    """Rank proofs first, then the minima of pieces, and then other points by their violation."""
    found = candidate.on_piece
    if candidate.ruled_out is RuledOut.ALL:
        return -1, 0.0
    if found is None or found.objective is None:
        return 4 if found is None else 3, 0.0
    if _is_minimum(candidate):
        return int(candidate.ruled_out is RuledOut.NONE), found.objective
    return 2, found.residuals.get("primal", inf) if candidate.piece is not None else inf
