"""Five families of bilevel programs from practice, each written for Pyomo and for SCIP.

The Pyomo model is the one a user would type. SCIP gets what a specialist would derive from it: the
follower's optimality conditions as pairs, and an objective made linear by strong duality.
"""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pyscipopt
from pyscipopt import quicksum

from blockpivot import solve_lp
from blockpivot.bridges.pyomo import SubModel


class Conditions(pyscipopt.Model):
    """A SCIP model whose pairs are SOS1 sets, or else indicator constraints on a binary each."""

    def __init__(self, indicators):
        super().__init__()
        self.indicators = indicators

    def variables(self, keys, lb=0.0, ub=None):
        return {key: self.addVar(lb=lb, ub=ub) for key in keys}

    def pair(self, variable, body):
        """Require a nonnegative variable and a nonnegative body, one of them zero."""
        slack = self.addVar()
        self.addCons(slack == body)
        if self.indicators:
            switch = self.addVar(vtype="B")
            self.addConsIndicator(variable <= 0, switch)
            self.addConsIndicator(slack <= 0, switch, activeone=False)
        else:
            self.addConsSOS1([variable, slack])

    def least_squares(self, misfits):
        """Minimise a sum of squares. One bound for each square gives SCIP its tightest cuts."""
        squares = []
        for body in misfits:
            misfit, square = self.addVar(lb=None), self.addVar()
            self.addCons(misfit == body)
            self.addCons(misfit * misfit <= square)
            squares.append(square)
        self.setObjective(quicksum(squares))


def dot(coefficients, variables):
    return sum(float(a) * v for a, v in zip(coefficients, variables, strict=True) if a)


def grid(rows, columns):
    """Return the nodes of a grid, and an arc each way between neighbours."""
    nodes = list(range(rows * columns))
    links = [(v, v + 1) for v in nodes if (v + 1) % columns]
    links += [(v, v + columns) for v in nodes[:-columns]]
    return nodes, links + [(j, i) for i, j in links]


def outflow(node, arcs, flow):
    return sum(flow(i, j) * ((i == node) - (j == node)) for i, j in arcs if node in (i, j))


class Tolls:
    """Set tolls on a fifth of a grid's roads, for `size` groups of drivers (Labbé et al., 1998)."""

    sizes, highest = (5, 10, 15, 20), 20

    def __init__(self, size, rng):
        self.nodes, self.arcs = grid(4, 5)
        self.tolled = [self.arcs[k] for k in rng.permutation(len(self.arcs))[: len(self.arcs) // 5]]
        # A toll road is the quicker kind.
        self.cost = {
            a: int(rng.integers(4, 21)) / (2 if a in self.tolled else 1) for a in self.arcs
        }
        west, east = ([v for v in self.nodes if v % 5 in side] for side in ((0, 1), (3, 4)))
        ends = [(int(rng.choice(west)), int(rng.choice(east))) for _ in range(size)]
        self.trips = [trip[:: rng.choice([1, -1])] for trip in ends]
        self.drivers, self.groups = rng.integers(10, 100, size).tolist(), range(size)

    def supply(self, k, node):
        return self.drivers[k] * ((node == self.trips[k][0]) - (node == self.trips[k][1]))

    def pyomo(self):
        m = pyo.ConcreteModel()
        m.toll = pyo.Var(self.tolled, bounds=(0, self.highest))
        m.drivers = SubModel(fixed=m.toll)
        flow = m.drivers.flow = pyo.Var(self.groups, self.arcs, within=pyo.NonNegativeReals)
        m.drivers.balance = pyo.Constraint(
            self.groups,
            self.nodes,
            rule=lambda _, k, v: outflow(v, self.arcs, lambda *a: flow[k, a]) == self.supply(k, v),
        )
        paid = sum(m.toll[a] * flow[k, a] for k in self.groups for a in self.tolled)
        driving = sum(self.cost[a] * flow[k, a] for k in self.groups for a in self.arcs)
        m.drivers.cost = pyo.Objective(expr=driving + paid)
        m.aim = pyo.Objective(expr=paid, sense=pyo.maximize)
        return m

    def scip(self, s):
        toll, revenue = s.variables(self.tolled, ub=self.highest), 0
        for k in self.groups:
            flow, distance = s.variables(self.arcs), s.variables(self.nodes, lb=None)
            for v in self.nodes:
                s.addCons(outflow(v, self.arcs, lambda *a, f=flow: f[a]) == self.supply(k, v))
                revenue += self.supply(k, v) * distance[v]
            for (i, j), cost in self.cost.items():
                s.pair(flow[i, j], cost + toll.get((i, j), 0) - distance[i] + distance[j])
                revenue -= cost * flow[i, j]
        s.setObjective(revenue, "maximize")


class Bidding:
    """Bid a quarter of the plants into a DC network of `size` buses (Ruiz and Conejo, 2009)."""

    sizes, highest = (14, 24, 36, 48), 120

    def __init__(self, size, rng):
        self.buses, self.plants, self.own = range(size), range(2 * size), range(size // 2)
        self.lines = [(i, (i + 1) % size) for i in self.buses]
        self.lines += [tuple(rng.choice(size, 2, False).tolist()) for _ in range(size // 2)]
        self.susceptance = rng.integers(5, 15, len(self.lines)).tolist()
        self.rating = rng.integers(40, 120, len(self.lines)).tolist()
        self.site, self.cost, self.capacity = (
            rng.integers(*span, 2 * size).tolist() for span in ((0, size), (10, 60), (30, 100))
        )
        self.load, self.worth = (
            rng.integers(*span, size).tolist() for span in ((40, 110), (70, 120))
        )

    def flow(self, k, angle):
        return self.susceptance[k] * (angle[self.lines[k][0]] - angle[self.lines[k][1]])

    def surplus(self, bus, made, used, angle):
        sent = sum(
            self.flow(k, angle) * ((i == bus) - (j == bus))
            for k, (i, j) in enumerate(self.lines)
            if bus in (i, j)
        )
        return sum(made[g] for g in self.plants if self.site[g] == bus) - used[bus] - sent

    def pyomo(self):
        m = pyo.ConcreteModel()
        m.bid = pyo.Var(self.own, bounds=(0, self.highest))
        market = m.market = SubModel(fixed=m.bid)
        made = market.made = pyo.Var(self.plants, bounds=lambda _, g: (0, self.capacity[g]))
        used = market.used = pyo.Var(self.buses, bounds=lambda _, b: (0, self.load[b]))
        angle = market.angle = pyo.Var(self.buses)
        angle[0].fix(0)
        market.balance = pyo.Constraint(
            self.buses, rule=lambda _, b: self.surplus(b, made, used, angle) == 0
        )
        market.limits = pyo.Constraint(
            range(len(self.lines)),
            rule=lambda _, k: (-self.rating[k], self.flow(k, angle), self.rating[k]),
        )
        offers = sum((m.bid[g] if g in self.own else self.cost[g]) * made[g] for g in self.plants)
        market.cost = pyo.Objective(expr=offers - dot(self.worth, used.values()))
        price = m.price = market.dual_of(market.balance)
        profit = sum((price[self.site[g]] - self.cost[g]) * made[g] for g in self.own)
        m.aim = pyo.Objective(expr=profit, sense=pyo.maximize)
        return m

    def scip(self, s):
        bid, lines = s.variables(self.own, ub=self.highest), range(len(self.lines))
        made, used = s.variables(self.plants), s.variables(self.buses)
        angle, price = s.variables(self.buses, lb=None), s.variables(self.buses, lb=None)
        s.addCons(angle[0] == 0)
        # Our revenue is what the loads pay, less the rivals' revenue and the lines' rents.
        profit, congestion = -quicksum(self.cost[g] * made[g] for g in self.plants), {}
        for g in self.plants:
            rent = s.addVar()
            s.chgVarUb(made[g], self.capacity[g])
            s.pair(rent, self.capacity[g] - made[g])
            s.pair(made[g], bid.get(g, self.cost[g]) + rent - price[self.site[g]])
            profit -= 0 if g in self.own else self.capacity[g] * rent
        for k, (i, j) in enumerate(self.lines):
            ahead, back = s.addVar(), s.addVar()
            s.pair(ahead, self.rating[k] - self.flow(k, angle))
            s.pair(back, self.rating[k] + self.flow(k, angle))
            congestion[k] = self.susceptance[k] * (price[i] - price[j] + ahead - back)
            profit -= self.rating[k] * (ahead + back)
        for b in self.buses:
            gain = s.addVar()
            s.chgVarUb(used[b], self.load[b])
            s.addCons(self.surplus(b, made, used, angle) == 0)
            s.pair(gain, self.load[b] - used[b])
            s.pair(used[b], price[b] + gain - self.worth[b])
            ends = [(self.lines[k][0] == b) - (self.lines[k][1] == b) for k in lines]
            s.addCons(dot(ends, congestion.values()) == 0)
            profit += self.worth[b] * used[b] - self.load[b] * gain
        s.setObjective(profit, "maximize")


class Interdiction:
    """Spend a budget on closing capacity, against the largest flow over a square grid."""

    sizes = (3, 4, 5, 6)

    def __init__(self, size, rng):
        nodes, arcs = grid(size, size)
        self.arcs = [(i, j) for i, j in arcs if j != i - 1]  # no arc leads back west
        self.inner = [v for v in nodes if 0 < v % size < size - 1]
        self.last = [(i, j) for i, j in self.arcs if j == i + 1 and j % size == size - 1]
        self.arcs = [(i, j) for i, j in self.arcs if i in self.inner or j in self.inner]
        self.capacity = {a: int(rng.integers(10, 50)) for a in self.arcs}
        self.effort = {a: int(rng.integers(1, 6)) for a in self.arcs}
        self.budget = 15 * size

    def pyomo(self):
        m = pyo.ConcreteModel()
        m.closed = pyo.Var(self.arcs, bounds=lambda _, *a: (0, self.capacity[a]))
        m.spending = pyo.Constraint(
            expr=dot(self.effort.values(), m.closed.values()) <= self.budget
        )
        smuggler = m.smuggler = SubModel(fixed=m.closed)
        flow = smuggler.flow = pyo.Var(self.arcs, within=pyo.NonNegativeReals)
        smuggler.capacity = pyo.Constraint(
            self.arcs, rule=lambda _, *a: flow[a] + m.closed[a] <= self.capacity[a]
        )
        smuggler.balance = pyo.Constraint(
            self.inner, rule=lambda _, v: outflow(v, self.arcs, lambda *a: flow[a]) == 0
        )
        delivered = sum(flow[a] for a in self.last)
        smuggler.aim = pyo.Objective(expr=delivered, sense=pyo.maximize)
        m.aim = pyo.Objective(expr=delivered)
        return m

    def scip(self, s):
        closed, flow, cut = (s.variables(self.arcs) for _ in range(3))
        side = s.variables(self.inner, lb=None)
        s.addCons(dot(self.effort.values(), closed.values()) <= self.budget)
        for v in self.inner:
            s.addCons(outflow(v, self.arcs, lambda *a: flow[a]) == 0)
        for a in self.arcs:
            s.pair(cut[a], self.capacity[a] - closed[a] - flow[a])
            s.pair(flow[a], cut[a] + side.get(a[0], 0) - side.get(a[1], 0) - (a in self.last))
        s.setObjective(quicksum(flow[a] for a in self.last))


class Inverse:
    """Find the margins that best explain `size` noisy production plans (Aswani et al., 2018)."""

    sizes, products, resources = (4, 8, 12, 16), range(6), range(4)

    def __init__(self, size, rng):
        shape = len(self.resources), len(self.products)
        self.days, self.needs = range(size), rng.integers(1, 10, shape)
        self.stock = rng.integers(40, 100, (size, shape[0])).tolist()
        margins, self.seen = rng.uniform(1, 10, shape[1]), []
        for stock in self.stock:
            best = solve_lp(-margins, A=self.needs, row_ub=stock, lb=0).x
            self.seen.append((best + rng.normal(0, 2, shape[1])).round(2).tolist())

    def pyomo(self):
        m = pyo.ConcreteModel()
        m.margin = pyo.Var(self.products, bounds=(1, 10))
        firm = m.firm = SubModel(fixed=m.margin)
        made = firm.made = pyo.Var(self.days, self.products, within=pyo.NonNegativeReals)
        firm.stock = pyo.Constraint(
            self.days,
            self.resources,
            rule=lambda _, t, r: dot(self.needs[r], made[t, :]) <= self.stock[t][r],
        )
        firm.aim = pyo.Objective(
            expr=sum(m.margin[j] * made[t, j] for t, j in made), sense=pyo.maximize
        )
        m.aim = pyo.Objective(expr=sum((made[t, j] - self.seen[t][j]) ** 2 for t, j in made))
        return m

    def scip(self, s):
        margin, misfits = s.variables(self.products, 1, 10), []
        for t in self.days:
            made, price = s.variables(self.products), s.variables(self.resources)
            for r in self.resources:
                s.pair(price[r], self.stock[t][r] - dot(self.needs[r], made.values()))
            for j in self.products:
                s.pair(made[j], dot(self.needs[:, j], price.values()) - margin[j])
                misfits.append(made[j] - self.seen[t][j])
        s.least_squares(misfits)


class Lasso:
    """Tune the penalty of a lasso with `size` features, by validation on three folds."""

    sizes, folds, penalties = (5, 10, 15, 20), range(3), (0.01, 100)

    def __init__(self, size, rng):
        self.features, self.X = range(size), rng.normal(size=(3 * size, size))
        truth = rng.normal(size=size) * (np.arange(size) % 3 == 0)
        self.y = self.X @ truth + rng.normal(size=3 * size)

    def misfits(self, fold, weights, held_out):
        samples = [i for i in range(len(self.y)) if (i % 3 == fold) == held_out]
        return [dot(self.X[i], weights) - float(self.y[i]) for i in samples]

    def pyomo(self):
        m = pyo.ConcreteModel()
        m.penalty = pyo.Var(bounds=self.penalties)
        fit = m.fit = SubModel(fixed=[m.penalty])
        fit.part = pyo.Var(self.folds, self.features, ["+", "-"], within=pyo.NonNegativeReals)

        def squares(held_out):
            for k in self.folds:
                weights = [fit.part[k, j, "+"] - fit.part[k, j, "-"] for j in self.features]
                yield from (misfit**2 for misfit in self.misfits(k, weights, held_out))

        fit.loss = pyo.Objective(expr=sum(squares(False)) / 2 + m.penalty * sum(fit.part.values()))
        m.aim = pyo.Objective(expr=sum(squares(True)))
        return m

    def scip(self, s):
        penalty, misfits = s.addVar(lb=self.penalties[0], ub=self.penalties[1]), []
        for k in self.folds:
            part = s.variables(product(self.features, (1, -1)))
            weights = [part[j, 1] - part[j, -1] for j in self.features]
            kept = np.arange(len(self.y)) % 3 != k
            gram, moments = self.X[kept].T @ self.X[kept], self.X[kept].T @ self.y[kept]
            for j, sign in part:
                s.pair(part[j, sign], penalty + sign * (dot(gram[j], weights) - float(moments[j])))
            misfits += self.misfits(k, weights, held_out=True)
        s.least_squares(misfits)


FAMILIES = {
    family.__name__.lower(): family for family in (Tolls, Bidding, Interdiction, Inverse, Lasso)
}
