"""A separable QP with a few equalities, solved in their duals (Pires, 1994, section 7.2).

    minimise x'Dx / 2 + q'x  subject to  Ax = b,  lb <= x <= ub,  with D a positive diagonal

At the duals y, the Lagrangian is least at x(y) = clip((A'y - q) / D, lb, ub). Both methods solve
A x(y) = b. Where the variables F are free, its Jacobian is E = A_F D_F^-1 A_F'.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Mask, Matrix, Vector
from blockpivot.models.problems import QP
from blockpivot.models.status import Status
from blockpivot.models.tolerances import ROUNDING
from blockpivot.solvers.core.budget import Stopped
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.context import SolveContext
from blockpivot.solvers.core.snapping import clean_pair
from blockpivot.solvers.core.stopping import count_step
from blockpivot.solvers.engines.qp.knapsack import pardalos_kovoor, solve_knapsack
from blockpivot.solvers.linalg.backends import in_best_storage
from blockpivot.solvers.linalg.updated_lu import lu_solver
from blockpivot.solvers.textbook.pivoting.partition import FREE, LOWER, UPPER

_MOST_STEPS = 500  # far more than Newton's method takes if it converges
# Rows that hold to this share of their terms miss by round-off alone: the partition is right.
_ROWS_HOLD = 1e-11
# A downdate whose pivot is below this share of D_i has lost half its digits, and E its rank.
_LEAST_PIVOT = 1e-8
# E is singular if too few variables are free. This share of its diagonal with all free mends that,
# and hardly changes the step otherwise.
_REGULARISATION = 1e-10
_EMPTY_ROW = 1e-300  # keeps that diagonal positive in a row without entries


class _DualProblem:
    def __init__(self, context: SolveContext) -> None:
        self.context, self.p = context, context.qp
        self.A, self.diagonal = in_best_storage(self.p.A), self.p.P.diagonal()

    def unclipped(self, y: Vector) -> Vector:
        return (y @ self.A - self.p.q) / self.diagonal

    def schur(self, free: Mask) -> Matrix:
        """Return E."""
        return (self.A * (free / self.diagonal)) @ self.A.T

    def dense_schur(self, free: Mask) -> Vector:
        matrix = self.schur(free)
        return matrix.toarray() if sp.issparse(matrix) else matrix

    def meets_rows(self, x: Vector, share: float) -> bool:
        """Tell whether each row holds to this share of its terms."""
        terms = abs(self.A) @ (abs(x) + abs(self.p.q / self.diagonal))
        return bool((abs(self.A @ x - self.p.row_lb) <= share * terms).all())

    def candidates(self, y: Vector) -> Iterator[Candidate]:
        """Offer x(y) if it meets the rows."""
        p = self.p
        x = np.clip(self.unclipped(y), p.lb, p.ub)
        if self.meets_rows(x, _ROWS_HOLD) and (pair := clean_pair(p, x, y, self.context.tol)):
            yield Candidate(Status.OPTIMAL, pair[0], row_duals=pair[1])


def separable_block(context: SolveContext) -> Iterator[Candidate]:
    """Solve by block pivots that keep E nonsingular (Pires, 1994).

    1. With all variables free at first, solve for the y at which the partition meets the rows.
    2. Stop if x(y) meets them too.
    3. Free every bound variable that x(y) takes off its bound.
    4. In the order of their indices, fix the free variables that x(y) puts on a bound, but skip
       any that would make E singular. Go to 1.

    Departure: a partition that repeats goes to `dual_newton`, not to criss-cross pivots.
    It keeps a dense inverse of the order of the rows.
    """
    dual, p, seen = _DualProblem(context), context.qp, set()
    sides, y = np.full(len(p.q), FREE, dtype=np.int8), np.zeros(len(p.row_lb))
    columns = dual.A.tocsc() if sp.issparse(dual.A) else dual.A
    with suppress(Stopped):  # only the budget stops it, and no iterate is feasible until the last
        while sides.tobytes() not in seen:
            seen.add(sides.tobytes())
            count_step(context.budget)
            # Steps 1 and 2.
            at_zero = np.select(
                [sides == LOWER, sides == UPPER], [p.lb, p.ub], dual.unclipped(0 * y)
            )
            y = np.linalg.lstsq(dual.dense_schur(sides == FREE), p.row_lb - dual.A @ at_zero)[0]
            yield from dual.candidates(y)
            # Step 3.
            x = dual.unclipped(y)
            wanted = np.select([x < p.lb, x > p.ub], [LOWER, UPPER], FREE)
            leaving = np.flatnonzero((sides == FREE) & (wanted != FREE))
            sides[sides != wanted] = FREE
            # Step 4. Fixing i takes a_i a_i' / D_i off E, so Sherman-Morrison updates the inverse.
            inverse = np.linalg.pinv(dual.dense_schur(sides == FREE), hermitian=True)
            for i in leaving:
                context.budget.raise_if_over()
                column = columns[:, [i]] @ np.ones(1)
                image = inverse @ column
                pivot = dual.diagonal[i] - column @ image
                if pivot > _LEAST_PIVOT * dual.diagonal[i]:
                    sides[i], inverse = wanted[i], inverse + np.outer(image, image) / pivot
        for candidate in dual_newton(context, y):
            yield replace(candidate, method="dual_newton")


def dual_newton(context: SolveContext, y: Vector | None = None) -> Iterator[Candidate]:
    """Maximise the concave dual by Newton's method with exact line searches.

    1. Stop if x(y) meets the rows.
    2. Solve E d = b - A x(y), with E regularised.
    3. Move y to the root of d'(b - A x(y + t d)) in t, and go to 1.

    It is not in the thesis, whose block pivots can cycle.
    """
    dual, p = _DualProblem(context), context.qp
    y = np.zeros(len(p.row_lb)) if y is None else y
    all_free = dual.schur(np.ones(len(p.q), dtype=bool))
    regularisation = sp.diags_array(_REGULARISATION * all_free.diagonal() + _EMPTY_ROW)
    with suppress(Stopped, np.linalg.LinAlgError):
        for _ in range(_MOST_STEPS):
            yield from dual.candidates(y)
            x = dual.unclipped(y)
            if dual.meets_rows(np.clip(x, p.lb, p.ub), ROUNDING):
                return  # further steps would only follow the rounding
            count_step(context.budget)
            # Step 2.
            residual = p.row_lb - dual.A @ np.clip(x, p.lb, p.ub)
            d = lu_solver(dual.schur((x >= p.lb) & (x <= p.ub)) + regularisation)(residual)
            # Step 3. The root is the dual of a knapsack problem, with the one row d'Ax = d'b.
            total = np.array([d @ p.row_lb])
            line = QP._of_checked(p.P, p.q, (d @ dual.A)[None], total, total, p.lb, p.ub)
            found = solve_knapsack(
                pardalos_kovoor, dual.diagonal, p.q - y @ dual.A, line, context.budget.inner()
            )
            if not found or not found.dual:
                return
            y = y + found.dual * d
