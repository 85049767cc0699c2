"""One solve of a program with second-order cones, from its settings to a result."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from blockpivot.models.cones.problem import SOCP
from blockpivot.models.cones.result import ConeResult
from blockpivot.models.messages import message_for
from blockpivot.models.status import Status
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.core.results import new_result
from blockpivot.solvers.core.settings import Settings

CONE_METHODS = ("auto", "interior_point")


@np.errstate(all="ignore")
def solve_cones(problem: SOCP, settings: Settings, budget: Budget | None = None) -> ConeResult:
    """Follow the central path by plain Nesterov-Todd steps. A `budget` replaces the limits."""
    settings.require_method("a problem with cones", CONE_METHODS)
    p, budget, n = problem, budget or settings.budget(), len(problem.q)
    rows, P = sp.vstack([sp.eye_array(n), sp.csr_array(p.A)]).tocsr(), sp.csr_array(p.P)
    lo, up = np.r_[p.lb, p.row_lb], np.r_[p.ub, p.row_ub]
    eq = lo == up
    low, high = np.isfinite(lo) & ~eq, np.isfinite(up) & ~eq
    E, G = rows[eq], sp.vstack([rows[low], -rows[high], sp.csr_array(p.G)]).tocsr()
    h, k = np.r_[-lo[low], up[high], p.h], low.sum() + high.sum()
    sizes = np.r_[np.ones(k, int), p.cones]
    heads, of = sizes.cumsum() - sizes, np.arange(len(sizes)).repeat(sizes)
    e = np.bincount(heads, minlength=len(h)).astype(float)
    J, S = 2 * e - 1, sp.csr_array((np.ones(len(h)), (np.arange(len(h)), of)))
    x, y, s, z, error = np.zeros(n), np.zeros(eq.sum()), 10 * e, 10 * e, np.inf
    for _ in range(200):
        rx, ry, rz = P @ x + p.q - E.T @ y - G.T @ z, E @ x - lo[eq], G @ x + h - s
        error = max(abs(np.r_[rx, ry, rz]).max(), s @ z) / (1 + abs(p.q @ x))
        if not error > settings.tol or budget.spend():
            break
        a, b = np.sqrt((J * s * s) @ S)[of], np.sqrt((J * z * z) @ S)[of]
        w = (s / a + J * z / b) / np.sqrt(2 + 2 * ((s * z) @ S)[of] / (a * b))
        V = sp.diags_array(w * np.sqrt(2 * a / b)) @ S
        H = V @ V.T - sp.diags_array(J * a / b)
        K = sp.block_array([[P, E.T, G.T], [E, None, None], [G, None, -H]])
        K += sp.diags_array(np.r_[np.full(n, 1e-11), np.full(len(y) + len(z), -1e-13)])
        aim = 0.2 * (s @ z) / len(sizes) * J * z / b**2 - s
        if not np.isfinite(K.data).all():
            break
        dx, dy, dz = np.split(splu(K.tocsc()).solve(np.r_[-rx, -ry, aim - rz]), [n, n + len(y)])
        ds = G @ dx + rz
        for t in 0.8 ** np.arange(-1, 80):
            if all(((J * v * v) @ S > 0).all() and v @ e > 0 and (v[heads] > 0).all() for v in (s + t * ds, z - t * dz)):  # fmt: skip  # noqa: E501
                break
        x, y, s, z = x + 0.8 * t * dx, y - 0.8 * t * dy, s + 0.8 * t * ds, z - 0.8 * t * dz
    duals = np.zeros(len(lo))
    duals[eq], duals[low] = y, z[: low.sum()]
    duals[high] -= z[low.sum() : k]
    status = Status.OPTIMAL if error <= settings.tol else budget.stopped or Status.INACCURATE
    return new_result(
        ConeResult,
        status=status,
        message=message_for(status),
        method="interior_point",
        budget=budget,
        tol=settings.tol,
        problem=p,
        x=np.clip(x, p.lb, p.ub),
        objective=float(x @ (P @ x / 2 + p.q)),
        row_duals=duals[n:],
        bound_duals=duals[:n],
        residuals={"primal": error, "dual": error, "gap": error},
        cone_duals=z[k:],
    )
