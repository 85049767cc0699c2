cdef enum:
    PANEL_BLOCK = 96  # `factor_panel` needs this many doubles of scratch per column


cdef void product(
    int m, int n, int k, const double* A, int lda, const double* B, int ldb, double* C, int ldc,
    bint keep,
) noexcept nogil
cdef void factor_panel(
    int m, int n, double* A, int lda, double* pivots, const double* floors, double* scratch
) noexcept nogil
cdef void divide_by_transpose(
    int m, int n, double* X, int ldx, const double* L, int ldl
) noexcept nogil
cdef bint update_panel(
    int m, int n, int first, double* L, int lda, double* pivots, const double* floors, double* c,
    double* weight,
) noexcept nogil


cdef inline bint clears(double pivot, double floor) noexcept nogil:
    """Tell whether a pivot lies beyond `floor`, on the same side of zero."""
    return pivot > floor if floor > 0 else pivot < floor
