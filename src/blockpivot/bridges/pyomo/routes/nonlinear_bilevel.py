"""Solve a model with SubModels and nonlinear terms, through its followers' conditions."""

from dataclasses import replace
from functools import partial

import numpy as np

from blockpivot.bridges.pyomo.answers.answer import SOLVED, ModelAnswer
from blockpivot.bridges.pyomo.answers.violations import violations
from blockpivot.bridges.pyomo.read.box import Box
from blockpivot.bridges.pyomo.read.data import Level, ModelData
from blockpivot.bridges.pyomo.read.optimality import OneLevel, read_as_one_level, require_convex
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
# The last check of the followers is kept the time that their first solve took, up to this share.
_FOR_THE_CHECK = 0.1
_NO_RESPONSE = " It meets the Constraints, but not the optimality conditions of the SubModels."


def solve_as_nonlinear_bilevel(model: ModelData, box: Box, settings: Settings) -> ModelAnswer:
    """Solve from the leader's values and the followers' responses to them."""
    assert model.nonlinear_terms is not None
    budget, roles = settings.budget(), roles_of(model)
    settings = settings.on_clock_of(budget)
    with until_over(budget):
        for role in roles:
            require_convex(model, role)
        followers, began = [_follower(model, role) for role in roles], budget.elapsed()
        given = starting_domain(model, model.nonlinear_terms, box).start
        x, duals = first_responses(followers, given, settings, budget)
        responding = budget.elapsed() - began
        units = [
            1.0 if found is None else follower.unit_of_slopes(x)
            for follower, found in zip(followers, duals, strict=True)
        ]
        single = read_as_one_level(model, roles, units)
    if budget.stopped:
        return ModelAnswer(model, budget.stopped, message_for(budget.stopped))
    data, n, bound = single.data, model.variable_count, None
    primal, search = (n, len(single.rows)), settings
    if settings.time_limit is not None:  # a point is of no use without the time to check it
        left = budget.time_left()
        search = replace(settings, time_limit=left - min(responding, _FOR_THE_CHECK * left))
    if terms := data.nonlinear_terms:
        lb, ub = data.variables.lower[: terms.n], data.variables.upper[: terms.n]
        start = _start(model, single, roles, x, duals)
        domain = Domain(start.clip(lb, ub), lb, ub)
        program = functions_of(data, terms, data.constraints, domain).program()
        pairs = single.pairs(program.row_lb, program.row_ub)
        result = solve_nonlinear_conditions(program, pairs, primal, search)
    else:  # the nonlinear terms were constants to the followers
        limits = data.variables.lower, data.variables.upper
        qp = program_of(data.objective, data.sense, data.constraints, *limits)
        constant = data.objective.at(np.zeros(len(qp.q)))
        problem = MPCC(qp, single.pairs(qp.row_lb, qp.row_ub), primal)
        result = solve_qp_with_pairs(problem, search, lambda f: model.sense * f + constant)
        bound = model.sense * result.bound + constant
    return replace(_checked_answer(model, single, result, followers, settings), bound=bound)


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
    model: ModelData, single: OneLevel, roles: list[Role], x: Vector, duals: list[Vector | None]
) -> Vector:
    """Return x and the multipliers, from the duals of each follower that has a response."""
    n, x = model.variable_count, x.copy()
    whole = np.zeros(n + len(model.constraint_components))
    for role, found in zip(roles, duals, strict=True):
        if found is not None:
            whole[:n][role.own[:n]], whole[n + role.level.rows] = found[:n][role.own[:n]], found[n:]
            for column, row in role.duals.items():
                x[column] = role.level.sense * found[n + row]
    multipliers = single.sign * whole[single.limited] / single.unit
    return np.nan_to_num(np.append(x, multipliers), posinf=0, neginf=0)


def _checked_answer(
    model: ModelData,
    single: OneLevel,
    result: BilevelResult,
    followers: list[NonlinearFollower],
    settings: Settings,
) -> ModelAnswer:
    """Check the followers at any point that is to be loaded. Give each level its own duals."""
    answer, n = ModelAnswer(model, result.status, result.message, [result]), model.variable_count
    if result.x is None or result.status in (Status.UNBOUNDED, Status.FAILED):
        return answer
    assert model.nonlinear_terms is not None
    aims = [model.objective, *(level.objective for level in model.followers)]
    factors = [rows.matrix for aim in aims for rows in (aim.left, aim.right)]
    with np.errstate(all="ignore"):
        x = model.nonlinear_terms.used_by(model.constraints.body.matrix, *factors).at(result.x[:n])
    if result.status == Status.LOCALLY_INFEASIBLE:
        return replace(answer, message=result.message + (violations(model, x) or _NO_RESPONSE))
    # The model's own Constraints do not tell whether the followers are optimal.
    if result.status not in SOLVED and not _meets_conditions(single, result.x):
        return answer
    is_confirmed = check_followers(result, followers, settings)
    answer = replace(answer, status=result.status, message=result.message)
    if result.status not in SOLVED or result.row_duals is None or result.bound_duals is None:
        return replace(answer, x=x, followers_in_doubt=not is_confirmed)
    duals = np.zeros(n + len(model.constraint_components))
    duals[:n] = model.sense * result.bound_duals[:n]
    duals[n + single.rows] = model.sense * result.row_duals[: len(single.rows)]
    duals[single.limited] = 0
    np.add.at(duals, single.limited, single.sense * single.sign * single.unit * result.x[n:])
    return replace(answer, x=x, duals=duals[n:], reduced_costs=np.pad(duals[:n], (0, len(x) - n)))


def _meets_conditions(single: OneLevel, x: Vector) -> bool:
    data = single.data
    with np.errstate(all="ignore"):
        terms, rows = data.nonlinear_terms, data.constraints
        columns = terms.used_by(rows.body.matrix).at(x) if terms else x
        slacks = single.pairs(rows.lower, rows.upper).slacks(np.append(x, rows.body.at(columns)))
        is_complementary = (slacks.min(axis=1) <= _NEARLY * (1 + slacks.max(axis=1))).all()
        return bool(is_complementary and not rows.broken(columns, abs(columns) + 1, _NEARLY).any())
