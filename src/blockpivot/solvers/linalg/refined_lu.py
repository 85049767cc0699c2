"""Sparse LU on one order of elimination, made accurate by refinement (Li and Demmel, 1998).

Pivots stay on the diagonal, and a tiny one is raised. Refinement takes the error out again. Only
where it cannot does SuperLU factor the matrix, with row swaps: that call cannot be interrupted,
and its memory is not known beforehand.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from blockpivot.models.inputs import Indices, Matrix, Vector
from blockpivot.models.sparse_rows import magnitudes
from blockpivot.models.tolerances import ROUNDING
from blockpivot.solvers.linalg.deadline import check_deadline
from blockpivot.solvers.linalg.diagonal_lu import SupernodalLU
from blockpivot.solvers.linalg.ordering import elimination_tree, symmetric_pattern
from blockpivot.solvers.linalg.symbolic import EliminationTree, Structure

# About the root of the machine precision, which balances the change to the matrix against the
# growth that a small pivot causes.
_LEAST_PIVOT = 1e-9
_MOST_REFINEMENTS = 12  # each must at least halve the residual
# A residual that has stopped falling within this share of its terms is as small as SuperLU's.
_STABLE = 1e-13


def is_structurally_regular(matrix: Matrix) -> bool:
    return bool(matrix.diagonal().all() or structural_rank(matrix) == matrix.shape[0])


def super_lu(matrix: Matrix, **options: Any) -> Any:
    """Return SuperLU's factors, or raise LinAlgError if the matrix is singular.

    On a pattern that has no full transversal, SuperLU itself would call the BLAS with illegal
    sizes.
    """
    matrix = sp.csc_array(matrix)
    if is_structurally_regular(matrix.T):
        with suppress(RuntimeError):  # its word for an exactly singular matrix
            return splu(matrix, **options)
    raise np.linalg.LinAlgError("singular matrix")


class RefinedLU:
    """Solves with a csr_array plus a diagonal, for one such matrix after another.

    Rows must be scaled to sizes of about 1. The pattern is analysed again only when an entry falls
    outside it. An `order` of elimination is found if none is given.
    """

    def __init__(self, order: Indices | None = None) -> None:
        self._order = order
        self._pattern: Matrix = None
        self._factors: SupernodalLU | None = None
        self._with_swaps: Any = None

    def factor(self, matrix: Matrix, diagonal: Vector) -> None:
        self._matrix, self._diagonal, self._with_swaps = matrix, diagonal, None
        if not (self._factors and self._factors.factor(matrix, diagonal, _LEAST_PIVOT)):
            self._factors = None  # gives its memory back first
            self._factors = SupernodalLU(self._structure_with(matrix))
            self._factors.factor(matrix, diagonal, _LEAST_PIVOT)

    def solve(self, rhs: Vector, transposed: bool = False, accuracy: float = ROUNDING) -> Vector:
        """Leave a residual within `accuracy` of the right-hand side, or else within rounding.

        Raises LinAlgError if the matrix proves singular.
        """
        if not self._with_swaps:
            if (solution := self._refined(rhs, transposed, accuracy)) is not None:
                return solution
            check_deadline()
            self._with_swaps = super_lu(self._matrix + sp.diags_array(self._diagonal))
        return self._with_swaps.solve(rhs, "T" if transposed else "N")

    def _refined(self, rhs: Vector, transposed: bool, accuracy: float) -> Vector | None:
        assert self._factors is not None
        matrix = self._matrix.T if transposed else self._matrix
        x, residual, size = np.zeros(len(rhs)), rhs, abs(rhs).max()
        previous = np.inf
        for _ in range(_MOST_REFINEMENTS):
            x += self._factors.solve(residual, transposed)
            residual = rhs - matrix @ x - self._diagonal * x
            error = abs(residual).max()
            if error <= accuracy * size:
                return x
            if not error < previous / 2:
                break
            previous = error
        terms = magnitudes(matrix) @ abs(x) + abs(self._diagonal * x)
        # A huge x has huge terms, which excuse any residual.
        return x if error <= min(_STABLE * terms.max(), size / 2) else None

    def _structure_with(self, matrix: Matrix) -> Structure:
        pattern = symmetric_pattern(matrix)
        self._pattern = pattern if self._pattern is None else self._pattern + pattern
        check_deadline()
        if self._order is None:
            return Structure(elimination_tree(self._pattern))
        return Structure(EliminationTree(self._pattern, self._order))
