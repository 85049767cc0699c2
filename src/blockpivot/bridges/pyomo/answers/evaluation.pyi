from typing import Any

from blockpivot.models.inputs import Mask, Vector

class ExpressionEvaluator:
    def __init__(
        self, variables: list[Any], x: Vector, direction: Vector, given: dict[int, Any]
    ) -> None: ...
    def gaps(self, expressions: list[Any]) -> Vector: ...
    def bounds(self, variables: list[Any]) -> Vector: ...

def rooms(gaps: tuple[Vector, ...], tol: float, excused: Vector | float) -> Vector: ...
def differences(
    gaps: tuple[Vector, ...],
    values: Vector | float,
    slopes: Vector | float,
    excused: Vector | float,
    tol: float,
    share: float,
) -> Mask: ...
def faulty_bounds(
    own: Vector, lower: Vector, upper: Vector, x: Vector, tol: float, excused: Vector | float
) -> tuple[list[int], list[int]]: ...
