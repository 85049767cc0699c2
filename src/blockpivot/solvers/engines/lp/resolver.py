"""Re-solve one LP quickly under changing costs and limits, as branch and bound does."""

from math import inf
from typing import NamedTuple

import numpy as np

from blockpivot.models.inputs import Vector
from blockpivot.models.problems import QP
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.engines.lp.driver import Round, SimplexDriver
from blockpivot.solvers.engines.lp.settling import Settler
from blockpivot.solvers.engines.lp.state import Verdict

# This guides the quick pivots only. The answer is that of the settler, which has no tolerance.
_ROUND = Round(tol=1e-10, cost_perturbation=1e-7, bound_perturbation=1e-10)
_PIVOTS_PER_VARIABLE = 20  # far more than a run from a nearby basis takes, unless it stalls
_SETTLING_PIVOTS = 50  # beyond one for each variable and row; more would mean a cycle


class Resolved(NamedTuple):
    """The optimal value, the values of the variables and rows, and their reduced costs.

    If infeasible, `value` is inf and `reduced_costs` holds the proof. If unbounded, it is -inf and
    `values` is one unit along the ray.
    """

    value: float
    values: Vector
    reduced_costs: Vector
    noise: float = 0.0
    """What the rounding of the rows is worth."""


class Resolver:
    """The simplex method with an exact ending, on the rows of one problem.

    Vectors run over the variables and then the rows, in the problem's own units.
    """

    def __init__(self, problem: QP) -> None:
        self.driver = SimplexDriver(
            problem, pivots_per_variable=_PIVOTS_PER_VARIABLE, follow_bounds=False
        )
        self.units, self._state = self.driver.units, self.driver.state
        self.settler = Settler(self._state)

    def start_like(self, other: "Resolver", shared: np.ndarray) -> None:
        """Take the basis of an LP whose `shared` variables and rows are the first of ours."""
        state, old, count = self._state, other._state, len(shared)
        # The slacks of our further rows are basic.
        basic = np.append(np.isin(shared, old.basis), np.ones(len(self.units) - count, bool))
        state.basis[:] = np.argsort(~basic, kind="stable")[: state.m]
        state.values[:count] = (old.values * other.units)[shared] / self.units[:count]

    def tableau_rows(self, chosen: np.ndarray, budget: Budget) -> Vector:
        """Return how some entries change with each nonbasic one, in scaled units; NaN if unsure."""
        rates = np.empty((len(chosen), len(self.units)))
        for k, variable in enumerate(chosen):
            row = None if budget.is_over() else self.settler.rates_of(variable, budget)
            rates[k] = np.nan if row is None else row
        return rates

    def resolve(
        self, costs: Vector, lower: Vector, upper: Vector, budget: Budget
    ) -> Resolved | None:
        """Return an answer in which only rounding is left, or None if there is none to be had."""
        driver, settler = self.driver, self.settler
        state, units = self._state, self.units
        driver.load(costs, lower, upper)
        # Keep the updated factors of the last solve if they will do, and else insist on fresh ones.
        for lazy in (True, False):
            state.lazy = lazy
            for _ in driver.runs(_ROUND, budget):
                if driver.suspect >= 0:
                    break  # the settler can test that variable's row without a primal run
            verdict = settler.settle(driver.suspect, len(units) + _SETTLING_PIVOTS, budget)
            if verdict == Verdict.OPTIMAL:
                values = state.values * units
                reduced_costs = settler.reduced_costs * driver.cost_unit / units
                noise = settler.noise * driver.cost_unit
                return Resolved(float(costs @ values), values, reduced_costs, noise)
            if verdict == Verdict.INFEASIBLE:
                return Resolved(inf, np.zeros(len(units)), settler.weights / units)
            if verdict == Verdict.UNBOUNDED:
                far = state.values + state.ray / abs(state.ray).max()
                return Resolved(-inf, far * units, np.zeros(len(units)))
        return None
