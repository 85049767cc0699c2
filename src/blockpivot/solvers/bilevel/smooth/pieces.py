"""Finish exactly on a piece, from a point that is near its minimum."""

from collections.abc import Iterator
from functools import partial
from math import inf

import numpy as np

from blockpivot.models.bilevel.pairs import Choices, Pairs
from blockpivot.models.inputs import Vector
from blockpivot.models.nonlinear.problems import NLP
from blockpivot.models.nonlinear.result import NonlinearResult
from blockpivot.models.status import Status
from blockpivot.solvers.bilevel.candidate import PairsCandidate, RuledOut
from blockpivot.solvers.bilevel.descent import PieceDescent
from blockpivot.solvers.bilevel.smooth.path import Guess
from blockpivot.solvers.bilevel.steps import charge_steps, steps_allowed
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.nonlinear.filter.method import slanted_filter
from blockpivot.solvers.nonlinear.interior.method import barrier_runs, offer_solutions
from blockpivot.solvers.nonlinear.nlp.context import NLPCandidate, NLPContext, NLPMethod
from blockpivot.solvers.nonlinear.nlp.equations import NewtonEquations
from blockpivot.solvers.nonlinear.nlp.start import first_point
from blockpivot.solvers.nonlinear.run import run_nlp

MOST_FOR_FILTER = 200
"""Beyond this many variables, a step of the filter method costs more than a run of the barrier."""
_NEAR_MU = 1e-6  # a barrier this low does not draw the point away from the minimum beside it
_NEAR_LIMIT = 1e-3  # a start that was copied from a printed solution holds its limits to this share
# From beside a minimum the barrier needs tens of iterations. A piece that takes more than these
# is more likely the wrong one.
_BARRIER_ITERATIONS = 200
_PIECE_ITERATIONS = 500


class NewtonDescent(PieceDescent):
    """Minimises over each piece by Newton's steps on the last active set, or else by a barrier."""

    def __init__(self, problem: NLP, pairs: Pairs, settings: Settings, budget: Budget) -> None:
        super().__init__(problem, pairs, settings, budget)
        assert problem.tape is not None
        self._equations = NewtonEquations(problem.tape)
        self._guess: Guess | None = None

    def from_guess(self, piece: Choices, guess: Guess) -> PairsCandidate:
        self._guess = guess
        return self.from_piece(piece, guess.x)

    def from_start(self, value: float) -> PairsCandidate | None:
        """Descend from the user's start, if that is nearly feasible, and lower than a value."""
        x, tol = self._problem.domain.start, self._settings.tol
        if not self._problem.objective(x) < value - tol * max(abs(value), 1):
            return None
        values = self._values(x)
        piece = self._pairs.slacks(values).argmin(axis=1).astype(np.int8)
        lower, upper = self._pairs.impose(piece, self._lower, self._upper)
        near = _NEAR_LIMIT * np.maximum(abs(values), 1)
        if not (abs(values - values.clip(lower, upper)) <= near).all():
            return None
        sides = (values - lower <= near).astype(np.int8) - (upper - values <= near)
        return self.from_guess(piece, Guess(x, np.zeros(len(values) - len(x)), sides))

    def proof(self) -> PairsCandidate | None:
        """Return the proof that the linear rows and the bounds conflict, if they do."""
        relaxed = self._run(_linear_proof, self._problem)
        if relaxed.status != Status.INFEASIBLE:
            return None
        return PairsCandidate(on_piece=relaxed, bound=inf, ruled_out=RuledOut.ALL)

    def as_infeasible(self, piece: Choices, x: Vector) -> PairsCandidate:
        """Offer a point at which the violation of the relaxation has a local minimum."""
        if not self._is_within_bounds(piece):
            return PairsCandidate(piece, x=x, on_piece=self._bare_result(Status.INFEASIBLE))
        on_piece = self._run(partial(_least_infeasible, x), self._on_piece(piece, x))
        return PairsCandidate(piece, on_piece=on_piece)

    def as_stopped(self, x: Vector, objective: float) -> PairsCandidate:
        """Offer the point of a relaxation at which a limit was reached."""
        assert self._budget.stopped is not None
        reached = self._bare_result(self._budget.stopped)
        reached.x, reached.objective = x, objective
        return PairsCandidate(on_piece=reached)

    def _minimise_within(
        self, piece: Choices, x: Vector, last: NonlinearResult | None
    ) -> NonlinearResult:
        # The verifier measures the way from the start, so that stays the user's.
        problem = self._on_piece(piece, self._problem.domain.start)
        if last is None:
            assert self._guess is not None
            guess, ceiling = self._with_members(self._guess, piece), inf
        else:
            y, z, value = last.row_duals, last.bound_duals, last.objective
            assert y is not None and z is not None and value is not None
            guess = Guess(x, y, np.sign(np.append(z, y)).astype(np.int8))
            ceiling = value + last._tol * max(abs(value), 1)
        return self._run(partial(self._candidates, guess, ceiling), problem)

    def _with_members(self, guess: Guess, piece: Choices) -> Guess:
        """Add the members that the point has yet to reach to the active set."""
        pairs, imposed, sides = self._pairs, (np.arange(len(piece)), piece), guess.sides.copy()
        is_short = pairs.slacks(self._values(guess.x))[imposed] > 0
        sides[pairs.index[imposed][is_short]] = -pairs.sign[imposed][is_short]
        return Guess(guess.x, guess.y, sides)

    def _run(self, method: NLPMethod, problem: NLP) -> NonlinearResult:
        inner = self._budget.inner(steps_allowed(self._budget, _PIECE_ITERATIONS))
        result = run_nlp(method, problem, self._settings, budget=inner)
        if result.status == Status.ITERATION_LIMIT:  # which is not the user's
            result.status, result.message = Status.INACCURATE, ""
        self._budget.follow(inner)
        charge_steps(self._budget, inner.iterations)
        self._budget.spend()
        return result

    def _candidates(
        self, guess: Guess, ceiling: float, context: NLPContext
    ) -> Iterator[NLPCandidate]:
        """Without a line search on the objective, a step can leap above the `ceiling`."""
        p = context.problem
        context.use_equations(self._equations)
        yield NLPCandidate(context.evaluator.at(p.domain.start))
        for candidate in self._newton_candidates(context, guess):
            if candidate.status and candidate.point and candidate.point.f > ceiling:
                break
            yield candidate
        if ceiling < inf and self._n <= MOST_FOR_FILTER:
            yield from slanted_filter(context, guess.x)

    def _newton_candidates(self, context: NLPContext, guess: Guess) -> Iterator[NLPCandidate]:
        p, equations = context.problem, self._equations
        x, sides = p.domain.clip(guess.x), guess.sides.copy()
        lower, upper = np.append(p.domain.lb, p.row_lb), np.append(p.domain.ub, p.row_ub)
        sides[np.isinf(np.where(sides > 0, lower, upper))] = 0
        sides[(lower == upper) & (sides == 0)] = 1
        equations.scale_at(x)
        y = guess.y * equations.scales[-1] / equations.scales[:-1]
        better = yield from offer_solutions(context, equations, x, y, sides)
        start = better.x if better else x
        yield from barrier_runs(context, start, True, _BARRIER_ITERATIONS, _NEAR_MU)


def _linear_proof(context: NLPContext) -> Iterator[NLPCandidate]:
    yield from first_point(context.evaluator, 0)


def _least_infeasible(x: Vector, context: NLPContext) -> Iterator[NLPCandidate]:
    yield NLPCandidate(context.evaluator.at(x), Status.LOCALLY_INFEASIBLE)
