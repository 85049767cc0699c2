"""Recognise cones that only state sums of squares, and solve the QP that they stand for.

Each cone must have a variable t of its own, which no other constraint holds, in one of these ways:

    (at, u)                 with the cost p t^2 / 2, which is p |u|^2 / 2a^2
    (at + b, +-at + c, u)   with the cost q t, which is a multiple of |u|^2 and a constant
    (at + b, u)             with a rising cost that is the whole objective: |u|^2 has its minimiser
"""

from dataclasses import dataclass

import numpy as np

from blockpivot.models.cones.certificates import heads_and_lengths
from blockpivot.models.cones.problem import SOCP
from blockpivot.models.inputs import Indices, Mask, Vector
from blockpivot.models.problems import QP, LeastSquares
from blockpivot.models.result import Result
from blockpivot.models.sparse_rows import as_csr, csr_of, rows_of, stacked
from blockpivot.solvers.cones.candidate import Point


@dataclass(slots=True, eq=False)
class Squares:
    """The arrays run over the cones. Each adds `weights` times |u|^2 / 2 to the objective."""

    problem: SOCP
    heads: Indices
    t: Indices
    a: Vector
    curvature: Vector
    turn: Vector
    """The sign of t in the second row of a rotated cone, and 0 for any other."""
    weights: Vector
    is_whole: bool

    def reduced(self) -> QP | LeastSquares:
        """Return the problem in x, with each t held still, and in the u as further variables."""
        p, tails = self.problem, np.flatnonzero(self._in_tails())
        n, count = len(p.q), len(tails)
        lb, ub, q = p.lb.copy(), p.ub.copy(), p.q.copy()
        lb[self.t] = ub[self.t] = q[self.t] = 0
        if self.is_whole and not len(p.row_lb):
            return LeastSquares(p.G[tails], -p.h[tails], lb=lb, ub=ub)
        A, C, P = as_csr(p.A), rows_of(as_csr(p.G), tails), as_csr(p.P)
        own = np.arange(n, n + count, dtype=C.indices.dtype)
        unit = np.arange(count + 1, dtype=C.indices.dtype)
        starts, ends = C.indptr + unit, C.indptr[1:]
        entries = np.insert(C.data, ends, -1.0), np.insert(C.indices, ends, own), starts
        A = csr_of(A.data, A.indices, A.indptr, (A.shape[0], n + count))
        P = csr_of(P.data, P.indices, P.indptr, (n, n + count))
        weights = self.weights.repeat(p.cones)[tails]
        squares = csr_of(weights, own, unit, (count, n + count))
        free, joined = np.full(count, np.inf), np.concatenate
        # Rows on a t alone are met by any value that its cone allows, but perhaps not by zero.
        on_t = A @ np.bincount(self.t, minlength=n + count).astype(float) != 0
        return QP._of_checked(
            stacked(P, squares),
            joined([q, np.zeros(count)]),
            stacked(A, csr_of(*entries, (count, n + count))),
            joined([np.where(on_t, -np.inf, p.row_lb), -p.h[tails]]),
            joined([np.where(on_t, np.inf, p.row_ub), -p.h[tails]]),
            joined([lb, -free]),
            joined([ub, free]),
        )

    def restore(self, result: Result) -> Point | None:
        """Return the point, with the duals of all rows and cones, that a result stands for."""
        p, heads, in_tails = self.problem, self.heads, self._in_tails()
        if result.x is None:
            return None
        n, m = len(p.q), len(p.row_lb)
        x, u = result.x[:n].copy(), np.zeros(len(p.h))
        u[in_tails] = result.x[n:] if len(result.x) > n else (p.G @ x + p.h)[in_tails]
        y = np.zeros(m) if result.row_duals is None else result.row_duals[:m]
        lengths, weights, b = heads_and_lengths(p, u)[1], self.weights, p.h[heads]
        x[self.t] = (lengths - b) / self.a
        if self.is_whole:  # the duals are those of the squares, over the slope of the square root
            slope = (p.q[self.t] + self.curvature * x[self.t]) / self.a
            weights = slope / lengths if lengths[0] else 0 * slope
            y = y * weights
        z = -weights.repeat(p.cones) * u
        z[heads] = slope if self.is_whole else weights * lengths
        if (rotated := self.turn != 0).any():
            first, turn, weights = heads[rotated], self.turn[rotated], weights[rotated]
            b, c = b[rotated], turn * p.h[first + 1]
            at = (lengths[rotated] ** 2 / (b - c) - (b + c)) / 2
            x[self.t[rotated]] = at / self.a[rotated]
            z[first], z[first + 1] = weights * (at + b), -weights * turn * (at + c)
        return Point(np.clip(x, p.lb, p.ub), y, z)

    def _in_tails(self) -> Mask:
        in_tails = np.ones(len(self.problem.h), bool)
        in_tails[self.heads] = in_tails[self.heads[self.turn != 0] + 1] = False
        return in_tails


def find_squares(problem: SOCP) -> Squares | None:
    """Return the sums of squares, if every cone is one."""
    p, G, n = problem, as_csr(problem.G), len(problem.q)
    heads = p.cones.cumsum() - p.cones
    first = G.indptr[heads]
    if (G.indptr[heads + 1] - first != 1).any() or not (G.data[first] > 0).all():
        return None
    t, a, P = G.indices[first], G.data[first], as_csr(p.P)
    costs, uses = p.q[t], np.bincount(G.indices, minlength=n)[t]
    is_whole = bool(len(t) == 1 == uses[0] and np.count_nonzero(p.q) == (costs[0] != 0))
    # Most problems leave here: they pay for a plain norm, or nothing for t.
    if not is_whole and (costs[uses == 1].any() or p.cones.min() < 2):
        return None
    curvature, b = P.diagonal()[t], p.h[heads]
    is_whole &= np.count_nonzero(P.data) == (curvature[0] != 0)
    if p.cones.min() < 2 or (P.indptr[t + 1] - P.indptr[t] > (curvature != 0)).any():
        return None

    second = np.minimum(G.indptr[heads + 1], len(G.data) - 1)
    is_twin = (G.indptr[heads + 2] - G.indptr[heads + 1] == 1) & (G.indices[second] == t)
    turn = np.where(is_twin & (abs(G.data[second]) == abs(a)), np.sign(G.data[second] * a), 0)
    c, rotated = turn * p.h[heads + 1], turn != 0
    weights = np.where(rotated, costs / np.where(b > c, a * (b - c), 1), curvature / a**2)
    least = np.where(rotated, -(b + c) / 2, -b) / a
    if is_whole:
        slope = costs + curvature * least
        fits, weights = (slope >= 0) & (slope + curvature > 0), np.ones(1)
    else:
        fits = np.where(rotated, (curvature == 0) & (b > c), (costs == 0) & (b == 0))
    if not (fits & (weights > 0) & (uses == 1 + rotated)).all():
        return None
    if not _only_cones_hold(p, t, least):
        return None
    return Squares(p, heads, t, a, curvature, turn, weights, is_whole)


def _only_cones_hold(problem: SOCP, t: Indices, least: Vector) -> bool:
    """Tell whether the bounds and rows allow each t all values from its `least` up."""
    p, A = problem, as_csr(problem.A)
    if (p.lb[t] > least).any() or (p.ub[t] < np.inf).any():
        return False
    lowest = np.full(len(p.q), np.nan)
    lowest[t] = least
    entries = np.flatnonzero(~np.isnan(lowest)[A.indices])
    if not len(entries):
        return True
    rows, a = A.indptr.searchsorted(entries, "right") - 1, A.data[entries]
    ends = a * lowest[A.indices[entries]], a * np.inf
    alone = A.indptr[rows + 1] - A.indptr[rows] == 1
    allowed = (p.row_lb[rows] <= np.minimum(*ends)) & (np.maximum(*ends) <= p.row_ub[rows])
    return bool((alone & allowed).all())
