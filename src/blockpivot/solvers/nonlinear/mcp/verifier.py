"""Grant the statuses of a nonlinear complementarity problem, whichever method offers the points."""

from functools import partial
from math import inf, sqrt

import numpy as np

from blockpivot.models.inputs import Vector
from blockpivot.models.messages import Subject, message_for
from blockpivot.models.nonlinear.conditions import (
    complementarity_error,
    complementarity_misses,
    strict_terms,
    terms_of,
)
from blockpivot.models.nonlinear.problems import MCP, Domain
from blockpivot.models.nonlinear.result import NonlinearResult
from blockpivot.models.result import Result
from blockpivot.models.status import Status
from blockpivot.models.tolerances import EPSILON
from blockpivot.models.verification.rows import worst_ratio
from blockpivot.solvers.core.budget import Stopped
from blockpivot.solvers.core.results import new_result
from blockpivot.solvers.nonlinear.mcp.context import MCPCandidate, MCPContext, MCPPoint

# Near a solution, Newton's steps are so cheap for what they gain that the solve goes on beyond
# `tol`: down to this share of it, or for so many more steps.
_POLISHED, _MOST_POLISHING = 1e-4, 3
# A root so many long steps from zero may only be where F has faded on its way to infinity.
_DISTANT = 1e6
_SAME_ROOT = 1e-6  # relative; well above the error of a root, and well below chance agreement
_NEARLY_SOLVED = 1e-5  # a best point with a larger error is no approximate solution, but a failure
# Towards a root of multiplicity k, each Newton step is 1 - 1/k of the last. Steps that keep more
# than this share, and this share of a long step, follow a function that only decays.
_UNDIMINISHED, _STILL_LONG = 0.95, 1e-3
# Such a step leaves about 1/e of the error. One that leaves less than this range has found a root.
_DECAY = (0.01, 0.9)


class _Drift:
    """Tells when the error falls only because the iterates go on and on, as along exp(-x)."""

    def __init__(self, domain: Domain) -> None:
        self._domain, self._x = domain, domain.start
        self._error = self._length = inf
        self.goes_on = self.has_stalled = False

    def record(self, x: Vector, error: float) -> None:
        step, (least, most) = abs(x - self._x), _DECAY
        self.has_stalled = error > most * self._error
        if error > self._error / most:  # a new start, or a step off the slope
            self.goes_on = False
        elif not self.has_stalled:
            self.goes_on = bool(
                error > least * self._error
                and step.max() >= _UNDIMINISHED * self._length
                and (step > _STILL_LONG * self._domain.step_units(x)).any()
            )
        self._x, self._error, self._length = x, error, step.max()


class MCPVerifier:
    """Examines the iterates of one solve, and keeps the one with the least error."""

    def __init__(self, context: MCPContext) -> None:
        self._context, self._problem, self._tol = context, context.problem, context.tol
        self._best: MCPPoint | None = None
        self._error = inf
        self._steps_within_tol = 0
        self._largest_terms = 0.0
        self._distant_root: tuple[MCPPoint, float] | None = None
        self._drift = _Drift(self._problem.domain)

    def examine(self, candidate: MCPCandidate) -> NonlinearResult | None:
        point, budget = candidate.point, self._context.budget
        error, is_polished = self._error_at(point), False
        self._drift.record(point.x, error)
        if self._drift.goes_on and error <= self._tol:
            # A root may yet come, but not once the error has nowhere left to fall.
            candidate.set_aside = self._drift.has_stalled or error <= _POLISHED * self._tol
            error = 1.0  # the next step would be as long as the last
        if candidate.is_moving:
            error = max(error, _NEARLY_SOLVED, 2 * self._tol)
        if candidate.set_aside:
            self._drift = _Drift(self._problem.domain)
        # Errors that are rounding say nothing, and then the later point is the better one.
        if error < max(self._error, min(EPSILON, self._tol)):
            self._best, self._error = point, error
            is_polished = self._is_polished(point, error)
        if self._error <= self._tol:
            self._steps_within_tol += 1
        budget.log(f"{budget.iterations:6d}  {candidate.stage:<11}  {error:8.1e} error")

        if not (is_polished or self._steps_within_tol > _MOST_POLISHING):
            return None
        assert self._best is not None
        if not self._is_doubtful(self._best):
            return self.best_so_far(None)
        self._distant_root = self._best, self._error
        self._best, self._error, self._steps_within_tol = None, inf, 0
        candidate.set_aside = True
        return None

    def last_resort(self) -> None:
        return None

    def best_so_far(self, stop: Stopped | None) -> NonlinearResult:
        """Report the best point. One within `tol` is a solution, however the solve ended."""
        context = self._context
        best, error = self._best or context.first_finite, self._error
        if self._distant_root and error > self._tol:
            best, error = self._distant_root
        status = self._status(error)
        result = new_result(
            NonlinearResult,
            status=status,
            message=message_for(status, Subject.MCP),
            method=context.method,
            budget=context.budget,
            tol=self._tol,
            evaluations=context.evaluations,
            _check=partial(_is_solution, self._problem, self._largest_terms),
        )
        if best:
            result.x, result.bound_duals, result.row_duals = best.x, best.w, np.empty(0)
            result.residuals = {"dual": error}
        elif status == Status.FAILED:
            result.message = "The function is not finite at the start, nor near it."
        return result

    def _status(self, error: float) -> Status:
        if error <= self._tol:
            return Status.OPTIMAL
        unsolved = Status.INACCURATE if error < _NEARLY_SOLVED else Status.FAILED
        return self._context.budget.stopped or unsolved

    def _error_at(self, point: MCPPoint) -> float:
        """Return the relative error. The first point's terms cap those of all later ones."""
        p, tol = self._problem, self._tol
        if not self._largest_terms:
            terms = abs(point.w) + terms_of(point.jacobian, point.x, p.domain)
            self._largest_terms = max(terms.max(), 1.0) / sqrt(tol)
        return complementarity_error(p, point.x, point.w, point.jacobian, self._largest_terms, tol)

    def _is_polished(self, point: MCPPoint, error: float) -> bool:
        if error > _POLISHED * self._tol:
            return False
        # What only passes as rounding may hide the slope of a narrow valley.
        misses = complementarity_misses(self._problem, point.x, point.w)
        terms = strict_terms(point.jacobian, point.x, self._problem.domain)
        return worst_ratio(misses, terms) <= self._tol

    def _is_doubtful(self, root: MCPPoint) -> bool:
        """Tell whether a root is very distant, and no other start has found it too.

        Where F only tends to zero at infinity, every start stops at a different point.
        """
        domain, earlier = self._problem.domain, self._distant_root
        if abs(root.x / domain.step_units(domain.start)).max() < _DISTANT:
            return False
        return not (earlier and np.allclose(root.x, earlier[0].x, _SAME_ROOT))


@np.errstate(all="ignore")
def _is_solution(problem: MCP, largest: float, result: Result) -> bool:
    """Repeat the test of a solution, for `verify()`."""
    x, tol = result.x, result._tol
    if result.status != Status.OPTIMAL or x is None:
        return False
    point = MCPPoint(problem, x)
    return complementarity_error(problem, x, point.w, point.jacobian, largest, tol) <= tol
