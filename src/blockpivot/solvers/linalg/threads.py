"""How many threads a solve may use, and the team that shares one of its kernels.

A kernel splits its work so that every sum has the same order whichever member takes it, and so its
result does not depend on timing.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from threading import Lock, Thread
from typing import Any

from threadpoolctl import ThreadpoolController

_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_MOST_BY_DEFAULT = 8  # members wait for each other, which costs more with each one

_requested: ContextVar[int | None] = ContextVar("threads", default=None)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def team_size() -> int:
    """Return the `threads` option, or else the least of the limits that BLAS would heed."""
    if (requested := _requested.get()) is not None:
        return min(requested, cores())
    limits = [cores(), _MOST_BY_DEFAULT]
    for name in _VARIABLES:
        with suppress(ValueError):
            limits.append(int(os.environ.get(name, "").partition(",")[0]))
    if 1 not in limits:  # finding the libraries takes longer than many a solve
        limits += _blas.usual_counts()
    return min(limit for limit in limits if limit > 0)


@contextmanager
def thread_limit(threads: int) -> Iterator[None]:
    """Hold the kernels and BLAS to so many threads inside this block."""
    outer = _requested.set(threads)
    try:
        with _blas.limit(threads):
            yield
    finally:
        _requested.reset(outer)


def run_team(work: Callable[[int], None], abandon: Callable[[], None], size: int) -> None:
    """Call `work` with each member's number, and wait for all. Member 0 is the calling thread.

    Members take their tasks from one queue, so any of them can finish the work alone. If member 0
    raises, as at a time limit, `abandon` tells the others to leave.
    """
    others: list[Thread] = []
    with _blas.limit(1):
        try:
            with suppress(RuntimeError):  # the system may have no thread to spare
                for member in range(1, size):
                    thread = Thread(target=work, args=(member,), name="blockpivot")
                    others.append(thread)
                    thread.start()
            work(0)
        except BaseException:
            abandon()
            raise
        finally:
            _join(others)


def _join(threads: list[Thread]) -> None:
    """Wait even through Ctrl-C, since the members write to arrays that the caller goes on using."""
    pressed = False
    for thread in threads:
        # Bounded: each member is on its last task.
        while thread.is_alive():
            try:
                thread.join()
            except KeyboardInterrupt:
                pressed = True
    if pressed:
        raise KeyboardInterrupt


@cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _BLASThreads:
    """The count is one for the whole process, so it is the least that any solve asks for."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._limits: list[int] = []
        self._usual: list[int] = []

    def usual_counts(self) -> list[int]:
        with self._lock:
            return self._usual if self._limits else [each.num_threads for each in _libraries()]

    @contextmanager
    def limit(self, threads: int) -> Iterator[None]:
        with self._lock:
            if not self._limits:
                self._usual = [each.num_threads for each in _libraries()]
            self._limits.append(threads)
            self._apply()
        try:
            yield
        finally:
            with self._lock:
                self._limits.remove(threads)
                self._apply()

    def renew_lock(self) -> None:
        """A fork may copy the lock while another thread holds it."""
        self._lock = Lock()

    def _apply(self) -> None:
        for library, usual in zip(_libraries(), self._usual, strict=True):
            if (count := min([usual, *self._limits])) != library.num_threads:
                library.set_num_threads(count)


_blas = _BLASThreads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_blas.renew_lock)
