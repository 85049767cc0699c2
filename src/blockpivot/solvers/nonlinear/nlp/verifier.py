"""Grant the statuses of a nonlinear program, whichever method offers the points.

A minimum passes three tests, which `Evidence` repeats for `verify()`:

1. The first-order conditions hold to `tol`, relative to their terms.
2. The rows hold by the strict terms too, which no origin or slope inflates.
3. A look around the point finds no better one (lookout.py), unless the second derivatives show
   that it would not (local_model.py).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from math import sqrt

import numpy as np

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.messages import Subject, message_for
from blockpivot.models.nonlinear.conditions import unseen_change
from blockpivot.models.nonlinear.result import NonlinearResult
from blockpivot.models.status import Status
from blockpivot.solvers.core.budget import Stopped
from blockpivot.solvers.core.results import new_result
from blockpivot.solvers.nonlinear.nlp.context import NLPCandidate, NLPContext
from blockpivot.solvers.nonlinear.nlp.curvature import Curvature
from blockpivot.solvers.nonlinear.nlp.equations import NewtonEquations
from blockpivot.solvers.nonlinear.nlp.evidence import Evidence, linear_rows_infeasible
from blockpivot.solvers.nonlinear.nlp.first_order import Stationarity
from blockpivot.solvers.nonlinear.nlp.local_model import LocalModel
from blockpivot.solvers.nonlinear.nlp.lookout import ObjectiveHistory, StationaryPoint
from blockpivot.solvers.nonlinear.nlp.points import Point
from blockpivot.solvers.nonlinear.nlp.shape import Shape

# Points are ranked by their objective only up to this row error. Under a loose `tol`, the point
# that breaks the rows most would otherwise be the best.
_RANKED_AS_FEASIBLE = 1e-8
# Objectives this close, relatively, are a tie, which the point that has multipliers wins.
_TIE = 1e-9
# A stationary point that is worse than the best one by the first share, which is far above
# rounding, is tested at the second share of the way there, which is still local.
_CLEAR_RISE, _SHORT_WAY = 1e-6, 1e-4
# These promise nothing, so a method may give them as its reason to stop.
_WITHOUT_PROOF = (
    Status.INACCURATE,
    Status.FAILED,
    Status.TIME_LIMIT,
    Status.ITERATION_LIMIT,
    Status.INTERRUPTED,
)
_WHEN_ALL_FIXED = {
    Status.OPTIMAL: "The bounds fix every variable, and that point meets the constraints.",
    Status.LOCALLY_INFEASIBLE: "The bounds fix every variable, and a constraint is broken there.",
}


class NLPVerifier:
    """Examines the candidates of one solve, and keeps the best point."""

    def __init__(self, context: NLPContext) -> None:
        self._context, self._problem, self._tol = context, context.problem, context.tol
        self._best: Point | None = None

    def examine(self, candidate: NLPCandidate) -> NonlinearResult | None:
        point = candidate.point
        if point is None:
            return self._as_infeasible(candidate)
        if candidate.status == Status.LOCALLY_INFEASIBLE:
            return self._as_locally_infeasible(point)
        if not point.is_regular():
            return None
        self._keep_if_best(point)
        return self._as_minimum(point, candidate) if candidate.status == Status.OPTIMAL else None

    def last_resort(self) -> None:
        return None

    def best_so_far(self, stop: Stopped | None) -> NonlinearResult:
        stopped = self._context.budget.stopped
        if stop is None:
            return self._unsolved(stopped or Status.INACCURATE)
        status = stop.status if stop.status in _WITHOUT_PROOF else stopped or Status.FAILED
        return self._unsolved(status, stop.message)

    def _keep_if_best(self, point: Point) -> None:
        if self._best is None:
            self._context.lookout.history = ObjectiveHistory(first=point.f)
        if self._best is None or self._rank(point) <= self._rank(self._best):
            self._best = point

    def _rank(self, point: Point) -> tuple[float, float]:
        feasible = point.row_error <= min(self._tol, _RANKED_AS_FEASIBLE)
        return 0.0 if feasible else sqrt(point.violation @ point.violation), point.f

    def _as_minimum(self, z: Point, candidate: NLPCandidate) -> NonlinearResult | None:
        """Apply the three tests.

        A feasible point gets the third even if it fails the first, to help a method that is stuck.
        The interior point method needs no such help: it goes on sooner than a look would end.
        """
        context, y, tol = self._context, candidate.y, self._tol
        gradient = z.gradient if self._problem.gradient else candidate.gradient
        assert y is not None and gradient is not None
        curvature = Curvature(context.evaluator)
        hessian = cache(candidate.hessian or partial(curvature.if_affordable, z, y))
        if candidate.yardstick:
            found = context.first_order.measure_by(candidate.yardstick, z, y, gradient)
        else:
            terms = (
                candidate.equations.gradient_terms(z.x, self._problem.domain)
                if candidate.equations
                else curvature.terms(z, y, hessian)
            )
            unseen = unseen_change(z.f, context.lookout.history.first, tol)
            found = context.first_order.measure(z, y, gradient, terms, unseen)

        if found.error <= tol < (strict := z.strict_row_error(tol, y)):
            residuals = found.residuals | {"primal": strict}
            context.first_order.latest = replace(found, residuals=residuals)
            return None
        if not z.row_error <= tol:
            return None

        if candidate.equations and (self._lost_a_find(z, y) or self._values_object(z, y)):
            candidate.better = self._best
            return None
        if candidate.equations and not found.error <= tol:
            return None
        is_only_point = self._problem.domain.is_one_point
        if self._problem.has_objective and not is_only_point:
            candidate.better = self._look_around(found, hessian, candidate.equations)
        if candidate.better or not found.error <= tol:
            return None
        if candidate.objection and candidate.objection():
            return None
        is_global = self._problem.convex or is_only_point
        result = self._result_at(found, Status.OPTIMAL if is_global else Status.LOCALLY_OPTIMAL)
        history = context.lookout.history
        result._check = Evidence(self._problem, z.x, gradient, found.yardstick, history).supports
        return result

    def _lost_a_find(self, z: Point, y: Vector) -> bool:
        """Newton's steps can lead back to a saddle, and no look finds the same point twice."""
        lookout = self._context.lookout
        return z.f > lookout.history.record and z.f > lookout.history.record + lookout.allowance(
            z, y
        )

    def _values_object(self, z: Point, y: Vector) -> bool:
        """Tell whether the values fall from z towards a better point, whatever the derivatives say.

        Newton's steps follow a wrong gradient uphill, and the second derivatives then agree.
        """
        best = self._best
        if not (self._problem.has_written_derivatives and best and best.row_error <= self._tol):
            return False
        if not (rise := z.f - best.f) > _CLEAR_RISE * max(abs(z.f), 1):
            return False
        near = self._context.evaluator.at(z.x + _SHORT_WAY * (best.x - z.x))
        gain = z.f - near.f - abs(y) @ abs(near.violation)
        return bool(gain > _SHORT_WAY * rise / 2 and near.row_error <= self._tol)

    def _look_around(
        self,
        found: Stationarity,
        hessian: Callable[[], Matrix | None],
        equations: NewtonEquations | None,
    ) -> Point | None:
        """Look only as far as the second derivatives leave doubt."""
        lookout, z, y, model = self._context.lookout, found.point, found.y, None
        if equations:
            model = LocalModel(equations, z, y)
            shape = model.shape(abs(lookout.history.first - z.f), lookout.allowance(z, y))
            if shape == Shape.STRICT_MINIMUM:
                return None
            model = model if shape == Shape.FLAT else None
        stationary = StationaryPoint(z, found.gradient, y, model.hessian() if model else hessian())
        better = lookout.better_point(stationary, model)
        if not better and found.error <= self._tol and self._problem.gradient:
            better = lookout.end_of_tail(stationary, model)
        if better:
            self._context.first_order.forget_terms()
            self._keep_if_best(better)
        return better

    def _as_infeasible(self, candidate: NLPCandidate) -> NonlinearResult | None:
        problem, proof = self._problem, candidate.proof
        if (crossed := problem.row_lb > problem.row_ub).any():
            return self._result(Status.INFEASIBLE, f"The limits of row {crossed.argmax()} cross.")
        if proof is None or proof.status != Status.INFEASIBLE:
            return None
        message = "No point within the bounds meets the linear constraints."
        result = self._result(Status.INFEASIBLE, message)
        if proof.certificate is not None:
            result.certificate = np.zeros(len(problem.linear))
            result.certificate[problem.linear] = proof.certificate
            result._check = partial(linear_rows_infeasible, proof)
        return result

    def _as_locally_infeasible(self, least_infeasible: Point) -> NonlinearResult:
        """Grant the status unless a feasible point is known."""
        if self._best and self._best.is_feasible(self._tol):
            return self._unsolved(Status.INACCURATE)
        if least_infeasible.is_regular():
            self._best = least_infeasible
        if not least_infeasible.violation.any() or least_infeasible.is_feasible(self._tol):
            return self._unsolved(Status.INACCURATE if self._best else Status.FAILED)
        return self._unsolved(Status.LOCALLY_INFEASIBLE)

    def _unsolved(self, status: Status, message: str = "") -> NonlinearResult:
        """Report the best point, with multipliers if it only misses the tolerance."""
        latest, evaluator = self._context.first_order.latest, self._context.evaluator
        if status == Status.INACCURATE and latest and self._ties_with_best(latest.point):
            return self._result_at(latest, status, message)
        result, point = self._result(status, message), self._best
        if point:
            result.residuals = {"primal": point.row_error}
        elif status == Status.TIME_LIMIT and not evaluator.count:  # in the first Jacobian
            point = evaluator.at(self._problem.domain.start)
        if point:
            result.x, result.objective = point.x.copy(), point.f
        return result

    def _ties_with_best(self, point: Point) -> bool:
        best = self._best or point
        return point.row_error <= self._tol and point.f <= best.f + _TIE * abs(best.f)

    def _result_at(self, found: Stationarity, status: Status, message: str = "") -> NonlinearResult:
        result = self._result(status, message)
        result.x, result.objective = found.point.x.copy(), found.point.f
        # Adding zero makes a copy without negative zeros.
        result.row_duals, result.bound_duals = found.y + 0.0, found.bound_duals + 0.0
        result.residuals = dict(found.residuals)
        return result

    def _message(self, status: Status) -> str:
        if self._problem.domain.is_one_point and status in _WHEN_ALL_FIXED:
            return _WHEN_ALL_FIXED[status]
        message = message_for(status, Subject.NLP)
        may_be_wrong = status == Status.INACCURATE and self._problem.has_written_derivatives
        return f"{message} Check the derivatives that you gave." if may_be_wrong else message

    def _result(self, status: Status, message: str) -> NonlinearResult:
        return new_result(
            NonlinearResult,
            status=status,
            message=message or self._message(status),
            method=self._context.method,
            budget=self._context.budget,
            tol=self._tol,
            evaluations=self._context.evaluator.count,
        )
