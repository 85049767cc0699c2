"""The limit load of a plate with a hole, in plane stress, by the parametric method.

scikit-fem (the "fem" extra) gives the strains of quadratic triangles at three points each. Each
point has Tresca's surface as a polyhedron. The exact limit is that of the net section.
"""

import numpy as np
import scipy.sparse as sp
import skfem

import blockpivot as bp

HOLE, NU, SIDES = 0.2, 0.3, 8  # the half-width, Young's modulus and the yield stress are 1

# A quarter of the plate: rays from the hole to the right and the top edge.
grid = skfem.MeshTri.init_tensor(np.linspace(0, 1, 5), np.linspace(0, np.pi / 2, 9))
ray = np.array([np.cos(grid.p[1]), np.sin(grid.p[1])])
mesh = skfem.MeshTri(ray * (HOLE + grid.p[0] ** 1.5 * (1 / ray.max(axis=0) - HOLE)), grid.t)
basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()), intorder=2)
held = [basis.get_dofs(lambda x, k=k: x[k] < 1e-9).all(f"u^{k + 1}") for k in range(2)]
free = basis.complement_dofs(np.concatenate(held))
edge = basis.boundary(lambda x: x[0] > 1 - 1e-9)
load = skfem.LinearForm(lambda v, _: v[0]).assemble(edge)[free]

points = basis.dx.size
C = sp.csr_array((3 * points, basis.N))
for (shape,), dofs in zip(basis.basis, basis.element_dofs, strict=True):
    g = shape.grad
    strains = np.stack([g[0, 0], g[1, 1], g[0, 1] + g[1, 0]], axis=-1).ravel()
    C += sp.csr_array((strains, (np.arange(3 * points), dofs.repeat(9))), C.shape)
D = np.array([[1, NU, 0], [NU, 1, 0], [0, 0, (1 - NU) / 2]]) / (1 - NU**2)
K = sp.kron(sp.diags_array(basis.dx.ravel()), D)

# In each direction, the normal stress is between -1 and 1, and the shear at most 1/2.
normals = []
for angle in np.linspace(0, 2 * np.pi, SIDES, endpoint=False):
    shear, mean = (
        np.array([np.cos(angle) / 2, -np.cos(angle) / 2, np.sin(angle)]),
        np.array([0.5, 0.5, 0]),
    )
    normals += [2 * shear, shear + mean, shear - mean]
N = sp.kron(sp.eye_array(points), np.round(normals, 15).T)

B = sp.hstack([C[:, free], -N])
plastic = np.arange(B.shape[1]) >= len(free)
capacity = np.append(np.zeros(len(free)), basis.dx.repeat(len(normals)))
problem = bp.models.LCP(B.T @ K @ B, capacity, lb=np.where(plastic, 0, -np.inf))
path = bp.solution_path(problem, q=np.pad(-load, (0, N.shape[1])), irreversible=plastic)

print(
    f"{plastic.sum()} planes, {path.iterations} pivots. {path.message} Verified: {path.verify()}."
)
print(f"first yield: {path.breakpoints[1]:.4f}")
print(f"limit load: {path.end:.4f} {1 - HOLE:.4f} exact")
