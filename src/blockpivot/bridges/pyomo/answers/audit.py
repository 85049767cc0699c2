"""Check a solution against the user's own model, evaluated apart from the reader.

The engine has checked the arrays, so two things can still be wrong. The arrays may not be the
model: each component's value at the point, and its slope along a random direction, must agree with
theirs to rounding. Or a condition was lost on the way from the arrays to the engine and back: each
must hold at the point.
"""

from dataclasses import dataclass, field, replace
from operator import is_
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import Block, Constraint, Objective
from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.mpec import Complementarity

from blockpivot.bridges.pyomo.answers.answer import SOLVED, ModelAnswer
from blockpivot.bridges.pyomo.answers.evaluation import (
    ExpressionEvaluator,
    differences,
    faulty_bounds,
    rooms,
)
from blockpivot.bridges.pyomo.errors import names
from blockpivot.bridges.pyomo.options import Request
from blockpivot.bridges.pyomo.read.data import ModelData
from blockpivot.bridges.pyomo.submodel import SubModel
from blockpivot.models.inputs import Mask, Vector
from blockpivot.models.kernels.csr import product
from blockpivot.models.status import Status

# The engine measures a condition in its own scaling, so it may miss this many times tol here.
_MARGIN = 100
# Seeding a generator takes longer than checking a small model, so these are drawn once.
_FIRST_DRAWS = np.random.default_rng(0).uniform(1, 2, 1024)


@dataclass(frozen=True, slots=True)
class Excuse:
    """How the arrays are meant to differ from the model, once rounding was taken from its data."""

    given: dict[int, Any] = field(default_factory=dict)
    """The values, by id, that stand in for Params and fixed Vars."""
    share: float = 0.0
    """Of a component's terms."""
    constraints: Vector | float = 0.0
    """This and the next three are amounts, one for each row or variable."""
    sides: Vector | float = 0.0
    functions: Vector | float = 0.0
    bounds: Vector | float = 0.0


class _Gaps(NamedTuple):
    """Some of the user's expressions at the point."""

    below: Vector
    """The room above a relation's lower limit, or the value of any other expression."""
    above: Vector
    """The room below the upper limit."""
    terms: Vector
    slope: Vector
    """The derivative along the audit's direction; NaN beyond polynomials."""
    reach: Vector
    """The same without any cancellation."""

    @property
    def slack(self) -> Vector:
        return np.minimum(self.below, self.above)


def audited(
    block: Any, answer: ModelAnswer, request: Request, excuse: Excuse | None = None
) -> ModelAnswer:
    """Return a solution with its objective's accurate value, or else withdraw it."""
    if answer.status not in SOLVED or answer.x is None:
        return answer
    model = answer.model
    tol = max([request.settings.tol, *(run._tol for run in answer.runs)])
    audit = _Audit(model, answer.x, tol, excuse or Excuse())
    with PauseGC(), np.errstate(invalid="ignore", over="ignore"):
        audit.list_components(block)
        audit.check_bounds()
        audit.check_constraints()
        audit.check_pairs()
        # An objective that is costly to evaluate is not asked again.
        is_costly = request.max_evaluations is not None or (
            model.nonlinear_terms and model.nonlinear_terms.graph.has_black_box()
        )
        value = None if is_costly else audit.check_objectives()
    if audit.misread:
        message = (
            f"The problem that was solved differs from the model in {names(audit.misread)}. "
            "Write that in a plainer form, and please report the model."
        )
        return ModelAnswer(model, Status.FAILED, message, answer.runs, work=answer.work)
    if audit.broken:
        message = f"The best point breaks {names(audit.broken)} in the model itself."
        return ModelAnswer(
            model, Status.INACCURATE, message, answer.runs, answer.x, work=answer.work
        )
    return replace(answer, value=value)


class _Audit:
    """Collects the components that were `misread`, and those that are `broken` at x."""

    def __init__(self, model: ModelData, x: Vector, tol: float, excuse: Excuse) -> None:
        self._model, self._x, self._tol, self._excuse = model, x, _MARGIN * tol, excuse
        self._variables = model.variables.components[: model.variable_count]
        # With entries near 1, a component's reach is its change when each variable moves by 1.
        self._direction = _random_direction(len(x))
        self._direction[model.variable_count :] = np.nan
        self._evaluator = ExpressionEvaluator(self._variables, x, self._direction, excuse.given)
        self.misread: list[Any] = []
        self.broken: list[Any] = []

    def list_components(self, block: Any) -> None:
        """Note whatever Pyomo lists as active and the reader did not, or the other way round."""
        model = self._model
        objectives = [model.objective_component, *(level.component for level in model.followers)]
        kinds = Constraint, Complementarity, Objective
        everything = list(
            block.component_objects(kinds, active=True, descend_into=(Block, SubModel))
        )
        for kind, read in (
            (Constraint, model.constraint_components),
            (Complementarity, model.pair_components),
            (Objective, [each for each in objectives if each is not None]),
        ):
            found = (component for component in everything if component.ctype is kind)
            listed = [each for component in found for each in component.values() if each.active]
            if len(listed) != len(read) or not all(map(is_, listed, read)):
                shared = set(map(id, listed)).intersection(map(id, read))
                self.misread += [each for each in listed + read if id(each) not in shared]

    def check_bounds(self) -> None:
        declared, own = self._model.variables, self._evaluator.bounds(self._variables)
        misread, broken = faulty_bounds(
            own, declared.lower, declared.upper, self._x, self._tol, self._excuse.bounds
        )
        self.misread += [self._variables[k] for k in misread]
        self.broken += [self._variables[k] for k in broken]

    def check_constraints(self) -> None:
        components, read = self._model.constraint_components, self._model.constraints
        if not components:
            return
        gaps, excused = self._gaps([each.expr for each in components]), self._excuse.constraints
        slope = abs(product(read.body.matrix, self._direction))
        own = gaps._replace(slope=abs(gaps.slope))
        _note(self.misread, components, self._differs(own, read.slacks(self._x), slope, excused))
        _note(self.broken, components, ~(gaps.slack >= -self._room(gaps, excused)))

    def check_pairs(self) -> None:
        components, read, excuse = self._model.pair_components, self._model.pairs, self._excuse
        if not components:
            return
        # The slack of a second inequality plays the part of the bare function beside a range.
        ordered = [_relation_first(*pair._args) for pair in components]
        side, function = (self._gaps([each[k] for each in ordered]) for k in (0, 1))
        excused = excuse.sides + excuse.functions
        side_room, function_room = self._room(side, excused), self._room(function, excused)
        positive_only_on_lower = (function.below <= function_room) | (side.below <= side_room)
        negative_only_on_upper = (function.below >= -function_room) | (side.above <= side_room)
        holds = (side.slack >= -side_room) & positive_only_on_lower & negative_only_on_upper
        _note(self.broken, components, ~holds)

        # The reader may have taken either inequality for the side; these sums do not depend on it.
        nearer_side = side._replace(below=side.slack)
        both = _Gaps(*(abs(np.array(nearer_side)) + abs(np.array(function))))
        value = abs(read.side.slacks(self._x)) + abs(read.function.at(self._x))
        slope = sum(abs(rows.matrix @ self._direction) for rows in (read.side.body, read.function))
        differs = self._differs(both, value, slope, excused)
        _note(self.misread, components, differs & np.isfinite(both.below))

    def check_objectives(self) -> float | None:
        """Compare each Objective with what was read, and return the leader's value, if any."""
        model, value = self._model, None
        aims = [(level.component, level.objective, level.sense) for level in model.followers]
        if model.objective_component is not None:
            aims.append((model.objective_component, model.objective, model.sense))
        for component, read, sense in aims:
            gaps = self._gaps([component.expr])
            slope = read.slope_at(self._x) @ self._direction
            differs = self._differs(gaps, read.at(self._x), slope, 0.0)
            value = float(gaps.below[0])
            if differs[0] or np.isnan(value) or sense != component.sense:
                self.misread.append(component)
        return None if model.objective_component is None else value

    def _gaps(self, expressions: list[Any]) -> _Gaps:
        return _Gaps(*self._evaluator.gaps(expressions))

    def _room(self, gaps: _Gaps, excused: Any) -> Vector:
        return rooms(gaps, self._tol, excused)

    def _differs(self, own: _Gaps, value: Any, slope: Any, excused: Any) -> Mask:
        return differences(own, value, slope, excused, self._tol, self._excuse.share)


def _random_direction(size: int) -> Vector:
    if size <= len(_FIRST_DRAWS):
        return _FIRST_DRAWS[:size].copy()
    return np.random.default_rng(0).uniform(1, 2, size)


def _relation_first(first: Any, second: Any) -> tuple[Any, Any]:
    return (first, second) if isinstance(first, RelationalExpression) else (second, first)


def _note(found: list[Any], components: list[Any], marked: Mask) -> None:
    found += [components[k] for k in marked.nonzero()[0]]
