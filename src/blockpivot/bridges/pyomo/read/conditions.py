"""Choose the pairs and equalities of a model that make a square system."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from blockpivot.bridges.pyomo.errors import ModelError, counted, names
from blockpivot.bridges.pyomo.read.data import ModelData
from blockpivot.bridges.pyomo.read.nonlinear_terms import Extension, NonlinearTerms
from blockpivot.models.affine_rows import AffinePairs, AffineRows
from blockpivot.models.inputs import Mask, Matrix
from blockpivot.solvers.reductions.square_system.conditions import (
    SquareConditions,
    unmatched_parts,
    without_surplus,
)


def square_conditions(model: ModelData, reach: Matrix | None = None) -> SquareConditions:
    """Return the conditions to solve. The others are left to be checked at the solution.

    A nonlinear model gives its `reach`, as in `SquareConditions`.
    """
    constraints, pairs = model.constraints, model.pairs
    offset = len(constraints.body)
    is_equality = constraints.lower == constraints.upper
    tight = model.pair_is_equality
    unlimited = np.isinf(pairs.side.lower) & np.isinf(pairs.side.upper)

    # A pair is an equality too if its side is held on a limit, or has none.
    equalities = (
        constraints.body[is_equality]
        .minus(constraints.lower[is_equality])
        .followed_by(pairs.side.body[tight].minus(pairs.side.lower[tight]))
        .followed_by(pairs.function[unlimited])
    )
    equality_owners = np.concatenate(
        [
            np.flatnonzero(is_equality),
            offset + np.flatnonzero(tight),
            offset + np.flatnonzero(unlimited),
        ]
    )
    varying = equalities.lengths > 0
    equalities, equality_owners = equalities[varying], equality_owners[varying]

    # The true pairs are the rest, if they hold a variable at all.
    chosen = np.flatnonzero(
        ~tight & ~unlimited & (pairs.side.body.lengths + pairs.function.lengths > 0)
    )
    pairs = pairs if len(chosen) == len(pairs) else pairs[chosen]
    general = constraints.body[constraints.body.lengths > 1]
    unknowns = pairs.side.body.uses + pairs.function.uses + equalities.uses + general.uses > 0
    owners = np.concatenate([offset + chosen, equality_owners])
    pinned = np.concatenate([np.zeros(offset, dtype=bool), model.pair_is_pinned])[owners]
    if reach is not None:
        held = _has_equal_bounds(model) & ~unknowns  # inside nonlinear terms alone
        if held.any() and (~pinned).sum() != (unknowns @ reach > 0).sum():
            reach = reach @ sp.diags_array(1.0 - held)
        unknowns = unknowns @ reach > 0
    conditions = SquareConditions(pairs, equalities, owners, unknowns, reach)

    if len(conditions) > unknowns.sum():
        conditions = without_surplus(conditions, pinned)
    if len(conditions) != unknowns.sum():
        raise _not_square(model, conditions)
    return conditions


def with_equal_bounds_fixed(model: ModelData) -> ModelData | None:
    """Return a model of pairs with a constant for each variable whose two bounds are equal.

    Returns None if no row holds such a variable. So it does if the model is square only while they
    count as unknowns, as one with a numeraire and all of its equations may be.
    """
    fixed, pairs = _has_equal_bounds(model), model.pairs
    parts = pairs.side.body, pairs.function, model.constraints.body
    if not (fixed.any() and any(rows.uses[fixed].any() for rows in parts)):
        return None
    values = np.where(fixed, model.variables.lower, 0.0)

    def substituted(rows: AffineRows) -> AffineRows:
        matrix = rows.matrix.copy()
        matrix.data[fixed[matrix.indices]] = 0
        matrix.eliminate_zeros()
        return AffineRows.summed(matrix, rows.at(values), rows.terms(abs(values)))

    side, function = substituted(pairs.side.body), substituted(pairs.function)
    emptied = (side.lengths == 0) & (pairs.side.body.lengths > 0)
    emptied |= (function.lengths == 0) & (pairs.function.lengths > 0)
    reduced = replace(
        model,
        constraints=replace(model.constraints, body=substituted(model.constraints.body)),
        pairs=AffinePairs(replace(pairs.side, body=side), function),
        pair_is_pinned=model.pair_is_pinned | emptied,
    )
    return reduced if _is_square(reduced) or not _is_square(model) else None


def terms_of_conditions(model: ModelData, terms: NonlinearTerms) -> tuple[Extension, Matrix]:
    """Return the nonlinear terms that the pairs and Constraints hold, and the model's `reach`."""
    pairs = model.pairs
    used = terms.used_by(
        pairs.side.body.matrix, pairs.function.matrix, model.constraints.body.matrix
    )
    return used, padded_square(used.pattern())


def padded_square(matrix: Matrix) -> Matrix:
    """Add empty columns, one for each nonlinear term, to a matrix by the variables."""
    return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0],) * 2)


def _has_equal_bounds(model: ModelData) -> Mask:
    lower, upper = model.variables.lower, model.variables.upper
    return (lower == upper) & np.isfinite(lower) & (np.arange(len(lower)) < model.variable_count)


def _is_square(model: ModelData) -> bool:
    terms = model.nonlinear_terms
    try:
        square_conditions(model, terms_of_conditions(model, terms)[1] if terms else None)
    except ModelError:
        return False
    return True


def _not_square(model: ModelData, conditions: SquareConditions) -> ModelError:
    """Return the error that names the variables and the conditions which are left over."""
    pairs, equalities = conditions.pairs, conditions.equalities
    lacking, is_surplus = unmatched_parts(conditions)
    surplus = conditions.owners[is_surplus]

    message = (
        "a model without an objective needs one pair or equality for each unfixed variable, but "
        f"this one has {counted(int(conditions.unknowns.sum()), 'variable')}, "
        f"{counted(len(pairs), 'pair')} and {counted(len(equalities), 'equality', 'equalities')}."
    )
    if lacking.any():
        variables = names(model.variables.components[j] for j in np.flatnonzero(lacking))
        message += f" No condition is left for {variables}: add one, or fix a variable."
    if len(surplus):
        message += (
            f" No variable is left for {names(model.conditions(surplus))}: "
            "deactivate a condition, or unfix a variable."
        )
    return ModelError(message)
