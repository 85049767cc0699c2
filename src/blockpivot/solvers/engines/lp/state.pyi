from collections.abc import Callable
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from blockpivot.models.inputs import Matrix, Vector

class Verdict(IntEnum):
    OPTIMAL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    STOPPED = 3
    STUCK = 4

class SimplexState:
    lazy: bool
    referee: Callable[[float], float] | None
    m: int
    n: int
    values: Vector
    costs: Vector
    lower_bounds: Vector
    upper_bounds: Vector
    duals: Vector
    ray: Vector
    basis: NDArray[np.int32]
    def __init__(self, A: Matrix) -> None: ...
    def polish(self) -> None: ...
