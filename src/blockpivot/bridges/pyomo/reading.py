"""Read a whole Pyomo model into arrays, refusing whatever they cannot express."""

from dataclasses import dataclass
from math import inf, nan
from typing import Any

import numpy as np
from pyomo.core.base import Block, Constraint, Objective, Suffix, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.mpec import Complementarity

from blockpivot.bridges.pyomo.errors import ModelError, names
from blockpivot.bridges.pyomo.expressions import NotAffineError, RowReader, evaluate
from blockpivot.bridges.pyomo.features import Features
from blockpivot.bridges.pyomo.objective import ObjectiveReader, Quadratic
from blockpivot.bridges.pyomo.relations import PairReader, RangeReader, require_limits
from blockpivot.bridges.pyomo.rows import Indices, Mask, Pairs, Ranges
from blockpivot.bridges.pyomo.submodel import SubModel
from blockpivot.bridges.pyomo.terms import read_limits
from blockpivot.models.inputs import Vector

_Components = dict[type, list[Any]]


@dataclass(frozen=True, slots=True)
class Variables:
    """Variables, with the bounds that their declarations and domains give them."""

    components: list[Any]
    lower: Vector
    upper: Vector

    def current_values(self) -> Vector:
        """Return the values on the model, with NaN where there is none."""
        values = [variable.value for variable in self.components]
        return np.array([nan if value is None else value for value in values], dtype=float)


@dataclass(frozen=True, slots=True)
class Level:
    """A SubModel, with the numbers of its Constraints among all of the model's."""

    block: Any
    rows: Indices
    objective: Quadratic
    sense: int


@dataclass(frozen=True, slots=True)
class ModelData:
    """The active part of a model. Each list of components is in the order of its arrays."""

    variables: Variables
    fixed_variables: Variables
    constraint_components: list[Any]
    constraints: Ranges
    pair_components: list[Any]
    pairs: Pairs
    pair_is_equality: Mask
    pair_is_pinned: Mask
    """The pairs in which fixing variables has made the side or the function constant."""
    objective_component: Any
    objective: Quadratic
    sense: int
    """1 to minimise, -1 to maximise."""
    features: Features | None
    followers: list[Level]

    @property
    def variable_count(self) -> int:
        """The number of columns that are the model's own variables."""
        return self.features.n if self.features else len(self.variables.components)

    def holds_at(self, x: Vector, tol: float) -> bool:
        return not any(part.broken(x, abs(x), tol).any() for part in (self.constraints, self.pairs))

    def conditions(self, numbers: Indices) -> list[Any]:
        """Return components by their numbers, counting the Constraints and then the pairs."""
        components = self.constraint_components + self.pair_components
        return [components[number] for number in numbers]


def read_model(model: Any) -> ModelData:
    found = _active_components(model)
    followers = [(block, _follower_components(block)) for block in found[SubModel]]
    try:
        return _read(found, followers, RowReader())
    except NotAffineError:
        return _read(found, followers, RowReader(nonlinear=True))


def _only_objective(found: _Components) -> Any:
    if len(found[Objective]) > 1:
        raise ModelError(f"{names(found[Objective])} are all active; keep one objective active")
    return found[Objective][0] if found[Objective] else None


def _follower_components(block: Any) -> _Components:
    found = _active_components(block)
    if found[SubModel]:
        raise ModelError(
            f"SubModel {names(found[SubModel])} is a third level, which is not supported"
        )
    if found[Complementarity]:
        raise ModelError(
            f"{names(found[Complementarity])} would make SubModel '{block.name}' nonconvex"
        )
    if not found[Objective]:
        raise ModelError(f"SubModel '{block.name}' has no active Objective")
    return found


def _read(
    found: _Components, followers: list[tuple[Any, _Components]], reader: RowReader
) -> ModelData:
    objective, constraints, levels = _only_objective(found), list(found[Constraint]), []
    for block, own in followers:
        rows, aim = len(constraints) + np.arange(len(own[Constraint])), _only_objective(own)
        levels.append((block, rows, ObjectiveReader(aim, reader), int(aim.sense)))
        constraints += own[Constraint]
    pair_reader = PairReader(found[Complementarity], reader)
    objective_reader = ObjectiveReader(objective, reader)
    range_reader = RangeReader(constraints, reader)
    table = reader.finish()

    pinned_rows = table.holds_fixed & (table.rows.lengths == 0)
    side_rows = pair_reader.rows
    return ModelData(
        variables=_read_variables(table.variables, table.features),
        fixed_variables=_read_variables(table.fixed_variables),
        constraint_components=constraints,
        constraints=range_reader.ranges(table.rows),
        pair_components=found[Complementarity],
        pairs=pair_reader.pairs(table.rows),
        pair_is_equality=pair_reader.is_equality,
        pair_is_pinned=pinned_rows[side_rows] | pinned_rows[side_rows + 1],
        objective_component=objective,
        objective=objective_reader.finish(table.rows),
        sense=1 if objective is None else int(objective.sense),
        features=table.features,
        followers=[Level(b, rows, aim.finish(table.rows), sense) for b, rows, aim, sense in levels],
    )


def _active_components(model: Any) -> _Components:
    if not isinstance(model, BlockData):
        raise ModelError(
            f"expected a ConcreteModel or a Block of pyomo.environ, not {type(model).__name__}"
        )
    if not model.parent_component().is_constructed():
        raise ModelError(f"'{model.name}' is abstract; solve the result of create_instance()")
    if not model.active:
        raise ModelError(f"'{model.name}' is deactivated; activate it to solve it")
    found: _Components = {Objective: [], Constraint: [], Complementarity: [], SubModel: []}
    # A Reference shows a component a second time, which would upset the count of conditions.
    has_references = False
    for block in (
        model.block_data_objects(active=True) if model.ctype is not SubModel else _inner(model)
    ):
        for component in block.component_objects(active=True, descend_into=False):
            if component.ctype in found:
                found[component.ctype] += [data for data in component.values() if data.active]
                has_references |= component.is_reference()
            elif isinstance(component, ActiveComponent):
                _require_harmless(component)
    if has_references:
        return {ctype: list({id(c): c for c in found[ctype]}.values()) for ctype in found}
    return found


def _inner(follower: Any) -> list[Any]:
    return [follower, *follower.component_data_objects(Block, active=True)]


def _require_harmless(component: Any) -> None:
    """Refuse an active component that restricts the model in a way that is not read."""
    if component.ctype is Suffix:
        if component.local_name == "sosno" and component.export_enabled() and len(component):
            raise ModelError(f"Suffix '{component.name}' declares SOS sets, which are unsupported")
    elif component.ctype is Block:
        if isinstance(component, Complementarity):
            raise ModelError(
                f"Complementarity '{component.name}' has been transformed; "
                "solve the model without an mpec transformation"
            )
    elif not component.is_indexed() or any(data.active for data in component.values()):
        raise ModelError(
            f"{component.ctype.__name__} '{component.name}' is not supported; "
            "the solver reads Objective, Constraint, Complementarity and SubModel components"
        )


def _read_variables(variables: list[Any], features: Features | None = None) -> Variables:
    own = variables[: features.n] if features else variables
    lower, upper = read_limits(own, evaluate, _limits_of_domain)
    require_limits(own, lower, upper)
    unlimited = np.full(len(variables) - len(own), inf)
    return Variables(variables, np.append(lower, -unlimited), np.append(upper, unlimited))


def _limits_of_domain(variable: Any) -> tuple[float, float]:
    _require_plain(variable)
    start, end, step = variable.domain.get_interval()
    if step != 0 and not variable.fixed:
        raise ModelError(
            f"Var '{variable.name}' has the domain {variable.domain}; "
            "integer and other discrete variables must be fixed or relaxed"
        )
    return _limit(start, -inf), _limit(end, inf)


def _limit(limit: Any, absent: float) -> float:
    return absent if limit is None else evaluate(limit)


def _require_plain(variable: Any) -> None:
    if variable.ctype is not Var:
        raise ModelError(
            f"{variable.ctype.__name__} '{variable.name}' is not an ordinary Var; "
            "discretise or transform the model first"
        )
