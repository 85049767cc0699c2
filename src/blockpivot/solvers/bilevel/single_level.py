"""Reduce a bilevel program to a QP with pairs, and bring the answer back to its levels."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from blockpivot.models.bilevel.conditions import Conditions
from blockpivot.models.bilevel.problems import Bilevel, Follower
from blockpivot.models.bilevel.result import BilevelResult, Response
from blockpivot.models.problems import QP
from blockpivot.models.status import Status
from blockpivot.models.verification.checker import objective_at
from blockpivot.solvers.bilevel.followers import is_best_response
from blockpivot.solvers.bilevel.rewriting.objective import convex_form
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.convexity import is_convex
from blockpivot.solvers.core.stopping import check_deadline

Check = Callable[[BilevelResult], bool]


class NonconvexFollowerError(ValueError):
    """Its optimality conditions would not describe its optimum."""


def require_convex(follower: Follower) -> None:
    own = follower.variables
    Q = sp.csr_array(follower.problem.P)[own][:, own]
    if not is_convex(QP(-Q if follower.maximize else Q, np.zeros(len(own)))):
        kind = "concave" if follower.maximize else "convex"
        raise NonconvexFollowerError(
            f"the objective of {follower.name} is not {kind} in its own variables"
        )


class SingleLevel:
    """`mpcc` is the leader's problem as a minimisation, subject to the followers' conditions.

    Its objective is convex if it can be made so, and then lacks a `constant`.
    """

    def __init__(self, problem: Bilevel) -> None:
        self.problem = problem
        self.sense = -1.0 if problem.maximize else 1.0
        self._conditions = Conditions(problem, check_deadline)
        self.mpcc, self.constant, self._rewritten = self._conditions.mpcc, 0.0, None
        if not is_convex(self.mpcc.program):
            self._rewritten = convex_form(self.mpcc, self._conditions.partners())
        if self._rewritten:
            self.mpcc, self.constant = self._rewritten.mpcc, self._rewritten.constant

    def restore(self, result: BilevelResult) -> None:
        """Turn a result on `mpcc` into each level's values and duals, in that level's own sense."""
        if self._rewritten:
            self._rewritten.restore(result)
        result.bound = self.sense * result.bound
        if result.x is None:
            return
        conditions, n = self._conditions, self._conditions.n
        multipliers = np.split(result.x, conditions.first_multipliers)[1:-1]
        result.x = x = result.x[:n].copy()
        self._restore_leader(result)
        for part, values in zip(conditions.parts, multipliers, strict=True):
            on_bounds, on_rows = np.split(part.duals(values), [n])
            objective = objective_at(part.follower.problem, x) or 0.0
            result.followers += (Response(objective, on_rows, on_bounds),)

    def _restore_leader(self, result: BilevelResult) -> None:
        leader, sense, n, x = self.problem.leader, self.sense, self._conditions.n, result.x
        assert x is not None and result.objective is not None
        if result.certificate is not None:
            result.certificate, result.objective = result.certificate[:n], -sense * np.inf
            result.row_duals = result.bound_duals = None
            return
        gap = result.objective - sense * result.bound
        result.objective = objective_at(leader, x)
        assert result.objective is not None
        if result.status == Status.OPTIMAL:
            result.bound = result.objective - sense * gap
        if result.row_duals is not None and result.bound_duals is not None:
            # A bound of the piece may be a follower's. Adding 0.0 turns -0.0 into 0.0.
            duals = result.bound_duals[:n]
            is_leaders = np.where(duals > 0, x <= leader.lb, x >= leader.ub)
            result.row_duals = sense * result.row_duals[: len(leader.row_lb)] + 0.0
            result.bound_duals = sense * duals * is_leaders + 0.0

    def doubt_about_followers(self, result: BilevelResult, budget: Budget) -> str | None:
        """Check a restored result's followers, and say in words why not all are shown optimal."""
        assert result.x is not None
        followers = self.problem.followers
        for follower, response in zip(followers, result.followers, strict=True):
            if not is_best_response(follower, result.x, response.row_duals, result._tol, budget):
                return f"the response of {follower.name} was not confirmed on its own problem"
            # These checks count no iterations, so only the clock and Ctrl-C end them.
            may_be_stopped = budget.stopped != Status.ITERATION_LIMIT
            if follower is not followers[-1] and may_be_stopped and budget.is_over():
                return "not every follower's response was checked"
        return None


def with_followers(on_piece: Check) -> Check:
    """Extend the check behind `verify()` to each follower's response."""
    return partial(_verify, on_piece)


# Pickled results name this function.
def _verify(on_piece: Check, result: BilevelResult) -> bool:
    assert isinstance(result._problem, Bilevel)
    return on_piece(result) and all(
        result.x is not None
        and is_best_response(each, result.x, response.row_duals, result._tol, Budget())
        for each, response in zip(result._problem.followers, result.followers, strict=True)
    )
