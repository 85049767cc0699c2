"""Solve a convex QP with rows again, from its previous solution, after its vectors have changed.

Block pivots come first. If they stall, a homotopy follows the solution from the old data to the
new, one pivot at a time (Ferreau, Bock and Diehl, 2008). Departure: a dependent active set gives a
huge step, which the ratio test stops, so it needs no rule of its own.
"""

import numpy as np
import scipy.sparse as sp

cimport numpy as cnp
from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy

from blockpivot.models.kernels.memory cimport doubles_of, new_vector
from blockpivot.models.kernels.system cimport clip
from blockpivot.solvers.core.budget cimport Budget
from blockpivot.solvers.engines.qp.active_set cimport ActiveSetPivots

from blockpivot.solvers.engines.qp.pivot_rules import RE_SOLVE

cnp.import_array()

cdef enum:
    NONE = -1
    ROUND_OFF_LEVELS = 5
    MOST_FACTORIZATIONS = 30  # of the homotopy; the interior point method needs no more
    FINISHING_ROUNDS = 3  # of refinement, for a solution that the check does not yet pass

# A variable this near a bound, beside its own size, was on it in the previous solution.
cdef double ON_BOUND = 1e-13
# An error above this is left to the cold solve, which has the means to refine it.
cdef double NEARLY_SOLVED = 1e-11
# The shares of the largest value or dual that are tried as round-off, the likeliest first.
cdef double[ROUND_OFF_LEVELS] ROUND_OFF = [1e-15, 0, 1e-13, 1e-11, 1e-9]
# Rooms of zero or without end would make ties that have no cause in the data, so the homotopy
# starts from rooms within these limits. The lower one differs a little from limit to limit.
cdef double LEAST_ROOM = 1e-12
cdef double MOST_ROOM = 1e6


cdef inline double _scattered(int k) noexcept nogil:
    """Return a number from 1 to 2 that differs between neighbours, by two primes."""
    return 1 + (k * 7919LL % 1009) / 1009.0


cdef class WarmPivots(ActiveSetPivots):
    """Works on the user's data, so that a re-solve need neither scale nor presolve them.

    `kkt` holds the matrices under `scaling`. A row of one entry acts as a bound, and never enters
    the equations.
    """

    cdef double* old_rooms
    cdef signed char* old_sides
    cdef double* entry  # of a row that is a bound
    cdef int* column  # likewise
    cdef int* sources  # the row behind each lower bound, then each upper one

    def __init__(self, problem, kkt, scaling):
        ActiveSetPivots.__init__(self, problem, kkt, RE_SOLVE)
        cdef size_t k, size = self.size
        self.value_unit = self._kept(np.append(1 / scaling.columns, scaling.rows))
        by_duals = scaling.objective * np.append(scaling.columns, 1 / scaling.rows)
        self.dual_unit = self._kept(by_duals)
        self.old_rooms, self.old_sides = self.doubles(2 * size), self.flags(size)
        self.entry, self.column = self.doubles(size), self.ints(size)
        self.sources = self.ints(2 * size)
        A = sp.csr_array(problem.A, copy=True)
        A.eliminate_zeros()
        for k in range(size):
            self.column[k] = NONE
        for i in np.flatnonzero(np.diff(A.indptr) == 1):
            k = self.n + i
            self.column[k], self.entry[k] = A.indices[A.indptr[i]], A.data[A.indptr[i]]

    def start_from(self, problem, x, y):
        """Take a solution, and the problem that it solves."""
        cdef int k
        cdef double value, near
        self.system.load(problem)
        self._find_limits()
        point = np.concatenate([x, y]).astype(float)
        memcpy(self.z, doubles_of(point), self.size * sizeof(double))
        for k in range(self.n):
            value, near = self.z[k], ON_BOUND * fabs(self.z[k])
            self.sides[k] = 1 if value <= self.lower[k] + near else -(value >= self.upper[k] - near)
        for k in range(self.n, self.size):
            if self.column[k] != NONE:
                self.z[k] = 0
            self.sides[k] = (self.z[k] > 0) - (self.z[k] < 0)
        self._allow_sides()
        self._find_residual()
        self._find_violations()
        self._remember()

    def solve(self, problem, double tol, Budget budget, long long most):
        """Return x and y for a problem with the same matrices, or None after `most` pivots."""
        cdef bint found
        self.budget = budget
        self.system.load(problem)
        if not self._find_limits():
            return None
        with nogil:
            self._rewind()
            found = (self._pivot() and self.error <= NEARLY_SOLVED) or self._follow(most)
        return self._finish(tol) if found else None

    cdef bint _find_limits(self) noexcept nogil:
        """Tighten the bounds by the rows of one entry, and tell whether they leave room."""
        cdef int j, k
        cdef double low, high
        memcpy(self.lower, self.system.lower, self.size * sizeof(double))
        memcpy(self.upper, self.system.upper, self.size * sizeof(double))
        for j in range(2 * self.n):
            self.sources[j] = NONE
        for k in range(self.n, self.size):
            j = self.column[k]
            if j == NONE:
                continue
            low, high = self.lower[k] / self.entry[k] + 0.0, self.upper[k] / self.entry[k] + 0.0
            if self.entry[k] < 0:
                low, high = high, low
            if low > -INFINITY and (low > self.lower[j] or (
                low == self.lower[j] and self.sources[j] == NONE
            )):
                self.lower[j], self.sources[j] = low, k
            if high < INFINITY and (high < self.upper[j] or (
                high == self.upper[j] and self.sources[self.n + j] == NONE
            )):
                self.upper[j], self.sources[self.n + j] = high, k
            self.lower[k], self.upper[k] = -INFINITY, INFINITY
            if self.lower[j] > self.upper[j]:
                return False
        return True

    cdef void _rewind(self) noexcept nogil:
        memcpy(self.sides, self.old_sides, self.size)
        self._begin()

    cdef void _remember(self) noexcept nogil:
        memcpy(self.centre, self.z, self.size * sizeof(double))
        memcpy(self.old_sides, self.sides, self.size)
        memcpy(self.old_rooms, self.rooms, 2 * self.size * sizeof(double))

    cdef bint _follow(self, long long most) except -1 nogil:
        """Move the rooms from their old values towards each basic solution, until one runs out."""
        cdef int k, slot, first, size = self.size
        cdef double share, ratio, room
        cdef long long last = self.kkt.block.factorizations + MOST_FACTORIZATIONS
        self._rewind()
        for k in range(2 * size):
            room = self.old_rooms[k] if self.sides[k % size] == self.old_sides[k % size] else 0
            self.old_rooms[k] = clip(room, LEAST_ROOM * _scattered(k), MOST_ROOM)
        while most and self.kkt.block.factorizations < last and self.budget.take():
            most -= 1
            # 1. Find where the present active set leads under the new data.
            self._solve_basic()
            if not self.violations:
                return self.error <= NEARLY_SOLVED
            # 2. The ratio test: which room runs out first on the way there?
            share, first = INFINITY, NONE
            for k in range(size):
                if self.wanted[k] != self.sides[k]:
                    slot = k + size * (self.wanted[k] < 0)
                    ratio = self.old_rooms[slot] / (self.old_rooms[slot] - self.rooms[slot])
                    if ratio < share:
                        share, first = ratio, k
            if first == NONE:
                return False
            # 3. Go that far, and exchange that one limit.
            for k in range(2 * size):
                if self.rooms[k] < INFINITY:
                    room = self.old_rooms[k] + share * (self.rooms[k] - self.old_rooms[k])
                    self.old_rooms[k] = max(room, 0)
            room = (self.upper[first] - self.lower[first]) * self.value_unit[first]
            self.old_rooms[first] = room if self.sides[first] < 0 else 0
            self.old_rooms[size + first] = room if self.sides[first] > 0 else 0
            self.sides[first] = self.wanted[first]
        return False

    cdef object _finish(self, double tol):
        """Return the solution, if clearing away some round-off makes it pass the check."""
        cdef int level, _
        x, y = new_vector(self.n), new_vector(self.size - self.n)
        for _ in range(FINISHING_ROUNDS):
            for level in range(ROUND_OFF_LEVELS):
                self._snap(ROUND_OFF[level], doubles_of(x), doubles_of(y))
                if self.system.verdict(doubles_of(x), doubles_of(y), min(tol, NEARLY_SOLVED))[0]:
                    self._remember()
                    return x, y
            self._find_residual()
            self._correct()
        return None

    cdef void _snap(self, double level, double* x, double* y) noexcept nogil:
        """Evaluate the point without its round-off, and give the rows of one entry their duals."""
        cdef int k, source, n = self.n
        cdef double value, near
        cdef bint moved = level != ROUND_OFF[0]
        cdef double* sums = self.system.sums
        for k in range(n):
            value, near = self.z[k], level * self.value_size / self.value_unit[k]
            if value - self.lower[k] <= near and value < self.upper[k]:
                value = self.lower[k]
            elif self.upper[k] - value <= near:
                value = self.upper[k]
            x[k] = value if fabs(value) > near or not self.lower[k] < 0 < self.upper[k] else 0
            moved |= x[k] != self.z[k]
        for k in range(n, self.size):
            value = self.z[k] * self.dual_unit[k]
            value = fabs(value) if self.lower[k] == self.upper[k] else self.sides[k] * value
            y[k - n] = self.z[k] if value > level * self.dual_size else 0
            moved |= y[k - n] != self.z[k]
        if moved:
            self.system.evaluate(x, y)
        moved = False
        for k in range(n):
            if x[k] == (self.lower[k] if sums[k] > 0 else self.upper[k]):
                source = self.sources[k if sums[k] > 0 else n + k]
                if source != NONE:
                    y[source - n], moved = sums[k] / self.entry[source], True
        if moved:
            self.system._weigh(y)
