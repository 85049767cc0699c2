"""Three elastic bodies in frictionless contact, assembled by scikit-fem (the "fem" extra).

    python examples/contact.py [picture.png]

The deep beam and the skew slab follow Pires (1994), who gives no dimensions; these are ours.
"""

import sys

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.helpers import dd, ddot, trace
from skfem.models.elasticity import lame_parameters, linear_elasticity, plane_stress

import blockpivot as bp

E, NU = 30e6, 0.2  # kN and m


def picks(dofs, count):
    """Return the rows that measure some entries of u."""
    return sp.eye_array(count, format="csr")[dofs]


def shares(x):
    """Return the length that each node of a row of quadratic elements stands for."""
    order, lengths = np.argsort(x), np.zeros(len(x))
    for nodes in np.lib.stride_tricks.sliding_window_view(order, 3)[::2]:
        lengths[nodes] += np.ptp(x[nodes]) * np.array([1, 4, 1]) / 6
    return lengths


def deep_beam():
    """A wall of 6 m by 1 m only rests on a rigid floor. Three forces move along its top."""
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 6, 49), np.linspace(0, 1, 9))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuadS2()))
    K = linear_elasticity(*plane_stress(E, NU)).assemble(basis)
    floor = basis.get_dofs(lambda x: x[1] == 0).all("u^2")
    loads = np.zeros((basis.N, 4))
    for case, places in enumerate([(1, 3, 5), (1.25, 3, 4.75), (2.5, 3, 3.5), (1, 3, 5)]):
        for x in places:
            (node,) = mesh.nodes_satisfying(lambda p, x=x: (p[0] == x) & (p[1] == 1))
            loads[basis.nodal_dofs[1, node], case] = -100
    loads[:, 3] *= -1
    cases = bp.solve_contact(K, loads, picks(floor, basis.N), held=[basis.nodal_dofs[0, 0]])
    for name, case in zip(("apart", "closer", "together", "upwards"), cases, strict=True):
        print(f"deep beam, forces {name:<9} {case.iterations} pivots  {case}")
    x = basis.doflocs[0, floor]
    return cases[0], x, shares(x)


def skew_slab():
    """A slab skewed by 35 degrees rests on two edges. A central load lifts its sharp corners."""
    square = skfem.MeshTri.init_tensor(np.linspace(0, 6, 25), np.linspace(0, 6, 25))
    mesh = skfem.MeshTri(np.array([[1, 0], [np.tan(np.radians(35)), 1]]) @ square.p, square.t)
    basis, D = skfem.Basis(mesh, skfem.ElementTriMorley()), E * 0.25**3 / (12 * (1 - NU**2))

    @skfem.BilinearForm
    def bending(u, v, _):
        return D * ((1 - NU) * ddot(dd(u), dd(v)) + NU * trace(dd(u)) * trace(dd(v)))

    edges = square.nodes_satisfying(lambda p: (p[0] == 0) | (p[0] == 6))
    load = np.zeros(basis.N)
    load[basis.nodal_dofs[0, square.nodes_satisfying(lambda p: (p == 3).all(axis=0))]] = -200
    result = bp.solve_contact(
        bending.assemble(basis), load, picks(basis.nodal_dofs[0, edges], basis.N)
    )
    print(f"\nskew slab  {result}\nlift: {1000 * result.openings.max():.3f} mm")
    return result, mesh.p.T[edges], 0.25


def hertz_cylinder(radius=1.0, force=5e4):
    """A long cylinder is pressed on a rigid floor. By symmetry, a quarter of it is meshed."""
    fine = np.linspace(0, 1, 41) ** 3
    grid = skfem.MeshQuad.init_tensor(fine, fine)
    x = 0.9 * radius * grid.p[0]
    bottom = radius - np.sqrt(radius**2 - x**2)
    mesh = skfem.MeshQuad(np.array([x, bottom + grid.p[1] * (radius - bottom)]), grid.t)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
    K = linear_elasticity(*lame_parameters(E, NU)).assemble(basis)
    rim, top = np.flatnonzero(grid.p[1] == 0), np.flatnonzero(grid.p[1] == 1)
    widths = np.convolve(np.diff(x[rim]), [0.5, 0.5])
    load = np.zeros(basis.N)
    load[basis.nodal_dofs[1, top]] = -force / 2 * widths / widths.sum()
    result = bp.solve_contact(
        K, load, picks(basis.nodal_dofs[1, rim], basis.N),
        gaps=bottom[rim], held=basis.nodal_dofs[0, x == 0],
    )  # fmt: skip
    half_width = np.sqrt(4 * force * radius * (1 - NU**2) / (np.pi * E))
    peak = 2 * force / (np.pi * half_width)
    print(f"\nHertz cylinder  {result}")
    found = (result.forces / widths).max()
    print(f"peak pressure: {found / 1000:.1f} MPa; Hertz gives {peak / 1000:.1f}")
    return result, x[rim], widths, half_width, peak


beam, slab, (*cylinder, half_width, peak) = deep_beam(), skew_slab(), hertz_cylinder()

if len(sys.argv) > 1:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(1, 3, figsize=(13, 4), layout="constrained")
    titles = "deep beam", "skew slab", "Hertz cylinder"
    for ax, title, (result, places, areas) in zip(
        axes, titles, (beam, slab, cylinder), strict=True
    ):
        result.plot_pressure(places, areas, ax).set_title(title)
    s = np.linspace(0, 1, 100)
    axes[2].plot(half_width * s, peak * np.sqrt(1 - s * s), "k--", label="Hertz")
    axes[2].set_xlim(0, 2 * half_width)
    axes[2].legend()
    figure.savefig(sys.argv[1], dpi=90)
