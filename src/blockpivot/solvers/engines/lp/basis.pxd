from libc.stdint cimport uint64_t

from blockpivot.models.kernels.memory cimport Arena
from blockpivot.models.kernels.system cimport Rows
from blockpivot.solvers.linalg.lines cimport Entry, Line, Pool


cdef struct Buckets:  # doubly linked lists of lines, by their number of active entries
    int* first
    int* after
    int* before
    int* count


cdef struct Work:  # the vector being solved for, by position; it is zero between solves
    double* x
    uint64_t* marks  # a bit for each entry that may not be zero
    long long credit  # entries may be marked while this lasts; after that, all are visited


cdef class BasisFactor(Arena):
    cdef int m, updates, most_updates, steps
    cdef double negligible  # sparse solves drop entries up to this size
    cdef double effort  # so far, in operations on entries
    cdef double factor_effort
    cdef long long added  # entries, by the updates
    cdef Pool columns, rows, multipliers
    # The elimination, by the rows and columns of the basis as given.
    cdef Line* active  # the first `settled` entries belong to U
    cdef int* settled
    cdef Line* patterns
    cdef Buckets by_column, by_row
    cdef int* pivot_column
    cdef signed char* mark
    # The factors, by position.
    cdef int* pivot_row
    cdef int* position_of_row
    cdef double* diagonal
    cdef Line* lower
    cdef Line* lower_rows
    cdef Line* upper
    cdef Line* upper_rows
    cdef Line* eta  # of each update,
    cdef int* replaced  # and the position that it changed
    cdef int* last_update  # of each position, or -1
    # The solves.
    cdef Work work
    cdef int* support
    cdef Entry* spike
    cdef Entry* leaving_row  # of the inverse of U, for the position `leaving`
    cdef int spike_length, leaving_length, leaving

    cdef int factor(self, int* basic, const Rows* columns, int slack) except -1 nogil
    cdef void forward(self, double* x) noexcept nogil
    cdef void backward(self, double* x) noexcept nogil
    cdef int sparse_forward(self, double* x, int* support, bint entering) noexcept nogil
    cdef int inverse_row(self, int position, double* y, int* support) noexcept nogil
    cdef bint update(self, int position, double pivot) except -1 nogil
    cdef bint is_stale(self) noexcept nogil

    cdef inline void add(self, int row, double value) noexcept nogil:
        """Add to the right-hand side of the next `sparse_forward`."""
        cdef int k = self.position_of_row[row]
        self.work.x[k] += value
        self.work.marks[k >> 6] |= <uint64_t> 1 << (k & 63)

    cdef int _load(self, const int* basic, const Rows* columns) except -1 nogil
    cdef void _peel(self, const int* basic, const Rows* columns) noexcept nogil
    cdef void _record(self, int row, int column, double pivot) noexcept nogil
    cdef bint _choose(self, int* row, int* column) noexcept nogil
    cdef int _eliminate(self, int row, int column) except -1 nogil
    cdef int _combine(self, int column, int row, const Line* eta) except -1 nogil
    cdef void _strike(self, int row, int column) noexcept nogil
    cdef int _transpose(self, Pool* pool, Line* lines, Line* crossing, int spare) except -1 nogil
    cdef int _forward(self, double* x, int* support, bint entering, double least) noexcept nogil
    cdef void _through_upper_rows(self, double least) noexcept nogil
    cdef int _through_lower_rows(self, double* y, int* support, double least) noexcept nogil
    cdef void _begin_row(self, int position) noexcept nogil
    cdef void _clear_marks(self) noexcept nogil
