from blockpivot.models.kernels.memory cimport Arena
from blockpivot.solvers.linalg.symbolic cimport Structure


cdef struct Batch:  # columns whose entries in the trunk are stored as one dense panel
    int width
    int height
    int stride  # the height, padded for vector loops
    int* members
    int* rows
    double* values
    const double** sources  # the entry of the matrix behind each value
    double* update  # stride x stride: what the columns add to the trunk


cdef struct Share:  # the batch has this row of the trunk at `offset`
    int batch
    int offset


cdef class Fringe(Arena):
    cdef Structure structure
    cdef int n, size, batch_count
    cdef double zero
    cdef double* pivots
    cdef double* inverses
    cdef double* work  # zero between calls
    cdef double* packed
    # By column, the entries of L that are in no batch. For the trunk, those of the matrix.
    cdef int* starts
    cdef int* rows
    cdef double* L
    cdef const double** sources
    cdef const double** diagonal
    # By row, the place and the column of each of the fringe's.
    cdef int* row_starts
    cdef int* row_places
    cdef int* row_columns
    cdef Batch* batches
    cdef int* batch_of
    cdef double** panel_column
    cdef int* share_starts
    cdef Share* shares

    cdef int _find_rows(self, int* starts, int* rows, int* in_trunk) except -1 nogil
    cdef int _form_batches(self, const int* starts, const int* rows, int* in_trunk) except -1 nogil
    cdef int _add_batch(
        self, int* members, int width, const int* rows, int height
    ) except -1 nogil
    cdef int _find_sources(
        self, const int* starts, const int* rows, const double* values
    ) except -1 nogil
    cdef int _list_by_row(self) except -1 nogil
    cdef int factor(self, signed char* state, const double* floors) except -1 nogil
    cdef void _factor_dense_part(self, int j) noexcept nogil
    cdef int _multiply_out(self, const Batch* batch) except -1 nogil
    cdef void load_column(self, int j, double* column, const int* place) noexcept nogil
    cdef void forward(self, double* y) noexcept nogil
    cdef void backward(self, double* y) noexcept nogil
