"""What the routes with an objective share: a model's QP, and the way back from a result."""

from dataclasses import replace

import numpy as np

from blockpivot.bridges.pyomo.answers.answer import SOLVED, ModelAnswer
from blockpivot.bridges.pyomo.errors import names
from blockpivot.bridges.pyomo.read.box import Box
from blockpivot.bridges.pyomo.read.data import ModelData
from blockpivot.bridges.pyomo.read.objective import Quadratic
from blockpivot.models import QP
from blockpivot.models.affine_rows import AffineRows, Ranges
from blockpivot.models.inputs import Indices, Vector
from blockpivot.models.result import Result
from blockpivot.models.status import Status
from blockpivot.models.verification.rows import bound_multipliers


def answer_from_result(
    result: Result, model: ModelData, box: Box, rows: Indices, scale: float
) -> ModelAnswer:
    """Read the result for the general `rows`; `scale` turns its gradient into the objective's."""
    answer = ModelAnswer(model, result.status, result.message, [result])
    if result.status == Status.INFEASIBLE and result.certificate is not None:
        on_bounds = bound_multipliers(model.constraints.body.matrix[rows], result.certificate)
        named = rows[result.certificate != 0]
        return replace(answer, message=conflict(model, box, named, on_bounds))
    if result.status == Status.UNBOUNDED and result.certificate is not None:
        moving = names(model.variables.components[j] for j in np.flatnonzero(result.certificate))
        objective = model.objective_component.name
        return replace(answer, message=f"'{objective}' improves without limit along {moving}.")
    if result.x is None or result.status in (Status.UNBOUNDED, Status.FAILED):
        return answer
    if result.status not in SOLVED:
        return replace(answer, x=box.nearest(result.x))
    assert result.bound_duals is not None and result.row_duals is not None
    duals, reduced_costs = _share_multipliers(model, box, scale * result.bound_duals)
    duals[rows] = scale * result.row_duals
    return replace(answer, x=result.x, duals=duals, reduced_costs=reduced_costs)


def conflict(model: ModelData, box: Box, rows: Indices, weights: Vector) -> str:
    """Name the Constraints that a Farkas vector adds up, and the bounds that it gives weights."""
    columns = np.flatnonzero(weights)
    sources = np.where(weights > 0, box.lower_source, box.upper_source)[columns]
    named = names(model.conditions(np.append(rows, sources[sources >= 0])))
    bounded = names(model.variables.components[j] for j in columns[sources < 0])
    return f"No point satisfies {named}{bounded and ' and the bounds of ' + bounded}."


def quadratic_program(model: ModelData, box: Box, rows: Indices) -> QP:
    """Return the model's QP with these Constraints as its rows, and the box as its bounds."""
    return program_of(model.objective, model.sense, model.constraints[rows], box.lower, box.upper)


def program_of(objective: Quadratic, sense: int, rows: Ranges, lb: Vector, ub: Vector) -> QP:
    """Return the problem of minimising sense * objective."""
    P, q = sense * objective.hessian(), sense * objective.slope_at(np.zeros(len(lb)))
    row_lb, row_ub = (_less_constant(side, rows.body) for side in (rows.lower, rows.upper))
    return QP(
        P, q, A=rows.body.matrix, row_lb=row_lb, row_ub=np.maximum(row_lb, row_ub), lb=lb, ub=ub
    )


def _less_constant(limits: Vector, body: AffineRows) -> Vector:
    """Move the body's constant into some limits, with zero where only rounding is left."""
    finite = np.isfinite(limits)
    return np.where(finite, -body.minus(np.where(finite, limits, 0.0)).constant, limits)


def _share_multipliers(model: ModelData, box: Box, gradient: Vector) -> tuple[Vector, Vector]:
    """Give each variable's multiplier to the Constraint that sets its active bound, or to rc."""
    source = np.where(model.sense * gradient > 0, box.lower_source, box.upper_source)
    by_constraint = source >= 0
    duals = np.zeros(len(model.constraints.lower))
    if not by_constraint.any():
        return duals, gradient
    rows = source[by_constraint]
    _, coefficients = model.constraints.body.sole_terms()
    duals[rows] = gradient[by_constraint] / coefficients[rows]
    return duals, np.where(by_constraint, 0.0, gradient)
