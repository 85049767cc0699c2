"""The answer to a program with second-order cones."""

from dataclasses import dataclass

from blockpivot.models.inputs import Vector
from blockpivot.models.result import Result


@dataclass(slots=True, eq=False, repr=False)
class ConeResult(Result):
    """A `Result` with `cone_duals`, one for each row of G. `SOCP` gives their signs.

    The `certificate` of an infeasible problem runs over the rows of A and then those of G.
    """

    cone_duals: Vector | None = None

    def verify(self) -> bool:
        return self.status == "optimal" and max(self.residuals.values()) <= self._tol
