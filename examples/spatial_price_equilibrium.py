"""Wheat prices and trade between four regions, when one railway is full.

Traders ship wheat wherever the price gap covers the freight. At equilibrium every market clears,
no farm wants to change its output, and no route offers a profit unless it is at capacity. The duty
on imports to the islands is a share of the price, so no single objective has this as its optimum.
"""

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import blockpivot.bridges.pyomo  # noqa: F401  (registers the solver)

# Prices are in $/t and quantities in kt. Marginal cost is base + rise * output, and demand is
# size - response * price.
REGIONS = {
    "plains": {"base": 120, "rise": 0.10, "land": 1200, "size": 400, "response": 0.8},
    "valley": {"base": 150, "rise": 0.20, "land": 300, "size": 450, "response": 0.9},
    "coast": {"base": 210, "rise": 0.40, "land": 250, "size": 900, "response": 1.5},
    "islands": {"base": 320, "rise": 0.90, "land": 80, "size": 380, "response": 0.7},
}
ROUTES = {
    ("plains", "valley"): {"freight": 18, "capacity": 500},
    ("plains", "coast"): {"freight": 25, "capacity": 350},
    ("valley", "coast"): {"freight": 20, "capacity": 400},
    ("valley", "islands"): {"freight": 48, "capacity": 150},
    ("coast", "islands"): {"freight": 15, "capacity": 300},
    ("coast", "plains"): {"freight": 25, "capacity": 350},
}
DUTY = {"islands": 0.10}


def build_model():
    model = pyo.ConcreteModel("wheat")
    model.price = pyo.Var(REGIONS.keys())
    model.output = pyo.Var(REGIONS.keys())
    model.flow = pyo.Var(ROUTES.keys())
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

    def farming(m, region):
        data, output = REGIONS[region], m.output[region]
        loss = data["base"] + data["rise"] * output - m.price[region]
        return complements(pyo.inequality(0, output, data["land"]), loss)

    def shipping(m, origin, destination):
        data, flow = ROUTES[origin, destination], m.flow[origin, destination]
        delivered = (1 + DUTY.get(destination, 0)) * m.price[origin] + data["freight"]
        loss = delivered - m.price[destination]
        return complements(pyo.inequality(0, flow, data["capacity"]), loss)

    def clearing(m, region):
        imports = sum(m.flow[route] for route in ROUTES if route[1] == region)
        exports = sum(m.flow[route] for route in ROUTES if route[0] == region)
        demand = REGIONS[region]["size"] - REGIONS[region]["response"] * m.price[region]
        return m.output[region] + imports - exports == demand

    model.farming = Complementarity(REGIONS.keys(), rule=farming)
    model.shipping = Complementarity(ROUTES.keys(), rule=shipping)
    model.clearing = pyo.Constraint(REGIONS.keys(), rule=clearing)
    return model


def main():
    model = build_model()
    results = pyo.SolverFactory("blockpivot").solve(model)
    print(f"status: {results.solver.termination_condition}\n")
    pyo.assert_optimal_termination(results)

    print(f"{'region':<18}{'price':>9}{'output':>9}{'dual':>9}")
    for region in REGIONS:
        price, output = model.price[region].value, model.output[region].value
        print(f"{region:<18}{price:9.2f}{output:9.1f}{model.dual[model.farming[region]]:9.2f}")

    print(f"\n{'route':<18}{'flow':>9}{'capacity':>9}{'dual':>9}")
    for route, data in ROUTES.items():
        flow, dual = model.flow[route].value, model.dual[model.shipping[route]]
        print(f"{' > '.join(route):<18}{flow:9.1f}{data['capacity']:9.1f}{dual:9.2f}")

    print("\nA positive dual is the loss per tonne that keeps a farm or a route idle.")
    print("A negative dual is the rent per tonne that full land or a full route earns.")


if __name__ == "__main__":
    main()
