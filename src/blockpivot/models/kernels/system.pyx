"""A problem as the kernels see it: an affine map w(x) on a box."""

cimport cython
cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, sqrt
from libc.string cimport memset

from blockpivot.models.kernels.memory cimport doubles_of, ints_of
from blockpivot.models.kernels.simd cimport dot, dots_with_sizes

cnp.import_array()


cdef int read_rows(matrix, Rows* rows) except -1:
    if cnp.PyArray_Check(matrix):
        rows.count = cnp.PyArray_DIM(<cnp.ndarray> matrix, 0)
        rows.width = cnp.PyArray_DIM(<cnp.ndarray> matrix, 1)
        rows.starts = rows.columns = NULL
        rows.values = doubles_of(matrix)
    else:
        rows.count, rows.width = matrix.shape
        rows.starts = ints_of(matrix.indptr)
        rows.columns = ints_of(matrix.indices)
        rows.values = doubles_of(matrix.data)
    return 0


cdef void multiply(const Rows* rows, const double* x, double* image) noexcept nogil:
    cdef int i, first
    for i in range(rows.count):
        if rows.starts == NULL:
            image[i] = dot(rows.width, rows.values + <size_t> i * rows.width, x)
        else:
            first = rows.starts[i]
            image[i] = _sparse_dot(
                rows.starts[i + 1] - first, rows.values + first, rows.columns + first, x
            )


cdef inline double _sparse_dot(
    Py_ssize_t length, const double* values, const int* columns, const double* x
) noexcept nogil:
    """Keep four sums on a long row, so that no addition waits for the one before."""
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef Py_ssize_t p, quads = length // 4 * 4 if length >= 8 else 0
    for p in range(0, quads, 4):
        a += values[p] * x[columns[p]]
        b += values[p + 1] * x[columns[p + 1]]
        c += values[p + 2] * x[columns[p + 2]]
        d += values[p + 3] * x[columns[p + 3]]
    if quads:
        a = (a + b) + (c + d)
    for p in range(quads, length):
        a += values[p] * x[columns[p]]
    return a


cdef const double* _entries(array, Py_ssize_t length) except NULL:
    """Guard the kernels against an attribute that was replaced after the problem was checked."""
    if not (
        cnp.PyArray_Check(array)
        and cnp.PyArray_TYPE(<cnp.ndarray> array) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISCARRAY_RO(<cnp.ndarray> array)
        and cnp.PyArray_SIZE(<cnp.ndarray> array) == length
    ):
        raise ValueError("the problem's arrays were replaced; build a new problem instead")
    return doubles_of(array)


@cython.no_gc
cdef class BoxSystem(Arena):
    """w = Mx + q on lb <= x <= ub, over checked arrays.

    `unit` holds the square roots of the diagonal: x * unit and w / unit are comparable across
    variables, whatever units the user chose.
    """

    def __init__(self, matrix, vector, lb, ub):
        self.attach(matrix, vector, lb, ub)

    cdef int attach(self, matrix, vector, lb, ub) except -1:
        cdef int i
        self.matrix, self.vector, self.lb, self.ub = matrix, vector, lb, ub
        read_rows(matrix, &self.rows)
        self.n = self.rows.width
        if self.rows.starts:
            self.pinned = (matrix.indptr, matrix.indices, matrix.data)
        else:
            _entries(matrix, <Py_ssize_t> self.rows.count * self.n)
        self.constant = _entries(vector, self.rows.count)
        self.lower = _entries(lb, self.n)
        self.upper = _entries(ub, self.n)
        self.diagonal = self.doubles(2 * <size_t> self.n)
        self.unit = self.diagonal + self.n
        self.find_diagonal()
        for i in range(self.n):
            self.unit[i] = sqrt(fabs(self.diagonal[i])) if self.diagonal[i] else 1
        return 0

    cdef void find_diagonal(self) noexcept nogil:
        cdef int i, p
        for i in range(min(self.n, self.rows.count)):
            if self.rows.starts == NULL:
                self.diagonal[i] = self.rows.values[<size_t> i * self.n + i]
                continue
            for p in range(self.rows.starts[i], self.rows.starts[i + 1]):
                if self.rows.columns[p] == i:
                    self.diagonal[i] = self.rows.values[p]

    cdef void evaluate(
        self, const double* x, double* w, double* terms, bint affine
    ) noexcept nogil:
        """Set w = Mx + q, and terms = |M||x| + |q|; leave q out unless `affine`."""
        cdef int i = 0
        while i < self.n and x[i] == 0:
            i += 1
        if i == self.n:  # common enough, with bounds at zero, to be worth the look
            memset(w, 0, self.n * sizeof(double))
            memset(terms, 0, self.n * sizeof(double))
        elif self.rows.starts == NULL:
            dots_with_sizes(self.n, self.n, self.rows.values, x, w, terms)
        else:
            for i in range(self.n):
                row_product(&self.rows, i, x, &w[i], &terms[i])
        if affine:
            for i in range(self.n):
                w[i] += self.constant[i]
                terms[i] += fabs(self.constant[i])

    cdef double curvature(
        self, const double* step, double* w, double* terms, double* noise
    ) noexcept nogil:
        """Return step'M step, and its rounding error in `noise`; w and terms are scratch."""
        cdef int i
        self.evaluate(step, w, terms, False)
        noise[0] = 0
        for i in range(self.n):
            noise[0] += DBL_EPSILON * fabs(step[i]) * terms[i]
        return dot(self.n, step, w)


cdef class NormalSystem(BoxSystem):
    """w = C'(Cx - d), computed from C and d so that the condition number is not squared."""

    cdef void find_diagonal(self) noexcept nogil:
        cdef const double* row
        cdef int i, p
        memset(self.diagonal, 0, self.n * sizeof(double))
        for i in range(self.rows.count):
            if self.rows.starts == NULL:
                row = self.rows.values + <size_t> i * self.n
                for p in range(self.n):
                    self.diagonal[p] += row[p] * row[p]
            else:
                for p in range(self.rows.starts[i], self.rows.starts[i + 1]):
                    self.diagonal[self.rows.columns[p]] += self.rows.values[p] * self.rows.values[p]

    cdef void evaluate(
        self, const double* x, double* w, double* terms, bint affine
    ) noexcept nogil:
        cdef double misfit, size
        cdef int i
        memset(w, 0, self.n * sizeof(double))
        memset(terms, 0, self.n * sizeof(double))
        for i in range(self.rows.count):
            row_product(&self.rows, i, x, &misfit, &size)
            if affine:
                misfit -= self.constant[i]
                size += fabs(self.constant[i])
            add_row(&self.rows, i, misfit, size, w, terms)

    cdef double curvature(
        self, const double* step, double* w, double* terms, double* noise
    ) noexcept nogil:
        cdef double image, size, total = 0
        cdef int i
        noise[0] = 0
        for i in range(self.rows.count):
            row_product(&self.rows, i, step, &image, &size)
            total += image * image
            noise[0] += DBL_EPSILON * size * (fabs(image) + DBL_EPSILON * size)
        return total
