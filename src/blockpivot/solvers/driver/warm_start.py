"""What one solve leaves for the next: the ordering, the factors and the active set.

Nothing here is trusted: matrices are compared, and every candidate is verified. So a stale cache
can cost time, but cannot change a status.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.problems import LCP, QP, LeastSquares, Problem, is_linear
from blockpivot.models.result import Result
from blockpivot.models.status import Status
from blockpivot.models.verification.checker import has_rows
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.context import SolveContext
from blockpivot.solvers.core.convexity import Convexity
from blockpivot.solvers.driver.auto import auto_candidates
from blockpivot.solvers.driver.verifier import solve_and_verify
from blockpivot.solvers.engines.lp.method import Simplex
from blockpivot.solvers.engines.qp.kept_equations import KeptEquations
from blockpivot.solvers.linalg.factors import Factors, same_matrix
from blockpivot.solvers.linalg.ordering import Ordering
from blockpivot.solvers.reductions.linear.duality import has_smaller_dual

# These end sooner than any factorization of the whole problem.
_SPECIAL_METHODS = ("knapsack_block", "pardalos_kovoor")
# Above this many variables and rows, factoring all the conditions of a QP that presolves to bounds
# can cost far more than presolving it again.
_LARGEST_UNPRESOLVED = 5000
_LONGEST_PAUSE = 16  # so that data which settle down are soon noticed
_EVERYWHERE = np.ones(1, dtype=bool)
_SOLVED = (Status.OPTIMAL, Status.LOCALLY_OPTIMAL)


class WarmStartCache:
    """Serves one solve at a time. Its callers never write to a matrix that they have passed."""

    def __init__(self, warms_named_methods: bool = False) -> None:
        """By default a method chosen by name takes its own path, not one from an old solution."""
        self._warms_named_methods = warms_named_methods
        self._matrices: tuple[Matrix, ...] = ()
        self._kind: tuple[Any, ...] = ()
        self._ordering, self._hessian_ordering = Ordering(), Ordering()
        self._last: tuple[Any, Vector, Vector | None, str] | None = None
        self._from_pivots = self._given_start = self._is_far = False
        self.factors = Factors(self._ordering)
        self._same_matrices = False
        self._pause = self._next_pause = 0  # in solves that make no try from the last solution
        self._forget_values()

    def __reduce__(self) -> tuple[Any, ...]:
        """Let a model be copied or pickled: the copy starts afresh."""
        return WarmStartCache, (self._warms_named_methods,)

    def _forget_values(self) -> None:
        self.factors = self.factors.renewed()
        self._equations: KeptEquations | None = None
        self._simplex: Simplex | None = None
        self._convex_on: np.ndarray | None = None
        self._linear: bool | None = None
        self._in_step = False

    def prepare(self, context: SolveContext, is_auto: bool = True) -> None:
        """Give this solve all that still holds of the last one."""
        problem = context.problem
        kind, matrices = _kind_of(problem), _matrices_of(problem)
        if kind != self._kind:
            self._last = None
        same = kind == self._kind and len(matrices) == len(self._matrices)
        self._same_matrices = same and all(map(same_matrix, matrices, self._matrices))
        if not self._same_matrices:
            self._forget_values()
        self._kind, self._matrices = kind, matrices

        if self._convex_on is not None and (
            self._convex_on is _EVERYWHERE or not (problem.lb < problem.ub)[~self._convex_on].any()
        ):
            context.convexity = Convexity(problem, True)
        elif not context.convexity.is_proved():
            context.convexity = Convexity(problem, None, self._hessian_ordering)
        context.factors = self.factors
        self._given_start = context.start is not None
        if (is_auto or self._warms_named_methods) and self._last and not self._given_start:
            # A variable stays on a bound that moves.
            old, x, context.row_duals, _ = self._last
            context.start = x
            if x.ndim == 1 and not (old.lb is problem.lb and old.ub is problem.ub):
                moved = np.where(x == old.lb, problem.lb, np.where(x == old.ub, problem.ub, x))
                context.start = np.where(np.isfinite(moved), moved, x)

    def candidates(self, context: SolveContext) -> Iterator[Candidate]:
        """As `auto`, after a try from the last solution."""
        self._is_far = False
        yield from self.warm_candidates(context)
        if self._is_far:  # the other methods would only try the same start again
            context = replace(context, start=None, row_duals=None)
        yield from auto_candidates(context)

    def warm_candidates(self, context: SolveContext) -> Iterator[Candidate]:
        """Try the last solution of a problem with rows. Block pivots on bounds do so anyway."""
        problem = context.problem
        if has_rows(problem) and self._last and not self._given_start:
            old, x, y, method = self._last
            assert y is not None
            if self._linear is None:
                self._linear = is_linear(problem)
            if method in _SPECIAL_METHODS or self._presolve_is_cheaper(problem):
                pass
            elif self._linear:
                if not has_smaller_dual(problem):  # `auto` starts that from the last solution
                    yield from self._simplex_candidates(context)
            elif self._pause:
                self._pause, self._is_far = self._pause - 1, True
            elif context.convexity.holds():
                equations = self.equations(problem)
                if not self._in_step:
                    equations.pivots.start_from(old, x, y)
                found = equations.pivots.solve(
                    problem, context.tol, context.budget, equations.most_pivots
                )
                self._note_attempt(bool(found))
                if found:
                    self._from_pivots = True
                    yield Candidate(Status.OPTIMAL, found[0], row_duals=found[1])
        self._from_pivots = False

    def _note_attempt(self, has_worked: bool) -> None:
        """A failure wastes about a cold solve, so each one in a row doubles the pause after it."""
        self._is_far = not has_worked
        self._pause = 0 if has_worked else self._next_pause
        self._next_pause = 0 if has_worked else min(2 * self._pause or 2, _LONGEST_PAUSE)

    def _presolve_is_cheaper(self, problem: QP) -> bool:
        is_small = sum(problem.A.shape) <= _LARGEST_UNPRESOLVED
        if self.factors.was_sifted():
            return True
        return self.factors.rows_vanish and not (self._same_matrices and is_small)

    def _simplex_candidates(self, context: SolveContext) -> Iterator[Candidate]:
        assert context.start is not None
        if self._simplex is None:
            self._simplex = Simplex(context.qp, context.tol)
            self._simplex.crash(context.start, context.row_duals, context.budget)
        else:
            self._simplex.update(context.qp, context.tol)
        yield from self._simplex.candidates(context.budget)
        self._simplex = None

    def remember(self, context: SolveContext, result: Result) -> None:
        problem, self._in_step = context.problem, False
        if self._convex_on is not _EVERYWHERE and context.convexity.is_proved():
            movable = problem.lb < problem.ub
            self._convex_on = _EVERYWHERE if movable.all() else movable
        if result.status in _SOLVED:
            assert result.x is not None and result.row_duals is not None
            self.start_from(problem, result.x, result.row_duals, result.method)
            self._in_step = self._from_pivots
        self._from_pivots = False

    def start_from(self, problem: Problem, x: Vector, y: Vector, method: str) -> None:
        self._kind, self._in_step = _kind_of(problem), False
        self._last = problem, x.copy(), y.copy() if has_rows(problem) else None, method

    def attempt(self, context: SolveContext) -> Result:
        """Solve from the last solution, for a caller that needs no options."""
        self.prepare(context)
        result = solve_and_verify(context, self.candidates)
        self.remember(context, result)
        return result

    def equations(self, problem: QP) -> KeptEquations:
        self._equations = self._equations or KeptEquations(problem, self._ordering)
        return self._equations


def _matrices_of(problem: Problem) -> tuple[Matrix, ...]:
    if isinstance(problem, QP):
        return problem.P, problem.A
    return (problem.M if isinstance(problem, LCP) else problem.C,)


def _kind_of(problem: Problem) -> tuple[Any, ...]:
    if isinstance(problem, LeastSquares):
        return LeastSquares, len(problem.lb), problem.d.shape
    return type(problem), len(problem.lb), len(problem.row_lb) if isinstance(problem, QP) else 0
