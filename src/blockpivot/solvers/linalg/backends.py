"""Choose the storage and the factorization that suit a matrix."""

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Matrix, as_matrix
from blockpivot.models.kernels.scans import has_symmetric_pattern
from blockpivot.models.kernels.system import BoxSystem
from blockpivot.solvers.linalg.banded import BandedLDL, BandedLU, half_bandwidth
from blockpivot.solvers.linalg.dense_ldl import DenseLDL
from blockpivot.solvers.linalg.dense_lu import DenseLU
from blockpivot.solvers.linalg.free_block import FreeBlock
from blockpivot.solvers.linalg.ordering import Ordering
from blockpivot.solvers.linalg.sparse_lu import SparseLU
from blockpivot.solvers.linalg.supernodal import SupernodalLDL

# From this share of nonzeros on, dense storage is faster and about as small.
_DENSE_SHARE = 0.25
# Dense arrays are searched for sparsity from this order on; below it the search cannot pay.
_SPARSE_ORDER = 200
# Only one this empty repays the conversion.
_SPARSE_SHARE = 0.02
# A look at about this many rows settles most cases.
_SAMPLED_ROWS = 8
# Wider bands are faster as supernodes; LAPACK's band LU keeps ahead of SuperLU for longer.
_SYMMETRIC_BAND = 12
_UNSYMMETRIC_BAND = 48


def in_best_storage(matrix: Matrix, dense_share: float = _DENSE_SHARE) -> Matrix:
    """Return the matrix, made dense if it is mostly full or sparse if it is mostly empty."""
    if not isinstance(matrix, np.ndarray):
        rows, columns = matrix.shape
        return matrix.toarray() if matrix.nnz >= dense_share * rows * columns else matrix
    if len(matrix) < _SPARSE_ORDER:
        return matrix
    for part in (matrix[:: len(matrix) // _SAMPLED_ROWS], matrix):
        if np.count_nonzero(part) > _SPARSE_SHARE * part.size:
            return matrix
    return as_matrix("the matrix", sp.csr_array(matrix))


def free_block(system: BoxSystem, symmetric: bool, ordering: Ordering | None = None) -> FreeBlock:
    """Return the back end for the matrix of a system: LDL' if symmetric, else LU."""
    matrix = system.matrix
    if isinstance(matrix, np.ndarray):
        return DenseLDL(system) if symmetric else DenseLU(system)
    width = half_bandwidth(system)
    if not symmetric:
        return BandedLU(system, width) if width <= _UNSYMMETRIC_BAND else SparseLU(matrix, ordering)
    if width <= _SYMMETRIC_BAND:
        return BandedLDL(system, width)
    if not has_symmetric_pattern(matrix):  # stored zeros or round-off on one side only
        matrix = as_matrix("the matrix", (matrix + matrix.T) / 2)
    return SupernodalLDL(matrix, (ordering or Ordering()).structure(matrix))
