"""Grant the candidates for a program with cones the status that the user's data allow."""

from math import inf
from typing import Any

import numpy as np

from blockpivot.models.cones.assessment import ConeAssessment
from blockpivot.models.cones.certificates import (
    heads_and_lengths,
    proves_infeasible,
    proves_unbounded,
)
from blockpivot.models.cones.problem import SOCP
from blockpivot.models.cones.result import ConeResult
from blockpivot.models.inputs import Vector
from blockpivot.models.messages import listed, message_for
from blockpivot.models.status import Status
from blockpivot.solvers.cones.candidate import ConeCandidate, Point
from blockpivot.solvers.core.budget import Budget, Stopped
from blockpivot.solvers.core.results import new_result

_NOT_EXACT = " They hold to the tolerance but not to rounding, so zeros may not be exact."
_UNDECIDED = (
    "No point passes the check, and no certificate rules one out; see the residuals. The best "
    "value may be approached without being reached, or the constraints may only just meet or only "
    "just conflict. Add bounds, loosen a cone a little, or rescale the data."
)
_REMOTE = (
    "The conditions hold beside their own terms, but those dwarf the data, so the value is in "
    "doubt. It may be approached without being reached. Otherwise rescale the data so that squares "
    "are nearer to 1, bound a norm instead of its square, or raise tol."
)
_WORST_ERROR = 0.5  # beyond this, residuals say nothing, and the later point is the better one


class ConeVerifier:
    """What the candidates of one solve have shown so far."""

    def __init__(self, problem: SOCP, tol: float, budget: Budget) -> None:
        self._problem, self._tol, self._budget = problem, tol, budget
        self._best: tuple[Point, ConeAssessment] | None = None
        self._rank = (True, inf)
        self._method = "interior_point"

    def examine(self, candidate: ConeCandidate) -> ConeResult | None:
        problem, point, self._method = self._problem, candidate.point, candidate.method
        if candidate.conflict is not None and proves_infeasible(problem, candidate.conflict):
            message = _conflict(problem, candidate.conflict)
            return self.result(Status.INFEASIBLE, message, certificate=candidate.conflict)
        if point is None:
            return None
        if candidate.ray is not None:
            if not proves_unbounded(problem, candidate.ray, point.x):
                return None
            status = Status.UNBOUNDED
            return self.result(
                status, message_for(status), x=point.x, objective=-inf, certificate=candidate.ray
            )
        found = ConeAssessment(problem, *point, self._tol)
        rank = not found.is_acceptable, min(found.error, _WORST_ERROR)
        if found.is_exact or (rank <= self._rank and found.error < inf):
            self._best, self._rank = (point, found), rank
        return self.last_resort() if found.is_exact or not candidate.can_improve else None

    def best_point(self) -> Point | None:
        return self._best[0] if self._best else None

    def last_resort(self) -> ConeResult | None:
        """Settle for the best point that meets the tolerance."""
        if not (self._best and self._best[1].is_acceptable):
            return None
        message = message_for(Status.OPTIMAL) + _NOT_EXACT * (not self._best[1].is_exact)
        return self._with_point(Status.OPTIMAL, message, *self._best)

    def best_so_far(self, stop: Stopped | None) -> ConeResult:
        p, stopped = self._problem, self._budget.stopped
        if not self._best:
            point = Point(np.clip(0.0, p.lb, p.ub), np.zeros_like(p.row_lb), np.zeros_like(p.h))
            self._best = point, ConeAssessment(p, *point, self._tol)
        doubt = _REMOTE if self._best[1].is_remote else _UNDECIDED
        message = message_for(stopped) if stopped else doubt
        return self._with_point(stopped or Status.INACCURATE, message, *self._best)

    def result(self, status: Status, message: str, **fields: Any) -> ConeResult:
        return new_result(
            ConeResult,
            status=status,
            message=message,
            method=self._method,
            budget=self._budget,
            tol=self._tol,
            problem=self._problem,
            **fields,
        )

    def _with_point(
        self, status: Status, message: str, point: Point, found: ConeAssessment
    ) -> ConeResult:
        return self.result(
            status,
            message,
            x=point.x,
            objective=found.objective,
            row_duals=point.y,
            cone_duals=point.z,
            bound_duals=found.bound_duals,
            residuals=found.residuals,
        )


def _conflict(problem: SOCP, certificate: Vector) -> str:
    m = len(problem.row_lb)
    involved = {"row": certificate[:m], "cone": heads_and_lengths(problem, certificate[m:])[0]}
    named = [listed(noun, np.flatnonzero(each)) for noun, each in involved.items() if each.any()]
    return f"No x within the bounds satisfies {', and '.join(named)}; see the certificate."
