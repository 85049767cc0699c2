"""Solve a square model of nonlinear pairs and equalities as an MCP."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from blockpivot.bridges.pyomo.answers.answer import ModelAnswer, with_pair_multipliers
from blockpivot.bridges.pyomo.answers.side_conditions import (
    BOUNDS_ARE_APART,
    missed_side_conditions,
)
from blockpivot.bridges.pyomo.errors import names
from blockpivot.bridges.pyomo.options import Request
from blockpivot.bridges.pyomo.read.box import Box
from blockpivot.bridges.pyomo.read.conditions import (
    padded_square,
    square_conditions,
    terms_of_conditions,
)
from blockpivot.bridges.pyomo.read.data import ModelData
from blockpivot.bridges.pyomo.read.nonlinear_terms import Extension, NonlinearTerms
from blockpivot.bridges.pyomo.routes.functions import starting_domain
from blockpivot.models import LCP
from blockpivot.models.affine_rows import LARGEST_STAKE, POINT_ROUNDING
from blockpivot.models.inputs import Mask, Matrix, Vector
from blockpivot.models.nonlinear.differences import differenced
from blockpivot.models.nonlinear.problems import MCP, Domain
from blockpivot.models.result import Result
from blockpivot.models.status import Status
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.dispatch.nonlinear import dispatch_mcp
from blockpivot.solvers.reductions.square_system.chain_rule import ChainRule
from blockpivot.solvers.reductions.square_system.system import formulate

# Slopes are taken between these shares of a step unit from the start, because a start is often a
# special point, such as 0, where some of them vanish or tie.
_OFFSETS = (0.01, 0.02)
_SECOND_RUN = 200  # iterations: it only explains a failure, so it gets no long series of restarts


def solve_as_mcp(
    model: ModelData, nonlinear_terms: NonlinearTerms, box: Box, request: Request
) -> ModelAnswer:
    """Solve the model's square system, and check the solution against the rest of the model.

    The variables' own bounds are no part of any pair. They only keep the iterates in the functions'
    domain.
    """
    # Arrange the system as if each nonlinear term were linear, with its slopes near the start.
    n, size = nonlinear_terms.n, len(box.lower)
    terms, reach = terms_of_conditions(model, nonlinear_terms)
    within = starting_domain(model, nonlinear_terms, box)
    conditions = square_conditions(model, reach)
    with np.errstate(all="ignore"):
        rest = np.nan_to_num(terms.at(within.start), posinf=0, neginf=0)
        system = formulate(conditions, padded_square(_typical_slopes(terms, within)))
    assert system.functions is not None
    functions, columns, linear = system.functions, system.columns, system.problem
    added = system.added.shape[0]

    def function(z: Vector) -> Vector:
        values = system.spread(z, rest)
        values[:size] = terms.at(values[:n])
        return functions @ values + linear.q

    # An added variable is a column of its own, with a slope of 1.
    chain_rule = ChainRule(functions, _with_identity(reach, added), columns)

    def jacobian(z: Vector) -> Matrix:
        return chain_rule(
            np.append(terms.jacobian(system.spread(z, rest)[:n]).data, np.ones(added))
        )

    # Solve it within both the pairs' limits and the variables' bounds.
    lower = np.maximum(linear.lb, np.pad(box.lower, (0, added), constant_values=-np.inf)[columns])
    upper = np.minimum(linear.ub, np.pad(box.upper, (0, added), constant_values=np.inf)[columns])
    if (crossed := lower > upper).any():
        pair = names(model.conditions(system.owners[crossed]))
        return ModelAnswer(
            model, Status.INFEASIBLE, f"No point within the bounds satisfies {pair}."
        )
    domain = Domain(np.clip(system.from_model(rest), lower, upper), lower, upper)
    slopes = jacobian if terms.order else differenced(function, domain)
    runs = _runs(MCP(domain, function, slopes, linear.lb, linear.ub), request.settings)
    result, tol = runs[-1] if runs[-1].status == Status.OPTIMAL else runs[0], request.settings.tol
    answer = ModelAnswer(model, result.status, result.message, runs)
    if runs[-1].status in (Status.TIME_LIMIT, Status.INTERRUPTED):
        answer = replace(answer, status=runs[-1].status, message=runs[-1].message)
    if result.x is None or result.status == Status.FAILED:
        return answer
    x = terms.at(system.spread(result.x, rest)[:n])
    if system.slacks:
        system.slacks.restore(x, tol)
    if answer.status != Status.OPTIMAL:
        return replace(answer, x=x)

    # A solution may lean on none of the variables' own bounds, and must meet the side conditions.
    z = result.x
    held = ((z == lower) & (lower > linear.lb)) | ((z == upper) & (upper < linear.ub))
    if held.any() and (missed := _held_back(z, function(z), slopes(z), linear, result._tol)).any():
        blocked = missed & held if (missed & held).any() else held
        variables = names(model.variables.components[j] for j in columns[blocked])
        message = (
            f"The bounds of {variables} keep the best point from solving "
            f"{names(model.conditions(np.unique(system.owners[missed])))}. {BOUNDS_ARE_APART}"
        )
        if result is runs[0]:
            return replace(answer, status=Status.INACCURATE, message=message, x=x)
        return replace(answer, status=Status.FAILED, message=message)
    least = np.pad(within.least_sizes, (0, size - n))
    faults = missed_side_conditions(model, conditions, x, tol, least)
    if faults:
        message = (
            f"A solution of the pairs and equalities breaks {names(faults)}. Try another start."
        )
        return replace(answer, status=Status.FAILED, message=message)
    return with_pair_multipliers(replace(answer, x=box.nearest(x)), tol)


def _runs(problem: MCP, settings: Settings) -> list[Result]:
    """Solve the problem. If that fails, solve it with the Vars' own bounds as the pairs' limits.

    That solution shows which of those bounds are in the way. A run that used up the iterations that
    the user allowed has not failed.
    """
    first, domain = dispatch_mcp(problem, settings), problem.domain
    gave_up = first.status == Status.ITERATION_LIMIT and settings.max_iter is None
    is_confined = ((domain.lb > problem.lb) | (domain.ub < problem.ub)).any()
    if not (is_confined and (gave_up or first.status == Status.FAILED)):
        return [first]
    left = settings.after(first.iterations, first.solve_time)
    left = replace(left, max_iter=_SECOND_RUN if left.max_iter is None else left.max_iter)
    return [first, dispatch_mcp(replace(problem, lb=domain.lb, ub=domain.ub), left)]


def _held_back(z: Vector, values: Vector, slopes: Matrix, limits: LCP, tol: float) -> Mask:
    """Mark the conditions that a point on a Var's own bound misses by more than its error."""
    missed = np.where(values > 0, values * (z > limits.lb), -values * (z < limits.ub))
    error_in_z = tol * LARGEST_STAKE + POINT_ROUNDING * abs(z)
    return missed > abs(slopes) @ error_in_z


def _typical_slopes(terms: Extension, domain: Domain) -> Matrix:
    """Return derivatives near the start, by which equalities are matched with variables."""
    if not terms.order:
        return terms.pattern()
    shares = np.random.default_rng(0).uniform(_OFFSETS[0], _OFFSETS[1], len(domain.start))
    slopes = terms.jacobian(domain.moved(domain.start, shares * domain.step_units(domain.start)))
    slopes.data[~np.isfinite(slopes.data)] = 1
    return slopes


def _with_identity(pattern: Matrix, count: int) -> Matrix:
    """Extend a square pattern along its diagonal, and keep its entries in their order."""
    size, more = pattern.shape[0], np.arange(count)
    columns = np.append(pattern.indices, size + more)
    starts = np.append(pattern.indptr, pattern.nnz + 1 + more)
    return sp.csr_array((np.ones(len(columns)), columns, starts), (size + count,) * 2)
