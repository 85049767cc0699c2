"""Nonlinear complementarity from arrays."""

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

import blockpivot as bp
from support.equilibria import EQUILIBRIA


@pytest.mark.parametrize("exact", [True, False], ids=["Jacobian", "differences"])
@pytest.mark.parametrize("name", EQUILIBRIA)
def test_classic_problems_reach_their_published_solutions(name, exact):
    p = EQUILIBRIA[name]

    def watched(x):
        assert (p.lb <= x).all() and (x <= p.ub).all()
        return p.F(x)

    for start in p.all_starts(3) if exact else p.starts[:1]:
        result = bp.solve_mcp(watched, start, jac=p.jacobian if exact else None, lb=p.lb, ub=p.ub)
        assert result.status == "optimal" and result.verify()
        assert p.error(result.x) <= 1e-9 * max(1, abs(result.w).max())
        assert not p.solutions or any(result.x == approx(x, abs=1e-3) for x in p.solutions)


@pytest.mark.parametrize(
    "F",
    [
        lambda x: -1 - x * x,
        lambda x: -1 / (x + 1e-300),
        lambda x: -np.ones(1),
        lambda x: x * np.nan,
    ],
)
def test_no_solution_is_never_optimal(F):
    result = bp.solve_mcp(F, [1.0], max_iter=300)
    assert result.status in ("failed", "iteration_limit") and not result.verify()


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_unit_of_the_function_does_not_matter(scale):
    p = EQUILIBRIA["Josephy"]
    result = bp.solve_mcp(lambda x: scale * p.F(x), [1, 1, 1, 1])
    assert result.status == "optimal" and result.x == approx(p.solutions[0], abs=1e-8)


def test_a_large_sparse_problem_with_a_planted_solution():
    n, rng = 3000, np.random.default_rng(0)
    M = sp.diags_array([-1.5, 4, -0.5], offsets=[-1, 0, 1], shape=(n, n))
    x = np.maximum(rng.normal(size=n), 0)
    q = (x == 0) * rng.random(n) - M @ x - np.sinh(x)
    result = bp.solve_mcp(
        lambda v: M @ v + np.sinh(v) + q, np.zeros(n), jac=lambda v: M + sp.diags_array(np.cosh(v))
    )
    assert result.status == "optimal" and result.x == approx(x, abs=1e-9)


def test_errors_name_the_function_and_keep_the_best_point():
    with pytest.raises(ValueError, match=r"F must return the shape \(2,\)"):
        bp.solve_mcp(lambda x: [1, 2, 3], [0, 0])

    def fragile(x):
        if x[0] > 1.5:
            raise RuntimeError("out of range")
        return x - 2

    with pytest.raises(RuntimeError, match="out of range") as caught:
        bp.solve_mcp(fragile, [1.0])
    assert caught.value.best_result.x == [1]


@pytest.mark.parametrize("seed", range(20))
def test_a_root_at_infinity_gives_way_to_a_true_one(seed):
    p = EQUILIBRIA["Mathiesen, shifted"]
    result = bp.solve_mcp(p.F, 1 + 1e-3 * np.random.default_rng(seed).random(4))
    assert result.status == "optimal" and result.x[1:].max() < 1e-6


def test_a_distant_root_is_still_found():
    assert bp.solve_mcp(lambda x: x - 1e9, [1.0]).x == pytest.approx([1e9])
