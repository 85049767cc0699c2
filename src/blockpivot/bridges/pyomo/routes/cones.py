"""Solve a model whose nonlinear parts are all second-order cones, as an SOCP."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from blockpivot.bridges.pyomo.answers.answer import STOPPED, ModelAnswer
from blockpivot.bridges.pyomo.errors import names
from blockpivot.bridges.pyomo.read.box import Box
from blockpivot.bridges.pyomo.read.cones import (
    OBJECTIVE,
    Cones,
    find_cones,
    linear_rows,
    plain_objective,
)
from blockpivot.bridges.pyomo.read.data import ModelData
from blockpivot.bridges.pyomo.read.nonlinear_terms import Extension
from blockpivot.bridges.pyomo.routes.programs import answer_from_result, conflict, program_of
from blockpivot.models.cones.problem import SOCP
from blockpivot.models.cones.result import ConeResult
from blockpivot.models.inputs import Mask, Matrix, Vector
from blockpivot.models.messages import message_for
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import as_csr, csr_of
from blockpivot.models.status import Status
from blockpivot.models.tolerances import ROUNDING
from blockpivot.models.verification.rows import bound_multipliers
from blockpivot.solvers.core.convexity import is_convex
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.core.stopping import until_over
from blockpivot.solvers.dispatch.cones import solve_cones

SETTLED = (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED, *STOPPED)
# A cone that holds to tol makes its square hold to twice that, and its parts may be several.
_MARGIN = 10


def solve_as_cones(model: ModelData, box: Box, settings: Settings) -> ModelAnswer | None:
    """Return None unless the model is convex by its cones.

    A rotated cone whose factors are far apart loses digits, so it is scaled by the first answer and
    solved again if that answer misses the Constraints as they were written.
    """
    if (objective := plain_objective(model)) is None:
        return None
    budget, answer, near = settings.budget(), None, None
    rows = model.constraints[linear_rows(model)]
    plain = program_of(objective, model.sense, rows, box.lower, box.upper)
    for _ in range(2):
        cones = None
        with until_over(budget):
            cones = find_cones(model, box, near) if answer or is_convex(plain) else None
        if cones is None and budget.stopped:
            return ModelAnswer(model, budget.stopped, message_for(budget.stopped))
        if cones is None:
            break
        problem = _with_cones(plain, model.variable_count, cones)
        result = solve_cones(problem, settings, budget)
        answer, near = _answer(result, problem, model, box, cones, settings.tol), result.x
        if answer.status in SETTLED or near is None or not cones.has_rotated:
            break
    return answer


def _with_cones(p: QP, n: int, cones: Cones) -> SOCP:
    width, P, A = len(cones.costs), as_csr(p.P), as_csr(p.A)
    starts = np.pad(P.indptr[: n + 1], (0, width - n), "edge")
    return SOCP(
        _resized(p.q, n, width) + cones.costs,
        cones.matrix,
        cones.constant,
        cones.sizes,
        P=csr_of(P.data, P.indices, starts, (width, width)),
        A=_with_width(A, width),
        row_lb=p.row_lb,
        row_ub=p.row_ub,
        lb=_resized(p.lb, n, width, -np.inf),
        ub=_resized(p.ub, n, width, np.inf),
    )


def _with_width(A: Matrix, width: int) -> Matrix:
    return csr_of(A.data, A.indices, A.indptr, (A.shape[0], width))


def _resized(vector: Vector, n: int, size: int, filler: float = 0.0) -> Vector:
    """Keep the entries for the model's own variables. Terms and new variables come after them."""
    return np.append(vector[:n], np.full(size - n, filler))


def _answer(
    result: ConeResult, problem: SOCP, model: ModelData, box: Box, cones: Cones, tol: float
) -> ModelAnswer:
    terms, n, size = model.nonlinear_terms, model.variable_count, len(box.lower)
    assert terms is not None
    rows, heads, own = linear_rows(model), cones.sizes.cumsum() - cones.sizes, replace(result)
    if result.status == Status.INFEASIBLE and (y := result.certificate) is not None:
        on_bounds = bound_multipliers(sp.vstack([as_csr(problem.A), as_csr(problem.G)], "csr"), y)
        owners = cones.owners[(y[len(rows) :][heads] != 0) & (cones.owners != OBJECTIVE)]
        named = np.union1d(rows[y[: len(rows)] != 0], owners)
        message = conflict(model, box, named, _resized(on_bounds, n, size))
        return ModelAnswer(model, result.status, message, [result])
    if result.x is not None:
        own.x = Extension(terms, np.arange(size - n)).at(result.x[:n])
    if result.bound_duals is not None:
        own.bound_duals = _resized(result.bound_duals, n, size)
    if result.certificate is not None:
        own.certificate = result.certificate[:n]
    answer = replace(answer_from_result(own, model, box, rows, model.sense), runs=[result])
    if answer.duals is None or answer.x is None:
        return answer
    if not (np.isfinite(answer.x).all() and _holds(model, answer.x, tol)):
        message = "The cones hold, but not the Constraints as they were written."
        return ModelAnswer(model, Status.INACCURATE, message, [result], answer.x)

    assert result.cone_duals is not None and result.x is not None
    t = (problem.G @ result.x + problem.h)[heads]
    t_terms = (abs(problem.G) @ abs(result.x) + abs(problem.h))[heads]
    # The derivative of |u|^2 - t^2 is 2t times that of |u| - t, and so vanishes at the apex.
    at_apex: Mask = cones.is_squared & (t <= ROUNDING * t_terms)
    slopes = cones.weights * np.where(cones.is_squared, 2 * t, 1.0)
    prices, has_dual = result.cone_duals[heads], (cones.weights != 0) & ~at_apex
    answer.duals[cones.owners[has_dual]] = -model.sense * prices[has_dual] / slopes[has_dual]
    if (lost := cones.owners[at_apex & (prices > 0)]).size:
        remark = (
            f" Both sides of {names(model.conditions(lost))} vanish, so no multiplier may exist, "
            "and the dual is given as 0. With sqrt it has one."
        )
        return replace(answer, message=answer.message + remark)
    return answer


def _holds(model: ModelData, x: Vector, tol: float) -> bool:
    """Each variable counts as at least 1 in size, as in the audit."""
    return not model.constraints.broken(x, np.maximum(abs(x), 1), _MARGIN * tol).any()
