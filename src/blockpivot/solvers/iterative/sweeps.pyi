from blockpivot.models.inputs import Vector
from blockpivot.models.system import BoxSystem
from blockpivot.solvers.budget import Budget

def sweep(system: BoxSystem, point: Vector, symmetric: bool, budget: Budget) -> bool: ...
