"""The presolve and the dual of an LP. What they restore must hold with no method to mend it."""

from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp

import blockpivot as bp
from blockpivot.models import LP
from blockpivot.models.verification.checker import proves_infeasible, proves_unbounded
from blockpivot.models.verification.row_system import RowSystem
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.driver.linear import at_cheaper_bounds
from blockpivot.solvers.engines.lp.method import Simplex
from blockpivot.solvers.reductions.linear.duality import DualLP, has_smaller_dual
from blockpivot.solvers.reductions.linear.reduction import reduce_lp
from blockpivot.solvers.reductions.presolve.chain import presolve
from support.truth import highs

pytestmark = pytest.mark.usefixtures("always_presolve")

INF = np.inf


def limits_around(rng, values):
    """Each limit is absent, active or loose."""
    return (values + side * rng.choice([INF, 0, 0, 1, 3], len(values)) for side in (-1, 1))


def short_lined(seed):
    """An LP of short and parallel rows. Most have a solution, and the others have been spoilt."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(2, 14, 2)
    A = rng.integers(-3, 4, (m, n)) * (rng.random((m, n)) < 3 / n)
    A = np.vstack([A, -2 * A[: seed % 2]]).astype(float)
    x = rng.integers(-2, 3, n)
    (lb, ub), (row_lb, row_ub) = limits_around(rng, x), limits_around(rng, A @ x)
    c = rng.integers(-3, 4, n) * (rng.random(n) < 0.7)
    if seed % 4 == 0:
        shift = rng.integers(-4, 5, len(A)) * (rng.random(len(A)) < 0.2)
        row_lb, row_ub = row_lb + shift, row_ub + shift
    return LP(c, A=sp.csr_array(A), row_lb=row_lb, row_ub=row_ub, lb=lb, ub=ub)


def first_candidate(p):
    return next(Simplex(p, 1e-9).candidates(Budget())) if len(p.row_lb) else at_cheaper_bounds(p)


def is_optimal(p, x, y):
    return RowSystem(p).measure(x, y, 1e-12)[0]


@pytest.mark.parametrize("first_seed", [0, 200])
def test_solutions_rays_and_conflicts_come_back_exactly(first_seed):
    seen, lines = Counter(), np.zeros(2)
    for seed in range(first_seed, first_seed + 200):
        p = short_lined(seed)
        chain = presolve(p, [reduce_lp])
        with np.errstate(all="ignore"):
            found = chain.conflict or chain.restore(first_candidate(chain.problem))
        seen[found.status] += 1
        if found.status == "optimal":
            assert is_optimal(p, found.x, found.row_duals), seed
            lines += sum(chain.problem.A.shape), sum(p.A.shape)
        elif found.status == "infeasible":
            assert proves_infeasible(p, found.ray), seed
        else:
            assert proves_unbounded(p, found.ray, found.x, 1e-9), seed
    assert min(seen[status] for status in ("optimal", "infeasible", "unbounded")) >= 5
    assert lines[0] < lines[1] / 2


def test_an_unstable_chain_of_states_is_not_multiplied_out():
    """Substituting x[t + 1] = 3 x[t] + u[t] all along would give entries of 3^200."""
    steps = 200
    A = sp.hstack([sp.eye_array(steps) - 3 * sp.eye_array(steps, k=-1), -sp.eye_array(steps)])
    bound = np.r_[np.full(steps - 1, INF), 1, np.ones(steps)]
    p = LP(
        np.r_[np.zeros(steps - 1), 1, np.zeros(steps)], A=A, row_lb=0, row_ub=0, lb=-bound, ub=bound
    )
    assert abs(presolve(p, [reduce_lp]).problem.A.data).max(initial=0) <= 3e3
    assert bp.solve(p).objective == pytest.approx(-1)


def test_the_dual_gives_the_values_and_the_duals():
    solved = 0
    for seed in range(60):
        p = short_lined(seed)
        dual = DualLP(p)
        with np.errstate(all="ignore"):
            found = first_candidate(dual.problem)
        if found.status == "optimal":
            assert is_optimal(p, *dual.restore_point(found.x, found.row_duals)), seed
            solved += 1
        elif found.status == "unbounded":
            assert proves_infeasible(p, dual.on_rows(found.ray)), seed
    assert solved > 20


def tall(kind, rng, m=150, n=4):
    X = rng.standard_normal((m, n))
    y, same = X @ np.ones(n) + rng.standard_t(2, m), np.eye(m)
    free, none = np.full(n, -INF), np.zeros(n)
    if kind == "absolute":
        return np.r_[none, np.ones(m)], np.block([[X, same], [-X, same]]), np.r_[y, -y], -INF
    if kind == "minimax":
        return np.r_[none, 1], np.c_[np.r_[X, -X], np.ones(2 * m)], np.r_[y, -y], -INF
    margins = np.sign(y)[:, None] * X
    return np.r_[none, np.ones(m)], np.c_[margins, same], np.ones(m), np.r_[free, np.zeros(m)]


@pytest.mark.parametrize("kind", ["absolute", "minimax", "hinge"])
def test_a_tall_lp_takes_far_fewer_pivots_than_it_has_rows(kind):
    c, A, row_lb, lb = tall(kind, np.random.default_rng(0))
    p = LP(c, A=A, row_lb=row_lb, lb=lb)
    assert has_smaller_dual(p)
    result = bp.solve(p)
    assert result.status == "optimal" and result.verify() and result.iterations < 40
    assert result.objective == pytest.approx(highs(c, A, p.row_lb, p.row_ub, p.lb, p.ub))
    assert bp.solve(p, warm_start=result).iterations == 0


def test_a_tall_lp_without_a_solution_gets_its_certificate():
    c, A, row_lb, _ = tall("minimax", np.random.default_rng(1))
    too_close = bp.solve_lp(c, A=A, row_lb=row_lb, lb=None, ub=np.r_[np.full(4, INF), 0.1])
    assert too_close.status == "infeasible" and too_close.verify()
    falling = bp.solve_lp(-c, A=A, row_lb=row_lb, lb=None)
    assert falling.status == "unbounded" and falling.verify()
