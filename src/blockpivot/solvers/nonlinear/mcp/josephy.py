"""Newton's method for nonlinear complementarity problems (Josephy, 1979).

The problem is to find lb <= x <= ub with F(x) >= 0 at lb, <= 0 at ub and 0 in between. Each step d
solves the same problem for the linearisation F(x) + J(x) d, which is an LCP: a small one by block
pivots, and a large one as `auto` would.

Departures, which make it converge from afar:

1. The step is shortened by a nonmonotone search on the norm of Fischer's residual. Where the LCP
   gives no useful step, damped steps on that residual take its place.
2. A stall is left by proximal perturbation (Billups and Ferris, 1997): F(x) + weight (x - centre)
   takes the place of F, for a moving centre and a falling weight.
3. Failing that, the method starts again from seeded points. One that leads to the same edges of
   the domain as an earlier one is dropped there.
"""

from collections.abc import Generator, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from math import inf

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Vector
from blockpivot.models.problems import LCP
from blockpivot.models.result import Result
from blockpivot.models.status import Status
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.context import Method, SolveContext
from blockpivot.solvers.core.convexity import Convexity
from blockpivot.solvers.core.settings import DEFAULT_TOL
from blockpivot.solvers.driver.auto import auto_candidates
from blockpivot.solvers.driver.verifier import solve_and_verify
from blockpivot.solvers.engines.lcp.method import pivot_candidates
from blockpivot.solvers.engines.nonmonotone.fischer import (
    DAMPING,
    damped_step,
    fischer_residual,
    fischer_slopes,
)
from blockpivot.solvers.engines.nonmonotone.search import Direction, NonmonotoneNewton
from blockpivot.solvers.nonlinear.mcp.context import MCPCandidate, MCPContext, MCPPoint
from blockpivot.solvers.nonlinear.mcp.equations import row_scales_at
from blockpivot.solvers.nonlinear.restarts import other_starts
from blockpivot.solvers.reductions.scaling import scaled

_RESTARTS = 18  # three times through the distances of `other_starts`
# Steps without progress that end a descent. A proximal problem is easier, and only a means.
_PATIENCE, _PROXIMAL_PATIENCE = 12, 3
# The proximal weight starts at 1, the size of the scaled Jacobian's rows, and halves each round.
# After every few rounds, F itself gets another try.
_PROXIMAL_ROUNDS, _ROUNDS_BETWEEN_TRIES = 12, 4
_PROXIMAL_GOAL = 0.01  # of the first residual: a centre needs no accuracy
_LOST = 1e12  # no proximal round comes back from an x this large

# A descent heads for a root at infinity, and is dropped, if more than so many of its steps grow x
# by this factor, and it has come so many long steps from zero.
_MOST_GROWING_STEPS, _GROWTH, _FAR = 8, 1.2, 1e3
# A true root may be that far too, so one start in so many may run as far as it likes.
_STARTS_PER_FREE_RUN = 6

_ROUNDING_MERIT = 1e-15  # the scaled residual is of order 1, so this is zero
# The second LCP adds this share of the residual to the diagonal, in case J is singular. The shift
# vanishes at a solution, so convergence stays fast.
_SHIFT = 0.1
_LEAST_DAMPING = 1e-12  # keeps the damped system regular at a solution
# Lengths tried. Newton's step soon gives way to the next direction; a damped one must descend.
_NEWTON_LENGTHS, _DAMPED_LENGTHS = 8, 20
# An LCP that is not monotone may cycle, and there are other directions, so its pivots are few.
_LEAST_PIVOTS, _PIVOTS_PER_VARIABLE, _MOST_PIVOTS = 20, 10, 300
# Beyond this order those may be too few even for a monotone LCP: on a grid, a pivot may move the
# edge of the active set by one node. `auto` then gets enough to reach its other methods.
SMALL_ORDER, _AUTO_PIVOTS_PER_VARIABLE = 60, 3
_LARGEST_VALUE = 1e100  # products of larger ones could overflow in the LCP
_STANDSTILL = 1e-10  # in long steps: a move this short cannot make up for a blocked one
_LONGEST_STEP = 1e6  # in long steps; the halvings could not bring a longer one within reach


def josephy_newton(context: MCPContext) -> Iterator[MCPCandidate]:
    start = context.at(context.problem.domain.start)
    yield from josephy_from(context, chain([start], other_points(context)))


def other_points(context: MCPContext) -> Iterator[MCPPoint]:
    domain = context.problem.domain
    yield from map(context.at, other_starts(domain, domain.start, _RESTARTS))


def josephy_from(
    context: MCPContext, starts: Iterable[MCPPoint], first_number: int = 1
) -> Iterator[MCPCandidate]:
    """Run the method from each start in turn. `first_number` counts those of earlier calls."""
    context.method = "josephy_newton"
    for number, start in enumerate(starts, first_number):
        if not start.is_finite():
            continue
        for candidate in _from_start(context, start, number % _STARTS_PER_FREE_RUN == 0):
            yield candidate
            if candidate.set_aside:
                break


def _from_start(context: MCPContext, start: MCPPoint, may_run_far: bool) -> Iterator[MCPCandidate]:
    descend = partial(_descend, context, may_run_far)
    centre = yield from descend(start, 0.0)
    if _blocking_edges(context, centre) in context.dead_ends:
        return
    for done in range(_PROXIMAL_ROUNDS):
        if not abs(centre.x).max() < _LOST:
            return
        centre = yield from descend(centre, 0.5**done)
        if (done + 1) % _ROUNDS_BETWEEN_TRIES == 0:
            yield from descend(centre, 0.0)
    if edges := _blocking_edges(context, centre):
        context.dead_ends.add(edges)


def _blocking_edges(context: MCPContext, point: MCPPoint) -> tuple[int, ...]:
    """Number the domain's lower and then upper bounds that F presses on, if they are no pair's."""
    p, x, w = context.problem, point.x, point.w
    below, above = (x == p.domain.lb) & (x > p.lb), (x == p.domain.ub) & (x < p.ub)
    return tuple(np.flatnonzero(np.append(below & (w > 0), above & (w < 0))).tolist())


def _descend(
    context: MCPContext, may_run_far: bool, centre: MCPPoint, proximal_weight: float
) -> Generator[MCPCandidate, None, MCPPoint]:
    """Offer the iterates from the centre. Return the best, or the centre if they run away."""
    equations = _ProximalEquations(context, centre, proximal_weight)
    if proximal_weight:
        stage, patience, goal = "proximal", _PROXIMAL_PATIENCE, _PROXIMAL_GOAL
    else:
        stage, patience, goal = "Newton", _PATIENCE, None
    newton = NonmonotoneNewton(equations, centre, patience, negligible=_ROUNDING_MERIT)
    yield MCPCandidate(centre, stage)
    previous, growing_steps = centre, 0
    for point in newton.steps(context.budget, goal * newton.least if goal else -inf):
        if abs(point.x).max() > _GROWTH * abs(previous.x).max():
            growing_steps += 1
        is_running = growing_steps > _MOST_GROWING_STEPS and not may_run_far
        if is_running and abs(point.x / equations.units).max() > _FAR:
            return centre
        if not newton.has_stalled:  # the last point is not worth its Jacobian
            yield MCPCandidate(point, stage)
        previous = point
    context.budget.raise_if_over()
    return newton.best


class _ProximalEquations:
    """Fischer's equations for F(x) + weight (x - centre), with x and F scaled at the centre."""

    def __init__(self, context: MCPContext, centre: MCPPoint, weight: float) -> None:
        self._context, self._centre, self._weight = context, centre.x, weight
        p = context.problem
        self.units = p.domain.step_units(centre.x)
        self._row_scales = row_scales_at(centre, self.units)
        self._lb, self._ub = p.lb / self.units, p.ub / self.units

    def merit(self, point: MCPPoint) -> float:
        residual = fischer_residual(point.x / self.units, self._w(point), self._lb, self._ub)
        norm = np.linalg.norm(residual)
        return float(norm) if np.isfinite(norm) else inf

    def directions(self, point: MCPPoint, merit: float) -> Iterator[Direction[MCPPoint]]:
        """Yield Josephy's step, the same with a shift, and two damped steps, each on demand."""
        x, w, lb, ub = point.x / self.units, self._w(point), self._lb, self._ub
        M = scaled(point.jacobian, self._row_scales, self.units)
        identity = sp.eye_array(len(x), format="csr") if sp.issparse(M) else np.eye(len(x))
        M = M + self._weight * identity if self._weight else M
        residual = fischer_residual(x, w, lb, ub)
        size = min(float(abs(residual).max()), 1.0)
        is_in_range = np.isfinite(abs(M).max()) and abs(w).max() <= _LARGEST_VALUE
        for shift in (0.0, _SHIFT * size) if is_in_range else ():
            linearised = LCP(M + shift * identity, w, lb=lb - x, ub=ub - x)
            step = _lcp_step(self._context, linearised, self.units / self._row_scales)
            if step is not None:
                target = np.select([step <= lb - x, step >= ub - x], [lb, ub], x + step)
                yield from self._towards(point, target, merit, _NEWTON_LENGTHS)
        by_x, by_w = fischer_slopes(x, w, lb, ub)
        for damping in (DAMPING * size + _LEAST_DAMPING, 1.0):
            with suppress(np.linalg.LinAlgError):
                target = x + damped_step(M, residual, by_x, by_w, damping)[0]
                yield from self._towards(point, target, merit, _DAMPED_LENGTHS)

    def _w(self, point: MCPPoint) -> Vector:
        return self._row_scales * point.w + self._weight * (point.x - self._centre) / self.units

    def _towards(
        self, point: MCPPoint, target: Vector, merit: float, lengths: int
    ) -> Iterator[Direction[MCPPoint]]:
        """Yield the way to a scaled target, which ends exactly on any bound that it reaches.

        There is none if the domain's edge undoes all of it.
        """
        p, outside = self._context.problem, [target <= self._lb, target >= self._ub]
        end = np.select(outside, [p.lb, p.ub], target * self.units)
        inside = p.domain.clip(end)
        if (inside == end).all() or (abs(inside - point.x) > _STANDSTILL * self.units).any():
            yield Direction(partial(self._between, point.x, end), -merit, lengths)

    def _between(self, x: Vector, end: Vector, share: float) -> MCPPoint:
        return self._context.at(end if share == 1 else x + share * (end - x))


def _lcp_step(context: MCPContext, problem: LCP, unscaling: Vector) -> Vector | None:
    """Solve the linearised problem for the step, or return None if it gives no useful one.

    Multiplying its rows by `unscaling` changes no solution, and gives back the symmetry and the
    monotonicity that the Jacobian may have, on which `auto` relies.
    """
    n = len(problem.q)
    if n > SMALL_ORDER and context.tries_auto:
        M = scaled(problem.M, unscaling, np.ones(n))
        unscaled = LCP(M, unscaling * problem.q, lb=problem.lb, ub=problem.ub)
        turn = _MOST_PIVOTS + _AUTO_PIVOTS_PER_VARIABLE * n
        result = _solved(unscaled, auto_candidates, turn, context.budget)
        context.tries_auto = result.status != Status.ITERATION_LIMIT
    else:
        turn = min(_LEAST_PIVOTS + _PIVOTS_PER_VARIABLE * n, _MOST_PIVOTS)
        result = _solved(problem, _pivots_from_zero, turn, context.budget)
    if result.status not in (Status.OPTIMAL, Status.INACCURATE) or result.x is None:
        return None
    return result.x if abs(result.x).max() < _LONGEST_STEP else None


def _solved(problem: LCP, method: Method, turn: int, budget: Budget) -> Result:
    inner, no_step = budget.inner(turn), np.zeros(len(problem.q))
    context = SolveContext(problem, DEFAULT_TOL, inner, Convexity(problem), no_step)
    result = solve_and_verify(context, method, refine_by=None)
    budget.follow(inner)
    return result


def _pivots_from_zero(context: SolveContext) -> Iterator[Candidate]:
    return pivot_candidates(context.lcp, context.start, context.tol, context.budget)
