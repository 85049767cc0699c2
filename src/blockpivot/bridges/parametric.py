"""What the bridges' paths and derivatives share."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from blockpivot.models.families import Point
from blockpivot.models.path import Path, draw


class Values(NamedTuple):
    """Values or their derivatives: by variable, by constraint, and of the objective."""

    values: Any
    duals: Any
    objective: float | None


class ModelPath:
    """A solution path in a model's own terms. Call it with a value to get the variables there.

    `status`, `message`, `breakpoints` and `end` are those of `blockpivot.solution_path`.
    """

    def __init__(
        self,
        path: Path,
        parameter: str,
        read: Callable[[float, Point], Values],
        entries_of: Callable[[Any], tuple[Any, str]],
    ) -> None:
        self._path, self._parameter, self._read, self._entries_of = (
            path,
            parameter,
            read,
            entries_of,
        )
        self.status, self.message = path.status, path.message.replace("; see the certificate", "")
        self.breakpoints, self.end = path.breakpoints, path.end

    def __call__(self, value: float) -> Any:
        return self.at(value).values

    def at(self, value: float) -> Values:
        """Return the `values`, `duals` and `objective` at a value of the parameter."""
        return self._read(value, self._path.at(value))

    def points(self, variable: Any) -> Any:
        """Return a variable's value at each breakpoint, along the first axis."""
        select, _ = self._entries_of(variable)
        return select(self._path.points)

    def plot(self, variable: Any, ax: Any = None) -> Any:
        """Draw a variable's entries against the parameter, and return the Matplotlib axes."""
        points, name = self.points(variable), self._entries_of(variable)[1]
        return draw(self.breakpoints, points.reshape(len(points), -1), self._parameter, name, ax)

    def verify(self) -> bool:
        return self._path.verify()

    def __repr__(self) -> str:
        return f"{self.status}, with {len(self.breakpoints)} breakpoints: {self.message}"


def warn_if_degenerate(sensitivity: Any) -> None:
    if sensitivity.degenerate:
        warnings.warn(sensitivity.message, RuntimeWarning, stacklevel=3)
