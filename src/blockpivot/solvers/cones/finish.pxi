# Newton steps with block pivots. Included by steps.pyx.
#
# Each limit is active or not, and each cone is in one of three states, with these equations:
#
#     INACTIVE    z = 0
#     APEX        s = 0
#     BOUNDARY    s_minus = 0,   z_plus = 0,   s_tangent / s_plus + z_tangent / z_minus = 0
#
# After a step, the eigenvalues of s - z give each cone its next state and axis. This is Newton's
# method on s = projection(s - z), which for limits alone is block principal pivoting. The
# regularisation is proximal, so where the solution is not unique the point stays near its start.

cdef enum:
    INACTIVE = 0
    BOUNDARY = 1
    APEX = 2
    FINISH_CORRECTIONS = 3  # Krylov steps; the next Newton step mends what they leave

cdef double SETTLED = 2e-16  # a violation below this share of the point's size causes no pivot
cdef double FLATTEST = 1e14  # the largest ratio between a cone's slack and its dual, either way
# A pivot weighs one of the two by at most this, lest its rounding outweigh the other.
cdef double MOST_UNEVEN = 1e5


@cython.final
cdef class ConeFinish(Arena):
    """`changes` counts the pivots that the last step called for."""

    cdef readonly int changes
    cdef ConeForm form
    cdef ConeEquations equations
    cdef double* x
    cdef double* gradient
    cdef double* reduced
    cdef double* duals
    cdef double* values
    cdef signed char* sides  # of variables and then rows: 1 at the lower limit, -1 at the upper
    cdef signed char* states
    cdef double* softness  # of each cone on its boundary: slack over dual
    cdef double* diagonal
    cdef double* move
    cdef double* scratch

    def __init__(self, ConeEquations equations):
        cdef ConeForm form = equations.form
        self.form, self.equations = form, equations
        self.x, self.gradient = self.doubles(form.n), self.doubles(form.n)
        self.reduced = self.doubles(form.n)
        self.duals, self.values = self.doubles(form.height), self.doubles(form.height)
        self.sides, self.states = self.flags(form.n + form.m), self.flags(form.count)
        self.softness, self.diagonal = self.doubles(form.count), self.doubles(equations.size)
        self.move, self.scratch = self.doubles(equations.size), self.doubles(equations.size)

    def start_near(self, ConePath path):
        """Start from an interior point, with the states that it suggests."""
        cdef ConeForm form = self.form
        cdef Cone* cone
        cdef const double* s
        cdef const double* z
        cdef Py_ssize_t i, k, n = form.n
        cdef double* firmest = self.scratch
        if path.form is not form:
            raise ValueError("the path is that of another problem")
        memcpy(self.x, path.x, n * sizeof(double))
        memcpy(self.duals, path.duals, form.height * sizeof(double))
        for i in range(n + form.m):
            self.sides[i], firmest[i] = form.lower[i] == form.upper[i], INFINITY
        for k in range(path.limits):
            i = path.entry[k] if path.entry[k] < n else path.entry[k] - self.equations.first_row + n
            if path.looks_active(k) and path.ratios[k] < firmest[i]:
                self.sides[i], firmest[i] = <signed char> path.sign[k], path.ratios[k]
        for k in range(form.count):
            cone, i = &self.equations.cones[k], path.limits + 2 * k
            s, z = path.slacks + cone.head, path.duals + cone.head
            self.states[k] = path.looks_active(i + 1) * (1 + path.looks_active(i))
            _set_axis(cone, 1 / s[0], s, 1 / z[0], z)
            self.softness[k] = s[0] / z[0]

    def start_at(self, x, y, z):
        """Start from a point in the user's terms, such as the solution for other data."""
        cdef ConeForm form = self.form
        cdef Py_ssize_t i, n = form.n
        x = sized_vector(x, n)
        duals = sized_vector(np.concatenate((y, z)), form.A.count + form.G.count)
        for i in range(n):
            self.x[i] = clip(doubles_of(x)[i] / form.column_scale[i], form.lower[i], form.upper[i])
            self.sides[i] = 1 if self.x[i] == form.lower[i] else -(self.x[i] == form.upper[i])
        for i in range(form.height):
            self.duals[i] = 0 if form.source[i] == NONE else doubles_of(duals)[form.source[i]]
            self.duals[i] *= form.cost_scale / form.row_scale[i]
        for i in range(n, n + form.m):
            self.sides[i] = (
                1 if form.lower[i] == form.upper[i]
                else 1 if self.duals[i - n] > 0 and form.lower[i] > -INFINITY
                else -(self.duals[i - n] < 0 and form.upper[i] < INFINITY)
            )
        form.evaluate(self.x, self.duals, self.values, self.gradient, self.reduced)
        for i in range(form.count):
            self.states[i], self.softness[i] = BOUNDARY, 1
        self._pivot_cones(1, 1)

    def step(self):
        """Take a Newton step, pivot, and return the largest relative error in the conditions."""
        cdef double error
        with nogil:
            self._impose_states()
            self._solve()
            error = self._pivot()
        return error

    def point(self, double noise):
        """Return x, y and z in the user's terms."""
        return self.form.restore(self.x, self.duals, noise)

    cdef void _impose_states(self) noexcept nogil:
        """Set what the states fix, and the free set, weights and right-hand side for the rest."""
        cdef Py_ssize_t i, k, at, n = self.form.n, first = self.equations.first_row
        cdef const double* lower = self.form.lower
        cdef const double* upper = self.form.upper
        cdef signed char* free = self.equations.free
        cdef double* framed = self.scratch
        cdef const Cone* cone
        cdef double weight
        for i in range(n):
            free[i] = not self.sides[i]
            if self.sides[i]:
                self.x[i] = lower[i] if self.sides[i] > 0 else upper[i]
        for i in range(self.form.m):
            free[first + i] = self.sides[n + i] != 0
            self.duals[i] *= free[first + i]
        for k in range(self.form.count):
            cone = &self.equations.cones[k]
            at = self.equations.first_slot + cone.slot
            memset(free + at, self.states[k] != INACTIVE, cone.length)
            if self.states[k] == BOUNDARY:
                _to_frame(cone, self.duals + cone.head, framed + at)
                framed[at] = free[at] = 0
            if self.states[k] != APEX:
                memset(self.duals + cone.head, 0, cone.size * sizeof(double))
            if self.states[k] == BOUNDARY:
                _add_from_frame(cone, framed + at, self.duals + cone.head)

        self.form.evaluate(self.x, self.duals, self.values, self.gradient, self.reduced)
        memset(self.move, 0, self.equations.size * sizeof(double))
        memset(self.diagonal, 0, self.equations.size * sizeof(double))
        for i in range(n):
            self.move[i] = -self.reduced[i] * free[i]
        for i in range(n, n + self.form.m):
            if self.sides[i]:
                weight = lower[i] if self.sides[i] > 0 else upper[i]
                self.move[first + i - n] = weight - self.values[i - n]
        for k in range(self.form.count):
            if self.states[k] == INACTIVE:
                continue
            cone = &self.equations.cones[k]
            at = self.equations.first_slot + cone.slot
            _to_frame(cone, self.values + cone.head, self.move + at)
            if self.states[k] == BOUNDARY:
                self.move[at], weight = 0, clip(self.softness[k], 1 / FLATTEST, FLATTEST)
                for i in range(at + 2, at + cone.length):
                    self.diagonal[i] = weight
                    self.move[i] += weight * framed[i]
            for i in range(at, at + cone.length):
                self.move[i] = -self.move[i]

    cdef int _solve(self) except -1 nogil:
        cdef Py_ssize_t i, k, size = self.equations.size, first = self.equations.first_row
        cdef const Cone* cone
        cdef double squares = 0, kept = self.equations.next_regularisation
        self.equations.next_regularisation = CONE_REGULARISATION
        self.equations.factor_in_frames(self.diagonal)
        self.equations.next_regularisation = kept
        for i in range(size):
            self.scratch[i] = 1 / (1 + self.diagonal[i])
            squares += (self.scratch[i] * self.move[i]) ** 2
        self.equations.solve_in_place(
            self.move, self.scratch, max(min(squares, INEXACTNESS * sqrt(squares)), SETTLED),
            FINISH_CORRECTIONS,
        )
        axpy(self.form.n, 1, self.move, self.x)
        for i in range(first, size):
            self.move[i] = -self.move[i]
        axpy(self.form.m, 1, self.move + first, self.duals)
        for k in range(self.form.count):
            cone = &self.equations.cones[k]
            if self.states[k] != INACTIVE:
                i = self.equations.first_slot + cone.slot
                _add_from_frame(cone, self.move + i, self.duals + cone.head)
        return 0

    cdef double _pivot(self) noexcept nogil:
        cdef Py_ssize_t i, n = self.form.n, height = self.form.height
        cdef double value, dual, low, high, error = 0
        cdef signed char side
        self.form.evaluate(self.x, self.duals, self.values, self.gradient, self.reduced)
        value = dot(n, self.reduced, self.reduced) + dot(height, self.values, self.values)
        if not value < INFINITY:
            return INFINITY
        cdef double primal = 1 / max(_largest(n, self.x), _largest(height, self.values), 1.0)
        cdef double costs = 1 / max(_largest(n, self.gradient), _largest(height, self.duals), 1.0)
        self.changes = 0
        for i in range(n + self.form.m):
            value = self.x[i] if i < n else self.values[i - n]
            dual = (self.reduced[i] if i < n else self.duals[i - n]) * costs
            low, high = (self.form.lower[i] - value) * primal, (value - self.form.upper[i]) * primal
            side, error = self.sides[i], max(error, low, high)
            if self.form.lower[i] == self.form.upper[i]:
                continue
            if side:
                error = max(error, -side * dual, -low if side > 0 else -high)
                self.sides[i] = side if side * dual >= -SETTLED else 0
            else:
                error = max(error, fabs(dual))
                self.sides[i] = (low > SETTLED) - (high > SETTLED)
            self.changes += self.sides[i] != side
        return max(error, self._pivot_cones(primal, costs))

    cdef double _pivot_cones(self, double primal, double costs) noexcept nogil:
        """Set states and axes, and return the error, given 1 over the sizes of slacks and duals."""
        cdef Cone* cone
        cdef const double* s
        cdef const double* z
        cdef Py_ssize_t i, k
        cdef double length, high, low, ratio, error = 0, common = costs / primal
        cdef signed char state
        for k in range(self.form.count):
            cone = &self.equations.cones[k]
            s, z = self.values + cone.head, self.duals + cone.head
            # The error is the distance of s from the projection of s - z.
            length = _set_axis(cone, 1, s, common, z)
            high, low = s[0] - common * z[0] + length, s[0] - common * z[0] - length
            if self.states[k] == INACTIVE and low * primal > -SETTLED:
                continue
            if self.states[k] == APEX and high * primal < SETTLED:
                error = max(error, _largest(cone.size, s))
                continue
            high, low = max(high, 0.0) / 2, max(low, 0.0) / 2
            error = max(error, fabs(s[0] - (high + low)))
            for i in range(1, cone.size):
                error = max(error, fabs(s[i] - (high - low) * cone.axis[i - 1]))
            # The pivot weighs s and z by their own sizes: near the apex, z would drown s.
            ratio = clip(self.softness[k], common / MOST_UNEVEN, common * MOST_UNEVEN)
            length = _set_axis(cone, 1, s, ratio, z)
            high, low = s[0] - ratio * z[0] + length, s[0] - ratio * z[0] - length
            state = (low < 0) + (high < 0)
            self.changes += state != self.states[k]
            self.states[k] = state
            if state == BOUNDARY:
                self.softness[k] = ratio * high / -low
        return error * primal
