"""The interior point method from start to end: scale, follow the path, cross over to pivots."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from blockpivot.models.inputs import Vector
from blockpivot.models.problems import LCP, QP
from blockpivot.models.status import Status
from blockpivot.models.verification.checker import NO_ROWS, has_rows
from blockpivot.solvers.core.budget import Budget, Stopped
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.snapping import clean_farkas, clean_pair, clean_ray
from blockpivot.solvers.core.stopping import iteration_cap
from blockpivot.solvers.engines.qp.active_set import ActiveSetPivots
from blockpivot.solvers.engines.qp.central_path import CentralPath
from blockpivot.solvers.engines.qp.interior_steps import PathEquations
from blockpivot.solvers.engines.qp.pivot_rules import CROSSOVER, QUICK_CROSSOVER
from blockpivot.solvers.linalg.backends import in_best_storage
from blockpivot.solvers.reductions.scaling import chosen_scaling

NAME = "interior_point"
# A quick crossover is tried from this error on, once no more than this number and share of the
# limits are in doubt. Each failure puts off the next try until the error has fallen by the gain.
_NEAR, _FEW_DOUBTS, _DOUBTFUL_SHARE = 1e-4, 5, 0.02
_GAIN = 30
# At this error the active set is nearly always right. Far from the origin every relative error is
# small, so the blur must be small too.
_VERY_NEAR, _SHARP = 1e-8, 1e-4
# From there a thorough crossover follows the quick one. It costs many steps, so unless only digits
# were missing, it waits for the path to pass this many such points.
_WAIT = 4
_EXHAUSTED = 1e-16  # the path can show nothing more beyond rounding
# A pivot costs about a step, and a few more steps would settle the guess. So a quick crossover ends
# after these pivots, or at one that leaves more violations than this many times the doubts allowed.
_QUICK_PIVOTS, _MANY_VIOLATIONS = 4, 2
# It offers a point only if no residual is above this, since the thorough one may do better.
_SOLVED = 1e-13
# The equations of a problem with rows are sparse anyway, so only a matrix this full is made dense.
_FULL_SHARE = 0.6


class InteriorPoint:
    """One scaling of a convex QP or a monotone LCP, with its Newton equations.

    The `alternative` scaling is the one that looks less suitable, for a second attempt.
    """

    def __init__(
        self, problem: LCP | QP, tol: float, symmetric: bool = True, alternative: bool = False
    ) -> None:
        self._problem, self._tol, self._symmetric = problem, tol, symmetric
        # An LCP has the optimality conditions of a QP whose P need not be symmetric.
        P = problem.M if isinstance(problem, LCP) else problem.P
        if has_rows(problem):
            P, A = in_best_storage(P, _FULL_SHARE), in_best_storage(problem.A, _FULL_SHARE)
            limits = problem.row_lb, problem.row_ub
        else:
            P, A, limits = in_best_storage(P), np.empty((0, len(problem.q))), (NO_ROWS, NO_ROWS)
        program = QP._of_checked(P, problem.q, A, *limits, problem.lb, problem.ub)
        self._scaling = chosen_scaling(program, alternative)
        self._scaled = self._scaling.apply(program)
        self._equations = PathEquations(self._scaled.P, self._scaled.A, symmetric)

    def warm_candidates(
        self, x: Vector, y: Vector, budget: Budget, name: str
    ) -> Iterator[Candidate]:
        """Try block pivots alone, from the active set of an earlier solution."""
        x, y = self._scaling.reduce(x, y)
        sides = np.append(1 * (x <= self._scaled.lb) - (x >= self._scaled.ub), np.sign(y))
        yield from self._cross_over(x, y, sides, budget, name)

    def candidates(self, budget: Budget) -> Iterator[Candidate]:
        """Offer what each crossover finds, and at last the best iterate or its certificate."""
        problem = self._problem
        path = CentralPath(self._scaled, self._equations, equal_steps=not self._symmetric)
        with suppress(Stopped):
            yield from self._crossovers(path, budget)

        last = path.best or path
        if np.isfinite(last.x).all() and np.isfinite(last.y).all():
            x, y = self._scaling.restore(last.x, last.y)
            status, ray = Status.INACCURATE if path.best else Status.FAILED, None
            # Iterates that diverge do so along a certificate, though seldom closely enough.
            if has_rows(problem):
                ray = clean_farkas(problem, y)
            elif not path.best:
                ray = clean_ray(problem, x)
            x = np.clip(x, problem.lb, problem.ub)
            yield Candidate(status, x, ray, row_duals=y, method=NAME)

    def near_solutions(self, budget: Budget) -> Iterator[tuple[Vector, Vector, np.ndarray]]:
        """Yield ever better points, with their duals and sides, for another method's crossover."""
        path = CentralPath(self._scaled, self._equations, equal_steps=not self._symmetric)
        due, given = _GAIN * _VERY_NEAR, None
        with suppress(Stopped):
            for estimate in path.estimates(budget, _NEAR):
                if estimate.error <= due:
                    yield *self._scaling.restore(estimate.x, estimate.y), estimate.sides
                    due, given = estimate.error / _GAIN, estimate
                    if due < _EXHAUSTED:
                        break
        if (best := path.best) and best is not given:
            yield *self._scaling.restore(best.x, best.y), best.sides

    def _crossovers(self, path: CentralPath, budget: Budget) -> Iterator[Candidate]:
        """Follow the path, and cross over whenever that is worth a try."""
        few = _FEW_DOUBTS + _DOUBTFUL_SHARE * path.limit_count
        due, tried, waited = _NEAR, None, 0
        for estimate in path.estimates(budget, _NEAR):
            is_very_near = estimate.error <= _VERY_NEAR and estimate.blur <= _SHARP
            waited += is_very_near
            is_due = estimate.error <= due and (estimate.doubts <= few or is_very_near)
            if not (is_due or (is_very_near and waited == _WAIT)):
                continue
            pivots = ActiveSetPivots(self._scaled, self._equations, QUICK_CROSSOVER)
            pivots.start(estimate.x, estimate.y, estimate.sides)
            yield from self._first_pivots(pivots, _MANY_VIOLATIONS * few, budget)
            due = min(due, estimate.error / _GAIN)
            if is_very_near and (waited >= _WAIT or not pivots.violations):
                yield from self._cross_over(estimate.x, estimate.y, estimate.sides, budget, NAME)
                tried = estimate
                if due < _EXHAUSTED:
                    break
        if (best := path.best) and best is not tried:
            yield from self._cross_over(best.x, best.y, best.sides, budget, NAME)

    def _first_pivots(
        self, pivots: ActiveSetPivots, many: float, budget: Budget
    ) -> Iterator[Candidate]:
        for _ in range(_QUICK_PIVOTS):
            with iteration_cap(budget, 1):
                is_found = pivots.pivot(budget)
            if is_found and (found := pivots.solution(self._tol, _SOLVED)):
                yield self._candidate(*found, NAME)
            if not 0 < pivots.violations <= many:
                return

    def _cross_over(
        self, x: Vector, y: Vector, sides: np.ndarray, budget: Budget, name: str
    ) -> Iterator[Candidate]:
        pivots, tol = ActiveSetPivots(self._scaled, self._equations, CROSSOVER), self._tol
        pivots.start(x, y, sides)
        # Watched: each pivot counts on the budget.
        while pivots.pivot(budget):
            x, y = pivots.point()
            if found := pivots.solution(tol, tol) or clean_pair(self._scaled, x, y, tol):
                yield self._candidate(*found, name)

    def _candidate(self, x: Vector, y: Vector, name: str) -> Candidate:
        x, y = self._scaling.restore(x, y)
        return Candidate(Status.OPTIMAL, x, row_duals=y, method=name)
