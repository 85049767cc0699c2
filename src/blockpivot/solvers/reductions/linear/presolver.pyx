"""Remove from an LP the rows and variables that simple arguments settle.

Variables and rows are both lines of one linked matrix, the variables first, and each has limits.
A row's activity is the range of its values over the bounds. The rules are, for a row:

    its activity lies within its limits       drop it
    its activity only just reaches a limit    fix its variables
    it has one entry, or is parallel to one   move its limits there
    it is an equality with two entries        move one variable's bounds to the other; substitute

and for a variable:

    its reduced cost has a known sign         fix it on that bound
    it has no cost and one entry              widen that row's limits by its range
    its rows imply its bounds                 substitute it by an equality, if that adds little fill

Sources: Brearley, Mitra and Williams (1975); Andersen and Andersen (1995). Departures: no bound is
tightened unless its row goes, so the way back needs no basis; and an LP without a solution is only
reduced, to be refuted by a method, unless one row shows the conflict.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, NAN, fabs
from libc.stdint cimport uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy

from blockpivot.models.kernels.memory cimport Arena, doubles_of, ints_of
from blockpivot.models.kernels.system cimport Rows, clip, read_rows
from blockpivot.solvers.linalg.lines cimport (
    Entry, Line, Pool, append, cut, detach, link, open_line, reserve
)

from blockpivot.models import tolerances
from blockpivot.models.sparse_rows import csr_of
from blockpivot.solvers.linalg.deadline import check_deadline
from blockpivot.solvers.reductions.far_bounds import FAR_IF_ROUND

cdef enum:
    NONE = -1
    MOST_ROUNDS = 40  # each reads what the last one changed, and few LPs gain from more than ten
    SHORT_ROW = 50  # a longer row that has changed is not summed again before the next round
    MOST_FILL = 4  # entries that a substitution may add beyond those that it removes
    EFFORT_PER_ENTRY = 30  # bounds the work of all substitutions, which long lines make quadratic

cdef double ROUNDING = tolerances.ROUNDING
cdef double ROW_ROUNDING = tolerances.ROW_ROUNDING
# A sum below this share of its terms is zero. They carry the errors of a few earlier steps.
cdef double CANCELLED = 4 * ROUNDING
# A bound this large may stand for no limit. It stays a bound, so that it can be left out.
cdef double FAR = FAR_IF_ROUND
# A pivot's least share of the largest entry in its row or in its column.
cdef double THRESHOLD = 0.01
# Substitutions may widen the range of the entries by this factor. Along a chain it would explode.
cdef double GROWTH = 1e3

include "postsolve.pxi"


cdef struct Range:  # of a sum: the finite part of each end, and how many of its terms are infinite
    double least, most, least_terms, most_terms
    int unbounded_below, unbounded_above


cdef struct Summary:  # of a row
    Range activity
    double least_dual, most_dual
    bint is_current


cdef inline void _extend(Range* total, double a, double lower, double upper) noexcept nogil:
    """Add a times a number that lies within these limits."""
    cdef double least = min(a * lower, a * upper), most = max(a * lower, a * upper)
    if least == -INFINITY:
        total.unbounded_below += 1
    else:
        total.least, total.least_terms = total.least + least, total.least_terms + fabs(least)
    if most == INFINITY:
        total.unbounded_above += 1
    else:
        total.most, total.most_terms = total.most + most, total.most_terms + fabs(most)


cdef inline double _without(double total, int infinite, double term, double end) noexcept nogil:
    """Return one end of a range without one of its terms. `end` is that end's infinity."""
    if term == end:
        return total if infinite == 1 else end
    return end if infinite else total - term


cdef inline double _finite(double limit) noexcept nogil:
    return fabs(limit) if fabs(limit) < INFINITY else 0


@cython.final
cdef class Presolver(Arena):
    """Reduces an LP whose A is a csr_array without stored zeros.

    `kept` marks the lines that are left, and `costs` and `limits` hold their data. `conflict` is a
    row that cannot reach its lower limit (`side` 1) or its upper one (-1), or else -1.
    """

    cdef readonly object kept, costs, limits
    cdef readonly Postsolve postsolve
    cdef readonly int conflict, side
    cdef int n, size, removed
    cdef long long effort_left
    cdef double smallest, largest  # the sizes allowed for an entry
    cdef Pool pool
    cdef Line* lines
    cdef Summary* summaries
    cdef double* lower
    cdef double* upper
    cdef double* cost
    cdef double* terms  # that were added to a line's limits, whose rounding they bound
    cdef signed char* is_kept
    cdef signed char* is_due
    cdef int* place  # 1 + the place of each index in the line at hand, and otherwise 0

    def __init__(self, problem):
        cdef Rows rows
        read_rows(problem.A, &rows)
        self.n, self.size, self.conflict = rows.width, rows.width + rows.count, NONE
        self.limits = np.concatenate([problem.lb, problem.row_lb, problem.ub, problem.row_ub])
        self.costs, self.kept = problem.q.copy(), np.ones(self.size, bool)
        self.lower, self.cost = doubles_of(self.limits), doubles_of(self.costs)
        self.upper, self.is_kept = self.lower + self.size, <signed char*> ints_of(self.kept)
        self.lines = <Line*> self.take(self.size, sizeof(Line))
        self.summaries = <Summary*> self.take(rows.count, sizeof(Summary))
        self.terms, self.place = self.doubles(self.size), self.ints(self.size)
        self.is_due = self.flags(self.size)
        self.postsolve = Postsolve()
        self.postsolve.n, self.postsolve.size = self.n, self.size
        with nogil:
            self._load(&rows)

    def __dealloc__(self):
        free(self.pool.entries)

    def reduce(self):
        """Apply the rules in rounds, until none applies. Tell whether any did."""
        cdef int _, before
        cdef bint compared = False
        for _ in range(MOST_ROUNDS):
            check_deadline()
            before = self.removed
            with nogil:
                self._round()
                if self.removed == before and self.conflict == NONE and not compared:
                    self._merge_parallel_rows()
                    compared = True
            if self.removed == before or self.conflict != NONE:
                break
        return self.removed > 0

    def matrix(self):
        """Return what is left of A, as a csr_array."""
        cdef int i, j, k, height = 0, width = 0
        cdef const Entry* entries
        cdef int* ends = self.ints(self.size)
        starts = np.zeros(self.size - self.n + 1, np.int32)
        cdef int* first = ints_of(starts)
        for i in range(self.n, self.size):
            if self.is_kept[i]:
                ends[i], first[height + 1] = first[height], first[height] + self.lines[i].length
                height += 1
        values, columns = np.empty(first[height]), np.empty(first[height], np.int32)
        cdef double* value = doubles_of(values)
        cdef int* column = ints_of(columns)
        for j in range(self.n):
            entries = self._entries(j)
            for k in range(self.lines[j].length):
                i = entries[k].index
                value[ends[i]], column[ends[i]] = entries[k].value, width
                ends[i] += 1
            width += self.is_kept[j]
        return csr_of(values, columns, starts[:height + 1], (height, width))

    cdef int _load(self, const Rows* rows) except -1 nogil:
        cdef int i, k, p, entries = rows.starts[rows.count]
        cdef double smallest = INFINITY, largest = 0
        cdef Line* row
        cdef Line* column
        for p in range(entries):
            self.lines[rows.columns[p]].length += 1
            smallest = min(smallest, fabs(rows.values[p]))
            largest = max(largest, fabs(rows.values[p]))
        for i in range(rows.count):
            self.lines[self.n + i].length = rows.starts[i + 1] - rows.starts[i]
        reserve(&self.pool, 2 * <long long> entries)
        cdef Entry* pool = self.pool.entries
        for k in range(self.size):
            open_line(&self.pool, self.lines + k, self.lines[k].length)
            self.is_due[k] = True
        for i in range(rows.count):
            row = self.lines + (self.n + i)
            for k in range(row.room):
                p = rows.starts[i] + k
                column = self.lines + rows.columns[p]
                pool[row.start + k] = Entry(rows.columns[p], column.length, rows.values[p])
                pool[column.start + column.length] = Entry(self.n + i, k, rows.values[p])
                column.length += 1
            row.length = row.room
        self.smallest, self.largest = smallest / GROWTH, largest * GROWTH
        self.effort_left = EFFORT_PER_ENTRY * <long long> entries
        return 0

    cdef int _round(self) except -1 nogil:
        cdef int k
        for k in range(self.n, self.size):
            if self.is_due[k] and self.is_kept[k] and self.conflict == NONE:
                self.is_due[k] = False
                self._reduce_row(k)
        for k in range(self.n):
            if self.is_due[k] and self.is_kept[k] and self.conflict == NONE:
                self.is_due[k] = False
                self._reduce_column(k)
        return 0

    # The rules for rows.

    cdef int _reduce_row(self, int i) except -1 nogil:
        cdef int k, length = self.lines[i].length
        cdef const Entry* entries = self._entries(i)
        cdef Range activity = self._summarise(i).activity
        cdef double least = -INFINITY if activity.unbounded_below else activity.least
        cdef double most = INFINITY if activity.unbounded_above else activity.most
        cdef double lack = self.lower[i] - most, over = least - self.upper[i]
        cdef double lack_terms = activity.most_terms + self.terms[i]
        cdef double over_terms = activity.least_terms + self.terms[i]
        for k in range(length):
            self.is_due[entries[k].index] = True
        if lack > ROW_ROUNDING * lack_terms or over > ROW_ROUNDING * over_terms:
            self.conflict, self.side = i, 1 if lack > 0 else -1
        elif length == 1:
            self._transfer(i, entries[0].index, 1, 0, entries[0].value)
            self._remove(i)
        elif not length or (self.lower[i] <= least and most <= self.upper[i]):
            self._remove(i)
        elif lack >= -ROUNDING * activity.most_terms:
            self._force(i, 1)
        elif over >= -ROUNDING * activity.least_terms:
            self._force(i, -1)
        elif length == 2 and self.lower[i] == self.upper[i]:
            k = self.lines[entries[1].index].length < self.lines[entries[0].index].length
            if not self._substitute_pair(i, k):
                self._substitute_pair(i, 1 - k)
        return 0

    cdef const Summary* _summarise(self, int i) noexcept nogil:
        """Find a row's activity, and the range that variables in no other row leave its dual."""
        cdef Summary* summary = self.summaries + (i - self.n)
        cdef const Entry* entries = self._entries(i)
        cdef Range activity = Range(0, 0, 0, 0, 0, 0)
        cdef int j, k
        cdef double a
        cdef double least = -INFINITY if self.upper[i] < INFINITY else 0
        cdef double most = INFINITY if self.lower[i] > -INFINITY else 0
        if summary.is_current:
            return summary
        for k in range(self.lines[i].length):
            j, a = entries[k].index, entries[k].value
            _extend(&activity, a, self.lower[j], self.upper[j])
            if self.lines[j].length == 1:
                if max(a * self.lower[j], a * self.upper[j]) == INFINITY:
                    most = min(most, self.cost[j] / a)
                if min(a * self.lower[j], a * self.upper[j]) == -INFINITY:
                    least = max(least, self.cost[j] / a)
        summary[0] = Summary(activity, least, most, True)
        return summary

    cdef inline const Summary* _summary_if_cheap(self, int i) noexcept nogil:
        if self.summaries[i - self.n].is_current:
            return self.summaries + (i - self.n)
        return self._summarise(i) if self.lines[i].length <= SHORT_ROW else NULL

    cdef int _force(self, int i, double side) except -1 nogil:
        cdef Step* step = self.postsolve.add(FORCED, NONE, i, side)
        self._keep(i, NONE, &step.row)
        cdef Line row = self.lines[i]
        cdef Entry entry
        cdef int k
        self._remove(i)
        for k in range(row.length):
            entry = self.pool.entries[row.start + k]
            self._fix(
                entry.index, (self.upper if side * entry.value > 0 else self.lower)[entry.index]
            )
        return 0

    cdef bint _substitute_pair(self, int i, int place) except -1 nogil:
        """Substitute one variable of a x + b y = c, if that is safe."""
        cdef Entry own = self._entries(i)[place], other = self._entries(i)[1 - place]
        if self._has_far_bound(own.index) or not self._is_sound_pivot(i, own.index, own.value):
            return False
        self._substitute(i, own.index, own.value)
        self._transfer(own.index, other.index, -own.value, self.lower[i], other.value)
        return True

    cdef int _merge_parallel_rows(self) except -1 nogil:
        """Find them by a hash of their entries, each divided by that of the first variable."""
        cdef int i, k, other, slots = 2 * (self.size - self.n) + 1
        cdef int* table = self.ints(slots)
        cdef uint64_t* hashes = <uint64_t*> self.take(self.size, sizeof(uint64_t))
        cdef double* leads = self.doubles(self.size)
        cdef const Entry* entries
        cdef Entry lead
        for i in range(self.n, self.size):
            if self.lines[i].length < 2:
                continue
            entries = self._entries(i)
            lead = entries[0]
            for k in range(self.lines[i].length):
                lead = entries[k] if entries[k].index < lead.index else lead
            for k in range(self.lines[i].length):
                hashes[i] += _hash(entries[k].index, <float> (entries[k].value / lead.value))
            leads[i], k = lead.value, hashes[i] % slots
            # Bounded: half of the table stays empty.
            while table[k] and hashes[table[k]] != hashes[i]:
                k = (k + 1) % slots
            other = table[k]
            if not other:
                table[k] = i
            elif self._may_merge(i, other, leads[i] / leads[other]):
                self._transfer(i, other, 1, 0, leads[i] / leads[other])
                self._remove(i)
        return 0

    cdef bint _may_merge(self, int i, int other, double ratio) noexcept nogil:
        """Tell whether row i is `ratio` times the other, with limits that meet the other's."""
        cdef double first = self.lower[i] / ratio, second = self.upper[i] / ratio
        cdef const Entry* entries = self._entries(i)
        cdef int k, place
        cdef bint holds = self.lines[i].length == self.lines[other].length
        holds &= min(first, second) <= self.upper[other] and max(first, second) >= self.lower[other]
        self._mark(other, True)
        for k in range(self.lines[i].length):
            place = self.place[entries[k].index]
            holds = holds and place and (
                fabs(entries[k].value - ratio * self._entries(other)[place - 1].value)
                <= ROUNDING / 4 * fabs(entries[k].value)
            )
        self._mark(other, False)
        return holds

    # The rules for variables.

    cdef int _reduce_column(self, int j) except -1 nogil:
        cdef int length = self.lines[j].length
        cdef double value = self._known_value(j), limit
        cdef Entry entry
        if fabs(value) < INFINITY:
            return self._fix(j, value)
        if length != 1:
            return self._substitute_if_free(j)
        entry = self._entries(j)[0]
        if self.cost[j] == 0:
            return 0 if self._has_far_bound(j) else self._absorb(entry.index, j, entry.value)
        # Without bounds, the variable fixes its row's dual, whose sign tells the active limit.
        limit = (self.lower if (self.cost[j] > 0) == (entry.value > 0) else self.upper)[entry.index]
        if fabs(limit) < INFINITY and self._is_implied_free(j):
            if self._is_sound_pivot(entry.index, j, entry.value):
                self.lower[entry.index] = self.upper[entry.index] = limit
                self._substitute(entry.index, j, entry.value)
        return 0

    cdef double _known_value(self, int j) noexcept nogil:
        """Return a value that the variable has in some solution, or one that is not finite."""
        cdef const Entry* entries = self._entries(j)
        cdef const Summary* summary
        cdef Range reduced = Range(self.cost[j], self.cost[j], 0, 0, 0, 0)
        cdef bint may_fall = self.cost[j] >= 0, may_rise = self.cost[j] <= 0
        cdef double a, least, most, value
        cdef int i, k
        if self.lower[j] == self.upper[j]:
            return self.lower[j]
        for k in range(self.lines[j].length):
            i, a = entries[k].index, entries[k].value
            least = -INFINITY if self.upper[i] < INFINITY else 0
            most = INFINITY if self.lower[i] > -INFINITY else 0
            may_fall &= max(a * least, a * most) == 0
            may_rise &= min(a * least, a * most) == 0
            summary = self._summary_if_cheap(i)
            if summary and summary.least_dual <= summary.most_dual:
                least, most = summary.least_dual, summary.most_dual
            _extend(&reduced, -a, least, most)
            if reduced.unbounded_below and reduced.unbounded_above:
                return NAN
        if not reduced.unbounded_below and reduced.least > ROW_ROUNDING * reduced.least_terms:
            return self.lower[j]
        if not reduced.unbounded_above and reduced.most < -ROW_ROUNDING * reduced.most_terms:
            return self.upper[j]
        if may_fall and may_rise:
            return clip(0, self.lower[j], self.upper[j])
        value = self.lower[j] if may_fall else self.upper[j] if may_rise else NAN
        return value if fabs(value) < FAR else NAN

    cdef int _substitute_if_free(self, int j) except -1 nogil:
        """Substitute a variable by its shortest equality, if its bounds do not matter."""
        cdef const Entry* entries = self._entries(j)
        cdef int i, k, best = NONE, shortest = self.size, height = self.lines[j].length
        for k in range(height):
            i = entries[k].index
            if self.lower[i] == self.upper[i] and self.lines[i].length < shortest:
                best, shortest = k, self.lines[i].length
        if best == NONE or (shortest - 2.0) * (height - 2) - 2 > MOST_FILL:
            return 0
        i = entries[best].index
        if self._is_implied_free(j) and self._is_sound_pivot(i, j, entries[best].value):
            self._substitute(i, j, entries[best].value)
        return 0

    cdef bint _is_implied_free(self, int j) noexcept nogil:
        """Tell whether the rows, with the other variables' bounds, keep this one within its own."""
        cdef const Entry* entries = self._entries(j)
        cdef const Summary* summary
        cdef bint has_floor = self.lower[j] == -INFINITY, has_ceiling = self.upper[j] == INFINITY
        cdef double a, least, most, low, high
        cdef int i, k
        for k in range(self.lines[j].length):
            if has_floor and has_ceiling:
                break
            i, a = entries[k].index, entries[k].value
            summary = self._summary_if_cheap(i)
            if summary:
                least = min(a * self.lower[j], a * self.upper[j])
                most = max(a * self.lower[j], a * self.upper[j])
                # The range that the row leaves for a x_j.
                low = self.lower[i] - _without(
                    summary.activity.most, summary.activity.unbounded_above, most, INFINITY
                )
                high = self.upper[i] - _without(
                    summary.activity.least, summary.activity.unbounded_below, least, -INFINITY
                )
                has_floor |= low >= least if a > 0 else high <= most
                has_ceiling |= high <= most if a > 0 else low >= least
        return has_floor and has_ceiling

    cdef inline bint _has_far_bound(self, int j) noexcept nogil:
        return max(_finite(self.lower[j]), _finite(self.upper[j])) >= FAR

    cdef bint _is_sound_pivot(self, int i, int j, double pivot) noexcept nogil:
        self.effort_left -= self.lines[i].length + self.lines[j].length
        if self.effort_left < 0:
            return False
        cdef (double, double) row = self._sizes(i), column = self._sizes(j)
        pivot = fabs(pivot)
        return (
            pivot >= THRESHOLD * min(row[1], column[1])
            and row[1] * column[1] <= self.largest * pivot
            and row[0] * column[0] >= self.smallest * pivot
        )

    cdef (double, double) _sizes(self, int line) noexcept nogil:
        """Return the least and the greatest size of a line's entries."""
        cdef const Entry* entries = self._entries(line)
        cdef double least = INFINITY, most = 0
        cdef int k
        for k in range(self.lines[line].length):
            least, most = min(least, fabs(entries[k].value)), max(most, fabs(entries[k].value))
        return least, most

    # The changes, each with its step.

    cdef int _fix(self, int j, double value) except -1 nogil:
        cdef Step* step = self._record(FIXED, j, NONE, 0)
        cdef const Entry* entries = self._entries(j)
        cdef int k
        step.lower = value
        for k in range(self.lines[j].length):
            self._shift(entries[k].index, entries[k].value * value, entries[k].value * value)
        self._remove(j)
        return 0

    cdef int _absorb(self, int i, int j, double a) except -1 nogil:
        self.effort_left -= self.lines[i].length
        if self.effort_left >= 0:
            self._record(ABSORBED, j, i, a)
            self._shift(
                i, max(a * self.lower[j], a * self.upper[j]),
                min(a * self.lower[j], a * self.upper[j]),
            )
            self._remove(j)
        return 0

    cdef int _transfer(
        self, int source, int target, double factor, double constant, double divisor
    ) except -1 nogil:
        """Limit `target`, which is (factor * source + constant) / divisor, as the source is.

        The source wins a tie, since a row is where users look for the dual.
        """
        cdef Step* step = self.postsolve.add(TRANSFERRED, target, source, factor / divisor)
        cdef double first = factor * self.lower[source], second = factor * self.upper[source]
        first = _net(first + constant, fabs(constant)) / divisor + 0.0
        second = _net(second + constant, fabs(constant)) / divisor + 0.0
        cdef double lower = min(first, second), upper = max(first, second)
        cdef bint tightens = lower > self.lower[target] or upper < self.upper[target]
        step.lower = step.upper = NAN
        if lower >= self.lower[target] and lower > -INFINITY:
            step.lower = self.lower[target] = min(lower, self.upper[target])
        if upper <= self.upper[target] and upper < INFINITY:
            step.upper = self.upper[target] = max(upper, self.lower[target])
        self.terms[target] += (self.terms[source] * fabs(factor) + fabs(constant)) / fabs(divisor)
        self._touch(target)
        if target < self.n and tightens:
            self.effort_left -= self.lines[target].length
            self._touch_crossing(target)
        return 0

    cdef int _substitute(self, int i, int j, double pivot) except -1 nogil:
        """Subtract from the other rows, and from the costs, the multiples of i that remove j."""
        cdef const Step* step = self._record(SUBSTITUTED, j, i, pivot)
        cdef const Entry* row = self.postsolve.pool.entries + step.row.start
        cdef const Entry* column = self.postsolve.pool.entries + step.column.start
        cdef long long by_rows = 0, by_columns = 0
        cdef double term
        cdef int k
        self._remove(i)
        self._remove(j)
        for k in range(step.row.length):
            term = step.cost * (row[k].value / pivot)
            self.cost[row[k].index] = _net(self.cost[row[k].index] - term, fabs(term))
            by_columns += self.lines[row[k].index].length
        for k in range(step.column.length):
            term = step.row_lower * (column[k].value / pivot)
            self._shift(column[k].index, term, term)
            by_rows += self.lines[column[k].index].length
        # Go through the lines that are shorter to search.
        self.effort_left -= min(by_rows, by_columns)
        if by_rows <= by_columns:
            for k in range(step.column.length):
                self._subtract(column[k].index, column[k].value / pivot, row, step.row.length)
        else:
            for k in range(step.row.length):
                self._subtract(row[k].index, row[k].value / pivot, column, step.column.length)
        return 0

    cdef int _subtract(self, int line, double a, const Entry* other, int count) except -1 nogil:
        """Subtract a multiple of some entries from a line."""
        cdef int k, place
        cdef double term
        cdef Entry* entry
        self._mark(line, True)
        for k in range(count):
            place, term = self.place[other[k].index], a * other[k].value
            if place:
                entry = self._entries(line) + (place - 1)
                entry.value = _net(entry.value - term, fabs(term))
                self._entries(entry.index)[entry.twin].value = entry.value
            elif term != 0:
                link(&self.pool, self.lines, line, self.lines, other[k].index, -term)
        self._mark(line, False)
        for place in range(self.lines[line].length - 1, -1, -1):
            entry = self._entries(line) + place
            if entry.value == 0:
                cut(&self.pool, self.lines + entry.index, entry.twin, self.lines)
                cut(&self.pool, self.lines + line, place, self.lines)
        return 0

    cdef void _shift(self, int i, double from_lower, double from_upper) noexcept nogil:
        """Subtract from a row's limits."""
        self.terms[i] += max(_finite(from_lower), _finite(from_upper))
        self.lower[i] = _net(self.lower[i] - from_lower, fabs(from_lower))
        self.upper[i] = _net(self.upper[i] - from_upper, fabs(from_upper))

    cdef void _remove(self, int line) noexcept nogil:
        cdef const Entry* entries = self._entries(line)
        cdef int k, length = self.lines[line].length
        self._touch_crossing(line)
        detach(&self.pool, self.lines, line, self.lines)
        self.is_kept[line] = False
        self.removed += 1
        for k in range(length if line >= self.n else 0):
            if self.lines[entries[k].index].length == 1:  # it now limits that row's dual
                self._touch_crossing(entries[k].index)

    cdef Step* _record(self, Kind kind, int j, int i, double entry) except NULL nogil:
        """Add a step that removes a variable, with its data and those of its row, if it has one."""
        cdef Step* step = self.postsolve.add(kind, j, i, entry)
        step.cost, step.lower, step.upper = self.cost[j], self.lower[j], self.upper[j]
        self._keep(j, i, &step.column)
        if i != NONE:
            step.row_lower, step.row_upper = self.lower[i], self.upper[i]
            self._keep(i, j, &step.row)
        return step

    cdef int _keep(self, int line, int skipped, Line* copy) except -1 nogil:
        cdef const Entry* entries = self._entries(line)
        cdef int k
        open_line(&self.postsolve.pool, copy, self.lines[line].length)
        for k in range(self.lines[line].length):
            if entries[k].index != skipped:
                append(&self.postsolve.pool, copy, entries[k].index, entries[k].value)
        return 0

    cdef inline void _touch(self, int line) noexcept nogil:
        self.is_due[line] = True
        if line >= self.n:
            self.summaries[line - self.n].is_current = False

    cdef void _touch_crossing(self, int line) noexcept nogil:
        cdef int k
        for k in range(self.lines[line].length):
            self._touch(self._entries(line)[k].index)

    cdef void _mark(self, int line, bint on) noexcept nogil:
        cdef int k
        for k in range(self.lines[line].length):
            self.place[self._entries(line)[k].index] = k + 1 if on else 0

    cdef inline Entry* _entries(self, int line) noexcept nogil:
        return self.pool.entries + self.lines[line].start


cdef inline uint64_t _hash(int index, float value) noexcept nogil:
    """Mix the bits by a multiplication with 2^64 over the golden ratio, and a shift, twice."""
    cdef uint32_t bits
    memcpy(&bits, &value, sizeof(float))
    cdef uint64_t mixed = (<uint64_t> index << 32 | bits) * 0x9E3779B97F4A7C15ULL
    mixed = (mixed ^ mixed >> 32) * 0x9E3779B97F4A7C15ULL
    return mixed ^ mixed >> 32
