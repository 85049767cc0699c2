"""Points of a nonlinear program, each function evaluated at most once and only when needed."""

from functools import cached_property
from hashlib import blake2b
from math import inf, isfinite

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Mask, Matrix, Vector
from blockpivot.models.kernels.csr import dense_of
from blockpivot.models.nonlinear.conditions import row_error, settled_row_error
from blockpivot.models.nonlinear.measures import clipped, is_finite, row_norms
from blockpivot.models.nonlinear.problems import NLP
from blockpivot.models.status import Status
from blockpivot.models.tolerances import EPSILON
from blockpivot.solvers.core.budget import Budget, Stopped
from blockpivot.solvers.nonlinear.divisors import or_one
from blockpivot.solvers.nonlinear.nlp.equations import NewtonEquations
from blockpivot.solvers.reductions.scaling import scaled

FEASIBLE = 1e-14
"""A relative violation that is rounding."""
NEARLY_FEASIBLE = 100 * FEASIBLE
"""What corrections may leave where the rows' own evaluation loses a few digits."""
VALUE_ROUNDING = 10 * EPSILON
"""The relative error of a function's value, which is the result of several operations."""
RESOLVED = 1e-13
"""A change in a variable, relative to itself, that is nearly rounding."""
DIVERGED = 1e19
"""The size at which iterates are given up. Models often write 1e20 for infinity."""
OUT_OF_RANGE = (ArithmeticError, ValueError)
"""What `math` raises. Far from any iterate, it only marks the end of a function's range."""
# Up to this many variables, dense linear algebra is faster whatever the pattern.
_DENSE = 60
_JUST_INSIDE = 1e-30  # of a variable's size: even a square root moves by less than rounding
_STEEP = 1e6  # times all finite slopes: just inside, this tells an infinite one from a mere 0 / 0
_SHORT_KEY = 256  # bytes; a point no longer than this costs less to keep than to hash
_KEY_BYTES = 16  # a point is remembered by a hash this long, which makes a collision negligible


class Evaluator:
    """Counts and remembers the values of the objective, and keeps the limits of the solve."""

    def __init__(self, problem: NLP, budget: Budget, max_evaluations: int | None) -> None:
        self.problem, self.budget = problem, budget
        self._values: dict[bytes, float] = {}
        self._lowest = inf, problem.domain.start
        self._most = inf if max_evaluations is None else max_evaluations
        self.is_limited = max_evaluations is not None
        self._equations: NewtonEquations | None = None

    def count_also(self, equations: NewtonEquations) -> None:
        """Add the evaluations that a compiled method makes on the tape itself."""
        self._equations, equations.evaluations = equations, 0

    @property
    def count(self) -> int:
        return len(self._values) + (self._equations.evaluations if self._equations else 0)

    def objective(self, x: Vector) -> float:
        if len(key := x.tobytes()) > _SHORT_KEY:
            key = blake2b(key, digest_size=_KEY_BYTES).digest()
        if (value := self._values.get(key)) is None:
            if self.is_limited and self.count >= self._most:
                raise Stopped(
                    "The limit on evaluations was reached.", status=Status.ITERATION_LIMIT
                )
            # The first value is taken whatever the time, to have a point to report.
            if (self._values or self.count) and self.budget.is_over():
                raise Stopped
            self._values[key] = value = self.problem.objective(x)
            if -inf < value < self._lowest[0]:
                self._lowest = value, x
        return value

    def lowest(self) -> "Point":
        """Return the point of the least value so far, whether or not it meets the rows."""
        return self.at(self._lowest[1])

    def spend(self) -> None:
        """Count an iteration, or raise `Stopped` with the limit that forbids it."""
        if status := self.budget.spend():
            raise Stopped(status=status)

    def at(self, x: Vector) -> "Point":
        return Point(self, self.problem.domain.clip(x))

    def with_value(self, x: Vector, f: float) -> "Point":
        """Return a point whose objective is known, so that no limit can keep it from a result."""
        point = self.at(x)
        point.f = float(f)
        return point


class Point:
    """A point within the bounds. A scaled step from it is one measured in its `units`."""

    steep: Mask | None = None
    """Any variables that an infinite slope holds on their bounds, as `can_be_iterate` finds."""

    def __init__(self, evaluator: Evaluator, x: Vector) -> None:
        self._evaluator, self.problem, self.x = evaluator, evaluator.problem, x

    @cached_property
    def f(self) -> float:
        return self._evaluator.objective(self.x)

    @cached_property
    def rows(self) -> Vector:
        return self.problem.rows(self.x)

    @cached_property
    def gradient(self) -> Vector:
        assert self.problem.gradient is not None
        return self.problem.gradient(self.x)

    @cached_property
    def jacobian(self) -> Matrix:
        return dense_if_small(self.problem.jacobian(self.x))

    @cached_property
    def violation(self) -> Vector:
        p = self.problem
        return self.rows - clipped(self.rows, p.row_lb, p.row_ub)

    @cached_property
    def row_error(self) -> float:
        if not len(self.rows):
            return 0.0
        return row_error(self.problem, self.x, self.rows, self.jacobian)

    @cached_property
    def units(self) -> Vector:
        """What counts as a long step in each variable."""
        return self.problem.domain.step_units(self.x)

    @cached_property
    def row_norms(self) -> Vector:
        """The change in each row over a long step."""
        return row_norms(self.jacobian, self.units)

    @cached_property
    def linearised(self) -> tuple[Matrix, Vector, Vector, Vector]:
        """Unit rows, their norms, and limits on (step, rows) that let no violation grow."""
        p, norms = self.problem, or_one(self.row_norms)
        (below, above), equal = self.room(), p.row_lb == p.row_ub
        lower = np.where(equal, 0, np.minimum(p.row_lb - self.rows, 0) / norms)
        upper = np.where(equal, 0, np.maximum(p.row_ub - self.rows, 0) / norms)
        A = scaled(self.jacobian, 1 / norms, self.units)
        return A, norms, np.append(below, lower), np.append(above, upper)

    def with_finite_slopes(self) -> "Point":
        """Where a derivative is not finite on a bound, take them all from just inside the bounds.

        A square root's slope is then huge and of the right sign, so its bound can be active.
        """
        domain, J = self.problem.domain, self.jacobian
        if not (is_finite(self.gradient) and is_finite(J if type(J) is np.ndarray else J.data)):
            inwards = 1.0 * (self.x <= domain.lb) - (self.x >= domain.ub)
            distance = np.maximum(_JUST_INSIDE * domain.least_sizes, EPSILON * abs(self.x))
            inside = self._evaluator.at(self.x + inwards * distance)
            self.gradient, self.jacobian = inside.gradient, inside.jacobian
            vars(self).pop("row_norms", None)  # it may have been cached from the infinite slopes
        return self

    def can_be_iterate(self, y: Vector) -> bool:
        """Tell whether the point is regular, but for infinite slopes that hold it on its bounds."""
        if self.is_regular():
            return True
        if not (self.problem.gradient and isfinite(self.f) and self.is_on_a_bound()):
            return False
        replaced = ~np.isfinite(self.gradient - y @ self.jacobian)
        if not (np.isfinite(self.rows).all() and self.with_finite_slopes().is_regular()):
            return False
        slopes = (abs(self.gradient) + abs(y) @ abs(self.jacobian)) * self.units
        self.steep = replaced & (slopes > _STEEP * slopes[~replaced].max(initial=0))
        return bool(self.held(self.gradient - y @ self.jacobian)[replaced].all())

    def is_on_a_bound(self) -> bool:
        domain = self.problem.domain
        return bool(((self.x <= domain.lb) | (self.x >= domain.ub)).any())

    def is_feasible(self, tol: float, y: Vector | None = None) -> bool:
        """Tell whether the rows hold, both beside their terms and strictly."""
        return self.row_error <= tol and self.strict_row_error(tol, y) <= tol

    def strict_row_error(self, tol: float, y: Vector | None = None) -> float:
        if not len(self.rows):
            return 0.0
        return settled_row_error(self.problem, self.x, self.rows, self.jacobian, y, tol)

    def held(self, reduced_gradient: Vector) -> Mask:
        """Return the variables that are fixed, or on a bound that blocks their descent."""
        domain = self.problem.domain
        at_lower, at_upper = self.x <= domain.lb, self.x >= domain.ub
        would_fall, would_rise = reduced_gradient > 0, reduced_gradient < 0
        return (at_lower & (at_upper | would_fall)) | (at_upper & would_rise)

    def has_jacobian(self) -> bool:
        """Tell whether the Jacobian has been evaluated."""
        return "jacobian" in vars(self)

    def has_finite_rows(self) -> bool:
        """Tell whether the rows and their derivatives are finite here."""
        if not len(self.rows):
            return True
        return is_finite(self.rows) and is_finite(self.row_norms)

    def is_regular(self) -> bool:
        """Tell whether every function and known derivative is finite here."""
        return (
            self.has_finite_rows()
            and isfinite(self.f)
            and (self.problem.gradient is None or is_finite(self.gradient))
        )

    def after(self, step: Vector) -> "Point":
        """Return the point a scaled step away. A step to a bound lands exactly on it."""
        domain, x = self.problem.domain, self.x + step * self.units
        lower, upper = self.room()
        return self._evaluator.at(
            np.select([step <= lower, step >= upper], [domain.lb, domain.ub], x)
        )

    def room(self) -> tuple[Vector, Vector]:
        """Return the scaled steps to the bounds."""
        domain = self.problem.domain
        return (domain.lb - self.x) / self.units, (domain.ub - self.x) / self.units


def dense_if_small(matrix: Matrix) -> Matrix:
    """Make a small matrix dense."""
    return dense_of(matrix) if sp.issparse(matrix) and matrix.shape[1] <= _DENSE else matrix
