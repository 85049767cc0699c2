"""Contact with Coulomb friction, against closed forms and the law itself, checked apart."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from pytest import approx
from skfem.models.elasticity import linear_elasticity

import blockpivot as bp


def assert_coulomb(result, K, f, B, tangents, mu, gaps=0.0):
    assert result.status == "optimal" and result.verify()
    u, r = result.displacements, result.forces
    s = result.friction_forces.reshape(len(r), -1)
    opening, slip = B @ u + gaps, np.column_stack([T @ u for T in tangents])
    force, length = 1e-8 * max(abs(f).max(), r.max()), 1e-8 * abs(u).max() + 1e-13 * abs(f).max()
    shear = sum(each @ T for each, T in zip(s.T, tangents, strict=True))
    assert K @ u == approx(f + r @ B + shear, abs=force)
    assert r.min() >= 0 and opening.min() >= -length
    assert (np.linalg.norm(s, axis=1) <= mu * r + force).all()
    is_open, sticks, slips = (result.states == each for each in ("open", "stick", "slip"))
    assert not r[is_open].any() and not s[is_open].any()
    assert opening[~is_open] == approx(0, abs=length)  # the associated law would lift these
    assert slip[sticks] == approx(0, abs=length) and not result.slips[sticks].any()
    way = slip[slips] / np.linalg.norm(slip[slips], axis=1, keepdims=True)
    assert s[slips] == approx(-(mu * r)[slips, None] * way, abs=100 * force)


@pytest.mark.parametrize(
    ("load", "state", "u", "shear"),
    [
        ([0.3, 0.4, -2], "stick", [0, 0, 0], [-0.3, -0.4]),
        ([3, 4, -2], "slip", [1.2, 1.6, 0], [-0.6, -0.8]),
        ([3, 4, 2], "open", [1.5, 2, 1], [0, 0]),
        ([0, 0, 0], "open", [0, 0, 0], [0, 0]),
    ],
)
def test_a_point_on_springs(load, state, u, shear):
    x, y, z = np.eye(3)[:, None]
    result = bp.solve_contact(2 * np.eye(3), load, z, friction=0.5, tangents=[x, y])
    assert list(result.states) == [state] and result.verify()
    assert result.displacements == approx(u) and result.friction_forces[0] == approx(shear)


def test_unloading_in_steps_leaves_slip_behind():
    loads = np.array([[5, 4, 0, -5], [-2, -2, -2, -2]])
    contact = {"friction": 0.5, "tangents": [[1, 0]]}
    steps = bp.solve_contact(np.eye(2), loads, [[0, 1]], incremental=True, **contact)
    assert [each.displacements[0] for each in steps] == approx([4, 4, 1, -4])
    assert [each.slips[0] for each in steps] == approx([4, 0, -3, -5])
    assert [each.states[0] for each in steps] == ["slip", "stick", "slip", "slip"]
    cases = bp.solve_contact(np.eye(2), loads, [[0, 1]], **contact)
    assert [each.displacements[0] for each in cases] == approx([4, 3, 0, -4])


def block(dimension, push, modulus=1e7):
    axes = [np.linspace(0, 3, 7), *[np.linspace(0, 1, 3)] * (dimension - 1)]
    mesh = (skfem.MeshQuad if dimension == 2 else skfem.MeshHex).init_tensor(*axes)
    basis = skfem.Basis(mesh, skfem.ElementVector(mesh.elem()), intorder=2)
    floor, top = (basis.nodal_dofs[:, mesh.p[-1] == height] for height in (0, 1))
    *tangents, B = (sp.eye_array(basis.N, format="csr")[dofs] for dofs in floor)
    f = np.zeros(basis.N)
    f[top[0]], f[top[-1]] = push, -1
    return linear_elasticity(modulus, modulus).assemble(basis), f, B, tangents


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(("mu", "share", "modulus"), [(0.3, 0.999, 1e11), (1, 0.9, 1e-3)])
def test_a_resting_block_holds_up_to_its_angle_of_friction(dimension, mu, share, modulus):
    K, f, B, tangents = block(dimension, share * mu, modulus)
    result = bp.solve_contact(K, f, B, friction=mu, tangents=tangents)
    assert_coulomb(result, K, f, B, tangents, mu)
    assert "slip" in result.states

    K, f, B, tangents = block(dimension, 1.001 * mu, modulus)
    lost = bp.solve_contact(K, f, B, friction=mu, tangents=tangents)
    assert lost.status == "infeasible" and lost.verify() and lost.states is None
    assert f @ lost.mechanism > 0 and (tangents[0] @ lost.mechanism).min() > 0


def test_no_friction_is_the_frictionless_answer():
    K, f, B, tangents = block(2, 0.4)
    smooth = bp.solve_contact(K, f, B, held=[0])
    result = bp.solve_contact(K, f, B, held=[0], friction=0, tangents=tangents)
    assert result.forces == approx(smooth.forces) and not result.friction_forces.any()


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("seed", range(5))
def test_general_rows_obey_the_law(dimension, seed):
    rng = np.random.default_rng(seed)
    count, n = 4, 4 * dimension + 1
    root, f, rows = (rng.normal(size=shape) for shape in ((n, n), n, (dimension, count, n)))
    K, mu, gaps = root @ root.T + np.eye(n), rng.uniform(0, 1.5, count), rng.normal(0, 0.05, count)
    result = bp.solve_contact(K, f, rows[0], gaps=gaps, friction=mu, tangents=rows[1:])
    assert_coulomb(result, K, f, rows[0], rows[1:], mu, gaps)


def test_the_associated_answer_does_not_verify():
    result = bp.solve_contact(np.eye(2), [3, -1], [[0, 1]], friction=0.5, tangents=[[1, 0]])
    result = pickle.loads(pickle.dumps(result))
    assert result.verify()
    result.displacements, result.forces, result.friction_forces = np.array([2, 1.0]), [2], [-1]
    assert not result.verify()


def test_gaps_that_cannot_be_cleared():
    B, T = [[0, 1], [0, -1]], [[1, 0], [1, 0]]
    result = bp.solve_contact(np.eye(2), [1, 0], B, gaps=-1, friction=0.2, tangents=T)
    assert result.status == "infeasible" and result.verify() and result.mechanism is None


def test_limits():
    K, f, B, tangents = block(2, 0.29)
    for limit, status in ({"max_iter": 1}, "iteration_limit"), ({"time_limit": 0}, "time_limit"):
        result = bp.solve_contact(K, f, B, friction=0.3, tangents=tangents, **limit)
        assert result.status == status and not result.verify() and result.states is None


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ({"friction": 0.3}, "go together"),
        ({"tangents": [[1, 0]]}, "go together"),
        ({"friction": -1, "tangents": [[1, 0]]}, "negative"),
        ({"friction": np.nan, "tangents": [[1, 0]]}, "friction"),
        ({"friction": [1, 2], "tangents": [[1, 0]]}, "friction"),
        ({"friction": 1, "tangents": np.eye(2)}, r"shape \(1, 2\)"),
        ({"friction": 1, "tangents": [[[1, 0]]] * 3}, "one or two"),
    ],
)
def test_bad_arguments(arguments, text):
    with pytest.raises(ValueError, match=text):
        bp.solve_contact(np.eye(2), [0, -1], [[0, 1]], **arguments)
