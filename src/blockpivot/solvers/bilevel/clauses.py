"""The conflicts that can be read from a program before any LP is solved.

Where a follower's cost of a variable is a nonzero constant, some multiplier of the right sign must
balance it in the stationarity equation. So those multipliers cannot all be zero (Hansen, Jaumard
and Savard, 1992). Nor can a variable or row be on two different limits at once.
"""

import numpy as np

from blockpivot.models.bilevel.pairs import MPCC, Pairs
from blockpivot.models.inputs import Indices
from blockpivot.models.sparse_rows import as_csr, row_of_each_entry
from blockpivot.solvers.bilevel.learning import Conflicts

FEW_PAIRS = 8
"""A search of so few ends sooner than anything is set up to help it."""
# Each node looks through a share of the conflicts, so that more would cost more than they prune.
_LEARNT = 5000
_LEARNT_PER_PAIR = 100  # a small search sets aside less room
_LONGEST = 100  # a longer conflict hardly ever comes up again


def known_conflicts(problem: MPCC) -> Conflicts:
    """Return those conflicts, with room for the ones that a search learns."""
    room = min(_LEARNT, _LEARNT_PER_PAIR * len(problem.pairs)) + 1
    if len(problem.pairs) <= FEW_PAIRS:
        return Conflicts(problem.pairs, room, _LONGEST)
    unbalanced, lengths = _unbalanced_costs(problem)
    opposed = _opposed_limits(problem.pairs)
    lengths = np.append(lengths, np.full(len(opposed), 2))
    conflicts = Conflicts(problem.pairs, len(lengths) + room, _LONGEST)
    members, starts = np.append(unbalanced, opposed), np.append(0, np.cumsum(lengths))
    conflicts.add(members.astype(np.int32), starts.astype(np.int32))
    return conflicts


def _unbalanced_costs(problem: MPCC) -> tuple[Indices, Indices]:
    """Return the second members that leave a cost without a multiplier, and how many each has."""
    pairs, p = problem.pairs, problem.program
    if problem.primal is None:
        return np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp)
    pair_of = np.full(len(p.q), -1)
    pair_of[pairs.index[:, 1]] = np.arange(len(pairs))
    A = as_csr(p.A)
    rows, paired = row_of_each_entry(A), pair_of[A.indices]
    is_clause = (np.arange(len(p.row_lb)) >= problem.primal[1]) & (p.row_lb != 0)
    is_clause[rows[(paired < 0) & (A.data != 0)]] = False
    balances = is_clause[rows] & (A.data * np.sign(p.row_lb[rows]) > 0)
    lengths = np.bincount(rows[balances], minlength=len(is_clause))
    # An equation that nothing balances is left to the root, which may forgive its rounding.
    return 2 * paired[balances] + 1, lengths[lengths > 0]


def _opposed_limits(pairs: Pairs) -> Indices:
    """Return, in each row, members of two pairs that ask one variable or row for two values."""
    index, sign, limit = pairs.index.ravel(), pairs.sign.ravel(), pairs.limit.ravel()
    order = np.lexsort((limit, index))
    low, high = order[:-1], order[1:]
    is_opposed = (index[low] == index[high]) & (limit[low] < limit[high])
    is_opposed &= (sign[low] > 0) & (sign[high] < 0) & (low // 2 != high // 2)
    return np.column_stack([low, high])[is_opposed]
