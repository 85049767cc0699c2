import numpy as np
import pytest
import scipy.sparse as sp

import blockpivot as bp
from support.truth import assert_conditions


def trend_filter(data, weight):
    """Minimise |x - data|^2 / 2 + weight |Dx|, in x, the residuals and the sizes of Dx."""
    n = len(data)
    D, eye = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n)), sp.eye_array
    A = sp.block_array([[eye(n), -eye(n), None], [D, None, eye(n - 2)], [-D, None, eye(n - 2)]])
    zeros = np.zeros(n - 2)
    return bp.models.QP(
        sp.diags_array(np.r_[np.zeros(n), np.ones(n), zeros]),
        np.r_[np.zeros(2 * n), zeros + weight],
        A=A,
        row_lb=np.r_[data, zeros, zeros],
        row_ub=np.r_[data, zeros + np.inf, zeros + np.inf],
    )


@pytest.mark.parametrize("method", ["auto", "interior_point"])
@pytest.mark.parametrize("offset", [8, 1e3, 1e6])
def test_an_offset_in_the_data_only_moves_the_trend(offset, method):
    walk = np.cumsum(np.random.default_rng(0).normal(3e-4, 0.012, 400))
    near, far = (bp.solve(trend_filter(walk + by, 50), method=method) for by in (0, offset))
    assert near.status == far.status == "optimal"
    assert far.x[:400] - offset == pytest.approx(near.x[:400], abs=1e-6)
    assert_conditions(trend_filter(walk, 50), near.x, near.row_duals)


def test_a_sparse_signal_is_recovered_though_its_duals_are_not_unique():
    rng = np.random.default_rng(1)
    A, signal = rng.normal(size=(30, 90)), np.append(rng.normal(size=4), np.zeros(86))
    limits = {"row_lb": A @ signal, "row_ub": A @ signal, "lb": 0}
    result = bp.solve_lp(np.ones(180), A=np.hstack([A, -A]), **limits, method="interior_point")
    assert result.status == "optimal" and result.method == "interior_point"
    assert result.x[:90] - result.x[90:] == pytest.approx(signal, rel=1e-12, abs=0)
