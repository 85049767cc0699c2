"""Undo a modelling language's way of writing a QP, in a few passes and without any fill.

    A row with one movable variable           becomes a bound,
    a variable that nothing holds back        is fixed at its bound,
    a'x >= l1 and -a'x >= l2                  become one row with two limits,
    wu + a'x >= l1 and wu - a'x >= l2         become a'x - |w|(p - m) = (l1 - l2)/2 with p, m >= 0,
                                              where u = (l1 + l2)/2w + sign(w)(p + m),
    a free t with one row, at + bx = l,       is substituted if no other variable curves with it.

The fourth is an absolute value. It matters most: the free u would be a zero pivot of the Newton
equations, between two rows that cancel. The reductions are those of Andersen and Andersen (1995).
Presolve does more, but its fixed cost is that of a small problem's whole solve. This form maps back
neither starts nor certificates, and leaves a problem with a conflict as it is.
"""

import numpy as np

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, copysign, fabs
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from blockpivot.models.kernels.memory cimport Arena, doubles_of, ints_of, new_vector
from blockpivot.models.kernels.scans cimport in_kernel_layout
from blockpivot.models.kernels.system cimport Rows, clip, read_rows
from blockpivot.models.verification.row_system cimport RowSystem, sized_vector

from blockpivot.models import tolerances
from blockpivot.models.inputs import INFINITE_BOUND
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import as_csr, csr_of

cnp.import_array()

cdef enum:
    NONE = -1
    MOST_PASSES = 6  # each reads all the rows, and a nested atom needs only one or two
    MOST_ROWS_OF_U = 4  # each of them gains an entry; a u in more is the maximum of many values

cdef enum:  # what became of a variable
    KEPT = 0
    FIXED = 1
    SPLIT = 2  # the u of an absolute value
    COPY = 3

cdef enum:  # what is known of a variable
    CURVED = 1
    COUPLED = 2  # by an entry of P off the diagonal
    HELD_UP = 4  # a row may stop it from falling
    HELD_DOWN = 8
    SPOKEN_FOR = 16  # it is inside an absolute value, and so cannot be the u of another

cdef double ROUNDING = tolerances.ROUNDING
cdef double NO_LIMIT = INFINITE_BOUND


cdef struct Step:  # a row that is gone
    int row
    int column  # the variable that it bounds or defines, if any
    int partner  # the row that it joined, or the original of a copy
    double entry  # of that variable in the row


def compact_form(problem):
    """Return the form, or None if it would be the same, empty or in conflict."""
    cdef CompactForm form = CompactForm(problem)
    with nogil:
        if not form._find_bounds():
            form.steps_taken = 0
        else:
            form._pair_rows()
            form._find_copies()
    return form if form.steps_taken and form._build() else None


cdef inline double _cleared(double total, double terms) noexcept nogil:
    """Make zero what is nothing but rounding, which would pass for data."""
    return 0 if fabs(total) <= ROUNDING * terms else total


@cython.final
cdef class CompactForm(Arena):
    """Its `problem` has the same solutions, and `restore` maps them back."""

    cdef readonly object problem
    cdef RowSystem given
    cdef object pinned
    cdef Rows A
    cdef int n, m, width, height
    cdef int steps_taken, first_pair, first_copy  # bounds come first
    cdef Step* steps
    # These run over the variables and then the rows.
    cdef double* lower
    cdef double* upper
    cdef int* place  # in the compact problem, or NONE
    # These run over the variables.
    cdef signed char* fate
    cdef signed char* traits
    cdef int* counts  # of entries in the rows that are left
    cdef int* owners  # the row behind each lower bound, then each upper one
    cdef double* origin  # x where the compact variables are zero
    cdef double* slope  # of u by its two parts, or of a copy by its original
    cdef double* curvature
    cdef int* split_in  # by row: the u whose absolute value it holds

    def __init__(self, problem):
        cdef int k, n, m
        self.given, self.pinned = RowSystem(problem), in_kernel_layout(as_csr(problem.A))
        read_rows(self.pinned, &self.A)
        self.n, self.m = n, m = self.given.n, self.given.m
        self.lower, self.upper = self.doubles(n + m), self.doubles(n + m)
        memcpy(self.lower, self.given.lower, (n + m) * sizeof(double))
        memcpy(self.upper, self.given.upper, (n + m) * sizeof(double))
        self.steps, self.place = <Step*> self.take(m, sizeof(Step)), self.ints(n + m)
        self.fate, self.traits, self.counts = self.flags(n), self.flags(n), self.ints(n)
        self.origin, self.slope, self.curvature = self.doubles(n), self.doubles(n), self.doubles(n)
        self.owners, self.split_in = self.ints(2 * n), self.ints(m)
        memset(self.owners, NONE, 2 * n * sizeof(int))
        memset(self.split_in, NONE, m * sizeof(int))
        for k in range(n):
            self._read_curvature(k)
            if self.lower[k] == self.upper[k]:
                self._fix(k, self.lower[k])

    cdef void _read_curvature(self, int j) noexcept nogil:
        cdef const Rows* P = &self.given.P
        cdef Py_ssize_t p, first = P.starts[j] if P.starts else <Py_ssize_t> j * P.width
        for p in range(first, P.starts[j + 1] if P.starts else first + P.width):
            if P.values[p] == 0:
                continue
            if (P.columns[p] if P.starts else p - first) != j:
                self.traits[j] |= CURVED | COUPLED
                return
            self.traits[j], self.curvature[j] = CURVED, P.values[p]

    cdef inline void _fix(self, int j, double value) noexcept nogil:
        self.fate[j], self.origin[j] = FIXED, value
        # A bound that moves here, with no row behind it, has no dual to give to one.
        if self.lower[j] != value:
            self.owners[j] = NONE
        if self.upper[j] != value:
            self.owners[self.n + j] = NONE
        self.lower[j] = self.upper[j] = value

    cdef inline bint _moves(self, int p) noexcept nogil:
        return self.A.values[p] != 0 and self.fate[self.A.columns[p]] != FIXED

    cdef inline bint _is_left(self, int i) noexcept nogil:
        return self.place[self.n + i] != NONE

    cdef inline void _remove(self, int i, int column, int partner, double entry) noexcept nogil:
        self.steps[self.steps_taken], self.place[self.n + i] = Step(i, column, partner, entry), NONE
        self.steps_taken += 1

    cdef (double, double) _limits(self, int i) noexcept nogil:
        """Return the limits of a row, less its value at the origin."""
        cdef double term, shift = 0, terms = 0
        cdef int p
        for p in range(self.A.starts[i], self.A.starts[i + 1]):
            term = self.A.values[p] * self.origin[self.A.columns[p]]
            shift, terms = shift + term, terms + fabs(term)
        i += self.n
        return _cleared(self.lower[i] - shift, terms), _cleared(self.upper[i] - shift, terms)

    cdef bint _find_bounds(self) noexcept nogil:
        """Absorb rows and fix variables in turn. Returns False at a conflict."""
        cdef int i, p, last = 0, movable
        for _ in range(MOST_PASSES):
            for i in range(self.m):
                if not self._is_left(i):
                    continue
                movable = 0
                for p in range(self.A.starts[i], self.A.starts[i + 1]):
                    if self._moves(p):
                        movable, last = movable + 1, p
                        if movable > 1:
                            break
                if movable <= 1 and not self._absorb(i, last if movable else NONE):
                    return False
            if not self._fix_what_is_not_held():
                break
        return True

    cdef bint _absorb(self, int i, int p) noexcept nogil:
        """Make a bound of a row, whose one movable entry is at p."""
        cdef double low, high
        low, high = self._limits(i)
        if p == NONE:
            self._remove(i, NONE, NONE, 0)
            return low <= 0 <= high
        cdef int j = self.A.columns[p]
        cdef double entry = self.A.values[p]
        self._remove(i, j, NONE, entry)
        # Adding zero turns -0.0, which would show in the solution, into 0.0.
        low, high = low / entry + 0.0, high / entry + 0.0
        low, high = min(low, high), max(low, high)
        # A row wins a tie, since a row is where users look for the dual.
        if low >= self.lower[j] and low > -INFINITY:
            self.lower[j], self.owners[j] = low, i
        if high <= self.upper[j] and high < INFINITY:
            self.upper[j], self.owners[self.n + j] = high, i
        if self.lower[j] == self.upper[j]:
            self._fix(j, self.lower[j])
        return self.lower[j] <= self.upper[j] and low < NO_LIMIT and high > -NO_LIMIT

    cdef bint _fix_what_is_not_held(self) noexcept nogil:
        """Such is the u of -u <= x <= u, u <= 1. Also count each variable's entries."""
        cdef int i, j, p, held, rising, falling
        cdef bint found = False
        for j in range(self.n):
            self.counts[j], self.traits[j] = 0, self.traits[j] & (CURVED | COUPLED)
        for i in range(self.m):
            if not self._is_left(i):
                continue
            rising = falling = 0
            if self.lower[self.n + i] > -INFINITY:
                rising, falling = HELD_UP, HELD_DOWN
            if self.upper[self.n + i] < INFINITY:
                rising, falling = rising | HELD_DOWN, falling | HELD_UP
            for p in range(self.A.starts[i], self.A.starts[i + 1]):
                if self.A.values[p] != 0:
                    self.traits[self.A.columns[p]] |= rising if self.A.values[p] > 0 else falling
                    self.counts[self.A.columns[p]] += 1
        for j in range(self.n):
            held = self.traits[j] if self.fate[j] == KEPT else 0
            if held == HELD_UP and self.given.q[j] <= 0 and self.upper[j] < INFINITY:
                self._fix(j, self.upper[j])
            elif held == HELD_DOWN and self.given.q[j] >= 0 and self.lower[j] > -INFINITY:
                self._fix(j, self.lower[j])
            else:
                continue
            found = True
        return found

    cdef inline double _side(self, int i) noexcept nogil:
        """Return 1 if a row has only a lower limit, -1 if only an upper one, and otherwise 0."""
        i += self.n
        return (self.given.upper[i] == INFINITY) - (self.given.lower[i] == -INFINITY)

    cdef int _pair_rows(self) except -1 nogil:
        """Find the inequalities whose entries differ only in sign, by hashing their sizes."""
        cdef uint64_t key, bits, slot, mask = 1
        cdef int i, p
        cdef double size
        self.first_pair = self.steps_taken
        # Bounded: it doubles.
        while mask < 2 * <uint64_t> self.m:
            mask = 2 * mask + 1
        cdef int* waiting = self.ints(mask + 1)  # a row plus one
        cdef uint64_t* keys = <uint64_t*> self.take(self.m, sizeof(uint64_t))
        for i in range(self.m):
            if not (self._is_left(i) and self._side(i)):
                continue
            key = 0
            for p in range(self.A.starts[i], self.A.starts[i + 1]):
                if self._moves(p):
                    size = fabs(self.A.values[p])
                    memcpy(&bits, &size, sizeof(double))
                    # Fibonacci hashing: the factor is 2^64 over the golden ratio.
                    key = (key ^ key >> 32 ^ bits) + self.A.columns[p] + 1
                    key *= 0x9E3779B97F4A7C15ULL
            keys[i], slot = key, key >> 32 & mask
            # Bounded: the table is at most half full.
            while waiting[slot] and keys[waiting[slot] - 1] != key:
                slot = slot + 1 & mask
            if waiting[slot] and self._is_left(waiting[slot] - 1):
                self._join(waiting[slot] - 1, i)
            waiting[slot] = i + 1
        self.release(keys)
        self.release(waiting)
        return 0

    cdef void _join(self, int first, int second) noexcept nogil:
        """Make one row of two, if they are two limits of one sum or the two sides of a V."""
        cdef const Rows* A = &self.A
        cdef double side = self._side(first), sign = side * self._side(second)
        cdef int p, alike = NONE, other = A.starts[second], end = A.starts[second + 1]
        for p in range(A.starts[first], A.starts[first + 1]):
            if not self._moves(p):
                continue
            # Bounded: it walks along the row.
            while other < end and not self._moves(other):
                other += 1
            if other == end or A.columns[other] != A.columns[p] or self.fate[A.columns[p]] == SPLIT:
                return
            if alike == NONE and A.values[p] == sign * A.values[other]:
                alike = p
            elif A.values[p] != -sign * A.values[other]:
                return
            other += 1
        for p in range(other, end):
            if self._moves(p):
                return

        cdef double low, high, l1, l2
        low, high = self._limits(first)
        l1 = low if side > 0 else -high
        low, high = self._limits(second)
        l2 = low if self._side(second) > 0 else -high
        if alike != NONE:
            self._split(first, second, alike, (l1 + l2) / (2 * side * A.values[alike]))
        elif l1 < -l2:
            self._remove(second, NONE, first, 0)
            first += self.n
            if side > 0:
                self.upper[first] = (self.lower[first] - l1) - l2
            else:
                self.lower[first] = (self.upper[first] + l1) + l2

    cdef void _split(self, int first, int second, int p, double tip) noexcept nogil:
        cdef int k, u = self.A.columns[p]
        cdef double weight = self._side(first) * self.A.values[p]
        if self.traits[u] & (CURVED | SPOKEN_FOR) or self.counts[u] > MOST_ROWS_OF_U:
            return
        # The bounds of u are dropped, so they must not cut off any of the V.
        if not (
            self.lower[u] <= tip < self.upper[u] == INFINITY if weight > 0
            else self.upper[u] >= tip > self.lower[u] == -INFINITY
        ):
            return
        for k in range(self.A.starts[first], self.A.starts[first + 1]):
            self.traits[self.A.columns[k]] |= SPOKEN_FOR
        self.fate[u], self.origin[u], self.slope[u] = SPLIT, tip + 0.0, copysign(1, weight)
        self.owners[u] = self.owners[self.n + u] = NONE
        self.split_in[first] = u
        self._remove(second, u, first, weight)

    cdef void _find_copies(self) noexcept nogil:
        cdef const Rows* A = &self.A
        cdef int i, k, p, t, x, movable
        cdef int entries[3]
        self.first_copy = self.steps_taken
        for i in range(self.m):
            if not self._is_left(i) or self.lower[self.n + i] != self.upper[self.n + i]:
                continue
            movable = 0
            for p in range(A.starts[i], A.starts[i + 1]):
                if self._moves(p):
                    entries[movable], movable = p, movable + 1
                    if movable > 2:
                        break
            for k in range(2 if movable == 2 else 0):
                t, x = A.columns[entries[k]], A.columns[entries[1 - k]]
                if (
                    self.counts[t] == 1 and not self.traits[t] & COUPLED and self.fate[x] == KEPT
                    and self.lower[t] == -INFINITY and self.upper[t] == INFINITY
                ):
                    self.origin[t] = self._limits(i)[0] / A.values[entries[k]]
                    self.slope[t] = -A.values[entries[1 - k]] / A.values[entries[k]]
                    self.fate[t] = COPY
                    self._remove(i, t, x, A.values[entries[k]])
                    break

    cdef bint _build(self) except -1:
        """Write the compact problem, and tell whether it has variables, and only finite data."""
        cdef int i, j, k, n = self.n
        for j in range(n):
            self.place[j] = self.width if self.fate[j] == KEPT or self.fate[j] == SPLIT else NONE
            self.width += (self.fate[j] == KEPT) + 2 * (self.fate[j] == SPLIT)
        for i in range(self.m):
            if self._is_left(i):
                self.place[n + i], self.height = self.height, self.height + 1
        lb, ub = new_vector(self.width), new_vector(self.width)
        row_lb, row_ub = new_vector(self.height), new_vector(self.height)
        cdef double* lower = doubles_of(lb)
        cdef double* upper = doubles_of(ub)
        for j in range(n):
            k = self.place[j]
            if self.fate[j] == KEPT:
                lower[k], upper[k] = self.lower[j], self.upper[j]
            elif self.fate[j] == SPLIT:
                lower[k] = lower[k + 1] = 0
                upper[k] = upper[k + 1] = INFINITY
        lower, upper = doubles_of(row_lb), doubles_of(row_ub)
        for i in range(self.m):
            if (k := self.place[n + i]) != NONE:
                lower[k], upper[k] = self._limits(i)
                if self.split_in[i] != NONE:
                    lower[k] = upper[k] = lower[k] if self._side(i) > 0 else upper[k]
        q = new_vector(self.width)
        cdef double* added = self.doubles(n)
        if not self._write_costs(doubles_of(q), added) or not self.width:
            return False
        P = self.given.pinned[0] if self._keeps_variables() else self._hessian(added)
        self.problem = QP._of_checked(P, q, self._rows(), row_lb, row_ub, lb, ub)
        return True

    cdef bint _keeps_variables(self) noexcept nogil:
        cdef int j
        for j in range(self.n):
            if self.fate[j] != KEPT:
                return False
        return True

    cdef bint _write_costs(self, double* q, double* added) except -1 nogil:
        """Also find the curvature that is `added` by copies. Returns False at an overflow."""
        cdef int j, k
        cdef const Step* step
        cdef double total = 0
        self.given.evaluate(self.origin, self.doubles(self.m))
        cdef double* gradient = self.given.sums
        cdef double* terms = self.given.terms
        for k in range(self.first_copy, self.steps_taken):
            step, j = &self.steps[k], self.steps[k].column
            gradient[step.partner] += self.slope[j] * gradient[j]
            terms[step.partner] += fabs(self.slope[j]) * terms[j]
            added[step.partner] += self.slope[j] * self.slope[j] * self.curvature[j]
        for j in range(self.n):
            total += terms[j] + added[j] + fabs(self.origin[j])
            if self.fate[j] == KEPT:
                q[self.place[j]] = _cleared(gradient[j], terms[j])
            elif self.fate[j] == SPLIT:
                q[self.place[j]] = q[self.place[j] + 1] = self.slope[j] * gradient[j]
        for j in range(self.m):
            total += terms[self.n + j]
        return total < INFINITY

    cdef object _hessian(self, const double* added):
        cdef const Rows* P = &self.given.P
        cdef Py_ssize_t j, k, p, first
        cdef Py_ssize_t room = P.starts[self.n] if P.starts else <Py_ssize_t> self.n * self.n
        cdef _Writer writer = _Writer(self.width, room + self.n)
        cdef double pending
        for j in range(self.n):
            if self.fate[j] == SPLIT:
                writer.end_row()
            elif self.fate[j] != KEPT:
                continue
            first, pending = P.starts[j] if P.starts else j * P.width, added[j]
            for p in range(first, P.starts[j + 1] if P.starts else first + P.width):
                k = P.columns[p] if P.starts else p - first
                if k >= j:
                    writer.add(self.place[j], pending + (P.values[p] if k == j else 0))
                    pending = 0
                if k != j and self.fate[k] == KEPT:
                    writer.add(self.place[k], P.values[p])
            writer.add(self.place[j], pending)
            writer.end_row()
        return writer.matrix(self.width)

    cdef object _rows(self):
        cdef const Rows* A = &self.A
        cdef _Writer writer = _Writer(self.height, A.starts[self.m] + MOST_ROWS_OF_U * self.n)
        cdef int i, j, p
        cdef double entry
        for i in range(self.m):
            if not self._is_left(i):
                continue
            for p in range(A.starts[i], A.starts[i + 1]):
                j = A.columns[p]
                if self.fate[j] == KEPT:
                    writer.add(self.place[j], A.values[p])
                elif self.fate[j] == SPLIT:
                    entry = self.slope[j] * A.values[p]
                    writer.add(self.place[j], -entry if j == self.split_in[i] else entry)
                    writer.add(self.place[j] + 1, entry)
            writer.end_row()
        return writer.matrix(self.width)

    def restore(self, point, duals, bint is_solution):
        """Return the values and the row duals. At a solution, each zero among them is exact."""
        point, duals = sized_vector(point, self.width), sized_vector(duals, self.height)
        values, row_duals = new_vector(self.n), new_vector(self.m)
        cdef const double* z = doubles_of(point)
        cdef const double* kept = doubles_of(duals)
        cdef double* x = doubles_of(values)
        cdef double* y = doubles_of(row_duals)
        cdef int i, k
        self._restore_values(z, x)
        for i in range(self.m):
            y[i] = kept[self.place[self.n + i]] if self._is_left(i) else 0
        self.given.evaluate(x, y)
        for k in range(self.steps_taken - 1, self.first_copy - 1, -1):
            self._add_dual(y, self.steps[k].row, self._share(&self.steps[k]))
        for k in range(self.first_copy - 1, self.first_pair - 1, -1):
            self._share_dual(&self.steps[k], z, y, is_solution)
        for k in range(self.first_copy, self.steps_taken if is_solution else 0):
            self._balance_original(&self.steps[k], x, y)
        for k in range(self.first_pair - 1, -1, -1):
            self._take_bound_dual(&self.steps[k], x, y, is_solution)
        return values, row_duals

    cdef void _restore_values(self, const double* z, double* x) noexcept nogil:
        cdef int j, k
        cdef double change
        for j in range(self.n):
            k = self.place[j]
            x[j] = z[k] if self.fate[j] == KEPT else self.origin[j]
            if self.fate[j] == SPLIT:
                x[j] += self.slope[j] * (z[k] + z[k + 1])
        for k in range(self.first_copy, self.steps_taken):
            j = self.steps[k].column
            change = self.slope[j] * x[self.steps[k].partner]
            x[j] = _cleared(x[j] + change, fabs(change))

    cdef inline double _share(self, const Step* step) noexcept nogil:
        """Return the dual with which a row takes all the reduced gradient of its variable."""
        return self.given.sums[step.column] / step.entry

    cdef inline void _add_dual(self, double* y, int i, double change) noexcept nogil:
        cdef double* reduced = self.given.sums
        cdef int p
        y[i] += change
        for p in range(self.A.starts[i], self.A.starts[i + 1] if change != 0 else 0):
            reduced[self.A.columns[p]] -= change * self.A.values[p]

    cdef void _share_dual(
        self, const Step* step, const double* z, double* y, bint is_solution
    ) noexcept nogil:
        """Divide the dual of a joined row between the two. Both sides of a V share u's cost."""
        cdef int first = step.partner, u = step.column
        cdef double dual = self._side(first) * y[first], cost, own, other
        if u == NONE:
            own, other = max(dual, 0), max(-dual, 0)
        else:
            cost = max(_cleared(self._share(step) + dual, fabs(dual)), 0)
            own, other = clip((cost + dual) / 2, 0, cost), clip((cost - dual) / 2, 0, cost)
            if is_solution and z[self.place[u]] > 0:
                own, other = 0, cost * (z[self.place[u] + 1] == 0)
            elif is_solution and z[self.place[u] + 1] > 0:
                own, other = cost, 0
        self._add_dual(y, first, self._side(first) * own - y[first])
        y[first] = self._side(first) * own + 0.0
        self._add_dual(y, step.row, self._side(step.row) * other)

    cdef void _balance_original(self, const Step* step, double* x, double* y) noexcept nogil:
        """Move a copy within its row's rounding, if that meets its original's condition exactly.

        Far from the origin, t = x - data has lost the digits that its dual needs.
        """
        cdef int t = step.column, j = step.partner
        if not (self.curvature[t] and self.lower[j] < x[j] < self.upper[j]):
            return
        cdef double change = -self.given.sums[j] / (self.slope[t] * self.curvature[t])
        if fabs(change) <= ROUNDING * fabs(self.origin[t]):
            x[t] = _cleared(x[t] + change, fabs(change))
            change = (self.curvature[t] * x[t] + self.given.q[t]) / step.entry
            self._add_dual(y, step.row, change - y[step.row])
            y[step.row] = change

    cdef void _take_bound_dual(
        self, const Step* step, const double* x, double* y, bint is_solution
    ) noexcept nogil:
        cdef int j = step.column
        if j == NONE:
            return
        cdef bint pushes_up = self.given.sums[j] > 0
        if self.owners[j if pushes_up else self.n + j] != step.row:
            return
        if not is_solution or x[j] == (self.lower[j] if pushes_up else self.upper[j]):
            self._add_dual(y, step.row, self._share(step))


@cython.final
cdef class _Writer:
    """Writes compressed rows in order, without their zeros."""

    cdef object arrays
    cdef int* starts
    cdef int* columns
    cdef double* values
    cdef int rows, end

    def __init__(self, Py_ssize_t height, Py_ssize_t room):
        self.arrays = new_vector(room), np.empty(room, np.int32), np.zeros(height + 1, np.int32)
        self.values, self.columns = doubles_of(self.arrays[0]), ints_of(self.arrays[1])
        self.starts = ints_of(self.arrays[2])

    cdef inline void add(self, int column, double value) noexcept:
        if value != 0:
            self.columns[self.end], self.values[self.end] = column, value
            self.end += 1

    cdef inline void end_row(self) noexcept:
        self.rows += 1
        self.starts[self.rows] = self.end

    cdef object matrix(self, int width):
        values, columns, starts = self.arrays
        return csr_of(values[:self.end], columns[:self.end], starts, (self.rows, width))
