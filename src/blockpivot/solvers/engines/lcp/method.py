"""The block pivoting method from start to end: which rule runs when, and on what factorization.

Each function yields candidates. The verifier stops at the first that it can verify, so the code
after a `yield` is the fallback for it.
"""

from collections.abc import Callable, Iterator
from contextlib import nullcontext

import numpy as np

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.kernels.scans import SYMMETRY_TOLERANCE, find_asymmetry
from blockpivot.models.kernels.system import BoxSystem
from blockpivot.models.problems import LCP, QP
from blockpivot.models.status import Status
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.snapping import clean_ray
from blockpivot.solvers.core.stopping import iteration_cap
from blockpivot.solvers.engines.lcp.block import PATIENCE, block_pivots, pivots_nearby
from blockpivot.solvers.engines.lcp.descent import descend
from blockpivot.solvers.engines.lcp.iterate import Ending, Iterate
from blockpivot.solvers.engines.lcp.lemke import lemke_turns
from blockpivot.solvers.engines.lcp.sweeps import sweep
from blockpivot.solvers.linalg.backends import free_block, in_best_storage
from blockpivot.solvers.linalg.factors import Factors

# Pivots that cost about as much as the interior point method: some tens of factorizations, and
# its fixed cost, which is that of passing over this many matrix entries.
_LEAST_TURN = 60
_TURN_ENTRIES = 1_000_000
# Where nothing says that block pivots will end, they get so many idle steps before another method.
_SHORT_PATIENCE = 1
_SAMPLED_ROWS = 8  # a matrix with few negative minors may as well get the full patience
# Lemke's first turn, in pivots for each pivot of patience that block pivoting had.
_LEMKE_TURN = 50
# Patience grows by this factor from turn to turn, so that the last turn outweighs all before it.
_PATIENCE_GROWTH = 4
# Pivots that Lemke gets, as a second opinion on a QP, after the descent rule has failed.
_SECOND_OPINION = 2000

# Looking up a member of an enum is slow beside the solve of a small problem.
_SOLVED = int(Ending.SOLVED)
_OPTIMAL = Status.OPTIMAL


def pivot_candidates(
    problem: LCP | QP,
    start: Vector | None,
    tol: float,
    budget: Budget,
    on_stall: Callable[[bool], Iterator[Candidate]] | None = None,
    factors: Factors | None = None,
) -> Iterator[Candidate]:
    """Guess the active set by sweeps, exchange in blocks, and fall back on a finite rule.

    `on_stall(symmetric)` runs another method once pivots have cost about as much as it would.
    `factors` holds what earlier solves learnt about this matrix, and gains what this one learns.
    A FAILED candidate only records the best point so far.
    """
    factors = factors or Factors()
    if factors.matrix is None:
        factors.matrix = in_best_storage(problem.M if isinstance(problem, LCP) else problem.P)
        factors.symmetric = (
            isinstance(problem, QP) or find_asymmetry(factors.matrix, SYMMETRY_TOLERANCE) is None
        )
    matrix, symmetric = factors.matrix, factors.symmetric
    system = BoxSystem(matrix, problem.q, problem.lb, problem.ub)
    it = Iterate(system, start, tol, budget)

    # 1. After a small change, a few pivots on the factor of the last solve are enough.
    if start is not None and factors.block:
        it.block = factors.block
        if pivots_nearby(it) == _SOLVED:
            yield Candidate(_OPTIMAL, it.point, block=it.block)
            it.restart()

    # 2. Sweeps guess the active set, and may leave nothing to factor.
    if (start is not None and it.settle()) or solved_by_sweeps(it, system, symmetric, budget):
        yield Candidate(_OPTIMAL, it.point)
        it.restart()

    # 3. Block pivots, and behind them the descent rule. If another method waits, they get one turn.
    it.block = factors.block = factors.block or free_block(system, symmetric, factors.ordering)
    is_doubtful = bool(on_stall) and not symmetric and _has_negative_minor(matrix)
    with iteration_cap(budget, _turn_length(matrix)) if on_stall else nullcontext():
        ending = block_pivots(it, _SHORT_PATIENCE if is_doubtful else PATIENCE)
        if ending == _SOLVED:
            yield Candidate(_OPTIMAL, it.point, block=it.block)
            it.restart()
        if budget.stopped:
            yield Candidate(Status.FAILED, it.point)
        if symmetric:
            yield from descent_candidates(problem, it, budget)
        cut_short = budget.iterations >= budget.cap

    # 4. The other method, and then the rest of a descent that had to make way for it.
    if on_stall:
        yield Candidate(Status.FAILED, it.point)
        yield from on_stall(symmetric)
    if symmetric and cut_short:
        yield from descent_candidates(problem, it, budget)

    # 5. Lemke's method is the last resort.
    if isinstance(problem, QP):
        conditions = LCP(matrix, problem.q, lb=problem.lb, ub=problem.ub)
        with iteration_cap(budget, _SECOND_OPINION):
            yield lemke_candidate(conditions, budget, tol)
        return
    if symmetric:
        # The matrix may be indefinite, and then the pivots that LDL' rejects are needed: use LU.
        it.restart()
        it.block = free_block(system, symmetric=False)
        ending = block_pivots(it, PATIENCE)
        if ending == _SOLVED:
            yield Candidate(_OPTIMAL, it.point)
    if is_doubtful:  # its best pivot says little, and Lemke's guarantees hold from a ray
        it.restart()
    yield from _take_turns(problem, it, ending, tol, budget)


def _turn_length(matrix: Matrix) -> int:
    """Return how many pivots are taken before another method gets its turn."""
    if isinstance(matrix, np.ndarray):  # most dense pivots are cheap updates
        return _LEAST_TURN + 2 * len(matrix)
    return _LEAST_TURN + _TURN_ENTRIES // (matrix.nnz + 1)


def _has_negative_minor(matrix: Matrix) -> bool:
    """Tell whether a few rows of a dense matrix show that it is neither monotone nor a P-matrix."""
    if not isinstance(matrix, np.ndarray):  # its pivots are cheap beside any other method's
        return False
    diagonal, few = matrix.diagonal(), slice(_SAMPLED_ROWS)
    return bool((matrix[few] * matrix[:, few].T > diagonal[few, None] * diagonal).any())


def solved_by_sweeps(it: Iterate, system: BoxSystem, symmetric: bool, budget: Budget) -> bool:
    """Improve the point by sweeps on `system`, and tell whether they left nothing to do."""
    for _ in range(2):  # sweeps only predict their convergence, and may stop a little early
        if not sweep(system, it.point, symmetric, budget):
            return False
        if it.settle():
            return True
    return False


def descent_candidates(
    problem: LCP | QP | None, it: Iterate, budget: Budget
) -> Iterator[Candidate]:
    """Run the descent rule. Without a problem, the objective is known to be bounded below."""
    rays: list[Vector] = []

    def certify(direction: Vector) -> bool:
        ray = None if problem is None else clean_ray(problem, direction, it.point)
        if ray is not None:
            rays.append(ray)
        return ray is not None

    ending = descend(it, certify)
    if ending == Ending.RAY:
        yield Candidate(Status.INFEASIBLE, it.point, rays[0])
    elif ending == _SOLVED:
        yield Candidate(_OPTIMAL, it.point, block=it.block)
    else:
        status = Status.FAILED if ending == Ending.STOPPED else Status.INACCURATE
        yield Candidate(status, it.point, block=it.block)


def lemke_candidate(
    problem: LCP, budget: Budget, tol: float, start: Vector | None = None
) -> Candidate:
    """Run Lemke's method until it ends, or the budget refuses a pivot."""
    with np.errstate(all="ignore"):
        return next(lemke_turns(problem, budget, tol, start))


def _take_turns(
    problem: LCP, it: Iterate, ending: int, tol: float, budget: Budget
) -> Iterator[Candidate]:
    """Alternate Lemke and block pivots, with ever longer turns.

    Lemke is finite for P-matrices, but exponential on some that block pivots solve in n steps
    without ever setting a record on the way. Taking turns costs a constant factor over the
    better of the two.
    """
    patience = PATIENCE
    # Watched: both methods count their pivots, and a stopped one is not paused.
    while True:
        yield Candidate(budget.stopped or Status.FAILED, it.point)
        # After a singular block there is nothing to go back to, so Lemke runs from a ray to its
        # end.
        can_resume = ending in (Ending.STALLED, Ending.STOPPED)
        turn = _LEMKE_TURN * patience + 2 * it.system.n
        with iteration_cap(budget, turn) if can_resume else nullcontext():
            start = it.point.copy() if can_resume else None
            candidate = lemke_candidate(problem, budget, tol, start)
            paused = budget.iterations >= budget.cap
        yield candidate
        # Outside the turn the cap is the caller's again.
        if not paused or budget.iterations >= budget.cap:
            return
        patience *= _PATIENCE_GROWTH
        ending = block_pivots(it, patience)
        if ending == _SOLVED:
            yield Candidate(_OPTIMAL, it.point)
