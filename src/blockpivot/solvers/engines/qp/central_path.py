"""A proximal predictor-corrector method for convex QPs, LPs and monotone LCPs.

Source: Mehrotra (1992), with the centrality correctors of Gondzio (1996) and the primal-dual
regularisation of Friedlander and Orban (2012), whose proximal centre is the current point. So
redundant rows and singular Hessians need no care. Departures: Krylov steps take the regularisation
out again wherever it would hold up a nearly singular problem, and a start that proves too small is
enlarged on the way.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import isfinite

import numpy as np
from numpy.typing import NDArray

from blockpivot.models.inputs import Vector
from blockpivot.models.problems import QP
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.engines.qp.interior_steps import InteriorIterate, PathEquations

_MOST_STEPS = 300  # several times what hard problems take
# A step makes progress if it lowers the error to this share. Badly centred iterates can take tens
# of steps to recover, unless mu has collapsed to nothing beside the error, which is final.
_PROGRESS = 0.9
_PATIENCE = 60
_COLLAPSED, _PATIENCE_IF_COLLAPSED = 1e-12, 5


@dataclass(frozen=True, slots=True, eq=False)
class Estimate:
    """A point near the solution. `sides` runs over variables and then rows.

    It is 1 where the lower limit looks active, -1 where the upper one does, and 0 elsewhere.
    `doubts` counts the limits whose side is still unclear. `blur` is mu beside the product of a
    typical inactive slack and a typical active multiplier, and so is the same at any origin.
    """

    x: Vector
    y: Vector
    sides: NDArray[np.int8]
    doubts: int
    blur: float
    error: float


class CentralPath:
    """The data must be scaled. An unsymmetric P needs equal primal and dual steps."""

    def __init__(self, problem: QP, equations: PathEquations, equal_steps: bool) -> None:
        self._iterate = InteriorIterate(problem, equations, equal_steps)
        self.x, self.y = self._iterate.x, self._iterate.y
        self.limit_count = self._iterate.limit_count
        self.best: Estimate | None = None

    def estimates(self, budget: Budget, from_error: float) -> Iterator[Estimate]:
        """Yield the iterates whose error is below `from_error`, until they stop improving."""
        point, least, idle = self._iterate, np.inf, 0
        point.start()
        for _ in range(_MOST_STEPS):
            error = point.measure()
            if not isfinite(error):
                return
            if budget.verbose:
                budget.log(f"{budget.iterations:6d}  interior     {error:8.1e} error")
            if error <= from_error:
                doubts, blur = point.guess_sides()
                arrays = self.x.copy(), self.y.copy(), point.sides.copy()
                estimate = Estimate(*arrays, doubts, blur, error)
                self.best = self.best if self.best and self.best.error <= error else estimate
                yield estimate
            least, idle = (error, 0) if error < _PROGRESS * least else (least, idle + 1)
            collapsed = idle > _PATIENCE_IF_COLLAPSED and point.mu < _COLLAPSED * error
            if idle > _PATIENCE or collapsed or budget.spend():
                return
            point.step()
