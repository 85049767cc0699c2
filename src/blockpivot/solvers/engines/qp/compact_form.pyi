from blockpivot.models.inputs import Vector
from blockpivot.models.problems import QP

def compact_form(problem: QP) -> CompactForm | None: ...

class CompactForm:
    problem: QP
    def restore(self, x: Vector, y: Vector, is_solution: bool) -> tuple[Vector, Vector]: ...
