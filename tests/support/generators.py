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


def plant(rng, M, lb, ub, degenerate=0.0):
    """Return q and a solution; `degenerate` is the share of active bounds with a zero w."""
    n = M.shape[0]
    lb, ub = np.broadcast_to(lb, n), np.broadcast_to(ub, n)
    x = np.clip(rng.integers(-4, 5, n), lb, ub).astype(float)
    size = rng.integers(1, 4, n) * (rng.random(n) >= degenerate) * (abs(M.diagonal()) + 1e-3)
    w = np.where(x == lb, size, np.where(x == ub, -size, 0.0))
    return w - M @ x, x
