from blockpivot.models.inputs import Matrix, Vector
from blockpivot.solvers.linalg.free_block import FreeBlock
from blockpivot.solvers.linalg.symbolic import Structure

class SupernodalLDL(FreeBlock):
    structure: Structure
    refactored: int
    def __init__(
        self, matrix: Matrix, structure: Structure, signs: Vector | None = None
    ) -> None: ...
