"""An elastic body in contact with Coulomb friction: the problem, its checks and its answer.

Each contact has a normal row of H and then one or two tangential ones. With the motions
w = Hu + offsets and the forces r, both with a row for each contact,

    Ku = f + H'r
    w_n >= 0,  r_n >= 0,  w_n r_n = 0
    |r_t| <= mu r_n,  and  r_t = -mu r_n w_t / |w_t|  wherever  w_t != 0

A sliding contact stays closed. The associated law, which a convex program has, would lift it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Mask, Matrix, Vector, as_matrix, as_vector
from blockpivot.models.messages import message_for
from blockpivot.models.result import Result
from blockpivot.models.status import Status
from blockpivot.models.structures.contact import NO_EQUILIBRIUM, ContactResult
from blockpivot.models.tolerances import (
    CERTIFICATE_TOLERANCE,
    CLEAR_MARGIN,
    ROUNDING,
    UNDERFLOW,
)

# A body that has slid far away has large terms that cancel. Their rounding may excuse no more than
# this share of the forces, or it would excuse a load that nothing carries.
_MOST_EXCUSED = 1e-5
# Assembly leaves forces of this share of their terms in a rigid motion. A slender body's softest
# deformation leaves more.
_RIGID = 1e-13


def lengths(vectors: Vector) -> Vector:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


@dataclass(frozen=True, eq=False)
class FrictionalContact:
    """The matrices are sparse, and hold only the displacements that are `free`."""

    K: Matrix
    f: Vector
    H: Matrix
    offsets: Vector
    mu: Vector
    free: Mask

    @cached_property
    def diagonal(self) -> Vector:
        """The stiffness of each displacement. One that has none gets that of the others."""
        own = self.K.diagonal()
        return np.where(own > 0, own, own[own > 0].mean() if (own > 0).any() else 1.0)

    @cached_property
    def stiffness(self) -> Vector:
        """What turns the motion of each contact into a force of like importance."""
        compliance = (self.H.power(2) @ (1 / self.diagonal)).reshape(self.offsets.shape).max(axis=1)
        return np.divide(1, compliance, out=np.ones(len(compliance)), where=compliance > 0)

    def motions(self, u: Vector) -> Vector:
        return (self.H @ u).reshape(self.offsets.shape) + self.offsets

    def unbalanced(self, u: Vector, r: Vector) -> Vector:
        return self.K @ u - self.f - r.ravel() @ self.H

    def trial_forces(self, u: Vector, r: Vector) -> Vector:
        return r - self.stiffness[:, None] * self.motions(u)

    def admitted(self, trial: Vector) -> Vector:
        """Cut off tension, and then friction beyond its limit (Alart and Curnier, 1991).

        Coulomb's law holds if and only if this gives back the forces that the trial came from.
        """
        normal, shear = np.maximum(trial[:, 0], 0), lengths(trial[:, 1:])
        share = np.minimum(self.mu * normal, shear) / np.maximum(shear, UNDERFLOW)
        return np.column_stack([normal, share[:, None] * trial[:, 1:]]) + 0.0

    def residuals(self, u: Vector, r: Vector) -> dict[str, float]:
        """Return the errors beyond rounding, as shares of the largest force.

        Each force is divided by the root of its stiffness, so that moments compare with forces.
        """
        H, by_body, by_contact = abs(self.H), self.diagonal**-0.5, self.stiffness[:, None] ** -0.5
        force = max(abs(by_body * self.f).max(initial=0), abs(by_contact * r).max(initial=0))
        imposed = abs(self.offsets) / by_contact
        # An open gap imposes nothing, however wide it is.
        touching = imposed[(r[:, 0] > 0) | (self.offsets[:, 0] < 0)].max(initial=0)
        most = _MOST_EXCUSED * force + ROUNDING * touching

        def share(errors: Vector, terms: Vector) -> float:
            excess = abs(errors) - min(ROUNDING * terms.max(initial=0), most)
            return float(excess.max(initial=0) / max(force, UNDERFLOW))

        moved = (H @ abs(u)).reshape(r.shape) / by_contact
        return {
            "equilibrium": share(
                by_body * self.unbalanced(u, r), by_body * (abs(self.K) @ abs(u)) + touching
            ),
            "contact": share(
                by_contact * (r - self.admitted(self.trial_forces(u, r))), moved + touching
            ),
        }

    def is_solution(self, u: Vector, r: Vector, tol: float) -> bool:
        return all(error <= tol for error in self.residuals(u, r).values())

    def is_mechanism(self, d: Vector) -> bool:
        """Tell whether d proves that no forces within the friction cones balance the load.

        It must strain nothing, let the load do work, and open each contact by mu times its slip,
        so that no such force resists it.
        """
        root = np.sqrt(self.diagonal)
        size = abs(root * d).max(initial=0) / root
        w = (self.H @ d).reshape(self.offsets.shape)
        terms = (abs(self.H) @ size).reshape(w.shape)
        room = CERTIFICATE_TOLERANCE * (terms[:, 0] + self.mu * lengths(terms[:, 1:]))
        return bool(
            self.f @ d > CLEAR_MARGIN * (abs(self.f) @ size)
            and (abs(self.K @ d) <= _RIGID * (abs(self.K) @ size)).all()
            and (w[:, 0] - self.mu * lengths(w[:, 1:]) >= -room).all()
        )

    def in_full(self, u: Vector) -> Vector:
        full = np.zeros(len(self.free))
        full[self.free] = u
        return full


def frictional_contact(
    K: Matrix, B: Matrix, gaps: Vector, free: Mask, friction: Any, tangents: Any
) -> FrictionalContact:
    """Check the arguments of `solve_contact` that are about friction, and return no load yet."""
    if friction is None or tangents is None:
        raise ValueError("friction and tangents go together: give both, or neither")
    count = B.shape[0]
    mu = as_vector(
        "friction", np.full(count, friction) if np.ndim(friction) == 0 else friction, count
    )
    if (mu < 0).any():
        raise ValueError(f"friction must not be negative, but is {mu.min():g}")
    is_list = isinstance(tangents, list | tuple | np.ndarray) and len(tangents) > 0
    are_several = is_list and (sp.issparse(tangents[0]) or np.ndim(tangents[0]) == 2)
    rows = [B, *(as_matrix("tangents", each) for each in (tangents if are_several else [tangents]))]
    if len(rows) > 3 or any(each.shape != B.shape for each in rows):
        shapes = ", ".join(str(each.shape) for each in rows[1:])
        raise ValueError(f"tangents must be one or two matrices of shape {B.shape}, not {shapes}")
    by_contact = np.arange(len(rows) * count).reshape(len(rows), count).T.ravel()
    H = sp.vstack([*map(sp.csr_array, rows)], format="csr")[by_contact][:, free]
    offsets = np.pad(gaps[:, None], ((0, 0), (0, len(rows) - 1)))
    K = sp.csr_array(K)[free][:, free]
    return FrictionalContact(K, np.zeros(K.shape[0]), H, offsets, mu.copy(), free)


class FrictionResult(ContactResult):
    """One load case of `solve_contact` with friction. Only the solver creates these.

    Attributes
    ----------
    states
        "stick", "slip" or "open" for each contact. None without an equilibrium.
    friction_forces, slips
        Along the tangents: a number for each contact in the plane, and a row of two in space.
    mechanism
        Without an equilibrium, a rigid motion that the load drives and no friction resists.

    The others are as in `ContactResult`.
    """

    def __init__(self, problem: FrictionalContact, status: Status, message: str) -> None:
        self._problem, self._tol = problem, 0.0
        self.status, self.message = status, message
        self.displacements = self.forces = self.openings = self.mechanism = None
        self.residuals, self.iterations, self.solve_time = {}, 0, 0.0
        self._overlap: Result | None = None

    @staticmethod
    def of_point(
        p: FrictionalContact, u: Vector, r: Vector, tol: float, status: Status
    ) -> "FrictionResult":
        result, w = FrictionResult(p, status, message_for(status)), p.motions(u)
        result.displacements, result.residuals, result._tol = p.in_full(u), p.residuals(u, r), tol
        if status == Status.OPTIMAL:
            # A contact on the verge of sliding has not slid, whichever side rounding puts it on.
            is_open, shear = r[:, 0] <= 0, lengths(p.trial_forces(u, r)[:, 1:])
            sticks = ~is_open & (shear <= (p.mu + tol) * r[:, 0])
            w[:, 0], w[sticks] = np.where(is_open, np.maximum(w[:, 0], 0), 0.0), 0.0
            result.states = np.select([is_open, sticks], ["open", "stick"], "slip")
            stuck, opened = np.count_nonzero(sticks), np.count_nonzero(is_open)
            result.message = (
                f"Of {len(r)} contacts, {stuck} stick, {len(r) - stuck - opened} slip and "
                f"{opened} are open."
            )
        along = 1 if r.shape[1] == 2 else slice(1, None)
        result.forces, result.friction_forces = r[:, 0], r[:, along]
        result.openings, result.slips = w[:, 0], w[:, along]
        return result

    @staticmethod
    def of_mechanism(p: FrictionalContact, motion: Vector) -> "FrictionResult":
        result = FrictionResult(p, Status.INFEASIBLE, NO_EQUILIBRIUM)
        result.mechanism = p.in_full(motion)
        return result

    @staticmethod
    def of_overlap(p: FrictionalContact, proof: Result) -> "FrictionResult":
        result = FrictionResult(p, Status.INFEASIBLE, "No displacements clear all the gaps.")
        result._overlap = proof
        return result

    def verify(self) -> bool:
        """Check the equilibrium and Coulomb's law, or the proof that there is none, again."""
        p = self._problem
        if self.status == Status.INFEASIBLE:
            if self._overlap:
                return self._overlap.verify()
            return self.mechanism is not None and p.is_mechanism(self.mechanism[p.free])
        u, normal, shear = self.displacements, self.forces, self.friction_forces
        if self.status != Status.OPTIMAL or u is None or normal is None or shear is None:
            return False
        r = np.column_stack([normal, shear])
        return not u[~p.free].any() and p.is_solution(u[p.free], r, self._tol)
