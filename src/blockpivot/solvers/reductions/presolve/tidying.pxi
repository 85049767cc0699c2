# The passes of tidying.py, and the record that takes multipliers back through them.

cdef enum:
    MOST_PASSES = 30  # nested atoms need only a pass or two each
    BOUND, COPY, MERGE

# A derived bound must gain this share of its terms to take a multiplier from a stated one.
cdef double LEAST_GAIN = 1e-14


cdef struct Removal:
    int kind, row
    int target  # the column that the row bounds or defines, or the row that it joins
    double factor  # its entry in that column, or its ratio to that row
    double lower, upper  # the limits that it gave the target, or NaN


cdef struct Reading:  # of a row, with the fixed variables as constants
    int count  # of the other entries; no more than three are looked for
    int places[2]
    double constant, terms


cdef struct Column:
    int rows  # that are open and hold it
    int held_up, held_down  # those that limit it from below, and from above
    bint is_copied, lower_has_row, upper_has_row


@cython.final
@cython.no_gc
cdef class Tidying(Arena):
    """The limits as the removals leave them, and which rows stay open.

    Variable j is `slopes[j]` times variable `sources[j]`, plus `offsets[j]`. If a row cannot hold,
    the passes end there, with that row and the side of its limit in `conflict`.
    """

    cdef readonly object lb, ub, row_lb, row_ub, open_rows, sources, slopes, offsets, conflict
    cdef object problem
    cdef Rows A, P
    cdef const double* q
    cdef double* lower
    cdef double* upper
    cdef double* row_lower
    cdef double* row_upper
    cdef signed char* is_open
    cdef Column* columns
    cdef Removal* removals
    cdef int removed

    def __init__(self, problem, bint merges_rows):
        self.problem = problem
        read_rows(problem.A, &self.A)
        read_rows(problem.P, &self.P)
        cdef int i, _, before, m = self.A.count, n = self.A.width
        self.lb, self.ub = problem.lb.copy(), problem.ub.copy()
        self.row_lb, self.row_ub = problem.row_lb.copy(), problem.row_ub.copy()
        self.sources = np.arange(n, dtype=np.int32)
        self.slopes, self.offsets, self.open_rows = np.ones(n), np.zeros(n), np.zeros(m, bool)
        self.lower, self.upper = doubles_of(self.lb), doubles_of(self.ub)
        self.row_lower, self.row_upper = doubles_of(self.row_lb), doubles_of(self.row_ub)
        self.q, self.is_open = doubles_of(problem.q), flags_of(self.open_rows)
        self.columns = <Column*> self.take(n, sizeof(Column))
        self.removals = <Removal*> self.take(m, sizeof(Removal))

        # Rows of one entry go first, so that each can own its bound even if the variable is fixed.
        for i in range(m):
            if self.row_lower[i] > -INFINITY or self.row_upper[i] < INFINITY:
                self._count(i, 1)
                if self.A.starts[i + 1] == self.A.starts[i] + 1 and self.conflict is None:
                    self._bound(i, Reading(1, [self.A.starts[i], 0], 0, 0))
        for _ in range(MOST_PASSES):
            before = self.removed
            self._fix_slack_columns()
            for i in range(m):
                if self.is_open[i] and self.conflict is None:
                    self._reduce(i)
            if self.removed == before:
                break
        self._shift_limits()
        if merges_rows and self.conflict is None:
            self._merge_parallel_rows()

    def move_to_rows(self, row_duals, bound_duals, point):
        """Give the removed rows their multipliers, in place, from those of the bounds.

        A row takes one only if the point is on its limit. A Farkas vector has no point.
        """
        cdef double* y = doubles_of(row_duals)
        cdef double* z = doubles_of(bound_duals)
        cdef const double* x = NULL if point is None else doubles_of(point)
        cdef Removal step
        cdef double dual, limit
        cdef int k
        # Whenever a copy was removed, its cost counts in the multiplier of its source.
        for k in range(self.removed):
            step = self.removals[k]
            if step.kind == COPY:
                self._add_dual(step.row, z[step.target] / step.factor, y, z, False)
        for k in range(self.removed - 1, -1, -1):
            step = self.removals[k]
            dual = y[step.target] if step.kind == MERGE else z[step.target]
            limit = step.lower if dual > 0 else step.upper
            if dual == 0 or limit != limit:
                continue
            if step.kind == MERGE:
                self._add_dual(step.target, -dual, y, z, True)
                self._add_dual(step.row, dual / step.factor, y, z, True)
            elif x == NULL or x[step.target] == limit:
                self._add_dual(step.row, dual / step.factor, y, z, True)
                z[step.target] = 0

    def move_from_rows(self, point, row_duals):
        """Put each variable on the bound whose row has a dual, and join merged rows' duals."""
        cdef double* x = doubles_of(point)
        cdef double* y = doubles_of(row_duals)
        cdef Removal step
        cdef double dual
        cdef int k
        for k in range(self.removed):
            step = self.removals[k]
            dual = y[step.row] * step.factor
            if step.kind == MERGE:
                y[step.target] += dual
            elif dual > 0 and step.lower == step.lower:
                x[step.target] = self.lower[step.target]
            elif dual < 0 and step.upper == step.upper:
                x[step.target] = self.upper[step.target]

    cdef void _add_dual(self, int i, double dual, double* y, double* z, bint only_fixed) noexcept:
        cdef int p
        y[i] += dual
        for p in range(self.A.starts[i], self.A.starts[i + 1]):
            if not (only_fixed and self._can_move(p)):
                z[self.A.columns[p]] -= dual * self.A.values[p]

    cdef inline bint _can_move(self, int entry) noexcept:
        return self.lower[self.A.columns[entry]] < self.upper[self.A.columns[entry]]

    cdef void _count(self, int i, int change) noexcept:
        """Open or close a row."""
        cdef int below = change * (self.row_lower[i] > -INFINITY)
        cdef int above = change * (self.row_upper[i] < INFINITY)
        cdef Column* column
        cdef int p, rises
        self.is_open[i] = change > 0
        for p in range(self.A.starts[i], self.A.starts[i + 1]):
            column, rises = self.columns + self.A.columns[p], self.A.values[p] > 0
            column.rows += change
            column.held_up += above + rises * (below - above)
            column.held_down += below + rises * (above - below)

    cdef void _remove(self, Removal removal) noexcept:
        self._count(removal.row, -1)
        self.removals[self.removed] = removal
        self.removed += 1

    cdef void _fix_slack_columns(self) noexcept:
        """Fix a variable at a bound if moving there harms neither a row nor the objective."""
        cdef Column column
        cdef int j
        for j in range(self.A.width):
            column = self.columns[j]
            if column.is_copied or (column.held_up > 0) == (column.held_down > 0):
                continue
            if column.held_up and self.q[j] <= 0 and self.upper[j] < INFINITY:
                if not is_curved(&self.P, j):
                    self.lower[j] = self.upper[j]
            elif column.held_down and self.q[j] >= 0 and self.lower[j] > -INFINITY:
                if not is_curved(&self.P, j):
                    self.upper[j] = self.lower[j]

    cdef int _reduce(self, int i) except -1:
        cdef Reading row = Reading(0, [0, 0], 0, 0)
        cdef double term, shortfall, excess
        cdef int p
        for p in range(self.A.starts[i], self.A.starts[i + 1]):
            if not self._can_move(p):
                term = self.A.values[p] * self.lower[self.A.columns[p]]
                row.constant += term
                row.terms += fabs(term)
            elif row.count == 2:
                return 0
            else:
                row.places[row.count] = p
                row.count += 1
        if row.count == 1:
            self._bound(i, row)
        elif row.count == 0:
            shortfall, excess = self.row_lower[i] - row.constant, row.constant - self.row_upper[i]
            if max(shortfall, excess) > ROW_ROUNDING * row.terms:
                self.conflict = i, 1.0 if shortfall > 0 else -1.0
            else:
                self._remove(Removal(BOUND, i, 0, 1, NAN, NAN))
        elif self.row_lower[i] == self.row_upper[i]:
            self._copy(i, row)
        return 0

    cdef int _bound(self, int i, Reading row) except -1:
        cdef int j = self.A.columns[row.places[0]]
        cdef Column* column = self.columns + j
        cdef double a = self.A.values[row.places[0]], spread = row.terms / fabs(a)
        # Adding zero turns -0.0, which would show in the solution, into 0.0.
        cdef double low = (self.row_lower[i] - row.constant) / a + 0.0
        cdef double high = (self.row_upper[i] - row.constant) / a + 0.0
        if a < 0:
            low, high = high, low
        if not (low < INFINITE_BOUND and high > -INFINITE_BOUND):
            return 0  # a bound that leaves only what counts as infinity is beyond every method
        if low - self.upper[j] > ROW_ROUNDING * (fabs(self.upper[j]) + spread):
            self.conflict = i, 1.0 if a > 0 else -1.0
            return 0
        if self.lower[j] - high > ROW_ROUNDING * (fabs(self.lower[j]) + spread):
            self.conflict = i, -1.0 if a > 0 else 1.0
            return 0
        low, high = min(low, self.upper[j]), max(high, self.lower[j])
        cdef Removal removal = Removal(BOUND, i, j, a, NAN, NAN)
        if _tightens(low - self.lower[j], spread, column.lower_has_row):
            self.lower[j] = removal.lower = low
            column.lower_has_row = True
        if _tightens(self.upper[j] - high, spread, column.upper_has_row):
            self.upper[j] = removal.upper = high
            column.upper_has_row = True
        self._remove(removal)
        return 0

    cdef inline bint _is_loose(self, int entry) noexcept:
        """Tell whether a variable is free and in no other row. A source stays, to end chains."""
        cdef int j = self.A.columns[entry]
        return (
            self.columns[j].rows == 1 and not self.columns[j].is_copied
            and self.lower[j] == -INFINITY and self.upper[j] == INFINITY
        )

    cdef void _copy(self, int i, Reading row) noexcept:
        cdef int own = row.places[0], other = row.places[1]
        if not self._is_loose(own) or (
            self._is_loose(other) and fabs(self.A.values[other]) > fabs(self.A.values[own])
        ):
            own, other = other, own
        if not self._is_loose(own):
            return
        cdef int t = self.A.columns[own]
        ints_of(self.sources)[t] = self.A.columns[other]
        doubles_of(self.slopes)[t] = -self.A.values[other] / self.A.values[own]
        doubles_of(self.offsets)[t] = _less(self.row_lower[i], row) / self.A.values[own]
        self.columns[self.A.columns[other]].is_copied = True
        self._remove(Removal(COPY, i, t, self.A.values[own], NAN, NAN))

    cdef void _shift_limits(self) noexcept:
        """Move the terms of the fixed variables into the limits of the open rows."""
        cdef Reading row
        cdef double term
        cdef int i, p
        for i in range(self.A.count):
            row.constant = row.terms = 0
            for p in range(self.A.starts[i], self.A.starts[i + self.is_open[i]]):
                if not self._can_move(p):
                    term = self.A.values[p] * self.lower[self.A.columns[p]]
                    row.constant += term
                    row.terms += fabs(term)
            self.row_lower[i] = _less(self.row_lower[i], row)
            self.row_upper[i] = _less(self.row_upper[i], row)

    cdef int _merge_parallel_rows(self) except -1:
        """Find the inequalities that are multiples of an earlier one, by a table of hashes."""
        cdef size_t slot, size = 2 * <size_t> self.A.count + 1
        cdef int* table = self.ints(size)  # a row's index plus one
        cdef uint64_t* hashes = <uint64_t*> self.take(self.A.count, sizeof(uint64_t))
        cdef int i
        for i in range(self.A.count):
            if not (self.is_open[i] and self.row_lower[i] < self.row_upper[i]):
                continue
            hashes[i] = self._hash(i)
            slot = hashes[i] % size
            # Bounded: the table is at most half full.
            while table[slot] and hashes[table[slot] - 1] != hashes[i]:
                slot = (slot + 1) % size
            if table[slot]:
                self._merge(i, table[slot] - 1)
            else:
                table[slot] = i + 1
        self.release(hashes)
        self.release(table)
        return 0

    cdef uint64_t _hash(self, int i) noexcept:
        """Hash the entries' ratios to the first, in single precision so that rounding is lost."""
        cdef uint64_t key = 0
        cdef uint32_t bits
        cdef double unit = 0
        cdef float ratio
        cdef int p
        for p in range(self.A.starts[i], self.A.starts[i + 1]):
            if self._can_move(p):
                unit = unit or 1 / self.A.values[p]
                ratio = <float> (self.A.values[p] * unit)
                memcpy(&bits, &ratio, sizeof(float))
                key += bits + (<uint64_t> self.A.columns[p] << 32)
                key = (key ^ (key >> 29)) * 0x9E3779B97F4A7C15ULL  # 2^64 over the golden ratio
        return key

    cdef void _merge(self, int i, int kept) noexcept:
        """Give a row's limits to an earlier one, if the two are parallel and do not cross."""
        cdef int p, k = self.A.starts[kept], end = self.A.starts[kept + 1]
        cdef double ratio = 0
        for p in range(self.A.starts[i], self.A.starts[i + 1]):
            if not self._can_move(p):
                continue
            k = self._next_movable(k, end)
            if k == end or self.A.columns[k] != self.A.columns[p]:
                return
            ratio = ratio or self.A.values[p] / self.A.values[k]
            if not is_multiple(self.A.values[p], ratio, self.A.values[k]):
                return
            k += 1
        cdef double low = self.row_lower[i] / ratio + 0.0, high = self.row_upper[i] / ratio + 0.0
        if ratio < 0:
            low, high = high, low
        if self._next_movable(k, end) < end or not (
            low <= min(self.row_upper[kept], INFINITE_BOUND)
            and high >= max(self.row_lower[kept], -INFINITE_BOUND)
        ):
            return
        cdef Removal removal = Removal(MERGE, i, kept, ratio, NAN, NAN)
        if low > self.row_lower[kept]:
            self.row_lower[kept] = removal.lower = low
        if high < self.row_upper[kept]:
            self.row_upper[kept] = removal.upper = high
        self._remove(removal)

    cdef inline int _next_movable(self, int entry, int end) noexcept:
        # Bounded: one pass over a row.
        while entry < end and not self._can_move(entry):
            entry += 1
        return entry


cdef inline bint _tightens(double gain, double spread, bint has_row) noexcept:
    """A plain row wins a tie with a stated bound, since a row is where users look for the dual."""
    return gain > LEAST_GAIN * spread or (gain == 0 and spread == 0 and not has_row)


cdef inline double _less(double limit, Reading row) noexcept:
    """Return a limit less the row's constant. What is left of their rounding could contradict."""
    return 0 if fabs(limit - row.constant) < ROUNDING * row.terms else limit - row.constant
