"""Solve with a sparse unsymmetric matrix, or with its free block, in the way that suits its size.

A small one goes to SuperLU. A large one gets our own factors, which heed the time limit and the
memory's, unless iterations solve it in less time than they would take.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from blockpivot.models.inputs import Indices, Matrix, Vector, as_matrix
from blockpivot.models.sparse_rows import csr_of, row_of_each_entry
from blockpivot.solvers.linalg.free_block import LibraryBlock
from blockpivot.solvers.linalg.krylov import KrylovSolver, iterations_worth_a_factor
from blockpivot.solvers.linalg.ordering import Ordering, symmetric_pattern
from blockpivot.solvers.linalg.refined_lu import RefinedLU, is_structurally_regular, super_lu

# A diagonal pivot is kept, and with it the planned fill, unless it is this small in its column.
_DIAGONAL_PREFERENCE = 0.01
# Up to this order, SuperLU takes about a second even if the factors are full.
_SMALL_ORDER = 2000

Solver = Callable[[Vector, bool], Vector]
"""Solves with a matrix, or with its transpose if the flag is set."""


def sparse_solver(matrix: Matrix) -> Callable[[Vector], Vector]:
    """Factor a matrix. If it is singular, raise LinAlgError."""
    if not _has_large_core(matrix):
        return super_lu(matrix).solve
    solve = _by_own_factors(as_matrix("the matrix", matrix), None)
    return lambda rhs: solve(rhs, False)


class SparseLU(LibraryBlock):
    """Orders the pattern of M + M' once, when a factor first needs that.

    If rows must be swapped, SuperLU orders each small block for itself.
    """

    def __init__(self, matrix: Matrix, ordering: Ordering | None = None) -> None:
        super().__init__(matrix.shape[0], False)
        magnitudes = abs(matrix)
        largest = magnitudes.max(axis=1).toarray().ravel()
        self._has_diagonal = bool((magnitudes.diagonal() > _DIAGONAL_PREFERENCE * largest).all())
        self._matrix, self._ordering = matrix, ordering or Ordering()
        self._place_in_order: Indices | None = None
        self._may_iterate = self._has_diagonal
        self._last_solution = np.zeros(self.n)

    def _factor(self, members: NDArray[np.intp]) -> NDArray[np.intp] | None:
        self._members, self._block = members, self._matrix[members][:, members]
        self._krylov, self._is_large = None, len(members) > _SMALL_ORDER
        if (
            self._is_large
            and self._may_iterate
            and (most := iterations_worth_a_factor(self._block))
        ):
            self._krylov = KrylovSolver(as_matrix("the block", self._block), most)
            return members
        try:
            self._by_factors = self._factors()
        except np.linalg.LinAlgError:
            return None
        return members

    def _solve(self, rhs: Vector, transposed: bool) -> Vector:
        try:
            if self._krylov:
                solution = self._krylov.solve(rhs, transposed, self._last_solution[self._members])
                if solution is not None:
                    self._last_solution[self._members] = solution
                    return solution
                self._by_factors = self._factors()
                self._krylov, self._may_iterate = None, False
            return self._by_factors(rhs, transposed)
        except np.linalg.LinAlgError:  # too late to say so; the caller looks at its solution
            return np.full(len(rhs), np.nan)

    def _factors(self) -> Solver:
        if self._is_large:
            return _by_own_factors(as_matrix("the block", self._block), self._order())
        order = self._order() if self._has_diagonal else np.arange(len(self._members))
        # The transpose of compressed rows is compressed columns, at no cost.
        lu = super_lu(
            sp.csc_array((self._block[order][:, order] if self._has_diagonal else self._block).T),
            permc_spec="NATURAL" if self._has_diagonal else "COLAMD",
            diag_pivot_thresh=_DIAGONAL_PREFERENCE if self._has_diagonal else 1.0,
            options={"SymmetricMode": self._has_diagonal},
        )
        back = np.argsort(order)
        return lambda rhs, transposed: lu.solve(rhs[order], "N" if transposed else "T")[back]

    def _order(self) -> Indices:
        """Return the members' positions in the order of elimination of the whole matrix."""
        if self._place_in_order is None:
            tree = self._ordering.tree(symmetric_pattern(self._matrix))
            self._place_in_order = np.argsort(tree.permutation())
        return np.argsort(self._place_in_order[self._members])


def _has_large_core(matrix: Matrix) -> bool:
    """Tell whether many variables all depend on each other, as few of a basis's may."""
    if matrix.shape[0] <= _SMALL_ORDER:
        return False
    labels = connected_components(matrix, connection="strong")[1]
    return bool(np.bincount(labels).max() > _SMALL_ORDER)


def _by_own_factors(matrix: Matrix, order: Indices | None) -> Solver:
    n, sizes = matrix.shape[0], abs(matrix).sum(axis=1)
    if not (sizes.all() and is_structurally_regular(matrix)):
        raise np.linalg.LinAlgError("singular matrix")
    lu, values = RefinedLU(order), matrix.data / sizes[row_of_each_entry(matrix)]
    lu.factor(csr_of(values, matrix.indices, matrix.indptr, matrix.shape), np.zeros(n))
    # A raised pivot hides a singular matrix, until a right-hand side lies outside its range.
    lu.solve(np.random.default_rng(0).normal(size=n))
    return lambda rhs, transposed: (
        lu.solve(rhs, True) / sizes if transposed else lu.solve(rhs / sizes)
    )
