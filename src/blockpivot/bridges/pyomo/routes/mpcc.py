"""Solve a model that has both an objective and pairs, as an MPCC."""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from blockpivot.bridges.pyomo.answers.answer import SOLVED, ModelAnswer
from blockpivot.bridges.pyomo.read.box import Box
from blockpivot.bridges.pyomo.read.data import ModelData
from blockpivot.bridges.pyomo.routes.functions import functions_of, starting_domain
from blockpivot.bridges.pyomo.routes.programs import answer_from_result, quadratic_program
from blockpivot.models.affine_rows import Ranges
from blockpivot.models.bilevel.pairs import MPCC, Pairs
from blockpivot.models.inputs import Indices, Vector
from blockpivot.models.result import Result
from blockpivot.models.sparse_rows import sum_of_rows
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.dispatch.bilevel import solve_nlp_with_pairs, solve_qp_with_pairs


class MorePairs(NamedTuple):
    """Pairs whose members are variables, or the bodies of Constraints with several columns."""

    pairs: Pairs
    """Its places count the variables, and then all the Constraints."""
    move_duals: Callable[[Vector, Vector, Vector], None]
    """Given a solution, changes the duals of the Constraints and of the bounds, in place."""


def solve_as_mpcc(
    model: ModelData, box: Box, settings: Settings, more: MorePairs | None = None
) -> ModelAnswer:
    """Solve the model without its complementarity, plus a choice for each limit of each pair."""
    relaxed, general, n = without_pairs(model), model.general_rows, model.variable_count
    # Sides and functions stay rows even if they hold one variable, so that each has its place.
    of_pairs = np.arange(len(model.constraint_components), len(relaxed.constraint_components))
    rows, first_side = np.append(general, of_pairs), n + len(general)
    bound = None
    if model.nonlinear_terms:
        domain = starting_domain(model, model.nonlinear_terms, box)
        functions = functions_of(model, model.nonlinear_terms, relaxed.constraints[rows], domain)
        program = functions.program()
        pairs = _choices(
            model, first_side, program.row_lb, program.row_ub, np.zeros(len(model.pairs))
        )
        if more:
            pairs = _with_more(pairs, more.pairs, model, more.pairs.limit)
        result = solve_nlp_with_pairs(program, pairs, settings)
        functions.extend(result)
        if result.x is not None and result.objective is None:
            with np.errstate(all="ignore"):
                terms = model.nonlinear_terms.used_by(relaxed.constraints.body.matrix)
                result.x = terms.at(result.x)
    else:
        constant = model.objective.at(np.zeros(n))
        qp = quadratic_program(relaxed, box, rows)
        pairs = _choices(
            model, first_side, qp.row_lb, qp.row_ub, 0.0 - model.pairs.function.constant
        )
        if more:
            pairs = _with_more(pairs, more.pairs, model, _less_constants(more.pairs, model))
        values = model.variables.current_values()
        start = np.where(np.isfinite(values), values, 0.0)  # for the interior point method alone
        result = solve_qp_with_pairs(
            MPCC(qp, pairs),
            replace(settings, warm_start=start),
            lambda value: model.sense * value + constant,
        )
        bound = model.sense * result.bound + constant
    if more and result.status in SOLVED:
        answer = _with_moved_duals(result, more, relaxed, box, rows, len(model.constraints.lower))
    else:
        answer = answer_from_result(result, relaxed, box, rows, model.sense)
    answer = replace(answer, model=model, bound=bound)
    if answer.duals is None or answer.reduced_costs is None:
        return answer
    duals, reduced_costs = pair_duals(model, answer.duals, answer.reduced_costs)
    return replace(answer, duals=duals, reduced_costs=reduced_costs)


def _with_more(pairs: Pairs, more: Pairs, model: ModelData, limits: Vector) -> Pairs:
    """Append pairs with these limits, and count only the general rows in their places."""
    n = model.variable_count
    index = np.where(
        more.index < n, more.index, n + model.general_rows.searchsorted(more.index - n)
    )
    return Pairs(
        np.vstack([pairs.index, index]),
        np.vstack([pairs.sign, more.sign]),
        np.vstack([pairs.limit, limits]),
    )


def _less_constants(pairs: Pairs, model: ModelData) -> Vector:
    """Return the members' limits as a QP has them, whose rows hold no constants."""
    limits, rows = pairs.limit.copy(), pairs.index - model.variable_count
    bodies = model.constraints.body[rows[rows >= 0]]
    limits[rows >= 0] = -bodies.minus(limits[rows >= 0]).constant
    return limits


def _with_moved_duals(
    result: Result, more: MorePairs, relaxed: ModelData, box: Box, rows: Indices, count: int
) -> ModelAnswer:
    """Return the answer for a solution, after `move_duals` on the first `count` Constraints."""
    assert result.x is not None and result.row_duals is not None and result.bound_duals is not None
    row_duals, bound_duals = np.zeros(len(relaxed.constraints.lower)), result.bound_duals.copy()
    row_duals[rows] = result.row_duals
    more.move_duals(result.x, row_duals[:count], bound_duals)
    rows = np.flatnonzero(row_duals)
    moved = replace(result, row_duals=row_duals[rows], bound_duals=bound_duals)
    return answer_from_result(moved, relaxed, box, rows, relaxed.sense)


def _choices(model: ModelData, first: int, lower: Vector, upper: Vector, zeros: Vector) -> Pairs:
    """Say, of each limit of each side: the side is on it, or the function does not press on it.

    The sides and then the functions are the last of the rows, whose limits are `lower` and `upper`.
    Among the variables followed by the rows, the first side has the place `first`. A function
    vanishes where its row equals its entry of `zeros`.
    """
    count = len(model.pairs)
    sides = slice(len(lower) - 2 * count, len(lower) - count)
    lower, upper = lower[sides], upper[sides]
    open_range = ~model.pair_is_equality & (lower < upper)
    below, above = (np.flatnonzero(np.isfinite(limits) & open_range) for limits in (lower, upper))
    chosen: Indices = np.append(below, above)
    signs = np.repeat([1.0, -1.0], [len(below), len(above)])
    limits = np.column_stack([np.append(lower[below], upper[above]), zeros[chosen]])
    return Pairs(
        first + np.column_stack([chosen, chosen + count]), np.column_stack([signs, signs]), limits
    )


def without_pairs(model: ModelData) -> ModelData:
    """Return the model with each pair as two Constraints: its side, and its function's sign."""
    side, signs = model.pairs.side, function_signs(model)
    return replace(
        model,
        constraints=model.constraints.followed_by(side).followed_by(signs),
        constraint_components=model.constraint_components + 2 * model.pair_components,
        pairs=model.pairs[np.arange(0)],
        pair_components=[],
    )


def function_signs(model: ModelData) -> Ranges:
    """Return the range of each pair's function. It takes a sign only against a finite limit."""
    side, tight = model.pairs.side, model.pair_is_equality
    lower = np.where(np.isinf(side.upper) & ~tight, 0.0, -inf)
    upper = np.where(np.isinf(side.lower) & ~tight, 0.0, inf)
    return Ranges(model.pairs.function, lower, upper)


def pair_duals(model: ModelData, duals: Vector, reduced_costs: Vector) -> tuple[Vector, Vector]:
    """Give each pair the multiplier of its function, and the variables those of the sides."""
    count = len(model.constraint_components)
    own, on_sides, on_functions = np.split(duals, [count, count + len(model.pairs)])
    sides = model.pairs.side.body
    single = (sides.lengths == 1) & ~model.pair_is_equality
    on_pairs = np.where(model.pair_is_equality, on_sides, on_functions)
    return np.append(own, on_pairs), reduced_costs + sum_of_rows(on_sides * single, sides.matrix)
