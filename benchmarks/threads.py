"""Time single large solves on one thread and on two.

    python benchmarks/threads.py

Run it with no limit on threads in the environment. Each time is that of the whole call, ordering
and checks included, and is the best of two.
"""

import time

import numpy as np
import scipy.sparse as sp
from bounded_problems import obstacle
from harness import duration, geometric_mean, header, row

import blockpivot as bp


def membrane(side, **options):
    p = obstacle(side, 3)
    return lambda threads: bp.solve_lcp(p.M, p.q, lb=p.lb, threads=threads, **options)


def limited_slopes(side):
    p = obstacle(side, 3)
    n = len(p.q)
    A = sp.csr_array(sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1))[::2]
    limits = {"A": A, "row_lb": -0.01, "row_ub": 0.01, "lb": p.lb}
    return lambda threads: bp.solve_qp(p.M, p.q, **limits, threads=threads)


def random_rows(n):
    rng = np.random.default_rng(0)
    root, A = (sp.random_array((m, n), density=4 / n, rng=rng, format="csr") for m in (n, n // 2))
    P, q, b = root.T @ root, rng.normal(size=n), A @ rng.random(n)
    limits = {"A": A, "row_lb": b, "row_ub": b, "lb": 0, "ub": 2}
    return lambda threads: bp.solve_qp(P, q, **limits, threads=threads)


def seconds(solve, threads):
    start = time.perf_counter()
    result = solve(threads)
    assert result.status == "optimal"
    return time.perf_counter() - start


def main():
    header("Problem", "One thread", "Two", "Ratio")
    ratios = []
    for name, solve in (
        ("Obstacle, 60^3", membrane(60)),
        ("Obstacle, 36^3, by block pivots alone", membrane(36, method="bpp")),
        ("Obstacle, 28^3, with limited slopes", limited_slopes(28)),
        ("Random sparse QP, 5000 x 2500", random_rows(5000)),
    ):
        one, two = np.min([[seconds(solve, count) for count in (1, 2)] for _ in range(2)], axis=0)
        ratios.append(one / two)
        row(name, duration(one), duration(two), f"{one / two:.2f}")
    print(f"\nThe mean ratio is {geometric_mean(ratios):.2f}.")


if __name__ == "__main__":
    main()
