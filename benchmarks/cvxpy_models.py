"""Time whole first calls of `problem.solve()` on models of 1000 variables, with one thread.

    python benchmarks/cvxpy_models.py

CVXPY's default solver and Clarabel keep their default tolerances. Each time includes CVXPY's own
compilation of a newly built problem, and is the best of two.
"""

import time

import cvxpy as cp
import numpy as np
from harness import duration, header, row
from threadpoolctl import threadpool_limits

import blockpivot.bridges.cvxpy  # noqa: F401  (registers the solver)

N = 1000
LIMIT = 60.0


def nnls(rng):
    x = cp.Variable(N)
    misfit = rng.normal(size=(1500, N)) @ x - rng.normal(size=1500)
    return cp.Problem(cp.Minimize(cp.sum_squares(misfit)), [x >= 0])


def lasso(rng):
    x, C = cp.Variable(N), rng.normal(size=(500, N))
    d = C @ (rng.normal(size=N) * (rng.random(N) < 0.05)) + rng.normal(size=500)
    weight = 0.1 * abs(C.T @ d).max()
    return cp.Problem(cp.Minimize(cp.sum_squares(C @ x - d) / 2 + weight * cp.norm1(x)))


def svm_dual(rng):
    """A Gaussian kernel on 10 features."""
    X, a = rng.normal(size=(N, 10)), cp.Variable(N)
    y = np.sign(X[:, 0] + X[:, 1] ** 2 - 1 + 0.5 * rng.normal(size=N))
    kernel = np.exp(-((X[:, None] - X) ** 2).sum(axis=2) / 10)
    margin = cp.sum(a) - cp.quad_form(a, cp.psd_wrap(np.outer(y, y) * kernel)) / 2
    return cp.Problem(cp.Maximize(margin), [a >= 0, a <= 1, y @ a == 0])


def portfolio(rng):
    """A full covariance matrix from 50 factors."""
    x, F = cp.Variable(N), rng.normal(size=(N, 50)) / 50
    covariance = cp.psd_wrap(F @ F.T + np.diag(rng.uniform(0.01, 0.09, N)))
    utility = rng.normal(0.05, 0.03, N) @ x - 5 * cp.quad_form(x, covariance)
    return cp.Problem(cp.Maximize(utility), [cp.sum(x) == 1, x >= 0])


MODELS = (nnls, lasso, svm_dual, portfolio)


def timed(build, **options):
    times = []
    for _ in range(2):
        problem = build(np.random.default_rng(0))
        start = time.perf_counter()
        problem.solve(time_limit=LIMIT, **options)
        times.append(time.perf_counter() - start)
    return min(times), problem


if __name__ == "__main__":
    header("Model", "blockpivot", "Compiling", "Default", "Ratio", "Clarabel", "Ratio", "Apart")
    with threadpool_limits(1):
        for build in MODELS:
            ours, solved = timed(build, solver="BLOCKPIVOT")
            assert solved.status == "optimal"
            default, chosen = timed(build)
            clarabel, reference = timed(build, solver="CLARABEL")
            row(
                build.__name__,
                duration(ours),
                duration(solved.compilation_time),
                f"{duration(default)} ({chosen.solver_stats.solver_name})",
                f"{default / ours:.2g}",
                duration(clarabel),
                f"{clarabel / ours:.2g}",
                f"{abs(solved.value / reference.value - 1):.0e}",
            )
