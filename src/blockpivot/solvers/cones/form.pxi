# The problem as the steps see it. Included by steps.pyx.

cdef enum:
    RUIZ_PASSES = 4  # each halves the exponents that are left
    MEAN_PASSES = 12
    EXPONENTS = 4096  # more than a double has, even after scaling

cdef double NO_LIMIT = INFINITE_BOUND


cdef inline int _exponent(double value) noexcept nogil:
    cdef uint64_t bits
    memcpy(&bits, &value, sizeof(double))
    # An IEEE double has 52 bits of fraction, under 11 of exponent with a bias of 1023.
    return <int> (bits >> 52 & 2047) - 1023


cdef struct Census:  # of exponents, for their median
    int total
    int* counts


cdef inline void _count(Census* census, double value) noexcept nogil:
    if 0 < fabs(value) < INFINITY:
        census.total += 1
        census.counts[_exponent(value) + EXPONENTS // 2] += 1


cdef double _take_median(Census* census) noexcept nogil:
    """Return the median as a power of two, or 1 if nothing was counted, and start again."""
    cdef int k = EXPONENTS // 2, seen = 0
    for k in range(EXPONENTS if census.total else 0):
        seen += census.counts[k]
        if 2 * seen > census.total:
            break
    memset(census.counts, 0, EXPONENTS * sizeof(int))
    census.total = 0
    return ldexp(1, k - EXPONENTS // 2)


@cython.final
cdef class ConeForm(Arena):
    """The matrix M holds the m rows that are kept, and then those of the cones.

    All scales are powers of two, so that a variable on a bound is exactly on the user's. The rows
    of a cone share one. Scaling `by_means` undoes any choice of units, but tiny entries mislead it.
    A cone of size 1 gets a second row, of zeros.
    """

    cdef object pinned, hessian
    cdef Rows A, G, P, M
    cdef int n, m, height, count
    cdef int* heads  # the row of M at which each cone starts
    cdef int* source  # of each row of M, among those of A and then G
    cdef int* owners  # the entry of A behind each lower bound, then each upper one
    cdef int* owner_rows
    cdef double* lower  # of the variables and then the m rows
    cdef double* upper
    cdef double* h  # by row of M
    cdef double* q
    cdef double* column_scale
    cdef double* row_scale
    cdef double cost_scale

    def __init__(self, problem, bint by_means):
        P, A, G = [in_kernel_layout(as_csr(each)) for each in (problem.P, problem.A, problem.G)]
        self.hessian = csr_of(P.data.copy(), P.indices, P.indptr, P.shape)
        self.pinned = A, G
        read_rows(self.hessian, &self.P)
        read_rows(A, &self.A)
        read_rows(G, &self.G)
        cdef int n = self.P.count, rows = self.A.count
        sizes = np.ascontiguousarray(problem.cones, np.int32)
        self.n, self.count = n, len(sizes)
        if self.A.width != n or self.G.width != n or sizes.sum() != self.G.count:
            raise ValueError("the problem's arrays were replaced; build a new problem instead")
        q, h = sized_vector(problem.q, n), sized_vector(problem.h, self.G.count)
        lb, ub = sized_vector(problem.lb, n), sized_vector(problem.ub, n)
        row_lb, row_ub = sized_vector(problem.row_lb, rows), sized_vector(problem.row_ub, rows)
        self.lower, self.upper = self.doubles(n + rows), self.doubles(n + rows)
        self.q = self.doubles(n)
        memcpy(self.q, doubles_of(q), n * sizeof(double))
        memcpy(self.lower, doubles_of(lb), n * sizeof(double))
        memcpy(self.upper, doubles_of(ub), n * sizeof(double))
        self._gather(doubles_of(row_lb), doubles_of(row_ub), doubles_of(h), ints_of(sizes))
        with nogil:
            self._equilibrate(by_means)
            self._normalise()

    cdef int _gather(
        self, const double* row_lb, const double* row_ub, const double* h, const int* sizes
    ) except -1:
        cdef int i, k, row = 0, n = self.n, most = self.A.count + self.G.count + self.count
        cdef size_t room = <size_t> self.A.starts[self.A.count] + self.G.starts[self.G.count]
        self.M = Rows(0, n, self.ints(most + 1), self.ints(room), self.doubles(room))
        self.source, self.h = self.ints(most), self.doubles(most)
        self.owners, self.owner_rows = self.ints(2 * n), self.ints(2 * n)
        self.heads = self.ints(self.count + 1)
        memset(self.owners, NONE, 2 * n * sizeof(int))
        for i in range(self.A.count):
            if row_lb[i] == -INFINITY and row_ub[i] == INFINITY:
                continue
            if not self._absorb(i, row_lb[i], row_ub[i]):
                self.lower[n + self.m], self.upper[n + self.m] = row_lb[i], row_ub[i]
                self.m += 1
                self._append(&self.A, i, i)
        for k in range(self.count):
            self.heads[k] = self.M.count
            for i in range(row, row + sizes[k]):
                self.h[self.M.count] = h[i]
                self._append(&self.G, i, self.A.count + i)
            if sizes[k] == 1:
                self._append(NULL, 0, NONE)
            row += sizes[k]
        self.heads[self.count] = self.height = self.M.count
        return 0

    cdef void _append(self, const Rows* rows, int i, int source) noexcept:
        cdef int p, end = self.M.starts[self.M.count]
        if rows:
            for p in range(rows.starts[i], rows.starts[i + 1]):
                if rows.values[p] != 0:
                    (<int*> self.M.columns)[end] = rows.columns[p]
                    (<double*> self.M.values)[end] = rows.values[p]
                    end += 1
        self.source[self.M.count] = source
        self.M.count += 1
        (<int*> self.M.starts)[self.M.count] = end

    cdef bint _absorb(self, int i, double low, double high) noexcept:
        """Make a bound of a row with one entry, unless it conflicts with the bounds so far."""
        cdef int p = self.A.starts[i]
        if self.A.starts[i + 1] != p + 1 or self.A.values[p] == 0:
            return False
        cdef int j = self.A.columns[p]
        # Adding zero turns -0.0, which would show in the solution, into 0.0.
        low, high = low / self.A.values[p] + 0.0, high / self.A.values[p] + 0.0
        low, high = min(low, high), max(low, high)
        if low > min(self.upper[j], NO_LIMIT) or high < max(self.lower[j], -NO_LIMIT):
            return False
        # A row wins a tie, since a row is where users look for the dual.
        if low >= self.lower[j] and low > -INFINITY:
            self.lower[j], self.owners[j], self.owner_rows[j] = low, p, i
        if high <= self.upper[j] and high < INFINITY:
            self.upper[j], self.owners[self.n + j], self.owner_rows[self.n + j] = high, p, i
        return True

    cdef int _equilibrate(self, bint by_means) except -1 nogil:
        """Bring the largest entry of each row, cone and column near 1 (Ruiz, 2001)."""
        cdef int i, j, k, p, turn, first, end, n = self.n
        cdef const int* starts = self.M.starts
        cdef const int* columns = self.M.columns
        cdef double size, own
        cdef bint is_mean
        cdef double* values = <double*> self.M.values
        # Until the end, the scales are held as their exponents.
        cdef double* across = self.doubles(n)
        cdef double* down = self.doubles(self.height)
        cdef double* seen = self.doubles(n)
        cdef int* counts = self.ints(n)
        for p in range(starts[self.height]):
            counts[columns[p]] += 1
        for turn in range(-MEAN_PASSES * by_means, RUIZ_PASSES):
            is_mean = turn < 0
            for j in range(n):
                seen[j] = 0 if is_mean else -INFINITY
            for k in range(self.m + self.count):
                i = k if k < self.m else self.heads[k - self.m]
                first, end = starts[i], starts[k + 1 if k < self.m else self.heads[k - self.m + 1]]
                if first == end:
                    continue
                if is_mean:
                    own = 0
                    for p in range(first, end):
                        own += _exponent(values[p]) + across[columns[p]]
                    down[i] = -own / (end - first)
                    for p in range(first, end):
                        seen[columns[p]] += _exponent(values[p]) + down[i]
                    continue
                own = -INFINITY
                for p in range(first, end):
                    size = _exponent(values[p]) + across[columns[p]] + down[i]
                    own, seen[columns[p]] = max(own, size), max(seen[columns[p]], size)
                down[i] -= own / 2
            for j in range(n):
                if counts[j]:
                    across[j] = -seen[j] / counts[j] if is_mean else across[j] - seen[j] / 2
        for j in range(n):
            across[j] = ldexp(1, lround(across[j]))
        for i in range(self.m):
            down[i] = ldexp(1, lround(down[i]))
        for k in range(self.count):
            own = ldexp(1, lround(down[self.heads[k]]))
            for i in range(self.heads[k], self.heads[k + 1]):
                down[i] = own
        for i in range(self.height):
            for p in range(starts[i], starts[i + 1]):
                values[p] *= down[i] * across[columns[p]]
        self.column_scale, self.row_scale = across, down
        return 0

    cdef int _normalise(self) except -1 nogil:
        """Choose units in which a typical limit and a typical cost are near 1, and apply all."""
        cdef int i, j, p, n = self.n
        cdef Census census = Census(0, self.ints(EXPONENTS))
        cdef double* across = self.column_scale
        cdef double* down = self.row_scale
        cdef double* curvature = self.doubles(n)
        cdef double* values = <double*> self.P.values
        for i in range(self.height):
            _count(&census, self.h[i] * down[i])
        for i in range(self.m):
            _count(&census, min(fabs(self.lower[n + i]), fabs(self.upper[n + i])) * down[i])
        for j in range(n):
            for p in range(self.P.starts[j], self.P.starts[j + 1]):
                if self.P.columns[p] == j:
                    curvature[j] = values[p]
        # Bounds are often far from the solution, so they count only if nothing else gives a size.
        for j in range(0 if census.total else n):
            _count(&census, min(fabs(self.lower[j]), fabs(self.upper[j])) / across[j])
            if curvature[j]:
                _count(&census, self.q[j] / curvature[j] / across[j])
        cdef double length = _take_median(&census)
        for j in range(n):
            across[j] *= length
            _count(&census, max(fabs(self.q[j]), curvature[j] * across[j]) * across[j])
        self.cost_scale = 1 / _take_median(&census)

        for j in range(n):
            self.q[j] *= self.cost_scale * across[j]
            self.lower[j], self.upper[j] = self.lower[j] / across[j], self.upper[j] / across[j]
            for p in range(self.P.starts[j], self.P.starts[j + 1]):
                values[p] *= self.cost_scale * across[j] * across[self.P.columns[p]]
        for i in range(self.height):
            down[i] /= length
            self.h[i] *= down[i]
        for i in range(self.m):
            self.lower[n + i] *= down[i]
            self.upper[n + i] *= down[i]
        return 0

    cdef void evaluate(
        self, const double* x, const double* duals, double* values, double* gradient,
        double* reduced,
    ) noexcept nogil:
        """Compute Mx + h, Px + q and Px + q - M' duals."""
        cdef const int* starts = self.M.starts
        cdef const int* columns = self.M.columns
        cdef const double* entries = self.M.values
        cdef Py_ssize_t i, p
        cdef double total, dual
        multiply(&self.P, x, gradient)
        for i in range(self.n):
            reduced[i] = gradient[i] = gradient[i] + self.q[i]
        for i in range(self.height):
            total, dual = self.h[i], duals[i]
            for p in range(starts[i], starts[i + 1]):
                total += entries[p] * x[columns[p]]
                reduced[columns[p]] -= entries[p] * dual
            values[i] = total

    cdef tuple restore(self, const double* point, const double* given, double noise):
        """Return x, y and z in the user's terms, within their bounds, signs and cones.

        What is below `noise` times the largest of its kind becomes zero.
        """
        cdef int i, j, k, side, n = self.n, rows = self.A.count
        cdef double* x = self.doubles(3 * <size_t> n + 2 * <size_t> self.height)
        cdef double* gradient = x + n
        cdef double* reduced = gradient + n
        cdef double* duals = reduced + n
        cdef double floor = noise * max(_largest(n, point), 1.0), length
        for j in range(n):
            x[j] = clip(point[j] if fabs(point[j]) > floor else 0, self.lower[j], self.upper[j])
        floor = noise * max(_largest(self.height, given), 1.0)
        for i in range(self.height):
            duals[i] = given[i] if fabs(given[i]) > floor else 0
        for i in range(self.m):
            if fabs(self.lower[n + i] if duals[i] > 0 else self.upper[n + i]) == INFINITY:
                duals[i] = 0
        for k in range(self.count):
            i = self.heads[k]
            length = _norm(self.heads[k + 1] - i - 1, duals + i + 1)
            duals[i] = max(duals[i], length)
        self.evaluate(x, duals, duals + self.height, gradient, reduced)

        values, all_duals = new_vector(n), np.zeros(rows + self.G.count)
        cdef double* user_x = doubles_of(values)
        cdef double* user_duals = doubles_of(all_duals)
        for i in range(self.height):
            if self.source[i] != NONE:
                user_duals[self.source[i]] = duals[i] * self.row_scale[i] / self.cost_scale
        for j in range(n):
            user_x[j] = x[j] * self.column_scale[j]
            side = j if reduced[j] > 0 else n + j
            if self.owners[side] == NONE:
                continue
            if x[j] == (self.lower[j] if side < n else self.upper[j]) or fabs(reduced[j]) > floor:
                user_duals[self.owner_rows[side]] = reduced[j] / (
                    self.column_scale[j] * self.cost_scale * self.A.values[self.owners[side]]
                ) + 0.0
        self.release(x)
        return values, all_duals[:rows], all_duals[rows:]

    def row_units(self):
        """Return the size that scaling takes as typical of each row of A, and then of G."""
        units = np.zeros(self.A.count + self.G.count)
        cdef double* unit = doubles_of(units)
        cdef int i, p
        for i in range(self.A.count):
            for p in range(self.A.starts[i], self.A.starts[i + 1]):
                unit[i] = fabs(self.A.values[p]) * self.column_scale[self.A.columns[p]]
        for i in range(self.height):
            if self.source[i] != NONE:
                unit[self.source[i]] = 1 / self.row_scale[i]
        return units

    def column_units(self):
        units = new_vector(self.n)
        memcpy(doubles_of(units), self.column_scale, self.n * sizeof(double))
        return units
