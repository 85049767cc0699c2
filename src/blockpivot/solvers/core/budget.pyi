from collections.abc import Callable
from contextvars import ContextVar
from threading import Event

from blockpivot.models.inputs import Vector
from blockpivot.models.status import Status

cancellation: ContextVar[Event | None]

class Stopped(BaseException):
    message: str
    status: Status | None
    ray: Vector | None
    def __init__(
        self, message: str = "", *, status: Status | None = None, ray: Vector | None = None
    ) -> None: ...

class Budget:
    iterations: int
    verbose: bool
    stopped: Status | None
    cap: int
    presolve_time: float
    def __init__(
        self,
        time_limit: float | None = None,
        max_iter: int | None = None,
        log: Callable[[str], None] | None = None,
    ) -> None: ...
    def spend(self) -> Status | None:
        """Count one iteration and return None, or return the status that forbids it."""
    def time_left(self) -> float: ...
    def is_over(self) -> bool: ...
    def raise_if_over(self) -> None: ...
    def inner(self, max_iter: int | None = None) -> Budget: ...
    def follow(self, inner: Budget) -> None: ...
    def elapsed(self) -> float: ...
    def log(self, line: str) -> None: ...
    def interrupt(self) -> None: ...

def advance_clock(by: float) -> None: ...
def inner_budget(max_iter: int | None = None) -> Budget: ...
