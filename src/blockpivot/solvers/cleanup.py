"""Remove rounding dust from a point or a ray.

Verification compares each row with its own terms, so 1e-17 in place of an exact zero can fail a
row that holds nothing else. These functions try ever coarser ideas of what is dust. They return
a candidate only if it verifies, so a bad guess cannot produce a wrong answer.
"""

from collections.abc import Iterator

import numpy as np

from blockpivot.models.conditions import measure
from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.problems import LCP, QP
from blockpivot.models.verification import proves_infeasible, proves_unbounded, system_of

_DUST_LEVELS = (1e-15, 1e-13, 1e-11, 1e-9, 1e-7)


def clean_point(problem: LCP, x: Vector, tol: float) -> Vector | None:
    """Return x, clipped and with dust moved onto a bound or zero, if that solves the problem."""
    system = system_of(problem)
    x = np.clip(x, problem.lb, problem.ub)
    anchor = np.clip(0.0, problem.lb, problem.ub)
    for bound in (problem.lb, problem.ub):
        anchor = np.where(abs(x - bound) < abs(x - anchor), bound, anchor)
    for candidate in _candidates(x, anchor, problem.M):
        if measure(system, candidate, tol)[0]:
            return candidate
    return None


def clean_ray(problem: LCP | QP, ray: Vector, origin: Vector | None = None) -> Vector | None:
    """Return the ray without dust, scaled to a largest entry of 1, if it is a certificate.

    For an LCP it must prove infeasibility; for a QP, unboundedness from `origin`.
    """
    ray = np.where(np.isfinite(np.where(ray > 0, problem.ub, problem.lb)), 0.0, ray)
    largest = abs(ray).max(initial=0.0)
    if not 0 < largest < np.inf:
        return None
    matrix = problem.M.T if isinstance(problem, LCP) else problem.P
    for candidate in _candidates(ray / largest, np.zeros_like(ray), matrix):
        if (
            proves_infeasible(problem, candidate)
            if isinstance(problem, LCP)
            else proves_unbounded(problem, candidate, origin)
        ):
            return candidate
    return _bent_downwards(problem, ray / largest) if isinstance(problem, QP) else None


def _bent_downwards(problem: QP, ray: Vector) -> Vector | None:
    """Tilt a ray without curvature, if P is indefinite, into one with negative curvature."""
    tilt = ray * (problem.P @ ray)
    tilted = ray * (1 - 1e-3 * np.sign(tilt))
    return tilted if proves_unbounded(problem, tilted) else None


def _candidates(vector: Vector, anchor: Vector, matrix: Matrix) -> Iterator[Vector]:
    """Yield the vector, then copies in which the entries nearest `anchor` are moved onto it."""
    yield vector
    column_sizes = np.asarray(abs(matrix).sum(axis=0)).ravel()
    diagonal = matrix.diagonal()
    for unit in (np.sqrt(abs(diagonal)), column_sizes, np.ones_like(vector)):
        distance = unit * abs(vector - anchor)
        size = (unit * abs(vector)).max(initial=0.0)
        moved = 0
        for level in _DUST_LEVELS:
            dust = (distance > 0) & (distance <= level * size)
            if dust.sum() > moved:
                moved = dust.sum()
                yield np.where(dust, anchor, vector)
