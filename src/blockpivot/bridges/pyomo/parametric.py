"""Solution paths and derivatives of a Pyomo model, by its Params."""

from collections.abc import Mapping
from contextlib import suppress
from math import copysign, inf
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.common.collections import ComponentMap
from pyomo.core.base import Param
from pyomo.core.base.var import VarData

from blockpivot import _paths
from blockpivot.bridges.parametric import (
    Entries,
    ModelPath,
    Values,
    require_feasible,
    warn_if_degenerate,
)
from blockpivot.bridges.pyomo.answer import SOLVED
from blockpivot.bridges.pyomo.errors import ModelError, names
from blockpivot.bridges.pyomo.options import make_request
from blockpivot.bridges.pyomo.probing import (
    Prober,
    Sample,
    difference,
    is_between,
    require_parameter,
)
from blockpivot.bridges.pyomo.reading import ModelData
from blockpivot.bridges.pyomo.solving import solve_data
from blockpivot.models.families import Point
from blockpivot.models.inputs import Vector
from blockpivot.models.path import Path
from blockpivot.models.problems import arguments_of, with_changes
from blockpivot.solvers.convexity import Convexity
from blockpivot.solvers.job import Job
from blockpivot.solvers.sensitivity import Sensitivity
from blockpivot.solvers.settings import Settings
from blockpivot.solvers.workspace import Workspace

# Data that are linear in a Param are differenced over a wide step, which is exact, and others
# over the narrow one that balances rounding against curvature.
_WIDE_STEP = 2.0**-4
_NARROW_STEP = 2.0**-17
# Shares of the range at which a path's data are read. No model has a special case at these.
_PROBES = (0.1373046875, 0.8873046875, 0.4498046875, 0.6998046875)


def _labelled(model: ModelData, x: Vector, duals: Vector, objective: float | None) -> Values:
    conditions = model.constraint_components + model.pair_components
    return Values(
        ComponentMap(zip(model.variables.components, (x + 0.0).tolist(), strict=True)),
        ComponentMap(zip(conditions, (duals + 0.0).tolist(), strict=True)),
        None if model.objective_component is None else objective,
    )


class ModelSensitivity:
    """How the solution of a model changes with its mutable Params and fixed Vars.

    `solution` has the `values`, `duals` and `objective`. `degenerate` and `message` are as for
    arrays.
    """

    def __init__(self, block: Any, options: dict[str, Any]) -> None:
        settings = Settings.limits_only(options)
        self._block, self._prober = block, Prober(block)
        self._base = base = self._prober.base
        job = Job(base.problem, settings.tol, settings.budget(), Convexity(base.problem))
        if base.system:  # bounds and inequality Constraints can decide between its solutions
            answer = solve_data(base.model, make_request(options, (), None, False), Workspace())
            if answer.status not in SOLVED or answer.x is None:
                raise ValueError(f"there is no solution to differentiate. {answer.message}")
            job.start = base.system.from_model(answer.x)
        workspace = Workspace()
        result = workspace.attempt(job)
        require_feasible(result, base.conflict)
        self._arrays = Sensitivity(result, workspace, quiet=True)
        self.degenerate, self.message = self._arrays.degenerate, self._arrays._explain(self._name)
        self._x, self._y = base.point(np.array(result.x)), np.array(result.row_duals)
        self.solution = _labelled(base.model, self._x, *self._outputs(base))

    def forward(self, changes: Any) -> Values:
        """Return the derivatives along (Param, change) pairs, or by one Param."""
        base, model = self._base, self._base.model
        total = {name: 0 * each for name, each in base.data().items()}
        duals, objective = 0 * self._outputs(base)[0], 0.0
        for parameter, change in _pairs_of(changes):
            slopes, on_duals, on_objective = self._slopes(parameter)
            total = {name: total[name] + change * slopes[name] for name in total}
            duals, objective = duals + change * on_duals, objective + change * on_objective
        warn_if_degenerate(self)
        rates = self._arrays.forward(**total)
        dx = base.point(rates.x)
        duals += base.duals(dx, rates.row_duals) - base.duals(0 * dx, 0 * rates.row_duals)
        return _labelled(
            model, dx, duals, objective + float(model.objective.slope_at(self._x) @ dx)
        )

    def adjoint(
        self, weights: Any = (), *, objective: float = 0.0, parameters: Any = None
    ) -> ComponentMap:
        """Return, by Param, the gradient of a weighted sum of Vars and constraints' duals.

        `weights` has (component, weight) pairs, or is one component. By default, `parameters` are
        all of the model's mutable Params.
        """
        base, model = self._base, self._base.model
        conditions = model.constraint_components + model.pair_components
        places = {id(each): k for k, each in enumerate(model.variables.components + conditions)}
        on_all = np.zeros(len(places))
        for component, weight in _pairs_of(weights):
            if component is model.objective_component:
                objective += weight
                continue
            if id(component) not in places:
                raise ValueError(
                    f"'{component}' is no unfixed Var, Constraint or pair of the model"
                )
            on_all[places[id(component)]] += weight
        on_x, on_duals = np.split(on_all, [model.variable_count])
        on_x, on_rows = on_x + objective * model.objective.slope_at(self._x), model.sense * on_duals
        if base.system:
            on_x = on_x + on_duals[len(model.constraint_components) :] @ model.pairs.function.matrix
            on_x, on_rows = (
                np.pad(on_x, (0, base.system.added.shape[0]))[base.system.columns],
                on_x[:0],
            )
        warn_if_degenerate(self)
        found, gradient = self._arrays._pull_back(on_x, on_rows, 0.0, 0.0), ComponentMap()
        for parameter in self._mutable() if parameters is None else _entries(parameters):
            slopes, direct, on_objective = self._slopes(parameter)
            total = on_duals @ direct + objective * on_objective
            for name, slope in slopes.items():
                if sp.issparse(slope):
                    moved = sp.coo_array(slope)
                    total += moved.data @ found.entries(name, moved.row, moved.col)
                else:
                    total += slope[slope != 0] @ found.vectors[name][slope != 0]
            gradient[parameter] = float(total)
        return gradient

    def _mutable(self) -> list[Any]:
        every = self._block.component_objects(Param)
        return [entry for each in every if each.mutable for entry in each.values()]

    def _outputs(self, sample: Sample) -> tuple[Vector, float]:
        return sample.duals(self._x, self._y), sample.model.objective.at(self._x)

    def _slopes(self, parameter: Any) -> tuple[dict[str, Any], Vector, float]:
        """Return the derivatives of the data, and at a fixed point of the duals and objective."""
        require_parameter(parameter)
        value, at = parameter.value, self._prober.at
        if not is_between(self._base, at(parameter, value), self._base, 0.5):
            raise ValueError("the model has changed since this solution; call sensitivity again")
        step, samples = _NARROW_STEP * (abs(value) or 1), None
        with suppress(ModelError):
            wide = _WIDE_STEP * max(abs(value), 1)
            ends = at(parameter, value - wide), at(parameter, value + wide)
            bend = sum(self._outputs(each)[1] for each in ends) - 2 * self._outputs(self._base)[1]
            if is_between(ends[0], self._base, ends[1], 0.5) and abs(bend) <= 1e-13 * abs(
                self._outputs(self._base)[1]
            ):
                step, samples = wide, ends
        below, above = samples or (at(parameter, value - step), at(parameter, value + step))
        (duals, objective), (new_duals, new_objective) = map(self._outputs, (below, above))
        span = 2 * step
        return (
            difference(below, above, span),
            (new_duals - duals) / span,
            (new_objective - objective) / span,
        )

    def _name(self, columns: np.ndarray, rows: np.ndarray) -> str:
        model, system = self._base.model, self._base.system
        if system:
            return names(model.conditions(system.owners[columns]))
        return names([*(model.variables.components[j] for j in columns), *model.conditions(rows)])

    def __repr__(self) -> str:
        return f"<Sensitivity: {self.message}>"


def sensitivity(model: Any, **options: Any) -> ModelSensitivity:
    """Solve an LP, a QP or a linear complementarity model, and return its derivatives.

    The model's own values stay as they are. The options are `tol`, `time_limit`, `max_iter` and
    `verbose`.
    """
    return ModelSensitivity(model, options)


def solution_path(
    model: Any, parameter: Any, start: float = 0.0, stop: float = inf, **options: Any
) -> ModelPath:
    """Follow the solution as one entry of a mutable Param, or a fixed Var, goes from `start` to
    `stop`. Costs, constants and limits may be linear in it. The options are those of `sensitivity`.
    """
    require_parameter(parameter)
    start, stop = _paths.checked_range(start, stop)
    span = (
        stop - start
        if 0 < abs(stop - start) < inf
        else copysign(16 * max(abs(start), 1), stop - start)
    )
    values = [start + share * span for share in _PROBES]
    prober = Prober(model, parameter, values[0])
    first, *others = samples = [prober.base, *(prober.at(parameter, t) for t in values[1:])]

    def require_linear(t: float, sample: Sample) -> None:
        if not is_between(first, sample, others[0], (t - values[0]) / (values[1] - values[0])):
            raise ModelError(
                f"the model is not linear in '{parameter.name}', so neither is its path"
            )

    for t, sample in zip(values[2:], others[1:], strict=True):
        require_linear(t, sample)
    slopes, data = difference(first, others[0], values[1] - values[0]), arguments_of(first.problem)
    if any(slope.count_nonzero() for slope in slopes.values() if sp.issparse(slope)):
        raise ModelError(
            f"'{parameter.name}' multiplies a Var in a condition or a square, so the path is not "
            "piecewise linear. To trade risk against return, let it multiply the return."
        )
    rates = {name: slope for name, slope in slopes.items() if not sp.issparse(slope)}
    origin = {name: _at_zero(data[name], values[0] * rate) for name, rate in rates.items()}
    path = _paths.solution_path(
        with_changes(first.problem, origin), start=start, stop=stop, **rates, **options
    )

    # The pieces between corners are straight, so what holds at both ends holds between them.
    checked = list(path.breakpoints)
    if abs(path.end) == inf:
        checked.append(checked[-1] + 64 * span)
    for t in checked if first.system else checked[-1:]:
        _require_whole_model(path, prober, parameter, t, require_linear)

    nothing = np.zeros(first.model.variable_count)
    constants = [sample.model.objective.at(nothing) for sample in samples]
    constant = np.polynomial.Polynomial.fit(values[:3], constants[:3], 2)
    is_known = abs(constant(values[3]) - constants[3]) <= 1e-10 * max(map(abs, constants))

    def read(t: float, point: Point) -> Values:
        x, share = first.point(point.x), (t - values[0]) / (values[1] - values[0])
        near, far = (sample.duals(x, point.row_duals) for sample in (first, others[0]))
        objective = first.model.sense * (point.objective or 0.0) + float(constant(t))
        return _labelled(
            first.model, x, near + share * (far - near), objective if is_known else None
        )

    def entries_of(variable: Any) -> Entries:
        columns = {id(each): k for k, each in enumerate(first.model.variables.components)}
        if not all(id(each) in columns for each in _entries(variable)):
            raise ValueError(f"'{variable}' is fixed, or no Var of the model")
        chosen = np.array([columns[id(each)] for each in _entries(variable)])
        chosen = chosen[0] if isinstance(variable, VarData) else chosen
        labels = [each.name for each in _entries(variable)]
        return Entries(
            lambda points: np.array([first.point(z)[chosen] for z in points]), variable.name, labels
        )

    return ModelPath(path, parameter.name, read, entries_of, first.conflict)


def _require_whole_model(
    path: Path, prober: Prober, parameter: Any, t: float, require_linear: Any
) -> None:
    try:
        sample = prober.at(parameter, t)
    except ModelError:  # a special case of that one value, such as a coefficient of zero
        return
    require_linear(t, sample)
    if not sample.system:
        return
    model, x, tol = sample.model, sample.point(path(t)), 1e-7
    size = abs(x) + 1e-6 * abs(x).max(initial=0)
    broken = model.conditions(np.flatnonzero(model.constraints.broken(x, size, tol)))
    held = np.isin(np.arange(len(x)), sample.system.columns)
    outside = np.maximum(model.variables.lower - x, x - model.variables.upper) > tol * size
    broken += [model.variables.components[j] for j in np.flatnonzero(outside & held)]
    if broken:
        raise ModelError(
            f"at {t:g} the pairs' solution breaks {names(broken)}, which no pair holds; end the "
            "path sooner, or make that limit part of a pair"
        )


def _at_zero(data: Vector, shift: Vector) -> Vector:
    origin = data - shift
    return np.where(abs(origin) <= 1e-13 * abs(shift), 0.0, origin)


def _entries(components: Any) -> list[Any]:
    given = components if isinstance(components, list | tuple) else [components]
    return [
        entry
        for each in given
        for entry in (each.values() if getattr(each, "is_indexed", bool)() else [each])
    ]


def _pairs_of(given: Any) -> list[tuple[Any, float]]:
    if hasattr(given, "is_indexed"):
        if given.is_indexed():
            raise ValueError(f"'{given.name}' is indexed; give one entry, or (entry, number) pairs")
        return [(given, 1.0)]
    return [(a, float(b)) for a, b in (given.items() if isinstance(given, Mapping) else given)]
