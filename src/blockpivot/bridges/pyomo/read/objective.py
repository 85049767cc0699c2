"""Read a quadratic objective as products of affine rows, so that squares are never expanded."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from blockpivot.bridges.pyomo.errors import not_finite
from blockpivot.bridges.pyomo.read.affine import RowReader, Table
from blockpivot.bridges.pyomo.read.terms import ObjectiveWalker, varying_terms
from blockpivot.models.affine_rows import AffineRows
from blockpivot.models.inputs import Mask, Matrix, Vector
from blockpivot.models.kernels.csr import dense_of
from blockpivot.models.nonlinear.measures import is_finite
from blockpivot.models.sparse_rows import as_csr, csr_of, sum_of_rows, transpose_of

_FEW = 60  # terms and variables, whose dense product costs less than SciPy's checks


@dataclass(frozen=True, slots=True)
class Quadratic:
    """The function ``sum(weights * left * right)``. A linear term has 1 as a factor."""

    weights: Vector
    left: AffineRows
    right: AffineRows
    is_square: Mask

    @property
    def varying(self) -> Mask:
        """Mark the terms that depend on a variable."""
        return varying_terms(self)

    def linear_slope(self) -> Vector | None:
        """Return the gradient if it is constant."""
        left, right = self.left, self.right
        if (self.varying & (left.lengths > 0) & (right.lengths > 0)).any():
            return None
        return self.slope_at(np.zeros(left.matrix.shape[1]))

    def slope_at(self, x: Vector) -> Vector:
        left, right, weights = self.left, self.right, self.weights
        by_left = sum_of_rows(weights * right.at(x), left.matrix)
        return by_left + sum_of_rows(weights * left.at(x), right.matrix)

    def hessian(self) -> Matrix:
        if len(self.weights) <= _FEW and self.left.matrix.shape[1] <= _FEW:
            half = dense_of(self.left.matrix).T @ (
                self.weights[:, None] * dense_of(self.right.matrix)
            )
            return as_csr(half + half.T)
        B, weights = self.right.matrix, self.weights.repeat(self.right.lengths)
        half = transpose_of(self.left.matrix) @ csr_of(
            weights * B.data, B.indices, B.indptr, B.shape
        )
        half.sort_indices()
        return half + half.T

    def terms_at(self, x: Vector) -> Vector:
        return self.weights * self.left.at(x) * self.right.at(x)

    def at(self, x: Vector) -> float:
        return float(self.weights @ (self.left.at(x) * self.right.at(x)))


class ObjectiveReader(ObjectiveWalker):
    """Reads an objective. The walk through it is in objective.pxi."""

    reader: RowReader

    def __init__(self, objective: Any, reader: RowReader) -> None:
        super().__init__(objective, reader)
        if objective is not None:
            self.read(objective.expr)
        products = np.array(self.products, dtype=float).reshape(-1, 3)
        rows = products[:, :2].astype(np.intp)
        self._left = np.concatenate([reader.add_terms(objective, self.firsts), rows[:, 0]])
        self._right = np.concatenate([reader.add_terms(objective, self.seconds), rows[:, 1]])
        self._all_weights = np.concatenate([self.weights, products[:, 2]])
        # A last row holds the inputs of the weights that came after all others.
        self.rows = range(self.one, reader.add_row(objective, 0.0) + 1)

    def move_to(self, rows: range) -> None:
        """Renumber the rows, after they were copied to these places in another reader."""
        shift = rows[0] - self.rows[0]
        self._left, self._right, self.rows = self._left + shift, self._right + shift, rows

    def finish(self, table: Table) -> Quadratic:
        infinite = table.infinite[self.rows.start : self.rows.stop]
        if not is_finite(self._all_weights) or np.count_nonzero(infinite):
            raise not_finite(self.objective)
        left, right = table.rows[self._left], table.rows[self._right]
        # A square has one row for both factors, or the same a * x + c in two rows.
        (i, a), (j, b) = left.sole_terms(), right.sole_terms()
        same_term = (i >= 0) & (i == j) & (a == b) & (left.constant == right.constant)
        return Quadratic(self._all_weights, left, right, (self._left == self._right) | same_term)

    def add_expanded(self, node: Any, weight: float) -> None:
        """Add a term that is no product of two affine factors, as Pyomo multiplies it out."""
        linear, quadratic = self.reader.expand(node, degree=2)
        for first, second, coefficient in [*((v, None, c) for v, c in linear), *quadratic]:
            self.firsts.append(first)
            self.seconds.append(second)
            self.weights.append(weight * coefficient)
