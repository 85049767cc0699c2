import numpy as np
import pytest
import scipy.sparse as sp

from blockpivot.solvers.linalg.kkt import KKTSystem
from blockpivot.solvers.linalg.saddle import saddle_matrix

STORAGES = [np.asarray, sp.csr_array, sp.csc_array]


def holey(rng, *shape):
    return rng.normal(size=shape) * (rng.random(shape) < 0.3)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("m", [0, 1, 7])
def test_the_saddle_matrix_is_the_stack_of_its_blocks(storage, symmetric, m):
    rng = np.random.default_rng(m)
    P, A = holey(rng, 9, 9), holey(rng, m, 9)
    K = saddle_matrix(storage(P), storage(A), symmetric)
    corner = (P + P.T) / 2 if symmetric else P
    assert np.array_equal(K.toarray(), np.block([[corner, A.T], [A, np.zeros((m, m))]]))
    assert K.has_canonical_format
    entries = K.tocoo()
    assert (entries.row == entries.col).sum() == 9 + m


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("m", [0, 4])
def test_krylov_steps_remove_the_regularisation(storage, m):
    rng, n = np.random.default_rng(m), 12
    C, A = holey(rng, n, n), rng.normal(size=(m, n))
    system = KKTSystem(storage(C @ C.T), storage(A), True)
    for _ in range(3):
        diagonal, rhs = np.r_[rng.uniform(0.1, 1, n), np.zeros(m)], rng.normal(size=n + m)
        free = np.r_[rng.permutation(n) > 2, np.ones(m, dtype=bool)]
        K = np.block([[C @ C.T, A.T], [A, np.zeros((m, m))]]) + np.diag(diagonal)
        expected = np.zeros(n + m)
        expected[free] = np.linalg.solve(K[free][:, free], rhs[free])
        system.factor(diagonal, free, 1e-4)
        assert abs(system.solve(rhs, 1.0, 0.0, 0) - expected).max() > 1e-7
        assert system.solve(rhs, 1.0, 1e-13, 30) == pytest.approx(expected, abs=1e-11)
