"""A bilevel program from a leader's objective and constraints and an ordinary follower Problem."""

from collections.abc import Mapping, Sequence
from math import inf
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solution import Solution, failure_solution

from blockpivot.bridges.cvxpy.identity import NAME
from blockpivot.bridges.cvxpy.layout import Layout
from blockpivot.bridges.cvxpy.reading import require_numbers
from blockpivot.bridges.cvxpy.writing import STATUSES, constraint_duals
from blockpivot.models import QP, Bilevel, Follower
from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.status import Status
from blockpivot.solvers.bilevel.levels import solve_bilevel
from blockpivot.solvers.presolve.program import Duals, Program
from blockpivot.solvers.settings import Settings


class BilevelProblem:
    """Optimise `objective` subject to `constraints`, and to `follower` being at its optimum.

    `sets` maps Parameters of the follower to affine expressions in the leader's variables. They
    may enter the follower's linear costs and the constants of its constraints. The leader's
    objective and constraints may use the follower's variables.

    After `solve`, the variables, the Parameters and the duals of both levels have values, and this
    object has `status`, `value`, `bound` and `message`.
    """

    def __init__(
        self,
        objective: Any,
        constraints: Sequence[Any] = (),
        *,
        follower: Any,
        sets: Mapping[Any, Any],
    ) -> None:
        if not isinstance(follower, cp.Problem):
            raise TypeError(f"follower must be a cvxpy Problem, not {type(follower).__name__}")
        self.follower, self._sets = (
            follower,
            {p: cp.Expression.cast_to_const(e) for p, e in sets.items()},
        )
        self._leader = cp.Problem(objective, list(constraints))
        self.status: str | None = None
        self.value: float | None = None
        self.bound: float | None = None
        self.message = ""
        known, own = (
            {each.id for each in found} for found in (follower.parameters(), follower.variables())
        )
        for parameter, expression in self._sets.items():
            if not (isinstance(parameter, cp.Parameter) and parameter.id in known):
                raise ValueError(f"{parameter} in sets is not a Parameter of the follower")
            if not expression.is_affine() or expression.shape != parameter.shape:
                raise ValueError(
                    f"{parameter.name()} must be set to an affine expression of its shape"
                )
            if own & {variable.id for variable in expression.variables()}:
                raise ValueError(f"{parameter.name()} is set from a variable of the follower")
            if any(parameter.id == each.id for each in self._leader.parameters()):
                raise ValueError(
                    f"the leader uses {parameter.name()}; use the expression that sets it"
                )
        if not follower.is_dcp(dpp=True):
            raise ValueError(
                "the follower must be convex, and follow the DPP rules in its Parameters"
            )

    def solve(self, **options: Any) -> float | None:
        """Return the leader's optimal value. The options are those of `blockpivot.solve`."""
        settings = Settings.from_options(options)
        stand_ins = {p: cp.Variable(p.shape, bounds=list(p.get_bounds())) for p in self._sets}
        links = [stand_ins[p] == expression for p, expression in self._sets.items()]
        whole = cp.Problem(self._leader.objective, self._leader.constraints + links)
        upper, earlier = _Compiled(whole), {p: p.value for p in self._sets}
        try:
            lower, costs, constants = self._parametric_follower()
        finally:
            for parameter, value in earlier.items():
                parameter.save_value(value)

        top, bottom = upper.program, lower.program
        n, m, sense = (
            len(top.q),
            len(bottom.q),
            -1 if isinstance(whole.objective, cp.Maximize) else 1,
        )
        picks = sp.eye_array(n + m, format="csr")
        chosen = picks[np.concatenate([np.empty(0, int), *map(upper.columns, stand_ins.values())])][
            :, :n
        ]
        shared = [v for v in self.follower.variables() if v.id in {u.id for u in whole.variables()}]
        same = [picks[upper.columns(v)] - picks[n + lower.columns(v)] for v in shared]
        zeros = np.zeros(sum(rows.shape[0] for rows in same))
        leader = QP(
            sp.block_diag([sp.csr_array(top.P), sp.csr_array((m, m))]),
            np.pad(top.q, (0, m)),
            A=sp.vstack([top.A @ picks[:n], *same]),
            row_lb=np.append(top.row_lb, zeros),
            row_ub=np.append(top.row_ub, zeros),
            lb=np.append(top.lb, [-inf] * m),
            ub=np.append(top.ub, [inf] * m),
        )
        cross = costs @ chosen
        follower = QP(
            sp.block_array([[sp.csr_array((n, n)), cross.T], [cross, sp.csr_array(bottom.P)]]),
            np.pad(bottom.q, (n, 0)),
            A=sp.hstack([-constants @ chosen, bottom.A]),
            row_lb=bottom.row_lb,
            row_ub=bottom.row_ub,
            lb=np.append([-inf] * n, bottom.lb),
            ub=np.append([inf] * n, bottom.ub),
        )
        result = solve_bilevel(
            Bilevel(leader, Follower(follower, n + np.arange(m))), settings, upper.offset
        )

        self.status, self.message = STATUSES.get(result.status), result.message
        self.bound = sense * (result.bound + upper.offset)
        if self.status is None:
            raise cp.SolverError(f"BLOCKPIVOT failed. {result.message}")
        if result.x is None or result.objective is None or result.status == Status.UNBOUNDED:
            self.value = (
                None
                if self.status == cp.USER_LIMIT
                else sense * failure_solution(self.status).opt_val
            )
            for variable in whole.variables() + self.follower.variables():
                variable.save_value(None)
            return self.value
        upper.load(self.status, result.x[:n], result.row_duals)
        for parameter, variable in stand_ins.items():
            parameter.save_value(variable.value)
        lower.load(cp.OPTIMAL, result.x[n:], result.followers[0].row_duals)
        self.value = whole.value
        return self.value

    def _parametric_follower(self) -> tuple["_Compiled", Matrix, Matrix]:
        """Return the follower at zero Parameters, and their effects on its costs and limits."""
        for parameter in self._sets:
            parameter.save_value(np.zeros(parameter.shape))
        lower = _Compiled(self.follower)
        base, costs, constants = lower.program, [], []
        for parameter in self._sets:
            for k in range(parameter.size):
                parameter.save_value(
                    np.eye(1, parameter.size, k).reshape(parameter.shape, order="F")
                )
                moved = _Compiled(self.follower).program
                matrices = abs(moved.P - base.P).sum() + abs(moved.A - base.A).sum()
                if matrices or not np.array_equal([moved.lb, moved.ub], [base.lb, base.ub]):
                    raise ValueError(
                        f"{parameter.name()} multiplies a variable of the follower outside its "
                        "linear cost, or is in a variable's bounds=; only costs and constants can "
                        "be set"
                    )
                costs.append(moved.q - base.q)
                constants.append(np.nan_to_num(moved.row_lb - base.row_lb))
            parameter.save_value(np.zeros(parameter.shape))
        on_costs, on_limits = (
            sp.csr_array(np.reshape(each, (len(costs), size)).T)
            for each, size in ((costs, len(base.q)), (constants, len(base.row_lb)))
        )
        return lower, on_costs, on_limits


class _Compiled:
    """One level in CVXPY's canonical form, and the way back."""

    def __init__(self, problem: Any) -> None:
        data, self._chain, self._inverse = problem.get_problem_data(NAME)
        self._problem, self._compiled = problem, data[cp.settings.PARAM_PROB]
        self.program: Program = data["program"]
        self.offset: float = data[cp.settings.OFFSET]
        require_numbers(self.program, self.offset, Layout(self._compiled, None))

    def columns(self, variable: Any) -> np.ndarray:
        new_id = self._chain.compose_var_id_map().get(variable.id, [variable.id])[0]
        start, size = self._compiled.var_id_to_col[new_id], self._compiled.id_to_var[new_id].size
        return np.arange(start, start + size)

    def load(self, status: str, x: Vector, row_duals: Vector | None) -> None:
        rows = len(self.program.row_lb)
        duals = (
            {}
            if row_duals is None
            else constraint_duals(Duals(row_duals[:rows], x), self._compiled)
        )
        found = Solution(
            status, self.program.objective_at(x) + self.offset, {self._compiled.x.id: x}, duals, {}
        )
        self._problem.unpack(self._chain.invert(found, self._inverse))
