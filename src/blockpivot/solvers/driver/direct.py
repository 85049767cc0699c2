"""A first attempt at a small convex QP or LP with rows, in which every pass is compiled.

Presolve and the choice of a method would cost more than this whole solve. So the problem only takes
its compact form, and goes to one engine. The usual way follows if that does not settle it.
"""

from collections.abc import Iterator

from blockpivot.models.status import Status
from blockpivot.models.verification.checker import has_rows, row_duals_or_zero
from blockpivot.models.verification.conditions import largest_finite
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.context import Method, SolveContext
from blockpivot.solvers.core.convexity import Convexity
from blockpivot.solvers.core.stopping import iteration_cap
from blockpivot.solvers.engines.qp.compact_form import compact_form
from blockpivot.solvers.reductions.far_bounds import FAR_IF_ROUND

# With more entries than these, what presolve can gain outweighs its fixed cost.
_QP_ENTRIES, _LP_ENTRIES = 8000, 1500
# Several times the iterations that a solve takes; the simplex method also gets two for each row.
_TURN = 60


def direct_candidates(engine: Method, context: SolveContext, linear: bool) -> Iterator[Candidate]:
    """Yield the engine's first solution, if the problem is small, convex and has no start."""
    problem, budget = context.qp, context.budget
    entries = problem.A.size + problem.P.size * (not linear)
    if context.start is not None or entries > (_LP_ENTRIES if linear else _QP_ENTRIES):
        return
    if not (linear or context.convexity.holds()):
        return
    began = budget.elapsed()
    form = compact_form(problem)
    budget.presolve_time += budget.elapsed() - began
    compact = form.problem if form else problem
    if largest_finite(compact.lb, compact.ub) >= FAR_IF_ROUND:
        return
    context.factors.rows_vanish = not has_rows(compact)
    if form and budget.verbose:
        budget.log(
            "presolve: {} rows and {} variables became {} and {}, in {:.3g} s".format(
                *problem.A.shape, *compact.A.shape, budget.presolve_time
            )
        )

    with iteration_cap(budget, _TURN + 2 * len(compact.row_lb) * linear):
        inner = SolveContext(compact, context.tol, budget, Convexity(compact, True))
        found = next(engine(inner), None)
    if found is None:
        return
    is_solution = found.status == Status.OPTIMAL
    if linear and not form and found.ray is not None:
        yield found
    elif found.x is not None and (is_solution or budget.stopped):
        x, y = found.x, row_duals_or_zero(compact, found.row_duals)
        x, y = form.restore(x, y, is_solution) if form else (x, y)
        yield Candidate(found.status, x, row_duals=y, method=found.method)
