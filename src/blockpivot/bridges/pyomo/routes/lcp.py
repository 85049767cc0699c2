"""Solve a model of pairs and equalities, and check the answer against all of the model.

Bounds, inequality Constraints and the pairs of fixed variables are outside the square system. If
its solution breaks one of them, another solution may not, so they are then imposed as well.
"""

from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from blockpivot.bridges.pyomo.answers.answer import STOPPED, ModelAnswer, with_pair_multipliers
from blockpivot.bridges.pyomo.answers.side_conditions import (
    BOUNDS_ARE_APART,
    missed_side_conditions,
    side_conditions,
)
from blockpivot.bridges.pyomo.errors import names
from blockpivot.bridges.pyomo.read.box import Box
from blockpivot.bridges.pyomo.read.data import ModelData
from blockpivot.models.affine_rows import Ranges
from blockpivot.models.inputs import Indices, Vector
from blockpivot.models.result import Result
from blockpivot.models.status import Status
from blockpivot.solvers.core.monotonicity import distance_to_only_solution
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.dispatch.matrices import solve_problem
from blockpivot.solvers.driver.warm_start import WarmStartCache
from blockpivot.solvers.reductions.square_system.conditions import SquareConditions
from blockpivot.solvers.reductions.square_system.system import SquareSystem, formulate


def solve_as_lcp(
    model: ModelData,
    conditions: SquareConditions,
    box: Box,
    settings: Settings,
    start: Vector | None,
    cache: WarmStartCache,
) -> ModelAnswer:
    """Solve the square system, and then if need be the system with the side conditions imposed."""
    system = formulate(conditions)
    attempt = _Attempts(model, system, box, settings, start, cache)
    first = attempt.solve()
    missed = attempt.missed_by(first, conditions)
    if not missed and (answer := attempt.settled_by(first)):
        return answer

    if first.status == Status.OPTIMAL:  # so it is the rest of the model that fails
        if answer := attempt.refuted_by(first):
            return answer
        attempt.impose(*side_conditions(model, conditions))
        second = attempt.solve()
        if not attempt.missed_by(second, conditions) and (answer := attempt.settled_by(second)):
            return answer
    return attempt.unsettled(first, conditions, missed)


class _Attempts:
    """Runs of the engine under one budget, and what each shows about the model."""

    def __init__(
        self,
        model: ModelData,
        system: SquareSystem,
        box: Box,
        settings: Settings,
        start: Vector | None,
        cache: WarmStartCache,
    ) -> None:
        self._cache: WarmStartCache | None = cache
        self._model, self._system, self._box, self._tol = model, system, box, settings.tol
        self._settings = replace(
            settings, warm_start=None if start is None else system.from_model(start)
        )
        self._rest = box.nearest(np.zeros(len(box.lower)))
        """The values of the variables that no condition holds."""
        self._runs: list[Result] = []

    def impose(self, ranges: Ranges, owners: Indices) -> None:
        """Add conditions to the system, and start the next run from the last solution."""
        self._system = self._system.restricted(ranges, owners, self._rest)
        start, last = np.zeros(len(self._system.owners)), self._runs[-1].x
        assert last is not None
        start[: len(last)] = last
        self._settings, self._cache = replace(self._settings, warm_start=start), None
        if self._settings.log:
            self._settings.log("Solving again, with the bounds and the other conditions imposed.")

    def solve(self) -> Result:
        result = solve_problem(self._system.problem, self._settings, self._cache)
        self._runs.append(result)
        self._settings = self._settings.after(result.iterations, result.solve_time)
        return result

    def missed_by(self, result: Result, conditions: SquareConditions) -> list[Any]:
        """Return the conditions outside the system that its solution breaks."""
        if result.status != Status.OPTIMAL or result.x is None:
            return []
        x = self._system.to_model(result.x, self._rest, self._tol)
        return missed_side_conditions(self._model, conditions, x, self._tol)

    def settled_by(self, result: Result) -> ModelAnswer | None:
        """Return the answer if this run solves the model, disproves it or exhausts the budget."""
        if result.status == Status.INFEASIBLE:
            return self._answer(result.status, self._conflict(result))
        if result.status in STOPPED:
            return self._answer(result.status, result.message, self._point(result))
        if result.status == Status.OPTIMAL:
            x = self._point(result)
            assert x is not None
            if not len(self._broken(x, abs(x))):
                return self._solution(x, result.message)
        return None

    def refuted_by(self, result: Result) -> ModelAnswer | None:
        """Return the answer if the system has one solution, and it clearly breaks the model."""
        assert result.x is not None
        error = distance_to_only_solution(self._system.problem, result.x, self._tol)
        if error == inf:
            return None
        # The checks allow tol times a size, so this size makes them allow the error as well.
        size = self._system.sizes_to_model(abs(result.x) + error / self._tol, self._rest)
        faults = self._faults(result.x, size)
        if not faults:
            return None
        return self._answer(
            Status.INFEASIBLE, f"The only solution of the pairs and equalities breaks {faults}"
        )

    def unsettled(
        self, first: Result, conditions: SquareConditions, missed: list[Any]
    ) -> ModelAnswer:
        """Return the answer when no run has solved or disproved the model."""
        if first.status == Status.INACCURATE:
            return self._answer(first.status, first.message, self._point(first))
        if first.status != Status.OPTIMAL:
            return self._answer(first.status, first.message)
        assert first.x is not None
        x = self._system.to_model(first.x, self._rest, self._tol)
        broken = self._broken(x, abs(x))
        faults = self._faults(first.x, abs(x))
        if not faults or np.isin(broken, conditions.owners).any():
            x = self._box.nearest(x)
            faults = names(self._model.conditions(self._broken(x, abs(x))) + missed)
            return self._answer(Status.INACCURATE, f"The best point misses tol in {faults}.", x)
        return self._answer(
            Status.FAILED,
            "No solution of the whole model was found, and none is ruled out. "
            f"A solution of the pairs and equalities breaks {faults}",
        )

    def _conflict(self, result: Result) -> str:
        """Say why the last run was infeasible, and what the first solution broke."""
        first, message = self._runs[0], result.message
        if result.certificate is not None:
            rows = self._system.owners[np.flatnonzero(result.certificate)]
            conflict = names(self._model.conditions(rows[rows >= 0])) or "the pairs"
            message = f"No point within the bounds satisfies {conflict}."
        if first.x is not None:
            x = self._system.to_model(first.x, self._rest, self._tol)
            if faults := self._faults(first.x, abs(x)):
                message += f" A solution of the pairs and equalities breaks {faults}"
        return message

    def _point(self, result: Result) -> Vector | None:
        if result.x is None:
            return None
        return self._box.nearest(self._system.to_model(result.x, self._rest, self._tol))

    def _broken(self, x: Vector, size: Vector) -> Indices:
        """Return the numbers of the Constraints and pairs that do not hold at x."""
        model, tol = self._model, self._tol
        broken = [model.constraints.broken(x, size, tol), model.pairs.broken(x, size, tol)]
        return np.flatnonzero(np.concatenate(broken))

    def _faults(self, z: Vector, size: Vector) -> str:
        """Say what a solution of the system breaks and what to do about it; empty if nothing."""
        model = self._model
        x = self._system.to_model(z, self._rest, self._tol)
        excess = np.maximum(model.variables.lower - x, x - model.variables.upper)
        outside = [model.variables.components[j] for j in np.flatnonzero(excess > self._tol * size)]
        broken = self._broken(x, size)
        pair_numbers = broken - len(model.constraint_components)
        pinned = [
            model.pair_components[k] for k in pair_numbers if k >= 0 and model.pair_is_pinned[k]
        ]

        parts = [names(model.conditions(broken))] if len(broken) else []
        parts += [f"the bounds of {names(outside)}"] if outside else []
        if not parts:
            return ""
        advice = (
            f"Fixing a variable does not release its pair: deactivate {names(pinned)} for that."
            if pinned
            else BOUNDS_ARE_APART
        )
        return f"{' and '.join(parts)}. {advice}"

    def _answer(self, status: Status, message: str, x: Vector | None = None) -> ModelAnswer:
        return ModelAnswer(self._model, status, message, self._runs, x)

    def _solution(self, x: Vector, message: str) -> ModelAnswer:
        return with_pair_multipliers(self._answer(Status.OPTIMAL, message, x), self._tol)
