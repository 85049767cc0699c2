from blockpivot.solvers.budget import Budget
from blockpivot.solvers.simplex.tableau import Tableau, Verdict

def dual_simplex(
    t: Tableau, tol: float, perturbation: float, pivots: int, budget: Budget
) -> Verdict: ...
