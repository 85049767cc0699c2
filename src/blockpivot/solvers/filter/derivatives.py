"""The optimality phase with the objective's gradient (variant CD of Ferreira, 2016)."""

from math import inf

import numpy as np

from blockpivot.models.inputs import Matrix
from blockpivot.models.nonlinear.conditions import terms_of
from blockpivot.solvers.filter.phase import EPSILON, Phase
from blockpivot.solvers.filter.points import Point
from blockpivot.solvers.filter.tangent import Step

_LARGEST_RADIUS = 100.0
_SHORTEST_STEP = 1e-15
_PATIENCE = 12  # steps below rounding that do not halve the error
_ESCAPES = 20


class DerivativePhase(Phase):
    _least_error, _idle, _escapes = inf, 0, 0

    def advance(self, z: Point) -> Point | None:
        hessian = self.curvature.at(z, self.y)
        step = self._step(z, hessian)
        if (
            step
            and self.curvature.is_exact
            and np.linalg.norm(step.y - self.y) > np.linalg.norm(self.y)
        ):
            # The rows' curvature had the wrong weights.
            hessian = self.curvature.at(z, step.y)
            step = self._step(z, hessian)
        if step is None:
            return None
        self.y = step.y
        if self._is_stationary(z, hessian, step):
            escaped = self._escape(z, hessian)
            self.solved = escaped is None
            return escaped
        assert self.latest is not None
        if step.gain() <= 10 * self.noise(z) or step.length < 1e3 * _SHORTEST_STEP:
            self._idle = 0 if self.latest.error < self._least_error / 2 else self._idle + 1
            self._least_error = min(self._least_error, self.latest.error)
        found = self._search(z, step) if self._idle <= _PATIENCE else None
        if found is None and self.curvature.forget():
            self.radius, self._idle = 1.0, _PATIENCE // 2
            return z
        if found is None:
            self._measure(z, hessian)
            self.solved = self.latest.error <= self.tol
        return found

    def _step(self, z: Point, hessian: Matrix) -> Step | None:
        while self.radius > _SHORTEST_STEP:
            if step := self.tangent.step(z, z.gradient, hessian, self.radius):
                return step
            self.radius /= 100
        return None

    def _is_stationary(self, z: Point, hessian: Matrix, step: Step) -> bool:
        """Beside the residuals, the model must see nothing to gain: a valley can hide its slope."""
        terms = terms_of(hessian, z.x, self.evaluator.problem.domain)
        self.latest = self.assess(z, z.gradient, terms, EPSILON * abs(z.f))
        flat = step.gain() <= 10 * self.noise(z) + 1e-24 * (terms @ z.units)
        if self.latest.error > self.tol or not (flat or step.length <= self.tol):
            return False
        self._measure(z, hessian)
        return self.latest.error <= self.tol

    def _measure(self, z: Point, hessian: Matrix) -> None:
        terms = self.curvature.terms(z, self.y, hessian)
        self.latest = self.assess(z, z.gradient, terms, EPSILON * abs(z.f))

    def _search(self, z: Point, step: Step, shortest: float = _SHORTEST_STEP) -> Point | None:
        """Shorten the step until it is accepted, and fit the radius to what was."""
        share = 1.0
        while (length := share * step.length) > shortest or share == 1:
            trial, ratio = self.attempt(z, step, share, 0.01 * length**2)
            if trial:
                if share < 1 or ratio < 0.25:
                    self.radius = max(length * (1.5 if ratio > 0.25 else 0.7), self.radius / 1e3)
                elif ratio > 0.7:
                    self.radius = min(max(self.radius, 3 * length), _LARGEST_RADIUS)
                return trial
            share *= 0.5 if ratio > -2 else 0.25
        return None

    def _escape(self, z: Point, hessian: Matrix) -> Point | None:
        """Leave a saddle point, which a symmetric start can lead to."""
        if not self.curvature.is_exact or self._escapes >= _ESCAPES:
            return None
        self._escapes += 1
        for step in self.tangent.escapes(z, z.gradient, hessian, self.y):
            trial = self._search(z, step, step.length / 100)
            if trial and trial.f < z.f - 100 * self.noise(z):
                return trial
        return None
