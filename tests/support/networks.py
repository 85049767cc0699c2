"""Large equilibrium models in Pyomo: traffic, a gas market and a CGE model. All data are random."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import complements


def street_grid(rows, columns):
    """Return the links, both ways, between neighbours. A grid of 4 by 6 has 24 nodes and 76."""
    nodes = range(rows * columns)
    apart = lambda i, j: abs(i // columns - j // columns) + abs(i % columns - j % columns)  # noqa: E731
    return [(i, j) for i in nodes for j in nodes if apart(i, j) == 1]


@dataclass
class Roads:
    """Links with the delay free_time * (1 + 0.15 (flow / capacity)^4), and trips between nodes."""

    free_time: dict
    capacity: dict
    trips: list

    @staticmethod
    def on_grid(rows, columns, seed=0, vehicles=1.0):
        """Capacities and trips are in thousands of vehicles, times `vehicles`."""
        rng, links, n = np.random.default_rng(seed), street_grid(rows, columns), rows * columns
        free_time = {link: rng.uniform(2, 8) for link in links}
        capacity = {link: vehicles * rng.uniform(5, 20) * (n / 24) ** 1.5 for link in links}
        trips = vehicles * rng.uniform(0, 1.4, (n, n)) * (rng.random((n, n)) < 0.95)
        return Roads(free_time, capacity, trips.tolist())

    @property
    def routes(self):
        """Each link, with each origin whose traffic may use it."""
        return [(o, i, j) for o in range(len(self.trips)) for i, j in self.free_time if j != o]

    @property
    def journeys(self):
        return [(o, d) for o in range(len(self.trips)) for d in range(len(self.trips)) if o != d]

    def delay(self, link, flow):
        return self.free_time[link] * (1 + 0.15 * (flow / self.capacity[link]) ** 4)

    def load(self, flows, link):
        return sum(flows[o, *link] for o in range(len(self.trips)) if o != link[1])

    def surplus(self, flows, origin, node):
        """Return how much more of an origin's traffic ends at a node than wants to."""
        near = [j for i, j in self.free_time if i == node]
        arriving = sum(flows[origin, j, node] for j in near)
        leaving = sum(flows[origin, node, j] for j in near if j != origin)
        return arriving - leaving - self.trips[origin][node]


def traffic(roads):
    """Wardrop's equilibrium: an origin's traffic uses a link only if it is on a quickest route."""
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(roads.routes, initialize=0)
    m.time = pyo.Var(roads.journeys, initialize=0)
    m.total = pyo.Var(list(roads.free_time), initialize=0)

    @m.Complementarity(roads.routes)
    def quickest(m, o, i, j):
        arrival = (m.time[o, i] if i != o else 0) + roads.delay((i, j), m.total[i, j])
        return complements(m.flow[o, i, j] >= 0, arrival >= m.time[o, j])

    m.balance = pyo.Constraint(roads.journeys, rule=lambda m, *j: roads.surplus(m.flow, *j) == 0)
    m.adding = pyo.Constraint(
        list(roads.free_time), rule=lambda m, *link: m.total[link] == roads.load(m.flow, link)
    )
    return m


def gas_market(rows, columns, firms, seasons, seed=0):
    """Cournot firms produce, ship, store and sell. Pipes and stores earn a rent when they are full.

    The cost of production rises without limit towards capacity (Golombek, Gjelsvik and Rosendahl,
    1995), and demand has a constant elasticity.
    """
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    N, F, T = range(rows * columns), range(firms), range(seasons)
    pipes = street_grid(rows, columns)
    near = {n: [j for i, j in pipes if i == n] for n in N}
    field, reserve = rng.choice(len(N), firms).tolist(), rng.uniform(10, 30, firms) * len(N) / firms
    cost, store = rng.uniform(10, 40, firms), rng.uniform(0, 8, len(N))
    tariff = {pipe: rng.uniform(1, 4) for pipe in pipes}
    width = {pipe: rng.uniform(1, 5) * len(N) for pipe in pipes}
    demand = np.outer(
        rng.uniform(5, 25, len(N)), 1 + 0.5 * np.cos(2 * np.pi * np.array(T) / seasons)
    )
    m.output = pyo.Var(F, T, bounds=lambda m, f, t: (0, 0.9999 * reserve[f]), initialize=0)
    m.sales, m.stock = pyo.Var(F, N, T, initialize=0), pyo.Var(F, N, T, initialize=0)
    m.worth, m.shipped = pyo.Var(F, N, T, initialize=0), pyo.Var(F, pipes, T, initialize=0)
    m.pipe_rent, m.store_rent = pyo.Var(pipes, T, initialize=0), pyo.Var(N, T, initialize=0)
    m.price = pyo.Var(N, T, bounds=(1, None), initialize=100)

    def bought(n, t):
        return demand[n, t] * (m.price[n, t] / 100) ** -1.3

    @m.Complementarity(F, T)
    def producing(m, f, t):
        marginal = cost[f] - 8 * pyo.log(1 - m.output[f, t] / reserve[f])
        return complements(m.output[f, t] >= 0, marginal >= m.worth[f, field[f], t])

    @m.Complementarity(F, N, T)
    def selling(m, f, n, t):
        revenue = m.price[n, t] * (1 - m.sales[f, n, t] / (1.3 * bought(n, t)))
        return complements(m.sales[f, n, t] >= 0, m.worth[f, n, t] >= revenue)

    @m.Complementarity(F, pipes, T)
    def shipping(m, f, i, j, t):
        delivered = m.worth[f, i, t] + tariff[i, j] + m.pipe_rent[i, j, t]
        return complements(m.shipped[f, i, j, t] >= 0, delivered >= m.worth[f, j, t])

    @m.Complementarity(F, N, T)
    def storing(m, f, n, t):
        kept = m.worth[f, n, t] + 1 + m.store_rent[n, t]
        return complements(m.stock[f, n, t] >= 0, kept >= m.worth[f, n, (t + 1) % seasons])

    @m.Complementarity(pipes, T)
    def pipe_limit(m, i, j, t):
        used = sum(m.shipped[f, i, j, t] for f in F)
        return complements(m.pipe_rent[i, j, t] >= 0, used <= width[i, j])

    @m.Complementarity(N, T)
    def store_limit(m, n, t):
        return complements(m.store_rent[n, t] >= 0, sum(m.stock[f, n, t] for f in F) <= store[n])

    @m.Constraint(F, N, T)
    def balance(m, f, n, t):
        net = sum(m.shipped[f, j, n, t] - m.shipped[f, n, j, t] for j in near[n])
        net += m.stock[f, n, (t - 1) % seasons] - m.stock[f, n, t]
        return net + (m.output[f, t] if n == field[f] else 0) == m.sales[f, n, t]

    m.clearing = pyo.Constraint(
        N, T, rule=lambda m, n, t: sum(m.sales[f, n, t] for f in F) == bought(n, t)
    )
    return m


def world_economy(rows, columns, goods, seed=0):
    """A CGE model in the form of Mathiesen (1985): zero profits, clear markets and spent incomes.

    Each region makes goods from labour and capital, with a CES technology, and from other goods.
    Neighbours trade at an iceberg cost, so most routes and some industries are idle. The first
    wage is the numeraire.
    """
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    R, G, routes = range(rows * columns), range(goods), street_grid(rows, columns)
    near = {r: [s for i, s in routes if i == r] for r in R}
    labour, capital = goods * rng.uniform(0.5, 2, (2, len(R)))
    share, need = rng.uniform(0.3, 0.7, goods), rng.uniform(0.5, 0.9, (len(R), goods))
    sigma, taste = rng.uniform(0.4, 0.9, goods), rng.dirichlet(np.full(goods, 5), len(R))
    inputs = {g: rng.choice(goods, 3, replace=False).tolist() for g in G}
    melt = {route: rng.uniform(1.05, 1.3) for route in routes}
    m.level, m.trade = pyo.Var(R, G, initialize=1), pyo.Var(routes, G, initialize=0)
    m.price = pyo.Var(R, G, bounds=(1e-6, None), initialize=1)
    m.wage, m.rent = (pyo.Var(R, bounds=(1e-6, None), initialize=1) for _ in range(2))
    m.income = pyo.Var(R, initialize=lambda m, r: labour[r] + capital[r])
    m.wage[0].fix(1)

    @m.Expression(R, G)
    def factor_cost(m, r, g):
        power = 1 - sigma[g]
        return (share[g] * m.wage[r] ** power + (1 - share[g]) * m.rent[r] ** power) ** (1 / power)

    def employed(r, price, shares):
        per_unit = (shares[g] * (m.factor_cost[r, g] / price) ** sigma[g] for g in G)
        return sum(m.level[r, g] * need[r, g] * each for g, each in enumerate(per_unit))

    @m.Complementarity(R, G)
    def profit(m, r, g):
        cost = need[r, g] * m.factor_cost[r, g] + sum(0.1 * m.price[r, h] for h in inputs[g])
        return complements(m.level[r, g] >= 0, cost >= m.price[r, g])

    @m.Complementarity(routes, G)
    def arbitrage(m, r, s, g):
        return complements(m.trade[r, s, g] >= 0, melt[r, s] * m.price[r, g] >= m.price[s, g])

    @m.Complementarity(R, G)
    def market(m, r, g):
        imports = sum(m.trade[s, r, g] - melt[r, s] * m.trade[r, s, g] for s in near[r])
        used = sum(0.1 * m.level[r, h] for h in G if g in inputs[h])
        eaten = taste[r, g] * m.income[r] / m.price[r, g]
        return complements(m.price[r, g] >= 0, m.level[r, g] + imports >= used + eaten)

    @m.Complementarity(R[1:])  # by Walras's law, the numeraire's market clears with the others
    def jobs(m, r):
        return complements(m.wage[r] >= 0, labour[r] >= employed(r, m.wage[r], share))

    @m.Complementarity(R)
    def machines(m, r):
        return complements(m.rent[r] >= 0, capital[r] >= employed(r, m.rent[r], 1 - share))

    m.budget = pyo.Constraint(
        R, rule=lambda m, r: m.income[r] == labour[r] * m.wage[r] + capital[r] * m.rent[r]
    )
    m.idle_labour = pyo.Expression(expr=labour[0] - employed(0, m.wage[0], share))
    return m
