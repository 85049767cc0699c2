"""Write a positive semidefinite matrix as F'F, with few entries in F."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpstrf

from blockpivot.models.inputs import Matrix
from blockpivot.models.tolerances import ROUNDING
from blockpivot.solvers.linalg.refined_lu import super_lu

# Up to this order, or beyond this density, LAPACK is quicker than a sparse factorization.
_SMALL, _DENSE = 100, 0.1
# F'F may miss a unit diagonal by this much, which is what computing a covariance leaves.
_LARGEST_ERROR = 1e-12


def square_root(Q: Matrix) -> Matrix | None:
    """Return a sparse F with F'F = Q to rounding, or None if Q is not positive semidefinite."""
    diagonal = Q.diagonal()
    if (diagonal < 0).any() or (abs(Q) @ (diagonal == 0)).any():
        return None
    roots = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    n, to_unit = len(roots), sp.diags_array(1 / roots)
    unit = to_unit @ Q @ to_unit
    if n <= _SMALL or unit.nnz > _DENSE * n * n:
        F = _dense_root(unit := unit.toarray())
    elif (F := _sparse_root(unit)) is None:
        return None
    if not abs(F.T @ F - unit).max() <= _LARGEST_ERROR:
        return None
    return sp.csr_array(F) @ sp.diags_array(roots)


def _dense_root(Q: Matrix) -> Matrix:
    """Cholesky's method with pivoting stops at the rank."""
    U, order, rank, _ = dpstrf(Q, tol=_LARGEST_ERROR / 10)
    return np.triu(U)[:rank, np.argsort(order)]


def _sparse_root(Q: Matrix) -> Matrix | None:
    """Raising the diagonal by rounding keeps the pivots of a singular Q positive."""
    raised = Q + ROUNDING * sp.eye_array(Q.shape[0])
    try:
        lu = super_lu(
            raised,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except np.linalg.LinAlgError:
        return None
    pivots = lu.U.diagonal()
    if not (pivots > 0).all():
        return None
    return sp.csr_array(sp.diags_array(pivots**-0.5) @ lu.U)[:, lu.perm_c]
