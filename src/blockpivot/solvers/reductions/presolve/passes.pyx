"""Presolve's passes over the entries of a matrix. The reductions themselves are in Python.

Every A here is a sorted csr_array with 32-bit indices and no stored zeros, and every array
is contiguous.
"""

import numpy as np

cimport cython
cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs
from libc.stdint cimport uint32_t, uint64_t
from libc.stdlib cimport qsort
from libc.string cimport memcpy

from blockpivot.models.kernels.memory cimport Arena, doubles_of, ints_of, new_vector
from blockpivot.models.kernels.system cimport Rows, add_row, clip, read_rows, row_product

from blockpivot.models import inputs, tolerances
from blockpivot.models.sparse_rows import csr_of

cnp.import_array()

cdef double ROUNDING = tolerances.ROUNDING
cdef double ROW_ROUNDING = tolerances.ROW_ROUNDING
cdef double INFINITE_BOUND = inputs.INFINITE_BOUND
# Entries are in proportion if they miss it by no more than scaling and comparing them can explain.
cdef double PROPORTIONAL = 3 * DBL_EPSILON


cdef struct Limits:
    const double* lower
    const double* upper
    const double* row_lower
    const double* row_upper


cdef object new_indices(cnp.npy_intp length):
    return cnp.PyArray_SimpleNew(1, &length, cnp.NPY_INT32)


cdef inline signed char* flags_of(array) noexcept:
    return <signed char*> cnp.PyArray_DATA(<cnp.ndarray> array)


cdef inline bint is_multiple(double entry, double ratio, double other) noexcept nogil:
    return fabs(entry - ratio * other) <= PROPORTIONAL * fabs(entry)


cdef int count_entries(const Rows* P, Py_ssize_t j, int most) noexcept nogil:
    cdef Py_ssize_t p, first = P.starts[j] if P.starts else j * P.width
    cdef int count = 0
    for p in range(first, P.starts[j + 1] if P.starts else first + P.width):
        count += P.values[p] != 0
        if count == most:
            break
    return count


cdef inline bint is_curved(const Rows* P, int j) noexcept nogil:
    return count_entries(P, j, 1)


cdef Limits limits_of(problem):
    return Limits(
        doubles_of(problem.lb), doubles_of(problem.ub),
        doubles_of(problem.row_lb), doubles_of(problem.row_ub),
    )


cdef inline bint is_free(const Limits* limits, int j) noexcept nogil:
    return limits.lower[j] == -INFINITY and limits.upper[j] == INFINITY


include "products.pxi"
include "tidying.pxi"
include "splitting.pxi"
include "peeling.pxi"
