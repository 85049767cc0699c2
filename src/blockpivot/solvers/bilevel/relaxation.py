"""Solve a program again and again, with some members of its pairs imposed."""

from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from blockpivot.models.bilevel.pairs import MPCC, Choices, with_limits
from blockpivot.models.inputs import Vector
from blockpivot.models.problems import QP
from blockpivot.models.status import Status
from blockpivot.solvers.auto import auto_claims, is_linear
from blockpivot.solvers.budget import Budget
from blockpivot.solvers.convexity import Convexity
from blockpivot.solvers.job import Job
from blockpivot.solvers.referee import judge
from blockpivot.solvers.simplex.resolver import Resolver

TIGHT = 1e-9
"""A scaled slack below this counts as zero."""


class OutOfBudget(Exception):
    """The budget's `stopped` says why."""


@dataclass(slots=True)
class Solved:
    """`value` is inf if infeasible, -inf if unbounded, and NaN if the engines could not tell.

    `values` and `prices` run over variables and rows. If unbounded, `values` is far along the
    ray; if infeasible, `prices` are the weights of the certificate.
    """

    value: float
    values: Vector
    prices: Vector
    slacks: Vector
    """Of both members of each pair, in comparable units."""

    @property
    def violations(self) -> Vector:
        return self.slacks.min(axis=1)

    @property
    def is_complementary(self) -> bool:
        return self.value < inf and not (self.violations > TIGHT).any()

    def nearest_piece(self, choices: Choices) -> Choices:
        return np.where(choices >= 0, choices, self.slacks.argmin(axis=1)).astype(np.int8)


class Relaxation:
    """An LP goes to the warm simplex core, and is checked there; all else goes to `auto`."""

    def __init__(self, problem: MPCC, budget: Budget) -> None:
        self.problem, self.pairs, self._budget = problem, problem.pairs, budget
        self.lower, self.upper = problem.limits
        self.is_linear = is_linear(problem.program)
        self._simplex = Resolver(problem.program)
        self.units = self._simplex.units
        self.costs = np.pad(problem.program.q, (0, len(problem.program.row_lb)))
        self._last: tuple[Vector | None, Vector | None] = None, None
        self.solves = 0
        self.is_at_vertex = False
        """Whether the last answer was that of the simplex core's own basis."""

    def solve(self, choices: Choices, costs: Vector | None = None) -> Solved:
        """Minimise the objective or, in its place, some costs on the variables and rows."""
        if self._budget.spend():
            raise OutOfBudget
        self.solves += 1
        lower, upper = self.pairs.impose(choices, self.lower, self.upper)
        inner, found = self._budget.inner(), None
        if (crossed := lower > upper).any():
            found = inf, np.zeros(len(lower)), crossed.astype(float)
        elif self.is_linear or costs is not None:
            found = self._simplex.resolve(
                self.costs if costs is None else costs, lower, upper, inner
            )
        self.is_at_vertex = found is not None
        value, values, prices = found or self._by_engine(costs, lower, upper, inner)
        self._budget.follow(inner)
        if self._budget.stopped:
            raise OutOfBudget
        return Solved(
            value, values, prices, self.pairs.slacks(values) / self.units[self.pairs.index]
        )

    def size_at(self, values: Vector) -> float:
        """Return the size of the objective's terms."""
        p = self.problem.program
        x = abs(values[: len(p.q)])
        floor = 1e-3 * (abs(p.q) * self.units[: len(x)]).max()
        return float(x @ abs(p.q) + (0 if self.is_linear else x @ (abs(p.P) @ x)) + floor)

    def start_like(self, other: "Relaxation", shared: np.ndarray) -> None:
        self._simplex.start_like(other._simplex, shared)

    def tableau_rows(self, chosen: np.ndarray) -> Vector:
        return self._simplex.tableau_rows(chosen)

    def basis(self) -> Any:
        return self._simplex.snapshot() if self.is_linear else None

    def return_to(self, basis: Any) -> None:
        if basis is not None:
            self._simplex.restore(basis)

    def _by_engine(
        self, costs: Vector | None, lower: Vector, upper: Vector, budget: Budget
    ) -> tuple[float, Vector, Vector]:
        p, zero = with_limits(self.problem.program, lower, upper), np.zeros(len(lower))
        if costs is not None:
            n = len(p.q)
            p = QP._of_checked(
                0 * p.P, costs[:n] + costs[n:] @ p.A, p.A, p.row_lb, p.row_ub, p.lb, p.ub
            )
        result = judge(Job(p, 1e-9, budget, Convexity(p, True), *self._last), auto_claims)
        x, ray = result.x, result.certificate
        if result.status == Status.INFEASIBLE:
            return inf, zero, zero if ray is None else np.append(-ray @ p.A, ray)
        if result.status == Status.UNBOUNDED and x is not None and ray is not None:
            return -inf, self.problem.values(x + ray / abs(ray / self.units[: len(x)]).max()), zero
        if result.status != Status.OPTIMAL or x is None or result.objective is None:
            return np.nan, zero, zero
        self._last = x, result.row_duals
        assert result.bound_duals is not None and result.row_duals is not None
        prices = np.append(result.bound_duals, result.row_duals)
        return result.objective, self.problem.values(x), prices
