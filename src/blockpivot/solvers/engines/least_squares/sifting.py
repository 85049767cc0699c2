"""Solve a wide fit with linear costs, such as a lasso, on a few of its columns at a time.

    minimise  t'Wt/2 + c't + x'Dx/2 + q'x  subject to  Cx + Et = b  and  lb <= x <= ub,

with diagonal W, D and E, has bounds alone once the residuals t are substituted. Its Hessian is
huge, but most variables end on a bound. So each round holds all those still, except the ones whose
gradients pull hardest, and solves for the rest by block pivots. The objective falls in each round,
so no working set returns.

Source: the sifting of Bixby, Gregory, Lustig, Marsten and Shanno (1992), there for LPs.
"""

from collections.abc import Iterator

import numpy as np

from blockpivot.models.inputs import Indices, Matrix, Vector
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import sum_of_rows, transpose_of
from blockpivot.models.status import Status
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.context import SolveContext
from blockpivot.solvers.core.convexity import with_diagonal_raised
from blockpivot.solvers.core.stopping import iteration_cap
from blockpivot.solvers.engines.lcp.method import pivot_candidates
from blockpivot.solvers.linalg.backends import in_best_storage
from blockpivot.solvers.reductions.presolve.chain import with_sparse_rows
from blockpivot.solvers.reductions.presolve.costs import WIDE
from blockpivot.solvers.reductions.presolve.passes import peel_definitions
from blockpivot.solvers.reductions.presolve.sparsity import (
    convex_diagonal,
    gram_of,
    scale_rows,
    submatrix,
)

_ROUNDS = 30  # the working set can double in each, so this is ample
_FIRST_ENTRANTS = 32  # fewer would not make a round cheaper
_PIVOTS_PER_ROUND = 50  # and one for each variable in it
_MOST_PER_ROW = 4  # a working set with more variables for each row is no longer cheap
# A gradient this small beside the largest cost is rounding, as when two columns are the same.
_NO_PULL = 1e-13


def sifting_candidates(context: SolveContext) -> Iterator[Candidate]:
    """Yield a solution if the QP is such a fit and few variables leave their bounds."""
    m, n = context.qp.A.shape
    if n - m < WIDE * m or (context.qp.row_lb < context.qp.row_ub).any():
        return
    p = with_sparse_rows(context.qp)
    if (diagonal := convex_diagonal(p.P)) is None:
        return
    rows, residuals, _ = peel_definitions(p)
    square = submatrix(p.A, rows, residuals)
    if len(rows) < m or square.nnz > m or not diagonal[residuals].all():
        return

    # In the misfits r = W^1/2 (t + c/W), the objective is r'r/2 and the terms of x.
    kept = np.delete(np.arange(n), residuals)
    weights, costs = diagonal[residuals], p.q[residuals]
    roots = np.sqrt(weights)
    factors = -roots / square.data
    C = in_best_storage(scale_rows(submatrix(p.A, rows, kept), factors))
    offsets = costs / roots - factors * p.row_lb[rows]
    start = 0.0 if context.start is None else context.start[kept]
    box = p.lb[kept], p.ub[kept]
    x = _sifted(context, C, offsets, diagonal[kept], p.q[kept], np.clip(start, *box), *box)
    context.factors.is_sifted = x is not None
    if x is not None:
        whole, duals, misfits = np.empty(n), np.empty(m), C @ x + offsets
        whole[kept], whole[residuals] = x, misfits / roots - costs / weights
        duals[rows] = -factors * misfits
        yield Candidate(Status.OPTIMAL, whole, row_duals=duals)


def _sifted(
    context: SolveContext,
    C: Matrix,
    offsets: Vector,
    diagonal: Vector,
    q: Vector,
    x: Vector,
    lb: Vector,
    ub: Vector,
) -> Vector | None:
    """Minimise |Cx + offsets|^2 / 2 + x'Dx/2 + q'x from x, or give up."""
    budget, is_dense = context.budget, isinstance(C, np.ndarray)
    columns = C.T if is_dense else transpose_of(C)
    if context.start is None:  # a variable with a single bound starts on it
        x = np.where(np.isfinite(lb) == np.isfinite(ub), x, np.where(np.isfinite(lb), lb, ub))
    working: Indices = np.empty(0, int)
    for round_ in range(_ROUNDS):
        gradient = sum_of_rows(C @ x + offsets, C) + diagonal * x + q
        is_inside = (lb < x) & (x < ub)
        pull = np.where(gradient > 0, x > lb, x < ub) * ~is_inside * abs(gradient)
        pull[working] = 0
        entrants = np.flatnonzero(pull > _NO_PULL * abs(q).max())
        if round_ and not len(entrants):
            return x
        inside = np.flatnonzero(is_inside)
        most = max(_FIRST_ENTRANTS, len(inside))
        if len(entrants) > most:
            entrants = entrants[np.argpartition(-pull[entrants], most)[:most]]
        working = np.append(inside, entrants)
        if not len(working):
            return x
        if len(working) > _MOST_PER_ROW * (len(offsets) + _FIRST_ENTRANTS):
            return None

        chosen, start = columns[working], x[working]
        H = gram_of(chosen.T if is_dense else transpose_of(chosen))
        H = with_diagonal_raised(H, diagonal[working])
        part = QP(H, gradient[working] - H @ start, lb=lb[working], ub=ub[working])
        with iteration_cap(budget, _PIVOTS_PER_ROUND + len(working)):
            found = next(pivot_candidates(part, start, context.tol, budget))
        if found.status != Status.OPTIMAL:
            return None
        x[working] = found.x
    return None
