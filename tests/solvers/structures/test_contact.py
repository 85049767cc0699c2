"""Elastic bodies in contact, against Hertz, statics, and the same problem solved another way."""

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from pytest import approx
from skfem.models.elasticity import linear_elasticity

import blockpivot as bp


def block(columns=24, rows=6):
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 6, columns + 1), np.linspace(0, 1, rows + 1))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
    floor, top = (basis.nodal_dofs[1, mesh.p[1] == height] for height in (0, 1))
    B = sp.eye_array(basis.N, format="csr")[floor]
    return basis, linear_elasticity(1e7, 1e7).assemble(basis), B, top


@pytest.mark.parametrize("held", [[0], []], ids=["held sideways", "free to slide"])
@pytest.mark.parametrize("size", [(24, 6), (120, 20)])
def test_a_resting_body_balances_each_case(size, held):
    basis, K, B, top = block(*size)
    places = top[len(top) // 4 : len(top) // 4 + 5]
    loads = -100 * np.eye(basis.N)[:, places]
    cases = bp.solve_contact(K, loads, B, held=held)
    for place, case in zip(places, cases, strict=True):
        assert case.status == "optimal" and case.verify()
        assert case.forces.sum() == approx(100)
        assert case.forces @ (B @ basis.doflocs[0]) == approx(100 * basis.doflocs[0, place])
        assert case.openings.max() > 0 and not (case.forces * case.openings).any()
    assert max(case.iterations for case in cases[1:]) < cases[0].iterations


def test_a_lifted_or_tipped_body_has_no_equilibrium():
    basis, K, B, top = block()
    loads = np.zeros((basis.N, 3))
    loads[top[12], 0] = 1
    loads[top[[0, -1]], 1] = -2, 1
    loads[top[12], 2] = -1
    *lost, standing = bp.solve_contact(K, loads, B, held=[0])
    for load, case in zip(loads.T, lost, strict=False):
        assert case.status == "infeasible" and case.verify() and case.displacements is None
        assert load @ case.mechanism > 0 and (B @ case.mechanism).min() >= 0
    assert standing.status == "optimal"


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("shared", [False, True])
def test_general_contact_rows_agree_with_the_lcp_in_the_forces(seed, shared):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(12, 12))
    K, loads, gaps = root @ root.T + np.eye(12), rng.normal(size=(12, 3)), rng.random(5) / 5
    B = rng.normal(size=(5, 12))
    if not shared:
        B[:, :5] = np.diag(rng.choice([-1, 2], 5))
    for load, case in zip(loads.T, bp.solve_contact(K, loads, B, gaps=gaps), strict=True):
        flexible = B @ np.linalg.inv(K)
        assert case.verify()
        assert case.forces == approx(
            bp.solve_lcp(flexible @ B.T, gaps + flexible @ load).x, abs=1e-9
        )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"K": -np.eye(2)}, "K must be positive semidefinite"),
        ({"K": [[1, 1], [0, 1]]}, "K must be symmetric"),
        ({"B": [[1, 0, 0]]}, "B must have 2 columns"),
        ({"f": [1, np.nan]}, r"f\[1\]"),
        ({"gaps": [1, 2]}, "gaps must have 1 entries"),
        ({"held": [2]}, "held must be indices"),
        ({"method": "lemke"}, "unknown option 'method'"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises(ValueError, match=words):
        bp.solve_contact(**{"K": np.eye(2), "f": [1, 1], "B": [[1, 0]]} | change)
