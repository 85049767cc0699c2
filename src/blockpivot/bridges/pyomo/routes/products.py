"""Solve a model whose pairs are typed as products, and give those Constraints their duals."""

from dataclasses import replace
from functools import partial

import numpy as np

from blockpivot.bridges.pyomo.answers.answer import SOLVED, STOPPED, ModelAnswer
from blockpivot.bridges.pyomo.read.data import ModelData
from blockpivot.bridges.pyomo.read.factors import Factor
from blockpivot.bridges.pyomo.read.nonlinear_terms import Extension
from blockpivot.bridges.pyomo.read.products import TypedPairs
from blockpivot.bridges.pyomo.routes.mpcc import MorePairs, solve_as_mpcc
from blockpivot.models.affine_rows import Ranges
from blockpivot.models.bilevel.pairs import Pairs
from blockpivot.models.inputs import Vector
from blockpivot.models.sparse_rows import sum_of_rows
from blockpivot.models.status import Status
from blockpivot.solvers.core.settings import Settings

# A factor this small, beside 1 and its limit, is at zero. Where both are, the product has no slope.
_VANISHES = 1e-7


def solve_as_typed_pairs(model: ModelData, typed: TypedPairs, settings: Settings) -> ModelAnswer:
    members = [[(f.place, s * np.sign(f.scale), f.limit) for f, s in pair] for pair in typed.pairs]
    places, signs, limits = np.moveaxis(np.array(members), 2, 0)
    more = MorePairs(
        Pairs(places.astype(np.intp), signs, limits), partial(_move_duals, typed, model.constraints)
    )
    is_system = not model.objective.varying.any()
    if is_system and settings.method == "auto" and not typed.model.nonlinear_terms:
        # Any solution will do, and a barrier finds one sooner. Only a tree can rule all out.
        answer = solve_as_mpcc(
            typed.model, typed.box, replace(settings, method="interior_point"), more
        )
        if answer.status not in (*SOLVED, *STOPPED):
            spent = answer.runs[-1]
            left = settings.after(spent.iterations, spent.solve_time)
            answer = solve_as_mpcc(typed.model, typed.box, left, more)
    else:
        answer = solve_as_mpcc(typed.model, typed.box, settings, more)
    if is_system and answer.status in SOLVED:
        answer = replace(answer, status=Status.OPTIMAL, message="The constraints hold.")
    return _in_terms_of(model, answer)


def _in_terms_of(model: ModelData, answer: ModelAnswer) -> ModelAnswer:
    """Give an answer the rows and the columns that the model was read with."""
    terms, x, duals, costs = model.nonlinear_terms, answer.x, answer.duals, answer.reduced_costs
    assert terms is not None
    if x is not None:
        x = Extension(terms, np.arange(len(terms.nodes))).at(x[: terms.n])
    if duals is not None and costs is not None:
        added = slice(len(model.constraint_components), len(answer.model.constraint_components))
        duals, costs = (
            np.delete(duals, added),
            np.append(costs[: terms.n], np.zeros(len(terms.nodes))),
        )
    return replace(answer, model=model, x=x, duals=duals, reduced_costs=costs)


def _move_duals(
    typed: TypedPairs, given: Ranges, x: Vector, row_duals: Vector, bound_duals: Vector
) -> None:
    """Let each product's Constraint bear what holds its factors at zero, in place of the piece.

    A multiplier m adds m w b to the dual of a, for a product w a b. A sum takes the largest that
    one of its products needs, and the factors' own limits bear the excess.
    """
    n, rows, box = typed.model.variable_count, typed.model.constraints, typed.box
    values, duals = np.append(x[:n], rows.body.at(x)), np.append(bound_duals[:n], row_duals)
    lower, upper = np.append(box.lower[:n], rows.lower), np.append(box.upper[:n], rows.upper)

    sides = np.where(np.isfinite(given.lower), 1, -1)

    def distance(factor: Factor) -> float:
        return float(abs(values[factor.place] - factor.limit) / (1 + abs(factor.limit)))

    for row, products in typed.products.items():
        slopes, multiplier = [], 0.0
        for weight, *both in products:
            zero, other = sorted(both, key=distance)
            if not distance(zero) <= _VANISHES < distance(other):
                continue
            v, slope = zero.place, weight * zero.scale * other.scale
            slope *= values[other.place] - other.limit
            slopes.append((v, slope))
            needed = duals[v] / slope
            can_bear = given.lower[row] == given.upper[row] or sides[row] * needed > 0
            if can_bear and (lower[v] if duals[v] > 0 else upper[v]) != zero.limit:
                multiplier = max(multiplier, needed, key=abs)
        for v, slope in slopes:
            is_all = duals[v] / slope == multiplier
            duals[v] = 0 if is_all else duals[v] - multiplier * slope
        duals[n + row] = multiplier
    # The sign of a factor without a row of its own came from the bounds.
    unlimited = np.isinf(rows.lower) & np.isinf(rows.upper) & (rows.body.lengths > 0)
    bound_duals[:n] = duals[:n] + sum_of_rows(duals[n:] * unlimited, rows.body.matrix)[:n]
    row_duals[:] = duals[n:] * ~unlimited
