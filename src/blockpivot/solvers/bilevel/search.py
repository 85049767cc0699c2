"""Branch and bound on the pairs, for a linear or convex quadratic objective.

Sources: Bard and Moore (1990), with the conditions of Hansen, Jaumard and Savard (1992) and the
reliability branching of Achterberg, Koch and Martin (2005). Bard and Moore's own rule is the
largest product, depth first.
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count
from math import inf, isnan
from typing import Any

import numpy as np
import scipy.sparse as sp

from blockpivot.models.bilevel.pairs import MPCC, OPEN, Choices
from blockpivot.models.inputs import Vector
from blockpivot.solvers.bilevel.cuts import strengthened
from blockpivot.solvers.bilevel.relaxation import TIGHT, Relaxation, Solved
from blockpivot.solvers.budget import Budget

# Beyond this much in open nodes, the search goes depth first and so stops growing.
_QUEUE_BYTES = 3e8
_NODE_BYTES = 700
_RELIABLE = 2
_PROBES = 4


@dataclass(order=True, slots=True)
class _Node:
    bound: float
    number: int
    choices: Choices = field(compare=False)
    basis: Any = field(compare=False, default=None)
    origin: tuple[int, int, float] | None = field(compare=False, default=None)
    """The pair and member that made it, and that member's slack in the parent."""


class Search:
    """The best piece so far, and the nodes that may still hold a better one."""

    def __init__(self, problem: MPCC, tol: float, budget: Budget) -> None:
        self.problem, self.budget, self._tol = problem, budget, tol
        self.relaxation = self._with_cuts = Relaxation(problem, budget)
        self.value, self.cutoff = inf, inf
        self.piece: Choices | None = None
        self.best: Solved | None = None
        self.found_after = inf
        self.on_progress: Callable[[bool], None] = lambda improved: None
        self._numbers = count()
        self._queue: list[_Node] = []
        self._stack = [_Node(-inf, 0, problem.pairs.open())]
        self._unsettled = inf
        self._clauses = _clauses(problem)
        self._gains, self._counts = np.zeros((2, len(problem.pairs), 2))

    @property
    def bound(self) -> float:
        waiting = [node.bound for node in self._stack + self._queue[:1] if node.bound < self.cutoff]
        return min(self.value, self._unsettled, *waiting)

    @property
    def is_finished(self) -> bool:
        return self.value == -inf or self.bound >= self.cutoff

    def offer(self, piece: Choices) -> Solved:
        """Solve a piece, and keep it if it is the best."""
        solved = self.relaxation.solve(piece)
        if solved.value < self.cutoff:
            self.value, self.piece, self.best = solved.value, piece, solved
            self.cutoff = self.value - self._tol * self.relaxation.size_at(solved.values)
            self.found_after = self.budget.elapsed()
            self.on_progress(True)
        return solved

    def add_cuts(self) -> None:
        """Strengthen the relaxation, and start the tree again."""
        if self.relaxation.is_linear:
            self._with_cuts = strengthened(self.relaxation, self.cutoff, self.budget)
            self._stack, self._queue = [_Node(self.bound, 0, self.problem.pairs.open())], []

    def raise_bound(self, bound: float) -> None:
        """Take note of a bound on all pieces, proved by other means."""
        for node in self._stack:
            node.bound = max(node.bound, bound)

    def run(self, plain: bool = False, enough: float = -inf, nodes: float = inf) -> None:
        """Search until the proof is done, a value is below `enough`, or after so many nodes."""
        stack, last = self._stack, self.budget.iterations + nodes
        while (stack or self._queue) and self.value > enough and self.budget.iterations < last:
            if not stack:
                stack.append(heapq.heappop(self._queue))
            node, children = stack[-1], []
            if node.bound < self.cutoff:
                children = self._expand(node, plain)
            stack.pop()
            room = len(self._queue) * (_NODE_BYTES + 6 * len(self._with_cuts.units)) < _QUEUE_BYTES
            # Dive on with one child, unless some other node is much more promising.
            if children and room and not plain and self.value < inf:
                least = min(self._queue[0].bound if self._queue else inf, node.bound)
                dive = children[-1].bound <= (least + self.value) / 2 or least == -inf
                for child in children[: len(children) - dive]:
                    child.basis = self._with_cuts.basis()
                    heapq.heappush(self._queue, child)
                children = children[-1:] if dive else []
            stack += children
            self.on_progress(False)

    def _expand(self, node: _Node, plain: bool) -> list[_Node]:
        """Return the children of a node, the more promising last."""
        choices = node.choices
        if not plain and not self._propagate(choices):
            return []
        self._with_cuts.return_to(node.basis)
        solved = self._with_cuts.solve(choices)
        if node.origin:
            self._learn(*node.origin, solved.value - node.bound)
        if solved.value >= self.cutoff:
            return []
        undecided, bound = choices == OPEN, node.bound if isnan(solved.value) else solved.value
        if solved.is_complementary:
            piece = self.offer(solved.nearest_piece(choices))
            if (
                bound >= self.cutoff
                or self.value == -inf
                or not (undecided.any() or isnan(piece.value))
            ):
                return []
        if not undecided.any():
            self._unsettled = min(self._unsettled, bound)
            return []

        products = np.where(undecided, solved.slacks.prod(axis=1), -1)
        candidates = np.flatnonzero(undecided & (solved.violations > TIGHT))
        if plain or not len(candidates) or bound == -inf:
            pair, bounds, members = int(products.argmax()), [bound, bound], (0, 1)
        else:
            pair, bounds, first = self._choose(choices, solved, candidates)
            members = 1 - first, first
        children = []
        for member in members:
            if bounds[member] < self.cutoff:
                child = choices.copy()
                child[pair] = member
                origin = (
                    (pair, member, solved.slacks[pair, member]) if bounds[member] == bound else None
                )
                children.append(_Node(bounds[member], -next(self._numbers), child, None, origin))
        return children

    def _choose(
        self, choices: Choices, solved: Solved, candidates: Any
    ) -> tuple[int, list[float], int]:
        """Return a pair, the bounds of its children, and the member to try first."""
        known = self._counts[candidates]
        average = self._gains.sum(axis=0) / np.maximum(self._counts.sum(axis=0), 1)
        rates = np.where(known > 0, self._gains[candidates] / np.maximum(known, 1), average)
        rises = rates * np.sqrt(solved.slacks[candidates])
        least = 1e-3 * (rises.max() or 1.0)
        order = np.argsort(
            -(rises + least).prod(axis=1) * (1 + 1e-6 * solved.violations[candidates])
        )
        probed = {}
        for k in order[known[order].min(axis=1) < _RELIABLE][:_PROBES]:
            probed[k] = [self._probe(choices, solved, candidates[k], member) for member in (0, 1)]
            rises[k] = np.minimum(np.array(probed[k]) - solved.value, 1e30)
            if max(probed[k]) >= self.cutoff:
                return candidates[k], probed[k], int(rises[k].argmin())
        best = (
            int((rises + 1e-3 * (rises.max() or 1.0)).prod(axis=1).argmax()) if probed else order[0]
        )
        return candidates[best], probed.get(best, [solved.value] * 2), int(rises[best].argmin())

    def _probe(self, choices: Choices, parent: Solved, pair: int, member: int) -> float:
        child = choices.copy()
        child[pair] = member
        value = self._with_cuts.solve(child).value if self._propagate(child) else inf
        self._learn(pair, member, parent.slacks[pair, member], value - parent.value)
        return value if value > parent.value else parent.value

    def _learn(self, pair: int, member: int, slack: float, rise: float) -> None:
        rise = min(rise, self.value - self.bound) if rise == inf else rise
        if 0 <= rise < inf and slack > TIGHT:
            self._gains[pair, member] += rise / np.sqrt(slack)
            self._counts[pair, member] += 1

    def _propagate(self, choices: Choices) -> bool:
        """Impose what the clauses force, and tell whether they can still all hold."""
        if not len(self._clauses):
            return True
        remaining = self._clauses & (choices != 1)
        counts = remaining.sum(axis=1)
        choices[remaining[counts == 1].any(axis=0)] = 0
        return bool(counts.all())


def _clauses(problem: MPCC) -> Vector:
    """Return sets of pairs of which one at least has a positive multiplier, and so a tight limit.

    Where the follower's cost of a variable is constant, some multiplier of the right sign pays it.
    """
    pairs, p = problem.pairs, problem.program
    if problem.primal is None or not len(pairs):
        return np.zeros((0, len(pairs)), dtype=bool)
    rows = np.arange(problem.primal[1], len(p.row_lb))
    equations, costs = sp.csr_array(p.A)[rows], p.row_lb[rows]
    on_pairs = equations[:, pairs.index[:, 1]]
    pure = (costs != 0) & ((equations != 0).sum(axis=1) == (on_pairs != 0).sum(axis=1))
    return on_pairs[np.flatnonzero(pure)].toarray() * costs[pure, None] > 0
