"""The limits of one solve, shared by every method that works on it."""

from contextvars import ContextVar

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.limits cimport LLONG_MAX
from libc.math cimport INFINITY

from blockpivot.models.status import Status
from blockpivot.solvers.linalg.deadline import in_progress

cdef extern from * nogil:
    """
    #include <time.h>
    static double bp_seconds(void) {
        struct timespec now;
    #ifdef _WIN32
        timespec_get(&now, TIME_UTC);
    #else
        clock_gettime(CLOCK_MONOTONIC, &now);
    #endif
        return now.tv_sec + 1e-9 * now.tv_nsec;
    }
    """
    double system_seconds "bp_seconds" ()

cdef double skipped_seconds = 0


cdef inline double seconds() noexcept nogil:
    return system_seconds() + skipped_seconds


def advance_clock(double by):
    """Let so many seconds pass for every budget, so that a test can end a solve at any line."""
    global skipped_seconds
    skipped_seconds += by


# Ctrl-C reaches the main thread only. Another one stops when the Event that it holds here is set.
cancellation = ContextVar("cancellation", default=None)


class Stopped(BaseException):
    """Ends a method without an answer, from however deep inside it.

    Either its budget is over, and `budget.stopped` says why, or the method gives up, and `message`
    says why. `status` is for a reason that the budget cannot know, and `ray` for a direction that
    suggests there is no solution. It passes through a user's `except Exception`.
    """

    def __init__(self, message="", *, status=None, ray=None):
        self.message, self.status, self.ray = message, status, ray


# In seconds. Looking for Ctrl-C takes the GIL, and nobody notices a delay this short.
cdef double SIGNAL_INTERVAL = 0.05
# The log shows the first iterations in full, and then one a second, so that it stays readable.
cdef double REPORT_INTERVAL = 1.0
cdef int ALWAYS_REPORTED = 50


@cython.no_gc
cdef class Budget:
    """Counts iterations, watches the clock and Ctrl-C, and carries the log.

    `stopped` is the status of the limit that was reached, if any. A caller that shares the work
    between methods sets `cap`: at that count, iterations are refused but nothing is stopped.
    `presolve_time` is the part of the elapsed seconds that presolve took.
    """

    def __init__(self, time_limit=None, max_iter=None, log=None):
        self.start(time_limit, max_iter, log)

    cdef int start(self, time_limit, max_iter, log) except -1:
        self.started = seconds()
        self.deadline = INFINITY if time_limit is None else self.started + time_limit
        self.next_signal_check = self.started + SIGNAL_INTERVAL
        self.max_iter = LLONG_MAX if max_iter is None else min(max_iter, LLONG_MAX)
        self.cap = LLONG_MAX
        self.sink = log
        self.verbose = log is not None
        return 0

    def spend(self):
        """Count one iteration and return None, or return the status that forbids it."""
        if self.take():
            return None
        return self.stopped or Status.ITERATION_LIMIT

    cpdef double elapsed(self) noexcept:
        return seconds() - self.started

    def time_left(self):
        return max(self.deadline - seconds(), 0)

    def is_over(self):
        """Look at the clock and at Ctrl-C, without counting an iteration."""
        return self.expired()

    def raise_if_over(self):
        if self.expired():
            raise Stopped

    def inner(self, max_iter=None):
        """Return a silent budget with the same deadline, for a subproblem."""
        return _within(self, max_iter)

    def follow(self, Budget inner):
        """Stop if the subproblem ran out of time or was interrupted."""
        if inner.ended and inner.stopped != Status.ITERATION_LIMIT:
            self._end(inner.stopped)

    def log(self, line):
        if self.verbose:
            self.sink(line)

    def interrupt(self):
        self._end(Status.INTERRUPTED)

    cdef bint take(self) except -1 nogil:
        """Count one iteration, if the limits allow it."""
        if self.expired():
            return False
        if self.iterations >= self.max_iter:
            with gil:
                return not self._end(Status.ITERATION_LIMIT)
        if self.iterations >= self.cap:
            return False
        self.iterations += 1
        return True

    cdef bint expired(self) except -1 nogil:
        if self.ended:
            return True
        cdef double now = seconds()
        if now >= self.deadline:
            with gil:
                return self._end(Status.TIME_LIMIT)
        if now >= self.next_signal_check:
            self.next_signal_check = now + SIGNAL_INTERVAL
            with gil:
                try:
                    PyErr_CheckSignals()
                except KeyboardInterrupt:
                    if self.is_inner:
                        raise
                    return self._end(Status.INTERRUPTED)
                abandoned = cancellation.get()
                if abandoned is not None and abandoned.is_set():
                    return self._end(Status.INTERRUPTED)
        return False

    cdef bint report_due(self) noexcept nogil:
        """Tell whether to log this iteration: all of the first few, then one a second."""
        if not self.verbose:
            return False
        if self.iterations > ALWAYS_REPORTED and seconds() < self.next_report:
            return False
        self.next_report = seconds() + REPORT_INTERVAL
        return True

    cdef bint _end(self, status) except -1:
        self.stopped = status
        self.ended = True
        return True


def inner_budget(max_iter=None):
    """Return the budget for a subproblem of the solve in progress, if there is one."""
    return _within(in_progress.get(), max_iter)


cdef Budget _within(Budget outer, max_iter):
    """A subproblem ends when its solve does. It lets Ctrl-C through, which must end both."""
    cdef Budget budget = Budget(None, max_iter)
    budget.is_inner = True
    if outer is not None:
        budget.deadline = outer.deadline
        budget.next_signal_check = outer.next_signal_check
        budget.follow(outer)
    return budget
