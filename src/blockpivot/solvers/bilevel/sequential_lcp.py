"""The sequential LCP method (Júdice and Faustino, 1992; Vicente, 1992), for good points.

For a linear program with pairs, it solves one LCP after another:

    find x that meets the rows, the bounds and the pairs, with q'x <= best value - margin.

The first LCP without a solution proves the best point optimal, to within the margin. For each, the
hybrid enumeration answers: descent on the sum of the products, and branching where that stalls.
Departures: the descent solves an LP for each step, not a single pivot; the margin is relative to
the size of the objective's terms; and each point is improved by trading members of its piece.
"""

import heapq
from itertools import count
from math import inf

import numpy as np
import scipy.sparse as sp

from blockpivot.models.bilevel.pairs import MPCC, OPEN, Choices
from blockpivot.models.inputs import Vector, as_matrix
from blockpivot.models.problems import QP
from blockpivot.models.status import Status
from blockpivot.solvers.bilevel.penalties import penalty_descent, products
from blockpivot.solvers.bilevel.relaxation import TIGHT, Relaxation, Solved
from blockpivot.solvers.bilevel.search import Search

PATIENCE = 20
"""The LPs that one LCP may take when the method serves only to find a good start."""
# As a share of the objective's terms. A wide margin skips points that are hardly better.
_MARGIN = 1e-3
_LEAST_MARGIN = 1e-12  # the LPs could not tell a smaller one from none
_MOST_TRADES = 4  # in one attempt at a better piece; each costs an LP


def sequential_lcp(search: Search, patience: float = inf) -> None:
    """Improve the best piece until one LCP takes more than `patience` LPs, or has no solution."""
    lcp = Relaxation(_with_objective_as_row(search.problem), search.budget)
    # Only a run without a limit goes on to the narrow margin that a proof needs.
    for margin in (_MARGIN, _LEAST_MARGIN) if patience == inf else (_MARGIN,):
        # Watched: each relaxation raises `Stopped` at a limit.
        while search.value > -inf:
            before = search.value
            # Step 1: ask for a value below the best. With a quadratic objective that is no LCP.
            if search.best is not None:
                if not search.relaxation.is_linear:
                    return
                terms = abs(search.relaxation.costs) @ abs(search.best.values)
                lcp.upper[-1] = before - margin * max(terms, lcp.units[-1])
            # Step 2: solve the LCP, and optimise over the piece of its solution.
            piece, is_proved = _complementary_piece(lcp, patience)
            if piece is not None:
                search.offer(piece)
                trade_members(search)
            elif is_proved:
                search.raise_bound(lcp.upper[-1])
            if search.value >= before:
                break


def _with_objective_as_row(problem: MPCC) -> MPCC:
    """Return the linear part of the program, with q'x as a last row that has no limits yet."""
    p = problem.program
    A = as_matrix("A", sp.vstack([sp.csr_array(p.A), sp.csr_array(p.q[None])]))
    row_lb, row_ub = np.append(p.row_lb, -inf), np.append(p.row_ub, inf)
    return MPCC(QP._of_checked(0 * p.P, p.q, A, row_lb, row_ub, p.lb, p.ub), problem.pairs)


def _complementary_piece(lcp: Relaxation, patience: float) -> tuple[Choices | None, bool]:
    """Return a feasible piece by the hybrid enumeration, or else whether there surely is none."""
    last, numbers, is_certain = lcp.solves + patience, count(), True
    # Nodes come by their parent's violated pairs, then by its sum of products, then newest first.
    waiting = [(0, 0.0, 0, lcp.pairs.open())]
    # Watched: each relaxation raises `Stopped` at a limit.
    while waiting and lcp.solves < last:
        choices = heapq.heappop(waiting)[-1]
        point = lcp.solve(choices)
        if not point.has_point:
            is_certain &= point.status == Status.INFEASIBLE
            continue
        point = penalty_descent(lcp, choices, point, products, inf)
        if point.is_complementary:
            return point.nearest_piece(choices), False
        # Branch on the largest product. The member that is nearer to holding is the newer child.
        open_products = np.where(choices == OPEN, point.slacks.prod(axis=1), -1)
        pair = open_products.argmax()
        violated = int((point.violations > TIGHT).sum())
        total = float(open_products[open_products > 0].sum())
        for member in np.argsort(-point.slacks[pair]):
            child = choices.copy()
            child[pair] = member
            heapq.heappush(waiting, (violated, total, -1 - next(numbers), child))
    return None, is_certain and not waiting


def trade_members(search: Search) -> None:
    """Improve the best piece by giving up members that hold the objective back, one at a time.

    It goes round the pairs until a whole round has gained nothing.
    """
    last = 0
    # Watched: each turn but the last solves a relaxation, which raises `Stopped` at a limit.
    while (best := search.best) and (piece := search.piece) is not None and search.value > -inf:
        duals = _duals_of_members(search, best, piece)
        holding = np.flatnonzero(duals > TIGHT * duals.max(initial=0))
        for pair in np.append(holding[holding > last], holding[holding <= last]).tolist():
            _trade(search, piece.copy(), pair)
            if search.best is not best:
                last = pair
                break
        else:
            return


def _trade(search: Search, piece: Choices, pair: int) -> None:
    """Impose a pair's other member. While the piece is infeasible, trade the one most to blame."""
    traded = np.zeros(len(piece), dtype=bool)
    for _ in range(_MOST_TRADES):
        piece[pair], traded[pair] = 1 - piece[pair], True
        solved = search.offer(piece.copy())
        blame = _duals_of_members(search, solved, piece) * ~traded
        if solved.status != Status.INFEASIBLE or not blame.any():
            return
        pair = int(blame.argmax())


def _duals_of_members(search: Search, solved: Solved, piece: Choices) -> Vector:
    """Return the scaled dual of each imposed member, or its weight in a certificate."""
    pairs, members = search.problem.pairs, 2 * np.arange(len(piece)) + piece
    index = pairs.index.take(members)
    return np.maximum(
        -pairs.sign.take(members) * solved.duals[index] * search.relaxation.units[index], 0
    )
