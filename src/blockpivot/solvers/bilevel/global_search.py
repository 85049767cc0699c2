"""Find and prove the best piece of a convex program with pairs, part by part."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from math import inf

import numpy as np

from blockpivot.models.bilevel.pairs import MPCC, Choices
from blockpivot.models.inputs import Vector
from blockpivot.solvers.bilevel.components import Part, split
from blockpivot.solvers.bilevel.relaxation import OutOfBudget
from blockpivot.solvers.bilevel.search import Search
from blockpivot.solvers.bilevel.sequential_lcp import sequential_lcp, trade_members
from blockpivot.solvers.budget import Budget

# So small a part mostly ends within so many nodes, and then needs no heuristic.
_FEW_PAIRS, _FIRST_NODES = 8, 20
_REPORT_INTERVAL = 1.0


@dataclass
class Found:
    """What a method knows at its end. Values are in the sense of minimising."""

    piece: Choices | None = None
    value: float = inf
    bound: float = -inf
    is_proved: bool = False
    nodes: int = 0
    found_after: float = inf
    x: Vector | None = None
    """A point of the piece, from a local method."""
    message: str = ""


def _first_points(search: Search) -> None:
    if len(search.problem.pairs) <= _FEW_PAIRS:
        search.run(nodes=_FIRST_NODES)
    if not search.is_finished:
        trade_members(search)
        sequential_lcp(search, patience=20 + 2 * len(search.problem.pairs))


Stage = Callable[[Search], None]
STAGES: dict[str, tuple[Stage, ...]] = {
    "auto": (_first_points, Search.add_cuts, Search.run),
    "branch_and_bound": (Search.run,),
    "bard_moore": (lambda search: search.run(plain=True),),
    "sequential_lcp": (sequential_lcp,),
}


class GlobalSearch:
    """`shown` turns a value into the user's objective, for the log."""

    def __init__(
        self,
        problem: MPCC,
        tol: float,
        budget: Budget,
        shown: Callable[[float], float] = float,
        whole: bool = False,
    ) -> None:
        self._problem, self._budget, self._shown = problem, budget, shown
        self._parts = [Part(problem, np.arange(len(problem.pairs)))] if whole else split(problem)
        self._searches = [Search(part.problem, tol, budget) for part in self._parts]
        self._next_report = 0.0
        for search in self._searches if budget.verbose else ():
            search.on_progress = self._report

    def run(self, *stages: Stage) -> Found:
        """Take all parts through a stage before the next, so that a limit finds a whole point."""
        self._budget.log("   nodes        incumbent            bound        gap    seconds")
        try:
            with suppress(OutOfBudget):
                for stage in stages:
                    for search in self._searches:
                        if not search.is_finished and not self._is_infeasible():
                            stage(search)
        except KeyboardInterrupt:
            self._budget.interrupt()
        self._report(True)
        return self._found()

    def _is_infeasible(self) -> bool:
        return any(search.is_finished and search.value == inf for search in self._searches)

    def _found(self) -> Found:
        searches, nodes = self._searches, self._budget.iterations
        if self._is_infeasible():
            return Found(bound=inf, is_proved=True, nodes=nodes)
        bound = sum(search.bound for search in searches)
        if any(search.piece is None for search in searches):
            return Found(bound=bound, nodes=nodes)
        piece, value = self._problem.pairs.open(), sum(search.value for search in searches)
        for part, search in zip(self._parts, searches, strict=True):
            assert search.piece is not None
            piece[part.pairs] = search.piece
        proved = value == -inf or all(search.is_finished for search in searches)
        return Found(
            piece, value, bound, proved, nodes, max(search.found_after for search in searches)
        )

    def _report(self, improved: bool) -> None:
        now = self._budget.elapsed()
        if self._budget.verbose and (
            now >= self._next_report or (improved and self._searches[-1].value < inf)
        ):
            self._next_report, found = now + _REPORT_INTERVAL, self._found()
            value, bound = self._shown(found.value), self._shown(found.bound)
            gap = abs(value - bound) if value != bound else 0
            self._budget.log(
                f"{found.nodes:8d}  {value:15.8g}  {bound:15.8g}  {gap:9.3g}  {now:9.2f}"
            )
