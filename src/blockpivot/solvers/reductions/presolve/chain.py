"""Apply the reductions one after another, and run a method on what is left."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from blockpivot.models.inputs import INFINITE_BOUND
from blockpivot.models.kernels.scans import in_kernel_layout
from blockpivot.models.problems import QP, LeastSquares
from blockpivot.models.sparse_rows import as_csr
from blockpivot.models.status import Status
from blockpivot.models.verification.checker import has_rows, row_duals_or_zero
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.context import Method, SolveContext
from blockpivot.solvers.core.convexity import Convexity
from blockpivot.solvers.core.snapping import clean_ray
from blockpivot.solvers.reductions.presolve.absolute_values import split_absolute_values
from blockpivot.solvers.reductions.presolve.definitions import substitute_definitions
from blockpivot.solvers.reductions.presolve.reduction import Conflict, Reducer, Reduction, Start
from blockpivot.solvers.reductions.presolve.tidying import tidy

# Definitions go before absolute values, which would double the columns of their product.
EVERY_REDUCTION = (tidy, substitute_definitions, split_absolute_values)
WITHOUT_SUBSTITUTION = (tidy, split_absolute_values)
# This only undoes a framework's way of writing bounds and squares, and keeps the rows that matter.
MERE_TIDYING = (partial(tidy, merges_rows=False),)
# For a method that needs bounds alone, whatever they cost.
TO_BOUNDS = (tidy, partial(substitute_definitions, only_if_cheaper=False), split_absolute_values)

_UNPROVED_RAY = (
    "The problem looks unbounded, but the ray does not prove it. Rescale it, or give its "
    f"variables bounds below {INFINITE_BOUND:g} in size."
)


@dataclass(frozen=True, slots=True)
class Chain:
    """A QP and the reductions that applied to it, in their order."""

    original: QP
    steps: tuple[Reduction, ...] = ()
    conflict: Candidate | None = None
    """A certificate of infeasibility, if a reduction came upon one."""

    @property
    def problem(self) -> QP | LeastSquares:
        return self.steps[-1].problem if self.steps else self.original

    def summary(self) -> str:
        m, n = self.original.A.shape
        rows = len(self.problem.row_lb) if has_rows(self.problem) else 0
        return f"{m} rows and {n} variables became {rows} and {len(self.problem.lb)}"

    def fallbacks(self) -> Iterator["Chain"]:
        """Yield this chain and then shorter ones, since substitution can cost accuracy."""
        yield self
        if len(self.steps) > 1 and not self._keeps_hessian(self.steps[-2].problem):
            yield Chain(self.original, self.steps[:-1])
        if self.steps:
            yield Chain(self.original)

    def run(self, method: Method, context: SolveContext) -> Iterator[Candidate]:
        """Run a method on the reduced problem, and offer its candidates for the original."""
        if not self.steps:
            yield from method(context)
            return
        for candidate in method(self._reduced_context(context)):
            yield self.restore(candidate)

    def restore(self, candidate: Candidate) -> Candidate:
        reduced, x, y, ray = self.problem, candidate.x, None, candidate.ray
        is_unbounded = ray is not None and (
            candidate.status == Status.UNBOUNDED or not has_rows(reduced)
        )
        if is_unbounded and x is None:
            x = np.clip(0.0, reduced.lb, reduced.ub)
        if x is not None:
            y = row_duals_or_zero(reduced, candidate.row_duals)
        for step in reversed(self.steps):
            if x is not None and y is not None:
                x, y = step.restore_point(x, y)
            if ray is not None:
                ray = step.restore_ray(ray) if is_unbounded else step.restore_farkas(ray)
        if not is_unbounded:
            block = candidate.block if self._keeps_hessian(self.original) else None
            return replace(candidate, x=x, row_duals=y, ray=ray, block=block)
        assert ray is not None
        cleaned = clean_ray(self.original, ray, x)
        ray = ray if cleaned is None else cleaned
        return Candidate(Status.UNBOUNDED, x, ray, _UNPROVED_RAY, method=candidate.method)

    def _reduced_context(self, context: SolveContext) -> SolveContext:
        problem = self.problem
        reduced = replace(context, problem=problem, start=None, row_duals=None)
        if context.start is not None:
            start = Start(context.start, context.row_duals)
            for step in self.steps:
                start = step.reduce_start(start)
            reduced.start, reduced.row_duals = start
        if not self._keeps_hessian(self.original):
            matrix = problem.C if isinstance(problem, LeastSquares) else problem.P
            reduced.factors = context.factors.of_presolved(matrix)
            # Reductions keep a convex objective convex, though rounding in them might hide it.
            reduced.convexity = Convexity(problem, context.convexity.holds() or None)
        return reduced

    def _keeps_hessian(self, earlier: QP | LeastSquares) -> bool:
        problem = self.problem
        return isinstance(problem, QP) and isinstance(earlier, QP) and problem.P is earlier.P


def presolve(problem: QP, reducers: Sequence[Reducer] = EVERY_REDUCTION) -> Chain:
    chain = Chain(problem)
    left: QP | LeastSquares = with_sparse_rows(problem)
    for reducer in reducers:
        if not has_rows(left):
            break
        try:
            step = reducer(left)
        except Conflict as conflict:
            found = Candidate(Status.INFEASIBLE, ray=conflict.farkas, method="presolve")
            return replace(chain, conflict=chain.restore(found))
        if step:
            chain, left = Chain(problem, (*chain.steps, step)), step.problem
    return chain


def logged_presolve(problem: QP, reducers: Sequence[Reducer], budget: Budget) -> Chain:
    began = budget.elapsed()
    chain = presolve(problem, reducers)
    budget.presolve_time += budget.elapsed() - began
    if chain.steps and budget.verbose:
        budget.log(f"presolve: {chain.summary()}, in {budget.presolve_time:.3g} s")
    return chain


def presolved(
    method: Method, context: SolveContext, reducers: Sequence[Reducer] = EVERY_REDUCTION
) -> Iterator[Candidate]:
    """Presolve once. The method runs on what is left, and on less reduced forms if that fails."""
    problem, budget = context.problem, context.budget
    if not has_rows(problem):
        yield from method(context)
        return
    chain = logged_presolve(problem, reducers, budget)
    context.factors.rows_vanish = not has_rows(chain.problem)
    if chain.conflict:
        yield chain.conflict
    for form in chain.fallbacks():
        yield from form.run(method, context)


def with_sparse_rows(p: QP) -> QP:
    """Return the problem as the compiled passes read it."""
    A = in_kernel_layout(as_csr(p.A))
    if not A.data.all():
        A = A.copy()
        A.eliminate_zeros()
    vectors = p.q, p.row_lb, p.row_ub, p.lb, p.ub
    q, *limits = (np.ascontiguousarray(each, float) for each in vectors)
    return QP._of_checked(in_kernel_layout(p.P), q, A, *limits)
