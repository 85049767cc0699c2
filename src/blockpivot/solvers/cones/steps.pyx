"""The compiled steps of the method for cones, which `method.py` puts in order.

    form.pxi        the problem, scaled, with bounds in place of rows that have one entry
    frames.pxi      Newton's equations, in coordinates that make each cone's block diagonal
    path.pxi        the interior point method
    finish.pxi      Newton steps with block pivots, which make its answer exact
"""

import numpy as np

cimport cython
cimport numpy as cnp
from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, M_SQRT1_2, M_SQRT2, NAN, copysign, fabs, ldexp, lround, sqrt
from libc.stdint cimport uint64_t
from libc.stdlib cimport qsort
from libc.string cimport memcpy, memset

from blockpivot.models.kernels.memory cimport Arena, doubles_of, ints_of, new_vector
from blockpivot.models.kernels.scans cimport in_kernel_layout
from blockpivot.models.kernels.simd cimport axpy, dot
from blockpivot.models.kernels.system cimport Rows, clip, multiply, read_rows
from blockpivot.models.verification.row_system cimport sized_vector
from blockpivot.solvers.linalg.kkt cimport KKTSystem

from blockpivot.models.inputs import INFINITE_BOUND
from blockpivot.models.sparse_rows import as_csr, csr_of
from blockpivot.solvers.linalg.ordering import Ordering

cnp.import_array()

cdef enum:
    NONE = -1
    SHORT = 12  # entries below which a plain loop beats a call to a vector kernel


cdef inline double _dot(Py_ssize_t length, const double* u, const double* v) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    if length >= SHORT:
        return dot(length, u, v)
    for i in range(length):
        total += u[i] * v[i]
    return total


cdef inline double _norm(Py_ssize_t length, const double* v) noexcept nogil:
    return sqrt(_dot(length, v, v))


cdef double _largest(Py_ssize_t length, const double* v) noexcept nogil:
    cdef double most = 0
    cdef Py_ssize_t i
    for i in range(length):
        most = max(most, fabs(v[i]))
    return most


include "../engines/qp/path_equations.pxi"
include "form.pxi"
include "frames.pxi"
include "path.pxi"
include "finish.pxi"
