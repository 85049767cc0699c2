from enum import IntEnum

from blockpivot.models.inputs import Mask, Vector
from blockpivot.models.nonlinear.problems import NLP
from blockpivot.solvers.nonlinear.nlp.equations import NewtonEquations

class Shape(IntEnum):
    STRICT_MINIMUM = ...
    FLAT = ...
    IN_DOUBT = ...

class SecondOrderTest:
    y: Vector
    values: Vector
    free: Mask
    step: Vector
    shift: Vector
    def __init__(
        self, equations: NewtonEquations, problem: NLP, x: Vector, y: Vector, lengths: Vector
    ) -> None: ...
    def shape(self, fall: float, allowance: float) -> Shape: ...
