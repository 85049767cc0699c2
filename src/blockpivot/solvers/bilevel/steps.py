"""What `max_iter` counts in a program with pairs.

For a QP it counts relaxations and pieces. One of those can take thousands of steps in a nonlinear
program, so there the steps count too. The methods that serve both ask here.
"""

from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.settings import Settings


class StepBudget(Budget):
    """A budget that is charged with its subproblems' steps."""

    most: int | None = None

    @classmethod
    def of(cls, settings: Settings) -> "StepBudget":
        limit = None if settings.time_limit is None else settings.budget().time_left()
        budget = cls(limit, settings.max_iter, settings.log)
        budget.most = settings.max_iter
        return budget


def steps_allowed(budget: Budget, wanted: int) -> int:
    """Return how many of the steps that a subproblem wants are left."""
    if isinstance(budget, StepBudget) and budget.most is not None:
        return min(wanted, budget.most - budget.iterations)
    return wanted


def charge_steps(budget: Budget, steps: int) -> None:
    """Count a subproblem's steps. If they were the last, the next `spend` ends the solve."""
    if isinstance(budget, StepBudget):
        for _ in range(steps_allowed(budget, steps)):
            budget.spend()
