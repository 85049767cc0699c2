"""Covariances that lost digits, and so have small negative eigenvalues."""

import numpy as np
import pytest

import blockpivot as bp
from blockpivot.models import QP
from blockpivot.solvers.driver.nearly_convex import is_global_minimum
from support.truth import enumerate_solutions


def market(assets, days, digits):
    """Return a singular covariance, the same as it was stored, and the mean returns."""
    rng = np.random.default_rng(1)
    returns = 0.01 * (rng.normal(size=(days, assets)) + rng.normal(size=(days, 1)))
    exact = np.cov(returns.T)
    stored = exact.astype("f4").astype(float) if digits is None else exact.round(3 + digits)
    assert np.linalg.eigvalsh(stored)[0] < -1e-9 * exact.max()
    return exact, stored, returns.mean(axis=0)


@pytest.mark.parametrize("digits", [None, 4])
@pytest.mark.parametrize("sectors", [0, 25])
def test_a_long_only_portfolio_is_proved_optimal(sectors, digits):
    exact, stored, mean = market(100, 30, digits)
    A = np.vstack([np.ones(100), np.arange(sectors)[:, None] == np.arange(100) % 25])
    limits = {"row_lb": [1] + [0] * sectors, "row_ub": [1] + [0.1] * sectors, "lb": 0}
    meant, given = (bp.solve_qp(P, -0.01 * mean, A=A, **limits) for P in (exact, stored))
    assert given.status == "optimal" and given.verify()
    assert given.objective == pytest.approx(meant.objective, abs=abs(exact - stored).max())


def test_a_variance_that_rounding_makes_negative_is_only_a_local_minimum():
    _, stored, mean = market(60, 15, None)
    A = np.vstack([np.ones(60), mean])
    result = bp.solve_qp(stored, np.zeros(60), A=A, row_lb=[1, mean.mean()], row_ub=[1, 1], lb=-0.1)
    assert result.status == "locally_optimal" and "rounding in the data" in result.message
    assert -1e-9 < result.objective < 0


def test_only_the_lowest_stationary_point_is_proved_global():
    rng, proofs, others = np.random.default_rng(0), 0, 0
    for _ in range(30):
        root, q = rng.normal(size=(1, 3)), 0.3 * rng.normal(size=3)
        P, lb, ub = root.T @ root - 0.2 * np.eye(3), np.zeros(3), np.ones(3)
        points = enumerate_solutions(P, q, lb, ub)
        values = [x @ (P @ x / 2 + q) for x in points]
        for x, value in zip(points, values, strict=True):
            is_proved = is_global_minimum(QP(P, q, lb=lb, ub=ub), x, np.empty(0))
            assert not is_proved or value <= min(values) + 1e-12
            proofs, others = proofs + is_proved, others + (value > min(values) + 1e-12)
    assert proofs > 5 and others > 5
