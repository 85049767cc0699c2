"""Which variables each SubModel decides, and which stand for its duals."""

from dataclasses import dataclass

import numpy as np
from pyomo.core.base import Var
from pyomo.core.expr.visitor import identify_variables

from blockpivot.bridges.pyomo.errors import ModelError, names
from blockpivot.bridges.pyomo.read.data import Level, ModelData
from blockpivot.models.inputs import Mask


@dataclass(frozen=True)
class Role:
    """A follower's `own` columns, and for each column that is a dual, the row among its own."""

    level: Level
    name: str
    own: Mask
    duals: dict[int, int]


def roles_of(model: ModelData) -> list[Role]:
    """Return each follower's role, or refuse a split of the variables that makes no sense."""
    variables = model.variables.components
    columns = {id(variable): j for j, variable in enumerate(variables[: model.variable_count])}
    duals = [_rows_by_column(model, level, columns) for level in model.followers]
    all_duals = [j for each in duals for j in each]
    taken, roles = np.zeros(len(variables), dtype=bool), []
    for level, own_duals in zip(model.followers, duals, strict=True):
        own, name = _own_variables(model, level, columns), f"SubModel '{level.block.name}'"
        own[all_duals] = False
        if (own & taken).any():
            shared = names(variables[j] for j in np.flatnonzero(own & taken))
            raise ModelError(f"{name} shares {shared} with another; list them in its fixed=")
        if not own.any():
            raise ModelError(f"{name} has no variables of its own")
        taken |= own
        roles.append(Role(level, name, own, own_duals))
    return roles


def _own_variables(model: ModelData, level: Level, columns: dict[int, int]) -> Mask:
    """Mark what a follower decides: the variables that it uses or declares, less those given."""
    objective, n = level.objective, model.variable_count
    own = model.constraints.body[level.rows].uses + objective.left.uses + objective.right.uses > 0
    others = list(level.block.component_data_objects(Var))
    if own[n:].any():  # the arrays do not show what is inside a nonlinear term
        for component in (level.component, *model.conditions(level.rows)):
            others += identify_variables(component.expr)
    own[n:] = False
    for variables, is_own in ((others, True), (level.block.given_variables(), False)):
        own[[columns[id(each)] for each in variables if id(each) in columns]] = is_own
    return own


def _rows_by_column(model: ModelData, level: Level, columns: dict[int, int]) -> dict[int, int]:
    if not (duals := level.block.dual_variables()):
        return {}
    rows = {id(constraint): i for i, constraint in enumerate(model.conditions(level.rows))}
    for variable, constraint in duals:
        if id(constraint) not in rows:
            raise ModelError(
                f"'{variable.name}' is the dual of no active Constraint of SubModel "
                f"'{level.block.name}'"
            )
        if variable.fixed:
            raise ModelError(
                f"'{variable.name}' is a dual, and cannot be fixed; give it equal bounds instead"
            )
    return {columns[id(variable)]: rows[id(constraint)] for variable, constraint in duals}
