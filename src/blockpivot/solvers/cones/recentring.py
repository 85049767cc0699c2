"""Solve for the step from a point, where the origin is too far for the finish to see the cones."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from blockpivot.models.cones.problem import SOCP
from blockpivot.models.inputs import Vector
from blockpivot.models.kernels.accurate import AccurateSum
from blockpivot.solvers.cones.candidate import ConeCandidate
from blockpivot.solvers.cones.method import ConeMethod
from blockpivot.solvers.cones.steps import ConeForm
from blockpivot.solvers.core.budget import Budget

# The new origin keeps this many bits of the point. Nearer, the active slacks would all but vanish,
# and scaling would take them for the size of the data.
_BITS = 16
_CANCELLED = 1e-13  # a step that leaves this share of the origin was meant to reach zero


def recentred_candidates(problem: SOCP, x: Vector, budget: Budget) -> Iterator[ConeCandidate]:
    """Write the problem around an origin near x, with its sums in twice the precision."""
    p, shifted = problem, copy(problem)
    mantissas, exponents = np.frexp(x)
    origin = np.ldexp(np.round(np.ldexp(mantissas, _BITS)), exponents - _BITS)
    rows = AccurateSum(np.zeros_like(p.row_lb)).add(p.A, origin)
    shifted.q = AccurateSum(p.q).add(p.P, origin).rounded()
    shifted.h = AccurateSum(p.h).add(p.G, origin).rounded()
    shifted.lb, shifted.ub = p.lb - origin, p.ub - origin
    shifted.row_lb, shifted.row_ub = rows.subtracted_from(p.row_lb), rows.subtracted_from(p.row_ub)
    for candidate in ConeMethod(ConeForm(shifted, False), budget).candidates():
        if candidate is None or candidate.point is None:
            return
        step = candidate.point.x
        moved = np.select([step <= shifted.lb, step >= shifted.ub], [p.lb, p.ub], origin + step)
        moved[abs(moved) <= _CANCELLED * abs(origin)] = 0
        yield replace(candidate, point=candidate.point._replace(x=np.clip(moved, p.lb, p.ub)))
