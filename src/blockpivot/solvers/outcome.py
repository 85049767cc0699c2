"""What a method hands back, before the dispatcher checks it."""

from dataclasses import dataclass

from blockpivot.models.inputs import Vector
from blockpivot.models.status import Status
from blockpivot.solvers.linalg.free_block import FreeBlock


@dataclass(slots=True)
class Outcome:
    """A method's unverified claim.

    OPTIMAL says that x solves the complementarity conditions, and INFEASIBLE that `ray` is a
    Farkas vector for them. With any other status, x is the best point inside the bounds, if any.
    `block` is a factorization of the problem's matrix that the convexity check may reuse.
    """

    status: Status
    x: Vector | None = None
    ray: Vector | None = None
    message: str = ""
    block: FreeBlock | None = None
    method: str = ""
