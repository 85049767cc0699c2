"""Reductions and their way back, on arrays."""

from collections import Counter

import clarabel
import numpy as np
import pytest
import scipy.sparse as sp

import blockpivot as bp
from blockpivot.bridges.cvxpy.compiled.answer import CompiledAnswer
from blockpivot.models import QP, LeastSquares
from blockpivot.models.verification.checker import proves_infeasible, proves_unbounded
from blockpivot.models.verification.row_system import RowSystem
from blockpivot.solvers.core.candidate import Candidate
from blockpivot.solvers.reductions.presolve import sparsity
from blockpivot.solvers.reductions.presolve.chain import presolve
from blockpivot.solvers.reductions.presolve.reduction import Start
from support.truth import assert_conditions

pytestmark = pytest.mark.usefixtures("always_presolve")

INF = np.inf


def program_of(P, q, A, row_lb, row_ub, lb=-INF, ub=INF):
    """Return a program whose arrays are read-only, so that any write to them fails."""
    P, A = sp.csr_array(P, dtype=float), sp.csr_array(A, dtype=float)
    rows, n = A.shape
    sizes = zip((q, row_lb, row_ub, lb, ub), (n, rows, rows, n, n), strict=True)
    vectors = [np.full(size, value, dtype=float) for value, size in sizes]
    for array in (*vectors, P.data, A.data):
        array.flags.writeable = False
    return QP(
        P, vectors[0], A=A, **dict(zip(("row_lb", "row_ub", "lb", "ub"), vectors[1:], strict=True))
    )


def solve(program):
    return CompiledAnswer.of(bp.solve(program), program)


def random_program(rng):
    """Mix bounds, nested definitions and a few general rows, in small integers that often tie."""
    n, defined = rng.integers(1, 5), rng.integers(0, 5)
    size = n + defined
    rows, row_lb, row_ub = [], [], []

    def add(row, kind, limit):
        rows.append(row)
        row_lb.append(-INF if kind == "<" else limit - (kind == "range"))
        row_ub.append(INF if kind == ">" else limit)

    for k in range(n, size):
        row = rng.integers(-2, 3, size) * (np.arange(size) < k)
        row[k] = rng.choice([-2, -1, 1, 3])
        add(row, "=", rng.integers(-3, 4))
    for _ in range(rng.integers(1, 5)):
        row = np.zeros(size)
        entries = rng.choice([0, 1, 2], p=[0.05, 0.7, 0.25])
        row[rng.integers(n, size=entries)] = rng.choice([-3, -1, 1, 2], entries)
        add(row, rng.choice(["<", ">", "=", "range"]), rng.integers(-2, 3))

    lb, ub = np.full(size, -INF), np.full(size, INF)
    lb[:n], ub[:n] = rng.choice([-INF, -INF, -2, 0], n), rng.choice([INF, INF, 0, 3], n)
    root = rng.integers(-1, 2, (rng.integers(size + 1), size))
    P = root.T @ root if rng.random() < 0.4 else np.diag(rng.integers(0, 3, size))
    q = rng.integers(-2, 3, size) * rng.integers(2)
    down, across = rng.permutation(len(rows)), rng.permutation(size)
    A, row_lb, row_ub = (np.array(part)[down] for part in (rows, row_lb, row_ub))
    P = P[np.ix_(across, across)]
    return program_of(P, q[across], A[:, across], row_lb, row_ub, lb[across], ub[across])


def all_limits(program):
    """Return the rows and the bounds as one system."""
    A = np.vstack([program.A.toarray(), np.eye(len(program.q))])
    return A, np.r_[program.row_lb, program.lb], np.r_[program.row_ub, program.ub]


def clarabel_solution(program):
    A, low, high = all_limits(program)
    equal = low == high
    upper, lower = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(upper.sum() + lower.sum())]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, 10.0
    return clarabel.DefaultSolver(
        sp.triu(program.P, format="csc"),
        program.q,
        sp.csc_array(np.vstack([A[equal], A[upper], -A[lower]])),
        np.r_[high[equal], high[upper], -low[lower]],
        cones,
        settings,
    ).solve()


def assert_proof(program, answer):
    """Check the optimality conditions or the certificate, whichever the answer claims."""
    A, low, high = all_limits(program)
    if answer.status == "unbounded":
        assert abs(program.P @ answer.ray).max() < 1e-9
        assert program.q @ answer.ray < -1e-6
        assert (A @ answer.ray > -1e-9)[np.isfinite(low)].all()
        assert (A @ answer.ray < 1e-9)[np.isfinite(high)].all()
        return
    duals = np.r_[answer.row_duals, answer.bound_duals]
    priced = np.where(duals > 0, low, high)[duals != 0]
    if answer.status == "infeasible":
        assert abs(duals @ A).max() < 1e-12
        assert duals[duals != 0] @ priced > 1e-6
        return
    assert answer.status == "optimal", answer.message
    values = A @ answer.x
    assert ((low - 1e-9 <= values) & (values <= high + 1e-9)).all()
    assert values[duals != 0] == pytest.approx(priced, abs=1e-9)
    assert duals @ A == pytest.approx(program.P @ answer.x + program.q, abs=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_random_programs_end_with_a_proof(seed):
    rng = np.random.default_rng(seed)
    endings = Counter()
    for _ in range(150):
        program = random_program(rng)
        answer = solve(program)
        assert_proof(program, answer)
        endings[answer.status] += 1
        if answer.status == "optimal":
            reference = clarabel_solution(program).obj_val
            value = answer.x @ (program.P @ answer.x / 2 + program.q)
            assert value == pytest.approx(reference, abs=1e-5, rel=1e-5)
    assert endings["optimal"] > 40
    assert endings["infeasible"] > 10
    assert endings["unbounded"] > 0


def program_with_vees(rng):
    """Mix absolute values of variables and of sums with their budgets, bounds, caps and copies."""
    n, vees, copies = rng.integers(1, 5), rng.integers(1, 5), rng.integers(3)
    size, rows = n + vees + copies, []
    unit = np.eye(size)

    def add(row, low, high):
        factor = rng.choice([-2, -1, 1, 3])
        rows.append((factor * row, *sorted([factor * low, factor * high])))

    def some_sum():
        return rng.integers(-2, 3, n) @ unit[:n]

    for u in unit[n : n + vees]:
        argument = unit[rng.integers(n)] if rng.random() < 0.6 else some_sum()
        a, b, tip = *rng.integers(1, 4, 2), rng.integers(-2, 3)
        add(u - a * argument, -a * tip, INF)
        add(u + b * argument, b * tip, INF)
    for t in unit[n + vees :]:
        add(t - rng.integers(1, 3) * unit[rng.integers(n)], *[rng.integers(-2, 3)] * 2)
    for _ in range(rng.integers(3)):
        add(rng.integers(0, 3, vees) @ unit[n : n + vees], -INF, rng.integers(8))
    for _ in range(rng.integers(2)):
        row = some_sum()
        add(row, rng.integers(-3, 2), INF)
        add(row, -INF, rng.integers(0, 4))

    lb, ub, q = np.full(size, -INF), np.full(size, INF), rng.integers(-6, 7, size)
    lb[:n], ub[:n] = rng.choice([-INF, -INF, -2, 1], n), rng.choice([INF, INF, 1, 3], n)
    ub[n : n + vees], q[n : n + vees] = rng.choice([INF, INF, 2], vees), rng.integers(0, 3, vees)
    root = (
        rng.integers(-1, 2, (size, size))
        if rng.random() < 0.3
        else np.diag(rng.integers(3, size=size))
    )
    root[:, n : n + vees] = 0
    A, row_lb, row_ub = (np.array(part) for part in zip(*rows, strict=True))
    return program_of(root.T @ root, q, A, row_lb, row_ub, lb, ub)


def test_every_answer_comes_back_whole_from_the_reduced_problem():
    """No fallback stands behind the chain here, as it does in a solve."""
    rng, endings = np.random.default_rng(0), Counter()
    for _ in range(150):
        program = program_with_vees(rng)
        chain = presolve(program)
        if not (back := chain.conflict):
            found = bp.solve(chain.problem)
            back = chain.restore(
                Candidate(found.status, found.x, found.certificate, row_duals=found.row_duals)
            )
        endings[back.status] += 1
        if back.status == "infeasible":
            assert proves_infeasible(program, back.ray)
        elif back.status == "unbounded":
            assert proves_unbounded(program, back.ray, back.x)
        else:
            assert_conditions(program, back.x, back.row_duals)
            start = Start(back.x, back.row_duals)
            for step in chain.steps:
                start = step.reduce_start(start)
            if isinstance(chain.problem, QP):
                assert_conditions(chain.problem, *start)
    assert endings["optimal"] > 60 and endings["infeasible"] > 10 and endings["unbounded"] > 2


def reduced(program):
    """Check the answer to a program, and return the problem that the engines receive."""
    assert_proof(program, solve(program))
    return presolve(program).problem


C, D = np.array([[0.1, 7], [3, 1], [2, 0.3]]), np.array([2.0, 1, -2])


def fit(weights, q):
    """Return the program with columns (t, x), t = Cx - d and x >= 0."""
    return program_of(np.diag(weights), q, np.c_[-np.eye(3), C], D, D, lb=[-INF] * 3 + [0, 0])


def test_plain_least_squares_keeps_its_data_bit_for_bit():
    problem = reduced(fit([2, 2, 2, 0, 0], 0))
    assert np.array_equal(problem.C, C)
    assert np.array_equal(problem.d, D)


@pytest.mark.parametrize(
    ("weights", "q", "kind"),
    [
        ([1, 0, 5, 2, 2], 0, LeastSquares),
        ([2, 2, 2, 0, 0], [1, -1, 3, 0, 0], LeastSquares),
        ([2, 2, 2, 0, 1], [0, 0, 0, 0, -4], LeastSquares),
        ([2, 2, 0, 1, 1], [0, 0, -9, 0, 0], LeastSquares),
        ([2, 2, 2, 0, 1], [0, 0, 0, -9, 0], QP),
        ([0, 0, 0, 0, 0], 1, QP),
    ],
)
def test_every_sum_of_squares_becomes_least_squares(weights, q, kind):
    assert isinstance(reduced(fit(weights, q)), kind)


def test_the_tightest_row_gets_the_multiplier_in_its_own_scale():
    answer = solve(program_of([[0]], 6, [[1], [-2], [4]], [0, -INF, 2], [INF, -2, INF], lb=1))
    assert answer.x == [1]
    assert answer.row_duals.tolist() == [0, -3, 0]
    assert answer.bound_duals == [0]


def test_a_slack_variable_passes_its_multiplier_on():
    """Minimise x with |x| <= u and 2u <= 6."""
    rows = [[1, 1], [-1, 1], [0, 2]]
    answer = solve(program_of(np.zeros((2, 2)), [1, 0], rows, [0, 0, -INF], [INF, INF, 6]))
    assert answer.x.tolist() == [-3, 3]
    assert answer.row_duals.tolist() == [1, 0, -0.5]


def test_a_variable_that_feeds_a_definition_is_not_slack():
    """Raising u would relax x <= u, but it costs through t = u."""
    rows, limits = [[-1, 1, 0], [0, 1, -1]], ([0, 0], [INF, 0])
    program = program_of(np.diag([0, 0, 2]), [-1, 0, 0], rows, *limits, ub=[INF, 5, INF])
    assert solve(program).x == pytest.approx([0.5, 0.5, 0.5])


def running_total(n, growth=1.0):
    """Return the program of s[k] = growth s[k-1] + u[k], 0 <= u <= 1, with s drawn towards 5."""
    A = sp.hstack([sp.eye_array(n) - growth * sp.eye_array(n, k=-1), -sp.eye_array(n)])
    P, q = sp.diags_array(np.repeat([1.0, 0.0], n)), np.repeat([-5.0, 0.0], n)
    return program_of(P, q, A, 0, 0, np.repeat([-INF, 0], n), np.repeat([INF, 1], n))


def test_a_long_chain_of_definitions():
    answer = solve(running_total(300))
    assert answer.status == "optimal"
    assert answer.x[:300] == pytest.approx(np.minimum(np.arange(1, 301), 5))


def test_a_chain_that_overflows_keeps_its_rows():
    answer = solve(running_total(40, growth=1e10))
    assert answer.status == "optimal" and answer.x[39] == pytest.approx(5)


def test_a_chain_that_would_fill_memory_keeps_its_rows(monkeypatch):
    monkeypatch.setattr(sparsity, "_MOST_ENTRIES", 1000)
    answer = solve(running_total(300))
    assert answer.method == "interior_point"
    assert answer.x[:300] == pytest.approx(np.minimum(np.arange(1, 301), 5))


def test_a_singular_convex_objective_stays_convex_after_substitution():
    rng = np.random.default_rng(5)
    for _ in range(20):
        root = rng.standard_normal((2, 3))
        unseen = np.cross(*root)
        A = np.c_[-np.eye(3), unseen, rng.standard_normal(3)]
        P = sp.block_diag([root.T @ root, np.zeros((2, 2))])
        program = program_of(P, 0, A, 1, 1, [-INF] * 3 + [0, 0], [INF] * 3 + [1, 1])
        assert_proof(program, solve(program))


@pytest.mark.parametrize(
    ("x", "dual", "broken"),
    [(1, 1, None), (0, 0, "primal"), (1, 2, "dual"), (2, 2, "primal")],
)
def test_each_residual_sees_its_own_condition(x, dual, broken):
    """A row with a dual must be on its limit, so the last case misses that."""
    conditions = RowSystem(program_of([[1]], 0, [[1]], 1, INF))
    solved, residuals, _ = conditions.measure([x], [dual], 1e-9)
    assert solved == (broken is None)
    assert [name for name in ("primal", "dual") if residuals[name]] == [broken] * bool(broken)


@pytest.mark.parametrize(
    ("ub", "row", "valid"), [(0, 1, True), (0, -1, False), (1, 1, False), (0, 0, False)]
)
def test_only_true_certificates_pass(ub, row, valid):
    program = program_of([[0]], 0, [[1]], 1, INF, ub=ub)
    assert proves_infeasible(program, np.full(1, row)) == valid


@pytest.mark.parametrize(
    ("curvature", "slope", "row_ub", "origin", "valid"),
    [
        (0, -1, INF, 0, True),
        (-1, 1, INF, 0, True),
        (1e-30, -1, INF, 0, False),
        (0, 0, INF, 0, False),
        (0, -1, 1e19, 0, False),
        (0, -1, INF, -1, False),
    ],
)
def test_only_true_rays_pass(curvature, slope, row_ub, origin, valid):
    program = program_of([[curvature]], slope, [[1]], 0, row_ub)
    assert proves_unbounded(program, np.ones(1), np.full(1, origin)) == valid


def test_definitions_that_cancel_leave_no_false_curvature():
    """With r = (0.1 + 0.2) x and t = r - 0.3 x, t is zero, so t^2 / 2 - x has no minimum."""
    rows = [[0.1 + 0.2, -1, 0], [-0.3, 1, -1]]
    program = program_of(np.diag([0, 0, 1]), [-1, 0, 0], rows, 0, 0, lb=[0, -INF, -INF])
    assert solve(program).status == "unbounded"
