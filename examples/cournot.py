"""Five firms choose their outputs (Murphy, Sherali and Soyster, 1982), written as for PATH."""

import pyomo.environ as pyo
from pyomo.mpec import complements

import blockpivot.bridges.pyomo  # noqa: F401  (registers the solver)

COST = {1: 10, 2: 8, 3: 6, 4: 4, 5: 2}
POWER = {1: 1.2, 2: 1.1, 3: 1.0, 4: 0.9, 5: 0.8}
ELASTICITY = 1.1

m = pyo.ConcreteModel()
m.capacity = pyo.Param(list(COST), initialize=100, mutable=True)
m.output = pyo.Var(list(COST), initialize=10)
m.total = pyo.Expression(expr=sum(m.output.values()))
m.price = pyo.Expression(expr=(5000 / m.total) ** (1 / ELASTICITY))


@m.Complementarity(list(COST))
def best_reply(m, i):
    marginal_cost = COST[i] + (m.output[i] / 5) ** (1 / POWER[i])
    marginal_revenue = m.price * (1 - m.output[i] / (ELASTICITY * m.total))
    return complements(
        pyo.inequality(0, m.output[i], m.capacity[i]), marginal_cost - marginal_revenue
    )


m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
for title in ("free", "firm 3 capped at 30"):
    results = pyo.SolverFactory("blockpivot").solve(m)
    print(f"{title}: {results.solver.termination_condition}, price {m.price():.3f}")
    print("  outputs", *(f"{m.output[i].value:8.3f}" for i in COST))
    print("  rents  ", *(f"{abs(m.dual[m.best_reply[i]]):8.3f}" for i in COST))
    m.capacity[3] = 30
