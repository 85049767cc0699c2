"""Check a restored answer on the program as it was given, each condition against its own terms."""

import numpy as np

from blockpivot.models.inputs import Vector
from blockpivot.models.rows import CERTIFICATE_TOLERANCE, worst_ratio
from blockpivot.models.verification import recedes
from blockpivot.solvers.presolve.program import Duals, Program

_LEAST_CONFLICT = 1e-14


def optimality_residuals(
    program: Program, x: Vector, duals: Duals, gradient_terms: Vector
) -> dict[str, float]:
    """Return the worst relative errors in the first-order conditions.

    `gradient_terms` is the size of the terms that each entry of Px + q was summed from.
    """
    sizes = abs(program.A)
    rows = _limit_errors(program.A @ x, sizes @ abs(x), program.row_lb, program.row_ub, duals.rows)
    bounds = _limit_errors(x, abs(x), program.lb, program.ub, duals.bounds)
    imbalance = program.P @ x + program.q - duals.rows @ program.A - duals.bounds
    terms = gradient_terms + abs(duals.rows) @ sizes + abs(duals.bounds)
    return {
        "primal": max(rows[0], bounds[0]),
        "dual": worst_ratio(abs(imbalance), terms),
        "complementarity": max(rows[1], bounds[1]),
    }


def remoteness(move: Vector, terms: Vector, terms_at_rest: Vector) -> float:
    """Return the rounding in a gradient at the end of a move, relative to what drove the move.

    Far enough along a flat direction, any slope passes for rounding, and every condition seems to
    hold. This ratio is then near 1.
    """
    drive = abs(move) @ terms_at_rest
    noise = np.finfo(float).eps * np.linalg.norm(move * terms)
    return worst_ratio(np.array([noise]), np.array([drive])) if drive else 0.0


def proves_infeasible(program: Program, certificate: Duals) -> bool:
    """Tell whether the limits, weighted by the certificate, add up to 0 >= something positive."""
    rows, bounds = certificate.rows, certificate.bounds
    terms = abs(rows) @ abs(program.A) + abs(bounds)
    if worst_ratio(abs(rows @ program.A + bounds), terms) > CERTIFICATE_TOLERANCE:
        return False
    weighted = np.concatenate(
        [
            rows * _priced_limits(rows, program.row_lb, program.row_ub),
            bounds * _priced_limits(bounds, program.lb, program.ub),
        ]
    )
    return bool(weighted.sum() > _LEAST_CONFLICT * abs(weighted).sum())


def proves_unbounded(
    program: Program, origin: Vector, ray: Vector, ray_terms: Vector, tol: float
) -> bool:
    """Tell whether the objective falls without limit along a feasible half-line.

    `ray_terms` is the size of the terms that each entry of the ray was summed from.
    """
    A, sizes = program.A, abs(program.A)
    excess = np.maximum(program.row_lb - A @ origin, A @ origin - program.row_ub)
    if not (
        worst_ratio(np.maximum(excess, 0), 2 * (sizes @ abs(origin))) <= tol
        and ((program.lb <= origin) & (origin <= program.ub)).all()
        and recedes(_above_rounding(A @ ray, sizes @ abs(ray)), program.row_lb, program.row_ub)
        and recedes(ray, program.lb, program.ub)
    ):
        return False
    image_terms = abs(program.P) @ ray_terms
    image = _above_rounding(program.P @ ray, image_terms)
    if ray @ image < -CERTIFICATE_TOLERANCE * (ray_terms @ image_terms):
        return True
    if (ray * image > 0).any():
        return False
    slope_terms = abs(program.q) @ ray_terms + abs(image) @ abs(origin)
    return bool(program.q @ ray + image @ origin < -CERTIFICATE_TOLERANCE * slope_terms)


def _limit_errors(
    values: Vector, terms: Vector, lower: Vector, upper: Vector, duals: Vector
) -> tuple[float, float]:
    """Return the worst violation of a limit, and the worst distance from one that has a dual."""
    nearest = np.clip(values, lower, upper)
    priced = np.where(duals == 0, values, _priced_limits(duals, lower, upper))
    return (
        worst_ratio(abs(values - nearest), terms + abs(nearest)),
        worst_ratio(abs(values - priced), terms + abs(priced)),
    )


def _priced_limits(duals: Vector, lower: Vector, upper: Vector) -> Vector:
    return np.where(duals > 0, lower, np.where(duals < 0, upper, 0.0))


def _above_rounding(values: Vector, terms: Vector) -> Vector:
    return np.where(abs(values) <= CERTIFICATE_TOLERANCE * terms, 0.0, values)
