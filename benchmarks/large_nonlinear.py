"""Two Pyomo models of 10,000 variables: optimal control beside Ipopt, and an equilibrium.

    python benchmarks/large_nonlinear.py

Our time is the whole `solve`, with reading the model. Ipopt runs inside CasADi, since it needs no
executable there; its set-up builds the derivatives, as our reading does.
"""

import time

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from harness import duration, header, row
from pyomo.mpec import complements
from threadpoolctl import threadpool_limits

import blockpivot.bridges.pyomo  # noqa: F401  (registers the solver)

STEPS, HORIZON = 3333, 10.0
H = HORIZON / STEPS


def oscillator(x, v, u, k):
    """Return the defects of one implicit Euler step of the forced van der Pol oscillator."""
    force = (1 - x[k + 1] ** 2) * v[k + 1] - x[k + 1] + u[k]
    return x[k + 1] - x[k] - H * v[k + 1], v[k + 1] - v[k] - H * force


def pendulum(x, v, u, k):
    force = -(pyo.sin if isinstance(u, pyo.Var) else ca.sin)(x[k + 1]) - 0.1 * v[k + 1] + u[k] * 0.3
    return x[k + 1] - x[k] - H * v[k + 1], v[k + 1] - v[k] - H * force


def control_in_pyomo(dynamics):
    m, steps = pyo.ConcreteModel(), range(STEPS)
    m.x, m.v = (pyo.Var(range(STEPS + 1), initialize=0) for _ in range(2))
    m.u = pyo.Var(steps, bounds=(-0.75, 0.75), initialize=0)
    m.x[0].fix(1)
    m.v[0].fix(0)
    m.motion = pyo.Constraint(
        steps, [0, 1], rule=lambda m, k, i: dynamics(m.x, m.v, m.u, k)[i] == 0
    )
    m.cost = pyo.Objective(
        expr=H * sum(m.x[k + 1] ** 2 + m.v[k + 1] ** 2 + m.u[k] ** 2 for k in steps)
    )
    return m


def control_in_ipopt(dynamics):
    z = ca.SX.sym("z", STEPS, 3)
    x, v, u = [1, *ca.vertsplit(z[:, 0])], [0, *ca.vertsplit(z[:, 1])], ca.vertsplit(z[:, 2])
    defects = ca.vertcat(*(defect for k in range(STEPS) for defect in dynamics(x, v, u, k)))
    options = {"ipopt": {"print_level": 0, "sb": "yes", "max_wall_time": 60}, "print_time": False}
    start = time.perf_counter()
    solver = ca.nlpsol(
        "peer", "ipopt", {"x": ca.vec(z), "f": H * ca.sumsqr(z), "g": defects}, options
    )
    ready, limit = time.perf_counter(), np.repeat([np.inf, np.inf, 0.75], STEPS)
    found = solver(x0=0, lbx=-limit, ubx=limit, lbg=0, ubg=0)
    return ready - start, time.perf_counter() - ready, float(found["f"])


def markets(side=100):
    """Each of a grid of towns has a price, isoelastic demand, and trade with its neighbours."""
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    towns = [(i, j) for i in range(side) for j in range(side)]
    m.price = pyo.Var(towns, initialize=1)

    @m.Complementarity(towns)
    def clearing(m, i, j):
        p, near = m.price[i, j], ((i + 1, j), (i - 1, j), (i, j + 1), (i, j - 1))
        exports = sum(pyo.tanh(m.price[town] - p) for town in near if town in m.price)
        supply, demand = rng.uniform(0, 3) + p**1.5, rng.uniform(0.5, 4) / (p + 1) ** 0.8
        return complements(p >= 0, supply - 0.2 * exports >= demand)

    return m


def timed(m):
    start = time.perf_counter()
    results = pyo.SolverFactory("blockpivot").solve(m, timelimit=60)
    return time.perf_counter() - start, results.solver


if __name__ == "__main__":
    with threadpool_limits(1):
        header(
            "Model",
            "Status",
            "Whole solve",
            "Of which engine",
            "Ipopt set-up",
            "Ipopt solve",
            "Ratio",
            "Objectives apart",
        )
        for dynamics in (oscillator, pendulum):
            m = control_in_pyomo(dynamics)
            (seconds, ending), (setup, solving, objective) = timed(m), control_in_ipopt(dynamics)
            times = map(duration, (seconds, ending.time, setup, solving))
            ratio, apart = seconds / (setup + solving), m.cost() / objective - 1
            row(
                dynamics.__name__,
                ending.termination_condition,
                *times,
                f"{ratio:.2f}",
                f"{apart:.0e}",
            )
        seconds, ending = timed(markets())
        row(
            "markets",
            ending.termination_condition,
            duration(seconds),
            duration(ending.time),
            *[""] * 4,
        )
