"""Seeded random problems."""

import numpy as np
import scipy.sparse as sp


def grid_laplacian(*sides):
    matrix = sp.csr_array((1, 1))
    for side in sides:
        line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
        matrix = sp.kronsum(matrix, line, format="csr")
    return sp.csr_array(matrix)


def bands(values, n):
    half = len(values) // 2
    offsets = range(-half, half + 1)
    return sp.diags_array(np.array(values, float), offsets=offsets, shape=(n, n), format="csr")


def sparse_gram(rng, n, rows, per_row=3):
    factor = sp.random_array((rows, n), density=min(1, per_row / n), rng=rng, format="csr")
    factor.data = rng.normal(size=factor.nnz)
    return sp.csr_array(factor.T @ factor)


def small_matrix(rng, n, kind, integer=False):
    """Return a dense matrix of the named class; integer entries make ties and degeneracy."""

    def draw(*shape):
        return rng.integers(-2, 3, shape).astype(float) if integer else rng.normal(size=shape)

    if kind == "triangular":
        return np.triu(draw(n, n), 1) * 3 + np.eye(n)
    if kind == "indefinite":
        half = draw(n, n)
        return half + half.T
    if kind == "general":
        return draw(n, n)
    singular = kind in ("semidefinite", "monotone")
    factor = draw(rng.integers(0, n + 1) if singular else n, n)
    matrix = factor.T @ factor + (0 if singular else 1 if integer else 0.01) * np.eye(n)
    if kind in ("unsymmetric", "monotone"):
        skew = draw(n, n)
        matrix += 2 * (skew - skew.T)
    return matrix


def mixed_bounds(rng, n):
    """Return bounds with lower, upper, two-sided, free and fixed variables."""
    kind = rng.choice(5, n, p=[0.4, 0.15, 0.25, 0.15, 0.05])
    lb = rng.integers(-2, 2, n) * (rng.random(n) < 0.5).astype(float)
    ub = lb + np.where(kind == 4, 0, rng.integers(1, 4, n))
    lb[(kind == 1) | (kind == 3)] = -np.inf
    ub[(kind == 0) | (kind == 3)] = np.inf
    return lb, ub


def small_problem(seed, kind, integer=None):
    """Return M, q, lb and ub of an LCP that is small enough to enumerate."""
    rng = np.random.default_rng(seed)
    n, integer = rng.integers(1, 6), rng.random() < 0.5 if integer is None else integer
    q = rng.integers(-3, 4, n).astype(float) if integer else rng.normal(size=n)
    return small_matrix(rng, n, kind, integer), q, *mixed_bounds(rng, n)


def plant(rng, M, lb, ub, degenerate=0.0):
    """Return q and a solution; `degenerate` is the share of active bounds with a zero w."""
    n = M.shape[0]
    lb, ub = np.broadcast_to(lb, n), np.broadcast_to(ub, n)
    x = np.clip(rng.integers(-4, 5, n), lb, ub).astype(float)
    size = rng.integers(1, 4, n) * (rng.random(n) >= degenerate) * (abs(M.diagonal()) + 1e-3)
    w = np.where(x == lb, size, np.where(x == ub, -size, 0.0))
    return w - M @ x, x


def random_program(rng, curved):
    """Return the arguments of a small degenerate QP or LP, which may have no solution."""
    n, m = rng.integers(1, 8), rng.integers(1, 7)
    A = rng.integers(-2, 3, (m, n)) * (rng.random((m, n)) < 0.7).astype(float)
    P = small_matrix(rng, n, "semidefinite", integer=True) * curved
    (lb, ub), (row_lb, row_ub) = mixed_bounds(rng, n), mixed_bounds(rng, m)
    q = rng.integers(-3, 4, n).astype(float)
    return {"P": P, "q": q, "A": A, "row_lb": row_lb, "row_ub": row_ub, "lb": lb, "ub": ub}


def planted_program(rng, n, m, curved):
    """Return the arguments of a QP or an LP, and its only solution."""
    A, x = rng.normal(size=(m, n)), rng.normal(size=n)
    P = small_matrix(rng, n, "definite") * curved
    active = rng.permutation(n + m) < (rng.integers(0, n + 1) if curved else n)
    side = active * rng.choice([-1, 1], n + m)
    prices, values = side * rng.uniform(0.5, 2, n + m), np.r_[x, A @ x]
    room = rng.choice([0.5, 2, np.inf], (2, n + m))
    lower, upper = values - np.where(side > 0, 0, room[0]), values + np.where(side < 0, 0, room[1])
    q = prices[:n] + prices[n:] @ A - P @ x
    limits = {"lb": lower[:n], "ub": upper[:n], "row_lb": lower[n:], "row_ub": upper[n:]}
    return {"P": P, "q": q, "A": A, **limits}, x


def rescaled(program, weight, rows, columns):
    return {
        "P": weight * columns[:, None] * program["P"] * columns,
        "q": weight * columns * program["q"],
        "A": rows[:, None] * program["A"] * columns,
        "row_lb": rows * program["row_lb"],
        "row_ub": rows * program["row_ub"],
        "lb": program["lb"] / columns,
        "ub": program["ub"] / columns,
    }


class SoftDispatch:
    """Plants with distinct whole costs, and a demand that is missed at a square penalty."""

    def __init__(self, n, weight):
        rng = np.random.default_rng(n)
        self.cost, self.capacity = 1.0 + rng.permutation(n), 100.0 * rng.integers(50, 500, n)
        self.demand, self.weight = round(0.6 * self.capacity.sum()) + 50, weight
        self.P = np.full((n, n), 2 * weight)
        self.q = self.cost - 2 * weight * self.demand
        order = np.argsort(self.cost)
        cheaper = np.cumsum(self.capacity[order]) - self.capacity[order]
        output = np.clip(self.demand - cheaper, 0, self.capacity[order])
        marginal_cost = self.cost[order][output > 0][-1]
        self.least_cost = self.cost[order] @ output - marginal_cost**2 / (4 * weight)

    def cost_at(self, x):
        return self.cost @ x + self.weight * (x.sum() - self.demand) ** 2
