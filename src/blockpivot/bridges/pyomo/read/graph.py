"""Compile nonlinear Pyomo expressions into one graph, without recursion."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.numeric_types import native_types, value
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational

from blockpivot.bridges.pyomo.errors import UnsupportedError
from blockpivot.bridges.pyomo.read.terms import GraphWalker, TapeBuilder, folded
from blockpivot.models.inputs import Indices
from blockpivot.models.nonlinear.tape import Operation, Tape

# An ExternalFunction may be costly, and a method asks again about points that it has just seen.
_REMEMBERED_CALLS = 64


class External:
    """An ExternalFunction, with its constant arguments filled in.

    `varying` are the places of the others. `order` is that of the highest derivative which it was
    given.
    """

    def __init__(self, function: Any, arguments: list[Any], varying: list[int]) -> None:
        self._function, self._arguments, self._varying = function, arguments, varying
        self.order = 2
        if isinstance(function, PythonCallbackFunction) and function._fgh is None:
            self.order = 0 if function._grad is None else 1 if function._hess is None else 2
        self._evaluate = lru_cache(_REMEMBERED_CALLS)(self._evaluate_anew)

    def __call__(self, inputs: list[float], order: int) -> tuple[float, Any, Any]:
        """Return the value, and up to this order the gradient and Hessian in the inputs."""
        return self._evaluate(tuple(inputs), order)

    def _evaluate_anew(self, inputs: tuple[float, ...], order: int) -> tuple[float, Any, Any]:
        arguments, count = list(self._arguments), len(self._arguments)
        for k, number in zip(self._varying, inputs, strict=True):
            arguments[k] = number
        fixed = [k not in self._varying for k in range(count)]
        f, g, h = self._function.evaluate_fgh(arguments, fixed, order)
        if order == 2 and h is not None:
            full = np.zeros((count, count))
            full[np.tril_indices(count)] = h  # packed by columns of the upper triangle
            h = (full + np.tril(full, -1).T)[np.ix_(self._varying, self._varying)]
        elif order == 2:  # Newton's method then lacks this curvature, and is merely slower
            h = np.zeros((len(inputs), len(inputs)))
        return float(f), np.array(g, float)[self._varying] if order else None, h


class NodeTable(NamedTuple):
    """A graph as a `Tape` takes it. Node v has the arguments from starts[v] to starts[v + 1]."""

    operations: list[int]
    starts: list[int]
    arguments: list[int]
    weights: list[float]
    constants: list[float]


class Graph(GraphWalker):
    """The nonlinear expressions of a model. Sums, products and functions are added in graph.pxi."""

    def __init__(self, evaluate: Callable[[Any], float]) -> None:
        super().__init__(evaluate)
        self.calls: list[External] = []

    def __reduce__(self) -> tuple[Any, ...]:
        """Give a copy an empty graph, since an answer that is copied evaluates nothing again."""
        return Graph, (self.evaluate,)

    def has_black_box(self) -> bool:
        return any(call.order == 0 for call in self.calls)

    @cached_property
    def zero(self) -> int:
        """A node whose value is 0."""
        return self._of(Operation.LINEAR)

    def table(self, columns: Indices) -> NodeTable:
        return NodeTable(*(each.tolist() for each in TapeBuilder(self, columns, 0, []).arrays()))

    def tape(self, outputs: list[int], columns: Indices, n: int) -> Tape:
        """Return the tape of some nodes. `columns` numbers the graph's `variables`."""
        return Tape(*TapeBuilder(self, columns, n, []).arrays(), self.calls, outputs, n)

    def build_other(self, node: Any, parts: list[Any]) -> int | float:
        """Return the node or the value of a call, a choice, a max or min, or a comparison."""
        kind = node.__class__
        if kind is numeric.ExternalFunctionExpression:
            return self._call(node, parts)
        if kind is numeric.Expr_ifExpression:
            return self._choice(parts)
        if kind is numeric.MaxExpression or kind is numeric.MinExpression:
            return self._extreme(node, parts)
        if kind is relational.InequalityExpression or kind is relational.RangedExpression:
            return self._comparison(node, parts)
        if kind is relational.EqualityExpression:
            return self._of(Operation.EQUAL, *parts)
        raise UnsupportedError(kind.__name__)

    def _of(self, operation: Operation, *parts: Any, constant: float = 0.0) -> int:
        return self.node_of(int(operation), list(parts), constant)

    def _choice(self, parts: list[Any]) -> int | float:
        if parts[0].__class__ is not int:
            return parts[1] if parts[0] else parts[2]
        return self._of(Operation.CHOICE, *parts)

    def _extreme(self, node: Any, parts: list[Any]) -> int:
        """Write a max or a min as a chain of choices."""
        best = parts[0]
        for part in parts[1:]:
            pair = (best, part) if node.__class__ is numeric.MinExpression else (part, best)
            best = self._of(Operation.CHOICE, self._of(Operation.AT_MOST, best, part), *pair)
        return int(best)

    def _comparison(self, node: Any, parts: list[Any]) -> int:
        tests = [
            self._of(Operation.LESS if strict else Operation.AT_MOST, *parts[k : k + 2])
            for k, strict in enumerate(np.atleast_1d(node.strict))
        ]
        return tests[0] if len(tests) == 1 else self._of(Operation.PRODUCT, *tests)

    def _call(self, node: Any, parts: list[Any]) -> int | float:
        varying = [k for k, part in enumerate(parts) if part.__class__ is int]
        if not varying:
            return folded(node, _as_given(node, parts))
        self.calls.append(External(node._fcn, _as_given(node, parts), varying))
        return self._of(Operation.CALL, *(parts[k] for k in varying), constant=len(self.calls) - 1)


def _as_given(call: Any, parts: list[Any]) -> list[Any]:
    """Return a call's constant arguments as Pyomo passes them: an index or a name is no float."""
    arguments = list(parts)
    for k, argument in enumerate(call.args):
        if argument.__class__ in native_types:
            arguments[k] = argument
        elif parts[k].__class__ is not int and (own := value(argument, False)) is not None:
            arguments[k] = own
    return arguments
