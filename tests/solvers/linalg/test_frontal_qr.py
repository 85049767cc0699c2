"""The sparse QR factorization, against NumPy's least squares."""

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

from blockpivot.solvers.linalg.column_qr import ColumnQR
from blockpivot.solvers.linalg.frontal_qr import FrontalQR


@pytest.mark.parametrize("shape", [(400, 150), (3000, 70), (100, 260), (200, 200), (1, 130)])
def test_the_kept_columns_span_the_matrix(shape):
    rng = np.random.default_rng(0)
    part = sp.random_array(shape, density=3 / shape[1], rng=rng, format="csc")
    C, d = sp.hstack([part, part[:, :9] - part[:, 9:18]], format="csc"), rng.normal(size=shape[0])
    factor = FrontalQR(C, 1e-11)
    best, _, rank, _ = np.linalg.lstsq(C.toarray(), d)
    kept = C[:, factor.kept]
    x = factor.solve(d @ kept)
    x += factor.solve((d - kept @ x) @ kept)
    assert len(factor.kept) == rank and kept @ x == approx(C @ best, abs=1e-8)


def test_columns_whose_dependence_no_panel_shows_are_found():
    # Each column is far from the span of those before it, yet the inverse doubles with each.
    n = 600
    C = sp.diags_array([1.0, -2], offsets=[0, 1], shape=(n, n), format="csr")
    assert ColumnQR(C).factor(np.ones(n, dtype=bool)).sum() == n - 1
