"""Every method against a planted solution, on every class of problem that it accepts."""

from functools import cache
from itertools import islice

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

import blockpivot as bp
from blockpivot.models import LCP, LP, QP, LeastSquares
from blockpivot.solvers.registry.engine_methods import ENGINE_METHODS
from blockpivot.solvers.registry.textbook_methods import OPERATOR_METHODS, TEXTBOOK_METHODS
from blockpivot.solvers.textbook.interior.crossover import ScaledLP

# These only creep towards an LP's solution, so they are held to a share of all problems together.
CREEPING = {"von_neumann", "weight_reduction", "optimal_pair", "p_coordinate"}


def matrix(kind, rng, n):
    root, skew, positive = rng.normal(size=(n, n)), rng.normal(size=(n, n)), rng.random((n, n))
    return {
        "definite": root @ root.T + np.eye(n),
        "semidefinite": root[:, : n // 2] @ root[:, : n // 2].T,
        "K": np.diag(positive.sum(axis=1) + 0.1) - positive,
        "symmetric K": sp.diags_array([-1, 2.2, -1], offsets=[-1, 0, 1], shape=(n, n)),
        "P": root @ root.T + np.eye(n) + skew - skew.T,
        "diagonal": np.diag(rng.uniform(0.1, 5, n)),
        "zero": np.zeros((n, n)),
    }[kind]


def planted_limits(rng, values, style):
    """Return limits around values, and duals that they allow."""
    n = len(values)
    side = rng.choice({"lower": [0, 1], "box": [-1, 0, 1], "equal": [1]}[style], n)
    lower, upper = np.where(side > 0, values, values - 2), np.where(side < 0, values, values + 2)
    duals = side * rng.uniform(0.5, 2, n)
    if style == "box":
        lower[(rng.random(n) < 0.3) & (side <= 0)] = -np.inf
        upper[(rng.random(n) < 0.3) & (side >= 0)] = np.inf
    if style == "equal":
        return values, values, rng.normal(size=n)
    return lower, upper + (np.inf if style == "lower" else 0), duals


def planted(kind, bounds, rows, seed):
    """Return a problem, and a test of whether a result is its solution."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(4, 9))
    x = rng.normal(size=n)
    lb, ub, w = planted_limits(rng, x, bounds)
    if kind == "least squares":
        C = rng.normal(size=(2 * n, n))
        return LeastSquares(
            C, C @ (x - np.linalg.solve(C.T @ C, w)), lb=lb, ub=ub
        ), lambda r: r.x == approx(x, abs=1e-6)
    M = matrix(kind, rng, n)
    if rows is None:
        return LCP(M, w - M @ x, lb=lb, ub=ub), lambda r: r.w == approx(w, abs=1e-6)
    count, style = rows
    A = rng.uniform(0.5, 2, (1, n)) if count == "sum" else rng.normal(size=(count, n))
    row_lb, row_ub, y = planted_limits(rng, A @ x, style)
    q = w + y @ A - M @ x
    problem = QP(M, q, A=A, row_lb=row_lb, row_ub=row_ub, lb=lb, ub=ub)
    return problem, lambda r: r.objective == approx(x @ (M @ x / 2 + q), abs=1e-7)


def planted_fit(split, seed):
    rng = np.random.default_rng(seed)
    C, signs = rng.normal(size=(12, 3)), rng.choice([-1.0, 1.0], 12)
    C[0] = -(signs[3:] @ C[3:]) / 0.5  # with the dual 0.5 on it, and 0 on the next two
    r = np.append(np.zeros(3), signs[3:] * rng.uniform(1, 2, 9))
    d, eye = C @ rng.normal(size=3) + r, np.eye(12)
    if split:
        limits = {"row_lb": d, "row_ub": d, "lb": np.repeat([-np.inf, 0], [3, 24])}
        problem = LP(np.repeat([0, 1], [3, 24]), A=np.hstack([C, eye, -eye]), **limits)
    else:
        problem = LP(
            np.repeat([0, 1], [3, 12]), A=np.block([[C, -eye], [-C, -eye]]), row_ub=np.append(d, -d)
        )
    return problem, lambda result: result.objective == approx(abs(r).sum())


BOUNDS = ("lower", "box")
CLASSES = {
    **{
        f"{kind}, {bounds}": lambda seed, kind=kind, bounds=bounds: planted(
            kind, bounds, None, seed
        )
        for kind in ("definite", "semidefinite", "K", "symmetric K", "P", "least squares")
        for bounds in BOUNDS
    },
    **{
        f"{kind}, {bounds}, {rows}": lambda seed, k=kind, b=bounds, r=rows: planted(k, b, r, seed)
        for kind in ("definite", "diagonal", "zero")
        for bounds in BOUNDS
        for rows in (("sum", "equal"), (1, "box"), (3, "equal"), (4, "box"))
    },
    "fit": lambda seed: planted_fit(False, seed),
    "split fit": lambda seed: planted_fit(True, seed),
}
PER_CLASS = 3


@cache
def drawn(kind, seed):
    """Return a problem, the test of its solution, and the methods that accept it."""
    problem, is_right = CLASSES[kind](seed)
    return problem, is_right, bp.methods(problem)


CASES = [(kind, method) for kind in CLASSES for method in drawn(kind, 0)[2]]


def test_every_method_is_crossed():
    assert {method for _, method in CASES} == {*ENGINE_METHODS, *TEXTBOOK_METHODS}


@pytest.mark.parametrize(("kind", "method"), [case for case in CASES if case[1] not in CREEPING])
def test_planted_solutions(kind, method):
    solved, tried = count_solved(kind, method)
    assert solved == tried == PER_CLASS


@pytest.mark.parametrize("method", sorted(CREEPING))
def test_the_von_neumann_family_leads_pivots_to_half_of_the_solutions(method):
    solved, tried = np.sum([count_solved(*case) for case in CASES if case[1] == method], axis=0)
    assert solved >= tried / 2


def count_solved(kind, method):
    """Try the first problems of a class that the method accepts; it may refuse some seeds."""
    unsure, solved, tried = method in CREEPING, 0, 0
    accepted = (each for seed in range(200) if method in (each := drawn(kind, seed))[2])
    for problem, is_right, _ in islice(accepted, PER_CLASS):
        result = bp.solve(problem, method=method, max_iter=600 if unsure else None)
        tried += 1
        if not unsure or result.status not in ("failed", "iteration_limit", "inaccurate"):
            assert result.status == "optimal" and result.verify() and is_right(result), tried
            assert not unsure or (result.method == "block_pivoting" and result.iterations > 16)
            solved += 1
    return solved, tried


@pytest.fixture
def own_progress(monkeypatch):
    """Return a function that runs a method on each class of LP, with no block pivots to finish.

    It gives the residual of the optimality conditions at the last point, over that at the start.
    """
    residuals = []

    def record(lp, x, y, z):
        A, b, c = lp.form.A, lp.form.b, lp.form.c
        assert not (x < 0).any() and not (z < 0).any()
        residuals.append(np.linalg.norm([*(A @ x - b), *(y @ A + z - c), c @ x - b @ y]))
        return iter(())

    def residual_after(problem, method, steps):
        residuals.clear()
        bp.solve(problem, method=method, max_iter=steps)
        return residuals[-1]

    def run(method, steps):
        problems = [drawn(kind, 0)[0] for kind, name in CASES if name == method]
        assert len(problems) == 10
        ends = [[residual_after(p, method, most) for p in problems] for most in (steps, 0)]
        return np.divide(*ends)

    monkeypatch.setattr(ScaledLP, "cross_over", record)
    return run


@pytest.mark.parametrize("method", ["plain_primal_dual", "predictor_corrector", "interior_cg"])
def test_interior_point_methods_converge_without_the_pivots(method, own_progress):
    assert (own_progress(method, 30) <= 1e-7).all()


@pytest.mark.parametrize("method", sorted(CREEPING))
def test_the_von_neumann_family_nears_each_solution_without_the_pivots(method, own_progress):
    shares = own_progress(method, 200)
    # The hull form has opposite columns. An exact adjustment may move all the weight to them and
    # leave none on v, which gives no point of the LP. That is the only way not to gain.
    collapsed = ~np.isfinite(shares)
    assert collapsed.sum() <= (3 if method in ("optimal_pair", "p_coordinate") else 0)
    assert (shares[~collapsed] <= 1 / 4).all()


def test_auto_takes_its_rule_for_an_operator_from_the_engines():
    assert OPERATOR_METHODS["auto"].run.__module__.startswith("blockpivot.solvers.engines.")


@pytest.mark.parametrize("method", sorted({*ENGINE_METHODS, *TEXTBOOK_METHODS} - {"auto"}))
def test_max_iter_counts_all_the_work_and_the_result_names_who_finished(method):
    for problem in (drawn(kind, 0)[0] for kind, name in CASES if name == method):
        whole = bp.solve(problem, method=method, max_iter=100)
        if whole.status == "optimal" and whole.iterations:
            break
    else:
        pytest.fail("no problem takes this method an iteration")
    assert (repr(method) in whole.message) == (whole.method != method)
    assert bp.solve(problem, method=method, max_iter=whole.iterations).status == "optimal"
    idle = bp.solve(problem, method=method, max_iter=0)
    assert (idle.status, idle.iterations) == ("iteration_limit", 0)


PLAN = LP([2, 3, 0, 0], A=[[1, 1, -1, 0], [1, 3, 0, -1]], row_lb=[4, 6], row_ub=[4, 6], lb=0)
CONFLICT = LP([1, 1], A=[[1, 1], [1, 2]], row_lb=[3, None], row_ub=[None, 2], lb=0)
SHARES = QP(np.eye(2), [1, 2], A=[[1, 1]], row_lb=1, row_ub=1, lb=0, ub=1)


@pytest.mark.parametrize(
    ("problem", "method", "finisher"),
    [
        *((PLAN, name, "block_pivoting") for name in (*sorted(CREEPING), "interior_cg")),
        *((CONFLICT, name, "simplex") for name in ("primal_simple", "predictor_corrector")),
        (SHARES, "knapsack_block", "pardalos_kovoor"),
    ],
)
def test_a_method_gets_no_credit_for_the_one_that_finishes(problem, method, finisher):
    result = bp.solve(problem, method=method)
    assert result.verify() and result.method == finisher
    assert f"{method!r} was finished by {finisher!r}" in result.message
    for most in (0, result.iterations - 1):
        short = bp.solve(problem, method=method, max_iter=most)
        assert (short.status, short.iterations) == ("iteration_limit", most)


def test_adjustments_count_as_iterations():
    options = {"method": "predictor_corrector", "parameters": {"start_adjustments": 30}}
    assert bp.solve(PLAN, **options).iterations > 30
    assert bp.solve(PLAN, **options, max_iter=30).status == "iteration_limit"


@pytest.mark.parametrize("method", bp.methods(LP([1, 1], A=[[1, 1]], row_lb=1)))
def test_lps_without_an_optimum_are_certified(method, monkeypatch):
    # The hull form cannot show this, so that family uses up its steps before it hands over.
    monkeypatch.setattr("blockpivot.solvers.textbook.interior.von_neumann._MOST_STEPS", 600)
    limit = {"method": method}
    conflict = bp.solve_lp(
        [1, 1], A=[[1, 1], [1, 2]], row_lb=[3, None], row_ub=[None, 2], lb=0, **limit
    )
    assert conflict.status == "infeasible" and conflict.verify()
    if method not in ("block_pivoting", "lemke"):
        ray = bp.solve_lp(
            [-1, 0], A=[[1, -1], [1, 1]], row_lb=[None, 1], row_ub=[1, None], lb=0, **limit
        )
        assert ray.status == "unbounded" and ray.verify()


@pytest.mark.parametrize(
    "method", ["criss_cross", "keller", "bounded_keller", "graves", "safeguarded_block"]
)
def test_singular_lcps_without_a_solution_are_certified(method):
    result = bp.solve_lcp([[1, -1], [-1, 1]], [-1, 0.5], method=method)
    assert result.status == "infeasible" and result.verify()


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (
            LCP([[1, 2], [0, 1]], [1, 1]),
            {"method": "keller"},
            "needs a symmetric positive semidefinite",
        ),
        (LCP([[2, 1], [1, 2]], [1, 1]), {"method": "pang_2"}, "without positive entries"),
        (LCP(np.eye(2), [1, 1], ub=1), {"method": "graves"}, "no upper bounds"),
        (LCP(np.eye(2), [1, 1]), {"method": "helgason"}, "exactly one row"),
        (LCP(np.eye(2), [1, 1]), {"method": "kth_best"}, "nonlinear or bilevel"),
        (LCP(np.eye(2), [1, 1]), {"method": "sor", "parameters": {"p": 1}}, "it has omega"),
        (LCP(np.eye(2), [1, 1]), {"parameters": {"omega": 1}}, "'auto' has no parameters"),
    ],
)
def test_refusals_give_the_reason(problem, options, words):
    with pytest.raises(ValueError, match=words):
        bp.solve(problem, **options)
