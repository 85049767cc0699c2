"""Check a claimed solution or certificate against the problem as the user gave it."""

import numpy as np

from blockpivot.models.conditions import dual_error, measure
from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.problems import LCP, QP, LeastSquares, Problem
from blockpivot.models.system import BoxSystem, NormalSystem

# A certificate may miss by rounding only, whatever `tol` is. Its curvature y'My is held tighter
# still, so that no matrix is "proved" singular while its least eigenvalue stands clear of rounding.
CERTIFICATE_TOLERANCE = 1e-11
CURVATURE_TOLERANCE = 4e-15


def system_of(problem: Problem) -> BoxSystem:
    """Return the complementarity conditions of a problem with one right-hand side."""
    if isinstance(problem, LCP):
        return BoxSystem(problem.M, problem.q, problem.lb, problem.ub)
    if isinstance(problem, QP):
        return BoxSystem(problem.P, problem.q, problem.lb, problem.ub)
    return NormalSystem(problem.C, problem.d, problem.lb, problem.ub)


def is_solution(problem: Problem, x: Vector, tol: float, duals: Vector | None = None) -> bool:
    """Tell whether x, and the duals if given, meet the first-order conditions to `tol`."""
    many = isinstance(problem, LeastSquares) and problem.d.ndim == 2
    shape = problem.lb.shape + (problem.d.shape[1:] if isinstance(problem, LeastSquares) else ())
    if np.shape(x) != shape or (duals is not None and np.shape(duals) != shape):
        return False
    if many:
        assert isinstance(problem, LeastSquares)
        return all(
            is_solution(problem._column(k), x[:, k], tol, None if duals is None else duals[:, k])
            for k in range(shape[1])
        )
    system = system_of(problem)
    point = np.ascontiguousarray(x, dtype=np.float64)
    return measure(system, point, tol)[0] and (
        duals is None or dual_error(system, point, np.ascontiguousarray(duals, np.float64)) <= tol
    )


def objective_at(problem: Problem, x: Vector) -> float | None:
    if isinstance(problem, LCP):
        return None
    if isinstance(problem, QP):
        return float(x.dot(0.5 * problem.P.dot(x) + problem.q))
    misfit = problem.C.dot(x) - problem.d
    return 0.5 * float(np.vdot(misfit, misfit))


def proves_infeasible(problem: LCP, y: Vector) -> bool:
    """Tell whether y shows, by Farkas's lemma, that no x in the box gives w the signs it needs.

    A solution has y'w >= 0 for every y along which the box is unlimited. So there is none if
    y'(Mx + q) is negative all over the box.
    """
    if not _recedes(problem, y):
        return False
    slope, slope_terms = _product_with_terms(problem.M.T, y)
    if y @ slope > CURVATURE_TOLERANCE * (abs(y) @ slope_terms):
        return False
    best = np.where(slope > 0, problem.ub, problem.lb)
    flat = abs(slope) <= CERTIFICATE_TOLERANCE * slope_terms
    # A slope within rounding of zero leads to no infinite bound; measure it nearest the origin.
    best = np.where(flat, np.clip(0.0, problem.lb, problem.ub), best)
    if not np.isfinite(best).all():
        return False
    highest = problem.q @ y + slope @ best
    terms = abs(problem.q) @ abs(y) + slope_terms @ abs(best)
    return bool(highest < -_margin(terms))


def proves_unbounded(problem: QP, ray: Vector, origin: Vector | None = None) -> bool:
    """Tell whether the objective falls without limit along a ray that stays in the box.

    The ray starts at `origin`, by default the point of the box nearest zero. Where it starts
    matters only if P is indefinite and has no curvature along the ray.
    """
    if not _recedes(problem, ray):
        return False
    image, image_terms = _product_with_terms(problem.P, ray)
    curvature, curvature_terms = ray @ image, abs(ray) @ image_terms
    if curvature < -_margin(curvature_terms):
        return True
    if curvature > CURVATURE_TOLERANCE * curvature_terms:
        return False
    moving = ray != 0
    rounding = abs(image) <= CERTIFICATE_TOLERANCE * image_terms
    if not (rounding | (ray * image < 0))[moving].all():
        return False
    start = np.clip(0.0 if origin is None else origin, problem.lb, problem.ub)
    start = np.where(rounding, np.clip(0.0, problem.lb, problem.ub), start)
    slope = problem.q @ ray + image @ start
    return bool(slope < -_margin(abs(problem.q) @ abs(ray) + image_terms @ abs(start)))


def _margin(terms: float) -> float:
    """Return how negative a sum with these terms must be, so that rounding cannot explain it."""
    return 10 * CERTIFICATE_TOLERANCE * terms


def _recedes(problem: Problem, direction: Vector) -> bool:
    return (
        np.shape(direction) == problem.lb.shape
        and bool(np.isfinite(direction).all())
        and not ((direction > 0) & np.isfinite(problem.ub)).any()
        and not ((direction < 0) & np.isfinite(problem.lb)).any()
    )


def _product_with_terms(matrix: Matrix, vector: Vector) -> tuple[Vector, Vector]:
    return matrix @ vector, abs(matrix) @ abs(vector)
