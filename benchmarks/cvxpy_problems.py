"""Convex QPs, LPs and models with cones as CVXPY's users write them, for cvxpy_race.py.

Each takes a random generator and a scale, and returns its cost and its constraints. The work that
it asks for grows about in proportion to the scale, or faster.
"""

from math import sqrt

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

MODELS, CONE_MODELS = {}, {}


def model(build):
    MODELS[build.__name__] = build
    return build


def cone_model(build):
    CONE_MODELS[build.__name__] = build
    return build


def sparse_normal(rng, rows, columns, density=0.15):
    shape = rows, columns
    return sp.random_array(
        shape, density=density, rng=rng, data_sampler=rng.standard_normal
    ).tocsc()


def samples(rng, count, features):
    """Return features, and responses to some of them with heavy-tailed noise."""
    X = rng.standard_normal((count, features))
    truth = rng.standard_normal(features) * (rng.random(features) < 0.3)
    return X, X @ truth + rng.standard_t(3, count)


def daily_returns(rng, days, assets):
    market = rng.standard_t(5, (days, 5)) @ rng.normal(0.4, 0.4, (5, assets))
    return (
        0.006 * market + 0.01 * rng.standard_t(5, (days, assets)) + rng.normal(4e-4, 3e-4, assets)
    )


def stable_system(rng, states, inputs):
    drift = np.eye(states) + 0.1 * rng.standard_normal((states, states))
    radius = abs(np.linalg.eigvals(drift)).max()
    return 0.99 * drift / radius, rng.standard_normal((states, inputs))


# Statistics and learning


@model
def nnls(rng, scale):
    features = int(80 * sqrt(scale))
    (X, y), w = samples(rng, 2 * features, features), cp.Variable(features)
    return cp.sum_squares(X @ w - y), [w >= 0]


@model
def lasso_tall(rng, scale):
    features = 10 * scale
    X, w = sparse_normal(rng, 100 * features, features), cp.Variable(features)
    truth = rng.standard_normal(features) * (rng.random(features) < 0.5) / sqrt(features)
    y = X @ truth + rng.standard_normal(100 * features)
    return cp.sum_squares(X @ w - y) + abs(X.T @ y).max() / 5 * cp.norm1(w), []


@model
def elastic_net_wide(rng, scale):
    count = int(50 * sqrt(scale))
    (X, y), w, intercept = samples(rng, count, 8 * count), cp.Variable(8 * count), cp.Variable()
    penalty = 0.5 * cp.norm1(w) + 0.05 * cp.sum_squares(w)
    return cp.sum_squares(X @ w + intercept - y) / (2 * count) + penalty, []


@model
def least_absolute(rng, scale):
    X, y = samples(rng, 400 * scale, 15)
    return cp.norm1(X @ cp.Variable(15) - y), []


@model
def svm_sparse(rng, scale):
    features, count = 8 * scale, 800 * scale
    labels, X = np.repeat([1.0, -1.0], count // 2), sparse_normal(rng, count, features).tocoo()
    X.data = X.data / sqrt(features) + labels[X.row] / features
    w = cp.Variable(features)
    return cp.sum_squares(w) + cp.sum(cp.pos(1 - cp.multiply(labels, X.tocsc() @ w))), []


@model
def svm_l1(rng, scale):
    count = 250 * scale
    (X, y), w, offset = samples(rng, count, 20), cp.Variable(20), cp.Variable()
    hinges = cp.pos(1 - cp.multiply(np.sign(y), X @ w - offset))
    return cp.sum(hinges) / count + 0.02 * cp.norm1(w), []


@model
def convex_regression(rng, scale):
    count = int(40 * sqrt(scale))
    points = rng.uniform(-1, 1, (count, 2))
    seen = (points**2).sum(axis=1) + rng.normal(0, 0.1, count)
    heights, slopes = cp.Variable(count), cp.Variable((count, 2))
    here, there = np.nonzero(~np.eye(count, dtype=bool))
    rises = cp.sum(cp.multiply(slopes[here], points[there] - points[here]), axis=1)
    return cp.sum_squares(heights - seen), [heights[there] >= heights[here] + rises]


# Signals


@model
def trend_filter(rng, scale):
    prices, trend = rng.normal(0, 0.012, 1000 * scale).cumsum(), cp.Variable(1000 * scale)
    return cp.sum_squares(prices - trend) / 2 + 50 * cp.norm1(cp.diff(trend, 2)), []


@model
def image_denoising(rng, scale):
    side = int(30 * sqrt(scale))
    patches = np.kron(rng.random((5, 5)), np.ones((side // 5, side // 5)))
    seen, image = patches + rng.normal(0, 0.1, (side, side)), cp.Variable((side, side))
    variation = sum(cp.sum(cp.abs(cp.diff(image, axis=axis))) for axis in (0, 1))
    return cp.sum_squares(image - seen) / 2 + 0.1 * variation, []


@model
def basis_pursuit(rng, scale):
    count = int(50 * sqrt(scale))
    sensing, signal = rng.standard_normal((count, 4 * count)), cp.Variable(4 * count)
    measured = sensing[:, : count // 6] @ rng.standard_normal(count // 6)
    return cp.norm1(signal), [sensing @ signal == measured]


@model
def minimax_filter(rng, scale):
    taps = int(20 * sqrt(scale))
    passed, stopped = np.linspace(0, 1, 8 * taps), np.linspace(1 + 6 / taps, np.pi, 12 * taps)
    frequencies = np.append(passed, stopped)
    response = np.cos(np.outer(frequencies, np.arange(taps))) @ cp.Variable(taps)
    return cp.norm_inf(response - (frequencies <= 1)), []


# Finance


@model
def markowitz(rng, scale):
    assets = 40 * scale
    returns, w = daily_returns(rng, 2 * assets, assets), cp.Variable(assets)
    mean, variance = returns.mean(axis=0), cp.quad_form(w, cp.psd_wrap(np.cov(returns.T)))
    return 252 * variance, [cp.sum(w) == 1, w >= 0, w <= 0.1, mean @ w >= np.quantile(mean, 0.7)]


@model
def factor_portfolio(rng, scale):
    factors, assets = 4 * scale, 400 * scale
    loadings, w = sparse_normal(rng, assets, factors, 0.5), cp.Variable(assets)
    own_risks = np.sqrt(rng.random(assets) * sqrt(factors))
    variance = cp.sum_squares(loadings.T @ w) + cp.sum_squares(cp.multiply(own_risks, w))
    return variance - rng.standard_normal(assets) @ w, [cp.sum(w) == 1, w >= 0]


@model
def long_short_turnover(rng, scale):
    assets = 100 * scale
    loadings, held = rng.normal(0, 0.05, (assets, 20)), rng.normal(0, 1 / assets, assets)
    w, own_risks = cp.Variable(assets), rng.uniform(0.1, 0.4, assets)
    variance = cp.sum_squares(loadings.T @ w) + cp.sum_squares(cp.multiply(own_risks, w))
    cost = 5 * variance - rng.normal(0, 0.03, assets) @ w + 0.002 * cp.norm1(w - held)
    sectors = np.eye(10)[rng.integers(10, size=assets)].T
    limits = [cp.sum(w) == 0, cp.norm1(w) <= 2, cp.norm1(w - held) <= 1]
    return cost, [*limits, cp.abs(sectors @ w) <= 0.05]


@model
def cvar(rng, scale):
    days, assets = 250 * scale, int(20 * sqrt(scale))
    returns, w, threshold = daily_returns(rng, days, assets), cp.Variable(assets), cp.Variable()
    tail = cp.sum(cp.pos(-returns @ w - threshold)) / (0.05 * days)
    return threshold + tail, [cp.sum(w) == 1, w >= 0]


# Control and estimation


@model
def control(rng, scale):
    states, inputs, steps = 6 * scale, 3 * scale, 10
    A, B = stable_system(rng, states, inputs)
    x, u = cp.Variable((states, steps + 1)), cp.Variable((inputs, steps))
    weights = np.sqrt(10 * rng.random((states, 1)) * (rng.random((states, 1)) < 0.7))
    motion = [x[:, 1:] == A @ x[:, :-1] + B @ u, x[:, 0] == rng.uniform(-0.8, 0.8, states)]
    cost = cp.sum_squares(cp.multiply(weights, x)) + 0.1 * cp.sum_squares(u)
    return cost, [*motion, cp.abs(x) <= 1.5, cp.abs(u) <= 0.1]


@model
def mpc_long(rng, scale):
    steps, (A, B) = 30 * scale, stable_system(rng, 12, 4)
    x, u = cp.Variable((12, steps + 1)), cp.Variable((4, steps))
    wanted = np.outer(rng.standard_normal(12), np.sin(np.arange(steps + 1) / 10))
    motion = [x[:, 1:] == A @ x[:, :-1] + B @ u, x[:, 0] == 0]
    limits = [cp.abs(u) <= 0.3, cp.abs(cp.diff(u, axis=1)) <= 0.05, cp.abs(x) <= 2]
    return cp.sum_squares(x - wanted) + 0.1 * cp.sum_squares(u), motion + limits


@model
def robust_smoother(rng, scale):
    steps = 200 * scale
    A, B = np.kron([[1, 0.05], [0, 0.99]], np.eye(2)), np.kron([[0.00125], [0.05]], np.eye(2))
    path = rng.normal(0, 0.003, (2, steps)).cumsum(axis=1).cumsum(axis=1)
    seen = path + rng.standard_t(2, (2, steps))
    x, force = cp.Variable((4, steps)), cp.Variable((2, steps - 1))
    cost = cp.sum_squares(force) + cp.sum(cp.huber(x[:2] - seen))
    return cost, [x[:, 1:] == A @ x[:, :-1] + B @ force]


# Others


@model
def random_qp(rng, scale):
    n = 20 * scale
    root, A, x = sparse_normal(rng, n, n), sparse_normal(rng, 10 * n, n), cp.Variable(n)
    limits = A @ rng.standard_normal(n) + rng.random(10 * n)
    P = cp.psd_wrap(root @ root.T + 0.01 * sp.eye_array(n))
    return cp.quad_form(x, P) / 2 + rng.standard_normal(n) @ x, [A @ x <= limits]


@model
def optimal_transport(rng, scale):
    sites = int(50 * sqrt(scale))
    costs = ((rng.random((sites, 1, 2)) - rng.random((sites, 2))) ** 2).sum(axis=2)
    plan = cp.Variable((sites, sites), nonneg=True)
    supply, demand = rng.dirichlet(np.full(sites, 5), 2)
    balance = [cp.sum(plan, axis=1) == supply, cp.sum(plan, axis=0) == demand]
    return cp.sum(cp.multiply(costs, plan)), balance


# Second-order cones


@cone_model
def risk_limit(rng, scale):
    assets = 50 * scale
    loadings, w = rng.normal(0, 0.05, (assets, 10)), cp.Variable(assets)
    risk = cp.norm(cp.hstack([loadings.T @ w, cp.multiply(rng.uniform(0.1, 0.4, assets), w)]))
    return -rng.normal(0.05, 0.03, assets) @ w, [risk <= 0.08, cp.sum(w) == 1, w >= 0]


@cone_model
def variance_by_a_cone(rng, scale):
    assets = 20 * scale
    root = np.linalg.cholesky(252 * np.cov(daily_returns(rng, 3 * assets, assets).T))
    w, deviation = cp.Variable(assets), cp.Variable(nonneg=True)
    return cp.square(deviation), [cp.SOC(deviation, root.T @ w), cp.sum(w) == 1, w >= 0]


@cone_model
def group_lasso(rng, scale):
    groups = 10 * scale
    (X, y), w = samples(rng, 200, 5 * groups), cp.Variable((groups, 5))
    loss = cp.sum_squares(X @ cp.vec(w, order="C") - y) / 400
    return loss + 0.5 * cp.sum(cp.norm(w, axis=1)), []


@cone_model
def isotropic_denoising(rng, scale):
    side = int(20 * sqrt(scale))
    blocks = np.kron(rng.random((5, 5)), np.ones((side // 5, side // 5)))
    noisy, image = blocks + rng.normal(0, 0.1, (side, side)), cp.Variable((side, side))
    return cp.sum_squares(image - noisy) / 2 + 0.1 * cp.tv(image), []


@cone_model
def soft_landing(rng, scale):
    steps = 30 * scale
    dt, gravity = 30 / steps, np.tile([0, 0, 1.0], (steps, 1))
    place, speed, thrust = (cp.Variable((count, 3)) for count in (steps + 1, steps + 1, steps))
    return dt * cp.sum(cp.norm(thrust, axis=1)), [
        speed[1:] == speed[:-1] + dt * (thrust - gravity),
        place[1:] == place[:-1] + dt * (speed[1:] + speed[:-1]) / 2,
        place[0] == [40, 30, 100],
        speed[0] == [-6, 2, -5],
        place[steps] == 0,
        speed[steps] == 0,
        cp.norm(thrust, axis=1) <= 2,
        place[:, 2] >= 0.5 * cp.norm(place[:, :2], axis=1),
    ]


@cone_model
def robust_lp(rng, scale):
    n, m = 10 * scale, 20 * scale
    A, x = rng.standard_normal((m, n)), cp.Variable(n)
    errors = cp.multiply(rng.random((m, n)), cp.reshape(x, (1, n), order="C"))
    worst = A @ x + 0.1 * cp.norm(errors, axis=1)
    return rng.standard_normal(n) @ x, [worst <= 1 + rng.random(m), cp.abs(x) <= 5]


@cone_model
def square_root_lasso(rng, scale):
    features = int(40 * sqrt(scale))
    (X, y), w = samples(rng, 2 * features, features), cp.Variable(features)
    return cp.norm(X @ w - y) + 1.5 * cp.norm1(w), []


@cone_model
def market_impact(rng, scale):
    assets = 50 * scale
    loadings, w = rng.normal(0, 0.05, (assets, 10)), cp.Variable(assets)
    risk = cp.sum_squares(loadings.T @ w) + 0.04 * cp.sum_squares(w)
    impact = cp.sum(cp.abs(w - 1 / assets) ** 1.5)
    return 5 * risk + 0.1 * impact - rng.normal(0.05, 0.03, assets) @ w, [cp.sum(w) == 1, w >= 0]


@cone_model
def facility_location(rng, scale):
    towns, depots = 100 * scale, cp.Variable((10, 2))
    served = depots[rng.integers(10, size=towns)] - rng.random((towns, 2))
    return cp.sum(cp.norm(served, axis=1)) + 3 * cp.sum(cp.norm(cp.diff(depots), axis=1)), []
