"""The contract that every reduction keeps."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from blockpivot.models.inputs import Vector
from blockpivot.models.problems import QP, LeastSquares


class Start(NamedTuple):
    """A guess at the solution, and at its row duals."""

    x: Vector
    y: Vector | None


class Reduction(Protocol):
    """A smaller or simpler problem with the same solutions, and the way there and back.

    It never writes to the arrays of the QP that it reduces, whose A is a csr_array without stored
    zeros. Nothing that it restores is trusted: the result is verified on the user's problem.
    """

    @property
    def problem(self) -> QP | LeastSquares: ...

    def reduce_start(self, start: Start) -> Start: ...

    def restore_point(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        """Return the values and the row duals."""

    def restore_ray(self, ray: Vector) -> Vector: ...

    def restore_farkas(self, y: Vector) -> Vector: ...


Reducer = Callable[[QP], Reduction | None]
"""Returns None if it finds nothing to do."""


class Conflict(Exception):
    """A reduction found rows that cannot all hold."""

    def __init__(self, farkas: Vector) -> None:
        self.farkas = farkas


class TooCostly(Exception):
    """The reduced problem would not fit in memory, or in floating point."""
