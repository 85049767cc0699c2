"""What the method for cones offers, before anything is verified."""

from dataclasses import dataclass
from typing import NamedTuple

from blockpivot.models.inputs import Vector


class Point(NamedTuple):
    """Values, with the duals of the rows and of the cones."""

    x: Vector
    y: Vector
    z: Vector


@dataclass(slots=True)
class ConeCandidate:
    """A point, a certificate of infeasibility, or a `ray` from the point."""

    point: Point | None = None
    conflict: Vector | None = None
    ray: Vector | None = None
    method: str = "interior_point"
    can_improve: bool = False
    """Whether an exact version of the point may follow, so that meeting `tol` is not yet enough."""
