"""Find a piece of a bilevel program by fixing the leader, and letting the followers respond.

The sum of the followers' duality gaps is x'(Hx + h). It is never negative on the relaxation, and is
zero just where the pairs hold. In it, all products of a multiplier and its follower's variables
cancel. So with the leader's variables fixed, it is linear for linear followers, and convex for
quadratic ones. Its minimum is the followers' response, with their multipliers.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp

from blockpivot.models.bilevel.pairs import MPCC, Choices, GapTerms
from blockpivot.models.inputs import Vector, as_matrix
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import as_csr
from blockpivot.solvers.bilevel.relaxation import Relaxation
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.convexity import is_convex

# The leader's costs beside the gap's. They settle the followers' ties, and should do no more.
_OPTIMISM = 1e-5


class Responses:
    """The followers' responses to the leader's part of any point of a relaxation."""

    def __init__(self, relaxation: Relaxation, terms: GapTerms, budget: Budget) -> None:
        self._relaxation, self._budget = relaxation, budget
        p, n = relaxation.problem.program, len(terms.scale)
        gradients = sp.vstack([sp.eye_array(n, format="csr"), as_csr(p.A)], format="csr")
        self._H = H = gradients[terms.index]
        H.data *= np.repeat(terms.scale, np.diff(H.indptr))
        H.eliminate_zeros()
        self._h = -terms.scale * terms.limit
        is_followers = terms.scale != 0
        # Those of the leader's variables that no follower sees stay free to meet the leader's rows.
        self._seen = np.flatnonzero(np.bincount(H.indices, minlength=n) * ~is_followers)
        inner = H.copy()
        inner.data *= is_followers[inner.indices]
        self._curvature = as_matrix("P", inner + inner.T)

    def piece(self, values: Vector) -> Choices | None:
        """Return the piece of the response, or None if the leader's rows rule it out."""
        relaxation, leader = self._relaxation, np.zeros(len(self._h))
        leader[self._seen] = values[self._seen]
        costs, choices = self._h + self._H @ leader, relaxation.pairs.open()
        with self._fixed(values):
            if self._curvature.nnz:
                gap = self._gap_as_qp(costs)
                solved = gap.solve(choices) if gap else None
            else:
                solved = relaxation.solve(choices, self._optimistic(costs))
        return solved.nearest_piece(choices) if solved and solved.has_point else None

    @contextmanager
    def _fixed(self, values: Vector) -> Iterator[None]:
        lower, upper, seen = self._relaxation.lower, self._relaxation.upper, self._seen
        kept = lower[seen], upper[seen]
        lower[seen] = upper[seen] = np.clip(values[seen], *kept)
        try:
            yield
        finally:
            lower[seen], upper[seen] = kept

    def _optimistic(self, costs: Vector) -> Vector:
        units, own = self._relaxation.units, self._relaxation.costs
        costs = np.append(costs, np.zeros(len(units) - len(costs)))
        return costs + _OPTIMISM * abs(costs * units).max() / (abs(own * units).max() or 1.0) * own

    def _gap_as_qp(self, costs: Vector) -> Relaxation | None:
        """Return None if it is not convex, as the gap of a game of followers need not be."""
        relaxation, n = self._relaxation, len(costs)
        lower, upper, A = relaxation.lower, relaxation.upper, relaxation.problem.program.A
        gap = QP._of_checked(self._curvature, costs, A, lower[n:], upper[n:], lower[:n], upper[:n])
        return Relaxation(MPCC(gap, relaxation.pairs), self._budget) if is_convex(gap) else None
