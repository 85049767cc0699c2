"""The solver object, for problems that change a little between solves."""

from dataclasses import replace
from threading import Lock
from typing import Any

from blockpivot.models.cones.problem import SOCP
from blockpivot.models.problems import Problem, arguments_of, require_problem, with_changes
from blockpivot.models.result import Result
from blockpivot.models.status import Status
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.dispatch.cones import solve_cones
from blockpivot.solvers.dispatch.matrices import solve_problem
from blockpivot.solvers.dispatch.options import read_options
from blockpivot.solvers.driver.warm_start import WarmStartCache
from blockpivot.solvers.parametric.sensitivity import Sensitivity


class Solver:
    """Solves an LCP, QP, LP, SOCP or LeastSquares again and again, as its data change.

    It keeps its ordering, factors and active set, and its own copy of the data. The options are
    those of `solve`.
    """

    def __init__(self, problem: Problem | SOCP, **options: Any) -> None:
        if not isinstance(problem, SOCP):
            require_problem(problem, "an SOCP, or ")
        data = problem._arguments() if isinstance(problem, SOCP) else arguments_of(problem)
        self._problem = _changed(problem, data)
        self._last_with_cones: Result | None = None
        self._cache, self._lock = WarmStartCache(), Lock()
        self._settings = read_options(options)
        self._options = {name: options[name] for name in options if name != "warm_start"}
        self._result: Result | None = None

    def update(self, **data: Any) -> None:
        """Replace vectors, limits or matrices, by the names of the problem's arguments."""
        with self._lock:
            self._problem, self._result = _changed(self._problem, data), None

    def solve(self, **options: Any) -> Result:
        """Solve from the last solution. Options given here last for this call only."""
        with self._lock:
            settings = self._settings
            if options:
                settings = read_options(self._options | options)
            if self._settings.warm_start is not None:  # it was for the first solve
                self._settings = replace(self._settings, warm_start=None)
            if isinstance(self._problem, SOCP):
                self._result = self._solve_cones(self._problem, settings)
            else:
                self._result = solve_problem(self._problem, settings, self._cache)
            return self._result

    def _solve_cones(self, problem: SOCP, settings: Settings) -> Result:
        last = self._last_with_cones
        if settings.warm_start is None and last and _shape(last._problem) == _shape(problem):
            settings = replace(settings, warm_start=last)
        result = solve_cones(problem, settings)
        if result.status == Status.OPTIMAL:
            self._last_with_cones = result
        return result

    def sensitivity(self) -> Sensitivity:
        """Return the derivatives at the solution of the present data."""
        if isinstance(self._problem, SOCP):
            raise TypeError("sensitivity needs an LCP, QP, LP or LeastSquares, not an SOCP")
        result = self._result or self.solve()
        return Sensitivity(result, self._cache, time_limit=self._settings.time_limit)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self._problem, self._options)

    def __repr__(self) -> str:
        return f"<Solver of {repr(self._problem).strip('<>')}>"


def _changed(problem: Problem | SOCP, data: dict[str, Any]) -> Problem | SOCP:
    return problem._with_changes(data) if isinstance(problem, SOCP) else with_changes(problem, data)


def _shape(problem: Any) -> tuple[int, ...]:
    return *problem.A.shape, len(problem.h)


def _restored(problem: Problem | SOCP, options: dict[str, Any]) -> Solver:
    return Solver(problem, **options)
