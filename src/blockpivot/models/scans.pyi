from typing import Any, TypeGuard

from blockpivot.models.inputs import Matrix, Vector

SYMMETRY_TOLERANCE: float

def is_clean(value: object, ndim: int) -> TypeGuard[Vector]: ...
def uniform_bounds(
    lb: Any, ub: Any, length: int, infinite: float
) -> tuple[Vector, Vector] | None: ...
def find_asymmetry(matrix: Matrix, tolerance: float) -> tuple[int, int] | None: ...
