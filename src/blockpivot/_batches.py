"""Solve many independent problems on any `concurrent.futures` executor."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack
from itertools import islice
from numbers import Integral
from threading import Event
from time import perf_counter
from typing import Any
from uuid import uuid4

from blockpivot._api import solve
from blockpivot._snapshots import Snapshots
from blockpivot._structures import pushover
from blockpivot.models.cones.problem import SOCP
from blockpivot.models.problems import Problem
from blockpivot.models.result import Result
from blockpivot.models.status import Status
from blockpivot.models.structures.frame import Frame
from blockpivot.solvers.core.budget import cancellation
from blockpivot.solvers.dispatch.options import read_options
from blockpivot.solvers.linalg.threads import cores, thread_limit

# A chunk should outlast the cost of sending it, which is some milliseconds on a cluster.
_CHUNK_SECONDS = 0.1
_LARGEST_CHUNK = 256  # bounds the memory that is read ahead, however quick the solves are
_GROWTH = 8  # the most that one chunk's time may enlarge the next, since it may have been lucky
_PENDING_PER_CORE = 4  # keeps the workers busy while the oldest chunk is awaited
_CLOCK_TICK = 1e-9  # seconds; a coarse clock can report none at all


def solve_many(
    problems: Iterable[Any],
    executor: Executor | None = None,
    *,
    chunk_size: int | None = None,
    max_pending: int | None = None,
    progress: bool = False,
    **options: Any,
) -> Iterator[Any]:
    """Return an iterator over the results, in the order of the problems.

    A problem is anything that `solve` takes, a Frame to push over, or a function to call with the
    options. One that raises gets a result with the status `failed`, and the error as its message.
    A generator may reuse its data: each of its problems is copied as it is read.

    `executor` is by default a thread for each core. At most `max_pending` chunks of `chunk_size`
    problems are read ahead: by default four for each core here, of about 0.1 s each. Since
    the workers fill the cores, each solve has one thread unless `threads` says otherwise.
    """
    read_options(options)
    for name, count in (("chunk_size", chunk_size), ("max_pending", max_pending)):
        if count is not None and not (isinstance(count, Integral) and count >= 1):
            raise ValueError(f"{name} must be an integer, 1 or more, not {count!r}")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures executor, not {executor!r}")
    snapshots, source = Snapshots(), iter(problems)
    if type(problems) not in (list, tuple):  # reading these runs no code that could change data
        source = map(snapshots.take, source)
    most = max_pending or _PENDING_PER_CORE * cores()
    batch = _Batch(source, snapshots.take(options), chunk_size, most)
    results = batch.results(executor)
    if progress:
        return _with_bar(results, len(problems) if isinstance(problems, Sized) else None)
    return results


class _Batch:
    """Feeds an executor with chunks of problems, sized by how long the last one took."""

    def __init__(
        self, problems: Iterator[Any], options: dict[str, Any], size: int | None, most: int
    ) -> None:
        self._problems, self._options, self._most = problems, options, most
        self._size, self._adapts = size or 1, size is None
        self._pending: deque[tuple[list[Any], Future[Any]]] = deque()
        self._source_error: Exception | None = None

    def results(self, executor: Executor | None) -> Iterator[Any]:
        with ExitStack() as stack:
            if executor is None:
                abandoned = Event()
                pool = ThreadPoolExecutor(cores(), "blockpivot", cancellation.set, (abandoned,))
                executor = stack.enter_context(pool)
                stack.callback(abandoned.set)
            stack.callback(self._cancel)
            # Watched: Ctrl-C ends the wait for a chunk, and each solve has its own time limit.
            while self._fill(executor):
                chunk, future = self._pending[0]
                results = self._collect(executor, chunk, future)
                self._pending.popleft()
                yield from results
        if self._source_error:
            raise self._source_error

    def _fill(self, executor: Executor) -> bool:
        """Submit chunks until enough are pending, and tell whether any is."""
        # Bounded: each turn adds a chunk.
        while len(self._pending) < self._most and not self._source_error:
            chunk: list[Any] = []
            try:
                chunk += islice(self._problems, self._size)
            except Exception as error:  # it is raised after the results that came before it
                self._source_error = error
            if not chunk:
                break
            self._pending.append((chunk, self._submit(executor, chunk)))
        return bool(self._pending)

    def _submit(self, executor: Executor, chunk: list[Any]) -> Future[Any]:
        """Submit a chunk. If the executor refuses it, the future holds that error."""
        try:
            return executor.submit(_solve_chunk, _Chunk(chunk, self._options))
        except Exception as error:
            refused: Future[Any] = Future()
            refused.set_exception(error)
            return refused

    def _collect(self, executor: Executor, chunk: list[Any], future: Future[Any]) -> list[Any]:
        """Wait for a chunk's results, and fit the size of later chunks to its time."""
        try:
            results, seconds = future.result()
        except Exception as error:
            if len(chunk) == 1:
                return [_failure(error)]
            # A problem that cannot be sent, or that ends its worker, should fail alone.
            alone = [([problem], self._submit(executor, [problem])) for problem in chunk]
            return [self._collect(executor, *each)[0] for each in alone]
        if self._adapts:
            fitting = len(chunk) * min(_GROWTH, _CHUNK_SECONDS / max(seconds, _CLOCK_TICK))
            self._size = int(min(max(fitting, 1), _LARGEST_CHUNK))
        for problem, result in zip(chunk, results, strict=True):
            if isinstance(problem, Problem | SOCP):
                result._problem = problem
        return results

    def _cancel(self) -> None:
        for _, future in self._pending:
            future.cancel()


class _Chunk:
    """One task for an executor. It equals no other, however alike their problems look.

    Dask and other caching executors run equal tasks once, but a function may draw its own case.
    """

    def __init__(self, problems: list[Any], options: dict[str, Any]) -> None:
        self.problems, self.options, self.name = problems, options, uuid4().hex

    def __dask_tokenize__(self) -> str:
        """Spare Dask the hashing of every matrix."""
        return self.name


class _Failure(Result):
    """It stands for a result of any kind, so whatever that would have is None."""

    def __getattr__(self, name: str) -> None:
        if name.startswith("_"):
            raise AttributeError(name)


def _solve_chunk(chunk: _Chunk) -> tuple[list[Any], float]:
    began = perf_counter()
    with thread_limit(chunk.options.get("threads") or 1):
        results = [_solve_one(each, chunk.options) for each in chunk.problems]
    return results, perf_counter() - began


def _solve_one(problem: Any, options: dict[str, Any]) -> Any:
    try:
        if callable(problem):
            return problem(**options)
        method: Callable[..., Any] = pushover if isinstance(problem, Frame) else solve
        result = method(problem, **options)
    except Exception as error:
        return _failure(error)
    if isinstance(problem, Problem | SOCP):
        result._problem = None  # the caller has it, so it need not travel back
    return result


def _failure(error: Exception) -> Result:
    message = f"{type(error).__name__}: {error}"
    return _Failure(
        status=Status.FAILED,
        message=message,
        x=None,
        objective=None,
        row_duals=None,
        bound_duals=None,
        certificate=None,
        residuals={},
        method="",
        iterations=0,
        solve_time=0.0,
        _problem=None,
        _tol=0.0,
    )


def _with_bar(results: Iterator[Any], total: int | None) -> Iterator[Any]:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("the bar needs tqdm; install blockpivot's 'progress' extra") from error
    return iter(tqdm(results, total=total, unit="solve"))
