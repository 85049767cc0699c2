import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import blockpivot as bp
from blockpivot.solvers.dispatch.matrices import solve_problem
from blockpivot.solvers.dispatch.options import read_options
from blockpivot.solvers.driver.small import solve_small
from support.generators import grid_laplacian, small_matrix, small_problem


@pytest.fixture(scope="module")
def plate():
    """An obstacle problem that needs many block pivots."""
    grid = grid_laplacian(40, 40)
    load = np.random.default_rng(0).uniform(-0.95, 1.05, 1600)
    return bp.models.QP(grid @ grid, load, lb=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 1}, "unknown option 'tolerance'; choose from method, tol, time_limit"),
        ({"log": print}, "unknown option 'log'"),
        ({"method": "path"}, "unknown method 'path'; choose from auto, block_pivoting"),
        ({"tol": 0}, "tol must"),
        ({"tol": np.nan}, "tol must"),
        ({"time_limit": -1}, "time_limit must"),
        ({"max_iter": 2.5}, "max_iter must"),
        ({"verbose": "yes"}, "verbose must"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        bp.solve_lcp(np.eye(2), np.ones(2), **options)


def test_solve_takes_only_problems():
    with pytest.raises(TypeError, match="not ndarray"):
        bp.solve(np.eye(2))


def test_every_listed_method_solves():
    problem = bp.models.QP([[2, 1], [1, 2]], [-1, 4], lb=0)
    assert {"auto", "block_pivoting", "lemke"} <= set(bp.methods(problem))
    for method in bp.methods(problem):
        result = bp.solve(problem, method=method)
        assert result.x == pytest.approx([0.5, 0]) and method in ("auto", result.method)
        assert result.objective == pytest.approx(-0.25) and result.row_duals.size == 0


@pytest.mark.parametrize("method", ["auto", "lemke"])
@pytest.mark.parametrize(
    ("limit", "status"), [({"max_iter": 2}, "iteration_limit"), ({"time_limit": 0}, "time_limit")]
)
def test_a_limit_returns_a_point_in_the_box(plate, limit, status, method):
    result = bp.solve(plate, method=method, **limit)
    assert result.status == status and result.iterations <= 2 and not result.verify()
    assert result.x.min() >= 0 and result.residuals["dual"] > 1e-9
    assert result.objective >= bp.solve(plate).objective


def test_an_unreachable_tolerance_is_reported():
    rng = np.random.default_rng(0)
    result = bp.solve_lcp(small_matrix(rng, 30, "definite"), rng.normal(size=30), tol=1e-30)
    assert result.status == "inaccurate" and 0 < result.residuals["dual"] < 1e-14


def test_a_warm_start_saves_pivots(plate):
    cold = bp.solve(plate)
    nearby = bp.models.QP(plate.P, plate.q - 1e-4, lb=0)
    assert bp.solve(nearby, warm_start=cold).iterations <= 3 < cold.iterations


def test_only_verbose_prints(plate, capsys):
    bp.solve(plate)
    assert capsys.readouterr().out == ""
    bp.solve(plate, verbose=True)
    log = capsys.readouterr().out
    assert "1600 variables" in log and "block pivot" in log and "optimal after" in log


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_keeps_the_best_point(plate, ctrl_c):
    def interrupt_at_first_pivot(line):
        if "block pivot" in line:
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(1)

    result = solve_problem(plate, read_options({}, interrupt_at_first_pivot))
    assert result.status == "interrupted" and result.x.min() >= 0


def test_threads_give_identical_answers(plate):
    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(bp.solve, [plate] * 6)
    assert all(np.array_equal(first.x, other.x) for other in others)


def test_import_loads_no_modelling_framework():
    code = "import sys, blockpivot; print({'pyomo', 'cvxpy', 'scipy.optimize'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("kind", ["definite", "semidefinite", "indefinite"])
def test_the_compiled_route_for_small_qps_equals_the_general_one(kind):
    for seed in range(100):
        P, q, lb, ub = small_problem(seed, kind)
        short, general = (bp.solve_qp(P, q, lb=lb, ub=ub, **each) for each in ({}, {"tol": 1e-9}))
        assert short.status == general.status and short.verify() == general.verify()
        assert short.objective == pytest.approx(general.objective, abs=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 1e-6},
        {"time_limit": 60, "max_iter": 100, "verbose": False, "parameters": None},
        {"method": "auto", "warm_start": np.array([5.0, 5.0])},
        {"method": "block_pivoting", "warm_start": np.array([0.5, 0.0])},
    ],
)
def test_options_keep_a_small_problem_on_the_compiled_route(options):
    M, q = np.array([[2.0, -1], [-1, 2]]), np.array([-1.0, 1])
    result = solve_small(M, q, 0.0, np.inf, options)
    assert result.status == "optimal" and result.verify()
    assert result.x == pytest.approx([0.5, 0])
    assert result._tol == options.get("tol", 1e-9)
