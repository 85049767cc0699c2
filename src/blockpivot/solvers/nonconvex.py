"""Look for a better stationary point of a nonconvex QP.

Pivots solve its first-order conditions, which a saddle or even a maximum meets too. The filter
method only descends, so it is run from the user's start, or from well inside the bounds.
"""

from dataclasses import replace

import numpy as np

from blockpivot.models.inputs import Vector
from blockpivot.models.nonlinear.problems import as_nlp
from blockpivot.models.problems import QP
from blockpivot.models.result import Result
from blockpivot.models.status import Status
from blockpivot.solvers.cleanup import clean_pair
from blockpivot.solvers.job import Job
from blockpivot.solvers.outcome import Outcome
from blockpivot.solvers.referee import judge
from blockpivot.solvers.settings import Settings

_MOST_STEPS = 100


def improved(first: Result, job: Job, settings: Settings) -> Result:
    # The filter method solves its convex subproblems through the dispatcher, which calls this.
    from blockpivot.solvers.filter.method import FilterMethod

    p, budget = job.problem, job.budget
    assert first.x is not None and first.objective is not None
    left = settings.after(budget.iterations, budget.elapsed())
    steps = _MOST_STEPS if left.max_iter is None else min(_MOST_STEPS, left.max_iter)
    limits = Settings(tol=job.tol, time_limit=left.time_limit, max_iter=steps, log=settings.log)
    start = _inside(p, first.x) if job.start is None else job.start
    found = FilterMethod(as_nlp(p, start), limits).run()
    if found.status == Status.INTERRUPTED:
        return replace(first, status=found.status, message=found.message)
    if found.x is None or found.row_duals is None or found.objective is None:
        return first
    if not found.objective < first.objective - job.tol * abs(first.objective):
        return first
    if not (pair := clean_pair(p, found.x, found.row_duals, job.tol)):
        return first
    claim = Outcome(Status.OPTIMAL, pair[0], row_duals=pair[1], method=found.method)
    second = judge(job, lambda _: iter([claim]))
    second.iterations += found.iterations
    return second if second.status == Status.LOCALLY_OPTIMAL else first


def _inside(p: QP, x: Vector) -> Vector:
    """Move off the bounds, unevenly, so that no symmetry holds the point on a ridge."""
    room = np.minimum((p.ub - p.lb) / 3, np.maximum(abs(x), 1))
    room *= np.random.default_rng(0).uniform(0.5, 1, len(x))
    return np.clip(x + room / 10, p.lb + room, p.ub - room)
