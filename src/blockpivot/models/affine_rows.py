"""Affine functions of a model's variables, the conditions made of them, and their checks.

A check allows each row `tol` times the sum of the magnitudes of its own terms. It takes the
`size` of the variables apart from the point, so that a caller can allow for error in the point.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Indices, Mask, Matrix, Vector
from blockpivot.models.kernels.csr import product, sole_entries
from blockpivot.models.sparse_rows import magnitudes, rows_of, stacked
from blockpivot.models.tolerances import EPSILON

# A constant this small beside the numbers that it was summed from is what a few roundings leave.
_CANCELLATION = 4 * EPSILON
# The share of its terms that rounding leaves in a condition at a computed point. It is wider
# than `tolerances.ROUNDING`, since the point has also been through the way back from its solver.
POINT_ROUNDING = 256 * EPSILON
# MIP solvers meet their rows to 1e-6. Data that conflict by more than that do so in earnest.
LARGEST_MISS = 1e-6
# A variable or a path that is larger than this may owe its size to the origin, so tol is taken of
# no more. Counting less than is at stake can only withhold a success.
LARGEST_STAKE = 100.0


@dataclass(frozen=True, slots=True)
class Leeway:
    """How far data may conflict on their face: by `tol` times their terms, up to `most`.

    Without that cap, a far origin would hide a real conflict.
    """

    tol: float
    most: float = LARGEST_MISS

    def __call__(self, terms: Vector) -> Vector:
        return np.minimum(self.tol * terms, np.maximum(self.most, POINT_ROUNDING * terms))

    def exceeds(self, a: Vector, b: Vector) -> Mask:
        """Mark where a is above b by more than the leeway."""
        return a - b > self(abs(a) + abs(b))


@dataclass(frozen=True, slots=True)
class AffineRows:
    """The functions ``matrix @ x + constant``; the CSR matrix stores no zeros."""

    matrix: Matrix
    constant: Vector
    constant_terms: Vector
    """The sum of the magnitudes of the numbers that were added up to give `constant`."""

    @staticmethod
    def summed(matrix: Matrix, constant: Vector, terms: Vector) -> "AffineRows":
        """Return rows whose constants are sums, with zero for any that is only rounding.

        0.3 - 3 * 0.1 is meant to be 0, and must not prove a model infeasible.
        """
        noise = abs(constant) <= _CANCELLATION * terms
        return AffineRows(matrix, np.where(noise, 0.0, constant), terms)

    @staticmethod
    def zeros(shape: tuple[int, int]) -> "AffineRows":
        return AffineRows(sp.csr_array(shape), np.zeros(shape[0]), np.zeros(shape[0]))

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, rows: Indices | Mask) -> "AffineRows":
        return AffineRows(
            rows_of(self.matrix, rows), self.constant[rows], self.constant_terms[rows]
        )

    @property
    def lengths(self) -> Indices:
        """The number of variables in each row."""
        return self.matrix.indptr[1:] - self.matrix.indptr[:-1]

    @property
    def uses(self) -> Indices:
        """The number of rows that hold each variable."""
        return np.bincount(self.matrix.indices, minlength=self.matrix.shape[1])

    def sole_terms(self) -> tuple[Indices, Vector]:
        """Return the column and coefficient of each row with one variable; -1 and 1 elsewhere."""
        return sole_entries(self.matrix)

    def at(self, x: Vector) -> Vector:
        return product(self.matrix, x) + self.constant

    def terms(self, size: Vector) -> Vector:
        """Return the sum of the magnitudes of each row's terms, for variables of this size."""
        return magnitudes(self.matrix) @ size + self.constant_terms

    def minus(self, shift: Vector) -> "AffineRows":
        return self.summed(self.matrix, self.constant - shift, self.constant_terms + abs(shift))

    def followed_by(self, other: "AffineRows") -> "AffineRows":
        return AffineRows(
            stacked(self.matrix, other.matrix),
            np.concatenate([self.constant, other.constant]),
            np.concatenate([self.constant_terms, other.constant_terms]),
        )

    def replaced(self, where: Mask, other: "AffineRows") -> "AffineRows":
        """Return these rows, with the corresponding ones of `other` in the marked places."""
        return self.followed_by(other)[np.arange(len(self)) + len(self) * where]


@dataclass(frozen=True, slots=True)
class Ranges:
    """The conditions ``lower <= body <= upper``."""

    body: AffineRows
    lower: Vector
    upper: Vector

    def __getitem__(self, rows: Indices | Mask) -> "Ranges":
        return Ranges(self.body[rows], self.lower[rows], self.upper[rows])

    def followed_by(self, other: "Ranges") -> "Ranges":
        limits = np.append(self.lower, other.lower), np.append(self.upper, other.upper)
        return Ranges(self.body.followed_by(other.body), *limits)

    def slacks(self, x: Vector) -> Vector:
        """Return the distance to the nearer limit, negative outside the range."""
        value = self.body.at(x)
        return np.minimum(value - self.lower, self.upper - value)

    def broken(self, x: Vector, size: Vector, tol: float) -> Mask:
        """Mark the ranges that x misses by more than tol times their terms, or that are NaN."""
        return ~(self.slacks(x) >= -tol * self.body.terms(size))

    def impossible(self, leeway: Leeway) -> Mask:
        """Mark the ranges that are empty, or that exclude a constant body."""
        body = self.body
        is_constant = body.lengths == 0
        if not (is_constant | (self.lower > self.upper)).any():
            return is_constant
        missed = self.slacks(np.zeros(body.matrix.shape[1])) < -leeway(body.constant_terms)
        return leeway.exceeds(self.lower, self.upper) | (is_constant & missed)

    def as_bounds(self) -> tuple[Indices, Vector, Vector]:
        """Return the column of each row with one variable, and the bounds that it puts on it.

        Any other row gets the column -1, and the bounds on its body less its constant.
        """
        columns, coefficients = self.body.sole_terms()
        # Adding zero turns -0.0, which users would see in their variables, into 0.0.
        ends = (np.array([self.lower, self.upper]) - self.body.constant) / coefficients + 0.0
        lower, upper = np.where(coefficients > 0, ends, ends[::-1])
        return columns, lower, upper


@dataclass(frozen=True, slots=True)
class AffinePairs:
    """Complementarity: `function` is >= 0 at the lower limit of `side`, <= 0 at its upper limit
    and 0 in between."""

    side: Ranges
    function: AffineRows

    def __len__(self) -> int:
        return len(self.function)

    def __getitem__(self, rows: Indices | Mask) -> "AffinePairs":
        return AffinePairs(self.side[rows], self.function[rows])

    @property
    def reversible(self) -> Mask:
        """Mark the pairs of two inequalities, in which side and function can trade places."""
        return np.isfinite(self.side.lower) != np.isfinite(self.side.upper)

    def reversed(self, where: Mask) -> "AffinePairs":
        """Return the same conditions, with side and function traded in the marked pairs."""
        if not where.any():
            return self
        body, lower, upper = self.side.body, self.side.lower, self.side.upper
        from_below, from_above = where & np.isfinite(lower), where & np.isfinite(upper)
        limit = np.select([from_below, from_above], [lower, upper], 0.0)
        side = Ranges(
            body.replaced(where, self.function),
            np.where(from_below, 0.0, lower),
            np.where(from_above, 0.0, upper),
        )
        return AffinePairs(side, self.function.replaced(where, body.minus(limit)))

    def multipliers(self, x: Vector, size: Vector, tol: float) -> Vector:
        """Return each function's value if the limit that its sign calls for is tight, else 0."""
        side, value = self.side.body.at(x), self.function.at(x)
        distance = np.where(value > 0, side - self.side.lower, self.side.upper - side)
        return np.where(distance <= tol * self.side.body.terms(size), value, 0.0)

    def broken(self, x: Vector, size: Vector, tol: float) -> Mask:
        """Mark the pairs whose side is out of range, or whose function presses on no limit."""
        excess = abs(self.function.at(x) - self.multipliers(x, size, tol))
        return self.side.broken(x, size, tol) | ~(excess <= tol * self.function.terms(size))

    def impossible(self, leeway: Leeway) -> Mask:
        """Mark the pairs that their constant parts rule out."""
        side, function = self.side, self.function
        # A constant function that is not zero needs its side on the limit that its sign names.
        is_nonzero = abs(function.constant) > leeway(function.constant_terms)
        presses = (function.lengths == 0) & is_nonzero
        limit = np.where(function.constant > 0, side.lower, side.upper)
        away = abs(side.body.constant - limit) > leeway(side.body.constant_terms)
        is_out_of_reach = np.isinf(limit) | ((side.body.lengths == 0) & away)
        return side.impossible(leeway) | (presses & is_out_of_reach)
