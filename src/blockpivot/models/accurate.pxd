from blockpivot.models.memory cimport Arena
from blockpivot.models.system cimport Rows


cdef double value_of(const Rows* P, const double* q, const double* x, Arena arena) except? -1
