"""The pressure that bursts a thick cylinder of von Mises material, by limit analysis.

The largest pressure that stresses within the yield surface can balance is a program with one cone
at each integration point, so the surface needs no polyhedron. The duals of equilibrium are the
velocities at collapse. scikit-fem (the "fem" extra) gives the strains of quadratic triangles.
"""

import numpy as np
import scipy.sparse as sp
import skfem

import blockpivot as bp

INNER, OUTER, SHEAR = 1.0, 2.0, 1 / np.sqrt(3)  # the radii; the shear strength at yield stress 1

# A quarter of the section, in plane strain.
grid = skfem.MeshTri.init_tensor(np.linspace(INNER, OUTER, 5), np.linspace(0, np.pi / 2, 13))
mesh = skfem.MeshTri(grid.p[0] * np.array([np.cos(grid.p[1]), np.sin(grid.p[1])]), grid.t)
basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()), intorder=2)
held = [basis.get_dofs(lambda x, k=k: x[k] < 1e-9).all(f"u^{k + 1}") for k in range(2)]
free = basis.complement_dofs(np.concatenate(held))
bore = basis.boundary(lambda x: np.hypot(*x) < INNER)
load = skfem.LinearForm(lambda v, w: -(v * w.n).sum(axis=0)).assemble(bore)

# The stresses are the mean, (xx - yy) / 2 and xy. C has the strains that do work with them.
points = basis.dx.size
C = sp.csr_array((3 * points, basis.N))
for (shape,), dofs in zip(basis.basis, basis.element_dofs, strict=True):
    g = shape.grad * basis.dx
    strains = np.stack([g[0, 0] + g[1, 1], g[0, 0] - g[1, 1], g[0, 1] + g[1, 0]], axis=-1).ravel()
    C += sp.csr_array((strains, (np.arange(3 * points), dofs.repeat(9))), C.shape)

# The last variable is the pressure. Each cone is |((xx - yy) / 2, xy)| <= SHEAR.
equilibrium = sp.hstack([C[:, free].T, -load[free, None]])
G = sp.diags_array(np.tile([0.0, 1.0, 1.0], points), shape=(3 * points, 3 * points + 1))
h, cost = np.tile([SHEAR, 0, 0], points), np.append(np.zeros(3 * points), -1)
result = bp.solve_socp(cost, G, h, [3] * points, A=equilibrium, row_lb=0, row_ub=0)

print(f"{points} cones: {result.status}. Verified: {result.verify()}.")
print(f"limit pressure: {result.x[-1]:.4f} (exact {2 * SHEAR * np.log(OUTER / INNER):.4f})")
flowing = result.cone_duals[::3] > 0
print(f"plastic flow at {flowing.sum()} points")
