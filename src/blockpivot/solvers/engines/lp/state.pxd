from blockpivot.models.kernels.memory cimport Arena
from blockpivot.models.kernels.system cimport Rows
from blockpivot.solvers.core.budget cimport Budget
from blockpivot.solvers.engines.lp.basis cimport BasisFactor

cpdef enum Verdict:
    OPTIMAL
    INFEASIBLE
    UNBOUNDED
    STOPPED  # by the budget
    STUCK  # out of pivots, or rounding left no sound one


cdef enum:
    BLOCK = 32  # merits; a change costs a pass over its block, and a search one over the blocks
    ACCURATE_PASSES = 3  # for numbers that leave the method: one solve, and two of refinement


cdef struct Breakpoint:
    int index
    double step  # at which it is reached
    double relaxed_step  # the same, with the tolerance used up
    double size  # of its pivot
    double drop  # in the slope on passing it; infinite if it cannot be passed


cdef struct Ranking:  # finds the largest of many merits, few of which change at a time
    double* merits
    double* best  # of each block of merits; negative if one has changed since


cdef class SimplexState(Arena):
    cdef readonly int m, n
    cdef public bint lazy
    cdef public object referee
    cdef double allowance  # the effort at which the referee is asked again
    cdef int unrefreshed  # pivots since the values and reduced costs were computed afresh
    cdef bint factored
    cdef readonly object values, costs, lower_bounds, upper_bounds, duals, basis, ray, matrices
    cdef Rows columns, rows
    cdef double** dense_rows  # copies of the rows of A that are long, and NULL for the others
    cdef BasisFactor factors
    cdef double* x  # all variables, the slacks included
    cdef double* cost
    cdef double* lower
    cdef double* upper
    cdef double* y
    cdef double* reduced  # costs
    cdef double* direction  # the memory of `ray`
    cdef double* weights  # of the pricing rule
    cdef double* column  # of the tableau, by position in the basis
    cdef double* row  # of the tableau, by variable
    cdef double* inverse_row
    cdef double* scratch
    cdef int* basic  # the variable at each position
    cdef int* position  # -1 if nonbasic
    # Where `column`, `inverse_row` and `row` are not zero. The last holds nonbasic variables only.
    cdef int* in_column
    cdef int* in_inverse_row
    cdef int* touched
    cdef int column_count, inverse_row_count, touched_count
    cdef signed char* is_touched
    cdef double* solved  # a further sparse solution, which its user clears
    cdef int* in_solved
    cdef Ranking ranking  # of the pricing rule
    cdef Breakpoint* breakpoints
    cdef unsigned long long seed

    cdef void set_tolerance(self, double tol) noexcept nogil
    cdef int refresh(self) except -1 nogil
    cdef void compute_values(self, int passes) noexcept nogil
    cdef void compute_duals(self, int passes) noexcept nogil
    cdef void compute_column(self, int variable) noexcept nogil
    cdef void compute_row(self, int position) noexcept nogil
    cdef int _combine_rows(self) noexcept nogil
    cdef void load_column(self, int variable, double factor) noexcept nogil
    cdef void add_column(self, int variable, double factor, double* target) noexcept nogil
    cdef double column_dot(self, int variable, const double* y) noexcept nogil
    cdef void move(self, int variable, double step) noexcept nogil
    cdef bint exchange(self, int position, int entering) except -1 nogil
    cdef bint may_pivot(self, Budget budget) except -1 nogil
    cdef double random(self) noexcept nogil


cdef int long_step(Breakpoint* points, int count, double slope, int* passed) noexcept nogil
cdef int top_ranked(Ranking* ranking, int count) noexcept nogil


cdef inline void rank(Ranking* ranking, unsigned int k, double merit) noexcept nogil:
    ranking.merits[k], ranking.best[k // BLOCK] = merit, -1
