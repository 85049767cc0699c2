"""Solve the conditions of nonlinear followers, and those followers on their own."""

from dataclasses import replace

import numpy as np

from blockpivot.models.bilevel.pairs import Pairs
from blockpivot.models.bilevel.result import BilevelResult
from blockpivot.models.inputs import Vector
from blockpivot.models.nonlinear.problems import NLP
from blockpivot.models.nonlinear.result import NonlinearResult
from blockpivot.models.status import Status
from blockpivot.solvers.bilevel.nonlinear_followers import (
    NonlinearFollower,
    is_as_good,
    with_any_multipliers,
)
from blockpivot.solvers.bilevel.steps import StepBudget
from blockpivot.solvers.bilevel.verifier import PairsVerifier
from blockpivot.solvers.core.acceptance import accept_first_verified
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.dispatch.nonlinear import dispatch_nlp
from blockpivot.solvers.registry.bilevel_methods import NONLINEAR_PAIRS_METHODS

# A convex problem takes a few dozen. One that takes more may have no minimum at the leader's start.
_STEPS_TO_A_START = 100


def first_responses(
    followers: list[NonlinearFollower], x: Vector, settings: Settings, budget: Budget
) -> tuple[Vector, list[Vector | None]]:
    """Return x with each follower's response to it, and the duals of its bounds and then rows."""
    duals: list[Vector | None] = []
    for follower in followers:
        best = _solve_alone(follower.given(x), settings, _STEPS_TO_A_START)
        if best.status == Status.INTERRUPTED:
            budget.interrupt()
        budget.raise_if_over()
        duals.append(None)
        if best.success and best.x is not None:
            assert best.bound_duals is not None and best.row_duals is not None
            x, duals[-1] = (
                np.where(follower.own, best.x, x),
                np.append(best.bound_duals, best.row_duals),
            )
    return x, duals


def solve_nonlinear_conditions(
    problem: NLP, pairs: Pairs, primal: tuple[int, int], settings: Settings
) -> BilevelResult:
    """Find a local minimum in the decisions. `primal` counts those, and the rows of all levels."""
    settings.require_method("a nonlinear bilevel program", NONLINEAR_PAIRS_METHODS)
    budget = StepBudget.of(settings)
    arguments = problem, pairs, primal, settings, budget
    run = NONLINEAR_PAIRS_METHODS[settings.method].run
    return accept_first_verified(
        lambda: with_any_multipliers(run(problem, pairs, settings, budget), *arguments),
        PairsVerifier(settings, budget),
        budget,
    )


def check_followers(
    result: BilevelResult, followers: list[NonlinearFollower], settings: Settings
) -> bool:
    """Solve each follower again, and tell whether none does better than at the result's point.

    If that is not shown, the message says so, and a success is withdrawn.
    """
    assert result.x is not None
    is_solved = result.status in (Status.OPTIMAL, Status.LOCALLY_OPTIMAL)
    if result.status == Status.INTERRUPTED:
        settings = replace(settings, time_limit=0)
    for follower in followers:
        x = result.x[: len(follower.own)]
        problem = follower.given(x)
        best = _solve_alone(problem, settings, None if is_solved else _STEPS_TO_A_START)
        if is_as_good(problem, x, best):
            continue
        if best.status == Status.INTERRUPTED or (is_solved and best.status == Status.TIME_LIMIT):
            result.status = best.status
        elif is_solved:
            result.status = Status.INACCURATE
        result._check = None
        result.message = (
            f"{'The method ended.' if is_solved else result.message} But the response of "
            f"{follower.name} was not confirmed on its own problem, so the point may not be "
            "feasible, and its objective bounds nothing."
        )
        return False
    return True


def _solve_alone(problem: NLP, settings: Settings, most: int | None = None) -> NonlinearResult:
    alone = replace(settings, method="auto", max_iter=most, parameters=None, log=None)
    return dispatch_nlp(problem, alone)
