"""What the exact second derivatives say about a stationary point, by factoring its equations.

Hold the limits whose multipliers are clear of zero, and take Newton's step d on the rest. Suppose
that the Hessian of the Lagrangian is positive definite on the rows' null space, by more than it
changes over a few times d. Then Newton's method converges from here to a strict minimum
(Kantorovich, 1948) and gains about what d does, so no look around is needed. If the Hessian is only
semidefinite to that margin, just its flat directions need a look.

Departure: the change is measured at one point, not bounded. That tells apart the cases that fool
the first-order conditions: beside a singularity or an inflection, the Hessian changes by its own
size over d.
"""

import numpy as np

cimport numpy as cnp
from libc.math cimport fabs
from libc.string cimport memcpy

from blockpivot.models.kernels.memory cimport Arena, doubles_of, new_vector
from blockpivot.models.kernels.system cimport add_row, row_product
from blockpivot.models.nonlinear.measures cimport greater, lesser, within
from blockpivot.models.verification.row_system cimport sized_vector
from blockpivot.solvers.nonlinear.nlp.equations cimport RIGHT, NewtonEquations

from blockpivot.models import tolerances
from blockpivot.solvers.nonlinear import divisors
from blockpivot.solvers.nonlinear.nlp.equations import linearise_within

cnp.import_array()

cdef double ROUNDING = tolerances.ROUNDING, NONZERO = divisors.NONZERO
cdef double REACH = 4  # times d: the minimum lies within twice d, and this leaves a margin
cdef double CLEAR_MULTIPLIER = 1e-8  # of its terms: far above their rounding, and above `tol`
# Of the solve's gain, over a long step. A slope may be round-off, and its terms too.
cdef double CLEAR_SLOPE = 1e-12
# Shares of the gradient's terms. Assembling and factoring the Hessian can leave the first, and the
# errors in x and y the second.
cdef double CURVATURE_ROUNDING = 1e-13, CURVATURE_ERROR = 1e-9
# Softening the rows only makes the tests harder to pass, and lets the rows be dependent.
cdef double ROW_SOFTNESS = 1e-14
# The sign of a pivot is trusted as proof only if no entry of L exceeds the inverse of this.
cdef double PROOF_THRESHOLD = 1e-3
cdef double UNSTEADY = 0.1  # a row of the Hessian that changes by this share may be beside a pole
# A mixture of flat directions may cross a limit that has no multiplier, and then shows nothing. Up
# to this many variables and rows, the full look searches the faces of such limits instead.
cdef int SMALL = 300
cdef double NEAR_LIMIT = 1e-6  # of a long step: a limit this near leaves a glance no room


cpdef enum Shape:
    STRICT_MINIMUM
    FLAT  # convex to second order; only its flat directions can hold a better point
    IN_DOUBT


cdef class SecondOrderTest(Arena):
    """Works on the scaled functions of the equations, and overwrites their derivatives.

    Unless the shape is IN_DOUBT, `step` is Newton's. If it is FLAT, the equations are left factored
    with `shift` on the Hessian's diagonal, for the variables and rows that are `free`. `values`
    are those of the rows, and `y` their multipliers.
    """

    cdef readonly object y, values, free, step, shift
    cdef NewtonEquations equations
    cdef object problem, point, lengths, lower, upper
    cdef int n, m
    cdef double unit
    cdef const double* x
    cdef const double* length
    cdef double* reduced
    cdef double* curvatures
    cdef double* rounding
    cdef double* error
    cdef double* change
    cdef double* work
    cdef char* is_free

    def __init__(self, NewtonEquations equations, problem, x, y, lengths):
        cdef int i, n = equations.n, m = equations.m
        self.equations, self.problem, self.n, self.m = equations, problem, n, m
        self.point, self.lengths = sized_vector(x, n), sized_vector(lengths, n)
        self.x, self.length = doubles_of(self.point), doubles_of(self.lengths)
        self.unit, y, self.y = equations.scale[m], sized_vector(y, m), new_vector(m)
        for i in range(m):
            doubles_of(self.y)[i] = doubles_of(y)[i] * self.unit / equations.scale[i]
        self.lower, self.upper = equations.scaled_limits(problem)
        self.free, self.shift, self.step = np.zeros(n + m, bool), new_vector(n), new_vector(n)
        self.is_free = cnp.PyArray_BYTES(<cnp.ndarray> self.free)
        self.reduced, self.curvatures = self.doubles(n), self.doubles(n)
        self.rounding, self.error, self.change = self.doubles(n), self.doubles(n), self.doubles(n)
        self.work = self.doubles(n + m)

    def shape(self, double fall, double allowance):
        """`fall` is what the solve has gained, and `allowance` the most that does not count."""
        cdef int i
        self.values = self.equations.values_at(self.point)[:self.m]
        steep = self._linearise(self.point)
        if steep is None:
            return Shape.IN_DOUBT

        # 1. Hold the limits that have a clear multiplier.
        self._hold_limits(cnp.PyArray_BYTES(<cnp.ndarray> steep), self.unit * fall)

        # 2. The Hessian must be definite beyond its rounding, or else semidefinite to its error.
        cdef bint is_definite = self._is_definite(-1, self.rounding)
        if not (is_definite or self._is_definite(1, self.error)):
            return Shape.IN_DOUBT

        # 3. Newton's step must gain nothing that counts.
        if not self._gain_of_step() <= self.unit * allowance:
            return Shape.IN_DOUBT

        # 4. It must stay definite beyond the step.
        if not self._find_change():
            return Shape.IN_DOUBT
        if is_definite and self._is_steady():
            return Shape.STRICT_MINIMUM
        self._linearise(self.point)
        if is_definite and self._is_definite(-1, self.rounding):
            return Shape.STRICT_MINIMUM

        # 5. Where the Hessian is unsteady, only the slope itself can show that little is to gain.
        units = sized_vector(self.problem.domain.step_units(self.point), self.n)
        cdef double slope = 0
        for i in range(self.n):
            if self.is_free[i] and self.change[i] * self.length[i] > UNSTEADY * self.curvatures[i]:
                slope += fabs(self.reduced[i] * doubles_of(units)[i])
        if slope > self.unit * allowance or (self.n + self.m <= SMALL and self._has_idle_limit()):
            return Shape.IN_DOUBT
        return Shape.FLAT if self._is_definite(1, self.error) else Shape.IN_DOUBT

    cdef object _linearise(self, x):
        domain = self.problem.domain
        return linearise_within(self.equations, x, self.y, domain.lb, domain.ub)

    cdef void _hold_limits(self, const char* steep, double fall) noexcept:
        """Find what is free, the slopes that can be followed, and the doubts in the curvature."""
        cdef const double* y = doubles_of(self.y)
        cdef const double* low = doubles_of(self.lower)
        cdef const double* high = doubles_of(self.upper)
        cdef double* terms = self.error
        cdef double doubt, unused, weight, largest = 0
        cdef bint is_pressed
        cdef int i, n = self.n
        for i in range(n):
            self.reduced[i] = self.equations.objective_gradient[i]
            terms[i] = fabs(self.reduced[i])
        for i in range(self.m):
            if y[i] != 0:
                add_row(&self.equations.jacobian, i, -y[i], fabs(y[i]), self.reduced, terms)
        for i in range(n):
            row_product(&self.equations.hessian, i, self.length, &unused, &self.curvatures[i])
            terms[i] += self.curvatures[i]
            largest = greater(largest, terms[i])
            doubt = CLEAR_MULTIPLIER * terms[i] + CLEAR_SLOPE * fall / self.length[i] + NONZERO
            is_pressed = self.x[i] <= low[i] if self.reduced[i] > 0 else self.x[i] >= high[i]
            self.is_free[i] = not (
                (is_pressed and fabs(self.reduced[i]) > doubt) or steep[i] or low[i] == high[i]
            )
            if is_pressed:  # no slope out of the bounds can be followed
                self.reduced[i] = 0
            self.work[i] = 1 / doubt
        for i in range(self.m):
            row_product(&self.equations.jacobian, i, self.work, &unused, &weight)
            self.is_free[n + i] = low[n + i] == high[n + i] or fabs(y[i]) * weight > 1
        for i in range(n):
            self.rounding[i] = CURVATURE_ROUNDING * terms[i] / self.length[i]
            self.error[i] = (
                CURVATURE_ERROR * (terms[i] + CURVATURE_ERROR * largest) / self.length[i]
            )

    cdef bint _is_definite(self, double sign, const double* margin) except -1:
        """Factor with this margin, and twice any change found so far, added or taken off."""
        cdef NewtonEquations equations = self.equations
        cdef double threshold = equations.pivoting.threshold
        cdef int i
        for i in range(self.n):
            self.work[i] = doubles_of(self.shift)[i] = sign * (margin[i] + 2 * self.change[i])
        for i in range(self.n, self.n + self.m):
            self.work[i] = ROW_SOFTNESS
        memcpy(equations.free, self.is_free, self.n + self.m)
        equations.pivoting.threshold = max(threshold, PROOF_THRESHOLD)
        try:
            return equations.factor_with(self.work) == RIGHT
        finally:
            equations.pivoting.threshold = threshold

    cdef double _gain_of_step(self) except -1:
        cdef const double* y = doubles_of(self.y)
        cdef double limit, of_rows = 0, of_variables = 0
        cdef int i, n = self.n
        rhs = new_vector(n + self.m)
        for i in range(n):
            doubles_of(rhs)[i] = -self.reduced[i]
        for i in range(self.m):
            limit = doubles_of(self.upper)[n + i] if y[i] < 0 else doubles_of(self.lower)[n + i]
            limit -= doubles_of(self.values)[i]
            doubles_of(rhs)[n + i] = limit if self.is_free[n + i] else 0
            of_rows += y[i] * doubles_of(rhs)[n + i]
        for i in range(n + self.m):
            self.work[i] = 1
        self.equations.solve_in_place(doubles_of(rhs), self.work, 0, 0)
        memcpy(doubles_of(self.step), doubles_of(rhs), n * sizeof(double))
        for i in range(n):
            if fabs(doubles_of(rhs)[i]) > ROUNDING * self.length[i]:
                of_variables += self.reduced[i] * doubles_of(rhs)[i]
        return fabs(of_variables) + fabs(of_rows)

    cdef bint _find_change(self) except -1:
        """Find Gershgorin's bound on the Hessian's change in each row, if it is finite there."""
        cdef const int* starts = self.equations.hessian.starts
        cdef const int* columns = self.equations.hessian.columns
        cdef const double* entries = self.equations.hessian.values
        cdef double* earlier = self.doubles(starts[self.n])
        cdef int i, p
        memcpy(earlier, entries, starts[self.n] * sizeof(double))
        further = new_vector(self.n)
        for i in range(self.n):
            doubles_of(further)[i] = 0.0 + within(
                self.x[i] + REACH * doubles_of(self.step)[i],
                doubles_of(self.lower)[i], doubles_of(self.upper)[i],
            )
        if self._linearise(further) is None:
            return False
        for i in range(self.n):
            for p in range(starts[i], starts[i + 1]):
                if self.is_free[columns[p]]:
                    self.change[i] += fabs(entries[p] - earlier[p]) * self.length[columns[p]]
            self.change[i] /= self.length[i]
        self.release(earlier)
        return True

    cdef bint _is_steady(self) noexcept:
        cdef int i
        for i in range(self.n):
            if self.is_free[i] and not self.change[i] <= self.rounding[i]:
                return False
        return True

    cdef bint _has_idle_limit(self) noexcept:
        """Tell whether the point is on, or next to, a limit that is not held."""
        cdef double value, length, unused, room
        cdef int i, n = self.n
        for i in range(n + self.m):
            if i < n:
                value, length = self.x[i], self.length[i]
            else:
                value = doubles_of(self.values)[i - n]
                row_product(&self.equations.jacobian, i - n, self.length, &unused, &length)
            room = lesser(value - doubles_of(self.lower)[i], doubles_of(self.upper)[i] - value)
            if room <= NEAR_LIMIT * length and (self.is_free[i] != 0) == (i < n):
                return True
        return False
