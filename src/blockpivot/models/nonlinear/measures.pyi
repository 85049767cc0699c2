from typing import Protocol

from blockpivot.models.inputs import Matrix, Vector

class _Domain(Protocol):
    start: Vector
    lb: Vector
    ub: Vector

class _Problem(Protocol):
    row_lb: Vector
    row_ub: Vector

def is_finite(vector: Vector) -> bool: ...
def clipped(x: Vector, lb: Vector, ub: Vector) -> Vector: ...
def capped_by_range(sizes: Vector, lb: Vector, ub: Vector, least: float, most: float) -> Vector: ...
def scale_of(x: Vector, domain: _Domain) -> float: ...
def lengths_of(x: Vector, domain: _Domain) -> Vector: ...
def terms_of(derivative: Matrix, x: Vector, domain: _Domain) -> Vector: ...
def strict_terms(jacobian: Matrix, x: Vector, domain: _Domain) -> Vector: ...
def row_norms(jacobian: Matrix, units: Vector) -> Vector: ...
def row_targets(problem: _Problem, values: Vector, y: Vector | None) -> Vector: ...
def row_error(
    problem: _Problem, x: Vector, values: Vector, jacobian: Matrix, y: Vector | None = None
) -> float: ...
def plain_row_error(
    problem: _Problem,
    x: Vector,
    values: Vector,
    jacobian: Matrix,
    y: Vector | None,
    share: float,
    faded: float,
) -> float | None: ...
def dual_error(
    domain: _Domain,
    x: Vector,
    gradient: Vector,
    jacobian: Matrix,
    y: Vector,
    yardstick: object,
    tol: float,
) -> tuple[float, Vector]: ...
