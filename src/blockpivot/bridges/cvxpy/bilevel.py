"""A bilevel program from a leader's objective and constraints and an ordinary follower Problem."""

import warnings
from collections.abc import Mapping, Sequence
from math import inf
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solution import Solution, failure_solution

from blockpivot.bridges.cvxpy.checking.checks import check_point
from blockpivot.bridges.cvxpy.checking.refusals import (
    require_no_callbacks,
    require_no_cones,
    require_real,
)
from blockpivot.bridges.cvxpy.compiled.layout import Layout
from blockpivot.bridges.cvxpy.compiled.program import value_at, with_parts
from blockpivot.bridges.cvxpy.compiled.reading import require_numbers
from blockpivot.bridges.cvxpy.compiled.tensors import Tensors, parameter_slot, parameter_vector
from blockpivot.bridges.cvxpy.compiled.writing import STATUSES, constraint_duals, is_nearly_optimal
from blockpivot.bridges.cvxpy.evaluation import dense, value_of
from blockpivot.bridges.cvxpy.identity import NAME
from blockpivot.bridges.cvxpy.user_model import UserModel
from blockpivot.models import QP, Bilevel, Follower
from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.status import Status
from blockpivot.solvers.dispatch.bilevel import solve_bilevel
from blockpivot.solvers.dispatch.options import read_options


class BilevelProblem:
    """Optimise `objective` subject to `constraints`, and to `follower` being at its optimum.

    `sets` maps Parameters of the follower to affine expressions in the leader's variables. They
    may enter the follower's linear costs and the constants of its constraints. The leader's
    objective and constraints may use the follower's variables. `duals` maps Variables of the leader
    to constraints of the follower: each then equals that constraint's `dual_value`.

    After `solve`, the variables, the Parameters and the duals of both levels have values, and this
    object has `status`, `value`, `bound` and `message`.
    """

    _duals: tuple[tuple[Any, Any], ...] = ()

    def __init__(
        self,
        objective: Any,
        constraints: Sequence[Any] = (),
        *,
        follower: Any,
        sets: Mapping[Any, Any],
        duals: Mapping[Any, Any] | None = None,
    ) -> None:
        if not isinstance(follower, cp.Problem):
            raise TypeError(f"follower must be a cvxpy Problem, not {type(follower).__name__}")
        self.follower = follower
        self._sets = {p: cp.Expression.cast_to_const(e) for p, e in sets.items()}
        self._leader = cp.Problem(objective, list(constraints))
        self.status: str | None = None
        self.value: float | None = None
        self.bound: float | None = None
        self.message = ""
        self._duals = tuple((duals or {}).items())
        self._require_valid_sets()
        self._require_valid_duals()
        require_no_callbacks(follower, "what the leader sets")
        if not follower.is_dcp(dpp=True):
            raise ValueError(
                "the follower must be convex, and follow the DPP rules in its Parameters"
            )

    def _require_valid_sets(self) -> None:
        known = {each.id for each in self.follower.parameters()}
        own = {each.id for each in self.follower.variables()}
        used = {p.id for part in (self._leader, *self._sets.values()) for p in part.parameters()}
        for parameter, expression in self._sets.items():
            if not (isinstance(parameter, cp.Parameter) and parameter.id in known):
                raise ValueError(f"{parameter} in sets is not a Parameter of the follower")
            if not expression.is_affine() or expression.shape != parameter.shape:
                raise ValueError(
                    f"{parameter.name()} must be set to an affine expression of its shape"
                )
            if own & {variable.id for variable in expression.variables()}:
                raise ValueError(f"{parameter.name()} is set from a variable of the follower")
            if parameter.id in used:
                raise ValueError(
                    f"the leader uses {parameter.name()}; use the expression that sets it"
                )

    def _require_valid_duals(self) -> None:
        own = {each.id for each in self.follower.variables()}
        for variable, constraint in self._duals:
            if not isinstance(variable, cp.Variable) or variable.id in own:
                raise ValueError(f"{variable} in duals is not a Variable of the leader")
            if not any(constraint is each for each in self.follower.constraints):
                raise ValueError(f"{constraint} in duals is not a constraint of the follower")
            if variable.shape != constraint.shape:
                raise ValueError(f"{variable.name()} must have the shape of its constraint")

    def solve(self, **options: Any) -> float | None:
        """Return the leader's optimal value. The options are those of `blockpivot.solve`."""
        settings = read_options(options)
        parts = self._leader, self.follower, *self._sets.values()
        require_real(
            [*self._sets, *(v for p in parts for v in p.variables())], "in a bilevel program"
        )
        # Among the leader's variables, one stands in for each Parameter that it sets.
        stand_ins = {p: cp.Variable(p.shape, name=p.name(), **p.attributes) for p in self._sets}
        links = [stand_ins[p] == expression for p, expression in self._sets.items()]
        # And one for the shadow prices of each constraint whose dual it uses.
        lower, prices = _Follower(self.follower, list(self._sets)), []
        for variable, constraint in self._duals:
            rows, signs = lower.rows_of(constraint)
            prices.append((cp.Variable(len(rows)), rows))
            links.append(cp.multiply(signs, prices[-1][0]) == cp.vec(variable, order="F"))
        whole = cp.Problem(self._leader.objective, self._leader.constraints + links)
        upper = _Compiled(whole)
        duals = {j: i for v, rows in prices for j, i in zip(upper.columns(v), rows, strict=True)}

        n = len(upper.program.q)
        sense = -1 if isinstance(whole.objective, cp.Maximize) else 1
        set_columns = np.concatenate([np.empty(0, int), *map(upper.columns, stand_ins.values())])
        chosen = sp.eye_array(n, format="csr")[set_columns]
        seen = {v.id for v in whole.variables() if v.size}
        shared = [v for v in self.follower.variables() if v.id in seen]
        problem = _joined(upper, lower, chosen, shared, duals)
        result = solve_bilevel(problem, settings, upper.offset)

        status = STATUSES.get(result.status)
        inaccurate = result.status == Status.INACCURATE
        if status is None or (
            inaccurate and result.residuals and not is_nearly_optimal(result.residuals)
        ):
            raise cp.SolverError(f"BLOCKPIVOT failed. {result.message}")
        solved = result.status in (Status.OPTIMAL, Status.LOCALLY_OPTIMAL)
        if solved and result.x is not None:
            x, y = result.x[:n], result.x[n:]
            upper.check(upper.program, upper.offset, x, settings.tol)
            values = upper.model.values(upper.compiled, x)
            moved = {p.id: values[variable.id] for p, variable in stand_ins.items()}
            lower.check(*lower.given(chosen @ x), y, settings.tol, moved)
        if inaccurate:
            warnings.warn(
                f"BLOCKPIVOT: the answer may be inaccurate. {result.message}", stacklevel=2
            )

        self.status, self.message = status, result.message
        self.bound = sense * (result.bound + upper.offset)
        if result.x is None or result.status == Status.UNBOUNDED:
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
            parameter.save_value(dense(value_of(variable)))
        lower.load(cp.OPTIMAL if solved else status, result.x[n:], result.followers[0].row_duals)
        self.value = None if result.objective is None else whole.value
        return self.value


class _Compiled:
    """One level in CVXPY's canonical form, and the way back."""

    def __init__(self, problem: Any) -> None:
        data, self._chain, self._inverse = problem.get_problem_data(NAME)
        self.model = UserModel.of(problem, self._chain)
        self._problem, self.compiled = problem, data[cp.settings.PARAM_PROB]
        require_no_cones(problem, self.compiled, "Both levels")
        self.program: QP = data["program"]
        self.offset: float = data[cp.settings.OFFSET]
        require_numbers(self.program, self.offset, Layout(self.compiled, self.model))

    def check(
        self,
        program: QP,
        offset: float,
        x: Vector,
        tol: float,
        moved: Mapping[int, Any] | None = None,
    ) -> None:
        minimum = value_at(program, x) + offset
        check_point(self.model, self.compiled, program, x, minimum, tol, moved)

    def columns(self, variable: Any) -> np.ndarray:
        """Return the compiled columns of one of the user's variables."""
        new_id = self._chain.compose_var_id_map().get(variable.id, [variable.id])[0]
        start, size = self.compiled.var_id_to_col[new_id], self.compiled.id_to_var[new_id].size
        return np.arange(start, start + size)

    def load(self, status: str, x: Vector, row_duals: Vector | None) -> None:
        """Give the user's variables and constraints their values and duals."""
        self._problem.unpack(self._solution(status, x, row_duals))

    def rows_of(self, constraint: Any) -> tuple[np.ndarray, Vector]:
        """Return a constraint's rows, and the signs that turn their shadow prices into its dual."""
        numbers = np.arange(1, len(self.program.row_lb) + 1, dtype=float)
        numbered = self._solution(cp.OPTIMAL, np.zeros(len(self.program.q)), numbers)
        signed = np.asarray(numbered.dual_vars[constraint.id]).ravel("F")
        return abs(signed).astype(int) - 1, np.sign(signed)

    def _solution(self, status: str, x: Vector, row_duals: Vector | None) -> Any:
        rows = len(self.program.row_lb)
        duals = {} if row_duals is None else constraint_duals(row_duals[:rows], self.compiled)
        found = Solution(
            status, value_at(self.program, x) + self.offset, {self.compiled.x.id: x}, duals, {}
        )
        return self._chain.invert(found, self._inverse)


class _Follower(_Compiled):
    """The follower with the leader's Parameters at zero, and their exact effects on its data."""

    def __init__(self, problem: Any, parameters: list[Any]) -> None:
        earlier = [value_of(each) for each in parameters]
        try:
            for parameter in parameters:
                parameter.save_value(np.zeros(parameter.shape))
            super().__init__(problem)
            self._entries = parameter_vector(self.compiled)
        finally:
            for parameter, value in zip(parameters, earlier, strict=True):
                parameter.save_value(value)
        self._tensors, new_ids = Tensors(self.compiled), self._chain.compose_param_id_map()
        in_bounds = {each.id for variable in problem.variables() for each in variable.parameters()}
        slots = [np.r_[parameter_slot(self.compiled, new_ids, each)] for each in parameters]
        for parameter, slot in zip(parameters, slots, strict=True):
            if parameter.id in in_bounds or np.isin(slot, self._tensors.in_matrices).any():
                raise ValueError(
                    f"{parameter.name()} multiplies a variable of the follower outside its linear "
                    "cost, or is in a variable's bounds=; only costs and constants can be set"
                )
        self._set = np.concatenate([np.empty(0, int), *slots])
        self.cost_rates, self.limit_rates = self._tensors.rates(self._set)

    def given(self, values: Vector) -> tuple[QP, float]:
        """Return the program and its constant, once the leader has set these entries."""
        entries = self._entries.copy()
        entries[self._set] = values
        vectors, offset = self._tensors.vectors(entries)
        return with_parts(self.program, **vectors), offset


def _joined(
    upper: _Compiled, lower: _Follower, chosen: Matrix, shared: list[Any], duals: dict[int, int]
) -> Bilevel:
    """Return both levels over the leader's compiled columns x, followed by the follower's y.

    `chosen @ x` are the Parameters that the leader sets. Each of the `shared` variables was
    compiled into both levels, so rows of the leader make its two copies equal.
    """
    top, bottom = upper.program, lower.program
    n, m = len(top.q), len(bottom.q)
    picks = sp.eye_array(n + m, format="csr")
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
    # A cost that the leader sets is a product of x and y, and a limit that it sets is a term in x.
    cross = lower.cost_rates @ chosen
    follower = QP(
        sp.block_array([[sp.csr_array((n, n)), cross.T], [cross, sp.csr_array(bottom.P)]]),
        np.pad(bottom.q, (n, 0)),
        A=sp.hstack([-lower.limit_rates @ chosen, bottom.A]),
        row_lb=bottom.row_lb,
        row_ub=bottom.row_ub,
        lb=np.append([-inf] * n, bottom.lb),
        ub=np.append([inf] * n, bottom.ub),
    )
    return Bilevel(leader, Follower(follower, n + np.arange(m), duals=duals))
