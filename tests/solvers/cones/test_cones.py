"""Programs with second-order cones, against closed forms and planted solutions."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import blockpivot as bp
from blockpivot.models import SOCP
from blockpivot.models.cones.certificates import proves_infeasible
from blockpivot.solvers.cones.squares import find_squares
from support.cones import grade, planted

DISC = [[0, 0], [1, 0], [0, 1]], [1, 0, 0], [3]


def ball(n, q, **rest):
    G = sp.vstack([sp.csr_array((1, n)), sp.eye_array(n)])
    return SOCP(q, G, np.eye(1, n + 1)[0], [n + 1], **rest)


def shrinkage(targets):
    """Minimise |x - targets|^2 / 2 plus the norms of x's rows. Each row is led by its bound."""
    count, size = targets.shape
    q = np.column_stack([np.ones(count), -targets]).ravel()
    P = sp.diags_array(np.tile(np.arange(size + 1) > 0, count).astype(float))
    return SOCP(q, sp.eye_array(len(q)), 0 * q, [size + 1] * count, P=P)


@pytest.mark.parametrize(
    ("kind", "seeds"),
    [
        ("plain", range(40)),
        ("degenerate", range(40)),
        ("scaled", range(40)),
        ("shifted", [*range(15), 47, 272, 358, 755, 987]),
        ("infeasible", [*range(12), 42]),
        ("unbounded", [*range(10), 36, 69, 95]),
        ("weakly_infeasible", [0, 1, 2205]),
        ("unattained", range(4)),
        ("distant", [0, 4, 5, 6, 8, 111, 115]),
    ],
)
def test_planted_statuses_and_values(kind, seeds):
    for seed in seeds:
        case = planted(kind, seed)
        assert grade(case, bp.solve(case.problem)) not in ("false", "missed"), seed


@pytest.mark.parametrize("n", [1, 2, 5, 3000])
def test_the_best_point_of_a_ball_and_its_duals(n):
    q = np.random.default_rng(n).standard_normal(n)
    result, length = bp.solve(ball(n, q)), np.linalg.norm(q)
    assert_allclose(result.x, -q / length, rtol=1e-12, atol=1e-15)
    assert_allclose(result.cone_duals, [length, *q], rtol=1e-12)
    assert result.verify() and max(result.residuals.values()) < 1e-13


@pytest.mark.parametrize(("count", "size"), [(1000, 2), (12, 30)])
def test_dropped_groups_are_exactly_zero(count, size):
    targets = np.random.default_rng(0).standard_normal((count, size)) / size**0.5
    kept = np.maximum(1 - 1 / np.linalg.norm(targets, axis=1, keepdims=True), 0)
    x = bp.solve(shrinkage(targets)).x.reshape(count, -1)[:, 1:]
    assert 0 < np.count_nonzero(kept) < count
    assert np.array_equal(x == 0, kept * targets == 0)
    assert_allclose(x, kept * targets, atol=1e-13)


def test_a_row_with_one_entry_keeps_its_dual_and_an_inactive_cone_has_none():
    result = bp.solve_socp([3, 4], *DISC, A=[[0, -2], [1, 0]], row_lb=[None, -0.5], row_ub=[0, 9])
    assert result.x.tolist() == [-0.5, 0] and result.row_duals.tolist() == [-2, 3]
    assert not result.cone_duals.any() and not result.bound_duals.any()


def squares_problem(kind, rows):
    """Fit 40 bounded variables, with the misfit's norm or square bounded by a last one."""
    rng = np.random.default_rng(3)
    C, d = rng.standard_normal((90, 40)), rng.standard_normal(90)
    t = np.eye(1, 41, 40)
    tail = np.column_stack([C, np.zeros(90)])
    rest = {"lb": np.append(np.zeros(40), 0 if kind == "square" else -np.inf)}
    if rows:
        rest |= {"A": np.vstack([1 - t, t]), "row_lb": [1, -1], "row_ub": [1, None]}
    if kind == "rotated":
        G, h = np.vstack([2 * t, -2 * t, tail]), np.append([3, 1], -d)
        return SOCP(t[0] + 0.1, G, h, [92], **rest)
    G, h = np.vstack([2 * t, tail]), np.append(0, -d)
    if kind == "square":
        return SOCP(0.1 * (1 - t[0]), G, h, [91], P=3 * t.T @ t, **rest)
    return SOCP(5 * t[0], G, h, [91], **rest)


@pytest.mark.parametrize("rows", [False, True])
@pytest.mark.parametrize("kind", ["norm", "square", "rotated"])
def test_sums_of_squares_are_solved_as_such_with_the_same_duals(kind, rows, capsys):
    problem = squares_problem(kind, rows)
    result, direct = bp.solve(problem, verbose=True), bp.solve(problem, method="interior_point")
    log = capsys.readouterr().out
    assert "sums of squares" in log and "newton" not in log and result.verify()
    for name in ("x", "row_duals", "cone_duals", "bound_duals"):
        assert_allclose(getattr(result, name), getattr(direct, name), atol=1e-9)


def test_a_norm_that_something_else_holds_is_no_sum_of_squares():
    problem = squares_problem("norm", False)
    assert find_squares(problem)
    problem.ub[-1] = 1
    assert find_squares(problem) is None and bp.solve(problem).status == "infeasible"


def test_a_conflict_names_only_its_own_rows_and_cones():
    G, h = np.vstack([DISC[0], DISC[0]]), [9, 0, 0, 1, 0, 0]
    result = bp.solve_socp([1, 1], G, h, [3, 3], A=[[1, -1], [1, 1]], row_lb=[-5, 2])
    assert result.status == "infeasible" and "row 1, and cone 1;" in result.message
    assert result.verify() and not replace(result, certificate=-result.certificate).verify()
    assert bp.solve_socp([1, 1], *DISC, lb=1, ub=0).verify()


def test_a_parabola_has_no_ray():
    parabola = [[1, 0], [1, 0], [0, 2]], [1, -1, 0], [3]
    assert bp.solve_socp([0, -1], *parabola).status == "inaccurate"
    assert bp.solve_socp([1e-3, -1], *parabola).objective == pytest.approx(-250, rel=1e-9)
    steep = SOCP([0, 0], *parabola, lb=[None, 1e9])
    assert not proves_infeasible(steep, np.array([1, -1, -1e-8]))
    falling = bp.solve_socp([-1, 0], *parabola)
    assert falling.status == "unbounded" and falling.verify()
    assert not replace(falling, certificate=np.array([1, 1e-6])).verify()


@pytest.mark.parametrize("name", ["x", "cone_duals", "bound_duals"])
def test_verify_notices_a_changed_answer(name):
    result = bp.solve_socp([3, 4], *DISC, lb=[None, -0.5])
    assert result.verify()
    assert not replace(result, **{name: getattr(result, name) * (1 - 1e-6)}).verify()


def test_limits_leave_a_point_within_the_bounds():
    problem = ball(9, np.arange(9.0) - 4, lb=-0.1)
    for limit, status in (({"max_iter": 2}, "iteration_limit"), ({"time_limit": 0}, "time_limit")):
        result = bp.solve(problem, **limit)
        assert result.status == status and result.x.min() >= -0.1 and not result.verify()


def test_a_solver_starts_from_its_last_solution_and_all_of_it_pickles():
    q = np.arange(9.0) - 4.2
    solver = bp.Solver(ball(9, q, lb=-0.3))
    cold = solver.solve()
    solver.update(q=q + 0.1)
    warm, fresh = solver.solve(), pickle.loads(pickle.dumps(solver)).solve()
    assert warm.method == "warm_start" and warm.iterations < cold.iterations
    assert_allclose(warm.x, fresh.x, atol=1e-14)
    assert pickle.loads(pickle.dumps(warm)).verify()
    assert all(each.verify() for each in bp.solve_many([ball(9, q), ball(9, -q)]))


def test_no_cones_no_variables_and_no_objective():
    plain = bp.solve_socp([1], np.empty((0, 1)), [], [], lb=2)
    assert plain.objective == 2 and plain.verify()
    assert bp.solve_socp([], np.empty((2, 0)), [2, 1], [2]).status == "optimal"
    assert bp.solve_socp([], np.empty((2, 0)), [1, 2], [2]).status == "infeasible"
    found = bp.solve_socp([0, 0], *DISC, A=[[1, 1]], row_lb=1.4)
    assert found.verify() and found.x.sum() >= 1.4 and found.x @ found.x <= 1


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"cones": [2]}, "add up to 2"),
        ({"cones": [3, 0]}, "positive integers"),
        ({"G": np.eye(3)}, "G must have 2 columns"),
        ({"h": [1, np.nan, 0]}, r"h\[1\]"),
        ({"P": [[1, 0], [0, -1]]}, "positive semidefinite"),
        ({"method": "simplex"}, "does not solve a problem with cones"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(ValueError, match=words):
        bp.solve_socp([1, 1], **dict(zip(("G", "h", "cones"), DISC, strict=True)) | changes)
