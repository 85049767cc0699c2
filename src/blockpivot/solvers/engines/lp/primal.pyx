"""The primal simplex method for LPs with two-sided bounds, in the notation of state.pyx.

A nonbasic variable q enters if it can move against the sign of its reduced cost. Along that edge

    z_q += sign * step,   z_B -= sign * step * column,   sign = -sign(d_q),

and the cost falls with the slope |d_q|. The basic variable that first meets a bound leaves, unless
z_q meets its own before. If nothing does, the edge is a ray.

From an infeasible basis the cost is first the sum of the violations (Wolfe, 1965). A step may then
pass a bound, which lessens the slope by |column_i|.

Sources: Dantzig (1951), with the Devex pricing of Harris (1973). Against stalling, the bounds of
the basic variables are widened at random; the caller restores them, and the costs.
"""

from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy, memset

from blockpivot.solvers.core.budget cimport Budget
from blockpivot.solvers.engines.lp.state cimport (
    ACCURATE_PASSES, Breakpoint, SimplexState, Verdict, long_step, rank, top_ranked
)

cdef enum:
    STALL = 30  # degenerate pivots in a row before bounds are widened; short runs are usual

# A pivot is computed twice, in its row and in its column. If they differ by this share, the
# updates have lost too many digits, and the step is tried again after a refresh.
cdef double DISAGREEMENT = 1e-6
# Devex weights only grow, and drift from the true norms. Beyond this, all start again from 1.
cdef double HEAVIEST = 1e6
# Updated factors are less accurate than fresh ones, so a smaller pivot from them may be rounding.
cdef double LEAST_UPDATED_PIVOT = 1e-9
# The slope is understated by this share, so that drops that cancel it but for rounding end a step.
cdef double SLOPE_MARGIN = 1e-9


def primal_simplex(
    SimplexState state, double tol, double perturbation, long long pivots, Budget budget
):
    """Reach an optimal basis, or leave a Farkas vector in `duals` or a direction in `ray`."""
    cdef double[::1] costs = state.costs.copy()
    cdef Verdict verdict
    with nogil:
        verdict = _run(state, &costs[0], tol, perturbation, pivots, budget)
    return verdict


cdef Verdict _run(
    SimplexState state, const double* costs, double tol, double perturbation, long long pivots,
    Budget budget,
) except? Verdict.STUCK nogil:
    cdef int k, entering, position, leaving, chosen, count, passed = 0, stalled = 0
    cdef double sign, slope, step, room, bound, pivot
    cdef bint refresh_due = True, feasible = False
    state.set_tolerance(tol)
    _reset_weights(state)
    # Watched: each turn counts a pivot, or asks for the fresh factors that precede one.
    while pivots > 0:
        if refresh_due:
            state.refresh()
        if refresh_due or not feasible:
            feasible = _set_costs(state, costs, tol)
            for k in range(state.m + state.n):
                _rank(state, k, tol)

        # 1. Pricing: choose the variable that enters.
        entering = top_ranked(&state.ranking, state.m + state.n)
        # No verdict rests on updated numbers: a `continue` tries again after a refresh.
        refresh_due = state.unrefreshed > 0
        if entering < 0:
            if refresh_due:
                continue
            state.compute_duals(ACCURATE_PASSES)
            return Verdict.OPTIMAL if feasible else Verdict.INFEASIBLE

        # 2. The ratio test on its column: choose the variable that leaves.
        sign = -1 if state.reduced[entering] > 0 else 1
        bound = state.upper[entering] if sign > 0 else state.lower[entering]
        room = fabs(bound - state.x[entering])
        state.compute_column(entering)
        count = _breakpoints(state, sign, tol, feasible)
        slope = (1 - SLOPE_MARGIN) * fabs(state.reduced[entering])
        chosen = long_step(state.breakpoints, count, slope, &passed)
        if chosen < 0 and not feasible and count:
            chosen = passed - 1  # only rounding keeps the sum of violations falling
        if chosen < 0 and room == INFINITY:
            if refresh_due:
                continue
            _ray(state, entering, sign)
            return Verdict.UNBOUNDED if feasible else Verdict.STUCK
        if not state.may_pivot(budget):
            return Verdict.STOPPED
        pivots -= 1
        if chosen < 0 or room <= state.breakpoints[chosen].step:
            # It meets its own bound first, and the basis stays.
            state.move(entering, sign * room)
            state.x[entering], refresh_due = bound, False
            _rank(state, entering, tol)
            continue

        # 3. Update the weights, the point and the basis.
        step, position = state.breakpoints[chosen].step, state.breakpoints[chosen].index
        state.compute_row(position)
        pivot = state.column[position]
        if fabs(pivot - state.row[entering]) > DISAGREEMENT * fabs(pivot):
            if refresh_due:
                continue
            state.row[entering] = pivot
        _update_weights(state, position, entering)
        state.move(entering, sign * step)
        leaving = state.basic[position]
        _rest_on_bound(state, leaving)
        refresh_due = state.exchange(position, entering)
        for k in range(state.touched_count):
            _rank(state, state.touched[k], tol)
        _rank(state, entering, tol)
        _rank(state, leaving, tol)
        stalled = stalled + 1 if step <= tol else 0
        if stalled > STALL:
            _widen(state, perturbation)
            stalled = 0
        if budget.report_due():
            with gil:
                budget.log(f"{budget.iterations:6d}  primal simplex, phase {1 + feasible}")
    return Verdict.STUCK


cdef bint _set_costs(SimplexState state, const double* costs, double tol) noexcept nogil:
    """Set the costs of phase 1 if a bound is violated, else the true ones; tell if none is."""
    cdef int i, j
    cdef bint feasible = True
    memset(state.cost, 0, (state.m + state.n) * sizeof(double))
    for i in range(state.m):
        j = state.basic[i]
        state.cost[j] = (
            (state.x[j] > state.upper[j] + 2 * tol) - (state.x[j] < state.lower[j] - 2 * tol)
        )
        feasible &= state.cost[j] == 0
    if feasible:
        memcpy(state.cost, costs, (state.m + state.n) * sizeof(double))
    state.compute_duals(1)
    return feasible


cdef inline void _rank(SimplexState state, int j, double tol) noexcept nogil:
    """Of the variables that can lower the cost, that with the largest d^2 / weight enters."""
    cdef double reduced = state.reduced[j]
    cdef bint can_rise = (reduced < -tol) & (state.x[j] < state.upper[j])
    cdef bint can_fall = (reduced > tol) & (state.x[j] > state.lower[j])
    rank(&state.ranking, j, (can_rise | can_fall) * reduced * reduced / state.weights[j])


cdef int _breakpoints(SimplexState state, double sign, double tol, bint feasible) noexcept nogil:
    """List the bounds that the basic variables head for. Once feasible, none may be passed."""
    cdef int i, j, k, place, count = 0
    cdef double rate, size, step, relaxed_step, reach = INFINITY
    cdef double distances[2]
    cdef double smallest = tol if state.factors.updates == 0 else max(tol, LEAST_UPDATED_PIVOT)
    for place in range(state.column_count):
        i = state.in_column[place]
        size = fabs(state.column[i])
        if size <= smallest:
            continue
        j, rate = state.basic[i], -sign * state.column[i]
        # To the bound where a violation would end, and to the one where one would begin.
        distances[0] = state.lower[j] - state.x[j] if rate > 0 else state.x[j] - state.upper[j]
        distances[1] = state.upper[j] - state.x[j] if rate > 0 else state.x[j] - state.lower[j]
        for k in range(1 if feasible or distances[0] <= 2 * tol else 0, 2):
            if distances[k] > reach * size:
                continue
            if distances[k] < INFINITY and (feasible or distances[k] >= -2 * tol):
                step = max(distances[k], 0) / size
                relaxed_step = max(distances[k] + tol, 0) / size
                state.breakpoints[count] = Breakpoint(
                    i, step, relaxed_step, size, INFINITY if feasible else size
                )
                count += 1
                if feasible:
                    reach = min(reach, relaxed_step)
    return count


cdef inline void _rest_on_bound(SimplexState state, int j) noexcept nogil:
    """Move the nearer bound to the leaving variable if that lies just outside, else the reverse."""
    if state.x[j] < state.lower[j] < state.upper[j]:
        state.lower[j] = state.x[j]
    elif state.x[j] > state.upper[j] > state.lower[j]:
        state.upper[j] = state.x[j]
    elif state.x[j] - state.lower[j] < state.upper[j] - state.x[j]:
        state.x[j] = state.lower[j]
    else:
        state.x[j] = state.upper[j]


cdef void _widen(SimplexState state, double size) noexcept nogil:
    """Move each bound that a basic variable rests on outward, by a random multiple of `size`."""
    cdef int i, j
    for i in range(state.m):
        j = state.basic[i]
        if state.lower[j] < state.upper[j]:
            if state.x[j] - state.lower[j] < size:
                state.lower[j] -= size * state.random()
            if state.upper[j] - state.x[j] < size:
                state.upper[j] += size * state.random()


cdef void _reset_weights(SimplexState state) noexcept nogil:
    cdef int j
    for j in range(state.m + state.n):
        state.weights[j] = 1


cdef void _update_weights(SimplexState state, int position, int entering) noexcept nogil:
    """Apply the Devex rule: weight_j = max(weight_j, (row_j / pivot)^2 weight_entering)."""
    cdef double pivot = state.column[position]
    cdef double weight = state.weights[entering] / (pivot * pivot)
    cdef int k, j
    if state.weights[entering] > HEAVIEST:
        _reset_weights(state)
        return
    for k in range(state.touched_count):
        j = state.touched[k]
        state.weights[j] = max(state.weights[j], state.row[j] * state.row[j] * weight)
    state.weights[state.basic[position]] = max(weight, 1)


cdef void _ray(SimplexState state, int entering, double sign) noexcept nogil:
    """Leave the direction of the entering variable's edge in `ray`."""
    cdef int i
    memset(state.direction, 0, (state.m + state.n) * sizeof(double))
    state.direction[entering] = sign
    # Unlike `column`, this solve keeps the smallest entries.
    memset(state.scratch, 0, state.m * sizeof(double))
    state.add_column(entering, -sign, state.scratch)
    state.factors.forward(state.scratch)
    for i in range(state.m):
        state.direction[state.basic[i]] = state.scratch[i]
