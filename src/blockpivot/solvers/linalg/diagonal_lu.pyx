"""LU factors of a sparse unsymmetric matrix, complete or incomplete, with pivots on the diagonal.

No rows are swapped, so the work and the memory are known beforehand. That is stable for dominant
diagonals, and nearly so for a definite symmetric part (Golub and Van Loan, 1979). For any other
matrix the caller must check its solutions.
"""

import numpy as np

cimport cython
from libc.math cimport copysign, fabs
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm

from blockpivot.models.kernels.memory cimport Arena, doubles_of, ints_of
from blockpivot.models.kernels.simd cimport axpy, dot
from blockpivot.solvers.linalg.free_block cimport CHECKPOINT_FLOPS, checkpoint
from blockpivot.solvers.linalg.symbolic cimport Link, Structure, Supernode

cdef enum:
    STRIP = 16  # columns of a panel that are eliminated one by one, between matrix products
    # The system may take seconds to hand over the pages of a factor with so many entries.
    VAST = 10_000_000
    ROWS_PER_LOOK = 16
    SMALL_PRODUCT = 600  # up to so many multiplications, calling the BLAS costs more than they do


@cython.final
@cython.no_gc
cdef class SupernodalLU(Arena):
    """A left-looking factorization on the supernodes of the pattern of A + A'.

    L and U' have the same structure, so each supernode has two panels of one shape. The pivots are
    on the diagonal of the second.
    """

    cdef Structure structure
    cdef double* lower
    cdef double* upper
    cdef double* product
    cdef double* work
    cdef int* place  # of each row in the supernode at hand
    cdef double flops  # since the last look at the clock
    cdef bint is_used  # a new factor is zero, and clearing it would wait for all of its pages

    def __init__(self, Structure structure):
        cdef int s, widest = 0
        for s in range(structure.count):
            widest = max(widest, structure.nodes[s].width)
        self.structure = structure
        self.lower = self.doubles(2 * structure.size)
        self.upper = self.lower + structure.size
        self.product = self.doubles(<size_t> structure.tallest * widest)
        self.work, self.place = self.doubles(structure.n), self.ints(structure.n)

    def factor(self, matrix, diagonal, double least_pivot):
        """Factor a csr_array plus a diagonal, raising each pivot to the least magnitude.

        Returns False, and factors nothing, if an entry lies outside the structure.
        """
        cdef const int* starts = ints_of(matrix.indptr)
        cdef const int* columns = ints_of(matrix.indices)
        cdef const double* values = doubles_of(matrix.data)
        cdef const double* added = doubles_of(diagonal)
        cdef int s
        with nogil:
            if not self._load(starts, columns, values, added):
                with gil:
                    return False
            for s in range(self.structure.count):
                self._gather(&self.structure.nodes[s])
                self._count(self._eliminate(&self.structure.nodes[s], least_pivot))
        return True

    def solve(self, rhs, bint transposed=False):
        solution = np.array(rhs, dtype=float)
        cdef double* vector = doubles_of(solution)
        cdef const int* order = self.structure.tree.order
        cdef int i
        with nogil:
            for i in range(self.structure.n):
                self.work[i] = vector[order[i]]
            self._forwards(self.upper if transposed else self.lower, transposed)
            self._backwards(self.lower if transposed else self.upper, not transposed)
            for i in range(self.structure.n):
                vector[order[i]] = self.work[i]
        return solution

    cdef bint _load(
        self, const int* starts, const int* columns, const double* values, const double* added
    ) except -1 nogil:
        cdef const int* position = self.structure.tree.position
        cdef int row, p, i, j
        cdef long long at
        if self.is_used:
            memset(self.lower, 0, 2 * self.structure.size * sizeof(double))
        self.is_used = True
        for row in range(self.structure.n):
            if self.structure.size > VAST and row % ROWS_PER_LOOK == 0:
                checkpoint()
            i = position[row]
            self.upper[self._offset(i, i)] += added[row]
            for p in range(starts[row], starts[row + 1]):
                if values[p] != 0:
                    j = position[columns[p]]
                    at = self._offset(max(i, j), min(i, j))
                    if at < 0:
                        return False
                    (self.lower if i > j else self.upper)[at] += values[p]
        return True

    cdef long long _offset(self, int row, int column) noexcept nogil:
        """Return where an entry of the lower triangle is in the panels, or -1."""
        cdef const Supernode* node = &self.structure.nodes[self.structure.node_of[column]]
        cdef const int* rows = self.structure.rows + node.rows
        cdef int middle, low = 0, high = node.height - 1
        # Bounded: a bisection.
        while low < high:
            middle = (low + high) // 2
            if rows[middle] < row:
                low = middle + 1
            else:
                high = middle
        if rows[low] != row:
            return -1
        return node.values + <long long> (column - node.first) * node.height + low

    cdef int _count(self, double flops) except -1 nogil:
        self.flops += flops
        if self.flops > CHECKPOINT_FLOPS:
            self.flops = 0
            checkpoint()
        return 0

    cdef int _gather(self, const Supernode* node) except -1 nogil:
        """Subtract what the earlier supernodes contribute."""
        cdef const Supernode* source
        cdef Link link
        cdef long long k
        for k in range(node.height):
            self.place[self.structure.rows[node.rows + k]] = k
        for k in range(node.links, node[1].links):
            link = self.structure.links[k]
            source = &self.structure.nodes[link.source]
            self._update(node, source, link, self.lower, self.upper)
            self._update(node, source, link, self.upper, self.lower)
            self._count(4.0 * (source.height - link.offset) * link.count * source.width)
        return 0

    cdef void _update(
        self, const Supernode* node, const Supernode* source, Link link, double* own, double* other
    ) noexcept nogil:
        cdef const int* rows = self.structure.rows + source.rows + link.offset
        cdef long long start = source.values + link.offset
        cdef int i, j, height = source.height - link.offset
        cdef double* column
        memset(self.product, 0, <size_t> height * link.count * sizeof(double))
        _subtract_product(
            height, link.count, source.width, own + start, other + start, source.height,
            self.product, height,
        )
        for j in range(link.count):
            column = own + node.values + <long long> (rows[j] - node.first) * node.height
            for i in range(j, height):
                column[self.place[rows[i]]] += self.product[j * height + i]

    cdef double _eliminate(self, const Supernode* node, double least_pivot) noexcept nogil:
        """Factor the two panels of a supernode, and return the flops."""
        cdef double* L = self.lower + node.values
        cdef double* U = self.upper + node.values
        cdef Py_ssize_t i, j, k, strip, first, end = 0, h = node.height
        cdef double inverse
        for strip in range((node.width + STRIP - 1) // STRIP):
            first = strip * STRIP
            end = min(first + STRIP, node.width)
            k = first * h + first
            _subtract_product(h - first, end - first, first, L + first, U + first, h, L + k, h)
            _subtract_product(h - first, end - first, first, U + first, L + first, h, U + k, h)
            for j in range(first, end):
                if fabs(U[j * h + j]) < least_pivot:
                    U[j * h + j] = copysign(least_pivot, U[j * h + j])
                inverse = 1 / U[j * h + j]
                for i in range(j + 1, h):
                    L[j * h + i] *= inverse
                for k in range(j + 1, end):
                    axpy(h - k, -U[j * h + k], L + j * h + k, L + k * h + k)
                    axpy(h - k, -L[j * h + k], U + j * h + k, U + k * h + k)
        return 2.0 * h * end * end

    cdef void _forwards(self, const double* panels, bint has_pivots) noexcept nogil:
        cdef const Supernode* node
        cdef const int* rows
        cdef const double* column
        cdef double value
        cdef Py_ssize_t s, i, j
        for s in range(self.structure.count):
            node = &self.structure.nodes[s]
            rows = self.structure.rows + node.rows
            for j in range(node.width):
                column = panels + node.values + j * node.height
                if has_pivots:
                    self.work[rows[j]] /= column[j]
                value = self.work[rows[j]]
                for i in range(j + 1, node.height):
                    self.work[rows[i]] -= column[i] * value

    cdef void _backwards(self, const double* panels, bint has_pivots) noexcept nogil:
        cdef const Supernode* node
        cdef const int* rows
        cdef const double* column
        cdef double* near = self.product  # the entries of the solution in the supernode's rows
        cdef Py_ssize_t s, i, j
        for s in range(self.structure.count - 1, -1, -1):
            node = &self.structure.nodes[s]
            rows = self.structure.rows + node.rows
            for i in range(node.height):
                near[i] = self.work[rows[i]]
            for j in range(node.width - 1, -1, -1):
                column = panels + node.values + j * node.height
                near[j] -= dot(node.height - j - 1, column + j + 1, near + j + 1)
                if has_pivots:
                    near[j] /= column[j]
                self.work[rows[j]] = near[j]


cdef void _subtract_product(
    int m, int n, int k, double* A, double* B, int stride, double* C, int stride_of_C
) noexcept nogil:
    """Subtract AB' from C, all stored by columns. A is m by k, and B is n by k."""
    cdef double minus = -1, one = 1
    cdef Py_ssize_t i, j, p
    if <long long> m * n * k > SMALL_PRODUCT:
        dgemm("N", "T", &m, &n, &k, &minus, A, &stride, B, &stride, &one, C, &stride_of_C)
        return
    for j in range(n):
        for p in range(k):
            for i in range(m):
                C[j * stride_of_C + i] -= A[p * stride + i] * B[p * stride + j]


@cython.final
@cython.no_gc
cdef class IncompleteLU(Arena):
    """The factors without fill (Meijerink and van der Vorst, 1977), as a preconditioner.

    The matrix is a csr_array with sorted rows, and no zero on its diagonal.
    """

    cdef object matrix
    cdef int n
    cdef const int* starts
    cdef const int* columns
    cdef int* diagonal  # where each row has it; the value there is the pivot's inverse
    cdef double* values

    def __init__(self, matrix):
        cdef const double* given = doubles_of(matrix.data)
        cdef int i, j, p, k
        self.matrix, self.n = matrix, matrix.shape[0]
        self.starts, self.columns = ints_of(matrix.indptr), ints_of(matrix.indices)
        self.diagonal, self.values = self.ints(self.n), self.doubles(self.starts[self.n])
        cdef int* place = self.ints(self.n)  # one more than that of a column in the latest row
        with nogil:
            for i in range(self.n):
                for p in range(self.starts[i], self.starts[i + 1]):
                    self.values[p], place[self.columns[p]] = given[p], p + 1
                self.diagonal[i] = place[i] - 1
                for p in range(self.starts[i], self.diagonal[i]):
                    j = self.columns[p]
                    self.values[p] *= self.values[self.diagonal[j]]
                    for k in range(self.diagonal[j] + 1, self.starts[j + 1]):
                        if place[self.columns[k]] > self.starts[i]:
                            self.values[place[self.columns[k]] - 1] -= (
                                self.values[p] * self.values[k]
                            )
                self.values[self.diagonal[i]] = 1 / self.values[self.diagonal[i]]

    def solve(self, rhs):
        solution = np.array(rhs, dtype=float)
        cdef double* x = doubles_of(solution)
        cdef double total
        cdef int i, p
        with nogil:
            for i in range(self.n):
                total = x[i]
                for p in range(self.starts[i], self.diagonal[i]):
                    total -= self.values[p] * x[self.columns[p]]
                x[i] = total
            for i in range(self.n - 1, -1, -1):
                total = x[i]
                for p in range(self.starts[i + 1] - 1, self.diagonal[i], -1):
                    total -= self.values[p] * x[self.columns[p]]
                x[i] = total * self.values[self.diagonal[i]]
        return solution
