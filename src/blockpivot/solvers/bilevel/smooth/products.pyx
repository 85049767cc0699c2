"""A program's functions, and the products of its pairs' members, for the interior point method."""

import numpy as np

from libc.string cimport memcpy, memset

from blockpivot.models.kernels.memory cimport doubles_of, ints_of
from blockpivot.models.nonlinear.tape cimport SmoothFunctions

from blockpivot.models.sparse_rows import csr_of, row_of_each_entry


cdef class WithProducts(SmoothFunctions):
    """Functions of u = (x, w), where w has a variable for each of the `lifted` rows of c:

        c(x), less w in those rows;   sign (u[i] - a) (u[j] - b) for each pair;   f(x).

    `base` gives c and then f. Each pair has a row (i, j) in `factors`, and (a, b) in `limits`.
    """

    cdef SmoothFunctions base
    cdef object arrays
    cdef int m, lifted_count, pair_count
    cdef const int* lifted
    cdef const int* factors
    cdef const double* limits
    cdef const double* signs
    cdef _Places jacobian, hessian
    cdef double* weights

    def __init__(self, SmoothFunctions base, lifted, factors, limits, signs):
        lifted, factors = (np.array(each, np.int32, order="C") for each in (lifted, factors))
        limits, signs = (np.array(each, float, order="C") for each in (limits, signs))
        self.base, self.arrays = base, (lifted, factors, limits, signs)
        self.m, self.lifted_count, self.pair_count = base.output_count - 1, len(lifted), len(signs)
        SmoothFunctions.__init__(self, base.n + len(lifted), base.output_count + len(signs))
        self.lifted, self.factors = ints_of(lifted), ints_of(factors)
        self.limits, self.signs = doubles_of(limits), doubles_of(signs)
        self.weights = self.doubles(base.output_count)

        own = base.pattern()
        rows = row_of_each_entry(own)
        rows[rows == self.m] += self.pair_count
        self.jacobian = _Places(
            [rows, lifted, self.m + np.arange(self.pair_count).repeat(2)],
            [own.indices, np.arange(base.n, self.n), factors.ravel()],
            (self.output_count, self.n),
        )
        own = base.hessian_pattern()
        self.hessian = _Places(
            [row_of_each_entry(own), factors.ravel()],
            [own.indices, factors[:, ::-1].ravel()],
            (self.n, self.n),
        )

    def pattern(self):
        return self.jacobian.pattern

    def hessian_pattern(self):
        return self.hessian.pattern

    cdef inline double _factor(self, const double* u, int k) noexcept nogil:
        return u[self.factors[k]] - self.limits[k]

    cdef int compute_values(self, const double* u, double* outputs) except -1 nogil:
        cdef int k
        self.base.compute_values(u, outputs)
        outputs[self.m + self.pair_count] = outputs[self.m]
        for k in range(self.lifted_count):
            outputs[self.lifted[k]] -= u[self.base.n + k]
        for k in range(self.pair_count):
            outputs[self.m + k] = self._factor(u, 2 * k) * self._factor(u, 2 * k + 1)
            outputs[self.m + k] *= self.signs[k]
        return 0

    cdef int compute_jacobian(self, const double* u, double* entries) except -1 nogil:
        cdef double* added = self.jacobian.terms + self.jacobian.first_added
        cdef int k
        self.base.compute_jacobian(u, self.jacobian.terms)
        for k in range(self.lifted_count):
            added[k] = -1
        for k in range(2 * self.pair_count):
            added[self.lifted_count + k] = self.signs[k // 2] * self._factor(u, k ^ 1)
        self.jacobian.add_up(entries)
        return 0

    cdef int compute_hessian(
        self, const double* u, const double* weights, double* entries
    ) except -1 nogil:
        cdef double* added = self.hessian.terms + self.hessian.first_added
        cdef int k
        memcpy(self.weights, weights, self.m * sizeof(double))
        self.weights[self.m] = weights[self.m + self.pair_count]
        self.base.compute_hessian(u, self.weights, self.hessian.terms)
        for k in range(2 * self.pair_count):
            added[k] = self.signs[k // 2] * weights[self.m + k // 2]
        self.hessian.add_up(entries)
        return 0


cdef class _Places:
    """The pattern of a matrix that is a sum of terms: first the base's entries, then added ones."""

    cdef object pattern, arrays
    cdef Py_ssize_t first_added, term_count, entry_count
    cdef double* terms
    cdef const int* places

    def __init__(self, rows, columns, shape):
        keys = np.concatenate(rows).astype(np.int64) * shape[1] + np.concatenate(columns)
        keys, places = np.unique(keys, return_inverse=True)
        starts = keys.searchsorted(shape[1] * np.arange(shape[0] + 1)).astype(np.int32)
        self.pattern = csr_of(np.ones(len(keys)), (keys % shape[1]).astype(np.int32), starts, shape)
        self.arrays = np.zeros(len(places)), places.astype(np.int32)
        self.terms, self.places = doubles_of(self.arrays[0]), ints_of(self.arrays[1])
        self.first_added, self.term_count, self.entry_count = len(rows[0]), len(places), len(keys)

    cdef void add_up(self, double* entries) noexcept nogil:
        cdef Py_ssize_t k
        memset(entries, 0, self.entry_count * sizeof(double))
        for k in range(self.term_count):
            entries[self.places[k]] += self.terms[k]
