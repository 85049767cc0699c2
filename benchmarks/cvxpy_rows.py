"""Race on CVXPY models with general rows, against Clarabel, PIQP, OSQP and HiGHS, one thread each.

    python benchmarks/cvxpy_rows.py [--names ...] [--sizes 1 4] [--limit 10]

A model's dimensions grow with its size. Every solver keeps its default settings, which ask least of
OSQP and most of blockpivot. HiGHS runs the LPs only. An answer counts, whoever gave it, if it is
called optimal, violates no constraint by more than 1e-3, and has the objective of the most nearly
feasible peer to a relative 1e-3.

A ratio is the time of the fastest peer that counts over ours, so below 1 we lose. It is given for
the whole first call of `problem.solve()`, and for that call without CVXPY's compilation. Quick
calls are the best of three. A peer is stopped once it has taken twice as long as the fastest so
far. Where our answer does not count, our time is the limit.
"""

import argparse
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from harness import best_in_child, duration, geometric_mean, header, row
from threadpoolctl import threadpool_limits

import blockpivot.bridges.cvxpy  # noqa: F401  (registers the solver)
from support.generators import grid_laplacian

ACCURATE = 1e-3
OURS = "BLOCKPIVOT"
SOLVERS = (OURS, "CLARABEL", "PIQP", "OSQP", "HIGHS")

# Each model returns its cost and its constraints. Hinges and maxima are written out with variables,
# because PIQP and HiGHS miss the optimum of CVXPY 1.9.4's own forms of them.


def incidence(side):
    """Return the node-arc matrix of a square grid."""
    line = sp.eye_array(side - 1, side, k=1) - sp.eye_array(side - 1, side)
    return sp.vstack([sp.kron(line, sp.eye_array(side)), sp.kron(sp.eye_array(side), line)]).T


def production_plan(rng, size):
    goods, weeks = 10 * size, 52
    made, stock = (cp.Variable((goods, weeks), nonneg=True) for _ in range(2))
    demand = rng.uniform(5, 15, (goods, 1)) * (1 - 0.4 * np.cos(np.arange(weeks) / 8))
    hours = rng.uniform(0.5, 2, (8, goods)) * (rng.random((8, goods)) < 0.4)
    before = cp.hstack([np.zeros((goods, 1)), stock[:, :-1]])
    cost = cp.sum(cp.multiply(rng.uniform(4, 6, made.shape), made)) + 0.1 * cp.sum(stock)
    capacity = 1.15 * hours @ demand.mean(axis=1, keepdims=True)
    return cost, [before + made - demand == stock, hours @ made <= capacity]


def congested_flow(rng, size):
    side = 12 * size
    nodes = incidence(side)
    flow, supply = cp.Variable(nodes.shape[1]), nodes @ rng.uniform(-1, 1, nodes.shape[1])
    cost = rng.uniform(1, 3, flow.size) @ cp.abs(flow) + cp.sum_squares(flow)
    return cost, [nodes @ flow == supply, cp.abs(flow) <= 1]


def shipping(rng, size):
    plants, shops = 20 * size, 35 * size
    sent = cp.Variable((plants, shops), nonneg=True)
    distance = np.linalg.norm(rng.random((plants, 1, 2)) - rng.random((shops, 2)), axis=2)
    limits = [cp.sum(sent, axis=1) <= rng.uniform(15, 30, plants)]
    limits += [cp.sum(sent, axis=0) >= rng.uniform(5, 15, shops)]
    return cp.sum(cp.multiply(distance, sent)), limits


def battery(rng, size):
    hours = 500 * size
    charge, level = cp.Variable(hours), cp.Variable(hours + 1)
    price = 40 + 15 * np.sin(np.arange(hours) * np.pi / 12) + rng.normal(0, 5, hours)
    cost = price @ charge + 2 * cp.norm1(charge) + cp.sum_squares(charge)
    limits = [cp.diff(level) == charge, level[0] == 0, level >= 0, level <= 8]
    return cost, [*limits, cp.abs(charge) <= 2]


def heating_control(rng, size):
    rooms, steps = 16, 20 * size
    spread = sp.eye_array(rooms) - 0.1 * grid_laplacian(4, 4)
    warmth, heat = cp.Variable((rooms, steps + 1)), cp.Variable((rooms // 2, steps))
    heaters, wanted = np.eye(rooms)[:, ::2], 1 + 0.5 * np.sign(np.sin(np.arange(steps + 1) / 6))
    cost = cp.sum_squares(warmth - np.outer(rng.uniform(0.5, 1, rooms), wanted))
    motion = [warmth[:, 0] == 0, warmth[:, 1:] == spread @ warmth[:, :-1] + heaters @ heat]
    limits = [heat >= 0, heat <= 0.4, cp.abs(cp.diff(heat, axis=1)) <= 0.1]
    return cost + 0.1 * cp.sum_squares(heat), motion + limits


def quantile_regression(rng, size):
    samples, features = 400 * size, 20
    X, slopes = rng.normal(size=(samples, features)), cp.Variable(features)
    misfit = X @ rng.normal(size=features) + rng.exponential(size=samples) - X @ slopes
    over, under = (cp.Variable(samples, nonneg=True) for _ in range(2))
    return cp.sum(0.9 * over + 0.1 * under), [misfit == over - under]


def huber_regression(rng, size):
    samples, features = 400 * size, 20
    X, slopes = rng.normal(size=(samples, features)), cp.Variable(features)
    observed = X @ rng.normal(size=features) + rng.standard_cauchy(samples)
    return cp.sum(cp.huber(X @ slopes - observed)), []


def support_vectors(rng, size):
    samples, features = 400 * size, 20
    X, normal, offset = rng.normal(size=(samples, features)), cp.Variable(features), cp.Variable()
    labels = np.sign(X @ rng.normal(size=features) + 2 * rng.normal(size=samples))
    margins, hinges = cp.multiply(labels, X @ normal + offset), cp.Variable(samples, nonneg=True)
    return cp.sum_squares(normal) / 2 + cp.sum(hinges), [margins >= 1 - hinges]


def concave_fit(rng, size):
    points = 400 * size
    curve = cp.Variable(points)
    observed = np.sqrt(np.linspace(0, 9, points)) + rng.normal(0, 0.2, points)
    return cp.sum_squares(curve - observed), [cp.diff(curve, 2) <= 0]


def total_variation(rng, size):
    side = 15 * size
    image, (i, j) = cp.Variable(side**2), np.indices((side, side)) - side / 2
    observed = (np.hypot(i, j) < side / 3).ravel() + rng.normal(0, 0.3, side**2)
    return cp.sum_squares(image - observed) + 0.5 * cp.norm1(incidence(side).T @ image), []


def index_tracking(rng, size):
    stocks, days = 50 * size, 80 * size
    market = rng.normal(size=(days, 4)) @ rng.uniform(0, 1, (4, stocks))
    returns, held = market + 2 * rng.normal(size=(days, stocks)), cp.Variable(stocks, nonneg=True)
    index, before = rng.dirichlet(np.ones(stocks), 2)
    sectors = np.arange(12)[:, None] == np.arange(stocks) % 12
    limits = [cp.sum(held) == 1, cp.norm1(held - before) <= 0.3]
    return cp.sum_squares(returns @ (held - index)), [*limits, sectors @ (held - before) <= 0.02]


def matrix_game(rng, size):
    moves = 50 * size
    mix, loss = cp.Variable(moves, nonneg=True), cp.Variable()
    return loss, [rng.uniform(0, 10, (moves, moves)) @ mix <= loss, cp.sum(mix) == 1]


def polytope_projection(rng, size):
    variables, faces = 30 * size, 120 * size
    point, normals = cp.Variable(variables), rng.normal(size=(faces, variables))
    return cp.sum_squares(point - rng.normal(size=variables)), [normals @ point <= 3]


MODELS = {
    model.__name__: model
    for model in (
        production_plan,
        congested_flow,
        shipping,
        battery,
        heating_control,
        quantile_regression,
        huber_regression,
        support_vectors,
        concave_fit,
        total_variation,
        index_tracking,
        matrix_game,
        polytope_projection,
    )
}


@dataclass
class Run:
    seconds: float
    solving: float
    """The part of the time that is not compilation."""
    value: float = np.nan
    violation: float = np.inf
    """Infinite unless the answer is called optimal."""

    def counts(self, reference):
        return self.violation <= ACCURATE and abs(self.value / reference - 1) <= ACCURATE


def built(name, size):
    cost, constraints = MODELS[name](np.random.default_rng(0), size)
    return cp.Problem(cp.Minimize(cost), constraints)


def first_call(name, size, solver):
    problem = built(name, size)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"), suppress(cp.SolverError):
        problem.solve(solver=solver)
    seconds = time.perf_counter() - start
    if problem.status != "optimal":
        return Run(seconds, seconds)
    violation = max((np.max(each.violation()) for each in problem.constraints), default=0.0)
    return Run(seconds, seconds - problem.compilation_time, problem.objective.value, violation)


def race(name, size, limit):
    """Return the run of each solver that ended in time, and the reference objective."""
    runs, is_lp = {}, built(name, size).is_lp()
    for solver in SOLVERS if is_lp else SOLVERS[:-1]:
        # The limit is kept by ending the process, since PIQP has none of its own.
        if run := best_in_child(partial(first_call, name, size, solver), limit):
            runs[solver] = run
            if solver != OURS and run.violation <= ACCURATE:
                limit = min(limit, max(1.0, 2 * run.seconds))
    # Without constraints every point is feasible, and the lowest is the best.
    peers = [run for solver, run in runs.items() if solver != OURS and run.violation < np.inf]
    best = min(peers, key=lambda run: (run.violation, run.value), default=None)
    return runs, best.value if best else np.nan


def table(names, size, limit):
    header(f"Model of size {size}", *SOLVERS, "Ratio, whole call", "Ratio, without compiling")
    ratios = []
    for name in names:
        runs, reference = race(name, size, limit)
        cells = dict.fromkeys(SOLVERS, "") | {
            solver: duration(run.seconds) + ("" if run.counts(reference) else ", missed")
            for solver, run in runs.items()
        }
        counted = {solver: run for solver, run in runs.items() if run.counts(reference)}
        ours = counted.pop(OURS, Run(limit, limit))
        if not counted:
            row(name, *cells.values(), "No peer counts", "")
            continue
        whole = min(run.seconds for run in counted.values()) / ours.seconds
        ratios.append((whole, min(run.solving for run in counted.values()) / ours.solving))
        row(name, *cells.values(), *(f"{ratio:.2g}" for ratio in ratios[-1]))
    for title, summary in (("Geometric mean", geometric_mean), ("Least", min), ("Most", max)):
        cells = (f"{summary(column):.2g}" for column in np.transpose(ratios))
        row(title, *[""] * len(SOLVERS), *cells)
    print(
        f"\nThe whole call is slower on {sum(whole < 1 for whole, _ in ratios)} of {len(ratios)}.\n"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--names", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--sizes", nargs="+", type=int, default=[1, 4])
    parser.add_argument("--limit", type=float, default=10.0, help="seconds for each call")
    arguments = parser.parse_args()
    for solver in SOLVERS:  # Imports happen here, and not in a timed call.
        first_call("matrix_game", 1, solver)
    print("An empty cell is a solver that was stopped or does not apply.\n")
    for size in arguments.sizes:
        table(arguments.names, size, arguments.limit)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
