"""Local minima of any smooth program with pairs, by steepest descent (Savard and Gauvin, 1994).

The direction solves a small linear program with pairs, so its absence shows a point stationary on
every piece that meets there: B-stationary. Departures: the filter method minimises over each piece
in place of a line search, which would zigzag; and a nonlinear program starts from the relaxation of
Scholtes (2001).
"""

from collections.abc import Iterator
from dataclasses import replace
from math import inf

import numpy as np

from blockpivot.models.bilevel.pairs import MPCC, OPEN, Choices, Pairs
from blockpivot.models.inputs import Mask, Vector
from blockpivot.models.nonlinear.conditions import terms_of
from blockpivot.models.nonlinear.problems import NLP, Domain
from blockpivot.models.nonlinear.result import NonlinearResult
from blockpivot.models.status import Status
from blockpivot.solvers.bilevel.candidate import PairsCandidate, RuledOut
from blockpivot.solvers.bilevel.directions import TangentCones
from blockpivot.solvers.bilevel.duality import RESIDUAL_ROUNDING
from blockpivot.solvers.bilevel.multipliers import OTHER_MULTIPLIERS, FittingMultipliers
from blockpivot.solvers.bilevel.scholtes import with_bounded_products
from blockpivot.solvers.bilevel.steps import charge_steps, steps_allowed
from blockpivot.solvers.core.budget import Budget, Stopped
from blockpivot.solvers.core.results import new_result
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.core.stopping import until_over
from blockpivot.solvers.nonlinear.filter.method import slanted_filter
from blockpivot.solvers.nonlinear.nlp.context import NLP_ITERATIONS
from blockpivot.solvers.nonlinear.run import run_nlp

# The bounds on the products fall by stages, so that each relaxation starts near its solution.
_PRODUCT_BOUNDS = (1.0, 0.1, 1e-2, 1e-4, 1e-6)
# From this bound on, one member of each pair is within 0.01 of holding, which suggests a piece.
_SUGGESTS_A_PIECE = 1e-4
# A relaxation only has to point to a piece, so it is solved roughly and briefly.
_RELAXED_TOL, _RELAXED_STEPS = 1e-5, 200
# A point that is accurate to `tol` does not tell a slack, slope or step below so many times that
# from zero.
_RESOLUTION = 100
# The search over other multipliers runs the filter method at each node, so it gets only so many.
_NODES_FOR_OTHER_MULTIPLIERS = 500
UNPROVED = "The point is optimal on its piece, but a neighbouring one may be better."


def nonlinear_descent_candidates(
    problem: NLP, pairs: Pairs, settings: Settings, budget: Budget
) -> Iterator[PairsCandidate]:
    """Offer the end of a descent that starts from the relaxations."""
    yield PairsCandidate(method="steepest_descent")  # in case it stops before its first candidate
    candidate = PieceDescent(problem, pairs, settings, budget).from_relaxations()
    yield replace(candidate, method="steepest_descent")


class PieceDescent:
    """Goes from the minimum of one piece to that of a neighbour."""

    def __init__(self, problem: NLP, pairs: Pairs, settings: Settings, budget: Budget) -> None:
        self._problem, self._pairs, self._budget = problem, pairs, budget
        self._settings = replace(settings, method="auto", log=None, max_iter=None)
        self._n = len(problem.domain.lb)
        self._lower = np.append(problem.domain.lb, problem.row_lb)
        self._upper = np.append(problem.domain.ub, problem.row_ub)

    def from_piece(self, piece: Choices, x: Vector) -> PairsCandidate:
        """Descend from x until no piece through the point descends, or a limit is reached."""
        seen: set[bytes] = set()
        best, last = PairsCandidate(), None
        with until_over(self._budget):
            # Watched: `_minimise` runs on the budget, and any limit ends the descent.
            while piece.tobytes() not in seen:
                seen.add(piece.tobytes())
                # Step 1: minimise over the piece.
                result = self._minimise_on(piece, x, last)
                if not result.success:
                    is_empty = result.status in (Status.INFEASIBLE, Status.LOCALLY_INFEASIBLE)
                    if is_empty and best.on_piece:
                        return best
                    return PairsCandidate(piece, x=x if is_empty else None, on_piece=result)
                assert result.x is not None
                x, last = result.x, result
                best = PairsCandidate(piece, on_piece=result, message=UNPROVED)
                count = self._budget.iterations
                self._budget.log(f"{count:6d}  piece        {result.objective:15.8g}")
                # Step 2: find a direction of descent, and take the piece that it enters.
                following = self._descending_piece(result, piece)
                if following is None:
                    return replace(best, ruled_out=RuledOut.NEIGHBOURS)
                piece = following
        return best

    def from_relaxations(self) -> PairsCandidate:
        """Bound each product by an ever smaller number, and descend from the nearest piece."""
        problem, pairs = self._problem, self._pairs
        x, candidate = problem.domain.start, PairsCandidate()
        rough = replace(self._settings, tol=_RELAXED_TOL, tol_given=True, max_iter=_RELAXED_STEPS)
        for bound in _PRODUCT_BOUNDS:
            relaxed = self._minimise(with_bounded_products(problem, pairs, bound, x), rough)
            if relaxed.status == Status.INFEASIBLE:
                # Only linear rows can prove that, so the products have no part in it.
                if relaxed.certificate is not None:
                    relaxed.certificate = relaxed.certificate[: len(problem.row_lb)]
                return PairsCandidate(on_piece=relaxed, bound=inf, ruled_out=RuledOut.ALL)
            if relaxed.x is None or self._budget.stopped:
                return PairsCandidate(on_piece=relaxed)
            x = relaxed.x
            if bound <= _SUGGESTS_A_PIECE:
                nearest = pairs.slacks(self._values(x)).argmin(axis=1).astype(np.int8)
                candidate = self.from_piece(nearest, x)
                if candidate.ruled_out is RuledOut.NEIGHBOURS or self._budget.stopped:
                    break
        return candidate

    def _minimise_on(
        self, piece: Choices, x: Vector, last: NonlinearResult | None = None
    ) -> NonlinearResult:
        """Minimise over a piece from x. `last` is the minimum of another piece, if x is one."""
        if not self._is_within_bounds(piece):
            return self._bare_result(Status.INFEASIBLE)
        return self._minimise_within(piece, x, last)

    def _is_within_bounds(self, piece: Choices) -> bool:
        lower, upper = self._pairs.impose(piece, self._lower, self._upper)
        return bool((lower <= upper)[: self._n].all())

    def _minimise_within(
        self, piece: Choices, x: Vector, last: NonlinearResult | None
    ) -> NonlinearResult:
        return self._minimise(self._on_piece(piece, x), self._settings)

    def _bare_result(self, status: Status) -> NonlinearResult:
        budget, tol = self._budget, self._settings.tol
        return new_result(
            NonlinearResult, status=status, message="", method="", budget=budget, tol=tol
        )

    def _minimise(self, problem: NLP, settings: Settings) -> NonlinearResult:
        settings = settings.after(0, self._budget.elapsed())
        wanted = settings.max_iter or NLP_ITERATIONS
        if (allowed := steps_allowed(self._budget, wanted)) < wanted:
            settings = replace(settings, max_iter=allowed)
        result = run_nlp(slanted_filter, problem, settings)
        charge_steps(self._budget, result.iterations)
        if result.status == Status.INTERRUPTED:
            self._budget.interrupt()
        self._budget.spend()
        return result

    def _values(self, x: Vector) -> Vector:
        return np.append(x, self._problem.rows(x))

    def _on_piece(self, piece: Choices, x: Vector) -> NLP:
        (lower, upper), n = self._pairs.impose(piece, self._lower, self._upper), self._n
        domain = Domain(np.clip(x, lower[:n], upper[:n]), lower[:n], upper[:n])
        # What is left of a variable that went to zero says nothing about its unit.
        domain.least_sizes = self._problem.domain.least_sizes
        return replace(self._problem, domain=domain, row_lb=lower[n:], row_ub=upper[n:])

    def _cones(self, result: NonlinearResult, piece: Choices) -> tuple[TangentCones, Vector]:
        """Return the cones at the minimum of a piece, and the sizes of its variables and rows."""
        problem, x = self._problem, result.x
        assert x is not None
        values, terms = self._values(x), terms_of(problem.jacobian(x), x, problem.domain)
        sizes = np.append(problem.domain.step_units(x), terms + abs(values[self._n :]))
        return TangentCones(self._pairs, piece, values, _RESOLUTION * result._tol * sizes), sizes

    def _descending_piece(self, result: NonlinearResult, piece: Choices) -> Choices | None:
        """Return a piece through the minimum of this one on which the objective falls, if any."""
        problem, x = self._problem, result.x
        assert x is not None and result.row_duals is not None and result.bound_duals is not None
        cones, sizes = self._cones(result, piece)
        if not cones.biactive.any():
            return None
        J, units = problem.jacobian(x), problem.domain.step_units(x)
        resolution = _RESOLUTION * result._tol
        # The duals give the gradient without its residual, which would pass for a descent.
        gradient = result.row_duals @ J + result.bound_duals
        duals = np.append(result.bound_duals, result.row_duals)
        imposed = np.arange(len(piece)), piece
        # What it would gain to let go of each imposed member, over a long step.
        gains = -self._pairs.sign[imposed] * (duals * sizes)[self._pairs.index[imposed]]
        # Where none gains, the point is strongly stationary, and no direction can descend.
        if (gains[cones.biactive] > 0).any():
            linearised = self._lower, self._upper, J, gradient, units
            gentle = cones.steepest_piece(*linearised, RESIDUAL_ROUNDING, self._budget)
            if gentle is not None:
                steep = cones.steepest_piece(*linearised, resolution, self._budget)
                if steep is not None:
                    return steep
                # A slope may be real though small beside a penalty. Only minimising tells.
                if self._is_lower(gentle, result, gradient):
                    return gentle

        # A level start may curve downwards.
        is_level = cones.biactive & (abs(gains) <= resolution * (abs(gradient) @ units))
        if is_level.sum() > 1:
            # If nothing is lower with all those pairs left open, none of their pieces has it.
            opened = np.where(is_level, OPEN, piece).astype(np.int8)
            if not self._is_lower(opened, result, gradient):
                return None
        for trial in _trades(piece, is_level):
            if self._is_lower(trial, result, gradient):
                return trial
        return None

    def _is_lower(self, piece: Choices, result: NonlinearResult, gradient: Vector) -> bool:
        """Tell whether minimising over another piece, from a result, lowers its objective."""
        assert result.x is not None and result.objective is not None
        trial = self._minimise_on(piece, result.x, result)
        if self._budget.stopped:
            raise Stopped
        if trial.x is None or trial.objective is None:
            return False
        if not trial.success and not trial.residuals.get("primal", inf) <= result._tol:
            return False
        least_step = _RESOLUTION * result._tol * self._problem.domain.step_units(result.x)
        moved = (abs(trial.x - result.x) > least_step).any()
        terms = abs(result.objective) + abs(gradient) @ abs(result.x)
        return bool(moved and trial.objective < result.objective - RESIDUAL_ROUNDING * terms)


class BilevelDescent(PieceDescent):
    """Also goes on to the pieces that hold the same decisions with other followers' multipliers."""

    def __init__(self, problem: NLP, form: MPCC, settings: Settings, budget: Budget) -> None:
        """`problem` is the program of `form`, as functions."""
        super().__init__(problem, form.pairs, settings, budget)
        assert form.primal is not None
        self._form, self._decisions = form, slice(form.primal[0])

    def from_piece(self, piece: Choices, x: Vector) -> PairsCandidate:
        """Descend from x until no piece through the decisions descends, or a limit is reached."""
        seen: set[bytes] = set()
        unproved = PairsCandidate()
        with until_over(self._budget):
            # Watched: `_minimise` runs on the budget, and any limit ends the descent.
            while piece.tobytes() not in seen:
                seen.add(piece.tobytes())
                candidate = super().from_piece(piece, x)
                if candidate.ruled_out is RuledOut.NONE:
                    was_cut_short = self._budget.stopped and unproved.on_piece
                    return unproved if was_cut_short else candidate
                unproved = replace(candidate, ruled_out=RuledOut.NONE, message=OTHER_MULTIPLIERS)
                assert isinstance(candidate.on_piece, NonlinearResult)
                assert candidate.piece is not None
                lower, is_decided = self._search_multipliers(candidate.on_piece, candidate.piece)
                if lower is None:
                    return candidate if is_decided else unproved
                piece, x = lower
        return unproved

    def _search_multipliers(
        self, minimum: NonlinearResult, piece: Choices
    ) -> tuple[tuple[Choices, Vector] | None, bool]:
        """Return a lower piece and a start on it, or else None and whether all were ruled out.

        A node leaves some pairs open, and so is a polyhedron that contains its pieces. It is closed
        if no multipliers put the decisions in it, or if they are a local minimum of all of it.
        """
        assert minimum.x is not None
        through_point = np.where(self._cones(minimum, piece)[0].biactive, OPEN, piece)
        if not (through_point == 0).any():
            return None, True
        fitting = FittingMultipliers(self._form, minimum.x, self._budget)
        root = fitting.widened(through_point.astype(np.int8))
        stack = [root] if (root != through_point).any() else []
        is_decided, nodes = True, 0
        # Watched: `point_on` raises `Stopped` at a limit.
        while stack and nodes < _NODES_FOR_OTHER_MULTIPLIERS:
            choices = stack.pop()
            if not self._is_within_bounds(choices) or (start := fitting.point_on(choices)) is None:
                continue
            nodes += 1
            trial = self._minimise(self._on_piece(choices, start), self._settings)
            if self._budget.stopped:
                raise Stopped
            is_lower = self._leaves_downwards(minimum, trial)
            if is_lower is False:
                continue
            if (undecided := choices == OPEN).any():
                slacks = self._pairs.slacks(self._values(start if trial.x is None else trial.x))
                pair = np.where(undecided, slacks.min(axis=1), -1).argmax()
                nearer = slacks[pair].argmin()
                for member in (1 - nearer, nearer):
                    stack.append(choices.copy())
                    stack[-1][pair] = member
            elif is_lower:
                return (choices, start), True
            else:
                is_decided = False
        return None, is_decided and not stack

    def _leaves_downwards(self, minimum: NonlinearResult, trial: NonlinearResult) -> bool | None:
        """Tell whether a trial from a minimum's decisions lowered it. None means not known."""
        x, tol, decisions = minimum.x, minimum._tol, self._decisions
        assert x is not None and minimum.objective is not None
        if trial.status == Status.INFEASIBLE:
            return False
        if trial.x is None or trial.objective is None:
            return None
        p = self._form.program
        least_step = _RESOLUTION * tol * self._problem.domain.step_units(x)
        moved = (abs(trial.x - x) > least_step)[decisions].any()
        fall = minimum.objective - trial.objective
        terms = abs(x) @ (abs(p.q) + abs(p.P) @ abs(x))
        if moved and fall > RESIDUAL_ROUNDING * terms:
            return True if trial.success or trial.residuals.get("primal", inf) <= tol else None
        # A trial that ended higher has found another minimum, which says nothing about this one.
        has_risen = moved and -fall > _RESOLUTION * tol * terms
        return False if trial.success and not has_risen else None


def _trades(piece: Choices, chosen: Mask) -> Iterator[Choices]:
    """Yield the piece with the other member of all the chosen pairs, and then of each alone."""
    if chosen.sum() > 1:
        yield piece ^ chosen
    for k in np.flatnonzero(chosen):
        yield piece ^ (np.arange(len(piece)) == k)
