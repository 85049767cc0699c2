"""A power company chooses its bids, knowing how the market will clear. Solved globally, in Pyomo.

The operator buys the cheapest power that the lines can carry, and pays each plant the price at its
bus: the dual of that bus's balance. So the profit is a dual times an output, which is not concave.
It is written here as it is, and blockpivot finds a linear form of it.
"""

import pyomo.environ as pyo

from blockpivot.bridges.pyomo import SubModel

DEMAND = {"hills": 60, "port": 90, "city": 250}  # MW
LINES = {("hills", "port"): 120, ("port", "city"): 120, ("hills", "city"): 80}  # ratings in MW
PLANTS = {  # the bus, the cost of a MWh, and the capacity
    "our coal": ("hills", 18, 150),
    "our gas": ("city", 35, 90),
    "hydro": ("hills", 12, 160),
    "biomass": ("port", 28, 100),
    "turbine": ("city", 45, 60),
    "diesel": ("city", 80, 200),
}
OURS = ["our coal", "our gas"]
BUS, COST, CAPACITY = ({name: plant[k] for name, plant in PLANTS.items()} for k in range(3))

m = pyo.ConcreteModel()
m.bid = pyo.Var(OURS, bounds=(0, 100))
market = m.market = SubModel(fixed=m.bid)
output = market.output = pyo.Var(list(PLANTS), bounds=lambda block, name: (0, CAPACITY[name]))
angle = market.angle = pyo.Var(list(DEMAND))
flow = {(i, j): angle[i] - angle[j] for i, j in LINES}  # the lines have equal reactances
market.cost = pyo.Objective(
    expr=sum((m.bid[name] if name in OURS else COST[name]) * output[name] for name in PLANTS)
)


@market.Constraint(list(DEMAND))
def balance(block, bus):
    made = sum(output[name] for name in PLANTS if BUS[name] == bus)
    return made + sum(flow[i, j] * ((j == bus) - (i == bus)) for i, j in LINES) == DEMAND[bus]


@market.Constraint(list(LINES))
def rating(block, i, j):
    return -LINES[i, j], flow[i, j], LINES[i, j]


m.price = market.dual_of(market.balance)
m.profit = pyo.Objective(
    expr=sum((m.price[BUS[name]] - COST[name]) * output[name] for name in OURS), sense=pyo.maximize
)


def report(title):
    results = pyo.SolverFactory("blockpivot").solve(m)
    print(f"{title}: {results.solver.termination_condition}, profit {m.profit():.0f}")
    for name in OURS:
        print(f"  {name} bids {m.bid[name].value:.2f} and makes {output[name].value:.0f} MW")
    print("  prices:", ", ".join(f"{bus} {m.price[bus].value:.2f}" for bus in DEMAND))


for name in OURS:
    m.bid[name].fix(COST[name])
report("Bidding at cost")
m.bid.unfix()
report("Bidding strategically")
