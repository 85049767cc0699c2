"""Look beyond a local minimum of a nonconvex QP with pairs, for a piece with a lower one.

The pieces other than a given one fall into disjoint sets, as in the ranking of Murty (1968): the
k-th set differs from it in the k-th pair, and agrees in those before. Each set is searched by LPs
for a piece near the given one. That piece is valued by a few steps of Frank and Wolfe (1956), and
splits the rest of its set in the same way. Sets beside low pieces come first, and a piece that is
lower than all before starts the search again. A small program thus has all its pieces tried.

This finds points and proves nothing, for a piece may have several minima of its own.
"""

import heapq
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from blockpivot.models.bilevel.pairs import OPEN, Choices, linear_part
from blockpivot.models.inputs import Vector
from blockpivot.models.status import Status
from blockpivot.solvers.bilevel.candidate import PairsCandidate, PairsContext, RuledOut
from blockpivot.solvers.bilevel.local import descend_nonconvex
from blockpivot.solvers.bilevel.relaxation import Relaxation
from blockpivot.solvers.bilevel.rewriting.products import is_tight
from blockpivot.solvers.core.stopping import until_over

EXPLORED = (
    "No linear or convex form of the objective was found, so other pieces were searched for better "
    "points, without a proof."
)
# The LPs that may pass without a better point: enough for all the pieces of a dozen pairs with few
# feasible ones, and to try each pair of a larger program. All LPs together get a few times that.
_PATIENCE, _PATIENCE_PER_PAIR, _MOST_PATIENCE, _ROUNDS = 100, 10, 1000, 4
_STEPS = 4  # of Frank and Wolfe. A product of a price and a quantity takes two.
_CLEARLY_LOWER = 1e-7  # as a share of the fall's terms: the same minimum may be found again


@dataclass(frozen=True)
class _Point:
    piece: Choices
    x: Vector
    value: float


def explored(context: PairsContext, first: PairsCandidate) -> PairsCandidate:
    """Return the lowest local minimum that is found from a first one."""
    budget, x = context.budget, first.on_piece.x if first.on_piece else first.x
    is_minimum = first.on_piece is None or first.on_piece.status == Status.LOCALLY_OPTIMAL
    if budget.stopped or first.piece is None or x is None or not is_minimum:
        return first
    search = _Exploration(context, first.piece, x)
    start = search.best
    with until_over(budget):
        search.run()
    best = search.best
    if budget.stopped:
        is_kept = best is start and budget.stopped != Status.INTERRUPTED
        return first if is_kept else PairsCandidate(x=best.x)
    if best is start:
        return first
    lower = descend_nonconvex(context, best.piece, best.x, search.units)
    if lower.ruled_out is RuledOut.NEIGHBOURS or lower.on_piece is not None:
        return lower
    return PairsCandidate(x=best.x) if budget.stopped else first


class _Exploration:
    """`best` is the lowest point so far."""

    def __init__(self, context: PairsContext, piece: Choices, x: Vector) -> None:
        problem, self._budget = context.problem, context.budget
        self._program, self._pairs = problem.program, problem.pairs
        self._lps = Relaxation(replace(problem, program=linear_part(problem.program)), self._budget)
        self.units, self.best = self._lps.units[: len(x)], self._point(piece, x)
        self._slopes = is_tight(problem) * self._pairs.sign / self._lps.units[self._pairs.index]
        self._seen: dict[bytes, tuple[_Point, Vector]] = {}
        self._numbers = count()
        self._waiting: list[tuple[float, int, Choices, Vector]] = []

    def run(self) -> None:
        patience = min(_PATIENCE + _PATIENCE_PER_PAIR * len(self._pairs), _MOST_PATIENCE)
        self._visit(self._pairs.open(), self.best.piece, self.best.x)
        last = patience
        # Watched: each relaxation raises `Stopped` at a limit.
        while self._waiting and self._lps.solves < min(last, _ROUNDS * patience):
            value, _, choices, costs = heapq.heappop(self._waiting)
            solved, best = self._lps.solve(choices, costs), self.best
            if solved.is_complementary:
                piece = solved.nearest_piece(choices)
                self._visit(choices, piece, solved.values[: len(self.units)])
            elif solved.has_point and (choices == OPEN).any():
                pair = np.where(choices == OPEN, solved.violations, -1).argmax()
                for member in np.argsort(-solved.slacks[pair]):
                    child = choices.copy()
                    child[pair] = member
                    self._wait(value, child, costs)
            if self.best is not best:
                last = self._lps.solves + patience

    def _visit(self, choices: Choices, piece: Choices, x: Vector) -> None:
        """Value a piece that has the choices, and split the other pieces that have them."""
        if (key := piece.tobytes()) not in self._seen:
            self._seen[key] = self._improved(piece, x)
        point, duals = self._seen[key]
        if self._is_lower(point):
            self.best, self._waiting, choices = point, [], self._pairs.open()
            self._budget.log(f"{self._budget.iterations:6d}  other piece  {point.value:15.8g}")
        # The slacks of this piece's members are the distance from it.
        members = np.arange(len(piece)), piece
        index, slopes = self._pairs.index[members], self._slopes[members]
        costs = np.bincount(index, slopes, len(duals)).astype(float)
        # The members that hold the objective back the most come first, and so get the largest sets.
        order = np.argsort((self._pairs.sign[members] * duals[index]) * self._lps.units[index])
        agreeing, sets = choices.copy(), []
        for pair in order[choices[order] == OPEN][:_MOST_PATIENCE]:
            agreeing[pair] = 1 - piece[pair]
            sets.append(agreeing.copy())
            agreeing[pair] = piece[pair]
        for each in reversed(sets):
            self._wait(point.value, each, costs)
        if len(self._waiting) > 2 * _MOST_PATIENCE:  # the rest would hardly get their turn
            self._waiting = heapq.nsmallest(_MOST_PATIENCE, self._waiting)

    def _wait(self, value: float, choices: Choices, costs: Vector) -> None:
        """Queue a set of pieces. Among equal values, the newest comes first."""
        heapq.heappush(self._waiting, (value, -next(self._numbers), choices, costs))

    def _improved(self, piece: Choices, x: Vector) -> tuple[_Point, Vector]:
        """Return a point of the piece that is no higher than x, and the duals of the last LP."""
        p = self._program
        for _ in range(_STEPS):
            gradient = p.P @ x + p.q
            vertex = self._lps.solve(piece, np.pad(gradient, (0, len(p.row_lb))))
            step = vertex.values[: len(x)] - x
            slope, curvature = gradient @ step, step @ (p.P @ step)
            if not vertex.has_point or slope >= -_CLEARLY_LOWER * (abs(gradient) @ abs(step)):
                break
            x = x + step * (-slope / curvature if curvature > -slope else 1.0)
        return self._point(piece, x), vertex.duals

    def _point(self, piece: Choices, x: Vector) -> _Point:
        p = self._program
        return _Point(piece, x, float(x @ (p.q + p.P @ x / 2)))

    def _is_lower(self, point: _Point) -> bool:
        p, old = self._program, self.best.x
        fall, rounding = self._lps.duality.fall(p, old, point.x)
        return bool(fall > rounding + _CLEARLY_LOWER * abs(p.q + p.P @ old) @ abs(old))
