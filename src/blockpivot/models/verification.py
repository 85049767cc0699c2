"""Check a claimed solution or certificate against the problem as the user gave it."""

from typing import TypeGuard

import numpy as np

from blockpivot.models.conditions import crossed_bound, dual_error, measure
from blockpivot.models.inputs import Vector
from blockpivot.models.problems import LCP, QP, LeastSquares, Problem
from blockpivot.models.row_system import RowSystem
from blockpivot.models.rows import (
    CERTIFICATE_TOLERANCE,
    is_negative,
    product_with_terms,
    proves_rows_infeasible,
    stays_negative,
    worst_ratio,
)
from blockpivot.models.system import BoxSystem, NormalSystem

# A certificate's curvature y'My is held tighter than its other sums, so that no matrix is "proved"
# singular while its least eigenvalue stands clear of rounding.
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


def is_solution_with_rows(
    problem: QP, x: Vector, row_duals: Vector, bound_duals: Vector, tol: float
) -> bool:
    if not np.shape(x) == np.shape(bound_duals) == problem.lb.shape:
        return False
    if np.shape(row_duals) != problem.row_lb.shape:
        return False
    conditions = RowSystem(problem)
    gradient, terms = (each[: len(x)] for each in conditions.at(x, row_duals))
    unearned = ((bound_duals > 0) & (x > problem.lb)) | ((bound_duals < 0) & (x < problem.ub))
    return (
        conditions.measure(x, row_duals, tol)[0]
        and worst_ratio(gradient - bound_duals, terms) <= tol
        and not unearned.any()
    )


def objective_at(problem: Problem, x: Vector) -> float | None:
    if isinstance(problem, LCP):
        return None
    if isinstance(problem, QP):
        return float(x.dot(0.5 * problem.P.dot(x) + problem.q))
    misfit = problem.C.dot(x) - problem.d
    return 0.5 * float(np.vdot(misfit, misfit))


def proves_infeasible(problem: LCP | QP, y: Vector) -> bool:
    """Tell whether y shows, by Farkas's lemma, that the problem has no feasible point.

    A solution of an LCP has y'w >= 0 for every y along which the box is unlimited. So there is
    none if y'(Mx + q) is negative all over the box.
    """
    if isinstance(problem, QP):
        return proves_rows_infeasible(problem, y)
    if not recedes(y, problem.lb, problem.ub):
        return False
    slope, terms = product_with_terms(problem.M.T, y)
    return bool(y @ slope <= CURVATURE_TOLERANCE * (abs(y) @ terms)) and stays_negative(
        slope, terms, problem.q @ y, abs(problem.q) @ abs(y), problem.lb, problem.ub
    )


def proves_unbounded(
    problem: QP, ray: Vector, origin: Vector | None = None, tol: float = 1e-9
) -> bool:
    """Tell whether the objective falls without limit along a ray from a feasible point.

    The ray starts at `origin`, by default the point of the box nearest zero.
    """
    nearest = np.clip(0.0, problem.lb, problem.ub)
    start = nearest if origin is None else np.clip(origin, problem.lb, problem.ub)
    if not recedes(ray, problem.lb, problem.ub):
        return False
    if len(problem.row_lb):
        conditions = RowSystem(problem)
        drift, terms = product_with_terms(problem.A, ray)
        drift[abs(drift) <= CERTIFICATE_TOLERANCE * terms] = 0
        if conditions.infeasibility(start) > tol or not recedes(
            drift, problem.row_lb, problem.row_ub
        ):
            return False

    image, image_terms = product_with_terms(problem.P, ray)
    curvature, curvature_terms = ray @ image, abs(ray) @ image_terms
    if is_negative(curvature, curvature_terms):
        return True
    if curvature > CURVATURE_TOLERANCE * curvature_terms:
        return False
    rounding = abs(image) <= CERTIFICATE_TOLERANCE * image_terms
    if not (rounding | (ray * image < 0))[ray != 0].all():
        return False
    start = np.where(rounding, nearest, start)
    slope = problem.q @ ray + image @ start
    return is_negative(slope, abs(problem.q) @ abs(ray) + image_terms @ abs(start))


def crossed_limits(problem: Problem) -> str | None:
    """Name a lower limit that exceeds its upper one, if there is any."""
    limits = [("", problem.lb, problem.ub)]
    if isinstance(problem, QP):
        limits.append(("row_", problem.row_lb, problem.row_ub))
    for prefix, lower, upper in limits:
        if (i := crossed_bound(lower, upper)) >= 0:
            return f"{prefix}lb[{i}] = {lower[i]:g} exceeds {prefix}ub[{i}] = {upper[i]:g}."
    return None


def has_rows(problem: Problem) -> TypeGuard[QP]:
    return isinstance(problem, QP) and len(problem.row_lb) > 0


def recedes(direction: Vector, lower: Vector, upper: Vector) -> bool:
    """Tell whether a direction heads for no finite limit."""
    return (
        np.shape(direction) == lower.shape
        and bool(np.isfinite(direction).all())
        and not ((direction > 0) & np.isfinite(upper)).any()
        and not ((direction < 0) & np.isfinite(lower)).any()
    )
