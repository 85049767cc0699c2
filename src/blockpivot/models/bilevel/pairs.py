"""Complementarity constraints on a program, as choices between two limits."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blockpivot.models.inputs import Vector
from blockpivot.models.problems import QP

Choices = NDArray[np.int8]
"""For each pair, the member that is imposed: 0, 1, or `OPEN`."""
OPEN = -1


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

    def __getitem__(self, chosen: Any) -> "Pairs":
        return Pairs(self.index[chosen], self.sign[chosen], self.limit[chosen])

    def renumbered(self, numbers: NDArray[np.intp]) -> "Pairs":
        return replace(self, index=numbers[self.index])

    def open(self) -> Choices:
        return np.full(len(self), OPEN, dtype=np.int8)

    def slacks(self, values: Vector) -> Vector:
        return np.maximum(self.sign * (values[self.index] - self.limit), 0)

    def impose(self, choices: Choices, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        """Return the limits of v with the chosen members added."""
        pairs = np.flatnonzero(choices != OPEN)
        members = 2 * pairs + choices[pairs]
        index, limit = self.index.take(members), self.limit.take(members)
        caps = self.sign.take(members) > 0
        lower, upper = lower.copy(), upper.copy()
        np.minimum.at(upper, index[caps], limit[caps])
        np.maximum.at(lower, index[~caps], limit[~caps])
        return lower, upper


@dataclass(frozen=True)
class MPCC:
    """Minimise a QP subject to pairs as well.

    In the form of a bilevel program, the second member of each pair is a multiplier, and `primal`
    counts the variables and rows that come before the multipliers and their equations.
    """

    program: QP
    pairs: Pairs
    primal: tuple[int, int] | None = None

    @property
    def limits(self) -> tuple[Vector, Vector]:
        p = self.program
        return np.append(p.lb, p.row_lb), np.append(p.ub, p.row_ub)

    def values(self, x: Vector) -> Vector:
        return np.append(x, self.program.A @ x)

    def piece(self, choices: Choices) -> QP:
        return with_limits(self.program, *self.pairs.impose(choices, *self.limits))


def with_limits(program: QP, lower: Vector, upper: Vector) -> QP:
    n = len(program.q)
    return QP._of_checked(
        program.P, program.q, program.A, lower[n:], upper[n:], lower[:n], upper[:n]
    )
