"""Teams give the answers of one thread, whatever their size and timing."""

import threading

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from pyomo.contrib.solver.common.factory import SolverFactory
from pytest import approx
from threadpoolctl import threadpool_info

import blockpivot as bp
import blockpivot.bridges.pyomo
from blockpivot.solvers.core.budget import Stopped
from blockpivot.solvers.core.stopping import watched_by
from blockpivot.solvers.linalg import threads
from blockpivot.solvers.linalg.ordering import Ordering
from blockpivot.solvers.linalg.supernodal import SupernodalLDL


@pytest.fixture(autouse=True)
def many_cores(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 4)


@pytest.fixture
def started(monkeypatch):
    """Lists the threads that teams start."""
    found = []

    def listed(**keywords):
        found.append(threading.Thread(**keywords))
        return found[-1]

    monkeypatch.setattr(threads, "Thread", listed)
    return found


def mesh(side, diagonal):
    line = sp.diags_array([-1.0, diagonal / 3, -1], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csr_array(sp.kronsum(sp.kronsum(line, line), line))


@pytest.fixture(scope="module")
def cube():
    """Its widest panel has several blocks of columns."""
    matrix = mesh(19, 6.1)
    return matrix, Ordering().structure(matrix)


def assert_solves(factor, matrix, free, x):
    assert np.array_equal(factor.factor(free), free)
    found = factor.apply_inverse(matrix @ (x * free))
    assert abs(found - x * free).max() < 1e-11
    return found


def test_a_shared_factor_follows_the_free_set(cube, started):
    matrix, answers = cube[0], []
    for size in (2, 3, 4):
        factor, rng = SupernodalLDL(*cube), np.random.default_rng(0)
        x, places = rng.normal(size=matrix.shape[0]), np.arange(matrix.shape[0])
        with threads.thread_limit(size):
            for free in (places >= 0, places > 4000, rng.random(len(x)) < 0.8, places != 7):
                found = assert_solves(factor, matrix, free, x)
        answers.append(found)
    assert started and answers[0] == approx(answers[1], abs=1e-12)


@pytest.mark.parametrize("looks", [1, 10, 25])
def test_a_factor_that_was_stopped_is_still_of_use(cube, started, looks):
    class Countdown:
        left = looks

        def raise_if_over(self):
            self.left -= 1
            if not self.left:
                raise Stopped

    matrix, factor, everything = cube[0], SupernodalLDL(*cube), np.ones(cube[0].shape[0], bool)
    with threads.thread_limit(2):
        try:  # the other member may leave this one too few tasks to be stopped
            with watched_by(Countdown()):
                factor.factor(everything)
        except Stopped:
            pass
        assert started and not any(each.is_alive() for each in started)
        assert_solves(factor, matrix, np.arange(len(everything)) % 500 < 300, everything + 0.0)


@pytest.mark.parametrize("skew", [0, 0.3])
def test_shared_sweeps_find_a_planted_solution_bit_for_bit(started, skew):
    matrix, rng = mesh(32, 9), np.random.default_rng(1)
    matrix = sp.csr_array(matrix + skew * sp.tril(matrix, -1))
    signs = rng.normal(size=matrix.shape[0])
    x = np.maximum(signs, 0)
    q = np.maximum(-signs, 0) - matrix @ x
    first, second, third = (bp.solve_lcp(matrix, q, threads=count) for count in (2, 2, 3))
    assert started and first.status == "optimal" and abs(first.x - x).max() < 1e-12
    assert np.array_equal(first.x, second.x) and np.array_equal(first.x, third.x)


def test_a_team_finishes_without_the_threads_that_cannot_start(cube, monkeypatch):
    def refuse(self):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threads.Thread, "start", refuse)
    everything = np.ones(cube[0].shape[0], bool)
    with threads.thread_limit(2):
        assert_solves(SupernodalLDL(*cube), cube[0], everything, everything + 0.0)


@pytest.mark.parametrize("name", ["OMP_NUM_THREADS", "MKL_NUM_THREADS"])
def test_the_environment_limits_the_default_and_the_option_overrides_it(monkeypatch, name):
    monkeypatch.setattr(threads._blas, "usual_counts", lambda: [3])
    for each in threads._VARIABLES:
        monkeypatch.delenv(each, raising=False)
    for text, size in (("", 3), ("0", 3), ("2,1", 2), ("1", 1)):
        monkeypatch.setenv(name, text)
        assert threads.team_size() == size
    with threads.thread_limit(2):
        assert threads.team_size() == 2


def test_a_batch_gives_each_solve_one_thread_and_then_restores_blas():
    def counts(**_):
        return threads.team_size(), [each.num_threads for each in threads._libraries()]

    before = threadpool_info()
    for size, of_blas in bp.solve_many([counts] * 4):
        assert size == 1 and set(of_blas) <= {1}
    assert next(bp.solve_many([counts], threads=2))[0] == 2
    assert threadpool_info() == before


@pytest.mark.parametrize("count", [0, 1.5, True, "2"])
def test_a_count_must_be_a_positive_integer(count):
    with pytest.raises(ValueError, match="threads must be an integer"):
        bp.solve_lcp([[1.0]], [-1.0], threads=count)


def test_pyomo_passes_on_its_own_keyword(monkeypatch):
    m, limits, limit = pyo.ConcreteModel(), [], threads._blas.limit
    m.x = pyo.Var(bounds=(1, 2))
    m.cost = pyo.Objective(expr=pyo.exp(m.x))
    monkeypatch.setattr(threads._blas, "limit", lambda count: limits.append(count) or limit(count))
    SolverFactory("blockpivot").solve(m, threads=3)
    assert limits == [3] and m.x.value == 1
