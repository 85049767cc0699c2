"""Check a frame's state, and certify a collapse load by the limit-analysis LP."""

from dataclasses import dataclass

import numpy as np

from blockpivot.models.inputs import Vector, as_matrix
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import (
    as_csr,
    magnitudes,
    rows_of,
    stacked,
    sum_of_rows,
    transpose_of,
    zero_matrix,
)
from blockpivot.models.structures.assembly import Assembly, Equations
from blockpivot.models.structures.planes import SPAN, Planes
from blockpivot.models.verification.row_system import RowSystem
from blockpivot.models.verification.rows import worst_ratio

# A force computed from displacements is a difference, and keeps this share of its terms as error.
_STRAIN_ROUNDING = 1e-13


def state_errors(
    equations: Equations, x: Vector, forces: Vector, factors: Vector, peak: Vector, tol: float
) -> dict[str, float]:
    """Return the relative errors of a state that has carried load factors as large as `peak`.

    Forces are compared with the largest in the structure, since some members carry none.
    """
    assembly, dofs = equations.assembly, equations.freedoms
    sizes, root = magnitudes(equations.strains), magnitudes(equations.hardening_root)
    scale = _force_scale(assembly, forces, peak)
    rounding = magnitudes(assembly.K) @ (sizes @ abs(x) + abs(factors) @ abs(assembly.sag))
    # Allow for that round-off whatever `tol` is, but never for more than sqrt(tol) of the scale.
    scale += np.minimum(_STRAIN_ROUNDING / tol * rounding, scale / np.sqrt(tol))

    w = equations.residual(forces, x, factors)
    terms = sum_of_rows(scale, sizes) + equations.capacity + sum_of_rows(root @ abs(x), root)
    is_plastic = equations.capacity > 0
    held = np.where(w > 0, (x <= equations.lower) | is_plastic, x >= equations.upper)
    planes = equations.planes
    held[dofs:] |= (planes.site % 3 == SPAN) & ~planes.hardens  # `overshoots` covers these
    excess = np.where(held, 0.0, w)
    inside = ((equations.lower <= x) & (x <= equations.upper)).all()
    return {
        "equilibrium": worst_ratio(excess[:dofs], terms[:dofs]) if inside else np.inf,
        "elasticity": worst_ratio(forces - equations.forces(x, factors), scale),
        "yield": worst_ratio(excess[dofs:], terms[dofs:]),
    }


def overshoots(
    assembly: Assembly, forces: Vector, factors: Vector, hardened: Vector | None = None
) -> tuple[Planes, Vector]:
    """Return the planes at the peaks inside spans, and by how much each is exceeded.

    Hardening spans are left out, unless `hardened` gives their state.
    """
    peaks = assembly.peaks(forces, factors)
    if hardened is None:
        peaks = peaks[~peaks.hardens]
    capacity = 1 if hardened is None else 1 + hardened @ peaks.hardening_root()
    return peaks, assembly.usage(peaks, forces, factors) - capacity


def _force_scale(assembly: Assembly, forces: Vector, peak: Vector) -> Vector:
    """Return the largest force as the size of axial forces, and the largest moment for moments."""
    size = np.ptp(assembly.mesh.points, axis=0).max()
    arms = np.array([1, 1, 1 if assembly.mesh.axes[2] == "z" else size])
    loads = (peak @ abs(assembly.node_loads)).reshape(-1, 3) / arms
    force = max((abs(forces.reshape(-1, 3)) / [1, size, size]).max(), loads.max())
    lengths = assembly.length.copy()
    scale = force * np.column_stack([np.ones(assembly.count), lengths, lengths])
    for element, spring in enumerate(assembly.mesh.springs, len(assembly.mesh.length)):
        scale[element, 0] *= abs(spring.direction) @ arms
    scale[:, 1:] = np.maximum(scale[:, 1:], abs(forces.reshape(-1, 3)[:, 1:]).max())
    return scale.ravel()


def limit_problem(equations: Equations, base: Vector, growth: Vector) -> QP:
    """Return the LP: the largest t at which some forces carry the loads base + t * growth.

    Its variables are the forces that are carried, then t. It has a row for each entry of x, and
    the duals of those are a mechanism. A plane that hardens sets no limit.
    """
    strains = rows_of(equations.strains, equations.assembly.carried)
    A = transpose_of(stacked(strains, as_csr(-(growth @ equations.loads)[None])))
    limit = base @ equations.loads - equations.capacity
    hardens = np.append(np.zeros(equations.freedoms, dtype=bool), equations.planes.hardens)
    n = A.shape[1]
    cost, unlimited = np.zeros(n), np.full(n, np.inf)
    cost[-1] = -1
    return QP._of_checked(
        zero_matrix(n),
        cost,
        as_matrix("the equilibrium matrix", A),
        np.where(np.isinf(equations.upper) & ~hardens, limit, -np.inf),
        np.where(np.isinf(equations.lower), limit, np.inf),
        -unlimited,
        unlimited,
    )


@dataclass(frozen=True)
class LimitCertificate:
    """Forces that carry the loads base + factor * growth, and a mechanism that allows no more."""

    equations: Equations
    base: Vector
    growth: Vector
    point: Vector
    mechanism: Vector

    @property
    def factor(self) -> float:
        return float(self.point[-1]) + 0.0

    def state(self) -> tuple[Vector, Vector]:
        """Return the forces and the load factors."""
        carried = self.equations.assembly.carried
        forces = np.zeros(len(carried))
        forces[carried] = self.point[:-1]
        return forces, self.base + self.factor * self.growth

    def overshoots(self) -> tuple[Planes, Vector]:
        return overshoots(self.equations.assembly, *self.state())

    def holds(self, tol: float) -> bool:
        problem = limit_problem(self.equations, self.base, self.growth)
        optimal = RowSystem(problem).measure(self.point, self.mechanism, tol)[0]
        return optimal and bool((self.overshoots()[1] <= tol).all())
