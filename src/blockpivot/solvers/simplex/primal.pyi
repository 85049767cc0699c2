from blockpivot.solvers.budget import Budget
from blockpivot.solvers.simplex.tableau import Tableau, Verdict

def primal_simplex(
    t: Tableau, tol: float, perturbation: float, pivots: int, budget: Budget
) -> Verdict: ...
