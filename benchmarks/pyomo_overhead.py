"""Time the Pyomo bridge against the time that building the model takes.

    python benchmarks/pyomo_overhead.py [--nonzeros 100000] [--repeats 3]

The bridge's time is all of `solve` but the engine's: reading, formulating, checking the answer on
the model, and loading values and the dual and rc suffixes. Times are the best of the repeats, in
processor seconds. The exit status is 1 if a ratio misses the target.
"""

import argparse
import gc
import sys
import time
from functools import partial

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import blockpivot.bridges.pyomo  # noqa: F401  (registers the solver)

TARGET = 1 / 3


def banded_rows(nonzeros, per_row):
    """Return a diagonally dominant matrix as a {column: value} for each row, and a vector."""
    rng = np.random.default_rng(0)
    n = nonzeros // per_row
    values = rng.uniform(-1, 1, (n, per_row))
    values[:, per_row // 2] = per_row
    columns = np.arange(n)[:, None] + np.arange(per_row) - per_row // 2
    rows = [
        {j: value for j, value in zip(indices, row, strict=True) if 0 <= j < n}
        for indices, row in zip(columns.tolist(), values.tolist(), strict=True)
    ]
    return rows, rng.normal(size=n).tolist()


def new_model(n, **variable_options):
    model = pyo.ConcreteModel()
    model.i = pyo.RangeSet(0, n - 1)
    model.x = pyo.Var(model.i, **variable_options)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


def product(model, row):
    return sum(value * model.x[j] for j, value in row.items())


def pairs(rows, q):
    model = new_model(len(q))
    model.pair = Complementarity(
        model.i, rule=lambda m, i: complements(m.x[i] >= 0, product(m, rows[i]) + q[i] >= 0)
    )
    return model


def pairs_with_params(rows, q):
    model = new_model(len(q))
    entries = {(i, j): value for i, row in enumerate(rows) for j, value in row.items()}
    model.M = pyo.Param(entries.keys(), initialize=entries, mutable=True)
    model.q = pyo.Param(model.i, initialize=q, mutable=True)

    def rule(m, i):
        return complements(m.x[i] >= 0, sum(m.M[i, j] * m.x[j] for j in rows[i]) + m.q[i] >= 0)

    model.pair = Complementarity(model.i, rule=rule)
    return model


def pairs_and_equalities(rows, q):
    model = new_model(len(q))
    model.pair = Complementarity(
        range(0, len(q), 2),
        rule=lambda m, i: complements(pyo.inequality(0, m.x[i], 1), product(m, rows[i]) + q[i]),
    )
    model.balance = pyo.Constraint(
        range(1, len(q), 2), rule=lambda m, i: product(m, rows[i]) == -q[i]
    )
    return model


def bounded_qp(rows, q):
    model = new_model(len(q), bounds=(0, 1))
    x = model.x
    quadratic = sum(value * x[i] * x[j] for i, row in enumerate(rows) for j, value in row.items())
    model.cost = pyo.Objective(expr=quadratic / 2 + sum(q[i] * x[i] for i in model.i))
    return model


def least_squares(rows, q):
    model = new_model(len(q), domain=pyo.NonNegativeReals)
    model.misfit = pyo.Objective(expr=sum((product(model, rows[i]) - q[i]) ** 2 for i in model.i))
    return model


SHAPES = [
    ("pairs, 5 per row", pairs, 5),
    ("pairs, 100 per row", pairs, 100),
    ("pairs, mutable Params", pairs_with_params, 5),
    ("pairs and equalities", pairs_and_equalities, 5),
    ("bounded QP, 5 per row", bounded_qp, 5),
    ("bounded QP, 100 per row", bounded_qp, 100),
    ("least squares, 5 per row", least_squares, 5),
    ("least squares, 100 per row", least_squares, 100),
]


def measure(build):
    """Return the seconds to build a model, those in the bridge, and those in the engine."""
    gc.collect()
    start = time.process_time()
    model = build()
    built, wall = time.process_time(), time.perf_counter()
    results = pyo.SolverFactory("blockpivot").solve(model)
    solving, wall = time.process_time() - built, time.perf_counter() - wall
    pyo.assert_optimal_termination(results)
    engine = solving * results.solver.time / wall
    return built - start, solving - engine, engine


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--nonzeros", type=int, default=100_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()

    print(f"{'model':<28}{'build ms':>10}{'bridge ms':>11}{'engine ms':>11}{'bridge/build':>14}")
    worst = 0
    for name, shape, per_row in SHAPES:
        build = partial(shape, *banded_rows(arguments.nonzeros, per_row))
        times = [measure(build) for _ in range(arguments.repeats)]
        building, bridge, engine = 1000 * np.min(times, axis=0)
        worst = max(worst, bridge / building)
        print(f"{name:<28}{building:10.0f}{bridge:11.0f}{engine:11.0f}{bridge / building:14.2f}")
    print(f"\nworst ratio {worst:.2f}; the target is under {TARGET:.2f}")
    return int(worst >= TARGET)


if __name__ == "__main__":
    sys.exit(main())
