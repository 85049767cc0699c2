"""Grant the candidates for a program with pairs the status that their checks allow.

A success has up to three parts. The point is checked on its own piece, as on any other program.
The method must have ruled out the other pieces: all of them for `optimal`, and those that meet at
the point for `locally_optimal`. And each follower, if there are any, is checked on its own problem.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import inf

import numpy as np

from blockpivot.models.bilevel.pairs import MPCC, without_objective
from blockpivot.models.bilevel.problems import Bilevel
from blockpivot.models.bilevel.result import BilevelResult
from blockpivot.models.messages import Subject, message_for
from blockpivot.models.result import Result
from blockpivot.models.status import Status
from blockpivot.models.verification.checker import objective_at
from blockpivot.solvers.bilevel.candidate import PairsCandidate, PairsContext, RuledOut
from blockpivot.solvers.bilevel.global_search import GlobalSearch, bard_moore
from blockpivot.solvers.bilevel.local import has_moved
from blockpivot.solvers.bilevel.single_level import SingleLevel, with_followers
from blockpivot.solvers.core.budget import Budget, Stopped
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.context import SolveContext
from blockpivot.solvers.core.convexity import Convexity
from blockpivot.solvers.core.results import new_result
from blockpivot.solvers.core.settings import DEFAULT_TOL, Settings
from blockpivot.solvers.driver.auto import auto_candidates
from blockpivot.solvers.driver.verifier import solve_and_verify

_MINIMA = Status.OPTIMAL, Status.LOCALLY_OPTIMAL
_PROVED_ON_A_PIECE = *_MINIMA, Status.UNBOUNDED
_UNCONFIRMED = (
    "The best point did not pass the check on its own piece, whose rows may be nearly dependent. "
    "Try tighter bounds, or smaller big-M and penalty weights."
)
_NO_FEASIBLE_PIECE = "No point was found that meets the pairs, but none is ruled out."


class PairsVerifier:
    """Holds the latest candidate, and the result on its piece.

    `context` is None for a nonlinear program, whose candidates bring that result with them.
    `levels` is the way back to the bilevel program, if the pairs came from one.
    """

    def __init__(
        self,
        settings: Settings,
        budget: Budget,
        context: PairsContext | None = None,
        levels: SingleLevel | None = None,
    ) -> None:
        self._settings, self._budget = settings, budget
        self._context, self._levels = context, levels
        self._candidate = PairsCandidate()
        self._on_piece: Result | None = None

    def examine(self, candidate: PairsCandidate) -> BilevelResult | None:
        self._candidate, self._on_piece = candidate, candidate.on_piece
        if candidate.on_piece is None and candidate.piece is not None:
            self._on_piece = self._check_piece()
        return self._proved_result()

    def last_resort(self) -> BilevelResult | None:
        """Look for a ray on a piece of a QP where the filter method failed, for it offers none."""
        filtered = self._candidate.on_piece
        if self._context is None or filtered is None or filtered.status != Status.FAILED:
            return None
        if (on_piece := self._check_piece()).status == Status.UNBOUNDED:
            self._on_piece = on_piece
        return self._proved_result()

    def best_so_far(self, stop: Stopped | None) -> BilevelResult:
        # A proof may be complete by now, if it was the check of the followers that was cut short.
        return self._proved_result() or self._result(*self._why_unproved())

    def _check_piece(self) -> Result:
        """Verify the candidate on its piece. If its own point falls short, `auto` refines it."""
        context, x, y = self._context, self._candidate.x, self._candidate.row_duals
        assert context is not None and self._candidate.piece is not None
        piece, inner = context.problem.piece(self._candidate.piece), self._budget.inner()

        def candidates(on_piece: SolveContext) -> Iterator[Candidate]:
            if x is not None:
                yield Candidate(Status.OPTIMAL, x, row_duals=y)
            yield from auto_candidates(on_piece)

        convexity = Convexity(piece, context.convexity.is_proved())
        result = solve_and_verify(
            SolveContext(piece, self._settings.tol, inner, convexity, x, y), candidates
        )
        self._budget.follow(inner)
        if x is not None and result.status not in _MINIMA:
            # The engines' last iterate may break rows, whereas the method's point keeps them all.
            result.status, result.message = Status.INACCURATE, _UNCONFIRMED
            result.x, result.objective = x, objective_at(piece, x)
            result.row_duals = result.bound_duals = result.certificate = None
        return result

    def _proved_result(self) -> BilevelResult | None:
        status = self._proved_status()
        return None if status is None else self._result(status)

    def _proved_status(self) -> Status | None:
        """Return the status that the method's search and the check of its piece prove together."""
        candidate, on_piece = self._candidate, self._on_piece
        is_complete = candidate.ruled_out is RuledOut.ALL
        if candidate.piece is None:
            return Status.INFEASIBLE if is_complete else None
        if on_piece is None:
            return None
        if on_piece.status == Status.UNBOUNDED:
            return Status.UNBOUNDED
        if is_complete and on_piece.status == Status.OPTIMAL and candidate.value > -inf:
            return Status.OPTIMAL
        if candidate.ruled_out is RuledOut.NEIGHBOURS and on_piece.status in _MINIMA:
            if candidate.units is not None:
                assert candidate.x is not None and on_piece.x is not None
                held = len(candidate.units)
                if has_moved(candidate.x[:held], on_piece.x[:held], candidate.units):
                    return None
            return Status.LOCALLY_OPTIMAL
        return None

    def _why_unproved(self) -> tuple[Status, str]:
        """Return the status of a candidate that proves nothing, and its own message if any."""
        candidate, on_piece, stopped = self._candidate, self._on_piece, self._budget.stopped
        if on_piece is None:
            return (stopped, "") if stopped else (Status.FAILED, candidate.message)
        if on_piece.status in _MINIMA:
            if candidate.ruled_out is RuledOut.ALL and candidate.value == -inf:
                return Status.FAILED, ""  # the search ended at a ray that the piece does not have
            return (stopped, "") if stopped else (Status.INACCURATE, candidate.message)
        if stopped:
            return stopped, on_piece.message if stopped == on_piece.status else ""
        status = on_piece.status
        if status == Status.INFEASIBLE and self._context is None and candidate.piece is not None:
            return Status.LOCALLY_INFEASIBLE, _NO_FEASIBLE_PIECE
        return (
            (Status.INACCURATE, "") if status == Status.INFEASIBLE else (status, on_piece.message)
        )

    def _result(self, status: Status, message: str = "") -> BilevelResult:
        candidate, asked = self._candidate, self._settings.method
        result = new_result(
            BilevelResult,
            status=status,
            message=message or message_for(status, Subject.PAIRS),
            method=candidate.method or asked,
            budget=self._budget,
            problem=self._levels.problem if self._levels else None,
            tol=self._settings.tol,
            bound=candidate.bound,
            nodes=self._budget.iterations,
        )
        if self._on_piece is not None and asked not in ("auto", result.method):
            result.message += (
                f" Method {asked!r} stopped short of this; {result.method!r} finished."
            )
        if status == Status.INFEASIBLE and (relaxed := self._on_piece) is not None:
            result.message, result.certificate = relaxed.message, relaxed.certificate
            result._check = partial(_relaxation_is_infeasible, relaxed)
        elif status == Status.INFEASIBLE:
            assert self._context is not None
            result._check = partial(_is_infeasible, self._context.problem)
        elif status != Status.LOCALLY_INFEASIBLE:
            self._add_point(result)
        elif self._levels is None and self._on_piece is not None:
            # It shows what stays violated, and has no objective.
            result.x = candidate.x if self._on_piece.x is None else self._on_piece.x
        if self._levels:
            self._levels.restore(result)
            self._check_followers(result, self._levels)
        result.solve_time = self._budget.elapsed()
        return result

    def _add_point(self, result: BilevelResult) -> None:
        """Give the result the best point, if there is one, and a bound that agrees with it."""
        candidate, on_piece = self._candidate, self._on_piece
        if on_piece is not None:
            result.x, result.objective = on_piece.x, on_piece.objective
            result.residuals = on_piece.residuals
            if candidate.piece is not None:  # the duals of a relaxation belong to other rows
                duals = candidate.duals or (on_piece.row_duals, on_piece.bound_duals)
                result.row_duals, result.bound_duals = duals
            result.certificate = None if on_piece.x is None else on_piece.certificate
            if result.status in _PROVED_ON_A_PIECE:
                result._check = partial(_holds_on_piece, on_piece)
        elif candidate.x is not None and self._context is not None:
            result.x = candidate.x
            result.objective = objective_at(self._context.problem.program, candidate.x)
        if result.objective is None:
            return
        if result.status == Status.OPTIMAL:
            # The check may have refined the value. The gap stays the one that the search proved.
            result.bound = result.objective - (candidate.value - candidate.bound)
        else:
            result.bound = min(candidate.bound, result.objective)

    def _check_followers(self, result: BilevelResult, levels: SingleLevel) -> None:
        """Withdraw the result's status unless every follower is shown to be optimal in time."""
        if result.x is None:
            return
        if doubt := levels.doubt_about_followers(result, self._budget):
            if result.status in _PROVED_ON_A_PIECE:
                result.status = self._budget.stopped or Status.INACCURATE
                result.message = "The method ended."
            result.message += f" But {doubt}."
            result._check = result.objective = None  # its value may be below the minimum
        elif result._check:
            result._check = with_followers(result._check)


def stopped_in_setup(problem: Bilevel, settings: Settings, budget: Budget) -> BilevelResult:
    """Return the result of a solve that was stopped before it had a program with pairs."""
    result = PairsVerifier(settings, budget).best_so_far(None)
    result._problem, result.bound = problem, inf if problem.maximize else -inf
    return result


# Pickled results name the next three functions.
def _holds_on_piece(on_piece: Result, result: BilevelResult) -> bool:
    """Tell whether the result's point is that of its piece, and verifies there."""
    return (
        result.x is not None
        and on_piece.x is not None
        and np.array_equal(result.x, on_piece.x[: len(result.x)])
        and on_piece.verify()
    )


def _relaxation_is_infeasible(relaxed: Result, result: BilevelResult) -> bool:
    """Check the certificate for the linear rows of a nonlinear program."""
    return result.status == Status.INFEASIBLE and relaxed.verify()


def _is_infeasible(problem: MPCC, result: BilevelResult) -> bool:
    """Search all the pieces again, by the plainest method."""
    feasibility = replace(problem, program=without_objective(problem.program))
    candidate = GlobalSearch(feasibility, DEFAULT_TOL, Budget()).run(bard_moore)
    return candidate.ruled_out is RuledOut.ALL and candidate.piece is None
