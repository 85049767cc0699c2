"""The simplex method as an engine: its verdicts become candidates for the verifier."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from operator import itemgetter

import numpy as np

from blockpivot.models.inputs import Vector
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import sum_of_rows, zero_matrix
from blockpivot.models.status import Status
from blockpivot.models.verification.row_system import RowSystem
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.snapping import clean_farkas, clean_pair, clean_ray
from blockpivot.solvers.engines.lp.driver import Round, SimplexDriver
from blockpivot.solvers.engines.lp.dual import push_duals
from blockpivot.solvers.engines.lp.settling import Settler
from blockpivot.solvers.engines.lp.state import Verdict
from blockpivot.solvers.reductions.scaling import chosen_scaling

NAME = "simplex"
# The first round is loose, which keeps pivots large and few. Each later one is run only if the
# verifier refused the one before, and starts from its basis.
_ROUNDS = (
    Round(1e-8, 1e-6, 1e-6),
    Round(1e-10, 1e-9, 1e-9),
    Round(1e-11, 1e-11, 1e-11),
    Round(1e-12, 1e-12, 1e-12),
    Round(1e-13, 1e-13, 1e-13),
)
_ONLY_ROUNDING = 1e-13  # the verifier refines a point with a larger relative residual
_EXACT_PIVOTS = 10  # each factors the basis anew, so more would cost as much as that
# A run usually takes a few pivots for each row, so one that takes this many has stalled.
_PIVOTS_PER_VARIABLE = 30
# Pivots bear units that are this many powers of two more uneven than other methods do. They gain
# nothing there from fitted units, which can take longer to find than the solution.
_UNEVEN_UNITS = 7
# A start may be an inexact solution. A variable counts as on a bound if it is nearer than both its
# reduced cost and _NEAR_BOUND, or if only rounding keeps it off.
_NEAR_BOUND = 1e-4
_ON_BOUND = 1e-12
# With more costs than this for each row that no bound holds, the dual method would spend most of
# its pivots on artificial bounds, and the primal method goes first. But its first phase is slow,
# so no more than this share of the rows may be violated.
_LACKING_PER_ROW = 2
_FEW_VIOLATED = 0.1


class Simplex:
    """An LP with a basis, which stays between solves. P is ignored.

    Change the limits with `update`, and the next solve starts from the old basis.
    """

    def __init__(self, problem: QP, tol: float, alternative: bool = False) -> None:
        self._problem, self._tol, self._n = problem, tol, len(problem.q)
        self._driver = driver = SimplexDriver(
            problem,
            pivots_per_variable=_PIVOTS_PER_VARIABLE,
            follow_bounds=True,
            scaling=chosen_scaling(problem, alternative, _UNEVEN_UNITS),
        )
        self._state, self._scaling = driver.state, driver.scaling
        self._scaled, self._settler = driver.scaled_problem, Settler(driver.state)
        self._is_cold = True
        self._load(problem)
        # Start on the bound that the cost asks for, or else on the one nearer to zero.
        state = self._state
        lower, upper = state.lower_bounds, state.upper_bounds
        nearer = np.where(abs(lower) <= abs(upper), lower, upper)
        cheaper = np.where(state.costs > 0, lower, np.where(state.costs < 0, upper, nearer))
        start = np.where(np.isfinite(cheaper), cheaper, nearer)
        state.values[:] = np.where(np.isfinite(start), start, 0.0)

    def update(self, problem: QP, tol: float | None = None) -> None:
        """Take the costs and limits of another problem with the same A."""
        self._problem, self._tol = problem, tol or self._tol
        self._scaled = self._scaling.apply(problem, like=self._scaled)
        self._load(problem)

    def crash(
        self, x: Vector, y: Vector | None, budget: Budget, sides: np.ndarray | None = None
    ) -> None:
        """Take a basis for a point and its duals: if they are a solution, an optimal one.

        The variables furthest inside their bounds go first, and then those without a reduced cost.
        Slacks fill the basis, and those of them with a dual are pushed out again. `sides` may say
        which limits are active: 1 for a lower one and -1 for an upper one.
        """
        state, scaled, tol = self._state, self._scaled, _ROUNDS[0].tol
        x, duals = self._scaling.reduce(x, np.zeros(state.m) if y is None else y)
        lower, upper = state.lower_bounds, state.upper_bounds
        values = np.clip(np.append(x, scaled.A @ x), lower, upper)
        reduced = np.append(scaled.q - sum_of_rows(duals, scaled.A), duals)
        room = np.minimum(values - lower, upper - values)
        if sides is None:
            is_near = room <= np.minimum(abs(reduced), _NEAR_BOUND) + _ON_BOUND
            sides = is_near * np.where(values - lower == room, 1, -1)
        active = sides != 0
        state.values[:] = np.where(active, np.where(sides > 0, lower, upper), values)
        reduced[state.values != np.where(reduced > 0, lower, upper)] = 0
        order = np.lexsort((abs(reduced), -np.where(active, 0, room)))[: state.m]
        # Factoring replaces a repeated variable by a slack.
        state.basis[:] = np.where(abs(reduced[order]) <= tol, order, order[:1])
        self._is_cold = False
        if y is not None:
            push_duals(state, reduced, tol, budget)

    def violations(self) -> int:
        """Count the variables and rows that are outside their limits."""
        state = self._state
        excess = np.maximum(state.lower_bounds - state.values, state.values - state.upper_bounds)
        return int(np.count_nonzero(excess > _ROUNDS[0].tol))

    @contextmanager
    def refereed_by(self, referee: Callable[[float], float]) -> Iterator[None]:
        """Let the `referee` of state.pyx stop the runs. Later ones go on from that basis."""
        self._state.referee = referee
        try:
            yield
        finally:
            self._state.referee = None

    def candidates(self, budget: Budget, dual_first: bool | None = None) -> Iterator[Candidate]:
        """Yield what each round finds, and at last the point where the method ended.

        By default, the costs and bounds decide which method goes first.
        """
        if dual_first is None:
            dual_first = not self._is_cold or self._start_dual(budget)
        verdict, self._is_cold = Verdict.OPTIMAL, False
        for settings in _ROUNDS:
            for verdict in self._driver.runs(settings, budget, dual_first):
                if verdict == Verdict.INFEASIBLE:
                    yield from self._farkas_vector()
                elif verdict == Verdict.UNBOUNDED:
                    yield from self._ray()
            if verdict == Verdict.STOPPED:
                break
            if verdict == Verdict.OPTIMAL:
                yield from self._optimum(budget)
            # Only an optimal basis is a good start for the dual method.
            dual_first = verdict == Verdict.OPTIMAL
        status = Status.INACCURATE if verdict == Verdict.OPTIMAL else Status.FAILED
        x, y = self._scaling.restore(self._state.values[: self._n], self._state.duals)
        x = np.clip(x, self._problem.lb, self._problem.ub)
        yield Candidate(status, x, row_duals=y, method=NAME)

    def _start_dual(self, budget: Budget) -> bool:
        """Make the first basis fit for the dual method, or tell that the primal one is better."""
        p, m = self._scaled, self._state.m
        lacking = np.count_nonzero(self._driver.lacking_bounds())
        if lacking > _LACKING_PER_ROW * m:
            rows = p.A @ self._state.values[: self._n]
            if np.count_nonzero((rows < p.row_lb) | (rows > p.row_ub)) <= 1 + _FEW_VIOLATED * m:
                return False
        if lacking:
            self._driver.run_within_artificial_bounds(_ROUNDS[0], budget)
        return True

    def _load(self, p: QP) -> None:
        self._driver.load(
            np.append(p.q, np.zeros(self._state.m)),
            np.append(p.lb, p.row_lb),
            np.append(p.ub, p.row_ub),
            cost_unit=1 / self._scaling.objective,
        )

    def _optimum(self, budget: Budget) -> Iterator[Candidate]:
        """Offer the basic solution, if it holds once its round-off is cleared away."""
        if self._settler.clean(budget):
            error, candidate = self._settled()
            # What the round's tolerance has left takes a few exact pivots, or else a refinement.
            if _ONLY_ROUNDING < error <= self._tol:
                inner = budget.inner(_EXACT_PIVOTS)
                if self._settler.settle(-1, _EXACT_PIVOTS, inner) == Verdict.OPTIMAL:
                    error, candidate = min((error, candidate), self._settled(), key=itemgetter(0))
                budget.follow(inner)
            if error <= self._tol:
                yield candidate
        self._state.polish()
        x, y = self._state.values[: self._n].copy(), self._state.duals.copy()
        if cleaned := clean_pair(self._scaled, x, y, self._tol):
            x, y = self._scaling.restore(*cleaned)
            yield Candidate(Status.OPTIMAL, x, row_duals=y, method=NAME)

    def _settled(self) -> tuple[float, Candidate]:
        """Return the settler's point, after its largest residual, or inf if it is no solution."""
        scaled, n = self._scaled, self._n
        x = np.clip(self._state.values[:n], scaled.lb, scaled.ub)
        y = self._settler.reduced_costs[n:]  # those of the slacks
        is_solution, residuals, _ = RowSystem(scaled).measure(x, y, self._tol)
        error = max(residuals["primal"], residuals["dual"]) if is_solution else np.inf
        x, y = self._scaling.restore(x, y)
        return error, Candidate(Status.OPTIMAL, x, row_duals=y, method=NAME)

    def _farkas_vector(self) -> Iterator[Candidate]:
        """Offer the duals as a proof of infeasibility, likewise."""
        y = clean_farkas(self._scaled, self._state.duals)
        if y is not None:
            yield Candidate(Status.INFEASIBLE, ray=y * self._scaling.rows, method=NAME)

    def _ray(self) -> Iterator[Candidate]:
        """Offer the ray, likewise, with a feasible point that it starts from."""
        state = self._state
        direction = state.ray[: self._n] * self._scaling.columns
        state.polish()
        feasible = clean_pair(
            without_costs(self._scaled), state.values[: self._n], np.zeros(state.m), self._tol
        )
        if feasible:
            x = self._scaling.restore(*feasible)[0]
            if (ray := clean_ray(self._problem, direction, x)) is not None:
                yield Candidate(Status.UNBOUNDED, x, ray, method=NAME)


def without_costs(problem: QP) -> QP:
    """Return the problem of finding any feasible point."""
    p, n = problem, len(problem.q)
    return QP._of_checked(zero_matrix(n), np.zeros(n), p.A, p.row_lb, p.row_ub, p.lb, p.ub)
