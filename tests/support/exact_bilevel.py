"""The optimum of a small bilevel program, by enumerating its pieces in rational arithmetic.

Nothing here rounds, and nothing is shared with the solver.
"""

from fractions import Fraction
from math import inf

import numpy as np
import scipy.sparse as sp


def rational(values):
    values = values.toarray() if sp.issparse(values) else np.asarray(values, dtype=float)
    exact = [int(v) if v == int(v) else Fraction(v) for v in values.ravel()]
    return np.array(exact, dtype=object).reshape(values.shape)


def leaders_value(leader, x):
    x = np.array([Fraction(v) for v in x], dtype=object)
    return x @ (rational(leader.P) @ x) / 2 + rational(leader.q) @ x


def _inequalities(program):
    """Return the limits as Gx >= h, apart from x >= 0."""
    rows = np.vstack([np.eye(len(program.q)), sp.csr_array(program.A).toarray()])
    h = np.r_[np.where(program.lb, program.lb, -inf), program.row_lb, -program.ub, -program.row_ub]
    return rational(np.vstack([rows, -rows])[np.isfinite(h)]), rational(h[np.isfinite(h)])


def _lemke(M, q):
    """Return z >= 0 with Mz + q >= 0 and z'(Mz + q) = 0, for a monotone M, or None if none exists.

    The pivots are fraction-free (Edmonds), and ties are broken lexicographically.
    """
    n = len(q)
    if (q >= 0).all():
        return np.zeros(n, dtype=object)
    data = np.column_stack([q, -M])
    scale = max(v.denominator for v in data.flat)  # a power of two, so it clears them all
    data = np.array([int(v * scale) for v in data.flat], dtype=object).reshape(data.shape)
    table = np.column_stack([data[:, 0], np.eye(n, dtype=int), data[:, 1:], np.full(n, -1)])
    basis, artificial, divisor = list(range(n)), 2 * n, 1
    row, entering = min(range(n), key=lambda i: (q[i], -i)), artificial
    while True:
        kept, pivot = table[row], table[row, 1 + entering]
        table = (pivot * table - np.outer(table[:, 1 + entering], kept)) // divisor
        table[row] = kept
        table, divisor = table if pivot > 0 else -table, abs(pivot)
        leaving, basis[row] = basis[row], entering
        if leaving == artificial:
            z = np.zeros(2 * n, dtype=object)
            z[basis] = [Fraction(v, divisor) for v in table[:, 0]]
            return z[n:]
        entering = (leaving + n) % (2 * n)
        tied, column = np.flatnonzero(table[:, 1 + entering] > 0), 0
        if not len(tied):
            return None
        while len(tied) > 1:
            ratios = np.array([Fraction(table[i, column], table[i, 1 + entering]) for i in tied])
            tied, column = tied[ratios == ratios.min()], column + 1
        row = tied[0]


def _minimise(P, q, G, h):
    """Return the least value of a convex QP over Gx >= h and x >= 0, and its point."""
    M = np.block([[P, -G.T], [G, np.zeros((len(G), len(G)), dtype=int)]])
    z = _lemke(M, np.r_[q, -h])
    if z is None:
        return inf, None
    x = z[: len(q)]
    return x @ (P @ x) * Fraction(1, 2) + q @ x, x


def exact_optimum(problem):
    """Return the optimum, or inf, of a minimising program with one minimising follower.

    Every variable must have a lower bound of zero, a follower's in its own problem. The leader
    must be convex, and bounded over the limits.
    """
    leader, (follower,) = problem.leader, problem.followers
    p, own, n = follower.problem, follower.variables, len(leader.q)
    (G, h), (others, limits) = _inequalities(p), _inequalities(leader)
    holds = (G[:, own] != 0).any(axis=1)
    others, limits = np.vstack([others, G[~holds]]), np.r_[limits, h[~holds]]
    G, h, size = G[holds], h[holds], n + holds.sum()

    def padded(rows):
        return np.hstack([rows, np.zeros((len(rows), size - n), dtype=int)])

    # The unknowns z are the variables and then the multipliers. Each of the follower's own is
    # complementary to one row of Mz >= m: a variable to its price, a multiplier to its slack.
    M = np.vstack([np.hstack([rational(p.P)[own], -G[:, own].T]), padded(G)])
    m, paired = np.r_[-rational(p.q)[own], h], np.r_[own, n:size]
    P, q = padded(padded(rational(leader.P)).T), padded(rational(leader.q)[None])[0]
    best = inf
    waiting = [(np.arange(size), np.vstack([padded(others), M]), np.r_[limits, m])]
    while waiting:
        free, rows, lower = waiting.pop()
        needed = (rows[:, free] < 0).any(axis=1) | (lower > 0)
        value, point = _minimise(P[free][:, free], q[free], rows[needed][:, free], lower[needed])
        if value >= best:
            continue
        z = np.zeros(size, dtype=object)
        z[free] = point
        products = (M @ z - m) * z[paired]
        if not products.any():
            best = value
            continue
        k = products.argmax()
        waiting.append((free, np.vstack([rows, -M[k]]), np.r_[lower, -m[k]]))
        waiting.append((free[free != paired[k]], rows, lower))
    return best
