"""Choose the variables by which to multiply each equality.

All rows times all variables would be far too many. But in optimality conditions each equality has
one natural partner: stationarity has its quantity, and a balance has its price. That product's
monomials all occur in other products, since they have to cancel. So a row takes the variable with
which most of its monomials are there already. Its other monomials then show its neighbours their
partners, and the choice spreads from the pairs through the network.

A wrong choice costs only time: its multiple comes out as zero.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Indices, Mask, Matrix, Vector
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
    if not len(factors.equalities):
        yield factors.of_pairs
        return
    choice = _Partners(factors, known, most)
    choice.match()
    choice.reach_objective(_pattern(factors.P))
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
        self._given = left.T @ right + right.T @ left
        self._rows, self._lengths = pattern[factors.equalities], factors.lengths[factors.equalities]
        members = sp.vstack([left, right], format="csr")
        self._is_member = np.zeros(n, dtype=bool)
        self._is_member[members[np.diff(members.indptr) == 1].indices] = True
        self._most = most
        self.chosen = sp.csr_array(self._rows.shape)
        if known is not None:
            self.chosen = sp.csr_array(known)[factors.equalities - n] @ pattern[:n]

    def match(self) -> None:
        """Match the rows and the variables that have no partner yet, starting from the pairs.

        In optimality conditions, no variable without a partner shares more monomials with a row
        than the row's own does. So a clear best is right. The rows that are left with a tie, such
        as those of a network's passive nodes, take every variable that they might belong to.
        """
        has_clear_choices = True
        # Watched: by `check_deadline`.
        while True:
            check_deadline()
            if has_clear_choices:
                is_open = np.diff(self.chosen.indptr) == 0
                is_free = np.bincount(self.chosen.indices, minlength=self.chosen.shape[1]) == 0
            if not is_open.any():
                return
            rows, variables, counts = self._shared(self._sources())
            kept = is_open[rows] & is_free[variables]
            rows, variables, counts = rows[kept], variables[kept], counts[kept]
            is_clear = self._clear_choices(rows, variables, counts)
            has_clear_choices = has_clear_choices and bool(is_clear.any())
            taken = is_clear if has_clear_choices else slice(None)
            if not self._add(rows[taken], variables[taken]):
                return

    def _clear_choices(self, rows: Indices, variables: Indices, counts: Vector) -> Mask:
        """Mark each row's best variable, if it has just one.

        A member of a pair may be a multiplier that belongs to no equality. So it loses a tie, and
        waits for the members that fit their rows better.
        """
        is_member = self._is_member[variables]
        scores = 2 * counts - is_member
        is_clear = _alone(rows, scores == self._maxima(rows, scores)[rows])
        shares = counts / self._lengths[rows]
        return is_clear & (~is_member | (shares >= shares[is_clear & is_member].max(initial=0)))

    def reach_objective(self, pattern: Matrix) -> None:
        """Add the objective's monomials, and any partner that shares more than a row's own do.

        That serves the rows which only define a price or a quantity of the objective.
        """
        self._given += pattern
        # Watched: by `check_deadline`.
        while True:
            check_deadline()
            sources = self._sources()
            present = sp.coo_array((self._rows @ _pattern(sources > 1)) * self.chosen)
            rows, variables, counts = self._shared(sources)
            is_best = counts == self._maxima(rows, counts)[rows]
            is_better = is_best & (counts > self._maxima(present.row, present.data)[rows])
            is_clear = _alone(rows, is_better)
            is_clear |= (counts == self._lengths[rows]) & (counts <= _SHORT)
            taken = is_clear if is_clear.any() else is_better
            if not self._add(rows[taken], variables[taken]):
                return

    def widen(self) -> bool:
        """Add every partner that shares a monomial, or return False if none or too many do."""
        check_deadline()
        rows, variables, _ = self._shared(self._sources())
        return self._add(rows, variables)

    def _sources(self) -> Matrix:
        """Count, for each monomial, the products that hold it. The objective is one of them."""
        half = self._rows.T @ self.chosen
        return self._given + half + half.T

    def _shared(self, sources: Matrix) -> tuple[Indices, Indices, Vector]:
        """Return rows, variables not chosen for them, and how many monomials have a source."""
        shared = self._rows @ _pattern(sources)
        others = sp.coo_array(shared - shared * self.chosen)
        return others.row, others.col, others.data

    def _maxima(self, rows: Indices, counts: Vector) -> Vector:
        maxima = np.zeros(len(self._lengths))
        np.maximum.at(maxima, rows, counts)
        return maxima

    def _add(self, rows: Indices, variables: Indices) -> bool:
        terms = self._lengths @ np.diff(self.chosen.indptr) + self._lengths[rows].sum()
        if not len(rows) or terms > self._most:
            return False
        self.chosen += sp.csr_array((np.ones(len(rows)), (rows, variables)), self.chosen.shape)
        return True


def _pattern(matrix: Matrix) -> sp.csr_array:
    stored = sp.csr_array(matrix)
    return sp.csr_array((np.ones(stored.nnz), stored.indices, stored.indptr), stored.shape)


def _alone(rows: Indices, marked: Mask) -> Mask:
    """Keep the marks that are the only one in their row."""
    return marked & (np.bincount(rows, marked)[rows] == 1)
