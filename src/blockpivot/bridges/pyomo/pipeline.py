"""One solve, from a model to its answer, for both generations of Pyomo's interface."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from pyomo.common.gc_manager import PauseGC

from blockpivot._version import __version__
from blockpivot.bridges.pyomo.answers.answer import SOLVED, STOPPED, ModelAnswer
from blockpivot.bridges.pyomo.answers.audit import audited
from blockpivot.bridges.pyomo.answers.rounding import cleaned_models, find_rounding
from blockpivot.bridges.pyomo.errors import NotFiniteError, counted
from blockpivot.bridges.pyomo.options import Request
from blockpivot.bridges.pyomo.read.model import ModelReader, nothing_read
from blockpivot.bridges.pyomo.routes.choice import solve_by_class
from blockpivot.models.status import Status
from blockpivot.solvers.core.budget import Budget, Stopped
from blockpivot.solvers.core.stopping import watched_by
from blockpivot.solvers.driver.warm_start import WarmStartCache
from blockpivot.solvers.nonlinear.interior.warm_start import NLPCache

Read = TypeVar("Read")
# A sum whose terms are at most this much larger than itself keeps 12 digits.
_MOST_CANCELLATION = 1e4
_UNSOLVED = (Status.INFEASIBLE, Status.LOCALLY_INFEASIBLE, Status.INACCURATE, Status.FAILED)


def solve_model(
    block: Any,
    request: Request,
    reader: ModelReader,
    cache: WarmStartCache,
    nlp_cache: NLPCache | None = None,
) -> ModelAnswer:
    """Read a model, solve it, and check the answer on the model itself.

    If it has no solution as it stands, try it without the rounding in its data.
    """
    budget = request.settings.budget()
    try:
        model = read_within(partial(reader.read, block), budget)
    except NotFiniteError as error:
        if not find_rounding(block)[0]:  # a switch at -4e-16 has no square root
            raise
        unread = ModelAnswer(nothing_read(), Status.FAILED, str(error))
        return _without_rounding(block, unread, request, budget)
    if model is None:
        answer = _unread(budget)
    else:
        request.log.write(
            f"blockpivot {__version__}: {counted(model.variable_count, 'variable')}, "
            f"{counted(len(model.pair_components), 'pair')}, "
            f"{counted(len(model.constraint_components), 'constraint')}"
        )
        answer = solve_by_class(model, _with_what_is_left(request, budget, 0), cache, nlp_cache)
        # A model that passed the audit is spared it for as long as only its data change.
        if not reader.is_confirmed or _objective_cancels(answer):
            answer = audited(block, answer, request)
            reader.is_confirmed = answer.status in SOLVED
        if answer.status in _UNSOLVED:
            answer = _without_rounding(block, answer, request, budget)
    request.log.write(f"{answer.status}: {answer.message}")
    return answer


def _objective_cancels(answer: ModelAnswer) -> bool:
    """Tell whether the arrays give the objective too few digits, as for a square multiplied out."""
    objective, x = answer.model.objective, answer.x
    if x is None or answer.model.objective_component is None:
        return False
    terms = objective.terms_at(x)
    return bool(abs(terms).sum() > _MOST_CANCELLATION * abs(terms.sum()))


def read_within(read: Callable[[], Read], budget: Budget) -> Read | None:
    """Return what is read, or None if the time limit or Ctrl-C comes first."""
    try:
        # Reading makes many short-lived objects, and each collection would scan the whole model.
        with PauseGC(), watched_by(budget):
            return read()
    except KeyboardInterrupt:
        budget.interrupt()
    except Stopped:
        pass
    return None


def _unread(budget: Budget) -> ModelAnswer:
    assert budget.stopped is not None
    return ModelAnswer(
        nothing_read(), budget.stopped, "The solve was stopped while the model was read."
    )


def _with_what_is_left(request: Request, budget: Budget, iterations: int) -> Request:
    """Return the request with its limits less the time and the iterations spent so far."""
    settings = request.settings
    if settings.time_limit is None and not iterations:
        return request
    settings = settings.after(iterations, 0) if iterations else settings
    return replace(request, settings=settings.on_clock_of(budget))


def _without_rounding(
    block: Any, first: ModelAnswer, request: Request, budget: Budget
) -> ModelAnswer:
    """Return the answer to the model as it is meant, if only rounding kept it from having one."""
    tol, runs = request.settings.tol, first.runs
    versions = cleaned_models(block, first.model, tol)
    # Watched: each version is read and solved within what is left of the budget.
    while cleaned := read_within(lambda: next(versions, None), budget):
        request.log.write(f"{cleaned.remark()} Solving again.")
        left = _with_what_is_left(request, budget, sum(run.iterations for run in runs))
        answer = solve_by_class(
            cleaned.model, left, WarmStartCache(), largest_miss=cleaned.largest_miss
        )
        runs = runs + answer.runs
        answer = replace(answer, runs=runs, message=f"{answer.message} {cleaned.remark()}")
        # A version that is not certain to be what was meant counts only if it has a solution.
        if answer.status in SOLVED and answer.x is not None:
            excuse = cleaned.excuse(answer.x, tol)
            if excuse and (answer := audited(block, answer, request, excuse)).status in SOLVED:
                return answer
        elif answer.status in STOPPED:
            return answer if cleaned.is_certain else replace(answer, x=None)
        elif cleaned.is_certain and answer.status == Status.UNBOUNDED:
            return answer
        elif cleaned.is_certain:
            first = answer
    return _unread(budget) if budget.stopped else first
