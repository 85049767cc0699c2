"""The steps of the predictor-corrector method, whose sources `central_path.py` gives.

Let v = (x, Ax). Each finite limit l of an entry of v has a sign e, 1 for a lower limit and -1 for
an upper one, a slack s > 0 and a multiplier z > 0. An equality has a free multiplier instead. With
E the matrix that adds up e z by entry, the central path solves, for a falling mu,

    Px + q - A'y = (Ez)_x,   y = (Ez)_rows,   e (v - l) = s,   s z = mu.

Eliminating the steps in s and z from Newton's equations leaves, with W the sum of z / s by entry,

    [ P + W_x     A'       ] [  dx ]
    [ A       -W_rows^(-1) ] [ -dy ]  =  residuals + the wanted change in s z, weighted,

where an equality has zero in the place of W^(-1). All that concerns s and z is in the cone, an
`Orthant`, and all that concerns the matrix in `PathEquations`.
"""

import numpy as np

cimport numpy as cnp
from libc.math cimport INFINITY, exp2, fabs, frexp, sqrt
from libc.string cimport memcpy, memset

from blockpivot.models.kernels.memory cimport Arena, doubles_of
from blockpivot.models.kernels.simd cimport axpy, dot
from blockpivot.models.kernels.system cimport Rows, clip, multiply
from blockpivot.models.verification.row_system cimport RowSystem
from blockpivot.solvers.linalg.kkt cimport KKTSystem

from blockpivot.solvers.linalg.ordering import Ordering

cnp.import_array()

cdef enum:
    MOST_BLOCKED = 3  # short steps running; the path often recovers from a few
    MOST_RECENTRINGS = 3  # each moves the point far out, so more would mean divergence

cdef double DIVERGED = 1e14  # beside scaled data of size 1, no digit would be left
cdef double PROXIMAL = 1e-20  # what stays of the regularisation after the Krylov steps
cdef double INEXACTNESS = 1e-3  # the error left in a Newton step, relative to the residuals
cdef double LEEWAY = 10  # an error of this many times that shows that the solves need checking
cdef double LEAST_RESIDUAL = 1e-13  # below this the residuals are round-off, and set no goal
cdef double TO_BOUNDARY = 0.995  # the share of the way to the boundary that a step takes
# Mehrotra's start shifts the slacks by this many times their worst violation.
cdef double START_SHIFT = 1.5
# The first mu is this many times the mean product, since too small a start blocks the steps. A
# slack over this many times their harmonic mean is that of a far limit, and is capped in the mean.
cdef double START_MARGIN = 2
cdef double FAR_SLACK = 1e3
cdef double SHORT_STEP = 0.1  # one this short is blocked
# A step this long is not worth a centrality corrector. If a factor costs this many solves, it gets
# more correctors, up to a longer step.
cdef double GOOD_STEP = 0.7
cdef double DEAR_FACTOR = 4
cdef int CORRECTORS_IF_DEAR = 3
cdef double GOOD_STEP_IF_DEAR = 0.9
# Gondzio's corrector aims this much further, moves the products there to within this factor of a
# target, and is kept if the two steps gain a tenth of that aim. The target stays above zero.
cdef double ASPIRATION = 0.3
cdef double PRODUCT_SPREAD = 10
cdef double LEAST_GAIN = 0.03
cdef double LEAST_CENTRING = 0.01
# Recentring adds this many times the blocked step, so that the next one has room.
cdef double RECENTRING_MARGIN = 3
cdef double TOO_LATE = 1e-5  # below this error, a short step shows rounding and no bad start
cdef double SURE = 100  # a ratio of multiplier to slack this far from 1 tells the limit's side


cdef struct Direction:
    double* point  # x and then y
    double* slack
    double* multiplier
    double primal  # the longest steps that keep slacks and multipliers in their cone
    double dual


cdef double _largest(Py_ssize_t length, const double* vector) noexcept nogil:
    cdef double even = 0, odd = fabs(vector[length - 1]) if length else 0
    cdef Py_ssize_t i
    for i in range(0, length - 1, 2):
        even, odd = max(even, fabs(vector[i])), max(odd, fabs(vector[i + 1]))
    return max(even, odd)


include "orthant.pxi"
include "path_equations.pxi"


cdef class InteriorIterate(Arena):
    """`x`, `y` and the `sides` last guessed are changed in place."""

    cdef readonly object x, y, sides
    cdef readonly double mu
    cdef readonly Py_ssize_t limit_count
    cdef RowSystem system
    cdef PathEquations equations
    cdef Orthant cone
    cdef Py_ssize_t n, size
    cdef bint equal_steps
    cdef bint is_wary  # whether solves are checked and corrected
    cdef int blocked, recentrings
    cdef double error, residual_norm, goal
    cdef double promised  # the norm of the residuals after an exact step
    cdef Direction move, trial
    # These run over the variables and then the rows.
    cdef signed char* is_pinned
    cdef signed char* is_moving
    cdef double* point
    cdef double* values
    cdef double* residual
    cdef double* cone_term  # Ez, or the cone's part of a right-hand side
    cdef double* diagonal
    cdef double* scratch

    def __init__(self, problem, PathEquations equations, bint equal_steps):
        self.system, self.equations, self.equal_steps = RowSystem(problem), equations, equal_steps
        cdef Py_ssize_t i, n = self.system.n, size = n + self.system.m
        cdef const double* lower = self.system.lower
        cdef const double* upper = self.system.upper
        if equations.size != size:
            raise ValueError("the equations are those of another problem")
        self.n, self.size, self.cone = n, size, Orthant()
        self.cone.read(size, lower, upper)
        self.limit_count = self.cone.count
        point, self.sides = np.zeros(size), np.zeros(size, np.int8)
        self.x, self.y, self.point = point[:n], point[n:], doubles_of(point)
        self.is_pinned, self.is_moving = self.flags(size), self.flags(size)
        for i in range(size):
            self.is_pinned[i] = lower[i] == upper[i]
            if i < n:
                self.is_moving[i], self.point[i] = lower[i] != upper[i], clip(0, lower[i], upper[i])
            else:
                self.is_moving[i] = lower[i] > -INFINITY or upper[i] < INFINITY
        self.values, self.residual = self.doubles(size), self.doubles(size)
        self.cone_term, self.diagonal = self.doubles(size), self.doubles(size)
        self.scratch = self.doubles(size)
        self.move, self.trial = self._new_direction(), self._new_direction()

    cdef Direction _new_direction(self):
        cdef Py_ssize_t count = self.cone.count
        return Direction(self.doubles(self.size), self.doubles(count), self.doubles(count), 0, 0)

    def start(self):
        """Take a least squares point, and move its slacks and multipliers well inside the cone."""
        with nogil:
            memcpy(self.values, self.point, self.n * sizeof(double))
            multiply(&self.system.A, self.point, self.values + self.n)
            self.cone.start_at(self.values)
            self._measure()
            self._factor()
            self._predict(True)
            self._advance(1, 1)
            self.promised = INFINITY
            if self.cone.count:
                self.cone.move_inside()

    def measure(self):
        """Compute the residuals, and return the largest relative one or the relative gap.

        It is not finite if the iterates have diverged.
        """
        with nogil:
            self.error = self._measure()
        # Most problems never need their solves checked. One that does shows it here.
        self.is_wary |= not self.residual_norm <= self.promised
        return self.error

    def step(self):
        """Take one step from the point last measured."""
        with nogil:
            # 1. Factor Newton's equations.
            self._factor()
            # 2. The predictor, or affine step, aims at mu = 0. Without limits it is all there is.
            self._predict(not self.cone.count)
            # 3. The corrector centres it, and adds its second-order term.
            if self.cone.count:
                self._correct()
            # 4. Step nearly to the boundary, unless that has been too near for too long.
            self.blocked = self.blocked + 1 if self._shorter_step() < SHORT_STEP else 0
            self.is_wary |= self.blocked > 0
            self.promised = (1 - TO_BOUNDARY * self._shorter_step()) * self.residual_norm
            self.promised += LEEWAY * self.goal
            if (
                self.blocked > MOST_BLOCKED and self.recentrings < MOST_RECENTRINGS
                and self.error > TOO_LATE
            ):
                self._recentre()
            else:
                self._advance(TO_BOUNDARY * self.move.primal, TO_BOUNDARY * self.move.dual)

    def guess_sides(self):
        """Set `sides` by the last step, and return the doubts and the blur of an `Estimate`.

        Where both limits of an entry look active, the larger ratio of multiplier to slack wins.
        """
        cdef signed char* sides = <signed char*> cnp.PyArray_DATA(<cnp.ndarray> self.sides)
        cdef double* activity = self.scratch
        cdef Py_ssize_t i
        memset(activity, 0, self.size * sizeof(double))
        doubts = self.cone.add_activity(activity)
        for i in range(self.size):
            sides[i] = self.is_pinned[i] + (activity[i] > 0) - (activity[i] < 0)
        return doubts, self.mu / self.cone.typical_product()

    cdef double _measure(self) noexcept nogil:
        cdef Py_ssize_t i, n = self.n
        cdef const double* q = self.system.q
        cdef double* x = self.point
        cdef double* curvature = self.diagonal
        cdef double* row_term = self.scratch
        memset(self.cone_term, 0, self.size * sizeof(double))
        self.cone.add_multipliers(self.cone_term)
        multiply(&self.system.A, x, self.values + n)
        for i in range(n, self.size):
            if self.is_pinned[i]:
                self.residual[i] = self.system.lower[i] - self.values[i]
            else:
                self.point[i] = self.cone_term[i]
        multiply(&self.system.P, x, curvature)
        _multiply_transposed(&self.system.A, self.point + n, row_term)
        for i in range(n):
            self.values[i] = x[i]
            if self.is_moving[i]:
                self.residual[i] = self.cone_term[i] - (curvature[i] + q[i] - row_term[i])

        cdef double reach = 1 + _largest(self.size, self.values)
        cdef double error = self.cone.find_residual(self.values, reach)
        cdef double gap = dot(self.cone.count, self.cone.s, self.cone.z)
        cdef double squares = dot(self.size, self.residual, self.residual)
        squares += dot(self.cone.count, self.cone.residual, self.cone.residual)
        # The sums would show a NaN, which the maxima pass over.
        if not (_largest(self.size, self.point) < DIVERGED and gap + squares < INFINITY):
            return INFINITY
        self.mu = gap / max(self.cone.count, 1)
        self.residual_norm = sqrt(squares)
        self.goal = INEXACTNESS * max(self.residual_norm, min(self.mu, 1.0), LEAST_RESIDUAL)
        cdef double gradient = max(_largest(n, curvature), _largest(n, q), _largest(n, row_term))
        return max(
            error,
            _largest(self.size - n, self.residual + n) / reach,
            _largest(n, self.residual) / (1 + gradient),
            gap / (1 + fabs(dot(n, x, curvature)) + fabs(dot(n, x, q))),
        )

    cdef int _factor(self) except -1 nogil:
        cdef Py_ssize_t i
        memset(self.diagonal, 0, self.size * sizeof(double))
        self.cone.add_weights(self.diagonal)
        for i in range(self.size):
            if i >= self.n and self.is_moving[i] and not self.is_pinned[i]:
                self.diagonal[i] = 1 / self.diagonal[i]
            else:
                self.diagonal[i] += PROXIMAL
        memcpy(self.equations.free, self.is_moving, self.size)
        return self.equations.refactor(self.diagonal)

    cdef int _newton_step(self, Direction* move, bint is_checked) except -1 nogil:
        """Set `move` to the Newton step for the cone's aim."""
        cdef Py_ssize_t i
        cdef double* step = move.point
        memset(self.cone_term, 0, self.size * sizeof(double))
        self.cone.add_aim(move, self.cone_term)
        for i in range(self.n):
            step[i] = self.cone_term[i] + self.residual[i]
        for i in range(self.n, self.size):
            step[i] = self.cone_term[i] * self.diagonal[i] + self.residual[i]
        if is_checked:
            self.equations.solve_to(step, self.scratch, self.goal)
        else:
            self.equations.solve_in_place(step, NULL, 0, 0)
        memcpy(self.values, step, self.n * sizeof(double))
        for i in range(self.n, self.size):
            step[i] = -step[i]
            self.values[i] = (self.cone_term[i] - step[i]) * self.diagonal[i]
        self.cone.follow(move, self.values)
        if self.equal_steps:
            move.primal = move.dual = min(move.primal, move.dual)
        return 0

    cdef int _predict(self, bint is_checked) except -1 nogil:
        self.cone.aim_at_zero()
        return self._newton_step(&self.move, is_checked)

    cdef int _correct(self) except -1 nogil:
        """Replace the predictor by Mehrotra's step, or by Gondzio's where that goes further."""
        cdef Direction* move = &self.move
        # Mehrotra: centre by the cube of the share of mu that the predictor would leave.
        cdef double centring = min(1.0, self.cone.gap_after(move) / self.cone.count / self.mu) ** 3
        # After a short predictor step, its second-order term in full would be far too large.
        cdef bint is_short = self._shorter_step() < SHORT_STEP
        self.cone.aim_at(centring * self.mu, move, move.primal * move.dual if is_short else 1)
        self._newton_step(move, self.is_wary)
        cdef bint is_dear = self.equations.solves_per_factor > DEAR_FACTOR
        for _ in range(CORRECTORS_IF_DEAR if is_dear else 1):
            if self._shorter_step() > (GOOD_STEP_IF_DEAR if is_dear else GOOD_STEP):
                break
            self.cone.aim_off_boundary(max(centring, LEAST_CENTRING) * self.mu, move)
            self._newton_step(&self.trial, self.is_wary)
            if not self.trial.primal + self.trial.dual > move.primal + move.dual + LEAST_GAIN:
                break
            self.move, self.trial = self.trial, self.move
        return 0

    cdef int _recentre(self) except -1 nogil:
        """Move well away from the boundary: steps stay short if the solution dwarfs the point."""
        self._predict(True)
        self.cone.back_off(&self.move)
        self.blocked, self.recentrings = 0, self.recentrings + 1
        return 0

    cdef void _advance(self, double primal, double dual) noexcept nogil:
        axpy(self.n, primal, self.move.point, self.point)
        axpy(self.size - self.n, dual, self.move.point + self.n, self.point + self.n)
        self.cone.advance(&self.move, primal, dual)

    cdef inline double _shorter_step(self) noexcept nogil:
        return min(self.move.primal, self.move.dual)


cdef void _multiply_transposed(const Rows* A, const double* y, double* image) noexcept nogil:
    cdef Py_ssize_t i, p
    cdef double dual
    memset(image, 0, A.width * sizeof(double))
    for i in range(A.count):
        dual = y[i]
        if not A.starts:
            axpy(A.width, dual, A.values + i * A.width, image)
            continue
        for p in range(A.starts[i], A.starts[i + 1]):
            image[A.columns[p]] += dual * A.values[p]
