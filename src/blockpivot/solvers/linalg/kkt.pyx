"""The Newton equations of a QP or an LCP, for changing diagonals and free sets."""

import numpy as np
import scipy.sparse as sp

cimport numpy as cnp
from libc.math cimport NAN, sqrt
from libc.string cimport memcpy

from blockpivot.models.kernels.memory cimport doubles_of
from blockpivot.models.kernels.simd cimport axpy
from blockpivot.models.kernels.system cimport multiply, read_rows
from blockpivot.solvers.linalg.free_block cimport FREE, REJECTED

from blockpivot.models.kernels.system import BoxSystem
from blockpivot.solvers.linalg.backends import free_block
from blockpivot.solvers.linalg.multifrontal import MultifrontalLDL
from blockpivot.solvers.linalg.ordering import Ordering
from blockpivot.solvers.linalg.saddle import saddle_matrix
from blockpivot.solvers.linalg.supernodal import SupernodalLDL

cnp.import_array()

cdef enum:
    MOST_CORRECTIONS = 30  # each keeps two vectors, and is made orthogonal to all before it

# The regularisation grows by this factor while pivots are lost, so that a few factorizations reach
# its largest value. Beyond that, the factor is too far from K for corrections to mend.
cdef double REGULARISATION_GROWTH = 30
cdef double LARGEST_REGULARISATION = 1e-4
# A correction that the matrix shrinks more than this lies along one of its null directions.
cdef double NULL_SHARE = 1e-7


cdef class KKTSystem(Arena):
    """Solves with K = [[P + diag(dx), A'], [A, -diag(dy)]], restricted to a free set.

    What is factored is K plus a small regularisation, which makes it quasidefinite, so that one
    order of elimination serves throughout. A Krylov method then removes the regularisation.
    P may be unsymmetric if there are no rows. If it may be `indefinite`, pivots are chosen by their
    size instead, and the regularisation may be zero.
    """

    def __init__(self, P, A, bint symmetric, ordering=None, bint indefinite=False):
        cdef int i, p, m, n
        m, n = A.shape
        self.n, self.size = n, n + m
        if m or indefinite or sp.issparse(P):
            self.matrix = saddle_matrix(P, A, symmetric)
        else:
            self.matrix = np.array(P, order="C")
        read_rows(self.matrix, &self.rows)
        self.base, self.residual = self.doubles(self.size), self.doubles(self.size)
        self.squares = self.doubles(self.size)
        self.free, self.state = self.flags(self.size), self.flags(self.size)
        self.diagonal = <double**> self.take(self.size, sizeof(double*))
        for i in range(self.size):
            if self.rows.starts == NULL:
                self.diagonal[i] = <double*> self.rows.values + <size_t> i * (n + 1)
            else:
                for p in range(self.rows.starts[i], self.rows.starts[i + 1]):
                    if self.rows.columns[p] == i:
                        self.diagonal[i] = <double*> self.rows.values + p
            self.base[i], self.free[i] = self.diagonal[i][0], True
        if indefinite:
            structure = (ordering or Ordering()).structure(self.matrix)
            self.block = MultifrontalLDL(self.matrix, structure)
        elif m:
            structure = (ordering or Ordering()).structure(self.matrix)
            self.block = SupernodalLDL(self.matrix, structure, np.repeat([1.0, -1.0], [n, m]))
        else:
            unused = np.zeros(n)
            system = BoxSystem(self.matrix, unused, unused, unused)
            self.block = free_block(system, symmetric, ordering)

    def factor(self, diagonal, free, double least):
        """Factor for the magnitudes (dx, dy) in `diagonal`, and return the regularisation."""
        magnitudes, mask = np.full(self.size, diagonal, dtype=float), np.full(self.size, free, bool)
        cdef const double* entries = doubles_of(magnitudes)
        memcpy(self.free, cnp.PyArray_DATA(<cnp.ndarray> mask), self.size)
        with nogil:
            least = self.factor_free(entries, least)
        return least

    def solve(self, rhs, weights, double goal, int steps):
        """Solve until the weighted residual's norm is below `goal`, or for `steps` corrections."""
        solution = np.full(self.size, rhs, dtype=float)
        weights = np.full(self.size, weights, dtype=float)
        cdef double* vector = doubles_of(solution)
        cdef const double* entries = doubles_of(weights)
        with nogil:
            self.solve_in_place(vector, entries, goal, steps)
        return solution

    cdef void load(self, const double* diagonal, double regularisation) noexcept nogil:
        cdef int i
        cdef double value
        cdef bint changed = False
        self.regularisation = regularisation
        for i in range(self.size):
            value = diagonal[i] + regularisation
            value = value + self.base[i] if i < self.n else -value
            changed |= self.diagonal[i][0] != value
            self.diagonal[i][0] = value
        if changed:
            self.block.forget()

    cdef double factor_free(self, const double* diagonal, double least) except -1 nogil:
        """Raise the regularisation from `least` until no pivot is lost, and return it."""
        cdef int i
        cdef bint lost
        # Bounded: the regularisation grows to its largest value.
        while True:
            self.load(diagonal, least)
            for i in range(self.size):
                self.state[i], self.squares[i] = FREE * self.free[i], 0
            lost = self.singular = not self.block.set_free(self.state, self.squares)
            for i in range(self.size):
                lost |= self.state[i] == REJECTED
            if not lost or least >= LARGEST_REGULARISATION:
                return least
            least *= REGULARISATION_GROWTH

    cdef int solve_in_place(
        self, double* vector, const double* weights, double goal, int steps
    ) except -1 nogil:
        cdef int i
        if self.singular:
            for i in range(self.size):
                vector[i] = NAN
            return 0
        if not steps:
            return self.block.solve(vector)
        memcpy(self.residual, vector, self.size * sizeof(double))
        self.block.solve(vector)
        self._multiply(vector, self.squares)
        for i in range(self.size):
            self.residual[i] -= self.squares[i]
            self.squares[i] = weights[i] * weights[i] if self.free[i] else 0
        return self._correct(vector, goal, min(steps, MOST_CORRECTIONS))

    cdef int _correct(self, double* solution, double goal, int steps) except -1 nogil:
        """Take steps of generalised conjugate residuals (Eisenstat, Elman and Schultz, 1983)."""
        cdef double* history[MOST_CORRECTIONS]  # each a direction, and then its image
        cdef double* direction
        cdef double* image
        cdef Py_ssize_t i, k, count = 0, size = self.size
        cdef double error, length, step
        try:
            # Bounded: at most `steps` solves.
            while count < steps:
                error = sqrt(self._inner(self.residual, self.residual))
                if not error > goal:
                    break
                direction = history[count] = self.doubles(2 * size)
                image, count = direction + size, count + 1
                memcpy(direction, self.residual, size * sizeof(double))
                self.block.solve(direction)
                self._multiply(direction, image)
                for k in range(count - 1):
                    axpy(2 * size, -self._inner(image, history[k] + size), history[k], direction)
                length = sqrt(self._inner(image, image))
                if not length > NULL_SHARE * error:
                    break
                for i in range(2 * size):
                    direction[i] /= length
                step = self._inner(self.residual, image)
                axpy(size, step, direction, solution)
                axpy(size, -step, image, self.residual)
        finally:
            for k in range(count - 1, -1, -1):
                self.release(history[k])
        return 0

    cdef void _multiply(self, const double* vector, double* image) noexcept nogil:
        """Multiply by K without its regularisation."""
        multiply(&self.rows, vector, image)
        axpy(self.n, -self.regularisation, vector, image)
        axpy(self.size - self.n, self.regularisation, vector + self.n, image + self.n)

    cdef double _inner(self, const double* first, const double* second) noexcept nogil:
        cdef Py_ssize_t i, k, whole = self.size // 4 * 4
        cdef double[4] sums = [0, 0, 0, 0]  # so that no addition waits for the one before
        for i in range(0, whole, 4):
            for k in range(4):
                sums[k] += self.squares[i + k] * first[i + k] * second[i + k]
        for i in range(whole, self.size):
            sums[0] += self.squares[i] * first[i] * second[i]
        return (sums[0] + sums[1]) + (sums[2] + sums[3])
