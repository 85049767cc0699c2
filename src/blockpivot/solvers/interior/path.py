"""A proximal predictor-corrector method for convex QPs, LPs and monotone LCPs.

Source: Mehrotra (1992), with one centrality corrector of Gondzio (1996) and the primal-dual
regularisation of Friedlander and Orban (2012), whose proximal centre is the current point. So
redundant rows and singular Hessians need no care. Departures: Krylov steps take the regularisation
out again wherever it would hold up a nearly singular problem, and a start that proves too small is
enlarged on the way.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import hypot
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from blockpivot.models.inputs import Vector
from blockpivot.models.problems import QP
from blockpivot.solvers.budget import Budget
from blockpivot.solvers.linalg.kkt import KKTSystem

_MOST_STEPS = 300
_PATIENCE = 60  # steps without progress
_DIVERGED = 1e14
_REGULARISATION = 1e-13
_PROXIMAL = 1e-20  # what stays of the regularisation after the Krylov steps
_KRYLOV_STEPS = 20
_INEXACTNESS = 1e-3  # the error left in a Newton step, relative to the residuals
_SHARE = 0.995  # of the way to the boundary
_GOOD_STEP = 0.7
_SHORT_STEP = 0.1
_MOST_LIFTS = 3


@dataclass(frozen=True, slots=True, eq=False)
class Estimate:
    """A point near the solution. `sides` runs over variables and then rows.

    It is 1 where the lower limit looks active, -1 where the upper one does, and 0 elsewhere.
    """

    x: Vector
    y: Vector
    sides: NDArray[np.int8]
    error: float


class _Direction(NamedTuple):
    x: Vector
    y: Vector
    slack: Vector
    price: Vector
    primal: float  # the longest steps that keep slacks and prices nonnegative
    dual: float


class CentralPath:
    """Each finite limit of a variable or a row has a slack and a price, both kept positive.

    The data must be scaled. P may be unsymmetric, and then primal and dual steps must be equal.
    """

    def __init__(self, problem: QP, kkt: KKTSystem, equal_steps: bool) -> None:
        self._problem, self._kkt, self._equal_steps = problem, kkt, equal_steps
        self._columns = problem.A.T
        m, n = problem.A.shape
        self._n, self._size = n, n + m
        lower = np.concatenate([problem.lb, problem.row_lb])
        upper = np.concatenate([problem.ub, problem.row_ub])
        self._pinned = pinned = lower == upper
        below = np.flatnonzero(np.isfinite(lower) & ~pinned)
        above = np.flatnonzero(np.isfinite(upper) & ~pinned)
        self._index = np.concatenate([below, above])
        self._sign = np.repeat([1.0, -1.0], [len(below), len(above)])
        self._limit = np.concatenate([lower[below], upper[above]])
        self._equality = pinned[n:]
        self._target = np.where(self._equality, problem.row_lb, 0.0)
        self._inequality = (np.isfinite(lower) | np.isfinite(upper))[n:] & ~self._equality
        self._moving = np.concatenate([~pinned[:n], self._equality | self._inequality])
        self._regularisation = _REGULARISATION

        self.x = np.clip(0.0, problem.lb, problem.ub)
        self.y = np.zeros(m)
        self._blocked = self._lifts = 0
        self._slack = self._price = np.ones(len(self._index))

    def estimates(self, budget: Budget, from_error: float) -> Iterator[Estimate]:
        """Yield the iterates whose error is below `from_error`, until they stop improving."""
        self._start()
        best, idle = np.inf, 0
        earlier = self._price / self._slack
        for _ in range(_MOST_STEPS):
            error = self._measure()
            if not (np.isfinite(error) and _largest(self.x, self.y) < _DIVERGED):
                return
            budget.log(f"{budget.iterations:6d}  interior     {error:8.1e} error")
            ratio = self._price / self._slack
            if error <= from_error:
                yield Estimate(self.x, self.y, self._sides(ratio, earlier), error)
            earlier = ratio
            best, idle = (error, 0) if error < 0.9 * best else (best, idle + 1)
            collapsed = idle > 5 and self._mu < 1e-12 * error
            if idle > _PATIENCE or collapsed or budget.spend():
                return
            self._step()

    def _gather(self, values: Vector) -> Vector:
        """Add up, for each variable and row, the values of its limits."""
        return np.bincount(self._index, values, self._size).astype(float, copy=False)

    def _sides(self, ratio: Vector, earlier: Vector) -> NDArray[np.int8]:
        """Compare price with slack, and which fell faster (El-Bakry, Tapia and Zhang, 1994)."""
        active = ratio * (ratio / earlier) ** 3 > 1
        sides = np.sign(self._gather(active * self._sign * ratio))
        return np.where(self._pinned, 1, sides).astype(np.int8)

    def _measure(self) -> float:
        """Compute the residuals, and return the largest relative one or the relative gap."""
        p, n = self._problem, self._n
        prices = self._gather(self._sign * self._price)
        self.y = np.where(self._equality, self.y, prices[n:])
        curvature, reaction, activity = p.P @ self.x, self._columns @ self.y, p.A @ self.x
        self._imbalance = (curvature + p.q - reaction - prices[:n]) * self._moving[:n]
        self._shortfall = (self._target - activity) * self._equality
        self._excess = self._distances(activity) - self._slack
        gap = float(self._slack @ self._price)
        self._mu = gap / max(len(self._index), 1)
        size = 1 + _largest(self.x, activity)
        return max(
            _largest(self._shortfall / size, self._excess / (size + self._slack)),
            _largest(self._imbalance) / (1 + _largest(curvature, p.q, reaction)),
            gap / (1 + abs(self.x @ curvature) + abs(self.x @ p.q)),
        )

    def _distances(self, activity: Vector) -> Vector:
        return self._sign * (np.concatenate([self.x, activity])[self._index] - self._limit)

    def _factor(self) -> None:
        n = self._n
        self._stiffness = 1 / (self._slack / self._price + _PROXIMAL)
        diagonal = self._gather(self._stiffness)
        diagonal[n:] = np.where(self._inequality, 1 / diagonal[n:], _PROXIMAL)
        diagonal[:n] += _PROXIMAL
        self._compliance = diagonal[n:]
        least = max(self._regularisation / 10, _REGULARISATION)
        self._regularisation = self._kkt.factor(diagonal, self._moving, least)
        self._weights = 1 / np.sqrt(1 + diagonal)
        residual = hypot(*map(np.linalg.norm, (self._imbalance, self._shortfall, self._excess)))
        self._goal = _INEXACTNESS * max(residual, min(self._mu, 1), 1e-13)

    def _direction(self, change: Vector, corrections: int = _KRYLOV_STEPS) -> _Direction:
        """Return the Newton step that changes each product of slack and price by `change`."""
        n = self._n
        pull = change / self._price - self._excess
        force = self._gather(self._sign * self._stiffness * pull)
        rhs = np.concatenate(
            [force[:n] - self._imbalance, force[n:] * self._compliance + self._shortfall]
        )
        step = self._kkt.solve(rhs, self._weights, self._goal, corrections)
        dy = -step[n:]
        step[n:] = (force[n:] - dy) * self._compliance
        price = self._stiffness * (pull - self._sign * step[self._index])
        slack = (change - self._slack * price) / self._price
        primal = 1 / max(-(slack / self._slack).min(initial=0), _SHARE)
        dual = 1 / max(-(price / self._price).min(initial=0), _SHARE)
        if self._equal_steps:
            primal = dual = min(primal, dual)
        return _Direction(step[:n], dy, slack, price, primal, dual)

    def _start(self) -> None:
        """Take a least squares point, and give it positive slacks and prices of equal product."""
        # Limits far from the origin should not pull the point toward them.
        distance = np.maximum(1, self._distances(self._problem.A @ self.x))
        self._slack, self._price = distance, 1 / distance
        self._measure()
        self._factor()
        move = self._direction(-np.ones(len(distance)))
        self.x, self.y = self.x + move.x, self.y + move.y
        if not len(distance):
            return
        slack = distance + move.slack
        slack = np.maximum(slack + max(0, -1.5 * slack.min()), 1)
        price = np.maximum(abs(self._price + move.price), self._price)
        mu = 10 * np.mean(np.minimum(slack, 1e3 * slack.min() + np.median(slack)) * price)
        self._slack = np.maximum(slack, np.sqrt(mu))
        self._price = mu / self._slack

    def _step(self) -> None:
        self._factor()
        products = self._slack * self._price
        move = self._direction(-products, 0 if len(products) else _KRYLOV_STEPS)
        if len(products):
            move = self._corrected(move, products)
        self._blocked = self._blocked + 1 if min(move.primal, move.dual) < _SHORT_STEP else 0
        if self._blocked > 1 and self._lifts < _MOST_LIFTS:
            self._lift(self._direction(-products))
            return
        primal, dual = _SHARE * move.primal, _SHARE * move.dual
        self.x, self._slack = self.x + primal * move.x, self._slack + primal * move.slack
        self.y, self._price = self.y + dual * move.y, self._price + dual * move.price

    def _lift(self, predictor: _Direction) -> None:
        """Move well away from the boundary: steps stay short if the solution dwarfs the point."""
        self._slack = self._slack + 10 * abs(predictor.slack).max()
        self._price = self._price + 10 * abs(predictor.price).max()
        self._blocked, self._lifts = 0, self._lifts + 1

    def _corrected(self, predictor: _Direction, products: Vector) -> _Direction:
        centring = min(1.0, self._products_along(predictor, 0.0).mean() / self._mu) ** 3
        # After a short predictor step, its second-order term in full would be far too large.
        short = min(predictor.primal, predictor.dual) < _SHORT_STEP
        trust = predictor.primal * predictor.dual if short else 1.0
        change = centring * self._mu - products - trust * predictor.slack * predictor.price
        move = self._direction(change)
        if min(move.primal, move.dual) > _GOOD_STEP:
            return move

        target, aimed = max(centring, 0.01) * self._mu, self._products_along(move, 0.3)
        change += np.maximum(np.clip(aimed, target / 10, 10 * target) - aimed, -10 * target)
        centred = self._direction(change)
        return centred if centred.primal + centred.dual > move.primal + move.dual + 0.03 else move

    def _products_along(self, move: _Direction, beyond: float) -> Vector:
        slack = self._slack + min(1.0, move.primal + beyond) * move.slack
        return slack * (self._price + min(1.0, move.dual + beyond) * move.price)


def _largest(*vectors: Vector) -> float:
    return max(float(abs(vector).max(initial=0.0)) for vector in vectors)
