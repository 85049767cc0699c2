import numpy as np
from numpy.typing import NDArray

from blockpivot.models.inputs import Mask, Matrix, Vector
from blockpivot.models.nonlinear.problems import NLP, Domain
from blockpivot.models.nonlinear.tape import SmoothFunctions
from blockpivot.solvers.linalg.kkt import KKTSystem
from blockpivot.solvers.linalg.multifrontal import PivotingBlock

class NewtonEquations(KKTSystem):
    m: int
    pivoting: PivotingBlock
    P: Matrix
    A: Matrix
    gradient: Vector
    scales: Vector
    evaluations: int
    def __init__(self, functions: SmoothFunctions) -> None: ...
    def scale_at(self, x: Vector) -> None: ...
    def values_at(self, x: Vector) -> Vector: ...
    def linearise(self, x: Vector, y: Vector) -> bool: ...
    def leave_out(self, columns: Mask) -> bool: ...
    def scaled_limits(self, problem: NLP) -> tuple[Vector, Vector]: ...
    def reduced_gradient(self, y: Vector) -> tuple[Vector, Vector]: ...
    def gradient_terms(self, x: Vector, domain: Domain) -> Vector: ...
    def is_convex(self) -> bool: ...
    def largest_entry(self) -> float: ...
    def row_terms(self, sizes: Vector) -> Vector: ...
    def errors(
        self,
        x: Vector,
        y: Vector,
        outputs: Vector,
        lower: Vector,
        upper: Vector,
        least_sizes: Vector,
        floor: float,
    ) -> tuple[float, float]: ...

def linearise_within(
    equations: NewtonEquations, x: Vector, y: Vector, lb: Vector, ub: Vector
) -> Mask | None: ...
def limits_of_step(
    x: Vector, outputs: Vector, lower: Vector, upper: Vector, steep: Mask
) -> tuple[Vector, Vector, Vector, Vector]: ...
def landing(
    x: Vector,
    step: Vector,
    y: Vector,
    sides: NDArray[np.int8],
    lower: Vector,
    upper: Vector,
    steep: Mask,
) -> tuple[Vector, Vector]: ...
