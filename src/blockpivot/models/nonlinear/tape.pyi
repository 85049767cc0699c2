from collections.abc import Sequence
from enum import IntEnum
from typing import Any

from blockpivot.models.inputs import Matrix, Vector

class Operation(IntEnum):
    VARIABLE = 0
    LINEAR = 1
    PRODUCT = 2
    QUOTIENT = 3
    POWER = 4
    FIXED_POWER = 5
    CALL = 6
    CHOICE = 7
    LESS = 8
    AT_MOST = 9
    EQUAL = 10
    EXP = 11
    LOG = 12
    LOG10 = 13
    SQRT = 14
    SIN = 15
    COS = 16
    TAN = 17
    ASIN = 18
    ACOS = 19
    ATAN = 20
    SINH = 21
    COSH = 22
    TANH = 23
    ASINH = 24
    ACOSH = 25
    ATANH = 26
    ABS = 27

class Tape:
    def __init__(
        self,
        operations: Sequence[int],
        starts: Sequence[int],
        arguments: Sequence[int],
        weights: Sequence[float],
        constants: Any,
        calls: Sequence[Any],
        outputs: Any,
        n: int,
    ) -> None: ...
    def calls_used(self) -> list[Any]: ...
    def pattern(self) -> Matrix: ...
    def evaluate(self, x: Vector) -> Vector: ...
    def jacobian(self, x: Vector) -> Matrix: ...
    def hessian(self, x: Vector, weights: Vector) -> Matrix: ...
