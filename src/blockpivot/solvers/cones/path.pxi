# The homogeneous interior point method, whose sources `method.py` gives. Included by steps.pyx.
#
# Write all limits and cones as s = Mx + c, with duals z. With W the Nesterov-Todd scaling and
# lambda = Wz = s / W, a step that takes a share of the residuals away solves
#
#     P dx - M'dz = -share (Px + q - M'z),   M dx - ds = -share (Mx + c - s),   ds / W + W dz = aim.
#
# The embedding's tau is kept at 1, by dividing the point by it after each step. Its column in the
# equations is then the point itself plus the step for the aim -2 lambda, so no right-hand side is
# larger than the residuals, and nothing depends on the origin. Without a solution, kappa diverges.
#
# Scaled vectors run over the limits and then the frames.

cdef double TO_BOUNDARY = 0.99  # the share of the way to the boundary that a step takes
cdef double INEXACTNESS = 1e-3  # the error left in a Newton step, relative to the residuals
cdef double LEAST_RESIDUAL = 1e-14  # below this the residuals are round-off, and set no goal
cdef double LEEWAY = 10  # an error of this many times the goal shows that solves need checking
cdef double SHORT_STEP = 0.1
cdef double SURE = 30  # a ratio of slack to dual this far from 1 tells which of them vanishes
cdef double START_SHIFT = 1.5  # Mehrotra's start shifts by this many times the worst violation
cdef double LEAST_START = 1e-2  # beside scaled data of size 1
cdef double FAR_SLACK = 1e3  # a limit further than this from the origin has no say in the start
cdef double STEADY = 0.02  # once tau changes by less than this share, its column is left out
# A step this long is not worth one of Gondzio's correctors. Each aims this much further, moves the
# products there to within this factor of a target, and is kept if it gains a tenth of that aim.
cdef double GOOD_STEP = 0.8
cdef double ASPIRATION = 0.3
cdef double PRODUCT_SPREAD = 5
cdef double DEAR_FACTOR = 3  # in solves; such a factor gets a second corrector


cdef struct Direction:
    double* point  # as the equations have it, but with the duals' own signs
    double* dual  # W dz
    double* slack  # ds / W
    double* aim
    double kappa_aim, kappa, tau
    double reach  # the longest step that stays in the cones


cdef inline double _exit_rate(Py_ssize_t length, const double* v, const double* d) noexcept nogil:
    """Return 1 over the step along d at which v, which is inside its cone, leaves it."""
    cdef double a = 2 * d[0] * d[1], b = v[0] * d[1] + v[1] * d[0], c = 2 * v[0] * v[1]
    cdef Py_ssize_t i
    for i in range(2, length):
        a, b, c = a - d[i] * d[i], b - v[i] * d[i], c - v[i] * v[i]
    return (sqrt(max(b * b - a * c, 0.0)) - b) / c


cdef inline void _jordan_product(
    Py_ssize_t length, const double* u, const double* v, double* out
) noexcept nogil:
    cdef double u0 = (u[0] + u[1]) * M_SQRT1_2, v0 = (v[0] + v[1]) * M_SQRT1_2, shared = 0
    cdef Py_ssize_t i
    for i in range(2, length):
        shared += u[i] * v[i]
        out[i] = u0 * v[i] + v0 * u[i]
    out[0] = M_SQRT2 * u[0] * v[0] + M_SQRT1_2 * shared
    out[1] = M_SQRT2 * u[1] * v[1] + M_SQRT1_2 * shared


cdef inline void _jordan_divide(Py_ssize_t length, const double* v, double* b) noexcept nogil:
    """Replace b by the vector whose Jordan product with v is b."""
    cdef double head = v[0] * b[1] + v[1] * b[0], determinant = 2 * v[0] * v[1]
    cdef double inverse = M_SQRT2 / (v[0] + v[1])
    cdef Py_ssize_t i
    for i in range(2, length):
        head, determinant = head - v[i] * b[i], determinant - v[i] * v[i]
    head /= determinant
    cdef double along = (b[0] - b[1] - head * (v[0] - v[1])) * inverse / 2
    b[0], b[1] = head * M_SQRT1_2 + along, head * M_SQRT1_2 - along
    for i in range(2, length):
        b[i] = (b[i] - head * v[i]) * inverse


cdef inline double _pull(double product, double target) noexcept nogil:
    """Return the change that brings a product near the target (Gondzio, 1996)."""
    cdef double most = PRODUCT_SPREAD * target
    return max(clip(product, target / PRODUCT_SPREAD, most) - product, -most)


@cython.final
cdef class ConePath(Arena):
    """An iterate. Calls of `measure` and `step` alternate."""

    cdef readonly Py_ssize_t pairs  # the limits, and two eigenvalues for each cone
    cdef ConeForm form
    cdef ConeEquations equations
    cdef Py_ssize_t limits, length
    cdef double mu, kappa, first_kappa, gap, residual_norm, goal, promised, tau_pivot
    cdef bint is_wary  # whether solves are checked and corrected
    cdef bint is_steady
    cdef Direction move, trial, column
    cdef double* x
    cdef double* gradient
    # These run over the rows of M.
    cdef double* duals
    cdef double* slacks  # of the cones
    cdef double* values
    # These run over the limits.
    cdef int* entry  # among the unknowns of the equations
    cdef double* sign
    cdef double* limit
    cdef double* s
    cdef double* z
    # Slack over dual, for each limit and then both eigenvalues of each cone: now, and a step ago.
    cdef double* ratios
    cdef double* old_ratios
    # These are scaled vectors.
    cdef double* weight  # W
    cdef double* inverse
    cdef double* centre  # lambda
    cdef double* miss  # (Mx + c - s) / W, or without W until it is known
    # These run over the unknowns of the equations.
    cdef signed char* is_moving
    cdef double* residual  # of the gradient, and of the equalities
    cdef double* diagonal
    cdef double* terms
    cdef double* scratch

    def __init__(self, ConeEquations equations):
        cdef ConeForm form = equations.form
        cdef Py_ssize_t i, n = form.n, size = equations.size, most = 2 * (n + form.m), place
        self.form, self.equations = form, equations
        self.x, self.gradient = self.doubles(n), self.doubles(n)
        self.duals, self.slacks = self.doubles(form.height), self.doubles(form.height)
        self.values = self.doubles(form.height)
        self.entry, self.sign, self.limit = self.ints(most), self.doubles(most), self.doubles(most)
        self.is_moving = self.flags(size)
        memset(self.is_moving, True, size)
        for i in range(n + form.m):
            place = i if i < n else i - n + equations.first_row
            if i < n:
                self.x[i] = clip(0, form.lower[i], form.upper[i])
                self.is_moving[i] = form.lower[i] != form.upper[i]
            if form.lower[i] != form.upper[i]:
                self._add_limit(place, 1, form.lower[i])
                self._add_limit(place, -1, form.upper[i])
        self.length = self.limits + equations.slots
        self.s, self.z = self.doubles(self.limits), self.doubles(self.limits)
        self.pairs = self.limits + 2 * form.count
        self.ratios, self.old_ratios = self.doubles(self.pairs), self.doubles(self.pairs)
        self.weight, self.inverse = self.doubles(self.length), self.doubles(self.length)
        self.centre, self.miss = self.doubles(self.length), self.doubles(self.length)
        self.residual, self.diagonal = self.doubles(size), self.doubles(size)
        self.terms, self.scratch = self.doubles(size), self.doubles(2 * size)
        self.move, self.trial, self.column = self._direction(), self._direction(), self._direction()
        with nogil:
            self._start()

    cdef void _add_limit(self, int place, double sign, double limit) noexcept:
        if fabs(limit) < INFINITY:
            self.entry[self.limits], self.sign[self.limits] = place, sign
            self.limit[self.limits] = limit
            self.limits += 1

    cdef Direction _direction(self):
        cdef double* scaled = self.doubles(3 * self.length)
        return Direction(
            self.doubles(self.equations.size), scaled, scaled + self.length,
            scaled + 2 * self.length, 0, 0, 0, 0,
        )

    def measure(self):
        """Return the largest relative residual or the relative gap; inf after a breakdown."""
        cdef double error
        with nogil:
            error = self._measure()
        # Most problems never need their solves checked. One that does shows it here.
        self.is_wary |= not self.residual_norm <= self.promised
        return error

    def divergence(self):
        """Return kappa over its first value, which grows without limit if there is no solution."""
        return self.kappa / self.first_kappa

    def doubts(self):
        """Count the limits and eigenvalues of which it is still unclear whether they are active."""
        cdef Py_ssize_t i, count = 0
        for i in range(self.pairs):
            count += 1 / SURE < self.ratios[i] < SURE or (
                (self.ratios[i] < 1) != (self.ratios[i] < self.old_ratios[i])
            )
        return count

    def step(self):
        """Take one step from the point last measured, and tell whether that was possible."""
        cdef bint moved
        with nogil:
            moved = self._scale() and self._step()
        return moved

    def point(self, double noise):
        """Return x, y and z in the user's terms."""
        return self.form.restore(self.x, self.duals, noise)

    cdef int _start(self) except -1 nogil:
        """Take a least squares point, and move its slacks and duals well inside (Mehrotra)."""
        cdef const Cone* cones = self.equations.cones
        cdef Py_ssize_t i, k, head, limits = self.limits, count = self.form.count
        cdef double* slacks = self.slacks
        cdef double* duals = self.duals
        cdef double least_s = INFINITY, least_z = INFINITY, sum_s = 0, sum_z = 0, gap = 0
        # With s = z = e the scaling is the identity. A far limit starts on its own slack.
        for k in range(count):
            slacks[cones[k].head] = duals[cones[k].head] = 1
        self._measure()
        for i in range(limits):
            self.s[i] = self.miss[i] if self.miss[i] > FAR_SLACK else 1
            self.z[i] = 1 / self.s[i]
        self._measure()
        self._scale()
        for i in range(self.length):
            self.move.aim[i] = -2 * self.centre[i]
        self.goal, self.is_wary, self.is_steady = INEXACTNESS * self.residual_norm, True, True
        self._newton_step(&self.move, 1)
        self._advance(1)
        self.is_wary = self.is_steady = False

        cdef double* is_near = self.trial.aim
        for i in range(limits):
            is_near[i] = self.weight[i] == 1
            if is_near[i]:
                least_s, least_z = min(least_s, self.s[i]), min(least_z, self.z[i])
            else:
                self.s[i] = self.weight[i]
        for k in range(count):
            head = cones[k].head
            least_s = min(least_s, slacks[head] - _norm(cones[k].size - 1, slacks + head + 1))
            least_z = min(least_z, duals[head] - _norm(cones[k].size - 1, duals + head + 1))
        cdef double shift_s = max(-START_SHIFT * least_s, LEAST_START)
        cdef double shift_z = max(-START_SHIFT * least_z, LEAST_START), near = count
        for i in range(limits):
            if is_near[i]:
                near, gap = near + 1, gap + self.s[i] * self.z[i]
                sum_s, sum_z = sum_s + self.s[i], sum_z + self.z[i]
        for k in range(count):
            head = cones[k].head
            gap += _dot(cones[k].size, slacks + head, duals + head)
            sum_s, sum_z = sum_s + slacks[head], sum_z + duals[head]
        gap += shift_s * sum_z + shift_z * sum_s + near * shift_s * shift_z
        sum_s, sum_z = sum_s + near * shift_s, sum_z + near * shift_z
        shift_s, shift_z = shift_s + gap / (2 * sum_z), shift_z + gap / (2 * sum_s)
        self.first_kappa = self.kappa = 2 * gap / near
        for i in range(limits):
            self.s[i] += shift_s
            self.z[i] = self.z[i] + shift_z if is_near[i] else self.kappa / self.s[i]
        for k in range(count):
            slacks[cones[k].head] += shift_s
            duals[cones[k].head] += shift_z
        self.promised = INFINITY
        return 0

    cdef double _measure(self) noexcept nogil:
        cdef Py_ssize_t i, k, n = self.form.n, m = self.form.m, first = self.equations.first_row
        cdef const double* lower = self.form.lower + n
        cdef const double* upper = self.form.upper + n
        cdef const Cone* cone
        cdef double value, length, dual_length, primal = 0, squares = 0
        cdef double* ratios = self.old_ratios
        self.old_ratios, self.ratios = self.ratios, ratios
        for i in range(m):
            if lower[i] != upper[i]:
                self.duals[i] = 0
        for i in range(self.limits):
            if self.entry[i] >= first:
                self.duals[self.entry[i] - first] += self.sign[i] * self.z[i]
        self.form.evaluate(self.x, self.duals, self.values, self.gradient, self.residual)
        cdef double reach = 1 + max(_largest(n, self.x), _largest(self.form.height, self.values))
        for i in range(self.limits):
            k = self.entry[i]
            if k < first:
                self.residual[k] -= self.sign[i] * self.z[i]
            value = self.x[k] if k < first else self.values[k - first]
            self.miss[i] = self.sign[i] * (value - self.limit[i]) - self.s[i]
            value = self.miss[i] if self.s[i] <= reach else self.miss[i] * reach / self.s[i]
            primal, squares = max(primal, fabs(value)), squares + value * value
            ratios[i] = self.s[i] / self.z[i]
        for i in range(n):
            self.residual[i] *= self.is_moving[i]
        for i in range(m):
            self.residual[first + i] = self.values[i] - lower[i] if lower[i] == upper[i] else 0
        for i in range(m, self.form.height):
            value = self.values[i] = self.values[i] - self.slacks[i]
            primal, squares = max(primal, fabs(value)), squares + value * value
        for k in range(self.form.count):
            cone = &self.equations.cones[k]
            i = cone.head
            length = _norm(cone.size - 1, self.slacks + i + 1)
            dual_length = _norm(cone.size - 1, self.duals + i + 1)
            ratios[self.limits + 2 * k] = (self.slacks[i] + length) / (self.duals[i] - dual_length)
            ratios[self.limits + 2 * k + 1] = (
                (self.slacks[i] - length) / (self.duals[i] + dual_length)
            )
        self.gap = dot(self.limits, self.s, self.z)
        self.gap += dot(self.form.height - m, self.slacks + m, self.duals + m)
        squares += dot(first + m, self.residual, self.residual)
        if not self.gap + squares < INFINITY:  # the sums show a NaN, which the maxima pass over
            return INFINITY
        self.mu = (self.gap + self.kappa) / (self.limits + self.form.count + 1)
        self.residual_norm = sqrt(squares)
        self.goal = INEXACTNESS * max(self.residual_norm, min(self.mu, 1.0), LEAST_RESIDUAL)
        cdef double cost = dot(n, self.x, self.form.q)
        return max(
            max(primal, _largest(m, self.residual + first)) / reach,
            _largest(n, self.residual)
            / (1 + max(_largest(n, self.gradient), _largest(self.form.height, self.duals))),
            self.gap / (1 + fabs(cost) + fabs(dot(n, self.x, self.gradient) - cost)),
        )

    cdef bint _scale(self) except -1 nogil:
        """Find the scaling and factor the equations, unless rounding has put a point outside."""
        cdef Py_ssize_t i, k, at, first = self.equations.first_row
        cdef Py_ssize_t first_slot = self.equations.first_slot
        cdef Cone* cone
        cdef const double* s
        cdef const double* z
        cdef double a, b, eta, stretch
        memset(self.diagonal, 0, first_slot * sizeof(double))
        for i in range(self.limits):
            self.weight[i] = sqrt(self.ratios[i])
            self.inverse[i], self.centre[i] = 1 / self.weight[i], self.weight[i] * self.z[i]
            self.diagonal[self.entry[i]] += self.inverse[i] * self.inverse[i]
        for i in range(first, first_slot):
            self.diagonal[i] = 1 / self.diagonal[i] if self.diagonal[i] else 0
        for k in range(self.form.count):
            cone = &self.equations.cones[k]
            s, z, at = self.slacks + cone.head, self.duals + cone.head, self.limits + cone.slot
            a, b = _norm(cone.size - 1, s + 1), _norm(cone.size - 1, z + 1)
            if not (s[0] > a and z[0] > b):
                return False
            a, b = sqrt((s[0] - a) * (s[0] + a)), sqrt((z[0] - b) * (z[0] + b))
            stretch = _set_axis(cone, 1 / a, s, 1 / b, z)
            stretch /= sqrt(2 + 2 * max(_dot(cone.size, s, z) / (a * b), 1.0))
            eta, stretch = sqrt(a / b), stretch + sqrt(1 + stretch * stretch)
            _to_frame(cone, z, self.centre + at)
            _to_frame(cone, self.values + cone.head, self.miss + at)
            b = 1 / eta
            for i in range(at + 2, at + cone.length):
                self.weight[i], self.inverse[i] = eta, b
                self.centre[i] *= eta
            self.weight[at], self.weight[at + 1] = eta * stretch, eta / stretch
            self.inverse[at], self.inverse[at + 1] = b / stretch, b * stretch
            # Each of these comes from the one of s and z in which it does not cancel.
            a = (s[0] + _dot(cone.size - 1, cone.axis, s + 1)) * M_SQRT1_2
            self.centre[at] = a * self.inverse[at]
            self.centre[at + 1] *= self.weight[at + 1]
        for i in range(self.length):
            self.miss[i] *= self.inverse[i]
        for i in range(self.limits, self.length):
            self.diagonal[first_slot + i - self.limits] = self.weight[i] * self.weight[i]
        memcpy(self.equations.free, self.is_moving, self.equations.size)
        self.equations.factor_in_frames(self.diagonal)
        return True

    cdef double _solve(self, Direction* move, double share) except? -1 nogil:
        """Solve for the aim with tau fixed, and return the residuals' product with the step."""
        cdef Py_ssize_t i, k, limits = self.limits, first = self.equations.first_row
        cdef Py_ssize_t first_slot = self.equations.first_slot
        cdef double* step = move.point
        cdef double* framed = step + first_slot - limits
        cdef double* terms = self.terms
        memset(terms, 0, first_slot * sizeof(double))
        for i in range(limits):
            move.dual[i] = move.aim[i] - share * self.miss[i]
            terms[self.entry[i]] += self.sign[i] * move.dual[i] * self.inverse[i]
        for i in range(first):
            step[i] = terms[i] - share * self.residual[i]
        for i in range(first, first_slot):
            step[i] = terms[i] * self.diagonal[i] - share * self.residual[i]
        for i in range(limits, self.length):
            framed[i] = self.weight[i] * (move.aim[i] - share * self.miss[i])
        if self.is_wary:
            self.equations.solve_to(step, self.scratch, self.goal)
        else:
            self.equations.solve_in_place(step, NULL, 0, 0)
        memcpy(terms, step, first * sizeof(double))
        for i in range(first, first_slot):
            step[i] = -step[i]
            terms[i] = (terms[i] - step[i]) * self.diagonal[i]
        for i in range(limits):
            k = self.entry[i]
            move.dual[i] -= self.sign[i] * terms[k] * self.inverse[i]
        for i in range(limits, self.length):
            move.dual[i] = -self.weight[i] * framed[i]
        return dot(first_slot, self.residual, step) + dot(self.length, self.miss, move.dual)

    cdef int _find_column(self) except -1 nogil:
        """Find how the point moves with tau, and the pivot of tau's own equation."""
        cdef Direction* column = &self.column
        cdef Py_ssize_t i
        for i in range(self.length):
            column.aim[i] = -2 * self.centre[i]
        cdef double pivot = self.gap - self._solve(column, 1)
        axpy(self.length, 1, self.centre, column.dual)
        # Exact solves would make the first exceed the second by the step's curvature.
        self.tau_pivot = self.kappa + max(pivot, dot(self.length, column.dual, column.dual))
        return 0

    cdef int _newton_step(self, Direction* move, double share) except -1 nogil:
        cdef Py_ssize_t i, k, at
        cdef const Cone* cone
        cdef double rate, total = self._solve(move, share)
        move.tau = 0
        if not self.is_steady:
            total += dot(self.length, self.centre, move.aim) + move.kappa_aim
            move.tau = (total + share * (self.kappa + self.gap)) / self.tau_pivot
            axpy(self.length, move.tau, self.column.dual, move.dual)
        move.kappa = move.kappa_aim - self.kappa * move.tau
        rate = max(-move.tau, -move.kappa / self.kappa)
        for i in range(self.length):
            move.slack[i] = move.aim[i] - move.dual[i]
        for i in range(self.limits):
            rate = max(rate, -min(move.slack[i], move.dual[i]) / self.centre[i])
        for k in range(self.form.count):
            cone = &self.equations.cones[k]
            at = self.limits + cone.slot
            rate = max(rate, _exit_rate(cone.length, self.centre + at, move.slack + at))
            rate = max(rate, _exit_rate(cone.length, self.centre + at, move.dual + at))
        move.reach = 1 / max(rate, TO_BOUNDARY)
        return 0

    cdef bint _step(self) except -1 nogil:
        cdef Direction* move = &self.move
        cdef Py_ssize_t i
        if not self.is_steady:
            self._find_column()
        # 1. The predictor aims at mu = 0.
        for i in range(self.length):
            move.aim[i] = -self.centre[i]
        move.kappa_aim = -self.kappa
        self._newton_step(move, 1)
        # 2. Mehrotra's corrector centres it, and adds its second-order term.
        cdef double reach = min(move.reach, 1.0), centring = (1 - reach) ** 3
        # After a short predictor step, that term in full would be far too large.
        self._aim_at(centring * self.mu, reach if reach < SHORT_STEP else 1)
        self._newton_step(move, 1 - centring)
        # 3. Gondzio's correctors lengthen the step.
        for _ in range(2 if self.equations.solves_per_factor > DEAR_FACTOR else 1):
            if move.reach > GOOD_STEP:
                break
            self._aim_off_boundary(min(move.reach + ASPIRATION, 1.0), centring)
            self._newton_step(&self.trial, 1 - centring)
            if not self.trial.reach > move.reach + ASPIRATION / 10:
                break
            self.move, self.trial = self.trial, self.move
        cdef double length = TO_BOUNDARY * move.reach
        if not (length > 0 and fabs(move.tau) < INFINITY):
            return False
        self._advance(length)
        self.promised = (1 - length * (1 - centring)) * self.residual_norm + LEEWAY * self.goal
        self.promised /= 1 + length * move.tau
        self.is_wary |= length < SHORT_STEP
        self.is_steady = fabs(move.tau) < STEADY and length > 0.5 and self.kappa < self.first_kappa
        return True

    cdef void _aim_at(self, double target, double second_order) noexcept nogil:
        cdef Direction* move = &self.move
        cdef const Cone* cone
        cdef double* aim
        cdef Py_ssize_t i, k, at
        for i in range(self.limits):
            move.aim[i] = (target - second_order * move.slack[i] * move.dual[i]) / self.centre[i]
        for k in range(self.form.count):
            cone = &self.equations.cones[k]
            at = self.limits + cone.slot
            aim = move.aim + at
            _jordan_product(cone.length, move.slack + at, move.dual + at, aim)
            for i in range(cone.length):
                aim[i] *= -second_order
            aim[0], aim[1] = aim[0] + target * M_SQRT1_2, aim[1] + target * M_SQRT1_2
            _jordan_divide(cone.length, self.centre + at, aim)
        axpy(self.length, -1, self.centre, move.aim)
        move.kappa_aim = target - self.kappa - second_order * move.kappa * move.tau

    cdef void _aim_off_boundary(self, double reach, double centring) noexcept nogil:
        """Set the trial's aim, so that the products' eigenvalues at this reach come near mu."""
        cdef const Direction* move = &self.move
        cdef Direction* trial = &self.trial
        cdef const Cone* cone
        cdef double* aim
        cdef Py_ssize_t i, k, at
        cdef double head, along, radius, high, low
        cdef double target = self.mu * (1 - reach * (1 - centring)) if reach < 1 else 0
        target = max(target, self.mu * max(centring, 0.01))
        for i in range(self.length):
            trial.slack[i] = self.centre[i] + reach * move.slack[i]
            trial.dual[i] = self.centre[i] + reach * move.dual[i]
        for i in range(self.limits):
            trial.aim[i] = _pull(trial.slack[i] * trial.dual[i], target) / self.centre[i]
        for k in range(self.form.count):
            cone = &self.equations.cones[k]
            at = self.limits + cone.slot
            aim = trial.aim + at
            _jordan_product(cone.length, trial.slack + at, trial.dual + at, aim)
            head, along = (aim[0] + aim[1]) * M_SQRT1_2, (aim[0] - aim[1]) * M_SQRT1_2
            radius = sqrt(along * along + _dot(cone.length - 2, aim + 2, aim + 2))
            high, low = _pull(head + radius, target), _pull(head - radius, target)
            head, radius = (high + low) / 2, (high - low) / (2 * radius) if radius > 0 else 0
            along *= radius
            aim[0], aim[1] = (head + along) * M_SQRT1_2, (head - along) * M_SQRT1_2
            for i in range(2, cone.length):
                aim[i] *= radius
            _jordan_divide(cone.length, self.centre + at, aim)
        axpy(self.length, 1, move.aim, trial.aim)
        trial.kappa_aim = move.kappa_aim + _pull(
            (self.kappa + reach * move.kappa) * (1 + reach * move.tau), target
        )

    cdef void _advance(self, double length) noexcept nogil:
        """Take the step, and divide by the new tau."""
        cdef Direction* move = &self.move
        cdef const Cone* cone
        cdef Py_ssize_t i, k, m = self.form.m
        cdef double shrink = 1 / (1 + length * move.tau)
        if move.tau:
            axpy(self.equations.first_slot, move.tau, self.column.point, move.point)
        axpy(self.form.n, length * shrink, move.point, self.x)
        axpy(m, length * shrink, move.point + self.equations.first_row, self.duals)
        for i in range(self.length):
            move.slack[i] *= length * self.weight[i]
            move.dual[i] *= length * self.inverse[i]
        for i in range(self.limits):
            self.s[i] = (self.s[i] + move.slack[i]) * shrink
            self.z[i] = (self.z[i] + move.dual[i]) * shrink
        for k in range(self.form.count):
            cone = &self.equations.cones[k]
            _add_from_frame(cone, move.slack + self.limits + cone.slot, self.slacks + cone.head)
            _add_from_frame(cone, move.dual + self.limits + cone.slot, self.duals + cone.head)
        for i in range(m, self.form.height):
            self.slacks[i], self.duals[i] = self.slacks[i] * shrink, self.duals[i] * shrink
        self.kappa = (self.kappa + length * move.kappa) * shrink

    cdef inline bint looks_active(self, Py_ssize_t i) noexcept nogil:
        """Judge by slack over dual and by its trend, which no units affect (Tapia's indicator)."""
        return self.ratios[i] * self.ratios[i] < self.old_ratios[i]
