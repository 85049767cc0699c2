"""A primal-dual interior point method with a filter line search, for

    minimise f(x)  subject to  c(x) - s = 0,  with bounds on v = (x, s).

An equality has a fixed s. Each finite bound has a sign e, 1 if lower and -1 if upper, a distance
d = e (v - bound) > 0 and a multiplier z > 0. For a falling mu, Newton's method is applied to

    grad f - J'y = (Ez)_x,   y = (Ez)_s,   c(x) - s = 0,   d z = mu,

where E adds up e z by entry. With W the Hessian of f - y'c and S the sum of z / d by entry,

    [ W + S_x + a I     J'                    ] [  dx ]
    [ J                -(S_s + a)^(-1) - b I  ] [ -dy ]  =  residuals.

The shifts a and b are raised from zero until the matrix has the inertia of a minimum. A step must
lower either the infeasibility theta = |c(x) - s|_1 or the barrier function f - mu sum(log d).

Source: Wächter and Biegler (2006), whose step numbers A-1 to A-9 and constants are used here. The
adaptive choice of mu is the quality function of Nocedal, Wächter and Waltz (2009). Departures: the
bounds on x are relaxed only where the rows leave no room inside them, and no function is evaluated
outside them; the quality function is compared on a grid, and only where the problem looks convex.
"""

import numpy as np

cimport numpy as cnp
from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport INFINITY, fabs, hypot, isfinite, log, pow, sqrt
from libc.string cimport memcpy, memset

from blockpivot.models.kernels.memory cimport Arena, doubles_of
from blockpivot.models.kernels.simd cimport axpy, dot
from blockpivot.models.kernels.system cimport clip
from blockpivot.models.verification.row_system cimport sized_vector
from blockpivot.solvers.core.budget cimport Budget
from blockpivot.solvers.nonlinear.nlp.equations cimport (
    RIGHT, SINGULAR, NewtonEquations
)

cnp.import_array()

include "constants.pxi"
include "filter.pxi"


cpdef enum BarrierEnding:
    GOING_ON
    CONVERGED  # to the goal that was asked for
    OUT_OF_BUDGET
    BLOCKED  # no step is acceptable, so the restoration phase is due
    STALLED
    DIVERGED
    RESTORED  # the restoration phase has found a point that the main one accepts


cdef struct Step:
    double* v
    double* y


cdef struct Iterate:
    double* v
    double* y
    double* z


cdef class BarrierMethod(Arena):
    """`x`, `y` and `outputs`, the rows and then the objective, are scaled and change in place.

    `lower` and `upper` run over the variables and then the rows, in the problem's own units.
    """

    cdef readonly object x, y, outputs
    cdef readonly double mu, error, infeasibility
    cdef NewtonEquations equations
    cdef object limits
    cdef int n, m, size, count
    cdef Iterate now, saved
    cdef Step step, centring, correction
    cdef Filter filter
    cdef Merit merit
    # These run over v.
    cdef double* lower
    cdef double* upper
    cdef double* gradient  # of the objective
    cdef double* lagrangian  # its gradient, less the bounds' part
    cdef double* proximal  # what the objective adds to the Hessian's diagonal
    cdef double* weight  # S + a, with the proximal term
    cdef double* rhs
    cdef double* trial
    # The user's limits, unscaled. `lower` and `upper` may exceed them by a little.
    cdef const double* lb
    cdef const double* ub
    cdef double* clipped
    cdef bint is_relaxed
    # These run over the rows.
    cdef double* values
    cdef double* trial_values
    cdef double* residual
    cdef double* trial_residual
    cdef double* summed_residual
    # These run over the bounds.
    cdef int* owner
    cdef double* side
    cdef double* distance
    cdef double* damping
    cdef double* system  # as long as the equations
    cdef double objective_weight, goal, most_mu, last_shift, shift
    cdef double dual_error, dual_scale, complementarity_scale, dual_squares, primal_squares
    cdef bint adaptive, is_free_mode
    cdef double recent_errors[RECENT_ERRORS]
    cdef int recent_count, shortened, watched_steps, tiny_steps, idle, singular_steps
    cdef double least_error, least_objective, least_theta
    cdef Reference watchdog

    def __init__(self, NewtonEquations equations, lower, upper, bint adaptive):
        self.equations, self.adaptive, self.objective_weight = equations, adaptive, 1
        self.n, self.m = equations.n, equations.m
        self._allocate(self.n + self.m)
        self.limits = lower, upper = sized_vector(lower, self.size), sized_vector(upper, self.size)
        self.lb, self.ub = doubles_of(lower), doubles_of(upper)

    @property
    def has_barrier(self):
        return self.count > 0

    @property
    def has_shifted(self):
        """Whether some step met a Hessian that was not convex along the rows."""
        return self.last_shift > 0

    cdef int _allocate(self, int size) except -1:
        cdef int m = self.m
        v, self.y, self.outputs = np.zeros(size), np.zeros(m), np.zeros(m + 1)
        self.x, self.size = v[:self.n], size
        self.now = Iterate(doubles_of(v), doubles_of(self.y), self.doubles(2 * size))
        self.saved = Iterate(self.doubles(size), self.doubles(m), self.doubles(2 * size))
        self.step = Step(self.doubles(size), self.doubles(m))
        self.centring = Step(self.doubles(size), self.doubles(m))
        self.correction = Step(self.doubles(size), self.doubles(m))
        self.lower, self.upper = self.doubles(size), self.doubles(size)
        self.gradient, self.lagrangian = self.doubles(size), self.doubles(size)
        self.proximal, self.weight = self.doubles(size), self.doubles(size)
        self.rhs, self.trial = self.doubles(size), self.doubles(size)
        self.values, self.trial_values = doubles_of(self.outputs), self.doubles(m + 1)
        self.residual, self.trial_residual = self.doubles(m), self.doubles(m)
        self.summed_residual, self.system = self.doubles(m), self.doubles(self.n + m)
        self.owner, self.side = self.ints(2 * size), self.doubles(2 * size)
        self.distance, self.damping = self.doubles(2 * size), self.doubles(2 * size)
        self.clipped = self.doubles(self.n)
        return 0

    # The start ------------------------------------------------------------------------------------

    def start(self, x, first_mu=None):
        """Step A-1: begin just inside the bounds, and tell whether the functions are finite there.

        A small mu stays nearer to x.
        """
        cdef int i, k, n = self.n
        cdef double* v = self.now.v
        cdef double mu = first_mu or FIRST_MU, push = PUSH * mu / FIRST_MU
        x = sized_vector(x, n)
        for i in range(n):
            self.lower[i], self.upper[i] = self.lb[i], self.ub[i]
            v[i] = _pushed_inside(doubles_of(x)[i], self.lower[i], self.upper[i], push)
        self.equations.scale_at(self.x)
        if not (self.equations.evaluate(v, self.values) and self.equations.differentiate(v)):
            return False
        for i in range(n, self.size):
            self.lower[i] = self.lb[i] * self.equations.scale[i - n]
            self.upper[i] = self.ub[i] * self.equations.scale[i - n]
            if self.lower[i] < self.upper[i]:  # rows that leave no interior get a little
                self.lower[i] -= RELAXATION * max(fabs(self.lower[i]), 1)
                self.upper[i] += RELAXATION * max(fabs(self.upper[i]), 1)
            v[i] = _pushed_inside(self.values[i - n], self.lower[i], self.upper[i], push)
        self._list_bounds()
        for k in range(self.count):
            self.now.z[k] = 1 if mu == FIRST_MU else mu / self._distance_at(v, k)
        memset(self.now.y, 0, self.m * sizeof(double))
        self._begin(mu)
        with nogil:
            self._estimate_multipliers()
        return True

    cdef void _list_bounds(self) noexcept nogil:
        cdef int i, k
        cdef bint has_lower, has_upper
        self.count = 0
        for i in range(self.size):
            has_lower = -INFINITY < self.lower[i] < self.upper[i]
            has_upper = self.lower[i] < self.upper[i] < INFINITY
            for k in range(self.count, self.count + has_lower + has_upper):
                self.owner[k], self.side[k] = i, 1 if has_lower and k == self.count else -1
                self.damping[k] = DAMPING if has_lower != has_upper else 0
            self.count += has_lower + has_upper

    cdef void _begin(self, double mu) noexcept nogil:
        self.is_free_mode, self.recent_count = self.adaptive and self.count > 0, 0
        self.shortened = self.watched_steps = self.tiny_steps = self.idle = 0
        self.least_error = self.least_objective = self.least_theta = INFINITY
        self._set_mu(mu)
        self._measure()
        self.filter.most_theta = MOST_THETA * max(self.merit.theta, 1)
        self.filter.small_theta = SMALL_THETA * max(self.merit.theta, 1)
        self.most_mu = MOST_MU * max(self._mean_product(), mu)

    cdef int _estimate_multipliers(self) except -1 nogil:
        """Take the y that fits the gradient best, unless nearly dependent rows make it huge."""
        cdef int i, k
        if not self.m:
            return 0
        for i in range(self.size):
            self.weight[i], self.rhs[i] = 1, -self.lagrangian[i]
        for k in range(self.count):
            self.rhs[self.owner[k]] += self.side[k] * self.now.z[k]
        if not _largest(self.size, self.rhs):  # as for a system of equations
            return 0
        self.equations.assemble(False)
        if self._factor_shifted(0) == RIGHT:
            self._solve(NULL, &self.step)
            if _largest(self.m, self.step.y) <= MOST_FIRST_MULTIPLIER:
                memcpy(self.now.y, self.step.y, self.m * sizeof(double))
                self._measure()
        return 0

    # The iteration --------------------------------------------------------------------------------

    def run(self, double goal, Budget budget, long long most):
        """Iterate until the scaled error is below the goal, or for `most` iterations."""
        cdef int ending = GOING_ON
        self.goal = goal
        with nogil:
            # Others use the equations between runs.
            self.equations.differentiate(self._inside(self.now.v))
            # Watched: `_iterate` counts on the budget.
            while ending == GOING_ON and most:
                ending, most = self._iterate(budget), most - 1
        return BarrierEnding(ending)

    def tighten(self, int first, double share):
        """Shrink the positive upper limits of the rows from `first` on, to this share.

        Each slack keeps at least that share of its distance, so it stays central as mu falls too.
        """
        cdef int i
        cdef double* v = self.now.v
        for i in range(self.n + first, self.n + self.m):
            self.upper[i] *= share
            v[i] = min(v[i], share * v[i])
        self.equations.differentiate(self._inside(v))
        self._begin(self.mu)

    cdef int _iterate(self, Budget budget) except -1 nogil:
        # A-2. Check for convergence.
        if self.error <= self.goal:
            return CONVERGED
        if not _largest(self.n, self.now.v) < LARGEST_ITERATE:
            return DIVERGED
        if self.idle > self._patience() or self.tiny_steps > MOST_TINY_STEPS:
            return STALLED
        if not budget.take():
            return OUT_OF_BUDGET
        if budget.report_due():
            with gil:
                self._report(budget)
        # A-3 and A-4. Choose mu, and find the direction.
        if not self.watched_steps:
            self._update_mu()
        self.equations.find_hessian(self._inside(self.now.v), self.now.y, self.objective_weight)
        self.equations.assemble(True)
        # A-5 to A-8. Search along it. A-9, the restoration phase, is the caller's.
        if not (self._find_direction() and self._search()):
            self.equations.differentiate(self._inside(self.now.v))
            self.filter = _with_entry(self.filter, self.merit.theta, self._phi(self.merit))
            return BLOCKED
        self._relax_crushed_bounds()
        self._note_progress()
        return self._after_step()

    cdef int _relax_crushed_bounds(self) except -1 nogil:
        """Rows may force a variable onto its bound, where d z = mu would drive z to infinity.

        An infinite slope drives z up too. Its bound stays, since no step beyond it could be taken.
        """
        cdef int i, k
        cdef bint is_crushed = False
        for k in range(self.count if self.objective_weight and not self.watched_steps else 0):
            if self._is_crushed(k):
                if not is_crushed:
                    memcpy(self.trial, self.now.v, self.n * sizeof(double))
                i, is_crushed = self.owner[k], True
                self.trial[i] = self.lb[i] if self.side[k] > 0 else self.ub[i]
        if not is_crushed:
            return 0
        cdef bint is_finite = self.equations.differentiate(self._inside(self.trial))
        self.equations.differentiate(self._inside(self.now.v))
        if not is_finite:
            return 0
        for k in range(self.count):
            if self._is_crushed(k):
                i = self.owner[k]
                if self.side[k] > 0:
                    self.lower[i] -= self._relaxation_of(i)
                else:
                    self.upper[i] += self._relaxation_of(i)
        self.is_relaxed = True
        self._set_mu(self.mu)  # the filter's pairs are of another barrier function
        self._measure()
        return 0

    cdef inline double _relaxation_of(self, int i) noexcept nogil:
        return BOUND_RELAXATION * max(fabs(self.now.v[i]), 1)

    cdef inline bint _is_crushed(self, int k) noexcept nogil:
        """Tell whether a bound of x, not yet relaxed, is very near and has a huge multiplier."""
        cdef int i = self.owner[k]
        return (
            i < self.n
            and self.now.z[k] > CRUSHING
            and self.distance[k] < self._relaxation_of(i) / 2
            and (self.lower[i] == self.lb[i] if self.side[k] > 0 else self.upper[i] == self.ub[i])
        )

    cdef const double* _inside(self, const double* v) noexcept nogil:
        """Return the x at which the functions are evaluated, which keeps the true bounds."""
        cdef int i
        if not self.is_relaxed:
            return v
        for i in range(self.n):
            self.clipped[i] = clip(v[i], self.lb[i], self.ub[i])
        return self.clipped

    cdef int _after_step(self) except -1 nogil:
        return GOING_ON

    cdef int _report(self, Budget budget) except -1:
        objective = self.values[self.m] / self.equations.scale[self.m]
        budget.log(
            f"{budget.iterations:6d}{' ' if self.objective_weight else 'r'} {objective:15.8e}  "
            f"{self.infeasibility:9.1e}  {self.dual_error:12.1e}  {self.mu:7.1e}  {self.shift:7.1e}"
        )
        return 0

    cdef inline int _patience(self) noexcept nogil:
        return PATIENCE_AT_ROUNDING if self.error < NEAR_ROUNDING else PATIENCE

    cdef void _note_progress(self) noexcept nogil:
        cdef double objective = self.merit.objective
        self.idle += 1
        if self.error < PROGRESS * self.least_error:
            self.least_error, self.idle = self.error, 0
        if self.merit.theta < PROGRESS * self.least_theta:
            self.least_theta, self.least_objective, self.idle = self.merit.theta, objective, 0
        # With lost multipliers, the objective may fall for ever, off the rows. If they are modest,
        # the residual is the functions' own slope, as on the way down an unbounded problem.
        if self.dual_error > LOST_DUALS and self.dual_scale > 1:
            self.idle += LOST_STEP
        elif objective < self.least_objective - LEAST_GAIN * fabs(objective):
            self.least_objective, self.idle = objective, 0

    # Measures -------------------------------------------------------------------------------------

    cdef inline int _row_of(self, int i) noexcept nogil:
        """Beyond x, v holds s and, in the restoration phase, the rows' excess and shortfall."""
        return (i - self.n) % self.m

    cdef inline double _sign_of(self, int i) noexcept nogil:
        return 1 if i >= self.n + 2 * self.m else -1

    cdef inline double _distance_at(self, const double* v, int k) noexcept nogil:
        cdef int i = self.owner[k]
        return v[i] - self.lower[i] if self.side[k] > 0 else self.upper[i] - v[i]

    cdef double _objective_at(self, const double* v, const double* values) noexcept nogil:
        return values[self.m]

    cdef void _find_gradient(self) noexcept nogil:
        memcpy(self.gradient, self.equations.objective_gradient, self.n * sizeof(double))

    cdef Merit _merit_at(
        self, const double* v, const double* values, double* residual
    ) noexcept nogil:
        cdef Merit merit = Merit(0, self._objective_at(v, values), 0)
        cdef double distance
        cdef int i, k
        memcpy(residual, values, self.m * sizeof(double))
        for i in range(self.n, self.size):
            residual[self._row_of(i)] += self._sign_of(i) * v[i]
        for i in range(self.m):
            merit.theta += fabs(residual[i])
        for k in range(self.count):
            distance = self._distance_at(v, k)
            merit.barrier += self.damping[k] * distance - log(distance)
        return merit

    cdef inline double _phi(self, Merit merit) noexcept nogil:
        return merit.objective + self.mu * merit.barrier

    cdef double _mean_product(self) noexcept nogil:
        return dot(self.count, self.distance, self.now.z) / max(self.count, 1)

    cdef void _measure(self) noexcept nogil:
        """Find the residuals at the iterate, whose values and first derivatives are known."""
        cdef const int* starts = self.equations.jacobian.starts
        cdef const int* columns = self.equations.jacobian.columns
        cdef const double* entries = self.equations.jacobian.values
        cdef double* dual = self.rhs
        cdef double of_rows = 0, of_bounds = 0
        cdef int i, k, p
        self.merit = self._merit_at(self.now.v, self.values, self.residual)
        self._find_gradient()
        memcpy(self.lagrangian, self.gradient, self.size * sizeof(double))
        for i in range(self.m):
            of_rows += fabs(self.now.y[i])
            for p in range(starts[i], starts[i + 1]):
                self.lagrangian[columns[p]] -= self.now.y[i] * entries[p]
        for i in range(self.n, self.size):
            self.lagrangian[i] -= self._sign_of(i) * self.now.y[self._row_of(i)]
        for i in range(self.size):
            dual[i] = self.lagrangian[i] if self.lower[i] < self.upper[i] else 0
        for k in range(self.count):
            self.distance[k] = self._distance_at(self.now.v, k)
            dual[self.owner[k]] -= self.side[k] * self.now.z[k]
            of_bounds += self.now.z[k]
        self.dual_scale = max(1, (of_rows + of_bounds) / max(self.m + self.count, 1) / LARGE_DUALS)
        self.complementarity_scale = max(1, of_bounds / max(self.count, 1) / LARGE_DUALS)
        self.dual_error = _largest(self.size, dual)
        self.infeasibility = _largest(self.m, self.residual)
        self.dual_squares = dot(self.size, dual, dual) / self.size
        self.primal_squares = dot(self.m, self.residual, self.residual) / max(self.m, 1)
        self.error = self._error_at(0)

    cdef double _error_at(self, double mu) noexcept nogil:
        """Return the error in the conditions for this mu: equation (5) of the paper."""
        cdef double worst = 0
        cdef int k
        for k in range(self.count):
            worst = max(worst, fabs(self.distance[k] * self.now.z[k] - mu))
        worst /= self.complementarity_scale
        return max(self.dual_error / self.dual_scale, self.infeasibility, worst)

    # The barrier parameter ------------------------------------------------------------------------

    cdef void _set_mu(self, double mu) noexcept nogil:
        self.mu, self.filter.count = mu, 0

    cdef inline double _least_mu(self) noexcept nogil:
        return self.goal / (BARRIER_ACCURACY + 1)

    cdef inline double _allowed_mu(self, double mu) noexcept nogil:
        return clip(mu, self._least_mu(), self.most_mu)

    cdef inline bint _solves_barrier_problem(self) noexcept nogil:
        return self.tiny_steps or self._error_at(self.mu) <= BARRIER_ACCURACY * self.mu

    cdef void _update_mu(self) noexcept nogil:
        """Leave mu to the quality function while the error falls; else lower it step by step.

        After a shift, a small error may mean a saddle, so the quality function is no guide.
        """
        cdef double mu
        if self.is_free_mode:
            if self.shift or not self._error_has_fallen():
                self.is_free_mode = False
                # A mu far below the error would leave the iterates to crawl along the bounds.
                mu = min(self.error / BARRIER_ACCURACY, FIRST_MU) if self.shift else 0
                self._set_mu(self._allowed_mu(max(MONOTONE_START * self._mean_product(), mu)))
            return
        cdef bint is_solved = self._solves_barrier_problem()
        cdef bint may_adapt = self.adaptive and self.count and not self.shift
        if is_solved and may_adapt and self._error_has_fallen():
            self.is_free_mode = True
            return
        # Bounded: mu falls to its least value.
        while is_solved and self.mu > self._least_mu():
            self._set_mu(max(self._least_mu(), min(MU_FACTOR * self.mu, pow(self.mu, MU_POWER))))
            self.tiny_steps = 0
            self._measure_if_objective_moves()
            is_solved = self._solves_barrier_problem()

    cdef void _measure_if_objective_moves(self) noexcept nogil:
        """Only the restoration phase has an objective that depends on mu."""

    cdef bint _error_has_fallen(self) noexcept nogil:
        """Tell whether the error is below one of the last few, and if so remember it."""
        cdef double error = self.dual_squares + self.primal_squares + self._product_squares(0, 0, 0)
        if self.recent_count >= RECENT_ERRORS:
            if not error <= ERROR_FALL * _largest(RECENT_ERRORS, self.recent_errors):
                return False
        self.recent_errors[self.recent_count % RECENT_ERRORS] = error
        self.recent_count += 1
        return True

    cdef inline double _move_of(self, int k, double mu) noexcept nogil:
        """Return the change in a distance, while `step` is the affine one."""
        return self.side[k] * (self.step.v[self.owner[k]] + mu * self.centring.v[self.owner[k]])

    cdef inline double _dual_move(self, int k, double move, double mu) noexcept nogil:
        return (mu - self.now.z[k] * move) / self.distance[k] - self.now.z[k]

    cdef double _product_squares(self, double mu, double primal, double dual) noexcept nogil:
        cdef double move, product, total = 0
        cdef int k
        for k in range(self.count):
            move = self._move_of(k, mu) if primal else 0
            product = self.distance[k] + primal * move
            product *= self.now.z[k] + dual * self._dual_move(k, move, mu)
            total += product * product
        return total / max(self.count, 1)

    cdef double _quality(self, double mu) noexcept nogil:
        """Return the squared error that the linearised conditions promise after the step for mu."""
        cdef double move, primal = 1, dual = 1, share = _to_boundary(self.mu)
        cdef int k
        for k in range(self.count):
            move = self._move_of(k, mu)
            primal = _limited(primal, share * self.distance[k], move)
            dual = _limited(dual, share * self.now.z[k], self._dual_move(k, move, mu))
        return (
            (1 - dual) * (1 - dual) * self.dual_squares
            + (1 - primal) * (1 - primal) * self.primal_squares
            + self._product_squares(mu, primal, dual)
        )

    cdef void _choose_mu(self) noexcept nogil:
        """The step is affine in mu, so the two solves at hand serve every value."""
        cdef double mu, quality, best = self.mu, least = INFINITY, mean = self._mean_product()
        cdef int k
        for k in range(CENTRING_COUNT):
            mu = self._allowed_mu(CENTRINGS[k] * mean)
            quality = self._quality(mu)
            if quality < least:
                best, least = mu, quality
        self._set_mu(best)
        axpy(self.size, best, self.centring.v, self.step.v)
        axpy(self.m, best, self.centring.y, self.step.y)

    # The direction --------------------------------------------------------------------------------

    cdef bint _find_direction(self) except -1 nogil:
        """Solve for the step. A poor residual asks for safer pivots, then counts as singular."""
        cdef bint is_free = self.is_free_mode and not self.watched_steps, is_singular = False
        cdef double error = INFINITY
        # Bounded: the threshold rises to its largest value, and then there is one more turn.
        while self._correct_inertia(is_singular):
            self._find_rhs(0 if is_free else self.mu, True)
            error = self._solve(self.residual, &self.step)
            if error <= POOR_RESIDUAL or is_singular:
                break
            is_singular = self.equations.pivoting.threshold >= LARGEST_THRESHOLD
            self.equations.pivoting.threshold = min(
                THRESHOLD_GROWTH * self.equations.pivoting.threshold, LARGEST_THRESHOLD
            )
        if not isfinite(error):
            return False
        if is_free:
            self._find_rhs(1, False)
            self._solve(NULL, &self.centring)
            self._choose_mu()
        return True

    cdef bint _correct_inertia(self, bint is_singular) except -1 nogil:
        """Algorithm IC: factor with the least shift that makes the step one of descent."""
        cdef double row_shift = ROW_SHIFT * pow(self.mu, ROW_SHIFT_POWER)
        cdef bint shifts_rows = is_singular or self.singular_steps >= ALWAYS_SINGULAR
        cdef int inertia
        self.shift = 0
        # Bounded: the shift grows to its largest value.
        while self.shift < LARGEST_SHIFT:
            self._weigh_bounds()
            inertia = self._factor_shifted(row_shift if shifts_rows else 0)
            if inertia == RIGHT and not (is_singular and not self.shift):
                self.last_shift = self.shift or self.last_shift
                self.singular_steps = self.singular_steps + 1 if shifts_rows else 0
                return True
            if inertia == SINGULAR and not shifts_rows and self.m:
                shifts_rows = True
            elif self.shift:
                self.shift *= SHIFT_GROWTH if self.last_shift else FIRST_SHIFT_GROWTH
            elif self.last_shift:
                self.shift = max(SHIFT_FALL * self.last_shift, LEAST_SHIFT)
            else:
                self.shift = FIRST_SHIFT
        return False

    cdef void _weigh_bounds(self) noexcept nogil:
        cdef int i, k
        for i in range(self.size):
            self.weight[i] = self.proximal[i] + self.shift
        # Only these are divided by. On x, so small a weight would fill the factor with subnormals.
        for i in range(self.n, self.size):
            self.weight[i] += DBL_MIN
        for k in range(self.count):
            self.weight[self.owner[k]] += self.now.z[k] / self.distance[k]

    cdef int _factor_shifted(self, double row_shift) except -1 nogil:
        """Eliminate all of v but x, which leaves their inverse weights on the rows' diagonal."""
        cdef double* diagonal = self.system
        cdef int i, n = self.n
        for i in range(n):
            diagonal[i], self.equations.free[i] = self.weight[i], self.lower[i] < self.upper[i]
        for i in range(n, n + self.m):
            diagonal[i], self.equations.free[i] = row_shift, not self._is_unlimited(i)
        for i in range(n, self.size):
            if self.lower[i] < self.upper[i] and not self._is_unlimited(i):
                diagonal[n + self._row_of(i)] += 1 / self.weight[i]
        return self.equations.factor_with(diagonal)

    cdef inline bint _is_unlimited(self, int i) noexcept nogil:
        return self.lower[i] == -INFINITY and self.upper[i] == INFINITY

    cdef void _find_rhs(self, double mu, bint with_gradient) noexcept nogil:
        """Set `rhs` to the right-hand side of the equations for v: minus a gradient."""
        cdef int i, k
        for i in range(self.size):
            self.rhs[i] = -self.lagrangian[i] if with_gradient else 0
        for k in range(self.count):
            self.rhs[self.owner[k]] += self.side[k] * mu * (1 / self.distance[k] - self.damping[k])

    cdef double _solve(self, const double* residual, Step* step) except -1 nogil:
        """Solve for `rhs` and these residuals of the rows, and return the relative error."""
        cdef double* system = self.system
        cdef int i, row, n = self.n
        memcpy(system, self.rhs, n * sizeof(double))
        for i in range(self.m):
            system[n + i] = -residual[i] if residual else 0
        for i in range(n, self.size):
            if self.lower[i] < self.upper[i] and not self._is_unlimited(i):
                system[n + self._row_of(i)] -= self._sign_of(i) * self.rhs[i] / self.weight[i]
        cdef double error = self.equations.solve_refined(system)
        memcpy(step.v, system, n * sizeof(double))
        for i in range(self.m):
            step.y[i] = -system[n + i]
        for i in range(n, self.size):
            row, step.v[i] = self._row_of(i), 0
            if self.lower[i] < self.upper[i] and not self._is_unlimited(i):
                step.v[i] = (self.rhs[i] + self._sign_of(i) * step.y[row]) / self.weight[i]
        return error

    # The line search ------------------------------------------------------------------------------

    cdef inline double _along(self, const Step* step, int k) noexcept nogil:
        return self.side[k] * step.v[self.owner[k]]

    cdef double _longest(self, const Step* step) noexcept nogil:
        cdef double length = 1, share = _to_boundary(self.mu)
        cdef int k
        for k in range(self.count):
            length = _limited(length, share * self.distance[k], self._along(step, k))
        return length

    cdef Reference _reference(self) noexcept nogil:
        cdef double slope = dot(self.size, self.gradient, self.step.v)
        cdef int k
        for k in range(self.count):
            slope += (
                self.mu * (self.damping[k] - 1 / self.distance[k])
                * self.side[k] * self.step.v[self.owner[k]]
            )
        return Reference(self.merit.theta, self._phi(self.merit), slope, self._longest(&self.step))

    cdef bint _search(self) except -1 nogil:
        """Step A-5: backtrack until the filter accepts a point, and move there."""
        cdef Reference here = self._reference()
        cdef double length = here.length, shortest = _shortest(&self.filter, here)
        cdef Merit merit
        cdef bint is_first = True
        if self._is_tiny(&self.step):
            self.tiny_steps += 1
            return self._try(&self.step, length, &merit) and self._move(&self.step, length)
        self.tiny_steps = 0
        if self.watched_steps or self.shortened >= WATCHDOG_TRIGGER:
            if self._watch(here):
                return True
        # Bounded: the length is halved.
        while length >= shortest or is_first:
            self._try(&self.step, length, &merit)
            here.length = length
            if _accepts(&self.filter, here, merit.theta, self._phi(merit)):
                if self._accept(&self.step, length, here, merit):
                    self.shortened = 0 if is_first else self.shortened + 1
                    return True
            elif is_first and here.theta <= merit.theta < INFINITY and self._correct(here, merit):
                self.shortened = 0
                return True
            length, is_first = length / 2, False
        return self._lowers_error()

    cdef bint _is_tiny(self, const Step* step) noexcept nogil:
        """Rounding hides what such a step does to the merit, so it is taken on trust."""
        cdef int i
        for i in range(self.size):
            if not fabs(step.v[i]) <= TINY_STEP * fabs(self.now.v[i]):
                return False
        return self.infeasibility <= SMALL_THETA

    cdef bint _try(self, const Step* step, double length, Merit* merit) except -1 nogil:
        """Evaluate a trial point, and tell whether the functions are finite there."""
        cdef int i, k
        cdef double least
        for i in range(self.size):
            self.trial[i] = self.now.v[i] + length * step.v[i]
        for k in range(self.count):  # rounding must not land on a bound
            i = self.owner[k]
            least = max(LEAST_DISTANCE * fabs(self.trial[i]), LEAST_ABSOLUTE_DISTANCE)
            if self._distance_at(self.trial, k) < min(least, self.distance[k]):
                self.trial[i] = self.now.v[i]
        if not self.equations.evaluate(self._inside(self.trial), self.trial_values):
            merit[0] = Merit(INFINITY, INFINITY, 0)
            return False
        for i in range(self.n, self.n + self.m):
            if self._is_unlimited(i):
                self.trial[i] = self.trial_values[i - self.n]
        merit[0] = self._merit_at(self.trial, self.trial_values, self.trial_residual)
        return True

    cdef bint _correct(self, Reference here, Merit merit) except -1 nogil:
        """Steps A-5.5 to A-5.9: second-order corrections, for rows that curve away."""
        cdef double earlier, length = here.length
        cdef int i, _
        memcpy(self.summed_residual, self.residual, self.m * sizeof(double))
        self._find_rhs(self.mu, True)
        for _ in range(MOST_CORRECTIONS if merit.theta else 0):
            for i in range(self.m):
                self.summed_residual[i] = length * self.summed_residual[i] + self.trial_residual[i]
            if not isfinite(self._solve(self.summed_residual, &self.correction)):
                break
            earlier, length = merit.theta, self._longest(&self.correction)
            self._try(&self.correction, length, &merit)
            if _accepts(&self.filter, here, merit.theta, self._phi(merit)):
                return self._accept(&self.correction, length, here, merit)
            if not merit.theta <= CORRECTION_GAIN * earlier:
                break
        return False

    cdef bint _watch(self, Reference here) except -1 nogil:
        """After many short steps, take a few whole ones on trust (Chamberlain et al., 1982).

        If none improves on the point where they began, return there.
        """
        cdef Merit merit
        cdef bint is_finite = self._try(&self.step, here.length, &merit)
        cdef bint is_first = not self.watched_steps
        self.shortened = 0
        if is_first:
            self.watchdog = here
            self._copy(&self.now, &self.saved)
        if _accepts(&self.filter, self.watchdog, merit.theta, self._phi(merit)):
            if self._accept(&self.step, here.length, self.watchdog, merit):
                self.watched_steps = 0
                return True
        self.watched_steps += 1
        if self.watched_steps <= WATCHDOG_STEPS and is_finite:
            if self._move(&self.step, here.length):
                return True
        self.watched_steps = 0
        if is_first:
            return False
        self._return_to_saved()
        return True

    cdef bint _lowers_error(self) except -1 nogil:
        """Take the whole step if it lowers the error in the conditions, whatever the filter says.

        Near a solution, rounding in the merit can hide a good step.
        """
        cdef double length = self._longest(&self.step), error = self._error_at(self.mu)
        cdef Merit merit
        self._copy(&self.now, &self.saved)
        if self._try(&self.step, length, &merit) and self._move(&self.step, length):
            if self._error_at(self.mu) <= PROGRESS * error:
                return True
            self._return_to_saved()
        return False

    cdef void _copy(self, const Iterate* source, Iterate* target) noexcept nogil:
        memcpy(target.v, source.v, self.size * sizeof(double))
        memcpy(target.y, source.y, self.m * sizeof(double))
        memcpy(target.z, source.z, self.count * sizeof(double))

    cdef int _return_to_saved(self) except -1 nogil:
        self._copy(&self.saved, &self.now)
        self.equations.evaluate(self._inside(self.now.v), self.values)
        self.equations.differentiate(self._inside(self.now.v))
        self._measure()
        return 0

    cdef bint _accept(
        self, const Step* step, double length, Reference here, Merit merit
    ) except -1 nogil:
        """Steps A-6 and A-7: move, and add to the filter unless the barrier function has paid."""
        cdef bint has_paid = _meets_armijo(here, self._phi(merit))
        has_paid = has_paid and _is_descent(&self.filter, here)
        if not self._move(step, length):
            return False
        if not has_paid:
            self.filter = _with_entry(self.filter, here.theta, here.phi)
        return True

    cdef bint _move(self, const Step* step, double length) except -1 nogil:
        """Make the trial point the iterate, unless its derivatives are not finite."""
        cdef double central, dual = 1, share = _to_boundary(self.mu)
        cdef double* z = self.now.z
        cdef int k
        if not self.equations.differentiate(self._inside(self.trial)):
            return False
        for k in range(self.count):
            dual = _limited(
                dual, share * z[k], self._dual_move(k, self._along(step, k), self.mu)
            )
        for k in range(self.count):
            z[k] += dual * self._dual_move(k, self._along(step, k), self.mu)
            central = self.mu / self._distance_at(self.trial, k)
            z[k] = clip(z[k], central / MULTIPLIER_SPREAD, central * MULTIPLIER_SPREAD)
        axpy(self.m, length, step.y, self.now.y)
        memcpy(self.now.v, self.trial, self.size * sizeof(double))
        memcpy(self.values, self.trial_values, (self.m + 1) * sizeof(double))
        self._measure()
        return True

    # The end --------------------------------------------------------------------------------------

    def active_set(self):
        """Return 1 for each variable and row that heads for its lower limit, and -1 for the upper.

        The step for mu = 0 takes either a distance or its multiplier to about zero. Unlike their
        sizes, that does not depend on units (Tapia, 1980).
        """
        cdef int k
        sides = np.zeros(self.n + self.m, dtype=np.int8)
        cdef signed char* side = <signed char*> cnp.PyArray_DATA(<cnp.ndarray> sides)
        if not self.count:
            return sides
        self.equations.differentiate(self._inside(self.now.v))
        self.equations.find_hessian(self._inside(self.now.v), self.now.y, 1)
        self.equations.assemble(True)
        if self._correct_inertia(False):
            self._find_rhs(0, True)
            self._solve(self.residual, &self.step)
            for k in range(self.count):
                if self.side[k] * self.step.v[self.owner[k]] < -self.distance[k] / 2:
                    side[self.owner[k]] = <signed char> self.side[k]
        return sides


include "restoration.pxi"


cdef inline double _to_boundary(double mu) noexcept nogil:
    return max(TO_BOUNDARY, 1 - max(mu, CLOSEST_SHARE))


cdef inline double _limited(double length, double room, double move) noexcept nogil:
    """Shorten a step so that it uses up no more than this room."""
    return -room / move if length * move < -room else length


cdef double _largest(Py_ssize_t length, const double* vector) noexcept nogil:
    """Return the largest magnitude, or infinity at a NaN."""
    cdef double largest = 0
    cdef Py_ssize_t i
    for i in range(length):
        if not fabs(vector[i]) <= largest:
            largest = fabs(vector[i]) if vector[i] == vector[i] else INFINITY
    return largest


cdef double _pushed_inside(double value, double lower, double upper, double push) noexcept nogil:
    cdef double least = lower, most = upper
    if lower > -INFINITY:
        least += push * min(max(fabs(lower), 1), upper - lower)
    if upper < INFINITY:
        most -= push * min(max(fabs(upper), 1), upper - lower)
    return clip(value, least, most)
