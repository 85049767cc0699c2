"""The first-order conditions of nonlinear problems, each relative to the size of its terms.

A function's terms are those of its linearisation, |J||x|. So an error of `tol` is one that moving
each variable by that share of itself would explain. A far origin or a singularity inflates such
terms, so they are not enough: `settled_error` adds a test of each equation that neither can fool,
and `value_tolerance` is what a look around a minimum may find.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from blockpivot.models.inputs import Mask, Matrix, Vector
from blockpivot.models.nonlinear.measures import (
    dual_error,
    plain_row_error,
    row_targets,
    strict_terms,
)
from blockpivot.models.nonlinear.measures import row_error as row_error
from blockpivot.models.nonlinear.measures import terms_of as terms_of
from blockpivot.models.nonlinear.problems import MCP, NLP, Domain
from blockpivot.models.tolerances import EPSILON
from blockpivot.models.verification.rows import worst_ratio

# Shares of x by which it is shaken to see a function's rounding. Hidden constants need the last.
_SHAKES = (1e-13, 1e-12, 1e-11)
_LIMIT_ROUNDING = 10 * EPSILON  # a row's value, after several operations, is no nearer to its limit
# A value or slope below this is at the end of the range of floats, even with a large coefficient.
_FADED = 1e-250
# The edge of a region where an equation holds is located to this share of its distance from the
# start. No power below the 15th has faded so near to its root.
_EDGE_RESOLUTION, _MOST_HALVINGS = 1e-12, 120
_JUST_BEFORE = 1 - 1e-4  # of the way from the start; an isolated root is missed there already
_MOST_EDGES = 3  # each costs a bisection, and a model may have a plateau in every row


def with_floor(own: Vector, at_least_sizes: Vector) -> Vector:
    """Add the terms of variables near zero, but never so much that a pole could pass for a root."""
    return own + np.minimum(at_least_sizes, 1)


def value_tolerance(value: float, first: float, tol: float) -> float:
    """Return the error allowed in the objective, whose value at the start was `first`.

    It is `tol` times the least of three sizes: the value, which no penalty inflates; the way down
    from the start, which no constant does; and 1, for where there are both. A value of zero counts
    as `tol` times the others.
    """
    size = min(abs(first - value), 1)
    return tol * min(size, abs(value) + tol * size)


def unseen_change(value: float, first: float, tol: float) -> float:
    """Return a change in the objective, over a long step, that is too small to pursue.

    It is lost in rounding, or in what `value_tolerance` allows even a value of zero. An objective
    that only decays, as exp(-x) does, thus has an end.
    """
    return max(EPSILON * abs(value), tol * tol * min(abs(first - value), 1))


def settled_error(
    misses_at: Callable[[Vector], Vector],
    x: Vector,
    misses: Vector,
    terms: Vector,
    domain: Domain,
    tol: float,
) -> float:
    """Return the worst miss relative to its `terms`, leaving out those that are only rounding.

    A miss is rounding if shaking the last digits of x makes it much larger both ways. Beside a
    pole or a logarithm it falls one way, however steep the slope.
    """
    misses = abs(misses)
    if (error := worst_ratio(misses, terms)) <= tol:
        return error
    rng = np.random.default_rng(0)
    for shake in _SHAKES:
        step = shake * x * rng.uniform(0.5, 1, len(x)) * rng.choice([-1, 1], len(x))
        shaken = np.minimum(*(abs(misses_at(domain.moved(x, each))) for each in (step, -step)))
        misses = np.where(2 * misses <= shaken, 0.0, misses)
        if (error := worst_ratio(misses, terms)) <= tol:
            break
    return error


def _holds_by_underflow(
    misses_at: Callable[[Vector], Vector], x: Vector, flat: Mask, domain: Domain
) -> bool:
    """Tell whether one of the `flat` equations, which have neither miss nor slope, only decays.

    At x, exp(x) = 0 may look just like max(x, 0)^2 = 0. They differ where they were last missed on
    the way from the start: the first by a number about to underflow, the second by far more.
    """
    if not flat.any():
        return False

    def misses_after(share: float) -> Vector:
        return abs(misses_at(domain.clip(domain.start + share * (x - domain.start))))

    at_start = misses_after(0.0)
    suspects = flat & (at_start > 0) & (misses_after(_JUST_BEFORE) < _FADED)
    for _ in range(_MOST_EDGES):
        if not suspects.any():
            break
        missed, met, last_misses = 0.0, 1.0, at_start
        for _ in range(_MOST_HALVINGS):
            misses = misses_after(middle := (missed + met) / 2)
            if (misses[suspects] > 0).any():
                missed, last_misses = middle, misses
            else:
                met = middle
            if met - missed <= _EDGE_RESOLUTION * met:
                break
        at_edge = suspects & (last_misses > 0)
        if (last_misses[at_edge] < _FADED).any():
            return True
        suspects &= ~at_edge
    return False


def _is_flat(values: Vector, terms: Vector) -> Mask:
    return (abs(values) < _FADED) & (terms < _FADED)


def settled_row_error(
    problem: NLP, x: Vector, values: Vector, jacobian: Matrix, y: Vector | None, tol: float
) -> float:
    """Return the worst violation by the strict terms, unless it is rounding."""
    plain = plain_row_error(problem, x, values, jacobian, y, _LIMIT_ROUNDING / tol, _FADED)
    if plain is not None and plain <= tol:
        return plain
    target, domain = row_targets(problem, values, y), problem.domain
    terms = strict_terms(jacobian, x, domain) + _LIMIT_ROUNDING * abs(target) / tol

    def violations_at(near: Vector) -> Vector:
        rows = problem.rows(near)
        return rows - row_targets(problem, rows, None)

    has_zero_limit = (problem.row_lb == 0) | (problem.row_ub == 0)
    if _holds_by_underflow(violations_at, x, has_zero_limit & _is_flat(values, terms), domain):
        return 1.0  # the miss is as large as its terms
    return settled_error(
        lambda near: problem.rows(near) - target, x, values - target, terms, domain, tol
    )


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
    gradient, values, jacobian = derivatives
    dual, bound_duals = dual_error(problem.domain, x, gradient, jacobian, y, yardstick, tol)
    return {"primal": row_error(problem, x, values, jacobian, y), "dual": dual}, bound_duals


def complementarity_misses(problem: MCP, x: Vector, values: Vector) -> Vector:
    """Return F, with zeros where x is on a bound that allows its sign."""
    return values * ~np.where(values > 0, x <= problem.lb, x >= problem.ub)


def complementarity_error(
    problem: MCP, x: Vector, values: Vector, jacobian: Matrix, largest: float, tol: float
) -> float:
    """Return the relative error, or the strict one if only that exceeds `tol`."""
    if not (np.isfinite(values).all() and (x == np.clip(x, problem.lb, problem.ub)).all()):
        return np.inf
    domain, misses = problem.domain, complementarity_misses(problem, x, values)
    error = worst_ratio(misses, np.minimum(terms_of(jacobian, x, domain), largest))
    if error > tol:
        return error
    terms = strict_terms(jacobian, x, domain)

    def misses_at(near: Vector) -> Vector:
        return complementarity_misses(problem, x, problem.function(near))

    if _holds_by_underflow(misses_at, x, _is_flat(values, terms), domain):
        return 1.0  # the miss is as large as its terms
    strict = settled_error(problem.function, x, misses, terms, domain, tol)
    return error if strict <= tol else strict
