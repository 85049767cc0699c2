"""The block that holds a follower's problem."""

from typing import Any

from pyomo.core.base.block import ScalarBlock
from pyomo.core.base.var import Var


class SubModel(ScalarBlock):
    """A follower: its Objective and Constraints, optimised with the `fixed` variables given.

    `fixed` is a Var, one entry of a Var, or a list of those. Every other variable that the follower
    uses is its own. It has a component type of its own, so that no other solver takes its
    Constraints for the leader's.
    """

    def __init__(self, *arguments: Any, fixed: Any = (), **keywords: Any) -> None:
        listed = (
            list(fixed) if isinstance(fixed, list | tuple) else [] if fixed is None else [fixed]
        )
        for each in listed:
            if getattr(each, "ctype", None) is not Var:
                raise TypeError(f"fixed must hold Pyomo variables, not {type(each).__name__}")
        super().__init__(*arguments, ctype=SubModel, **keywords)
        self._leaders = listed

    def given_variables(self) -> list[Any]:
        return [
            v for each in self._leaders for v in (each.values() if each.is_indexed() else [each])
        ]
