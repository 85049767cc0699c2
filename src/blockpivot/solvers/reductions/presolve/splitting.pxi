# The change of variables of absolute_values.py, and its way back.

cdef enum:
    RISING, FALLING  # the side of a V, which is also that of p and that of m
    # Splitting the variables of a dense Hessian makes its factor eight times as costly. Pivots,
    # which factor the free variables alone, do not mind, but they take only a few rows.
    FEW_ROWS = 20
    CROWDED = 16  # entries of P, from which a variable's twin costs more than a row


cdef struct Vee:
    int u, x  # x is -1 unless p and m take its place
    int p  # the new column of p; that of m is the next
    int link  # the new row r = p - m, if there is no x
    int rows[2]
    double weights[2]  # the entries of u in those rows
    double slopes[2]  # a and b
    double floors[2]
    bint is_capped[2]  # whether the upper bound of the part comes from that of u


cdef struct Support:
    int count  # of the rows that limit the variable from below
    int rows[2]
    int places[2]  # of its entries in them
    bint is_argument
    Vee* vee  # whose u or x it is


@cython.final
@cython.no_gc
cdef class Splitting(Arena):
    """Finds `count` Vs. The rows of one hold the u of no other. `rows_left` is how many stay."""

    cdef readonly int count, rows_left
    cdef readonly object kept_rows, sources, map
    cdef object problem, lb, ub
    cdef Rows A, P
    cdef Limits given
    cdef Vee* vees
    cdef Support* supports

    def __init__(self, problem):
        self.problem, self.given = problem, limits_of(problem)
        read_rows(problem.A, &self.A)
        read_rows(problem.P, &self.P)
        cdef const double* q = doubles_of(problem.q)
        cdef Vee* vee
        cdef int k, u
        self._find_supports()
        for u in range(self.A.width):
            if self.supports[u].count != 2 or self.supports[u].is_argument:
                continue
            if q[u] >= 0 and not is_curved(&self.P, u):
                if self.vees == NULL:
                    self.vees = <Vee*> self.take(self.A.count // 2 + 1, sizeof(Vee))
                self.count += self._is_vee(u, self.vees + self.count)
        self.rows_left = self.A.count
        for k in range(self.count):
            self.rows_left -= 1 + (self.vees[k].x >= 0)
        for k in range(self.count if self.rows_left > FEW_ROWS else 0):
            vee = self.vees + k
            if vee.x >= 0 and count_entries(&self.P, vee.x, CROWDED) == CROWDED:
                self.supports[vee.x].vee, vee.x = NULL, -1
                self.rows_left += 1

    def reduce(self, diagonal):
        """Return the new q, A and limits, and set `map`, `sources` and `kept_rows`.

        Given the `diagonal` of a separable objective, q gains the terms that cancel pm.
        """
        cdef int j, k, side, size = self._place_columns()
        cdef const int* sources = ints_of(self.sources)
        cdef const double* costs = doubles_of(self.problem.q)
        self.lb, self.ub, q = new_vector(size), new_vector(size), new_vector(size)
        cdef double* lower = doubles_of(self.lb)
        cdef double* upper = doubles_of(self.ub)
        cdef double* cost = doubles_of(q)
        cdef Vee* vee
        for k in range(size):
            j = sources[k]
            lower[k], upper[k], cost[k] = self.given.lower[j], self.given.upper[j], costs[j]
        for k in range(self.count):
            vee = self.vees + k
            for side in range(2):
                j = vee.p + side
                self._bound_part(vee, side, lower + j, upper + j)
                cost[j] = vee.slopes[side] * costs[vee.u]
                if vee.x >= 0:
                    cost[j] += costs[vee.x] if side == RISING else -costs[vee.x]
                    if diagonal is not None:
                        cost[j] -= doubles_of(diagonal)[vee.x] * vee.floors[1 - side]
        return (q, *self._new_rows(), self.lb, self.ub)

    def reduce_start(self, point, row_duals):
        """A part is put on its floor if the row that is now that bound has a dual."""
        start, duals = point[self.sources], row_duals[self.kept_rows]
        cdef const double* y = doubles_of(row_duals)
        cdef double value, terms
        cdef int k, side
        cdef Vee* vee
        for k in range(self.count):
            vee = self.vees + k
            for side in range(2):
                row_product(&self.A, vee.rows[1 - side], doubles_of(point), &value, &terms)
                value /= vee.weights[1 - side] * (vee.slopes[0] + vee.slopes[1])
                if y[vee.rows[1 - side]] != 0:
                    value = vee.floors[side]
                doubles_of(start)[vee.p + side] = value
            if vee.x < 0:
                value = vee.weights[1] * vee.slopes[1] / (vee.weights[0] * vee.slopes[0])
                doubles_of(duals)[vee.link] -= value * y[vee.rows[FALLING]]
        return start, duals

    def restore_values(self, point):
        """Return the original variables. Where both parts are raised, they go down in `point`."""
        whole = new_vector(self.A.width)
        cdef double* x = doubles_of(whole)
        cdef double* z = doubles_of(point)
        cdef const int* sources = ints_of(self.sources)
        cdef int k
        for k in range(len(point)):
            x[sources[k]] = z[k]
        for k in range(self.count):
            self._restore_vee(self.vees + k, z + self.vees[k].p, x)
        return whole

    def restore_duals(self, row_duals, bound_duals, point):
        """Return the original rows' duals. A Farkas vector has no point, and no costs.

        The two rows share the cost of u, so the smaller terms of its equation stay exact.
        """
        duals, spent = np.zeros(self.A.count), np.zeros(self.A.width)
        duals[self.kept_rows] = row_duals
        cdef double* y = doubles_of(duals)
        cdef double* costs = doubles_of(spent)
        cdef const double* z = doubles_of(bound_duals)
        cdef const double* x = doubles_of(self.lb if point is None else point)
        cdef const double* upper = doubles_of(self.ub)
        cdef const double* q = NULL if point is None else doubles_of(self.problem.q)
        cdef double cost, share, rising
        cdef int i, j, k, side
        cdef Vee* vee
        for k in range(self.count):
            y[self.vees[k].rows[RISING]] = 0
        for i in range(self.A.count):
            if y[i] != 0 and self.given.row_lower[i] < self.given.row_upper[i]:
                for k in range(self.A.starts[i], self.A.starts[i + 1]):
                    costs[self.A.columns[k]] -= y[i] * self.A.values[k]
        for k in range(self.count):
            vee = self.vees + k
            cost = costs[vee.u] + (q[vee.u] if q else 0)
            if x[vee.p] > vee.floors[RISING]:
                rising = cost
            elif x[vee.p + 1] > vee.floors[FALLING]:
                rising = 0
            else:
                rising = clip(z[vee.p + 1] / (vee.slopes[0] + vee.slopes[1]), 0, cost)
            for side in range(2):
                j, share = vee.p + side, rising if side == RISING else cost - rising
                if vee.is_capped[side] and z[j] < 0 and (q == NULL or x[j] >= upper[j]):
                    share -= z[j] / vee.slopes[side]
                y[vee.rows[side]] = share / vee.weights[side]
        return duals

    cdef int _find_supports(self) except -1:
        """A row with two limits would draw the variable upwards, and so counts as too many."""
        cdef Support* support
        cdef bint has_lower, has_upper
        cdef int i, p
        self.supports = <Support*> self.take(self.A.width, sizeof(Support))
        for i in range(self.A.count):
            has_lower = self.given.row_lower[i] > -INFINITY
            has_upper = self.given.row_upper[i] < INFINITY
            for p in range(self.A.starts[i], self.A.starts[i + 1]):
                support = self.supports + self.A.columns[p]
                if support.count > 2 or not (has_lower if self.A.values[p] > 0 else has_upper):
                    continue
                if support.count < 2:
                    support.rows[support.count], support.places[support.count] = i, p
                support.count += 3 if has_lower and has_upper else 1
        return 0

    cdef bint _is_vee(self, int u, Vee* vee) noexcept:
        """Tell whether the rest of one row of u is a negative multiple of the other's."""
        cdef Support* support = self.supports + u
        cdef int first = self.A.starts[support.rows[0]], second = self.A.starts[support.rows[1]]
        cdef int j, k, side, last = 0, length = self.A.starts[support.rows[0] + 1] - first
        cdef const double* values = self.A.values
        cdef double ratio = 0, limit
        if length < 2 or length != self.A.starts[support.rows[1] + 1] - second:
            return False
        for k in range(length):
            j = self.A.columns[first + k]
            if j != self.A.columns[second + k]:
                return False
            if self.supports[j].vee != NULL and self.supports[j].vee.u == j:
                return False
            if j != u:
                ratio, last = ratio or values[second + k] / values[first + k], k
                if not is_multiple(values[second + k], ratio, values[first + k]):
                    return False

        # An argument that is no single variable is scaled so that a = 1.
        cdef double a = -values[first + last] / values[support.places[0]] if length == 2 else 1
        cdef double b = -a * ratio * values[support.places[0]] / values[support.places[1]]
        cdef bint swapped = a < 0
        vee.u, vee.x = u, self.A.columns[first + last] if length == 2 else -1
        vee.slopes[swapped], vee.slopes[1 - swapped] = fabs(a), fabs(b)
        for side in range(2):
            k = vee.rows[side] = support.rows[side ^ swapped]
            vee.weights[side] = values[support.places[side ^ swapped]]
            limit = self.given.row_lower[k] if vee.weights[side] > 0 else self.given.row_upper[k]
            vee.floors[1 - side] = limit / vee.weights[side] / fabs(a + b) + 0.0
        if not (0 < a * b < INFINITY and self._keeps_tip(vee)):
            return False

        for k in range(length):
            self.supports[self.A.columns[first + k]].is_argument = True
        support.vee, j = vee, vee.x
        # An x is split only once, and not if its bounds and that of u would compete for p and m.
        if j >= 0 and self.supports[j].vee == NULL and (
            self.given.upper[u] == INFINITY or is_free(&self.given, j)
        ):
            self.supports[j].vee = vee
        else:
            vee.x = -1
        return True

    cdef bint _keeps_tip(self, const Vee* vee) noexcept:
        """The lower bound of u is dropped, so neither of its bounds may cut off the tip."""
        cdef double left = vee.slopes[0] * vee.floors[0], right = vee.slopes[1] * vee.floors[1]
        cdef double rounding = ROW_ROUNDING * (fabs(left) + fabs(right))
        return self.given.lower[vee.u] - rounding <= left + right < self.given.upper[vee.u]

    cdef int _place_columns(self) except -1:
        """Put p and m side by side, so that a band stays one. Returns the number of columns."""
        cdef int j, size = 0, n = self.A.width
        sources, starts = new_indices(n + self.count), new_indices(n + 1)
        columns, values = new_indices(n + 2 * self.count), new_vector(n + 2 * self.count)
        cdef int* source = ints_of(sources)
        cdef int* start = ints_of(starts)
        cdef int* column = ints_of(columns)
        cdef double* value = doubles_of(values)
        cdef Vee* vee
        start[0] = 0
        for j in range(n):
            vee = self.supports[j].vee
            start[j + 1] = start[j] + 1 + (vee != NULL)
            if vee == NULL:
                source[size], column[start[j]], value[start[j]] = j, size, 1
                size += 1
            elif j == vee.x or vee.x < 0:
                source[size], source[size + 1], vee.p = j, j, size
                size += 2
        for j in range(n):
            vee = self.supports[j].vee
            if vee != NULL:
                column[start[j]], column[start[j] + 1] = vee.p, vee.p + 1
                value[start[j]] = vee.slopes[RISING] if j == vee.u else 1
                value[start[j] + 1] = vee.slopes[FALLING] if j == vee.u else -1
        self.sources = sources[:size]
        self.map = csr_of(values[:start[n]], columns[:start[n]], starts, (n, size))
        return size

    cdef void _bound_part(self, Vee* vee, int side, double* lower, double* upper) noexcept:
        """With the other part on its floor, a part follows x, or -x, and u."""
        cdef double low = -INFINITY, high = INFINITY, other = vee.floors[1 - side]
        if vee.x >= 0:
            low, high = self.given.lower[vee.x], self.given.upper[vee.x]
        if side == FALLING:
            low, high = -high, -low
        cdef double cap = self.given.upper[vee.u] - vee.slopes[1 - side] * other
        cap /= vee.slopes[side]
        vee.is_capped[side] = cap < other + high
        lower[0] = max(other + low, vee.floors[side])
        upper[0] = max(min(other + high, cap), vee.floors[side])

    cdef tuple _new_rows(self):
        """A rising row, ap + bm - ar, becomes a link once it has -a for the coefficient of m."""
        cdef int* places = self.ints(self.A.count)
        cdef int i, k, count = 0
        cdef Vee* vee
        for k in range(self.count):
            vee = self.vees + k
            places[vee.rows[FALLING]], places[vee.rows[RISING]] = -1, -(vee.x >= 0)
        self.kept_rows = new_indices(self.rows_left)
        row_lb, row_ub = new_vector(self.rows_left), new_vector(self.rows_left)
        cdef double* lower = doubles_of(row_lb)
        cdef double* upper = doubles_of(row_ub)
        for i in range(self.A.count):
            if places[i] == 0:
                ints_of(self.kept_rows)[count], places[i] = i, count
                lower[count], upper[count] = self.given.row_lower[i], self.given.row_upper[i]
                count += 1
        A = rows_times(self.problem.A, self.kept_rows, self.map)
        cdef Rows rows
        read_rows(A, &rows)
        for k in range(self.count):
            vee = self.vees + k
            if vee.x < 0:
                vee.link = places[vee.rows[RISING]]
                lower[vee.link] = upper[vee.link] = 0
                for i in range(rows.starts[vee.link], rows.starts[vee.link + 1]):
                    if rows.columns[i] == vee.p + 1:
                        (<double*> rows.values)[i] = -vee.slopes[RISING] * vee.weights[RISING]
        return A, row_lb, row_ub

    cdef void _restore_vee(self, const Vee* vee, double* parts, double* x) noexcept:
        """A part on a bound that came from x or u puts that variable exactly on its own."""
        # Both parts can be off their floors only where u costs nothing.
        cdef int side = parts[1] - vee.floors[1] < parts[0] - vee.floors[0]
        cdef double overlap = parts[side] - vee.floors[side]
        if overlap > 0:
            parts[side] = vee.floors[side]
            parts[1 - side] = max(parts[1 - side] - overlap, vee.floors[1 - side])
        side = 1 - side
        cdef bint is_raised = parts[side] > vee.floors[side]
        cdef bint is_full = parts[side] >= doubles_of(self.ub)[vee.p + side]
        cdef bint is_least = parts[side] <= doubles_of(self.lb)[vee.p + side]
        cdef double value = vee.slopes[0] * parts[0] + vee.slopes[1] * parts[1]
        if is_full and vee.is_capped[side]:
            value = INFINITY
        x[vee.u] = clip(value, self.given.lower[vee.u], self.given.upper[vee.u])
        if vee.x >= 0:
            value = parts[0] - parts[1]
            if is_raised and (is_least or is_full and not vee.is_capped[side]):
                value = INFINITY if is_full == (side == RISING) else -INFINITY
            x[vee.x] = clip(value, self.given.lower[vee.x], self.given.upper[vee.x])
