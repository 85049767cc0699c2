"""Among the solutions of an LP, prefer one of ordinary size to an enormous vertex.

A discretised differential equation with a few unknowns to spare has many solutions, and a basis may
march through the grid in an unstable direction. Its values then reach 1e20, and meet the rows only
beside their own size. The solution of least norm is the one that its author expects.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Vector
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import sum_of_rows
from blockpivot.models.status import Status
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.context import SolveContext
from blockpivot.solvers.core.stopping import iteration_cap
from blockpivot.solvers.engines.qp.interior_point import NAME, InteriorPoint

_ENORMOUS = 1e6  # times every limit: the rows then keep under ten digits of their limits
_MUCH_SMALLER = 1e-3  # a lesser gain is no reason to leave a vertex
_TURN = 100  # iterations; the interior point method needs a few dozen at most


def with_least_norm_first(
    context: SolveContext, candidates: Iterator[Candidate]
) -> Iterator[Candidate]:
    """Pass on the candidates, with a smaller solution before the first that is enormous."""
    for candidate in candidates:
        x, y = candidate.x, candidate.row_duals
        if (
            candidate.status == Status.OPTIMAL
            and x is not None
            and _is_needlessly_large(context.qp, x)
        ):
            y = np.zeros(len(context.qp.row_lb)) if y is None else y
            if (smaller := _least_norm(context, x, y)) is not None:
                yield replace(candidate, x=smaller, method=NAME)
            yield candidate
            yield from candidates
            return
        yield candidate


def _is_needlessly_large(problem: QP, x: Vector) -> bool:
    """Tell whether x has entries far beyond every limit, none of which has a cost."""
    if not abs(x).max(initial=0) > _ENORMOUS:
        return False
    limits = abs(np.concatenate([problem.row_lb, problem.row_ub, problem.lb, problem.ub]))
    is_enormous = abs(x) > _ENORMOUS * limits[np.isfinite(limits)].max(initial=1)
    return bool(is_enormous.any() and not problem.q[is_enormous].any())


def _least_norm(context: SolveContext, x: Vector, y: Vector) -> Vector | None:
    """Hold each limit that has a dual, so that the same duals prove whatever is found."""
    p, n = context.qp, len(x)
    is_held = ((x == p.lb) | (x == p.ub)) & (p.q != sum_of_rows(y, p.A))
    face = QP(
        sp.eye_array(n, format="csr"),
        np.zeros(n),
        A=p.A,
        row_lb=np.where((y < 0) & np.isfinite(p.row_ub), p.row_ub, p.row_lb),
        row_ub=np.where((y > 0) & np.isfinite(p.row_lb), p.row_lb, p.row_ub),
        lb=np.where(is_held, x, p.lb),
        ub=np.where(is_held, x, p.ub),
    )
    with iteration_cap(context.budget, _TURN):
        found = next(InteriorPoint(face, context.tol).candidates(context.budget), None)
    if found is None or found.status != Status.OPTIMAL or found.x is None:
        return None
    return found.x if abs(found.x).max() < _MUCH_SMALLER * abs(x).max() else None
