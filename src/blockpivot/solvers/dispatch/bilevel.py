"""Run the method that the user chose on a bilevel program, or on a QP or NLP with pairs."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain

from blockpivot.models.bilevel.pairs import MPCC, Pairs
from blockpivot.models.bilevel.problems import Bilevel
from blockpivot.models.bilevel.result import BilevelResult
from blockpivot.models.nonlinear.problems import NLP
from blockpivot.models.status import Status
from blockpivot.solvers.bilevel.candidate import PairsCandidate, PairsContext
from blockpivot.solvers.bilevel.exploration import EXPLORED
from blockpivot.solvers.bilevel.rewriting.objective import convex_form
from blockpivot.solvers.bilevel.single_level import SingleLevel, require_convex
from blockpivot.solvers.bilevel.steps import StepBudget
from blockpivot.solvers.bilevel.verifier import PairsVerifier, stopped_in_setup
from blockpivot.solvers.core.acceptance import accept_first_verified
from blockpivot.solvers.core.convexity import Convexity, is_convex
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.core.stopping import check_deadline, interruptible, until_over
from blockpivot.solvers.dispatch.threads import within_threads
from blockpivot.solvers.registry.bilevel_methods import (
    AUTO_FOR_PAIRS,
    BILEVEL_METHODS,
    NONLINEAR_PAIRS_METHODS,
    PairsClass,
)


def methods_for_bilevel(problem: Bilevel) -> list[str]:
    mpcc = SingleLevel(problem).mpcc
    return _suited_methods(PairsClass(mpcc, is_convex(mpcc.program)))


@interruptible
@within_threads
def solve_bilevel(problem: Bilevel, settings: Settings, constant: float = 0.0) -> BilevelResult:
    """Solve the single-level form. `constant` is the leader's, and shows in the log only."""
    if settings.warm_start is not None:
        raise ValueError("warm_start is not supported for bilevel programs")
    budget, levels = settings.budget(), None
    with until_over(budget):
        for follower in problem.followers:
            require_convex(follower)
            check_deadline()
        levels = SingleLevel(problem)
    if levels is None:
        return stopped_in_setup(problem, settings, budget)
    mpcc, sense = levels.mpcc, levels.sense
    constant += sense * levels.constant
    context = PairsContext(
        mpcc, settings, budget, Convexity(mpcc.program), lambda value: sense * value + constant
    )
    return _run(context, levels)


@interruptible
@within_threads
def solve_qp_with_pairs(
    problem: MPCC, settings: Settings, shown: Callable[[float], float] = float
) -> BilevelResult:
    """Minimise a QP with pairs. `shown` turns a value into the user's objective, for the log."""
    budget, convexity, rewritten = settings.budget(), Convexity(problem.program), None
    with until_over(budget):
        rewritten = None if convexity.holds() else convex_form(problem)
    if rewritten is None:
        return _run(PairsContext(problem, settings, budget, convexity, shown))
    mpcc, constant = rewritten.mpcc, rewritten.constant
    convexity = Convexity(mpcc.program, True)
    result = _run(
        PairsContext(mpcc, settings, budget, convexity, lambda value: shown(value + constant))
    )
    rewritten.restore(result)
    return result


@within_threads
def solve_nlp_with_pairs(problem: NLP, pairs: Pairs, settings: Settings) -> BilevelResult:
    """Find a local minimum of a nonlinear program with pairs."""
    settings.require_method("a nonlinear program with pairs", NONLINEAR_PAIRS_METHODS)
    budget = StepBudget.of(settings)
    method = partial(NONLINEAR_PAIRS_METHODS[settings.method].run, problem, pairs, settings, budget)
    return accept_first_verified(method, PairsVerifier(settings, budget), budget)


def _run(context: PairsContext, levels: SingleLevel | None = None) -> BilevelResult:
    budget = context.budget
    verifier = PairsVerifier(context.settings, budget, context, levels)
    result = accept_first_verified(partial(_candidates, context), verifier, budget)
    if result.status == Status.LOCALLY_OPTIMAL and context.settings.method == "auto":
        result.message += f" {EXPLORED}"
    budget.log(f"{result.status} after {result.nodes} nodes. {result.message}")
    return result


def _candidates(context: PairsContext) -> Iterator[PairsCandidate]:
    """Check the method's name and run it. Convexity may take a factorization, so this is timed."""
    facts = PairsClass(context.problem, context.convexity.holds())
    context.settings.require_method("this problem", _suited_methods(facts))
    return BILEVEL_METHODS.get(context.settings.method, AUTO_FOR_PAIRS).run(context)


def _suited_methods(facts: PairsClass) -> list[str]:
    """List the methods that suit a problem, those with the same requirements together."""
    groups = defaultdict(list)
    for name, spec in BILEVEL_METHODS.items():
        if not spec.unmet(facts):
            groups[spec.requirements].append(name)
    return ["auto", *chain.from_iterable(groups.values())]
