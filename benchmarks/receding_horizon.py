"""Time the re-solves of nonlinear model predictive control in Pyomo, beside its first solve.

    python benchmarks/receding_horizon.py

A Van der Pol oscillator is steered to rest, and its measured state is a mutable Param. Each time
is that of the whole `solve`. The first solve is timed twice: as the first of its process, which is
what a script sees, and as the best of three later ones on new copies of the model.
"""

import time
from functools import partial

import numpy as np
import pyomo.environ as pyo
from harness import duration, header, once_in_child, row
from threadpoolctl import threadpool_limits

import blockpivot.bridges.pyomo  # noqa: F401  (registers the solver)

STEP, MOVES = 0.1, 30


def controller(horizon):
    m, steps = pyo.ConcreteModel(), range(horizon)
    m.measured = pyo.Param(range(2), mutable=True, initialize={0: 0.0, 1: 1.0})
    m.x = x = pyo.Var(range(horizon + 1), range(2), initialize=0)
    m.u = u = pyo.Var(steps, bounds=(-0.75, 1), initialize=0)
    m.rows = pyo.ConstraintList()
    for j in range(2):
        m.rows.add(x[0, j] == m.measured[j])
    for k in steps:
        m.rows.add(x[k + 1, 0] == x[k, 0] + STEP * ((1 - x[k, 1] ** 2) * x[k, 0] - x[k, 1] + u[k]))
        m.rows.add(x[k + 1, 1] == x[k, 1] + STEP * x[k, 0])
    m.cost = pyo.Objective(expr=sum(x[k + 1, 0] ** 2 + x[k + 1, 1] ** 2 + u[k] ** 2 for k in steps))
    return m


def timed(solver, m):
    start = time.perf_counter()
    results = solver.solve(m)
    seconds = time.perf_counter() - start
    pyo.assert_optimal_termination(results)
    return seconds


def times(horizon):
    m, solver, again = controller(horizon), pyo.SolverFactory("blockpivot"), []
    first = timed(solver, m)
    for _ in range(MOVES):
        for j in range(2):
            m.measured[j] = m.x[1, j].value
        again.append(timed(solver, m))
    later = min(timed(pyo.SolverFactory("blockpivot"), controller(horizon)) for _ in range(3))
    return first, later, np.median(again)


def main():
    header("Steps", "Re-solve, median", "First of the process", "Ratio", "A later first", "Ratio")
    for horizon in (20, 50, 200):
        first, later, again = once_in_child(partial(times, horizon), 60)
        ratios = (f"{each / again:.2g}" for each in (first, later))
        row(horizon, duration(again), duration(first), next(ratios), duration(later), next(ratios))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
