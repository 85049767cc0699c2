"""Solve a node's relaxation from the basis of another, in the notation of engines/lp/state.pyx.

A child differs from its parent by tighter limits, so the parent's basis is dual feasible. An LP
takes the dual simplex method from there. A QP takes the same kind of pivots on its conditions

    K z = 0,   P z + c - K'y = d,   d >= 0 on a lower limit, d <= 0 on an upper one, else d = 0,

whose basis holds either z_j or d_j for each j (Dantzig, 1963; van de Panne and Whinston, 1964).

Pivots only propose a basis. Every answer is the settler's, in which nothing but rounding is left.
"""

import numpy as np

cimport numpy as cnp
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.math cimport INFINITY, fabs, frexp, ldexp
from libc.string cimport memcpy

from blockpivot.models.kernels.memory cimport Arena, doubles_of, ints_of, new_vector
from blockpivot.models.kernels.system cimport Rows, clip
from blockpivot.solvers.core.budget cimport Budget
from blockpivot.solvers.engines.lp.state cimport SimplexState, Verdict

from blockpivot.models.tolerances import ROUNDING
from blockpivot.solvers.bilevel.duality import RESIDUAL_ROUNDING, ZERO_ROW_ROUNDING
from blockpivot.solvers.engines.lp.dual import dual_simplex
from blockpivot.solvers.engines.lp.primal import primal_simplex
from blockpivot.solvers.engines.lp.settling import Settler

cnp.import_array()

cdef enum:  # where a variable or row is, in a snapshot
    ON_LOWER
    ON_UPPER
    BETWEEN
    BASIC

cdef enum:
    NONE = -1
    PIVOTS_PER_VARIABLE = 10  # far more than a run from a nearby basis takes, unless it cycles
    SPARE_PIVOTS = 100
    SETTLING_ROUNDS = 8  # each mends one violation that was below the tolerance

# These guide the pivots only, in scaled units.
cdef double TOL = 1e-10
cdef double COST_PERTURBATION = 1e-7
# An entry of the tableau is rounding below the first of these, or that share of its column.
cdef double LEAST_PIVOT = 1e-9
cdef double LEAST_PIVOT_SHARE = 1e-12
cdef double SUM_ERROR = ROUNDING
cdef double RESIDUAL_ERROR = RESIDUAL_ROUNDING
cdef double ZERO_ROW_ERROR = ZERO_ROW_ROUNDING


cdef class Nodes(Arena):
    """The limits of the variables and rows under some choices, and the form of an answer.

    `lower` and `upper` are read at each solve, so that their owner may change them in place.
    An answer is (value, values, duals, slacks, noise, rounding, is_feasible), as in `Solved`.
    """

    cdef SimplexState state
    cdef object settler, arrays
    cdef int size, pairs
    cdef const int* index
    cdef const double* sign
    cdef const double* limit
    cdef const double* given_lower
    cdef const double* given_upper
    cdef const double* units
    cdef double* scales  # the inverses of the units, which are powers of two
    cdef double* lower  # of the present node, scaled
    cdef double* upper
    cdef double* values  # of the answer, scaled
    cdef double* duals

    def __init__(self, SimplexState state, settler, pairs, lower, upper, units):
        self.state, self.settler, self.size, self.pairs = state, settler, len(units), len(pairs)
        index = np.ascontiguousarray(pairs.index, np.int32)
        sign = np.ascontiguousarray(pairs.sign, float)
        limit = np.ascontiguousarray(pairs.limit / units[pairs.index])
        self.arrays = index, sign, limit, lower, upper, units
        self.index, self.sign, self.limit = ints_of(index), doubles_of(sign), doubles_of(limit)
        self.given_lower, self.given_upper = doubles_of(lower), doubles_of(upper)
        self.units, self.scales = doubles_of(units), self.doubles(self.size)
        cdef int j
        for j in range(self.size):
            self.scales[j] = 1 / self.units[j]
        self.lower, self.upper = self.doubles(self.size), self.doubles(self.size)
        self.values, self.duals = self.doubles(self.size), self.doubles(self.size)

    cdef bint impose(self, choices) except -1:
        """Set the limits of a node, and tell whether each lower one is still below its upper."""
        choices = np.ascontiguousarray(choices, np.int8)
        cdef const signed char* chosen = <signed char*> cnp.PyArray_DATA(<cnp.ndarray> choices)
        cdef int j, k, member
        for j in range(self.size):
            self.lower[j] = self.given_lower[j] * self.scales[j]
            self.upper[j] = self.given_upper[j] * self.scales[j]
        for k in range(self.pairs):
            if chosen[k] != NONE:
                member = 2 * k + chosen[k]
                j = self.index[member]
                if self.sign[member] > 0:
                    self.upper[j] = min(self.upper[j], self.limit[member])
                else:
                    self.lower[j] = max(self.lower[j], self.limit[member])
        for j in range(self.size):
            if self.lower[j] > self.upper[j]:
                return False
        return True

    cdef char place_of(self, int variable) noexcept:
        if self.state.position[variable] >= 0:
            return BASIC
        if self.state.x[variable] == self.state.lower[variable]:
            return ON_LOWER
        return ON_UPPER if self.state.x[variable] == self.state.upper[variable] else BETWEEN

    cdef double value_at(self, int j, char place) noexcept:
        """Return the value of a nonbasic variable or row, by its place in a snapshot."""
        cdef double value = self.lower[j] if place == ON_LOWER else self.upper[j]
        if place == BETWEEN or fabs(value) == INFINITY:
            return clip(0, self.lower[j], self.upper[j])
        return value

    cdef tuple answer(
        self, double value, double cost_unit, double noise, double rounding, bint is_feasible
    ):
        """Return `values` and `duals` in the problem's own units, with the pairs' slacks."""
        cdef cnp.npy_intp[2] shape = [self.pairs, 2]
        values, duals = new_vector(self.size), new_vector(self.size)
        slacks = cnp.PyArray_SimpleNew(2, shape, cnp.NPY_DOUBLE)
        cdef int j
        for j in range(self.size):
            doubles_of(values)[j] = self.values[j] * self.units[j]
            doubles_of(duals)[j] = self.duals[j] * cost_unit * self.scales[j]
        for j in range(2 * self.pairs):
            doubles_of(slacks)[j] = max(
                self.sign[j] * (self.values[self.index[j]] - self.limit[j]), 0
            )
        value, noise, rounding = value * cost_unit, noise * cost_unit, rounding * cost_unit
        return value, values, duals, slacks, noise, rounding, is_feasible


cdef class LinearNodes(Nodes):
    """The nodes of an LP, on the simplex state of its rows."""

    cdef double* costs

    def __init__(self, *arguments):
        Nodes.__init__(self, *arguments)
        self.costs = self.doubles(self.size)

    def snapshot(self):
        """Return the place of each variable and row, as bytes."""
        places = PyBytes_FromStringAndSize(NULL, self.size)
        cdef int j
        for j in range(self.size):
            PyBytes_AS_STRING(places)[j] = self.place_of(j)
        return places

    def solve(self, choices, costs, bytes start, Budget budget):
        """Return an optimum or a proof that there is no point; in any other case, None.

        The run starts from a snapshot, or else from the last basis.
        """
        cdef SimplexState state = self.state
        cdef int j, suspect = NONE, pivots = PIVOTS_PER_VARIABLE * self.size + SPARE_PIVOTS
        cdef double value = 0, terms = 0
        if not self.impose(choices):
            return None
        if start is not None:
            self._restore(start)
        cdef double cost_unit = self._scale(np.ascontiguousarray(costs, float))
        state.lazy = True
        self._load()
        cdef Verdict verdict = dual_simplex(state, TOL, COST_PERTURBATION, pivots, budget)
        if verdict == Verdict.INFEASIBLE:  # which leaves a unit cost on the variable at fault
            for j in range(self.size):
                if state.cost[j] != 0:
                    suspect = j
        self._load()
        if suspect == NONE and not (verdict == Verdict.OPTIMAL and self._is_dual_feasible()):
            primal_simplex(state, TOL, TOL, pivots, budget)
            self._load()

        verdict = self.settler.settle(suspect, self.size + SPARE_PIVOTS, budget)
        if verdict == Verdict.INFEASIBLE:
            memcpy(self.duals, doubles_of(self.settler.weights), self.size * sizeof(double))
            for j in range(self.size):
                self.values[j] = 0
            return self.answer(INFINITY, 1, 0, 0, True)
        if verdict != Verdict.OPTIMAL:
            return None
        memcpy(self.values, state.x, self.size * sizeof(double))
        memcpy(self.duals, doubles_of(self.settler.reduced_costs), self.size * sizeof(double))
        for j in range(self.size):
            value += self.costs[j] * state.x[j]
            terms += fabs(self.costs[j] * state.x[j])
        return self.answer(value, cost_unit, self.settler.noise, SUM_ERROR * terms, True)

    cdef double _scale(self, costs) noexcept:
        """Scale the costs to about 1 by a power of two, which rounds nothing, and return it."""
        cdef double largest = 0
        cdef int j, exponent = 0
        for j in range(self.size):
            self.costs[j] = doubles_of(costs)[j] * self.units[j]
            largest = max(largest, fabs(self.costs[j]))
        frexp(largest, &exponent)
        cdef double scale = ldexp(1, -exponent)
        for j in range(self.size):
            self.costs[j] *= scale
        return 1 / scale

    cdef void _load(self) noexcept:
        """Write the true costs and limits over those that a run has perturbed."""
        memcpy(self.state.cost, self.costs, self.size * sizeof(double))
        memcpy(self.state.lower, self.lower, self.size * sizeof(double))
        memcpy(self.state.upper, self.upper, self.size * sizeof(double))

    cdef void _restore(self, const char* places) noexcept:
        """Take a snapshot's basis. If that is the present one, its factors are kept."""
        cdef int j, count = 0
        cdef bint is_same = self.state.factored
        for j in range(self.size):
            if places[j] == BASIC:
                is_same = is_same and self.state.position[j] >= 0
            else:
                self.state.x[j] = self.value_at(j, places[j])
        if not is_same:
            self.state.factored = False
            for j in range(self.size):
                if places[j] == BASIC:
                    self.state.basic[count] = j
                    count += 1

    cdef bint _is_dual_feasible(self) noexcept:
        cdef int j
        self.state.compute_duals(1)
        for j in range(self.size):
            if self.state.reduced[j] > TOL and self.state.x[j] > self.lower[j]:
                return False
            if self.state.reduced[j] < -TOL and self.state.x[j] < self.upper[j]:
                return False
        return True


cdef class QuadraticNodes(Nodes):
    """The nodes of a convex QP, on a simplex state of its scaled `conditions`

        [A   0   0]  (x)
        [P  -A'  q]  (y)  =  (s, d).
                     (1)

    So z is x and s, and the reduced costs of z are d and y.
    """

    cdef int n
    cdef double cost_unit
    cdef int* primal  # the state's variable for each z_j,
    cdef int* dual  # and for its reduced cost
    cdef int* owner  # the j of each of the state's variables
    cdef double* costs
    cdef long long pivots  # that are left

    def __init__(self, conditions, costs, double cost_unit, pairs, lower, upper, units):
        state = SimplexState(conditions)
        Nodes.__init__(self, state, Settler(state), pairs, lower, upper, units)
        cdef int j, n = len(costs), size = self.size, first_slack = self.size + 1
        self.n, self.cost_unit, self.costs = n, cost_unit, self.doubles(n)
        self.primal, self.dual = self.ints(size), self.ints(size)
        self.owner = self.ints(2 * size + 1)
        for j in range(size):
            self.primal[j] = j if j < n else first_slack + j - n
            self.dual[j] = first_slack + size - n + j if j < n else j
            self.owner[self.primal[j]] = self.owner[self.dual[j]] = j
        for j in range(n):
            self.costs[j] = costs[j]
        self.owner[size] = NONE
        self.state.x[size] = self.state.lower[size] = self.state.upper[size] = 1
        self.state.lazy = True

    def snapshot(self):
        """Return the place of each variable and row, as bytes."""
        places = PyBytes_FromStringAndSize(NULL, self.size)
        cdef int j
        for j in range(self.size):
            PyBytes_AS_STRING(places)[j] = self.place_of(self.primal[j])
        return places

    def solve(self, choices, bytes start, double cutoff, Budget budget):
        """Return an optimum or a proof that there is no point; in any other case, None.

        `start` is a snapshot that is dual feasible, or else primal feasible. The run may end early
        with a point that breaks some limits, if its bound is at least `cutoff`.
        """
        cdef Verdict verdict
        cdef int _, target = NONE
        cdef double tol = TOL
        if not self.impose(choices):
            return None
        self._restore(start)
        self.pivots = PIVOTS_PER_VARIABLE * self.size + SPARE_PIVOTS
        for _ in range(SETTLING_ROUNDS):
            with nogil:
                verdict = self._run(tol, cutoff / self.cost_unit, &target, budget)
            if verdict == Verdict.INFEASIBLE:
                return self._refutation(target, budget)
            if verdict != Verdict.OPTIMAL:
                return None
            if self._settles(target != NONE, budget):
                if not self._is_stationary():
                    return None
                answer = self._optimum(target == NONE)
                if target == NONE or answer[0] - answer[4] - answer[5] >= cutoff:
                    return answer
            # The values are now accurate, so that any violation among them is real.
            tol, cutoff = 0, INFINITY
        return None

    cdef int _restore(self, const char* places) except -1:
        """Take a snapshot's basis. If that is the present one, its factors are kept."""
        cdef SimplexState state = self.state
        cdef int j, kept
        cdef bint is_same = state.factored
        for j in range(self.size):
            kept = self.primal[j] if places[j] == BASIC else self.dual[j]
            is_same = is_same and state.position[kept] >= 0
            state.lower[self.primal[j]], state.upper[self.primal[j]] = self.lower[j], self.upper[j]
            if places[j] != BASIC:
                state.x[self.primal[j]] = self.value_at(j, places[j])
            self._limit_dual(j, places[j] != BASIC)
        if not is_same:
            state.factored = False
            for j in range(self.size):
                state.basic[j] = self.primal[j] if places[j] == BASIC else self.dual[j]
        return state.refresh()

    cdef void _limit_dual(self, int j, bint is_held) noexcept nogil:
        """Allow d_j the signs of the limits that z_j is held on."""
        cdef double value = self.state.x[self.primal[j]]
        self.state.lower[self.dual[j]] = -INFINITY if is_held and value == self.upper[j] else 0
        self.state.upper[self.dual[j]] = INFINITY if is_held and value == self.lower[j] else 0

    cdef inline int _partner(self, int variable) noexcept nogil:
        cdef int j = self.owner[variable]
        return self.primal[j] + self.dual[j] - variable

    cdef inline bint _is_dual(self, int variable) noexcept nogil:
        return self.dual[self.owner[variable]] == variable

    cdef Verdict _run(
        self, double tol, double cutoff, int* target, Budget budget
    ) except? Verdict.STUCK nogil:
        """Mend one violation after another. `target` is the one that is left, if any."""
        cdef Verdict verdict = Verdict.OPTIMAL
        # Watched: `_mend` counts each pivot.
        while verdict == Verdict.OPTIMAL:
            target[0] = self._most_violated(self.primal, tol)
            if target[0] == NONE:
                target[0] = self._most_violated(self.dual, tol)
                if target[0] == NONE:
                    break
            elif cutoff < INFINITY and self._estimate() > cutoff + TOL * (1 + fabs(cutoff)):
                break
            verdict = self._mend(self.state, target[0], budget)
            tol = TOL  # updated values are too rough for less
        return verdict

    cdef int _most_violated(self, const int* variables, double tol) noexcept nogil:
        cdef int j, k, worst = NONE
        cdef double value, excess
        for j in range(self.size):
            k = variables[j]
            value = self.state.x[k]
            excess = max(self.state.lower[k] - value, value - self.state.upper[k])
            if excess > tol:
                worst, tol = k, excess
        return worst

    cdef double _estimate(self) noexcept nogil:
        """Return the objective as (q'x + z'd) / 2, which needs no product with P."""
        cdef double total = 0
        cdef int j
        for j in range(self.n):
            total += self.costs[j] * self.state.x[j]
        for j in range(self.size):
            total += self.state.x[self.primal[j]] * self.state.x[self.dual[j]]
        return total / 2

    cdef Verdict _mend(
        self, SimplexState state, int target, Budget budget
    ) except? Verdict.STUCK nogil:
        """Bring a basic variable to the limit that it breaks, by moving its partner.

        Those of the partner's kind, primal or dual, stay within their limits. One that reaches a
        limit leaves the basis, and its own partner moves next.
        """
        cdef int leaving, position, j = self.owner[target]
        cdef int first = self._partner(target), driver = first
        cdef double side = 1 if state.x[target] < state.lower[target] else -1, way = side
        cdef double goal = state.lower[target] if side > 0 else state.upper[target], end, rate
        cdef bint keeps_duals = self._is_dual(first)
        if keeps_duals:
            state.lower[first] = 0 if side > 0 and self.lower[j] < self.upper[j] else -INFINITY
            state.upper[first] = 0 if side < 0 and self.lower[j] < self.upper[j] else INFINITY
        while self.pivots > 0 and budget.take():
            self.pivots -= 1
            if state.position[driver] >= 0 or state.position[target] < 0:
                return Verdict.STUCK  # a singular basis was repaired, at the cost of the pairing
            state.compute_column(driver)
            leaving = self._blocking(driver, way, target, side, goal, keeps_duals)
            if leaving == NONE:
                return Verdict.INFEASIBLE if keeps_duals and driver == first else Verdict.STUCK
            position = state.position[leaving]
            rate = way if leaving == driver else -way * state.column[position]
            end = state.upper[leaving] if rate > 0 else state.lower[leaving]
            if leaving == target:
                end = goal
            state.move(driver, way * (end - state.x[leaving]) / rate)
            state.x[leaving] = end
            # A variable that stops on a limit frees its reduced cost; one that leaves it does not.
            self._limit_dual(self.owner[leaving], not self._is_dual(leaving))
            if leaving != driver:
                self._exchange(position, driver)
            if self.owner[leaving] == j:
                return Verdict.OPTIMAL
            driver, way = self._partner(leaving), -1 if rate > 0 else 1
        return Verdict.STUCK

    cdef int _blocking(
        self, int driver, double way, int target, double side, double goal, bint keeps_duals
    ) noexcept nogil:
        """Return the variable that ends the step: by Harris's test, and the target if it ties."""
        cdef int i, k, chosen = NONE
        cdef double rate, room, largest = 0, reach = INFINITY, pivot = 0
        for i in range(self.size):
            largest = max(largest, fabs(self.state.column[i]))
        cdef double least = max(LEAST_PIVOT, LEAST_PIVOT_SHARE * largest)
        for i in range(self.size):
            rate, k = -way * self.state.column[i], self.state.basic[i]
            if fabs(rate) > least and self._is_dual(k) == keeps_duals:
                reach = min(reach, (self._room(k, rate) + TOL / 2) / fabs(rate))
        rate = -way * side * self.state.column[self.state.position[target]]
        room = INFINITY if self._is_dual(driver) or keeps_duals else self._room(driver, way)
        if rate > least and fabs(goal - self.state.x[target]) <= rate * min(reach, room):
            return target
        if room <= reach:
            return driver if room < INFINITY else NONE
        for i in range(self.size):
            rate, k = -way * self.state.column[i], self.state.basic[i]
            if fabs(rate) > least and self._is_dual(k) == keeps_duals:
                if self._room(k, rate) <= reach * fabs(rate):
                    # The choice is blurred at random, against cycling.
                    rate = fabs(rate) * self.state.random()
                    if rate > pivot:
                        chosen, pivot = k, rate
        return chosen

    cdef inline double _room(self, int k, double rate) noexcept nogil:
        if rate > 0:
            return max(self.state.upper[k] - self.state.x[k], 0)
        return max(self.state.x[k] - self.state.lower[k], 0)

    cdef int _exchange(self, int position, int entering) except -1 nogil:
        self.state.position[self.state.basic[position]] = NONE
        self.state.basic[position], self.state.position[entering] = entering, position
        self.state.factored = self.state.factors.update(position, self.state.column[position])
        if not self.state.factored or self.state.factors.is_stale():
            self.state.factored = False
            self.state.refresh()
        return 0

    cdef bint _settles(self, bint is_relaxed, Budget budget) except -1:
        """Tell whether the conditions hold to rounding, with each nonbasic z_j where it is.

        If `is_relaxed`, the basic ones have no limits, and the point is optimal for a wider QP.
        """
        cdef SimplexState state = self.state
        cdef int j, k
        for j in range(self.size):
            k = self.primal[j]
            self._limit_dual(j, state.position[k] < 0)
            if state.position[k] < 0:
                state.lower[k] = state.upper[k] = state.x[k]
            elif is_relaxed:
                state.lower[k], state.upper[k] = -INFINITY, INFINITY
        cdef Verdict verdict = self.settler.settle(NONE, 1, budget)
        for j in range(self.size):
            state.lower[self.primal[j]], state.upper[self.primal[j]] = self.lower[j], self.upper[j]
        return verdict == Verdict.OPTIMAL

    cdef bint _is_stationary(self) noexcept:
        """Tell whether each equation for d still holds to the rounding of its own terms.

        Settling may have cleared a dual that the rounding of a penalty elsewhere could explain. An
        equation without costs has only the rounding of the least cost to excuse it.
        """
        cdef const Rows* rows = &self.state.rows
        cdef int i, p
        cdef double term, total, terms, costs, excess = 0, least = INFINITY
        for i in range(self.size - self.n, self.size):
            total = terms = costs = 0
            for p in range(rows.starts[i], rows.starts[i + 1]):
                term = rows.values[p] * self.state.x[rows.columns[p]]
                total += term
                terms += fabs(term)
                if rows.columns[p] < self.n or rows.columns[p] == self.size:
                    costs += fabs(term)
            excess = max(excess, fabs(total) - RESIDUAL_ERROR * terms)
            if costs > ZERO_ROW_ERROR:
                least = min(least, costs)
        return excess <= RESIDUAL_ERROR * min(least, 1)

    cdef tuple _optimum(self, bint is_feasible):
        """Return the settled point as an answer.

        Settling may have put a variable on a limit that rounding elsewhere could explain. So the
        rows are summed again, and what they now miss by is charged to the value.
        """
        cdef const Rows* rows = &self.state.rows
        cdef const double* v = self.state.x
        cdef int i, j, p, m = self.size - self.n
        cdef double term, total, terms, value = 0, noise = 0, rounding = 0
        for j in range(self.size):
            self.values[j], self.duals[j] = v[self.primal[j]], v[self.dual[j]]
        for i in range(self.size):
            total = terms = 0
            for p in range(rows.starts[i], rows.starts[i + 1]):
                if rows.columns[p] < self.n:
                    term = rows.values[p] * v[rows.columns[p]]
                    total += term
                    terms += fabs(term)
            if i < m:
                total = fabs(total - self.values[self.n + i])
                noise += fabs(self.duals[self.n + i]) * max(SUM_ERROR * terms, total)
                is_feasible &= total <= RESIDUAL_ERROR * terms + ZERO_ROW_ERROR
            else:
                value += v[i - m] * (self.costs[i - m] + total / 2)
                rounding += SUM_ERROR * fabs(v[i - m]) * (fabs(self.costs[i - m]) + terms)
        return self.answer(value, self.cost_unit, noise, rounding, is_feasible)

    cdef object _refutation(self, int target, Budget budget):
        """Return the proof in the target's row of the tableau, or None if that is none.

        With the reduced costs free, the equations for them say nothing, and only K z = 0 is left.
        """
        cdef int j
        for j in range(self.size):
            self.state.lower[self.dual[j]], self.state.upper[self.dual[j]] = -INFINITY, INFINITY
        if self.settler.settle(target, 1, budget) != Verdict.INFEASIBLE:
            return None
        cdef const double* weights = doubles_of(self.settler.weights)
        for j in range(self.size):
            self.values[j], self.duals[j] = 0, weights[self.primal[j]]
        return self.answer(INFINITY, 1, 0, 0, True)
