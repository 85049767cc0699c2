"""Models with second-order cones, against closed forms, Clarabel and CVXPY's own tests."""

import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as shipped
from pytest import approx

from blockpivot.bridges.cvxpy import BilevelProblem, sensitivity, solution_path, solver

NAME = "BLOCKPIVOT"
RNG = np.random.default_rng(0)
C, D, Y = RNG.normal(size=(6, 4)), RNG.normal(size=6), RNG.random((4, 4))


def solved(cost, *constraints, **options):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    problem.solve(solver=NAME, **options)
    return problem


def message(problem):
    return problem.solver_stats.extra_stats["message"]


STANDARD = [
    *(test for name, test in vars(shipped.StandardTestSOCPs).items() if "test_socp" in name),
    shipped.StandardTestInfeasibleProblems.test_soc,
]


@pytest.mark.parametrize("check", STANDARD, ids=lambda check: check.__name__)
def test_standard_problems_of_cvxpy(check):
    check(solver=NAME)


MODELS = {
    "norm": lambda x: (cp.norm(C @ x - D), x >= 0),
    "norm squared": lambda x: (cp.norm(C @ x - D) ** 2 + cp.norm(x, 1), cp.sum(x) == 1),
    "quad_form": lambda x: (D[:4] @ x, cp.quad_form(x - 1, C.T @ C) <= 2),
    "quad_over_lin": lambda x: (cp.quad_over_lin(C @ x - D, x[0]) + x[0], x[1] >= 1),
    "geo_mean": lambda x: (-cp.geo_mean(x, [1, 2, 3, 1]), Y @ x <= 1),
    "powers": lambda x: (cp.sum(x**1.5 + cp.inv_pos(x) - cp.sqrt(x)), cp.sum(x**3) <= 2),
    "irrational power": lambda x: (-cp.sum(x), cp.sum(x**np.e) <= 50),
    "pnorm": lambda x: (cp.pnorm(C @ x - D, 3), cp.harmonic_mean(x) >= 0.5),
    "tv": lambda x: (cp.tv(cp.diag(x) + Y) + cp.sum_squares(x), cp.std(x) <= 0.05),
    "huber": lambda x: (cp.sum(x), cp.sum(cp.huber(C @ x - D)) <= 9),
    "rows": lambda x: (cp.sum(x), cp.norm(cp.diag(x) - Y, axis=1) <= 2),
    "complex": lambda x: (cp.norm((C + 1j) @ x - 1j * D), cp.abs(x[0] + 1j * x[1]) <= 0.1),
    "constant atom": lambda x: (cp.sum(x), cp.norm(x) <= cp.exp(1)),
    "no limit": lambda x: (cp.norm(C @ x - D), cp.norm(x) <= np.inf),
}


@pytest.mark.filterwarnings("ignore:.*approximated", "ignore:Solution may be")  # Clarabel's
@pytest.mark.parametrize("name", MODELS)
def test_values_and_duals_agree_with_clarabel(name, solve_with_clarabel):
    x = cp.Variable(4)
    problem = solved(*MODELS[name](x))
    assert problem.status == "optimal"
    value, point, dual = problem.value, x.value, problem.constraints[0].dual_value
    assert value == approx(solve_with_clarabel(problem).value, rel=1e-7)
    assert point == approx(x.value, abs=1e-3)
    assert dual == approx(problem.constraints[0].dual_value, abs=1e-3)


@pytest.mark.parametrize("axis", [0, 1])
def test_each_cone_of_a_constraint_gets_its_own_duals(axis):
    X, weights = cp.Variable((3, 2)), np.array([[3.0, 0], [4, 5], [0, 12]])
    cones = cp.SOC(np.array([1, 2]), X.T if axis else X, axis=axis)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(weights, X))), [cones, X <= 9])
    assert problem.solve(solver=NAME) == approx(5 + 2 * 13)
    t, u = cones.dual_value
    assert t == approx([5, 13]) and (u.T if axis else u) == approx(-weights)


def test_a_distance_to_the_orthant_has_an_exact_zero():
    x = cp.Variable(2, nonneg=True)
    problem = solved(cp.norm(x - np.array([3, -4])))
    assert problem.value == approx(4, rel=1e-12) and x.value[1] == 0
    assert problem.solver_stats.extra_stats["bound_duals"][x] == approx([0, 1])


def test_a_variance_written_as_a_cone():
    w, t = cp.Variable(2), cp.Variable(nonneg=True)
    limits = cp.SOC(t, np.diag([1.0, 2.0]) @ w), cp.sum(w) == 1, w >= 0
    assert solved(cp.square(t), *limits).value == approx(0.8, rel=1e-12)
    assert limits[1].dual_value == approx(-1.6) and limits[0].dual_value[0] == approx(2 * 0.8**0.5)


def test_parameters_in_every_part_of_a_cone():
    x, radius, centre, scale = cp.Variable(2), cp.Parameter(), cp.Parameter(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(3 * x[0] + 4 * x[1]), [cp.norm(scale * x - centre) <= radius])
    for r, c, s in (1, 0, 1), (2, 0, 1), (2, 1, 1), (2, 1, 4), (0, 1, 4):
        radius.value, centre.value, scale.value = r, np.full(2, c), s
        assert problem.solve(solver=NAME, enforce_dpp=True) == approx((7 * c - 5 * r) / s)
    radius.value = 1
    problem.solve(solver=NAME)
    radius.value = 1.1
    assert problem.solve(solver=NAME) == approx(1.5 / 4)
    assert problem.solver_stats.extra_stats["method"] == "warm_start"
    problem.solve(solver=NAME, warm_start=False)
    assert problem.solver_stats.extra_stats["method"] == "interior_point"
    assert pickle.loads(pickle.dumps(problem)).solve(solver=NAME) == approx(1.5 / 4)


def test_a_conflict_names_its_members_alone():
    x, y = cp.Variable(2, name="x"), cp.Variable((2, 3), name="y")
    said = message(solved(0, x[1] <= 7, cp.norm(x) <= 1, cp.norm(y[0]) <= 1, x[0] >= 2))
    assert [f"constraints[{k}]" in said for k in range(4)] == [False, True, False, True]
    problem = solved(0, cp.SOC(np.ones(3), y), y[0, 1] == 2)
    assert problem.status == "infeasible" and "` at [1]" in message(problem)


def test_a_ray_within_cones():
    x, t = cp.Variable(2), cp.Variable(name="t")
    problem = solved(-t, cp.norm(x) <= t, cp.inv_pos(x[0]) <= 1e-3)
    assert problem.status == "unbounded" and problem.solver_stats.extra_stats["ray"][t] > 0


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_limit_stops_the_solve():
    x = cp.Variable(4)
    assert solved(*MODELS["powers"](x), max_iter=1).status == "user_limit"


@pytest.mark.parametrize("limit", [lambda x: cp.SOC(1, x), lambda x: cp.norm(x) <= 1])
def test_a_cone_that_was_compiled_wrongly_is_noticed(limit, monkeypatch):
    read = solver.read_program

    def with_larger_constants(compiled):
        program, offset = read(compiled)
        program.row_lb = 2 * program.row_lb
        return program, offset

    monkeypatch.setattr(solver, "read_program", with_larger_constants)
    x = cp.Variable(2)
    with pytest.raises(cp.SolverError, match=r"breaks constraints\[0\]"):
        solved(cp.sum(x), limit(x))


def test_digits_that_a_cone_loses_are_reported(monkeypatch):
    """The compiled cone misses by 2e-11 of its terms, and the user's square by 1e-5 of its own."""
    solve = solver.solve_cones

    def slightly_outside(*arguments):
        result = solve(*arguments)
        return replace(result, x=np.where(result.x < 0, 1 + 1e-5, 1) * result.x)

    monkeypatch.setattr(solver, "solve_cones", slightly_outside)
    x = cp.Variable()
    with pytest.warns(UserWarning, match="inaccurate"):
        problem = solved(0 * x, x <= -1e3, cp.square(x) <= 1e6)
    assert problem.status == "optimal_inaccurate" and "lose digits" in message(problem)


def test_the_objective_has_a_value_at_the_edge_of_its_domain():
    x, y = cp.Variable(2), cp.Variable()
    problem = solved(cp.quad_over_lin(x, y) + y)
    assert problem.status == "optimal" and problem.value == approx(0, abs=1e-12)


def test_a_geometric_program_of_monomials():
    x, most = cp.Variable(2, pos=True), cp.Parameter(pos=True)
    limits = [x[0] <= most, cp.maximum(x[1] / x[0], x[1] ** 0.1) <= 3]
    problem = cp.Problem(cp.Maximize(x[0] * x[1]), limits)
    for most.value in 2, 5:
        assert problem.solve(gp=True, solver=NAME) == approx(3 * most.value**2)
        assert [each.dual_value for each in limits] == approx([2, 1])
    assert solved(x[0], x[0] >= 2 * x[1], x[1] >= x[0], gp=True).status == "infeasible"
    assert solved(x[0], x[1] <= 1, gp=True).status == "unbounded"


def test_a_quasiconvex_problem_is_solved_by_bisection():
    x = cp.Variable()
    y = cp.Variable(pos=True)
    problem = cp.Problem(cp.Maximize(cp.sqrt(x) / y), [y >= x + 1])
    assert problem.solve(qcp=True, solver=NAME, eps=1e-3) == approx(0.5, abs=1e-3)


def test_what_follows_an_active_set_refuses_cones():
    x, y, p = cp.Variable(2, name="x"), cp.Variable(), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.norm(x) <= p])
    for call in (
        lambda: sensitivity(problem),
        lambda: solution_path(problem, p, 1, 2),
        lambda: BilevelProblem(
            cp.Minimize(cp.norm(x - y)), [], follower=problem, sets={p: y}
        ).solve(),
    ):
        with pytest.raises(cp.SolverError, match="need a QP or an LP, but a second-order cone"):
            call()
