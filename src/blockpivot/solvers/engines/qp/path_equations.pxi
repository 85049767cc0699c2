# Newton's equations along the central path. Included by interior_steps.pyx.

cdef int KRYLOV_STEPS = 20  # a few nearly null directions need a step each

cdef double FIRST_REGULARISATION = 1e-10
cdef double LEAST_REGULARISATION = 1e-13  # about the least at which the factor keeps its pivots
cdef double MOST_REGULARISATION = 1e-7
cdef double LARGEST_CHANGE = 100  # of the regularisation in one step


cdef class PathEquations(KKTSystem):
    """A regularisation r errs by r times the step, and its tiny pivots by rounding over r.

    Whenever a solve needs corrections, the next factor takes the r at which the two are equal.
    """

    cdef double next_regularisation
    cdef double solves_per_factor  # their costs compared

    def __init__(self, P, A, bint symmetric):
        ordering = Ordering(with_fringe=True)
        KKTSystem.__init__(self, P, A, symmetric, ordering)
        self.next_regularisation = FIRST_REGULARISATION
        self.solves_per_factor = ordering.solves_per_factor()

    cdef int refactor(self, const double* diagonal) except -1 nogil:
        cdef Py_ssize_t i
        self.next_regularisation = self.factor_free(diagonal, self.next_regularisation)
        for i in range(self.size):
            self.squares[i] = self.free[i] / (1 + diagonal[i])
        return 0

    cdef int solve_to(self, double* vector, double* scratch, double goal) except -1 nogil:
        """Solve until the weighted residual is below `goal`."""
        cdef Py_ssize_t i
        cdef double bias, error, biases = 0, roundings = 0
        memcpy(self.residual, vector, self.size * sizeof(double))
        self.solve_in_place(vector, NULL, 0, 0)
        multiply(&self.rows, vector, scratch)
        for i in range(self.size):
            bias = vector[i] * (self.regularisation if i < self.n else -self.regularisation)
            error = self.residual[i] - scratch[i]
            self.residual[i] = error + bias
            biases += self.squares[i] * bias * bias
            roundings += self.squares[i] * error * error
        if self.singular or not biases + roundings > goal * goal:
            return 0
        cdef double change = sqrt(sqrt(roundings / biases))
        change = clip(change, 1 / LARGEST_CHANGE, LARGEST_CHANGE)
        self.next_regularisation = clip(
            change * self.regularisation, LEAST_REGULARISATION, MOST_REGULARISATION
        )
        return self._correct(vector, goal, KRYLOV_STEPS)
