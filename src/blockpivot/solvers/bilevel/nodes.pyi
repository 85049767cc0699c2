from blockpivot.models.bilevel.pairs import Choices, Pairs
from blockpivot.models.inputs import Matrix, Vector
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.engines.lp.settling import Settler
from blockpivot.solvers.engines.lp.state import SimplexState

_Answer = tuple[float, Vector, Vector, Vector, float, float, bool]

class LinearNodes:
    def __init__(
        self,
        state: SimplexState,
        settler: Settler,
        pairs: Pairs,
        lower: Vector,
        upper: Vector,
        units: Vector,
    ) -> None: ...
    def snapshot(self) -> bytes: ...
    def solve(
        self, choices: Choices, costs: Vector, start: bytes | None, budget: Budget
    ) -> _Answer | None: ...

class QuadraticNodes:
    def __init__(
        self,
        conditions: Matrix,
        costs: Vector,
        cost_unit: float,
        pairs: Pairs,
        lower: Vector,
        upper: Vector,
        units: Vector,
    ) -> None: ...
    def snapshot(self) -> bytes: ...
    def solve(
        self, choices: Choices, start: bytes, cutoff: float, budget: Budget
    ) -> _Answer | None: ...
