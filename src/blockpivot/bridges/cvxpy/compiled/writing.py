"""Write an answer in CVXPY's statuses and signs."""

import warnings
from itertools import chain
from math import prod
from typing import Any

import cvxpy.settings as keys
import numpy as np
from cvxpy.constraints import SOC
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution, failure_solution

from blockpivot.bridges.cvxpy.compiled.answer import CompiledAnswer
from blockpivot.bridges.cvxpy.compiled.cones import rows_by_cone
from blockpivot.bridges.cvxpy.compiled.layout import Layout
from blockpivot.bridges.cvxpy.compiled.naming import listing, name_columns, name_rows
from blockpivot.bridges.cvxpy.compiled.program import value_at
from blockpivot.models.inputs import Vector
from blockpivot.models.problems import QP
from blockpivot.models.status import Status
from blockpivot.solvers.core.budget import Budget

STATUSES = {
    Status.OPTIMAL: keys.OPTIMAL,
    Status.LOCALLY_OPTIMAL: keys.OPTIMAL_INACCURATE,
    Status.INACCURATE: keys.OPTIMAL_INACCURATE,
    Status.INFEASIBLE: keys.INFEASIBLE,
    Status.UNBOUNDED: keys.UNBOUNDED,
    Status.TIME_LIMIT: keys.USER_LIMIT,
    Status.ITERATION_LIMIT: keys.USER_LIMIT,
    Status.INTERRUPTED: keys.USER_LIMIT,
}
# `optimal_inaccurate` says "nearly optimal", so a point further off than this is a failure.
_NEARLY_OPTIMAL = 1e-3


def is_nearly_optimal(residuals: dict[str, float]) -> bool:
    return bool(residuals) and all(error <= _NEARLY_OPTIMAL for error in residuals.values())


def write_solution(
    answer: CompiledAnswer, program: QP, offset: float, layout: Layout, budget: Budget
) -> Solution:
    """Return CVXPY's form of an answer, or raise SolverError if the solve failed."""
    status = _cvxpy_status(answer)
    message = explain(answer, program, layout)
    if answer.status == Status.LOCALLY_OPTIMAL:
        warnings.warn(f"BLOCKPIVOT: {message}", stacklevel=2)
    duals, on_bounds = answer.row_duals, answer.bound_duals
    attributes = {
        keys.SETUP_TIME: budget.presolve_time,
        keys.SOLVE_TIME: budget.elapsed() - budget.presolve_time,
        keys.NUM_ITERS: answer.iterations,
        keys.EXTRA_STATS: {
            "status": answer.status,
            "message": message,
            "method": answer.method,
            "residuals": answer.residuals,
            "bound_duals": None if on_bounds is None else layout.by_variable(on_bounds, dual=True),
            "ray": None if answer.ray is None else layout.by_variable(answer.ray),
        },
    }
    dual_values = {} if duals is None else constraint_duals(duals, layout.compiled)
    if answer.x is None:
        return failure_solution(status, attributes, dual_values)
    value = value_at(program, answer.x) + offset
    return Solution(status, value, {layout.compiled.x.id: answer.x}, dual_values, attributes)


def explain(answer: CompiledAnswer, program: QP, layout: Layout) -> str:
    """Return the answer's message, with the parts of the model that it is about."""
    if answer.status == Status.LOCALLY_OPTIMAL:
        return (
            "The objective is not convex, so this point meets the first-order conditions but may "
            "not be optimal. Check the matrices given to psd_wrap or assume_PSD."
        )
    if answer.ray is not None:
        names = listing(name_columns(layout, np.flatnonzero(answer.ray)))
        return f"The objective improves without limit along a ray{names and ' in ' + names}."
    if answer.status != Status.INFEASIBLE:
        return answer.message
    if answer.row_duals is None or answer.bound_duals is None:
        rows, columns = np.empty(0, np.intp), np.flatnonzero(program.lb > program.ub)
    else:
        rows, columns = np.flatnonzero(answer.row_duals), np.flatnonzero(answer.bound_duals)
    bounds = (f"the bounds of {name}" for name in name_columns(layout, columns))
    return f"No point satisfies these limits: {listing(chain(name_rows(layout, rows), bounds))}."


def _cvxpy_status(answer: CompiledAnswer) -> str:
    # CVXPY's own status for a failure would replace our message by a generic one.
    if answer.status == Status.INACCURATE and not is_nearly_optimal(answer.residuals):
        error = max(answer.residuals.values(), default=np.inf)
        raise SolverError(f"BLOCKPIVOT failed, with a residual of {error:.1e}. {answer.message}")
    status = STATUSES.get(answer.status)
    if status is None or (status in keys.SOLUTION_PRESENT and answer.x is None):
        raise SolverError(f"BLOCKPIVOT failed. {answer.message}")
    return status


def constraint_duals(duals: Vector, compiled: Any) -> dict[int, Any]:
    """Split the row duals by constraint. CVXPY's dual of an equality is minus its shadow price."""
    equalities, signed = compiled.cone_dims.zero, duals.copy()
    signed[:equalities] = 0.0 - duals[:equalities]
    by_constraint, start = {}, 0
    for constraint in compiled.constraints:
        if type(constraint) is SOC:
            part = signed[start + rows_by_cone(constraint).ravel()]
        else:
            part = signed[start : start + prod(constraint.shape)]
        by_constraint[constraint.id] = part.item() if len(part) == 1 else part
        start += len(part)
    return by_constraint
