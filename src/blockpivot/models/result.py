"""The answer to a problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from blockpivot.models.bilevel.problems import Bilevel
from blockpivot.models.cones.problem import SOCP
from blockpivot.models.inputs import Vector
from blockpivot.models.problems import LCP, QP, Problem
from blockpivot.models.status import Status
from blockpivot.models.verification.cases import Proof, proves_by_cases
from blockpivot.models.verification.checker import (
    crossed_limits,
    has_rows,
    is_solution,
    is_solution_with_rows,
    proves_infeasible,
    proves_unbounded,
)

_LABEL_WIDTH = len("bound_duals")  # the longest name in a repr
# Long vectors show only their ends, so that a repr stays short.
_PRINTING: dict[str, Any] = {"threshold": 8, "edgeitems": 3, "precision": 6, "linewidth": 88}


@dataclass(slots=True, eq=False, repr=False)
class Result:
    """What a solve found. Only the solvers create these.

    Attributes
    ----------
    status, message
        What the result promises, and the same in words.
    x
        The solution, or the best point found. None if the problem is infeasible.
    objective
        The objective at x; -inf if unbounded, and None for an LCP or without a point.
    row_duals, bound_duals
        Shadow prices: gradient = A' row_duals + bound_duals, positive at a lower limit.
    certificate
        If infeasible, a Farkas vector over the rows (None for crossed limits, or if an
        enumeration proved it). If unbounded, a ray from x.
    residuals
        Relative errors at x: "primal" (limits), "dual" (the worst gradient entry) and "gap".
    method, iterations, solve_time
        The method that finished, the pivots of all methods tried, and the seconds taken.
    """

    status: Status
    message: str
    x: Vector | None
    objective: float | None
    row_duals: Vector | None
    bound_duals: Vector | None
    certificate: Vector | None
    residuals: dict[str, float]
    method: str
    iterations: int
    solve_time: float
    _problem: Problem | SOCP | Bilevel | None
    _tol: float
    _proof: Proof | None = None

    @property
    def w(self) -> Vector | None:
        """Mx + q for an LCP: another name for `bound_duals`."""
        return self.bound_duals

    def verify(self) -> bool:
        """Check the solution and its duals, or the certificate, again on the problem's data.

        Returns False for a status that promises neither.
        """
        problem = self._problem
        if not isinstance(problem, Problem):
            return False
        if self.status in (Status.OPTIMAL, Status.LOCALLY_OPTIMAL):
            x, y, z = self.x, self.row_duals, self.bound_duals
            if x is None or y is None or z is None:
                return False
            if has_rows(problem):
                return is_solution_with_rows(problem, x, y, z, self._tol)
            return is_solution(problem, x, self._tol, z)
        if crossed_limits(problem):
            return self.status == Status.INFEASIBLE
        if self._proof and isinstance(problem, LCP):
            return self.status == Status.INFEASIBLE and proves_by_cases(problem, self._proof)
        if self.certificate is None:
            return False
        if self.status == Status.INFEASIBLE and isinstance(problem, LCP | QP):
            return proves_infeasible(problem, self.certificate)
        if self.status == Status.UNBOUNDED and isinstance(problem, QP):
            return proves_unbounded(problem, self.certificate, self.x, self._tol)
        return False

    def __repr__(self) -> str:
        with np.printoptions(**_PRINTING):
            shown = {
                "status": self.status,
                "message": self.message,
                "objective": self.objective,
                "x": self.x,
                "row_duals": self.row_duals if getattr(self.row_duals, "size", 0) else None,
                "bound_duals": self.bound_duals,
                "certificate": self.certificate,
                "residuals": ", ".join(f"{k} {v:.1e}" for k, v in self.residuals.items()) or None,
                "method": self.method,
                "iterations": self.iterations,
                "solve_time": f"{self.solve_time:.3g} s",
            }
            indent = " " * (_LABEL_WIDTH + len(": "))
            return "\n".join(
                f"{name:>{_LABEL_WIDTH}}: " + str(value).replace("\n", "\n" + indent)
                for name, value in shown.items()
                if value is not None
            )
