"""The engines by name. Each runs as it does in `auto`, but has no other engine behind it."""

from collections.abc import Callable, Iterator
from functools import partial

from blockpivot.models.inputs import Vector
from blockpivot.models.kernels.scans import SYMMETRY_TOLERANCE, find_asymmetry
from blockpivot.models.problems import LCP, LeastSquares, is_linear
from blockpivot.models.verification.checker import has_rows
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.context import Method, SolveContext
from blockpivot.solvers.driver.auto import auto_candidates, interior_candidates
from blockpivot.solvers.driver.linear import simplex_candidates
from blockpivot.solvers.engines.lcp.method import lemke_candidate, pivot_candidates
from blockpivot.solvers.engines.lp.certificates import certificate_candidates
from blockpivot.solvers.engines.nonmonotone.enumeration import enumeration_candidates
from blockpivot.solvers.engines.nonmonotone.newton import newton_candidates
from blockpivot.solvers.engines.qp.few_rows import few_row_candidates, has_few_rows
from blockpivot.solvers.reductions.presolve.chain import presolved
from blockpivot.solvers.reductions.reformulations import normal_equations, through_lcp
from blockpivot.solvers.registry.problem_class import ProblemClass
from blockpivot.solvers.registry.requirements import CONVEX, IS_LCP, IS_LP
from blockpivot.solvers.registry.spec import MethodSpec

Spec = MethodSpec[ProblemClass, Method]


def _block_pivoting(context: SolveContext) -> Iterator[Candidate]:
    problem, start, tol, budget = context.problem, context.start, context.tol, context.budget
    if isinstance(problem, LeastSquares):
        yield from auto_candidates(context)
    elif not has_rows(problem):
        yield from pivot_candidates(problem, start, tol, budget)
    else:
        if has_few_rows(problem) and not is_linear(problem) and context.convexity.holds():
            yield from few_row_candidates(problem, start, context.row_duals, tol, budget)
        yield from _on_conditions(context, lambda lcp, x: pivot_candidates(lcp, x, tol, budget))


def _lemke(context: SolveContext) -> Iterator[Candidate]:
    def candidates(lcp: LCP, start: Vector | None) -> Iterator[Candidate]:
        yield lemke_candidate(lcp, context.budget, context.tol, start)

    return _on_conditions(context, candidates)


def _on_conditions(
    context: SolveContext, method: Callable[[LCP, Vector | None], Iterator[Candidate]]
) -> Iterator[Candidate]:
    yield from through_lcp(context.problem, context.start, context.tol, method)
    if has_rows(context.problem):
        yield from certificate_candidates(context.problem, context.tol, context.budget)


def _interior_point(context: SolveContext) -> Iterator[Candidate]:
    problem = context.problem
    if isinstance(problem, LeastSquares):
        return interior_candidates(context, normal_equations(problem))
    if isinstance(problem, LCP):
        symmetric = find_asymmetry(problem.M, SYMMETRY_TOLERANCE) is None
        return interior_candidates(context, problem, symmetric)
    return interior_candidates(context, problem)


def _semismooth_newton(context: SolveContext) -> Iterator[Candidate]:
    return newton_candidates(context.lcp, context.start, context.tol, context.budget)


def _enumeration(context: SolveContext) -> Iterator[Candidate]:
    return enumeration_candidates(context.lcp, context.tol, context.budget)


ENGINE_METHODS = {
    "auto": Spec(auto_candidates),
    "block_pivoting": Spec(partial(presolved, _block_pivoting)),
    "interior_point": Spec(partial(presolved, _interior_point), (CONVEX,)),
    "simplex": Spec(partial(presolved, simplex_candidates), (IS_LP,)),
    "lemke": Spec(partial(presolved, _lemke)),
    "semismooth_newton": Spec(_semismooth_newton, (IS_LCP,)),
    "enumeration": Spec(_enumeration, (IS_LCP,)),
}
