"""Large equilibria in Pyomo: traffic against Ipopt, a gas market and a CGE model.

    python benchmarks/networks.py [--models traffic gas cge] [--sizes 3] [--seeds 1] [--limit 30]

The data are random. The first road network is a grid with the 24 nodes and 76 links of Sioux Falls,
and trips from every origin. We solve Wardrop's conditions, and Ipopt Beckmann's convex program
for the same link flows, each at its default tolerance (1e-9 and 1e-8). Our time is the whole
`solve`. Ipopt's is CasADi's making of the solver, with its derivatives, and the call, which is also
shown alone. It gets the adaptive barrier, which is its quicker one here, and flows in thousands of
vehicles, since it is many times slower on single ones. The other two models have no objective to
give it. All times are CPU times.
"""

import argparse
import time

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from harness import duration, geometric_mean, header, row
from threadpoolctl import threadpool_limits

import blockpivot.bridges.pyomo  # noqa: F401  (registers the solver)
from support.networks import Roads, gas_market, traffic, world_economy

GRIDS = [(4, 6), (6, 7), (8, 8)]
OTHERS = {
    "gas": (gas_market, [(4, 4, 5, 4), (5, 6, 6, 6), (6, 6, 8, 12)]),
    "cge": (world_economy, [(4, 4, 20), (6, 6, 30), (8, 8, 40)]),
}


def by_blockpivot(m, limit):
    """Return the ending and the time."""
    start = time.process_time()
    ending = pyo.SolverFactory("blockpivot").solve(m, timelimit=limit).solver
    return str(ending.termination_condition), time.process_time() - start


def by_ipopt(roads, limit):
    """Return the link flows or None, the whole time, and that of the call alone."""
    links, routes = list(roads.free_time), roads.routes
    by_origin, total = ca.SX.sym("flow", len(routes)), ca.SX.sym("total", len(links))
    flows = {route: by_origin[k] for k, route in enumerate(routes)}
    rows = [roads.surplus(flows, *journey) for journey in roads.journeys]
    rows += [total[k] - roads.load(flows, link) for k, link in enumerate(links)]
    cost = sum(
        roads.free_time[link] * total[k] * (1 + 0.03 * (total[k] / roads.capacity[link]) ** 4)
        for k, link in enumerate(links)
    )
    program = {"x": ca.vertcat(by_origin, total), "f": cost, "g": ca.vertcat(*rows)}
    options = {"print_time": 0, "ipopt": {"print_level": 0, "sb": "yes", "max_cpu_time": limit}}
    options["ipopt"]["mu_strategy"] = "adaptive"
    start = time.process_time()
    solver = ca.nlpsol("peer", "ipopt", program, options)
    called = time.process_time()
    x = solver(lbx=0, lbg=0, ubg=0)["x"].full().ravel()
    end = time.process_time()
    return x[len(routes) :] if solver.stats()["success"] else None, end - start, end - called


def race_traffic(arguments):
    header("Nodes", "Links", "Variables", "Ending", "Ours", "Ipopt", "Its call", "Flows differ by")
    ratios = []
    for grid in GRIDS[: arguments.sizes]:
        for seed in range(arguments.seeds):
            m = traffic(roads := Roads.on_grid(*grid, seed))
            ending, ours = by_blockpivot(m, arguments.limit)
            flows, theirs, call = by_ipopt(roads, arguments.limit)
            own = np.array([total.value for total in m.total.values()])
            gap = "Ipopt failed" if flows is None else f"{abs(own - flows).max() / flows.max():.0e}"
            sizes = len(roads.trips), len(own), m.nvariables()
            row(*sizes, ending, *map(duration, (ours, theirs, call)), gap)
            ratios.append(theirs / (ours if ending == "optimal" else arguments.limit))
    print(f"\nIpopt's time over ours: {geometric_mean(ratios):.2f} in the mean\n")


def time_others(names, arguments):
    header("Model", "Variables", "Ending", "Time")
    for name in names:
        build, sizes = OTHERS[name]
        for size in sizes[: arguments.sizes]:
            for seed in range(arguments.seeds):
                ending, seconds = by_blockpivot(m := build(*size, seed), arguments.limit)
                row(name, m.nvariables(), ending, duration(seconds))


if __name__ == "__main__":
    parser, models = argparse.ArgumentParser(description=__doc__), ["traffic", *OTHERS]
    parser.add_argument("--models", nargs="+", choices=models, default=models)
    parser.add_argument("--sizes", type=int, default=3, help="how many of the three sizes")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--limit", type=float, default=30.0, help="seconds for each solve")
    given = parser.parse_args()
    with threadpool_limits(1):
        # Both solvers load their libraries on first use.
        by_blockpivot(traffic(tiny := Roads.on_grid(2, 3)), given.limit)
        by_ipopt(tiny, given.limit)
        if "traffic" in given.models:
            race_traffic(given)
        if others := [name for name in given.models if name in OTHERS]:
            time_others(others, given)
