"""One run of the interior point method, in which the pairs are tightened as the barrier falls.

With a and b for the slacks of a pair's members, it solves

    minimise f(x)  subject to the rows, the bounds, and  a b <= t  for each pair,

and lowers t and the barrier parameter together (Raghunathan and Biegler, 2005). A member that is a
row gets a variable of its own, so that its sign holds at every iterate and its product has a
constant Hessian, as in Leyffer, López-Calva and Nocedal (2006). Departure: the members' own limits
are not relaxed, since the run only has to point to a piece.
"""

from dataclasses import dataclass
from enum import Enum, auto
from itertools import chain
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from blockpivot.models.bilevel.pairs import Choices, Pairs
from blockpivot.models.inputs import Vector
from blockpivot.models.nonlinear.problems import NLP
from blockpivot.solvers.bilevel.smooth.products import WithProducts
from blockpivot.solvers.bilevel.steps import charge_steps, steps_allowed
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.nonlinear.interior.barrier import (
    BarrierEnding,
    BarrierMethod,
    RestorationPhase,
)
from blockpivot.solvers.nonlinear.nlp.equations import NewtonEquations
from blockpivot.solvers.nonlinear.restarts import other_starts

_SHARE = 0.1  # to which the bound falls at each stage
# A stage ends at an error of this share of its bound, which makes mu a hundredth of the bound.
_ACCURACY = 0.1
_RUN_ITERATIONS = 3000  # the slowest runs that converge at all take about a thousand
_OTHER_STARTS = 6  # if a function is not finite at the first: once through their distances
_RESTORATION_GOAL = 1e-7  # its multipliers are as large as its penalty, so this is near rounding
_FEASIBLE = 100 * _RESTORATION_GOAL  # an infeasibility that this goal cannot tell from zero
# A member that holds falls tenfold in a stage, and so counts this many powers of ten smaller.
_RATE_WEIGHT = 4


class Opening(NamedTuple):
    """How a run begins."""

    bound: float
    mu: float
    adaptive: bool


class PathEnding(Enum):
    CENTRED = auto()
    INFEASIBLE = auto()  # the violation of the relaxation is at a local minimum
    STALLED = auto()


@dataclass(frozen=True)
class Guess:
    """A point near a minimum, with the duals of the rows and the limits that seem active."""

    x: Vector
    y: Vector
    sides: NDArray[np.int8]
    """1 for each variable and row that presses on its lower limit, and -1 for the upper."""


class RelaxedPath:
    """Follows the minimum of the relaxation, as its `bound` t on the products falls."""

    def __init__(self, problem: NLP, pairs: Pairs, budget: Budget) -> None:
        assert problem.tape is not None
        self._problem, self._pairs, self._budget = problem, pairs, budget
        self._inner = budget.inner()
        self._earlier: Vector | None = None
        self._n, self._m = n, m = len(problem.domain.lb), len(problem.row_lb)
        self._lifted = lifted = np.unique(pairs.index[pairs.index >= n]) - n
        places = np.arange(n + m)
        places[n + lifted] = n + np.arange(len(lifted))
        self._factors = places[pairs.index]
        signs = pairs.sign.prod(axis=1)
        functions = WithProducts(problem.tape, lifted, self._factors, pairs.limit, signs)
        self._equations = NewtonEquations(functions)

    def start(self, opening: Opening, iterations: int | None = None) -> bool:
        """Begin a run, and tell whether the functions are finite at the start or near it."""
        (bound, mu, adaptive), x = opening, self._problem.domain.start
        p, lifted, count = self._problem, self._lifted, len(self._pairs)
        rows = np.array([p.row_lb, p.row_ub])
        own, rows[:, lifted] = rows[:, lifted], 0
        products = np.array([[-inf], [bound]]).repeat(count, axis=1)
        lower, upper = np.hstack([[p.domain.lb, p.domain.ub], own, rows, products])
        self._barrier = BarrierMethod(self._equations, lower, upper, adaptive)
        self.bound, self._earlier = bound, None
        self._inner = self._budget.inner(steps_allowed(self._budget, iterations or _RUN_ITERATIONS))
        for each in chain([x], other_starts(p.domain, x, _OTHER_STARTS)):
            members = p.rows(each)[lifted]
            members[~np.isfinite(members)] = 0
            if self._barrier.start(np.append(each, members), mu):
                return True
        return False

    @property
    def x(self) -> Vector:
        return self._problem.domain.clip(self._barrier.x[: self._n])

    @property
    def objective(self) -> float:
        return float(self._barrier.outputs[-1] / self._equations.scales[-1])

    @property
    def iterations(self) -> int:
        """Those of the latest run."""
        return self._inner.iterations

    def has_reached(self, bound: float) -> bool:
        """Tell whether the bound has fallen to this one, rounding apart."""
        return self.bound * _SHARE**0.5 < bound

    def centre(self) -> PathEnding:
        """Solve the relaxation about as well as its bound warrants."""
        barrier, inner, goal = self._barrier, self._inner, _ACCURACY * self.bound
        before = inner.iterations
        ending, is_stuck = barrier.run(goal, inner, _RUN_ITERATIONS), False
        # Watched: the barrier method counts each iteration.
        while ending == BarrierEnding.BLOCKED and barrier.infeasibility > _RESTORATION_GOAL:
            phase = RestorationPhase(barrier)
            restored = phase.run(_RESTORATION_GOAL, inner, _RUN_ITERATIONS)
            phase.hand_back()
            if restored != BarrierEnding.RESTORED:
                is_stuck = restored == BarrierEnding.CONVERGED and barrier.infeasibility > _FEASIBLE
                break
            ending = barrier.run(goal, inner, _RUN_ITERATIONS)
        self._budget.follow(inner)
        charge_steps(self._budget, inner.iterations - before)
        if ending == BarrierEnding.CONVERGED:
            return PathEnding.CENTRED
        return PathEnding.INFEASIBLE if is_stuck else PathEnding.STALLED

    def tighten(self) -> None:
        self._earlier = self._slacks()
        self._barrier.tighten(self._m, _SHARE)
        self.bound *= _SHARE

    def piece(self) -> Choices:
        """Choose the member of each pair that heads for zero.

        Its rate of fall tells that in any units. Where the two fall alike, their sizes decide.
        """
        slacks = self._slacks()
        if self._earlier is not None:
            rates = np.where(self._earlier > 0, slacks / self._earlier, 0)
            slacks = slacks * np.minimum(rates, 1) ** _RATE_WEIGHT
        return slacks.argmin(axis=1).astype(np.int8)

    def guess(self) -> Guess:
        n, m, lifted, scales = self._n, self._m, self._lifted, self._equations.scales
        of_x, of_w, of_rows = np.split(self._barrier.active_set(), [n, n + len(lifted)])
        of_rows[lifted] = of_w
        y = self._barrier.y[:m] * scales[:m] / scales[-1]
        return Guess(self.x, y, np.append(of_x, of_rows[:m]))

    def _slacks(self) -> Vector:
        pairs = self._pairs
        return np.maximum(pairs.sign * (self._barrier.x[self._factors] - pairs.limit), 0)
