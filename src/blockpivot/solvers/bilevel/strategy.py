"""The stages of `auto`'s global search: a point at once, and then only what the tree shows to pay.

Most trees end sooner than heuristics or cuts would. So each of those waits until the tree has cost
about as much as it will.
"""

import numpy as np

from blockpivot.solvers.bilevel.clauses import FEW_PAIRS
from blockpivot.solvers.bilevel.responses import Responses
from blockpivot.solvers.bilevel.search import Search
from blockpivot.solvers.bilevel.sequential_lcp import PATIENCE, sequential_lcp, trade_members
from blockpivot.solvers.bilevel.smooth.path import Opening, PathEnding, RelaxedPath
from blockpivot.solvers.bilevel.smooth.quadratic import qp_on_tape

_SHORT_TURN = 40  # nodes, which cost about as much as a run of the barrier
_LONG_TURN = 500  # and as much as trading members does
_LPS_PER_PAIR = 2  # added to the heuristic's patience: enough to branch once on every pair
_OPENING = Opening(bound=10.0, mu=1.0, adaptive=True)  # far inside, from where it crawls least
# Each stage divides the bound on the products by ten. The first few cannot tell members apart.
_STAGES, _LOOSE_STAGES = 10, 4
_BARRIER_ITERATIONS = 200  # a run that needs more is crawling, and the tree is the better hope


def first_point(search: Search) -> None:
    """Fix the leader where the root has it, so that a limit finds a point as well as a bound."""
    root = search.latest
    if len(search.problem.pairs) > FEW_PAIRS and root and not root.is_complementary:
        _respond(search)
    else:
        search.run(nodes=_SHORT_TURN, until_improved=True)


def short_search(search: Search) -> None:
    """Give the tree a turn. If that does not end it, find it a good value to prune by."""
    search.run(nodes=_SHORT_TURN)
    if search.has_nodes:
        _follow_barrier(search)
    if search.has_nodes and search.piece is None:
        sequential_lcp(search, patience=PATIENCE + _LPS_PER_PAIR * len(search.problem.pairs))


def long_search(search: Search) -> None:
    """Try cuts, and finish the tree. Between ever longer turns, look for a better point."""
    search.add_cuts()
    nodes, traded = _LONG_TURN, None
    # Watched: `run` looks at the budget.
    while search.has_nodes:
        search.run(nodes=nodes)
        nodes *= 2
        if search.has_nodes:
            _respond(search)
            if search.best is not traded:
                trade_members(search)
                traded = search.best


def _respond(search: Search) -> None:
    """Offer the followers' response to the leader of the latest node, if there are followers."""
    terms, point = search.problem.gap_terms, search.latest
    if terms and point and point.has_point:
        responses = Responses(search.relaxation, terms, search.budget)
        if (piece := responses.piece(point.values)) is not None:
            search.offer(piece)


def _follow_barrier(search: Search) -> None:
    """Tighten the pairs within the interior point method, and try the pieces that it points to."""
    p, point = search.problem.program, search.latest
    start = point.values[: len(p.q)] if point else np.zeros(len(p.q))
    path = RelaxedPath(qp_on_tape(p, start), search.problem.pairs, search.budget)
    if not path.start(_OPENING, _BARRIER_ITERATIONS):
        return
    for stage in range(_STAGES):
        is_centred = path.centre() is PathEnding.CENTRED
        is_telling = stage >= _LOOSE_STAGES or not is_centred
        if (is_telling and search.offer(path.piece()).has_point) or not is_centred:
            return
        path.tighten()


STAGES = first_point, short_search, long_search
