import numpy as np
from numpy.typing import NDArray

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.problems import QP
from blockpivot.solvers.linalg.kkt import KKTSystem

class PathEquations(KKTSystem):
    def __init__(self, P: Matrix, A: Matrix, symmetric: bool) -> None: ...

class InteriorIterate:
    x: Vector
    y: Vector
    sides: NDArray[np.int8]
    mu: float
    limit_count: int
    def __init__(self, problem: QP, equations: PathEquations, equal_steps: bool) -> None: ...
    def start(self) -> None: ...
    def measure(self) -> float: ...
    def step(self) -> None: ...
    def guess_sides(self) -> tuple[int, float]: ...
