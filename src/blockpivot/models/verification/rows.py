"""Sums over general rows: certificates of infeasibility, and what counts as rounding."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import as_csr, magnitudes, row_of_each_entry
from blockpivot.models.tolerances import (
    CERTIFICATE_TOLERANCE,
    CLEAR_MARGIN,
    ROUNDING,
    ROW_ROUNDING,
    UNDERFLOW,
)

# A certificate that is exact elsewhere needs less than `CLEAR_MARGIN`: this many times its flaws,
# so that it holds that far beyond the data's size.
_FLAW_MARGIN = 1e4
# Sizes spread from row to row through shared variables, by at most so many passes over A.
_NEIGHBOURHOOD = 20
# Duals that cancel to this degree magnify an error in the limits a million times.
_CANCELLING_DUALS = 1e6


def natural_sizes(A: Matrix, terms: Vector, faint: NDArray[np.bool_]) -> Vector:
    """Return a size for each faint row, as its neighbours suggest it.

    That is how large the row would be if its variables were as large as they can be without
    outweighing any other row that they are in. The units of neither matter.
    """
    entries = magnitudes(as_csr(A))
    stored = entries.data > 0
    rows, columns = row_of_each_entry(entries)[stored], entries.indices[stored]
    sizes = entries.data[stored]
    known, natural = ~faint, np.where(faint, 0.0, terms)
    for _ in range(_NEIGHBOURHOOD):
        room, sized = np.full(A.shape[1], np.inf), known[rows]
        with np.errstate(all="ignore"):
            np.minimum.at(room, columns[sized], natural[rows[sized]] / sizes[sized])
            room[np.isinf(room)] = 0
            natural = np.where(known, natural, np.bincount(rows, sizes * room[columns], len(terms)))
        if not (natural[~known] > 0).any():
            break
        known = natural > 0
    return natural


def proves_rows_infeasible(problem: QP, y: Vector, least_margin: float = ROW_ROUNDING) -> bool:
    """Tell whether y'Ax stays, all over the box, below what the row limits ask of it (Farkas)."""
    if np.shape(y) != problem.row_lb.shape or not np.isfinite(y).all():
        return False
    limits = np.where(y > 0, problem.row_lb, np.where(y < 0, problem.row_ub, 0.0))
    if not np.isfinite(limits).all():
        return False
    slope, terms = product_with_terms(problem.A.T, y)
    asked, asked_terms = y @ limits, abs(y) @ abs(limits)
    return stays_negative(slope, terms, -asked, asked_terms, problem.lb, problem.ub, least_margin)


def rows_nearly_dependent(problem: QP, x: Vector, y: Vector) -> bool:
    """Tell whether the duals are far larger than the gradient that they balance, and so cancel."""
    balance, terms = product_with_terms(problem.A.T, y)
    gradient = abs(balance) + abs(problem.P @ x + problem.q)
    return bool(terms @ abs(x) > _CANCELLING_DUALS * (gradient @ abs(x)) > 0)


def bound_multipliers(A: Matrix, y: Vector) -> Vector:
    """Return -A'y without its rounding: the weights of the bounds that a Farkas vector leans on."""
    slope, terms = product_with_terms(A.T, y)
    return np.where(abs(slope) > CERTIFICATE_TOLERANCE * terms, -slope, 0.0)


def stays_negative(
    slope: Vector,
    terms: Vector,
    constant: Any,
    constant_terms: Any,
    lb: Vector,
    ub: Vector,
    least_margin: float,
) -> bool:
    """Tell whether slope'x + constant is negative, beyond rounding, all over a box."""
    best, nearest = np.where(slope > 0, ub, lb), np.clip(0.0, lb, ub)
    # A slope that is only the certificate's own rounding leads to no bound, however far that is.
    flat = abs(slope) <= np.where(np.isinf(best), CERTIFICATE_TOLERANCE, ROUNDING) * terms
    best = np.where(flat, nearest, best)
    if not np.isfinite(best).all():
        return False
    margin = margin_for(worst_ratio(slope[flat], terms[flat]), least_margin)
    return is_negative(constant + slope @ best, constant_terms + terms @ abs(best), margin)


def margin_for(flaw: float, least: float) -> float:
    """Return the margin that a certificate needs, if its zeros are off by a relative `flaw`."""
    return min(least + _FLAW_MARGIN * flaw, CLEAR_MARGIN)


def is_negative(total: Any, terms: Any, margin: float = CLEAR_MARGIN) -> bool:
    """Tell whether a sum is negative by more than the error allowed in a certificate."""
    return bool(total < -margin * terms)


def product_with_terms(matrix: Matrix, vector: Vector) -> tuple[Vector, Vector]:
    """Return the product, and the sum of the absolute values of each entry's terms."""
    return matrix @ vector, magnitudes(matrix) @ abs(vector)


def worst_ratio(errors: Vector, terms: Vector) -> float:
    """Return the largest error relative to its terms, or inf if any is not a number."""
    with np.errstate(invalid="ignore", over="ignore"):
        worst = (abs(errors) / (terms + UNDERFLOW)).max(initial=0.0)
    return np.inf if np.isnan(worst) else float(worst)
