"""Race on nonlinear Pyomo models against Ipopt, with default tolerances and one thread each.

    python benchmarks/nonlinear_race.py [own|cute|power|control|mpec] [--names ...] [--limit 10]

`own` has the models of nonlinear_models.py, `cute` the CUTE files in ../shared/data, `power` the
networks of power_flow.py, and `control` two problems of 100,000 variables. `mpec` has the programs
with pairs in ../shared/data, which Ipopt gets as a sequence of Scholtes's relaxations.

Our time is the whole `solve`. Ipopt's is what its Pyomo users wait for: the writing of an .nl file,
and the solve. It runs inside CasADi, which reads that file and builds exact derivatives. That
set-up is not timed, since Ipopt's own executable has a quicker one; nor is starting a process.

Both answers are graded on the Pyomo model. One is solved if its solver claims success, it violates
nothing by more than 1e-6, and its objective is within a relative 1e-4 of the better such answer. A
ratio is Ipopt's time over ours, so below 1 we lose. Quick solves are the best of three.

For `mpec`, Ipopt's time is that of its solves alone, a pair may be missed by 1e-4, and both times
get 0.01 s added, so that the smallest models do not decide the mean.
"""

import argparse
import logging
import tempfile
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from harness import LEAST_RUNS, duration, geometric_mean, header, once_in_child, row
from mpec_files import ipopt_on_relaxations, meets_its_pairs, read_mpec
from nl_files import read_nl
from nonlinear_models import MODELS, built, control, oscillator, pendulum
from power_flow import CASES, power_flow
from pyomo.repn.plugins.nl_writer import NLWriter
from threadpoolctl import threadpool_limits

import blockpivot.bridges.pyomo  # noqa: F401  (registers the solver)
from support.data import DATA

FEASIBLE, NEAR = 1e-6, 1e-4
SET_UP = 120.0  # seconds that a process may take beyond the limit, for Ipopt's set-up and grading
PAIRS_SHIFT = 0.01  # seconds
QUICK = 0.3  # seconds; a run is repeated while its runs have taken less


@dataclass
class Run:
    seconds: float
    ending: str
    value: float = np.inf
    """Infinite unless the solver claims success at a feasible point."""


def ours(m, limit):
    start = time.perf_counter()
    results = pyo.SolverFactory("blockpivot").solve(m, timelimit=limit)
    seconds, ending = time.perf_counter() - start, results.solver.termination_condition
    return seconds, str(ending), pyo.check_optimal_termination(results)


def ipopt(m, limit):
    with tempfile.TemporaryDirectory() as folder:
        path, nl = Path(folder) / "model.nl", ca.NlpBuilder()
        start = time.perf_counter()
        with path.open("w") as file:
            written = NLWriter().write(m, file, linear_presolve=False, scale_model=False)
        writing = time.perf_counter() - start
        nl.import_nl(str(path))
    options = {"print_level": 0, "sb": "yes", "max_wall_time": limit}
    solver = ca.nlpsol(
        "peer",
        "ipopt",
        {"x": ca.vertcat(*nl.x), "f": nl.f, "g": ca.vertcat(*nl.g)},
        {"ipopt": options, "expand": True, "print_time": False, "show_eval_warnings": False},
    )
    start = time.perf_counter()
    found = solver(x0=nl.x_init, lbx=nl.x_lb, ubx=nl.x_ub, lbg=nl.g_lb, ubg=nl.g_ub)
    seconds = writing + time.perf_counter() - start
    for variable, value in zip(written.variables, found["x"].elements(), strict=True):
        variable.set_value(value, skip_validation=True)
    return seconds, solver.stats()["return_status"], solver.stats()["success"]


def is_feasible(m):
    if hasattr(m, "program"):
        return meets_its_pairs(m)
    limited = [
        (each(), each.lb, each.ub) for each in m.component_data_objects((pyo.Var, pyo.Constraint))
    ]
    values, lower, upper = np.array(limited, float).T  # A missing limit becomes NaN.
    excess = np.fmax(np.fmax(lower - values, values - upper), 0)
    return (excess <= FEASIBLE * np.maximum(1, abs(values))).all()


def attempt(solver, m, limit):
    seconds, ending, success = solver(m, limit)
    if success and not is_feasible(m):
        return Run(seconds, f"{ending} at an infeasible point")
    return Run(seconds, ending, pyo.value(m.cost) if success else np.inf)


def best_attempt(solver, m, limit):
    """Each run starts from the model's own values, in a process of its own."""
    runs = []
    while len(runs) < LEAST_RUNS and sum(run.seconds for run in runs) < QUICK:
        run = once_in_child(partial(attempt, solver, m, limit), limit + SET_UP)
        runs.append(run or Run(limit, "no answer"))
    return min(runs, key=lambda run: run.seconds)


def builders(collection):
    if collection == "cute":
        paths = sorted((DATA / "cute").glob("*.nl.xz"))
        return {path.name.split(".")[0]: partial(read_nl, path) for path in paths}
    if collection == "mpec":
        paths = sorted((DATA / "mpec").glob("*.nl.json.xz"))
        return {path.name.split(".nl")[0]: partial(read_mpec, path) for path in paths}
    if collection == "power":
        return {case: partial(power_flow, case) for case in CASES}
    if collection == "control":
        return {rule.__name__: partial(control, rule, 33_334) for rule in (oscillator, pendulum)}
    return {name: partial(built, name) for name in MODELS}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "collection", nargs="?", choices=("own", "cute", "power", "control", "mpec")
    )
    parser.add_argument("--names", nargs="+")
    parser.add_argument("--limit", type=float, default=10.0, help="seconds for each solve")
    arguments = parser.parse_args()
    logging.getLogger("pyomo").setLevel(logging.CRITICAL)
    for solver in (ours, ipopt):  # Imports happen here, and not in a timed call.
        attempt(solver, built("cheapest_tank"), arguments.limit)
    header("Model", "blockpivot", "Its objective", "Ipopt", "Its objective", "Ratio")
    totals, ratios = np.zeros(2, int), []
    models = builders(arguments.collection)
    names = arguments.names or list(models)
    has_pairs = arguments.collection == "mpec"
    peer, shift = (ipopt_on_relaxations, PAIRS_SHIFT) if has_pairs else (ipopt, 0.0)
    for name in names:
        m = models[name]()
        runs = [best_attempt(solver, m, arguments.limit) for solver in (ours, peer)]
        best = min(run.value for run in runs)
        solved = [run.value < best + NEAR * max(1, abs(best)) for run in runs]
        totals += solved
        if all(solved):
            ratios.append((runs[1].seconds + shift) / (runs[0].seconds + shift))
        ends = [f"{run.value:.7g}" if run.value < np.inf else run.ending for run in runs]
        times = [duration(run.seconds) for run in runs]
        row(name, times[0], ends[0], times[1], ends[1], f"{ratios[-1]:.2g}" if all(solved) else "")
    print(f"\nOf {len(names)} models, blockpivot solves {totals[0]} and Ipopt {totals[1]}.")
    if ratios:
        mean, spread = geometric_mean(ratios), f"{min(ratios):.2g} to {max(ratios):.2g}"
        print(f"Where both do, the ratio is {mean:.2g} in the geometric mean, and {spread}.")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
