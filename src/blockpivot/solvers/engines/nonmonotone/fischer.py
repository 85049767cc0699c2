"""A complementarity problem as the equations phi(x - lb, -phi(ub - x, -w)) = 0.

Fischer's function (1992), phi(a, b) = a + b - sqrt(a^2 + b^2), is zero exactly if a >= 0, b >= 0
and ab = 0. The nesting for two bounds is that of Billups (1995).
"""

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.solvers.linalg.updated_lu import lu_solver

DAMPING = 1e-3
"""The damping as a share of the residual. It vanishes at a solution, so convergence stays fast."""
_NONZERO = 1e-300  # phi has a kink at (0, 0), where this picks one of its generalised derivatives
_MOST_DENSE = 60  # up to this order, a dense factorization costs less than assembling sparse blocks


def fischer_residual(x: Vector, w: Vector, lb: Vector, ub: Vector) -> Vector:
    return _phi(x - lb, -_phi(ub - x, -w))


def fischer_slopes(x: Vector, w: Vector, lb: Vector, ub: Vector) -> tuple[Vector, Vector]:
    """Return the derivatives of the residual by x and by w."""
    inner_by_slack, inner_by_w = _slopes_of_phi(ub - x, -w)
    by_x, by_inner = _slopes_of_phi(x - lb, -_phi(ub - x, -w))
    return by_x + by_inner * inner_by_slack, by_inner * inner_by_w


def damped_step(
    M: Matrix, residual: Vector, by_x: Vector, by_w: Vector, damping: float
) -> tuple[Vector, float]:
    """Return the Levenberg-Marquardt step d, and the slope of half the squared residual along it.

    M is the derivative of w, so the residual r has the Jacobian J = diag(by_w) M + diag(by_x). The
    step minimises |r + Jd|^2 + damping^2 |d|^2, and exists even if J is singular. It comes from the
    augmented system, since J'J would square the condition number and fill in.
    """
    n = len(residual)
    if sp.issparse(M) and n <= _MOST_DENSE:
        M = M.toarray()
    if sp.issparse(M):
        J = sp.diags_array(by_w) @ M + sp.diags_array(by_x)
        diagonal = damping * sp.eye_array(n)
        augmented = sp.block_array([[J, diagonal], [-diagonal, J.T]], format="csc")
    else:
        J = by_w[:, None] * M + np.diag(by_x)
        augmented = damping * (np.eye(2 * n, k=n) - np.eye(2 * n, k=-n))
        augmented[:n, :n], augmented[n:, n:] = J, J.T
    step = lu_solver(augmented)(np.append(-residual, np.zeros(n)))[:n]
    return step, float(residual @ (J @ step))


def _phi(a: Vector, b: Vector) -> Vector:
    """Return phi(a, b), which is b for an infinite a."""
    bounded = np.isfinite(a)
    if not np.count_nonzero(bounded):
        return b
    a = np.where(bounded, a, 0.0)
    norm, total = np.hypot(a, b) + _NONZERO, a + b
    # The first form is the same value, without the cancellation.
    return np.where(bounded, np.where(total > 0, 2 * a * b / (total + norm), total - norm), b)


def _slopes_of_phi(a: Vector, b: Vector) -> tuple[Vector, Vector]:
    bounded = np.isfinite(a)
    a = np.where(bounded, a, 0.0)
    norm = np.hypot(a, b) + _NONZERO
    return bounded * (1 - a / norm), 1 - bounded * b / norm
