"""Read Pyomo expressions into affine rows.

The walker of rows.pxi takes the nodes that linear models are made of, several times faster than
Pyomo's general visitor, which gets whatever is left.
"""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from math import isfinite, nan
from operator import is_, sub
from typing import Any

import numpy as np
from pyomo.common.errors import DeveloperError
from pyomo.common.numeric_types import native_numeric_types, value
from pyomo.core.base.enums import SortComponents
from pyomo.core.base.param import ParamData
from pyomo.core.expr import NPV_NegationExpression, NPV_ProductExpression
from pyomo.repn.quadratic import QuadraticRepnVisitor
from pyomo.repn.util import InvalidNumber, OrderedVarRecorder

from blockpivot.bridges.pyomo.errors import ModelError, NotAffineError, UnsupportedError, not_finite
from blockpivot.bridges.pyomo.read.graph import Graph
from blockpivot.bridges.pyomo.read.nonlinear_terms import NonlinearTerm, NonlinearTerms, TermsByNode
from blockpivot.bridges.pyomo.read.terms import RowWalker, is_data, number_columns, sum_terms
from blockpivot.models.affine_rows import AffineRows
from blockpivot.models.inputs import Indices, Mask, Vector

# Data such as -p * q are a few nodes deep. Below this depth, recursion is left to Pyomo.
_SHALLOW = 8


def evaluate(expression: Any, depth: int = 0) -> float:
    """Return the value of an expression without unfixed variables; NaN if it has none.

    Common nodes near the top are done here. Pyomo's evaluator is slower, but does not recurse.
    """
    kind = expression.__class__
    if kind in native_numeric_types:
        return float(expression)
    if kind is ParamData:
        number = expression._value
        if number.__class__ in native_numeric_types:
            return float(number)
    elif kind is NPV_NegationExpression and depth < _SHALLOW:
        return -evaluate(expression.args[0], depth + 1)
    elif kind is NPV_ProductExpression and depth < _SHALLOW:
        left, right = expression.args
        return evaluate(left, depth + 1) * evaluate(right, depth + 1)
    try:
        if is_data(expression) or expression.is_variable_type():
            return float(value(expression, exception=False))
        # Pyomo counts 0 * x as fixed, but would need x to evaluate it. The graph folds it away.
        folded = Graph(evaluate).add(expression)
    except (ArithmeticError, TypeError, ValueError, UnsupportedError):
        return nan
    return folded if isinstance(folded, float) else nan


@dataclass(frozen=True, slots=True)
class Table:
    """Every row of a model, with the fixed variables folded into the constants."""

    rows: AffineRows
    variables: list[Any]
    fixed_variables: list[Any]
    holds_fixed: Mask
    """The rows in which a fixed variable appears."""
    nonlinear_terms: NonlinearTerms | None
    """They stand at the end of `variables`."""
    infinite: Vector
    """1 or -1 for a row whose constant is infinite, and is left out of `rows`; else 0."""


class RowReader(RowWalker):
    """Reads rows into one table. With a graph, a term that is not affine is a `NonlinearTerm`."""

    graph: Graph | None

    def __init__(self, graph: Graph | None = None, terms: Mapping[int, Any] | None = None) -> None:
        super().__init__(evaluate, graph, TermsByNode() if terms is None else terms)
        self._visitor: Any = None

    def sibling(self) -> "RowReader":
        """Return a reader without rows, that shares this one's nonlinear terms."""
        return RowReader(self.graph, self.terms)

    def add_unwalked(self, expression: Any) -> None:
        """Append the terms of a row that the walker gave up on, or raise NotAffineError."""
        if self.graph is not None:
            self.add_nonlinear_term(expression, 1.0)
            return
        linear, quadratic = self.expand(expression, degree=1)
        if quadratic:
            raise NotAffineError
        self.extend(linear, 1.0)

    def add_terms(self, owner: Any, variables: list[Any]) -> Indices:
        """Add a row for each variable, or the constant 1 for None, and return their numbers."""
        first, start, count = len(self.owners), self.ends[-1], len(variables)
        self.variables.extend(variables)
        self.coefficients.extend([1.0] * count)
        self.ends.extend(range(start + 1, start + count + 1))
        self.input_ends.extend([len(self.inputs.seen)] * count)
        self.owners.extend([owner] * count)
        return np.arange(first, first + count)

    def expand(
        self, expression: Any, degree: int
    ) -> tuple[list[tuple[Any, float]], list[tuple[Any, Any, float]]]:
        """Return the linear and the quadratic terms that Pyomo's visitor finds.

        Raises NotAffineError if there are others, or terms above `degree` that cannot cancel.
        """
        with suppress(UnsupportedError):  # the visitor is slow, so it is spared the clear cases
            if Graph(evaluate).least_degree(expression) > degree:
                raise NotAffineError
        self.inputs.distrust()
        if self._visitor is None:
            recorder = OrderedVarRecorder({}, {}, SortComponents.UNSORTED)
            self._visitor = QuadraticRepnVisitor({}, var_recorder=recorder)
        try:
            form = self._visitor.walk_expression(expression)
        except ValueError:  # a Param without a value
            return [(None, nan)], []
        except (ArithmeticError, AttributeError, DeveloperError, TypeError):
            # The visitor breaks on several nodes that the graph reads.
            self._visitor = None
            raise NotAffineError from None
        if form.nonlinear is not None:
            raise NotAffineError
        known = self._visitor.var_map
        linear = [(known[key], _as_float(number)) for key, number in form.linear.items()]
        linear.append((None, _as_float(form.constant)))
        linear += self.mentions(expression)
        products = (form.quadratic or {}).items()
        return linear, [(known[i], known[j], _as_float(number)) for (i, j), number in products]

    def stale_rows(self) -> set[int]:
        """Return the rows that were read from data which have changed since."""
        return {bisect_right(self.input_ends, place) - 1 for place in self.inputs.changed()}

    def overwrite(self, rows: list[int], fresh: "RowReader") -> bool:
        """Put all of another reader's rows in the place of some, if each has as many terms.

        With a graph they must be the same terms, since the graph's variables are columns too.
        """
        if len(rows) != len(fresh.owners):
            return False
        if self.graph:
            before = [
                v for row in rows for v in self.variables[self.ends[row] : self.ends[row + 1]]
            ]
            if not all(map(is_, before, fresh.variables)):
                return False
        terms = (self.variables, fresh.variables), (self.coefficients, fresh.coefficients)
        inputs = (self.inputs.sources, fresh.inputs.sources), (self.inputs.seen, fresh.inputs.seen)
        return _overwrite_rows(rows, self.ends, fresh.ends, terms) and _overwrite_rows(
            rows, self.input_ends, fresh.input_ends, inputs
        )

    def finish(self, leading: list[Any] | None = None) -> Table:
        """Return all the rows as one table. `leading` variables get the first columns, in order."""
        graph, before, after = self.graph, leading or [], []
        if graph is not None:  # the variables inside nonlinear terms, and the marker, are columns
            after = [*graph.variables, *graph.fixed_variables.values(), NonlinearTerm(graph.zero)]
        # The columns are the unfixed variables and the terms, the constant 1, and the fixed ones.
        mentions = before + self.variables + after if before or after else self.variables
        unfixed, terms, fixed, numbered = number_columns(mentions, NonlinearTerm)
        end = len(before) + len(self.variables)
        n, values = len(unfixed) + len(terms), [1.0, *map(_fixed_value, fixed)]
        matrix, constant, sizes, holds_fixed, infinite = sum_terms(
            self, numbered[len(before) : end], len(unfixed), n, values
        )
        if np.count_nonzero(infinite):
            if np.isnan(infinite).any():
                raise not_finite(self.owners[int(np.isnan(infinite).argmax())])
            infinite = np.sign(infinite)
        nonlinear_terms = None
        if graph is not None:
            inner_columns = numbered[end : end + len(graph.variables)].copy()
            nodes = [term.node for term in terms]
            nonlinear_terms = NonlinearTerms(graph, nodes, inner_columns, len(unfixed))
        summed = AffineRows.summed(matrix, constant, sizes)
        return Table(summed, unfixed + terms, fixed, holds_fixed, nonlinear_terms, infinite)


def _overwrite_rows(
    rows: list[int],
    ends: list[int],
    new_ends: list[int],
    lists: Sequence[tuple[list[Any], list[Any]]],
) -> bool:
    """Copy each new flat list over these rows of its old one, if the rows' lengths agree."""
    if not rows:
        return True
    if [ends[row + 1] - ends[row] for row in rows] != list(map(sub, new_ends[1:], new_ends)):
        return False
    breaks = [k for k in range(1, len(rows)) if rows[k] != rows[k - 1] + 1]
    for first, end in pairwise([0, *breaks, len(rows)]):  # each run of consecutive rows
        place = slice(ends[rows[first]], ends[rows[end - 1] + 1])
        for target, source in lists:
            target[place] = source[new_ends[first] : new_ends[end]]
    return True


def _as_float(number: Any) -> float:
    return nan if isinstance(number, InvalidNumber) else float(number)


def _fixed_value(variable: Any) -> float:
    number = variable.value
    if number is None or not isfinite(number):
        raise ModelError(f"Var '{variable.name}' is fixed at {number}; give it a finite value")
    return number
