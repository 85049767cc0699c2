"""The whole efficient frontier in Pyomo, exactly: one path instead of a grid of solves."""

import sys

import numpy as np
import pyomo.environ as pyo
from matplotlib import pyplot

from blockpivot.bridges.pyomo import sensitivity, solution_path

FUNDS = ["bills", "bonds", "credit", "property", "gold", "shares", "emerging"]
RETURN = dict(zip(FUNDS, [0.02, 0.032, 0.042, 0.058, 0.035, 0.07, 0.085], strict=True))
# Each fund's exposure to the market and to interest rates, and its own risk.
market = np.array([0, 0.005, 0.04, 0.1, -0.01, 0.15, 0.19])
rates = np.array([0.003, 0.05, 0.045, 0.04, 0.02, 0, -0.01])
own = np.array([0.004, 0.01, 0.025, 0.08, 0.15, 0.04, 0.12])
covariance = np.outer(market, market) + np.outer(rates, rates) + np.diag(own**2)

m = pyo.ConcreteModel()
m.target = pyo.Param(initialize=0.05, mutable=True)
m.share = pyo.Var(FUNDS, bounds=(0, 0.5))
m.invested = pyo.Constraint(expr=sum(m.share.values()) == 1)
m.earns = pyo.Constraint(expr=sum(RETURN[fund] * m.share[fund] for fund in FUNDS) >= m.target)
shares = np.array(list(m.share.values()))
m.variance = pyo.Objective(expr=shares @ covariance @ shares)

path = solution_path(m, m.target, start=0.02)
print(f"{path.message} Verified: {path.verify()}.\n\n return  volatility  funds held")
for target in np.unique(path.breakpoints):
    corner = path.at(target)
    held = " ".join(fund for fund in FUNDS if corner.values[m.share[fund]] > 0)
    print(f"{target:7.2%}{np.sqrt(corner.objective):12.2%}  {held}")

change = sensitivity(m).forward(m.target)
moves = ", ".join(f"{fund} {change.values[m.share[fund]] / 100:+.1%}" for fund in FUNDS)
print(f"\nOne more point of return, from 5%, takes: {moves}")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
targets = np.linspace(0.025, path.end, 200)
left.plot([np.sqrt(path.at(target).objective) for target in targets], targets)
left.set(xlabel="volatility", ylabel="return", title="The frontier")
path.plot(m.share, right)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "frontier.png")
