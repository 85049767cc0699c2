"""Block pivoting for a dense convex QP with a few rows, such as a portfolio or an SVM dual.

Each row is written as Ax - s = 0 with a bounded slack s. For multipliers y and penalties R,

    minimise  x'Px/2 + q'x - y'(Ax - s) + (Ax - s)'R(Ax - s)/2

has bounds alone. Its solution gives better multipliers, y - R(Ax - s).

Source: the method of multipliers (Hestenes, 1969).
Departure: the multipliers take Newton steps through the
subproblem's own factor, so they are exact as soon as the active set is right.
"""

from collections.abc import Iterator

import numpy as np

from blockpivot.models.inputs import Vector
from blockpivot.models.kernels.system import BoxSystem
from blockpivot.models.problems import QP
from blockpivot.models.status import Status
from blockpivot.models.verification.row_system import RowSystem
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.engines.lcp.block import PATIENCE, block_pivots
from blockpivot.solvers.engines.lcp.descent import descend
from blockpivot.solvers.engines.lcp.iterate import Ending, Iterate
from blockpivot.solvers.engines.lcp.sweeps import sweep
from blockpivot.solvers.linalg.backends import in_best_storage
from blockpivot.solvers.linalg.dense_ldl import DenseLDL

MOST_ROWS = 20  # each costs a solve in every round
_ALWAYS_DENSE = 200  # up to this order, a dense factor is as quick as a sparse one
_ROUNDS = 25  # multipliers that have not settled by then are better found by the interior point
# A row is met once it misses by no more than this share of its terms.
_ROW_MET = 1e-13
# Keeps the multipliers' Newton step defined where rows are dependent on the free variables.
_DUAL_REGULARISATION = 1e-9


def has_few_rows(problem: QP) -> bool:
    """Tell whether the rows are few and the Hessian is dense, or small enough to be made so."""
    return len(problem.row_lb) <= MOST_ROWS and (
        len(problem.q) <= _ALWAYS_DENSE or isinstance(in_best_storage(problem.P), np.ndarray)
    )


def few_row_candidates(
    problem: QP, start: Vector | None, duals: Vector | None, tol: float, budget: Budget
) -> Iterator[Candidate]:
    """Yield a solution if the multipliers settle, and otherwise nothing."""
    P, A = (m if isinstance(m, np.ndarray) else m.toarray() for m in (problem.P, problem.A))
    m, n = A.shape
    # Each row's penalty adds as much to the diagonal as P has there.
    rows = np.hstack([A, -np.eye(m)])
    curvature = (A != 0) @ P.diagonal()
    penalties = np.where(curvature > 0, curvature, P.trace()) / (A * A).sum(axis=1)
    if not ((penalties > 0) & np.isfinite(penalties)).all():
        return
    H = rows.T @ (penalties[:, None] * rows)
    H[:n, :n] += P
    lb, ub = np.append(problem.lb, problem.row_lb), np.append(problem.ub, problem.row_ub)
    gradient, q = np.append(problem.q, np.zeros(m)), np.zeros(n + m)
    system = BoxSystem(H, q, lb, ub)
    it = Iterate(system, None if start is None else np.append(start, A @ start), tol, budget)
    it.block = DenseLDL(system)
    conditions = RowSystem(problem)

    y, fallback, least = np.zeros(m) if duals is None else duals, None, np.inf
    for round_ in range(_ROUNDS):
        # 1. Minimise the augmented Lagrangian on the bounds.
        q[:] = gradient - y @ rows
        if not round_:
            sweep(system, it.point, True, budget)
        if block_pivots(it, PATIENCE) != Ending.SOLVED and (
            descend(it, lambda ray: True) != Ending.SOLVED
        ):
            return
        # 2. End if the rows are met.
        x, slacks = it.point[:n], it.point[n:]
        miss = rows @ it.point
        multipliers = y - penalties * miss
        if (abs(miss) <= _ROW_MET * (abs(rows) @ abs(it.point))).all():
            # The penalties' rounding is left in the gradient, and one more step takes it out.
            reduced = gradient + np.append(P @ x, np.zeros(m)) - multipliers @ rows
            step, change = _newton_step(it, rows, penalties, reduced, miss)
            x, multipliers = (
                np.clip(it.point + step, lb, ub)[:n],
                multipliers + change + penalties * miss,
            )
            active = np.where(multipliers > 0, slacks == problem.row_lb, slacks == problem.row_ub)
            if conditions.measure(x, multipliers * active, tol)[0]:
                yield Candidate(Status.OPTIMAL, x.copy(), row_duals=multipliers * active)
            return

        # 3. Update the multipliers.
        error = penalties @ miss**2
        if error >= least and fallback is not None:
            y, fallback = fallback, None  # the Newton step overshot; a plain one cannot
            continue
        y = y + _newton_step(it, rows, penalties, None, miss)[1]
        fallback, least = multipliers, error


def _newton_step(
    it: Iterate, rows: Vector, penalties: Vector, gradient: Vector | None, miss: Vector
) -> tuple[Vector, Vector]:
    """Return the steps of the free variables and the multipliers that cancel both residuals."""
    it.block.factor((it.system.lb < it.point) & (it.point < it.system.ub))
    responses = np.array([it.block.apply_inverse(row) for row in rows])
    step = 0 * it.point if gradient is None else -it.block.apply_inverse(gradient)
    schur = responses @ rows.T + np.diag(_DUAL_REGULARISATION / penalties)
    try:
        change = -np.linalg.solve(schur, miss + rows @ step)
    except np.linalg.LinAlgError:
        return 0 * step, -penalties * miss
    return step + change @ responses, change
