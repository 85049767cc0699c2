"""Projected successive over-relaxation (Cryer, 1971), as a cheap guess of the active set.

A sweep updates each variable in turn, from the newest values of the others:

    x_i = clip(x_i - omega (Mx + q)_i / M_ii,  lower_i,  upper_i).

For any matrix with a positive diagonal. It converges for symmetric positive definite and for
diagonally dominant ones; if it diverges, the starting point is restored. Pivots finish whatever
sweeps leave, so the constants here decide speed alone.
"""

cimport cython
from libc.math cimport INFINITY, log, sqrt
from libc.string cimport memcpy

from blockpivot.models.kernels.memory cimport Arena, doubles_of
from blockpivot.models.kernels.simd cimport axpy, dot
from blockpivot.models.kernels.system cimport BoxSystem, Rows, clip
from blockpivot.solvers.core.budget cimport Budget
from blockpivot.solvers.linalg.team cimport publish, read, take, wait_for

from blockpivot.solvers.linalg.threads import run_team, team_size

cdef enum:
    STREAMS = 4  # rows this many parts apart are relaxed in turn, so that they overlap in the CPU
    QUIET_SWEEPS = 2  # without a change of the active set; a single one may be chance
    # A dense factorization costs O(n) sweeps. So a dense matrix gets DENSE_SWEEPS, and one more
    # for every VARIABLES_PER_SWEEP.
    DENSE_SWEEPS = 8
    VARIABLES_PER_SWEEP = 128
    # Progress is measured once in a round of sweeps. Rounds start short, to notice an easy problem,
    # and grow, because measuring costs a pass of its own.
    FIRST_ROUND = 4
    LONGEST_ROUND = 24
    CACHED_ENTRIES = 1_000_000  # 12 MB: a smaller matrix is taken to stay in the CPU's cache
    NARROW_BAND = 32  # staggered sweeps need the order to be this many times the bandwidth
    LAG_PADDING = 13  # keeps their distance clear of powers of two, which share cache sets
    SHARED_ENTRIES = 200_000  # from here on a round of sweeps outlasts the start of a thread
    SHARED_BAND = 16  # threads need the order to be this many times the bandwidth
    REPORTED_ROWS = 512  # between two reports of a thread's progress
    COUNTER_STRIDE = 16  # keeps each report on a cache line of its own

cdef enum:
    GUESSED
    FINISHED
    DIVERGENT

# A step this small, relative to the point, is a few roundings.
cdef double CONVERGED = 2e-15
# The squared step per sweep, relative to the first. Steps may grow a little and still converge.
cdef double DIVERGED = 100

# A rough model of what a factorization costs, in matrix entries swept. Ordering and assembly cost
# SETUP_PER_WIDTH times the width of a separator for each variable, and at most MOST_SETUP.
cdef double SETUP_PER_WIDTH = 16
cdef double MOST_SETUP = 1500
# The arithmetic is SEPARATOR_FLOPS times the cube of that width, and at most that of a band.
cdef double SEPARATOR_FLOPS = 150
cdef double FLOPS_PER_ENTRY = 12  # dense flops that take as long as sweeping one entry
cdef double ROW_OVERHEAD = 3  # what a sweep spends on a row besides its entries
cdef double LEAST_FACTORIZATION = 8  # in sweeps
# A guess gets GUESS_SWEEPS, and one more for each level of the graph.
cdef double GUESS_SWEEPS = 16
# A solution gets more, but only a share of the factorization's cost, because it may not come.
cdef double SOLUTION_SWEEPS = 80
cdef double SOLUTION_SWEEPS_PER_LEVEL = 4
cdef double SOLUTION_SHARE = 0.6


cdef struct Progress:
    double step  # squared, in the norm of the diagonal
    double size  # of the point, likewise
    int changes  # variables that reached or left a bound
    int coming  # variables that head for one


cdef struct Worth:  # in sweeps
    double guess  # the most that the active set is worth
    double solution  # the most that a solution without any factorization is worth


@cython.final
@cython.no_gc
cdef class _Sweeper(Arena):
    cdef BoxSystem system
    cdef double* x
    cdef double* step_sizes  # omega over the diagonal
    cdef double* w  # kept up to date if the rows of a dense matrix are also its columns
    cdef double omega
    cdef int count

    cdef bint run(self, bint symmetric, Budget budget) except -1 nogil:
        """Sweep, and tell whether x converged to rounding."""
        cdef Py_ssize_t i, n = self.system.n
        cdef double* start = self.doubles(3 * n)
        cdef int ending
        self.step_sizes, self.omega = start + n, 1
        for i in range(n):
            if self.system.diagonal[i] < 0 or (self.system.diagonal[i] == 0 and not symmetric):
                return False
            self.step_sizes[i] = 1 / self.system.diagonal[i] if self.system.diagonal[i] else 0
        memcpy(start, self.x, n * sizeof(double))
        if self.system.rows.starts == NULL:
            ending = self._run_dense(symmetric, start + 2 * n)
        else:
            ending = self._run_sparse(symmetric, start + 2 * n, budget)
        if ending == DIVERGENT:
            memcpy(self.x, start, n * sizeof(double))
        return ending == FINISHED

    cdef int _run_dense(self, bint symmetric, double* w) noexcept nogil:
        """Sweep until the active set rests, or for about as long as two factorizations."""
        cdef Py_ssize_t i, n = self.system.n
        if symmetric:
            self.w = w
            memcpy(w, self.system.constant, n * sizeof(double))
            for i in range(n):
                if self.x[i] != 0:
                    axpy(n, self.x[i], self.system.rows.values + i * n, w)
        cdef Progress first = self._dense_sweep(), last = first
        cdef int quiet = 0
        cdef Py_ssize_t most = DENSE_SWEEPS + n // VARIABLES_PER_SWEEP
        # Bounded: the count of sweeps rises.
        while quiet < QUIET_SWEEPS and self.count < most and last.step <= first.step:
            last = self._dense_sweep()
            quiet = 0 if last.changes else quiet + 1
        return GUESSED if last.step <= first.step < INFINITY else DIVERGENT

    cdef Progress _dense_sweep(self) noexcept nogil:
        cdef Progress progress = Progress(0, 0, 0, 0)
        cdef Py_ssize_t i, n = self.system.n
        cdef const double* row
        cdef double w, old, new, lower, upper
        for i in range(n):
            row, old = self.system.rows.values + i * n, self.x[i]
            lower, upper = self.system.lower[i], self.system.upper[i]
            w = self.w[i] if self.w else dot(n, row, self.x) + self.system.constant[i]
            if w > 0 and old == lower:
                continue
            self.x[i] = new = clip(old - w * self.step_sizes[i], lower, upper)
            if self.w and new != old:
                axpy(n, new - old, row, self.w)
            progress.step += (new - old) * (new - old) * self.system.diagonal[i]
            progress.changes += _changed(old, new, lower, upper)
        self.count += 1
        return progress

    cdef int _run_sparse(self, bint symmetric, double* before, Budget budget) except -1 nogil:
        """Sweep in rounds, for as long as that costs less than the pivots that it saves."""
        cdef int end, span = 0, length = FIRST_ROUND, lag = 0, team = 1
        cdef int n = self.system.n, entries = self.system.rows.starts[n]
        cdef int reach = _reach(&self.system.rows) if entries >= SHARED_ENTRIES else n
        cdef double first = 0, previous = 0, goal, remaining, growth
        cdef Progress progress
        cdef Worth worth = Worth(0, 0)
        if entries >= CACHED_ENTRIES and reach < n // NARROW_BAND:
            lag = reach + LAG_PADDING
        if reach < n // SHARED_BAND:
            with gil:
                team = team_size()
        # Watched: the loop inside looks before every sweep.
        while True:
            memcpy(before, self.x, self.system.n * sizeof(double))
            end = self.count + length
            while self.count < end:
                if budget.expired():
                    return GUESSED if self._compare(before).step < INFINITY else DIVERGENT
                if team > 1:
                    self._shared_sweeps(length, reach + LAG_PADDING, team)
                elif lag and end - self.count >= STREAMS:
                    self._staggered_sweeps(lag, STREAMS, 0, n + (STREAMS - 1) * lag)
                    self.count += STREAMS
                else:
                    self._sparse_sweep()
            progress = self._compare(before)
            first = first or progress.step
            # Even a convergent round moves further than the first, by up to about this factor.
            growth = length * self.omega / (2 - self.omega)
            if not progress.step <= DIVERGED * growth * growth * first < INFINITY:
                return DIVERGENT

            # Over a round, x moves by about the error that it had before. So the ratio of two
            # such moves is the rate of the round before, and predicts the error now.
            goal, remaining = CONVERGED * CONVERGED * progress.size, INFINITY
            if progress.step <= goal:
                return FINISHED
            if progress.step < previous:
                remaining = span * log(goal / progress.step) / log(progress.step / previous)
                remaining -= length
                if remaining <= 0 and not progress.changes:
                    return FINISHED
            if not worth.solution:
                _estimate(self.system, self, &worth)
            # If convergence is too far off, go on only while the active set may still change.
            if remaining > worth.solution or self.count > 2 * worth.solution:
                remaining = worth.guess - self.count
                if remaining <= 0 or not (progress.changes or progress.coming):
                    return GUESSED
            if symmetric:
                self._raise_omega(before, progress.step)
            previous, span = progress.step, length
            length = <int> min(length + length // 2, LONGEST_ROUND, max(remaining, 0) + FIRST_ROUND)

    cdef int _shared_sweeps(self, int sweeps, int lag, int team) except -1 with gil:
        relay = _Relay(self, sweeps, lag, team)
        run_team(relay.work, relay.abandon, team)
        self.count += sweeps
        return 0

    cdef void _sparse_sweep(self) noexcept nogil:
        cdef Rows rows = self.system.rows
        cdef Py_ssize_t i, k, n = self.system.n, part = (n + STREAMS - 1) // STREAMS
        for k in range(part):
            i = k
            # Bounded: one pass over the rows.
            while i < n:
                self._relax(&rows, i)
                i += part
        self.count += 1

    cdef inline void _staggered_sweeps(
        self, Py_ssize_t lag, int sweeps, Py_ssize_t start, Py_ssize_t end
    ) noexcept nogil:
        """Run several sweeps at once, each `lag` rows behind the last, whose rows are in cache.

        The first goes from row `start` to `end`, which may be beyond the last row.
        """
        cdef Rows rows = self.system.rows
        cdef Py_ssize_t i, k, _, n = self.system.n
        for k in range(start, end):
            i = k
            for _ in range(sweeps):
                if 0 <= i < n:
                    self._relax(&rows, i)
                i -= lag

    cdef inline void _relax(self, const Rows* rows, Py_ssize_t i) noexcept nogil:
        cdef double w = self.system.constant[i] + _row_sum(rows, i, self.x)
        self.x[i] = clip(
            self.x[i] - w * self.step_sizes[i], self.system.lower[i], self.system.upper[i]
        )

    cdef Progress _compare(self, double* before) noexcept nogil:
        """Measure the last round, and leave its drift in `before`."""
        cdef Progress progress = Progress(0, 0, 0, 0)
        cdef double x, drift, lower, upper
        cdef Py_ssize_t i
        for i in range(self.system.n):
            x, lower, upper = self.x[i], self.system.lower[i], self.system.upper[i]
            drift = x - before[i]
            progress.changes += _changed(before[i], x, lower, upper)
            progress.coming += (drift < 0) & (lower > -INFINITY)
            progress.coming += (drift > 0) & (upper < INFINITY)
            progress.step += drift * drift * self.system.diagonal[i]
            progress.size += x * x * self.system.diagonal[i]
            before[i] = drift
        return progress

    cdef void _raise_omega(self, const double* drift, double norm) noexcept nogil:
        """Apply Young's (1950) formula to the Rayleigh quotient of the drift.

        With that quotient as the least eigenvalue of the matrix scaled to a unit diagonal,

            omega = 2 / (1 + sqrt(1 - (1 - least)^2)).

        The quotient bounds the free block's least eigenvalue from above, so omega errs low.
        """
        cdef Py_ssize_t i
        cdef double omega, least = 0
        for i in range(self.system.n):
            least += drift[i] * _row_sum(&self.system.rows, i, drift)
        least /= norm
        omega = 2 / (1 + sqrt(least * (2 - least))) if 0 < least < 1 else 1
        if omega > self.omega:
            for i in range(self.system.n):
                self.step_sizes[i] *= omega / self.omega
            self.omega = omega


@cython.final
cdef class _Relay(Arena):
    """A round of sweeps on a band, in groups that threads take in turn.

    Each sweep stays more than the bandwidth behind the one before, so it reads the same values as
    if that one had ended.
    """

    cdef _Sweeper sweeper
    cdef int sweeps, lag, groups, next_group, abandoned
    cdef int* done  # the rows that the last sweep of each group has relaxed

    def __init__(self, _Sweeper sweeper, int sweeps, int lag, int team):
        self.sweeper, self.sweeps, self.lag = sweeper, sweeps, lag
        self.groups = min(team * ((sweeps - 1) // (team * STREAMS) + 1), sweeps)
        self.done = self.ints(COUNTER_STRIDE * self.groups)

    def work(self, int member):
        cdef int group
        with nogil:
            group = take(&self.next_group)
            # Bounded: each turn takes one more group.
            while group < self.groups and not read(&self.abandoned):
                self._run(group)
                group = take(&self.next_group)

    def abandon(self):
        publish(&self.abandoned, True)

    cdef void _run(self, int group) noexcept nogil:
        cdef int sweeps = (self.sweeps + group) // self.groups
        cdef Py_ssize_t k, start, end, needed, n = self.sweeper.system.n
        cdef Py_ssize_t tail = (sweeps - 1) * self.lag
        cdef int* own = self.done + COUNTER_STRIDE * group
        for k in range((n + tail - 1) // REPORTED_ROWS + 1):
            start = k * REPORTED_ROWS
            end = min(start + REPORTED_ROWS, n + tail)
            needed = min(end + self.lag, n)
            if group and not wait_for(own - COUNTER_STRIDE, needed, &self.abandoned):
                return
            self.sweeper._staggered_sweeps(self.lag, sweeps, start, end)
            publish(own, max(end - tail, 0))


cdef int _reach(const Rows* rows) noexcept nogil:
    """Return the greatest distance of an entry from the diagonal."""
    cdef int i, p, reach = 1
    for i in range(rows.count):
        for p in range(rows.starts[i], rows.starts[i + 1]):
            reach = max(reach, abs(rows.columns[p] - i))
    return reach


cdef inline bint _changed(double old, double new, double lower, double upper) noexcept nogil:
    """Tell whether a variable reached or left a bound."""
    return ((old == lower) != (new == lower)) | ((old == upper) != (new == upper))


cdef inline double _row_sum(const Rows* rows, Py_ssize_t i, const double* x) noexcept nogil:
    """Return row i times x, in two sums that the CPU can overlap."""
    cdef Py_ssize_t p = rows.starts[i], end = rows.starts[i + 1]
    cdef const double* values = rows.values
    cdef const int* columns = rows.columns
    cdef double even = 0, odd = 0
    # Bounded: one pass over a row.
    while p + 4 <= end:
        even += values[p] * x[columns[p]] + values[p + 2] * x[columns[p + 2]]
        odd += values[p + 1] * x[columns[p + 1]] + values[p + 3] * x[columns[p + 3]]
        p += 4
    if p + 2 <= end:
        even += values[p] * x[columns[p]]
        odd += values[p + 1] * x[columns[p + 1]]
        p += 2
    if p < end:
        even += values[p] * x[columns[p]]
    return even + odd


cdef int _estimate(BoxSystem system, Arena arena, Worth* worth) except -1 nogil:
    """Estimate what sweeps are worth, from a breadth-first search of the matrix's graph.

    Its levels are separators, and a factorization costs about the cube of one. Sweeps need about
    as many passes as it has levels to carry news across a mesh; if they need more, they never will.
    """
    cdef Rows rows = system.rows
    cdef int n = system.n
    cdef int* queue = arena.ints(n)
    cdef signed char* seen = arena.flags(n)
    cdef int root, p, first, end, head = 0, tail = 0, levels, depth = 0
    cdef double work = 0, size, width, setup, flops
    for root in range(n):
        if seen[root]:
            continue
        first, levels = tail, 0
        queue[tail], seen[root] = root, True
        tail += 1
        # Bounded: each variable enters the queue once.
        while head < tail:
            end = tail
            levels += 1
            # Bounded: one pass over a level.
            while head < end:
                for p in range(rows.starts[queue[head]], rows.starts[queue[head] + 1]):
                    if not seen[rows.columns[p]]:
                        queue[tail], seen[rows.columns[p]] = rows.columns[p], True
                        tail += 1
                head += 1
        size, depth = tail - first, max(depth, levels)
        width = size / levels
        setup = size * min(SETUP_PER_WIDTH * width, MOST_SETUP)
        flops = width * width * min(SEPARATOR_FLOPS * width, size)
        work += setup + flops / FLOPS_PER_ENTRY
    work = LEAST_FACTORIZATION + work / (rows.starts[n] + ROW_OVERHEAD * n)  # now in sweeps
    worth.guess = min(work, GUESS_SWEEPS + depth)
    worth.solution = min(SOLUTION_SHARE * work, SOLUTION_SWEEPS + SOLUTION_SWEEPS_PER_LEVEL * depth)
    return 0


cpdef bint sweep(BoxSystem system, point, bint symmetric, Budget budget) except -1:
    """Improve a point of the box in place, and tell whether it has converged to rounding."""
    cdef _Sweeper sweeper = _Sweeper.__new__(_Sweeper)
    cdef bint converged
    sweeper.system, sweeper.x = system, doubles_of(point)
    if system.is_tiny():
        converged = sweeper.run(symmetric, budget)
    else:
        with nogil:
            converged = sweeper.run(symmetric, budget)
    if budget.verbose:
        budget.log(f"{sweeper.count} projected sweeps{', converged' if converged else ''}")
    return converged
