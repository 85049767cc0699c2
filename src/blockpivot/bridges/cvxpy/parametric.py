"""Solution paths and derivatives of a CVXPY problem, by its Parameters."""

from collections.abc import Mapping
from functools import partial
from itertools import chain
from math import copysign, inf, isfinite
from typing import Any

import cvxpy as cp
import cvxpy.settings as keys
import numpy as np
from cvxpy.reductions.cvx_attr2constr import lower_value, recover_value_for_leaf

from blockpivot import _paths
from blockpivot.bridges.cvxpy.checking.checks import check_point
from blockpivot.bridges.cvxpy.checking.refusals import require_no_callbacks, require_no_cones
from blockpivot.bridges.cvxpy.checking.rewriting import linear_in_parameters
from blockpivot.bridges.cvxpy.compiled.layout import Layout
from blockpivot.bridges.cvxpy.compiled.naming import listing, name_columns, name_rows
from blockpivot.bridges.cvxpy.compiled.program import ready_to_solve, value_at, with_parts
from blockpivot.bridges.cvxpy.compiled.reading import read_program, require_numbers
from blockpivot.bridges.cvxpy.compiled.tensors import Tensors, parameter_slot, parameter_vector
from blockpivot.bridges.cvxpy.identity import NAME
from blockpivot.bridges.cvxpy.user_model import UserModel
from blockpivot.bridges.parametric import (
    Entries,
    ModelPath,
    Values,
    require_feasible,
    warn_if_degenerate,
)
from blockpivot.models.families import Point
from blockpivot.models.inputs import Vector
from blockpivot.models.problems import QP
from blockpivot.models.status import Status
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.dispatch.matrices import solve_problem
from blockpivot.solvers.dispatch.options import read_limits
from blockpivot.solvers.driver.warm_start import WarmStartCache
from blockpivot.solvers.parametric.sensitivity import Sensitivity


class _Compiled:
    """Where the user's variables, constraints and Parameters lie in the compiled problem."""

    def __init__(self, problem: cp.Problem) -> None:
        if not isinstance(problem, cp.Problem):
            raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}")
        if any(leaf.is_complex() for leaf in (*problem.variables(), *problem.parameters())):
            raise ValueError("paths and derivatives need real Variables and Parameters")
        self.solved = linear_in_parameters(problem)
        data, solving_chain, _ = self.solved.get_problem_data(NAME, enforce_dpp=True)
        self._compiled = data[keys.PARAM_PROB]
        require_no_cones(problem, self._compiled, "Paths and derivatives")
        # The bounds that data["program"] has put back are rows here.
        self.program, _ = read_program(self._compiled)
        self._model = model = UserModel.of(problem, solving_chain)
        self.layout, self.tensors = Layout(self._compiled, model), Tensors(self._compiled)
        require_numbers(self.program, data[keys.OFFSET], self.layout)
        self.parameters, self.entries = problem.parameters(), parameter_vector(self._compiled)
        self.sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
        self._new_ids = solving_chain.compose_param_id_map()

        # Numbers start at 1, so that 0 marks an entry that a sparse Variable does not have.
        numbers = self.layout.by_variable(np.arange(1.0, self.tensors.n + 1))
        self.columns = {variable: np.asarray(at, dtype=int) for variable, at in numbers.items()}
        ends = np.cumsum([0, *(each.size for each in self._compiled.constraints)])
        first = dict(zip((each.id for each in self._compiled.constraints), ends, strict=False))
        self.rows = {
            each: first[each.id] + np.arange(each.size).reshape(each.shape, order="F")
            for each in problem.constraints
            if each.id in first
        }
        # CVXPY's dual of an equality is minus its shadow price.
        self.signs = np.where(np.arange(self.tensors.m) < self.tensors.equalities, -1.0, 1.0)

    def values(self, x: Vector, y: Vector, objective: float) -> Values:
        """Return a compiled point, or its derivative, by the user's variables and constraints."""
        padded, duals = np.append(0.0, x), self.signs * y + 0.0
        return Values(
            {variable: padded[at] for variable, at in self.columns.items()},
            {constraint: duals[at] for constraint, at in self.rows.items()},
            self.sense * objective,
        )

    def slot(self, parameter: Any) -> slice:
        """Return where a Parameter lies in `entries`."""
        if not any(parameter is each for each in self.parameters):
            raise ValueError(f"{parameter!r} is not a Parameter of this problem")
        return parameter_slot(self._compiled, self._new_ids, parameter)

    def check(self, x: Vector, entries: Vector, tol: float, moved: Mapping[int, Any]) -> None:
        """Check a solution on the user's model, with some Parameters moved to other values."""
        vectors, constant = self.tensors.vectors(entries)
        program = with_parts(self.program, **vectors)
        minimum = value_at(program, x) + constant
        check_point(self._model, self._compiled, program, x, minimum, tol, moved)

    def name(self, columns: np.ndarray, rows: np.ndarray) -> str:
        return listing(chain(name_rows(self.layout, rows), name_columns(self.layout, columns)))

    def conflict(self, certificate: Vector) -> str:
        """Name the constraints in a certificate of infeasibility."""
        return listing(name_rows(self.layout, np.flatnonzero(certificate)))

    def auxiliary(self) -> np.ndarray:
        """Mark the columns that CVXPY added for its atoms."""
        own = np.concatenate([at.ravel() for at in self.columns.values()])
        return ~np.isin(np.arange(1, self.tensors.n + 1), own)


class ProblemSensitivity:
    """How the solution of a problem changes with its Parameters.

    `solution` has the `values`, `duals` and `objective`. `degenerate` and `message` are as for
    arrays.
    """

    def __init__(self, problem: cp.Problem, settings: Settings) -> None:
        self._at = at = _Compiled(problem)
        kept = at.solved._solver_cache.pop(NAME, None)  # no two threads share it
        cache, budget = kept or WarmStartCache(warms_named_methods=True), settings.budget()
        result = solve_problem(ready_to_solve(at.program), settings, cache, budget)
        if result.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        require_feasible(result, at.conflict)
        left = settings.after(0, budget.elapsed())
        self._arrays = found = Sensitivity(
            result, cache, quiet=True, auxiliary=at.auxiliary(), time_limit=left.time_limit
        )
        at.solved._solver_cache[NAME] = cache
        self.degenerate, self.message = found.degenerate, found._explain(at.name)
        assert result.x is not None and result.row_duals is not None
        at.check(result.x, at.entries, settings.tol, {})
        objective = value_at(at.program, result.x) + at.tensors.vectors(at.entries)[1]
        self.solution = at.values(result.x, result.row_duals, objective)

    def forward(self, changes: Any) -> Values:
        """Return the derivatives along ``{parameter: change}``, or by one scalar Parameter."""
        at, change = self._at, np.zeros(len(self._at.entries))
        for parameter, given in (changes if isinstance(changes, Mapping) else {changes: 1}).items():
            slot = at.slot(parameter)
            if slot.stop > slot.start:
                full = _shaped(given, parameter)
                change[slot] = np.ravel(lower_value(parameter, full), order="F")
        warn_if_degenerate(self)
        vectors, constant = at.tensors.vectors(change)
        rates = self._arrays.forward(**vectors, **at.tensors.matrix_changes(change))
        assert rates.objective is not None
        return at.values(rates.x, rates.row_duals, rates.objective + constant)

    def adjoint(
        self, weights: Mapping[Any, Any] | None = None, *, objective: float = 0.0
    ) -> dict[Any, Any]:
        """Return, by Parameter, the gradient of a weighted sum of Variables and duals."""
        at = self._at
        on_x, on_y = np.zeros(at.tensors.n + 1), np.zeros(at.tensors.m)
        for item, weight in (weights or {}).items():
            places, total = (at.columns, on_x) if isinstance(item, cp.Variable) else (at.rows, on_y)
            if item not in places:
                raise ValueError(f"{item} is not a Variable or a constraint of this problem")
            np.add.at(total, places[item], _shaped(weight, item))
        warn_if_degenerate(self)
        found = self._arrays._pull_back(on_x[1:], at.signs * on_y, 0.0, at.sense * objective)
        gradient = at.tensors.gradient(found, at.sense * objective)
        return {each: _in_shape_of(each, gradient[at.slot(each)]) for each in at.parameters}

    def __repr__(self) -> str:
        return f"<Sensitivity: {self.message}>"


def sensitivity(problem: cp.Problem, **options: Any) -> ProblemSensitivity:
    """Solve a DPP problem at its Parameters' values, and return its derivatives there.

    The problem's own values stay as they are. The options are `tol`, `time_limit`, `max_iter` and
    `verbose`.
    """
    return ProblemSensitivity(problem, read_limits(options))


def solution_path(
    problem: cp.Problem,
    parameter: cp.Parameter,
    start: float = 0.0,
    stop: float = inf,
    **options: Any,
) -> ModelPath:
    """Follow the solution of a DPP problem as a scalar Parameter goes from `start` to `stop`.

    It may be in linear costs and in limits. The options are those of `sensitivity`.
    """
    start, stop = _paths.checked_range(start, stop)
    if not isinstance(parameter, cp.Parameter) or parameter.size != 1:
        raise ValueError(
            "parameter must be a scalar Parameter; write a vector as base + t * change"
        )
    ends = np.array([start, stop])
    if (parameter.is_nonneg() and ends.min() < 0) or (parameter.is_nonpos() and ends.max() > 0):
        raise ValueError(f"the range from {start:g} to {stop:g} breaks the sign of {parameter}")
    kept = parameter.value
    try:
        parameter.save_value(np.full(parameter.shape, start))
        at = _Compiled(problem)
    finally:
        parameter.save_value(kept)
    require_no_callbacks(problem, parameter.name())
    change, slot = np.zeros(len(at.entries)), at.slot(parameter)
    change[slot] = 1
    if change[at.tensors.in_matrices].any():
        raise ValueError(
            f"{parameter} multiplies a Variable in a constraint or a square, so the path is not "
            "piecewise linear. To trade risk against return, let it multiply the return."
        )
    # The data are affine in the Parameters: a base without this one, and rates by it alone.
    p = at.program
    base, constant = at.tensors.vectors(at.entries * (1 - change))
    rates, slope = at.tensors.vectors(change)
    base = {"lb": p.lb, "ub": p.ub} | base
    path = _paths.solution_path(QP(p.P, A=p.A, **base), start=start, stop=stop, **rates, **options)
    if len(path.breakpoints):  # check both ends on the model as the user wrote it
        last = path.breakpoints[-1]
        end = path.end if isfinite(path.end) else last + copysign(1 + abs(last), path.end)
        for t in start, end:
            moved = {parameter.id: np.full(parameter.shape, t)}
            entries = np.where(change, t, at.entries)
            at.check(path(t), entries, read_limits(options).tol, moved)

    read = partial(_read_point, at, constant, slope)
    return ModelPath(path, parameter.name(), read, partial(_entries_of, at), at.conflict)


def _read_point(at: _Compiled, constant: float, slope: float, t: float, point: Point) -> Values:
    assert point.objective is not None
    return at.values(point.x, point.row_duals, point.objective + constant + t * slope)


def _entries_of(at: _Compiled, variable: Any) -> Entries:
    if not isinstance(variable, cp.Variable) or variable not in at.columns:
        raise ValueError(f"{variable} is not a Variable of this problem")
    return Entries(lambda x: np.pad(x, ((0, 0), (1, 0)))[:, at.columns[variable]], variable.name())


def _shaped(given: Any, item: Any) -> Vector:
    array = np.asarray(given, dtype=float)
    if array.shape not in ((), item.shape) or not np.isfinite(array).all():
        raise ValueError(f"{item} needs a finite number, or an array of shape {item.shape}")
    return np.broadcast_to(array, item.shape)


def _in_shape_of(parameter: Any, entries: Vector) -> Any:
    """Spread each entry's gradient over the places that it stands for."""
    if not len(entries):
        return np.zeros(parameter.shape)
    numbers = np.arange(1.0, len(entries) + 1)
    if len(entries) < parameter.size:
        numbers = recover_value_for_leaf(parameter, numbers, project=False)
    numbers = numbers.toarray() if hasattr(numbers, "toarray") else numbers
    at = np.reshape(numbers, parameter.shape, order="F").astype(int)
    return (np.append(0.0, entries) / np.maximum(np.bincount(at.ravel()), 1))[at]
