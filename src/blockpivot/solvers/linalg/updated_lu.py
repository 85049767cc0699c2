"""A square matrix whose columns are replaced one at a time."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dger
from scipy.linalg.lapack import dgetrf, dgetrs

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.solvers.linalg.sparse_lu import sparse_solver

# Each update adds a dense column to every solve, and some error, so the caller then factors anew.
_MOST_UPDATES = 48


def lu_solver(matrix: Matrix) -> Callable[[Vector], Vector]:
    """Factor a dense or a sparse matrix; raise LinAlgError at a zero pivot."""
    if sp.issparse(matrix):
        return sparse_solver(matrix)
    factors, swaps, zero_pivot = dgetrf(matrix)
    if zero_pivot:
        raise np.linalg.LinAlgError("singular matrix")
    return lambda rhs: dgetrs(factors, swaps, rhs)[0]


class UpdatedLU:
    """The product form of the inverse (Dantzig and Orchard-Hays, 1954), multiplied out.

    After k replacements the inverse is (I + U E') times the first, where U has k columns and E
    picks their positions. A solve then takes one product instead of a loop over the updates.
    """

    def __init__(self, matrix: Matrix) -> None:
        self._first = lu_solver(matrix)
        self._updates = np.empty((matrix.shape[0], _MOST_UPDATES), order="F")
        self._positions: list[int] = []

    @property
    def is_fresh(self) -> bool:
        return not self._positions

    @property
    def is_full(self) -> bool:
        return len(self._positions) == _MOST_UPDATES

    def solve(self, rhs: Vector) -> Vector:
        solution = self._first(rhs)
        return solution + self._updates[:, : len(self._positions)] @ solution[self._positions]

    def replace(self, position: int, image: Vector) -> None:
        """Replace a column by one whose solution is `image`.

        With p the position and eta = (e_p - image) / image_p, that multiplies the inverse from the
        left by I + eta e_p'. So U gains eta U[p, :], and eta as a new column.
        """
        eta = -image / image[position]
        eta[position] += 1 / image[position]
        if count := len(self._positions):
            used = self._updates[:, :count]
            dger(1.0, eta, used[position].copy(), a=used, overwrite_a=True)
        self._updates[:, count] = eta
        self._positions.append(position)
