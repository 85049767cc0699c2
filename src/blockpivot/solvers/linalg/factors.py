"""What a solve learns about its matrix, kept for refinement and for later solves."""

import numpy as np

from blockpivot.models.inputs import Matrix
from blockpivot.solvers.linalg.free_block import FreeBlock
from blockpivot.solvers.linalg.gram import GramCache
from blockpivot.solvers.linalg.ordering import Ordering, same_pattern


class Factors:
    """Belongs to one matrix: the M of an LCP, the P of a QP, or the C of least squares."""

    __slots__ = (
        "_presolved",
        "block",
        "gram",
        "is_sifted",
        "matrix",
        "ordering",
        "rows_vanish",
        "symmetric",
    )

    def __init__(self, ordering: Ordering | None = None) -> None:
        self.ordering = ordering
        self.matrix: Matrix = None  # in its best storage
        self.symmetric = False
        self.block: FreeBlock | None = None
        self.gram: GramCache | None = None
        self.rows_vanish = False  # whether presolve last left bounds alone
        self.is_sifted = False  # whether a few columns at a time last gave the solution
        self._presolved: tuple[Matrix, Factors] | None = None

    def gram_of(self, C: Matrix) -> GramCache:
        self.gram = self.gram or GramCache(C)
        return self.gram

    def of_presolved(self, matrix: Matrix) -> "Factors":
        """Return the factors of a matrix that presolve derived, and may have derived before."""
        known, factors = self._presolved or (None, Factors(Ordering()))
        if not same_matrix(matrix, known):
            factors = Factors(factors.ordering)
        self._presolved = matrix, factors
        return factors

    def was_sifted(self) -> bool:
        return self.is_sifted or (self._presolved is not None and self._presolved[1].was_sifted())

    def renewed(self) -> "Factors":
        """Return what still holds once the values in the matrix have changed."""
        factors = Factors(self.ordering)
        factors.rows_vanish, factors._presolved = self.rows_vanish, self._presolved
        return factors


def same_matrix(first: Matrix, second: Matrix) -> bool:
    if first is second:
        return True
    if type(first) is not type(second) or first.shape != second.shape:
        return False
    if isinstance(first, np.ndarray):
        return np.array_equal(first, second)
    return same_pattern(first, second) and np.array_equal(first.data, second.data)
