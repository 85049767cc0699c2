"""Nonlinear programs and complementarity problems. Their functions may return NaN."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.nonlinear.measures import capped_by_range, clipped, lengths_of, scale_of
from blockpivot.models.nonlinear.tape import SmoothFunctions
from blockpivot.models.problems import QP

# A step keeps its sign if it gets this share of the reverse's length, so rounding reverses none.
_NEARLY_AS_FAR = 0.9
# The default `tol` follows the digits that the derivatives have.
_EXACT_TOL, _DIFFERENCED_TOL, _BLACK_BOX_TOL = 1e-9, 1e-6, 1e-5


@dataclass(eq=False)
class Domain:
    """The bounds that no evaluation may leave, and a start inside them."""

    start: Vector
    lb: Vector
    ub: Vector

    def clip(self, x: Vector) -> Vector:
        return clipped(x, self.lb, self.ub)

    @cached_property
    def is_one_point(self) -> bool:
        return not (self.lb < self.ub).any()

    @cached_property
    def least_sizes(self) -> Vector:
        """How large a variable counts when it is near zero: 1, or less if its start or range is."""
        return capped_by_range(self.start, self.lb, self.ub, 0, 1)

    def scale(self, x: Vector) -> float:
        return scale_of(x, self)

    def lengths(self, x: Vector) -> Vector:
        return lengths_of(x, self)

    def step_units(self, x: Vector) -> Vector:
        """Return what counts as a long step in each variable."""
        return capped_by_range(x, self.lb, self.ub, 1, np.inf)

    def moved(self, x: Vector, step: Vector) -> Vector:
        """Return x + step, with each entry reversed where a bound leaves it more room that way."""
        ahead, back = self.clip(x + step), self.clip(x - step)
        return np.where(abs(ahead - x) >= _NEARLY_AS_FAR * abs(back - x), ahead, back)


@dataclass(eq=False)
class NLP:
    """Minimise objective(x) subject to row_lb <= rows(x) <= row_ub, within the domain."""

    domain: Domain
    objective: Callable[[Vector], float]
    gradient: Callable[[Vector], Vector] | None
    rows: Callable[[Vector], Vector]
    jacobian: Callable[[Vector], Matrix]
    hessian: Callable[[Vector, Vector], Matrix] | None
    """Of objective - y'rows, at (x, y). Without a gradient, it leaves the objective out."""
    row_lb: Vector
    row_ub: Vector
    linear: NDArray[np.bool_]
    """The rows known to be affine."""
    differenced: bool = False
    """Whether the Jacobian comes from finite differences."""
    convex: bool = False
    tape: SmoothFunctions | None = None
    """The rows and the objective with fixed patterns, unless they are a user's Python functions."""
    has_objective: bool = True
    """False if it is known to be constant, so that every feasible point is a minimum."""
    rough_jacobian: Callable[[Vector], Matrix] | None = None
    """From forward differences. It may guide the steps, but no point is judged by it."""
    scheme: str | None = None
    """The differences that the user chose for the objective, if any: 2-point or 3-point."""
    has_written_derivatives: bool = False
    """Whether the user wrote some of them, so that they may be wrong."""

    @property
    def has_second_derivatives(self) -> bool:
        return self.gradient is not None and self.hessian is not None and not self.differenced

    @property
    def default_tol(self) -> float:
        if self.gradient is None:
            return _BLACK_BOX_TOL
        return _DIFFERENCED_TOL if self.differenced else _EXACT_TOL


def as_nlp(p: QP, start: Vector) -> NLP:
    """Return a QP in the form of functions."""
    return NLP(
        Domain(np.clip(start, p.lb, p.ub), p.lb, p.ub),
        lambda x: float(x @ (p.P @ x / 2 + p.q)),
        lambda x: p.P @ x + p.q,
        p.A.dot,
        lambda x: p.A,
        lambda x, y: p.P,
        p.row_lb,
        p.row_ub,
        np.ones(len(p.row_lb), dtype=bool),
    )


@dataclass(eq=False)
class MCP:
    """Find lb <= x <= ub such that function(x) is >= 0 at lb, <= 0 at ub and 0 in between.

    The domain may be smaller than that box.
    """

    domain: Domain
    function: Callable[[Vector], Vector]
    jacobian: Callable[[Vector], Matrix]
    lb: Vector
    ub: Vector
