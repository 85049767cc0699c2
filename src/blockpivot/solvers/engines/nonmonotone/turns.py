"""Lemke's method and Newton's take turns on an LCP that is not monotone.

Lemke's path solves the copositive problems of contact and of games, mostly in fewer than two pivots
a variable. Newton's method needs few steps on any order, but each costs many pivots, and it fails
more often.
"""

from collections.abc import Iterator

import scipy.sparse as sp

from blockpivot.models.inputs import Vector
from blockpivot.models.problems import LCP
from blockpivot.models.status import Status
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.stopping import iteration_cap
from blockpivot.solvers.engines.lcp.lemke import lemke_turns
from blockpivot.solvers.engines.nonmonotone.newton import newton_candidates
from blockpivot.solvers.linalg.backends import in_best_storage

# Lemke's first turn costs about as much as one of Newton's descents: so many pivots, and so many
# for each variable. Sparse factors keep a descent below the most.
_LEAST_TURN, _TURN_PER_VARIABLE, _LONGEST_SPARSE_TURN = 500, 3, 2000
# Each variable that leaves its bound takes a pivot, and seldom does less than this share of them.
_LEAVING_SHARE = 0.25


def lemke_and_newton(
    problem: LCP, start: Vector | None, tol: float, budget: Budget
) -> Iterator[Candidate]:
    """Follow each of Lemke's turns, which double in length, by one of Newton's descents."""
    n = len(problem.q)
    turn = _LEAST_TURN + _TURN_PER_VARIABLE * n
    if sp.issparse(in_best_storage(problem.M)):
        turn = min(turn, _LONGEST_SPARSE_TURN)
    # If the first cover ends on a ray, no guarantee holds, and the others can wait for Newton.
    paths, is_due = lemke_turns(problem, budget, tol, covers=1), True
    for candidate in _after_a_pause(newton_candidates(problem, start, tol, budget)):
        if candidate:
            yield candidate
            continue
        if is_due and turn >= _LEAVING_SHARE * n:
            with iteration_cap(budget, turn):
                reached = next(paths)
            yield reached
            is_due = reached.status == Status.ITERATION_LIMIT
        turn *= 2


def _after_a_pause(descents: Iterator[Candidate]) -> Iterator[Candidate | None]:
    """Yield None before each descent. Each ends in a FAILED candidate."""
    yield None
    for candidate in descents:
        yield candidate
        if candidate.status == Status.FAILED:
            yield None
