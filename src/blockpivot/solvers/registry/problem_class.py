"""What is known about a problem's class, each fact found out only when a method asks."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Matrix
from blockpivot.models.kernels.scans import SYMMETRY_TOLERANCE, find_asymmetry
from blockpivot.models.kernels.system import BoxSystem
from blockpivot.models.problems import LCP, QP, LeastSquares, Problem
from blockpivot.models.verification.checker import has_rows
from blockpivot.solvers.core.convexity import Convexity
from blockpivot.solvers.linalg.backends import free_block, in_best_storage
from blockpivot.solvers.linalg.updated_lu import lu_solver
from blockpivot.solvers.reductions.presolve.chain import MERE_TIDYING, TO_BOUNDS, Chain, presolve
from blockpivot.solvers.reductions.reformulations import normal_equations

# A solution this large, for a right-hand side the size of the diagonal, is a zero pivot's doing.
_SINGULAR = 1e13


class ProblemClass:
    """Facts about a problem as it was `given`, or about what a `chain` of reductions leaves."""

    def __init__(self, given: Problem, convexity: Convexity, chain: Chain | None = None) -> None:
        self.given, self.convexity, self.chain = given, convexity, chain

    @cached_property
    def problem(self) -> LCP | QP:
        """Return what a textbook method would run on: for least squares, the normal equations."""
        problem = self.chain.problem if self.chain else self.given
        if isinstance(problem, LeastSquares):
            return normal_equations(problem if problem.d.ndim == 1 else problem._column(0))
        return problem

    @cached_property
    def matrix(self) -> Matrix:
        return in_best_storage(self.problem.M if isinstance(self.problem, LCP) else self.problem.P)

    @property
    def is_box(self) -> bool:
        return not has_rows(self.problem)

    @property
    def has_lower_bounds_only(self) -> bool:
        return bool(np.isfinite(self.problem.lb).all() and np.isinf(self.problem.ub).all())

    @property
    def has_positive_diagonal(self) -> bool:
        """Tell whether it may be a P-matrix. Without symmetry, no quick test tells more."""
        return bool((self.matrix.diagonal() > 0).all())

    @cached_property
    def is_symmetric(self) -> bool:
        return (
            isinstance(self.problem, QP) or find_asymmetry(self.matrix, SYMMETRY_TOLERANCE) is None
        )

    @property
    def is_semidefinite(self) -> bool:
        return self.is_symmetric and self.convexity.holds()

    @cached_property
    def is_definite(self) -> bool:
        """Tell whether the matrix is symmetric, and its factorization has every pivot positive."""
        if not (self.is_symmetric and self.has_positive_diagonal):
            return False
        p = self.problem
        block = free_block(BoxSystem(self.matrix, p.q, p.lb, p.ub), True)
        return bool(np.all(block.factor(np.ones(len(p.q), dtype=bool))))

    @cached_property
    def is_k_matrix(self) -> bool:
        """Tell whether it is a P-matrix without positive entries off its diagonal.

        A matrix with those signs is P exactly if it maps some x > 0 to a positive vector. So one
        solve decides, here with the diagonal as its right-hand side.
        """
        entries = sp.coo_array(self.matrix)
        if not self.has_positive_diagonal or (entries.data[entries.row != entries.col] > 0).any():
            return False
        if self.is_symmetric:
            return self.is_definite
        try:
            x = lu_solver(self.matrix)(self.matrix.diagonal().copy())
        except np.linalg.LinAlgError:
            return False
        return bool(((x > 0) & (x < _SINGULAR)).all())


def presolved_forms(problem: Problem, convexity: Convexity) -> Iterator[ProblemClass]:
    """Yield the forms that a textbook method may take, the one nearest the user's own first.

    A method that needs a row, such as a knapsack rule, must see it before presolve removes it. One
    that needs a box may find it only afterwards.
    """
    if not has_rows(problem):
        yield ProblemClass(problem, convexity)
        return
    yield ProblemClass(problem, convexity, presolve(problem, MERE_TIDYING))
    yield ProblemClass(problem, convexity, presolve(problem, TO_BOUNDS))
