from blockpivot.models.inputs import Indices, Vector
from blockpivot.models.nonlinear.tape import SmoothFunctions

class WithProducts(SmoothFunctions):
    def __init__(
        self,
        base: SmoothFunctions,
        lifted: Indices,
        factors: Indices,
        limits: Vector,
        signs: Vector,
    ) -> None: ...
