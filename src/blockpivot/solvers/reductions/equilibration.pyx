"""The loops of `scaling.py`. A vector of factors runs over the columns, and then over the rows."""

cimport numpy as cnp
from libc.math cimport INFINITY, fabs, frexp, ldexp, log2, sqrt
from libc.string cimport memset

from blockpivot.models.kernels.memory cimport Arena, doubles_of, new_vector
from blockpivot.models.kernels.scans cimport in_kernel_layout
from blockpivot.models.kernels.system cimport Rows, clip, read_rows
from blockpivot.models.verification.row_system cimport sized_vector

from blockpivot.models import tolerances
from blockpivot.models.sparse_rows import csr_of

cnp.import_array()

cdef enum:
    RUIZ_PASSES = 8  # each about halves the spread of the logarithms, so these serve for any floats
    LARGEST_EXPONENT = 400  # products of two factors up to 2 to this power still fit a float

# A limit below this, and below ROW_ROUNDING of the largest, is a rounded zero and sets no scale.
ROUNDED_ZERO = 1e-11
cdef double ROW_ROUNDING = tolerances.ROW_ROUNDING


def equilibrate(P, A, factors, double objective):
    """Change the factors until each row of [[objective P, A'], [A, 0]] has a largest entry near 1.

    Source: Ruiz (2001). P may be None.
    """
    cdef Arena scratch = Arena()
    cdef Rows hessian, rows
    A = in_kernel_layout(A)
    read_rows(A, &rows)
    hessian.count = 0
    if P is not None:
        P = in_kernel_layout(P)
        read_rows(P, &hessian)
    cdef Py_ssize_t k, n = rows.width, size = n + rows.count
    cdef double* factor = doubles_of(factors)
    cdef double* largest = scratch.doubles(size)
    cdef bint is_balanced
    with nogil:
        for _ in range(RUIZ_PASSES):
            memset(largest, 0, size * sizeof(double))
            _find_largest(&hessian, objective, factor, factor, largest, largest)
            _find_largest(&rows, 1, factor + n, factor, largest + n, largest)
            is_balanced = True
            for k in range(size):
                if 0 < largest[k] < INFINITY:
                    factor[k] /= sqrt(largest[k])
                    is_balanced &= 0.5 < largest[k] * largest[k] < 2
            if is_balanced:
                break


cdef void _find_largest(
    const Rows* matrix, double weight, const double* rows, const double* columns, double* by_row,
    double* by_column,
) noexcept nogil:
    cdef Py_ssize_t i, j, p, first
    cdef double entry, largest, factor
    for i in range(matrix.count):
        largest, factor = 0, weight * rows[i]
        first = matrix.starts[i] if matrix.starts else i * matrix.width
        for p in range(first, matrix.starts[i + 1] if matrix.starts else first + matrix.width):
            j = matrix.columns[p] if matrix.starts else p - first
            entry = fabs(matrix.values[p]) * factor * columns[j]
            largest, by_column[j] = max(largest, entry), max(by_column[j], entry)
        by_row[i] = max(by_row[i], largest)


def spread_of(factors):
    """Return the powers of two between the least and the largest of the factors and 1."""
    cdef const double* factor = doubles_of(factors)
    cdef double least = 1, largest = 1
    cdef Py_ssize_t k
    for k in range(len(factors)):
        least, largest = min(least, factor[k]), max(largest, factor[k])
    return log2(largest) - log2(least)


def level(problem, factors, double objective):
    """Settle what the matrices leave open: the common size of all values, and that of all duals.

    The factors become powers of two. Returns that of the objective.
    """
    cdef Py_ssize_t k, n = len(problem.q), size = len(factors)
    cdef double* factor = doubles_of(factors)
    cdef Arena scratch = Arena()
    cdef double* sample = scratch.doubles(2 * size)
    cdef double values = _typical_limit(problem, factor, n, size, sample)
    q, P = sized_vector(problem.q, n), in_kernel_layout(problem.P)
    cdef const double* costs = doubles_of(q)
    cdef Rows hessian
    read_rows(P, &hessian)
    for k in range(n):
        sample[k] = fabs(costs[k]) * factor[k] * objective
        sample[n + k] = fabs(_diagonal_entry(&hessian, k)) * factor[k] * factor[k] * objective
    cdef double cost = _median(sample, n), curvature = _median(sample + n, n)
    if not values:
        values = cost / curvature if cost and curvature else 1
    for k in range(size):
        factor[k] = _power_near(factor[k] * values if k < n else factor[k] / values)
    if cost or curvature:
        objective = objective / values / max(cost, curvature * values)
    return _power_near(objective)


cdef double _typical_limit(
    problem, const double* factor, Py_ssize_t n, Py_ssize_t size, double* sample
) except -1:
    cdef const double* limits
    cdef Py_ssize_t k, first = 0
    cdef double largest = 0
    for vector, length in (
        (problem.lb, n), (problem.row_lb, size - n), (problem.ub, n), (problem.row_ub, size - n)
    ):
        vector = sized_vector(vector, length)
        limits = doubles_of(vector)
        for k in range(<Py_ssize_t> length):
            sample[first] = fabs(limits[k]) if fabs(limits[k]) < INFINITY else 0
            largest, first = max(largest, sample[first]), first + 1
    cdef double zero = min(<double> ROUNDED_ZERO, ROW_ROUNDING * largest)
    for first in range(2 * size):
        k = first if first < size else first - size
        if sample[first] <= zero:
            sample[first] = 0
        else:
            sample[first] *= 1 / factor[k] if k < n else factor[k]
    return _median(sample, 2 * size)


cdef inline double _diagonal_entry(const Rows* matrix, Py_ssize_t i) noexcept nogil:
    cdef Py_ssize_t p
    if not matrix.starts:
        return matrix.values[i * matrix.width + i]
    for p in range(matrix.starts[i], matrix.starts[i + 1]):
        if matrix.columns[p] == i:
            return matrix.values[p]
    return 0


cdef double _median(double* sizes, Py_ssize_t length) except -1:
    """Return the median of the positive sizes on a logarithmic scale, or 0. It reorders them."""
    cdef cnp.npy_intp k, count = 0
    for k in range(length):
        sizes[count] = sizes[k]
        count += sizes[k] > 0
    if not count:
        return 0
    cnp.PyArray_SimpleNewFromData(1, &count, cnp.NPY_DOUBLE, sizes).sort()
    return sqrt(sizes[(count - 1) // 2]) * sqrt(sizes[count // 2])


def round_to_powers(factors):
    cdef double* factor = doubles_of(factors)
    cdef Py_ssize_t k
    for k in range(len(factors)):
        factor[k] = _power_near(factor[k])


cdef inline double _power_near(double factor) noexcept nogil:
    cdef int exponent = 0
    factor = clip(factor, ldexp(1, -LARGEST_EXPONENT), ldexp(1, LARGEST_EXPONENT))
    frexp(factor * sqrt(2), &exponent)
    return ldexp(1, exponent - 1)


def scaled(matrix, rows, columns):
    """Return the matrix with its rows and columns multiplied. A sparse one shares the indices."""
    cdef Rows given
    cdef Py_ssize_t i, p
    matrix = in_kernel_layout(matrix)
    read_rows(matrix, &given)
    rows, columns = sized_vector(rows, given.count), sized_vector(columns, given.width)
    if not given.starts:
        return rows[:, None] * matrix * columns
    entries = new_vector(given.starts[given.count])
    cdef const double* by_row = doubles_of(rows)
    cdef const double* by_column = doubles_of(columns)
    cdef double* values = doubles_of(entries)
    for i in range(given.count):
        for p in range(given.starts[i], given.starts[i + 1]):
            values[p] = given.values[p] * by_row[i] * by_column[given.columns[p]]
    return csr_of(entries, matrix.indices, matrix.indptr, matrix.shape)
