"""Race SCIP to the proof on five families of bilevel programs, at growing size, one thread each.

    python benchmarks/bilevel_families.py [tolls bidding interdiction inverse lasso]
        [--limit 10] [--sizes 4] [--seed 0]

Our time is the whole Pyomo call on the model that a user would write: reading it, deriving the
conditions, making the objective linear, the search and the checks. SCIP's is `optimize` alone, on
conditions derived for it, to a gap of 1e-6. It runs with SOS1 sets and with indicators, and the
faster counts. A proof is wrong if another has a better value. A miss counts as the time limit.
"""

import argparse
import logging
from collections import defaultdict

import numpy as np
import pyomo.environ as pyo
from bilevel_models import FAMILIES, Conditions
from harness import best_fresh_time, duration, geometric_mean, header, row
from threadpoolctl import threadpool_limits

PEER_GAP = 1e-6
GRADED_TO = 1e-4  # SCIP's feasibility tolerance of 1e-6 moves a sum of squares by nearly this


def ours(instance, limit):
    """Return a call that gives the optimum, as a minimum, if it proves one."""
    model, solver = instance.pyomo(), pyo.SolverFactory("blockpivot")

    def call():
        results = solver.solve(model, timelimit=limit)
        is_proved = results.solver.termination_condition == pyo.TerminationCondition.optimal
        return int(model.aim.sense) * model.aim() if is_proved else None

    return call


def scip(instance, limit, indicators):
    model = Conditions(indicators)
    instance.scip(model)
    model.hideOutput()
    model.setParams({"limits/time": limit, "limits/gap": PEER_GAP})

    def call():
        model.optimize()
        sense = 1 if model.getObjectiveSense() == "minimize" else -1
        return sense * model.getObjVal() if model.getStatus() in ("optimal", "gaplimit") else None

    return call


def race(instance, limit):
    """Return the seconds of each right proof: ours, with SOS1 sets, and with indicators."""
    runs = [best_fresh_time(lambda: ours(instance, limit))]
    runs.append(best_fresh_time(lambda: scip(instance, limit, indicators=False)))
    # Once SOS1 sets have given a right proof, a slower one with indicators would not count.
    left = runs[1].seconds if graded(runs)[1] else limit
    runs.append(best_fresh_time(lambda: scip(instance, left, indicators=True)))
    return graded(runs), runs


def graded(runs):
    best = min((run.answer for run in runs if run.answer is not None), default=0)
    allowed = best + GRADED_TO * max(1, abs(best))
    return [
        run.seconds if run.answer is not None and run.answer <= allowed else None for run in runs
    ]


def main(names, limit, sizes, seed):
    header("Family", "Size", "blockpivot", "SCIP, SOS1", "SCIP, indicators", "Ratio")
    ratios, proved = defaultdict(list), np.zeros(2, dtype=int)
    race(FAMILIES["interdiction"](3, np.random.default_rng(0)), limit)  # pays for any imports
    for name in names:
        for size in FAMILIES[name].sizes[:sizes]:
            seconds, runs = race(FAMILIES[name](size, np.random.default_rng(size + seed)), limit)
            own, *peers = (min(each or limit, limit) for each in seconds)
            ratios[name].append(min(peers) / own)
            proved += bool(seconds[0]), any(seconds[1:])
            cells = [
                duration(each) if each else "wrong" if run.answer is not None else "no proof"
                for each, run in zip(seconds, runs, strict=True)
            ]
            if seconds[1] and cells[2] == "no proof":
                cells[2] = "slower"
            row(name, size, *cells, f"{ratios[name][-1]:.3g}")
    every = [ratio for each in ratios.values() for ratio in each]
    print(f"\nOf {len(every)} problems, we prove {proved[0]} and SCIP {proved[1]}.")
    print(", ".join(f"{name} {geometric_mean(each):.3g}" for name, each in ratios.items()))
    print(f"Geometric mean: {geometric_mean(every):.3g}. We lose {sum(r < 1 for r in every)}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--limit", type=float, default=10.0)
    parser.add_argument("--sizes", type=int, default=4, help="how many of each family's sizes")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.families) - set(FAMILIES):
        parser.error(f"no family is called {min(unknown)!r}; choose from {', '.join(FAMILIES)}")
    logging.disable(logging.WARNING)  # a time limit shows in the table
    with threadpool_limits(1):
        main(arguments.families, arguments.limit, arguments.sizes, arguments.seed)
