"""The Newton equations of a nonlinear complementarity problem, on one order of elimination."""

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Mask, Matrix, Vector, as_matrix
from blockpivot.models.nonlinear.problems import Domain
from blockpivot.models.sparse_rows import magnitudes
from blockpivot.solvers.linalg.backends import in_best_storage
from blockpivot.solvers.linalg.refined_lu import RefinedLU
from blockpivot.solvers.linalg.updated_lu import lu_solver
from blockpivot.solvers.nonlinear.mcp.context import MCPPoint
from blockpivot.solvers.reductions.scaling import scaled

# Added to the scaled diagonal, as a proximal term. Flows that can take several routes, and prices
# that are only relative, make the Jacobian singular; this picks the nearest of their solutions.
_REGULARISATION = 1e-8
_ACCURACY = 1e-7  # of a step; the next one corrects what is left
# A row is scaled by its change over a long step. If it is nearly flat, by this share of its value.
_FLAT_ROW = 0.01


def row_scales_at(point: MCPPoint, units: Vector) -> Vector:
    """Return the factors that give each entry of F a change of 1 over a step of `units`."""
    sizes = np.maximum(magnitudes(point.jacobian) @ units, _FLAT_ROW * abs(point.w))
    return 1 / np.where(sizes > 0, sizes, 1.0)


class NewtonEquations:
    """Solves (J + diag(d)) step = rhs in the free variables. The others get a step of zero.

    `units` and `row_scales` make x and F comparable at the point of the last `move_to`.
    """

    def __init__(self, domain: Domain) -> None:
        self._domain, self._sparse = domain, RefinedLU()

    def move_to(self, point: MCPPoint) -> None:
        self.units = self._domain.step_units(point.x)
        self.row_scales = row_scales_at(point, self.units)
        self._jacobian: Matrix = as_matrix("the Jacobian", in_best_storage(point.jacobian))

    def factor(self, diagonal: Vector | float, free: Mask, weight: float = 0.0) -> None:
        """Factor with a proximal `weight`. If singular, this or `solve` raises LinAlgError."""
        self._rows, self._columns = self.row_scales * free, self.units * free
        matrix = scaled(self._jacobian, self._rows, self._columns)
        added = self._rows * diagonal * self._columns + np.where(free, weight + _REGULARISATION, 1)
        self._dense = None if sp.issparse(matrix) else lu_solver(matrix + np.diag(added))
        if not self._dense:
            self._sparse.factor(matrix, added)

    def solve(self, rhs: Vector) -> Vector:
        rhs = self._rows * rhs
        step = self._dense(rhs) if self._dense else self._sparse.solve(rhs, accuracy=_ACCURACY)
        if not np.isfinite(step).all():
            raise np.linalg.LinAlgError("the step is not finite")
        return self._columns * step
