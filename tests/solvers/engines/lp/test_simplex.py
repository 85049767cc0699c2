"""The simplex engine on sparse and dense LPs with planted solutions, and its referee."""

import numpy as np
import pytest
import scipy.sparse as sp

import blockpivot as bp
from blockpivot.models import LP, QP
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.engines.lp.certificates import signs_allow_a_ray
from blockpivot.solvers.engines.lp.method import Simplex

INF = np.inf


def planted(A, rng, inside):
    """Return an LP in equalities and a solution. It is degenerate on both sides."""
    m, n = A.shape
    x = rng.uniform(1, 2, n) * (rng.random(n) < inside)
    y = rng.standard_normal(m)
    reduced = rng.uniform(1, 2, n) * (x == 0) * (rng.random(n) < 0.9)
    return LP(y @ A + reduced, A=A, row_lb=A @ x, row_ub=A @ x, lb=0, ub=5), x, y


def network(rng, nodes):
    tails = np.repeat(np.arange(nodes), 4)
    heads = (tails + rng.integers(1, 30, len(tails))) % nodes
    arcs = np.tile(np.arange(len(tails)), 2)
    return sp.csr_array((np.repeat([1.0, -1.0], len(tails)), (np.r_[tails, heads], arcs)))


@pytest.mark.parametrize("kind", ["network", "scattered", "dense"])
def test_many_updates_keep_the_factors_right(kind):
    rng = np.random.default_rng(0)
    A = {
        "network": lambda: network(rng, 1500),
        "scattered": lambda: sp.random_array((200, 500), density=0.015, rng=rng).tocsr(),
        "dense": lambda: rng.standard_normal((60, 300)),
    }[kind]()
    p, x, _ = planted(A, rng, 0.2)
    result = bp.solve(p, method="simplex")
    assert result.status == "optimal" and result.verify()
    assert result.objective == pytest.approx(p.q @ x, rel=1e-10)


@pytest.mark.parametrize("seed", range(5))
def test_a_degenerate_solution_gives_an_optimal_basis(seed):
    rng = np.random.default_rng(seed)
    p, x, y = planted(network(rng, 200), rng, 0.1)
    simplex, budget = Simplex(p, 1e-9), Budget()
    simplex.crash(x, y, budget)
    found = next(simplex.candidates(budget))
    assert found.status == "optimal" and budget.iterations == 0
    assert p.q @ found.x == pytest.approx(p.q @ x, rel=1e-12)


def test_an_artificial_bound_does_not_draw_the_point_along_a_flat_ray():
    result = bp.solve_lp([-1, 1], A=[[1, -1]], row_ub=1, lb=0, method="simplex")
    assert result.status == "optimal" and result.x.tolist() == [1, 0]


def test_the_method_is_chosen_by_cost_and_not_by_rows():
    rng = np.random.default_rng(0)
    assert bp.solve(planted(network(rng, 2000), rng, 0.2)[0]).method == "simplex"
    p, x, _ = planted(rng.standard_normal((250, 500)), rng, 0.5)
    dense = bp.solve(p)
    assert dense.method == "interior_point"
    assert dense.objective == pytest.approx(p.q @ x, rel=1e-9)


@pytest.mark.parametrize(
    ("costs", "allowed"),
    [
        ([0, 1, 1, -5], False),
        ([1e-30, 1, 1, 0], True),
        ([0, -1e-30, 1, 0], True),
        ([0, 1, -1e-30, 0], True),
    ],
)
def test_signs_rule_out_a_ray_only_in_a_sum_of_losses(costs, allowed):
    """The variables are a free x, u >= |x|, t >= 0 by a row, and one with a square."""
    A = [[1, 1, 0, 0], [-1, 1, 0, 0], [0, 0, -2, 0], [1, 0, 1, 1]]
    limits = {"row_lb": [0, 0, -INF, 1], "row_ub": [INF, INF, 0, INF]}
    assert signs_allow_a_ray(QP(np.diag([0, 0, 0, 2.0]), costs, A=A, **limits)) == allowed
