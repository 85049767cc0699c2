"""The interior point method and block pivots on nonlinear complementarity problems."""

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

import blockpivot as bp
from support.equilibria import EQUILIBRIA


def congested_network(seed, storage=sp.csr_array):
    """Flows with cubic costs, limits of every kind, and redundant balances. x is planted."""
    rng, n, m = np.random.default_rng(seed), 150, 50
    A = sp.random_array((m - 5, n), density=0.05, rng=rng, format="csr")
    A = sp.vstack([A, A[:5]])
    K = sp.block_array([[None, -A.T], [A, None]], format="csr")
    side = np.append(rng.integers(-1, 2, n), np.zeros(m))  # 1 at the lower bound
    x = rng.normal(size=n + m)
    lb = np.where(side > 0, x, x - np.append(rng.choice([1, np.inf], n), np.full(m, np.inf)))
    ub = np.where(side < 0, x, x + np.append(rng.choice([1, np.inf], n), np.full(m, np.inf)))
    lb[0] = ub[0] = x[0]
    is_flow = np.arange(n + m) < n
    q = side * rng.random(n + m) * (rng.random(n + m) < 0.8) - K @ x - is_flow * (x**3 + x)

    def F(v):
        assert (lb <= v).all() and (v <= ub).all()
        return K @ v + is_flow * (v**3 + v) + q

    def jac(v):
        return storage((K + sp.diags_array(is_flow * (3 * v**2 + 1))).toarray())

    return {"F": F, "jac": jac, "lb": lb, "ub": ub}, x, is_flow


@pytest.mark.parametrize("storage", [sp.csr_array, np.array])
@pytest.mark.parametrize("seed", range(3))
def test_a_degenerate_monotone_problem_ends_exactly_on_its_bounds(seed, storage):
    problem, x, is_flow = congested_network(seed, storage)
    result = bp.solve_mcp(x0=np.zeros(len(x)), max_iter=40, method="interior_point", **problem)
    assert (result.status, result.method) == ("optimal", "interior_point") and result.verify()
    assert result.x[is_flow] == approx(x[is_flow], abs=1e-8)
    pressed = abs(result.w) > 1e-6
    assert (result.x == x)[pressed].all()


def test_a_start_near_the_solution_needs_only_pivots():
    problem, x, is_flow = congested_network(0)
    result = bp.solve_mcp(x0=x + 1e-3 * ~is_flow, max_iter=6, **problem)
    assert (result.status, result.method) == ("optimal", "block_pivoting")


@pytest.mark.parametrize("name", ["Josephy", "Mathiesen, shifted"])
def test_problems_that_are_not_monotone(name):
    p = EQUILIBRIA[name]
    result = bp.solve_mcp(p.F, p.starts[0], jac=p.jacobian, method="interior_point")
    assert result.status == "optimal" and p.error(result.x) <= 1e-9


def test_equations_without_bounds():
    result = bp.solve_mcp(lambda x: x**3 - 8, [1.0], lb=None, method="interior_point")
    assert result.status == "optimal" and result.x == approx([2])


@pytest.mark.parametrize("F", [lambda x: -1 - x * x, lambda x: -np.exp(-x), lambda x: x * np.nan])
def test_no_solution_is_never_optimal(F):
    result = bp.solve_mcp(F, [1.0], method="interior_point", max_iter=100)
    assert not result.success and not result.verify()
