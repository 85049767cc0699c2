"""The equations of a frame (Pires, 1994, chapter 8).

Each element has three forces s: the axial force at its middle, and two anticlockwise end moments.
With displacements u, plastic multipliers z and the factors p of the dead and the live load,

    s = K (Cu - Nz - e p)      elasticity, with the sag e of the loaded spans
    C's - f p                  the force that a rigid contact must supply; elsewhere zero
    R + Hz - N's - c p >= 0    yield, with the share c that a span's own load uses up

The last two are w = Mx + q + Dp for x = (u, z), with a symmetric semidefinite M.
"""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from blockpivot.models.inputs import Matrix, Vector, as_matrix
from blockpivot.models.sparse_rows import sum_of_rows
from blockpivot.models.structures.frame import Direction, Frame, unit_vector
from blockpivot.models.structures.mesh import Mesh, find_freedoms
from blockpivot.models.structures.planes import NormalTable, Planes
from blockpivot.models.structures.sections import Normal

# A peak this near to an end, as a share of half the element, is that end but for round-off.
_AT_END = 1e-12


class Assembly:
    """All that does not depend on where the spans are checked. Springs follow the elements."""

    def __init__(self, frame: Frame) -> None:
        if not isinstance(frame, Frame):
            raise TypeError(f"expected a Frame of blockpivot.models, not {type(frame).__name__}")
        self.mesh = mesh = Mesh(frame)
        self.count = len(mesh.length) + len(mesh.springs)
        self.blocks = _stiffness_blocks(mesh)
        self.carried = np.einsum("eii->ei", self.blocks).ravel() > 0
        self.K = sp.bsr_array(
            (self.blocks, np.arange(self.count), np.arange(self.count + 1))
        ).tocsr()
        self.K.eliminate_zeros()
        self.by_nodes = _compatibility(mesh)
        """C over all three components of every node."""
        resisted = np.bincount(self.by_nodes.indices, minlength=3 * len(mesh.points))[2::3]
        self.freedoms = find_freedoms(mesh, (resisted > 0) | (mesh.axes[2] == "z"))
        self.C = self.by_nodes @ self.freedoms.spread

        self.length = np.append(mesh.length, np.zeros(len(mesh.springs)))
        c, s = mesh.cosines.T[:2]
        qx, qy = mesh.spread.transpose(2, 0, 1)
        self.along, self.across = np.pad(
            [c * qx + s * qy, c * qy - s * qx], ((0, 0), (0, 0), (0, len(mesh.springs)))
        )
        """Each element's load per length in its own axes, dead and live."""
        # A uniform load w turns the ends of a simply supported beam by wL^3 / 24EI.
        bends = np.flatnonzero(mesh.EI)
        sag = np.zeros((2, self.count, 3))
        sag[:, bends, 1] = self.across[:, bends] * mesh.length[bends] ** 3 / (24 * mesh.EI[bends])
        sag[:, :, 2] = -sag[:, :, 1]
        self.sag = sag.reshape(2, -1)
        loads = mesh.node_loads.copy()
        for on_nodes, spread in zip(loads[:, :, :2], mesh.spread, strict=True):
            np.add.at(on_nodes, mesh.ends, (spread * mesh.length[:, None] / 2)[:, None])
        self.node_loads = loads.reshape(2, -1)
        self.loads = self.node_loads @ self.freedoms.spread

        links = [() if s.gap is None else (Normal(1.0, 0.0, 0.0),) for s in mesh.springs]
        self.table = table = NormalTable([*mesh.normals, *links])
        self.gaps = np.append(np.zeros(len(mesh.length)), [s.gap or 0.0 for s in mesh.springs])
        self._every = Planes(table, table.element, table.normal, np.zeros(len(table.element)))
        self.end_planes, self.same_site = self._end_planes(resisted)

    def has_load(self, case: int) -> bool:
        return bool(self.node_loads[case].any() or self.mesh.spread[case].any())

    def probe(self, owner: str, node: Hashable, direction: Direction) -> Vector:
        """Return the weights on u that give a node's displacement in one direction."""
        mesh = self.mesh
        if node not in mesh.node_names:
            raise ValueError(f"{owner}: there is no node {node!r}")
        weights = np.zeros((len(mesh.points), 3))
        weights[mesh.node_names.index(node)] = unit_vector(owner, direction, mesh.axes)
        return weights.ravel() @ self.freedoms.spread

    def span_planes(self) -> Planes:
        """Return, at midspan, the planes whose peak can lie inside an element."""
        every = self._every
        return every[(every.bending != 0) & self.across.any(axis=0)[every.element]].at(0.5)

    def used_by_loads(self, planes: Planes) -> Vector:
        """Return c, with a row for the dead and for the live load."""
        station, (slope, bulge) = planes.station, self.load_shape(planes)
        return slope * (station - 0.5) + bulge * station * (1 - station)

    def load_shape(self, planes: Planes) -> tuple[Vector, Vector]:
        """Return the slope and the bulge that each load case gives a plane along its element."""
        e, length = planes.element, self.length[planes.element]
        return (
            -planes.axial * length * self.along[:, e],
            -planes.bending * length**2 / 2 * self.across[:, e],
        )

    def usage(self, planes: Planes, forces: Vector, factors: Vector) -> Vector:
        """Return N's + cp."""
        by_forces = (planes.normals() * forces.reshape(-1, 3)[planes.element]).sum(axis=1)
        return by_forces + factors @ self.used_by_loads(planes)

    def peaks(self, forces: Vector, factors: Vector) -> Planes:
        """Return the planes whose usage peaks inside their element, at those peaks."""
        planes = self.span_planes()
        slope, bulge = (factors @ shape for shape in self.load_shape(planes))
        slope += planes.bending * forces.reshape(-1, 3)[planes.element, 1:].sum(axis=1)
        inside = abs(slope) < bulge * (1 - _AT_END)
        return planes[inside].at(0.5 + slope[inside] / (2 * bulge[inside]))

    def _end_planes(self, resisted: NDArray[np.intp]) -> tuple[Planes, NDArray[np.intp]]:
        """Return the planes at the elements' ends, and the site that each site is reported as.

        Two beams that alone make a joint share one hinge. If it bends only, the weaker has it.
        """
        mesh, every, elements = self.mesh, self._every, len(self.mesh.length)
        clamped = np.zeros((self.count, 3), dtype=bool)
        clamped[:elements, :2] = ~mesh.hinged
        is_beam = np.append(mesh.EI > 0, np.zeros(len(mesh.springs), dtype=bool))
        planes = every + every[is_beam[every.element]].at(1.0)
        planes = planes[(planes.axial != 0) | clamped.ravel()[planes.site]]

        # Pair the ends at each joint of just two beams, where no moment is applied or resisted.
        element, end = np.nonzero(~mesh.hinged)
        node = mesh.ends[element, end]
        plain = (resisted == 2) & (np.bincount(node, minlength=len(resisted)) == 2)
        plain &= ~mesh.node_loads[:, :, 2].any(axis=0)
        plain[[each.node for each in mesh.restraints if each.direction[2]]] = False
        order = np.argsort(node, kind="stable")
        pairs = (3 * element + end)[order][plain[node[order]]].reshape(-1, 2)

        # Report each pair as one site, unless it hardens.
        site, sites = planes.site, 3 * self.count
        hardens = np.bincount(site, planes.hardens, sites) > 0
        pairs = pairs[~hardens[pairs].any(axis=1)]
        same_site = np.arange(sites)
        same_site[pairs[:, 1]] = pairs[:, 0]
        # Both ends carry the same moment, so symmetric limits on it alone are needed only once.
        weakness = np.zeros(sites)
        np.maximum.at(weakness, site, abs(planes.bending))
        lopsided = abs(np.bincount(site, planes.bending, sites)) > 0
        simple = (np.bincount(site, planes.axial != 0, sites) == 0) & ~lopsided
        first, second = pairs[simple[pairs].all(axis=1)].T
        needed = np.ones(sites, dtype=bool)
        needed[np.where(weakness[first] >= weakness[second], second, first)] = False
        return planes[needed[site]], same_site


class Equations:
    """The complementarity problem of a frame on a given set of planes."""

    def __init__(self, assembly: Assembly, planes: Planes) -> None:
        self.assembly, self.planes = assembly, planes
        self.freedoms = dofs = len(assembly.freedoms.node)
        self.strains = sp.hstack([assembly.C, -planes.flow()], format="csr")
        """B = [C, -N]."""
        root = planes.hardening_root()
        self.hardening_root = sp.csr_array(
            (root.data, root.indices + dofs, root.indptr), (root.shape[0], dofs + len(planes))
        )
        self.capacity = np.append(np.zeros(dofs), planes.capacity)
        self.loads = np.hstack([assembly.loads, assembly.used_by_loads(planes)])
        self.lower = np.append(assembly.freedoms.lower, 0.0 - assembly.gaps[planes.element])
        self.upper = np.append(assembly.freedoms.upper, np.full(len(planes), np.inf))

    @cached_property
    def matrix(self) -> Matrix:
        """M = B'KB + F'F, where F'F is the hardening matrix."""
        B, root = self.strains, self.hardening_root
        M = B.T.tocsr() @ (self.assembly.K @ B)
        if root.nnz:
            M += root.T @ root
        return as_matrix("the stiffness matrix", (M + M.T) / 2)

    @cached_property
    def directions(self) -> Vector:
        """D, with a row for the dead and for the live load."""
        return -(self.assembly.sag @ self.assembly.K) @ self.strains - self.loads

    def forces(self, x: Vector, factors: Vector) -> Vector:
        """Return s = K (Bx - e p)."""
        return self.assembly.K @ (self.strains @ x - factors @ self.assembly.sag)

    def residual(self, forces: Vector, x: Vector, factors: Vector) -> Vector:
        """Return w from the forces, which are better known than the strains that give them."""
        hardened = sum_of_rows(self.hardening_root @ x, self.hardening_root)
        return sum_of_rows(forces, self.strains) + self.capacity + hardened - factors @ self.loads


def _stiffness_blocks(mesh: Mesh) -> Vector:
    """Return the 3 x 3 block of K for each element and spring, with hinged ends condensed out."""
    count = len(mesh.length)
    blocks = np.zeros((count + len(mesh.springs), 3, 3))
    blocks[:, 0, 0] = np.append(mesh.EA / mesh.length, [each.stiffness for each in mesh.springs])
    bending, (first, second) = mesh.EI / mesh.length, (~mesh.hinged).T
    blocks[:count, 1, 1] = bending * first * (3 + second)
    blocks[:count, 2, 2] = bending * second * (3 + first)
    blocks[:count, 1, 2] = blocks[:count, 2, 1] = 2 * bending * (first & second)
    return blocks


def _compatibility(mesh: Mesh) -> Matrix:
    """Return C: each element's elongation and end rotations, from the motions of all nodes."""
    count = len(mesh.length)
    local = np.zeros((count + len(mesh.springs), 3, 6))
    local[:count, 0] = np.hstack([-mesh.cosines, mesh.cosines])
    c, s = mesh.cosines.T[:2] / mesh.length
    zero = np.zeros(count)
    local[:count, 1:] = np.column_stack([-s, c, zero, s, -c, zero])[:, None]
    local[:count, 1, 2] = local[:count, 2, 5] = 1
    local[:count, 1:][mesh.hinged] = 0
    ends = np.vstack([mesh.ends, np.zeros((len(mesh.springs), 2), dtype=int)])
    for k, spring in enumerate(mesh.springs, count):
        local[k, 0, :3], ends[k] = spring.direction, spring.node
    element, force, component = np.nonzero(local)
    columns = 3 * ends[element, component // 3] + component % 3
    entries = local[element, force, component], (3 * element + force, columns)
    return sp.csr_array(entries, shape=(3 * len(local), 3 * len(mesh.points)))
