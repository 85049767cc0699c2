"""Solve a model without pairs, as an LP, a QP or least squares."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from blockpivot.bridges.pyomo.answers.answer import SOLVED, STOPPED, ModelAnswer
from blockpivot.bridges.pyomo.read.box import Box
from blockpivot.bridges.pyomo.read.data import ModelData
from blockpivot.bridges.pyomo.routes.programs import answer_from_result, quadratic_program
from blockpivot.bridges.pyomo.routes.residuals import (
    is_blurred,
    wide_squares,
    with_residual_variables,
)
from blockpivot.models import QP, LeastSquares
from blockpivot.models.inputs import Indices, Vector
from blockpivot.models.status import Status
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.dispatch.matrices import solve_problem
from blockpivot.solvers.driver.warm_start import WarmStartCache


def solve_as_qp(
    model: ModelData,
    box: Box,
    settings: Settings,
    start: Vector | None,
    cache: WarmStartCache | None,
) -> ModelAnswer:
    """Solve the model, and again with its squares unexpanded if expanding them cost accuracy."""
    rows = model.general_rows
    problem, scale = _formulate(model, box, rows)
    # As for any nonconvex model, the variables' values say where to look.
    values, guess = model.variables.current_values(), None
    if start is None and isinstance(problem, QP) and (is_set := np.isfinite(values)).any():
        guess = box.nearest(np.where(is_set, values, 0.0))
    result = solve_problem(problem, replace(settings, warm_start=start, guess=guess), cache)
    if result.status == Status.LOCALLY_OPTIMAL and guess is not None and settings.method != "auto":
        left = settings.after(result.iterations, result.solve_time)
        second = solve_problem(problem, replace(left, warm_start=guess), cache)
        if second.status == result.status and (second.objective or 0) < (result.objective or 0):
            result = second
    answer = answer_from_result(result, model, box, rows, scale)
    if isinstance(problem, QP) and settings.method == "auto" and _needs_residuals(answer, settings):
        return _solve_with_residuals(answer, box, settings)
    return answer


def _needs_residuals(answer: ModelAnswer, settings: Settings) -> bool:
    """Tell whether expanding the squares may have blurred the answer, or prevented one."""
    objective = answer.model.objective
    if not wide_squares(objective).any():
        return False
    if answer.status in SOLVED and answer.x is not None:
        return is_blurred(objective, answer.x, settings.tol)
    return answer.status in (Status.INACCURATE, Status.FAILED, Status.UNBOUNDED)


def _solve_with_residuals(first: ModelAnswer, box: Box, settings: Settings) -> ModelAnswer:
    """Solve again with the squares unexpanded, from the first answer's point."""
    model, larger = first.model, with_residual_variables(first.model)
    n, m = len(box.lower), len(model.constraint_components)
    wide = wide_squares(model.objective)
    start = None if first.x is None else np.append(first.x, model.objective.left[wide].at(first.x))
    left = settings.after(first.runs[0].iterations, first.runs[0].solve_time)
    rows, box = larger.general_rows, box.extended(int(wide.sum()))
    problem = quadratic_program(larger, box, rows)
    result = solve_problem(problem, replace(left, warm_start=start))
    second, runs = answer_from_result(result, larger, box, rows, model.sense), [*first.runs, result]
    if second.status in SOLVED:
        assert second.x is not None and second.duals is not None
        assert second.reduced_costs is not None
        x, duals, reduced_costs = second.x[:n], second.duals[:m], second.reduced_costs[:n]
        return ModelAnswer(model, second.status, second.message, runs, x, duals, reduced_costs)
    if second.status in STOPPED:
        return ModelAnswer(model, second.status, second.message, runs, first.x)
    if first.status in SOLVED and (model.objective.varying & ~wide).any():
        message = (
            f"Rounding in the large squares of '{model.objective_component.name}' may hide its "
            "other terms. Lower their weights, or move the origin nearer to the solution."
        )
        return ModelAnswer(model, Status.INACCURATE, message, runs, first.x)
    return replace(first, runs=runs[::-1])  # the last run is the one that is reported


def _formulate(model: ModelData, box: Box, rows: Indices) -> tuple[QP | LeastSquares, float]:
    """Return a problem to minimise, and the factor from its gradient to the objective's."""
    objective = model.objective
    varying = objective.varying
    weights = model.sense * objective.weights[varying]
    left = objective.left[varying]

    # Squares of single variables give a diagonal Hessian, which loses nothing to squaring.
    squares = objective.is_square[varying].all() and (weights > 0).all()
    if squares and (left.lengths > 1).any() and not len(rows):
        largest = weights.max()
        roots = np.sqrt(weights / largest)
        C, d = sp.diags_array(roots) @ left.matrix, -roots * left.constant
        return LeastSquares(C, d, lb=box.lower, ub=box.upper), 2 * largest * model.sense

    return quadratic_program(model, box, rows), model.sense
