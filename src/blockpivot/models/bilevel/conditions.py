"""A bilevel program with each follower replaced by its optimality conditions (Vicente, 1992).

A follower minimises z'Pz / 2 + q'z in its own part of the variables z. Let each of its limits be
sign * (g'z - limit) >= 0, with a multiplier m. Since it is convex, it is optimal exactly where

    (Pz + q - sum(sign * m * g))[own] = 0            stationarity, as rows
    m >= 0, and either m = 0 or the limit is tight   a pair, unless the limit is an equation

The objective and each g are first divided by their largest entries, so that m is about 1.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from blockpivot.models.bilevel.pairs import MPCC, GapTerms, Pairs
from blockpivot.models.bilevel.problems import Bilevel, Follower
from blockpivot.models.inputs import Indices, Mask, Matrix, Vector
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import (
    as_csr,
    row_of_each_entry,
    rows_of,
    scaled_rows,
    stacked,
    transpose_of,
    zero_matrix,
)


@dataclass(frozen=True)
class Multipliers:
    """One follower's multipliers: each belongs to a limit of its variables and then its rows."""

    follower: Follower
    limited: Indices
    """The variable or row that each belongs to."""
    sign: Vector
    """1 for a lower limit or an equality, -1 for an upper limit."""
    limit: Vector
    paired: Mask
    """False for an equality, whose multiplier is free."""
    unit: Vector
    """The follower's own dual per unit of the multiplier, which is scaled to be about 1."""
    equations: Matrix
    """Stationarity over the variables; the multipliers' own part is `weights`."""
    weights: Matrix
    constant: Vector
    scale: Vector
    """The sign over the largest entry of g."""
    size: float
    """What the follower's objective was divided by."""

    def duals(self, multipliers: Vector) -> Vector:
        """Return the follower's own duals, of its bounds and then its rows."""
        size = len(self.follower.problem.q) + len(self.follower.problem.row_lb)
        return np.bincount(self.limited, self.unit * multipliers, size).astype(float) + 0.0


def _multipliers(follower: Follower, lb: Vector, ub: Vector) -> Multipliers:
    """Give a multiplier to each limit that can hold the follower. lb and ub are of all levels."""
    p, own, n = follower.problem, follower.variables, len(lb)
    sense = -1.0 if follower.maximize else 1.0
    P = rows_of(as_csr(p.P), own)
    size = max(abs(P.data).max(initial=0), abs(p.q[own]).max()) or 1.0
    gradients = stacked(sp.eye_array(n, format="csr"), as_csr(p.A))[:, own]
    norms = np.zeros(gradients.shape[0])
    np.maximum.at(norms, row_of_each_entry(gradients), abs(gradients.data))
    lower, upper = np.append(p.lb, p.row_lb), np.append(p.ub, p.row_ub)
    equal = lower == upper
    # A bound that the leader tightens can never hold the follower.
    below = np.isfinite(lower) & (norms > 0) & (equal | (lower >= np.append(lb, p.row_lb)))
    above = np.isfinite(upper) & (norms > 0) & ~equal & (upper <= np.append(ub, p.row_ub))
    limited = np.append(np.flatnonzero(below), np.flatnonzero(above))
    sign = np.repeat([1.0, -1.0], [below.sum(), above.sum()])
    scale = sign / norms[limited]
    return Multipliers(
        follower=follower,
        limited=limited,
        sign=sign,
        limit=np.append(lower[below], upper[above]),
        paired=~equal[limited],
        unit=sense * size * scale,
        equations=sense / size * P,
        weights=transpose_of(scaled_rows(-scale, rows_of(gradients, limited))),
        constant=sense / size * p.q[own],
        scale=scale,
        size=size,
    )


class Conditions:
    """Builds `mpcc`, the program with pairs.

    Its variables are the `n` of the bilevel program, and then each follower's multipliers. Its rows
    are the leader's, the followers', the followers' stationarity, and then one for each variable
    that stands for a follower's dual.
    """

    def __init__(self, problem: Bilevel, checkpoint: Callable[[], None] = lambda: None) -> None:
        """`checkpoint` is called for each follower, and may raise to stop the work."""
        levels = [problem.leader, *(each.problem for each in problem.followers)]
        lb, ub = np.max([p.lb for p in levels], axis=0), np.min([p.ub for p in levels], axis=0)
        self.n = n = len(lb)
        parts = []
        for follower in problem.followers:
            checkpoint()
            parts.append(_multipliers(follower, lb, ub))
        self.parts = parts
        self.first_multipliers = n + np.cumsum([0, *(len(part.sign) for part in parts)])
        size, first_rows = self.first_multipliers[-1], np.cumsum([len(p.row_lb) for p in levels])
        self._first_rows = first_rows

        A = sp.vstack([as_csr(p.A) for p in levels] + [part.equations for part in parts])
        weights = sp.block_diag(
            [sp.csr_array((first_rows[-1], 0)), *(part.weights for part in parts)]
        )
        links = self._links()

        sense = -1.0 if problem.maximize else 1.0
        targets = [*(-part.constant for part in parts), np.zeros(links.shape[0])]
        program = QP(
            sp.block_diag([sense * as_csr(problem.leader.P), zero_matrix(size - n)]),
            np.pad(sense * problem.leader.q, (0, size - n)),
            A=sp.vstack([sp.hstack([A, weights.tocsr()]), links]),
            row_lb=np.concatenate([p.row_lb for p in levels] + targets),
            row_ub=np.concatenate([p.row_ub for p in levels] + targets),
            lb=np.concatenate([lb, *(np.where(part.paired, 0, -np.inf) for part in parts)]),
            ub=np.append(ub, np.full(size - n, np.inf)),
        )
        primal = n, int(first_rows[-1])
        self.mpcc = MPCC(program, self._pairs(first_rows), primal, self._gap_terms())

    def _links(self) -> Matrix:
        """Return the rows that vanish where the leader's variables are the duals they stand for."""
        size = self.first_multipliers[-1]
        links = [sp.csr_array((0, size))]
        for part, first in zip(self.parts, self.first_multipliers, strict=False):
            if duals := part.follower.duals:
                places = part.limited, first + np.arange(len(part.sign))
                limits = self.n + len(part.follower.problem.row_lb)
                of_limits = sp.csr_array((part.unit, places), (limits, size))
                chosen = sp.eye_array(size, format="csr")[list(duals)]
                links.append(chosen - of_limits[self.n + np.array(list(duals.values()))])
        return sp.vstack(links, format="csr")

    def _pairs(self, first_rows: Indices) -> Pairs:
        """Pair each inequality with its multiplier. Each follower's rows start at `first_rows`."""
        n, size = self.n, self.first_multipliers[-1]
        index = [np.empty((0, 2), dtype=np.intp)]
        sign, limit = [np.empty((0, 2))], [np.empty((0, 2))]
        for part, first, row in zip(self.parts, self.first_multipliers, first_rows, strict=False):
            limited = np.where(part.limited < n, part.limited, part.limited - n + size + row)
            count = len(limited)
            index.append(np.column_stack([limited, first + np.arange(count)])[part.paired])
            sign.append(np.column_stack([part.sign, np.ones(count)])[part.paired])
            limit.append(np.column_stack([part.limit, np.zeros(count)])[part.paired])
        return Pairs(np.vstack(index), np.vstack(sign), np.vstack(limit))

    def _gap_terms(self) -> GapTerms:
        n, size = self.n, self.first_multipliers[-1]
        terms = GapTerms(np.zeros(size, dtype=np.intp), np.zeros(size), np.zeros(size))
        first_equation = size + self._first_rows[-1]
        for part, first, row in zip(
            self.parts, self.first_multipliers, self._first_rows, strict=False
        ):
            own, multipliers = part.follower.variables, slice(first, first + len(part.sign))
            terms.index[own] = first_equation + np.arange(len(own))
            terms.scale[own], terms.limit[own] = 1, -part.constant
            terms.index[multipliers] = part.limited + (part.limited >= n) * (size + row - n)
            terms.scale[multipliers], terms.limit[multipliers] = part.scale, part.limit
            first_equation += len(own)
        return terms

    def partners(self) -> Matrix:
        """Mark, in the shape of the rows, the products that make up the followers' duality gaps.

        Each stationarity equation goes with its variable, and each equality with its multiplier.
        """
        rows, columns, first_equation = [], [], self._first_rows[-1]
        for part, first, row in zip(
            self.parts, self.first_multipliers, self._first_rows, strict=False
        ):
            own = part.follower.variables
            free = np.flatnonzero(~part.paired & (part.limited >= self.n))
            rows += [first_equation + np.arange(len(own)), row + part.limited[free] - self.n]
            columns += [own, first + free]
            first_equation += len(own)
        places = tuple(np.concatenate([np.empty(0, int), *each]) for each in (rows, columns))
        return sp.csr_array((np.ones(len(places[0])), places), self.mpcc.program.A.shape)
