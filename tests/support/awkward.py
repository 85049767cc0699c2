"""Seeded models that are ordinary to write, but whose terms are far larger than their costs.

`FAMILIES[name](seed)` solves one and returns its grade. To look into a seed:

    problem = case("soft demand", 7)
    result = problem.solve()
    print(problem.data, problem.truth, problem.fault(result))
"""

import zlib
from dataclasses import replace
from functools import partial

import numpy as np

from support import exact
from support.generators import rescaled
from support.grading import Case

INF = np.inf
FAR_ORIGIN = 1e5
CLEAR_OF_ROUNDING = 50 * np.finfo(float).eps

# Building blocks. Rows and penalties hold small integers, so their products are exact, and a
# matrix that is meant to be semidefinite is so as stored.


def order(rng, least=2):
    """Most problems are tiny, which keeps the truth cheap. A few take the solver's other routes."""
    return rng.integers(least, 8) if rng.random() < 0.97 else rng.integers(8, 17)


def weight(rng):
    return min(rng.choice([1, 1, 2, 5]) * 10.0 ** rng.choice([2, 4, 5, 6, 6, 7, 7, 8, 8]), 1e8)


def integers(rng, low, high, shape):
    return rng.integers(low, high + 1, shape).astype(float)


def integer_rows(rng, m, n):
    A = integers(rng, -9, 9, (m, n)) * (rng.random((m, n)) < 0.6)
    A[np.arange(m), rng.integers(0, n, m)] = integers(rng, 1, 9, m)
    return A


def definite(rng, n):
    factor = integers(rng, -2, 2, (n, n))
    return factor.T @ factor + np.eye(n)


def program(data, **scale):
    """Return the case of an LP if P is zero, and of a QP otherwise."""
    data = dict(data)
    if data["P"].any():
        return Case("qp", data, **scale)
    del data["P"]
    return Case("lp", {"c": data.pop("q")} | data, **scale)


def as_qp(problem):
    """Return the data of an LP or a QP as `solve_qp` takes them, with rows even if none."""
    data, n = dict(problem.data), len(problem.data["lb"])
    if problem.kind == "lp":
        data |= {"P": np.zeros((n, n)), "q": data.pop("c")}
    return {"A": np.zeros((0, n)), "row_lb": np.zeros(0), "row_ub": np.zeros(0)} | data


def with_data(problem, data, **scale):
    """Return a case with other data, given as for a QP, and the same scale unless it is given."""
    if not len(data["A"]):
        data = {name: data[name] for name in ("P", "q", "lb", "ub")}
    changed = program(data)
    return replace(problem, kind=changed.kind, data=changed.data, **scale)


def with_rows(data, A, row_lb, row_ub):
    more = {"A": np.atleast_2d(A), "row_lb": row_lb, "row_ub": row_ub}
    return data | {name: np.r_[data[name], rows] for name, rows in more.items()}


def with_columns(data, A, q, lb, ub, curvature=0.0):
    n, k = len(data["q"]), A.shape[1]
    P = np.block([[data["P"], np.zeros((n, k))], [np.zeros((k, n)), curvature * np.eye(k)]])
    more = {"q": q, "lb": lb, "ub": ub}
    more = {name: np.r_[data[name], np.broadcast_to(a, k)] for name, a in more.items()}
    return data | more | {"P": P, "A": np.c_[data["A"], A]}


# Plain problems, which the families make awkward.


def plain_program(rng, curved=None, free=0.0, rows=True):
    """A feasible LP or strictly convex QP, often degenerate. `free` is a share of the variables."""
    n, curved = order(rng), rng.random() < 0.5 if curved is None else curved
    m = rng.integers(1, min(n, 5) + 1) if rows else 0
    A, inside = integer_rows(rng, m, n), integers(rng, 0, 10, n)
    room = rng.choice([0, 0, 1, 5, 20, INF, INF], (2, m))
    room[0, np.isinf(room).all(axis=0)] = 3
    P = definite(rng, n) * curved
    q = rng.uniform(-9, 9, n).round(rng.choice([0, 2])) - P @ integers(rng, -3, 13, n)
    is_free = rng.random(n) < free
    data = {"P": P, "q": q, "A": A, "row_lb": A @ inside - room[0], "row_ub": A @ inside + room[1]}
    data |= {"lb": np.where(is_free, -INF, 0), "ub": np.where(is_free, INF, 10)}
    return with_data(program(data, slopes=abs(q) + 1, curvatures=P.diagonal() / 2), data)


def plain_least_squares(rng, free=0.0):
    n = order(rng)
    C = np.r_[integers(rng, -3, 3, (rng.integers(1, 6), n)), np.eye(n)]
    d = (C @ rng.uniform(-3, 13, n) + rng.normal(size=len(C))).round(2)
    is_free = rng.random(n) < free
    data = {"C": C, "d": d, "lb": np.where(is_free, -INF, 0), "ub": np.where(is_free, INF, 10)}
    return Case("ls", data, spread=d @ d / 2)


def plain_lcp(rng, free=0.0):
    """A strongly monotone LCP, symmetric or not, which therefore has one solution."""
    n = order(rng)
    skew = integers(rng, -3, 3, (n, n)) * (rng.random() < 0.5)
    M, is_free = definite(rng, n) + skew - skew.T, rng.random(n) < free
    ub = np.where(is_free | (rng.random(n) < 0.5), INF, 10)
    q = -(M @ rng.uniform(-5, 13, n)).round(2)
    return Case("lcp", {"M": M, "q": q, "lb": np.where(is_free, -INF, 0), "ub": ub})


def plain_bounded_qp(rng, free=0.0):
    return plain_program(rng, curved=True, free=free, rows=False)


def plain_objective(rng, free=0.0):
    make = rng.choice([plain_program, plain_bounded_qp, plain_least_squares], p=[0.6, 0.2, 0.2])
    return make(rng, free=free)


# Changes of form that leave the answer as it is.


def moved(problem, shift):
    """Return the problem in the variables x + shift."""
    data = problem.data | {name: problem.data[name] + shift for name in ("lb", "ub")}
    if "A" in data:
        data |= {name: data[name] + data["A"] @ shift for name in ("row_lb", "row_ub")}
    if problem.kind == "ls":
        data["d"] = data["d"] + data["C"] @ shift
    elif problem.kind != "lp":
        data["q"] = data["q"] - data["M" if problem.kind == "lcp" else "P"] @ shift
    return replace(problem, data=data, origin=problem.origin + shift)


def in_units(problem, objective, rows, columns):
    """Return the problem in the variables x / columns, with its objective and rows multiplied."""

    def convert(data, objective, rows, columns):
        if problem.kind in ("lp", "qp"):
            data = as_qp(replace(problem, data=data))
            data = rescaled(data, objective, rows[: len(data["A"])], columns)
            return with_data(problem, data).data
        bounds = {"lb": data["lb"] / columns, "ub": data["ub"] / columns}
        if problem.kind == "ls":
            return {"C": objective * data["C"] * columns, "d": objective * data["d"], **bounds}
        return {"M": rows[:, None] * data["M"] * columns, "q": rows * data["q"], **bounds}

    factors = np.float64(objective), rows, columns
    unrounded = {name: exact.rational(array) for name, array in problem.data.items()}
    gain = objective**2 if problem.kind == "ls" else objective
    data = convert(problem.data, *factors)
    if "P" in data:
        data["P"] = (data["P"] + data["P"].T) / 2
    return replace(
        problem,
        data=data,
        meant=convert(unrounded, exact.Rational(objective), *map(exact.rational, factors[1:])),
        slopes=gain * problem.slopes * columns,
        curvatures=gain * problem.curvatures * columns**2,
        spread=gain * problem.spread,
        units=problem.units / columns,
        origin=problem.origin / columns,
    )


def boxed(problem, far):
    """Return the problem with `far` in place of each infinite bound."""
    bounds = {name: np.clip(problem.data[name], -far, far) for name in ("lb", "ub")}
    return replace(problem, data=problem.data | bounds)


def with_square(problem, G, target, weight):
    """Add weight |Gx - target|^2 to an LP or a QP, expanded and without its constant."""
    data = as_qp(problem)
    data |= {"P": data["P"] + 2 * weight * G.T @ G, "q": data["q"] - 2 * weight * target @ G}
    return with_data(problem, data)


def with_slack(problem, G, target, weight):
    """Add the same penalty as weight |s|^2, with the rows Gx - s = target."""
    (k, n), data = G.shape, with_rows(as_qp(problem), G, target, target)
    columns = -np.eye(len(data["A"]))[:, -k:]
    return with_data(
        problem, with_columns(data, columns, 0, -INF, INF, 2 * weight), **padded(problem, n, k)
    )


def padded(problem, n, k):
    """Return the scale of a problem that gains k variables without real costs."""
    fill = {"slopes": 0, "curvatures": 0, "units": 1, "origin": 0}
    return {
        name: np.r_[np.broadcast_to(getattr(problem, name), n), np.full(k, value)]
        for name, value in fill.items()
    }


# The families.


def dispatch(rng, rows=False):
    """Return a dispatch without its demand, and the row and the target that make the demand."""
    n, size = order(rng, 3), 10.0 ** rng.integers(0, 3)
    cost = rng.permutation(30)[:n] + 1 + rng.random(n).round(2) * rng.integers(2) / 2
    capacity = integers(rng, 50, 500, n) * size
    curvature = rng.uniform(1, 20, n) / capacity * (rng.random() < 0.4)
    output = (capacity * rng.uniform(0.2, 0.9, n)).round()
    A = (rng.random((rng.integers(1, 4) * rows, n)) < 0.5) * 1.0
    A[:, 0] = 1
    data = {"P": np.diag(curvature), "q": cost, "lb": np.zeros(n), "ub": capacity, "A": A}
    data |= {
        "row_lb": np.where(rng.random(len(A)) < 0.3, A @ output // 2, -INF),
        "row_ub": A @ output,
    }
    problem = with_data(program(data, slopes=cost, curvatures=curvature / 2, units=size), data)
    return problem, np.ones((1, n)), np.array([(output.sum() * rng.uniform(0.6, 1)).round()])


def soft_demand(rng, penalised, rows=None):
    return penalised(*dispatch(rng, rng.random() < 0.5 if rows is None else rows), weight(rng))


def soft_equations(rng, penalised):
    problem = plain_program(rng, rows=rng.random() < 0.5)
    n = len(problem.data["lb"])
    G = integer_rows(rng, rng.integers(1, min(n, 4)), n)
    return penalised(problem, G, G @ integers(rng, 1, 9, n), weight(rng))


def weighted_rows(rng):
    """Least squares in which heavy rows stand for equations."""
    problem = plain_least_squares(rng, free=0.2)
    data, root = problem.data, np.sqrt(weight(rng))
    n = len(data["lb"])
    G = integer_rows(rng, rng.integers(1, min(n, 4)), n)
    heavy = {
        "C": np.r_[data["C"], root * G],
        "d": np.r_[data["d"], root * G @ rng.uniform(1, 9, n)],
    }
    return replace(problem, data=data | heavy)


def far_origin(rng, plain):
    problem = plain(rng, free=0.15)
    n = len(problem.data["lb"])
    return moved(
        problem, FAR_ORIGIN * (np.ones(n) if rng.random() < 0.5 else integers(rng, -3, 3, n))
    )


def tracking(rng):
    """Follow a wavering target near 1e5, smoothly, within a band and perhaps with ramp limits."""
    n = order(rng, 3)
    target, steps = rng.normal(0, 3, n).round(2), np.diff(np.eye(n), axis=0)
    P = 2 * np.eye(n) + 2 * 10.0 ** rng.integers(0, 5) * steps.T @ steps
    A = steps[: rng.choice([0, min(n - 1, 6)])]
    data = {"P": P, "q": -2 * target, "lb": -integers(rng, 0, 3, n), "ub": integers(rng, 1, 3, n)}
    data |= {"A": A, "row_lb": np.full(len(A), -0.5), "row_ub": np.full(len(A), 0.5)}
    problem = with_data(program(data, spread=target @ target + 1), data)
    return moved(problem, np.full(n, FAR_ORIGIN))


def big_m(rng):
    """Plants that produce only as far as they are open: x <= M y, with y relaxed or fixed."""
    k, M = rng.integers(2, 5), 10.0 ** rng.integers(4, 10)
    cost, capacity = rng.uniform(1, 30, k).round(2), integers(rng, 20, 100, k)
    opening = integers(rng, 10, 1000, k)
    state = rng.choice(["relaxed", "open", "shut"], k)
    state[0] = rng.choice(["relaxed", "open"])
    demand = (capacity[state != "shut"].sum() * rng.uniform(0.2, 0.95)).round()
    curvature = np.r_[rng.uniform(0.01, 0.3, k) * (rng.random() < 0.4), np.zeros(k)]
    data = {
        "P": np.diag(curvature),
        "q": np.r_[cost, opening],
        "A": np.block([[np.eye(k), -M * np.eye(k)], [np.ones(k), np.zeros(k)]]),
        "row_lb": np.r_[np.full(k, -INF), demand],
        "row_ub": np.r_[np.zeros(k), rng.choice([demand, INF])],
        "lb": np.r_[np.zeros(k), state == "open"],
        "ub": np.r_[capacity, state != "shut"],
    }
    return program(data, slopes=np.r_[cost, np.zeros(k)], curvatures=curvature / 2)


def penalty_costs(rng):
    """Each row may be missed at a huge linear cost. In a third of the problems one has to be."""
    problem = plain_program(rng)
    data = as_qp(problem)
    m, n = data["A"].shape
    if rng.random() < 1 / 3:
        data["row_lb"][0], data["row_ub"][0] = 10 * data["A"][0].clip(0).sum() + 1, INF
    misses = np.c_[np.eye(m)[:, data["row_lb"] > -INF], -np.eye(m)[:, data["row_ub"] < INF]]
    data = with_columns(data, misses, weight(rng), 0, rng.choice([INF, 1e9]))
    return with_data(problem, data, **padded(problem, n, misses.shape[1]))


def raw_features(rng, highest_power=3):
    """A regression with an intercept and sign limits, on features that nobody centred or scaled."""
    m = rng.integers(10, 25)
    year, x = 2000.0 + rng.permutation(25)[:m], np.sort(rng.uniform(0, 100, m)).round(1)
    price, area = rng.normal(3e5, 5e4, m).round(-2), rng.normal(120, 30, m).round()
    features = [
        [year**power for power in range(1, rng.integers(1, highest_power + 1) + 1)],
        [x**power for power in range(1, rng.integers(2, 2 * highest_power + 1))],
        [year, price, area, integers(rng, 1, 6, m)],
        [price, (1.19 * price + rng.normal(0, 50, m)).round(), area],
        [1.7e9 + 86400.0 * np.arange(m), area],
    ]
    X = np.transpose(features[rng.integers(len(features))])
    k = X.shape[1]
    signal = (X - X.mean(axis=0)) / X.std(axis=0) @ rng.normal(size=k)
    d = (rng.choice([0, 100, 1e4]) + signal + rng.normal(0, 0.3, m)).round(3)
    sign = np.r_[0, rng.choice([0, 1, 1, -1], k)]
    data = {"C": np.c_[np.ones(m), X], "d": d}
    data |= {"lb": np.where(sign > 0, 0, -INF), "ub": np.where(sign < 0, 0, INF)}
    return Case("ls", data, spread=m * d.var() / 2, units=d.std() / np.r_[1, X.std(axis=0)])


def normal_equations(rng):
    """The same as a QP. Lower powers keep C'C definite in spite of its rounding."""
    problem = raw_features(rng, highest_power=2)
    data = dict(problem.data)
    C, d = data.pop("C"), data.pop("d")
    return replace(problem, kind="qp", data={"P": C.T @ C, "q": -d @ C} | data)


def covariance(rng, n, days):
    """Return the covariance of some returns, written down to 4 to 10 digits, and their means."""
    market = rng.normal(size=(days, 2)) @ rng.normal(0.7, 0.4, (2, n))
    returns = 0.01 * (market + rng.choice([0.1, 1]) * rng.normal(size=(days, n))) + 5e-4
    S, digits = np.cov(returns.T), rng.integers(4, 11)
    rounded = [[float(f"{entry:.{digits}g}") for entry in row] for row in (S + S.T) / 2]
    return np.array(rounded), returns.mean(axis=0)


def portfolio(rng):
    """With fewer days than assets the covariance is singular, so rounding makes it indefinite."""
    few_days = rng.random() < 0.4
    n = rng.integers(3, 6) if few_days else order(rng)
    S, mean = covariance(rng, n, rng.integers(2, n + 1) if few_days else n + rng.integers(2, 30))
    data = {
        "P": 2 * S,
        "q": -mean * rng.choice([0, 0, 0.01]),
        "lb": np.full(n, rng.choice([0, -0.1])),
    }
    data |= {
        "ub": np.full(n, INF),
        "A": np.ones((1, n)),
        "row_lb": np.ones(1),
        "row_ub": np.ones(1),
    }
    if rng.random() < 0.4:
        data = with_rows(data, mean, [np.quantile(mean, 0.6)], [INF])
    return program(data, slopes=abs(data["q"]), curvatures=S.diagonal(), units=0.1)


def far_bounds(rng, plain):
    return boxed(plain(rng, free=0.5), rng.choice([1e9, 1e15]))


def other_units(rng, plain):
    problem, decades = plain(rng), rng.choice([3, 6])
    n = len(problem.data["lb"])
    objective, rows, columns = (10.0 ** rng.integers(-decades, decades + 1, k) for k in (1, n, n))
    if problem.kind == "lcp" and rng.random() < 0.5:
        rows = columns
    return in_units(problem, objective[0], rows, columns)


def nearly_dependent(rng):
    """Two rows that differ by 1e-3 to 1e-9 of their size, and meet at a point inside the box."""
    problem = plain_program(rng, rows=False)
    data, n = as_qp(problem), len(problem.data["lb"])
    first, tilt = integer_rows(rng, 2, n)
    A = np.array([first, first + 2.0 ** -rng.integers(10, 31) * tilt])
    values = A @ integers(rng, 1, 9, n)
    room = [[0, 0], [0, 0]] if rng.random() < 0.5 else [[0, INF], [INF, 0]]
    return with_data(problem, with_rows(data, A, values - room[0], values + room[1]))


def disguised(rng, problem):
    """Return the problem as it is, with a far origin, or in other units."""
    n, way = len(problem.data["lb"]), rng.integers(3)
    if way == 0:
        return moved(problem, np.full(n, FAR_ORIGIN))
    if way == 1:
        rows = len(problem.data.get("A", problem.data["lb"]))
        # Powers of two change no digit, so a singular matrix stays singular.
        return in_units(problem, 1.0, *(2.0 ** rng.integers(-13, 14, k) for k in (rows, n)))
    return problem


def infeasible(rng):
    """A sum of rows contradicts one more, by 0.01 at least, amid penalty costs and far bounds."""
    problem = plain_program(rng, free=0.3)
    data = as_qp(problem)
    signs = np.where(np.isfinite(data["row_ub"]), 1, -1)
    limits = np.where(signs > 0, data["row_ub"], data["row_lb"])
    y = signs * integers(rng, 1, 3, len(signs))
    data = with_rows(data, y @ data["A"], [y @ limits + rng.choice([0.01, 1, 10])], [INF])
    data["q"] = np.where(rng.random(len(data["q"])) < 0.25, weight(rng), data["q"])
    return disguised(rng, boxed(with_data(problem, data), rng.choice([INF, 1e9, 1e15])))


def unbounded(rng):
    """Buying more and selling more changes no row and no penalty, and pays a little.

    It pays enough to stand clear of the rounding of the stored costs, which statuses forgive.
    """
    problem = plain_program(rng)
    data = as_qp(problem)
    m, n = data["A"].shape
    column, price = integers(rng, -3, 3, m), rng.choice([10, 1e3, 1e6])
    costs = [price, -price - rng.choice([0.01, 1])]
    data = with_columns(data, np.c_[column, -column], costs, 0, INF)
    problem = with_data(problem, data, **padded(problem, n, 2))
    if rng.random() < 0.5:
        balance = np.r_[integers(rng, 0, 1, n), 1, -1][None]
        problem = with_square(problem, balance, integers(rng, 0, 100, 1), weight(rng))
    problem = disguised(rng, problem)
    data, ray = as_qp(problem), np.r_[np.zeros(n), np.broadcast_to(problem.units, n + 2)[n:]]
    terms = ray @ (abs(data["q"]) + abs(data["P"]) @ abs(np.clip(0, data["lb"], data["ub"])))
    data["q"] = data["q"].copy()
    data["q"][-1] -= max(data["q"] @ ray + CLEAR_OF_ROUNDING * terms, 0) / ray[-1]
    return with_data(problem, data)


def rounded_limits(rng):
    """Switches fixed at a MIP solver's values, such as -4e-16 for 0, in x <= capacity * switch.

    The switch is a fixed variable, or has been multiplied into a row's limit or into a bound.
    """
    k = rng.integers(2, 6)
    cost, capacity = rng.uniform(1, 30, k).round(2), integers(rng, 20, 100, k)
    on = np.r_[1.0, 0.0, integers(rng, 0, 1, k - 2)]
    noise = rng.choice([-4.4e-16, -2.2e-16, -1.1e-16, 0, 2.2e-16], k)
    demand = on @ capacity if rng.random() < 0.3 else (on @ capacity * rng.uniform(0.3, 1)).round()
    curvature, form = rng.uniform(0.01, 0.3, k) * (rng.random() < 0.4), rng.integers(3)
    data = {"P": np.diag(curvature), "q": cost, "lb": np.zeros(k), "ub": np.full(k, INF)}
    data |= {"A": np.ones((1, k)), "row_lb": np.array([demand]), "row_ub": np.array([demand])}
    plain = program(data, slopes=cost, curvatures=curvature / 2)

    def with_switches(on):
        if form == 0:
            return with_data(plain, data | {"ub": capacity * on})
        if form == 1:
            return with_data(plain, with_rows(data, np.eye(k), np.full(k, -INF), capacity * on))
        linked = with_rows(data, np.eye(k), np.full(k, -INF), np.zeros(k))
        linked = with_columns(linked, np.r_[np.zeros((1, k)), -np.diag(capacity)], 0, on, on)
        return with_data(plain, linked, **padded(plain, k, k))

    return replace(with_switches(on + noise), meant=with_switches(on).data)


def as_lcp(problem):
    """Return the optimality conditions of a QP that has bounds only."""
    data = dict(problem.data)
    return replace(problem, kind="lcp", data={"M": data.pop("P")} | data)


def soft_demand_lcp(rng):
    """Distinct costs make the solution unique, even where the matrix has rank one."""
    return as_lcp(soft_demand(rng, with_square, rows=False))


def stiff_lcp(rng):
    """An LCP, symmetric or not, with stiff springs for some equations."""
    problem, stiffness = plain_lcp(rng, free=0.15), weight(rng)
    data, n = problem.data, len(problem.data["q"])
    G = integers(rng, -1, 1, (rng.integers(1, min(n, 4)), n))
    springs = stiffness * G.T @ G
    stiff = {"M": data["M"] + springs, "q": data["q"] - springs @ integers(rng, 1, 9, n)}
    return replace(problem, data=data | stiff)


def covariance_lcp(rng):
    n = order(rng)
    S, mean = covariance(rng, n, n + rng.integers(2, 30))
    while not exact.is_semidefinite(S):
        S, mean = covariance(rng, n, 10 * n)
    return Case("lcp", {"M": S, "q": -mean, "lb": np.zeros(n), "ub": np.full(n, INF)})


def infeasible_lcp(rng):
    """A monotone LCP with y >= 0, M'y = 0 and q'y < 0, so that y'w < 0 whatever x is."""
    n = order(rng)
    y = np.r_[integers(rng, 0, 2, n - 1), 1]
    across = np.c_[np.eye(n - 1), -y[:-1]]
    skew = integers(rng, -3, 3, (n - 1, n - 1)) * (rng.random() < 0.5)
    springs = np.diag(integers(rng, 0, 1, n - 1)) * weight(rng)
    M = across.T @ (definite(rng, n - 1) + skew - skew.T + springs) @ across
    q = -M @ integers(rng, 0, 9, n)
    q[-1] -= rng.choice([0.25, 1, 10])
    return Case("lcp", {"M": M, "q": q, "lb": np.zeros(n), "ub": np.full(n, INF)})


BUILDERS = {
    "soft demand": partial(soft_demand, penalised=with_square, rows=False),
    "soft demand, rows": partial(soft_demand, penalised=with_square, rows=True),
    "soft demand, slack": partial(soft_demand, penalised=with_slack),
    "soft equations": partial(soft_equations, penalised=with_square),
    "soft equations, slack": partial(soft_equations, penalised=with_slack),
    "weighted rows": weighted_rows,
    "far origin": partial(far_origin, plain=plain_objective),
    "tracking": tracking,
    "big M": big_m,
    "penalty costs": penalty_costs,
    "raw features": raw_features,
    "normal equations": normal_equations,
    "rounded covariance": portfolio,
    "far bounds": partial(far_bounds, plain=plain_objective),
    "units": partial(other_units, plain=plain_objective),
    "nearly dependent": nearly_dependent,
    "infeasible": infeasible,
    "unbounded": unbounded,
    "rounded limits": rounded_limits,
    "LCP soft demand": soft_demand_lcp,
    "LCP stiff": stiff_lcp,
    "LCP far origin": partial(far_origin, plain=plain_lcp),
    "LCP normal equations": lambda rng: as_lcp(normal_equations(rng)),
    "LCP rounded covariance": covariance_lcp,
    "LCP far bounds": partial(far_bounds, plain=plain_lcp),
    "LCP units": partial(other_units, plain=plain_lcp),
    "LCP infeasible": infeasible_lcp,
}


def case(name, seed):
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    return replace(BUILDERS[name](rng), sparse=rng.random() < 0.25)


def grade(name, seed, **options):
    problem = case(name, seed)
    return problem.grade(problem.solve(**options))


FAMILIES = {name: partial(grade, name) for name in BUILDERS}
