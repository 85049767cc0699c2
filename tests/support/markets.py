"""Strategic bidding on a DC network: random markets, ways to write them, and the best profit."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import pyscipopt
from pyomo.mpec import ComplementarityList, complements

from blockpivot.bridges.pyomo import SubModel

PRICE_CAP = 120


@dataclass(frozen=True)
class Market:
    """Units are plants and then loads. A load's output is negative, and its cost is its worth."""

    own: int
    """The leader has the first plants."""
    site: np.ndarray
    cost: np.ndarray
    curvature: np.ndarray
    least: np.ndarray
    most: np.ndarray
    lines: list[tuple[int, int]]
    susceptance: np.ndarray
    rating: np.ndarray
    withholds: bool
    """Whether the leader chooses its capacities in place of its prices."""

    @property
    def incidence(self):
        buses = np.eye(1 + max(map(max, self.lines)))
        return np.array([buses[i] - buses[j] for i, j in self.lines])


def random_market(seed, buses, *, own=2, ties=False, curved=False, withholds=False, rated=1.0):
    """Return a ring with chords, in which some buses only pass power on.

    With `ties`, the data come from so few values that costs repeat and prices are not unique.
    Only the share `rated` of the lines has a limit.
    """
    rng, loads = np.random.default_rng(seed), (buses + 1) // 2
    plants = own + loads + 1

    def draw(low, high, count):
        values = rng.uniform(low, high, count)
        return 20 * np.round(values / 20) if ties else values

    lines = [(i, (i + 1) % buses) for i in range(buses)]
    lines += [tuple(map(int, rng.choice(buses, 2, False))) for _ in range(buses // 3)]
    rating = np.where(rng.random(len(lines)) < rated, draw(20, 80, len(lines)), np.inf)
    return Market(
        own=own,
        site=rng.integers(0, buses, plants + loads),
        cost=np.append(draw(10, 60, plants), draw(70, 110, loads)),
        curvature=curved
        * rng.uniform(0.1, 0.3, plants + loads)
        * (rng.random(plants + loads) < 0.7),
        least=np.append(np.zeros(plants), -draw(60, 140, loads)),
        most=np.append(draw(30, 90, plants), np.zeros(loads)),
        lines=lines,
        susceptance=np.ones(len(lines)) if ties else 1 / rng.uniform(0.01, 0.4, len(lines)),
        rating=rating,
        withholds=withholds,
    )


def dot(row, variables):
    return sum(float(a) * variables[j] for j, a in enumerate(row) if a)


def network(market, form):
    """Return E, F and the prices' map, for E y = 0 and the flows F y. y starts with the units.

    angles   y goes on with the angles, of which the first is zero
    floating the same with no reference bus, so that the equations are dependent
    flows    y goes on with the flows, and then the angles
    factors  y has the units alone, and F holds the distribution factors
    """
    N = market.incidence
    (lines, buses), units = N.shape, len(market.site)
    at_bus, by_angle = np.eye(buses)[:, market.site], market.susceptance[:, None] * N
    if form != "floating":
        by_angle = by_angle[:, 1:]
    if form == "factors":
        return np.ones((1, units)), by_angle @ np.linalg.solve((N.T @ by_angle)[1:], at_bus[1:])
    if form == "flows":
        E = np.block([
            [at_bus, -N.T, np.zeros((buses, buses - 1))],
            [np.zeros((lines, units)), np.eye(lines), -by_angle],
        ])  # fmt: skip
        return E, np.eye(E.shape[1])[units : units + lines]
    return np.c_[at_bus, -N.T @ by_angle], np.c_[np.zeros((lines, units)), by_angle]


def _with_offers(market):
    """Return a model with the leader's choices, and each unit's offered price and capacity."""
    m, own = pyo.ConcreteModel(), market.own
    m.bid = pyo.Var(
        range(own), bounds=lambda m, g: (0, market.most[g] if market.withholds else PRICE_CAP)
    )
    prices, sizes = market.cost.tolist(), market.most.tolist()
    (sizes if market.withholds else prices)[:own] = m.bid.values()
    return m, prices, sizes


def _add_profit(m, market, prices, y):
    m.profit = pyo.Objective(
        expr=sum(
            (prices[g] - market.cost[g] - market.curvature[g] / 2 * y[g]) * y[g]
            for g in range(market.own)
        ),
        sense=pyo.maximize,
    )
    return m


def typed_conditions(market, form="angles", pairs="one-sided"):
    """Write out the market's conditions. Each unit's limits are typed in one of these ways.

    one-sided   a pair and a multiplier for each limit
    margins     no multiplier for the lower limit
    ranges      one pair with a range, and no multiplier
    products    as one-sided, with Constraints on products in place of all Complementarity
    """
    (m, offers, sizes), (E, F) = _with_offers(market), network(market, form)
    rated, units = np.isfinite(market.rating), range(len(market.site))
    F, rating = F[rated], market.rating[rated]
    m.y, m.price = pyo.Var(range(E.shape[1])), pyo.Var(range(len(E)))
    m.floor, m.rent = pyo.Var(units), pyo.Var(units)
    m.forward, m.backward = pyo.Var(range(len(F))), pyo.Var(range(len(F)))
    m.rows, m.pairs = pyo.ConstraintList(), ComplementarityList()

    def pair(first, second):
        if pairs == "products":
            for row in (first >= 0, second >= 0, first * second == 0):
                m.rows.add(row)
        else:
            m.pairs.add(complements(first >= 0, second >= 0))

    for row in E:
        if row.any():
            m.rows.add(dot(row, m.y) == 0)
    for k, row in enumerate(F):
        pair(m.forward[k], rating[k] - dot(row, m.y))
        pair(m.backward[k], rating[k] + dot(row, m.y))
    paid = [dot(E[:, j], m.price) - dot(F[:, j], m.forward) + dot(F[:, j], m.backward) for j in m.y]
    for price in paid[len(units) :]:
        m.rows.add(price == 0)
    for g in units:
        y, least = m.y[g], market.least[g]
        margin = offers[g] + market.curvature[g] * y - paid[g]
        if pairs == "ranges" and isinstance(sizes[g], float):
            m.pairs.add(complements(pyo.inequality(least, y, sizes[g]), margin))
            continue
        pair(m.rent[g], sizes[g] - y)
        if pairs == "margins":
            pair(y - least, margin + m.rent[g])
        else:
            pair(m.floor[g], y - least)
            m.rows.add(margin + m.rent[g] - m.floor[g] == 0)
    return _add_profit(m, market, paid, m.y)


def with_submodel(market, form="angles"):
    """Write the market as a follower, whose duals are the prices."""
    (m, offers, sizes), (E, F) = _with_offers(market), network(market, form)
    rated, units = np.flatnonzero(np.isfinite(market.rating)).tolist(), range(len(market.site))
    b = m.market = SubModel(fixed=m.bid)
    y = b.y = pyo.Var(range(E.shape[1]))
    b.balance = pyo.Constraint(range(len(E)), rule=lambda b, i: dot(E[i], y) == 0)
    b.line = pyo.Constraint(
        rated, rule=lambda b, k: (-market.rating[k], dot(F[k], y), market.rating[k])
    )
    b.size = pyo.Constraint(units, rule=lambda b, g: y[g] <= sizes[g])
    for g in units:
        y[g].setlb(market.least[g])
    b.cost = pyo.Objective(
        expr=sum(offers[g] * y[g] + market.curvature[g] / 2 * y[g] ** 2 for g in units)
    )
    m.price, m.congestion = b.dual_of(b.balance), b.dual_of(b.line)
    paid = [
        dot(E[:, g], m.price) + sum(F[k, g] * m.congestion[k] for k in rated if F[k, g])
        for g in range(market.own)
    ]
    return _add_profit(m, market, paid, y)


def best_profit(market):
    """Return SCIP's optimum, with the profit in the form of Ruiz and Conejo (2009).

    The leader's revenue is what the loads pay, less the rivals' revenue and the lines' rents.
    """
    (E, F), model = network(market, "angles"), pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/time": 30, "numerics/feastol": 1e-8})
    y, price = ([model.addVar(lb=None) for _ in range(size)] for size in E.shape[::-1])
    margins, profit = [-dot(column, price) for column in E.T], 0

    def multiplier(slack):
        pair = model.addVar(), model.addVar()
        model.addCons(pair[1] == slack)
        model.addConsSOS1(list(pair))
        return pair[0]

    for row in E:
        model.addCons(dot(row, y) == 0)
    for row, rating in zip(F, market.rating, strict=True):
        if rating < np.inf:
            forward, backward = multiplier(rating - dot(row, y)), multiplier(rating + dot(row, y))
            margins = [
                each + a * (forward - backward) for each, a in zip(margins, row, strict=True)
            ]
            profit -= rating * (forward + backward)
    for g, (cost, bend) in enumerate(zip(market.cost, market.curvature, strict=True)):
        offer, least, size = cost, market.least[g], market.most[g]
        if g < market.own and market.withholds:
            size = model.addVar(ub=size)
        elif g < market.own:
            offer = model.addVar(ub=PRICE_CAP)
        floor, rent = multiplier(y[g] - least), multiplier(size - y[g])
        margins[g] += offer + bend * y[g] + rent - floor
        profit += -cost * y[g] + (least * floor - size * rent if g >= market.own else 0)
        if bend:
            square = model.addVar()
            model.addCons(square >= y[g] * y[g])
            profit -= bend * square / (2 if g < market.own else 1)
    for margin in margins:
        model.addCons(margin == 0)
    model.setObjective(profit, "maximize")
    model.optimize()
    assert model.getStatus() == "optimal"
    return model.getObjVal()
