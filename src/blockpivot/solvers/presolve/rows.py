"""Turn what rows can be into bounds before a method sees them, and map its claims back."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import INFINITE_BOUND, Vector, as_matrix
from blockpivot.models.problems import QP
from blockpivot.models.rows import bound_multipliers
from blockpivot.models.status import Status
from blockpivot.solvers.job import Job
from blockpivot.solvers.outcome import Outcome
from blockpivot.solvers.presolve.program import Duals, Program
from blockpivot.solvers.presolve.row_bounds import RowBounds

_FORGIVEN_CROSSING = 1e-12


def presolved_claims(job: Job, method: Callable[[Job], Iterator[Outcome]]) -> Iterator[Outcome]:
    """Run a method on the reduced problem and then, if that did not do, on the whole one."""
    problem = job.problem
    assert isinstance(problem, QP)
    A = sp.csr_array(problem.A, copy=True)
    A.eliminate_zeros()
    program = Program(
        problem.P, problem.q, A, problem.row_lb, problem.row_ub, problem.lb, problem.ub
    )
    bounds = RowBounds(program, _FORGIVEN_CROSSING)
    bounds.absorb_singletons()
    bounds.propagate(program.curved_columns())
    kept = np.flatnonzero(bounds.open_rows)
    # A conflict may be dust in the limits, which the methods know how to judge.
    sound = max(bounds.lb.max(initial=0), -bounds.ub.min(initial=0)) < INFINITE_BOUND
    if sound and not bounds.conflict and len(kept) < A.shape[0]:
        job.budget.log(f"presolve: {len(kept)} of {A.shape[0]} rows remain")
        limits = problem.row_lb[kept], problem.row_ub[kept], bounds.lb, bounds.ub
        reduced = QP._of_checked(problem.P, problem.q, as_matrix("A", A[kept]), *limits)
        duals = None if job.row_duals is None else job.row_duals[kept]
        for claim in method(replace(job, problem=reduced, row_duals=duals)):
            yield _restored(claim, program, bounds, kept)
    yield from method(job)


def _restored(claim: Outcome, program: Program, bounds: RowBounds, kept: np.ndarray) -> Outcome:
    def on_all_rows(y: Vector | None, x: Vector | None) -> Vector:
        """Restore the duals at x or, without a point, a Farkas vector."""
        rows = np.zeros(len(program.row_lb))
        rows[kept] = 0.0 if y is None else y
        if x is None:
            on_bounds = bound_multipliers(program.A, rows)
        else:
            on_bounds = program.P @ x + program.q - rows @ program.A
            on_bounds[np.where(on_bounds > 0, x != bounds.lb, x != bounds.ub)] = 0
        bounds.restore(Duals(rows, on_bounds))
        return rows

    if claim.ray is not None and (claim.status == Status.UNBOUNDED or not len(kept)):
        return replace(claim, status=Status.UNBOUNDED, row_duals=None)
    x, ray = claim.x, claim.ray
    return replace(
        claim,
        ray=None if ray is None else on_all_rows(ray, None),
        row_duals=None if x is None else on_all_rows(claim.row_duals, x),
    )
