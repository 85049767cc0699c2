"""Registration, options, statistics and repeated solves."""

import pickle
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

from blockpivot.solvers.reductions.presolve.chain import Chain

RNG = np.random.default_rng(2)
C, D = RNG.standard_normal((30, 20)), RNG.standard_normal(30)


def fit(target=D):
    x = cp.Variable(20)
    return cp.Problem(cp.Minimize(cp.sum_squares(C @ x - target)), [x >= 0]), x


@pytest.mark.parametrize(
    "spelling",
    [
        {"method": "blockpivot"},
        {"solver": "BLOCKPIVOT"},
        {"solver": "blockpivot"},
        {"method": "blockpivot", "solver": "BLOCKPIVOT"},
        {"solver_path": [("BLOCKPIVOT", {"tol": 1e-8})]},
    ],
)
def test_spellings_and_statistics(spelling, assert_kkt):
    problem, _ = fit()
    problem.solve(**spelling)
    assert_kkt(problem)
    stats = problem.solver_stats
    assert stats.solver_name == "BLOCKPIVOT"
    assert stats.solve_time > 0
    assert stats.setup_time > 0
    assert stats.num_iters > 0
    assert stats.extra_stats["status"] == "optimal"
    assert stats.extra_stats["residuals"]["dual"] < 1e-12


def test_registration_leaves_the_default_solver_alone():
    script = """
import sys
import blockpivot
assert "cvxpy" not in sys.modules
import cvxpy as cp

def defaults():
    x = cp.Variable(2)
    objectives = cp.sum_squares(x - 1), cp.sum(x), cp.norm(x - 1)
    problems = [cp.Problem(cp.Minimize(objective), [x >= 0]) for objective in objectives]
    return [problem.get_problem_data(None)[1].solver.name() for problem in problems]

before = defaults()
assert "BLOCKPIVOT" not in cp.installed_solvers()
import blockpivot.bridges.cvxpy
assert "BLOCKPIVOT" in cp.installed_solvers()
assert defaults() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


@pytest.mark.parametrize("method", ["block_pivoting", "lemke"])
@pytest.mark.parametrize("spelling", [{"method": "blockpivot"}, {"solver": "BLOCKPIVOT"}])
def test_choosing_the_method(spelling, method, assert_kkt):
    problem, _ = fit()
    problem.solve(**spelling, blockpivot_method=method)
    assert_kkt(problem)
    assert problem.solver_stats.extra_stats["method"] == method


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"eps_abs": 1e-6}, "'eps_abs'; choose from blockpivot_method, tol, time_limit"),
        ({"blockpivot_method": "simplex"}, "choose from auto"),
        ({"tol": -1}, "tol must be"),
        ({"warm_start": np.zeros(20)}, "warm_start must be True or False"),
        ({"solver": "OSQP"}, "contradicts"),
    ],
)
def test_bad_options(options, text):
    with pytest.raises(ValueError, match=text):
        fit()[0].solve(method="blockpivot", **options)


def test_use_quad_obj(assert_kkt):
    problem, x = fit()
    problem.solve(solver="BLOCKPIVOT", use_quad_obj=True)
    assert_kkt(problem)
    with pytest.raises(cp.SolverError, match="use_quad_obj"):
        cp.Problem(cp.Minimize(x[0]), [x >= 0]).solve(solver="BLOCKPIVOT", use_quad_obj=False)


def test_output_only_when_asked(capsys):
    problem, _ = fit()
    problem.solve(solver="BLOCKPIVOT")
    assert capsys.readouterr().out == ""
    problem.solve(solver="BLOCKPIVOT", verbose=True, bibtex=True, warm_start=False)
    printed = capsys.readouterr().out
    assert "50 rows and 50 variables became 30 and 50" in printed
    assert "on CVXPY's data: optimal" in printed
    assert "@misc{blockpivot" in printed


@pytest.fixture
def starts(monkeypatch, always_presolve):
    """Record the starting points that the engine is given."""
    given, reduce = [], Chain._reduced_context

    def record(chain, context):
        reduced = reduce(chain, context)
        given.append(reduced.start)
        return reduced

    monkeypatch.setattr(Chain, "_reduced_context", record)
    return given


def test_warm_start_is_shared_by_both_spellings_and_can_be_turned_off(starts, assert_kkt):
    target = cp.Parameter(30, value=D)
    problem, x = fit(target)
    problem.solve(solver="BLOCKPIVOT")
    x.value[:] = np.nan
    target.value = 1.01 * D
    problem.solve(method="blockpivot")
    assert_kkt(problem)
    assert problem.solver_stats.num_iters == 1 and starts == [None]  # and no second presolve
    problem.solve(method="blockpivot", warm_start=False)
    assert starts == [None, None]


def test_warm_start_follows_a_moving_bound(starts):
    low = cp.Parameter(value=0.0)
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [3, -3])), [x >= low])
    for low.value in (0.0, -1.0, -np.inf):
        problem.solve(solver="BLOCKPIVOT", blockpivot_method="block_pivoting")
    assert starts[1] == pytest.approx([3, -1])
    assert x.value == pytest.approx([3, -3])


@pytest.mark.parametrize("ignore_dpp", [False, True])
def test_any_sequence_of_parameter_values(ignore_dpp, assert_kkt, assert_farkas):
    """Zeros change which rows are bounds, and a corrupted cache would keep old limits."""
    rng = np.random.default_rng(3)
    matrix, target = cp.Parameter((5, 3)), cp.Parameter(5)
    ridge, scale, low, high = cp.Parameter(nonneg=True), *(cp.Parameter(3) for _ in range(3))
    x, y = cp.Variable(3, bounds=[-2, 2]), cp.Variable(3, bounds=[-2, high])
    loss = cp.sum_squares(matrix @ x - target) + ridge * cp.sum_squares(x) + cp.sum_squares(x - y)
    problem = cp.Problem(cp.Minimize(loss), [cp.multiply(scale, x) >= low, y >= low])
    assert problem.is_dpp()
    seen = set()
    for _ in range(20):
        matrix.value, target.value = rng.integers(-1, 2, (5, 3)), 5 * rng.standard_normal(5)
        ridge.value, scale.value = rng.integers(2), rng.integers(-2, 3, 3)
        low.value, high.value = rng.uniform(-2, 1, 3), rng.uniform(0, 2, 3)
        problem.solve(solver="BLOCKPIVOT", ignore_dpp=ignore_dpp)
        (assert_kkt if problem.status == cp.OPTIMAL else assert_farkas)(problem)
        seen.add(problem.status)
    assert seen == {cp.OPTIMAL, cp.INFEASIBLE}


def test_cached_bounds_are_not_written_to():
    low = cp.Parameter(value=1.0)
    x = cp.Variable(bounds=[-3, 3])
    problem = cp.Problem(cp.Minimize(x), [x >= low])
    assert problem.solve(solver="BLOCKPIVOT") == 1
    low.value = -9.0
    assert problem.solve(solver="BLOCKPIVOT") == -3


def test_compiling_and_solving_in_separate_steps(assert_kkt):
    problems = [fit(D)[0], fit(-D)[0]]
    compiled = [problem.get_problem_data("BLOCKPIVOT") for problem in problems]
    for problem, (data, chain, inverse) in zip(problems, compiled, strict=True):
        problem.unpack_results(chain.solve_via_data(problem, data), chain, inverse)
        assert_kkt(problem)


def test_solving_without_a_cache():
    problem, x = fit()
    data, chain, _ = problem.get_problem_data("BLOCKPIVOT")
    solution = chain.solver.solve_via_data(data, True, False, {})
    assert solution.opt_val == pytest.approx(problem.solve(solver="BLOCKPIVOT"))
    assert solution.attr["solver_specific_stats"]["bound_duals"][x].shape == (20,)


def test_a_solved_problem_can_be_pickled(assert_kkt):
    problem, _ = fit()
    problem.solve(solver="BLOCKPIVOT")
    copy = pickle.loads(pickle.dumps(problem))
    assert_kkt(copy)
    copy.solve(solver="BLOCKPIVOT")
    assert_kkt(copy)


def test_the_bridge_does_not_keep_problems_alive():
    problem, _ = fit()
    problem.solve(solver="BLOCKPIVOT")
    reference = weakref.ref(problem)
    del problem
    assert reference() is None


def test_problems_in_different_threads_do_not_mix(assert_kkt):
    problems = [fit(np.roll(D, k))[0] for k in range(6)]
    for problem in problems:
        problem.get_problem_data("BLOCKPIVOT")
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda problem: problem.solve(solver="BLOCKPIVOT"), problems))
    for problem in problems:
        assert_kkt(problem)


def test_the_warnings_of_cvxpy_still_point_at_the_caller():
    with pytest.warns(UserWarning, match="inaccurate") as caught:
        fit()[0].solve(solver="BLOCKPIVOT", max_iter=0)
    assert caught[0].filename == __file__
