from blockpivot.models.memory cimport Arena


cdef struct Rows:  # a dense matrix stored by rows if `starts` is NULL, else compressed rows
    int count
    int width
    const int* starts
    const int* columns
    const double* values


cdef class BoxSystem(Arena):
    cdef readonly int n
    cdef readonly object matrix, vector, lb, ub
    cdef object pinned
    cdef Rows rows
    cdef const double* constant
    cdef const double* lower
    cdef const double* upper
    cdef double* diagonal
    cdef double* unit

    cdef int attach(self, matrix, vector, lb, ub) except -1
    cdef void find_diagonal(self) noexcept nogil
    cdef void evaluate(
        self, const double* x, double* w, double* terms, bint affine
    ) noexcept nogil
    cdef double curvature(
        self, const double* step, double* w, double* terms, double* noise
    ) noexcept nogil

    cdef inline bint is_tiny(self) noexcept:
        """Tell whether a solve is over too soon for handing back the GIL to be worth it."""
        return self.rows.count <= 32 and self.n <= 32


cdef class NormalSystem(BoxSystem):
    pass


cdef int read_rows(matrix, Rows* rows) except -1


cdef inline double clip(double value, double lower, double upper) noexcept nogil:
    value = value if value > lower else lower
    return value if value < upper else upper
