"""Models with general rows: field cases, common applications, and CVXPY's own solver tests."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as shipped
from cvxpy.tests import test_qp_solvers

NAME = "BLOCKPIVOT"


def solved(objective, constraints=()):
    problem = cp.Problem(objective, list(constraints))
    problem.solve(solver=NAME)
    return problem


def test_c1_a_badly_scaled_projection():
    x = cp.Variable(3)
    total = cp.sum(x) == 15000
    misfit = cp.sum_squares(np.array([-0.2, 0.1, 0.3]) + x / 1e5)
    problem = solved(cp.Minimize(misfit), [x >= 0, x <= 1e4, total])
    assert problem.status == "optimal" and problem.value == pytest.approx(0.1225)
    assert x.value == pytest.approx([10000, 5000, 0], rel=1e-12, abs=0)
    assert total.dual_value == pytest.approx(-3e-6)


def test_c2_projection_on_the_simplex_has_an_exact_zero():
    x = cp.Variable(3)
    total, signs = cp.sum(x) == 1, x >= 0
    solved(cp.Minimize(cp.sum_squares(x - np.array([0.9, 0.5, -0.4]))), [total, signs])
    assert x.value == pytest.approx([0.7, 0.3, 0], rel=1e-12, abs=0)
    assert total.dual_value == pytest.approx(0.4)
    assert signs.dual_value == pytest.approx([0, 0, 1.2], rel=1e-12, abs=0)


def test_c3_the_dual_of_an_equality_is_minus_its_shadow_price():
    x = cp.Variable(2)
    total = cp.sum(x) == 4
    solved(cp.Minimize(np.array([3, 5]) @ x), [total, x >= 0])
    assert x.value.tolist() == [4, 0] and total.dual_value == pytest.approx(-3)


def test_c5_a_degenerate_l1_fit():
    a, b = cp.Variable(), cp.Variable()
    problem = solved(cp.Minimize(cp.norm1(a + b * np.arange(5) - np.array([1, 3, 5, 7, 30]))))
    assert (a.value, b.value, problem.value) == pytest.approx((1, 2, 21))


def lasso(rng):
    x = cp.Variable(60)
    misfit = cp.sum_squares(rng.normal(size=(40, 60)) @ x - rng.normal(size=40))
    return cp.Minimize(misfit + 3 * cp.norm1(x)), []


def written_out_lasso(rng):
    x, u = cp.Variable(12), cp.Variable(12)
    misfit = cp.sum_squares(rng.normal(size=(9, 12)) @ x - rng.normal(size=9))
    return cp.Minimize(misfit + cp.sum(u)), [2 * u >= 3 * x, u >= -x / 4]


def exact_fit(rng):
    x, C = cp.Variable(20), rng.normal(size=(30, 20))
    weights = rng.dirichlet(np.ones(20))
    return cp.Minimize(cp.sum_squares(C @ x - C @ weights)), [cp.sum(x) == 1, x >= 0]


def svm(rng):
    w, b, X = cp.Variable(5), cp.Variable(), rng.normal(size=(80, 5))
    margins = cp.multiply(np.sign(X[:, 0] + rng.normal(size=80)), X @ w + b)
    return cp.Minimize(cp.sum_squares(w) / 2 + cp.sum(cp.pos(1 - margins))), []


def svm_dual(rng):
    X, a = rng.normal(size=(80, 5)), cp.Variable(80)
    y = np.sign(X[:, 0] + rng.normal(size=80))
    kernel = cp.psd_wrap(np.outer(y, y) * (X @ X.T))
    return cp.Maximize(cp.sum(a) - cp.quad_form(a, kernel) / 2), [a >= 0, a <= 1, y @ a == 0]


def portfolio(rng):
    x, F = cp.Variable(50), rng.normal(size=(50, 4))
    gain, risk = rng.normal(size=50) @ x, cp.quad_form(x, F @ F.T + np.eye(50))
    return cp.Maximize(gain - risk), [cp.sum(x) == 1, x >= 0, cp.sum(x[:20]) <= 0.2]


def control(rng):
    state, force = cp.Variable((2, 31)), cp.Variable((1, 30))
    A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    limits = [cp.abs(force) <= 1, cp.abs(state[1]) <= 0.5, state[:, 0] == [rng.uniform(1, 2), 0]]
    dynamics = state[:, 1:] == A @ state[:, :-1] + B @ force
    return cp.Minimize(cp.sum_squares(state) + 0.1 * cp.sum_squares(force)), [dynamics, *limits]


def robust_fit(loss):
    def build(rng):
        x = cp.Variable(6)
        return cp.Minimize(loss(rng.normal(size=(60, 6)) @ x - rng.standard_cauchy(60))), []

    return build


MODELS = {
    **{build.__name__: build for build in (lasso, exact_fit, svm, svm_dual, portfolio, control)},
    "l1": robust_fit(cp.norm1),
    "minimax": robust_fit(cp.norm_inf),
    "huber": robust_fit(lambda misfit: cp.sum(cp.huber(misfit))),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", MODELS)
def test_applications_agree_with_clarabel(name, seed, solve_with_clarabel):
    problem = solved(*MODELS[name](np.random.default_rng(seed)))
    assert problem.status == "optimal"
    assert all(np.max(constraint.violation()) <= 1e-12 for constraint in problem.constraints)
    value, first = problem.value, problem.solver_stats.num_iters
    problem.solve(solver=NAME)
    assert problem.solver_stats.num_iters <= max(first // 2, 3)
    assert value == pytest.approx(solve_with_clarabel(problem).value, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("build", [portfolio, control, svm_dual, written_out_lasso])
def test_duals_meet_the_optimality_conditions(build, assert_kkt):
    objective, constraints = build(np.random.default_rng(0))
    if build is control:
        constraints = [constraints[0], constraints[3], constraints[0].variables()[0] >= -0.5]
    assert_kkt(solved(objective, constraints))


@pytest.mark.parametrize("quadratic", [False, True])
def test_a_conflict_names_the_constraints(quadratic, assert_farkas):
    x = cp.Variable(3, name="x")
    supply, demand = cp.sum(x) <= 1, x[0] + x[1] >= 2
    harmless = x[0] - x[1] <= 7
    objective = cp.Minimize(cp.sum_squares(x) if quadratic else cp.sum(x))
    problem = solved(
        objective, [supply.set_label("supply"), harmless, demand.set_label("demand"), x >= 0]
    )
    message = problem.solver_stats.extra_stats["message"]
    assert "supply" in message and "demand" in message and "constraints[1]" not in message
    assert_farkas(problem)


def test_an_unbounded_model_has_a_ray():
    x = cp.Variable(3)
    problem = solved(cp.Minimize(cp.square(x[0] - x[1]) - x[2]), [x[2] <= x[0] + x[1], x >= 0])
    ray = problem.solver_stats.extra_stats["ray"][x]
    assert problem.status == "unbounded" and ray[0] == pytest.approx(ray[1]) and ray[2] > 0


STANDARD = [
    *(getattr(shipped.StandardTestLPs, f"test_lp_{k}") for k in [*range(7), "bound_attr"]),
    *(test for name, test in vars(shipped.StandardTestQPs).items() if name.startswith("test")),
    shipped.StandardTestInfeasibleProblems.test_lp_ineq_constraints,
    shipped.StandardTestInfeasibleProblems.test_lp_eq_constraints,
]


@pytest.mark.parametrize("check", STANDARD, ids=lambda check: check.__name__)
def test_standard_problems_of_cvxpy(check):
    check(solver=NAME)


@pytest.mark.parametrize("name", ["all_solvers", "qp_bound_attr", "parametric", "square_param"])
def test_qp_suite_of_cvxpy(name):
    suite = test_qp_solvers.TestQp()
    suite.setUp()
    suite.solvers = [NAME]
    getattr(suite, f"test_{name}")()


@pytest.mark.parametrize("method", ["auto", "helgason", "simplicial_keller", "dual_newton"])
def test_a_projection_on_the_simplex_is_seen_through_the_canonical_form(method):
    x = cp.Variable(3)
    total, signs = cp.sum(x) == 1, x >= 0
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [0.9, 0.5, -0.4])), [total, signs])
    problem.solve(solver="BLOCKPIVOT", blockpivot_method=method)
    used = problem.solver_stats.extra_stats["method"]
    assert used == ("knapsack_block" if method == "auto" else method)
    assert [*x.value, total.dual_value, *signs.dual_value] == pytest.approx(
        [0.7, 0.3, 0, 0.4, 0, 0, 1.2]
    )


@pytest.mark.parametrize("method", ["l1_primal", "l1_primal_dual", "primal_dual_4"])
def test_an_l1_fit_is_seen_through_the_canonical_form(method):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.norm1(np.vander(range(5), 2) @ x - [1, 3, 5, 7, 30])))
    assert problem.solve(solver="BLOCKPIVOT", blockpivot_method=method) == pytest.approx(21)
    assert problem.solver_stats.extra_stats["method"] == method
