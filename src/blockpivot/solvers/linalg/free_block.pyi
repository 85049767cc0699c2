import numpy as np
from numpy.typing import NDArray

from blockpivot.models.inputs import Vector

class FreeBlock:
    n: int
    symmetric: bool
    factorizations: int
    updates: int
    def reload(self) -> None: ...
    def factor(self, free: NDArray[np.bool_]) -> NDArray[np.bool_] | None: ...
    def apply_inverse(self, rhs: Vector, transposed: bool = False) -> Vector: ...

class LibraryBlock(FreeBlock):
    def __init__(self, n: int, symmetric: bool) -> None: ...
