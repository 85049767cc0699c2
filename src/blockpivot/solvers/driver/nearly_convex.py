"""A QP whose P is semidefinite but for the digits lost in storing it, as a covariance often is.

The convex methods find its active set, and the answer is checked on P as it was given. It is
`optimal` only with a proof that the slight negative curvature hides no better point.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from blockpivot.models.inputs import Vector
from blockpivot.models.problems import QP, with_changes
from blockpivot.models.sparse_rows import as_csr, row_of_each_entry, sum_of_rows
from blockpivot.models.status import Status
from blockpivot.models.verification.checker import has_rows
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.context import SolveContext
from blockpivot.solvers.core.convexity import is_convex, with_diagonal_raised
from blockpivot.solvers.core.stopping import iteration_cap
from blockpivot.solvers.driver.auto import auto_candidates, few_rows_turn
from blockpivot.solvers.engines.qp.few_rows import has_few_rows
from blockpivot.solvers.engines.qp.interior_point import InteriorPoint
from blockpivot.solvers.linalg.backends import in_best_storage
from blockpivot.solvers.reductions.presolve.chain import (
    MERE_TIDYING,
    WITHOUT_SUBSTITUTION,
    presolve,
)
from blockpivot.solvers.reductions.presolve.reduction import Start

_PIVOTS_FROM_NEIGHBOUR = 10  # its active set is nearly right, unless the objective is flat there


def nearly_convex_candidates(context: SolveContext) -> Iterator[Candidate]:
    chain = presolve(context.qp, WITHOUT_SUBSTITUTION)
    if chain.conflict or not has_rows(chain.problem):  # on bounds, pivots need no convexity
        return auto_candidates(context)
    return chain.run(_with_rows, context)


def _with_rows(context: SolveContext) -> Iterator[Candidate]:
    """Few rows allow pivots that descend. Otherwise a convex neighbour shows where to pivot."""
    p, tol, budget = context.qp, context.tol, context.budget
    if has_few_rows(p):
        yield from few_rows_turn(context)
    if (share := context.convexity.shortfall()) is None:
        return
    neighbour = with_changes(p, {})
    neighbour.P = with_diagonal_raised(p.P, share * p.P.diagonal())
    for candidate in InteriorPoint(neighbour, tol).candidates(budget):
        if candidate.status == Status.OPTIMAL:
            x, y = candidate.x, candidate.row_duals
            assert x is not None and y is not None
            yield replace(candidate, status=Status.FAILED)
            with iteration_cap(budget, _PIVOTS_FROM_NEIGHBOUR):
                yield from InteriorPoint(p, tol).warm_candidates(x, y, budget, candidate.method)
            # Where the neighbour is flat, P bends down, and only a descent finds the way on.
            if isinstance(in_best_storage(p.P), np.ndarray) and len(y) <= len(x):
                yield from few_rows_turn(replace(context, start=x, row_duals=y))
            return
        yield replace(candidate, status=Status.FAILED)


def is_global_minimum(problem: QP, x: Vector, y: Vector) -> bool:
    """Tell whether the prices of the active bounds outweigh all negative curvature.

    A feasible step d from a stationary point costs at least z'd + d'Pd/2, with the bounds' duals
    z. If variable j can move by R_j at most, z_j d_j >= |z_j| d_j^2 / R_j. So no step gains if
    P + diag(2|z| / R) is semidefinite (Beck and Teboulle, 2000, for a box). Half of that diagonal
    is used, which leaves room for the errors in z.
    """
    chain, start = presolve(problem, MERE_TIDYING), Start(x, y)
    for step in chain.steps:
        start = step.reduce_start(start)
    p, (point, duals) = chain.problem, start
    assert isinstance(p, QP) and duals is not None
    z = p.P @ point + p.q - sum_of_rows(duals, p.A)
    lowest, highest = _implied_bounds(p)
    reach = np.where(z > 0, highest - p.lb, p.ub - lowest)
    is_held = np.where(z > 0, point <= p.lb, point >= p.ub) & (reach > 0)
    stiffened = with_changes(p, {})
    stiffened.P = with_diagonal_raised(p.P, np.divide(abs(z), reach, 0 * z, where=is_held))
    return is_convex(stiffened)


def _implied_bounds(p: QP) -> tuple[Vector, Vector]:
    """Return the bounds, tightened by each row whose variables are all bounded on one side."""
    A, lowest, highest = as_csr(p.A), p.lb.copy(), p.ub.copy()
    stored = A.data != 0
    rows, columns = row_of_each_entry(A)[stored], A.indices[stored]
    for sign, limits in ((1, p.row_ub), (-1, p.row_lb)):
        entries = sign * A.data[stored]
        nearest = np.where(entries > 0, p.lb[columns], p.ub[columns])
        room = (sign * limits - np.bincount(rows, entries * nearest, len(limits)))[rows]
        rising, falling = (np.isfinite(room) & (side * entries > 0) for side in (1, -1))
        np.minimum.at(highest, columns[rising], nearest[rising] + room[rising] / entries[rising])
        np.maximum.at(lowest, columns[falling], nearest[falling] + room[falling] / entries[falling])
    return lowest, highest
