"""Finish from a nearly optimal point by Newton steps on its active set.

Each step solves the QP of the Lagrangian's second-order model, by block pivots from the last active
set (Wilson, 1963). Active variables thus land exactly on their bounds and inactive multipliers on
zero, and the error falls quadratically. There is no line search: steps that stop gaining end it.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from blockpivot.models.inputs import Mask, Vector
from blockpivot.models.nonlinear.conditions import unseen_change
from blockpivot.models.nonlinear.measures import is_finite
from blockpivot.models.problems import QP
from blockpivot.solvers.core.stopping import count_step
from blockpivot.solvers.engines.qp.active_set import ActiveSetPivots
from blockpivot.solvers.engines.qp.pivot_rules import NONLINEAR_CROSSOVER, PivotRule
from blockpivot.solvers.nonlinear.nlp.context import NLPContext
from blockpivot.solvers.nonlinear.nlp.equations import (
    NewtonEquations,
    landing,
    limits_of_step,
    linearise_within,
)

# At a singular minimum Newton's method gains only a fixed share a step, and may need this many.
_MOST_STEPS = 100
_PIVOTS = 8  # of one step; with a guess that needs more, the barrier method had better go on
_PROGRESS = 0.9  # the share to which the error must fall
_PATIENCE = 2  # steps without progress: one that changes the active set may raise the error
# A point is offered at this share of `tol`, which costs at most one more step and passes the
# verifier's stricter tests at once; or at `tol` itself, if rounding has stopped the progress.
_MARGIN = 1e-3
_REGULARISED_SHARE = 1e-6  # of the model's largest entry; refinement takes this much out at once
# A variable whose curvature changes its slope by this share, on the way to its bound, may have a
# singularity there. It then keeps the second share of its distance.
_SINGULAR_CURVATURE = 1e-4
_KEPT_DISTANCE = 1e-2

_Solution = tuple[Vector, Vector, float]


class Crossover:
    """Works on the scaled functions of the equations."""

    def __init__(self, context: NLPContext, equations: NewtonEquations) -> None:
        self._context, self._equations, self._domain = context, equations, context.problem.domain
        self._limits = equations.scaled_limits(context.problem)
        self._row_lb, self._row_ub = (each[len(self._domain.lb) :] for each in self._limits)

    def solutions(self, x: Vector, y: Vector, sides: NDArray[np.int8]) -> Iterator[_Solution]:
        """Yield each x that seems to meet the conditions, with the user's multipliers and value."""
        yield from self._by_newton(x, y.copy(), sides.copy())
        yield from self._by_snapping(x, y, sides)

    def _by_snapping(self, x: Vector, y: Vector, sides: NDArray[np.int8]) -> Iterator[_Solution]:
        """Put the point on its active set as it is. Dependent limits can defeat Newton's steps."""
        equations, domain, n = self._equations, self._domain, len(x)
        x = np.where(sides[:n] > 0, domain.lb, np.where(sides[:n] < 0, domain.ub, x))
        y = np.where((sides[n:] * y > 0) | (self._row_lb == self._row_ub), y, 0.0)
        outputs = equations.values_at(x)
        steep = linearise_within(equations, x, y, domain.lb, domain.ub)
        if steep is None or not is_finite(outputs):
            return
        # The barrier relaxes the rows a little, and a huge multiplier makes that worth something.
        values, tol = outputs[:-1], self._context.tol
        bought = abs(y) @ abs(values - np.clip(values, self._row_lb, self._row_ub))
        if bought <= tol * abs(outputs[-1]) and self._errors(x, y, outputs)[1] <= tol:
            yield self._unscaled(x, y, outputs)

    def _unscaled(self, x: Vector, y: Vector, outputs: Vector) -> _Solution:
        scales = self._equations.scales
        return x, y * scales[:-1] / scales[-1], outputs[-1] / scales[-1]

    def _by_newton(self, x: Vector, y: Vector, sides: NDArray[np.int8]) -> Iterator[_Solution]:
        equations, domain, tol = self._equations, self._domain, self._context.tol
        outputs, least, idle = equations.values_at(x), np.inf, 0
        for number in range(_MOST_STEPS):
            steep = linearise_within(equations, x, y, domain.lb, domain.ub)
            if steep is None or not is_finite(outputs):
                return
            if not np.count_nonzero(equations.gradient) and y.any():
                y = np.zeros(len(y))  # any other multipliers would only cancel each other
                linearise_within(equations, x, y, domain.lb, domain.ub)
            if number or not np.count_nonzero(sides):
                error, relative = self._errors(x, y, outputs)
                least, idle = (error, 0) if error < _PROGRESS * least else (least, idle + 1)
                if relative <= (tol if idle else _MARGIN * tol):
                    yield self._unscaled(x, y, outputs)
                    linearise_within(equations, x, y, domain.lb, domain.ub)  # the verifier used it
                if idle >= _PATIENCE:
                    return
            count_step(self._context.budget)
            if not (step := self._newton_step(x, y, outputs, sides, steep)):
                return
            following, y, sides = step
            outputs = equations.values_at(following)
            if not is_finite(outputs):
                following = self._short_of_singular_bounds(x, following, y)
                outputs = equations.values_at(following)
            x = following

    def _errors(self, x: Vector, y: Vector, outputs: Vector) -> tuple[float, float]:
        context, domain, unit = self._context, self._domain, self._equations.scales[-1]
        unseen = unit * unseen_change(
            outputs[-1] / unit, context.lookout.history.first, context.tol
        )
        floor = unseen / context.tol
        return self._equations.errors(x, y, outputs, *self._limits, domain.least_sizes, floor)

    def _newton_step(
        self, x: Vector, y: Vector, outputs: Vector, sides: NDArray[np.int8], steep: Mask
    ) -> tuple[Vector, Vector, NDArray[np.int8]] | None:
        equations, budget, n = self._equations, self._context.budget, len(x)
        limits = limits_of_step(x, outputs, *self._limits, steep)
        model = QP._of_checked(equations.P, equations.gradient, equations.A, *limits)
        pivots, inner = ActiveSetPivots(model, equations, self._rule()), budget.inner(_PIVOTS)
        pivots.start(np.zeros(n), y, sides)
        found = pivots.pivot(inner)
        budget.follow(inner)
        if not found:
            return None
        (step, y), sides = pivots.point(), pivots.active_set()
        return *landing(x, step, y, sides, *self._limits, steep), sides

    def _rule(self) -> PivotRule:
        """On a flat tail the whole model fades, and the regularisation must fade with it."""
        rule, least = NONLINEAR_CROSSOVER, _REGULARISED_SHARE * self._equations.largest_entry()
        return rule._replace(regularisation=least) if 0 < least < rule.regularisation else rule

    def _short_of_singular_bounds(self, x: Vector, following: Vector, y: Vector) -> Vector:
        """x log x has no value at 0, but its minimum may be so near that the model lands there."""
        equations, domain = self._equations, self._domain
        landed = (following <= domain.lb) | (following >= domain.ub)
        change = abs(equations.P.diagonal() * (x - following))
        singular = landed & (change > _SINGULAR_CURVATURE * equations.reduced_gradient(y)[1])
        return np.where(singular, following + _KEPT_DISTANCE * (x - following), following)
