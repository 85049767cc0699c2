"""Solve classic equilibrium problems from their standard starts and from 100 random ones each.

    python benchmarks/equilibria.py

A run counts if it ends `optimal` with |x - clip(x - F(x))| at most 1e-9 times max(1, |F|).
"""

import time

import numpy as np
from harness import duration, header, row

import blockpivot as bp
from support.equilibria import EQUILIBRIA

if __name__ == "__main__":
    header("Problem", "Starts", "Solved", "False", "Median steps", "Median time")
    for name, p in EQUILIBRIA.items():
        runs = []
        for start in p.all_starts(100):
            clock = time.perf_counter()
            result = bp.solve_mcp(p.F, start, jac=p.jacobian, lb=p.lb, ub=p.ub, time_limit=10)
            seconds, error = (
                time.perf_counter() - clock,
                p.error(result.x) / max(1, abs(result.w).max()),
            )
            runs.append(
                (
                    result.success and error <= 1e-9,
                    result.success and error > 1e-6,
                    result.iterations,
                    seconds,
                )
            )
        solved, false, steps, seconds = np.transpose(runs)
        row(
            name,
            len(runs),
            int(solved.sum()),
            int(false.sum()),
            np.median(steps),
            duration(np.median(seconds)),
        )
