"""The first-order conditions of nonlinear problems, each relative to the size of its terms.

A function's terms are those of its linearisation, |J||x|. So an error of `tol` is one that moving
each variable by that share of itself would explain.
"""

from dataclasses import dataclass

import numpy as np

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.nonlinear.problems import MCP, NLP, Domain
from blockpivot.models.rows import worst_ratio

# A gradient entry with nothing but rounding in it is compared with this share of the largest.
_LEAST_SHARE = 1e-6


def with_floor(own: Vector, at_least_sizes: Vector) -> Vector:
    """Add the terms of variables near zero, but never so much that a pole could pass for a root."""
    return own + np.minimum(at_least_sizes, 1)


def terms_of(derivative: Matrix, x: Vector, domain: Domain) -> Vector:
    sizes = abs(derivative)
    return with_floor(sizes @ abs(x), sizes @ domain.least_sizes)


def row_error(
    problem: NLP, x: Vector, values: Vector, jacobian: Matrix, y: Vector | None = None
) -> float:
    """Return the worst relative violation. A row with a dual must be on its limit."""
    target = np.clip(values, problem.row_lb, problem.row_ub)
    if y is not None:
        target = np.where(y > 0, problem.row_lb, np.where(y < 0, problem.row_ub, target))
    return worst_ratio(values - target, terms_of(jacobian, x, problem.domain) + abs(target))


@dataclass(frozen=True)
class Yardstick:
    """What a point's gradient is measured against, beside the entries that add up to it."""

    curvature: Vector
    """The terms of the Lagrangian's gradient."""
    rounding: float
    """The change in the objective, over a long step, that rounding hides."""
    largest: float
    """A cap: far along a flat direction the terms grow until anything would pass."""


def first_order_errors(
    problem: NLP,
    x: Vector,
    derivatives: tuple[Vector, Vector, Matrix],
    y: Vector,
    yardstick: Yardstick,
    tol: float,
) -> tuple[dict[str, float], Vector]:
    """Return the residuals and the bound duals, given the gradient, the rows and their Jacobian."""
    (gradient, values, jacobian), domain = derivatives, problem.domain
    reduced = gradient - y @ jacobian
    held = np.where(reduced > 0, x <= domain.lb, x >= domain.ub)
    sizes = np.maximum(abs(x), domain.least_sizes)
    own = abs(gradient) + abs(y) @ abs(jacobian)
    terms = np.minimum(own + yardstick.curvature, yardstick.largest)
    neighbours = min(_LEAST_SHARE * (terms * sizes)[~held].max(initial=0), 1)
    terms += (neighbours + yardstick.rounding / tol) / sizes
    primal = row_error(problem, x, values, jacobian, y) if (x == domain.clip(x)).all() else np.inf
    return {"primal": primal, "dual": worst_ratio(reduced * ~held, terms)}, reduced * held


def complementarity_error(
    problem: MCP, x: Vector, values: Vector, jacobian: Matrix, largest: float
) -> float:
    held = np.where(values > 0, x <= problem.lb, x >= problem.ub)
    if not (np.isfinite(values).all() and (x == np.clip(x, problem.lb, problem.ub)).all()):
        return np.inf
    return worst_ratio(values * ~held, np.minimum(terms_of(jacobian, x, problem.domain), largest))
