"""Differentiate an expression in some variables, as expressions.

Pyomo's own routine needs a rule for every node, even in the parts that hold other variables alone.
This one needs them only for what `curvature` can show to be convex.
"""

from collections.abc import Callable, Container
from math import log as log_of_number
from typing import Any

from pyomo.core.expr import log, sinh
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr.numvalue import is_potentially_variable

from blockpivot.bridges.pyomo.errors import UnsupportedError

_OF_FUNCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "exp": lambda node, argument: node,
    "log": lambda node, argument: 1 / argument,
    "log10": lambda node, argument: 1 / log_of_number(10) / argument,
    "sqrt": lambda node, argument: 0.5 / node,
    "cosh": lambda node, argument: sinh(argument),
}


def slopes_of(node: Any, own: Container[int]) -> dict[int, Any]:
    """Return the derivatives in the variables whose ids are `own`, for those that it holds."""
    if not is_potentially_variable(node):
        return {}
    if node.is_variable_type():
        return {id(node): 1} if id(node) in own else {}
    total: dict[int, Any] = {}
    for place, argument in enumerate(node.args):
        if inner := slopes_of(argument, own):
            outer = _partial(node, place)
            for key, slope in inner.items():
                total[key] = total.get(key, 0) + outer * slope
    return total


def _partial(node: Any, place: int) -> Any:
    """Return a node's derivative in one of its arguments."""
    if node.is_named_expression_type() or isinstance(node, numeric.SumExpression):
        return 1
    if isinstance(node, numeric.NegationExpression):
        return -1
    if isinstance(node, numeric.ProductExpression):
        return node.args[1 - place]
    if isinstance(node, numeric.DivisionExpression):
        return (-node if place else 1) / node.args[1]
    if isinstance(node, numeric.PowExpression):
        base, exponent = node.args
        return node * log(base) if place else exponent * base ** (exponent - 1)
    if isinstance(node, numeric.UnaryFunctionExpression) and node.getname() in _OF_FUNCTIONS:
        return _OF_FUNCTIONS[node.getname()](node, node.args[0])
    raise UnsupportedError(node.getname())
