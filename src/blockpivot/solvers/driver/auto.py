"""The order in which `auto` tries the engines. Each runs only if nothing before it verified."""

from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np

from blockpivot.models.inputs import Vector
from blockpivot.models.problems import LCP, QP, LeastSquares, is_linear
from blockpivot.models.tolerances import EPSILON
from blockpivot.models.verification.cases import relaxation
from blockpivot.models.verification.checker import has_rows
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.context import SolveContext
from blockpivot.solvers.core.stopping import iteration_cap
from blockpivot.solvers.driver.direct import direct_candidates
from blockpivot.solvers.driver.least_norm import with_least_norm_first
from blockpivot.solvers.driver.linear import by_cheaper_method, linear_candidates
from blockpivot.solvers.engines.lcp.method import pivot_candidates
from blockpivot.solvers.engines.least_squares.method import LeastSquaresPivots
from blockpivot.solvers.engines.least_squares.sifting import sifting_candidates
from blockpivot.solvers.engines.lp.certificates import certificate_candidates
from blockpivot.solvers.engines.lp.method import Simplex
from blockpivot.solvers.engines.nonmonotone.enumeration import enumeration_candidates
from blockpivot.solvers.engines.nonmonotone.newton import newton_candidates
from blockpivot.solvers.engines.nonmonotone.turns import lemke_and_newton
from blockpivot.solvers.engines.qp.dual_methods import dual_candidates
from blockpivot.solvers.engines.qp.few_rows import few_row_candidates, has_few_rows
from blockpivot.solvers.engines.qp.interior_point import InteriorPoint
from blockpivot.solvers.engines.qp.knapsack import (
    is_separable,
    knapsack_candidates,
    knapsack_passes,
)
from blockpivot.solvers.reductions.far_bounds import far_bounds_last
from blockpivot.solvers.reductions.presolve.chain import (
    EVERY_REDUCTION,
    WITHOUT_SUBSTITUTION,
    presolved,
)
from blockpivot.solvers.reductions.reformulations import through_lcp, with_residuals

# Up to this order, Lemke's method ends before the interior point or Newton method is set up.
_SMALL_ORDER = 60
# Up to this order, it is still quick enough to be a last try on a QP's optimality conditions.
_LEMKE_ORDER = 600
# The turns below are in pivots. Each is ample where its method suits, and ends it where not.
_SHORTER_CERTIFICATE_TURN = 5000
_ENUMERATION_TURN = 20_000
_FUTILE_ENUMERATION_TURN = 500  # for a tiny problem, which another basis may solve exactly
_FEW_ROWS_TURN = 100  # and two for each variable


def auto_candidates(context: SolveContext) -> Iterator[Candidate]:
    problem = context.problem
    if has_rows(problem):
        linear = is_linear(problem)
        # This is recognised in one pass, and may be solved in the time that presolve takes.
        if not linear and _is_knapsack(problem):
            yield from knapsack_candidates(knapsack_passes, context)
        direct = direct_candidates(partial(_at_once, linear), context, linear)
        if linear:
            yield from with_least_norm_first(context, chain(direct, linear_candidates(context)))
            return
        yield from direct
    reducers = WITHOUT_SUBSTITUTION if _is_quicker_with_its_rows(context) else EVERY_REDUCTION
    yield from presolved(partial(far_bounds_last, _by_class), context, reducers)


def _at_once(linear: bool, context: SolveContext) -> Iterator[Candidate]:
    """Run the engine that is quickest to set up."""
    problem = context.qp
    if len(problem.row_lb) == 0 or (not linear and _is_knapsack(problem)):
        return _by_class(context)
    return (Simplex if linear else InteriorPoint)(problem, context.tol).candidates(context.budget)


def _is_quicker_with_its_rows(context: SolveContext) -> bool:
    """Pivots solve a small dense convex QP with a few rows in less time than substitution takes."""
    problem = context.problem
    return (
        has_rows(problem)
        and len(problem.q) <= _SMALL_ORDER
        and isinstance(problem.P, np.ndarray)
        and has_few_rows(problem)
        and bool(problem.P.diagonal().all())
        and context.convexity.holds()
    )


def _by_class(context: SolveContext) -> Iterator[Candidate]:
    problem = context.problem
    if isinstance(problem, LeastSquares):
        return _least_squares_candidates(context, problem)
    if not has_rows(problem):
        return _bounded_candidates(context, problem, context.start)
    if is_linear(problem):
        return by_cheaper_method(context)
    return _quadratic_candidates(context, problem)


def _least_squares_candidates(context: SolveContext, problem: LeastSquares) -> Iterator[Candidate]:
    tol, budget, gram = context.tol, context.budget, context.factors.gram_of(problem.C)
    if not gram.has_crowded_rows():
        yield from LeastSquaresPivots(gram).candidates(problem, context.start, tol, budget)
        return
    # With the residuals as variables, nothing is denser than C.
    for lifted in InteriorPoint(with_residuals(problem), tol).candidates(budget):
        assert lifted.x is not None
        yield Candidate(lifted.status, lifted.x[: len(problem.lb)].copy(), method=lifted.method)


def _bounded_candidates(
    context: SolveContext, problem: LCP | QP, start: Vector | None
) -> Iterator[Candidate]:
    """Solve the context's own problem, which has no rows, or its optimality conditions."""
    tol, budget = context.tol, context.budget
    is_large, is_own = len(problem.q) > _SMALL_ORDER, problem is context.problem

    def on_stall(symmetric: bool) -> Iterator[Candidate]:
        if is_large and is_own and context.convexity.holds():
            yield from InteriorPoint(problem, tol, symmetric).candidates(budget)
        elif is_large and isinstance(problem, LCP):
            yield from lemke_and_newton(problem, start, tol, budget)

    factors = context.factors if is_own else None
    yield from pivot_candidates(problem, start, tol, budget, on_stall, factors)
    if isinstance(problem, LCP):
        if not is_large:
            yield from newton_candidates(problem, start, tol, budget)
        # Pivots have decided a monotone problem. If only a tolerance below rounding refused their
        # answer, a long search finds that same answer again.
        is_futile = tol < EPSILON and is_own and context.convexity.holds()
        turn = _FUTILE_ENUMERATION_TURN if is_futile else _ENUMERATION_TURN
        yield from _within(budget, turn, enumeration_candidates(problem, tol, budget))


def _quadratic_candidates(context: SolveContext, problem: QP) -> Iterator[Candidate]:
    tol, budget, start = context.tol, context.budget, context.start
    if _is_knapsack(problem):
        yield from knapsack_candidates(knapsack_passes, context)
    if not context.convexity.holds():
        yield from certificate_candidates(problem, tol, budget)
        yield from through_lcp(problem, start, tol, partial(_bounded_candidates, context))
        return
    if sum(problem.A.shape) > _SMALL_ORDER:
        yield from dual_candidates(context)
        yield from sifting_candidates(context)
    if has_few_rows(problem):
        yield from few_rows_turn(context)
    if budget.stopped and budget.iterations:
        return  # setting up the next method could take longer than all that went before
    yield from interior_candidates(context, problem)

    def by_lemke(conditions: LCP, _: Vector | None) -> Iterator[Candidate]:
        if len(conditions.q) <= _LEMKE_ORDER:
            yield from pivot_candidates(conditions, None, tol, budget)

    yield from through_lcp(problem, None, tol, by_lemke)


def few_rows_turn(context: SolveContext) -> Iterator[Candidate]:
    problem, budget = context.qp, context.budget
    pivots = few_row_candidates(problem, context.start, context.row_duals, context.tol, budget)
    return _within(budget, _FEW_ROWS_TURN + 2 * len(problem.q), pivots)


def interior_candidates(
    context: SolveContext, problem: LCP | QP, symmetric: bool = True
) -> Iterator[Candidate]:
    """Follow the central path; failing that, look for a certificate, and then scale differently."""
    tol, budget = context.tol, context.budget
    method = InteriorPoint(problem, tol, symmetric)
    if context.start is not None and context.row_duals is not None and has_rows(problem):
        yield from method.warm_candidates(
            context.start, context.row_duals, budget, "block_pivoting"
        )
    rows = relaxation(problem) if isinstance(problem, LCP) else problem
    for candidate in method.candidates(budget):
        if candidate.ray is not None and has_rows(problem):
            # A certificate from the interior blames every row that it can; a vertex blames few.
            at_vertex = certificate_candidates(rows, tol, budget)
            yield from _within(budget, _SHORTER_CERTIFICATE_TURN, at_vertex)
        yield candidate
    yield from certificate_candidates(rows, tol, budget)
    yield from InteriorPoint(problem, tol, symmetric, alternative=True).candidates(budget)


def _is_knapsack(problem: QP) -> bool:
    return len(problem.row_lb) == 1 and is_separable(problem.P)


def _within(budget: Budget, pivots: int, candidates: Iterator[Candidate]) -> Iterator[Candidate]:
    with iteration_cap(budget, pivots):
        yield from candidates
