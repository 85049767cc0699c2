"""Choose the variables by which to multiply each equality.

All rows times all variables would be far too many. But in optimality conditions each equality has
one natural partner: stationarity has its quantity, and a balance has its price. That product's
monomials all occur in other products, since they have to cancel. So a row takes the variable with
which most of its monomials are there already. Its other monomials then show its neighbours their
partners, and the choice spreads through a network of any depth.

A wrong choice costs only time: its multiple comes out as zero.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Matrix
from blockpivot.solvers.bilevel.rewriting.products import Factors, Products
from blockpivot.solvers.core.stopping import check_deadline

# A row this short copies a variable or joins two multipliers, and so may need many partners.
_SHORT = 3
# Rows that were added up or substituted need several partners. Each widening gives every row all
# the variables with which it shares a monomial, and multiplies the terms by about ten.
_WIDENINGS = 3
# The terms that are always affordable, and how many more for each entry of the program.
_FEW_TERMS, _TERMS_PER_ENTRY = 20_000, 20


def ever_more_products(factors: Factors, known: Matrix | None = None) -> Iterator[Products]:
    """Yield sets of vanishing products, the likeliest first.

    `known` marks partners that are known already, in a matrix of all rows by the variables.
    """
    most = _FEW_TERMS + _TERMS_PER_ENTRY * (factors.slopes.nnz + factors.P.nnz)
    if (most := most - factors.terms_in(factors.of_pairs)) < 0:
        return
    choice = _Partners(factors, known, most)
    choice.spread()
    yield factors.of_pairs.followed_by(factors.of_equalities(choice.chosen))
    for _ in range(_WIDENINGS):
        if not choice.widen():
            return
        yield factors.of_pairs.followed_by(factors.of_equalities(choice.chosen))


class _Partners:
    """`chosen` marks the partners of each equality. Their products may have `most` terms."""

    def __init__(self, factors: Factors, known: Matrix | None, most: int) -> None:
        pattern, n = _pattern(factors.slopes), len(factors.moves)
        left, right = (pattern[side] for side in factors.of_pairs.index.T)
        self._given = _pattern(factors.P) + left.T @ right + right.T @ left
        self._rows, self._lengths = pattern[factors.equalities], factors.lengths[factors.equalities]
        self._most = most
        self.chosen = sp.csr_array(self._rows.shape)
        if known is not None:
            self.chosen = sp.csr_array(known)[factors.equalities - n] @ pattern[:n]

    def spread(self) -> None:
        """Give each row any partner that shares more monomials than its present ones do.

        A row with several equally good ones waits while others have a clear choice.
        """
        # Watched: by `check_deadline`.
        while True:
            check_deadline()
            sources = self._sources()
            present = (self._rows @ _pattern(sources > 1)) * self.chosen
            shared = self._shared(sources)
            rows, counts = shared.row, shared.data
            is_best = counts == _row_maxima(shared)[rows]
            is_better = is_best & (counts > _row_maxima(present.tocoo())[rows])
            is_clear = is_better & (np.bincount(rows, is_better)[rows] == 1)
            is_clear |= (counts == self._lengths[rows]) & (counts <= _SHORT)
            taken = is_clear if is_clear.any() else is_better
            if not self._add(rows[taken], shared.col[taken]):
                return

    def widen(self) -> bool:
        """Add every partner that shares a monomial, or return False if none or too many do."""
        check_deadline()
        shared = self._shared(self._sources())
        return self._add(shared.row, shared.col)

    def _sources(self) -> Matrix:
        """Count, for each monomial, the products that hold it. The objective is one of them."""
        half = self._rows.T @ self.chosen
        return self._given + half + half.T

    def _shared(self, sources: Matrix) -> sp.coo_array:
        """Count, for each row and variable not chosen yet, its monomials that have a source."""
        shared = self._rows @ _pattern(sources)
        return sp.coo_array(shared - shared * self.chosen)

    def _add(self, rows: np.ndarray, variables: np.ndarray) -> bool:
        terms = self._lengths @ np.diff(self.chosen.indptr) + self._lengths[rows].sum()
        if not len(rows) or terms > self._most:
            return False
        self.chosen += sp.csr_array((np.ones(len(rows)), (rows, variables)), self.chosen.shape)
        return True


def _pattern(matrix: Matrix) -> sp.csr_array:
    stored = sp.csr_array(matrix)
    return sp.csr_array((np.ones(stored.nnz), stored.indices, stored.indptr), stored.shape)


def _row_maxima(counts: sp.coo_array) -> np.ndarray:
    maxima = np.zeros(counts.shape[0])
    np.maximum.at(maxima, counts.row, counts.data)
    return maxima
