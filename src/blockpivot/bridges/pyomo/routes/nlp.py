"""Solve a model with nonlinear terms and no pairs, as an NLP."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from blockpivot.bridges.pyomo.answers.answer import SOLVED, ModelAnswer
from blockpivot.bridges.pyomo.answers.violations import violations
from blockpivot.bridges.pyomo.errors import names
from blockpivot.bridges.pyomo.options import Request
from blockpivot.bridges.pyomo.read.box import Box
from blockpivot.bridges.pyomo.read.data import ModelData
from blockpivot.bridges.pyomo.read.nonlinear_terms import NonlinearTerms
from blockpivot.bridges.pyomo.routes.functions import functions_of, starting_domain
from blockpivot.bridges.pyomo.routes.programs import answer_from_result
from blockpivot.models.inputs import Indices, Mask, Vector
from blockpivot.models.nonlinear.problems import NLP
from blockpivot.models.status import Status
from blockpivot.solvers.dispatch.nonlinear import dispatch_nlp
from blockpivot.solvers.nonlinear.interior.warm_start import NLPCache
from blockpivot.solvers.nonlinear.nlp.start import NO_FINITE_START
from blockpivot.solvers.nonlinear.restarts import start_off_the_bounds


def solve_as_nlp(
    model: ModelData,
    nonlinear_terms: NonlinearTerms,
    box: Box,
    request: Request,
    cache: NLPCache | None,
) -> ModelAnswer:
    """Solve the model from its variables' values. Without an objective, feasible is optimal."""
    rows = model.general_rows
    domain = starting_domain(model, nonlinear_terms, box)
    functions = functions_of(model, nonlinear_terms, model.constraints[rows], domain, cache)
    problem = functions.program()
    result = dispatch_nlp(problem, request.settings, request.max_evaluations, cache=cache)
    functions.extend(result)
    answer = answer_from_result(result, model, box, rows, model.sense)
    if result.status in SOLVED and not model.objective.varying.any():
        return replace(answer, status=Status.OPTIMAL, message="The constraints hold.")
    if result.status == Status.LOCALLY_INFEASIBLE and result.x is not None:
        return replace(answer, message=result.message + violations(model, result.x))
    if result.message == NO_FINITE_START:
        return replace(answer, message=result.message + _undefined(model, problem, rows))
    return answer


def _undefined(model: ModelData, problem: NLP, rows: Indices) -> str:
    """Return a sentence that names what is not finite: beside the start too, if any such is."""
    domain = problem.domain
    at_start = _not_finite(problem, domain.start)
    beside_too = at_start & _not_finite(problem, start_off_the_bounds(domain))
    marked = beside_too if beside_too.any() else at_start
    components = list(model.conditions(rows[marked[:-1]]))
    if marked[-1]:
        components.append(model.objective_component)
    return f" See {names(components)}." if components else ""


@np.errstate(all="ignore")
def _not_finite(problem: NLP, x: Vector) -> Mask:
    """Mark the rows, and then the objective. A black box is not asked again."""
    moving = problem.domain.lb < problem.domain.ub
    slopes = sp.csr_array(problem.jacobian(x))[:, moving].sum(axis=1)
    objective = problem.objective(x) + problem.gradient(x)[moving].sum() if problem.gradient else 0
    return ~np.isfinite(np.append(problem.rows(x) + slopes, objective))
