"""The driver of the simplex method: scale an LP, load it, and alternate dual and primal runs.

A run perturbs the costs or the bounds against stalling, so its verdict is about a nearby LP. The
two users differ in how they get from there to an answer: method.py offers candidates to the
verifier, and resolver.py settles the basis exactly.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from blockpivot.models.inputs import Mask, Vector
from blockpivot.models.problems import QP
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.engines.lp.dual import dual_simplex
from blockpivot.solvers.engines.lp.primal import primal_simplex
from blockpivot.solvers.engines.lp.state import SimplexState, Verdict
from blockpivot.solvers.reductions.scaling import Scaling, chosen_scaling

# Every run may take this many pivots besides its share, so that a small LP is never cut short.
_SPARE_PIVOTS = 1000
# An artificial bound lies this far out: beyond most scaled solutions, and yet its rounding stays
# below the first tolerance.
_ARTIFICIAL_REACH = 1e6


class Round(NamedTuple):
    """The settings of a dual run and the primal run after it, in scaled units."""

    tol: float
    cost_perturbation: float
    bound_perturbation: float


class SimplexDriver:
    """Holds a `state` on the scaled rows of a problem, whose basis stays from run to run.

    Vectors run over the variables and then the rows. A value in the problem's own units is `units`
    times the one in the state. With `follow_bounds`, a variable that sits on a bound moves with
    it when the bound changes; otherwise it moves only if the new bound cuts it off.
    """

    def __init__(
        self,
        problem: QP,
        *,
        pivots_per_variable: int,
        follow_bounds: bool,
        scaling: Scaling | None = None,
    ) -> None:
        self.scaling = scaling or chosen_scaling(problem)
        self.scaled_problem = self.scaling.apply(problem)
        self.units = np.append(self.scaling.columns, 1 / self.scaling.rows)
        self.state = SimplexState(self.scaled_problem.A)
        self.cost_unit = 1.0
        """What one unit of the state's objective is in the problem's own."""
        self.suspect = -1
        """The basic variable that the last run, if dual, could not bring within its bounds."""
        self._pivots = pivots_per_variable * len(self.units) + _SPARE_PIVOTS
        self._follow_bounds = follow_bounds

    def load(
        self, costs: Vector, lower: Vector, upper: Vector, cost_unit: float | None = None
    ) -> None:
        """Take costs and limits in the problem's own units.

        Without a `cost_unit`, the largest scaled cost becomes 1.
        """
        units = self.units
        self._costs, self._lower, self._upper = costs * units, lower / units, upper / units
        self.cost_unit = cost_unit or abs(self._costs).max() or 1.0
        self._costs /= self.cost_unit
        self._reset_costs_and_bounds()

    def runs(self, settings: Round, budget: Budget, dual_first: bool = True) -> Iterator[Verdict]:
        """Run the dual method and then the primal one, and yield the verdict of each.

        At each yield the state has its true costs and bounds again. A caller that is content with
        the first verdict need not ask for the second.
        """
        state, (tol, cost_perturbation, bound_perturbation) = self.state, settings
        if dual_first:
            verdict = dual_simplex(state, tol, cost_perturbation, self._pivots, budget)
            # A run that ends infeasible leaves a unit cost on the variable at fault.
            self.suspect = int(abs(state.costs).argmax()) if verdict == Verdict.INFEASIBLE else -1
            self._reset_costs_and_bounds()
            yield verdict
        verdict = primal_simplex(state, tol, bound_perturbation, self._pivots, budget)
        self.suspect = -1
        self._reset_costs_and_bounds()
        yield verdict

    def run_within_artificial_bounds(self, settings: Round, budget: Budget) -> None:
        """Run the dual method from the slacks' basis, with a bound for each cost that lacks one.

        This stands for a first phase (Koberstein, 2005). Unlike shifted costs, it leaves the primal
        method nothing to do, unless a variable stays on such a bound. That one goes back.
        """
        state, start = self.state, self.state.values.copy()
        lacking = self.lacking_bounds()
        far = start - np.sign(state.costs) * _ARTIFICIAL_REACH
        state.values[lacking] = far[lacking]
        np.copyto(state.lower_bounds, far, where=lacking & (state.costs > 0))
        np.copyto(state.upper_bounds, far, where=lacking & (state.costs < 0))
        dual_simplex(state, settings.tol, settings.cost_perturbation, self._pivots, budget)
        np.copyto(state.values, start, where=lacking & (state.values == far))
        self._reset_costs_and_bounds()

    def lacking_bounds(self) -> Mask:
        """Mark the variables whose cost falls without limit."""
        costs = self._costs
        return (costs != 0) & np.isinf(np.where(costs > 0, self._lower, self._upper))

    def _reset_costs_and_bounds(self) -> None:
        """Write the costs and bounds last loaded over whatever the state holds."""
        state, lower, upper = self.state, self._lower, self._upper
        if self._follow_bounds:
            values = np.where(state.values == state.upper_bounds, upper, state.values)
            values = np.where(state.values == state.lower_bounds, lower, values)
            state.values[:] = np.where(np.isfinite(values), values, state.values)
        state.costs[:], state.lower_bounds[:], state.upper_bounds[:] = self._costs, lower, upper
