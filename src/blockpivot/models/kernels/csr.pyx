"""Operations on matrices by rows. On a small one, SciPy's checks cost far more than the work."""

import numpy as np
import scipy.sparse as sp

cimport numpy as cnp
from libc.limits cimport INT_MAX
from libc.string cimport memcpy

from blockpivot.models.kernels.memory cimport doubles_of, ints_of, new_vector
from blockpivot.models.kernels.scans cimport in_kernel_layout

cnp.import_array()

cdef object CSR = sp.csr_array
cdef dict BLANK = dict(vars(CSR((0, 0))))  # whatever else this version of SciPy keeps on a matrix


cpdef object csr_of(values, columns, starts, shape):
    """Return a matrix on arrays that are known to be sound, with indices of one integer type."""
    matrix = CSR.__new__(CSR)
    cdef dict fields = matrix.__dict__
    fields.update(BLANK)
    fields["data"], fields["indices"], fields["indptr"] = values, columns, starts
    fields["_shape"] = int(shape[0]), int(shape[1])
    return matrix


def rows_of(matrix, rows):
    """Return ``matrix[rows]`` of a CSR matrix, for an array of numbers or a mask."""
    if in_kernel_layout(matrix) is not matrix:
        return matrix[rows]
    cdef Py_ssize_t i, k, length, total = 0, height = matrix._shape[0]
    chosen = _as_numbers(rows, height)
    cdef Py_ssize_t count = len(chosen)
    cdef const cnp.npy_intp* numbers = <cnp.npy_intp*> cnp.PyArray_DATA(<cnp.ndarray> chosen)
    cdef const int* first = ints_of(matrix.indptr)
    starts = _zeros(count + 1, cnp.NPY_INT32)
    for k in range(count):
        i = numbers[k] + height if numbers[k] < 0 else numbers[k]
        if not 0 <= i < height:
            raise IndexError(f"row {numbers[k]} is not among {height}")
        total += first[i + 1] - first[i]
        ints_of(starts)[k + 1] = total
    if total > INT_MAX:
        return matrix[rows]
    values, columns = new_vector(total), _zeros(total, cnp.NPY_INT32)
    cdef const double* old_values = doubles_of(matrix.data)
    cdef const int* old_columns = ints_of(matrix.indices)
    for k in range(count):
        i = numbers[k] + height if numbers[k] < 0 else numbers[k]
        length, total = first[i + 1] - first[i], ints_of(starts)[k]
        memcpy(doubles_of(values) + total, old_values + first[i], length * sizeof(double))
        memcpy(ints_of(columns) + total, old_columns + first[i], length * sizeof(int))
    return csr_of(values, columns, starts, (count, matrix._shape[1]))


def sum_of_rows(weights, matrix):
    """Return ``weights @ matrix``."""
    if not (_is_plain(matrix) and _is_vector(weights, matrix._shape[0])):
        return weights @ matrix
    cdef const int* starts = ints_of(matrix.indptr)
    cdef const int* columns = ints_of(matrix.indices)
    cdef const double* values = doubles_of(matrix.data)
    cdef Py_ssize_t i, p
    total = _zeros(matrix._shape[1], cnp.NPY_DOUBLE)
    for i in range(len(weights)):
        for p in range(starts[i], starts[i + 1]):
            doubles_of(total)[columns[p]] += doubles_of(weights)[i] * values[p]
    return total


def product(matrix, x):
    """Return ``matrix @ x``."""
    if not (_is_plain(matrix) and _is_vector(x, matrix._shape[1])):
        return matrix @ x
    cdef const int* starts = ints_of(matrix.indptr)
    cdef const int* columns = ints_of(matrix.indices)
    cdef const double* values = doubles_of(matrix.data)
    cdef Py_ssize_t i, p
    cdef double total
    image = new_vector(matrix._shape[0])
    for i in range(len(image)):
        total = 0
        for p in range(starts[i], starts[i + 1]):
            total += values[p] * doubles_of(x)[columns[p]]
        doubles_of(image)[i] = total
    return image


def dense_of(matrix):
    """Return ``matrix.toarray()``."""
    if not _is_plain(matrix):
        return matrix.toarray()
    cdef const int* starts = ints_of(matrix.indptr)
    cdef const int* columns = ints_of(matrix.indices)
    cdef const double* values = doubles_of(matrix.data)
    cdef Py_ssize_t i, p, height = matrix._shape[0], width = matrix._shape[1]
    dense = np.zeros((height, width))
    for i in range(height):
        for p in range(starts[i], starts[i + 1]):
            doubles_of(dense)[i * width + columns[p]] += values[p]
    return dense


def sole_entries(matrix):
    """Return the column and the value of each row with one entry; -1 and 1 for the others."""
    matrix = in_kernel_layout(matrix)
    cdef const int* starts = ints_of(matrix.indptr)
    cdef const int* columns = ints_of(matrix.indices)
    cdef const double* values = doubles_of(matrix.data)
    cdef Py_ssize_t i, height = matrix._shape[0]
    places, entries = _zeros(height, cnp.NPY_INTP), new_vector(height)
    cdef cnp.npy_intp* place = <cnp.npy_intp*> cnp.PyArray_DATA(<cnp.ndarray> places)
    for i in range(height):
        if starts[i + 1] - starts[i] == 1:
            place[i], doubles_of(entries)[i] = columns[starts[i]], values[starts[i]]
        else:
            place[i], doubles_of(entries)[i] = -1, 1
    return places, entries


def rows_reaching(matrix, int column):
    """Mark the rows that have an entry in this column or a later one."""
    matrix = in_kernel_layout(matrix)
    cdef const int* starts = ints_of(matrix.indptr)
    cdef const int* columns = ints_of(matrix.indices)
    cdef Py_ssize_t i, p
    marks = _zeros(matrix._shape[0], cnp.NPY_BOOL)
    cdef char* mark = cnp.PyArray_BYTES(<cnp.ndarray> marks)
    for i in range(len(marks)):
        for p in range(starts[i], starts[i + 1]):
            mark[i] |= columns[p] >= column
    return marks


cdef object _zeros(cnp.npy_intp length, int kind):
    return cnp.PyArray_ZEROS(1, &length, kind, 0)


cdef bint _is_plain(matrix) except -1:
    return type(matrix) is CSR and len(matrix._shape) == 2 and in_kernel_layout(matrix) is matrix


cdef bint _is_vector(value, Py_ssize_t length) noexcept:
    return (
        cnp.PyArray_CheckExact(value)
        and cnp.PyArray_NDIM(<cnp.ndarray> value) == 1
        and cnp.PyArray_SIZE(<cnp.ndarray> value) == length
        and cnp.PyArray_TYPE(<cnp.ndarray> value) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISCARRAY_RO(<cnp.ndarray> value)
    )


cdef object _as_numbers(rows, Py_ssize_t height):
    if cnp.PyArray_Check(rows) and cnp.PyArray_TYPE(<cnp.ndarray> rows) == cnp.NPY_BOOL:
        if len(rows) != height:
            raise IndexError(f"a mask of {len(rows)} entries cannot choose among {height} rows")
        rows = rows.nonzero()[0]
    return cnp.PyArray_FROM_OTF(rows, cnp.NPY_INTP, cnp.NPY_ARRAY_IN_ARRAY)
