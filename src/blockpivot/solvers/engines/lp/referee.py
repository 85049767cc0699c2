"""Decide when the simplex method should give way to the interior point method.

The cost of the second can be told in advance, from the pattern of its factor. That of the first
shows only as it runs. So it goes first, and stops if what it seems to need yet, or half of what
it has spent, is more than the other's whole cost. Effort is counted in operations on entries, and
not in seconds, so that the answer does not depend on timing.
"""

from collections.abc import Callable
from functools import cached_property
from math import inf

from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import as_csr
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.linalg.minimum_degree import minimum_degree
from blockpivot.solvers.linalg.saddle import saddle_matrix
from blockpivot.solvers.linalg.symbolic import EliminationTree

# The effort of a whole interior point solve: to set it up, for each entry, variable and row of the
# LP, for each entry of the factor, and for each flop of one factorization.
_SETUP, _PER_ENTRY, _PER_FACTOR_ENTRY, _PER_FLOP = 2e6, 650, 170, 0.4
# Entries cost this share of that if they fill half of A, and so are handled in dense blocks.
_IF_DENSE = 0.5
# A pivot's effort is first measured once this share of the first two has been spent.
_FIRST_LOOK = 0.2
_NEXT_LOOK = 1.25  # times the effort so far
_PIVOTS_PER_ROW = 1.5  # a typical run from the slacks' basis
_LEAST_LEFT = 0.5  # a longer one is taken to need this share of its pivots again
_PIVOTS_PER_VIOLATION = 5  # at most, as a rule, since mending one makes others


class Referee:
    """Is told the simplex method's effort, and returns that at which to ask again."""

    def __init__(self, problem: QP, violations: Callable[[], int], budget: Budget) -> None:
        self._problem, self._budget, self._A = problem, budget, as_csr(problem.A)
        (m, n), entries = self._A.shape, len(self._A.data)
        self._share = _IF_DENSE if 2 * entries > m * n else 1
        self._least_cost = _SETUP + _PER_ENTRY * (self._share * entries + m + n)
        self._violations, self._usual_pivots = violations, _PIVOTS_PER_ROW * m
        self._first_pivot, self._pivots, self._effort = budget.iterations, 0, 0.0
        self.has_stopped = False

    def __call__(self, effort: float) -> float:
        if effort < _FIRST_LOOK * self._least_cost:
            return _FIRST_LOOK * self._least_cost
        pivots = self._budget.iterations - self._first_pivot
        per_pivot = (effort - self._effort) / max(pivots - self._pivots, 1)
        expected = max(self._usual_pivots - pivots, _LEAST_LEFT * pivots)
        # The primal method has no violations, and so no such measure of its progress.
        left = per_pivot * min(expected, _PIVOTS_PER_VIOLATION * self._violations() or inf)
        self._pivots, self._effort = pivots, effort
        needed = max(left, _LEAST_LEFT * effort)
        self.has_stopped |= needed > self._least_cost and needed > self._interior_cost
        return effort if self.has_stopped else _NEXT_LOOK * effort

    @cached_property
    def _interior_cost(self) -> float:
        pattern = saddle_matrix(self._problem.P, self._A, True)
        tree = EliminationTree(pattern, minimum_degree(pattern))
        solving = _PER_FACTOR_ENTRY * self._share * tree.entries
        return self._least_cost + solving + _PER_FLOP * tree.flops
