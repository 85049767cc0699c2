"""Paths of LCPs, against solves at single values of the parameter."""

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

import blockpivot as bp
from blockpivot.models import LCP
from support.truth import residual


def family(kind, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 12))

    def draw(*shape):  # small integers make ties
        return rng.integers(-2, 3, shape).astype(float) if seed % 2 else rng.normal(size=shape)

    root, skew = draw(n, n if kind in ("definite", "unsymmetric") else n // 2), draw(n, n)
    M = root @ root.T + np.eye(n) * (kind in ("definite", "unsymmetric"))
    if kind in ("unsymmetric", "monotone"):
        M += skew - skew.T
    lb = rng.choice([0, 0, -1, -np.inf], n)
    ub = np.where(rng.random(n) < 0.3, 1.0, np.inf)
    w = abs(draw(n)) * (lb == 0) * (rng.random(n) < 0.7)
    x = np.where((w == 0) & (rng.random(n) < 0.5), 0.5, 0.0)
    return M, w - M @ x, draw(n), lb, ub


@pytest.mark.parametrize("seed", [*range(60), 234])  # 234 ends at once, with q near zero
@pytest.mark.parametrize("kind", ["definite", "semidefinite", "unsymmetric", "monotone"])
def test_paths_solve_every_value_and_end_only_with_a_proof(kind, seed):
    M, q, d, lb, ub = family(kind, seed)
    stop = [5.0, -5.0, np.inf][seed % 3]
    path = bp.solution_path(
        LCP(sp.csr_array(M) if seed % 5 else M, q, lb=lb, ub=ub), q=d, stop=stop
    )
    assert path.status in ("optimal", "infeasible") and path.verify()
    for t in np.linspace(0, np.clip(path.end, -50, 50), 9)[1:-1]:
        x = path(t)
        assert abs(x - np.clip(x - (M @ x + q + t * d), lb, ub)).max() <= 1e-9 * (1 + abs(x).max())
    if path.status == "infeasible":
        beyond = q + (path.end + np.sign(stop) * 1e-4) * d
        assert bp.solve_lcp(M, beyond, lb=lb, ub=ub).status == "infeasible"
    else:
        assert path.end == stop


def test_irreversible_variables_match_many_small_steps():
    rng = np.random.default_rng(3)
    root = rng.normal(size=(8, 8))
    M, q, d = root @ root.T + np.eye(8), rng.random(8), rng.normal(size=8) - 1
    path = bp.solution_path(LCP(M, q), q=d, stop=3, irreversible=True)
    assert path.verify() and (np.diff(path.points, axis=0) >= 0).all()
    x = np.zeros(8)
    for t in np.union1d(np.linspace(0, 3, 50), path.breakpoints):
        x = bp.solve_lcp(M, q + t * d, lb=x).x
    assert path(3) == approx(x)
    assert residual(M, q + 3 * d, 0, np.inf, bp.solution_path(LCP(M, q), q=d)(3)) < 1e-12


def test_a_fold_is_not_called_infeasible():
    path = bp.solution_path(LCP([[-1.0]], [1.0], ub=5), q=[-1.0], stop=3)
    assert path.status == "failed" and path.end == 1 and not path.verify()


def test_no_solution_at_the_start_and_values_off_the_path():
    assert bp.solution_path(LCP([[0.0]], [-1.0]), q=[1.0]).verify()
    with pytest.raises(ValueError, match="covers 0 to 1"):
        bp.solution_path(LCP([[0.0]], [1.0]), q=[-1.0])(2)
    with pytest.raises(ValueError, match="q must have 1 entries"):
        bp.solution_path(LCP([[0.0]], [1.0]), q=[1, 2])
