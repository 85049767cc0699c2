"""The block that holds a follower's problem."""

from typing import Any

from pyomo.core.base.block import ScalarBlock
from pyomo.core.base.constraint import Constraint
from pyomo.core.base.var import Var


class SubModel(ScalarBlock):
    """A follower: its Objective and Constraints, optimised with the `fixed` variables given.

    `fixed` is a Var, one entry of a Var, or a list of those. Every other variable that the follower
    uses is its own. It has a component type of its own, so that no other solver takes its
    Constraints for the leader's.
    """

    _duals: tuple[tuple[Any, Any], ...] = ()  # each Constraint of `dual_of`, with its Var

    def __init__(self, *arguments: Any, fixed: Any = (), **keywords: Any) -> None:
        listed = (
            list(fixed) if isinstance(fixed, list | tuple) else [] if fixed is None else [fixed]
        )
        for each in listed:
            if getattr(each, "ctype", None) is not Var:
                raise TypeError(f"fixed must hold Pyomo variables, not {type(each).__name__}")
        super().__init__(*arguments, ctype=SubModel, **keywords)
        self._leaders = listed

    def dual_of(self, constraint: Any) -> Any:
        """Return a Var that equals the shadow price of one of this follower's Constraints.

        It is indexed like the Constraint, and has the sign of the `dual` Suffix. The leader may use
        it like any other: ``m.price = m.market.dual_of(m.market.balance)``.
        """
        if getattr(constraint, "ctype", None) is not Constraint:
            raise TypeError(f"dual_of takes a Constraint, not {type(constraint).__name__}")
        if not constraint.parent_component().is_constructed():
            raise ValueError(f"'{constraint.name}' is abstract; call dual_of on the instance")
        keys = list(constraint.keys()) if constraint.is_indexed() else [None]
        for known, dual in self._duals:
            if known is constraint and list(dual.keys()) == keys:
                return dual
        indices = [keys] if constraint.is_indexed() else []
        dual = Var(*indices, name=f"dual_of({constraint.name})")
        dual.construct()
        self._duals += ((constraint, dual),)
        return dual

    def dual_variables(self) -> list[tuple[Any, Any]]:
        """Pair each entry of the Vars of `dual_of` with its Constraint; None if that is gone."""
        entries = []
        for known, dual in self._duals:
            present = dict(known.items()) if known.is_indexed() else {None: known}
            entries += [(variable, present.get(key)) for key, variable in dual.items()]
        return entries

    def given_variables(self) -> list[Any]:
        return [
            v for each in self._leaders for v in (each.values() if each.is_indexed() else [each])
        ]
