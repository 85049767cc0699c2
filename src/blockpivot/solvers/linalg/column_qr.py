"""The free block of C'C through a QR factorization of the free columns of C."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg import cho_solve, qr

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.solvers.linalg.free_block import LibraryBlock

# A unit column this close to the span of the others depends on them.
_DEPENDENT = 1e-13


class ColumnQR(LibraryBlock):
    """Tells columns apart down to rounding, where C'C loses them at its square root.

    Only R is kept: with refinement on C, these are Björck's (1987) corrected seminormal equations.
    """

    def __init__(self, C: Matrix) -> None:
        super().__init__(C.shape[1], True)
        self._C = C

    def _factor(self, members: NDArray[np.intp]) -> NDArray[np.intp]:
        columns = self._C[:, members]
        columns = columns.toarray() if sp.issparse(columns) else columns
        norms = np.linalg.norm(columns, axis=0)
        norms[norms == 0] = 1
        R, order = qr(columns / norms, mode="r", pivoting=True, check_finite=False)
        rank = np.count_nonzero(abs(R.diagonal()) > _DEPENDENT)
        self._R = R[:rank, :rank] * norms[order[:rank]]
        return members[order[:rank]]

    def _solve(self, rhs: Vector, transposed: bool) -> Vector:
        return cho_solve((self._R, False), rhs, check_finite=False)
