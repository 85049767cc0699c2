"""Eliminate free variables that an equality defines, such as the t of t = Cx - d.

A free column with a single entry in A, in an equality, can always satisfy that row.
Removing the row may leave other columns with a single entry, so nested definitions peel off in
rounds. In that order their block of A is upper triangular, and the rows that remain do not
involve them.
"""

from contextlib import suppress

import numpy as np

from blockpivot.models.inputs import Indices, Vector
from blockpivot.models.problems import QP
from blockpivot.solvers.reductions.presolve.costs import bounds_alone_pay, residuals_pay
from blockpivot.solvers.reductions.presolve.objective import reduced_problem
from blockpivot.solvers.reductions.presolve.passes import (
    Splitting,
    curved_columns,
    peel_definitions,
)
from blockpivot.solvers.reductions.presolve.reduction import Start, TooCostly
from blockpivot.solvers.reductions.presolve.substitution import Substitution


def substitute_definitions(problem: QP, only_if_cheaper: bool = True) -> "Definitions | None":
    """Substitute all definitions if no row will stay, and else the residuals of a tall fit.

    Substitution fills the Hessian, which the speed of pivots on bounds alone may make up for.
    """
    if not (problem.row_lb == problem.row_ub).any():
        return None
    rows, defined, lengths = peel_definitions(problem)
    if not 0 < len(rows) < len(problem.q):
        return None
    if _leave_no_rows(problem, rows):
        pays = not only_if_cheaper or bounds_alone_pay(problem, rows, defined, lengths)
    else:
        is_alone = np.bincount(problem.A.indices)[defined] == 1
        is_residual = is_alone & curved_columns(problem.P)[defined]
        rows, defined = rows[is_residual], defined[is_residual]
        pays = only_if_cheaper and residuals_pay(problem, rows)
    with suppress(TooCostly):
        return Definitions(problem, rows, defined) if pays else None
    return None


def _leave_no_rows(problem: QP, rows: Indices) -> bool:
    """Tell whether all other rows will vanish with the absolute values."""
    others = np.delete(np.diff(problem.A.indptr), rows)
    return not len(others) or ((others == 2).all() and Splitting(problem).rows_left == len(rows))


class Definitions:
    """`problem` is in the variables that are kept, and has the rows that defined none."""

    def __init__(self, original: QP, rows: Indices, defined: Indices) -> None:
        self._original, self._map = original, Substitution(original, rows, defined)
        is_kept = np.ones(len(original.row_lb), dtype=bool)
        is_kept[rows] = False
        self._kept_rows = np.flatnonzero(is_kept)
        self.problem = reduced_problem(original, self._map, self._kept_rows)

    def reduce_start(self, start: Start) -> Start:
        y = None if start.y is None else start.y[self._kept_rows]
        return Start(start.x[self._map.kept], y)

    def restore_point(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        p, whole, duals = self._original, self._map.expand(x), self.restore_farkas(y)
        duals[self._map.rows] = self._map.multipliers(p.P @ whole + p.q)
        return whole, duals

    def restore_ray(self, ray: Vector) -> Vector:
        return self._map.expand(ray, ray=True)

    def restore_farkas(self, y: Vector) -> Vector:
        duals = np.zeros(len(self._original.row_lb))
        duals[self._kept_rows] = y
        return duals
