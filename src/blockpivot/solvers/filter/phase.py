"""What the optimality phase does alike, with and without derivatives."""

from dataclasses import dataclass
from math import inf, isfinite, sqrt

import numpy as np

from blockpivot.models.inputs import Vector
from blockpivot.models.nonlinear.conditions import Yardstick, first_order_errors
from blockpivot.solvers.filter.acceptance import Filter
from blockpivot.solvers.filter.curvature import Curvature
from blockpivot.solvers.filter.points import Evaluator, Point
from blockpivot.solvers.filter.restoration import Restorer
from blockpivot.solvers.filter.tangent import Step, Tangent

EPSILON = float(np.finfo(float).eps)
FEASIBLE = 1e-14
"""A relative violation that is rounding."""
_SUFFICIENT = 0.01


@dataclass(frozen=True)
class Stationarity:
    """How near a point is to meeting the first-order conditions, and what that was judged by."""

    point: Point
    gradient: Vector
    y: Vector
    yardstick: Yardstick
    residuals: dict[str, float]
    bound_duals: Vector

    @property
    def error(self) -> float:
        return max(self.residuals.values())


class Phase:
    """A subclass has `advance(z)`, which returns the next iterate, or None if there is none."""

    corrections = 2
    """The most steps by which a trial point is pulled back to the rows."""

    def __init__(
        self, evaluator: Evaluator, restorer: Restorer, filter: Filter, start: Point, tol: float
    ) -> None:
        self.evaluator, self.restorer, self.filter, self.tol = evaluator, restorer, filter, tol
        self.tangent, self.curvature = Tangent(evaluator, start), Curvature(evaluator)
        self.y = np.zeros(len(start.rows))
        self.radius = 1.0
        self.latest: Stationarity | None = None
        self.solved = False
        self.last_trial: Point | None = None
        self._largest = 0.0

    def advance(self, z: Point) -> Point | None:
        raise NotImplementedError

    def infeasibility(self, point: Point) -> float:
        h = self.restorer.infeasibility(point)
        return h if h > FEASIBLE else 0.0

    def noise(self, z: Point) -> float:
        """Return the rounding error of the Lagrangian."""
        return 10 * EPSILON * (abs(z.f) + abs(self.y) @ (abs(z.jacobian) @ abs(z.x)))

    def assess(
        self, z: Point, gradient: Vector, curvature: Vector, rounding: float
    ) -> Stationarity:
        problem = self.evaluator.problem
        if not self._largest:
            self._largest = max((abs(gradient) + curvature).max(), 1.0)
        largest = max(self._largest, abs(gradient).max()) / sqrt(self.tol)
        yardstick, known = Yardstick(curvature, rounding, largest), (gradient, z.rows, z.jacobian)
        errors = first_order_errors(problem, z.x, known, self.y, yardstick, self.tol)
        return Stationarity(z, gradient, self.y, yardstick, *errors)

    def attempt(
        self, z: Point, step: Step, share: float, goal: float
    ) -> tuple[Point | None, float]:
        """Try a share of the step; return the point if accepted, and its gain over the model's.

        Departure: the gain is the Lagrangian's, which the model describes. The objective's own can
        be negative for Newton's step, however near the solution.
        """
        self.evaluator.spend()
        self.filter.price = float(np.linalg.norm(step.y / self.restorer.weights))
        direction, length = share * step.direction, share * step.length
        trial, excess = self.restorer.corrected(
            z.after(direction), z, step.y != 0, max(goal, FEASIBLE), self.corrections
        )
        if not excess <= 0.1 * length + 100 * FEASIBLE or not isfinite(trial.f):
            return None, -inf
        self.last_trial = trial
        drift = trial.rows - z.rows - z.jacobian @ (direction * z.units)
        gain, predicted, noise = z.f - trial.f + step.y @ drift, step.gain(share), self.noise(z)
        if predicted <= 10 * noise:
            ratio, fits = 1.0 if gain >= -1e3 * noise else -1.0, True
        else:
            ratio = gain / predicted
            fits = self.filter.accepts(trial.f, self.infeasibility(trial))
        return trial if ratio > _SUFFICIENT and fits and trial.is_regular() else None, ratio
