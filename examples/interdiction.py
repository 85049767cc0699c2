"""Spend a budget on closing capacity, so that the largest flow through a network is least."""

import pyomo.environ as pyo

from blockpivot.bridges.pyomo import SubModel

ARCS = {  # the capacity, and the cost of closing one unit of it
    ("source", "a"): (10, 3),
    ("source", "b"): (8, 3),
    ("a", "b"): (3, 1),
    ("a", "c"): (9, 2),
    ("b", "d"): (12, 1),
    ("c", "d"): (4, 1),
    ("c", "sink"): (7, 4),
    ("d", "sink"): (14, 4),
}

m = pyo.ConcreteModel()
m.budget = pyo.Param(initialize=0, mutable=True)
m.closed = pyo.Var(list(ARCS), bounds=lambda m, i, j: (0, ARCS[i, j][0]))
m.spending = pyo.Constraint(expr=sum(ARCS[arc][1] * m.closed[arc] for arc in ARCS) <= m.budget)

smuggler = m.smuggler = SubModel(fixed=m.closed)
flow = smuggler.flow = pyo.Var(list(ARCS), within=pyo.NonNegativeReals)
delivered = flow["c", "sink"] + flow["d", "sink"]
smuggler.aim = pyo.Objective(expr=delivered, sense=pyo.maximize)
smuggler.capacity = pyo.Constraint(
    list(ARCS), rule=lambda _, *arc: flow[arc] + m.closed[arc] <= ARCS[arc][0]
)
smuggler.balance = pyo.Constraint(
    list("abcd"), rule=lambda _, v: sum(flow[i, j] * ((i == v) - (j == v)) for i, j in ARCS) == 0
)
m.aim = pyo.Objective(expr=delivered)

for budget in (0, 6, 14, 30):
    m.budget = budget
    results = pyo.SolverFactory("blockpivot").solve(m)
    closures = ", ".join(f"{v.value:g} of {i}-{j}" for (i, j), v in m.closed.items() if v.value)
    print(
        f"budget {budget:2}: {results.solver.termination_condition}, flow {m.aim():g}. {closures}"
    )
