from blockpivot.solvers.pivoting.iterate cimport Iterate


cpdef int block_pivots(Iterate it, long long patience) except -1
