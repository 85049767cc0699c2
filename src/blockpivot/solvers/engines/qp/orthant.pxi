# The finite limits of variables and rows, as a cone of slacks. Included by interior_steps.pyx.


cdef class Orthant(Arena):
    """Limit k is on entry `owner[k]` of v, and has a slack s > 0 and a multiplier z > 0.

    With e = 1 for a lower limit and -1 for an upper one, e (v - limit) = s and s z = mu on the
    path. The method asks its cone for nothing but what is here. In the terms of Nesterov and Todd
    (1997), `weight` is the inverse square of the scaling, and `change` the target of the step.
    """

    cdef Py_ssize_t count
    cdef int* owner
    cdef double* side
    cdef double* limit
    cdef double* s
    cdef double* z
    cdef double* inverse_s
    cdef double* inverse_z
    cdef double* weight  # z / s
    cdef double* residual  # e (v - limit) - s
    cdef double* change  # wanted in each product s z

    cdef int read(self, Py_ssize_t size, const double* lower, const double* upper) except -1:
        cdef Py_ssize_t i
        cdef size_t count = 0
        for i in range(size):
            count += (-INFINITY < lower[i] < upper[i]) + (lower[i] < upper[i] < INFINITY)
        self.owner = self.ints(count)
        self.side, self.limit = self.doubles(count), self.doubles(count)
        for i in range(size):
            if -INFINITY < lower[i] < upper[i]:
                self._add(i, 1, lower[i])
        for i in range(size):
            if lower[i] < upper[i] < INFINITY:
                self._add(i, -1, upper[i])
        self.s, self.z = self.doubles(self.count), self.doubles(self.count)
        self.inverse_s, self.inverse_z = self.doubles(self.count), self.doubles(self.count)
        self.weight, self.change = self.doubles(self.count), self.doubles(self.count)
        self.residual = self.doubles(self.count)
        return 0

    cdef inline void _add(self, int owner, double side, double limit) noexcept:
        self.owner[self.count], self.side[self.count], self.limit[self.count] = owner, side, limit
        self.count += 1

    cdef void start_at(self, const double* values) noexcept nogil:
        """Weigh each limit by its distance, so that far ones do not pull the point toward them."""
        cdef Py_ssize_t k
        for k in range(self.count):
            self.s[k] = max(1, self.side[k] * (values[self.owner[k]] - self.limit[k]))
            self.z[k] = 1 / self.s[k]

    cdef void move_inside(self) noexcept nogil:
        """After the first step, make the slacks and multipliers positive, with equal products."""
        cdef Py_ssize_t k
        cdef double least = INFINITY, inverses = 0, mu = 0
        for k in range(self.count):
            least = min(least, self.s[k])
        cdef double shift = max(0, -START_SHIFT * least)
        for k in range(self.count):
            self.s[k] = max(self.s[k] + shift, 1)
            inverses += 1 / self.s[k]
        cdef double far = FAR_SLACK * self.count / inverses
        for k in range(self.count):
            mu += min(self.s[k], far) * max(fabs(self.z[k]), self.inverse_s[k])
        mu *= START_MARGIN / self.count
        for k in range(self.count):
            self.s[k] = max(self.s[k], sqrt(mu))
            self.z[k] = mu / self.s[k]

    cdef void add_multipliers(self, double* sums) noexcept nogil:
        """Add Ez."""
        cdef Py_ssize_t k
        for k in range(self.count):
            sums[self.owner[k]] += self.side[k] * self.z[k]

    cdef double find_residual(self, const double* values, double reach) noexcept nogil:
        """Return the largest residual, relative to `reach` and its own slack."""
        cdef Py_ssize_t k
        cdef double residual, error = 0
        for k in range(self.count):
            residual = self.side[k] * (values[self.owner[k]] - self.limit[k]) - self.s[k]
            self.residual[k] = residual
            if fabs(residual) > error * (reach + self.s[k]):
                error = fabs(residual) / (reach + self.s[k])
        return error

    cdef void add_weights(self, double* diagonal) noexcept nogil:
        """Scale at the present point, and add W."""
        cdef Py_ssize_t k
        cdef double inverse
        for k in range(self.count):
            inverse = 1 / (self.s[k] * self.z[k])
            self.inverse_s[k], self.inverse_z[k] = inverse * self.z[k], inverse * self.s[k]
        for k in range(self.count):
            self.weight[k] = min(self.z[k] * self.inverse_s[k], 1 / PROXIMAL)
            diagonal[self.owner[k]] += self.weight[k]

    cdef void aim_at_zero(self) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.count):
            self.change[k] = -self.s[k] * self.z[k]

    cdef void aim_at(self, double mu, const Direction* move, double second_order) noexcept nogil:
        """Raise the aim from zero to mu, less this share of the error that `move` would leave."""
        cdef Py_ssize_t k
        for k in range(self.count):
            self.change[k] += mu - second_order * move.slack[k] * move.multiplier[k]

    cdef void aim_off_boundary(self, double mu, const Direction* move) noexcept nogil:
        """Pull the products that would block a longer step back towards mu (Gondzio, 1996)."""
        cdef double primal = min(1.0, move.primal + ASPIRATION)
        cdef double dual = min(1.0, move.dual + ASPIRATION)
        cdef double aimed, least = mu / PRODUCT_SPREAD, most = mu * PRODUCT_SPREAD
        cdef Py_ssize_t k
        for k in range(self.count):
            aimed = (self.s[k] + primal * move.slack[k]) * (self.z[k] + dual * move.multiplier[k])
            self.change[k] += max(clip(aimed, least, most) - aimed, -most)

    cdef void add_aim(self, Direction* move, double* sums) noexcept nogil:
        """Add the cone's part of the right-hand side, and begin the multipliers' step."""
        cdef Py_ssize_t k
        cdef double* step = move.multiplier
        for k in range(self.count):
            step[k] = self.weight[k] * (self.change[k] * self.inverse_z[k] - self.residual[k])
            sums[self.owner[k]] += self.side[k] * step[k]

    cdef void follow(self, Direction* move, const double* changes) noexcept nogil:
        """Finish the step, given the `changes` in v, and find how far it may go."""
        cdef Py_ssize_t k
        cdef double ds, dz, primal = TO_BOUNDARY, dual = TO_BOUNDARY
        for k in range(self.count):
            dz = move.multiplier[k] - self.weight[k] * self.side[k] * changes[self.owner[k]]
            ds = (self.change[k] - self.s[k] * dz) * self.inverse_z[k]
            move.slack[k], move.multiplier[k] = ds, dz
            primal, dual = max(primal, -ds * self.inverse_s[k]), max(dual, -dz * self.inverse_z[k])
        move.primal, move.dual = 1 / primal, 1 / dual

    cdef double gap_after(self, const Direction* move) noexcept nogil:
        cdef double primal = min(1.0, move.primal), dual = min(1.0, move.dual)
        cdef Py_ssize_t count = self.count
        return max(0, (
            dot(count, self.s, self.z) + dual * dot(count, self.s, move.multiplier)
            + primal * dot(count, move.slack, self.z)
            + primal * dual * dot(count, move.slack, move.multiplier)
        ))

    cdef void advance(self, const Direction* move, double primal, double dual) noexcept nogil:
        axpy(self.count, primal, move.slack, self.s)
        axpy(self.count, dual, move.multiplier, self.z)

    cdef void back_off(self, const Direction* move) noexcept nogil:
        """Move so far from the boundary that a step like `move` has room."""
        cdef Py_ssize_t k
        cdef double slack = RECENTRING_MARGIN * _largest(self.count, move.slack)
        cdef double multiplier = RECENTRING_MARGIN * _largest(self.count, move.multiplier)
        for k in range(self.count):
            self.s[k] += slack
            self.z[k] += multiplier

    cdef double typical_product(self) noexcept nogil:
        """Multiply the geometric means of the slacks that hold up and the multipliers that do."""
        cdef Py_ssize_t k, active = 0
        cdef double slacks = 0, multipliers = 0
        for k in range(self.count):
            if self.z[k] > self.weight[k] * self.s[k]:
                active, multipliers = active + 1, multipliers + _exponent(self.z[k])
            else:
                slacks += _exponent(self.s[k])
        return exp2(slacks / max(self.count - active, 1) + multipliers / max(active, 1))

    cdef Py_ssize_t add_activity(self, double* activity) noexcept nogil:
        """Add e z / s for each limit that looks active, and return how many are still in doubt.

        These are the indicators of El-Bakry, Tapia and Zhang (1994). The ratio is carried on for
        three steps, since its trend tells an active limit sooner than its size does. A limit is in
        doubt if that leaves it near 1, or takes it across.
        """
        cdef Py_ssize_t k, doubts = 0
        cdef double ratio, growth, later
        for k in range(self.count):
            ratio = self.z[k] / self.s[k]
            growth = ratio / self.weight[k]
            later = ratio * growth * growth * growth
            if later > 1:
                activity[self.owner[k]] += self.side[k] * ratio
            doubts += 1 / SURE < later < SURE or (later > 1) != (ratio > 1)
        return doubts


cdef inline int _exponent(double size) noexcept nogil:
    cdef int exponent = 0
    frexp(size, &exponent)
    return exponent
