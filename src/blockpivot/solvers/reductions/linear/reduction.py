"""The compiled presolve of an LP, as one reduction of the chain."""

import numpy as np

from blockpivot.models.inputs import INFINITE_BOUND, Vector
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import zero_matrix
from blockpivot.models.tolerances import ROUNDING
from blockpivot.models.verification.conditions import largest_finite
from blockpivot.models.verification.row_system import RowSystem
from blockpivot.models.verification.rows import bound_multipliers
from blockpivot.solvers.reductions.linear.presolver import Presolver
from blockpivot.solvers.reductions.presolve.reduction import Conflict, Start


def reduce_lp(problem: QP) -> "ReducedLP | None":
    presolver = Presolver(problem)
    if not presolver.reduce() and presolver.conflict < 0:
        return None
    reduced = ReducedLP(len(problem.q), presolver)
    if presolver.conflict >= 0:
        is_at_fault = np.flatnonzero(presolver.kept) == presolver.conflict
        y = float(presolver.side) * is_at_fault[len(reduced.problem.q) :]
        raise Conflict(reduced.restore_farkas(y))
    # Limits that have grown to what counts as infinity are beyond every method.
    in_range = largest_finite(*presolver.limits.reshape(2, -1)) < INFINITE_BOUND
    return reduced if in_range and np.isfinite(presolver.costs).all() else None


class ReducedLP:
    """`problem` has the variables and rows that are left, which may be none."""

    def __init__(self, n: int, presolver: Presolver) -> None:
        self._n, self._kept, self._postsolve = n, presolver.kept, presolver.postsolve
        costs = presolver.costs[self._kept[:n]]
        lower, upper = (each[self._kept] for each in presolver.limits.reshape(2, -1))
        k = len(costs)
        self.problem = QP._of_checked(
            zero_matrix(k), costs, presolver.matrix(), lower[k:], upper[k:], lower[:k], upper[:k]
        )

    def reduce_start(self, start: Start) -> Start:
        columns, rows = np.split(self._kept, [self._n])
        return Start(start.x[columns], None if start.y is None else start.y[rows])

    def restore_point(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        p = self.problem
        reduced, terms = (each[: len(x)] for each in RowSystem(p).at(x, y))
        is_held = (x == np.where(reduced > 0, p.lb, p.ub)) & (abs(reduced) > ROUNDING * terms)
        values, duals = self._spread(x), self._spread(np.append(reduced * is_held, y))
        self._postsolve.restore(values, duals)
        return values[: self._n].copy(), duals[self._n :].copy()

    def restore_ray(self, ray: Vector) -> Vector:
        values = self._spread(ray)
        self._postsolve.restore(values, None)
        return values[: self._n].copy()

    def restore_farkas(self, y: Vector) -> Vector:
        duals = self._spread(np.append(bound_multipliers(self.problem.A, y), y))
        self._postsolve.restore(None, duals)
        return duals[self._n :].copy()

    def _spread(self, vector: Vector) -> Vector:
        """Put the entries of the first lines that are left in their old places."""
        whole = np.zeros(len(self._kept))
        whole[np.flatnonzero(self._kept)[: len(vector)]] = vector
        return whole
