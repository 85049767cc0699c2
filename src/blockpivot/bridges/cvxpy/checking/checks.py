"""Check an answer on the model as the user wrote it, since compiling can drop or change parts.

The solvers have checked it on the compiled data. So the question here is only whether both are the
same model, and the allowances are wide enough for whatever the solvers accept.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from cvxpy import Maximize
from cvxpy.constraints import SOC, Equality, Inequality, NonNeg, NonPos, Zero
from cvxpy.error import SolverError

from blockpivot.bridges.cvxpy.checking.bounds import declared_bounds
from blockpivot.bridges.cvxpy.checking.rewriting import frozen_squares
from blockpivot.bridges.cvxpy.compiled.answer import CompiledAnswer
from blockpivot.bridges.cvxpy.compiled.cones import ConeRows, has_cones
from blockpivot.bridges.cvxpy.compiled.naming import listing, name_constraint, quote
from blockpivot.bridges.cvxpy.evaluation import Evaluation, OpaqueError, dense, kinds_of, value_of
from blockpivot.bridges.cvxpy.user_model import UserModel
from blockpivot.models.inputs import Vector
from blockpivot.models.problems import QP
from blockpivot.models.status import Status

COMPARISONS = (Inequality, Equality, NonNeg, NonPos, Zero)
_CHECKED = (*COMPARISONS, SOC)
# One constraint may stand for several compiled rows, each of which holds only to `tol`.
_MARGIN = 10
# A tighter `tol` would make the check depend on the order in which CVXPY sums.
_TIGHTEST = 1e-9
# An entry this far below the largest may be rounding, where zero is meant.
_NEGLIGIBLE = 1e-12
# This far along a ray, a dropped limit is broken, but one of 1e20, which means none, is not.
_FAR = 1e12
# With the margin, this is the 1e-3 up to which an answer is `optimal_inaccurate`.
_NEAR = 1e-4
_STEPS_INSIDE = 1e-30, 1e-15, 1e-13  # shares of the largest entry: off a zero, then beyond rounding

_unchanged: WeakKeyDictionary[Any, list[tuple[Any, np.ndarray]]] = WeakKeyDictionary()


class _MismatchError(SolverError):
    @property
    def faults(self) -> str:
        return str(self.args[0])

    def __str__(self) -> str:
        return (
            f"BLOCKPIVOT solved what CVXPY compiled, but that is not your model: {self.faults}. "
            "Write these parts in another way, or without Parameters."
        )


def check_is_due(compiled: Any) -> bool:
    """Tell whether this compilation has yet to pass, or a Parameter has changed for a first time.

    That first change would show a value that was compiled in as a constant.
    """
    known = _unchanged.get(compiled)
    return known is None or any((dense(value_of(each)) != value).any() for each, value in known)


def note_passed(compiled: Any, model: UserModel) -> None:
    known = _unchanged.get(compiled)
    if known is None:
        _unchanged[compiled] = [(each, dense(value_of(each)).copy()) for each in model.parameters]
    else:
        _unchanged[compiled] = [
            pair for pair in known if (dense(value_of(pair[0])) == pair[1]).all()
        ]


def check_point(
    model: UserModel,
    compiled: Any,
    program: QP,
    x: Vector,
    minimum: float | None,
    tol: float,
    parameters: Mapping[int, Any] | None = None,
) -> bool:
    """Check a point of the compiled program, at which its objective is `minimum`.

    Return what `check_values` does.
    """
    if minimum is not None and isinstance(model.objective, Maximize):
        minimum = -minimum
    if minimum is not None and model.is_geometric:
        minimum = np.exp(minimum)
    given = {**model.values(compiled, x), **(parameters or {})}
    absolute = _NEGLIGIBLE * abs(x).max(initial=1.0)
    try:
        return check_values(model, given, minimum, tol, absolute)
    except SolverError:
        # The model may also miss by what the compiled program does, which seldom adds anything.
        miss = ConeRows.of(compiled).largest_miss(program, x)
    return check_values(model, given, minimum, tol, absolute + 2 * miss)


def check_with_cones(
    model: UserModel, compiled: Any, program: QP, answer: CompiledAnswer, minimum: float, tol: float
) -> bool:
    """Check a point with cones, and tell whether the answer had to be amended.

    CVXPY writes x**2 <= t as |(1 - t, 2x)| <= 1 + t, which loses digits unless t is near 1. How
    many depends on the data, so every solve is checked. A near miss becomes `inaccurate`.
    """
    x = answer.x
    assert x is not None
    check = partial(check_point, model, compiled, program)
    if answer.status == Status.INACCURATE:
        try:
            check(x, minimum, max(tol, _NEAR))
        except _MismatchError:
            raise SolverError(f"BLOCKPIVOT failed. {answer.message}") from None
        return False
    try:
        if check(x, minimum, tol):
            return False
    except _MismatchError as mismatch:
        check(x, minimum, max(tol, _NEAR))
        answer.status = Status.INACCURATE
        answer.message = (
            f"The cones that CVXPY compiled hold, but they lose digits: {mismatch.faults}. Choose "
            "units in which squares and powers are near 1, or write a square as a norm."
        )
        return True
    # CVXPY reports the objective's own value, which is NaN at 0 / 0 or at the root of -1e-17.
    inward = ConeRows.of(compiled).inward(program) * abs(x).max(initial=1.0)
    for step in _STEPS_INSIDE:
        moved = np.clip(x + step * inward, program.lb, program.ub)
        with suppress(_MismatchError):
            if check(moved, minimum, tol):
                answer.x = moved
                return True
    return False


def check_ray(model: UserModel, compiled: Any, program: QP, ray: Vector, tol: float) -> None:
    """Check that no constraint or bound stands in the way of a ray."""
    if model.is_geometric:  # a ray in logarithms leaves the range of floating point
        return
    if has_cones(compiled):  # a ray from the origin may be outside the domain of a curved atom
        linear = [c if all(a.is_affine() for a in c.args) else None for c in model.constraints]
        model = replace(model, constraints=linear)
    check_point(model, compiled, program, ray * (_FAR / abs(ray).max()), None, tol)


def allowance(tol: float) -> float:
    return _MARGIN * max(tol, _TIGHTEST)


def check_values(
    model: UserModel, given: Mapping[int, Any], value: float | None, tol: float, absolute: float
) -> bool:
    """Raise SolverError if the values break the model, or its objective there is not `value`.

    Return False if the objective has no value at the point itself, but only within rounding of it.
    """
    check = _Check(given, allowance(tol), absolute)
    with np.errstate(all="ignore"):
        faults = listing(
            chain(check.bounds(model), check.objective(model, value), check.constraints(model))
        )
    if faults:
        raise _MismatchError(faults)
    return check.is_defined


class _Check:
    """Each test tries the plain values first, and sizes up their terms only if these fail."""

    def __init__(self, given: Mapping[int, Any], relative: float, absolute: float) -> None:
        self._at = Evaluation(given, relative, absolute)
        self._relative, self._absolute, self.is_defined = relative, absolute, True

    def bounds(self, model: UserModel) -> Iterator[str]:
        for variable in model.variables:
            if variable.num_attributes and not variable.is_complex():
                x, (lb, ub) = self._at.value(variable), declared_bounds(variable, self._at)
                if not self._within(np.maximum(lb - x, x - ub), self._relative * abs(x)):
                    yield f"the answer breaks the bounds of variable {variable.name()}"

    def objective(self, model: UserModel, reported: float | None) -> Iterator[str]:
        if reported is None:
            return
        expression, room = model.objective.expr, self._relative * abs(reported)
        try:
            if self._within(abs(dense(self._at.value(expression)) - reported), room):
                return
            self.is_defined = bool(np.isfinite(dense(self._at.value(expression))).all())
            value, error = map(dense, self._at.estimate(expression))
        except OpaqueError:
            return
        # A frozen square only shifts the compiled value, and CVXPY reports the true one.
        if not (self._within(abs(value - reported), room + error) or frozen_squares(expression)):
            found = np.real(value).item()
            yield f"the objective {quote(expression)} is {found:.10g}, and not {reported:.10g}"

    def constraints(self, model: UserModel) -> Iterator[str]:
        for position, constraint in enumerate(model.constraints):
            is_checked = not kinds_of(constraint.__class__).isdisjoint(_CHECKED)
            if is_checked and not self._holds(constraint):
                yield f"the answer breaks {name_constraint(constraint, position)}"
        for constraint in self._at.indicated:
            if not (isinstance(constraint, _CHECKED) and self._holds(constraint)):
                yield f"{quote(constraint)} in an indicator was left out"

    def _holds(self, constraint: Any) -> bool:
        kinds = kinds_of(constraint.__class__)

        def excess(value: Any) -> np.ndarray:
            if Equality in kinds or Zero in kinds:
                return abs(dense(value))
            return -dense(value) if NonNeg in kinds else dense(value)

        try:
            if SOC in kinds:
                return self._is_in_cones(constraint)
            if self._within(excess(self._at.value(constraint.expr)), 0.0):
                return True
            value, error = self._at.estimate(constraint.expr)
        except OpaqueError:
            return True
        # An infinite limit has no finite error, and needs none.
        return self._within(excess(value), np.nan_to_num(dense(error), posinf=0.0))

    def _is_in_cones(self, constraint: Any) -> bool:
        def lengths(vectors: Any) -> Any:
            vectors = dense(vectors)
            return np.linalg.norm(vectors, axis=constraint.axis if vectors.ndim == 2 else None)

        t, u = constraint.args
        excess = lengths(self._at.value(u)) - dense(self._at.value(t))
        return self._within(excess, 0.0) or self._within(
            excess, lengths(self._at.estimate(u)[1]) + dense(self._at.estimate(t)[1])
        )

    def _within(self, excess: Any, room: Any) -> bool:
        return bool((excess <= room + self._absolute).all())
