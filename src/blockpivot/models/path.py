"""The solution of a problem as a piecewise-linear function of one parameter."""

from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from blockpivot.models.drawing import axes
from blockpivot.models.inputs import Vector, as_matrix
from blockpivot.models.problems import LCP
from blockpivot.models.status import Status
from blockpivot.models.verification import is_solution, proves_infeasible


class ParametricLCP:
    """w = Mx + q + t * direction, with t kept as a last, fixed variable.

    Its term then counts towards the size of each row, even where it cancels q.
    """

    def __init__(self, problem: LCP, direction: Vector, irreversible: NDArray[np.bool_]) -> None:
        self.problem, self.direction, self.irreversible = problem, direction, irreversible
        wide = sp.hstack([sp.csr_array(problem.M), sp.csr_array(direction[:, None])], format="csr")
        wide.resize(len(direction) + 1, len(direction) + 1)
        self._matrix = as_matrix("M", wide)

    def at(self, t: float, before: Vector | None = None) -> LCP:
        """Return the problem at t, where irreversible variables cannot go below `before`."""
        p = self.problem
        lb = p.lb if before is None else np.where(self.irreversible, before, p.lb)
        return LCP(self._matrix, np.append(p.q, 0), lb=np.append(lb, t), ub=np.append(p.ub, t))

    def ends_at(self, t: float, sign: float, x: Vector, y: Vector, tol: float) -> bool:
        """Tell whether the Farkas vector y rules out every solution just beyond t."""
        slope = sign * (self.direction @ y)
        if not slope < 0:
            return False
        p = self.problem
        limits = np.nan_to_num(abs(np.array([p.lb, p.ub])), posinf=0).max(axis=0)
        size = abs(y) @ (abs(p.q) + abs(t * self.direction) + abs(p.M) @ limits)
        beyond = t - sign * 10 * max(tol, 1e-9) * float(size / slope or -1)
        return any(proves_infeasible(self.at(beyond, low), np.append(y, 0)) for low in (None, x))


@dataclass(slots=True, eq=False, repr=False)
class Path:
    """What `solution_path` found. Call it with a value of the parameter to get x there.

    Attributes
    ----------
    status, message
        `optimal` if the whole range is covered, and `infeasible` if no solution lies beyond `end`.
    breakpoints, points
        The values of the parameter at the corners, and a row of x for each. A value that occurs
        twice is a jump, and every point between its rows is a solution.
    end
        The last value covered. If it is infinite, x goes on from the last corner with `slope`.
    certificate
        If infeasible, the Farkas vector that holds beyond `end`.
    iterations, solve_time
        The pivots, and the seconds taken.
    """

    status: Status
    message: str
    breakpoints: Vector
    points: Vector
    end: float
    slope: Vector | None
    certificate: Vector | None
    iterations: int
    solve_time: float
    _family: ParametricLCP
    _sign: float
    _tol: float

    def __call__(self, t: float) -> Vector:
        corners, sign = self._sign * self.breakpoints, self._sign
        if not (len(corners) and corners[0] <= sign * t <= sign * self.end and abs(t) < inf):
            covered = f"{self.breakpoints[0]:g} to {self.end:g}" if len(corners) else "nothing"
            raise ValueError(f"the path covers {covered}, and not {t!r}")
        k = int(np.searchsorted(corners, sign * t))
        if k == len(corners):
            assert self.slope is not None
            return self.points[-1] + (t - self.breakpoints[-1]) * self.slope
        if corners[k] == sign * t:
            return self.points[k].copy()
        share = (sign * t - corners[k - 1]) / (corners[k] - corners[k - 1])
        return self.points[k - 1] + share * (self.points[k] - self.points[k - 1])

    def verify(self) -> bool:
        """Check every corner again, and the certificate. False for a status that claims neither."""
        family, tol, before = self._family, self._tol, None
        for t, x in zip(self.breakpoints, self.points, strict=True):
            if not is_solution(family.at(t, before), np.append(x, t), tol):
                return False
            before = x
        if self.status == Status.INFEASIBLE and self.certificate is not None:
            if before is None:
                return proves_infeasible(family.at(self.end), np.append(self.certificate, 0))
            return family.ends_at(self.end, self._sign, before, self.certificate, tol)
        return self.status == Status.OPTIMAL

    def plot(self, ax: Any = None) -> Any:
        """Draw every entry of x against the parameter, and return the Matplotlib axes."""
        ax = axes(ax)
        ax.plot(self.breakpoints, self.points, marker=".", linewidth=1)
        ax.set(xlabel="parameter", ylabel="x")
        ax.grid(alpha=0.3)
        return ax

    def __repr__(self) -> str:
        return f"{self.status}, with {len(self.breakpoints)} breakpoints: {self.message}"
