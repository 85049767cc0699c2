"""Stop work that is handed no budget when the solve in progress runs out of time."""

from collections.abc import Iterator
from contextlib import contextmanager

from blockpivot.solvers.budget import Abandoned, Budget, in_progress


@contextmanager
def watched_by(budget: Budget) -> Iterator[None]:
    """Make this the budget that `check_deadline` and the factorizations look at."""
    outer = in_progress.set(budget)
    try:
        yield
    finally:
        in_progress.reset(outer)


def check_deadline() -> None:
    """Raise `Abandoned` if the solve in progress is out of time or was interrupted."""
    budget = in_progress.get()
    if budget is not None and budget.is_over():
        raise Abandoned
