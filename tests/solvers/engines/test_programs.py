"""QPs and LPs with rows, by every method that accepts them, against HiGHS and planted optima."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import blockpivot as bp
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.engines.lp.method import Simplex
from support.generators import mixed_bounds, planted_program, random_program, rescaled
from support.truth import highs, true_status

quick = settings(max_examples=120, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32 - 1)


@quick
@given(seed=seeds)
def test_degenerate_lps_agree_with_highs(seed):
    program = random_program(np.random.default_rng(seed), curved=False)
    status, limits = true_status(**program), program.keys() - {"P", "q"}
    least = status == "optimal" and highs(program["q"], **{name: program[name] for name in limits})
    for method in ("auto", "simplex", "interior_point", "lemke", "block_pivoting"):
        result = bp.solve_qp(**program, method=method)
        assert result.status == status and result.verify(), method
        if status == "optimal":
            assert result.objective == pytest.approx(least, abs=1e-8), method


@quick
@given(seed=seeds)
def test_singular_qps_end_with_a_proof(seed):
    program = random_program(np.random.default_rng(seed), curved=True)
    status = true_status(**program)
    for method in ("auto", "interior_point", "lemke", "block_pivoting"):
        result = bp.solve_qp(**program, method=method)
        assert result.status == status and result.verify(), method


@quick
@given(seed=seeds)
def test_a_nonconvex_qp_is_never_called_optimal(seed):
    rng = np.random.default_rng(seed)
    program = random_program(rng, curved=True)
    program["P"][0, 0], program["lb"][0], program["ub"][0] = -1, -2, 2
    result = bp.solve_qp(**program)
    assert result.status != "optimal"
    assert (result.status == "infeasible") == (true_status(**program) == "infeasible")
    assert result.verify() or result.status == "failed"


def duplicated(program, rng):
    m = len(program["row_lb"])
    index = np.r_[np.arange(m), rng.integers(0, m, m)]
    return program | {name: program[name][index] for name in ("A", "row_lb", "row_ub")}


def random_units(rng, program):
    m, n = program["A"].shape
    return (10.0 ** rng.uniform(-9, 9, size) for size in (None, m, n))


@pytest.mark.parametrize("curved", [False, True])
@quick
@given(seed=seeds)
def test_units_and_duplicate_rows_do_not_change_the_solution(curved, seed):
    rng = np.random.default_rng(seed)
    program, x = planted_program(rng, rng.integers(2, 12), rng.integers(1, 8), curved)
    program = duplicated(program, rng)
    weight, rows, columns = random_units(rng, program)
    result = bp.solve_qp(**rescaled(program, weight, rows, columns))
    assert result.status == "optimal" and result.verify()
    assert result.x * columns == pytest.approx(x, abs=1e-6)


@pytest.mark.parametrize("curved", [False, True])
@quick
@given(seed=seeds)
def test_units_and_duplicate_rows_do_not_change_the_status(curved, seed):
    rng = np.random.default_rng(seed)
    program = random_program(rng, curved)
    plain, program = bp.solve_qp(**program), duplicated(program, rng)
    weight, rows, columns = random_units(rng, program)
    result = bp.solve_qp(**rescaled(program, weight, rows, columns))
    assert result.status == plain.status and result.verify()
    if plain.status == "optimal":
        assert result.objective / weight == pytest.approx(plain.objective, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("method", ["auto", "interior_point"])
@pytest.mark.parametrize("curved", [False, True])
def test_larger_planted_programs_and_their_warm_starts(curved, method):
    program, x = planted_program(np.random.default_rng(0), 300, 150, curved)
    program |= {name: sp.csr_array(program[name]) for name in "PA"}
    result = bp.solve_qp(**program, method=method)
    assert result.status == "optimal" and result.x == pytest.approx(x, abs=1e-7)
    assert bp.solve_qp(**program, method=method, warm_start=result).iterations <= 1


@pytest.mark.parametrize("rank", [5, 150])
def test_a_few_rows_stay_on_the_pivoting_path(rank):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(rank, 100))
    rows = {
        "A": np.vstack([np.ones(100), rng.random(100)]),
        "row_lb": [1, None],
        "row_ub": [1, 0.3],
    }
    problem = bp.models.QP(root.T @ root, rng.normal(size=100), lb=0, ub=0.2, **rows)
    result = bp.solve(problem)
    assert (result.status, result.method) == ("optimal", "block_pivoting")
    assert result.objective == pytest.approx(bp.solve(problem, method="interior_point").objective)


def test_beales_cycling_example():
    A = [[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], [0, 0, 1, 0]]
    result = bp.solve_lp([-0.75, 150, -0.02, 6], A=A, row_ub=[0, 0, 1], lb=0, method="simplex")
    assert result.x == pytest.approx([0.04, 0, 1, 0])
    assert result.row_duals == pytest.approx([0, -1.5, -0.05])


@pytest.mark.parametrize("dual_first", [False, True])
@quick
@given(seed=seeds)
def test_one_basis_serves_a_sequence_of_bounds(dual_first, seed):
    rng = np.random.default_rng(seed)
    program = random_program(rng, curved=False)
    simplex = Simplex(bp.models.QP(**program), 1e-9)
    for _ in range(3):
        program["lb"], program["ub"] = mixed_bounds(rng, len(program["q"]))
        simplex.update(bp.models.QP(**program))
        warm, cold = next(simplex.candidates(Budget(), dual_first)), bp.solve_qp(**program)
        assert warm.status == cold.status
        if cold.status == "optimal":
            assert program["q"] @ warm.x == pytest.approx(cold.objective, abs=1e-9)


def test_round_off_in_a_limit_does_not_make_a_model_infeasible():
    rows = {"A": [[1, 1, 0], [1, 0, 1]], "row_lb": [None, 2], "row_ub": [-4e-16, None], "lb": 0}
    for P in (np.eye(3), np.zeros((3, 3))):
        result = bp.solve_qp(P, np.ones(3), **rows)
        assert result.status == "optimal" and result.x == pytest.approx([0, 0, 2])
    assert bp.solve_lp(np.ones(3), **rows | {"row_ub": [-1e-6, None]}).status == "infeasible"


@pytest.mark.parametrize("field", ["x", "row_duals", "bound_duals"])
def test_verify_notices_tampering(field):
    result = bp.solve_lp([3, 5], A=[[1, 1]], row_lb=4, row_ub=4, lb=0)
    assert result.verify() and result.row_duals.tolist() == [3]
    getattr(result, field)[0] += 1e-6
    assert not result.verify()


def test_a_method_refuses_what_it_cannot_solve():
    saddle = bp.models.QP(np.diag([1, -1]), [0, 0], A=[[1, 1]], row_ub=1)
    assert bp.methods(saddle) == ["auto", "block_pivoting", "lemke"]
    with pytest.raises(ValueError, match=r"'simplex' needs a linear objective.*choose from auto"):
        bp.solve(saddle, method="simplex")


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize(
    ("limit", "status"), [({"max_iter": 3}, "iteration_limit"), ({"time_limit": 0}, "time_limit")]
)
def test_limits(curved, limit, status):
    program, _ = planted_program(np.random.default_rng(0), 60, 40, curved)
    result = bp.solve_qp(**program, **limit)
    assert result.status == status and result.iterations <= 3 and np.isfinite(result.x).all()


@pytest.mark.parametrize("method", bp.methods(bp.models.LP([1])))
def test_programs_without_rows_or_variables(method):
    assert bp.solve_lp([1, -1], lb=0, ub=2, method=method).x.tolist() == [0, 2]
    assert bp.solve_lp([1, -1], lb=0, method=method).status == "unbounded"
    assert bp.solve_lp([1], A=[[0]], row_lb=0, lb=3, method=method).objective == 3
    assert bp.solve_lp([], method=method).status == "optimal"
    assert bp.solve_lp([], A=np.zeros((1, 0)), row_lb=1, method=method).status == "infeasible"


@pytest.mark.parametrize(
    ("options", "method"), [({}, "interior_point"), ({"warm_start": [0, 0, 0]}, "block_pivoting")]
)
def test_a_row_over_variables_without_curvature(options, method):
    result = bp.solve_qp(np.diag([1, 0, 0]), [-1, 1, 2], A=[[0, 1, 1]], row_lb=1, lb=0, **options)
    assert (result.status, result.method) == ("optimal", method)
    assert result.x == pytest.approx([1, 1, 0]) and result.row_duals == pytest.approx([1])


@pytest.mark.parametrize("start", [None, [10, 10]])
def test_a_nonconvex_qp_does_not_rest_at_its_worst_point(start):
    area = {"P": [[0, -1], [-1, 0]], "q": [0, 0], "lb": 0, "warm_start": start}
    fence = bp.solve_qp(**area, A=[[2, 2]], row_ub=100)
    assert fence.status == "locally_optimal" and fence.verify()
    assert fence.objective == pytest.approx(-625) and bp.solve_qp(**area, ub=3).objective == -9
