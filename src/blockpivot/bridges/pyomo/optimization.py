"""Solve a model with an objective and bounds, as a QP or as least squares."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from blockpivot.bridges.pyomo.answer import SOLVED, Answer
from blockpivot.bridges.pyomo.box import Box
from blockpivot.bridges.pyomo.errors import ModelError, names
from blockpivot.bridges.pyomo.reading import ModelData
from blockpivot.models import QP, LeastSquares
from blockpivot.models.inputs import Vector
from blockpivot.models.status import Status
from blockpivot.solvers.dispatch import run
from blockpivot.solvers.settings import Settings


def require_bounds_only(model: ModelData) -> None:
    general = np.flatnonzero(model.constraints.body.lengths > 1)
    if len(general):
        raise ModelError(
            "general constraints are not supported in a model with an objective, only bounds; "
            "more than one unfixed variable appears in "
            + names(model.constraint_components[row] for row in general)
        )


def solve_optimization(
    model: ModelData, box: Box, settings: Settings, start: Vector | None
) -> Answer:
    problem, scale = _formulate(model, box)
    result = run(problem, replace(settings, warm_start=start))
    answer = Answer(model, result.status, result.message, [result])
    if result.status == Status.UNBOUNDED and result.certificate is not None:
        moving = names(model.variables.components[j] for j in np.flatnonzero(result.certificate))
        objective = model.objective_component.name
        return replace(answer, message=f"'{objective}' improves without limit along {moving}.")
    if result.x is None or result.status in (Status.UNBOUNDED, Status.FAILED):
        return answer
    if result.status not in SOLVED:
        return replace(answer, x=box.nearest(result.x))
    assert result.bound_duals is not None
    duals, reduced_costs = _share_multipliers(model, box, scale * result.bound_duals)
    return replace(answer, x=result.x, duals=duals, reduced_costs=reduced_costs)


def _formulate(model: ModelData, box: Box) -> tuple[QP | LeastSquares, float]:
    """Return a problem to minimise, and the factor from its gradient to the objective's."""
    objective = model.objective
    varying = objective.varying
    weights = model.sense * objective.weights[varying]
    left, right = objective.left[varying], objective.right[varying]

    # Squares of single variables give a diagonal Hessian, which loses nothing to squaring.
    if objective.is_square[varying].all() and (weights > 0).all() and (left.lengths > 1).any():
        largest = weights.max()
        roots = np.sqrt(weights / largest)
        C, d = sp.diags_array(roots) @ left.matrix, -roots * left.constant
        return LeastSquares(C, d, lb=box.lower, ub=box.upper), 2 * largest * model.sense

    half = left.matrix.T @ (sp.diags_array(weights) @ right.matrix)
    q = left.matrix.T @ (weights * right.constant) + right.matrix.T @ (weights * left.constant)
    return QP(half + half.T, q, lb=box.lower, ub=box.upper), model.sense


def _share_multipliers(model: ModelData, box: Box, gradient: Vector) -> tuple[Vector, Vector]:
    """Give each variable's multiplier to the Constraint that sets its active bound, or to rc."""
    source = np.where(model.sense * gradient > 0, box.lower_source, box.upper_source)
    by_constraint = source >= 0
    rows = source[by_constraint]
    _, coefficients = model.constraints.body.sole_terms()
    duals = np.zeros(len(coefficients))
    duals[rows] = gradient[by_constraint] / coefficients[rows]
    return duals, np.where(by_constraint, 0.0, gradient)
