"""Projected successive over-relaxation (Cryer, 1971), as a cheap guess of the active set.

For any matrix with a positive diagonal. It converges for symmetric positive definite and for
diagonally dominant ones; if it diverges, the starting point is restored.
"""

from libc.math cimport INFINITY, cbrt, log, sqrt
from libc.string cimport memcpy

from blockpivot.models.memory cimport Arena, doubles_of
from blockpivot.models.simd cimport dot
from blockpivot.models.system cimport BoxSystem, Rows, clip
from blockpivot.solvers.budget cimport Budget

cdef enum:
    STREAMS = 4  # rows this many parts apart are relaxed in turn, so that they overlap in the CPU
    FIRST_ROUND = 4
    LONGEST_ROUND = 24

cdef double CONVERGED = 1e-15  # the step, relative to the point
cdef double DIVERGED = 100  # the squared step, relative to the first


cdef struct Progress:
    double step  # squared, in the norm of the diagonal
    int changes  # variables that reached or left a bound


cdef class _Sweeper(Arena):
    cdef BoxSystem system
    cdef double* x
    cdef double* start
    cdef double* inverses
    cdef double omega
    cdef int count

    cdef inline void _relax(self, Py_ssize_t i, double w, Progress* progress) noexcept nogil:
        cdef double lower = self.system.lower[i], upper = self.system.upper[i], old = self.x[i]
        cdef double new = clip(old - w * (self.omega * self.inverses[i]), lower, upper)
        self.x[i] = new
        progress.step += (new - old) * (new - old) * self.system.diagonal[i]
        progress.changes += ((old == lower) != (new == lower)) | ((old == upper) != (new == upper))

    cdef Progress _dense_sweep(self) noexcept nogil:
        cdef Progress progress = Progress(0, 0)
        cdef Py_ssize_t i, n = self.system.n
        for i in range(n):
            self._relax(
                i, dot(n, self.system.rows.values + i * n, self.x) + self.system.constant[i],
                &progress,
            )
        self.count += 1
        return progress

    cdef Progress _sparse_sweep(self) noexcept nogil:
        cdef Progress progress = Progress(0, 0)
        cdef Rows rows = self.system.rows
        cdef const double* x = self.x
        cdef Py_ssize_t i, k, p, n = self.system.n, part = (n + STREAMS - 1) // STREAMS
        cdef double w
        for k in range(part):
            i = k
            while i < n:
                w = self.system.constant[i]
                for p in range(rows.starts[i], rows.starts[i + 1]):
                    w += rows.values[p] * x[rows.columns[p]]
                self._relax(i, w, &progress)
                i += part
        self.count += 1
        return progress

    cdef bint run_dense(self) except -1 nogil:
        """Sweep until the active set rests, or for about as long as one factorization."""
        cdef Progress first = self._dense_sweep(), last = first
        while last.changes and self.count < 3 + self.system.n // 128 and last.step <= first.step:
            last = self._dense_sweep()
        if not last.step <= first.step < INFINITY:
            memcpy(self.x, self.start, self.system.n * sizeof(double))
        return False

    cdef bint run_sparse(self, bint symmetric, Budget budget) except -1 nogil:
        """Sweep while that costs less than the pivots that it saves; tell whether x converged."""
        cdef int k, changes, n = self.system.n, length = FIRST_ROUND
        cdef double* before = self.doubles(n)
        cdef Progress first = self._sparse_sweep(), last = first
        cdef double previous, goal, remaining, worth = 0
        while not budget.expired():
            memcpy(before, self.x, n * sizeof(double))
            previous, changes = last.step, 0
            for k in range(length):
                last = self._sparse_sweep()
                changes += last.changes
                if budget.expired():
                    break
            if not last.step <= DIVERGED * first.step < INFINITY:
                memcpy(self.x, self.start, n * sizeof(double))
                return False
            goal = CONVERGED * CONVERGED * self._squared_norm(self.x)
            if last.step <= goal:
                return True
            worth = worth or _factorization_in_sweeps(self.system, self)
            remaining = INFINITY
            if last.step < previous:
                remaining = length * log(goal / last.step) / log(last.step / previous)
            if not (
                (remaining <= worth and self.count <= 3 * worth)
                or (changes and self.count <= worth)
            ):
                return False
            if symmetric:
                self._raise_omega(before)
            length = min(length + length // 2, LONGEST_ROUND)
        return False

    cdef double _squared_norm(self, const double* vector) noexcept nogil:
        cdef double total = 0
        cdef int i
        for i in range(self.system.n):
            total += vector[i] * vector[i] * self.system.diagonal[i]
        return total

    cdef void _raise_omega(self, double* drift) noexcept nogil:
        """Apply Young's (1950) formula to the Rayleigh quotient of the last round's drift.

        The quotient bounds the free block's least eigenvalue from above, so omega errs low.
        """
        cdef Rows rows = self.system.rows
        cdef Py_ssize_t i, p
        cdef double row, energy = 0
        for i in range(self.system.n):
            drift[i] -= self.x[i]
        for i in range(self.system.n):
            if drift[i] != 0:
                row = 0
                for p in range(rows.starts[i], rows.starts[i + 1]):
                    row += rows.values[p] * drift[rows.columns[p]]
                energy += drift[i] * row
        cdef double least = energy / self._squared_norm(drift)
        if 0 < least < 1:
            self.omega = max(self.omega, 2 / (1 + sqrt(least * (2 - least))))


cdef double _factorization_in_sweeps(BoxSystem system, Arena arena) except -1 nogil:
    """Estimate the cost of ordering and factoring, before doing either.

    The levels of a breadth-first search are separators, and a factorization costs about the cube
    of a typical one.
    """
    cdef Rows rows = system.rows
    cdef int n = system.n
    cdef int* queue = arena.ints(n)
    cdef signed char* seen = arena.flags(n)
    cdef int root, p, first, end, head = 0, tail = 0, levels
    cdef double flops = 0, entries = rows.starts[n] + 3.0 * n, width
    for root in range(n):
        if seen[root]:
            continue
        first, levels = tail, 0
        queue[tail], seen[root] = root, True
        tail += 1
        while head < tail:
            end = tail
            levels += 1
            while head < end:
                for p in range(rows.starts[queue[head]], rows.starts[queue[head] + 1]):
                    if not seen[rows.columns[p]]:
                        queue[tail], seen[rows.columns[p]] = rows.columns[p], True
                        tail += 1
                head += 1
        width = (tail - first) / <double> levels
        flops += min(150 * width**3, (tail - first) * width * width)
    # Per row, ordering and assembly take some hundred times the work of one matrix entry.
    width = cbrt(flops / 150)
    return 8 + (min(width * 40, 1200) * n + flops / 12) / entries


def sweep(BoxSystem system, point, bint symmetric, Budget budget):
    """Improve a point of the box in place, and tell whether it has converged to rounding."""
    cdef _Sweeper sweeper = _Sweeper.__new__(_Sweeper)
    cdef int i, n = system.n
    cdef bint converged
    sweeper.system, sweeper.x, sweeper.omega = system, doubles_of(point), 1
    sweeper.start = sweeper.doubles(2 * <size_t> n)
    sweeper.inverses = sweeper.start + n
    for i in range(n):
        if system.diagonal[i] < 0 or (system.diagonal[i] == 0 and not symmetric):
            return False
        sweeper.inverses[i] = 1 / system.diagonal[i] if system.diagonal[i] else 0
    memcpy(sweeper.start, sweeper.x, n * sizeof(double))
    with nogil:
        if budget.expired():
            converged = False
        elif system.rows.starts == NULL:
            converged = sweeper.run_dense()
        else:
            converged = sweeper.run_sparse(symmetric, budget)
    if budget.verbose:
        budget.log(f"{sweeper.count} projected sweeps{', converged' if converged else ''}")
    return converged
