"""The interior point method from start to end: follow the barrier, restore, and cross over.

barrier.pyx has the equations and their source. Crossover is tried each time that the error has
fallen further, and the barrier method goes on from its own point if that fails.
"""

import sys
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from blockpivot.models.inputs import Vector
from blockpivot.models.nonlinear.conditions import value_tolerance
from blockpivot.models.status import Status
from blockpivot.solvers.core.budget import Stopped
from blockpivot.solvers.core.stopping import check_deadline
from blockpivot.solvers.nonlinear.interior.barrier import (
    BarrierEnding,
    BarrierMethod,
    RestorationPhase,
)
from blockpivot.solvers.nonlinear.interior.crossover import Crossover
from blockpivot.solvers.nonlinear.interior.second_path import limits_of, lower_of_two_paths
from blockpivot.solvers.nonlinear.nlp.callbacks import PatternGrew
from blockpivot.solvers.nonlinear.nlp.context import NLPCandidate, NLPContext
from blockpivot.solvers.nonlinear.nlp.equations import NewtonEquations
from blockpivot.solvers.nonlinear.nlp.last_restoration import RESTARTS, Restarts
from blockpivot.solvers.nonlinear.nlp.points import OUT_OF_RANGE, Point
from blockpivot.solvers.nonlinear.nlp.restoration import Restorer
from blockpivot.solvers.nonlinear.nlp.start import NO_FINITE_START, first_point
from blockpivot.solvers.nonlinear.restarts import other_starts

NAME = "interior_point"
# Crossover is first tried at a scaled error where the active set is nearly always right, and again
# after each further gain by this factor. Variables may be tiny, so the goals go far down.
_FIRST_GOAL = 1e-6
_GAIN = 100
_LAST_GOAL = 1e-30
_SETTLED_ERROR = 1e-13  # the rounding of functions that are scaled to slopes of up to 100
# The adaptive barrier's share of a solve's iterations. The slowest problems that converge at all
# take a few thousand.
_ADAPTIVE_SHARE = 0.6
_NO_END = sys.maxsize  # to the turn of a run that nothing follows: the budget alone ends it
# From this scaled infeasibility down, a blocked search is rounding's doing and restoration no help.
_NEARLY_FEASIBLE = 1e-9
_RESTORATION_GOAL = 1e-7  # its multipliers are as large as its penalty, so this is near rounding
_RESTORED = _GAIN * _RESTORATION_GOAL  # an infeasibility that this goal cannot tell from zero
_RECENTRINGS = 3  # of one restoration phase; a search that stays blocked has another cause
# The iterations of a restoration from another start, so that all take under half of a solve.
_RESTART_ITERATIONS = 200
_SAME_VIOLATION = 1e-3  # as a share, for two minima; far above what the barrier leaves of one
_OTHER_STARTS = 6  # if a function is not finite at the first: once through their distances
# A better point beside a saddle is left with this mu, which does not draw it back to the centre.
_ESCAPE_MU = 1e-6
_MOST_ESCAPES = 5  # each is lower than the last, and the filter method stands behind them


@dataclass
class Run:
    """How one run of the barrier method ended, and where."""

    ending: BarrierEnding
    point: Point | None = None
    is_locally_infeasible: bool = False
    better: Point | None = None
    """What the verifier found beside the run's solution."""
    is_settled: bool = False
    """Whether the verifier keeps refusing one value, with nothing better nearby, as at a kink."""


def barrier_runs(
    context: NLPContext,
    start: Vector,
    adaptive: bool,
    last_iteration: int | None = None,
    mu: float | None = None,
) -> Generator[NLPCandidate, None, Run]:
    """Run from this start, and again from each better point that the verifier finds.

    Together they end at the solve's `last_iteration`, by default after the adaptive share.
    """
    context.method, escapes = NAME, 0
    context.budget.log("  step         objective  violation  stationarity       mu    shift")
    if last_iteration is None:
        last_iteration = context.end_of_turn(_ADAPTIVE_SHARE)
    while True:
        check_deadline()
        solve = _Solve(context, context.equations(start), adaptive, last_iteration)
        try:
            run = yield from solve.run(start, mu)
        except PatternGrew:  # as zeros move off zero, which may happen in every step
            context.forget_equations()
            start = solve.x
            continue
        if run.better is None or escapes == _MOST_ESCAPES:
            return run
        if escapes and np.array_equal(run.better.x, start):  # the same run would follow
            return run
        start, mu, escapes = run.better.x, _ESCAPE_MU, escapes + 1


class _Solve:
    def __init__(
        self, context: NLPContext, equations: NewtonEquations, adaptive: bool, last_iteration: int
    ) -> None:
        self._context, self._equations = context, equations
        self._barrier = self._current = BarrierMethod(equations, *limits_of(context), adaptive)
        self._second_start: Vector | None = None
        self._last_iteration = last_iteration
        self._refused: Point | None = None
        """The last feasible point that crossover offered in vain."""

    @property
    def x(self) -> Vector:
        return self._context.problem.domain.clip(self._current.x)

    def run(self, start: Vector, mu: float | None = None) -> Generator[NLPCandidate, None, Run]:
        barrier, others = (
            self._barrier,
            other_starts(self._context.problem.domain, start, _OTHER_STARTS),
        )
        if not any(barrier.start(x, mu) for x in chain([start], others)):
            return Run(BarrierEnding.STALLED)
        yield NLPCandidate(self._point())
        self._second_start = start if mu is None else None
        try:
            # A point beside a saddle may meet the first goal as it stands.
            goal = _FIRST_GOAL if mu is None else min(_FIRST_GOAL, barrier.error / _GAIN)
            run = yield from self._to_each_goal(goal)
        except (Stopped, KeyboardInterrupt, Exception):  # the last is from a user's function
            yield NLPCandidate(self._point())
            raise
        yield NLPCandidate(point := self._point())
        run.point = point
        return run

    def restore_from(self, start: Vector) -> Run | None:
        """Run to a minimum of the violation, or return None if none is reached.

        The objective has no say, since it may be what led to the last such minimum.
        """
        if not self._barrier.start(start):
            return None
        ending = self._restore(to_the_end=True)
        is_stuck = ending == BarrierEnding.CONVERGED
        has_arrived = is_stuck or self._barrier.infeasibility <= _RESTORED
        return Run(ending, self._point(), is_stuck) if has_arrived else None

    def _to_each_goal(self, goal: float) -> Generator[NLPCandidate, None, Run]:
        barrier = self._barrier
        # Bounded: the goal falls, or else iterations are counted.
        while goal > _LAST_GOAL:
            ending = self._iterate(barrier, goal)
            if ending == BarrierEnding.BLOCKED and barrier.infeasibility > _NEARLY_FEASIBLE:
                ending = self._restore()
                if ending == BarrierEnding.RESTORED:
                    continue
                if ending == BarrierEnding.CONVERGED:
                    return Run(ending, is_locally_infeasible=True)
            if ending == BarrierEnding.DIVERGED:
                return Run(ending)
            if ending == BarrierEnding.CONVERGED and self._second_start is not None:
                start, self._second_start = self._second_start, None
                barrier = lower_of_two_paths(self._context, self._equations, barrier, start, goal)
                self._barrier = self._current = barrier
            earlier = self._refused
            if better := (yield from self._cross_over()):
                return Run(ending, better=better)
            if ending != BarrierEnding.CONVERGED:
                return Run(ending)
            if self._has_settled_since(earlier):
                return Run(ending, is_settled=True)
            goal = min(goal, barrier.error) / _GAIN
        return Run(BarrierEnding.STALLED)

    def _iterate(self, method: BarrierMethod, goal: float) -> BarrierEnding:
        context, budget, ending = self._context, self._context.budget, BarrierEnding.GOING_ON
        # Watched: the barrier method counts each iteration.
        while ending == BarrierEnding.GOING_ON:
            left, before = self._last_iteration - budget.iterations, budget.iterations
            if left <= 0:
                return BarrierEnding.STALLED
            ending = method.run(goal, budget, 1 if context.has_callback else left)
            if context.has_callback and budget.iterations > before:
                context.call_back(self._point())
        if ending == BarrierEnding.OUT_OF_BUDGET:
            raise Stopped
        return ending

    def _restore(self, to_the_end: bool = False) -> BarrierEnding:
        """Step A-9. CONVERGED says that the infeasibility is at a local minimum, and not zero."""
        self._current = phase = RestorationPhase(self._barrier)
        for _ in range(_RECENTRINGS):
            ending = self._iterate(phase, _RESTORATION_GOAL)
            # Watched: each turn counts an iteration.
            while to_the_end and ending == BarrierEnding.RESTORED:
                ending = self._iterate(phase, _RESTORATION_GOAL)
            if ending != BarrierEnding.BLOCKED:
                break
            phase.recentre()
        phase.hand_back()
        self._current = self._barrier
        is_feasible = self._barrier.infeasibility <= _RESTORED
        return (
            BarrierEnding.STALLED if ending == BarrierEnding.CONVERGED and is_feasible else ending
        )

    def _cross_over(self) -> Generator[NLPCandidate, None, Point | None]:
        """Offer what Newton's steps find, until the verifier answers with a better point."""
        barrier = self._barrier
        start = self._context.problem.domain.clip(barrier.x), barrier.y.copy(), barrier.active_set()
        context, before = self._context, self._context.first_order.latest
        better = yield from offer_solutions(context, self._equations, *start)
        latest = context.first_order.latest
        if latest and latest is not before and latest.point.row_error <= context.tol:
            self._refused = latest.point
        return better

    def _has_settled_since(self, earlier: Point | None) -> bool:
        """Tell whether a goal at rounding level has only brought the same refusal as the last."""
        if not (earlier and self._refused) or self._refused is earlier:
            return False
        context, value = self._context, self._refused.f
        allowed = value_tolerance(value, context.lookout.history.first, context.tol)
        return self._barrier.error <= _SETTLED_ERROR and abs(value - earlier.f) <= allowed

    def _point(self) -> Point:
        value = self._current.outputs[-1] / self._equations.scales[-1]
        return self._context.evaluator.with_value(self._current.x, value)


def offer_solutions(
    context: NLPContext, equations: NewtonEquations, x: Vector, y: Vector, sides: np.ndarray
) -> Generator[NLPCandidate, None, Point | None]:
    for solution, duals, value in Crossover(context, equations).solutions(x, y, sides):
        point = context.evaluator.with_value(solution, value).with_finite_slopes()
        yield (candidate := NLPCandidate(point, Status.OPTIMAL, duals, equations=equations))
        if candidate.better:
            return candidate.better
    return None


def interior_point(context: NLPContext) -> Iterator[NLPCandidate]:
    """The method by name: with an adaptive barrier, and then with a monotone one."""
    run = yield from both_barriers(context, _NO_END)
    if run.point is None:
        raise Stopped(NO_FINITE_START, status=Status.FAILED)
    if run.is_locally_infeasible:
        feasible = yield from feasible_from_other_starts(context, run.point)
        if feasible is None:
            restorer = Restorer(context.evaluator, run.point)
            feasible = yield from Restarts(context, RESTARTS).feasible_point(run.point, restorer)
        if feasible:
            yield from run_from_feasible(context, feasible, _NO_END)


def run_from_feasible(
    context: NLPContext, start: Point, last_iteration: int
) -> Iterator[NLPCandidate]:
    yield NLPCandidate(start)
    run = yield from barrier_runs(context, start.x, True, last_iteration, _ESCAPE_MU)
    _stop_if_diverged(context, run)


def feasible_from_other_starts(
    context: NLPContext, stuck: Point
) -> Generator[NLPCandidate, None, Point | None]:
    """Return a regular feasible point, or offer infeasibility, or return None if in doubt.

    The restoration phase ends at any stationary point of the violation, even a maximum, and where
    bad units make the rows look flat. So the linear rows are tested alone, a `Restorer` descends
    from the user's start, and the phase is run from other starts. Only if those lead back to the
    same violation is `stuck` offered: where there are several minima, one may well be zero.
    """
    evaluator = context.evaluator
    start = yield from first_point(evaluator, RESTARTS)
    point = Restorer(evaluator, start).levelled_point(start)
    if point.is_feasible(context.tol):
        return point if point.is_regular() else None
    if evaluator.is_limited:  # the phase evaluates the objective, which is then dear
        return None
    violations = []
    for x in other_starts(context.problem.domain, stuck.x, RESTARTS):
        check_deadline()
        if not (run := _restoration_from(context, x)) or run.point is None:
            continue
        violations.append(abs(run.point.violation).sum())
        if not run.is_locally_infeasible:
            point = Restorer(evaluator, run.point).feasible_point(run.point)
            if point.is_feasible(context.tol):
                return point if point.is_regular() else None
    agree = np.allclose(violations, abs(stuck.violation).sum(), _SAME_VIOLATION, 0)
    if agree and len(violations) > RESTARTS / 2:
        yield NLPCandidate(stuck, Status.LOCALLY_INFEASIBLE)
    return None


def _restoration_from(context: NLPContext, start: Vector) -> Run | None:
    last_iteration = context.budget.iterations + _RESTART_ITERATIONS
    try:
        return _Solve(context, context.equations(start), False, last_iteration).restore_from(start)
    except PatternGrew:
        context.forget_equations()
    except OUT_OF_RANGE:  # perhaps only the objective's
        pass
    return None


def both_barriers(context: NLPContext, last_iteration: int) -> Generator[NLPCandidate, None, Run]:
    """Return the run that got furthest. Without inequalities, the two would be the same."""
    p = context.problem
    if (p.row_lb > p.row_ub).any():
        yield NLPCandidate(None, Status.INFEASIBLE)
    start = p.domain.clip(p.domain.start)
    has_barrier = np.isfinite([p.domain.lb, p.domain.ub]).any() or (p.row_lb < p.row_ub).any()
    run = yield from barrier_runs(context, start, True, None if has_barrier else last_iteration)
    if has_barrier and not (run.better or run.is_settled):
        second = yield from barrier_runs(context, start, False, last_iteration)
        run = min(second, run, key=lambda each: _shortfall(each, context.tol))
    _stop_if_diverged(context, run)
    return run


def _shortfall(run: Run, tol: float) -> tuple[int, float]:
    """Rank a run: feasible ones by their objective, then those that show why they are not."""
    point = run.better or run.point
    if point is None:
        return 3, 0.0
    if point.row_error <= tol:
        return 0, point.f
    return 1 if run.is_locally_infeasible else 2, point.row_error


def _stop_if_diverged(context: NLPContext, run: Run) -> None:
    if run.ending == BarrierEnding.DIVERGED and run.point and run.point.is_feasible(context.tol):
        message = "The iterates diverge, so the problem may be unbounded."
        raise Stopped(message, status=Status.FAILED)
