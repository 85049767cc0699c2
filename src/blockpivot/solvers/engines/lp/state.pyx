"""The state of a revised simplex method, and the steps that the primal and the dual one share.

With a slack for each row, z = (x, s) and K = [A, -I], the LP is

    minimise c'z   subject to   K z = 0,   lower <= z <= upper.

A basis is m columns B of K, and N is the rest. No tableau is stored. Its parts come from solves
with the factors of B:

    basic values        B z_B = -N z_N
    duals               B'y = c_B
    reduced costs       d = c - K'y
    column of z_q       B column = K_q
    row of position p   B'inverse_row = e_p,   row = K'inverse_row
"""

import numpy as np

from libc.math cimport INFINITY, fabs
from libc.string cimport memset

from blockpivot.models.kernels.memory cimport doubles_of, ints_of
from blockpivot.models.kernels.scans cimport in_kernel_layout
from blockpivot.models.kernels.simd cimport axpy
from blockpivot.models.kernels.system cimport clip, read_rows

from blockpivot.models.sparse_rows import as_csr, csr_of

cdef enum:
    DENSE_SHARE = 4  # a dense loop is this many times quicker for each entry than a sparse one
    FEW_BREAKPOINTS = 24  # are passed a group at a time; more are first split by their steps
    PRICING_EFFORT = 8  # of an entry of the tableau's row or column, over all the passes of a pivot

# Of the tolerance. Such entries are mostly rounding, which would spread until nothing is sparse.
cdef double NEGLIGIBLE = 1e-6
# A long step ends early rather than on a pivot below this share of one that it has passed.
cdef double WEAK_PIVOT = 0.05


cdef class SimplexState(Arena):
    """An LP in the form above, with a point, a basis and its factors.

    A nonbasic variable may sit anywhere within its bounds, so a free one needs no special case,
    and any point can be a start. Callers may change `costs`, the bounds, `values` and `basis` in
    place between runs. If `lazy`, updated factors serve until they are worn, and the caller checks
    the answer. A `referee` is told the effort so far, in operations on entries, and returns that
    at which it is to be asked again. If that is no greater, the run stops.
    """

    def __init__(self, A):
        self.m, self.n = A.shape
        cdef int i, p, first, last, size = self.m + self.n
        self.matrices = _with_slack_columns(in_kernel_layout(as_csr(A)))
        read_rows(self.matrices[0], &self.rows)
        read_rows(self.matrices[1], &self.columns)
        self.values, self.costs, self.ray = np.zeros((3, size))
        self.lower_bounds, self.upper_bounds = np.zeros((2, size))
        self.duals, self.basis = np.zeros(self.m), np.arange(self.n, size, dtype=np.int32)
        self.x, self.cost = doubles_of(self.values), doubles_of(self.costs)
        self.lower, self.upper = doubles_of(self.lower_bounds), doubles_of(self.upper_bounds)
        self.y, self.direction = doubles_of(self.duals), doubles_of(self.ray)
        self.basic = ints_of(self.basis)
        self.reduced, self.weights = self.doubles(size), self.doubles(size)
        self.row, self.column = self.doubles(size), self.doubles(self.m)
        self.inverse_row, self.scratch = self.doubles(self.m), self.doubles(self.m)
        self.position, self.touched = self.ints(size), self.ints(size + 1)
        self.in_column, self.in_inverse_row = self.ints(self.m), self.ints(self.m)
        self.solved, self.in_solved = self.doubles(self.m), self.ints(self.m)
        self.is_touched = self.flags(size)
        self.ranking = Ranking(self.doubles(size + BLOCK), self.doubles(size // BLOCK + 1))
        self.dense_rows = <double**> self.take(self.m, sizeof(double*))
        for i in range(self.m):
            first, last = self.rows.starts[i], self.rows.starts[i + 1] - 1  # without the slack
            if DENSE_SHARE * <double> (last - first) > self.n + BLOCK:
                self.dense_rows[i] = self.doubles(self.n)
                for p in range(first, last):
                    self.dense_rows[i][self.rows.columns[p]] = self.rows.values[p]
        self.breakpoints = <Breakpoint*> self.take(size + self.m, sizeof(Breakpoint))
        self.factors = BasisFactor(self.m)

    def polish(self):
        """Recompute values and duals from fresh factors, with iterative refinement."""
        with nogil:
            self.refresh()
            self.compute_values(ACCURATE_PASSES)
            self.compute_duals(ACCURATE_PASSES)

    cdef void set_tolerance(self, double tol) noexcept nogil:
        """Let the tableau drop what cannot matter to a run with this tolerance."""
        self.factors.negligible = NEGLIGIBLE * tol

    cdef int refresh(self) except -1 nogil:
        """Factor the basis, and recompute the basic values and the reduced costs."""
        cdef int j
        cdef bint kept = self.factored and (self.lazy or not self.factors.updates)
        for j in range(self.m):
            kept &= self.position[self.basic[j]] == j
        if not kept:
            self.factors.factor(self.basic, &self.columns, self.n)
        self.factored, self.unrefreshed, self.touched_count = True, 0, 0
        memset(self.row, 0, (self.m + self.n) * sizeof(double))
        for j in range(self.m + self.n):
            self.position[j] = -1
        for j in range(self.m):
            self.position[self.basic[j]] = j
        for j in range(self.m + self.n):
            if self.position[j] < 0:
                self.x[j] = clip(self.x[j], self.lower[j], self.upper[j])
        self.compute_values(1)
        self.compute_duals(1)
        return 0

    cdef void compute_values(self, int passes) noexcept nogil:
        """Solve B z_B = -N z_N. Each pass after the first is a step of iterative refinement."""
        cdef int _, j
        for j in range(self.m):
            self.x[self.basic[j]] = 0
        for _ in range(passes):
            memset(self.scratch, 0, self.m * sizeof(double))
            for j in range(self.m + self.n):
                if self.x[j] != 0:
                    self.add_column(j, self.x[j], self.scratch)
            self.factors.forward(self.scratch)
            for j in range(self.m):
                self.x[self.basic[j]] -= self.scratch[j]

    cdef void compute_duals(self, int passes) noexcept nogil:
        """Solve B'y = c_B, with refinement likewise, and set the reduced costs."""
        cdef int _, j
        self.factors.effort += 2.0 * self.rows.starts[self.m]
        memset(self.y, 0, self.m * sizeof(double))
        for _ in range(passes):
            for j in range(self.m):
                self.scratch[j] = self.cost[self.basic[j]] - self.column_dot(self.basic[j], self.y)
            self.factors.backward(self.scratch)
            for j in range(self.m):
                self.y[j] += self.scratch[j]
        # A basic slack gives its row's dual exactly. Unlike negation, 0 - c never gives -0.
        for j in range(self.m):
            if self.position[self.n + j] >= 0:
                self.y[j] = 0 - self.cost[self.n + j]
        for j in range(self.m + self.n):
            if self.position[j] >= 0:
                self.reduced[j] = 0
            else:
                self.reduced[j] = self.cost[j] - self.column_dot(j, self.y)

    cdef void compute_column(self, int variable) noexcept nogil:
        """Set `column` to that of a variable that may enter."""
        cdef int k
        for k in range(self.column_count):
            self.column[self.in_column[k]] = 0
        self.load_column(variable, 1)
        self.column_count = self.factors.sparse_forward(self.column, self.in_column, True)

    cdef void compute_row(self, int position) noexcept nogil:
        """Set `inverse_row`, and the nonbasic entries of the tableau's `row`."""
        cdef int j, k, count = 0
        cdef double* row = self.row
        cdef int* touched = self.touched
        cdef double least = self.factors.negligible
        cdef bint is_kept
        for k in range(self.inverse_row_count):
            self.inverse_row[self.in_inverse_row[k]] = 0
        for k in range(self.touched_count):
            row[touched[k]] = 0
        self.inverse_row_count = self.factors.inverse_row(
            position, self.inverse_row, self.in_inverse_row
        )
        cdef int listed = self._combine_rows()
        for k in range(self.m + self.n if listed < 0 else listed):
            j = k if listed < 0 else touched[k]
            is_kept = (fabs(row[j]) > least) & (self.position[j] < 0)
            row[j] *= is_kept
            touched[count] = j
            count += is_kept
        self.touched_count = count

    cdef int _combine_rows(self) noexcept nogil:
        """Add K'inverse_row to `row`. List its entries and count them, or return -1 if many."""
        cdef int i, j, k, p, count = 0
        cdef long long entries = 0
        cdef double factor
        cdef double* row = self.row
        cdef int* touched = self.touched
        cdef signed char* is_touched = self.is_touched
        cdef Rows rows = self.rows
        for k in range(self.inverse_row_count):
            i = self.in_inverse_row[k]
            entries += rows.starts[i + 1] - rows.starts[i]
        cdef bint are_many = 2 * entries > self.m + self.n
        for k in range(self.inverse_row_count):
            i = self.in_inverse_row[k]
            factor = self.inverse_row[i]
            if not are_many:
                for p in range(rows.starts[i], rows.starts[i + 1]):
                    touched[count] = j = rows.columns[p]
                    row[j] += factor * rows.values[p]
                    count += not is_touched[j]
                    is_touched[j] = True
            elif self.dense_rows[i]:
                axpy(self.n, factor, self.dense_rows[i], row)
                row[self.n + i] = -factor
                entries -= rows.starts[i + 1] - rows.starts[i] - self.n // DENSE_SHARE
            else:
                for p in range(rows.starts[i], rows.starts[i + 1]):
                    row[rows.columns[p]] += factor * rows.values[p]
        for k in range(count):
            is_touched[touched[k]] = False
        self.factors.effort += entries + (self.m + self.n if are_many else entries)
        return -1 if are_many else count

    cdef void load_column(self, int variable, double factor) noexcept nogil:
        """Add a multiple of a variable's column of K to the right side of the next sparse solve."""
        cdef int p
        for p in range(self.columns.starts[variable], self.columns.starts[variable + 1]):
            self.factors.add(self.columns.columns[p], factor * self.columns.values[p])

    cdef void add_column(self, int variable, double factor, double* target) noexcept nogil:
        """Add a multiple of a variable's column of K to `target`."""
        cdef int p
        for p in range(self.columns.starts[variable], self.columns.starts[variable + 1]):
            target[self.columns.columns[p]] += factor * self.columns.values[p]

    cdef double column_dot(self, int variable, const double* y) noexcept nogil:
        """Return the product of a variable's column of K with y."""
        cdef double total = 0
        cdef int p
        for p in range(self.columns.starts[variable], self.columns.starts[variable + 1]):
            total += self.columns.values[p] * y[self.columns.columns[p]]
        return total

    cdef void move(self, int variable, double step) noexcept nogil:
        """Move the nonbasic variable whose `column` is at hand, and the basic ones with it."""
        cdef int k
        for k in range(self.column_count):
            self.x[self.basic[self.in_column[k]]] -= step * self.column[self.in_column[k]]
        self.x[variable] += step

    cdef bint exchange(self, int position, int entering) except -1 nogil:
        """Pivot on the `row` and `column` at hand; tell whether a refresh is now due.

        With q entering, the reduced costs become d - (d_q / row_q) row.
        """
        cdef int k, leaving = self.basic[position]
        cdef double step = self.reduced[entering] / self.row[entering]
        for k in range(self.touched_count):
            self.reduced[self.touched[k]] -= step * self.row[self.touched[k]]
        self.reduced[entering], self.reduced[leaving], self.row[entering] = 0, -step, 0
        self.factors.effort += PRICING_EFFORT * (self.touched_count + self.column_count)
        self.basic[position] = entering
        self.position[entering], self.position[leaving] = position, -1
        self.unrefreshed += 1
        self.factored = self.factors.update(position, self.column[position])
        self.factored &= not self.factors.is_stale()
        return not self.factored

    cdef bint may_pivot(self, Budget budget) except -1 nogil:
        """Count a pivot, if the referee and the budget allow it."""
        if self.referee is not None and self.factors.effort >= self.allowance:
            with gil:
                self.allowance = self.referee(self.factors.effort)
            if self.allowance <= self.factors.effort:
                return False
        return budget.take()

    cdef double random(self) noexcept nogil:
        """Return the next number in [1, 2) of a fixed sequence.

        It is the top 24 bits of a linear congruential generator with Knuth's multiplier.
        """
        self.seed = self.seed * 6364136223846793005ULL + 1442695040888963407ULL
        return 1 + (self.seed >> 40) / 16777216.0


cdef int long_step(Breakpoint* points, int count, double slope, int* passed) noexcept nogil:
    """Minimise a piecewise linear function along a line, ending on a sound pivot.

    Breakpoints are passed while the function still falls (Fourer, 1985), in groups that tie within
    the tolerance (Harris, 1973). Those passed come first in `points`, and `passed` counts them.
    Returns the place of the one to pivot on, or -1 if the function falls for ever.
    """
    cdef int k, end, chosen, first = 0
    cdef double reach = INFINITY, drop, largest, left = slope, strongest = 0
    # Discard what lies beyond a breakpoint that would end the step on its own.
    for k in range(count):
        if points[k].drop >= slope:
            reach = min(reach, points[k].relaxed_step)
    end = 0
    for k in range(count):
        if points[k].step <= reach:
            points[end] = points[k]
            end += 1
    count = end

    # Close in on the end of the step, as in a search for a weighted median.
    # Bounded: each turn passes or discards some breakpoints.
    while count - first > FEW_BREAKPOINTS:
        reach, drop, largest, end = _middle(points + first, count - first).relaxed_step, 0, 0, first
        for k in range(first, count):
            if points[k].step <= reach:
                points[k], points[end] = points[end], points[k]
                drop, largest = drop + points[end].drop, max(largest, points[end].size)
                end += 1
        if not first < end < count:
            break
        if drop < left:
            first, left, strongest = end, left - drop, max(strongest, largest)
        else:
            count = end
    chosen = _pass_groups(points, first, count, left, passed)
    if chosen >= 0 and points[chosen].size < WEAK_PIVOT * min(strongest, 1):
        return _pass_groups(points, 0, count, slope, passed)
    return chosen


cdef inline const Breakpoint* _middle(const Breakpoint* points, int count) noexcept nogil:
    """Return the one with the median step, of the first, the central and the last."""
    cdef const Breakpoint* low = points
    cdef const Breakpoint* high = points + count - 1
    cdef const Breakpoint* central = points + count // 2
    if low.step > high.step:
        low, high = high, low
    return low if central.step < low.step else high if central.step > high.step else central


cdef int _pass_groups(
    Breakpoint* points, int first, int count, double slope, int* passed
) noexcept nogil:
    """Go on with a long step that has passed the `first` breakpoints."""
    cdef int k, end, best, strongest = -1, before_strongest = 0
    cdef double reach, drop
    # Bounded: each turn passes a group of breakpoints.
    while first < count:
        # The next group is all that is reached before any tolerance is used up.
        reach, drop, end, best = INFINITY, 0, first, first
        for k in range(first, count):
            reach = min(reach, points[k].relaxed_step)
        for k in range(first, count):
            if points[k].step <= reach:
                points[k], points[end] = points[end], points[k]
                drop += points[end].drop
                if points[end].size > points[best].size:
                    best = end
                end += 1
        if strongest < 0 or points[best].size >= WEAK_PIVOT * min(points[strongest].size, 1):
            strongest, before_strongest = best, first
        slope -= drop
        if slope <= 0 or end == first:
            passed[0] = before_strongest
            return strongest
        first = end
    passed[0] = count
    return -1


cdef int top_ranked(Ranking* ranking, int count) noexcept nogil:
    """Return the first with the largest positive merit among `count`, or -1."""
    cdef int block, k, chosen = -1
    cdef double even, odd, most = 0
    cdef const double* merits
    memset(ranking.merits + count, 0, BLOCK * sizeof(double))
    for block in range((count + BLOCK - 1) // BLOCK):
        if ranking.best[block] < 0:
            merits, even, odd = ranking.merits + block * BLOCK, 0, 0
            for k in range(BLOCK // 2):  # two maxima, so that neither waits for the other
                even, odd = max(even, merits[2 * k]), max(odd, merits[2 * k + 1])
            ranking.best[block] = max(even, odd)
        if ranking.best[block] > most:
            chosen, most = block, ranking.best[block]
    if chosen >= 0:
        for k in range(chosen * BLOCK, count):
            if ranking.merits[k] == most:
                return k
    return -1


cdef tuple _with_slack_columns(A):
    """Return [A, -I] and its transpose, without stored zeros, for a CSR matrix."""
    cdef Rows given
    read_rows(A, &given)
    cdef int i, j, p, used = 0, m = given.count, n = given.width
    cdef double value
    rows, columns = _room_for(m, n + m, A.nnz + m), _room_for(n + m, m, A.nnz + m)
    cdef int* row_starts = ints_of(rows.indptr)
    cdef int* in_rows = ints_of(rows.indices)
    cdef double* by_rows = doubles_of(rows.data)
    cdef int* starts = ints_of(columns.indptr)
    cdef int* in_columns = ints_of(columns.indices)
    cdef double* by_columns = doubles_of(columns.data)
    with nogil:
        for i in range(m):
            for p in range(given.starts[i], given.starts[i + 1]):
                in_rows[used], by_rows[used] = given.columns[p], given.values[p]
                used += given.values[p] != 0
            in_rows[used], by_rows[used] = n + i, -1
            row_starts[i + 1] = used = used + 1
        for p in range(used):
            starts[in_rows[p]] += 1
        for j in range(n + m):
            starts[j + 1] += starts[j]
        # Each column is filled from its end, which leaves its start behind.
        for i in range(m - 1, -1, -1):
            for p in range(row_starts[i], row_starts[i + 1]):
                j, value = in_rows[p], by_rows[p]
                starts[j] -= 1
                in_columns[starts[j]], by_columns[starts[j]] = i, value
    return rows, columns


cdef _room_for(height, width, entries):
    starts = np.zeros(height + 1, np.int32)
    return csr_of(np.empty(entries), np.empty(entries, np.int32), starts, (height, width))
