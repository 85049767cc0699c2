from blockpivot.models.cones.problem import SOCP
from blockpivot.models.inputs import Vector

class ConeAssessment:
    is_acceptable: bool
    is_exact: bool
    is_remote: bool
    loses_a_square: bool
    objective: float
    error: float
    residuals: dict[str, float]
    bound_duals: Vector
    def __init__(self, problem: SOCP, x: Vector, y: Vector, z: Vector, tol: float) -> None: ...
