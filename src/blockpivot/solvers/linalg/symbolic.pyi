import numpy as np
from numpy.typing import ArrayLike, NDArray

from blockpivot.models.inputs import Matrix

class EliminationTree:
    n: int
    flops: float
    entries: float
    def __init__(self, pattern: Matrix, order: ArrayLike) -> None: ...
    def permutation(self) -> NDArray[np.int32]: ...

class Structure:
    n: int
    count: int
    size: int
    tree: EliminationTree
    def __init__(self, tree: EliminationTree, fringe: int = 0) -> None: ...
