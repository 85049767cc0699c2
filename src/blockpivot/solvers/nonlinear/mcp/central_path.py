"""The central path of a nonlinear complementarity problem.

Each finite bound has a slack s, the distance of x from it, and a multiplier z. The path is

    F(x) = z_lower - z_upper,   s z = mu,   s > 0,   z > 0,

as mu falls to zero. A step costs one Jacobian and one factorization of J + diag(z / s), which is
regular for a monotone F however degenerate the solution is.

Source: Wright and Ralph (1996), with the predictor and corrector of Mehrotra (1992). Departures:

1. A few pairs often block a step that suits all the others. So longer steps are tried first, with
   those pairs put back on the path by the smoothing function of Chen and Harker (1993).
2. Steps are shortened by a nonmonotone search on the residual, not to stay near the path.
3. If F is not monotone, the path may fold. Short steps show that, and bring in a proximal term.
"""

from collections import deque
from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np

from blockpivot.models.inputs import Vector
from blockpivot.solvers.nonlinear.mcp.context import MCPContext, MCPPoint
from blockpivot.solvers.nonlinear.mcp.equations import NewtonEquations

_MOST_STEPS = 150  # several times what hard problems take
_TO_BOUNDARY = 0.995  # the share of the way to a bound that a step may go
_PUSH = 0.1  # in long steps: how far inside its bounds the first trial point is
# The start is this many Newton steps inside the bounds, since one too near them blocks the steps.
_START_MARGIN = 10
_MEMORY = 4  # a step may be as bad as the worst of so many before it
_LENGTHS = 12  # tried by halving
# A bent step is tried at these lengths, where they are this many times the straight one.
_BENT_SHARES, _WORTH_BENDING = (1.0, 0.5, 0.25), 1.3
_OFF_PATH = 0.01  # a product below this share of its goal is put back
# A step below the first share multiplies the proximal weight by the factor, and one above the
# second divides it. The weight starts at the least, and ends at 1, the size of a scaled row.
_SHORT, _LONG, _WEIGHT_FACTOR, _LEAST_WEIGHT = 0.1, 0.3, 10, 0.01


class Iterate(NamedTuple):
    point: MCPPoint
    slack: Vector
    multiplier: Vector
    imbalance: Vector
    """F(x) less the multipliers."""


class _Step(NamedTuple):
    x: Vector
    slack: Vector
    multiplier: Vector


class CentralPath:
    """The bounds are listed by their variable's `_index`, and a `_sign` that is 1 for a lower."""

    def __init__(self, context: MCPContext, equations: NewtonEquations) -> None:
        self._context, self._equations, self._weight = context, equations, 0.0
        p = context.problem
        self._domain, self._movable = p.domain, p.domain.lb < p.domain.ub
        lower, upper = (np.flatnonzero(np.isfinite(side) & self._movable) for side in (p.lb, p.ub))
        self._index = np.append(lower, upper)
        self._sign = np.repeat([1.0, -1.0], [len(lower), len(upper)])
        self._bound = np.append(p.lb[lower], p.ub[upper])

    def iterates(self, barrier: float) -> Iterator[tuple[Iterate, float]]:
        """Yield each iterate with its scaled error, from multipliers of `barrier` times |F|."""
        now, recent = self._start(barrier), deque[Iterate](maxlen=_MEMORY)
        for _ in range(_MOST_STEPS):
            if now is None:
                return
            self._equations.move_to(now.point)
            yield now, self._error(now)
            if self._context.budget.spend():
                return
            recent.append(now)
            step, mu = self._corrected_step(now)
            now = self._bent(now, step, mu) or self._straight(
                now, step, max(map(self._error, recent))
            )

    def sides(self, now: Iterate, earlier: Iterate) -> Vector:
        """Guess the active set: an active slack falls faster than its multiplier (Tapia, 1980)."""
        active = now.slack / earlier.slack < now.multiplier / earlier.multiplier
        return np.sign(self._by_variable(active * self._sign * now.multiplier / now.slack))

    def _start(self, barrier: float) -> Iterate | None:
        """Keep the user's values. A variable on its bound has none, so Newton's step sizes it."""
        domain, x = self._domain, self._domain.start
        on_bound = ((x <= domain.lb) | (x >= domain.ub)) & self._movable
        near = self._inside(_PUSH * domain.step_units(x) * on_bound)
        trial = self._centred(near, 1.0)
        if trial and on_bound.any():
            self._factor(trial)
            length = float(abs(self._step(trial, np.zeros(len(self._index))).x)[on_bound].mean())
            far = self._inside(np.where(on_bound, max(_START_MARGIN * length, _PUSH), 0.0))
            if start := self._centred(far, barrier):
                return start
        return trial and self._iterate(trial.point, trial.slack, barrier * trial.multiplier)

    def _inside(self, margin: Vector) -> Vector:
        lb, ub = self._domain.lb, self._domain.ub
        margin = np.minimum(margin, (ub - lb) / 2)
        return np.clip(self._domain.start, lb + margin, ub - margin)

    def _centred(self, x: Vector, barrier: float) -> Iterate | None:
        """Return the iterate at x whose products s z are all `barrier` times the mean of s |F|."""
        point, equations, index = self._context.at(x), self._equations, self._index
        slack = self._sign * (point.x[index] - self._bound)
        if not (point.is_finite() and slack.all()):
            return None
        equations.move_to(point)
        sizes = np.maximum(abs(point.w), _PUSH / equations.row_scales)[index]
        products = np.minimum(slack, equations.units[index]) * sizes
        return self._iterate(point, slack, barrier * products.sum() / max(len(index), 1) / slack)

    def _iterate(self, point: MCPPoint, slack: Vector, multiplier: Vector) -> Iterate:
        imbalance = (point.w - self._by_variable(self._sign * multiplier)) * self._movable
        return Iterate(point, slack, multiplier, imbalance)

    def _error(self, at: Iterate) -> float:
        """Return the root mean square of the imbalances and the products, in the latest scales."""
        rows, units = self._equations.row_scales, self._equations.units
        products = at.slack * at.multiplier * (rows / units)[self._index]
        imbalance = rows * at.imbalance
        return float(np.sqrt((imbalance @ imbalance + products @ products) / len(rows)))

    def _factor(self, now: Iterate) -> None:
        diagonal = self._by_variable(now.multiplier / now.slack)
        self._equations.factor(diagonal, self._movable, self._weight)

    def _corrected_step(self, now: Iterate) -> tuple[_Step, float]:
        """Return the step, and the mu that it heads for."""
        self._factor(now)
        affine = self._step(now, np.zeros(len(self._index)))
        if not len(self._index):
            return affine, 0.0
        share, gap = _longest(now, affine), now.slack @ now.multiplier
        left = (now.slack + share * affine.slack) @ (now.multiplier + share * affine.multiplier)
        mu = min(float(left / gap), 1.0) ** 3 * float(gap) / len(self._index)
        return self._step(now, mu - share * affine.slack * affine.multiplier), mu

    def _step(self, now: Iterate, products: Vector) -> _Step:
        """Return Newton's step towards these values of s z."""
        rhs = self._by_variable(self._sign * products / now.slack) - now.point.w
        dx = self._equations.solve(rhs)
        ds = self._sign * dx[self._index]
        return _Step(dx, ds, (products - now.multiplier * ds) / now.slack - now.multiplier)

    def _bent(self, now: Iterate, step: _Step, mu: float) -> Iterate | None:
        """Go beyond the first bound, if that gains half of what the straight step promises."""
        straight = _longest(now, step, _TO_BOUNDARY)
        # A slack times this, and its multiplier over it, are in the same unit.
        even = (self._equations.units * self._equations.row_scales)[self._index] ** -0.5
        for share in _BENT_SHARES:
            if share < _WORTH_BENDING * straight:
                break
            s, z = now.slack + share * step.slack, now.multiplier + share * step.multiplier
            goal = (1 - share) * now.slack * now.multiplier + share * mu
            is_off = (s <= 0) | (s * z < _OFF_PATH * goal)
            # Keep the difference of s and z, and give them the product that was meant.
            difference = s * even - z / even
            larger = (abs(difference) + np.sqrt(difference**2 + 4 * goal)) / 2
            on_path = np.where(difference > 0, larger, goal / larger) / even
            dx = share * step.x + self._by_variable(self._sign * np.where(is_off, on_path - s, 0))
            trial = self._moved(now, dx, np.where(is_off, goal / on_path, z))
            if trial and self._error(trial) < (1 - straight / 2) * self._error(now):
                self._weight /= _WEIGHT_FACTOR
                return trial
        return None

    def _straight(self, now: Iterate, step: _Step, reference: float) -> Iterate | None:
        share = _longest(now, step, _TO_BOUNDARY)
        for _ in range(_LENGTHS):
            trial = self._moved(now, share * step.x, now.multiplier + share * step.multiplier)
            if trial and self._error(trial) < reference:
                if share < _SHORT:
                    self._weight = min(max(_WEIGHT_FACTOR * self._weight, _LEAST_WEIGHT), 1.0)
                elif share > _LONG:
                    self._weight /= _WEIGHT_FACTOR
                return trial
            share /= 2
        return None

    def _moved(self, now: Iterate, dx: Vector, multiplier: Vector) -> Iterate | None:
        """Stop short of the domain's edge, which may be inside the pairs' bounds."""
        x, domain = now.point.x, self._domain
        dx = np.clip(dx, _TO_BOUNDARY * (domain.lb - x), _TO_BOUNDARY * (domain.ub - x))
        # Slacks are kept apart from x, in which a far bound would round them away.
        slack = now.slack + self._sign * dx[self._index]
        if not ((slack > 0) & (multiplier > 0)).all():
            return None
        return self._iterate(self._context.at(x + dx), slack, multiplier)

    def _by_variable(self, values: Vector) -> Vector:
        return np.asarray(np.bincount(self._index, values, len(self._movable)), float)


def _longest(now: Iterate, step: _Step, of_the_way: float = 1.0) -> float:
    """Return the share of a step, at most 1, that goes so far towards the first zero of s or z."""
    falls = -step.slack / now.slack, -step.multiplier / now.multiplier
    return of_the_way / max(of_the_way, *(fall.max(initial=-inf) for fall in falls))
