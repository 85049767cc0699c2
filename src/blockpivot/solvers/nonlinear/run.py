"""Run a given method on a nonlinear problem, until the verifier accepts one of its candidates."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from blockpivot.models.nonlinear.differences import between_samples
from blockpivot.models.nonlinear.fixed import restore_infinite_duals, without_singular_slopes
from blockpivot.models.nonlinear.problems import MCP, NLP
from blockpivot.models.nonlinear.result import NonlinearResult, attach_best
from blockpivot.models.status import Status
from blockpivot.solvers.core.acceptance import Verifier, accept_first_verified
from blockpivot.solvers.core.budget import Budget, Stopped
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.core.stopping import check_deadline
from blockpivot.solvers.nonlinear.mcp.context import MCPContext, MCPMethod
from blockpivot.solvers.nonlinear.mcp.verifier import MCPVerifier
from blockpivot.solvers.nonlinear.nlp.context import NLP_ITERATIONS, Callback, NLPContext, NLPMethod
from blockpivot.solvers.nonlinear.nlp.points import Evaluator
from blockpivot.solvers.nonlinear.nlp.verifier import NLPVerifier

Offer = TypeVar("Offer")

# Without `max_iter`, this ends a solve that would never converge. It leaves room for restarts.
_MCP_ITERATIONS = 2000
# An iteration on a black box learns one value, so it needs more of them for each variable.
_BLACK_BOX_ITERATIONS_PER_VARIABLE = 1000
# Secants learn one direction at a time, and along a chain of variables they take several for each.
_SECANT_ITERATIONS_PER_VARIABLE = 20


def run_nlp(
    method: NLPMethod,
    problem: NLP,
    settings: Settings,
    *,
    parameters: Mapping[str, Any] | None = None,
    max_evaluations: int | None = None,
    callback: Callback | None = None,
    budget: Budget | None = None,
) -> NonlinearResult:
    """Minimise within the limits of `settings`, or on the `budget` of a larger solve."""
    problem, default = without_singular_slopes(problem), NLP_ITERATIONS
    if not problem.gradient:
        default = max(default, _BLACK_BOX_ITERATIONS_PER_VARIABLE * len(problem.domain.lb))
    elif not problem.hessian:
        default = max(default, _SECANT_ITERATIONS_PER_VARIABLE * len(problem.domain.lb))
    budget = budget or settings.budget(default)
    tol = settings.tol if settings.tol_given else problem.default_tol
    evaluator = Evaluator(problem, budget, max_evaluations)
    context = NLPContext(evaluator, tol, settings.method, parameters, callback, settings.max_iter)
    result = _accept(lambda: method(context), NLPVerifier(context), budget)
    if result.x is not None and result.row_duals is not None and result.bound_duals is not None:
        restore_infinite_duals(problem, result.x, result.row_duals, result.bound_duals)
    budget.log(f"{result.status} after {result.evaluations} evaluations. {result.message}")
    return result


def run_mcp(method: MCPMethod, problem: MCP, settings: Settings) -> NonlinearResult:
    """Solve a complementarity problem within the limits of `settings`."""
    budget = settings.budget(_MCP_ITERATIONS)
    context = MCPContext(problem, settings.tol, budget, settings.method)
    return _accept(lambda: method(context), MCPVerifier(context), budget)


def _accept(
    candidates: Callable[[], Iterable[Offer]],
    verifier: Verifier[Offer, NonlinearResult],
    budget: Budget,
) -> NonlinearResult:
    """Return the verifier's result. An exception from a user's function takes the best along."""
    try:
        with between_samples(check_deadline):
            return accept_first_verified(candidates, verifier, budget)
    except Exception as caught:
        error = _as_raised(caught)
    stop = Stopped(f"The solve ended in {error!r}.", status=Status.FAILED)
    with np.errstate(all="ignore"):
        attach_best(error, verifier.best_so_far(stop))
    raise error


def _as_raised(error: Exception) -> Exception:
    """Recover a user's StopIteration, which Python wraps as it leaves a generator (PEP 479)."""
    is_wrapper = type(error) is RuntimeError and error.args == ("generator raised StopIteration",)
    return error.__cause__ if is_wrapper and isinstance(error.__cause__, StopIteration) else error
