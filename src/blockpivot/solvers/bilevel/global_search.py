"""Find and prove the best piece of a convex program with pairs, part by part."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from math import inf

import numpy as np

from blockpivot.models.bilevel.pairs import MPCC
from blockpivot.solvers.bilevel.candidate import PairsCandidate, PairsContext, RuledOut
from blockpivot.solvers.bilevel.components import Part, independent_parts
from blockpivot.solvers.bilevel.search import Search, Stage
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.stopping import check_deadline, until_over

_REPORT_INTERVAL = 1.0  # in seconds, so that the log stays readable


def global_candidates(
    context: PairsContext, stages: Sequence[Stage], by_parts: bool = True
) -> Iterator[PairsCandidate]:
    """Offer the best piece and the bound that these stages reach, even if a limit stops them."""
    problem, tol = context.problem, context.settings.tol
    yield GlobalSearch(problem, tol, context.budget, context.shown, by_parts).run(*stages)


def bard_moore(search: Search) -> None:
    """Branch depth first on the pair with the largest product (Bard and Moore, 1990)."""
    search.run(plain=True)


class GlobalSearch:
    """A `Search` for each independent part. `shown` gives the user's objective, for the log."""

    def __init__(
        self,
        problem: MPCC,
        tol: float,
        budget: Budget,
        shown: Callable[[float], float] = float,
        by_parts: bool = True,
    ) -> None:
        self._problem, self._budget, self._shown = problem, budget, shown
        self._parts = independent_parts(problem) if by_parts else [Part.whole(problem)]
        self._searches = []
        for part in self._parts:
            check_deadline()
            self._searches.append(Search(part.problem, tol, budget))
        self._next_report = 0.0
        if budget.verbose:
            for search in self._searches:
                search.on_progress = self._report

    def run(self, *stages: Stage) -> PairsCandidate:
        """Take all parts through a stage before the next, so that a limit finds a whole point."""
        self._budget.log("   nodes        incumbent            bound        gap    seconds")
        with until_over(self._budget):
            for stage, search in product((Search.start, *stages), self._searches):
                if not search.is_finished:
                    stage(search)
                    if search.is_infeasible:
                        break
        self._report(improved=True)
        return self._candidate()

    def _candidate(self) -> PairsCandidate:
        """Put the parts together. Their values and bounds add up."""
        searches = self._searches
        if any(search.is_infeasible for search in searches):
            return PairsCandidate(bound=inf, ruled_out=RuledOut.ALL)
        whole = PairsCandidate(bound=sum(search.bound for search in searches))
        if any(search.piece is None for search in searches):
            return whole
        whole.value = sum(search.value for search in searches)
        if whole.value == -inf or all(search.is_finished for search in searches):
            whole.ruled_out = RuledOut.ALL
        whole.piece = self._problem.pairs.open()
        for part, search in zip(self._parts, searches, strict=True):
            assert search.piece is not None
            whole.piece[part.pairs] = search.piece
        if whole.value > -inf:
            rows, columns = self._problem.program.A.shape
            whole.x, whole.row_duals = np.zeros(columns), np.zeros(rows)
            for part, search in zip(self._parts, searches, strict=True):
                whole.x[part.columns], whole.row_duals[part.rows] = search.x, search.row_duals
        return whole

    def _report(self, improved: bool) -> None:
        """Log a line when it is due, or when the whole has a better point."""
        if not self._budget.verbose:
            return
        now = self._budget.elapsed()
        if now >= self._next_report or (improved and self._searches[-1].value < inf):
            self._next_report, whole = now + _REPORT_INTERVAL, self._candidate()
            value, bound = self._shown(whole.value), self._shown(whole.bound)
            gap = abs(value - bound) if value != bound else 0
            nodes = self._budget.iterations
            self._budget.log(f"{nodes:8d}  {value:15.8g}  {bound:15.8g}  {gap:9.3g}  {now:9.2f}")
