"""Solve a bilevel program through its complementarity form, and check the followers again."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from blockpivot.models.bilevel.conditions import Conditions
from blockpivot.models.bilevel.pairs import MPCC
from blockpivot.models.bilevel.problems import Bilevel, Follower
from blockpivot.models.bilevel.result import BilevelResult, Response
from blockpivot.models.inputs import Vector
from blockpivot.models.problems import QP
from blockpivot.models.row_system import RowSystem
from blockpivot.models.status import Status
from blockpivot.models.verification import objective_at
from blockpivot.solvers.bilevel.method import methods_for_pairs, solve_pairs
from blockpivot.solvers.convexity import is_convex
from blockpivot.solvers.dispatch import run
from blockpivot.solvers.interrupts import interruptible
from blockpivot.solvers.settings import Settings


class NonconvexFollowerError(ValueError):
    """Its optimality conditions would not describe its optimum."""


def methods_for_bilevel(problem: Bilevel) -> list[str]:
    return methods_for_pairs(_convex_if_possible(Conditions(problem)))


@interruptible
def solve_bilevel(problem: Bilevel, settings: Settings, constant: float = 0.0) -> BilevelResult:
    """`constant` belongs to the leader's objective, and shows in the log only."""
    if settings.warm_start is not None:
        raise ValueError("warm_start is not supported for bilevel programs")
    for follower in problem.followers:
        own = follower.variables
        Q = sp.csr_array(follower.problem.P)[own][:, own]
        if not is_convex(QP(-Q if follower.maximize else Q, np.zeros(len(own)))):
            kind = "concave" if follower.maximize else "convex"
            raise NonconvexFollowerError(
                f"the objective of {follower.name} is not {kind} in its own variables"
            )
    conditions, sense = Conditions(problem), -1.0 if problem.maximize else 1.0
    result = solve_pairs(
        _convex_if_possible(conditions), settings, lambda value: sense * value + constant
    )
    result._problem, result._tol, result.bound = problem, settings.tol, sense * result.bound
    if result.x is None:
        return result

    whole, n = result.x, conditions.n
    result.x = x = whole[:n].copy()
    if result.certificate is not None:
        result.certificate, result.objective = result.certificate[:n], -sense * np.inf
        result.row_duals = result.bound_duals = None
    else:
        result.objective = objective_at(problem.leader, x)
        assert result.objective is not None
        result.bound = result.objective if result.status == Status.OPTIMAL else result.bound
    if result.row_duals is not None and result.bound_duals is not None:
        leader, prices = problem.leader, result.bound_duals[:n]
        result.row_duals = sense * result.row_duals[: len(leader.row_lb)] + 0.0
        result.bound_duals = (
            sense * prices * np.where(prices > 0, x <= leader.lb, x >= leader.ub) + 0.0
        )
    multipliers = np.split(whole, conditions.first_multipliers)[1:-1]
    for part, values in zip(conditions.parts, multipliers, strict=True):
        on_bounds, on_rows = np.split(part.duals(values), [n])
        result.followers += (
            Response(objective_at(part.follower.problem, x) or 0.0, on_rows, on_bounds),
        )

    for follower in problem.followers:
        if not is_best_response(follower, x, settings.tol):
            proved = result.status in (Status.OPTIMAL, Status.LOCALLY_OPTIMAL, Status.UNBOUNDED)
            result.status = Status.INACCURATE if proved else result.status
            result.message += f" But solving {follower.name} again did not confirm its response."
            result._check = None
    if result._check:
        result._check = partial(_verify, result._check)
    return result


def is_best_response(follower: Follower, x: Vector, tol: float) -> bool:
    """Solve the follower's own problem at the others' values, and compare."""
    p, own, sense = follower.problem, np.zeros(len(x), dtype=bool), -1 if follower.maximize else 1
    own[follower.variables] = True
    given, keep = np.where(own, 0.0, x), sp.diags_array(1.0 * own)
    alone = QP(
        sense * (keep @ sp.csr_array(p.P) @ keep), sense * own * (p.q + p.P @ given), A=p.A,
        row_lb=p.row_lb, row_ub=p.row_ub, lb=np.where(own, p.lb, x), ub=np.where(own, p.ub, x),
    )  # fmt: skip
    # A follower that is indifferent has a cost of zero, which the sum above gives only to rounding.
    terms = abs(p.q) + abs(p.P) @ abs(x)
    alone.q[abs(alone.q) <= tol * terms] = 0
    activity = p.A @ x
    if RowSystem(alone).infeasibility(x) > 10 * tol:
        return False
    alone.row_lb, alone.row_ub = np.minimum(p.row_lb, activity), np.maximum(p.row_ub, activity)
    best = run(alone, Settings(tol=tol))
    if best.status != Status.OPTIMAL or best.x is None or best.row_duals is None:
        return False
    loss = (x - best.x) @ (alone.q + alone.P @ (x + best.x) / 2)
    size = (terms * own) @ (abs(x) + abs(best.x)) + abs(best.row_duals) @ (abs(p.A) @ abs(x))
    return bool(loss <= 100 * tol * size)


def _verify(on_piece: Callable[[BilevelResult], bool], result: BilevelResult) -> bool:
    return on_piece(result) and all(
        result.x is not None and is_best_response(each, result.x, result._tol)
        for each in result._problem.followers
    )


def _convex_if_possible(conditions: Conditions) -> MPCC:
    """Cancel a leader's products of prices and responses by the followers' duality gaps.

    A leader's revenue is its followers' cost, which strong duality makes linear or concave.
    """
    problem = conditions.mpcc
    if is_convex(p := problem.program):
        return problem
    P, q = sp.csr_array(p.P), p.q
    for (gap, slope), own in conditions.duality_gaps():
        others = np.setdiff1d(np.arange(len(q)), own)
        cross = gap[own][:, others]
        if norm := (cross * cross).sum():
            share = -(P[own][:, others] * cross).sum() / norm
            total = P + share * gap
            P, q = total * (abs(total) > 1e-13 * abs(P)), q + share * slope
    tried = QP(P, q, A=p.A, row_lb=p.row_lb, row_ub=p.row_ub, lb=p.lb, ub=p.ub)
    return replace(problem, program=tried) if is_convex(tried) else problem
