"""One solve, from a model to its answer, for both generations of Pyomo's interface."""

from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.staleflag import StaleFlagManager

from blockpivot._version import __version__
from blockpivot.bridges.pyomo.answer import Answer
from blockpivot.bridges.pyomo.box import Box, clearly_above, tightest_box
from blockpivot.bridges.pyomo.conditions import square_conditions
from blockpivot.bridges.pyomo.equilibrium import solve_equilibrium, with_multipliers
from blockpivot.bridges.pyomo.errors import counted, names
from blockpivot.bridges.pyomo.levels import solve_levels
from blockpivot.bridges.pyomo.load_factor import solve_load_factor
from blockpivot.bridges.pyomo.nonlinear import solve_pairs, solve_program
from blockpivot.bridges.pyomo.optimization import solve_optimization
from blockpivot.bridges.pyomo.options import Request
from blockpivot.bridges.pyomo.reading import ModelData, ModelReader
from blockpivot.bridges.pyomo.with_pairs import solve_with_pairs
from blockpivot.models.status import Status
from blockpivot.solvers.workspace import Workspace


class Memory:
    """What a solver keeps of the last model that it solved."""

    def __init__(self) -> None:
        self._kept: dict[int, tuple[Any, ModelReader, Workspace]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, ()

    def solve(self, block: Any, request: Request) -> Answer:
        # Taken out while in use, so that threads and errors leave nothing half done in it.
        kept = self._kept.pop(id(block), None) or (block, ModelReader(), Workspace())
        answer = solve_model(block, request, *kept[1:])
        self._kept = {id(block): kept}
        return answer


def solve_model(block: Any, request: Request, reader: ModelReader, workspace: Workspace) -> Answer:
    StaleFlagManager.mark_all_as_stale()
    # Reading makes many short-lived objects, and each collection would scan the whole model.
    with PauseGC():
        model = reader.read(block)
    request.log.write(
        f"blockpivot {__version__}: {counted(model.variable_count, 'variable')}, "
        f"{counted(len(model.pair_components), 'pair')}, "
        f"{counted(len(model.constraint_components), 'constraint')}"
    )
    answer = solve_data(model, request, workspace)
    request.log.write(f"{answer.status}: {answer.message}")
    return answer


def solve_data(model: ModelData, request: Request, workspace: Workspace) -> Answer:
    settings = request.settings
    optimises = bool(model.objective.varying.any())
    box = tightest_box(model, settings.tol)
    if contradiction := _contradiction(model, box, settings.tol):
        return Answer(model, Status.INFEASIBLE, contradiction)
    if model.followers:
        return solve_levels(model, settings)
    if optimises and model.pair_components:
        by_path = not model.features and settings.method == "auto"
        return (by_path and solve_load_factor(model, box, settings)) or solve_with_pairs(
            model, box, settings
        )
    if model.features:
        solve = solve_pairs if model.pair_components else solve_program
        return solve(model, model.features, box, request)
    start, settings = None, replace(settings, workspace=workspace)
    if request.warm_start:
        values = model.variables.current_values()
        start = box.nearest(np.where(np.isfinite(values), values, 0.0))
    if optimises or (not model.pair_components and (model.constraints.body.lengths > 1).any()):
        return solve_optimization(model, box, settings, start)

    if model.pair_components:
        conditions = square_conditions(model)
        if conditions.unknowns.any():
            return solve_equilibrium(model, conditions, box, settings, start)
    answer = Answer(model, Status.OPTIMAL, "Every point within the bounds solves the model.")
    x = box.nearest(np.zeros(len(box.lower)))
    return with_multipliers(replace(answer, x=x), settings.tol)


def _contradiction(model: ModelData, box: Box, tol: float) -> str | None:
    """Describe what makes the model infeasible on its face, if anything does."""
    fixed = model.fixed_variables
    values = fixed.current_values()
    outside = clearly_above(fixed.lower, values, tol) | clearly_above(values, fixed.upper, tol)
    if outside.any():
        variables = names(fixed.components[j] for j in np.flatnonzero(outside))
        return f"The fixed value of {variables} is outside its bounds."

    for components, impossible in (
        (model.constraint_components, model.constraints.impossible(tol)),
        (model.pair_components, model.pairs.impossible(tol)),
    ):
        if impossible.any():
            culprits = names(components[k] for k in np.flatnonzero(impossible))
            return f"{culprits} cannot hold, whatever values the unfixed variables take."

    crossed = box.lower > box.upper
    if crossed.any():
        j = int(crossed.argmax())
        return (
            f"'{model.variables.components[j].name}' must be at least {box.lower[j]:.12g} "
            f"(by '{box.source(model, j, upper=False).name}') and at most {box.upper[j]:.12g} "
            f"(by '{box.source(model, j, upper=True).name}')."
        )
    return None
