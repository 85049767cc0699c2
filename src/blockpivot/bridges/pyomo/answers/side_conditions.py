"""The conditions that a model's square system leaves out, and their check at its solution."""

from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from blockpivot.bridges.pyomo.read.data import ModelData
from blockpivot.models.affine_rows import POINT_ROUNDING, AffineRows, Ranges
from blockpivot.models.inputs import Indices, Vector
from blockpivot.solvers.reductions.square_system.conditions import SquareConditions

BOUNDS_ARE_APART = (
    "Bounds and inequality Constraints are not part of a pair: for a limit that can bind, write "
    "complements(inequality(lower, x, upper), F)."
)


def side_conditions(model: ModelData, conditions: SquareConditions) -> tuple[Ranges, Indices]:
    """Return, as ranges with their owners, all that the square system leaves out.

    The variables' bounds come last, and have the owner -1.
    """
    constraints, pairs, variables = model.constraints, model.pairs, model.variables
    offset, n = len(constraints.body), len(variables.lower)
    left_out = ~np.isin(np.arange(offset + len(pairs)), conditions.owners)
    rows = np.flatnonzero(left_out[:offset] & (constraints.body.lengths > 0))

    # With a constant side, a pair limits the sign of its function; with a constant function, it
    # holds its side at a limit.
    side, function = pairs.side, pairs.function
    by_side = np.flatnonzero(left_out[offset:] & (side.body.lengths > 0) & (function.lengths == 0))
    by_function = np.flatnonzero(
        left_out[offset:] & (side.body.lengths == 0) & (function.lengths > 0)
    )
    parts = [
        constraints[rows],
        Ranges(
            side.body,
            np.where(function.constant < 0, side.upper, side.lower),
            np.where(function.constant > 0, side.lower, side.upper),
        )[by_side],
        Ranges(
            function,
            np.where(side.body.constant >= side.upper, -np.inf, 0.0),
            np.where(side.body.constant <= side.lower, np.inf, 0.0),
        )[by_function],
        Ranges(
            AffineRows(sp.eye_array(n, format="csr"), np.zeros(n), np.zeros(n)),
            variables.lower,
            variables.upper,
        ),
    ]
    ranges = reduce(Ranges.followed_by, parts)
    return ranges, np.concatenate([rows, offset + by_side, offset + by_function, np.full(n, -1)])


def missed_side_conditions(
    model: ModelData,
    conditions: SquareConditions,
    x: Vector,
    tol: float,
    least: Vector | float = 0.0,
) -> list[Any]:
    """Return what a solution of the square system breaks among all that the system leaves out.

    The engine never saw these, and tol times their terms would grow with the origin. So beyond
    rounding, each variable counts only for its distance from its pair's limit, or `least`.
    """
    variables, constraints = model.variables, model.constraints
    is_inside = ((variables.lower <= x) & (x <= variables.upper)).all() and (
        (constraints.slacks(x) >= 0) | (constraints.lower == constraints.upper)
    ).all()
    if is_inside and not model.pair_is_pinned.any():
        return []
    sizes = np.maximum(_travel(model, x), least)
    # A variable that should be zero takes its rounding from the others.
    noise = abs(x) + min(abs(x).max(initial=0), 1)

    ranges, owners = side_conditions(model, conditions)
    allowed = tol * (abs(ranges.body.matrix) @ sizes) + POINT_ROUNDING * ranges.body.terms(noise)
    missed = np.flatnonzero(~(ranges.slacks(x) >= -allowed))
    first_bound = len(owners) - len(x)
    outside = [variables.components[k - first_bound] for k in missed[missed >= first_bound]]
    return model.conditions(owners[missed[missed < first_bound]]) + outside


def _travel(model: ModelData, x: Vector) -> Vector:
    """Return how far each variable is from its pair's nearer limit, or from zero if that is less.

    A variable that is no pair's side gets the median of the distances that are not zero.
    """
    columns, lower, upper = model.pairs.side.as_bounds()
    is_variable = columns >= 0
    distances = abs(np.minimum(x[columns] - lower, upper - x[columns])[is_variable])
    moved = distances[(distances > 0) & np.isfinite(distances)]
    travel = np.full(len(x), np.median(moved) if len(moved) else 0.0)
    travel[columns[is_variable]] = np.minimum(distances, abs(x[columns[is_variable]]))
    travel[model.variable_count :] = np.inf  # a nonlinear term has no limit to be measured from
    return np.minimum(travel, abs(x)) if model.nonlinear_terms else travel
