"""Every part of a model is honoured or refused by name, whatever CVXPY makes of it."""

import re

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

from blockpivot.bridges.cvxpy import BilevelProblem, sensitivity, solution_path
from blockpivot.bridges.cvxpy.compiled import reading
from blockpivot.bridges.cvxpy.compiled.program import with_parts
from blockpivot.bridges.cvxpy.nlp import solver as nonlinear

TARGET = np.array([[-9.0, 7.0], [1.0, 9.0]])
DIAGONAL = ([1, 0], [1, 0])
routes = pytest.mark.parametrize("nlp", [False, True])

# The attributes for a Parameter p, and the nearest point to TARGET at its value v.
VARIABLES = {
    "sign and numbers": (lambda p: {"nonneg": True, "bounds": [2, 5]}, lambda v: [[2, 5], [2, 5]]),
    "sign and Parameter": (
        lambda p: {"pos": True, "bounds": [2 * p - 5, None]},
        lambda v: TARGET.clip(max(2 * v - 5, 0)),
    ),
    "negative": (
        lambda p: {"nonpos": True, "bounds": [None, -p]},
        lambda v: TARGET.clip(None, -v),
    ),
    "matrix of bounds": (
        lambda p: {"nonneg": True, "bounds": [p * np.array([[1, 4], [2, 0]]), None]},
        lambda v: [[v, 4 * v], [2 * v, 9]],
    ),
    "symmetric": (
        lambda p: {"symmetric": True, "nonneg": True, "bounds": [p, 8]},
        lambda v: [[v, 4], [4, 8]],
    ),
    "diagonal": (lambda p: {"diag": True, "bounds": [-1, 3]}, lambda v: [[-1, 0], [0, 3]]),
    "sparse": (
        lambda p: {
            "sparsity": DIAGONAL,
            "nonneg": True,
            "bounds": [sp.coo_array(([1.0, 2.0], DIAGONAL)), 8],
        },
        lambda v: [[2, 0], [0, 8]],
    ),
}


@routes
@pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")
@pytest.mark.parametrize("kind", VARIABLES)
def test_attributes_hold_beside_a_parameter_bound(kind, nlp):
    p, (attributes, nearest) = cp.Parameter(), VARIABLES[kind]
    X, y = cp.Variable((2, 2), **attributes(p)), cp.Variable(bounds=[0, p])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - TARGET) - y))
    for p.value in 2.0, 3.0, 2.25:
        value = problem.solve(solver="BLOCKPIVOT", nlp=nlp)
        expected = np.array(nearest(p.value))
        assert sp.coo_array(X.value).toarray() == approx(expected, abs=1e-7)
        assert value == approx(((expected - TARGET) ** 2).sum() - p.value)


@routes
def test_bounds_that_come_to_cross_are_infeasible(nlp):
    p = cp.Parameter(value=1.0)
    x = cp.Variable(nonneg=True, bounds=[p, 2], name="x")
    problem = cp.Problem(cp.Maximize(-cp.square(x)))
    assert problem.solve(solver="BLOCKPIVOT", nlp=nlp) == approx(-1)
    p.value = 3.0
    assert problem.solve(solver="BLOCKPIVOT", nlp=nlp) == -np.inf and x.value is None
    assert "variable x" in problem.solver_stats.extra_stats["message"]


@routes
@pytest.mark.filterwarnings("ignore:(?s).*NonPos")
@pytest.mark.parametrize(
    ("constraint", "point", "dual"),
    [
        (lambda x, p: cp.NonNeg(x - p), [2, 5], [12, 0]),
        (lambda x, p: cp.Zero(x - p), [2, 2], [-12, 6]),
        (lambda x, p: cp.NonPos(x - p), [-4, 2], [0, 6]),
        (lambda x, p: x / -p <= 1, [-2, 5], [8, 0]),
        (lambda x, p: x <= np.array([np.inf, 1]), [-4, 1], [0, 8]),
    ],
)
def test_each_form_of_linear_constraint(constraint, point, dual, nlp):
    x = cp.Variable(2)
    limit = constraint(x, cp.Parameter(value=2.0, nonneg=True))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([-4, 5]))), [limit])
    problem.solve(solver="BLOCKPIVOT", nlp=nlp, ignore_dpp=True)
    assert x.value == approx(point) and limit.dual_value == approx(dual, abs=1e-7)


@routes
@pytest.mark.parametrize(
    ("attributes", "constraint", "named"),
    [
        ({"integer": True}, lambda X: X >= 0, "variable X"),
        ({"boolean": [(0,), (1,)]}, lambda X: X >= 0, "variable X"),
        ({"NSD": True}, lambda X: X <= 1, "variable X"),
        ({}, lambda X: cp.FiniteSet(X[0], [-10, 10]), "`FiniteSet"),
        ({}, lambda X: cp.ExpCone(X[0, 0], 1, X[1, 1]), "`ExpCone"),
        ({}, lambda X: X >> 0, ">> 0`"),
    ],
)
def test_integers_and_other_cones_are_refused(attributes, constraint, named, nlp):
    X = cp.Variable((2, 2), name="X", **attributes)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - TARGET)), [constraint(X)])
    with pytest.raises(cp.SolverError, match=re.escape(named)):
        problem.solve(solver="BLOCKPIVOT", nlp=nlp)
    assert X.value is None and problem.status is None


def test_a_second_order_cone_is_refused_only_with_nlp():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[0]), [cp.SOC(1, x)])
    with pytest.raises(cp.SolverError, match="`SOC"):
        problem.solve(solver="BLOCKPIVOT", nlp=True)
    assert problem.solve(solver="BLOCKPIVOT") == approx(-1)


@pytest.mark.parametrize(
    ("attributes", "corner"),
    [
        (lambda p: {"bounds": [p * p, None]}, 9),
        (lambda p: {"bounds": [1 / p, None]}, 1 / 3),
        (lambda p: {"bounds": [cp.abs(p), None]}, 3),
        (lambda p: {"symmetric": True, "bounds": [np.array([[1, 5], [2, 1]]), None]}, 5),
    ],
)
def test_bounds_that_only_the_nonlinear_route_takes(attributes, corner):
    X = cp.Variable((2, 2), name="X", **attributes(cp.Parameter(value=3.0)))
    problem = cp.Problem(cp.Minimize(cp.sum(X)))
    with pytest.raises(cp.SolverError, match="variable X"):
        problem.solve(solver="BLOCKPIVOT")
    problem.solve(solver="BLOCKPIVOT", nlp=True)
    assert X.value[1, 0] == approx(corner)


@pytest.mark.filterwarnings("ignore:.*not DPP")
@pytest.mark.parametrize("hidden", [lambda x: cp.ExpCone(*x), lambda x: cp.FiniteSet(x, [0, 9])])
def test_what_an_indicator_hides_is_refused(hidden):
    x = cp.Variable(3)
    cost = cp.sum_squares(x - 4) + cp.transforms.indicator([hidden(x)])
    with pytest.raises(cp.SolverError, match=r"ExpCone|FiniteSet"):
        cp.Problem(cp.Minimize(cost)).solve(solver="BLOCKPIVOT")


LOSSES = {
    "constraints[0]": lambda p: {"row_lb": np.full_like(p.row_lb, -np.inf)},
    "bounds of variable x": lambda p: {"lb": np.full_like(p.lb, -np.inf)},
    "the objective": lambda p: {"q": 1.001 * p.q},
}


def lose_in_compiling(monkeypatch, loss):
    read = reading._read_whole

    def lossy(compiled):
        program, offset = read(compiled)
        return with_parts(program, **loss(program)), offset

    monkeypatch.setattr(reading, "_read_whole", lossy)


@pytest.mark.parametrize("named", LOSSES)
def test_a_part_lost_in_compiling_is_caught(named, monkeypatch):
    lose_in_compiling(monkeypatch, LOSSES[named])
    x = cp.Variable(2, bounds=[-1, None], name="x", value=np.array([7.0, 8.0]))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + np.array([6, -6]) @ x), [x <= 2])
    with pytest.raises(cp.SolverError, match=re.escape(named)):
        problem.solve(solver="BLOCKPIVOT")
    assert list(x.value) == [7, 8] and problem.status is None


def test_a_ray_through_a_lost_constraint_is_caught(monkeypatch):
    lose_in_compiling(monkeypatch, LOSSES["constraints[0]"])
    x = cp.Variable()
    with pytest.raises(cp.SolverError, match=r"constraints\[0\]"):
        cp.Problem(cp.Maximize(x), [x <= 1e6]).solve(solver="BLOCKPIVOT")


def test_limits_that_mean_none_or_lie_aside_do_not_stop_a_ray():
    x, y = cp.Variable(), cp.Variable(bounds=[1e15, None])
    problem = cp.Problem(cp.Maximize(x), [x <= np.inf, cp.abs(y - 2e15) <= 1])
    assert problem.solve(solver="BLOCKPIVOT") == np.inf


def test_a_parameter_compiled_as_a_number_is_caught_when_it_first_changes(monkeypatch):
    x, p = cp.Variable(), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(x), [x >= p])
    monkeypatch.setattr(reading, "parameter_vector", lambda compiled: np.ones(2))
    assert [problem.solve(solver="BLOCKPIVOT") for _ in range(3)] == [1, 1, 1]
    p.value = 2.0
    for _ in range(2):
        with pytest.raises(cp.SolverError, match=r"constraints\[0\]"):
            problem.solve(solver="BLOCKPIVOT")


def test_a_lost_part_is_caught_on_the_other_routes(monkeypatch):
    lose_in_compiling(monkeypatch, LOSSES["bounds of variable x"])
    program = nonlinear._program
    monkeypatch.setattr(nonlinear, "_program", lambda data: program(data | {"lb": None}))
    x, p, u = cp.Variable(nonneg=True, name="x"), cp.Parameter(value=1.0), cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.square(x + p)))
    leader = BilevelProblem(cp.Minimize(cp.square(u - 2)), follower=problem, sets={p: u})
    for solve in (
        lambda: problem.solve(solver="BLOCKPIVOT", nlp=True),
        lambda: sensitivity(problem),
        lambda: solution_path(problem, p, -1),
        leader.solve,
    ):
        with pytest.raises(cp.SolverError, match="bounds of variable x"):
            solve()
        assert (x.value, u.value, p.value, problem.status, leader.status) == (
            None,
            None,
            1,
            None,
            None,
        )


@routes
def test_large_terms_that_cancel_raise_no_alarm(nlp):
    rng = np.random.default_rng(0)
    A, centre = rng.normal(size=(2, 4)), 1e5 * rng.uniform(1, 2, 4)
    x = cp.Variable(4, value=centre)
    rows = [A @ x - A @ centre == 0, 1e3 * cp.norm1(x / 3 - centre / 3) - 1e3 / 3 <= 0]
    cost = np.arange(4) @ x - np.arange(4) @ centre + cp.max(x - centre)
    moved = cp.Problem(cp.Minimize(cost), rows).solve(solver="BLOCKPIVOT", nlp=nlp)
    home = cp.Problem(cp.Minimize(np.arange(4) @ x + cp.max(x)), [A @ x == 0, cp.norm1(x) <= 1])
    assert moved == approx(home.solve(solver="HIGHS", time_limit=10), abs=1e-7)


def test_paths_and_derivatives_follow_squared_parameters_and_signed_bounds():
    t = cp.Parameter(value=3.0)
    x, y = cp.Variable(nonneg=True, bounds=[t - 1, None]), cp.Variable(nonneg=True, bounds=[2, 5])
    problem = cp.Problem(cp.Minimize(cp.square(x + 1) + y + cp.square(cp.abs(t))))

    def least(v):
        return max(v, 1) ** 2 + 2 + v**2

    path = solution_path(problem, t, -2, 4)
    for t.value in -2.0, 0.5, 2.0, 3.0:
        assert path.at(t.value).objective == approx(least(t.value))
        assert problem.solve(solver="BLOCKPIVOT") == approx(least(t.value))
    found = sensitivity(problem)
    assert found.solution.objective == approx(least(3)) and not found.degenerate
    assert found.forward(t).objective == approx(12) and found.adjoint({x: 1})[t] == approx(1)


def test_a_callback_may_hide_any_dependence_on_a_moving_parameter():
    x, t = cp.Variable(), cp.Parameter(value=0.0)
    kink = cp.CallbackParam(lambda: max(t.value - 7, 0.0), name="kink")
    problem = cp.Problem(cp.Minimize(x), [x >= t + kink])
    with pytest.raises(ValueError, match="CallbackParam kink"):
        solution_path(problem, t)
    with pytest.raises(ValueError, match="CallbackParam kink"):
        BilevelProblem(cp.Minimize(x), follower=problem, sets={t: cp.Variable()})


def test_naming_an_atom_does_not_need_huber_to_be_a_class(monkeypatch):
    atom, x = cp.huber, cp.Variable(2)
    monkeypatch.setattr(cp, "huber", lambda *arguments: atom(*arguments))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(x))), [cp.norm1(x) <= 1, x[0] >= 2])
    problem.solve(solver="BLOCKPIVOT")
    assert "norm1" in problem.solver_stats.extra_stats["message"]
