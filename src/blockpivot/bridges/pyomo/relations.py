"""Read Constraints as ranges, and every form of Complementarity as a range and a function."""

from math import inf, isinf
from typing import Any, TypeAlias

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression
from pyomo.core.expr.boolean_value import BooleanValue

from blockpivot.bridges.pyomo.errors import ModelError
from blockpivot.bridges.pyomo.expressions import RowReader, is_data
from blockpivot.bridges.pyomo.rows import AffineRows, Pairs, Ranges
from blockpivot.bridges.pyomo.terms import Inputs
from blockpivot.models.inputs import INFINITE_BOUND, Indices, Mask

_Relation: TypeAlias = tuple[float, Any, Any, float]
"""(lower, plus, minus, upper) for lower <= plus - minus <= upper; minus may be None."""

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
        for constraint in constraints:
            self._read(constraint, reader)

    def _read(self, constraint: Any, reader: RowReader) -> None:
        lower, plus, minus, upper = _split(constraint, constraint.expr, reader.inputs)
        self._rows.append(reader.add_row(constraint, plus, minus))
        self._limits += lower, upper

    @property
    def rows(self) -> Indices:
        return np.array(self._rows, dtype=np.intp)

    def overwrite(self, places: Indices, fresh: "RangeReader") -> None:
        """Take the limits of some components from a reader of those alone."""
        for k, place in enumerate(places):
            self._limits[2 * place : 2 * place + 2] = fresh._limits[2 * k : 2 * k + 2]

    def ranges(self, rows: AffineRows) -> Ranges:
        lower, upper = np.array(self._limits, dtype=float).reshape(-1, 2).T
        require_limits(self._components, lower, upper)
        return Ranges(rows[self.rows], lower, upper)


class PairReader(RangeReader):
    """Reads a list of Complementarity conditions. Each function's row follows its side's."""

    def __init__(self, pairs: list[Any], reader: RowReader) -> None:
        self._equalities: list[int] = []
        super().__init__(pairs, reader)

    def overwrite(self, places: Indices, fresh: RangeReader) -> None:
        assert isinstance(fresh, PairReader)
        super().overwrite(places, fresh)
        self._equalities = [
            *np.setdiff1d(self._equalities, places).astype(int),
            *places[fresh._equalities],
        ]

    def pairs(self, rows: AffineRows) -> Pairs:
        return Pairs(self.ranges(rows), rows[self.rows + 1])

    @property
    def is_equality(self) -> Mask:
        """Mark the pairs that say no more than that their side equals its limit."""
        marked = np.zeros(len(self._rows), dtype=bool)
        marked[self._equalities] = True
        return marked

    def _read(self, pair: Any, reader: RowReader) -> None:
        first, second = _sides(pair)
        if first.__class__ is InequalityExpression and second.__class__ is InequalityExpression:
            (lower, plus, minus, upper), function = self._of_inequalities(
                pair, first, second, reader.inputs
            )
        else:
            relation, bare = _relation_and_bare(pair, first, second)
            if relation.__class__ is EqualityExpression:
                self._equalities.append(len(self._rows))
            (lower, plus, minus, upper), function = (
                _split(pair, relation, reader.inputs),
                (bare, None),
            )
        self._rows.append(reader.add_row(pair, plus, minus))
        reader.add_row(pair, *function)
        self._limits += lower, upper

    def _of_inequalities(
        self, pair: Any, first: Any, second: Any, inputs: Inputs
    ) -> tuple[_Relation, tuple[Any, Any]]:
        side, other = _split(pair, first, inputs), _split(pair, second, inputs)
        if _plainness(other) > _plainness(side):
            side, other, second = other, side, first
        lower, plus, minus, upper = side
        if other[0] == -inf and other[3] == inf:
            # The other inequality is never tight, so this one has to be.
            limit = upper if isinf(lower) else lower
            if isinf(limit):
                raise _malformed(pair, "has no finite limit")
            self._equalities.append(len(self._rows))
            return (limit, plus, minus, limit), (0.0, None)
        small, large = second.args
        return side, (large, small) if upper == inf else (small, large)


def require_limits(components: list[Any], lower: Any, upper: Any) -> None:
    """Refuse limits that are NaN or infinite the wrong way."""
    bad = ~((lower < INFINITE_BOUND) & (upper > -INFINITE_BOUND))
    if bad.any():
        k = int(bad.argmax())
        raise ModelError(
            f"'{components[k].name}' has the limits {lower[k]} and {upper[k]}; each must be a "
            "number below 1e20 in size, or infinite in the direction that sets no limit"
        )


def _split(owner: Any, relation: Any, inputs: Inputs) -> _Relation:
    """Split a relation as Pyomo's `to_bounded_expression` does, which sets the signs of duals."""
    if relation.__class__ is RangedExpression:
        lower, body, upper = relation.args
        if any(relation.strict):
            raise _strict(owner)
        lower = _range_limit(owner, lower, -inf, inputs)
        return lower, body, None, _range_limit(owner, upper, inf, inputs)
    if relation is None:
        raise ModelError(f"Constraint '{owner.name}' has no expression")
    left, right = relation.args
    equality = relation.__class__ is EqualityExpression
    if not equality and relation.strict:
        raise _strict(owner)
    if is_data(right):
        limit = inputs.number(right)
        return limit if equality else -inf, left, None, limit
    if is_data(left):
        limit = inputs.number(left)
        return limit, right, None, limit if equality else inf
    return 0.0 if equality else -inf, left, right, 0.0


def _range_limit(owner: Any, limit: Any, absent: float, inputs: Inputs) -> float:
    if limit is None:
        return absent
    if not (is_data(limit) or limit.is_fixed()):
        raise ModelError(
            f"'{owner.name}' has a range whose limit, {limit}, is variable; "
            "write each limit as an inequality of its own"
        )
    if not is_data(limit):
        inputs.distrust()
    return inputs.number(limit)


def _plainness(relation: _Relation) -> int:
    """Rank x >= 0 above x >= c, and that above any other inequality, as a pair's side."""
    lower, plus, minus, upper = relation
    if minus is not None or not isinstance(plus, VarData):
        return 0
    return 2 if lower == 0 or upper == 0 else 1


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


def _strict(owner: Any) -> ModelError:
    return ModelError(f"'{owner.name}' has a strict inequality; use <= or >=")
