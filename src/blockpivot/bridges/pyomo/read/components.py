"""List the active components of a model, and refuse the kinds that cannot be read."""

from typing import Any

from pyomo.core.base import Block, Constraint, Objective, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.mpec import Complementarity

from blockpivot.bridges.pyomo.errors import ModelError, names
from blockpivot.bridges.pyomo.read.terms import DEADLINE_STRIDE, active_members
from blockpivot.bridges.pyomo.submodel import SubModel
from blockpivot.solvers.core.stopping import check_deadline

Components = dict[type, list[Any]]


def only_objective(found: Components) -> Any:
    if len(found[Objective]) > 1:
        raise ModelError(f"{names(found[Objective])} are all active; keep one objective active")
    return found[Objective][0] if found[Objective] else None


def follower_components(block: Any) -> Components:
    """Return a SubModel's active components, if they make a problem that a follower can have."""
    found = active_components(block)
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


def active_components(model: Any) -> Components:
    """Return a block's active Objectives, Constraints, pairs and SubModels, each once."""
    if not isinstance(model, BlockData):
        raise ModelError(
            f"expected a ConcreteModel or a Block of pyomo.environ, not {type(model).__name__}"
        )
    if not model.parent_component().is_constructed():
        raise ModelError(f"'{model.name}' is abstract; solve the result of create_instance()")
    if not model.active:
        raise ModelError(f"'{model.name}' is deactivated; activate it to solve it")
    found: Components = {Objective: [], Constraint: [], Complementarity: [], SubModel: []}
    # A Reference shows a component a second time, which would upset the count of conditions.
    has_references = False
    blocks = model.block_data_objects(active=True) if model.ctype is not SubModel else _inner(model)
    for count, block in enumerate(blocks, 1):
        if count % DEADLINE_STRIDE == 0:
            check_deadline()
        for component in block.component_objects(active=True, descend_into=False):
            if component.ctype in found:
                found[component.ctype] += active_members(component)
                has_references |= component.is_reference()
            elif isinstance(component, ActiveComponent):
                _require_harmless(component)
    if has_references:
        return {ctype: list({id(c): c for c in found[ctype]}.values()) for ctype in found}
    return found


def _inner(follower: Any) -> list[Any]:
    """Return a SubModel and the Blocks inside it."""
    return [follower, *follower.component_data_objects(Block, active=True)]


def _require_harmless(component: Any) -> None:
    """Refuse an active component that restricts the model in a way that is not read."""
    if component.ctype is Suffix:
        if component.local_name == "sosno" and component.export_enabled() and len(component):
            raise ModelError(f"Suffix '{component.name}' declares SOS sets, which are unsupported")
    elif component.ctype is Block:
        if isinstance(component, Complementarity) and any(map(_is_unstated, component.values())):
            raise ModelError(
                f"Complementarity '{component.name}' has been transformed; solve the model "
                "without an mpec transformation, or after mpec.simple_nonlinear"
            )
    elif not component.is_indexed() or any(data.active for data in component.values()):
        raise ModelError(
            f"{component.ctype.__name__} '{component.name}' is not supported; "
            "the solver reads Objective, Constraint, Complementarity and SubModel components"
        )


def _is_unstated(pair: Any) -> bool:
    """Tell whether a transformed pair is left as a mark on a Constraint, for a file's writer."""
    row = pair.component("c") if pair.active else None
    return hasattr(row, "_complementarity_type") or hasattr(row, "_complementarity")
