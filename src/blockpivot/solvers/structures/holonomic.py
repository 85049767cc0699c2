"""Elastoplastic analysis at one load, with plasticity treated as reversible."""

import numpy as np

from blockpivot.models.inputs import Vector
from blockpivot.models.problems import LCP
from blockpivot.models.status import Status
from blockpivot.models.structures.analysis import Analysis
from blockpivot.models.structures.assembly import Assembly, Equations
from blockpivot.models.structures.checks import LimitCertificate, overshoots
from blockpivot.models.structures.history import History
from blockpivot.models.structures.state import State
from blockpivot.models.system import BoxSystem
from blockpivot.solvers.allowance import allowance
from blockpivot.solvers.auto import auto_claims
from blockpivot.solvers.budget import Budget
from blockpivot.solvers.convexity import Convexity
from blockpivot.solvers.interrupts import interruptible
from blockpivot.solvers.job import Job
from blockpivot.solvers.linalg.backends import free_block
from blockpivot.solvers.referee import judge
from blockpivot.solvers.structures.limit import certify
from blockpivot.solvers.structures.stability import require_stable
from blockpivot.solvers.structures.verdict import conclude

_MOST_ROUNDS = 200
# Pivots after which it is worth asking the limit LP whether there is any equilibrium at all.
_FIRST_TRY = 300


@interruptible
def solve_holonomic(assembly: Assembly, load_factor: float, tol: float, budget: Budget) -> Analysis:
    """Solve one LCP by block pivoting (Pires, 1994), and again while a span's peak yields."""
    factors, ends = np.array([1.0, load_factor]), assembly.end_planes
    equations = Equations(assembly, ends + assembly.span_planes())
    system = BoxSystem(equations.matrix, equations.capacity, equations.lower, equations.upper)
    require_stable(equations, free_block(system, True))

    x, claim = np.zeros(system.n), Status.FAILED
    limit: LimitCertificate | None = None
    for _ in range(_MOST_ROUNDS):
        with allowance(budget, _FIRST_TRY):
            x, solved = _solve(equations, factors, x, tol, budget)
        if not solved and not budget.stopped:
            limit = limit or certify(equations, 0 * factors, factors, None, tol, budget)
            if limit and limit.factor < 1 - tol:
                unloaded = _analysis(equations, 0 * x, 0 * factors, tol)
                return conclude(unloaded, Status.INFEASIBLE, limit, budget)
            x, solved = _solve(equations, factors, x, tol, budget)
        if not solved:
            claim = budget.stopped or Status.INACCURATE
            break
        hardened = equations.hardening_root @ x
        peaks, excess = overshoots(assembly, equations.forces(x, factors), factors, hardened)
        if not (excess > tol).any():
            claim = Status.TARGET_REACHED
            break
        kept = (np.arange(len(x)) < equations.freedoms + len(ends)) | (x > 0)
        planes = equations.planes[kept[equations.freedoms :]] + peaks[excess > tol / 10]
        equations = Equations(assembly, planes)
        x = np.pad(x[kept], (0, len(equations.lower) - kept.sum()))
    analysis = _analysis(equations, x, factors, tol)
    analysis._allowance = tol
    return conclude(analysis, claim, None, budget)


def _solve(
    equations: Equations, factors: Vector, start: Vector, tol: float, budget: Budget
) -> tuple[Vector, bool]:
    q = equations.capacity + factors @ equations.directions
    problem = LCP(equations.matrix, q, lb=equations.lower, ub=equations.upper)
    # Forces are differences of displacements, so they need more digits of those than `tol`.
    job = Job(problem, min(tol, 1e-12), budget, Convexity(problem, True), start)
    result = judge(job, auto_claims)
    return start if result.x is None else result.x, result.status == Status.OPTIMAL


def _analysis(equations: Equations, x: Vector, factors: Vector, tol: float) -> Analysis:
    entries = np.flatnonzero(np.isfinite(equations.lower) | np.isfinite(equations.upper))
    history = History(equations, factors[None], [(entries.astype(np.int32), x[entries])])
    return Analysis(State(equations, x, equations.forces(x, factors), factors), history, [], tol)
