"""The answer to a nonlinear problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from blockpivot.models.result import Result
from blockpivot.models.status import Status


@dataclass(slots=True, eq=False, repr=False)
class NonlinearResult(Result):
    """A `Result` that also counts `evaluations`, and answers to the names that SciPy uses."""

    evaluations: int = 0
    _check: Callable[[Result], bool] | None = None

    def verify(self) -> bool:
        """Check the first-order conditions, or the certificate, again. This calls the functions."""
        return self._check is not None and self._check(self)

    @property
    def success(self) -> bool:
        return self.status in (Status.OPTIMAL, Status.LOCALLY_OPTIMAL)

    @property
    def fun(self) -> float | None:
        return self.objective

    @property
    def nit(self) -> int:
        return self.iterations

    @property
    def nfev(self) -> int:
        return self.evaluations

    def __getitem__(self, name: str) -> Any:
        try:
            return getattr(self, name)
        except AttributeError:
            raise KeyError(name) from None


def attach_best(error: BaseException, best: Result) -> None:
    error.best_result = best  # type: ignore[attr-defined]
    error.add_note("blockpivot: the best point so far is in this exception's best_result.")
