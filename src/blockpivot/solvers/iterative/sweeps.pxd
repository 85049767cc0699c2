from blockpivot.models.system cimport BoxSystem
from blockpivot.solvers.budget cimport Budget


cpdef bint sweep(BoxSystem system, point, bint symmetric, Budget budget) except -1
