"""Write each absolute value as the sum of two parts that have bounds alone.

A variable u with the rows u - ar >= l1 and u + br >= l2, where a, b > 0 and r is linear, stands for
a V-shaped function of r, provided that nothing else draws it upwards. With r = p - m and
u = ap + bm, the rows become

    m >= l1 / (a + b)  and  p >= l2 / (a + b).

If r is a variable, p and m take its place, so a lasso is a QP without rows. Otherwise r = p - m
stays as one equality, in the place of two rows.

Some solution has p or m on its floor. So the other limits of u and r can become bounds of p and m,
and the product of the two may be left out of r^2, which keeps a separable objective separable.
"""

import numpy as np

from blockpivot.models.inputs import Mask, Vector
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import sum_of_rows
from blockpivot.models.verification.rows import bound_multipliers
from blockpivot.solvers.reductions.presolve.passes import Splitting
from blockpivot.solvers.reductions.presolve.reduction import Start
from blockpivot.solvers.reductions.presolve.sparsity import convex_diagonal, diagonal_matrix
from blockpivot.solvers.reductions.presolve.variable_map import is_finite, mapped_hessian


def split_absolute_values(problem: QP) -> "AbsoluteValues | None":
    splitting = Splitting(problem)
    if not splitting.count:
        return None
    split = AbsoluteValues(problem, splitting)
    return split if is_finite(split.problem) else None


def epigraphs_of(problem: QP) -> Mask:
    """Mark the u of each V: only there is the map a sum of two parts."""
    splitting = Splitting(problem)
    splitting.reduce(None)
    T = splitting.map
    return (np.diff(T.indptr) == 2) & (T.data[T.indptr[1:] - 1] > 0)


class AbsoluteValues:
    """`problem` has p and m side by side, in the place of r if that is a variable, or else of u."""

    def __init__(self, original: QP, splitting: Splitting) -> None:
        self._rows, self._splitting = len(original.row_lb), splitting
        diagonal = convex_diagonal(original.P)
        parts = splitting.reduce(diagonal)
        if diagonal is None:
            P = mapped_hessian(original.P, splitting.map)
        else:
            P = diagonal_matrix(diagonal[splitting.sources])
        self.problem = QP._of_checked(P, *parts)

    def reduce_start(self, start: Start) -> Start:
        duals = np.zeros(self._rows) if start.y is None else np.array(start.y, float)
        x, y = self._splitting.reduce_start(np.array(start.x, float), duals)
        return Start(x, None if start.y is None else y)

    def restore_point(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        p, x = self.problem, np.array(x, float)
        whole = self._splitting.restore_values(x)
        return whole, self._splitting.restore_duals(y, p.P @ x + p.q - sum_of_rows(y, p.A), x)

    def restore_ray(self, ray: Vector) -> Vector:
        return self._splitting.map @ ray

    def restore_farkas(self, y: Vector) -> Vector:
        return self._splitting.restore_duals(y, bound_multipliers(self.problem.A, y), None)
