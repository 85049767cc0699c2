"""A road owner sets tolls, and drivers then take their cheapest routes. Solved globally, in Pyomo.

The revenue, toll times flow, is not concave. blockpivot replaces it by the drivers' dual objective.
"""

import pyomo.environ as pyo

from blockpivot.bridges.pyomo import SubModel

ROADS = {  # the cost of driving
    ("west", "bridge"): 2,
    ("north", "bridge"): 3,
    ("bridge", "ring"): 2,
    ("ring", "city"): 1,
    ("bridge", "city"): 9,
    ("west", "city"): 15,
    ("north", "ring"): 8,
}
TOLLED = [("bridge", "ring"), ("ring", "city")]
DRIVERS = {"west": 300, "north": 500}
PLACES = ["west", "north", "bridge", "ring"]

m = pyo.ConcreteModel()
m.toll = pyo.Var(TOLLED, bounds=(0, 5))
m.drivers = SubModel(fixed=m.toll)
flow = m.drivers.flow = pyo.Var(list(ROADS), within=pyo.NonNegativeReals)
paid = sum(m.toll[road] * flow[road] for road in TOLLED)
m.revenue = pyo.Objective(expr=paid, sense=pyo.maximize)
m.drivers.cost = pyo.Objective(expr=paid + sum(cost * flow[road] for road, cost in ROADS.items()))


@m.drivers.Constraint(PLACES)
def leaving(block, place):
    return sum(flow[i, j] * ((i == place) - (j == place)) for i, j in ROADS) == DRIVERS.get(
        place, 0
    )


m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
results = pyo.SolverFactory("blockpivot").solve(m)
print(f"{results.solver.termination_condition}: revenue {m.revenue():.0f}")
for road in TOLLED:
    print(
        f"  {road[0]} to {road[1]}: toll {m.toll[road].value:.2f}, {flow[road].value:.0f} drivers"
    )
for place in DRIVERS:
    print(f"  a trip from {place} costs {m.dual[m.drivers.leaving[place]]:.2f}")
