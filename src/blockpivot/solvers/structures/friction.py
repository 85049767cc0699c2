"""Contact with Coulomb friction, by block pivots among the states open, stick and slip.

The pivots are Newton's method on the equations of Alart and Curnier (1991). The problem is not
monotone, so they can cycle. They then start again from the iterates of a fixed point method, each
of which is a convex program with cones (Cadoux, 2009).
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from blockpivot.models.cones.problem import SOCP
from blockpivot.models.cones.result import ConeResult
from blockpivot.models.inputs import Mask, Vector
from blockpivot.models.messages import message_for
from blockpivot.models.problems import QP
from blockpivot.models.result import Result
from blockpivot.models.status import Status
from blockpivot.models.structures.friction import FrictionalContact, FrictionResult, lengths
from blockpivot.models.tolerances import UNDERFLOW
from blockpivot.solvers.core.acceptance import accept_first_verified
from blockpivot.solvers.core.budget import Budget, Stopped
from blockpivot.solvers.core.context import SolveContext
from blockpivot.solvers.core.convexity import Convexity
from blockpivot.solvers.core.settings import Settings
from blockpivot.solvers.core.stopping import check_deadline, count_step, interruptible
from blockpivot.solvers.driver.auto import auto_candidates
from blockpivot.solvers.driver.verifier import solve_and_verify
from blockpivot.solvers.linalg.refined_lu import RefinedLU

ConeSolver = Callable[[SOCP, Settings, Budget], ConeResult]

# Newton's equations are singular for a loose body or redundant contacts. They are factored with
# springs of this share of the stiffness, and with this compliance in each closed contact.
_SPRING, _COMPLIANCE = 1e-12, 1e-6
_REFINEMENTS = 3  # which take both out again
# A run of pivots ends after so many steps that neither halve its least error nor find new states.
_PATIENCE = 4
_MOST_PIVOTS = 60  # in the first run; a front of slip moves by a few contacts in each
_MOST_LATER_PIVOTS = 15  # from an iterate of the fixed point method, which is near or no help
_MOST_PROGRAMS = 40
_NOT_FOUND = (
    "No equilibrium was found, and none was ruled out. With this much friction there may be "
    "none: try a lower coefficient, or apply the load in steps."
)


class _Point(NamedTuple):
    u: Vector
    r: Vector


class _Mechanism(NamedTuple):
    motion: Vector


_Offer = _Point | _Mechanism | Result
"""A `Result` proves that no displacements clear all gaps."""


@interruptible
def solve_frictional_cases(
    body: FrictionalContact,
    loads: Vector,
    are_steps: bool,
    settings: Settings,
    solve_cones: ConeSolver,
) -> list[FrictionResult]:
    """Solve for each row of loads. If they `are_steps`, each slips on from the last equilibrium.

    Otherwise each starts with all contacts stuck, so that where there are several equilibria, the
    one that is found does not depend on the other cases.
    """
    budget, all_cases = settings.budget(), Budget()
    energy = QP(body.K, body.f)
    convexity, factors, results = Convexity(energy), RefinedLU(), []
    start: _Point | None = None

    def offers() -> Iterator[_Offer]:
        check_deadline()
        if not convexity.holds():
            raise ValueError("K must be positive semidefinite; check the material's constants")
        pivots = _Pivots(problem, factors, budget)
        rest = _Point(np.zeros(len(problem.f)), np.zeros(problem.offsets.shape))
        yield rest
        if len(problem.f):
            yield from pivots.run(start or rest, _MOST_PIVOTS, all_stuck=True)
        yield from _fixed_point(problem, pivots, convexity, settings, budget, solve_cones)

    for load in loads:
        problem = replace(body, f=load)
        verifier = _Verifier(problem, settings.tol)
        result = accept_first_verified(offers, verifier, budget)
        if result.status == Status.FAILED and budget.stopped:
            result = verifier.stopped_by(budget.stopped)
        result.iterations, result.solve_time = budget.iterations, budget.elapsed()
        budget.log(f"{result.status}: {result.message}")
        results.append(result)
        if are_steps and result.status == Status.OPTIMAL:
            start = verifier.best
            assert start is not None
            slid = (body.H @ start.u).reshape(body.offsets.shape)[:, 1:]
            body = replace(body, offsets=np.column_stack([body.offsets[:, 0], -slid]))
        budget = settings.budget()
        if all_cases.is_over() or result.status == Status.INTERRUPTED:
            budget.interrupt()
    return results


class _Verifier:
    def __init__(self, problem: FrictionalContact, tol: float) -> None:
        self._problem, self._tol, self._error = problem, tol, np.inf
        self.best: _Point | None = None

    def examine(self, candidate: _Offer) -> FrictionResult | None:
        p = self._problem
        if isinstance(candidate, Result):
            return FrictionResult.of_overlap(p, candidate)
        if isinstance(candidate, _Mechanism):
            is_proof = p.is_mechanism(candidate.motion)
            return FrictionResult.of_mechanism(p, candidate.motion) if is_proof else None
        point = _Point(candidate.u, p.admitted(_without_noise(p, candidate)))
        if (error := np.max([*p.residuals(*point).values()])) < self._error:
            self.best, self._error = point, error
        if error <= self._tol:
            return FrictionResult.of_point(p, *point, self._tol, Status.OPTIMAL)
        return None

    def last_resort(self) -> None:
        return None

    def best_so_far(self, stop: Stopped | None) -> FrictionResult:
        return FrictionResult(self._problem, Status.FAILED, _NOT_FOUND)

    def stopped_by(self, status: Status) -> FrictionResult:
        if self.best is None:
            return FrictionResult(self._problem, status, message_for(status))
        return FrictionResult.of_point(self._problem, *self.best, self._tol, status)


def _without_noise(problem: FrictionalContact, point: _Point) -> Vector:
    """Return the forces, with exact zeros in the open contacts."""
    return point.r * (problem.trial_forces(*point)[:, :1] > 0)


class _Pivots:
    """Newton's method on r = admitted(r - stiffness * w), with the forces eliminated."""

    def __init__(self, problem: FrictionalContact, factors: RefinedLU, budget: Budget) -> None:
        self._problem, self._factors, self._budget = problem, factors, budget

    def run(self, point: _Point, most: int, *, all_stuck: bool = False) -> Iterator[_Point]:
        p, seen, least, waited = self._problem, set(), np.inf, 0
        slid = np.zeros(p.offsets[:, 1:].shape)
        for step in range(most):
            count_step(self._budget)
            trial = p.trial_forces(*point)
            closed = trial[:, 0] > 0
            # Slip that turns round passes through rest. Without this, it would flip for ever.
            turned = np.einsum("ij,ij->i", slid, trial[:, 1:]) < 0
            slips = closed & (lengths(trial[:, 1:]) >= p.mu * trial[:, 0]) & ~turned
            if all_stuck and not step:
                closed, slips = np.ones(len(closed), bool), p.mu == 0
            slid = trial[:, 1:] * (slips & (p.mu > 0))[:, None]
            try:
                point = self._step(point, self._derivative(trial, closed, slips), trial)
            except np.linalg.LinAlgError:
                return
            yield point
            error = abs(point.r - p.admitted(p.trial_forces(*point))).max(initial=0)
            self._budget.log(f"{closed.sum():8} closed {slips.sum():8} slip   error {error:.1e}")
            states = closed.tobytes() + slips.tobytes()
            waited += states in seen and not error < least / 2
            least = min(least, error)
            seen.add(states)
            if waited > _PATIENCE or not np.isfinite(error):
                return

    def _derivative(self, trial: Vector, closed: Mask, slips: Mask) -> Vector:
        """Return that of the admitted forces by the trial ones, as a block for each contact."""
        size, mu = trial.shape[1], self._problem.mu[slips]
        D = closed[:, None, None] * np.eye(size)
        shear = np.maximum(lengths(trial[slips, 1:]), UNDERFLOW)
        direction = trial[slips, 1:] / shear[:, None]
        across = np.eye(size - 1) - direction[:, :, None] * direction[:, None, :]
        D[slips, 1:, 0] = mu[:, None] * direction
        D[slips, 1:, 1:] = (mu * trial[slips, 0] / shear)[:, None, None] * across
        return D

    def _step(self, point: _Point, D: Vector, trial: Vector) -> _Point:
        """Solve the equilibrium with r = D trial. The law is homogeneous, with this tangent."""
        p, (count, size) = self._problem, trial.shape
        inverse: np.ndarray = np.linalg.inv((1 + _COMPLIANCE) * np.eye(size) - D)
        springs = p.stiffness[:, None, None] * (inverse @ D)
        blocks = springs, np.arange(count), np.arange(count + 1)
        matrix = p.K + p.H.T @ sp.bsr_array(blocks, shape=(count * size,) * 2).tocsr() @ p.H
        scale = np.maximum(abs(matrix.diagonal()), p.diagonal) ** -0.5
        scaled = sp.csr_array(sp.diags_array(scale) @ matrix @ sp.diags_array(scale))
        scaled.sort_indices()
        self._factors.factor(scaled, _SPRING * p.diagonal * scale**2)
        u, r = point
        for _ in range(_REFINEMENTS):
            r = r + _times(inverse, _times(D, p.trial_forces(u, r)) - r)
            du = -scale * self._factors.solve(scale * p.unbalanced(u, r))
            u, r = u + du, r - _times(springs, (p.H @ du).reshape(r.shape))
        return _Point(u, r)


def _times(blocks: Vector, vectors: Vector) -> Vector:
    return np.einsum("ijk,ik->ij", blocks, vectors)


def _fixed_point(
    p: FrictionalContact,
    pivots: _Pivots,
    convexity: Convexity,
    settings: Settings,
    budget: Budget,
    solve_cones: ConeSolver,
) -> Iterator[_Offer]:
    """Minimise the energy subject to mu |w_t| <= w_n + s, and repeat with s = mu |w_t|.

    With s = 0 this is the associated law. At a fixed point, s has taken its lift away, and the
    duals are Coulomb's forces. A ray of any of these programs is a mechanism.
    """
    count, size = p.offsets.shape
    gaps, weights = p.offsets[:, 0], np.column_stack([np.ones(count), *[p.mu] * (size - 1)])
    possible = p.mu * lengths(p.offsets[:, 1:])  # an s that some u can meet
    if (gaps < 0).any():
        clearance = QP(p.K, np.zeros(len(p.f)), A=p.H[::size], row_lb=-gaps)
        context = SolveContext(clearance, settings.tol, budget, convexity)
        cleared = solve_and_verify(context, auto_candidates)
        if cleared.status == Status.INFEASIBLE:
            yield cleared
        if cleared.x is not None:
            possible = p.mu * lengths(p.motions(cleared.x)[:, 1:])
    G, s, last = sp.diags_array(weights.ravel()) @ p.H, possible, np.zeros(count)
    for _ in range(_MOST_PROGRAMS):
        budget.raise_if_over()
        h = weights * p.offsets
        h[:, 0] += s
        program = SOCP(-p.f, G, h.ravel(), np.full(count, size), P=p.K)
        found = solve_cones(program, Settings(tol=settings.tol), budget)
        if found.status == Status.UNBOUNDED and found.certificate is not None:
            yield _Mechanism(found.certificate)
            return
        if found.x is None or found.cone_duals is None:
            s = (s + possible) / 2
            continue
        point = _Point(found.x, weights * found.cone_duals.reshape(count, size))
        yield from pivots.run(point, _MOST_LATER_PIVOTS)
        yield point
        change = p.mu * lengths(p.motions(found.x)[:, 1:]) - s
        s = s + (change / 2 if change @ last < 0 else change)  # which damps an oscillation
        last = change
