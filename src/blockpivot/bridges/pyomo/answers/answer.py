"""The answer to a model, in the model's own terms, and how it is loaded."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import islice
from math import inf
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base import Suffix
from pyomo.core.base.enums import TraversalStrategy
from pyomo.core.base.var import VarData
from pyomo.core.staleflag import StaleFlagManager

from blockpivot.bridges.pyomo.read.data import ModelData
from blockpivot.models.inputs import Vector
from blockpivot.models.result import Result
from blockpivot.models.status import Status

SOLVED = (Status.OPTIMAL, Status.LOCALLY_OPTIMAL)
STOPPED = (Status.TIME_LIMIT, Status.ITERATION_LIMIT, Status.INTERRUPTED)
# An unfinished point has its objective reported only if it is feasible to the default `tol`.
_FEASIBILITY_TOL = 1e-9
SUFFIXES = ("dual", "rc", "slack")


class Work(NamedTuple):
    """What a method did outside the engine's runs."""

    method: str | None = None
    iterations: int = 0
    seconds: float = 0.0


@dataclass(frozen=True, slots=True)
class ModelAnswer:
    """A status, the point to load if there is one, and the multipliers if it is a solution."""

    model: ModelData
    status: Status
    message: str
    runs: list[Result] = field(default_factory=list)
    """The engine's results; none if reading the model settled the matter."""
    x: Vector | None = None
    duals: Vector | None = None
    """For the Constraints, then for the pairs."""
    reduced_costs: Vector | None = None
    bound: float | None = None
    """What a search has proved of the objective."""
    work: Work = field(default_factory=Work)
    value: float | None = None
    """The objective, if it was evaluated on the model itself."""
    followers_in_doubt: bool = False
    """Whether x holds a response that was not confirmed, which no Constraint would show."""

    @property
    def is_feasible(self) -> bool:
        """Whether x is known to satisfy the model."""
        x, model = self.x, self.model
        if x is None or self.status in SOLVED:
            return x is not None
        return not self.followers_in_doubt and model.holds_at(x, _FEASIBILITY_TOL)

    @property
    def objective(self) -> float | None:
        if self.x is None or self.model.objective_component is None or not self.is_feasible:
            return None
        return self.model.objective.at(self.x) if self.value is None else self.value

    @property
    def objective_bound(self) -> float | None:
        """The best value that has not been ruled out."""
        if self.model.objective_component is None:
            return None
        unproved = -self.model.sense * inf if self.bound is None else self.bound
        return self.objective if self.status == Status.OPTIMAL else unproved

    @property
    def statistics(self) -> dict[str, Any]:
        return {
            "method": self.work.method or (self.runs[-1].method if self.runs else None),
            "iterations": self.work.iterations + sum(run.iterations for run in self.runs),
            "residuals": dict(self.runs[-1].residuals) if self.runs else {},
            "solve_time": self.work.seconds + sum(run.solve_time for run in self.runs),
        }

    def values(self) -> Iterable[tuple[Any, float]]:
        return self._by_variable(self.x)

    def _by_variable(self, numbers: Vector | None) -> Iterable[tuple[Any, float]]:
        """Pair numbers with the model's variables, and leave out its nonlinear terms."""
        return islice(
            _labelled(self.model.variables.components, numbers), self.model.variable_count
        )

    def suffix(self, name: str) -> Iterable[tuple[Any, float]]:
        """Return the entries of one of `SUFFIXES`; none if this answer does not have them."""
        model = self.model
        if name == "rc":
            return self._by_variable(self.reduced_costs)
        if name == "dual":
            return _labelled(model.constraint_components + model.pair_components, self.duals)
        if self.x is None:
            return []
        return [
            *_labelled(model.constraint_components, model.constraints.slacks(self.x)),
            *_labelled(model.pair_components, model.pairs.side.slacks(self.x)),
        ]

    def load_values(self) -> None:
        StaleFlagManager.mark_all_as_stale()
        fresh = StaleFlagManager.get_flag(0)
        for variable, value in self.values():
            if variable.__class__ is VarData:  # what its `set_value` does with a float
                variable._value, variable._stale = value, fresh
            else:
                variable.set_value(value, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def load_suffixes(self, suffixes: list[Any]) -> None:
        """Clear a model's `import_suffixes`, and fill the outermost of each name that is known."""
        unfilled = set(SUFFIXES)
        for suffix in suffixes:
            suffix.clear()
            if suffix.local_name in unfilled:
                unfilled.remove(suffix.local_name)
                suffix.update(self.suffix(suffix.local_name))


def with_pair_multipliers(answer: ModelAnswer, tol: float) -> ModelAnswer:
    """Add to a solution the multiplier of each pair's side, and their sum for each variable."""
    model, x = answer.model, answer.x
    assert x is not None
    multipliers = model.pairs.multipliers(x, abs(x), tol)
    duals = np.concatenate([np.zeros(len(model.constraint_components)), multipliers])
    sides = model.pairs.side.body
    reduced_costs = sides.matrix.T @ np.where(sides.lengths == 1, multipliers, 0.0)
    return replace(answer, duals=duals, reduced_costs=reduced_costs)


def import_suffixes(block: Any) -> list[Any]:
    """Return the Suffixes that ask for a solver's output, outermost first."""
    order = TraversalStrategy.BreadthFirstSearch
    suffixes = block.component_objects(Suffix, active=True, descent_order=order)
    return [suffix for suffix in suffixes if suffix.import_enabled()]


def _labelled(components: list[Any], numbers: Vector | None) -> Iterable[tuple[Any, float]]:
    # Adding zero turns -0.0 into 0.0.
    return [] if numbers is None else zip(components, (numbers + 0.0).tolist(), strict=True)
