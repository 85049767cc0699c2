"""Block pivots on the optimality conditions of a convex QP with rows, or of a monotone LCP.

The problem is to minimise x'Px/2 + q'x with limits on x and on Ax. An active set puts some
variables and rows on a limit. Its basic solution has the other rows' duals y at zero, and solves

    (Px + q - A'y)_j = 0        for each variable j that is not on a bound,
    (Ax)_i + s_i y_i = limit_i  for each active row i,

where the softness s is zero unless a row may give way. A limit is violated if it is inactive and
crossed, or active with a dual of the wrong sign. A pivot changes the sides of violated limits.

Source: the exchange rule of Júdice and Pires (1994). Departure: the equations are regularised, and
refined from a centre. If they have many solutions this finds one near the centre, which keeps the
signs that the centre had; if they have none it gives a huge step, which shows what to exchange.
"""

import numpy as np

cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy

from blockpivot.models.kernels.memory cimport doubles_of, new_vector
from blockpivot.models.kernels.system cimport Rows, clip
from blockpivot.models.verification.conditions cimport violation
from blockpivot.models.verification.row_system cimport row_target, sized_vector

cnp.import_array()

cdef enum:  # as in `pivot_rules.Exchange`
    EARLY = 1
    AS_MANY_AS_FIT = 2

cdef enum:
    CLEARING_PASSES = 6  # a cleared value can leave the next condition with round-off alone

# On scaled data, terms below this share of the largest may be all round-off.
cdef double ROUND_OFF = 1e-13
# A sum that is within this share of its terms of a limit, or of zero, is taken to be on it.
cdef double SUM_ERROR = 1e-13
# Each equation counts at least this share of the largest terms, so that one which holds nothing
# but round-off cannot dominate the error. The absolute floor serves where all terms are zero.
cdef double LEAST_TERMS = 1e-6
cdef double NO_TERMS = 1e-30
# A pivot makes progress if it lowers the merit to this share. Violations below the floor are all
# round-off, so only their number counts.
cdef double PROGRESS = 0.8
cdef double MERIT_FLOOR = 1e-12
# A violation is early if it is met within this many times the way to the first one.
cdef double EARLY_REACH = 10


cdef class ActiveSetPivots(Arena):
    """A side is 1 at the lower limit, -1 at the upper one and 0 in between.

    `kkt` holds the matrices of the problem, which should be scaled. `softness` runs over the rows.
    """

    def __init__(self, problem, KKTSystem kkt, rule, softness=None):
        self.system, self.kkt, self.rule = RowSystem(problem), kkt, rule._asdict()
        self.n, self.size = self.system.n, self.system.n + self.system.m
        cdef size_t k, size = self.size
        if kkt.size != self.size:
            raise ValueError("the equations are those of another problem")
        self.z, self.centre = self.doubles(size), self.doubles(size)
        self.centre_sums, self.before = self.doubles(size), self.doubles(size)
        self.step, self.weights = self.doubles(size), self.doubles(size)
        self.value_unit, self.dual_unit = self.doubles(size), self.doubles(size)
        self.lower, self.upper = self.doubles(size), self.doubles(size)
        self.softness, self.rooms = self.doubles(size), self.doubles(2 * size)
        self.sides, self.wanted = self.flags(size), self.flags(size)
        for k in range(size):
            self.value_unit[k] = self.dual_unit[k] = 1
            self.lower[k], self.upper[k] = self.system.lower[k], self.system.upper[k]
        if softness is not None:
            self.softness = self._kept(np.append(np.zeros(self.n), softness))

    cdef double* _kept(self, vector) except NULL:
        cdef double* copy = self.doubles(self.size)
        checked = sized_vector(vector, self.size)
        memcpy(copy, doubles_of(checked), self.size * sizeof(double))
        return copy

    def start(self, x, y, sides):
        """Take the centre, and the first active set."""
        cdef int k
        point, given = sized_vector(np.append(x, y), self.size), sized_vector(sides, self.size)
        memcpy(self.centre, doubles_of(point), self.size * sizeof(double))
        for k in range(self.size):
            self.sides[k] = <signed char> doubles_of(given)[k]
        self.system.evaluate(self.centre, self.centre + self.n)
        memcpy(self.centre_sums, self.system.sums, self.size * sizeof(double))
        self._begin()

    def pivot(self, Budget budget):
        """Pivot until a point is worth a check, and tell whether one is. A new call goes on."""
        cdef bint found
        self.budget = budget
        with nogil:
            found = self._pivot()
        return found

    def point(self):
        x, y = new_vector(self.n), new_vector(self.size - self.n)
        memcpy(doubles_of(x), self.z, self.n * sizeof(double))
        memcpy(doubles_of(y), self.z + self.n, (self.size - self.n) * sizeof(double))
        return x, y

    def solution(self, double tol, double most):
        """Return the point without its round-off, or None if it then misses the conditions.

        Its primal and dual residuals must also be at `most` this.
        """
        cdef int k
        cdef double value
        cdef bint is_changed = False
        for k in range(self.size):
            if k < self.n:
                value = clip(self.z[k], self.lower[k], self.upper[k])
            elif self.lower[k] < self.upper[k] and self.sides[k] * self.z[k] < 0:
                value = 0
            else:
                continue
            is_changed |= value != self.z[k]
            self.z[k] = value
        if is_changed:
            self._find_residual()
        for _ in range(CLEARING_PASSES):
            if not _clear_round_off(self):
                break
            self._find_residual()
        is_solved, residuals = self.system.verdict(self.z, self.z + self.n, tol)[:2]
        is_close = residuals["primal"] <= most and residuals["dual"] <= most
        return self.point() if is_solved and is_close else None

    def active_set(self):
        sides = np.empty(self.size, dtype=np.int8)
        memcpy(cnp.PyArray_DATA(<cnp.ndarray> sides), self.sides, self.size)
        return sides

    cdef void _allow_sides(self) noexcept nogil:
        """An equality is always active, and an infinite limit never."""
        cdef int k
        for k in range(self.size):
            if self.lower[k] == self.upper[k]:
                self.sides[k] = self.sides[k] or 1
            elif fabs(_limit(self, k)) == INFINITY:
                self.sides[k] = 0

    cdef void _begin(self) noexcept nogil:
        self._allow_sides()
        self.violations, self.idle, self.least_merit = 0, 0, INFINITY

    cdef bint _pivot(self) except -1 nogil:
        cdef double merit
        while self.idle <= self.rule.patience and self.budget.take():
            # 1. Exchange what the last basic solution violated.
            if self.violations:
                self._exchange()
            # 2. Solve the equations of the active set, and find the violations.
            self._solve_basic()
            # 3. End at a solution, or where the violations no longer shrink.
            if not self.violations or not self.error <= self.rule.hopeless:
                self.idle = self.rule.patience + 1
                return not self.violations and self.error < INFINITY
            merit = self.violations * max(self.worst, MERIT_FLOOR)
            if merit < PROGRESS * self.least_merit:
                self.least_merit, self.idle = merit, 0
            else:
                self.idle += 1
            if self.worst <= self.rule.nearly_solved:
                return True
        return False

    cdef int _exchange(self) except -1 nogil:
        if self.rule.exchange == EARLY:
            self._put_off_late_violations()
        elif self.rule.exchange == AS_MANY_AS_FIT:
            self._put_off_what_cannot_fit()
        memcpy(self.sides, self.wanted, self.size)
        return 0

    cdef void _put_off_late_violations(self) noexcept nogil:
        """Along a null direction the step is far too long, and most of what it crosses is fine."""
        cdef int k
        cdef double share, first = 1
        for k in range(self.size):
            if self.wanted[k] != self.sides[k]:
                share = self._share_of_way(k)
                first = share if 0 < share < first else first
        for k in range(self.size):
            if self.wanted[k] != self.sides[k] and self._share_of_way(k) > EARLY_REACH * first:
                self.wanted[k] = self.sides[k]

    cdef double _share_of_way(self, int k) noexcept nogil:
        """Return where a violation begins, from 0 at the centre to 1 at the basic solution."""
        cdef double value = self.centre[k] if k < self.n else self.centre_sums[k]
        cdef double dual = self.centre_sums[k] if k < self.n else self.centre[k]
        cdef double room
        if self.sides[k]:
            room = self.sides[k] * dual * self.dual_unit[k]
        elif self.wanted[k] > 0:
            room = (value - self.lower[k]) * self.value_unit[k]
        else:
            room = (self.upper[k] - value) * self.value_unit[k]
        room = max(room, 0)
        return room / (room + _excess(self, k))

    cdef int _put_off_what_cannot_fit(self) except -1 nogil:
        """More active limits than variables cannot all be met, so only the worst come in."""
        cdef int k, entering = 0, places = self.n
        for k in range(self.size):
            self.step[k] = 0
            if self.wanted[k] and self.sides[k]:
                places -= 1
            elif self.wanted[k]:
                entering, self.step[k] = entering + 1, _excess(self, k)
        places = max(places, 1)
        if entering <= places:
            return 0
        cdef double least = _kth_largest(self.step, self.size, places)
        for k in range(self.size):
            if self.wanted[k] and not self.sides[k]:
                if _excess(self, k) < least or not places:
                    self.wanted[k] = 0
                else:
                    places -= 1
        return 0

    cdef int _solve_basic(self) except -1 nogil:
        """Refine the basic solution as far as is needed, and find its violations."""
        cdef int k, refinement
        cdef double earlier
        for k in range(self.size):
            self.kkt.free[k] = _is_unknown(self, k)
            self.z[k] = self.centre[k] if self.kkt.free[k] else _limit(self, k) if k < self.n else 0
        self.kkt.factor_free(self.softness, self.rule.regularisation)
        self._find_residual()
        for refinement in range(self.rule.refinements):
            if self.error <= self.rule.exact:
                break
            earlier = self.error
            memcpy(self.before, self.z, self.size * sizeof(double))
            self._correct()
            self._find_violations()
            if self.violations and self.worst > self.rule.clear * self.error:
                break
            # The first step may raise the error, on its way to the equations' solution.
            if refinement and not self.error < earlier / 2:
                if self.error > SUM_ERROR and self.kkt.block.updates != self.updates_seen:
                    self.updates_seen = self.kkt.block.updates  # they may have worn the factor
                    self.kkt.block.forget()
                    return self._solve_basic()
                if not self.error < earlier:
                    memcpy(self.z, self.before, self.size * sizeof(double))
                    self._find_residual()
                break
        self._find_violations()
        if self.budget.report_due():
            with gil:
                self.budget.log(
                    f"{self.budget.iterations:6d}  block pivot  {self.violations:8d} violated"
                )
        return 0

    cdef int _correct(self) except -1 nogil:
        """Take one step of refinement. The unknowns of `kkt` are the changes in x and in -y."""
        cdef int k
        cdef double goal = DBL_EPSILON * sqrt(self.size) / 4
        self.kkt.solve_in_place(self.step, self.weights, goal, self.rule.krylov_steps)
        for k in range(self.n):
            self.z[k] += self.step[k] / self.value_unit[k]
        for k in range(self.n, self.size):
            self.z[k] -= self.step[k] / self.dual_unit[k]
        self._find_residual()
        return 0

    cdef void _find_residual(self) noexcept nogil:
        """Leave the scaled residual of the equations in `step`, and its size in `error`."""
        cdef const double* sums = self.system.sums
        cdef const double* terms = self.system.terms
        cdef double limit, size, row_size = 0
        cdef int k, n = self.n
        self.system.evaluate(self.z, self.z + n)
        self.value_size = self.dual_size = self.error = 0
        for k in range(n):
            self.value_size = max(self.value_size, fabs(self.z[k]) * self.value_unit[k])
            self.weights[k] = terms[k] * self.dual_unit[k]
            self.dual_size = max(self.dual_size, self.weights[k])
            self.step[k] = 0 if self.sides[k] else -sums[k] * self.dual_unit[k]
        for k in range(n, self.size):
            limit = _limit(self, k) if self.sides[k] else 0
            self.weights[k] = (terms[k] + fabs(limit)) * self.value_unit[k]
            row_size = max(row_size, self.weights[k])
            self.step[k] = limit - sums[k] - self.softness[k] * self.z[k] if self.sides[k] else 0
            self.step[k] *= self.value_unit[k]
        row_size = max(row_size, self.value_size)
        for k in range(self.size):
            size = LEAST_TERMS * (self.dual_size if k < n else row_size) + NO_TERMS
            size += self.weights[k]
            self.weights[k] = 1 / size
            if not fabs(self.step[k]) <= self.error * size:
                self.error = fabs(self.step[k]) / size if size < INFINITY else INFINITY

    cdef void _find_violations(self) noexcept nogil:
        """Find the scaled rooms, and the side that each violation asks for."""
        cdef const double* sums = self.system.sums
        cdef const double* terms = self.system.terms
        cdef int k, n = self.n, size = self.size
        cdef double value, noise, scale
        self.violations, self.worst = 0, 0
        for k in range(size):
            self.wanted[k] = self.sides[k]
            self.rooms[k] = self.rooms[size + k] = INFINITY
            if not self.sides[k]:
                value = self.z[k] if k < n else sums[k]
                self.rooms[k] = (value - self.lower[k]) * self.value_unit[k]
                self.rooms[size + k] = (self.upper[k] - value) * self.value_unit[k]
                noise, scale = 0 if k < n else terms[k] * self.value_unit[k], self.value_size
            elif self.lower[k] < self.upper[k]:
                value = sums[k] if k < n else self.z[k]
                self.rooms[k] = self.sides[k] * value * self.dual_unit[k]
                noise, scale = terms[k] * self.dual_unit[k] if k < n else 0, self.dual_size
            else:
                continue
            if _excess(self, k) > max(SUM_ERROR * noise, self.rule.negligible * scale):
                self.wanted[k] = 0 if self.sides[k] else 1 if self.rooms[k] < 0 else -1
                # On scaled data, a size below 1 is no guide to what is small.
                self.worst = max(self.worst, _excess(self, k) / (1 + scale))
                self.violations += 1


cdef inline double _limit(ActiveSetPivots pivots, int k) noexcept nogil:
    return pivots.lower[k] if pivots.sides[k] > 0 else pivots.upper[k]


cdef inline bint _is_unknown(ActiveSetPivots pivots, int k) noexcept nogil:
    """The unknowns are the inactive variables, and the duals of the active rows."""
    return (pivots.sides[k] == 0) == (k < pivots.n)


cdef inline double _excess(ActiveSetPivots pivots, int k) noexcept nogil:
    return -min(pivots.rooms[k], pivots.rooms[pivots.size + k])


cdef bint _clear_round_off(ActiveSetPivots pivots) noexcept nogil:
    """Zero the unknowns of each condition that fails on round-off alone, and tell if any moved.

    A condition is judged beside its own terms, so 1e-17 in the place of a zero can fail it.
    """
    cdef const double* sums = pivots.system.sums
    cdef const double* terms = pivots.system.terms
    cdef const Rows* P = &pivots.system.P
    cdef const Rows* A = &pivots.system.A
    cdef double* z = pivots.z
    cdef double* failing = pivots.weights
    cdef int k, n = pivots.n
    cdef double miss, size
    cdef bint found = False, is_changed = False
    for k in range(pivots.size):
        if k < n:
            miss = violation(z[k], sums[k], pivots.lower[k], pivots.upper[k])
            size = pivots.dual_size
        else:
            miss = fabs(sums[k] - row_target(sums[k], z[k], pivots.lower[k], pivots.upper[k]))
            size = pivots.value_size
        failing[k] = miss > SUM_ERROR * terms[k] and miss + terms[k] <= ROUND_OFF * (1 + size)
        found |= failing[k] != 0
    for k in range(pivots.size if found else 0):
        if failing[k]:
            is_changed |= _clear_row(pivots, P, k) if k < n else _clear_row(pivots, A, k - n)
        if k >= n and z[k] != 0 and _meets(A, k - n, failing):
            z[k], is_changed = 0, True
    return is_changed


cdef bint _clear_row(ActiveSetPivots pivots, const Rows* matrix, Py_ssize_t i) noexcept nogil:
    cdef bint is_changed = False
    cdef double zero
    cdef Py_ssize_t j, p, first = matrix.starts[i] if matrix.starts else i * matrix.width
    for p in range(first, matrix.starts[i + 1] if matrix.starts else first + matrix.width):
        if matrix.values[p] != 0:
            j = matrix.columns[p] if matrix.starts else p - first
            zero = clip(0, pivots.lower[j], pivots.upper[j])
            is_changed |= pivots.z[j] != zero
            pivots.z[j] = zero
    return is_changed


cdef bint _meets(const Rows* matrix, Py_ssize_t i, const double* marks) noexcept nogil:
    cdef Py_ssize_t p, first = matrix.starts[i] if matrix.starts else i * matrix.width
    for p in range(first, matrix.starts[i + 1] if matrix.starts else first + matrix.width):
        if matrix.values[p] != 0 and marks[matrix.columns[p] if matrix.starts else p - first]:
            return True
    return False


cdef double _kth_largest(const double* values, int count, int k) except? -1 nogil:
    cdef cnp.npy_intp length = count
    with gil:
        view = cnp.PyArray_SimpleNewFromData(1, &length, cnp.NPY_DOUBLE, <void*> values)
        return np.partition(view, count - k)[count - k]
