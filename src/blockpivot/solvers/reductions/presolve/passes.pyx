"""Presolve's passes over the entries of a matrix. The reductions themselves are in Python.

Every A here is a sorted csr_array with 32-bit indices and no stored zeros.
"""

import numpy as np

cimport cython
cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs
from libc.stdint cimport uint32_t, uint64_t
from libc.stdlib cimport qsort
from libc.string cimport memcpy

from blockpivot.models.kernels.memory cimport Arena, doubles_of, ints_of
from blockpivot.models.kernels.system cimport Rows, read_rows

from blockpivot.models import inputs, tolerances
from blockpivot.models.sparse_rows import csr_of

cnp.import_array()

cdef double ROUNDING = tolerances.ROUNDING
cdef double ROW_ROUNDING = tolerances.ROW_ROUNDING
cdef double INFINITE_BOUND = inputs.INFINITE_BOUND
# Entries are in proportion if they miss it by no more than scaling and comparing them can explain.
cdef double PROPORTIONAL = 3 * DBL_EPSILON


cdef inline signed char* flags_of(array) noexcept:
    return <signed char*> cnp.PyArray_DATA(<cnp.ndarray> array)


cdef inline bint is_multiple(double entry, double ratio, double other) noexcept nogil:
    return fabs(entry - ratio * other) <= PROPORTIONAL * fabs(entry)


cdef bint is_curved(const Rows* P, Py_ssize_t j) noexcept nogil:
    cdef Py_ssize_t p, first = P.starts[j] if P.starts else j * P.width
    for p in range(first, P.starts[j + 1] if P.starts else first + P.width):
        if P.values[p] != 0:
            return True
    return False


include "products.pxi"
include "tidying.pxi"
include "vees.pxi"
include "peeling.pxi"
