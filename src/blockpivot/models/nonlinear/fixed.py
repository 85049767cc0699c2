"""Variables whose bounds meet where a slope is not finite, as that of sqrt(x) is not at 0.

They cannot move, so their slopes matter only to their own duals, and no method needs to see them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Mask, Matrix, Vector
from blockpivot.models.nonlinear.problems import NLP
from blockpivot.models.nonlinear.tape import Tape
from blockpivot.models.tolerances import EPSILON

# So near 0, even a sixth root is lost in rounding, and yet the inverse square does not overflow.
_BESIDE_ZERO = 1e-100
_SLOPE_DISTANCE = 1e-30  # from 0, at which a dual is taken: the same as for an active bound
# A function has a limit if, this many times further away, it has changed by at most this share.
_FURTHER, _SAME_VALUE = 16, 1e-11
# The sides on which a function may be defined: for variables at 0, and for the others.
_SIDES = ((1, 0), (1, -1), (1, 1), (-1, 0))


@dataclass(frozen=True, eq=False)
class SingularVariables:
    """The fixed variables of a tape that have a slope which is not finite."""

    tape: Tape
    columns: Mask
    values: Vector
    """What to take them for: their bounds or, if a function has only a limit there, just beside."""
    sides: Vector
    """1 if the functions are defined above the bound, and -1 if below."""

    @np.errstate(all="ignore")
    def duals(self, x: Vector, y: Vector) -> Vector:
        """Return their reduced gradient from just beside x: huge, and of the right sign."""
        beside = x + self.sides * np.maximum(_SLOPE_DISTANCE, EPSILON * abs(x))
        weights = np.append(-y, 1.0)
        used = np.flatnonzero(weights)
        slopes = weights[used] @ self.tape.jacobian(beside)[used]
        return np.nan_to_num(slopes[self.columns])


@np.errstate(all="ignore")
def singular_variables(tape: Tape, fixed: Mask, x: Vector) -> SingularVariables | None:
    """Find those among the `fixed`. The other variables should be off their bounds at x."""
    finite = np.isfinite(tape.jacobian_entries(x))
    if finite.all():
        return None
    indices, columns = tape.pattern().indices, np.zeros(len(x), dtype=bool)
    columns[indices[~finite]] = True
    columns &= fixed
    if not columns.any():
        return None
    distances = np.maximum(_BESIDE_ZERO, EPSILON * abs(x))

    def faults(step: Vector) -> int:
        """Count the values that have no limit, and the other variables' slopes that are lost."""
        further, values = tape.evaluate(x + _FURTHER * step), tape.evaluate(x + step)
        has_limit = abs(further - values) <= _SAME_VALUE * np.maximum(abs(values), 1)
        slopes = tape.jacobian_entries(x + step)[~columns[indices]]
        return int((~has_limit).sum() + (~np.isfinite(slopes)).sum())

    def undefined(sides: Vector) -> int:
        return int((~np.isfinite(tape.jacobian_entries(x + sides * distances))).sum())

    choices = list(_choices_of_sides(x, columns))
    step = min([0 * x, *(sides * distances for sides in choices)], key=faults)
    return SingularVariables(tape, columns, x + step, min(choices, key=undefined))


def _choices_of_sides(x: Vector, columns: Mask) -> Iterator[Vector]:
    for at_zero, elsewhere in _SIDES:
        yield np.where(columns, np.where(x == 0, at_zero, elsewhere), 0.0)


def without_singular_slopes(problem: NLP) -> NLP:
    """Return a problem of Python functions with 0 for each such slope.

    Unlike a tape, these are never evaluated outside the bounds, so their values must be finite.
    """
    if problem.tape is not None or not (fixed := problem.domain.lb == problem.domain.ub).any():
        return problem
    derivatives: dict[str, Any] = {
        name: _Cleared(function, fixed, name == "hessian")
        for name in ("gradient", "jacobian", "rough_jacobian", "hessian")
        if (function := getattr(problem, name))
    }
    return replace(problem, **derivatives)


@np.errstate(all="ignore")
def restore_infinite_duals(problem: NLP, x: Vector, y: Vector, bound_duals: Vector) -> None:
    """Put in the duals that `without_singular_slopes` has hidden, where their sign is known."""
    gradient, jacobian = problem.gradient, problem.jacobian
    if not (isinstance(gradient, _Cleared) and isinstance(jacobian, _Cleared)):
        return
    if gradient.has_cleared or jacobian.has_cleared:
        used = np.flatnonzero(y)
        slopes = gradient.function(x) - y[used] @ jacobian.function(x)[used]
        np.copyto(bound_duals, slopes, where=gradient.fixed & np.isinf(slopes))


@dataclass(eq=False)
class _Cleared:
    """A derivative, with 0 for each entry by a fixed variable that is not finite."""

    function: Callable[..., Matrix]
    fixed: Mask
    is_hessian: bool
    has_cleared: bool = False

    def __call__(self, *arguments: Vector) -> Matrix:
        found, fixed = self.function(*arguments), self.fixed
        if np.isfinite(found.data if sp.issparse(found) else found).all():
            return found
        self.has_cleared = True
        if not sp.issparse(found):
            by_fixed = fixed | fixed[:, None] if self.is_hessian else fixed
            return np.where(by_fixed & ~np.isfinite(found), 0.0, found)
        stored = sp.coo_array(found, copy=True)
        by_fixed = fixed[stored.col] | (fixed[stored.row] if self.is_hessian else False)
        stored.data[by_fixed & ~np.isfinite(stored.data)] = 0
        return stored.tocsr()
