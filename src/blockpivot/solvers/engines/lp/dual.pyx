"""The dual simplex method for LPs with two-sided bounds, in the notation of state.pyx.

Each nonbasic variable stays on the bound that the sign of its reduced cost asks for. A basic
variable that is outside its bounds by `excess` leaves, and the reduced costs move along its row:

    d(step) = d - step * side * row,   side = 1 above the upper bound and -1 below the lower.

The dual objective rises with the slope `excess`. Where a d_j changes sign, z_j must flip to its
other bound, and the slope drops by |row_j| times the length of that move. The variable at which the
slope runs out enters. If it never does, the row proves the LP infeasible.

Sources: Lemke (1954), with the steepest edges of Forrest and Goldfarb (1992) and the long step that
flips bounds. Departure: there is no first phase. Costs are shifted to make the basis dual feasible,
and perturbed against stalling. The caller restores them, and the primal method finishes.
"""

from libc.math cimport INFINITY, copysign, fabs
from libc.string cimport memcpy, memset

from blockpivot.models.kernels.memory cimport doubles_of
from blockpivot.solvers.core.budget cimport Budget
from blockpivot.solvers.engines.lp.state cimport (
    ACCURATE_PASSES, Breakpoint, SimplexState, Verdict, long_step, rank, top_ranked
)

# A pivot is computed twice, in its row and in its column. If they differ by this share, the
# updates have lost too many digits, and the step is tried again after a refresh.
cdef double DISAGREEMENT = 1e-6
# Cancellation in the update of a weight could take it to zero or below.
cdef double LEAST_WEIGHT = 1e-4
# Updated factors are less accurate than fresh ones, so a smaller pivot from them may be rounding.
cdef double LEAST_UPDATED_PIVOT = 1e-8
# A smaller pivot would spoil the basis, and passing it by leaves little for the simplex to mend.
cdef double LEAST_PUSHED_PIVOT = 1e-5


def dual_simplex(
    SimplexState state, double tol, double perturbation, long long pivots, Budget budget
):
    """Reach a feasible basis, optimal for the changed costs, or put a Farkas vector in `duals`."""
    cdef Verdict verdict
    with nogil:
        verdict = _run(state, tol, perturbation, pivots, budget)
    return verdict


def push_duals(SimplexState state, reduced_costs, double tol, Budget budget):
    """Change the basis, but not the point, until it has duals as good as the given ones.

    Those have `reduced_costs` that hold each variable on a bound or are zero. One that is basic and
    not zero is moved to zero along its row. If another reduced cost would change sign first, that
    variable takes its place (Megiddo, 1991). The pivots are not counted: there are at most m.
    """
    cdef double* wanted = doubles_of(reduced_costs)
    cdef int j
    cdef size_t size = (state.m + state.n) * sizeof(double)
    with nogil:
        state.set_tolerance(tol)
        state.refresh()
        memcpy(state.reduced, wanted, size)
        for j in range(state.m + state.n):
            if state.position[j] >= 0 and fabs(state.reduced[j]) > tol:
                if budget.expired():
                    break
                if _push(state, j, tol):
                    memcpy(wanted, state.reduced, size)
                    state.refresh()
                    memcpy(state.reduced, wanted, size)


cdef bint _push(SimplexState state, int j, double tol) except -1 nogil:
    """Take one variable's reduced cost to zero or out of the basis; tell if a refresh is due."""
    cdef int k, entering, passed = 0, position = state.position[j]
    cdef double left = state.reduced[j], side = copysign(1, left)
    cdef double bound = state.lower[j] if left > 0 else state.upper[j]
    cdef bint refresh_due
    state.compute_row(position)
    k = long_step(state.breakpoints, _breakpoints(state, side, 0, tol), 0, &passed)
    if k >= 0 and state.breakpoints[k].step < fabs(left) and fabs(bound) < INFINITY:
        entering = state.breakpoints[k].index
        state.compute_column(entering)
        if fabs(state.column[position]) > LEAST_PUSHED_PIVOT:
            state.reduced[entering] = side * state.breakpoints[k].step * state.row[entering]
            refresh_due = state.exchange(position, entering)
            state.x[j] = bound
            state.reduced[j] += left
            return refresh_due
    for k in range(state.touched_count):
        state.reduced[state.touched[k]] -= left * state.row[state.touched[k]]
    state.reduced[j] = 0
    return False


cdef Verdict _run(
    SimplexState state, double tol, double perturbation, long long pivots, Budget budget
) except? Verdict.STUCK nogil:
    cdef int j, position, entering, chosen, count, passed = 0
    cdef double excess, side, bound
    cdef bint refresh_due = True
    state.set_tolerance(tol)
    state.refresh()
    for j in range(state.m + state.n):
        state.weights[j] = 1
    _rank_all(state, tol)
    if top_ranked(&state.ranking, state.m) < 0:
        return Verdict.OPTIMAL
    _perturb(state, perturbation)
    # Watched: each turn counts a pivot, or asks for the fresh factors that precede one.
    while pivots > 0:
        if refresh_due:
            if state.unrefreshed:
                state.refresh()
            _make_dual_feasible(state, tol, perturbation)
            _rank_all(state, tol)

        # 1. Pricing: choose the variable that leaves.
        position = top_ranked(&state.ranking, state.m)
        # No verdict rests on updated numbers: each `continue` tries again after a refresh.
        refresh_due = state.unrefreshed > 0
        if position < 0:
            if refresh_due:
                continue
            return Verdict.OPTIMAL

        # 2. The ratio test on its row: choose the variable that enters.
        j = state.basic[position]
        side = 1 if state.x[j] > state.upper[j] else -1
        bound = state.upper[j] if side > 0 else state.lower[j]
        excess = fabs(state.x[j] - bound)
        state.compute_row(position)
        count = _breakpoints(state, side, excess - tol / 2, tol)
        chosen = long_step(state.breakpoints, count, excess - tol / 2, &passed)
        if chosen < 0:
            if refresh_due:
                continue
            _farkas(state, position, side)
            return Verdict.INFEASIBLE
        entering = state.breakpoints[chosen].index
        state.compute_column(entering)
        if refresh_due and fabs(state.column[position] / state.row[entering] - 1) > DISAGREEMENT:
            continue
        if state.column[position] * state.row[entering] <= 0:
            return Verdict.STUCK
        if not state.may_pivot(budget):
            return Verdict.STOPPED
        pivots -= 1

        # 3. Update the point, the weights and the basis.
        _flip(state, passed, side, tol)
        _update_weights(state, position, entering)
        if state.reduced[entering] * side * state.row[entering] < 0:
            # The dual step would go backwards, so shift the cost to make it zero.
            state.cost[entering] -= state.reduced[entering]
            state.reduced[entering] = 0
        state.move(entering, (state.x[j] - bound) / state.column[position])
        state.x[j] = bound
        refresh_due = state.exchange(position, entering)
        for j in range(state.column_count):
            _rank(state, state.in_column[j], tol)
        if budget.report_due():
            with gil:
                budget.log(f"{budget.iterations:6d}  dual simplex {excess:8.1e} outside")
    return Verdict.STUCK


cdef inline int _feasible_sign(SimplexState state, int j) noexcept nogil:
    """Return the sign of a reduced cost that holds a nonbasic variable where it is."""
    return (state.x[j] == state.lower[j]) - (state.x[j] == state.upper[j])


cdef void _perturb(SimplexState state, double size) noexcept nogil:
    """Push each nonbasic reduced cost a random distance to its feasible side."""
    cdef int j
    cdef double change
    for j in range(state.m + state.n):
        if state.position[j] < 0:
            change = size * state.random() * (1 + fabs(state.cost[j]))
            change *= _feasible_sign(state, j)
            state.cost[j] += change
            state.reduced[j] += change


cdef void _make_dual_feasible(SimplexState state, double tol, double margin) noexcept nogil:
    """Move each variable to the bound that its reduced cost asks for, or else shift its cost."""
    cdef int j
    cdef double bound, wanted
    cdef bint moved = False
    for j in range(state.m + state.n):
        bound = state.lower[j] if state.reduced[j] > 0 else state.upper[j]
        if state.position[j] >= 0 or fabs(state.reduced[j]) <= tol or state.x[j] == bound:
            continue
        if fabs(bound) < INFINITY:
            state.x[j], moved = bound, True
        else:
            wanted = margin * state.random() * _feasible_sign(state, j)
            state.cost[j] += wanted - state.reduced[j]
            state.reduced[j] = wanted
    if moved:
        state.compute_values(1)


cdef inline void _rank(SimplexState state, int position, double tol) noexcept nogil:
    """The variable that leaves is the one with the largest excess^2 / weight."""
    cdef int j = state.basic[position]
    cdef double excess = max(state.lower[j] - state.x[j], state.x[j] - state.upper[j])
    excess = excess if excess > tol else 0
    rank(&state.ranking, position, excess * excess / state.weights[j])


cdef void _rank_all(SimplexState state, double tol) noexcept nogil:
    cdef int position
    for position in range(state.m):
        _rank(state, position, tol)


cdef int _breakpoints(SimplexState state, double side, double slope, double tol) noexcept nogil:
    """List the variables whose reduced cost the dual step may drive to a wrong sign."""
    cdef int k, j, count = 0
    cdef double sign, size, room, margin, step, relaxed_step, reach = INFINITY
    cdef double smallest = tol if state.factors.updates == 0 else max(tol, LEAST_UPDATED_PIVOT)
    for k in range(state.touched_count):
        j = state.touched[k]
        sign, size = copysign(1, side * state.row[j]), fabs(state.row[j])
        room = max(sign * (state.upper[j] - state.x[j]), sign * (state.lower[j] - state.x[j]))
        margin = sign * state.reduced[j]
        if (size > smallest) & (room > 0) & (margin <= reach * size):
            step, relaxed_step = max(margin, 0) / size, max(margin + tol, 0) / size
            state.breakpoints[count] = Breakpoint(j, step, relaxed_step, size, size * room)
            count += 1
            if size * room >= slope:
                reach = min(reach, relaxed_step)
    return count


cdef void _flip(SimplexState state, int count, double side, double tol) noexcept nogil:
    """Send the variables that the long step passed to their other bounds."""
    cdef int i, j, k
    cdef double bound
    if not count:
        return
    for k in range(count):
        j = state.breakpoints[k].index
        bound = state.upper[j] if side * state.row[j] > 0 else state.lower[j]
        state.load_column(j, bound - state.x[j])
        state.x[j] = bound
    for k in range(state.factors.sparse_forward(state.solved, state.in_solved, False)):
        i = state.in_solved[k]
        state.x[state.basic[i]] -= state.solved[i]
        state.solved[i] = 0
        _rank(state, i, tol)


cdef void _update_weights(SimplexState state, int position, int entering) noexcept nogil:
    """Keep each basic variable's weight at the squared norm of its row of the inverse.

    With r the leaving variable's row of the inverse, B v = r and ratio = column_i / pivot,

        weight_i += ratio^2 r'r - 2 ratio v_i,   and the entering variable gets r'r / pivot^2.
    """
    cdef double ratio, norm = 0, scale = 1 / state.column[position]
    cdef int i, j, k
    for k in range(state.inverse_row_count):
        i = state.in_inverse_row[k]
        norm += state.inverse_row[i] * state.inverse_row[i]
        state.factors.add(i, state.inverse_row[i])
    cdef int count = state.factors.sparse_forward(state.solved, state.in_solved, False)
    for k in range(state.column_count):
        i = state.in_column[k]
        j, ratio = state.basic[i], state.column[i] * scale
        state.weights[j] = max(
            state.weights[j] + ratio * (ratio * norm - 2 * state.solved[i]), LEAST_WEIGHT
        )
    state.weights[entering] = max(norm * scale * scale, LEAST_WEIGHT)
    for k in range(count):
        state.solved[state.in_solved[k]] = 0


cdef void _farkas(SimplexState state, int position, double side) noexcept nogil:
    """Leave the refined row of the inverse in `duals`, as the duals of a unit cost."""
    memset(state.cost, 0, (state.m + state.n) * sizeof(double))
    state.cost[state.basic[position]] = side
    state.compute_duals(ACCURATE_PASSES)
