"""A semismooth Newton method for the bounded LCP with any matrix. It may find no solution.

It solves Fischer's equations (fischer.py) for w = Mx + q by the damped steps of Facchinei and
Kanzow (1997), with a nonmonotone search on the squared residual (search.py). Departures: it starts
again from seeded random points, and block pivots make its answer exact.
"""

from collections.abc import Iterator
from itertools import islice
from math import sqrt
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.problems import LCP
from blockpivot.models.status import Status
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.engines.nonmonotone.fischer import (
    DAMPING,
    damped_step,
    fischer_residual,
    fischer_slopes,
)
from blockpivot.solvers.engines.nonmonotone.search import Direction, NonmonotoneNewton
from blockpivot.solvers.engines.qp.interior_point import InteriorPoint
from blockpivot.solvers.linalg.backends import in_best_storage
from blockpivot.solvers.reductions.scaling import balance, scaled

NAME = "semismooth_newton"
# The method is a heuristic, so it gets a few short descents, and then gives way to the next.
_STARTS, _STEPS = 6, 150
_PATIENCE = 20  # steps without progress
_LENGTHS = 30  # the shortest is 2e-9 of the step
# Up to this order, factoring a dense system takes less time than assembling a sparse one.
_ALWAYS_DENSE = 60
_LEAST_DAMPING = 1e-9  # keeps the damped system regular at a degenerate solution
# These are for the scaled problem, in which q and the rows of M have sizes of about 1.
_CONVERGED = 1e-12  # near rounding; pivots do the rest
_CLOSE = 1e-6  # a stall this near a solution is still worth a finish
_START_EXPONENTS = (-1, 2)  # the size of a solution is unknown, so random starts range over 0.1-100


def newton_candidates(
    problem: LCP, start: Vector | None, tol: float, budget: Budget
) -> Iterator[Candidate]:
    M = in_best_storage(problem.M)
    if len(problem.q) <= _ALWAYS_DENSE and sp.issparse(M):
        M = M.toarray()
    rows, columns = balance(M)
    size = abs(rows * problem.q).max(initial=0) or 1.0
    rows, columns = rows / size, columns * size
    equations = _LinearEquations(
        scaled(M, rows, columns), rows * problem.q, problem.lb / columns, problem.ub / columns
    )
    rng = np.random.default_rng(0)
    x = np.zeros(len(columns)) if start is None else start / columns
    for _ in range(_STARTS):
        x, error = _descend(equations, x, budget)
        point = equations.snapped(x, problem, columns)
        if error <= _CLOSE:
            finisher = InteriorPoint(problem, tol, symmetric=False)
            yield from finisher.warm_candidates(point, np.empty(0), budget, NAME)
        yield Candidate(Status.FAILED, point, method=NAME)
        x = rng.normal(size=len(x)) * 10 ** rng.uniform(*_START_EXPONENTS)


class _Point(NamedTuple):
    """A point, with w and Fischer's residual there."""

    x: Vector
    w: Vector
    residual: Vector


class _LinearEquations:
    """Fischer's equations for one LCP."""

    def __init__(self, M: Matrix, q: Vector, lb: Vector, ub: Vector) -> None:
        self._M, self._q, self.lb, self.ub = M, q, lb, ub

    def at(self, x: Vector) -> _Point:
        w = self._M @ x + self._q
        return _Point(x, w, fischer_residual(x, w, self.lb, self.ub))

    def merit(self, point: _Point) -> float:
        return float(point.residual @ point.residual)

    def directions(self, point: _Point, merit: float) -> list[Direction[_Point]]:
        x, w, residual = point
        by_x, by_w = fischer_slopes(x, w, self.lb, self.ub)
        damping = DAMPING * min(sqrt(merit), 1.0) + _LEAST_DAMPING
        try:
            step, half_slope = damped_step(self._M, residual, by_x, by_w, damping)
        except np.linalg.LinAlgError:
            return []
        return [Direction(lambda share: self.at(x + share * step), 2 * half_slope, _LENGTHS)]

    def snapped(self, x: Vector, problem: LCP, columns: Vector) -> Vector:
        """Return x in the user's units, exactly on the bounds that x - w lies beyond."""
        moved = x - (self._M @ x + self._q)
        inside = np.clip(x * columns, problem.lb, problem.ub)
        return np.select([moved <= self.lb, moved >= self.ub], [problem.lb, problem.ub], inside)


def _descend(equations: _LinearEquations, x: Vector, budget: Budget) -> tuple[Vector, float]:
    """Return the best point reached from x, and the norm of its residual."""
    start = equations.at(np.clip(x, equations.lb, equations.ub))
    newton = NonmonotoneNewton(equations, start, _PATIENCE)
    for point in islice(newton.steps(budget, _CONVERGED**2), _STEPS):
        error = sqrt(equations.merit(point))
        budget.log(f"{budget.iterations:6d}  Newton       {error:8.1e} error")
    return newton.best.x, sqrt(newton.least)
