"""Random programs with second-order cones, whose status and optimal value are planted.

Their data are small integers times powers of two, so that the planted truth is exact.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from blockpivot import Result
from blockpivot.models import SOCP

VALUE_TOLERANCE = 1e-8
GRADES = ("right", "inexact", "undecided", "missed", "false")
KINDS = (
    "plain",
    "degenerate",
    "scaled",
    "shifted",
    "infeasible",
    "unbounded",
    "weakly_infeasible",
    "unattained",
    "distant",
)


@dataclass
class Planted:
    """`statuses` are the true ones, and `size` is what an error in the `value` is measured by."""

    problem: SOCP
    statuses: tuple[str, ...]
    value: float = np.nan
    size: float = 1.0
    may_be_undecided: bool = False


def grade(case: Planted, result: Result) -> str:
    """An honest lack of an answer is `undecided` where that is allowed, and otherwise `missed`."""
    if result.status not in ("optimal", "infeasible", "unbounded"):
        return "undecided" if case.may_be_undecided else "missed"
    if result.status not in case.statuses or not result.verify():
        return "false"
    if result.status != "optimal":
        return "right"
    if not abs(result.objective - case.value) <= VALUE_TOLERANCE * case.size:
        return "false"
    return "right" if max(result.residuals.values()) <= 1e-13 else "inexact"


def planted(kind: str, seed: int, scale: int = 1) -> Planted:
    rng = np.random.default_rng([KINDS.index(kind), seed])
    if kind in ("weakly_infeasible", "unattained", "distant"):
        return _curved_far_out(kind, rng)
    degenerate = kind == "degenerate" or (kind != "plain" and rng.random() < 0.3)
    n, m = int(rng.integers(2, 16 * scale)), int(rng.integers(0, 10 * scale))
    cones = rng.choice([1, 2, 3, 3, 3, 4, 6, 14], rng.integers(1, 6 * scale))
    density = rng.choice([0.15, 0.4, 1.0])
    A, G, F = (_matrix(rng, rows, n, density) for rows in (m, cones.sum(), rng.integers(n + 1)))
    F *= rng.random() < 0.5
    if degenerate and m > 1:
        A[-1] = A[0]
    x = _integers(rng, n) + (kind == "shifted") * 2.0 ** rng.integers(8, 20) * _integers(rng, n)
    s, z = map(np.concatenate, zip(*(_pair(rng, size, degenerate) for size in cones), strict=True))
    low, high, y = _limits(rng, m, degenerate)
    lb, ub, bound_duals = _limits(rng, n, degenerate)

    if kind == "unbounded":
        ray = np.append(_integers(rng, n - 1), 1)
        drift = np.concatenate([_pair(rng, size, False)[0] for size in cones])
        G[:, -1] += drift - G @ ray
        F[:, -1] -= F @ ray
        for below, above, rate in ((low, high, A @ ray), (lb, ub, ray)):
            below[rate < 0], above[rate > 0] = -np.inf, np.inf
    if kind == "infeasible":  # the duals balance each other, and the first cone then moves away
        s[: cones[0]], z[: cones[0]] = 0, np.eye(cones[0])[0]
        if cones[0] > 1 and rng.random() < 0.5:
            z[1] = 1
        G[0] -= y @ A + z @ G + bound_duals
        s[0] = -(2.0 ** -rng.integers(0, 10))
    P, h = F.T @ F, s - G @ x
    q = y @ A + z @ G + bound_duals - P @ x
    if kind == "unbounded":
        q[-1] -= q @ ray + 1
    value = x @ (P @ x / 2 + q)
    size = 1 + abs(x @ P @ x) * 1e-6 + abs(q) @ np.minimum(abs(x), 4 + 1e-6 * abs(x))

    spread = 12 if kind == "scaled" or (kind != "plain" and rng.random() < 0.2) else 0
    columns, rows, blocks, (cost,) = (
        2.0 ** rng.integers(-spread, spread + 1, count) for count in (n, m, len(cones), 1)
    )
    blocks = blocks.repeat(cones)
    stored = sp.csr_array if rng.random() < 0.5 else np.asarray
    problem = SOCP(
        cost * q * columns,
        stored(blocks[:, None] * G * columns),
        blocks * h,
        cones,
        P=stored(cost * columns[:, None] * P * columns),
        A=stored(rows[:, None] * A * columns),
        row_lb=rows * (A @ x + low),
        row_ub=rows * (A @ x + high),
        lb=(x + lb) / columns,
        ub=(x + ub) / columns,
    )
    if kind in ("infeasible", "unbounded"):
        return Planted(problem, (kind,))
    return Planted(problem, ("optimal",), cost * value, cost * size)


def _integers(rng: np.random.Generator, shape: int | tuple[int, int]) -> np.ndarray:
    return rng.integers(-4, 5, shape).astype(float)


def _matrix(rng: np.random.Generator, rows: int, columns: int, density: float) -> np.ndarray:
    return _integers(rng, (rows, columns)) * (rng.random((rows, columns)) < density)


def _pair(rng: np.random.Generator, size: int, degenerate: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return a slack and a dual in one cone, orthogonal to each other."""
    v = _integers(rng, max(size - 2, 0))
    edge = np.concatenate([[v @ v + 1, v @ v - 1], 2 * v])[:size] / 8  # exactly on the boundary
    inside, zero = np.append(abs(edge[0]) + 1, edge[1:]), np.zeros(size)
    pairs = [(inside, zero), (zero, inside), (zero, zero)][: 2 + degenerate]
    if size > 1:
        opposite = np.append(edge[0], -edge[1:]) * rng.integers(1, 4)
        pairs += 2 * [(edge, opposite)] + degenerate * [(edge, zero), (zero, edge)]
    return pairs[rng.integers(len(pairs))]


def _limits(rng: np.random.Generator, count: int, degenerate: bool) -> tuple[np.ndarray, ...]:
    """Return lower and upper limits on values of zero, and duals that suit them."""
    low, high = (
        sign * rng.choice([0, 1, 3, np.inf, np.inf, np.inf], count) for sign in (-1.0, 1.0)
    )
    duals = rng.integers(1 - degenerate, 4, count) * np.where(low == 0, 1.0, -1.0 * (high == 0))
    return low, high, duals


def _curved_far_out(kind: str, rng: np.random.Generator) -> Planted:
    """The cone states uv >= w^2 with u, v >= 0, in variables that a shear may mix."""
    G = np.array([[1.0, 1, 0], [1, -1, 0], [0, 0, 2]])
    shear = np.eye(3) + np.triu(_integers(rng, (3, 3)), 1) * (rng.random() < 0.5)
    w = 2.0 ** rng.integers(-4, 5)
    if kind == "distant":  # the least u with v = 1 and a large w
        w, q = 2.0 ** rng.integers(4, 22), np.array([1.0, 0, 0])
        lower, upper = [-np.inf, 1, w], [np.inf, 1, np.inf]
        truth = ("optimal",), w * w, w * w
    else:
        q = np.array([0, 1.0, 0])
        lower, upper = [-np.inf, -np.inf, w], [np.inf, np.inf if kind == "unattained" else 0, w]
        truth = (() if kind == "unattained" else ("infeasible",)), np.nan, 1.0
    problem = SOCP(q @ shear, G @ shear, np.zeros(3), [3], A=shear, row_lb=lower, row_ub=upper)
    return Planted(problem, *truth, may_be_undecided=True)
