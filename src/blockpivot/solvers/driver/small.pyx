"""A first attempt at a small dense LCP or bounded QP, without a return to the interpreter.

At order 20 the general route spends more time between its steps than in them. This one takes the
same steps and applies the same check, and leaves every other ending to the general route.
"""

import numpy as np

cimport numpy as cnp
from cpython.object cimport PyTypeObject
from libc.math cimport fabs
from libc.string cimport memchr, memcpy, memset

from blockpivot.models.kernels.accurate cimport add_product, value_of
from blockpivot.models.verification.assessment cimport Assessment, Standing, assess_box
from blockpivot.models.verification.conditions cimport crossed_bound
from blockpivot.models.kernels.scans cimport find_asymmetry, is_clean, plain_bounds
from blockpivot.models.kernels.system cimport BoxSystem
from blockpivot.solvers.core.budget cimport Budget
from blockpivot.solvers.engines.lcp.sweeps cimport sweep
from blockpivot.solvers.linalg.free_block cimport FREE, REJECTED
from blockpivot.solvers.engines.lcp.block cimport block_pivots
from blockpivot.solvers.engines.lcp.iterate cimport Ending, Iterate

from blockpivot.models import tolerances
from blockpivot.models.messages import Subject, message_for
from blockpivot.models.problems import LCP, QP
from blockpivot.models.result import Result
from blockpivot.models.kernels.scans import SYMMETRY_TOLERANCE
from blockpivot.models.status import Status
from blockpivot.models.verification.checker import NO_ROWS
from blockpivot.solvers.linalg.dense_ldl import DenseLDL
from blockpivot.solvers.linalg.dense_lu import DenseLU
from blockpivot.solvers.engines.lcp.block import PATIENCE
from blockpivot.solvers.core.settings import DEFAULT_TOL

cnp.import_array()

cdef extern from "Python.h":
    object new_instance "PyType_GenericAlloc" (PyTypeObject* cls, Py_ssize_t items)

cdef enum:
    LARGEST = 64  # above this order the interpreter's share no longer matters

cdef object OPTIMAL = Status.OPTIMAL
cdef object TOL = DEFAULT_TOL
cdef str LCP_SOLVED = message_for(OPTIMAL, Subject.LCP)
cdef str QP_SOLVED = message_for(OPTIMAL)
cdef tuple EMPTY = tuple(np.empty((0, n)) for n in range(LARGEST + 1))
cdef double FIRMLY_HELD = tolerances.FIRMLY_HELD
# Beside the point, such a step changes the value by far less than its rounding.
cdef double NEGLIGIBLE_STEP = 1e-13
cdef double SYMMETRY = SYMMETRY_TOLERANCE


def solve_small(M, q, lb, ub, dict options, bint is_qp=False):
    """Return the verified solution, or None if the general route is needed."""
    if not cnp.PyArray_CheckExact(M) or cnp.PyArray_NDIM(<cnp.ndarray> M) != 2:
        return None
    cdef Py_ssize_t n = cnp.PyArray_DIM(<cnp.ndarray> M, 0)
    if n > LARGEST or cnp.PyArray_DIM(<cnp.ndarray> M, 1) != n:
        return None
    tol, time_limit, max_iter, start = TOL, None, None, None
    if options:
        if not _are_plain(options):
            return None
        tol, start = options.get("tol", TOL), options.get("warm_start")
        time_limit, max_iter = options.get("time_limit"), options.get("max_iter")
        start = start.x if type(start) is Result else start
        if start is not None and not (is_clean(start, 1) and len(start) == n):
            return None
    bounds = plain_bounds(lb, ub, n)
    if bounds is None or not (is_clean(M, 2) and is_clean(q, 1) and len(q) == n):
        return None
    lb, ub = bounds
    if crossed_bound(lb, ub) >= 0:
        return None

    cdef Budget budget = Budget.__new__(Budget)
    cdef BoxSystem system = BoxSystem.__new__(BoxSystem)
    cdef Iterate it = Iterate.__new__(Iterate)
    cdef bint symmetric = find_asymmetry(M, SYMMETRY) is None
    if is_qp and not symmetric:
        return None
    budget.start(time_limit, max_iter, None)
    system.attach(M, q, lb, ub)
    it.attach(system, start, tol, budget)
    cdef bint needs_pivots = start is None or not it.settle()
    if needs_pivots:
        sweep(system, it.point, symmetric, budget)
    it.block = DenseLDL(system) if symmetric else DenseLU(system)
    if needs_pivots and block_pivots(it, PATIENCE) != Ending.SOLVED:
        return None
    cdef Assessment found = assess_box(system, it.point, tol)
    if found.standing < Standing.ACCEPTABLE:
        return None
    if found.standing < Standing.SETTLED and not (needs_pivots and _is_confirmed(it)):
        return None

    if is_qp and not _is_definite(it):
        return None

    problem = _blank(QP if is_qp else LCP)
    problem.q, problem.lb, problem.ub = q, lb, ub
    result = _blank(Result)
    if is_qp:
        problem.P, problem.A, problem.row_lb, problem.row_ub = M, EMPTY[n], NO_ROWS, NO_ROWS
        result.message = QP_SOLVED
        result.objective = value_of(&system.rows, system.constant, it.x, system)
    else:
        problem.M, result.message, result.objective = M, LCP_SOLVED, None
    result.status, result.method = OPTIMAL, "block_pivoting"
    result.x, result.row_duals, result.bound_duals = it.point, NO_ROWS, found.duals
    result.residuals, result.certificate, result._proof = found.residuals, None, None
    result.iterations, result.solve_time = budget.iterations, budget.elapsed()
    result._problem, result._tol = problem, tol
    return result


cdef bint _are_plain(dict options) except -1:
    """Tell whether the options are valid at a glance, and suit this route.

    The general route reads any others, and raises the errors.
    """
    cdef bint is_plain
    for name, value in options.items():
        if name == "tol":
            is_plain = isinstance(value, float) and 0 < value < 1
        elif name == "time_limit":
            is_plain = value is None or (type(value) in (int, float) and 0 < value)
        elif name == "max_iter":
            is_plain = value is None or (type(value) is int and 0 < value)
        elif name == "method":
            is_plain = type(value) is str and value in ("auto", "block_pivoting")
        elif name == "verbose":
            is_plain = value is False
        else:
            is_plain = name == "warm_start" or (name == "parameters" and value is None)
        if not is_plain:
            return False
    return True


cdef bint _is_confirmed(Iterate it) except -1:
    """Take the one step of refinement that serves if the active set is beyond doubt."""
    cdef int i
    it.evaluate()
    memcpy(it.w, it.system.constant, it.n * sizeof(double))
    memset(it.trial_w, 0, it.n * sizeof(double))
    add_product(&it.system.rows, it.x, 1, False, it.w, it.trial_w)
    for i in range(it.n):
        it.w[i] += it.trial_w[i]
        if it.state[i] == REJECTED or (it.state[i] == FREE) != it.is_interior(i):
            return False
        if it.state[i] != FREE and fabs(it.w[i]) <= FIRMLY_HELD * it.terms[i]:
            return False
    it.newton_step()
    return it._largest_step() <= NEGLIGIBLE_STEP * it.size()


cdef bint _is_definite(Iterate it) except -1:
    """Extend the factor of the free block to all variables."""
    memset(it.state, FREE, it.n)
    it.block.set_free(it.state, it.step)
    return memchr(it.state, REJECTED, it.n) == NULL


cdef inline object _blank(cls):
    """Make an object without calling its __init__, which would cost as much as the pivots."""
    return new_instance(<PyTypeObject*> cls, 0)
