"""The answer to a program with second-order cones."""

from dataclasses import dataclass

import numpy as np

from blockpivot.models.cones.assessment import ConeAssessment
from blockpivot.models.cones.certificates import proves_infeasible, proves_unbounded
from blockpivot.models.cones.problem import SOCP
from blockpivot.models.inputs import Vector
from blockpivot.models.result import Result
from blockpivot.models.status import Status
from blockpivot.models.verification.checker import crossed_limits


@dataclass(slots=True, eq=False, repr=False)
class ConeResult(Result):
    """A `Result` with `cone_duals`, one for each row of G. `SOCP` gives their signs.

    The `certificate` of an infeasible problem runs over the rows of A and then those of G.
    """

    cone_duals: Vector | None = None

    def verify(self) -> bool:
        """Check the solution and its duals, or the certificate, again on the problem's data."""
        problem, x, certificate = self._problem, self.x, self.certificate
        if not isinstance(problem, SOCP):
            return False
        if not len(problem.cones):
            return self._as_of_qp(problem).verify()
        if self.status == Status.INFEASIBLE:
            if certificate is None:
                return bool(crossed_limits(problem._without_cones()))
            return proves_infeasible(problem, certificate)
        if self.status == Status.UNBOUNDED:
            return not (x is None or certificate is None) and proves_unbounded(
                problem, certificate, x
            )
        return self.status in (Status.OPTIMAL, Status.LOCALLY_OPTIMAL) and self._solves(problem)

    def _solves(self, problem: SOCP) -> bool:
        x, y, z, bound_duals = self.x, self.row_duals, self.cone_duals, self.bound_duals
        if x is None or y is None or z is None or bound_duals is None:
            return False
        shapes = [np.shape(each) for each in (x, bound_duals, y, z)]
        if shapes != [each.shape for each in (problem.q, problem.q, problem.row_lb, problem.h)]:
            return False
        found = ConeAssessment(problem, x, y, z, self._tol)
        return found.is_acceptable and np.allclose(bound_duals, found.bound_duals, self._tol, 0)

    def _as_of_qp(self, problem: SOCP) -> Result:
        result = Result(**{name: getattr(self, name) for name in Result.__dataclass_fields__})
        result._problem = problem._without_cones()
        return result
