"""Wardrop's traffic equilibrium on a congested network, and Braess's paradox.

No route that is used takes longer than any other. Flows are in thousands of cars, times in minutes.
"""

import pyomo.environ as pyo
from pyomo.mpec import complements

import blockpivot.bridges.pyomo  # noqa: F401  (registers the solver)

ROADS = {  # the time when empty, and the capacity
    ("home", "north"): (10, 2.0),
    ("north", "work"): (45, 8.0),
    ("home", "south"): (45, 8.0),
    ("south", "work"): (10, 2.0),
}
SHORTCUT = {("north", "south"): (2, 8.0)}
DEMAND = 4.0


def equilibrium(roads):
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(roads)
    m.remaining = pyo.Var(["home", "north", "south", "work"])
    m.remaining["work"].fix(0)

    @m.Complementarity(roads)
    def no_better_route(m, i, j):
        empty, capacity = roads[i, j]
        time = empty * (1 + 0.15 * (m.flow[i, j] / capacity) ** 4)  # the Bureau of Public Roads'
        return complements(m.flow[i, j] >= 0, time + m.remaining[j] >= m.remaining[i])

    @m.Constraint(["home", "north", "south"])
    def conservation(m, node):
        leaving = sum(m.flow[i, j] * ((i == node) - (j == node)) for i, j in roads)
        return leaving == DEMAND * (node == "home")

    results = pyo.SolverFactory("blockpivot").solve(m)
    print(
        f"{results.solver.termination_condition}: the trip takes "
        f"{m.remaining['home'].value:.2f} minutes"
    )
    for i, j in roads:
        print(f"  {i:>5} to {j:<5} {m.flow[i, j].value:6.3f}")


equilibrium(ROADS)
print("\nA new shortcut makes everyone slower.")
equilibrium(ROADS | SHORTCUT)
