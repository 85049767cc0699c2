"""A bilevel program with each follower replaced by its optimality conditions (Vicente, 1992)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from blockpivot.models.bilevel.pairs import MPCC, Pairs
from blockpivot.models.bilevel.problems import Bilevel, Follower
from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.problems import QP


@dataclass(frozen=True)
class Multipliers:
    """One follower's multipliers: each belongs to a limit of its variables and then its rows."""

    follower: Follower
    limited: np.ndarray
    sign: Vector
    """1 for a lower limit or an equality, -1 for an upper limit."""
    limit: Vector
    paired: np.ndarray
    unit: Vector
    """The follower's own dual per unit of the multiplier, which is scaled to be about 1."""
    equations: Matrix
    """Stationarity over the variables; the multipliers' own part is `weights`."""
    weights: Matrix
    constant: Vector
    size: float
    """What the follower's objective was divided by."""

    def duals(self, multipliers: Vector) -> Vector:
        size = len(self.follower.problem.q) + len(self.follower.problem.row_lb)
        return np.bincount(self.limited, self.unit * multipliers, size).astype(float) + 0.0


def _multipliers(follower: Follower, lb: Vector, ub: Vector) -> Multipliers:
    p, own, n = follower.problem, follower.variables, len(lb)
    sense = -1.0 if follower.maximize else 1.0
    P = sp.csr_array(p.P)[own]
    size = max(abs(P).max(), abs(p.q[own]).max()) or 1.0
    gradients = sp.vstack([sp.eye_array(n, format="csr"), sp.csr_array(p.A)])[:, own]
    norms = abs(gradients).max(axis=1).toarray().ravel()
    lower, upper = np.append(p.lb, p.row_lb), np.append(p.ub, p.row_ub)
    equal = lower == upper
    # A bound that the leader tightens can never hold the follower.
    below = np.isfinite(lower) & (norms > 0) & (equal | (lower >= np.append(lb, p.row_lb)))
    above = np.isfinite(upper) & (norms > 0) & ~equal & (upper <= np.append(ub, p.row_ub))
    limited = np.append(np.flatnonzero(below), np.flatnonzero(above))
    sign = np.repeat([1.0, -1.0], [below.sum(), above.sum()])
    scale = sign / norms[limited]
    return Multipliers(
        follower, limited, sign, np.append(lower[below], upper[above]), ~equal[limited],
        sense * size * scale, sense / size * P, -(sp.diags_array(scale) @ gradients[limited]).T,
        sense / size * p.q[own], size,
    )  # fmt: skip


class Conditions:
    """The variables are the program's, then the multipliers.

    The rows are the leader's, the followers', and then the followers' stationarity.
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

        A = sp.vstack([sp.csr_array(p.A) for p in levels] + [part.equations for part in parts])
        weights = sp.block_diag(
            [sp.csr_array((first_rows[-1], 0)), *(part.weights for part in parts)]
        )
        index, sign, limit = (
            [np.empty((0, 2), dtype=np.intp)],
            [np.empty((0, 2))],
            [np.empty((0, 2))],
        )
        for part, first, row in zip(parts, self.first_multipliers, first_rows, strict=False):
            primal = np.where(part.limited < n, part.limited, part.limited - n + size + row)
            ones = np.ones(len(primal))
            index.append(np.column_stack([primal, first + np.arange(len(primal))])[part.paired])
            sign.append(np.column_stack([part.sign, ones])[part.paired])
            limit.append(np.column_stack([part.limit, 0 * ones])[part.paired])

        sense, targets = -1.0 if problem.maximize else 1.0, [-part.constant for part in parts]
        program = QP(
            sp.block_diag([sense * sp.csr_array(problem.leader.P), sp.csr_array((size - n,) * 2)]),
            np.pad(sense * problem.leader.q, (0, size - n)),
            A=sp.hstack([A, weights.tocsr()]),
            row_lb=np.concatenate([p.row_lb for p in levels] + targets),
            row_ub=np.concatenate([p.row_ub for p in levels] + targets),
            lb=np.concatenate([lb, *(np.where(part.paired, 0, -np.inf) for part in parts)]),
            ub=np.append(ub, np.full(size - n, np.inf)),
        )
        pairs = Pairs(np.vstack(index), np.vstack(sign), np.vstack(limit))
        self.mpcc = MPCC(program, pairs, (n, int(first_rows[-1])))

    def duality_gaps(self) -> Iterator[tuple[tuple[Matrix, Vector], np.ndarray]]:
        """Yield, as (P, q), the gap of each follower whose rows hold its own variables only,
        and those variables.

        Each is zero at every feasible point, so any multiple can be added to the objective.
        """
        size = self.first_multipliers[-1]
        for part, first in zip(self.parts, self.first_multipliers, strict=False):
            p, own = part.follower.problem, part.follower.variables
            rows = sp.csr_array(p.A)[part.limited[part.limited >= self.n] - self.n]
            if rows.count_nonzero() != rows[:, own].count_nonzero():
                continue
            half = sp.csr_array(sp.eye_array(self.n, format="csc")[:, own] @ part.equations)
            half.resize(size, size)
            q = np.zeros(size)
            q[own] = part.constant
            q[first : first + len(part.sign)] = -part.sign * part.limit * abs(part.unit) / part.size
            yield (half + half.T, q), own
