"""Seeded degenerate, singular and badly scaled problems, each graded by an independent answer.

The truth comes from the problem in its own small integers. The solver sees it in other units.
"""

import numpy as np
import scipy.sparse as sp

import blockpivot as bp
from support import exact
from support.bilevel import by_enumeration, random_linear
from support.frames import limit_load, random_plan
from support.generators import mixed_bounds, random_program, rescaled, small_problem
from support.truth import enumerate_solutions, highs, true_status

RIGHT, UNDECIDED, FALSE = "right", "undecided", "false"
CLAIMS = ("optimal", "locally_optimal", "infeasible", "unbounded", "collapse")
LIMIT = {"time_limit": 30}
MATRICES = (
    "definite",
    "semidefinite",
    "unsymmetric",
    "monotone",
    "triangular",
    "indefinite",
    "general",
)


def grade(result, is_right):
    if result.status not in CLAIMS:
        return "hang" if result.status == "time_limit" else UNDECIDED
    return RIGHT if is_right() and result.verify() else FALSE


def units(rng, seed, count):
    """A third of the problems keep their units; the others get factors up to 1e3 or 1e8."""
    return 10.0 ** (rng.uniform(-1, 1, count) * (0, 3, 8)[seed % 3])


def stored(rng, matrix):
    return sp.csr_array(matrix) if rng.random() < 0.3 else matrix


def has_solution(M, q, lb, ub):
    """Enumeration meets a singular piece at one point only, so LPs have the last word."""
    if enumerate_solutions(M, q, lb, ub):
        return True
    signs = np.where(np.isinf(ub), -q, -np.inf), np.where(np.isinf(lb), -q, np.inf)
    if highs(0 * q, M, *signs, lb, ub) == np.inf:
        return False
    for sides in np.array(list(np.ndindex(*[3] * len(q)))) - 1:
        held = np.where(sides < 0, lb, ub)
        if np.isfinite(held[sides != 0]).all() and not ((lb == ub) & (sides == 0)).any():
            rows = np.where(sides > 0, -np.inf, -q), np.where(sides < 0, np.inf, -q)
            box = np.where(sides, held, lb), np.where(sides, held, ub)
            if highs(0 * q, M, *rows, *box) < np.inf:
                return True
    return False


def solves(M, q, lb, ub, x):
    return abs(x - np.clip(x - (M @ x + q), lb, ub)).max() <= 1e-7 * (1 + abs(x).max()) < 10


def lcp(seed):
    rng, kind = np.random.default_rng([seed, 1]), MATRICES[seed % len(MATRICES)]
    M, q, lb, ub = small_problem(seed, kind, integer=True)
    s = units(rng, seed, len(q))
    rows = s if rng.random() < 0.7 else units(rng, seed, len(q))
    result = bp.solve_lcp(
        stored(rng, rows[:, None] * M * s), rows * q, lb=lb / s, ub=ub / s, **LIMIT
    )
    if result.status == "optimal":
        return grade(result, lambda: solves(M, q, lb, ub, s * result.x))
    return grade(result, lambda: result.status == "infeasible" and not has_solution(M, q, lb, ub))


def is_minimum(program, x):
    """A feasible point of a convex QP is optimal if no feasible point is lower on its tangent."""
    p, size = dict(program), 1 + abs(x).max()
    gradient, values = p.pop("P") @ x + p.pop("q"), np.r_[x, p["A"] @ x]
    lower, upper = np.r_[p["lb"], p["row_lb"]], np.r_[p["ub"], p["row_ub"]]
    if np.maximum(lower - values, values - upper).max() > 1e-7 * size or size > 1e8:
        return False
    near = {"lb": np.maximum(p["lb"] - x, -1), "ub": np.minimum(p["ub"] - x, 1)}
    rows = {
        "row_lb": np.minimum(p["row_lb"] - p["A"] @ x, 0),
        "row_ub": np.maximum(p["row_ub"] - p["A"] @ x, 0),
    }
    return -1e-6 * size <= highs(gradient, p["A"], **rows, **near) < np.inf


def has_least_value(problem, x, reported):
    """Are the value at x and the reported one both the exact minimum? The costs are of size 1."""
    best = problem.solve().value
    values = problem.value(exact.rational(x)), reported
    return best is not None and all(abs(value - best) <= 1e-6 * (1 + abs(best)) for value in values)


def program(seed, curved):
    rng = np.random.default_rng([seed, 2])
    data = random_program(rng, curved)
    if rng.random() < 0.3:
        again = np.tile(np.arange(len(data["A"])), 2)
        data |= {name: data[name][again] for name in ("A", "row_lb", "row_ub")}
    weight, rows, columns = (units(rng, seed, count) for count in (1, *data["A"].shape))
    given = rescaled(data, weight[0], rows, columns)
    result = bp.solve_qp(**given | {name: stored(rng, given[name]) for name in "PA"}, **LIMIT)
    if result.status == "optimal":
        x, value = columns * result.x, result.objective / weight[0]
        return grade(
            result, lambda: is_minimum(data, x) and has_least_value(exact.Program(**data), x, value)
        )
    return grade(result, lambda: result.status == true_status(**data))


def least_squares(seed):
    rng = np.random.default_rng([seed, 3])
    m, n, rank = rng.integers(1, 9, 3)
    C = (rng.integers(-2, 3, (m, rank)) @ rng.integers(-1, 2, (rank, n))).astype(float)
    d, (lb, ub), s = rng.integers(-3, 4, m).astype(float), mixed_bounds(rng, n), units(rng, seed, n)
    result = bp.least_squares(stored(rng, C * s), d, lb=lb / s, ub=ub / s, **LIMIT)
    problem = exact.Program.of_least_squares(C, d, lb, ub)
    return grade(
        result,
        lambda: (
            solves(C.T @ C, -d @ C, lb, ub, s * result.x)
            and has_least_value(problem, s * result.x, result.objective)
        ),
    )


def nonlinear(seed):
    """A convex function on a ball and a box, with a planted solution that may be degenerate."""
    from scipy.optimize import Bounds, NonlinearConstraint

    rng = np.random.default_rng([seed, 4])
    n = rng.integers(1, 6)
    best, price = rng.integers(1, 4, n) / 2, rng.integers(0, 3)
    held, weight = rng.integers(0, 3, n), units(rng, seed, 1)[0]
    slope = -np.exp(best) - 2 * price * best + (held == 2)
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, best @ best, jac=lambda x: 2 * x)
    result = bp.minimize(
        lambda x: weight * (np.exp(x).sum() + slope @ x),
        rng.uniform(0, 3, n),
        jac=lambda x: weight * (np.exp(x) + slope),
        bounds=Bounds(np.where(held, best, -np.inf), np.inf),
        constraints=ball,
        **LIMIT,
    )
    least = np.exp(best).sum() + slope @ best
    return grade(
        result,
        lambda: (
            result.x is not None
            and abs(result.x - best).max() < 1e-4
            and abs(result.objective / weight - least) <= 1e-6 * (1 + abs(least))
        ),
    )


def bilevel(seed):
    problem = random_linear(seed, 2, 2, 3, coupling=seed % 3, integers=True)
    result, expected = bp.solve(problem, **LIMIT), by_enumeration(problem)
    if result.status == "optimal":
        return grade(result, lambda: abs(result.objective - expected) < 1e-6)
    return grade(result, lambda: result.status == "infeasible" and expected == np.inf)


def frame(seed):
    plan = random_plan(seed, spread=False)
    result = bp.pushover(plan.frame(), **LIMIT)
    return grade(result, lambda: abs(result.load_factor / limit_load(plan) - 1) < 1e-7)


# Each class, and its share of a hundred problems.
CLASSES = {
    "LCP": (lcp, 35),
    "LP": (lambda seed: program(seed, False), 22),
    "QP": (lambda seed: program(seed, True), 25),
    "least squares": (least_squares, 14),
    "nonlinear": (nonlinear, 2),
    "bilevel": (bilevel, 1),
    "frame": (frame, 1),
}
