"""An LP with many solutions returns one of ordinary size."""

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

import blockpivot as bp


@pytest.mark.parametrize("n", [30, 400])
@pytest.mark.parametrize("has_cost", [False, True])
def test_a_recurrence_with_a_free_end_is_not_marched_until_it_explodes(n, has_cost):
    """x[k + 1] = 4 x[k] - x[k - 1] from x[0] = 1. Only r^k, with r = 2 - sqrt(3), stays small."""
    recurrence = sp.diags_array([1.0, -4, 1], offsets=[0, 1, 2], shape=(n - 2, n + 1))
    A = sp.vstack([recurrence, sp.eye_array(1, n + 1), sp.eye_array(1, n + 1, k=n)], format="csr")
    limits, cost = np.append(np.zeros(n - 2), [1, 2]), has_cost * (np.arange(n + 1.0) == n)
    result = bp.solve_lp(cost, A=A, row_lb=limits, row_ub=np.append(limits[:-1], 3))
    assert result.status == "optimal" and result.verify() and abs(result.x).max() < 1e6
    assert abs(A @ result.x - limits)[:-1].max() < 1e-9
    assert result.objective == approx(2 * has_cost)


def test_a_solution_that_must_be_enormous_is_kept():
    A = sp.diags_array([10.0, -1], offsets=[0, 1], shape=(12, 13))
    result = bp.solve_lp(np.zeros(13), A=A, row_lb=0, row_ub=0, lb=[1] + [-np.inf] * 12)
    assert result.status == "optimal" and result.x / result.x[0] == approx(10.0 ** np.arange(13))
