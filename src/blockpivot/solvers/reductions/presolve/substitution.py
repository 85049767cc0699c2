"""The affine map that expresses some variables by the others, from the rows that define them."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve_triangular

from blockpivot.models.inputs import Indices, Mask, Matrix, Vector
from blockpivot.models.kernels.scans import in_kernel_layout
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import csr_of, magnitudes, rows_of, sum_of_rows
from blockpivot.models.tolerances import ROUNDING
from blockpivot.solvers.core.stopping import check_deadline
from blockpivot.solvers.reductions.presolve.sparsity import (
    clean_product,
    room_for,
    scale_rows,
    submatrix,
    without_round_off,
)


class Substitution:
    """The map x = Tz + origin from the kept variables z to all the variables.

    T is the identity on the kept columns; only its rows for the defined ones are stored.
    """

    def __init__(self, problem: QP, rows: Indices, defined: Indices) -> None:
        self.rows, self.defined = rows, defined
        self._size = len(problem.q)
        is_kept = np.ones(self._size, dtype=bool)
        is_kept[defined] = False
        self.kept = np.flatnonzero(is_kept)
        self.origin = np.zeros(self._size)

        # Each row is rewritten as x[defined] = constants + direct @ z + nested @ x[defined].
        square = submatrix(problem.A, rows, defined)
        direct = submatrix(problem.A, rows, self.kept)
        self._pivots = square.diagonal()
        self._constants = problem.row_lb[rows] / self._pivots
        self._direct = scale_rows(direct, -1 / self._pivots)
        self._nested = None
        self._slopes = self._direct
        if square.nnz > len(rows):
            self._nested = scale_rows(sp.triu(square, 1, format="csr"), -1 / self._pivots)
            self._slopes = _unnested(self._nested, self._direct, room_for(problem))
        self._slope_sizes = magnitudes(self._slopes)
        self.origin[defined] = self._resolve(self._constants)

    def rows_of_map(self, wanted: Mask) -> tuple[Indices, Matrix]:
        """Return the wanted columns of the problem in some order, and their rows of T."""
        among_defined = np.flatnonzero(wanted[self.defined])
        among_kept = np.flatnonzero(wanted[self.kept])
        order = np.concatenate([self.defined[among_defined], self.kept[among_kept]])
        slopes = self._slopes
        if len(among_defined) < len(self.defined):
            slopes = rows_of(slopes, among_defined)
        if not len(among_kept):
            return order, slopes
        return order, _with_unit_rows(slopes, among_kept)

    def reduce_gradient(self, gradient: Vector, terms: Vector) -> Vector:
        """Return T' gradient, given the size of the gradient's terms."""
        if not gradient[self.defined].any():
            return without_round_off(gradient[self.kept], terms[self.kept])
        sums = gradient[self.kept] + sum_of_rows(gradient[self.defined], self._slopes)
        sizes = terms[self.kept] + sum_of_rows(terms[self.defined], self._slope_sizes)
        return without_round_off(sums, sizes)

    def expand(self, z: Vector, *, ray: bool = False) -> Vector:
        """Return the point, or the direction, of the problem that z stands for."""
        x = np.empty(self._size)
        x[self.kept] = z
        # Solving the rows, rather than applying T, makes each of them hold to rounding.
        x[self.defined] = self._resolve(self._direct @ z + (0.0 if ray else self._constants))
        if not ray:
            self._clear_rounding(x)
        return x

    def _clear_rounding(self, x: Vector) -> None:
        """Make zero the residuals of an exact fit. As rounding, they would get duals of noise."""
        terms = magnitudes(self._direct) @ abs(x[self.kept]) + abs(self._constants)
        x[self.defined[abs(x[self.defined]) <= ROUNDING * terms]] = 0

    def multipliers(self, gradient: Vector) -> Vector:
        """Return the duals of the defining rows, which cancel the defined variables' gradient."""
        return self._resolve(gradient[self.defined], transposed=True) / self._pivots

    def _resolve(self, values: Vector, *, transposed: bool = False) -> Vector:
        """Solve (I - nested) y = values, or the transposed system."""
        if self._nested is None:
            return values
        nested = self._nested.T if transposed else self._nested
        system = in_kernel_layout(sp.eye_array(len(values)) - nested)  # for its 32-bit indices
        return spsolve_triangular(system, values, lower=transposed)


def _with_unit_rows(matrix: Matrix, columns: Indices) -> Matrix:
    """Return the matrix, and below it the rows of the identity that pick these columns."""
    count, index_type = len(columns), matrix.indptr.dtype
    ends = matrix.indptr[-1] + np.arange(1, count + 1)
    return csr_of(
        np.concatenate([matrix.data, np.ones(count)]),
        np.concatenate([matrix.indices, columns], dtype=index_type),
        np.concatenate([matrix.indptr, ends], dtype=index_type),
        (matrix.shape[0] + count, matrix.shape[1]),
    )


def _unnested(nested: Matrix, direct: Matrix, room: float) -> Matrix:
    """Return (I - N)^-1 direct as (I + N)(I + N^2)(I + N^4)... direct, for a nilpotent N.

    A chain of a thousand definitions thus takes ten products.
    """
    slopes, power = direct, nested
    identity = sp.eye_array(nested.shape[0], format="csr")
    while power.nnz:
        check_deadline()
        slopes = clean_product(identity + power, slopes, room)
        power = clean_product(power, power, room)
    return slopes
