"""Finish a simplex run by pivots that know no tolerance, until only rounding is left.

A fixed tolerance hides a small cost beside a penalty, or a small slack beside a far origin. Here a
computed number counts as zero only if rounding explains it. If each equation of Bz = b may be off
by e_i, a few roundings of its terms, then z_k may be off by sum_i |inverse(B)_ki| e_i (Skeel,
1979). No choice of units changes that test. Whatever fails it is real, and is pivoted on.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, fma
from libc.string cimport memset

from blockpivot.models.kernels.memory cimport Arena, doubles_of
from blockpivot.models.kernels.system cimport clip
from blockpivot.solvers.core.budget cimport Budget
from blockpivot.solvers.engines.lp.state cimport SimplexState, Verdict

from blockpivot.models.tolerances import ROUNDING

# Of a sum's terms. This covers our own sums, and data that were rounded a few times.
cdef double SUM_ERROR = ROUNDING
# Refinement leaves no more than this share of the largest terms in an equation that has none.
cdef double FLOOR = 1e-24
# Steps of refinement. A basis that needs more is too ill-conditioned for a verdict.
cdef int CORRECTIONS = 3
# Beyond this share of the largest terms, a number is taken as real without a solve to tell.
cdef double DOUBTFUL = 1e-10


cdef class Settler(Arena):
    """Finishes a run on a simplex state whose costs and bounds are the true ones.

    An optimum is in the state's `values`, with its `reduced_costs` here; rounding may have moved
    its value by `noise`. If there is no feasible point, `weights` is a combination of the rows that
    is positive all over the bounds. A direction without end is in the state's `ray`.
    """

    cdef readonly object reduced_costs, weights
    cdef readonly double noise
    cdef SimplexState state
    cdef Budget budget
    cdef int size
    cdef double largest  # of the terms in the equations last refined
    cdef double* reduced
    cdef double* rates
    cdef double* zeros
    cdef double* unit_cost
    cdef double* multipliers
    cdef double* sample
    cdef double* row_errors  # what each row may be off by, at the point
    cdef double* edge_errors  # the same along an edge
    cdef double* column_errors  # the same for the reduced cost of each basic variable

    def __init__(self, SimplexState state):
        self.state, self.size = state, state.m + state.n
        self.reduced_costs, self.weights = np.zeros((2, self.size))
        self.reduced, self.rates = doubles_of(self.reduced_costs), doubles_of(self.weights)
        self.zeros, self.unit_cost = self.doubles(self.size), self.doubles(self.size)
        self.multipliers, self.row_errors = self.doubles(state.m), self.doubles(state.m)
        self.edge_errors, self.column_errors = self.doubles(state.m), self.doubles(state.m)
        self.sample = self.doubles(state.m)
        memset(self.zeros, 0, self.size * sizeof(double))
        memset(self.unit_cost, 0, self.size * sizeof(double))

    def settle(self, int suspect, long long pivots, Budget budget):
        """Return the verdict. `suspect` is a basic variable that seemed beyond help, or -1."""
        cdef Verdict verdict
        self.budget = budget
        with nogil:
            verdict = self._run(suspect, pivots)
        return verdict

    def clean(self, Budget budget):
        """Leave only rounding in the point and the reduced costs, without a pivot; tell if done."""
        cdef bint done
        self.budget = budget
        with nogil:
            self.state.refresh()
            self._correct_point()
            done = self._refine_values(
                self.state.x, self.state.lower, self.state.upper, self.row_errors
            ) and self._refine_duals(self.state.cost, self.state.y, self.reduced, True)
        return done

    def rates_of(self, int variable, Budget budget):
        """Return how a variable changes with each nonbasic one, or None if that is in doubt."""
        self.budget = budget
        if self.state.position[variable] < 0:
            return 1.0 * (np.arange(self.size) == variable)
        return self.weights.copy() if self._find_rates(variable, 1, True) else None

    cdef Verdict _run(self, int suspect, long long pivots) except? Verdict.STUCK nogil:
        cdef int chosen
        cdef bint moved
        self._rest_on_bounds()
        while pivots > 0:
            # 1. Compute the point to rounding.
            self._correct_point()
            if not self._refine_values(
                self.state.x, self.state.lower, self.state.upper, self.row_errors
            ):
                return Verdict.STUCK
            # 2. If a variable is outside its bounds, its row may prove the LP infeasible.
            chosen, suspect = self._most_outside(suspect), -1
            if chosen >= 0:
                if not self._find_rates(chosen, self._side(chosen), False):
                    return Verdict.STUCK
                if self._is_refuted(chosen):
                    return Verdict.INFEASIBLE
            # 3. Take a dual pivot while the point is infeasible, and after that a primal one.
            if not self._refine_duals(self.state.cost, self.state.y, self.reduced, False):
                return Verdict.STUCK
            if chosen >= 0:
                moved = self._dual_pivot(chosen)
            else:
                chosen = self._most_profitable()
                if chosen < 0:
                    self.noise = self._error_bound(self.state.y, self.row_errors)
                    return Verdict.OPTIMAL
                if not self._find_edge(chosen):
                    return Verdict.STUCK
                moved = self._primal_pivot(chosen)
                if not moved:
                    return Verdict.UNBOUNDED
            if not moved:
                return Verdict.STUCK
            if not self.budget.take():
                return Verdict.STOPPED
            pivots -= 1
            self.state.refresh()
        return Verdict.STUCK

    cdef int _rest_on_bounds(self) except -1 nogil:
        """Put the nonbasic variables within their bounds, and have factors at hand.

        The run before may have widened the bounds, or stopped with its factors out of date.
        """
        cdef int j
        if not self.state.factored:
            self.state.refresh()
        for j in range(self.size):
            if self.state.position[j] < 0:
                self.state.x[j] = clip(self.state.x[j], self.state.lower[j], self.state.upper[j])
        return 0

    cdef void _correct_point(self) noexcept nogil:
        """Correct the point by residuals in twice the precision (Ogita, Rump and Oishi, 2005).

        A big M times a far origin would otherwise leave its rounding in the row's other variables.
        """
        cdef int i, p
        cdef double entry, value, term, total, before, part, lost
        cdef double* x = self.state.x
        for i in range(self.state.m):
            total = lost = 0
            for p in range(self.state.rows.starts[i], self.state.rows.starts[i + 1]):
                entry, value = self.state.rows.values[p], x[self.state.rows.columns[p]]
                if value != 0:
                    # A compiler that fused this product into the sum would spoil both errors.
                    term, before = fma(entry, value, 0), total
                    total = before + term
                    part = total - before
                    lost += fma(entry, value, -term) + ((before - (total - part)) + (term - part))
            self.state.scratch[i] = total + lost
        self.state.factors.forward(self.state.scratch)
        for i in range(self.state.m):
            x[self.state.basic[i]] -= self.state.scratch[i]

    cdef bint _refine_values(
        self, double* v, const double* lower, const double* upper, double* errors
    ) except -1 nogil:
        """Correct the basic entries until the rows hold to rounding, and tell whether they do.

        An entry that only rounding keeps off a bound is then put on it.
        """
        cdef int i, j, p, attempt
        cdef double total, terms, term, excess, bound, distance
        cdef bint sampled = False
        for attempt in range(CORRECTIONS + 1):
            self.largest = excess = 0
            for i in range(self.state.m):
                total = terms = 0
                for p in range(self.state.rows.starts[i], self.state.rows.starts[i + 1]):
                    term = self.state.rows.values[p] * v[self.state.rows.columns[p]]
                    total += term
                    terms += fabs(term)
                self.state.scratch[i], errors[i] = total, SUM_ERROR * terms
                self.largest = max(self.largest, terms)
                excess = max(excess, fabs(total) - errors[i] / 2)
            if excess <= FLOOR * self.largest:
                break
            if attempt == CORRECTIONS:
                return False
            self.state.factors.forward(self.state.scratch)
            for i in range(self.state.m):
                v[self.state.basic[i]] -= self.state.scratch[i]
        for i in range(self.state.m):
            errors[i] += 2 * FLOOR * self.largest
        for i in range(self.state.m):
            j = self.state.basic[i]
            if not fabs(v[j]) < INFINITY:
                return False
            bound = lower[j] if v[j] - lower[j] < upper[j] - v[j] else upper[j]
            distance = fabs(v[j] - bound)
            if 0 < distance <= DOUBTFUL * self.largest:
                if not sampled:
                    self._draw_errors(errors)
                    self.state.factors.forward(self.sample)
                    sampled = True
                if distance <= fabs(self.sample[i]):
                    v[j] = bound
                elif self.budget.expired():
                    return False
                elif distance <= self._error_of_value(i, errors):
                    v[j] = bound
        return True

    cdef void _draw_errors(self, const double* errors) noexcept nogil:
        """Set `sample` to the errors with random signs.

        One solve with it explains most noise, and saves a solve for each doubtful entry.
        """
        cdef int i
        for i in range(self.state.m):
            self.sample[i] = errors[i] if self.state.random() - 1 < 0.5 else -errors[i]

    cdef double _error_of_value(self, int position, const double* errors) noexcept nogil:
        """Return how far the errors of the rows can move a basic value."""
        memset(self.state.scratch, 0, self.state.m * sizeof(double))
        self.state.scratch[position] = 1
        self.state.factors.backward(self.state.scratch)
        return self._error_bound(self.state.scratch, errors)

    cdef bint _refine_duals(
        self, const double* cost, double* y, double* reduced, bint thorough
    ) except -1 nogil:
        """Correct y until the basic reduced costs vanish to rounding, and tell whether they do.

        One that only rounding keeps from zero becomes zero. Unless `thorough`, no solve is
        spent on one that holds its variable on a bound.
        """
        cdef int i, j, attempt
        cdef double terms, excess, size
        cdef bint sampled = False
        for attempt in range(CORRECTIONS + 1):
            self.largest = excess = 0
            for i in range(self.state.m):
                self.state.scratch[i] = self._reduced_cost(self.state.basic[i], cost, y, &terms)
                self.column_errors[i] = SUM_ERROR * terms
                self.largest = max(self.largest, terms)
                excess = max(excess, fabs(self.state.scratch[i]) - self.column_errors[i] / 2)
            if excess <= FLOOR * self.largest:
                break
            if attempt == CORRECTIONS:
                return False
            self.state.factors.backward(self.state.scratch)
            for i in range(self.state.m):
                y[i] += self.state.scratch[i]
        for i in range(self.state.m):
            self.column_errors[i] += 2 * FLOOR * self.largest
        for j in range(self.size):
            reduced[j] = 0
            if self.state.position[j] >= 0:
                continue
            reduced[j] = self._reduced_cost(j, cost, y, &terms)
            size = fabs(reduced[j]) - SUM_ERROR * terms
            if not size < INFINITY:
                return False
            if size <= FLOOR * self.largest:
                reduced[j] = 0
            elif size <= DOUBTFUL * self.largest and (thorough or self._room(j, reduced[j]) > 0):
                if not sampled:
                    self._draw_errors(self.column_errors)
                    self.state.factors.backward(self.sample)
                    sampled = True
                if size <= fabs(self.state.column_dot(j, self.sample)):
                    reduced[j] = 0
                elif self.budget.expired():
                    return False
                elif size <= self._error_of_reduced_cost(j):
                    reduced[j] = 0
        return True

    cdef double _reduced_cost(
        self, int j, const double* cost, const double* y, double* terms
    ) noexcept nogil:
        """Return c_j - K_j'y, and set `terms` to the sum of its terms' absolute values."""
        cdef int p
        cdef double term, total = cost[j], size = fabs(cost[j])
        for p in range(self.state.columns.starts[j], self.state.columns.starts[j + 1]):
            term = self.state.columns.values[p] * y[self.state.columns.columns[p]]
            total -= term
            size += fabs(term)
        terms[0] = size
        return total

    cdef double _error_of_reduced_cost(self, int j) noexcept nogil:
        """Return how far the errors of the basic columns can move a reduced cost."""
        memset(self.state.scratch, 0, self.state.m * sizeof(double))
        self.state.add_column(j, 1, self.state.scratch)
        self.state.factors.forward(self.state.scratch)
        return self._error_bound(self.state.scratch, self.column_errors)

    cdef double _error_bound(self, const double* weights, const double* errors) noexcept nogil:
        """Return sum_i |weights_i| errors_i."""
        cdef int i
        cdef double total = 0
        for i in range(self.state.m):
            total += fabs(weights[i]) * errors[i]
        return total

    cdef inline double _room(self, int j, double rate) noexcept nogil:
        """Return how far a variable can move in the direction in which `rate` times it falls."""
        if rate == 0:
            return 0
        if rate > 0:
            return self.state.x[j] - self.state.lower[j]
        return self.state.upper[j] - self.state.x[j]

    cdef inline double _excess(self, int j) noexcept nogil:
        return max(self.state.lower[j] - self.state.x[j], self.state.x[j] - self.state.upper[j])

    cdef inline double _side(self, int j) noexcept nogil:
        return 1 if self.state.x[j] > self.state.upper[j] else -1

    cdef int _most_outside(self, int suspect) noexcept nogil:
        """Return a basic variable that is outside its bounds, `suspect` if possible, or -1.

        This choice and the next are blurred at random, against cycling.
        """
        cdef int i, best = -1
        cdef double merit, most = 0
        if suspect >= 0 and self._excess(suspect) > 0:
            return suspect
        for i in range(self.state.m):
            merit = self._excess(self.state.basic[i])
            if merit > 0:
                merit *= self.state.random()
                if merit > most:
                    best, most = self.state.basic[i], merit
        return best

    cdef int _most_profitable(self) noexcept nogil:
        """Return a variable whose move lowers the cost, or -1."""
        cdef int j, best = -1
        cdef double merit, most = 0
        for j in range(self.size):
            if self._room(j, self.reduced[j]) > 0:
                merit = fabs(self.reduced[j]) * self.state.random()
                if merit > most:
                    best, most = j, merit
        return best

    cdef bint _find_rates(self, int variable, double side, bint thorough) except -1 nogil:
        """Set `rates` to a row of the tableau: the reduced costs of a unit basic cost."""
        memset(self.multipliers, 0, self.state.m * sizeof(double))
        self.multipliers[self.state.position[variable]] = self.unit_cost[variable] = side
        self.state.factors.backward(self.multipliers)
        cdef bint found = self._refine_duals(
            self.unit_cost, self.multipliers, self.rates, thorough
        )
        self.unit_cost[variable] = 0
        return found

    cdef bint _is_refuted(self, int variable) noexcept nogil:
        """Tell whether the variable stays outside if every other helps as far as it can move."""
        cdef int j
        cdef double help = 0
        for j in range(self.size):
            help += fabs(self.rates[j]) * self._room(j, self.rates[j])
        help = help * (1 + SUM_ERROR) + self._error_bound(self.multipliers, self.row_errors)
        if not self._excess(variable) > help:
            return False
        self.rates[variable] = -self._side(variable)
        return True

    cdef bint _dual_pivot(self, int leaving) noexcept nogil:
        """Exchange by the dual ratio test on `rates`, and tell whether any variable can enter."""
        cdef int j, entering = -1
        cdef double step, least = INFINITY, pivot = 0
        for j in range(self.size):
            if self._room(j, self.rates[j]) > 0:
                step = max(-self.reduced[j] / self.rates[j], 0)
                if step < least or (step == least and fabs(self.rates[j]) > pivot):
                    entering, least, pivot = j, step, fabs(self.rates[j])
        if entering >= 0:
            self._exchange(leaving, entering)
        return entering >= 0

    cdef bint _find_edge(self, int entering) except -1 nogil:
        """Set the state's `ray` to the entering variable's edge; tell whether it is accurate."""
        memset(self.state.direction, 0, self.size * sizeof(double))
        self.state.direction[entering] = -1 if self.reduced[entering] > 0 else 1
        return self._refine_values(self.state.direction, self.zeros, self.zeros, self.edge_errors)

    cdef bint _primal_pivot(self, int entering) noexcept nogil:
        """Follow the edge to the first bound, and tell whether there is one."""
        cdef int j, leaving = -1
        cdef double rate, step, least = INFINITY, pivot = INFINITY
        for j in range(self.size):
            rate = self.state.direction[j]
            if rate != 0:
                step = self._room(j, -rate) / fabs(rate)
                if step < least or (step == least and fabs(rate) > pivot):
                    leaving, least, pivot = j, step, fabs(rate)
        if leaving < 0:
            return False
        rate = self.state.direction[leaving]
        self.state.x[leaving] = (self.state.upper if rate > 0 else self.state.lower)[leaving]
        if leaving != entering:
            self._exchange(leaving, entering)
        return True

    cdef void _exchange(self, int leaving, int entering) noexcept nogil:
        """Change the basis.

        The next refresh factors it, and puts the leaving variable on its bound.
        """
        self.state.basic[self.state.position[leaving]] = entering
        self.state.factored = False
