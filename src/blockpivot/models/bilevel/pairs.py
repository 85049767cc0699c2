"""Complementarity constraints on a program, as choices between two limits."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from blockpivot.models.inputs import Indices, Mask, Vector
from blockpivot.models.problems import QP

Choices = NDArray[np.int8]
"""For each pair, the member that is imposed: 0, 1, or `OPEN`."""
OPEN = -1  # neither member is imposed yet


@dataclass(frozen=True)
class Pairs:
    """One of each pair's two members must hold: sign * (v[index] - limit) <= 0.

    v is the variables and then the rows. Each array has a row for each pair. A choice of one member
    for every pair is a *piece*.
    """

    index: NDArray[np.intp]
    sign: Vector
    limit: Vector

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, chosen: Indices | Mask) -> "Pairs":
        return Pairs(self.index[chosen], self.sign[chosen], self.limit[chosen])

    def renumbered(self, numbers: NDArray[np.intp]) -> "Pairs":
        return replace(self, index=numbers[self.index])

    def open(self) -> Choices:
        return np.full(len(self), OPEN, dtype=np.int8)

    def slacks(self, values: Vector) -> Vector:
        """Return by how much each member fails to hold at v."""
        return np.maximum(self.sign * (values[self.index] - self.limit), 0)

    def impose(self, choices: Choices, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        """Return the limits of v with the chosen members added."""
        pairs = np.flatnonzero(choices != OPEN)
        members = 2 * pairs + choices[pairs]  # their places in the flattened arrays
        index, limit = self.index.take(members), self.limit.take(members)
        is_upper = self.sign.take(members) > 0
        lower, upper = lower.copy(), upper.copy()
        np.minimum.at(upper, index[is_upper], limit[is_upper])
        np.maximum.at(lower, index[~is_upper], limit[~is_upper])
        return lower, upper


@dataclass(frozen=True)
class GapTerms:
    """The followers' duality gaps, as a product x[j] * scale * (v[index] - limit) for each j.

    A follower's variable goes with its stationarity equation, and a multiplier with its limit, so
    each product is zero at every feasible point. The leader's variables have a `scale` of zero.
    """

    index: Indices
    scale: Vector
    limit: Vector

    def of_part(self, columns: Indices, numbers: Indices) -> "GapTerms":
        scale = self.scale[columns]
        return GapTerms(
            np.where(scale, numbers[self.index[columns]], 0), scale, self.limit[columns]
        )


@dataclass(frozen=True)
class MPCC:
    """Minimise a QP subject to pairs as well.

    In the form of a bilevel program, the second member of each pair is a multiplier, and `primal`
    counts the variables and rows that come before the multipliers and their equations.
    """

    program: QP
    pairs: Pairs
    primal: tuple[int, int] | None = None
    gap_terms: GapTerms | None = None

    @property
    def limits(self) -> tuple[Vector, Vector]:
        """The lower and the upper limits of the variables and then the rows."""
        p = self.program
        return np.append(p.lb, p.row_lb), np.append(p.ub, p.row_ub)

    def values(self, x: Vector) -> Vector:
        """Return the variables and then the rows."""
        return np.append(x, self.program.A @ x)

    def piece(self, choices: Choices) -> QP:
        return with_limits(self.program, *self.pairs.impose(choices, *self.limits))


def with_limits(program: QP, lower: Vector, upper: Vector) -> QP:
    """Return the program with these limits on its variables and then its rows."""
    n = len(program.q)
    return QP._of_checked(
        program.P, program.q, program.A, lower[n:], upper[n:], lower[:n], upper[:n]
    )


def linear_part(p: QP) -> QP:
    return QP._of_checked(0 * p.P, p.q, p.A, p.row_lb, p.row_ub, p.lb, p.ub)


def without_objective(p: QP) -> QP:
    return QP._of_checked(0 * p.P, 0 * p.q, p.A, p.row_lb, p.row_ub, p.lb, p.ub)
