"""Find why a program with cones has no solution, by solving two that have one.

The path diverges along a certificate, but that one is inexact, and involves every constraint that
it can. The finish of these problems gives exact ones, and a conflict of few constraints.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from blockpivot.models.cones.assessment import ConeAssessment
from blockpivot.models.cones.certificates import is_falling_ray
from blockpivot.models.cones.problem import SOCP
from blockpivot.models.inputs import Vector
from blockpivot.models.tolerances import CERTIFICATE_TOLERANCE
from blockpivot.solvers.cones.candidate import ConeCandidate, Point
from blockpivot.solvers.cones.method import ConeMethod
from blockpivot.solvers.cones.steps import ConeForm
from blockpivot.solvers.core.budget import Budget


def certificate_candidates(
    problem: SOCP, form: ConeForm, budget: Budget
) -> Iterator[ConeCandidate]:
    """Offer conflicts. If there is a feasible point instead, offer rays from it."""
    elastic, rows = _least_violation(problem, form.row_units())
    no_duals = np.zeros_like(problem.row_lb), np.zeros_like(problem.h)
    origins = []
    for x, y, z in _solutions(elastic, budget):
        if x[-1] > 0:
            yield ConeCandidate(conflict=np.append(np.bincount(rows, y, len(problem.row_lb)), z))
        found = ConeAssessment(problem, x[:-1], *no_duals, CERTIFICATE_TOLERANCE)
        if found.residuals["primal"] <= CERTIFICATE_TOLERANCE:
            origins.append(Point(x[:-1], *no_duals))
            break
    for origin in origins:
        for ray, _, _ in _solutions(_steepest_ray(problem, form.column_units()), budget):
            if is_falling_ray(problem, ray):
                yield ConeCandidate(origin, ray=ray)


def _solutions(problem: SOCP, budget: Budget) -> Iterator[Point]:
    """Yield ever better points, up to the first exact one."""
    for candidate in ConeMethod(ConeForm(problem, False), budget).candidates():
        if candidate and candidate.point:
            yield candidate.point
            found = ConeAssessment(problem, *candidate.point, CERTIFICATE_TOLERANCE)
            if found.is_exact and not candidate.can_improve:
                return


def _least_violation(problem: SOCP, units: Vector) -> tuple[SOCP, np.ndarray]:
    """Minimise the t >= 0 by which all rows and cones give way. Also return each row's source."""
    p, m = problem, len(problem.row_lb)
    low, high = np.flatnonzero(np.isfinite(p.row_lb)), np.flatnonzero(np.isfinite(p.row_ub))
    rows, signs = np.append(low, high), np.repeat([1.0, -1.0], [len(low), len(high)])
    heads, give = p.cones.cumsum() - p.cones, np.zeros(len(p.h))
    give[heads] = units[m + heads]
    row_give = signs * np.where(units[rows] > 0, units[rows], 1.0)
    elastic = SOCP(
        np.append(np.zeros_like(p.q), 1),
        sp.hstack([sp.csr_array(p.G), sp.csr_array(give[:, None])], format="csr"),
        p.h,
        p.cones,
        A=sp.hstack([sp.csr_array(p.A)[rows], sp.csr_array(row_give[:, None])], format="csr"),
        row_lb=np.where(signs > 0, p.row_lb[rows], -np.inf),
        row_ub=np.where(signs < 0, p.row_ub[rows], np.inf),
        lb=np.append(p.lb, 0),
        ub=np.append(p.ub, np.inf),
    )
    return elastic, rows


def _steepest_ray(problem: SOCP, units: Vector) -> SOCP:
    """Minimise q'd over a box of the directions with Pd = 0 that leave no limit or cone."""
    p, flat = problem, np.zeros_like(problem.q)
    return SOCP(
        p.q,
        p.G,
        np.zeros_like(p.h),
        p.cones,
        A=sp.vstack([sp.csr_array(p.A), sp.csr_array(p.P)], format="csr"),
        row_lb=np.append(np.where(np.isfinite(p.row_lb), 0, -np.inf), flat),
        row_ub=np.append(np.where(np.isfinite(p.row_ub), 0, np.inf), flat),
        lb=np.where(np.isfinite(p.lb), 0, -units),
        ub=np.where(np.isfinite(p.ub), 0, units),
    )
