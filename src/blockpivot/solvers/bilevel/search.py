"""Branch and bound on the pairs, for a linear or convex quadratic objective.

A node imposes one member of some pairs, and its relaxation ignores the other pairs. A node that
cannot be closed is split on a violated pair, with one child for each member.

Sources: Bard and Moore (1990), whose own rule is the largest product, depth first. The default is
to branch by pseudocosts, and to reuse the proofs of closed nodes; learning.pyx has both.

Every bound here is a true one: a value less all that may be wrong with it. A node that such a bound
cannot close is compared with the best point by the objective's fall between the two, in which no
constant or far origin takes part.
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from math import inf

import numpy as np

from blockpivot.models.bilevel.pairs import MPCC, OPEN, Choices
from blockpivot.models.inputs import Vector
from blockpivot.models.status import Status
from blockpivot.solvers.bilevel.clauses import known_conflicts
from blockpivot.solvers.bilevel.cuts import strengthened
from blockpivot.solvers.bilevel.duality import least_stake, whole_stake
from blockpivot.solvers.bilevel.learning import Pseudocosts
from blockpivot.solvers.bilevel.relaxation import TIGHT, Relaxation, Snapshot, Solved
from blockpivot.solvers.core.budget import Budget, Stopped

# Beyond this much in open nodes, the search goes depth first and so stops growing.
_QUEUE_BYTES = 3e8
# An estimate of one open node's Python objects. It also has a byte for each pair, variable and row.
_NODE_BYTES = 500
# Rounding excuses a node that looks better by at most this share of the least stake.
_EXCUSED = 1e-5
# A piece that rounding could make better by this share of the whole stake is left undecided.
_REAL_DOUBT = 1e-6

_Probed = dict[tuple[int, int], Solved | None]
"""The child of a pair and a member, or None if it is closed."""


@dataclass(order=True, slots=True)
class _Node:
    bound: float
    number: int
    """Falls from node to node, so that the newest comes first among equal bounds."""
    choices: Choices = field(compare=False)
    basis: Snapshot | None = field(compare=False, default=None)
    origin: tuple[int, int, float] | None = field(compare=False, default=None)
    """The pair and member that made it, and that member's slack in the parent."""
    solved: Solved | None = field(compare=False, default=None)
    """The answer to the root, which is known before the tree begins."""


class Search:
    """The best piece so far, and the nodes that may still hold a better one.

    The nodes of the present dive are on a stack, and the others in a queue by their bounds.
    """

    def __init__(self, problem: MPCC, tol: float, budget: Budget) -> None:
        self.problem, self.budget, self._tol = problem, budget, tol
        self.relaxation = self._with_cuts = Relaxation(problem, budget)
        self.value, self.cutoff = inf, inf
        """No node with a bound of `cutoff` or more is of interest."""
        self.piece: Choices | None = None
        self.best: Solved | None = None
        self.latest: Solved | None = None
        """The root, and then the last relaxation that was split."""
        self.on_progress: Callable[[bool], None] = lambda improved: None
        self._numbers = count()
        self._queue: list[_Node] = []
        self._stack = [_Node(-inf, 0, problem.pairs.open())]
        self._stake = 0.0
        self._unsettled = inf  # the least bound of a piece that could not be decided
        self._conceded = inf  # and that of a node which was better, but by less than `tol` asks
        self._conflicts = known_conflicts(problem)
        self._pseudocosts = Pseudocosts(len(problem.pairs), TIGHT)

    @property
    def x(self) -> Vector | None:
        """The best point. If its piece is unbounded, a point along the ray."""
        return None if self.best is None else self.best.values[: len(self.problem.program.q)]

    @property
    def row_duals(self) -> Vector | None:
        return None if self.best is None else self.best.duals[len(self.problem.program.q) :]

    @property
    def bound(self) -> float:
        return min(self.value, self._conceded, self._least_open())

    @property
    def is_finished(self) -> bool:
        return self.value == -inf or self._least_open() >= self.cutoff

    @property
    def has_nodes(self) -> bool:
        return bool(self._stack or self._queue) and not self.is_finished

    @property
    def is_infeasible(self) -> bool:
        return self.piece is None and self.is_finished

    @property
    def _allowed_gap(self) -> float:
        """What a point may be better than the best by, and still be passed over."""
        return self._tol * self._stake

    def _least_open(self) -> float:
        return min([self._unsettled, *(node.bound for node in self._stack + self._queue[:1])])

    def start(self) -> None:
        """Solve the root, so that a limit finds a bound and rounding in the data is forgiven."""
        root = self.relaxation.solve(self.problem.pairs.open())
        if root.status == Status.INFEASIBLE and (wider := self.relaxation.forgiving()):
            self.problem, self.relaxation, self._with_cuts = wider.problem, wider, wider
            root = wider.solve(self.problem.pairs.open())
        self.raise_bound(root.bound)
        self.latest = self._stack[0].solved = root

    def offer(self, piece: Choices, start: Snapshot | None = None) -> Solved:
        """Solve a piece, and keep it if it is the best."""
        solved = self.relaxation.solve(piece, None, start, self.cutoff)
        is_usable = solved.has_point and solved.is_feasible
        if is_usable and solved.bound < self.cutoff and self._is_better(solved):
            self.value, self.piece, self.best = solved.value, piece, solved
            p = self.problem.program
            self._stake = least_stake(p, solved.values[: len(p.q)], self.relaxation.units)
            self.cutoff = solved.value + solved.rounding
            self.on_progress(True)
        return solved

    def _is_better(self, solved: Solved) -> bool:
        if self.best is None or solved.status == Status.UNBOUNDED:
            return solved.value < self.cutoff
        fall, noise = self.relaxation.fall(self.best, solved)
        return fall > min(noise, _EXCUSED * self._stake)

    def _closes(self, solved: Solved, is_piece: bool = False) -> bool:
        """Tell whether a relaxation holds nothing better than the best point."""
        if solved.bound >= self.cutoff or self.value == -inf:
            return True
        if solved.status != Status.OPTIMAL:
            return False
        if self.best is None:
            return is_piece and solved.value >= self.cutoff
        errors = solved.error + self.best.error
        if self.value - solved.value > self._allowed_gap + _EXCUSED * self._stake + errors:
            return False
        fall, noise = self.relaxation.fall(self.best, solved)
        fall, excused = fall + solved.doubt, min(noise, _EXCUSED * self._stake)
        # A relaxation can be split until it is clear. A piece cannot, so it must be taken as it is.
        bearable = max(self._bearable_noise(), excused) if is_piece else excused
        if fall + max(noise - bearable, 0) > self._allowed_gap + excused:
            return False
        if fall > excused:
            self._conceded = min(self._conceded, self.value - fall)
        return True

    def _bearable_noise(self) -> float:
        """Return the most rounding with which a piece still counts as decided."""
        if self.relaxation.is_linear or (x := self.x) is None:
            return inf  # the simplex core's points are right to their last digits, noise or not
        return _REAL_DOUBT * max(whole_stake(self.problem.program, x), self._stake)

    def add_cuts(self) -> None:
        """Start the tree again with cuts, if they raise the root's bound above the tree's."""
        if self.relaxation.is_linear:
            goal, bound = self.value - self._allowed_gap, self._least_open()
            if stronger := strengthened(self.relaxation, bound, goal, self.budget):
                self._with_cuts = stronger
                self.confine(self.problem.pairs.open(), bound)

    def confine(self, choices: Choices, bound: float = -inf) -> None:
        """Start a new tree, over the pieces that have these members."""
        self._stack, self._queue, self._unsettled = [_Node(bound, 0, choices)], [], inf

    def confirm(self) -> None:
        """Check another method's proof. A better point refutes it, and is not put to its credit."""
        value, cutoff, piece, best = self.value, self.cutoff, self.piece, self.best
        try:
            self.run(until_improved=True)
        finally:
            if self.best is not best:
                self._unsettled = min(self._unsettled, self.bound)
                self.value, self.cutoff, self.piece, self.best = value, cutoff, piece, best

    def raise_bound(self, bound: float) -> None:
        """Take note of a bound on all pieces, proved by other means."""
        for node in self._stack:
            node.bound = max(node.bound, bound)

    def run(
        self,
        plain: bool = False,
        enough: float = -inf,
        nodes: float = inf,
        until_improved: bool = False,
    ) -> None:
        """Search until the proof is done, a value is below `enough`, or after so many nodes.

        `plain` is Bard and Moore's method: no clauses, no pseudocosts and no queue.
        """
        stack, last, first = self._stack, self.budget.iterations + nodes, self.best
        while (stack or self._queue) and self.value > enough and self.budget.iterations < last:
            if until_improved and self.best is not first:
                break
            if self.budget.is_over():
                raise Stopped
            if not stack:
                stack.append(heapq.heappop(self._queue))
            # The node stays on the stack while it is solved, so that a limit finds its bound.
            node = stack[-1]
            children = self._expand(node, plain) if node.bound < self.cutoff else []
            stack.pop()
            # The search is depth first until it has a point.
            if children and not plain and self.value < inf:
                children = self._set_aside(node, children)
            stack += children
            self.on_progress(False)

    def _set_aside(self, parent: _Node, children: list[_Node]) -> list[_Node]:
        """Move children to the queue, if it has room, and return those to dive on with.

        The dive goes on with the more promising child, if its bound is in the lower half of the
        gap. Otherwise some other node is much more promising.
        """
        node_bytes = _NODE_BYTES + len(self._with_cuts.units) + len(parent.choices)
        if len(self._queue) * node_bytes >= _QUEUE_BYTES:
            return children
        least = min(self._queue[0].bound if self._queue else inf, parent.bound)
        dives = children[-1].bound <= (least + self.value) / 2 or least == -inf
        for child in children[:-1] if dives else children:
            heapq.heappush(self._queue, child)
        return children[-1:] if dives else []

    def _expand(self, node: _Node, plain: bool) -> list[_Node]:
        """Return the children of a node, the more promising last."""
        choices = node.choices
        if not (plain or node.solved or self._conflicts.propagate(choices)):
            return []
        # Step 1: solve the relaxation, and prune by its bound.
        solved = node.solved or self._with_cuts.solve(choices, None, node.basis, self.cutoff)
        if node.origin:
            self._observe(*node.origin, solved.value - node.bound)
        if self._prunes(choices, solved):
            return []
        # Step 2: if its point meets the pairs, solve that piece, and prune by the new value.
        bound = max(node.bound, solved.bound)
        violated = self._pseudocosts.count_violated(choices, solved.slacks)
        if not violated and self._ends_on_piece(choices, solved, bound):
            return []
        # Step 3: branch.
        self.latest = solved
        probed: _Probed = {}
        if plain or not violated or bound == -inf or solved.status != Status.OPTIMAL:
            products = np.where(choices == OPEN, solved.slacks.prod(axis=1), -1)
            pair, first = int(products.argmax()), 1
        else:
            probe = partial(self._probe, choices, solved, probed)
            pair, first = self._pseudocosts.choose(choices, solved.slacks, probe)
        children = []
        for member in (1 - first, first):
            child = _Node(bound, -next(self._numbers), choices.copy(), solved.basis)
            child.choices[pair] = member
            if (pair, member) not in probed:
                child.origin = pair, member, solved.slacks[pair, member]
            elif known := probed[pair, member]:
                child.bound, child.basis = max(bound, known.bound), known.basis or child.basis
            else:
                continue
            children.append(child)
        return children

    def _ends_on_piece(self, choices: Choices, solved: Solved, bound: float) -> bool:
        """Solve the piece nearest to a relaxation's point, and tell whether the node is done."""
        undecided = choices == OPEN
        is_leaf = not undecided.any()
        if not is_leaf and not solved.has_point:
            return False
        start = solved.basis if self._with_cuts is self.relaxation else None
        on_piece = self.offer(solved.nearest_piece(choices), start)
        # A relaxation whose own point is on the piece has that piece's optimum.
        is_on_piece = not solved.violations[undecided].any()
        has_same_value = abs(on_piece.value - solved.value) <= on_piece.error + solved.error
        if self._closes(solved, is_piece=is_on_piece and has_same_value):
            return True
        if is_leaf and not self._closes(on_piece, is_piece=True):
            self._unsettled = min(self._unsettled, max(bound, on_piece.bound))
        return is_leaf

    def _prunes(self, choices: Choices, solved: Solved) -> bool:
        """Tell whether a relaxation closes its node, and if so keep the members that did it."""
        if not self._closes(solved):
            return False
        if solved.basis:
            self._conflicts.learn(choices, solved.duals)
        return True

    def _probe(
        self, choices: Choices, parent: Solved, probed: _Probed, pair: int, member: int
    ) -> float:
        """Solve one child, note it in `probed`, and return its rise: inf if it is closed."""
        child, solved = choices.copy(), None
        child[pair] = member
        if self._conflicts.propagate(child):
            solved = self._with_cuts.solve(child, None, parent.basis, self.cutoff)
        rise = solved.value - parent.value if solved else inf
        self._observe(pair, member, parent.slacks[pair, member], rise)
        probed[pair, member] = None if not solved or self._prunes(child, solved) else solved
        return max(rise, 0) if probed[pair, member] else inf

    def _observe(self, pair: int, member: int, slack: float, rise: float) -> None:
        """Update a member's pseudocost. No rise counts for more than the gap of its node."""
        self._pseudocosts.observe(
            pair, member, slack, min(rise, self.value - self._stack[-1].bound)
        )


Stage = Callable[[Search], None]
"""One step of a method. It leaves its pieces and its bounds in the search."""
