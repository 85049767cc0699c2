"""The sparse LU factorization of a simplex basis, and its updates.

The k-th pivot gives its row and column the position k. After t updates,

    R_t ... R_1 inverse(L) B = U,

where U is triangular if the positions that were replaced come last, in the order of their updates.
Columns with one entry left are pivoted on first. Any other pivot is chosen for its low Markowitz
count, (entries in its row - 1) (entries in its column - 1), among those that are large enough.

An update replaces column p of U by the spike, which is the entering column after L and the earlier
R. Row and column p then move to the end. The row eta R = I - e_p r' clears the rest of row p:

    r'U[later, later] = U[p, later],   and the new diagonal is spike_p - r'spike.

Both factors are kept by columns and by rows, so that a solve in either direction skips every zero
of its solution. In a large LP that is nearly all of it.

Sources: Markowitz (1957) with the short search of Zlatev (1980) for the factors, Forrest and Tomlin
(1972) for the updates, and Hall and McKinnon (2005) for sparse solutions. Departure: their entries
are found by a bit each, and not by a search of the factor's graph.
"""

from libc.math cimport INFINITY, fabs
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from blockpivot.solvers.linalg.lines cimport append, detach, link, open_line, put

cdef extern from * nogil:
    """
    #ifdef _MSC_VER
    #include <intrin.h>
    static int bp_low_bit(uint64_t w) { unsigned long k; _BitScanForward64(&k, w); return k; }
    static int bp_top_bit(uint64_t w) { unsigned long k; _BitScanReverse64(&k, w); return k; }
    #else
    #define bp_low_bit(w) __builtin_ctzll(w)
    #define bp_top_bit(w) (63 - __builtin_clzll(w))
    #endif
    """
    int lowest_bit "bp_low_bit" (uint64_t word)
    int highest_bit "bp_top_bit" (uint64_t word)

cdef enum:
    NONE = -1  # no line, or no list
    SEARCHED = 4  # lines in which to look for a pivot; a longer search seldom saves much fill
    # Errors add up over the updates, so their number is limited. In a large basis few of them meet.
    MOST_UPDATES = 100
    ROWS_PER_FURTHER_UPDATE = 20
    LEAST_UPDATES = 20  # before fill alone asks for new factors, so that their cost is spread
    SPARE = 2  # room in each row of U for the spikes
    # What these cost, in operations on an entry in a solve.
    VISIT_EFFORT = 6
    LOADING_EFFORT = 30
    ELIMINATION_EFFORT = 2

# A pivot's least share of its column's largest entry: the usual trade of stability for sparsity.
cdef double THRESHOLD = 0.1
# The LP is scaled to entries near 1, so a column with no entry above this depends on the others.
cdef double SINGULAR = 1e-11
# An updated diagonal is known in two ways. If they differ by this share, the factors are unsound.
cdef double DISAGREEMENT = 1e-7


cdef inline double _dot(const Pool* pool, const Line* line, const double* x) noexcept nogil:
    cdef const Entry* entries = pool.entries + line.start
    cdef double total = 0
    cdef int k
    for k in range(line.length):
        total += entries[k].value * x[entries[k].index]
    return total


cdef inline void _mark(Work* work, int k) noexcept nogil:
    work.marks[k >> 6] |= <uint64_t> 1 << (k & 63)


cdef inline void _subtract(const Pool* pool, const Line* line, double a, Work* work) noexcept nogil:
    cdef const Entry* entries = pool.entries + line.start
    cdef int k, length = line.length
    work.credit -= length + VISIT_EFFORT
    if work.credit < 0:
        for k in range(length):
            work.x[entries[k].index] -= a * entries[k].value
    else:
        for k in range(length):
            work.x[entries[k].index] -= a * entries[k].value
            _mark(work, entries[k].index)


cdef inline int _after(const Work* work, int k) noexcept nogil:
    """Return the next position that may not be zero. The mark on m ends the search."""
    k += 1
    if work.credit < 0:
        return k
    cdef uint64_t word = work.marks[k >> 6] >> (k & 63)
    while not word:
        k = (k | 63) + 1
        word = work.marks[k >> 6]
    return k + lowest_bit(word)


cdef inline int _before(const Work* work, int k) noexcept nogil:
    """Return the previous position that may not be zero, or NONE."""
    k -= 1
    if work.credit < 0:
        return k
    cdef uint64_t word
    while k >= 0:
        word = work.marks[k >> 6] << (63 - (k & 63))
        if word:
            return k - 63 + highest_bit(word)
        k = (k & ~63) - 1
    return NONE


cdef inline int _gather(Work* work, int m, double least, Entry* entries) noexcept nogil:
    """Copy the entries above `least` in size, and count them."""
    cdef int count = 0, k = _after(work, NONE)
    while k < m:
        entries[count] = Entry(k, 0, work.x[k])
        count += fabs(work.x[k]) > least
        k = _after(work, k)
    return count


cdef inline void _file(Buckets* buckets, int line, int count) noexcept nogil:
    """Move a line to the list for `count`, or out of all lists if that is NONE."""
    cdef int before = buckets.before[line], after = buckets.after[line]
    if buckets.count[line] != NONE:
        if after != NONE:
            buckets.before[after] = before
        if before != NONE:
            buckets.after[before] = after
        else:
            buckets.first[buckets.count[line]] = after
    buckets.count[line] = count
    if count != NONE:
        after, buckets.first[count] = buckets.first[count], line
        buckets.before[line], buckets.after[line] = NONE, after
        if after != NONE:
            buckets.before[after] = line


cdef inline double _largest(const Entry* entries, int count) noexcept nogil:
    cdef double largest = 0
    cdef int k
    for k in range(count):
        largest = max(largest, fabs(entries[k].value))
    return largest


cdef class BasisFactor(Arena):
    """The factors of a basis of order m. Factoring reorders the basis."""

    def __init__(self, int m):
        self.m, self.most_updates = m, MOST_UPDATES + m // ROWS_PER_FURTHER_UPDATE
        self.active = <Line*> self.take(6 * <size_t> m + self.most_updates, sizeof(Line))
        self.patterns = self.active + m
        self.lower, self.lower_rows = self.active + 2 * m, self.active + 3 * m
        self.upper, self.upper_rows = self.active + 4 * m, self.active + 5 * m
        self.eta, self.replaced = self.active + 6 * m, self.ints(self.most_updates)
        self.settled, self.support, self.last_update = self.ints(m), self.ints(m), self.ints(m)
        self.pivot_row, self.pivot_column = self.ints(m), self.ints(m)
        self.position_of_row = self.ints(m)
        self.by_column = Buckets(self.ints(m + 1), self.ints(m), self.ints(m), self.ints(m))
        self.by_row = Buckets(self.ints(m + 1), self.ints(m), self.ints(m), self.ints(m))
        self.diagonal, self.mark = self.doubles(m), self.flags(m)
        self.work = Work(self.doubles(m), <uint64_t*> self.take(m // 64 + 1, sizeof(uint64_t)), m)
        self.spike = <Entry*> self.take(2 * <size_t> m, sizeof(Entry))
        self.leaving_row = self.spike + m
        self._clear_marks()

    def __dealloc__(self):
        free(self.columns.entries)
        free(self.rows.entries)
        free(self.multipliers.entries)

    cdef int factor(self, int* basic, const Rows* columns, int slack) except -1 nogil:
        """Factor the columns in `basic`.

        Dependent ones are replaced by slacks: column `slack + i` is minus the i-th unit vector.
        """
        cdef int k, row = 0, column = 0
        cdef double before = self.effort
        self._load(basic, columns)
        while self._choose(&row, &column):
            self._eliminate(row, column)
        for row in range(self.m):
            if self.position_of_row[row] == NONE:
                self._record(row, NONE, -1)
        for k in range(self.m):
            column, self.last_update[k] = self.pivot_column[k], NONE
            if column == NONE:
                self.support[k], self.upper[k] = slack + self.pivot_row[k], Line(0, 0, 0)
            else:
                self.support[k], self.upper[k] = basic[column], self.active[column]
                self.upper[k].length = self.settled[column]
        memcpy(basic, self.support, self.m * sizeof(int))
        self.effort += LOADING_EFFORT * (self.m + self.columns.used + self.multipliers.used)
        self._transpose(&self.multipliers, self.lower, self.lower_rows, 0)
        self._transpose(&self.columns, self.upper, self.upper_rows, SPARE)
        self.factor_effort = self.effort - before + columns.starts[columns.count]
        return 0

    cdef int _load(self, const int* basic, const Rows* columns) except -1 nogil:
        """Copy the basis by columns, and its pattern by rows, and file each line by its length."""
        cdef int i, k, p, first, last, m = self.m
        cdef Entry* entries
        self.columns.used = self.rows.used = self.multipliers.used = self.added = 0
        self.updates, self.steps, self.leaving = 0, 0, NONE
        memset(self.settled, 0, m * sizeof(int))  # borrowed to count the entries of each row
        for k in range(m):
            for p in range(columns.starts[basic[k]], columns.starts[basic[k] + 1]):
                self.settled[columns.columns[p]] += 1
        for i in range(m):
            open_line(&self.rows, &self.patterns[i], self.settled[i])
            self.position_of_row[i] = self.by_row.count[i] = self.by_column.count[i] = NONE
        for i in range(m + 1):
            self.by_row.first[i] = self.by_column.first[i] = NONE
        for k in range(m):
            first, last = columns.starts[basic[k]], columns.starts[basic[k] + 1]
            open_line(&self.columns, &self.active[k], last - first)
            self.active[k].length, self.settled[k] = last - first, 0
            for p in range(first, last):
                put(&self.rows, &self.patterns[columns.columns[p]], k, 0)
        self._peel(basic, columns)
        for k in range(m):
            # Entries in the rows of earlier pivots go first, and the others last.
            entries = self.columns.entries + self.active[k].start
            first, last = 0, self.active[k].length
            for p in range(columns.starts[basic[k]], columns.starts[basic[k] + 1]):
                i = self.position_of_row[columns.columns[p]]
                if i == NONE:
                    last -= 1
                    entries[last] = Entry(columns.columns[p], 0, columns.values[p])
                elif self.pivot_column[i] != k:
                    entries[first] = Entry(columns.columns[p], 0, columns.values[p])
                    first += 1
            self.settled[k] = first
            if last < self.active[k].length:
                _file(&self.by_column, k, self.active[k].length - last)
        for i in range(m):
            if self.position_of_row[i] == NONE:
                _file(&self.by_row, i, self.patterns[i].length)
        return 0

    cdef void _peel(self, const int* basic, const Rows* columns) noexcept nogil:
        """Pivot on columns with one entry outside the earlier pivots' rows: most, in most bases."""
        cdef int k, p, q, row, column, done = 0, count = 0
        cdef int* waiting = self.support
        for k in range(self.m):
            waiting[count] = k
            count += self.active[k].length == 1
        while done < count:
            column = waiting[done]
            done += 1
            for p in range(columns.starts[basic[column]], columns.starts[basic[column] + 1]):
                row = columns.columns[p]
                if self.position_of_row[row] == NONE and fabs(columns.values[p]) >= SINGULAR:
                    self._record(row, column, columns.values[p])
                    for q in range(self.patterns[row].length):
                        k = self.rows.entries[self.patterns[row].start + q].index
                        self.settled[k] += 1
                        if self.active[k].length - self.settled[k] == 1:
                            waiting[count] = k
                            count += 1
                    break

    cdef void _record(self, int row, int column, double pivot) noexcept nogil:
        """Give a pivot the next position, with an empty column of L."""
        cdef int k = self.steps
        self.pivot_row[k], self.pivot_column[k], self.position_of_row[row] = row, column, k
        self.diagonal[k], self.lower[k] = pivot, Line(0, 0, 0)
        self.steps += 1

    cdef bint _choose(self, int* row, int* column) noexcept nogil:
        """Find a stable pivot that causes little fill; False if none is left."""
        cdef double cost, least = INFINITY, floor
        cdef const Entry* entries
        cdef int count, line, k, p, j, length, searched = 0
        for count in range(1, self.m - self.steps + 1):
            # Search the columns with `count` entries, and then the rows. Stop once no line that is
            # left can have a lower Markowitz count.
            line = self.by_column.first[count]
            while line != NONE:
                entries = self.columns.entries + self.active[line].start + self.settled[line]
                floor = max(THRESHOLD * _largest(entries, count), SINGULAR)
                for k in range(count):
                    cost = (count - 1.0) * (self.patterns[entries[k].index].length - 1)
                    if cost < least and fabs(entries[k].value) >= floor:
                        least, row[0], column[0] = cost, entries[k].index, line
                searched += least < INFINITY
                if least <= (count - 1.0) * (count - 1) or searched >= SEARCHED:
                    return True
                line = self.by_column.after[line]
            line = self.by_row.first[count]
            while line != NONE:
                for p in range(count):
                    j = self.rows.entries[self.patterns[line].start + p].index
                    length = self.active[j].length - self.settled[j]
                    cost = (count - 1.0) * (length - 1)
                    if cost >= least:
                        continue
                    entries = self.columns.entries + self.active[j].start + self.settled[j]
                    floor = max(THRESHOLD * _largest(entries, length), SINGULAR)
                    for k in range(length):
                        if entries[k].index == line and fabs(entries[k].value) >= floor:
                            least, row[0], column[0] = cost, line, j
                searched += least < INFINITY
                if least <= (count - 1.0) * count or searched >= SEARCHED:
                    return True
                line = self.by_row.after[line]
        return least < INFINITY

    cdef int _eliminate(self, int row, int column) except -1 nogil:
        """Take one step of Gaussian elimination: store L's column, and update the active ones."""
        cdef Line* line = &self.active[column]
        cdef Line* eta = &self.lower[self.steps]
        cdef const Entry* entries = self.columns.entries + line.start
        cdef Entry entry
        cdef double pivot = 0
        cdef int k
        for k in range(self.settled[column], line.length):
            self._strike(entries[k].index, column)
            if entries[k].index == row:
                pivot = entries[k].value
        self._record(row, column, pivot)
        open_line(&self.multipliers, eta, line.length - self.settled[column] - 1)
        for k in range(self.settled[column], line.length):
            entry = entries[k]
            if entry.value == 0:
                _file(&self.by_row, entry.index, self.patterns[entry.index].length)
            elif entry.index != row:
                self.work.x[entry.index], self.mark[entry.index] = entry.value / pivot, 1
                put(&self.multipliers, eta, entry.index, self.work.x[entry.index])
        _file(&self.by_column, column, NONE)
        _file(&self.by_row, row, NONE)

        for k in range(self.patterns[row].length):
            self._combine(self.rows.entries[self.patterns[row].start + k].index, row, eta)
        for k in range(eta.length):
            entry = self.multipliers.entries[eta.start + k]
            self.work.x[entry.index], self.mark[entry.index] = 0, 0
            _file(&self.by_row, entry.index, self.patterns[entry.index].length)
        return 0

    cdef int _combine(self, int column, int row, const Line* eta) except -1 nogil:
        """Move a column's entry in the pivot row to U, and subtract that multiple of L's column."""
        cdef Line* line = &self.active[column]
        cdef Entry* entries = self.columns.entries + line.start
        cdef int i, first = self.settled[column], k = first
        while entries[k].index != row:
            k += 1
        entries[first], entries[k] = entries[k], entries[first]
        cdef double factor = entries[first].value
        self.settled[column] = first + 1
        # `mark` is 1 on the rows of L's column, and 2 where this column has an entry too. The rows
        # that stay at 1 are fill.
        if eta.length and factor != 0:
            self.effort += ELIMINATION_EFFORT * (line.length - first + eta.length)
            for k in range(first + 1, line.length):
                i = entries[k].index
                if self.mark[i]:
                    entries[k].value -= factor * self.work.x[i]
                    self.mark[i] = 2
            for k in range(eta.length):
                i = self.multipliers.entries[eta.start + k].index
                if self.mark[i] == 1:
                    append(&self.columns, line, i, -factor * self.work.x[i])
                    append(&self.rows, &self.patterns[i], column, 0)
                self.mark[i] = 1
        _file(&self.by_column, column, line.length - first - 1)
        return 0

    cdef void _strike(self, int row, int column) noexcept nogil:
        """Remove a column from the pattern of a row."""
        cdef Entry* entries = self.rows.entries + self.patterns[row].start
        cdef int k = 0
        while entries[k].index != column:
            k += 1
        self.patterns[row].length -= 1
        entries[k] = entries[self.patterns[row].length]

    cdef int _transpose(self, Pool* pool, Line* lines, Line* crossing, int spare) except -1 nogil:
        """Number the entries of a factor's columns by position, and link them into its rows."""
        cdef int i, k, p
        cdef Entry* entries
        memset(self.settled, 0, self.m * sizeof(int))
        for k in range(self.m):
            entries = pool.entries + lines[k].start
            for p in range(lines[k].length):
                entries[p].index = self.position_of_row[entries[p].index]
                self.settled[entries[p].index] += 1
        for i in range(self.m):
            open_line(pool, crossing + i, self.settled[i] + spare)
        for k in range(self.m):
            entries = pool.entries + lines[k].start
            for p in range(lines[k].length):
                i = entries[p].index
                entries[p].twin = crossing[i].length
                pool.entries[crossing[i].start + crossing[i].length] = Entry(k, p, entries[p].value)
                crossing[i].length += 1
        return 0

    cdef void forward(self, double* x) noexcept nogil:
        """Solve B x = x in place, and drop nothing."""
        cdef int i
        for i in range(self.m):
            self.work.x[self.position_of_row[i]], x[i] = x[i], 0
        self.work.credit = -1
        self._forward(x, self.support, False, 0)

    cdef void backward(self, double* x) noexcept nogil:
        """Solve B' x = x in place, and drop nothing."""
        memcpy(self.work.x, x, self.m * sizeof(double))
        memset(x, 0, self.m * sizeof(double))
        self.work.credit = -1
        self._through_upper_rows(0)
        self._through_lower_rows(x, self.support, 0)

    cdef int sparse_forward(self, double* x, int* support, bint entering) noexcept nogil:
        """Solve B x = what was added. Write, list and count only the entries that are not zero.

        `entering` keeps what `update` needs to put this column in.
        """
        return self._forward(x, support, entering, self.negligible)

    cdef int inverse_row(self, int position, double* y, int* support) noexcept nogil:
        """Solve B' y = e_position likewise."""
        self._begin_row(position)
        return self._through_lower_rows(y, support, self.negligible)

    cdef int _forward(self, double* x, int* support, bint entering, double least) noexcept nogil:
        """Solve with L, the updates and U. Unlike `> least`, `not <= least` keeps a NaN."""
        cdef Work work = self.work
        cdef int t, count = 0, k = _after(&work, NONE)
        cdef double value
        while k < self.m:
            if self.lower[k].length and not fabs(work.x[k]) <= least:
                _subtract(&self.multipliers, &self.lower[k], work.x[k], &work)
            k = _after(&work, k)
        for t in range(self.updates):
            value = _dot(&self.multipliers, &self.eta[t], work.x)
            if value != 0:
                work.x[self.replaced[t]] -= value
                _mark(&work, self.replaced[t])
        if entering:
            self.spike_length = _gather(&work, self.m, least, self.spike)
        # The replaced positions come last in U. They are zero again when the others are visited.
        for t in range(self.updates - 1, -1, -1):
            k = self.replaced[t]
            if work.x[k] != 0 and self.last_update[k] == t:
                count += _finish(self, k, least, &work, x, support + count)
        k = _before(&work, self.m)
        while k != NONE:
            count += _finish(self, k, least, &work, x, support + count)
            k = _before(&work, k)
        self.work = work
        self._clear_marks()
        return count

    cdef void _through_upper_rows(self, double least) noexcept nogil:
        cdef Work work = self.work
        cdef int t, k = _after(&work, NONE)
        while k < self.m:
            if work.x[k] != 0 and self.last_update[k] == NONE:
                _substitute(self, k, least, &work)
            k = _after(&work, k)
        for t in range(self.updates):
            k = self.replaced[t]
            if work.x[k] != 0 and self.last_update[k] == t:
                _substitute(self, k, least, &work)
        self.work = work

    cdef int _through_lower_rows(self, double* y, int* support, double least) noexcept nogil:
        cdef Work work = self.work
        cdef int t, k, count = 0
        cdef double value
        for t in range(self.updates - 1, -1, -1):
            if work.x[self.replaced[t]] != 0:
                _subtract(&self.multipliers, &self.eta[t], work.x[self.replaced[t]], &work)
        k = _before(&work, self.m)
        while k != NONE:
            value, work.x[k] = work.x[k], 0
            if not fabs(value) <= least:
                y[self.pivot_row[k]], support[count] = value, self.pivot_row[k]
                count += 1
                _subtract(&self.multipliers, &self.lower_rows[k], value, &work)
            k = _before(&work, k)
        self.work = work
        self._clear_marks()
        return count

    cdef void _begin_row(self, int position) noexcept nogil:
        """Solve U' z = e_position, and keep z for an update."""
        self.work.x[position], self.leaving = 1, position
        _mark(&self.work, position)
        self._through_upper_rows(self.negligible)
        self.leaving_length = _gather(&self.work, self.m, 0, self.leaving_row)

    cdef void _clear_marks(self) noexcept nogil:
        self.effort += self.m - self.work.credit + (2 * self.m if self.work.credit < 0 else 0)
        memset(self.work.marks, 0, (self.m // 64 + 1) * sizeof(uint64_t))
        _mark(&self.work, self.m)
        self.work.credit = self.m

    cdef bint update(self, int position, double pivot) except -1 nogil:
        """Replace a position by the last entering column; False if the factors are now unsound."""
        cdef Line* eta = &self.eta[self.updates]
        cdef double old = self.diagonal[position]
        cdef double* x = self.work.x
        cdef Entry entry
        cdef int k
        if self.leaving != position:
            self._begin_row(position)
            for k in range(self.leaving_length):
                x[self.leaving_row[k].index] = 0
            self._clear_marks()
        open_line(&self.multipliers, eta, self.leaving_length)
        for k in range(self.leaving_length):
            entry = self.leaving_row[k]
            if entry.index != position:
                put(&self.multipliers, eta, entry.index, -old * entry.value)

        detach(&self.columns, self.upper, position, self.upper_rows)
        detach(&self.columns, self.upper_rows, position, self.upper)
        if self.upper[position].room < self.spike_length:
            open_line(&self.columns, &self.upper[position], self.spike_length)
        for k in range(self.spike_length):
            entry = self.spike[k]
            x[entry.index] = entry.value
            if entry.index != position:
                link(&self.columns, self.upper, position, self.upper_rows, entry.index, entry.value)
        self.diagonal[position] = x[position] - _dot(&self.multipliers, eta, x)
        for k in range(self.spike_length):
            x[self.spike[k].index] = 0

        self.replaced[self.updates], self.last_update[position] = position, self.updates
        self.updates, self.leaving = self.updates + 1, NONE
        self.added += self.spike_length + eta.length
        self.effort += VISIT_EFFORT * (self.spike_length + self.updates)
        # The determinant changes by the factor `pivot`, which gives a check.
        return fabs(self.diagonal[position] - pivot * old) <= DISAGREEMENT * fabs(pivot * old)

    cdef bint is_stale(self) noexcept nogil:
        """Tell whether the updates have come to cost more than a new factorization.

        Each pivot since has read what the earlier ones added, about once.
        """
        if self.updates == self.most_updates:
            return True
        return self.updates > LEAST_UPDATES and self.updates * self.added > 2 * self.factor_effort


cdef inline void _substitute(BasisFactor factors, int k, double least, Work* work) noexcept nogil:
    """Take one step of a solve with U'."""
    if fabs(work.x[k]) <= least:
        work.x[k] = 0
    else:
        work.x[k] /= factors.diagonal[k]
        _subtract(&factors.columns, &factors.upper_rows[k], work.x[k], work)


cdef inline bint _finish(
    BasisFactor factors, int k, double least, Work* work, double* x, int* listed
) noexcept nogil:
    """Take one step of a solve with U, and tell whether it gave an entry of x."""
    cdef double value = work.x[k]
    work.x[k] = 0
    if fabs(value) <= least:
        return False
    x[k], listed[0] = value / factors.diagonal[k], k
    _subtract(&factors.columns, &factors.upper[k], x[k], work)
    return True
