"""Race on 20 CVXPY models against Clarabel, PIQP, OSQP and HiGHS, with one thread each.

    python benchmarks/cvxpy_race.py [name ...] [--cones] [--sizes small medium large] [--limit 30]

With --cones, the models are 9 with second-order cones, and the peers are Clarabel and QOCO.

Every solver keeps its default settings, which ask least of OSQP and most of blockpivot. HiGHS runs
the LPs only. A peer's answer counts if it is called optimal, and neither its violations nor its
objective's distance from Clarabel's exceed 1e-3. Ours must be within 1e-7 and 1e-4.

A ratio is the CPU time of the fastest peer that counts over ours, so below 1 we lose. It is given
for the solver alone, and for the whole first call of `problem.solve()` with CVXPY's compilation.
Quick calls are the best of three. A peer is stopped once it has taken twice as long as the fastest
that counts. Where our answer does not count, the model is missed and our time is the limit.
"""

import argparse
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from unittest.mock import patch

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from cvxpy_problems import CONE_MODELS, MODELS
from harness import best_in_child, duration, geometric_mean, header, row
from threadpoolctl import threadpool_limits

import blockpivot.bridges.cvxpy  # noqa: F401  (registers the solver)

SCALES = {"small": 1, "medium": 4, "large": 16}
OURS = "BLOCKPIVOT"
# The first that solves a model is the reference. CVXPY 1.9.4 can give PIQP and HiGHS wrong bounds.
SOLVERS = ("CLARABEL", OURS, "PIQP", "OSQP", "HIGHS")
CONE_SOLVERS = ("CLARABEL", OURS, "QOCO")
ALL_MODELS = MODELS | CONE_MODELS


@dataclass
class Run:
    seconds: float
    """Those of the solver alone."""
    whole: float
    value: float = np.nan
    violation: float = np.inf
    """Infinite unless the answer is called optimal."""

    def counts(self, solver, reference):
        error = abs(self.value - reference) / max(abs(reference), 1e-3)
        if solver == OURS:
            return self.violation <= 1e-7 and error <= 1e-4
        return self.violation <= 1e-3 and error <= 1e-3


def built(name, size):
    cost, constraints = ALL_MODELS[name](np.random.default_rng(1), SCALES[size])
    return cp.Problem(cp.Minimize(cost), constraints)


def first_call(name, size, solver):
    problem, solve, inside = built(name, size), SolvingChain.solve_via_data, []

    def timed_solve(*arguments, **keywords):
        began = time.process_time()
        try:
            return solve(*arguments, **keywords)
        finally:
            inside.append(time.process_time() - began)

    with patch.object(SolvingChain, "solve_via_data", timed_solve):
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"), suppress(cp.SolverError):
            problem.solve(solver=solver)
        run = Run(sum(inside), time.process_time() - start)
    if problem.status == "optimal":
        run.value = problem.objective.value
        run.violation = max((np.max(each.violation()) for each in problem.constraints), default=0)
    return run


def race(name, size, limit):
    """Return the runs that count, by solver."""
    counted, reference, peer_limit = {}, np.nan, limit
    linear = SOLVERS if built(name, size).is_lp() else SOLVERS[:-1]
    for solver in CONE_SOLVERS if name in CONE_MODELS else linear:
        # The limit is kept by ending the process, since PIQP has none of its own.
        call = partial(first_call, name, size, solver)
        if run := best_in_child(call, limit if solver == OURS else peer_limit):
            reference = run.value if np.isnan(reference) else reference
            if run.counts(solver, reference):
                counted[solver] = run
                if solver != OURS:
                    peer_limit = min(peer_limit, 1 + 2 * run.whole)
    return counted


def table(names, size, limit):
    header(size.title(), "Our time", "Fastest peer", "Ratio, solver", "Ratio, whole call")
    ratios, missed, stopped = [], [], Run(limit, limit)
    for name in names:
        peers = race(name, size, limit)
        ours = peers.pop(OURS, stopped)
        missed += [name] * (ours is stopped)
        peers = peers or {"None in time": stopped}
        fastest = min(peers, key=lambda solver: peers[solver].seconds)
        whole = min(run.whole for run in peers.values()) / ours.whole
        ratios.append((peers[fastest].seconds / ours.seconds, whole))
        row(name, duration(ours.seconds), fastest, *(f"{ratio:.3g}" for ratio in ratios[-1]))
    for title, summary in (("Geometric mean", geometric_mean), ("Least", min)):
        row(title, "", "", *(f"{summary(column):.3g}" for column in np.transpose(ratios)))
    losses = sum(ratio < 1 for ratio, _ in ratios)
    print(f"\nSlower on {losses} of {len(ratios)}. Missed: {', '.join(missed) or 'none'}.\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(ALL_MODELS))
    parser.add_argument("--cones", action="store_true", help="race the models with cones")
    parser.add_argument("--sizes", nargs="+", choices=SCALES, default=["small", "medium"])
    parser.add_argument("--limit", type=float, default=30.0, help="seconds for each call")
    arguments = parser.parse_args()
    if unknown := sorted(set(arguments.names) - set(ALL_MODELS)):
        parser.error(f"there is no model {', '.join(unknown)}")
    names = arguments.names or list(CONE_MODELS if arguments.cones else MODELS)
    for solver in SOLVERS:  # Imports happen here, and not in a timed call.
        first_call("cvar", "small", solver)
    for solver in CONE_SOLVERS if CONE_MODELS.keys() & names else ():
        first_call("risk_limit", "small", solver)
    for size in arguments.sizes:
        table(names, size, arguments.limit)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
