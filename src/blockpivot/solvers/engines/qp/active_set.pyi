import numpy as np
from numpy.typing import NDArray

from blockpivot.models.inputs import Vector
from blockpivot.models.problems import QP
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.engines.qp.pivot_rules import PivotRule
from blockpivot.solvers.linalg.kkt import KKTSystem

class ActiveSetPivots:
    error: float
    violations: int
    def __init__(
        self, problem: QP, kkt: KKTSystem, rule: PivotRule, softness: Vector | None = None
    ) -> None: ...
    def start(self, x: Vector, y: Vector, sides: NDArray[np.int8]) -> None: ...
    def pivot(self, budget: Budget) -> bool: ...
    def point(self) -> tuple[Vector, Vector]: ...
    def solution(self, tol: float, most: float) -> tuple[Vector, Vector] | None: ...
    def active_set(self) -> NDArray[np.int8]: ...
