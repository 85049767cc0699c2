"""The derivatives of a nonlinear program at one point, and the Newton equations that they make."""

import numpy as np

cimport numpy as cnp
from libc.math cimport INFINITY, exp2, fabs, isfinite, log2, rint
from libc.string cimport memcpy, memset

from blockpivot.models.kernels.memory cimport doubles_of, ints_of, new_vector
from blockpivot.models.kernels.simd cimport all_finite, axpy
from blockpivot.models.kernels.system cimport add_row, clip, multiply, read_rows, row_product
from blockpivot.models.nonlinear.measures cimport lesser, within
from blockpivot.models.verification.row_system cimport sized_vector
from blockpivot.solvers.linalg.free_block cimport FREE

from blockpivot.models.sparse_rows import csr_of

cnp.import_array()

cdef enum:
    REFINEMENTS = 6  # each gains as many digits as the factor has, or the factor is of no use

# No function is scaled to a slope above the first, nor by less than the second (Wächter and
# Biegler, 2006, section 3.8).
cdef double STEEPEST = 100
cdef double LEAST_SCALE = 1e-8
cdef double REFINED = 1e-10  # a relative residual that leaves Newton's convergence as it is
# A solution counts in that residual's scale up to this many times the right-hand side.
cdef double MOST_GROWTH = 1e6
# Of the largest entry: multipliers that should be zero bend the Hessian by less.
cdef double CONVEXITY_MARGIN = 1e-6
# As in the verifier, an entry of the gradient counts at least this share of the largest terms.
cdef double LEAST_SHARE = 1e-6


cdef class NewtonEquations(KKTSystem):
    """The matrix [[P, A'], [A, 0]], ordered once. The functions are the m rows, then the objective.

    P is the Hessian of objective - y'rows, A the Jacobian of the rows and `gradient` that of the
    objective. All three are overwritten in place, and are of the functions times `scales`.
    """

    def __init__(self, SmoothFunctions functions):
        cdef int n = functions.n, m = functions.output_count - 1
        self.functions, self.m = functions, m
        P, outputs = functions.hessian_pattern(), functions.pattern()
        self.hessian_count, first_row, last = P.nnz, 1 + P.nnz, outputs.indptr[m]
        # Assembled from the places of its entries, the matrix shows where each one goes.
        entries = np.arange(first_row + outputs.nnz, dtype=float)
        P = csr_of(entries[1:first_row], P.indices, P.indptr, (n, n))
        outputs = csr_of(entries[first_row:], outputs.indices, outputs.indptr, (m + 1, n))
        A = csr_of(outputs.data[:last], outputs.indices[:last], outputs.indptr[:m + 1], (m, n))
        KKTSystem.__init__(self, P, A, False, indefinite=True)
        sources = self.matrix.data.astype(np.int32)
        entries[:] = 0
        self.P, self.A, self.gradient, self.scales = P, A, np.zeros(n), np.ones(m + 1)
        self.arrays, self.pivoting = (entries, sources, outputs), self.block
        self.entries, self.sources = doubles_of(entries), ints_of(sources)
        self.scale, self.objective_gradient = doubles_of(self.scales), doubles_of(self.gradient)
        self.weights, self.rhs = self.doubles(m + 1), self.doubles(n + m)
        read_rows(outputs, &self.jacobian)
        read_rows(P, &self.hessian)

    def scale_at(self, x):
        """Choose the scales by the slopes at x. They are powers of two, and so round nothing."""
        cdef int i, p
        cdef double steepest
        cdef double* scale = doubles_of(self.scales)
        x = sized_vector(x, self.n)
        for i in range(self.m + 1):
            scale[i] = 1
        self.differentiate(doubles_of(x))
        for i in range(self.m + 1):
            steepest = STEEPEST
            for p in range(self.jacobian.starts[i], self.jacobian.starts[i + 1]):
                if isfinite(self.jacobian.values[p]):
                    steepest = max(steepest, fabs(self.jacobian.values[p]))
            scale[i] = exp2(rint(log2(max(STEEPEST / steepest, LEAST_SCALE))))

    def scaled_limits(self, problem):
        """Return the lower and the upper limits, over the variables and then the scaled rows."""
        domain = problem.domain
        return _joined(self, domain.lb, problem.row_lb), _joined(self, domain.ub, problem.row_ub)

    def values_at(self, x):
        x, outputs = sized_vector(x, self.n), new_vector(self.m + 1)
        self.evaluate(doubles_of(x), doubles_of(outputs))
        return outputs

    def linearise(self, x, y):
        """Fill in all derivatives, and tell whether the first ones are finite."""
        x, y = sized_vector(x, self.n), sized_vector(y, self.m)
        cdef bint is_finite = self.differentiate(doubles_of(x))
        self.find_hessian(doubles_of(x), doubles_of(y), 1)
        self.assemble(True)
        return is_finite

    def leave_out(self, columns):
        """Clear the derivatives by some variables, and tell whether the rest are finite."""
        self.gradient[columns], self.A.data[columns[self.A.indices]] = 0, 0
        self.P.data[columns[self.P.indices] | np.repeat(columns, np.diff(self.P.indptr))] = 0
        self.assemble(True)
        return bool(np.isfinite(self.gradient).all() and np.isfinite(self.A.data).all())

    def reduced_gradient(self, y):
        """Return gradient - A'y, and its terms."""
        cdef int i
        y, reduced, terms = sized_vector(y, self.m), self.gradient.copy(), np.abs(self.gradient)
        cdef const double* duals = doubles_of(y)
        for i in range(self.m):
            if duals[i] != 0:
                add_row(
                    &self.jacobian, i, -duals[i], fabs(duals[i]), doubles_of(reduced),
                    doubles_of(terms),
                )
        return reduced, terms

    def gradient_terms(self, x, domain):
        """Return what `measures.terms_of` would for the Hessian, in the problem's own units."""
        cdef double own, floor, unused, scale = domain.scale(x), unit = self.scale[self.m]
        cdef int i
        x, least = sized_vector(x, self.n), sized_vector(domain.least_sizes, self.n)
        terms = new_vector(self.n)
        for i in range(self.n):
            self.rhs[i] = lesser(doubles_of(least)[i], scale)
        for i in range(self.n):
            row_product(&self.hessian, i, doubles_of(x), &unused, &own)
            row_product(&self.hessian, i, self.rhs, &unused, &floor)
            doubles_of(terms)[i] = own / unit + lesser(floor / unit, 1)
        return terms

    def largest_entry(self):
        """Return the largest magnitude in P and the gradient."""
        cdef double largest = 0
        cdef Py_ssize_t i
        for i in range(self.hessian_count):
            largest = max(largest, fabs(self.hessian.values[i]))
        for i in range(self.n):
            largest = max(largest, fabs(self.objective_gradient[i]))
        return largest

    def is_convex(self):
        """Factor, and tell whether P is positive semidefinite but for rounding."""
        cdef double margin = CONVEXITY_MARGIN * self.largest_entry() or 1
        cdef int i
        for i in range(self.size):
            self.rhs[i], self.free[i] = margin, i < self.n
        return self.factor_with(self.rhs) == RIGHT

    def row_terms(self, sizes):
        """Return |A| sizes."""
        return _terms_of(&self.jacobian, self.m, sized_vector(sizes, self.n))

    def errors(self, x, y, outputs, lower, upper, least_sizes, double floor):
        """Return the largest error in the first-order conditions: as it is, and beside its terms.

        The limits run over the variables and then the rows. A variable counts at least as large as
        its entry in `least_sizes`, and `floor` is added to the terms of its slope over that size.
        """
        cdef int i, n = self.n
        cdef double miss, target, unused, largest = 0, absolute = 0, relative = 0
        x, least_sizes = sized_vector(x, n), sized_vector(least_sizes, n)
        y, outputs = sized_vector(y, self.m), sized_vector(outputs, self.m + 1)
        lower, upper = sized_vector(lower, self.size), sized_vector(upper, self.size)
        reduced, terms = self.reduced_gradient(y)
        sizes, table = new_vector(n), new_vector(3 * <Py_ssize_t> self.size)
        cdef const double* low = doubles_of(lower)
        cdef const double* high = doubles_of(upper)
        cdef double* value = doubles_of(table)
        cdef double* dual = value + self.size
        cdef double* size = dual + self.size
        for i in range(n):
            value[i], dual[i] = doubles_of(x)[i], doubles_of(reduced)[i]
            doubles_of(sizes)[i] = max(fabs(value[i]), doubles_of(least_sizes)[i])
        for i in range(n):
            row_product(&self.hessian, i, doubles_of(sizes), &unused, &size[i])
            size[i] += doubles_of(terms)[i]
        for i in range(self.m):
            value[n + i], dual[n + i] = doubles_of(outputs)[i], doubles_of(y)[i]
            row_product(&self.jacobian, i, doubles_of(sizes), &unused, &size[n + i])
        for i in range(n):
            if value[i] <= low[i] if dual[i] > 0 else value[i] >= high[i]:
                dual[i] = 0
            else:
                largest = max(largest, size[i] * doubles_of(sizes)[i])
        for i in range(self.size):
            if i < n:
                miss = fabs(dual[i])
                size[i] += (LEAST_SHARE * largest + floor) / doubles_of(sizes)[i]
            else:
                target = clip(value[i], low[i], high[i])
                target = low[i] if dual[i] > 0 else high[i] if dual[i] < 0 else target
                miss, size[i] = fabs(value[i] - target), size[i] + fabs(target)
            if miss:
                absolute, relative = max(absolute, miss), max(relative, miss / size[i])
        return absolute, relative

    cdef bint evaluate(self, const double* x, double* outputs) except -1 nogil:
        """Compute the scaled values, and tell whether they are finite."""
        cdef int i
        self.evaluations += 1
        self.functions.compute_values(x, outputs)
        for i in range(self.m + 1):
            outputs[i] *= self.scale[i]
        return all_finite(self.m + 1, outputs)

    cdef bint differentiate(self, const double* x) except -1 nogil:
        """Compute A and the gradient, and tell whether they are finite."""
        cdef const int* starts = self.jacobian.starts
        cdef double* values = self.entries + 1 + self.hessian_count
        cdef int i, p
        self.functions.compute_jacobian(x, values)
        for i in range(self.m + 1):
            if self.scale[i] != 1:
                for p in range(starts[i], starts[i + 1]):
                    values[p] *= self.scale[i]
        for p in range(starts[self.m], starts[self.m + 1]):
            self.objective_gradient[self.jacobian.columns[p]] = values[p]
        return all_finite(starts[self.m + 1], values)

    cdef int find_hessian(self, const double* x, const double* y, double weight) except -1 nogil:
        """Compute P, with this weight on the objective. Entries that are not finite become 0."""
        cdef double* values = self.entries + 1
        cdef Py_ssize_t i
        for i in range(self.m):
            self.weights[i] = -y[i] * self.scale[i]
        self.weights[self.m] = weight * self.scale[self.m]
        self.functions.compute_hessian(x, self.weights, values)
        if not all_finite(self.hessian_count, values):
            for i in range(self.hessian_count):
                values[i] = values[i] if isfinite(values[i]) else 0
        return 0

    cdef void assemble(self, bint with_hessian) noexcept nogil:
        cdef double* values = <double*> self.rows.values
        cdef Py_ssize_t p
        if not with_hessian:
            memset(self.entries + 1, 0, self.hessian_count * sizeof(double))
        for p in range(self.rows.starts[self.size]):
            values[p] = self.entries[self.sources[p]]
        for p in range(self.n):
            self.base[p] = self.diagonal[p][0]

    cdef int factor_with(self, const double* diagonal) except -1 nogil:
        """Factor the `free` part, with these magnitudes on the diagonal, and return its Inertia."""
        cdef int i, rows = 0
        self.load(diagonal, 0)
        for i in range(self.size):
            self.state[i] = FREE * self.free[i]
            rows += self.free[i] * (i >= self.n)
        self.block.set_free(self.state, self.squares)
        if self.pivoting.singular or self.pivoting.negative < rows:
            return SINGULAR
        return NOT_CONVEX if self.pivoting.negative > rows else RIGHT

    cdef double solve_refined(self, double* vector) except -1 nogil:
        """Solve in place with iterative refinement, and return the relative residual."""
        cdef double error = INFINITY, earlier, given, size, largest
        cdef int i, refinement
        memcpy(self.rhs, vector, self.size * sizeof(double))
        self.block.solve(vector)
        for refinement in range(REFINEMENTS + 1):
            multiply(&self.rows, vector, self.residual)
            given = size = largest = 0
            for i in range(self.size):
                self.residual[i] = self.rhs[i] - self.residual[i] if self.free[i] else 0
                given = max(given, fabs(self.rhs[i]) if self.free[i] else 0)
                size, largest = max(size, fabs(vector[i])), max(largest, fabs(self.residual[i]))
            if not all_finite(self.size, self.residual):
                return INFINITY
            earlier = error
            error = largest / (min(size, MOST_GROWTH * given) + given) if largest else 0
            if error <= REFINED or error > earlier / 2 or refinement == REFINEMENTS:
                break
            self.block.solve(self.residual)
            axpy(self.size, 1, self.residual, vector)
        return error


cdef object _joined(NewtonEquations equations, of_variables, of_rows):
    cdef int i, n = equations.n
    of_variables, of_rows = sized_vector(of_variables, n), sized_vector(of_rows, equations.m)
    limits = new_vector(equations.size)
    memcpy(doubles_of(limits), doubles_of(of_variables), n * sizeof(double))
    for i in range(equations.m):
        doubles_of(limits)[n + i] = equations.scale[i] * doubles_of(of_rows)[i]
    return limits


cdef object _terms_of(const Rows* rows, int count, sizes):
    cdef double product
    cdef int i
    terms = new_vector(count)
    for i in range(count):
        row_product(rows, i, doubles_of(sizes), &product, doubles_of(terms) + i)
    return terms


def linearise_within(equations, x, y, lb, ub):
    """Linearise, and return the variables that sit on a bound where their slope is not finite.

    Their derivatives are left out, as for a square root at 0. None says that others are not finite.
    """
    steep = np.zeros(len(x), dtype=bool)
    if equations.linearise(x, y):
        return steep
    steep[equations.A.indices[~np.isfinite(equations.A.data)]] = True
    steep = (steep | ~np.isfinite(equations.gradient)) & ((x <= lb) | (x >= ub))
    return steep if equations.leave_out(steep) else None


def limits_of_step(x, outputs, lower, upper, steep):
    """Return the limits of the linearised rows, and then the bounds of a step from x.

    `lower` and `upper` are the `scaled_limits`. A `steep` variable stays where it is.
    """
    cdef Py_ssize_t i, n = len(x), m = len(outputs) - 1
    x, outputs, steep = sized_vector(x, n), sized_vector(outputs, m + 1), sized_vector(steep, n)
    found = []
    for limits in (sized_vector(lower, n + m), sized_vector(upper, n + m)):
        of_rows, of_variables = new_vector(m), new_vector(n)
        for i in range(n):
            doubles_of(of_variables)[i] = (
                0 if doubles_of(steep)[i] else doubles_of(limits)[i] - doubles_of(x)[i]
            )
        for i in range(m):
            doubles_of(of_rows)[i] = doubles_of(limits)[n + i] - doubles_of(outputs)[i]
        found += of_rows, of_variables
    return found[0], found[2], found[1], found[3]


def landing(x, step, y, sides, lower, upper, steep):
    """Return x + step with its active variables exactly on their bounds, and y with right signs."""
    cdef Py_ssize_t i, n = len(x), m = len(y)
    x, step, steep = sized_vector(x, n), sized_vector(step, n), sized_vector(steep, n)
    y, sides = sized_vector(y, m), sized_vector(sides, n + m)
    lower, upper = sized_vector(lower, n + m), sized_vector(upper, n + m)
    cdef const double* low = doubles_of(lower)
    cdef const double* high = doubles_of(upper)
    cdef const double* side = doubles_of(sides)
    cdef double value
    following, duals = new_vector(n), new_vector(m)
    for i in range(n):
        value = within(doubles_of(x)[i] + doubles_of(step)[i], low[i], high[i]) + 0.0
        if side[i] and not doubles_of(steep)[i]:
            value = low[i] if side[i] > 0 else high[i]
        doubles_of(following)[i] = value
    for i in range(m):
        value = doubles_of(y)[i]
        if side[n + i] * value < 0 and low[n + i] < high[n + i]:
            value = 0  # a wrong sign is round-off
        doubles_of(duals)[i] = value
    return following, duals
