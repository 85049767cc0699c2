from blockpivot.models.inputs import Vector
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.engines.lp.state import SimplexState, Verdict

def dual_simplex(
    state: SimplexState, tol: float, perturbation: float, pivots: int, budget: Budget
) -> Verdict: ...
def push_duals(state: SimplexState, reduced_costs: Vector, tol: float, budget: Budget) -> None: ...
