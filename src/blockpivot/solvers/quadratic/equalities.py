"""A separable QP with a few equalities, solved in their duals (Pires, 1994, section 7.2)."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import takewhile

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Vector
from blockpivot.models.problems import QP
from blockpivot.models.status import Status
from blockpivot.solvers.cleanup import clean_pair
from blockpivot.solvers.halt import Halt, count_step
from blockpivot.solvers.job import Job
from blockpivot.solvers.outcome import Outcome
from blockpivot.solvers.quadratic.knapsack import pardalos_kovoor, solve_knapsack

_MOST_STEPS = 500


class _Duals:
    def __init__(self, job: Job) -> None:
        self.job, self.p = job, job.problem
        self.A, self.diagonal = sp.csr_array(self.p.A).toarray(), self.p.P.diagonal()

    def unclipped(self, y: Vector) -> Vector:
        return (y @ self.A - self.p.q) / self.diagonal

    def schur(self, free: np.ndarray) -> Vector:
        return (self.A * (free / self.diagonal)) @ self.A.T

    def claims(self, y: Vector) -> Iterator[Outcome]:
        x = np.clip(self.unclipped(y), self.p.lb, self.p.ub)
        near = abs(self.A @ x - self.p.row_lb) <= 1e-11 * (
            abs(self.A) @ (abs(x) + abs(self.p.q / self.diagonal))
        )
        if near.all() and (pair := clean_pair(self.p, x, y, self.job.tol)):
            yield Outcome(Status.OPTIMAL, pair[0], row_duals=pair[1])


def separable_block(job: Job) -> Iterator[Outcome]:
    """Free all violated bound variables, then fix violated free ones while the rank holds.

    Departure: a partition that repeats goes to `dual_newton`, not to criss-cross pivots.
    """
    duals, p, seen = _Duals(job), job.problem, set()
    sides, y = np.zeros(len(p.q), dtype=np.int8), np.zeros(len(p.row_lb))
    with suppress(Halt):
        while sides.tobytes() not in seen:
            seen.add(sides.tobytes())
            count_step(job.budget)
            at_zero = np.select([sides < 0, sides > 0], [p.lb, p.ub], duals.unclipped(0 * y))
            y = np.linalg.lstsq(duals.schur(sides == 0), p.row_lb - duals.A @ at_zero)[0]
            yield from duals.claims(y)
            x = duals.unclipped(y)
            wanted = (1 * (x > p.ub) - (x < p.lb)).astype(np.int8)
            leaving = np.flatnonzero((sides == 0) & (wanted != 0))
            sides[sides != wanted] = 0
            inverse = np.linalg.pinv(duals.schur(sides == 0), hermitian=True)
            for i in takewhile(lambda _: not job.budget.is_over(), leaving):
                image = inverse @ duals.A[:, i]
                if (pivot := duals.diagonal[i] - duals.A[:, i] @ image) > 1e-8 * duals.diagonal[i]:
                    sides[i], inverse = wanted[i], inverse + np.outer(image, image) / pivot
        yield from dual_newton(job, y)


def dual_newton(job: Job, y: Vector | None = None) -> Iterator[Outcome]:
    """Newton's method on the concave dual. Each exact line search is a knapsack problem."""
    duals, p = _Duals(job), job.problem
    y = np.zeros(len(p.row_lb)) if y is None else y
    ridge = np.diag(1e-10 * duals.schur(np.ones(len(p.q))).diagonal() + 1e-300)
    with suppress(Halt):
        for _ in range(_MOST_STEPS):
            yield from duals.claims(y)
            count_step(job.budget)
            x = duals.unclipped(y)
            miss = p.row_lb - duals.A @ np.clip(x, p.lb, p.ub)
            d = np.linalg.solve(duals.schur((x >= p.lb) & (x <= p.ub)) + ridge, miss)
            total = np.array([d @ p.row_lb])
            line = QP._of_checked(p.P, p.q, (d @ duals.A)[None], total, total, p.lb, p.ub)
            found = solve_knapsack(
                pardalos_kovoor, duals.diagonal, p.q - y @ duals.A, line, job.budget.inner()
            )
            if not found or not found[1]:
                return
            y = y + found[1] * d
