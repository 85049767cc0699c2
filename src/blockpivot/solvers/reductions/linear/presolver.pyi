from blockpivot.models.inputs import Mask, Matrix, Vector
from blockpivot.models.problems import QP

class Postsolve:
    def restore(self, values: Vector | None, duals: Vector | None) -> None: ...

class Presolver:
    kept: Mask
    costs: Vector
    limits: Vector
    postsolve: Postsolve
    conflict: int
    side: int
    def __init__(self, problem: QP) -> None: ...
    def reduce(self) -> bool: ...
    def matrix(self) -> Matrix: ...
