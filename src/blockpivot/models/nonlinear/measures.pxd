# Unlike C's, these pass on a NaN, so that no check can lose one.

cdef inline double lesser(double a, double b) noexcept nogil:
    return a if a < b or a != a else b


cdef inline double greater(double a, double b) noexcept nogil:
    return a if a > b or a != a else b


cdef inline double within(double value, double lower, double upper) noexcept nogil:
    return lesser(greater(value, lower), upper)
