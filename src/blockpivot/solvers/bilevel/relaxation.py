"""Solve a program again and again, with some members of its pairs imposed."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

import numpy as np
import scipy.sparse as sp

from blockpivot.models.bilevel.pairs import (
    MPCC,
    OPEN,
    Choices,
    linear_part,
    with_limits,
    without_objective,
)
from blockpivot.models.inputs import Indices, Matrix, Vector
from blockpivot.models.problems import QP, is_linear
from blockpivot.models.status import Status
from blockpivot.models.tolerances import ROUNDING
from blockpivot.solvers.bilevel.duality import RESIDUAL_ROUNDING, ZERO_ROW_ROUNDING, Duality
from blockpivot.solvers.bilevel.nodes import LinearNodes, QuadraticNodes
from blockpivot.solvers.core.budget import Budget, Stopped
from blockpivot.solvers.core.context import SolveContext
from blockpivot.solvers.core.convexity import Convexity
from blockpivot.solvers.core.settings import DEFAULT_TOL
from blockpivot.solvers.driver.verifier import solve_and_verify
from blockpivot.solvers.engines.lp.resolver import Resolver

TIGHT = 1e-9
"""A scaled slack below this suggests a piece. Only solving that piece proves anything."""
# The engines are first asked for their usual accuracy, and then for all that they have.
_ENGINE_TOLERANCES = DEFAULT_TOL, RESIDUAL_ROUNDING
# Variables and rows. The first basis of a QP takes a pivot for each, at a cost that also grows with
# their number. Beyond this, that delays the root's bound by more than the nodes would gain.
_MOST_FOR_PIVOTS = 4000
_STATUS_OF_VALUE = {inf: Status.INFEASIBLE, -inf: Status.UNBOUNDED}

Snapshot = bytes
"""A basis to start from."""


@dataclass(slots=True)
class Solved:
    """The answer to one relaxation. `values` and `duals` run over the variables and the rows.

    status      value        values                duals
    OPTIMAL     the optimum  the point             its duals
    UNBOUNDED   -inf         a point on the ray    zero
    INFEASIBLE  inf          zero                  the weights of the certificate
    FAILED      -inf         zero                  zero

    So `bound` is a true bound whatever the status, even if the engines could not tell.
    """

    status: Status
    value: float
    values: Vector
    duals: Vector
    slacks: Vector
    """Of both members of each pair, in comparable units."""
    noise: float = 0.0
    """What the rounding of the rows is worth."""
    doubt: float = 0.0
    """How much lower than at `values` the optimum may be, beyond rounding."""
    rounding: float = 0.0
    """Of the sum that gave `value`."""
    is_feasible: bool = True
    """Whether the rows hold to rounding. If not, the point gives a bound and nothing more."""
    basis: Snapshot | None = None
    """Given only with a settled basis. The limits that have duals then prove `bound` alone."""

    @property
    def has_point(self) -> bool:
        return self.status in (Status.OPTIMAL, Status.UNBOUNDED)

    @property
    def error(self) -> float:
        return self.noise + self.doubt + self.rounding

    @property
    def bound(self) -> float:
        return self.value - self.error

    @property
    def violations(self) -> Vector:
        return np.minimum(self.slacks[:, 0], self.slacks[:, 1])

    @property
    def is_complementary(self) -> bool:
        return self.has_point and not (self.violations > TIGHT).any()

    def nearest_piece(self, choices: Choices) -> Choices:
        """Complete the choices with the member of each open pair that is nearer to holding."""
        return np.where(choices >= 0, choices, self.slacks.argmin(axis=1)).astype(np.int8)


class Relaxation:
    """The program without its open pairs. Each solve counts as one iteration.

    The compiled nodes come first. Where they cannot tell, the simplex core starts afresh, and
    after that `auto` runs.
    """

    def __init__(self, problem: MPCC, budget: Budget) -> None:
        self.problem, self.pairs, self._budget = problem, problem.pairs, budget
        self.lower, self.upper = problem.limits
        self.is_linear = is_linear(problem.program)
        self._simplex = simplex = Resolver(problem.program)
        self.units = simplex.units
        self._linear = LinearNodes(
            simplex.driver.state, simplex.settler, self.pairs, self.lower, self.upper, self.units
        )
        self.costs = np.append(problem.program.q, np.zeros(len(problem.program.row_lb)))
        self.root: Snapshot | None = None
        """The optimal basis with all pairs open, which is dual feasible for every node."""
        self._warm_start: tuple[Vector | None, Vector | None] = None, None
        self.solves = 0

    @cached_property
    def duality(self) -> Duality:
        return Duality(self.problem.program)

    @cached_property
    def _quadratic(self) -> QuadraticNodes:
        p, scaling = self._simplex.driver.scaled_problem, self._simplex.driver.scaling
        return QuadraticNodes(
            _conditions(p),
            p.q,
            1 / scaling.objective,
            self.pairs,
            self.lower,
            self.upper,
            self.units,
        )

    def solve(
        self,
        choices: Choices,
        costs: Vector | None = None,
        start: Snapshot | None = None,
        cutoff: float = inf,
    ) -> Solved:
        """Minimise the objective or, in its place, some costs on the variables and rows.

        `start` is the basis of a node with fewer members. A solve may end as soon as its bound is
        at least `cutoff`.
        """
        if self._budget.spend():
            raise Stopped
        self.solves += 1
        inner = self._budget.inner()
        if costs is None and not self.is_linear:
            solved = self._solve_qp(choices, start or self.root, cutoff, inner)
        else:
            vertex = self._by_simplex(choices, self.costs if costs is None else costs, start, inner)
            solved = vertex or self._by_engine(choices, costs, inner, is_feasible=False)
        self._budget.follow(inner)
        if self._budget.stopped:
            raise Stopped
        if self.root is None and costs is None and solved.has_point and (choices == OPEN).all():
            self.root = solved.basis
        return solved

    def forgiving(self) -> "Relaxation | None":
        """Widen limits that conflict only by rounding in the data; return None if they truly do.

        The engines have the last word on that, as they have for any other program.
        """
        p, inner = self.problem.program, self._budget.inner()
        empty = without_objective(p)
        if self.problem.primal:  # a follower's costs are no limits, however small beside its others
            rows = self.problem.primal[1]
            empty.A, empty.row_lb, empty.row_ub = p.A[:rows], p.row_lb[:rows], p.row_ub[:rows]
        if not (empty.lb <= empty.ub).all() or not (empty.row_lb <= empty.row_ub).all():
            return None
        result = solve_and_verify(SolveContext(empty, DEFAULT_TOL, inner, Convexity(empty, True)))
        self._budget.follow(inner)
        if result.status != Status.OPTIMAL or result.x is None:
            return None
        values = np.append(result.x, empty.A @ result.x)
        lower, upper, count = self.lower.copy(), self.upper.copy(), len(values)
        lower[:count] = np.fmin(lower[:count], values)
        upper[:count] = np.fmax(upper[:count], values)
        return Relaxation(replace(self.problem, program=with_limits(p, lower, upper)), self._budget)

    def fall(self, start: Solved, end: Solved) -> tuple[float, float]:
        """Return by how much the objective is lower at `end`, and the rounding in that."""
        p = self.problem.program
        fall, rounding = self.duality.fall(p, start.values[: len(p.q)], end.values[: len(p.q)])
        return fall, rounding + start.noise + end.noise

    def start_like(self, other: "Relaxation", shared: Indices) -> None:
        """Take the basis of a relaxation whose `shared` variables and rows are our first."""
        self._simplex.start_like(other._simplex, shared)

    def tableau_rows(self, chosen: Indices) -> Vector:
        """Return how some variables and rows change with each nonbasic one, in scaled units."""
        return self._simplex.tableau_rows(chosen, self._budget)

    def _solved(
        self, status: Status, value: float, values: Vector, duals: Vector, noise: float = 0.0
    ) -> Solved:
        slacks = self.pairs.slacks(values) / self.units[self.pairs.index]
        return Solved(status, value, values, duals, slacks, noise)

    def _by_simplex(
        self, choices: Choices, costs: Vector, start: Snapshot | None, budget: Budget
    ) -> Solved | None:
        """Solve an LP. Return None if the simplex core could not."""
        if answer := self._linear.solve(choices, costs, start, budget):
            return _settled(*answer, self._linear.snapshot())
        lower, upper = self.pairs.impose(choices, self.lower, self.upper)
        if (crossed := lower > upper).any():
            return self._solved(Status.INFEASIBLE, inf, np.zeros(len(lower)), crossed.astype(float))
        found = self._simplex.resolve(costs, lower, upper, budget)
        if found is None:
            return None
        solved = self._solved(_STATUS_OF_VALUE.get(found.value, Status.OPTIMAL), *found)
        solved.rounding = ROUNDING * float(abs(costs) @ abs(solved.values))
        return solved

    def _solve_qp(
        self, choices: Choices, start: Snapshot | None, cutoff: float, budget: Budget
    ) -> Solved:
        """Pivot from `start`, or else from any vertex. Failing both, run `auto`."""
        if start and (solved := self._by_pivots(choices, start, cutoff, budget)):
            return solved
        vertex = self._by_simplex(choices, 0 * self.costs, None, budget)
        if vertex and vertex.status == Status.INFEASIBLE:
            return vertex
        start = vertex.basis if vertex and len(self.units) <= _MOST_FOR_PIVOTS else None
        if start and (solved := self._by_pivots(choices, start, inf, budget)):
            return solved
        return self._by_engine(choices, None, budget, is_feasible=vertex is not None)

    def _by_pivots(
        self, choices: Choices, start: Snapshot, cutoff: float, budget: Budget
    ) -> Solved | None:
        """Solve a QP. The point of a piece must also meet its rows, unless it is of no interest."""
        if not (answer := self._quadratic.solve(choices, start, cutoff, budget)):
            return None
        solved = _settled(*answer, self._quadratic.snapshot())
        return solved if solved.is_feasible or solved.bound >= cutoff or OPEN in choices else None

    def _by_engine(
        self, choices: Choices, costs: Vector | None, budget: Budget, is_feasible: bool
    ) -> Solved:
        """Solve by `auto`. `is_feasible` says that the simplex core has found a point."""
        lower, upper = self.pairs.impose(choices, self.lower, self.upper)
        p, zero = with_limits(self.problem.program, lower, upper), np.zeros(len(lower))
        n, duality = len(p.q), self.duality
        if costs is not None:
            p = linear_part(p)
            p.q = costs[:n] + costs[n:] @ p.A
            duality = Duality(p)
        solved = self._solved(Status.FAILED, -inf, zero, zero)
        for tol in () if budget.stopped else _ENGINE_TOLERANCES:
            context = SolveContext(p, tol, budget, Convexity(p, True), *self._warm_start)
            result = solve_and_verify(context)
            x, y, ray = result.x, result.row_duals, result.certificate
            if result.status == Status.INFEASIBLE and not is_feasible:
                weights = zero if ray is None else np.append(-ray @ p.A, ray)
                return self._solved(Status.INFEASIBLE, inf, zero, weights)
            if result.status == Status.UNBOUNDED and x is not None and ray is not None:
                far = x + ray / abs(ray / self.units[:n]).max()
                return self._solved(Status.UNBOUNDED, -inf, self.problem.values(far), zero)
            if result.status != Status.OPTIMAL or x is None or y is None:
                break
            assert result.bound_duals is not None and result.objective is not None
            self._warm_start = x, y
            short = duality.shortfall(p, x, y, ZERO_ROW_ROUNDING * self.units[n:])
            values, duals = self.problem.values(x), np.append(result.bound_duals, y)
            solved = self._solved(Status.OPTIMAL, result.objective, values, duals, short.noise)
            solved.doubt, solved.is_feasible = short.doubt, short.is_feasible
            solved.rounding = duality.rounding_of_value(p.q, x)
            if short.is_feasible and not short.doubt:
                break
        return solved


def _conditions(p: QP) -> Matrix:
    """Return the matrix of the optimality conditions that `QuadraticNodes` pivots on."""
    if isinstance(p.A, np.ndarray) and isinstance(p.P, np.ndarray):
        m = len(p.row_lb)
        return np.block([[p.A, np.zeros((m, m + 1))], [p.P, -p.A.T, p.q[:, None]]])
    A, P, q = (sp.coo_array(each) for each in (p.A, p.P, p.q[:, None]))
    return sp.block_array([[A, None, None], [P, -A.T, q]], format="csr")


def _settled(
    value: float,
    values: Vector,
    duals: Vector,
    slacks: Vector,
    noise: float,
    rounding: float,
    is_feasible: bool,
    basis: Snapshot,
) -> Solved:
    status = Status.INFEASIBLE if value == inf else Status.OPTIMAL
    return Solved(status, value, values, duals, slacks, noise, 0.0, rounding, is_feasible, basis)
