"""Least absolute deviations by a simplex method whose basis is as small as the model.

The fit of fits.py, with the residuals r = d - Cx, has the dual

    maximise d'y   subject to   C'y = 0,   -under <= y <= over.

A basis B is as many rows of C as x has entries, and they are fitted exactly: C[B] x = d[B]. Every
other y is on the bound that the sign of its residual gives, and y[B] follows from C'y = 0. If y[B]
is within its bounds, x is optimal. If not, letting one such residual leave zero lowers the
objective. The step goes on past residuals that change sign, for as long as the objective falls,
and the residual that ends it joins the basis.

Sources: Barrodale and Roberts (1973), who free the residual whose dual is furthest out; and the
primal-dual form of Arenales (1984), which carries a feasible dual along, moves it toward y, and
frees the residual whose bound stops it. Departures: a residual leaves zero downhill, which the
thesis has the wrong way round; and each keeps its side while it is zero.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from math import inf

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lu_factor, lu_solve, qr

from blockpivot.models.inputs import Indices, Vector
from blockpivot.models.status import Status
from blockpivot.solvers.core.budget import Budget, Stopped
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.context import SolveContext
from blockpivot.solvers.core.snapping import clean_pair
from blockpivot.solvers.core.stopping import count_step
from blockpivot.solvers.engines.lp.fits import Fit, find_fit

# A relative size that the rounding of a solve can explain. It decides whether a column depends on
# the others, whether a dual is outside its bounds, and whether a residual moves.
_SOLVE_ERROR = 1e-11
# Far more pivots than a fit takes. Only a cycle uses them up, and then another method takes over.
_PIVOTS_PER_ROW = 50
_SPARE_PIVOTS = 100
# Most steps pass few of the breakpoints, so only this many are sorted, and then ever more.
_FIRST_BREAKPOINTS = 256
_BREAKPOINT_GROWTH = 8
# The slope is understated by this share, so that jumps that cancel it but for rounding end a step.
_SLOPE_MARGIN = 1e-12
# Rows that fit to this share of the mean misfit count as equally good, so that the first basis is
# chosen among them for its condition.
_CLOSE_FIT = 1e-3
# These keep a row of zeros, and a perfect fit, from dividing by zero or overflowing when squared.
_LEAST_NORM = 1e-300
_LEAST_MISFIT = 1e-100


def l1_candidates(context: SolveContext, carry_dual: bool) -> Iterator[Candidate]:
    """Solve the LP if it is a fit."""
    p = context.qp
    if (fit := find_fit(p)) is None:
        return
    if sp.issparse(fit.C):
        fit = replace(fit, C=fit.C.toarray())
    if not fit.C.any():
        return
    start = None if context.start is None else context.start[fit.columns]
    with suppress(Stopped):
        x, y = fit.restore(p, *solve_fit(fit, start, context.budget, carry_dual))
        x, y = clean_pair(p, x, y, context.tol) or (x, y)
        name = "l1_primal_dual" if carry_dual else "l1_primal"
        yield Candidate(Status.OPTIMAL, x, row_duals=y, method=name)


def solve_fit(
    fit: Fit, start: Vector | None, budget: Budget, carry_dual: bool
) -> tuple[Vector, Vector]:
    """Return x and the duals of a dense fit, or raise `Stopped`.

    `carry_dual` chooses the primal-dual form.
    """
    used = _independent_columns(fit.C)
    C, d, over, under = np.ascontiguousarray(fit.C[:, used]), fit.d, fit.over, fit.under
    basis = _first_basis(C, d, None if start is None else start[used])
    row_sizes, positive, carried = abs(C).sum(axis=1), None, np.zeros(len(d))
    for _ in range(_PIVOTS_PER_ROW * len(d) + _SPARE_PIVOTS):
        # 1. The point and the duals of this basis.
        factors = lu_factor(C[basis], check_finite=False)
        x = lu_solve(factors, d[basis], check_finite=False)
        r = d - C @ x
        positive = r >= 0 if positive is None else positive
        y = np.where(positive, over, -under)
        y[basis] = 0
        y[basis] = -lu_solve(factors, y @ C, trans=1, check_finite=False)
        if budget.verbose:
            objective = np.maximum(over * r, -under * r).sum()
            budget.log(f"{budget.iterations:6d}  objective {objective:.9g}")

        # 2. Stop if the duals are feasible, or else choose the position k that leaves.
        bounds = np.where(y[basis] > 0, over[basis], -under[basis])
        excess = abs(y[basis]) - abs(bounds)
        violated = excess > _SOLVE_ERROR * abs(bounds)
        if not violated.any():
            model = np.bincount(used, x, fit.C.shape[1]).astype(float)  # 0 on the unused columns
            return model, np.clip(y, -under, over)
        count_step(budget)
        if carry_dual:
            shares = np.where(violated, (bounds - carried[basis]) / (y - carried)[basis], inf)
            k = int(shares.argmin())
            carried = carried + shares.min() * (y - carried)
        else:
            k = int(excess.argmax())

        # 3. Along the edge the objective falls at the rate excess[k], and each residual that
        # crosses zero takes its jump from that rate.
        direction = lu_solve(factors, np.sign(bounds[k]) * np.eye(len(x))[k], check_finite=False)
        rates = C @ direction
        rates[basis] = 0
        noise = _SOLVE_ERROR * row_sizes * abs(direction).max()
        crossing = np.flatnonzero(np.where(positive, -rates, rates) > noise)
        steps = np.maximum(-r[crossing] / rates[crossing], 0)
        jumps = (over + under)[crossing] * abs(rates[crossing])
        passed = crossing[_passed(steps, jumps, excess[k])]

        # 4. Those passed change sides, and the last of them enters.
        positive[passed] = ~positive[passed]
        positive[basis[k]] = bounds[k] > 0
        basis[k] = passed[-1]
    raise Stopped


def _passed(steps: Vector, jumps: Vector, slope: float) -> Indices:
    """Return the first breakpoints whose jumps add up to `slope`, sorting no more than it takes."""
    count = _FIRST_BREAKPOINTS
    # Bounded: `count` grows until it covers every step.
    while len(steps):
        order = (
            np.argpartition(steps, count)[:count] if count < len(steps) else np.arange(len(steps))
        )
        order = order[np.argsort(steps[order], kind="stable")]
        last = int(np.searchsorted(np.cumsum(jumps[order]), slope * (1 - _SLOPE_MARGIN)))
        if last < len(order) or count >= len(steps):
            return order[: last + 1]
        count *= _BREAKPOINT_GROWTH
    raise Stopped


def _independent_columns(C: Vector) -> Indices:
    """Return columns that span the others, by a pivoted QR factorization."""
    norms = np.linalg.norm(C, axis=0)
    triangle, order = qr(C / np.where(norms > 0, norms, 1), mode="r", pivoting=True)
    rank = np.count_nonzero(abs(triangle.diagonal()) > _SOLVE_ERROR)
    return np.sort(order[:rank])


def _first_basis(C: Vector, d: Vector, start: Vector | None) -> Indices:
    """Choose independent rows among those that the start, or least squares, fits best.

    A pivoted QR factorization takes long rows first, so each gets the length 1 / misfit.
    """
    misfit = abs(d - C @ (np.linalg.lstsq(C, d)[0] if start is None else start))
    rows = C / np.linalg.norm(C, axis=0)
    rows /= np.maximum(np.linalg.norm(rows, axis=1), _LEAST_NORM)[:, None]
    rows /= (misfit + _CLOSE_FIT * misfit.mean() + _LEAST_MISFIT)[:, None]
    return np.array(qr(rows.T, mode="r", pivoting=True)[1][: C.shape[1]])
