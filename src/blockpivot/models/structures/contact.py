"""The answer for an elastic body in frictionless contact."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blockpivot.models.inputs import Vector, as_columns, as_vector
from blockpivot.models.problems import QP
from blockpivot.models.result import Result
from blockpivot.models.status import Status
from blockpivot.models.structures import plots

NO_EQUILIBRIUM = (
    "There is no equilibrium: the load lifts, tips or slides the body. See the mechanism."
)


class ContactResult:
    """One load case of `solve_contact`. Only the solver creates these.

    Attributes
    ----------
    status, message
        `optimal` in equilibrium, and `infeasible` if there is none.
    displacements, forces, openings
        u, the force in each contact, and Bu + gaps. None without an equilibrium.
    mechanism
        Without an equilibrium, a rigid motion that the contacts allow and the load drives.
    residuals, iterations, solve_time
        As in `Result`.
    """

    # Only a contact with friction has these.
    states: np.ndarray | None = None
    friction_forces: Vector | None = None
    slips: Vector | None = None

    def __init__(self, energy: Result) -> None:
        problem = energy._problem
        assert isinstance(problem, QP)
        self._energy = energy
        self.status, self.message = energy.status, energy.message
        self.displacements, self.forces = energy.x, energy.row_duals
        self.openings: Vector | None = None
        self.mechanism: Vector | None = None
        self.residuals, self.iterations = energy.residuals, energy.iterations
        self.solve_time = energy.solve_time
        if energy.status == Status.UNBOUNDED:
            self.status, self.message = Status.INFEASIBLE, NO_EQUILIBRIUM
            self.displacements, self.mechanism = None, energy.certificate
        elif energy.x is not None and energy.row_duals is not None:
            self.openings = problem.A @ energy.x - problem.row_lb
        if energy.status == Status.OPTIMAL:
            assert self.openings is not None and self.forces is not None
            self.openings = np.where(self.forces > 0, 0.0, np.maximum(self.openings, 0))
            closed = np.count_nonzero(self.forces)
            self.message = f"{closed} of {len(self.forces)} contacts carry the load."

    def verify(self) -> bool:
        """Check the equilibrium and the contact conditions, or the mechanism, again."""
        return self._energy.verify()

    def plot_pressure(self, positions: ArrayLike, areas: ArrayLike = 1.0, ax: Any = None) -> Any:
        """Draw force over area, given one or two coordinates of each contact; return the axes."""
        if self.forces is None:
            raise ValueError(f"there are no contact forces to draw: the status is {self.status}")
        count = len(self.forces)
        places = as_columns("positions", positions, count)
        if places.shape[1:] not in ((), (2,)):
            raise ValueError(f"positions must have one or two columns, not shape {places.shape}")
        shares = as_vector("areas", np.broadcast_to(areas, count), count)
        return plots.pressure(places, self.forces / shares, ax)

    def __repr__(self) -> str:
        return f"{self.status}: {self.message}"
