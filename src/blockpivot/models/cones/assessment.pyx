"""What the residuals of a program with cones say about a point and its value.

As for a QP (`verification/assessment.pyx`), weak duality bounds the error in the value by

    doubt = sum |v_j| reach_j + sum |y_i m_i| + sum over cones of (|s'z| + z_0 violation),

where v is the reduced gradient that no bound accounts for, and m the rows' misses. The doubt may be
`tol` times the stake. Residuals at the level of rounding add none.

A far origin inflates the usual stake, the gradient times x. So the stake is also at most what no
origin affects: each cone's size times its dual's, and each gradient times its variable's range or
the way to its least cost.

Unlike a QP, such a program may approach its best value without reaching it, and far along the way
every residual passes for rounding. So the constraints' terms, each times its dual, must also stay
in proportion to the data.
"""

import numpy as np

cimport cython
cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, exp, fabs, log, sqrt

from blockpivot.models.kernels.accurate cimport value_of
from blockpivot.models.kernels.memory cimport Arena, doubles_of, ints_of
from blockpivot.models.kernels.scans cimport in_kernel_layout
from blockpivot.models.kernels.simd cimport dot
from blockpivot.models.kernels.system cimport Rows, add_row, read_rows, row_product
from blockpivot.models.verification.row_system cimport row_target, sized_vector

from blockpivot.models import tolerances

cnp.import_array()

cdef double ROUNDING = tolerances.ROUNDING
cdef double UNDERFLOW = tolerances.UNDERFLOW
cdef double NEAR_ROUNDING = 1e-13  # what an ill-conditioned solve leaves of a residual's terms
# A condition whose terms all vanish at the solution may miss by this share of their typical size.
cdef double VANISHING = 1e-10
# The rounding of the constraints' terms, each times its dual, may be this many times `tol` of the
# dual objective's terms, since such errors have random signs and cost far less than their sum.
cdef double HARMLESS_ROUNDING = 5
# That is asked only once the former exceed this many times the size that the latter could have.
cdef double ORDINARY_EXPOSURE = 1e6
cdef double CANCELLING = 1e4  # how far a cone's terms may exceed its own size and still count
cdef double LEGIBLE = 1e-5  # the rounding of all terms may be this share of the objective's own
cdef int SAMPLE = 256  # entries that suffice for a typical size


cdef double _typical(Py_ssize_t length, const double* v) noexcept nogil:
    """Return the geometric mean of the sizes that are not zero."""
    cdef double logs = 0
    cdef Py_ssize_t i, seen = 0, count = 0, stride = 1 + length // SAMPLE
    for i in range(length):
        if v[i] != 0:
            if seen == 0:
                logs, count, seen = logs + log(fabs(v[i])), count + 1, stride
            seen -= 1
    return exp(logs / count) if count else 0


cdef inline double _diagonal_entry(const Rows* P, Py_ssize_t j) noexcept nogil:
    cdef Py_ssize_t p
    if not P.starts:
        return P.values[j * P.width + j]
    for p in range(P.starts[j], P.starts[j + 1]):
        if P.columns[p] == j:
            return P.values[p]
    return 0


cdef bint _hides_an_entry(Py_ssize_t size, const double* s, const double* terms) noexcept nogil:
    """Tell whether one entry makes up a norm, beside another that is tiny but is no rounding."""
    cdef Py_ssize_t i, large = 0, hidden = 0
    for i in range(1, size):
        if s[i] * s[i] > NEAR_ROUNDING * s[0] * s[0]:
            large += 1
        else:
            hidden += fabs(s[i]) > LEGIBLE * terms[i]
    return large == 1 and hidden > 0


cdef void _widen(
    Py_ssize_t length, const double* v, const double* opposite, double* sizes
) noexcept nogil:
    """Find the size whose rounding each entry may carry, even if it should be zero.

    That is a typical entry's, but no more than would make its product with the `opposite` terms
    typical, since such products have the same units throughout.
    """
    cdef Py_ssize_t i
    for i in range(length):
        sizes[i] = v[i] * opposite[i]
    cdef double product = _typical(length, sizes), typical = _typical(length, v)
    for i in range(length):
        sizes[i] = product / opposite[i] if 0 < product < typical * opposite[i] else typical
        sizes[i] = max(sizes[i], fabs(v[i]))


@cython.final
cdef class ConeAssessment(Arena):
    """A point `is_acceptable` as a solution, and `is_exact` if only rounding is left as well.

    It `is_remote` if only its distance from the data stands against it. `error` ranks points.
    It `loses_a_square` if it is (1, 1, e) in some cone, which only the rounding of e^2 lets pass.
    """

    cdef readonly bint is_acceptable, is_exact, is_remote, loses_a_square
    cdef readonly double objective, error
    cdef readonly object residuals, bound_duals
    cdef Rows P, A, G
    cdef Py_ssize_t n, m, height
    cdef bint is_nearby
    cdef double tol, primal, dual, slackness
    cdef double doubt, gap, stake, slacks, costs, exposure, row_exposure, data, possible_data
    cdef const double* x
    cdef const double* duals
    # These run over the variables, and then the rows of A and G.
    cdef double* sums  # the reduced gradient, then Ax and Gx + h
    cdef double* terms
    cdef double* wide  # the terms with `sizes` in place of x and the duals
    cdef double* sizes
    cdef double* gradient

    def __init__(self, problem, x, y, z, double tol):
        P, A, G = [in_kernel_layout(each) for each in (problem.P, problem.A, problem.G)]
        read_rows(P, &self.P)
        read_rows(A, &self.A)
        read_rows(G, &self.G)
        cdef Py_ssize_t n = self.P.count, m = self.A.count
        cones = np.ascontiguousarray(problem.cones, np.int32)
        if self.A.width != n or self.G.width != n or cones.sum() != self.G.count:
            raise ValueError("the problem's arrays were replaced; build a new problem instead")
        self.n, self.m, self.height, self.tol, self.is_nearby = n, m, m + self.G.count, tol, True
        x, duals = sized_vector(x, n), sized_vector(np.concatenate((y, z)), self.height)
        q, h = sized_vector(problem.q, n), sized_vector(problem.h, self.G.count)
        lb, ub = sized_vector(problem.lb, n), sized_vector(problem.ub, n)
        row_lb, row_ub = sized_vector(problem.row_lb, m), sized_vector(problem.row_ub, m)
        self.x, self.duals, self.bound_duals = doubles_of(x), doubles_of(duals), np.zeros(n)
        self._evaluate(doubles_of(q), doubles_of(h))
        self._weigh_variables(doubles_of(lb), doubles_of(ub), doubles_of(self.bound_duals))
        self._weigh_rows(doubles_of(row_lb), doubles_of(row_ub))
        self._weigh_cones(len(cones), ints_of(cones), doubles_of(h))
        self.objective = value_of(&self.P, doubles_of(q), self.x, self)
        self._conclude()

    cdef int _evaluate(self, const double* q, const double* h) except -1 nogil:
        cdef Py_ssize_t i, n = self.n, m = self.m, size = n + self.height
        cdef const Rows* rows
        cdef double unused
        cdef int row
        self.sums, self.gradient = self.doubles(4 * size), self.doubles(n)
        self.terms = self.sums + size
        self.wide, self.sizes = self.terms + size, self.terms + 2 * size
        for i in range(n):
            row_product(&self.P, i, self.x, self.sums + i, self.terms + i)
            self.data += self.sums[i] * self.x[i]
            self.gradient[i] = self.sums[i] = self.sums[i] + q[i]
            self.terms[i] += fabs(q[i])
        self.data = fabs(self.data)
        for i in range(self.height):
            rows, row = (&self.A if i < m else &self.G), (i if i < m else i - m)
            row_product(rows, row, self.x, self.sums + n + i, self.terms + n + i)
            if self.duals[i] != 0:
                add_row(rows, row, -self.duals[i], fabs(self.duals[i]), self.sums, self.terms)
            if i >= m:
                self.sums[n + i] += h[row]
                self.terms[n + i] += fabs(h[row])
        _widen(n, self.x, self.terms, self.sizes)
        _widen(self.height, self.duals, self.terms + n, self.sizes + n)
        for i in range(n):
            row_product(&self.P, i, self.sizes, &unused, self.wide + i)
            self.wide[i] += fabs(q[i]) + UNDERFLOW
            self.costs += fabs(q[i]) * self.sizes[i]
        for i in range(self.height):
            rows, row = (&self.A if i < m else &self.G), (i if i < m else i - m)
            row_product(rows, row, self.sizes, &unused, self.wide + n + i)
            add_row(rows, row, 0, self.sizes[n + i], self.sums, self.wide)
            self.wide[n + i] += UNDERFLOW + (fabs(h[row]) if i >= m else 0)
        self.is_nearby = dot(size, self.sums, self.sums) + dot(n, self.x, self.x) < INFINITY
        return 0

    cdef inline bint _is_small(self, double miss, double terms, double wide) noexcept nogil:
        return miss <= self.tol * terms + min(self.tol, VANISHING) * wide

    cdef inline void _add_doubt(self, double miss, double wide, double weight) noexcept nogil:
        self.gap += miss * weight
        if miss > ROUNDING * wide:
            self.doubt += miss * weight

    cdef void _weigh_variables(
        self, const double* lower, const double* upper, double* duals
    ) noexcept nogil:
        cdef Py_ssize_t j, count = 0
        cdef double* gains = self.gradient
        cdef double x, reduced, room, size, curvature
        for j in range(self.n):
            x, reduced = self.x[j], self.sums[j]
            self.is_nearby &= lower[j] <= x <= upper[j]
            room = x - lower[j] if reduced > 0 else upper[j] - x
            self.exposure += self.terms[j] * fabs(x)
            if lower[j] < x < upper[j]:
                self.stake += fabs(self.gradient[j]) * min(fabs(x), upper[j] - lower[j])
            size = upper[j] - lower[j] if lower[j] < x < upper[j] else 0
            if curvature := _diagonal_entry(&self.P, j):
                size = min(size, fabs(self.gradient[j] / curvature))
            # The gradient is not needed again, so its place takes the gain.
            gains[j] = size * fabs(self.gradient[j]) if size < INFINITY else 0
            count += gains[j] > 0
            if room == 0:
                duals[j] = reduced
                if fabs(reduced) > NEAR_ROUNDING * self.wide[j]:
                    self.data += fabs(reduced * x)
                continue
            size = fabs(reduced) / self.wide[j]
            if self._is_small(fabs(reduced), self.terms[j], self.wide[j]) or room == INFINITY:
                self.is_nearby &= self._is_small(fabs(reduced), self.terms[j], self.wide[j])
                self.dual = max(self.dual, size)
                if room == INFINITY or size <= NEAR_ROUNDING:
                    room = min(room, self.sizes[j] or 1)
            else:  # the dual of a bound that the variable has not quite reached
                duals[j] = reduced
                self.data += fabs(reduced * (lower[j] if reduced > 0 else upper[j]))
                self.slackness = max(self.slackness, size)
            self._add_doubt(fabs(reduced), self.wide[j], room)
        self.slacks += count * _typical(self.n, gains)  # which no few far bounds can sway

    cdef void _weigh_rows(self, const double* lower, const double* upper) noexcept nogil:
        cdef Py_ssize_t i, k
        cdef double value, target, terms, wide, violation, weight
        for i in range(self.m):
            k, weight = self.n + i, fabs(self.duals[i])
            value = self.sums[k]
            target = row_target(value, self.duals[i], lower[i], upper[i])
            if fabs(target) == INFINITY:
                self.is_nearby, self.dual = False, 1
                continue
            violation = max(lower[i] - value, value - upper[i], 0.0)
            terms, wide = self.terms[k] + fabs(value), self.wide[k] + fabs(value)
            self.is_nearby &= self._is_small(violation, terms, wide)
            self.primal = max(self.primal, violation / wide)
            self.slackness = max(self.slackness, fabs(value - target) / wide)
            self._add_doubt(fabs(value - target), wide, weight)
            self.row_exposure += weight * terms
            self.data += weight * fabs(target)

    cdef void _weigh_cones(
        self, Py_ssize_t count, const int* sizes, const double* h
    ) noexcept nogil:
        cdef Py_ssize_t i, k, size, first = self.n + self.m
        cdef const double* s = self.sums + first
        cdef const double* z = self.duals + self.m
        cdef const double* terms = self.terms + first
        cdef const double* wide = self.wide + first
        cdef double length, dual_length, own, own_wide, constant, product, violation
        for k in range(count):
            size, length, dual_length, own, own_wide = sizes[k], 0, 0, 0, 0
            constant, product = h[0] * h[0], s[0] * z[0]
            for i in range(1, size):
                length, dual_length = length + s[i] * s[i], dual_length + z[i] * z[i]
                own, own_wide = own + terms[i] * terms[i], own_wide + wide[i] * wide[i]
                constant, product = constant + h[i] * h[i], product + s[i] * z[i]
            length, dual_length = sqrt(length), sqrt(dual_length)
            own, own_wide = terms[0] + sqrt(own), wide[0] + sqrt(own_wide)
            violation = max(length - s[0], 0.0)
            if s[0] - length <= ROUNDING * length:
                self.loses_a_square |= _hides_an_entry(size, s, terms)
            # The cone's own size is the measure, since its terms grow with the origin.
            self.is_nearby &= self._is_small(violation, min(own, CANCELLING * length), own_wide)
            self.primal = max(self.primal, violation / own_wide)
            self.slacks += fabs(s[0] * z[0])
            if not dual_length - z[0] <= ROUNDING * sqrt(<double> size) * dual_length:
                self.is_nearby, self.dual = False, 1
            elif z[0] > 0:
                self._add_doubt(violation, own_wide, z[0])
                self._add_doubt(fabs(product) / z[0], own_wide, z[0])
                self.slackness = max(self.slackness, fabs(product) / (z[0] * own_wide))
                self.row_exposure += z[0] * own
                self.possible_data += z[0] * sqrt(constant)
                for i in range(size):
                    self.data += fabs(h[i] * z[i])
            s, z, terms, wide, h = s + size, z + size, terms + size, wide + size, h + size

    cdef int _conclude(self) except -1:
        cdef double possible = self.data + self.possible_data
        cdef double stake = min(self.stake, possible, self.slacks)
        cdef double exposure = self.exposure + self.row_exposure
        cdef bint is_rounding = max(self.primal, self.dual, self.slackness) <= NEAR_ROUNDING
        cdef double rounding = ROUNDING * (exposure if is_rounding else self.row_exposure)
        cdef bint holds = self.is_nearby and self.doubt <= self.tol * stake + rounding
        # Beyond ordinary exposure, even residuals that are rounding count against the value.
        cdef double hidden = max(self.gap, DBL_EPSILON * self.row_exposure / HARMLESS_ROUNDING)
        cdef bint is_far = (
            self.row_exposure > ORDINARY_EXPOSURE * possible > 0 and hidden > self.tol * self.data
        )
        is_far |= self.loses_a_square and possible <= ROUNDING * self.row_exposure
        # Far along a ray, the terms grow until any slope passes for their rounding.
        is_far |= self.costs > 0 and ROUNDING * exposure > LEGIBLE * (self.costs + self.data)
        self.is_acceptable, self.is_remote = holds and not is_far, holds and is_far
        self.is_exact = self.is_acceptable and is_rounding
        cdef double gap = min(self.gap / (exposure + UNDERFLOW), 1.0)
        self.residuals = {"primal": self.primal, "dual": self.dual, "gap": gap}
        self.error = max(self.primal, self.dual, gap) if exposure < INFINITY else INFINITY
        return 0
