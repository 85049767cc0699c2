"""Followers with nonlinear problems that are convex in their own variables.

Their optimality conditions make a nonlinear program with pairs. A local minimum of that is one of
the bilevel program only if it stays one with all the multipliers that fit the same decisions (Dempe
and Dutta, 2012). And a point may nearly meet the conditions, with huge multipliers, and yet be no
best response. So the other multipliers are searched, and each follower is solved again.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from blockpivot.models.bilevel.pairs import MPCC, Choices, Pairs
from blockpivot.models.inputs import Mask, Vector
from blockpivot.models.nonlinear.problems import NLP, Domain
from blockpivot.models.nonlinear.result import NonlinearResult
from blockpivot.models.problems import LP
from blockpivot.models.tolerances import ROUNDING
from blockpivot.solvers.bilevel.candidate import PairsCandidate, RuledOut
from blockpivot.solvers.bilevel.descent import BilevelDescent
from blockpivot.solvers.bilevel.multipliers import OTHER_MULTIPLIERS
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.core.stopping import until_over

# Two answers that are each accurate to `tol`, in other terms, may differ by so many times that.
_WIDER = 100
# Slopes within this factor of 1 keep their units, which suit the barrier as they are.
_USUAL_SLOPES = 100


@dataclass(frozen=True)
class NonlinearFollower:
    """`program` gives its minimisation over all the decisions, within a domain."""

    name: str
    own: Mask
    lb: Vector
    ub: Vector
    program: Callable[[Domain], NLP]

    def given(self, x: Vector) -> NLP:
        """Return its problem with the others' decisions as in x, starting from its own there."""
        lb, ub = np.where(self.own, self.lb, x), np.where(self.own, self.ub, x)
        return self.program(Domain(x.clip(lb, ub), lb, ub))

    @np.errstate(all="ignore")
    def unit_of_slopes(self, x: Vector) -> float:
        """Return the size of its objective's slopes at a response, as a power of two.

        A slope may vanish there, so it counts as small only if a long step would leave it so.
        """
        problem = self.given(x)
        if problem.gradient is None:
            return 1.0
        slopes = abs(problem.gradient(x))[self.own]
        size = slopes[np.isfinite(slopes)].max(initial=0)
        if size < 1 and problem.hessian:
            steps = Domain(x, self.lb, self.ub).step_units(x)
            changes = (abs(problem.hessian(x, np.zeros(len(problem.row_lb)))) @ steps)[self.own]
            size = min(changes[np.isfinite(changes)].max(initial=size), 1)
        elif size > 1:
            # The relaxation bounds multipliers times slacks, so tiny slacks need large multipliers.
            size = max(size * min(abs(x[self.own]).max() or 1, 1), 1)
        is_usual = size == 0 or 1 / _USUAL_SLOPES <= size <= _USUAL_SLOPES
        return 1.0 if is_usual else float(2 ** np.rint(np.log2(size)))


def is_as_good(problem: NLP, x: Vector, best: NonlinearResult) -> bool:
    """Tell whether x does as well on a follower's problem as the result of solving that again."""
    if not best.success or best.x is None or best.objective is None:
        return False
    tol = _WIDER * best._tol
    if (abs(best.x - x) <= tol * problem.domain.step_units(x)).all():
        return True
    # The others' variables count too: a cost of zero, as their difference, is known only so well.
    assert problem.gradient is not None
    terms = np.array([abs(problem.gradient(point) * point) for point in (x, best.x)])
    allowed = tol * terms[np.isfinite(terms)].sum() + ROUNDING * abs(best.objective)
    return bool(problem.objective(x) - best.objective <= allowed)


def with_any_multipliers(
    candidates: Iterable[PairsCandidate],
    problem: NLP,
    pairs: Pairs,
    primal: tuple[int, int],
    settings: Settings,
    budget: Budget,
) -> Iterator[PairsCandidate]:
    """Pass candidates on, but descend from each local minimum that other multipliers lead out of.

    `primal` counts the variables and rows that come before the multipliers and their equations.
    """
    for candidate in candidates:
        if candidate.ruled_out is not RuledOut.NEIGHBOURS:
            yield candidate
            continue
        checked = replace(candidate, ruled_out=RuledOut.NONE, message=OTHER_MULTIPLIERS)
        with until_over(budget):
            descent = _Descent(problem, pairs, primal, settings, budget)
            checked = descent.from_minimum(candidate) or checked
        yield checked


class _Descent(BilevelDescent):
    """The conditions are linear in the multipliers, so their Jacobian tells which ones fit."""

    def __init__(
        self,
        problem: NLP,
        pairs: Pairs,
        primal: tuple[int, int],
        settings: Settings,
        budget: Budget,
    ) -> None:
        super().__init__(problem, MPCC(LP(problem.domain.start), pairs, primal), settings, budget)

    def from_minimum(self, candidate: PairsCandidate) -> PairsCandidate | None:
        """Return the candidate if no multipliers lead down from it, and None if that is unknown."""
        assert isinstance(candidate.on_piece, NonlinearResult) and candidate.piece is not None
        lower, is_decided = self._search_multipliers(candidate.on_piece, candidate.piece)
        if lower is None:
            return candidate if is_decided else None
        found = self.from_piece(*lower)
        return replace(found, method="steepest_descent") if found.on_piece else None

    def _search_multipliers(
        self, minimum: NonlinearResult, piece: Choices
    ) -> tuple[tuple[Choices, Vector] | None, bool]:
        problem, x = self._problem, minimum.x
        assert x is not None
        J = sp.csr_array(problem.jacobian(x), copy=True)
        gradient = problem.gradient(x) if problem.gradient else 0 * x
        # Only a decision's slope can be infinite, and the multipliers' columns alone are used.
        J.data[~np.isfinite(J.data)] = 0
        linearised = LP(np.where(np.isfinite(gradient), gradient, 0), A=J, lb=problem.domain.lb)
        self._form = replace(self._form, program=linearised)
        return super()._search_multipliers(minimum, piece)
