"""Solve a model with SubModels and nonlinear terms, through its followers' conditions."""

from dataclasses import replace
from functools import partial

import numpy as np

from blockpivot.bridges.pyomo.answers.answer import SOLVED, ModelAnswer
from blockpivot.bridges.pyomo.read.box import Box
from blockpivot.bridges.pyomo.read.data import Level, ModelData
from blockpivot.bridges.pyomo.read.optimality import OneLevel, read_as_one_level
from blockpivot.bridges.pyomo.read.roles import Role, roles_of
from blockpivot.bridges.pyomo.routes.functions import functions_of, starting_domain
from blockpivot.bridges.pyomo.routes.programs import program_of
from blockpivot.models.bilevel.pairs import MPCC
from blockpivot.models.bilevel.result import BilevelResult
from blockpivot.models.inputs import Vector
from blockpivot.models.messages import message_for
from blockpivot.models.nonlinear.problems import NLP, Domain
from blockpivot.models.status import Status
from blockpivot.solvers.bilevel.nonlinear_followers import NonlinearFollower
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.core.stopping import until_over
from blockpivot.solvers.dispatch.bilevel import solve_qp_with_pairs
from blockpivot.solvers.dispatch.nonlinear_bilevel import (
    check_followers,
    first_responses,
    solve_nonlinear_conditions,
)

# An unfinished point is loaded only if it meets the followers' conditions to this share.
_NEARLY = 1e-6


def solve_as_nonlinear_bilevel(model: ModelData, box: Box, settings: Settings) -> ModelAnswer:
    """Solve from the leader's values and the followers' responses to them."""
    budget, roles = settings.budget(), roles_of(model)
    settings = settings.on_clock_of(budget)
    with until_over(budget):
        single = read_as_one_level(model, roles)
        start = _start(model, box, single, roles, settings, budget)
    if budget.stopped:
        return ModelAnswer(model, budget.stopped, message_for(budget.stopped))
    data, n, bound = single.data, model.variable_count, None
    primal = n, len(single.rows)
    if terms := data.nonlinear_terms:
        lb, ub = data.variables.lower[: terms.n], data.variables.upper[: terms.n]
        domain = Domain(start.clip(lb, ub), lb, ub)
        program = functions_of(data, terms, data.constraints, domain).program()
        pairs = single.pairs(program.row_lb, program.row_ub)
        result = solve_nonlinear_conditions(program, pairs, primal, settings)
    else:  # the nonlinear terms were constants to the followers
        limits = data.variables.lower, data.variables.upper
        qp = program_of(data.objective, data.sense, data.constraints, *limits)
        constant = data.objective.at(np.zeros(len(qp.q)))
        problem = MPCC(qp, single.pairs(qp.row_lb, qp.row_ub), primal)
        result = solve_qp_with_pairs(problem, settings, lambda f: model.sense * f + constant)
        bound = model.sense * result.bound + constant
    check_followers(result, [_follower(model, role) for role in roles], settings)
    return replace(_answer(model, single, result), bound=bound)


def _follower(model: ModelData, role: Role) -> NonlinearFollower:
    n, variables = model.variable_count, model.variables
    program = partial(_program, model, role.level)
    return NonlinearFollower(
        role.name, role.own[:n], variables.lower[:n], variables.upper[:n], program
    )


def _program(model: ModelData, level: Level, domain: Domain) -> NLP:
    assert model.nonlinear_terms is not None
    alone = replace(model, objective=level.objective, sense=level.sense)
    rows = model.constraints[level.rows]
    return functions_of(alone, model.nonlinear_terms, rows, domain).program()


def _start(
    model: ModelData,
    box: Box,
    single: OneLevel,
    roles: list[Role],
    settings: Settings,
    budget: Budget,
) -> Vector:
    """Return the leader's values, the followers' responses to them, and their multipliers."""
    assert model.nonlinear_terms is not None
    n, followers = model.variable_count, [_follower(model, role) for role in roles]
    given = starting_domain(model, model.nonlinear_terms, box).start
    x, duals = first_responses(followers, given, settings, budget)
    whole = np.zeros(n + len(model.constraint_components))
    for role, found in zip(roles, duals, strict=True):
        if found is not None:
            whole[:n][role.own[:n]], whole[n + role.level.rows] = found[:n][role.own[:n]], found[n:]
    return np.append(x, np.nan_to_num(single.sign * whole[single.limited], posinf=0, neginf=0))


def _answer(model: ModelData, single: OneLevel, result: BilevelResult) -> ModelAnswer:
    """Give the model its values, and each level its own duals."""
    answer, n = ModelAnswer(model, result.status, result.message, [result]), model.variable_count
    if result.x is None or result.status in (Status.UNBOUNDED, Status.FAILED):
        return answer
    assert model.nonlinear_terms is not None
    aims = [model.objective, *(level.objective for level in model.followers)]
    factors = [rows.matrix for aim in aims for rows in (aim.left, aim.right)]
    with np.errstate(all="ignore"):
        x = model.nonlinear_terms.used_by(model.constraints.body.matrix, *factors).at(result.x[:n])
    if result.status not in SOLVED or result.row_duals is None or result.bound_duals is None:
        # The model's own Constraints do not tell whether the followers are optimal.
        return replace(answer, x=x if _meets_conditions(single, result.x) else None)
    duals = np.zeros(n + len(model.constraint_components))
    duals[:n] = model.sense * result.bound_duals[:n]
    duals[n + single.rows] = model.sense * result.row_duals[: len(single.rows)]
    duals[single.limited] = 0
    np.add.at(duals, single.limited, single.sense * single.sign * result.x[n:])
    return replace(answer, x=x, duals=duals[n:], reduced_costs=np.pad(duals[:n], (0, len(x) - n)))


def _meets_conditions(single: OneLevel, x: Vector) -> bool:
    data = single.data
    with np.errstate(all="ignore"):
        terms, rows = data.nonlinear_terms, data.constraints
        columns = terms.used_by(rows.body.matrix).at(x) if terms else x
        slacks = single.pairs(rows.lower, rows.upper).slacks(np.append(x, rows.body.at(columns)))
        is_complementary = (slacks.min(axis=1) <= _NEARLY * (1 + slacks.max(axis=1))).all()
        return bool(is_complementary and not rows.broken(columns, abs(columns) + 1, _NEARLY).any())
