"""Find multiples of some products that may make an objective convex.

In a convex quadratic, a variable without a square has no product with any other. So each monomial
of such a *flat* variable must cancel, which is a linear equation in the multiples. That mostly
settles them. What freedom is left goes to the monomials among the other variables.
"""

from collections.abc import Iterator

import numpy as np

from blockpivot.models.inputs import Indices, Mask, Matrix, Vector
from blockpivot.solvers.bilevel.rewriting.definite import definite_combination, is_affordable
from blockpivot.solvers.bilevel.rewriting.elimination import Combination, Elimination
from blockpivot.solvers.core.stopping import check_deadline

# Optimality conditions take a few multiplications for each term. Equations that fill in far beyond
# that are given up, since the local methods would be done sooner.
_FREE_WORK, _WORK_PER_TERM = 200_000, 20


def promising_multiples(monomials: Indices, coefficients: Matrix) -> Iterator[Vector]:
    """Yield multiples for the columns of `coefficients`. The last is the objective's, and has 1."""
    useful, has_square = _useful_products(monomials, coefficients)
    if not useful[-1]:
        return
    equations = _Equations(monomials, coefficients, useful)
    forced = Elimination(len(useful) - 1)
    if (curved := equations.cancel_flat(forced, has_square)) is None:
        return
    left = np.flatnonzero(curved[monomials].all(axis=1) & (equations.lengths > 0))

    # First cancel all that can be, the squares last: that finds any linear or separable objective.
    greedy, is_square = forced.copy(), monomials[left, 0] == monomials[left, 1]
    for row in left[np.lexsort((equations.lengths[left], is_square))].tolist():
        if greedy.work <= equations.most_work:
            greedy.impose(equations.terms(row))
    yield _multiples(greedy, {})

    if is_affordable(1, int(curved.sum())):
        remainders = [forced.reduced(equations.terms(row)) for row in left.tolist()]
        places = (curved.cumsum() - 1)[monomials[left]]
        if free := _definite_multiples(remainders, places, forced.one):
            yield _multiples(forced, free)


def _definite_multiples(remainders: list[Combination], places: Indices, one: int) -> Combination:
    """Return free multiples with which these coefficients make a definite form, if any are found.

    Where they are too many to search, all get one value, which suits followers that are alike.
    """
    free = sorted({k for each in remainders for k in each} - {one})
    if not free:
        return {}
    order = int(places.max()) + 1
    count = len(free) if is_affordable(len(free), order) else 1
    layers = {k: min(number, count) for number, k in enumerate([one, *free])}
    forms = np.zeros((count + 1, order, order))
    for (i, j), remainder in zip(places.tolist(), remainders, strict=True):
        for k, coefficient in remainder.items():
            forms[layers[k], i, j] += coefficient
    weights = definite_combination(forms + forms.swapaxes(1, 2))
    return {} if weights is None else {k: float(weights[layers[k] - 1]) for k in free}


def _useful_products(monomials: Indices, coefficients: Matrix) -> tuple[Mask, Mask]:
    """Mark the products that may have a multiple, and the variables that may keep a square.

    A product is of no use if it alone holds a monomial that must cancel.
    """
    holds = (coefficients != 0).astype(float)
    useful, (i, j) = np.ones(holds.shape[1], dtype=bool), monomials.T
    has_square, held_by = np.zeros(j.max() + 1, dtype=bool), holds.T
    # Watched: by `check_deadline`.
    while True:
        check_deadline()
        sources = holds @ useful
        has_square[i[i == j]] = sources[i == j] > 0
        useless = useful & (held_by @ ((sources == 1) & ~(has_square[i] & has_square[j])) > 0)
        useful &= ~useless
        if not useless.any() or not useful[-1]:
            return useful, has_square


class _Equations:
    """For each monomial, its coefficient as a combination of the useful products' multiples."""

    def __init__(self, monomials: Indices, coefficients: Matrix, useful: Mask) -> None:
        kept = coefficients.copy()
        kept.data *= useful[kept.indices]
        kept.eliminate_zeros()
        self._monomials, self.lengths = monomials, np.diff(kept.indptr)
        self._starts = kept.indptr.tolist()
        self._terms = list(zip(kept.indices.tolist(), kept.data.tolist(), strict=True))
        self.most_work = _FREE_WORK + _WORK_PER_TERM * kept.nnz

    def terms(self, row: int) -> list[tuple[int, float]]:
        return self._terms[self._starts[row] : self._starts[row + 1]]

    def cancel_flat(self, elimination: Elimination, has_square: Mask) -> Mask | None:
        """Cancel each flat variable's monomials, and mark the others. Return None if that fails."""
        curved, waiting, (i, j) = has_square.copy(), self.lengths > 0, self._monomials.T
        # Bounded: each turn but the last finds another variable flat.
        while True:
            due = np.flatnonzero(waiting & ~(curved[i] & curved[j]))
            waiting[due] = False
            for row in due[np.argsort(self.lengths[due], kind="stable")].tolist():
                if not elimination.impose(self.terms(row)) or elimination.work > self.most_work:
                    return None
            squares = np.flatnonzero(waiting & (i == j)).tolist()
            lost = [row for row in squares if not elimination.reduced(self.terms(row))]
            if not lost:
                return curved
            curved[i[lost]] = False


def _multiples(elimination: Elimination, free: Combination) -> Vector:
    """Return the multiples with these values of the free ones, and zero for the other free ones."""
    values, multiples = {**free, elimination.one: 1.0}, np.zeros(elimination.one + 1)
    multiples[list(values)] = list(values.values())
    for unknown, combination in elimination.solved.items():
        multiples[unknown] = sum(values.get(k, 0.0) * c for k, c in combination.items())
    return multiples
