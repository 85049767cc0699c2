"""Solve a model with SubModels as a bilevel program."""

from dataclasses import replace

import numpy as np

from blockpivot.bridges.pyomo.answers.answer import SOLVED, ModelAnswer
from blockpivot.bridges.pyomo.errors import ModelError, names
from blockpivot.bridges.pyomo.read.box import tightest_box
from blockpivot.bridges.pyomo.read.data import ModelData
from blockpivot.bridges.pyomo.read.roles import roles_of
from blockpivot.bridges.pyomo.routes.nonlinear_bilevel import solve_as_nonlinear_bilevel
from blockpivot.bridges.pyomo.routes.programs import program_of
from blockpivot.models import Bilevel, Follower
from blockpivot.models.status import Status
from blockpivot.solvers.bilevel.single_level import NonconvexFollowerError
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.dispatch.bilevel import solve_bilevel


def solve_as_bilevel(model: ModelData, settings: Settings) -> ModelAnswer:
    """Split the variables and Constraints between the leader and the followers, and solve."""
    if model.pair_components:
        raise ModelError(f"{names(model.pair_components)} cannot stand beside a SubModel")
    if model.nonlinear_terms:
        return solve_as_nonlinear_bilevel(model, tightest_box(model, settings.tol), settings)
    lb, ub = model.variables.lower, model.variables.upper
    taken, followers = np.zeros(len(lb), dtype=bool), []
    leading = np.ones(len(model.constraint_components), dtype=bool)
    for role in roles_of(model):
        level, own = role.level, role.own
        taken, leading[level.rows] = taken | own, False
        limits = np.where(own, lb, -np.inf), np.where(own, ub, np.inf)
        problem = program_of(level.objective, 1, model.constraints[level.rows], *limits)
        followers.append(
            Follower(problem, own, maximize=level.sense < 0, name=role.name, duals=role.duals)
        )

    limits = np.where(taken, -np.inf, lb), np.where(taken, np.inf, ub)
    leader = program_of(model.objective, 1, model.constraints[leading], *limits)
    constant = model.objective.at(np.zeros(len(lb)))
    try:
        result = solve_bilevel(
            Bilevel(leader, followers, maximize=model.sense < 0), settings, constant
        )
    except NonconvexFollowerError as error:
        raise ModelError(str(error)) from None
    answer = ModelAnswer(
        model, result.status, result.message, [result], bound=result.bound + constant
    )
    if result.status == Status.UNBOUNDED:
        return answer
    if result.status not in SOLVED or result.bound_duals is None:
        return replace(answer, x=result.x, followers_in_doubt=result.objective is None)
    duals, reduced_costs = np.zeros(len(leading)), result.bound_duals.copy()
    duals[leading] = result.row_duals
    for level, response in zip(model.followers, result.followers, strict=True):
        duals[level.rows] = response.row_duals
        reduced_costs += response.bound_duals
    return replace(answer, x=result.x, duals=duals, reduced_costs=reduced_costs)
