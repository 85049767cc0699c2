"""The methods for programs with pairs, bilevel programs among them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from blockpivot.models.bilevel.pairs import MPCC
from blockpivot.models.problems import is_linear
from blockpivot.solvers.bilevel.candidate import (
    NonlinearPairsMethod,
    PairsCandidate,
    PairsContext,
    PairsMethod,
    RuledOut,
)
from blockpivot.solvers.bilevel.descent import nonlinear_descent_candidates
from blockpivot.solvers.bilevel.exploration import explored
from blockpivot.solvers.bilevel.global_search import bard_moore, global_candidates
from blockpivot.solvers.bilevel.local import (
    extreme_point_candidates,
    first_piece,
    hybrid_candidates,
    improved_first_piece,
    steepest_descent_candidates,
)
from blockpivot.solvers.bilevel.penalties import duality_gap_penalty, exact_penalty
from blockpivot.solvers.bilevel.search import Search, Stage
from blockpivot.solvers.bilevel.sequential_lcp import sequential_lcp
from blockpivot.solvers.bilevel.smooth.method import auto_candidates, quadratic_candidates
from blockpivot.solvers.bilevel.strategy import STAGES
from blockpivot.solvers.bilevel.vertices import candler_townsley, kth_best
from blockpivot.solvers.registry.spec import MethodSpec, Requirement


@dataclass(frozen=True)
class PairsClass:
    """The facts about a QP with pairs that decide which methods suit it."""

    problem: MPCC
    is_convex: bool


def _has_linear_followers(facts: PairsClass) -> bool:
    """Tell whether the followers' stationarity equations hold multipliers only."""
    if facts.problem.primal is None:
        return False
    variables, rows = facts.problem.primal
    return not abs(facts.problem.program.A[rows:, :variables]).sum()


_CONVEX = Requirement[PairsClass]("a convex objective", lambda facts: facts.is_convex)
_LINEAR = Requirement[PairsClass](
    "a linear objective", lambda facts: is_linear(facts.problem.program)
)
_LINEAR_FOLLOWERS = Requirement("a bilevel program with linear followers", _has_linear_followers)
# A follower's local minimum must hold with any of its multipliers, which only the descents test.
_NO_FOLLOWERS = Requirement[PairsClass](
    "pairs without followers", lambda facts: facts.problem.primal is None
)


def _global(*stages: Stage, by_parts: bool = True) -> PairsMethod:
    return partial(global_candidates, stages=stages, by_parts=by_parts)


def _descent_after(start: Stage) -> PairsMethod:
    return partial(steepest_descent_candidates, start=start)


def _local_minimum(context: PairsContext) -> Iterator[PairsCandidate]:
    """A barrier sees the whole objective and the start, but only a tree finds a ray or no piece."""
    if context.problem.primal is None:
        *_, found = quadratic_candidates(context)
        if found.ruled_out is RuledOut.NEIGHBOURS or context.budget.stopped:
            yield found
    yield from steepest_descent_candidates(context, improved_first_piece)


def _auto(context: PairsContext) -> Iterator[PairsCandidate]:
    if context.convexity.holds():
        name, method = "branch_and_bound", _global(*STAGES)
    else:
        name, method = "steepest_descent", _local_minimum
    yield PairsCandidate(method=name)  # in case it stops before its first candidate
    for candidate in method(context):
        best = candidate if context.convexity.holds() else explored(context, candidate)
        yield replace(best, method=best.method or name)


PairsSpec = MethodSpec[PairsClass, PairsMethod]

AUTO_FOR_PAIRS = PairsSpec(_auto)
BILEVEL_METHODS = {
    "branch_and_bound": PairsSpec(_global(Search.run), (_CONVEX,)),
    "bard_moore": PairsSpec(_global(bard_moore), (_CONVEX,)),
    "sequential_lcp": PairsSpec(_global(sequential_lcp, Search.confirm), (_LINEAR,)),
    "kth_best": PairsSpec(
        _global(kth_best, Search.confirm, by_parts=False), (_LINEAR, _LINEAR_FOLLOWERS)
    ),
    "candler_townsley": PairsSpec(
        _global(candler_townsley, Search.confirm, by_parts=False), (_LINEAR, _LINEAR_FOLLOWERS)
    ),
    "duality_gap_penalty": PairsSpec(_descent_after(duality_gap_penalty), (_LINEAR,)),
    "exact_penalty": PairsSpec(_descent_after(exact_penalty), (_LINEAR,)),
    "extreme_point_descent": PairsSpec(extreme_point_candidates),
    "steepest_descent": PairsSpec(_descent_after(first_piece)),
    "hybrid_descent": PairsSpec(hybrid_candidates),
    "interior_point": PairsSpec(quadratic_candidates, (_NO_FOLLOWERS,)),
}
NonlinearPairsSpec = MethodSpec[None, NonlinearPairsMethod]
NONLINEAR_PAIRS_METHODS = {
    "auto": NonlinearPairsSpec(auto_candidates),
    "interior_point": NonlinearPairsSpec(auto_candidates),
    "steepest_descent": NonlinearPairsSpec(nonlinear_descent_candidates),
}
