"""Prove a QP infeasible or unbounded, by LPs on its rows."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Mask, Vector, as_matrix
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import as_csr, rows_of, zero_matrix
from blockpivot.models.status import Status
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.snapping import clean_ray
from blockpivot.solvers.engines.lp.method import NAME, Simplex, without_costs
from blockpivot.solvers.reductions.presolve.absolute_values import epigraphs_of
from blockpivot.solvers.reductions.presolve.chain import with_sparse_rows


def certificate_candidates(problem: QP, tol: float, budget: Budget) -> Iterator[Candidate]:
    """Look for a Farkas vector, and then for a ray without curvature, by two LPs."""
    feasible = next(Simplex(without_costs(problem), tol).candidates(budget))
    if feasible.ray is not None:
        yield feasible
    if feasible.status != Status.OPTIMAL:
        return
    found = falling_flat_direction(problem, tol, budget)
    if found is not None and (ray := clean_ray(problem, found, feasible.x)) is not None:
        yield Candidate(Status.UNBOUNDED, feasible.x, ray, method=NAME)


def falling_flat_direction(problem: QP, tol: float, budget: Budget) -> Vector | None:
    """Return a direction that meets no limit, has no curvature and lowers the cost, by an LP."""
    # The ray is an unbounded direction of the LP that keeps Px where it is.
    P, is_still = as_csr(problem.P), _are_still(problem)
    A, P = as_csr(problem.A), rows_of(P, (np.diff(P.indptr) > 0) & ~is_still)
    flat = np.zeros(P.shape[0])
    directions = QP._of_checked(
        zero_matrix(len(is_still)),
        np.where(is_still, 0.0, _slopes(problem)),  # their costs would only hide a slight slope
        as_matrix("A", sp.vstack([A, P], format="csr")) if len(flat) else A,
        np.append(_cone(problem.row_lb), flat),
        np.append(_cone(problem.row_ub), flat),
        np.where(is_still, 0.0, _cone(problem.lb)),
        np.where(is_still, 0.0, _cone(problem.ub)),
    )
    return next(Simplex(directions, tol).candidates(budget, dual_first=False)).ray


def signs_allow_a_ray(problem: QP) -> bool:
    """Tell whether any one term of the cost can fall along a flat direction. No tolerance enters.

    None can in a sum of losses: each costly variable has a bound, a row of its own, or the two rows
    of an absolute value, that stop its fall.
    """
    p, slopes = with_sparse_rows(problem), _slopes(problem)
    may_fall = (slopes != 0) & np.isinf(np.where(slopes > 0, p.lb, p.ub)) & ~_are_still(p)
    if may_fall.any():
        rows = np.flatnonzero(np.diff(p.A.indptr) == 1)
        columns, entries = p.A.indices[p.A.indptr[rows]], p.A.data[p.A.indptr[rows]]
        limits = np.where((slopes[columns] > 0) == (entries > 0), p.row_lb[rows], p.row_ub[rows])
        may_fall[columns[np.isfinite(limits)]] = False
        may_fall[epigraphs_of(p)] = False
    return bool(may_fall.any())


def _are_still(problem: QP) -> Mask:
    """Mark the variables that no flat direction moves: fixed, or with a curvature of their own."""
    P = as_csr(problem.P)
    return (problem.lb == problem.ub) | (np.diff(P.indptr) == 1) & (P.diagonal() != 0)


def _slopes(problem: QP) -> Vector:
    """A fixed variable only adds to the costs of the others."""
    return problem.q + problem.P @ np.where(problem.lb == problem.ub, problem.lb, 0.0)


def _cone(limits: Vector) -> Vector:
    """Return the limits on a direction that never crosses these."""
    return np.where(np.isinf(limits), limits, 0.0)
