"""What each ending looks like from CVXPY."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from blockpivot import Status
from blockpivot.solvers.driver import auto

RNG = np.random.default_rng(1)
C, D = RNG.standard_normal((40, 30)), RNG.standard_normal(40)


def fit():
    x = cp.Variable(30)
    return cp.Problem(cp.Minimize(cp.sum_squares(C @ x - D)), [x >= 0]), x


def alter_results(monkeypatch, change, second_try=Status.FAILED):
    """Make the engine misreport the presolved problem, and fail at all that could mend it."""
    engines, changes = auto._by_class, [change]

    def misreport(context):
        if changes:
            yield changes.pop()(next(engines(context)))
        elif second_try == Status.OPTIMAL:
            yield from engines(context)

    monkeypatch.setattr(auto, "_by_class", misreport)
    monkeypatch.setattr(auto, "direct_candidates", lambda *_: iter(()))


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
@pytest.mark.parametrize(
    "rows",
    [
        lambda x: [3 * x >= 3, x[1] <= 0.5],
        lambda x: [x[0] == 1, -2 * x[0] == 4],
        lambda x: [x[1] <= -6],
        lambda x: [0 * x[0] >= 1],
        lambda x: [0 * x[0] == -1, x <= np.inf],
        lambda x: [x == [1, 2], cp.sum(x) <= 2],
        lambda x: [x[0] == 1, cp.sum(x) <= -5],
    ],
)
def test_infeasibility_certificate_arrives_as_duals(sense, rows, assert_farkas):
    x = cp.Variable(2, bounds=[-5, None])
    problem = cp.Problem(sense(cp.sum(x)), rows(x))
    assert problem.solve(solver="BLOCKPIVOT") == (np.inf if sense is cp.Minimize else -np.inf)
    assert x.value is None
    assert_farkas(problem)


def test_infeasibility_names_the_limits_in_conflict():
    x = cp.Variable(3, nonneg=True, name="x")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [x <= 9, x <= [1, -1, 1]])
    problem.solve(solver="BLOCKPIVOT")
    message = problem.solver_stats.extra_stats["message"]
    assert "constraints[1]" in message
    assert "constraints[0]" not in message
    assert "the bounds of variable x at [1]" in message


def test_crossed_attribute_bounds_are_infeasible():
    low = cp.Parameter(2, value=[0.0, 0.0])
    x = cp.Variable(2, bounds=[low, 1], name="x")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), [x <= 0.5])
    problem.solve(solver="BLOCKPIVOT")
    low.value = np.array([0, 2.0])
    problem.solve(solver="BLOCKPIVOT")
    assert problem.status == cp.INFEASIBLE
    assert problem.constraints[0].dual_value is None
    assert "variable x at [1]" in problem.solver_stats.extra_stats["message"]


def test_limits_that_cross_by_rounding_are_feasible(assert_kkt):
    x = cp.Variable(2)
    constraints = [x >= 0.1 + 0.2, x <= 0.3]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [1, -1])), constraints)
    problem.solve(solver="BLOCKPIVOT")
    assert_kkt(problem)


def test_unbounded_lp_has_a_ray():
    x = cp.Variable(2, name="x")
    problem = cp.Problem(cp.Maximize(x[0] - x[1]), [x >= 0])
    assert problem.solve(solver="BLOCKPIVOT") == np.inf
    assert problem.status == cp.UNBOUNDED
    ray = problem.solver_stats.extra_stats["ray"][x]
    assert ray[0] > 0 == ray[1]
    assert "variable x at [0]" in problem.solver_stats.extra_stats["message"]


def test_unbounded_along_the_null_space_of_a_fit():
    x = cp.Variable(30)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(C[:10] @ x - 1) + cp.sum(x)))
    problem.solve(solver="BLOCKPIVOT")
    assert problem.status == cp.UNBOUNDED
    ray = problem.solver_stats.extra_stats["ray"][x]
    assert ray.sum() < -1e-3
    assert C[:10] @ ray == pytest.approx(0, abs=1e-9)


def test_a_huge_bound_is_not_called_unbounded():
    x = cp.Variable()
    problem = cp.Problem(cp.Maximize(x), [1e-25 * x <= 1])
    assert problem.solve(solver="BLOCKPIVOT") == pytest.approx(1e25, rel=1e-15)
    assert problem.status == cp.OPTIMAL


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("shift", [None, 0.25])
def test_nonconvex_objective_is_never_optimal(shift):
    x = cp.Variable(2, bounds=[-1, 2])
    form = cp.quad_form(x if shift is None else x - shift, cp.psd_wrap(np.array([[1, 2], [2, 1]])))
    problem = cp.Problem(cp.Minimize(form))
    with pytest.warns(UserWarning, match="not convex"):
        problem.solve(solver="BLOCKPIVOT")
    assert problem.status == cp.OPTIMAL_INACCURATE
    assert problem.solver_stats.extra_stats["status"] == "locally_optimal"


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("option", "status"), [("max_iter", "iteration_limit"), ("time_limit", "time_limit")]
)
def test_limits_return_a_point_within_the_bounds(option, status):
    problem, x = fit()
    problem.solve(solver="BLOCKPIVOT", **{option: 0})
    assert problem.status == cp.USER_LIMIT
    assert problem.solver_stats.extra_stats["status"] == status
    assert (x.value >= 0).all()


def test_failure_keeps_its_message(monkeypatch):
    alter_results(
        monkeypatch, lambda r: replace(r, status=Status.FAILED, x=None, message="It broke.")
    )
    with pytest.raises(cp.SolverError, match="It broke"):
        fit()[0].solve(solver="BLOCKPIVOT")


def test_a_slightly_wrong_point_is_inaccurate(monkeypatch):
    alter_results(monkeypatch, lambda r: replace(r, x=r.x * (1 + 1e-5)))
    problem, _ = fit()
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver="BLOCKPIVOT")
    assert problem.status == cp.OPTIMAL_INACCURATE
    assert problem.solver_stats.extra_stats["residuals"]["dual"] > 1e-9


def test_a_plainly_wrong_point_is_a_failure(monkeypatch):
    alter_results(monkeypatch, lambda r: replace(r, x=r.x + 1))
    with pytest.raises(cp.SolverError, match="residual"):
        fit()[0].solve(solver="BLOCKPIVOT")


def test_a_wrong_point_gets_a_second_try(monkeypatch):
    expected = fit()[0].solve(solver="BLOCKPIVOT")
    alter_results(monkeypatch, lambda r: replace(r, x=r.x + 1), Status.OPTIMAL)
    assert fit()[0].solve(solver="BLOCKPIVOT") == pytest.approx(expected, rel=1e-9)


def test_a_false_ray_is_a_failure(monkeypatch):
    alter_results(monkeypatch, lambda r: replace(r, status=Status.UNBOUNDED, ray=r.x))
    with pytest.raises(cp.SolverError, match="does not prove"):
        fit()[0].solve(solver="BLOCKPIVOT")
