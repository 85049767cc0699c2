"""Solve a separable QP in its duals, which have bounds alone. reductions/dual.py has the problem.

Trend filters, total variation and shape constraints have a dual that is a sparse QP, for the
methods on bounds. A factor model or a wide elastic net has few duals, and a piecewise quadratic
objective in them. That is minimised by Newton's method with an exact line search (Pires, 1994,
section 7.2), each of whose steps is here a small QP within the duals' bounds.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.kernels.system import BoxSystem
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import rows_of
from blockpivot.models.status import Status
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.core.context import SolveContext
from blockpivot.solvers.core.snapping import clean_farkas, clean_pair
from blockpivot.solvers.core.stopping import iteration_cap
from blockpivot.solvers.engines.lcp.block import PATIENCE, block_pivots
from blockpivot.solvers.engines.lcp.descent import descend
from blockpivot.solvers.engines.lcp.iterate import Ending, Iterate
from blockpivot.solvers.engines.lcp.method import pivot_candidates
from blockpivot.solvers.engines.qp.interior_point import InteriorPoint
from blockpivot.solvers.linalg.backends import free_block
from blockpivot.solvers.linalg.dense_ldl import DenseLDL
from blockpivot.solvers.reductions.dual import SeparableDual, separable_dual
from blockpivot.solvers.reductions.presolve.passes import dense_gram
from blockpivot.solvers.reductions.presolve.sparsity import gram_of

_NAME = "dual_newton"
# A sparse dual is solved by the interior point method in the time of about this many pivots.
_PIVOT_TURN = 25
_NEWTON_STEPS = 40  # they usually take under 20; so many cost about as much as the interior point
_PIVOTS_PER_DUAL = 5  # in a Newton step, which starts near its solution
# The Hessian is singular if too few variables are free. This share of its greatest diagonal mends
# that, and hardly changes the step otherwise.
_REGULARISATION = 1e-11


def dual_candidates(context: SolveContext) -> Iterator[Candidate]:
    """Yield what the dual gives, if the QP has one that is cheaper to solve, and else nothing."""
    dual = separable_dual(context.qp)
    if dual is None:
        return
    yield from (_quadratic_candidates if dual.is_quadratic() else _newton_candidates)(context, dual)


def _quadratic_candidates(context: SolveContext, dual: SeparableDual) -> Iterator[Candidate]:
    H, gradient = gram_of(dual.weighted_columns()), -(dual.A @ (dual.q / dual.curvature)) - dual.b
    if not np.isfinite(gradient).all():
        return
    bounded, factors = QP(H, gradient, lb=dual.y_lb, ub=dual.y_ub), context.factors.of_presolved(H)
    start = None if context.row_duals is None else dual.reduce_duals(context.row_duals)
    for found in _on_bounds(replace(context, problem=bounded, start=start, factors=factors)):
        if found.ray is not None:
            ray = clean_farkas(context.qp, dual.restore_duals(found.ray))
            yield Candidate(Status.INFEASIBLE, ray=ray, method=found.method)
        elif (y := found.x) is not None and found.status == Status.OPTIMAL:
            system = BoxSystem(H, gradient, bounded.lb, bounded.ub)
            block = factors.block = factors.block or free_block(system, True, factors.ordering)
            block.factor((bounded.lb < y) & (y < bounded.ub))
            pair = dual.restore_point(dual.unclipped(y), y, block.apply_inverse)
            yield from _offered(context, *pair, found.method)
        elif y is not None and context.budget.stopped:
            x, y = dual.restore_point(dual.unclipped(y), y, np.zeros_like)
            yield Candidate(Status.FAILED, x, row_duals=y, method=found.method)


def _on_bounds(context: SolveContext) -> Iterator[Candidate]:
    """Each method gets one try. Their last resorts would cost more than the problem with rows."""
    p, tol, budget = context.qp, context.tol, context.budget
    turn = _PIVOT_TURN + (len(p.q) if isinstance(p.P, np.ndarray) else 0)  # most are updates then
    with iteration_cap(budget, turn):
        found = next(pivot_candidates(p, context.start, tol, budget, None, context.factors))
    yield found
    if not budget.stopped:
        yield from islice(InteriorPoint(p, tol).candidates(budget), 1)


def _newton_candidates(context: SolveContext, dual: SeparableDual) -> Iterator[Candidate]:
    budget, d, lb, ub = context.budget, dual.curvature, dual.lb, dual.ub
    columns = dual.weighted_columns()
    roots, y = np.sqrt(d), dual.reduce_duals(context.row_duals)
    aim = dual.unclipped(y)
    for _ in range(_NEWTON_STEPS):
        if budget.spend():
            return
        # 1. Minimise the quadratic piece at y within the bounds.
        x = np.clip(aim, lb, ub)
        is_free, gradient = x == aim, dual.A @ x - dual.b
        budget.log(f"{budget.iterations:6d}  dual Newton  {np.count_nonzero(is_free):8d} free")
        H = _dense_gram(columns, np.flatnonzero(is_free & (lb < ub)))
        H.flat[:: len(H) + 1] += _REGULARISATION * dual.reach
        system = BoxSystem(H, gradient, dual.y_lb - y, dual.y_ub - y)
        it = _newton_step(system, context.tol, budget)
        if it is None:
            return
        step = it.point

        # 2. If no variable changes its side on the way, that is the solution.
        rates = columns @ step / roots
        reached = np.clip(aim + rates, lb, ub)
        is_last = np.where(is_free, reached == aim + rates, reached == x).all()
        length = 1.0 if is_last else _best_length(aim, rates, dual, float(gradient @ step))
        y, aim = y + length * step, aim + length * rates
        if length == 1:
            y = np.where(step <= system.lb, dual.y_lb, np.where(step >= system.ub, dual.y_ub, y))
        if is_last:
            it.block.factor((dual.y_lb < y) & (y < dual.y_ub))
            yield from _offered(
                context, *dual.restore_point(reached, y, it.block.apply_inverse), _NAME
            )
        aim += dual.drift(y)


def _newton_step(system: BoxSystem, tol: float, budget: Budget) -> Iterate | None:
    it = Iterate(system, None, tol, budget.inner(PATIENCE + _PIVOTS_PER_DUAL * system.n))
    it.block = DenseLDL(system)
    is_solved = block_pivots(it, PATIENCE) == Ending.SOLVED or (
        descend(it, lambda ray: True) == Ending.SOLVED
    )
    return it if is_solved else None


def _dense_gram(columns: Matrix, free: np.ndarray) -> Vector:
    if isinstance(columns, np.ndarray):
        chosen = columns[free]
        return chosen.T @ chosen
    return dense_gram(rows_of(columns, free))


def _best_length(aim: Vector, rates: Vector, dual: SeparableDual, slope: float) -> float:
    """Return the best step up to 1. The slope rises by D rate^2 while a variable is free."""
    moving = np.flatnonzero(rates)
    aim, rates, bends = aim[moving], rates[moving], dual.curvature[moving] * rates[moving] ** 2
    ends = (dual.lb[moving] - aim) / rates, (dual.ub[moving] - aim) / rates
    freed, fixed = np.clip(np.minimum(*ends), 0, 1), np.clip(np.maximum(*ends), 0, 1)
    if slope + bends @ (fixed - freed) <= 0:
        return 1.0
    enters, leaves = (freed > 0) & (freed < fixed), (fixed < 1) & (freed < fixed)
    kinks = np.concatenate([[0.0, 1.0], freed[enters], fixed[leaves]])
    first = bends @ ((freed == 0) & (fixed > 0))
    changes = np.concatenate([[first, 0.0], bends[enters], -bends[leaves]])
    order = kinks.argsort()
    kinks, curvatures = kinks[order], np.maximum(changes[order].cumsum()[:-1], 0)
    slopes = np.append(slope, curvatures * np.diff(kinks)).cumsum()
    return float(np.interp(0.0, slopes, kinks))


def _offered(context: SolveContext, x: Vector, y: Vector, method: str) -> Iterator[Candidate]:
    yield Candidate(Status.OPTIMAL, x, row_duals=y, method=method)
    if cleaned := clean_pair(context.qp, x, y, context.tol):
        yield Candidate(Status.OPTIMAL, cleaned[0], row_duals=cleaned[1], method=method)
