"""The one place where a method's findings become a `Result`."""

from typing import Any, TypeVar

from blockpivot.models.bilevel.problems import Bilevel
from blockpivot.models.cones.problem import SOCP
from blockpivot.models.inputs import Vector
from blockpivot.models.problems import Problem
from blockpivot.models.result import Result
from blockpivot.models.status import Status
from blockpivot.solvers.core.budget import Budget

AnyResult = TypeVar("AnyResult", bound=Result)


def new_result(
    kind: type[AnyResult],
    *,
    status: Status,
    message: str,
    method: str,
    budget: Budget,
    tol: float,
    problem: Problem | SOCP | Bilevel | None = None,
    x: Vector | None = None,
    objective: float | None = None,
    row_duals: Vector | None = None,
    bound_duals: Vector | None = None,
    certificate: Vector | None = None,
    residuals: dict[str, float] | None = None,
    **own_fields: Any,
) -> AnyResult:
    """Return a result with the budget's counts. `problem` and `tol` are kept for `verify()`."""
    return kind(
        status=status,
        message=message,
        x=x,
        objective=objective,
        row_duals=row_duals,
        bound_duals=bound_duals,
        certificate=certificate,
        residuals=residuals or {},
        method=method,
        iterations=budget.iterations,
        solve_time=budget.elapsed(),
        _problem=problem,
        _tol=tol,
        **own_fields,
    )
