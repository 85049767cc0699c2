from blockpivot.models.inputs import Indices, Mask, Matrix, Vector
from blockpivot.models.problems import QP

class Tidying:
    lb: Vector
    ub: Vector
    row_lb: Vector
    row_ub: Vector
    open_rows: Mask
    sources: Indices
    slopes: Vector
    offsets: Vector
    conflict: tuple[int, float] | None
    def __init__(self, problem: QP, merges_rows: bool) -> None: ...
    def move_to_rows(
        self, row_duals: Vector, bound_duals: Vector, point: Vector | None
    ) -> None: ...
    def move_from_rows(self, point: Vector, row_duals: Vector) -> None: ...

def rows_times(left: Matrix, rows: Indices, right: Matrix) -> Matrix: ...
def find_vees(problem: QP) -> tuple[Indices, Vector]: ...
def peel_definitions(problem: QP) -> tuple[Indices, Indices, Vector]: ...
