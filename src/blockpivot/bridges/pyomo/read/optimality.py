"""Read a bilevel model with nonlinear terms as one level, with each follower's conditions.

Let each limit of a follower be sign * (g - limit) >= 0, with a multiplier m. If it minimises f,

    the derivative of f / unit - sum(sign * m * g) in each of its own variables is zero,
    m >= 0, and either m = 0 or the limit is tight, unless the limit is an equation.

The unit is the size of its slopes, so that these do not depend on how f is measured. They
go into a model of our own, which refers to the user's variables and leaves them as they are.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base import ConcreteModel, ConstraintList, Objective, VarList
from pyomo.core.expr.numvalue import is_fixed

from blockpivot.bridges.pyomo.errors import ModelError, UnsupportedError
from blockpivot.bridges.pyomo.read.curvature import Curvature
from blockpivot.bridges.pyomo.read.data import ModelData
from blockpivot.bridges.pyomo.read.model import ModelReader
from blockpivot.bridges.pyomo.read.relations import split_relation
from blockpivot.bridges.pyomo.read.roles import Role
from blockpivot.bridges.pyomo.read.slopes import slopes_of
from blockpivot.models.bilevel.pairs import Pairs
from blockpivot.models.inputs import Indices, Mask, Vector


@dataclass(frozen=True)
class OneLevel:
    """The model's variables and then the multipliers; its `rows` and then the multipliers' own.

    Each multiplier belongs to one limit of what it has as `limited`, among the model's variables
    followed by all its Constraints.
    """

    data: ModelData
    rows: Indices
    limited: Indices
    sign: Vector
    """1 for a lower limit or an equality, -1 for an upper limit."""
    sense: Vector
    """That of each multiplier's follower."""
    paired: Mask
    unit: Vector
    """What each multiplier counts in."""

    def pairs(self, row_lb: Vector, row_ub: Vector) -> Pairs:
        """Pair each inequality with its multiplier, in a program whose rows have these limits."""
        size, count, variables = self.data.variable_count, len(self.sign), self.data.variables
        lower = np.append(variables.lower[:size], row_lb)
        upper = np.append(variables.upper[:size], row_ub)
        n = size - count
        place = np.where(
            self.limited < n, self.limited, size + self.rows.searchsorted(self.limited - n)
        )
        limit = np.where(self.sign > 0, lower[place], upper[place])
        index, zeros = np.column_stack([place, n + np.arange(count)]), np.zeros(count)
        signs, limits = np.column_stack([self.sign, 1 + zeros]), np.column_stack([limit, zeros])
        return Pairs(index, signs, limits)[self.paired]


def require_convex(model: ModelData, role: Role) -> None:
    """Refuse a follower whose optimum the conditions might not describe."""
    level, rows = role.level, model.constraints
    curvature = Curvature(model.variables.components[j] for j in np.flatnonzero(role.own))
    if not curvature.is_convex(level.component.expr, level.sense):
        raise _not_shown("the objective", role, "convex" if level.sense > 0 else "concave")
    for k in level.rows[rows.body.lengths[level.rows] > 0].tolist():
        component, signs = model.constraint_components[k], _signs(rows.lower[k], rows.upper[k])
        if not all(curvature.is_convex(_body(component), -sign) for sign in signs):
            raise _not_shown(f"'{component.name}'", role, "linear" if len(signs) == 2 else "convex")


def read_as_one_level(model: ModelData, roles: list[Role], units: list[float]) -> OneLevel:
    """Return the conditions of convex followers, whose slopes have these units."""
    writer = _Writer(model)
    for role, unit in zip(roles, units, strict=True):
        try:
            writer.add_follower(role, unit)
        except UnsupportedError as error:
            raise ModelError(f"{role.name} applies {error} to its own variables") from None
    return writer.finish()


class _Writer:
    def __init__(self, model: ModelData) -> None:
        self._model, self._n = model, model.variable_count
        self._variables = model.variables.components[: self._n]
        self._lower = np.append(model.variables.lower[: self._n], model.constraints.lower).tolist()
        self._upper = np.append(model.variables.upper[: self._n], model.constraints.upper).tolist()
        self._limits: list[tuple[int, int, int, bool]] = []
        self._units: list[float] = []
        self._single = single = ConcreteModel()
        single.multiplier, single.row = VarList(), ConstraintList()
        if (aim := model.objective_component) is not None:
            single.aim = Objective(expr=aim.expr, sense=aim.sense)

        is_limited = np.isfinite(model.constraints.lower) | np.isfinite(model.constraints.upper)
        self._rows = np.flatnonzero(is_limited & (model.constraints.body.lengths > 0))
        self._bodies = dict(enumerate(self._variables))
        for k in (self._n + self._rows).tolist():
            self._bodies[k] = body = _body(model.constraint_components[k - self._n])
            lower, upper = (
                x if abs(x) < np.inf else None for x in (self._lower[k], self._upper[k])
            )
            single.row.add((lower, body, upper))

    def add_follower(self, role: Role, unit: float) -> None:
        level, columns = role.level, np.flatnonzero(role.own).tolist()
        own = {id(self._variables[j]): self._variables[j] for j in columns}
        slopes: dict[int, list[Any]] = defaultdict(list)
        for key, slope in slopes_of(level.component.expr, own).items():
            slopes[key].append(level.sense / unit * slope)

        duals: dict[int, Any] = defaultdict(float)
        # A leader who uses the duals may choose among them, so then all must stay.
        implied = set() if role.duals else _implied_bounds(self._model, role)
        for k in columns + [k for k in (self._n + level.rows).tolist() if k in self._bodies]:
            body, lower, upper = self._bodies[k], self._lower[k], self._upper[k]
            signs = [sign for sign in _signs(lower, upper) if (k, sign) not in implied]
            if not (signs and (gradient := slopes_of(body, own))):
                continue
            weight = sum(
                sign * self._multiplier(k, sign, level.sense, lower < upper)
                for sign in (signs if lower < upper else [1])
            )
            duals[k] = level.sense * unit * weight
            for key, slope in gradient.items():
                slopes[key].append(-weight * slope)

        self._units += [unit] * (len(self._limits) - len(self._units))
        for terms in slopes.values():
            self._add_equation(sum(terms))
        for column, row in role.duals.items():
            self._add_equation(self._variables[column] - duals[self._n + level.rows[row]])

    def _multiplier(self, limited: int, sign: int, sense: int, is_paired: bool) -> Any:
        self._limits.append((limited, sign, sense, is_paired))
        multiplier = self._single.multiplier.add()
        multiplier.setlb(0 if is_paired else None)
        return multiplier

    def _add_equation(self, expression: Any) -> None:
        # Pyomo refuses a row of numbers alone, which a follower without a minimum may have.
        anchor = 0 * self._variables[0] if is_fixed(expression) else 0
        self._single.row.add(expression + anchor == 0)

    def finish(self) -> OneLevel:
        leading = [*self._variables, *self._single.multiplier.values()]
        limited, sign, sense, paired = np.array(self._limits, dtype=np.intp).reshape(-1, 4).T
        data = ModelReader().read(self._single, leading)
        signs, senses, units = sign.astype(float), sense.astype(float), np.array(self._units)
        return OneLevel(data, self._rows, limited, signs, senses, paired > 0, units)


def _body(constraint: Any) -> Any:
    _, plus, minus, _ = split_relation(constraint, constraint.expr)
    return plus if minus is None else plus - minus


def _signs(lower: float, upper: float) -> list[int]:
    return [sign for sign, limit in ((1, lower), (-1, upper)) if abs(limit) < np.inf]


def _implied_bounds(model: ModelData, role: Role) -> set[tuple[int, int]]:
    """Return the columns and signs of a follower's bounds that one of its linear rows implies.

    Such a bound, as on a link's flow that is a sum of paths' flows, needs no multiplier. With one,
    the multipliers would not be unique wherever it is tight, and all would have to be searched.
    """
    rows, variables, n = model.constraints, model.variables, model.variable_count
    A, implied = rows.body.matrix, set()
    bounds = {1: variables.lower.copy(), -1: variables.upper.copy()}
    for k in role.level.rows.tolist():
        entries = slice(A.indptr[k], A.indptr[k + 1])
        columns, entry = A.indices[entries], A.data[entries]
        if (columns >= n).any() or not entry.all():
            continue
        for side in _signs(rows.lower[k], rows.upper[k]):
            # The row says that a'x >= least. A term is at most its entry of `most`.
            a, limit = side * entry, rows.lower[k] if side > 0 else rows.upper[k]
            least = side * (limit - rows.body.constant[k])
            most = a * np.where(a > 0, bounds[-1][columns], bounds[1][columns])
            is_open = np.isinf(most)
            finite = np.where(is_open, 0, most)
            others = np.where(is_open.sum() > is_open, np.inf, finite.sum() - finite)
            own_bound = np.where(a > 0, bounds[1][columns], bounds[-1][columns])
            can_move = role.own[columns] & (variables.lower[columns] < variables.upper[columns])
            follows = can_move & np.isfinite(own_bound) & (least - others >= a * own_bound)
            for j, sign in zip(columns[follows].tolist(), np.sign(a[follows]), strict=True):
                implied.add((j, int(sign)))
                bounds[int(sign)][j] = -sign * np.inf  # so that no two bounds excuse each other
    return implied


def _not_shown(what: str, role: Role, shape: str) -> ModelError:
    return ModelError(
        f"{what} of {role.name} is not shown to be {shape} in its own variables; write it with "
        "sums, powers, exp and log, and give bounds that settle the signs of its factors"
    )
