"""Read a whole Pyomo model into arrays, refusing whatever they cannot express."""

from itertools import compress, count
from math import inf
from operator import is_not
from typing import Any

import numpy as np
from pyomo.core.base import ConcreteModel, Constraint, Objective, Var
from pyomo.mpec import Complementarity

from blockpivot.bridges.pyomo.errors import ModelError, NotAffineError, UnsupportedError
from blockpivot.bridges.pyomo.read.affine import RowReader, evaluate
from blockpivot.bridges.pyomo.read.components import (
    Components,
    active_components,
    follower_components,
    only_objective,
)
from blockpivot.bridges.pyomo.read.data import Level, ModelData, Variables
from blockpivot.bridges.pyomo.read.graph import Graph
from blockpivot.bridges.pyomo.read.nonlinear_terms import NonlinearTerms
from blockpivot.bridges.pyomo.read.objective import ObjectiveReader
from blockpivot.bridges.pyomo.read.relations import PairReader, RangeReader
from blockpivot.bridges.pyomo.read.terms import read_bounds, relations_of
from blockpivot.bridges.pyomo.submodel import SubModel


class ModelReader:
    """Reads a model again and again. After the first time it walks only the expressions that were
    replaced, or that hold data which have changed."""

    def __init__(self) -> None:
        self._last: _Reading | None = None
        self.is_confirmed = False
        """Set once a solution has been checked on the model; lasts while only its data change."""

    def __reduce__(self) -> tuple[Any, ...]:
        """Let a copy start afresh, since the terms are filed by the identity of their sources."""
        return ModelReader, ()

    def read(self, model: Any, leading: list[Any] | None = None) -> ModelData:
        """Return the model's arrays. `leading` variables get the first columns, in that order."""
        found = active_components(model)
        # The last reading is put back only once this one succeeds, since a failure spoils it.
        reading, self._last = self._last, None
        was_confirmed, self.is_confirmed = self.is_confirmed, False
        followers = [(block, follower_components(block)) for block in found[SubModel]]
        if followers or reading is None or not reading.refresh(found):
            reading = _first_reading(found, followers)
        is_same = not (reading.has_new_expressions or reading.has_new_graph)
        self._last, self.is_confirmed = None if followers else reading, was_confirmed and is_same
        return reading.data(leading)


def read_model(model: Any) -> ModelData:
    return ModelReader().read(model)


def nothing_read() -> ModelData:
    """Stand in for a model whose reading was cut short."""
    return read_model(ConcreteModel())


def _first_reading(found: Components, followers: list[tuple[Any, Components]]) -> "_Reading":
    """Read a model as linear or quadratic, and again with nonlinear terms if that fails."""
    reader = RowReader()
    try:
        return _Reading(found, followers, reader)
    except NotAffineError:
        witness = reader.owner
    return _Reading(found, followers, RowReader(Graph(evaluate)), witness)


def _is_affine(component: Any) -> bool:
    """Tell whether a component can be read without nonlinear terms."""
    try:
        if component.ctype is Objective:
            ObjectiveReader(component, RowReader())
        else:
            (RangeReader if component.ctype is Constraint else PairReader)([component], RowReader())
    except NotAffineError:
        return False
    return True


class _Reading:
    """The terms of a model's components, and the expressions that they were read from.

    `witness` is the first component that is not affine, if there is one.
    """

    def __init__(
        self,
        found: Components,
        followers: list[tuple[Any, Components]],
        reader: RowReader,
        witness: Any = None,
    ) -> None:
        self._witness = witness
        self._found, self._reader, self._levels = found, reader, []
        self._objective, self._constraints = only_objective(found), list(found[Constraint])
        for block, own in followers:
            rows = len(self._constraints) + np.arange(len(own[Constraint]))
            aim = only_objective(own)
            self._levels.append((block, rows, aim, ObjectiveReader(aim, reader)))
            self._constraints += own[Constraint]
        self._pairs = PairReader(found[Complementarity], reader)
        self._terms = ObjectiveReader(self._objective, reader)
        self._ranges = RangeReader(self._constraints, reader)
        self._expressions, self.has_new_expressions = _expressions_of(found), True

    @property
    def has_new_graph(self) -> bool:
        """Tell whether data inside nonlinear terms have changed since the last reading."""
        return self._reader.graph is not None and self._reader.graph.has_new_numbers

    def refresh(self, found: Components) -> bool:
        """Bring the terms up to date. If that returns False or raises, they are spoilt."""
        for kind, components in found.items():
            earlier = self._found[kind]
            if len(components) != len(earlier) or any(map(is_not, components, earlier)):
                return False
        expressions = _expressions_of(found)
        replaced = list(map(_replaced, expressions, self._expressions))
        self._expressions, self.has_new_expressions = expressions, any(replaced)
        graph = self._reader.graph
        if graph is None:
            try:
                return self._read_stale_rows(*replaced)
            except NotAffineError:
                return False

        # A graph only takes new numbers. A call holds its own, and a zero may make all affine.
        size = graph.size
        if self.has_new_expressions or graph.calls or _is_affine(self._witness):
            return False
        try:
            is_renewed = graph.refresh()
        except UnsupportedError:  # it was switched off; a new reading will name its component
            return False
        return is_renewed and self._read_stale_rows(*replaced) and graph.size == size

    def _read_stale_rows(
        self, new_pairs: set[int], new_objective: set[int], new_ranges: set[int]
    ) -> bool:
        """Read the components whose expressions or data are new, in the place of their old rows."""
        stale, fresh = self._reader.stale_rows(), self._reader.sibling()
        rows: list[int] = []
        # The row of a pair's function follows that of its side.
        if pairs := sorted(new_pairs | self._pairs.holding(stale, 2)):
            rows += [row for side in self._pairs.rows[pairs].tolist() for row in (side, side + 1)]
            components = [self._found[Complementarity][k] for k in pairs]
            self._pairs.overwrite(pairs, PairReader(components, fresh))
        if new_objective or any(row in self._terms.rows for row in stale):
            rows += (places := self._terms.rows)
            self._terms = ObjectiveReader(self._objective, fresh)
            self._terms.move_to(places)
        ranges = sorted(new_ranges | self._ranges.holding(stale))
        self._ranges.overwrite(ranges, RangeReader([self._constraints[k] for k in ranges], fresh))
        return self._reader.overwrite(rows + self._ranges.rows[ranges].tolist(), fresh)

    def data(self, leading: list[Any] | None) -> ModelData:
        if self._levels:  # a follower's dual gets its value even if nothing uses it
            duals = [v for level in self._levels for v, _ in level[0].dual_variables()]
            leading = (leading or []) + duals
        table, objective = self._reader.finish(leading), self._objective
        pairs, is_equality = self._pairs.pairs(table)
        fixed = _read_variables(table.fixed_variables)
        return ModelData(
            variables=_read_variables(table.variables, table.nonlinear_terms),
            fixed_variables=fixed,
            fixed_values=fixed.current_values(),
            constraint_components=self._constraints,
            constraints=self._ranges.ranges(table),
            pair_components=self._found[Complementarity],
            pairs=pairs,
            pair_is_equality=is_equality,
            pair_is_pinned=self._pairs.pinned(table),
            objective_component=objective,
            objective=self._terms.finish(table),
            sense=1 if objective is None else int(objective.sense),
            features=table.nonlinear_terms,
            followers=[
                Level(block, rows, aim, terms.finish(table), int(aim.sense))
                for block, rows, aim, terms in self._levels
            ],
        )


def _expressions_of(found: Components) -> tuple[list[Any], ...]:
    """Return the expressions of the pairs, of the Objectives and of the Constraints."""
    return (
        [None if pair._decl else getattr(pair, "_args", None) for pair in found[Complementarity]],
        [objective.expr for objective in found[Objective]],
        relations_of(found[Constraint]),
    )


def _replaced(new: list[Any], old: list[Any]) -> set[int]:
    return set(compress(count(), map(is_not, new, old)))


def _read_variables(
    variables: list[Any], nonlinear_terms: NonlinearTerms | None = None
) -> Variables:
    """Return the variables with their bounds. The columns of nonlinear terms are free."""
    own = nonlinear_terms.n if nonlinear_terms else len(variables)
    return Variables(variables, *read_bounds(variables, own, evaluate, _bounds_of_domain))


def _bounds_of_domain(variable: Any) -> tuple[float, float]:
    """Return the ends of a variable's domain, and refuse a discrete one unless it is fixed."""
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
