"""The ways in which people write bounded least squares and box QPs."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

RNG = np.random.default_rng(0)
N = 6
C, D = RNG.standard_normal((9, N)), 3 * RNG.standard_normal(9)
WIDE = RNG.standard_normal((3, N))
COST, CENTRE = RNG.standard_normal(N), 2 * RNG.standard_normal(N)
WEIGHTS = RNG.uniform(0.1, 5, 9)
Q = C.T @ C
SMALL_C, SMALL_D = np.array([[1.0, 0], [1, 1], [0, 1]]), np.array([2.0, 1, -2])

OBJECTIVES = {
    "sum_squares": lambda x: cp.sum_squares(C @ x - D),
    "sparse": lambda x: cp.sum_squares(sp.csr_array(C * (abs(C) > 0.8)) @ x - D),
    "wide": lambda x: cp.sum_squares(WIDE @ x - 10),
    "exact_fit": lambda x: cp.sum_squares(C @ x - C @ np.full(N, 0.3)),
    "powers": lambda x: cp.sum((D - C @ x) ** 2) / 18,
    "loop": lambda x: sum(cp.square(C[i] @ x - D[i]) for i in range(9)),
    "weights_inside": lambda x: cp.sum_squares(cp.multiply(WEIGHTS, C @ x - D)),
    "weights_outside": lambda x: (WEIGHTS * (WEIGHTS > 1)) @ cp.square(C @ x - D),
    "ridge": lambda x: cp.sum_squares(C @ x - D) + 0.3 * cp.sum_squares(x),
    "linear": lambda x: cp.sum_squares(C @ x - D) + COST @ x + 7,
    "wide_linear": lambda x: cp.sum_squares(WIDE @ x - 1) + 0.1 * cp.sum(x),
    "elastic": lambda x: cp.sum_squares(C @ x - D) + cp.sum_squares(x - CENTRE) + COST @ x,
    "smoothing": lambda x: cp.sum_squares(x - CENTRE) + 4 * cp.sum_squares(cp.diff(x)),
    "cumsum": lambda x: cp.sum_squares(cp.cumsum(x) - CENTRE),
    "quad_over_lin": lambda x: cp.quad_over_lin(C @ x - D, 3),
    "box_qp": lambda x: cp.quad_form(x, Q) / 2 + 5 * COST @ x,
    "shifted_quad_form": lambda x: cp.quad_form(x - CENTRE, Q),
    "generalised": lambda x: cp.quad_form(WIDE @ x - 4, Q[:3, :3]) + cp.sum_squares(x[:2]),
    "lp": lambda x: abs(COST) @ x,
}


def _with_rows(rows):
    def build():
        x = cp.Variable(N)
        return x, rows(x)

    return build


def _attribute_and_row():
    x = cp.Variable(N, bounds=[0, 0.5])
    return x, [x >= 0, x[::2] <= 0.4]


LIMITS = {
    "nonneg": lambda: (cp.Variable(N, nonneg=True), []),
    "bounds": lambda: (cp.Variable(N, bounds=[-np.arange(N) / 9, 0.5]), []),
    "attribute_and_row": _attribute_and_row,
    "box": _with_rows(lambda x: [x >= 0, x <= 0.5]),
    "scaled": _with_rows(lambda x: [-3 * x <= 0.6, cp.multiply(WEIGHTS[:N], x) + 1 <= 2]),
    "duplicates": _with_rows(lambda x: [x >= -1, 2 * x >= 0, x >= 0, x[1:] <= 1, x[2] <= 0.1]),
    "pinned": _with_rows(lambda x: [x >= 0, 4 * x[0] == 1, x[3:5] == [0, 2], x[0] == 0.25]),
    "infinite": _with_rows(lambda x: [x >= 0, x <= np.array([0.1, np.inf] * 3)]),
    "beside_a_pinned_entry": _with_rows(lambda x: [x >= -1, x[0] == 1, x[1:] + x[0] <= 1.2]),
}


def test_nonnegative_least_squares_with_a_constraint():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(SMALL_C @ x - SMALL_D)), [x >= 0])
    assert problem.solve(method="blockpivot") == pytest.approx(4.5)
    assert problem.solution.opt_val == pytest.approx(4.5)
    assert x.value == pytest.approx([1.5, 0])
    assert x.value[1] == 0
    assert not np.signbit(x.value).any()
    assert problem.constraints[0].dual_value == pytest.approx([0, 5])
    assert problem.constraints[0].dual_value[0] == 0


def test_nonnegative_least_squares_with_an_attribute():
    x = cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(SMALL_C @ x - SMALL_D)))
    problem.solve(solver="BLOCKPIVOT")
    assert x.value == pytest.approx([1.5, 0])
    assert problem.solver_stats.extra_stats["bound_duals"][x] == pytest.approx([0, 5])


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_every_objective_with_every_kind_of_limit(objective, limits, assert_kkt):
    x, constraints = LIMITS[limits]()
    problem = cp.Problem(cp.Minimize(OBJECTIVES[objective](x)), constraints)
    problem.solve(solver="BLOCKPIVOT")
    assert_kkt(problem)
    assert problem.solution.opt_val == pytest.approx(problem.value, abs=1e-10)


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
@pytest.mark.parametrize(
    "rows",
    [
        lambda x: [x[0] == 1, 2 * x[1:] >= -0.2, x[1:] <= 0.3],
        lambda x: [cp.NonNeg(x), cp.Zero(x[0] - 1)],
        lambda x: [cp.abs(x) <= 0.2],
        lambda x: [cp.abs(2 * x - CENTRE) <= WEIGHTS[:N] / 9],
        lambda x: [cp.norm_inf(x) <= 0.2],
        lambda x: [cp.max(x) <= 0.2, cp.min(x) >= -0.1],
        lambda x: [cp.sum(x) == 1],
        lambda x: [x[0] == x[1] + 1, x[1:] >= 0],
    ],
)
def test_values_and_duals_are_those_of_clarabel(sense, rows, solve_with_clarabel):
    x = cp.Variable(N)
    loss = cp.sum_squares(C @ x - D)
    problem = cp.Problem(sense(loss if sense is cp.Minimize else -loss), rows(x))
    reference = solve_with_clarabel(problem)
    expected = [x.value, *(constraint.dual_value for constraint in problem.constraints)]
    assert problem.solve(solver="BLOCKPIVOT") == pytest.approx(reference.value)
    assert problem.status == cp.OPTIMAL
    found = [x.value, *(constraint.dual_value for constraint in problem.constraints)]
    for ours, theirs in zip(found, expected, strict=True):
        assert ours == pytest.approx(theirs, abs=1e-5)


def test_unconstrained_least_squares():
    x = cp.Variable(N)
    cp.Problem(cp.Minimize(cp.sum_squares(C @ x - D))).solve(solver="BLOCKPIVOT")
    assert x.value == pytest.approx(np.linalg.lstsq(C, D)[0], abs=1e-12)


def test_nested_definitions(assert_kkt):
    x, fit, residual = cp.Variable(N), cp.Variable(9), cp.Variable(9)
    constraints = [2 * residual == fit - D, fit == C @ x, x >= 0]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(3 * residual) + cp.sum(fit)), constraints)
    problem.solve(solver="BLOCKPIVOT")
    assert_kkt(problem)


def test_bounds_on_the_other_side_of_a_definition(assert_kkt):
    x, y = cp.Variable(N), cp.Variable(N)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(C @ x - D)), [y == 2 * x + 1, y >= 1])
    problem.solve(solver="BLOCKPIVOT")
    assert_kkt(problem)


def test_control_with_bounded_inputs(assert_kkt):
    dynamics, push = np.array([[0.95, 0.3], [-0.3, 0.95]]), np.array([[0.0], [0.1]])
    state, force = cp.Variable((2, 81)), cp.Variable((1, 80), bounds=[-1, 1])
    constraints = [state[:, 0] == [3, 0], state[:, 1:] == dynamics @ state[:, :-1] + push @ force]
    cost = cp.sum_squares(state) + 0.1 * cp.sum_squares(force)
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve(solver="BLOCKPIVOT")
    assert_kkt(problem)
    assert abs(force.value).max() == 1


def test_matrix_and_scalar_variables(assert_kkt):
    X, offset = cp.Variable((N, 3), nonneg=True), cp.Variable(nonpos=True)
    targets = np.outer(D, [1, -2, 3]) + 1
    limits = np.arange(3 * N).reshape(N, 3) / 9
    loss = cp.sum_squares(C @ X + offset - targets)
    problem = cp.Problem(cp.Maximize(-loss), [limits >= X, offset >= -5])
    problem.solve(solver="BLOCKPIVOT")
    assert_kkt(problem)


@pytest.mark.filterwarnings("ignore:Reading from a sparse")
@pytest.mark.parametrize(
    ("structure", "expected"),
    [
        ({"symmetric": True}, [[0, 6], [6, 8]]),
        ({"diag": True}, [[0, 0], [0, 8]]),
        ({"sparsity": ([0, 1], [1, 1])}, [[0, 4], [0, 8]]),
    ],
)
def test_bound_duals_of_packed_variables(structure, expected):
    X = cp.Variable((2, 2), nonneg=True, **structure)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - np.array([[1, -2], [-4, -4]]))))
    problem.solve(solver="BLOCKPIVOT")
    assert problem.solver_stats.extra_stats["bound_duals"][X] == pytest.approx(np.array(expected))


def test_complex_least_squares():
    z = cp.Variable(2, complex=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - [1 + 1j, -1j])), [cp.imag(z) >= 0])
    problem.solve(solver="BLOCKPIVOT")
    assert z.value == pytest.approx([1 + 1j, 0])


def test_ill_conditioned_fit_is_more_accurate_than_normal_equations():
    powers = np.vander(np.linspace(0, 1, 40), 11)
    assert np.linalg.cond(powers) > 1e7
    x = cp.Variable(11)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(powers @ x - powers.sum(axis=1))), [x >= 0])
    problem.solve(solver="BLOCKPIVOT")
    assert problem.status == cp.OPTIMAL
    assert x.value == pytest.approx(np.ones(11), abs=1e-6)


def test_unsymmetric_matrix_behind_psd_wrap_counts_by_its_symmetric_part():
    x = cp.Variable(2)
    form = cp.quad_form(x, cp.psd_wrap(np.array([[2.0, 2], [0, 2]])))
    cp.Problem(cp.Minimize(form - 6 * cp.sum(x))).solve(solver="BLOCKPIVOT")
    assert x.value == pytest.approx([1, 1])


@pytest.mark.parametrize("seed", range(12))
def test_scaling_the_objective_rows_and_variables_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    solutions = []
    for spread in (0, 8):
        weight, units, rows = (10 ** rng.uniform(-spread, spread, size) for size in (None, N, N))
        y = cp.Variable(N)
        x = cp.multiply(units, y)
        loss = cp.sum_squares(C @ x - D) + seed % 2 * (COST @ x)
        problem = cp.Problem(cp.Minimize(weight * loss), [cp.multiply(rows, x) >= -0.1 * rows])
        problem.solve(solver="BLOCKPIVOT")
        assert problem.status == cp.OPTIMAL
        solutions.append([x.value, problem.constraints[0].dual_value * rows / weight])
    np.testing.assert_allclose(*solutions, atol=1e-9)
