"""The optimality conditions of a QP with general rows, and its certificates of infeasibility."""

import numpy as np

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.problems import QP

# A certificate may miss by rounding only, whatever `tol` is.
CERTIFICATE_TOLERANCE = 1e-11
# Below this, terms have lost digits, so that a ratio to them means nothing.
UNDERFLOW = 1e-280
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
        return max(
            worst_ratio(values - target, terms + abs(target)),
            worst_ratio(x - inside, abs(x) + abs(inside)),
        )

    def measure(self, x: Vector, y: Vector, tol: float) -> tuple[bool, dict[str, float], Vector]:
        """Return whether (x, y) meets the first-order conditions, its residuals and bound duals."""
        p = self.problem
        with np.errstate(all="ignore"):
            gradient, terms = self.gradient(x, y)
            held = ((x <= p.lb) & (gradient > 0)) | ((x >= p.ub) & (gradient < 0))
            excess = np.where(held, 0.0, gradient)
            residuals = {
                "primal": self.infeasibility(x, y),
                "dual": worst_ratio(excess, terms),
                "gap": self._gap(x, excess, terms),
            }
        solved = (
            max(residuals["primal"], residuals["dual"]) <= tol
            and residuals["gap"] <= np.sqrt(tol)
            and bool(((p.lb <= x) & (x <= p.ub)).all())
        )
        return solved, residuals, gradient - excess if solved else gradient

    def _gap(self, x: Vector, excess: Vector, terms: Vector) -> float:
        """Return the objective's uncertainty, relative to the data that drive it.

        Huge values or duals along a null direction make every row's terms so large that anything
        passes for rounding. This ratio is then near 1.
        """
        p = self.problem
        on_bound = np.where((x <= p.lb) | (x >= p.ub), x, 0.0)
        drive = abs(x) @ (abs(p.q) + self._P_sizes @ abs(on_bound)) + abs(x @ (p.P @ x))
        if not np.isfinite(drive):
            return np.inf
        noise = _EPSILON * np.linalg.norm((x - on_bound) * terms)
        # An objective that is zero to rounding has no size of its own to be compared with.
        if drive <= 100 * _EPSILON * (abs(x) @ (self._P_sizes @ abs(x))) and not (p.q @ x):
            return 0.0
        return float((abs(x @ excess) + noise) / drive)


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


def stays_negative(
    slope: Vector, terms: Vector, constant: float, constant_terms: float, lb: Vector, ub: Vector
) -> bool:
    """Tell whether slope'x + constant is negative, beyond rounding, all over a box."""
    best = np.where(slope > 0, ub, lb)
    # A slope within rounding of zero leads to no infinite bound; measure it nearest the origin.
    flat = (abs(slope) <= CERTIFICATE_TOLERANCE * terms) & (np.isinf(best) | (slope == 0))
    best = np.where(flat, np.clip(0.0, lb, ub), best)
    if not np.isfinite(best).all():
        return False
    return is_negative(constant + slope @ best, constant_terms + terms @ abs(best))


def is_negative(total: float, terms: float) -> bool:
    """Tell whether a sum is negative by more than the error allowed in a certificate."""
    return bool(total < -10 * CERTIFICATE_TOLERANCE * terms)


def product_with_terms(matrix: Matrix, vector: Vector) -> tuple[Vector, Vector]:
    return matrix @ vector, abs(matrix) @ abs(vector)


def worst_ratio(errors: Vector, terms: Vector) -> float:
    """Return the largest error relative to its terms, or inf if any is not a number."""
    with np.errstate(invalid="ignore", over="ignore"):
        worst = (abs(errors) / (terms + UNDERFLOW)).max(initial=0.0)
    return np.inf if np.isnan(worst) else float(worst)
