"""Solve a problem given by functions, by the method that the settings name."""

from blockpivot.models.nonlinear.problems import MCP, NLP
from blockpivot.models.nonlinear.result import NonlinearResult
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.dispatch.threads import within_threads
from blockpivot.solvers.nonlinear.interior.warm_start import NLPCache
from blockpivot.solvers.nonlinear.nlp.context import Callback
from blockpivot.solvers.nonlinear.run import run_mcp, run_nlp
from blockpivot.solvers.registry.nonlinear_methods import MCP_METHODS, NLP_METHODS

# A warm start takes the steps that end the interior point method, so no other name gets one.
_WARM_STARTED = ("auto", "interior_point")


@within_threads
def dispatch_nlp(
    problem: NLP,
    settings: Settings,
    max_evaluations: int | None = None,
    callback: Callback | None = None,
    cache: NLPCache | None = None,
) -> NonlinearResult:
    """Minimise. `callback(x, f)` follows each iteration, and may raise StopIteration."""
    if settings.method != "auto":
        suitable = [name for name, spec in NLP_METHODS.items() if not spec.unmet(problem)]
        settings.require_method("this nonlinear program", suitable)
    spec = NLP_METHODS[settings.method]
    result = run_nlp(
        cache.warmed(spec.run) if cache and settings.method in _WARM_STARTED else spec.run,
        problem,
        settings,
        parameters=spec.checked_parameters(settings.method, settings.parameters),
        max_evaluations=max_evaluations,
        callback=callback,
    )
    if cache:
        cache.remember(result)
    return result


@within_threads
def dispatch_mcp(problem: MCP, settings: Settings) -> NonlinearResult:
    suitable = [name for name, spec in MCP_METHODS.items() if not spec.unmet(problem)]
    settings.require_method("a nonlinear complementarity problem", suitable)
    return run_mcp(MCP_METHODS[settings.method].run, problem, settings)
