"""Read Constraints as ranges, and every form of Complementarity as a range and a function."""

from bisect import bisect_right
from collections.abc import Callable
from functools import cached_property
from math import inf, isinf
from typing import Any, TypeAlias

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression
from pyomo.core.expr.boolean_value import BooleanValue

from blockpivot.bridges.pyomo.errors import ModelError, not_finite
from blockpivot.bridges.pyomo.read.affine import RowReader, Table
from blockpivot.bridges.pyomo.read.terms import add_range, read_ranges, require_limits
from blockpivot.bridges.pyomo.read.terms import split_relation as split_relation
from blockpivot.models.affine_rows import AffinePairs, AffineRows, Ranges
from blockpivot.models.inputs import Indices, Mask, Vector

Relation: TypeAlias = tuple[Any, Any, Any, Any]
"""The expressions (lower, plus, minus, upper) of lower <= plus - minus <= upper. minus may be None,
and an absent limit is infinite."""

_VALID_FORMS = (
    "Write complements(x >= 0, F >= 0) with two inequalities, "
    "complements(inequality(lower, x, upper), F) with a bare expression F, "
    "or complements(F == 0, x) with a bare x that is free."
)


class RangeReader:
    """Reads a list of Constraints."""

    def __init__(self, constraints: list[Any], reader: RowReader) -> None:
        self._components = constraints
        self._rows: list[int] = []
        self._limits: list[float] = []
        self._read(constraints, reader)

    def _read(self, components: list[Any], reader: RowReader) -> None:
        read_ranges(components, reader, self._rows, self._limits)

    @cached_property
    def rows(self) -> Indices:
        return np.array(self._rows, dtype=np.intp)

    def holding(self, rows: set[int], rows_each: int = 1) -> set[int]:
        """Return the places of the components that were read into any of these rows."""
        places = {bisect_right(self._rows, row) - 1: row for row in sorted(rows, reverse=True)}
        return {k for k, row in places.items() if k >= 0 and row < self._rows[k] + rows_each}

    def overwrite(self, places: list[int], fresh: "RangeReader") -> None:
        """Take the limits of some components from a reader of those alone."""
        for k, place in enumerate(places):
            self._limits[2 * place : 2 * place + 2] = fresh._limits[2 * k : 2 * k + 2]

    def ranges(self, table: Table) -> Ranges:
        lower, upper = np.array(self._limits, dtype=float).reshape(-1, 2).T.copy()
        require_limits(self._components, lower, upper)
        # In x <= cap + y, an infinite cap sets no limit, just as it does in x <= cap.
        rows = self.rows
        if np.count_nonzero(infinite := table.infinite[rows]):
            self._require_room(infinite, lower, upper)
            lower, upper = np.where(infinite, -inf, lower), np.where(infinite, inf, upper)
        return Ranges(table.rows[rows], lower, upper)

    def _require_room(self, infinite: Vector, lower: Vector, upper: Vector) -> None:
        """Refuse a body that is infinite towards a finite limit."""
        beyond = ((infinite > 0) & (upper < inf)) | ((infinite < 0) & (lower > -inf))
        if beyond.any():
            raise not_finite(self._components[int(beyond.argmax())])


class PairReader(RangeReader):
    """Reads a list of Complementarity conditions. Each function's row follows its side's."""

    def __init__(self, pairs: list[Any], reader: RowReader) -> None:
        self._equalities: list[int] = []
        super().__init__(pairs, reader)

    def overwrite(self, places: list[int], fresh: RangeReader) -> None:
        assert isinstance(fresh, PairReader)
        super().overwrite(places, fresh)
        kept = set(self._equalities).difference(places)
        self._equalities = [*kept, *(places[k] for k in fresh._equalities)]

    def pairs(self, table: Table) -> tuple[AffinePairs, Mask]:
        """Return the pairs, and mark those that say no more than that their side is on a limit."""
        if not self._components:
            none = table.rows[self.rows]
            return AffinePairs(Ranges(none, none.constant, none.constant), none), np.zeros(0, bool)
        side, function = self.ranges(table), table.rows[self.rows + 1]
        is_equality = np.zeros(len(function), dtype=bool)
        is_equality[self._equalities] = True
        infinite = table.infinite[self.rows + 1]
        if infinite.any():  # such a function holds its side on a limit
            limit = np.where(infinite > 0, side.lower, side.upper)
            held = infinite != 0
            if (missing := held & np.isinf(limit)).any():
                raise not_finite(self._components[int(missing.argmax())])
            side = Ranges(side.body, *np.where(held, limit, [side.lower, side.upper]))
            function = function.replaced(held, AffineRows.zeros(function.matrix.shape))
            is_equality |= held
        return AffinePairs(side, function), is_equality

    def pinned(self, table: Table) -> Mask:
        """Mark the pairs in which fixing variables has made the side or the function constant."""
        if not self._components:
            return np.zeros(0, bool)
        pinned = table.holds_fixed & (table.rows.lengths == 0)
        return pinned[self.rows] | pinned[self.rows + 1]

    def _read(self, components: list[Any], reader: RowReader) -> None:
        for pair in components:
            side, function, is_equality = split_pair(pair, reader.inputs.number)
            if is_equality:
                self._equalities.append(len(self._rows))
            add_range(pair, side, reader, self._rows, self._limits)
            reader.add_row(pair, *function)


def split_pair(pair: Any, number: Callable[[Any], float]) -> tuple[Relation, tuple[Any, Any], bool]:
    """Return a pair's side, its function as (plus, minus), and whether it is a mere equality.

    `number` gives the value of a limit.
    """
    first, second = _sides(pair)
    if not (first.__class__ is InequalityExpression and second.__class__ is InequalityExpression):
        relation, bare = _relation_and_bare(pair, first, second)
        is_equality = relation.__class__ is EqualityExpression
        return split_relation(pair, relation), (bare, None), is_equality

    # Of two inequalities, the plainer is the side, and the slack of the other is the function.
    side, other = split_relation(pair, first), split_relation(pair, second)
    limits = number(side[0]), number(side[3])
    other_limits = number(other[0]), number(other[3])
    if _plainness(other, other_limits) > _plainness(side, limits):
        side, second, limits, other_limits = other, first, other_limits, limits
    if other_limits == (-inf, inf):
        # The other inequality is never tight, so this one has to be.
        if limits == (-inf, inf):
            raise _malformed(pair, "has no finite limit")
        limit = side[3] if isinf(limits[0]) else side[0]
        return (limit, side[1], side[2], limit), (0.0, None), True
    small, large = second.args
    function = (large, small) if limits[1] == inf else (small, large)  # <= 0 at an upper limit
    return side, function, False


def _plainness(relation: Relation, limits: tuple[float, float]) -> int:
    """Rank x >= 0 above x >= c, and that above any other inequality, as a pair's side."""
    _, plus, minus, _ = relation
    if minus is not None or not isinstance(plus, VarData):
        return 0
    return 2 if 0 in limits else 1


def _sides(pair: Any) -> tuple[Any, Any]:
    if pair._decl:
        raise ModelError(
            f"Complementarity '{pair.name}' holds components of its own; "
            "declare them on a Block, and do not put the pair into standard form"
        )
    try:
        return pair._args
    except AttributeError:
        raise _malformed(pair, "has no expressions") from None


def _relation_and_bare(pair: Any, first: Any, second: Any) -> tuple[Any, Any]:
    """Return a pair's range or equality, and then its bare expression."""
    for relation, other in ((first, second), (second, first)):
        if relation.__class__ in (RangedExpression, EqualityExpression) and not (
            other is None or isinstance(other, BooleanValue | bool | np.bool_)
        ):
            return relation, other
    kinds = {first.__class__, second.__class__}
    if kinds & {bool, np.bool_}:
        raise _malformed(
            pair,
            "has a side without variables, which Python reduced to True or False; "
            "use a mutable Param for its data, or a range with the bare number",
        )
    if kinds == {EqualityExpression, InequalityExpression}:
        raise _malformed(pair, "pairs an equality with an inequality")
    raise _malformed(pair, "does not have exactly two limits")


def _malformed(pair: Any, fault: str) -> ModelError:
    return ModelError(f"Complementarity '{pair.name}' {fault}. {_VALID_FORMS}")
