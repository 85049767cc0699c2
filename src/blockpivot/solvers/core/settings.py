"""The options that every solve takes. `solvers/dispatch/options.py` reads and checks them."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import ArrayLike

from blockpivot.models.inputs import Vector
from blockpivot.models.result import Result
from blockpivot.solvers.core.budget import Budget

DEFAULT_TOL = 1e-9  # what block pivots reach on all but very ill-conditioned data


@dataclass(frozen=True, kw_only=True, slots=True, eq=False)
class Settings:
    """`blockpivot.solve` documents the options; `log` and `tol_given` are derived from them."""

    method: str = "auto"
    tol: float = DEFAULT_TOL
    time_limit: float | None = None
    max_iter: int | None = None
    threads: int | None = None
    warm_start: Result | ArrayLike | None = None
    verbose: bool = False
    parameters: Mapping[str, Any] | None = None
    log: Callable[[str], None] | None = None
    tol_given: bool = False
    guess: Vector | None = None
    """Where `auto` looks for a minimum of a nonconvex QP. A convex one ignores it."""
    whole: Budget | None = None
    """That of a larger task, whose deadline holds too, however long the gaps between solves."""

    def require_method(self, kind: str, names: Collection[str]) -> None:
        if self.method not in names:
            raise ValueError(
                f"method {self.method!r} does not solve {kind}; choose from {', '.join(names)}"
            )

    def after(self, iterations: int, seconds: float) -> "Settings":
        """Return the settings with what is left of their limits."""
        return replace(
            self,
            time_limit=None if self.time_limit is None else max(self.time_limit - seconds, 0),
            max_iter=None if self.max_iter is None else max(self.max_iter - iterations, 0),
        )

    def budget(self, default_iterations: int | None = None) -> Budget:
        """Start the clock."""
        limit, most = self.time_limit, self.max_iter
        if limit is not None and self.whole is not None:
            limit = min(limit, self.whole.time_left())
        return Budget(limit, default_iterations if most is None else most, self.log)

    def on_clock_of(self, whole: Budget) -> "Settings":
        """Return settings whose time limit is that of a larger task, which has begun."""
        if self.time_limit is None:
            return self
        return replace(self, time_limit=whole.time_left(), whole=whole)
