"""The second-order cones among the rows of a compiled problem.

They come last. Each of CVXPY's constraints has the rows for all its t, and then those for each u in
turn, whereas an `SOCP` wants every t just before its u. In the compiled program they are rows like
the others, with their constants in `row_lb`.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from cvxpy.constraints import SOC

from blockpivot.bridges.cvxpy.compiled.program import ready_to_solve
from blockpivot.models.cones.problem import SOCP
from blockpivot.models.cones.result import ConeResult
from blockpivot.models.inputs import Indices, Vector, as_vector
from blockpivot.models.problems import QP
from blockpivot.models.result import Result
from blockpivot.models.sparse_rows import rows_of


def has_cones(compiled: Any) -> bool:
    return bool(compiled.cone_dims.soc)


def rows_by_cone(constraint: Any) -> Indices:
    """Return the entries of a compiled SOC constraint, with a row for each cone and t first."""
    count, entries = constraint.args[0].size, constraint.args[1].size
    tails = np.arange(count, count + entries).reshape(count, -1)
    return np.column_stack([np.arange(count), tails])


@dataclass(frozen=True, slots=True)
class ConeRows:
    """The number of `linear` rows, and the others in the `order` of cones with these `sizes`."""

    linear: int
    order: Indices
    sizes: Indices

    @staticmethod
    def of(compiled: Any) -> "ConeRows":
        dims = compiled.cone_dims
        start = linear = dims.zero + dims.nonneg
        parts = [np.empty(0, np.intp)]
        for constraint in compiled.constr_map[SOC]:
            parts.append(start + rows_by_cone(constraint).ravel())
            start += len(parts[-1])
        return ConeRows(linear, np.concatenate(parts), np.array(dims.soc, np.intp))

    def problem(self, p: QP) -> SOCP:
        """Split a program that has passed `require_numbers`."""
        m, h = self.linear, as_vector("h", 0.0 - p.row_lb[self.order])
        A = rows_of(p.A, np.arange(m))
        rest = QP._of_checked(p.P, p.q, A, p.row_lb[:m], p.row_ub[:m], p.lb, p.ub)
        sizes = self.sizes.astype(np.int32)
        return SOCP._of_checked(ready_to_solve(rest), rows_of(p.A, self.order), h, sizes)

    def in_compiled_rows(self, result: ConeResult) -> Result:
        """Return the result with duals or a Farkas vector for all rows of the compiled program."""
        if result.row_duals is not None and result.cone_duals is not None:
            duals = np.concatenate([result.row_duals, result.cone_duals])
            result = replace(result, row_duals=self._reordered(duals))
        if result.status == "infeasible" and result.certificate is not None:
            result = replace(result, certificate=self._reordered(result.certificate))
        return result

    def _reordered(self, vector: Vector) -> Vector:
        reordered = vector.copy()
        reordered[self.order] = vector[self.linear :]
        return reordered

    def inward(self, p: QP) -> Vector:
        """Return a direction, with entries up to 1, in which the t of the cones grow."""
        direction = rows_of(p.A, self.order[self.sizes.cumsum() - self.sizes]).sum(axis=0)
        return direction / (abs(direction).max() or 1.0)

    def largest_miss(self, p: QP, x: Vector) -> float:
        """Return the most by which x breaks a row, a bound or a cone."""
        m, activity = self.linear, p.A @ x
        s, heads = (activity - p.row_lb)[self.order], self.sizes.cumsum() - self.sizes
        t, s[heads] = s[heads], 0.0
        outside = np.sqrt(np.add.reduceat(s * s, heads)) - t if len(t) else t
        misses = (p.row_lb - activity)[:m], activity - p.row_ub, p.lb - x, x - p.ub, outside
        return float(np.concatenate(misses).max(initial=0.0))
