"""The solver for Pyomo's new interface, `pyomo.contrib.solver`."""

import logging
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from time import perf_counter
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.config import Bool, ConfigValue
from pyomo.common.gc_manager import PauseGC
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import (
    NoDualsError,
    NoFeasibleSolutionError,
    NoOptimalSolutionError,
    NoReducedCostsError,
    NoSolutionError,
)

from blockpivot._version import __version__
from blockpivot.bridges.pyomo.answers.answer import SOLVED, ModelAnswer, import_suffixes
from blockpivot.bridges.pyomo.interface.cache import ModelCache
from blockpivot.bridges.pyomo.options import make_request
from blockpivot.models.status import Status

NAME = "blockpivot"
VERSION = tuple(int(part) for part in re.findall(r"\d+", __version__)[:3])
logger = logging.getLogger("blockpivot.bridges.pyomo")

_TERMINATION = {
    Status.OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Status.LOCALLY_OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Status.INFEASIBLE: TerminationCondition.provenInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.LOCALLY_INFEASIBLE: TerminationCondition.locallyInfeasible,
    Status.INACCURATE: TerminationCondition.unknown,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.ITERATION_LIMIT: TerminationCondition.iterationLimit,
    Status.INTERRUPTED: TerminationCondition.interrupted,
    Status.FAILED: TerminationCondition.error,
}


class ContribSolver(SolverBase):
    """Solves complementarity models and linear, quadratic and nonlinear programs."""

    CONFIG = SolverConfig()
    CONFIG.declare(
        "warmstart",
        ConfigValue(False, Bool, "Guess the first active set from the variables' values."),
    )

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._memory = ModelCache()

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return VERSION

    def solve(self, model: Any, **keywords: Any) -> Results:
        started, clock = datetime.now(UTC), perf_counter()
        config = self.config(value=keywords, preserve_implicit=True)
        options = config.solver_options.value()
        if config.threads:  # in Pyomo, 0 leaves the choice to the solver
            options["threads"] = config.threads
        request = make_request(options, config.tee, config.time_limit, config.warmstart)
        timer = HierarchicalTimer() if config.timer is None else config.timer
        timer.start(NAME)
        try:
            answer = self._memory.solve(model, request)
        finally:
            timer.stop(NAME)

        ending = f"The solve ended {answer.status}. {answer.message}"
        if config.raise_exception_on_nonoptimal_result and answer.status not in SOLVED:
            raise NoOptimalSolutionError(
                f"{ending} Pass raise_exception_on_nonoptimal_result=False to get the results."
            )
        results = _results(model, answer)
        if config.load_solutions:
            if answer.x is None:
                raise NoFeasibleSolutionError(
                    f"{ending} There is no point to load; pass load_solutions=False."
                )
            with PauseGC():
                results.solution_loader.load_solution()
        results.solver_config = config
        results.solver_log = request.log.text
        results.timing_info.start_timestamp = started
        results.timing_info.wall_time = perf_counter() - clock
        results.timing_info.timer = timer
        return results


class _Results(Results):
    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pyomo's entries change their class when first read, which pickle would take amiss."""
        self.value()
        self.solver_config.value()
        return super().__reduce_ex__(protocol)


class _Loader(SolutionLoader):
    """Hands out an answer's values and multipliers when Pyomo asks for them."""

    def __init__(self, model: Any, answer: ModelAnswer) -> None:
        self._pyomo_model = model
        self._answer = replace(answer, runs=[])  # they hold a nonlinear problem's functions

    def get_number_of_solutions(self) -> int:
        return int(self._answer.x is not None)

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        self._require(self._answer.x, NoSolutionError, "a valid solution")
        if vars_to_load is None:
            self._answer.load_values()
        else:
            super().load_vars([variable for variable in vars_to_load if not variable.fixed])

    def load_import_suffixes(self) -> None:
        self._require(self._answer.x, NoSolutionError, "a valid solution")
        self._answer.load_suffixes(import_suffixes(self._pyomo_model))

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        self._require(self._answer.x, NoSolutionError, "a valid solution")
        fixed = [(variable, variable.value) for variable in vars_to_load or () if variable.fixed]
        return _selection([*fixed, *self._answer.values()], vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        self._require(self._answer.duals, NoDualsError, "valid duals")
        return dict(_selection(self._answer.suffix("dual"), cons_to_load).items())

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        self._require(self._answer.reduced_costs, NoReducedCostsError, "valid reduced costs")
        return _selection(self._answer.suffix("rc"), vars_to_load)

    def _require(self, numbers: Any, error: type[Exception], wanted: str) -> None:
        if numbers is None:
            raise error(
                f"The solver does not currently have {wanted}: "
                f"it ended {self._answer.status}. {self._answer.message}"
            )


def _selection(entries: Iterable[tuple[Any, float]], wanted: Sequence[Any] | None) -> ComponentMap:
    """Return the entries of the wanted components, or all of them for None."""
    known = ComponentMap(entries)
    if wanted is None:
        return known
    for component in wanted:
        if component not in known:
            raise KeyError(f"'{component.name}' took no part in the solve")
    return ComponentMap((component, known[component]) for component in wanted)


def _results(model: Any, answer: ModelAnswer) -> Results:
    results = _Results()
    results.solver_name, results.solver_version = NAME, VERSION
    results.termination_condition = _TERMINATION[answer.status]
    results.solution_status = _solution_status(answer)
    results.incumbent_objective = answer.objective
    results.objective_bound = answer.objective_bound
    results.solution_loader = _Loader(model, answer)
    details = {"status": answer.status, "message": answer.message, **answer.statistics}
    for name, value in details.items():
        results.extra_info.add(name, ConfigValue(value))
    return results


def _solution_status(answer: ModelAnswer) -> SolutionStatus:
    if answer.status in SOLVED:
        return SolutionStatus.optimal
    if answer.x is None:
        return SolutionStatus.noSolution
    return SolutionStatus.feasible if answer.is_feasible else SolutionStatus.unknown
