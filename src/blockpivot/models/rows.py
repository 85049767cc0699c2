"""The optimality conditions of a QP with general rows, and its certificates of infeasibility."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.problems import QP

# A certificate may miss by rounding only, whatever `tol` is.
CERTIFICATE_TOLERANCE = 1e-11
# Below this, terms have lost digits, so that a ratio to them means nothing.
UNDERFLOW = 1e-280
# Computed models hold limits such as 4e-16 where zero is meant, which can make them infeasible in
# exact arithmetic. A row counts as empty if all its terms are below both of these: an absolute
# size, and a share of the size that its neighbours suggest.
_FAINT = 1e-10
_DUST = 1e-12
_NEIGHBOURHOOD = 20
_EPSILON = np.finfo(float).eps


class RowConditions:
    """Measures points of one problem, keeping the magnitudes of its matrices between calls."""

    def __init__(self, problem: QP) -> None:
        self.problem = problem
        self._P_sizes, self._A_sizes = abs(problem.P), abs(problem.A)
        self._columns, self._column_sizes = problem.A.T, self._A_sizes.T

    def gradient(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        """Return Px + q - A'y and the size of its terms."""
        p = self.problem
        return (
            p.P @ x + p.q - self._columns @ y,
            self._P_sizes @ abs(x) + abs(p.q) + self._column_sizes @ abs(y),
        )

    def activity(self, x: Vector) -> tuple[Vector, Vector]:
        """Return Ax and the size of its terms."""
        return self.problem.A @ x, self._A_sizes @ abs(x)

    def infeasibility(self, x: Vector, y: Vector | None = None) -> float:
        """Return the worst relative violation of a limit. A row with a dual must be on its own."""
        p = self.problem
        values, terms = self.activity(x)
        target = np.clip(values, p.row_lb, p.row_ub)
        if y is not None:
            target = np.where(y > 0, p.row_lb, np.where(y < 0, p.row_ub, target))
        inside = np.clip(x, p.lb, p.ub)
        misses, terms = abs(values - target), terms + abs(target)
        faint = terms <= _FAINT
        if (misses[faint] > _EPSILON * terms[faint]).any():
            misses[faint & (terms <= _DUST * self._natural_sizes(x, terms, faint))] = 0
        return max(worst_ratio(misses, terms), worst_ratio(x - inside, abs(x) + abs(inside)))

    def _natural_sizes(self, x: Vector, terms: Vector, faint: NDArray[np.bool_]) -> Vector:
        """Return how large each faint row would be if its variables were as large as they can be
        without outweighing any other row that they are in. The units of neither matter.
        """
        entries = sp.coo_array(self._A_sizes)
        stored = entries.data > 0
        rows, columns, sizes = entries.row[stored], entries.col[stored], entries.data[stored]
        known, natural = ~faint, np.where(faint, 0.0, terms)
        for _ in range(_NEIGHBOURHOOD):
            room, lit = np.full(len(x), np.inf), known[rows]
            np.minimum.at(room, columns[lit], natural[rows[lit]] / sizes[lit])
            room[np.isinf(room)] = 0
            natural = np.where(known, natural, np.bincount(rows, sizes * room[columns], len(terms)))
            if not (natural[~known] > 0).any():
                break
            known = natural > 0
        return natural

    def measure(self, x: Vector, y: Vector, tol: float) -> tuple[bool, dict[str, float], Vector]:
        """Return whether (x, y) meets the first-order conditions, its residuals and bound duals."""
        p = self.problem
        with np.errstate(all="ignore"):
            gradient, terms = self.gradient(x, y)
            held = ((x <= p.lb) & (gradient > 0)) | ((x >= p.ub) & (gradient < 0))
            excess = np.where(held, 0.0, gradient)
            gap, noise = self._gap(x, y, excess, terms)
            residuals = {
                "primal": self.infeasibility(x, y),
                "dual": worst_ratio(excess, terms),
                "gap": gap + noise,
            }
        solved = (
            max(residuals["primal"], residuals["dual"]) <= tol
            and gap <= tol + 10 * noise
            and noise <= np.sqrt(tol)
            and bool(((p.lb <= x) & (x <= p.ub)).all())
        )
        return solved, residuals, gradient - excess if solved else gradient

    def _gap(self, x: Vector, y: Vector, excess: Vector, terms: Vector) -> tuple[float, float]:
        """Return the duality gap and its rounding error, relative to the objective's terms.

        Large duals turn small violations into a wrong objective, which the gap shows. Huge values
        or duals along a null direction let anything pass for rounding, which its error shows.
        """
        p = self.problem
        on_bound = np.where((x <= p.lb) | (x >= p.ub), x, 0.0)
        drive = abs(x) @ (abs(p.q) + self._P_sizes @ abs(on_bound)) + abs(x @ (p.P @ x))
        if not np.isfinite(drive):
            return np.inf, np.inf
        values, row_terms = self.activity(x)
        gap = x @ excess + y @ (values - np.where(y > 0, p.row_lb, np.where(y < 0, p.row_ub, 0.0)))
        noise = np.linalg.norm((x - on_bound) * terms) + np.linalg.norm(y * row_terms)
        # An objective that is zero to rounding has no size of its own to be compared with.
        if drive <= 100 * _EPSILON * (abs(x) @ (self._P_sizes @ abs(x))) and not (p.q @ x):
            return 0.0, 0.0
        return float(abs(gap) / drive), float(_EPSILON * noise / drive)


def measure_rows(
    problem: QP, x: Vector, y: Vector, tol: float
) -> tuple[bool, dict[str, float], Vector]:
    return RowConditions(problem).measure(x, y, tol)


def proves_rows_infeasible(problem: QP, y: Vector) -> bool:
    """Tell whether y'Ax stays, all over the box, below what the row limits ask of it (Farkas)."""
    if np.shape(y) != problem.row_lb.shape or not np.isfinite(y).all():
        return False
    limits = np.where(y > 0, problem.row_lb, np.where(y < 0, problem.row_ub, 0.0))
    if not np.isfinite(limits).all():
        return False
    slope, terms = product_with_terms(problem.A.T, y)
    return stays_negative(slope, terms, -(y @ limits), abs(y) @ abs(limits), problem.lb, problem.ub)


def bound_multipliers(A: Matrix, y: Vector) -> Vector:
    """Return -A'y without its rounding: the weights of the bounds that a Farkas vector leans on."""
    slope, terms = product_with_terms(A.T, y)
    return np.where(abs(slope) > CERTIFICATE_TOLERANCE * terms, -slope, 0.0)


def stays_negative(
    slope: Vector, terms: Vector, constant: Any, constant_terms: Any, lb: Vector, ub: Vector
) -> bool:
    """Tell whether slope'x + constant is negative, beyond rounding, all over a box."""
    best = np.where(slope > 0, ub, lb)
    # A slope within rounding of zero leads to no infinite bound; measure it nearest the origin.
    flat = (abs(slope) <= CERTIFICATE_TOLERANCE * terms) & (np.isinf(best) | (slope == 0))
    best = np.where(flat, np.clip(0.0, lb, ub), best)
    if not np.isfinite(best).all():
        return False
    return is_negative(constant + slope @ best, constant_terms + terms @ abs(best))


def is_negative(total: Any, terms: Any) -> bool:
    """Tell whether a sum is negative by more than the error allowed in a certificate."""
    return bool(total < -10 * CERTIFICATE_TOLERANCE * terms)


def product_with_terms(matrix: Matrix, vector: Vector) -> tuple[Vector, Vector]:
    return matrix @ vector, abs(matrix) @ abs(vector)


def worst_ratio(errors: Vector, terms: Vector) -> float:
    """Return the largest error relative to its terms, or inf if any is not a number."""
    with np.errstate(invalid="ignore", over="ignore"):
        worst = (abs(errors) / (terms + UNDERFLOW)).max(initial=0.0)
    return np.inf if np.isnan(worst) else float(worst)
