"""Wide fits solved on a few columns at a time, with no other method behind that."""

import numpy as np
import pytest
import scipy.sparse as sp

from blockpivot.models import QP
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.context import SolveContext
from blockpivot.solvers.core.convexity import Convexity
from blockpivot.solvers.driver.verifier import solve_and_verify
from blockpivot.solvers.engines.least_squares.sifting import sifting_candidates


@pytest.mark.parametrize("density", [1, 0.2])
@pytest.mark.parametrize("seed", range(4))
def test_a_planted_sparse_solution_is_found(seed, density):
    rng, m, n = np.random.default_rng(seed), 30, 300
    C = rng.normal(size=(m, n)) * (rng.random((m, n)) < density)
    A = np.c_[C, np.diag(rng.choice([-2, 0.5], m))]
    curvature = np.append(rng.random(n) * (rng.random(n) < 0.3), rng.uniform(0.5, 2, m))
    # Six variables are inside their bounds, the first of them free, and two are on the upper one.
    x = np.concatenate([rng.random(6), [1, 1], np.zeros(n - 8), rng.normal(size=m)])
    lb, ub = np.repeat([-np.inf, 0, -np.inf], [1, n - 1, m]), np.repeat([1, np.inf], [n, m])
    y, pulls = rng.normal(size=m), np.repeat([0, -1, 1, 0], [6, 2, n - 8, m]) * rng.random(n + m)
    q = y @ A - curvature * x + pulls
    problem = QP(sp.diags_array(curvature), q, A=A, row_lb=A @ x, row_ub=A @ x, lb=lb, ub=ub)
    context = SolveContext(problem, 1e-9, Budget(None, None), Convexity(problem))
    result = solve_and_verify(context, sifting_candidates)
    assert result.status == "optimal"
    assert result.x == pytest.approx(x, abs=1e-9) and result.row_duals == pytest.approx(y)
