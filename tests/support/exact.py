"""Small LCPs, LPs and QPs solved in rational arithmetic, on the very floats that are given.

Nothing here rounds, has a tolerance, or shares code with the package.
"""

import itertools
import random
from dataclasses import dataclass
from math import inf, isinf

import numpy as np

try:
    from gmpy2 import mpq as Rational
except ImportError:  # The answers are the same, and take several times as long.
    from fractions import Fraction as Rational


def rational(array):
    """Return an array of the same numbers as rationals. Infinite limits stay floats."""
    array = np.asarray(array)
    entries = [entry if isinf(entry) else Rational(entry) for entry in array.ravel().tolist()]
    return np.array(entries, object).reshape(array.shape)


def exchange(tableau, row, column):
    """Pivot in `dependent = tableau @ independent`, so that these two variables swap roles."""
    pivot = tableau[row, column]
    solved = tableau[row] / -pivot
    solved[column] = 1 / pivot
    factors = tableau[:, column].copy()
    factors[row] = tableau[:, column] = Rational(0)
    touched = np.flatnonzero(factors)
    tableau[touched] += factors[touched, None] * solved
    tableau[row] = solved


def is_semidefinite(P):
    """Decide by symmetric elimination, where a zero pivot must have a zero row."""
    rest = rational(P)
    while len(rest):
        pivot, row, rest = rest[0, 0], rest[0, 1:], rest[1:, 1:]
        if pivot < 0 or (pivot == 0 and row.any()):
            return False
        if pivot:
            rest = rest - np.outer(row / pivot, row)
    return True


def criss_cross(M, q, lower, upper, held):
    """Return v within its limits and w, >= 0 where v < upper and <= 0 where v > lower; or None.

    Each pair (v, w) has one independent member u and one dependent member, which is Mu + q. At
    first u is v for the pairs in `held`, and w for the others. M is positive semidefinite or a
    P-matrix. This is the criss-cross method (Klafszky and Terlaky) with two-sided limits. It ends
    only at a solution, or at a row that no permitted move can mend, which proves there is none.
    """
    size, zero = len(q), Rational(0)
    tableau, order = np.column_stack([M, q]), list(range(size))
    has_lower, has_upper = ([not isinf(limit) for limit in side] for side in (lower, upper))
    # Where each independent v stands: on its limit nearest to zero, or at zero if it has none.
    at = {k: min(lower[k], upper[k], key=abs) for k in held}
    at = {k: zero if isinf(value) else value for k, value in at.items()}
    seen, shuffler = set(), random.Random(0)

    def dependent(k):
        row = tableau[k].tolist()
        return sum([row[j] * u for j, u in at.items() if u], row[-1])

    def needed_move(k):
        """Return 1 if the dependent member must rise, -1 if it must fall, and else 0."""
        value = dependent(k)
        if k in at:
            return (1 if value < 0 else -1) if value and may_move(k, -value) else 0
        return 1 if value < lower[k] else -1 if value > upper[k] else 0

    def may_move(k, sign):
        if k in at:
            return at[k] < upper[k] if sign > 0 else at[k] > lower[k]
        return has_lower[k] if sign > 0 else has_upper[k]

    def swap_roles(k, sign):
        if at.pop(k, None) is None:
            at[k] = lower[k] if sign > 0 else upper[k]

    while True:
        state = frozenset(at.items())
        if state in seen:  # With two-sided limits, the least-index rule can cycle.
            shuffler.shuffle(order)
            seen.clear()
        seen.add(state)
        k, sign = next(((k, sign) for k in order if (sign := needed_move(k))), (None, 0))
        if k is None:
            pairs = [
                (at[k], dependent(k)) if k in at else (dependent(k), zero) for k in range(size)
            ]
            return np.array(pairs, object).T
        if tableau[k, k]:
            exchange(tableau, k, k)
            swap_roles(k, sign)
            continue
        j = next((j for j in order if tableau[k, j] and may_move(j, sign * tableau[k, j])), None)
        if j is not None:
            swap_roles(j, sign * tableau[k, j])
            swap_roles(k, sign)
            exchange(tableau, k, j)
            exchange(tableau, j, k)
            tableau[[k, j]] = tableau[[j, k]]
            tableau[:, [k, j]] = tableau[:, [j, k]]
        elif k in at and not isinf(opposite := upper[k] if sign > 0 else lower[k]):
            at[k] = opposite
        else:
            return None


@dataclass(frozen=True)
class Truth:
    status: str
    x: np.ndarray | None = None
    value: Rational | None = None
    row_duals: np.ndarray | None = None


def solve_lcp(M, q, lb, ub):
    """Solve a bounded LCP whose matrix is positive semidefinite or a P-matrix."""
    pairs = criss_cross(*map(rational, (M, q, lb, ub)), held=range(len(q)))
    return Truth("infeasible") if pairs is None else Truth("optimal", pairs[0])


class Program:
    """Minimise x'Px/2 + q'x + constant, with row_lb <= Ax <= row_ub and lb <= x <= ub."""

    def __init__(self, P, q, lb, ub, A=(), row_lb=(), row_ub=(), constant=0):
        self.P, self.q, self.constant = rational(P), rational(q), Rational(constant)
        self.A = rational(A).reshape(-1, len(q))
        self.lower = np.r_[rational(lb), rational(row_lb)]
        self.upper = np.r_[rational(ub), rational(row_ub)]

    @classmethod
    def of_least_squares(cls, C, d, lb, ub):
        C, d = rational(C), rational(d)
        return cls(C.T @ C, -(d @ C), lb, ub, constant=d @ d / 2)

    def value(self, x):
        return x @ (self.P @ x / 2 + self.q) + self.constant

    def gradient(self, x):
        return self.P @ x + self.q

    def violations(self, x):
        """Return how far each variable, and then each row, is outside its limits."""
        values = np.r_[x, self.A @ x]
        return np.maximum(np.maximum(self.lower - values, values - self.upper), 0).astype(float)

    def minimiser(self, P, q):
        """Return x and the row duals for this convex objective; None for both without a minimum."""
        m, n = self.A.shape
        if (self.lower > self.upper).any():
            return None, None
        # The pairs are (x, its bound duals) and (Ax, the row duals).
        kkt = np.block([[P, -self.A.T], [self.A, rational(np.zeros((m, m)))]])
        pairs = criss_cross(kkt, np.r_[q, rational(np.zeros(m))], self.lower, self.upper, range(n))
        return (None, None) if pairs is None else (pairs[0, :n], pairs[1, n:])

    def solve(self):
        """Return the global optimum. If P is indefinite, the feasible set must be bounded."""
        if is_semidefinite(self.P):
            x, duals = self.minimiser(self.P, self.q)
        else:
            x = min(self.stationary_points_of_faces(), key=self.value, default=None)
            duals = None if x is None else self.minimiser(0 * self.P, self.gradient(x))[1]
        if x is not None:
            return Truth("optimal", x, self.value(x), duals)
        feasible = self.minimiser(0 * self.P, 0 * self.q)[0] is not None
        return Truth("unbounded" if feasible else "infeasible")

    def descent_on_tangent(self, x):
        """Return how far the linearised objective can fall from x; 0 at a first-order point."""
        gradient = self.gradient(x)
        lowest, _ = self.minimiser(0 * self.P, gradient)
        return inf if lowest is None else float(gradient @ (x - lowest))

    def stationary_points_of_faces(self):
        """Yield each face's stationary point, if it is unique and feasible.

        A global minimum is among them: one that is not unique extends to a smaller face.
        """
        n = len(self.q)
        normals = np.r_[rational(np.eye(n)), self.A]
        choices = [
            [low] if low == high else [None, *(limit for limit in (low, high) if not isinf(limit))]
            for low, high in zip(self.lower, self.upper, strict=True)
        ]
        for limits in itertools.product(*choices):
            x = np.array([Rational(0) if limit is None else limit for limit in limits[:n]], object)
            free = [k for k in range(n) if limits[k] is None]
            rows = [k for k in range(n, len(limits)) if limits[k] is not None]
            A, corner = normals[rows][:, free], rational(np.zeros((len(rows), len(rows))))
            kkt = np.block([[self.P[np.ix_(free, free)], A.T], [A, corner]])
            misses = [limits[k] - normals[k] @ x for k in rows]
            step = solve_equations(kkt, np.r_[-self.gradient(x)[free], np.array(misses, object)])
            if step is not None:
                x[free] = step[: len(free)]
                if not self.violations(x).any():
                    yield x


def solve_equations(matrix, right_side):
    """Solve by Gauss-Jordan elimination, or return None if the matrix is singular."""
    rows = np.c_[matrix, right_side]
    for k in range(len(rows)):
        pivot = next((i for i in range(k, len(rows)) if rows[i, k]), None)
        if pivot is None:
            return None
        rows[[k, pivot]] = rows[[pivot, k]]
        solved = rows[k, k:] / rows[k, k]
        rows[:, k:] -= np.outer(rows[:, k], solved)
        rows[k, k:] = solved
    return rows[:, -1]
