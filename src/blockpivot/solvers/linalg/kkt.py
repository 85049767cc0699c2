"""The Newton equations of a QP or an LCP, for changing diagonals and free sets."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from blockpivot.models.inputs import Matrix, Vector, as_matrix
from blockpivot.models.system import BoxSystem
from blockpivot.solvers.linalg.backends import free_block
from blockpivot.solvers.linalg.free_block import FreeBlock
from blockpivot.solvers.linalg.ordering import Ordering
from blockpivot.solvers.linalg.supernodal import SupernodalLDL

_LARGEST_REGULARISATION = 1e-4
# A correction that the matrix shrinks more than this lies along one of its null directions.
_NULL = 1e-7


class KKTSystem:
    """Solves with K = [[P + diag(dx), A'], [A, -diag(dy)]], restricted to a free set.

    What is factored is K plus a small regularisation, which makes it quasidefinite, so that one
    order of elimination serves throughout. A Krylov method then removes the regularisation.
    P may be unsymmetric if there are no rows.
    """

    def __init__(
        self, P: Matrix, A: Matrix, symmetric: bool, ordering: Ordering | None = None
    ) -> None:
        m, n = A.shape
        self.signs = np.repeat([1.0, -1.0], [n, m])
        self._base = np.concatenate([P.diagonal(), np.zeros(m)])
        if m or sp.issparse(P):
            self._matrix = _assemble(P, A, symmetric)
            rows = np.repeat(np.arange(n + m), np.diff(self._matrix.indptr))
            self._values = self._matrix.data
            self._diagonal = np.flatnonzero(self._matrix.indices == rows)
        else:
            self._matrix = P.copy()
            self._values, self._diagonal = self._matrix.ravel(), np.arange(n) * (n + 1)
        self._values[self._diagonal] = self._base
        self._block: FreeBlock
        if m:
            structure = (ordering or Ordering()).structure(self._matrix)
            self._block = SupernodalLDL(self._matrix, structure, self.signs)
        else:
            unused = np.zeros(n)
            self._block = free_block(
                BoxSystem(self._matrix, unused, unused, unused), symmetric, ordering
            )
        self._free = np.ones(n + m, dtype=bool)
        self._added = np.zeros(n + m)
        self._singular = False
        self._loaded = np.full(n + m, np.nan)

    def loaded(self, diagonal: Vector | float, regularisation: float) -> FreeBlock:
        """Return the back end, set up for these magnitudes on the diagonal."""
        self._added = self.signs * regularisation
        values = self.signs * (diagonal + regularisation) + self._base
        if not np.array_equal(values, self._loaded):
            self._values[self._diagonal] = self._loaded = values
            self._block.reload()
        return self._block

    def factor(self, diagonal: Vector | float, free: NDArray[np.bool_], least: float) -> float:
        """Factor for the magnitudes (dx, dy) in `diagonal`.

        The regularisation starts at `least` and grows until no pivot is lost; it is returned.
        """
        self._free, wanted = free, np.count_nonzero(free)
        while True:
            accepted = self.loaded(diagonal, least).factor(free)
            self._singular = accepted is None
            if accepted is not None and np.count_nonzero(accepted) == wanted:
                return least
            if least >= _LARGEST_REGULARISATION:
                return least
            least *= 30

    def solve(self, rhs: Vector, weights: Vector | float, goal: float, steps: int) -> Vector:
        """Solve until the weighted residual's norm is below `goal`, or for `steps` corrections.

        The corrections are generalised conjugate residuals (Eisenstat, Elman and Schultz, 1983).
        """
        if self._singular:
            return np.full(len(rhs), np.nan)
        solution = self._block.apply_inverse(rhs)
        if not steps:
            return solution
        weights = self._free * weights
        residual = rhs - self._product(solution)
        error = weights * residual
        history: list[tuple[Vector, Vector, Vector]] = []
        for _ in range(steps):
            size = np.linalg.norm(error)
            if not size > goal:
                break
            direction = self._block.apply_inverse(residual)
            image = self._product(direction)
            weighted = weights * image
            for old_direction, old_image, old_weighted in history:
                overlap = weighted @ old_weighted
                direction -= overlap * old_direction
                image -= overlap * old_image
                weighted -= overlap * old_weighted
            length = np.linalg.norm(weighted)
            if not length > _NULL * size:
                break
            history.append((direction / length, image / length, weighted / length))
            step = (error @ weighted) / length**2
            solution += step * direction
            residual -= step * image
            error -= step * weighted
        return solution

    def _product(self, vector: Vector) -> Vector:
        return self._matrix @ vector - self._added * vector


def _assemble(P: Matrix, A: Matrix, symmetric: bool) -> Matrix:
    """Return the matrix with every diagonal entry stored, but with no meaning in those yet."""
    P, A = sp.csr_array(P), sp.csr_array(A)
    if symmetric:
        P = (P + P.T) / 2
    top = sp.hstack([P + sp.diags_array(1 + abs(P.diagonal()), format="csr"), A.T.tocsr()])
    bottom = sp.hstack([A, sp.eye_array(A.shape[0], format="csr")])
    return as_matrix("the Newton equations", sp.vstack([top, bottom]))
