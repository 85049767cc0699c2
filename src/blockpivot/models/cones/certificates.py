"""Check that a program with cones is infeasible or unbounded, on the user's data.

A curved cone needs more care than a row. Far out, a parabola is as near to a line as one likes, so
a certificate that is slightly off can "prove" a conflict that a large solution refutes. One that
touches a cone's boundary must therefore hold to rounding.
"""

import numpy as np

from blockpivot.models.cones.assessment import ConeAssessment
from blockpivot.models.cones.problem import SOCP
from blockpivot.models.inputs import Vector
from blockpivot.models.tolerances import (
    CERTIFICATE_TOLERANCE,
    CLEAR_MARGIN,
    CURVATURE_TOLERANCE,
)
from blockpivot.models.verification.checker import falls_along
from blockpivot.models.verification.rows import product_with_terms, stays_negative, worst_ratio

# A flaw above rounding must be this many times less than the depth of the duals in their cones.
_DEPTH_MARGIN = 1e3
# Rounding across a boundary hides its square root along it. Nothing may rest on so small a share.
_ALONG_BOUNDARY = 1e-6


def heads_and_lengths(problem: SOCP, blocks: Vector) -> tuple[Vector, Vector]:
    """Return t and |u| for each block (t, u) of a vector over the rows of G."""
    starts = problem.cones.cumsum() - problem.cones
    squares = blocks * blocks
    squares[starts] = 0
    return blocks[starts], np.sqrt(np.add.reduceat(squares, starts))


def proves_infeasible(problem: SOCP, certificate: Vector) -> bool:
    """Tell whether y'(Ax - limits) + z'(Gx + h), which no feasible x makes negative, always is."""
    m = len(problem.row_lb)
    if np.shape(certificate) != (m + len(problem.h),) or not np.isfinite(certificate).all():
        return False
    y, z = certificate[:m], certificate[m:]
    limits = np.where(y > 0, problem.row_lb, np.where(y < 0, problem.row_ub, 0.0))
    heads, lengths = heads_and_lengths(problem, z)
    if not np.isfinite(limits).all() or (lengths - heads > CURVATURE_TOLERANCE * lengths).any():
        return False
    of_rows, of_cones = product_with_terms(problem.A.T, y), product_with_terms(problem.G.T, z)
    slope, terms = of_rows[0] + of_cones[0], of_rows[1] + of_cones[1]
    unlimited = np.isinf(np.where(slope > 0, problem.ub, problem.lb))
    depth = 1 - (lengths[heads > 0] / heads[heads > 0]).max(initial=0)
    if worst_ratio(slope[unlimited], terms[unlimited]) > max(
        CURVATURE_TOLERANCE, depth / _DEPTH_MARGIN
    ):
        return False
    if _leans_on_rounding(problem, z, heads, lengths):
        return False
    constant, size = z @ problem.h - y @ limits, abs(z) @ abs(problem.h) + abs(y) @ abs(limits)
    return stays_negative(slope, terms, constant, size, problem.lb, problem.ub, CLEAR_MARGIN)


def _leans_on_rounding(problem: SOCP, z: Vector, heads: Vector, lengths: Vector) -> bool:
    """Tell whether a block is (1, -1, e) with so small an e that its square is lost."""
    starts, sizes = problem.cones.cumsum() - problem.cones, abs(z)
    sizes[starts] = 0
    is_small = sizes < _ALONG_BOUNDARY * heads.repeat(problem.cones)
    large, small = (
        np.add.reduceat(each * (sizes > 0), starts) for each in (1 - is_small, 1 * is_small)
    )
    touches = heads - lengths < _ALONG_BOUNDARY**2 * heads
    return bool((touches & (large == 1) & (small > 0)).any())


def is_falling_ray(problem: SOCP, ray: Vector, origin: Vector | None = None) -> bool:
    """Tell whether a direction leaves no limit or cone, and the objective falls along it."""
    if not falls_along(problem._without_cones(), ray, origin, CLEAR_MARGIN):
        return False
    drift, terms = product_with_terms(problem.G, ray)
    heads, lengths = heads_and_lengths(problem, drift)
    size = np.add(*heads_and_lengths(problem, terms))
    stays = abs(heads) + lengths <= CERTIFICATE_TOLERANCE * size
    if not (stays | (lengths - heads <= CURVATURE_TOLERANCE * size)).all():
        return False
    # The slope must also outweigh what a move along a boundary, too small to show, could gain.
    touches = ~stays & (heads - lengths < _ALONG_BOUNDARY**2 * size)
    per_size = np.divide(1, size, out=np.zeros_like(size), where=touches).repeat(problem.cones)
    pull = per_size @ abs(problem.G)
    hidden = _ALONG_BOUNDARY * (abs(problem.q[pull > 0]) / pull[pull > 0]).sum()
    return bool(problem.q @ ray < -hidden)


def proves_unbounded(problem: SOCP, ray: Vector, origin: Vector) -> bool:
    """Tell whether the objective falls without limit along a ray from a feasible point."""
    if np.shape(origin) != problem.lb.shape or not is_falling_ray(problem, ray, origin):
        return False
    duals = np.zeros_like(problem.row_lb), np.zeros_like(problem.h)
    found = ConeAssessment(problem, origin, *duals, CERTIFICATE_TOLERANCE)
    inside = (problem.lb <= origin) & (origin <= problem.ub)
    is_feasible = found.residuals["primal"] <= CERTIFICATE_TOLERANCE and not found.loses_a_square
    return is_feasible and bool(inside.all())
