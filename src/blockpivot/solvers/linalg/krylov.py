"""Solve with a large sparse unsymmetric matrix by iterations, where its factors would fill in.

Source: BiCGSTAB (van der Vorst, 1992), preconditioned by the incomplete LU without fill.
"""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import LinearOperator, bicgstab

from blockpivot.models.inputs import Matrix, Vector, as_matrix
from blockpivot.solvers.linalg.deadline import check_deadline
from blockpivot.solvers.linalg.diagonal_lu import IncompleteLU

_ACCURACY = 1e-11  # of the residual; pivoting refines a solution before it offers it
_DRIFT = 100  # the true residual may be this many times the one that the recurrence keeps
# Fewer iterations seldom converge. If the most have not, more are unlikely to.
_LEAST_ITERATIONS, _MOST_ITERATIONS = 40, 3000


def iterations_worth_a_factor(matrix: Matrix) -> int:
    """Return about how many iterations cost as much as a factorization, or 0 if too few to try.

    The levels of a breadth-first search are separators, and the factors cost the cube of one.
    """
    labels = connected_components(matrix, directed=False)[1]
    root = int((labels == np.bincount(labels).argmax()).argmax())
    order, parents = breadth_first_order(matrix, root, directed=False)
    node, levels = order[-1], 1
    # Bounded: one walk up a tree.
    while node != root:
        node, levels = parents[node], levels + 1
    iterations = (len(order) / levels) ** 3 / matrix.nnz
    return int(min(iterations, _MOST_ITERATIONS)) if iterations >= _LEAST_ITERATIONS else 0


class KrylovSolver:
    """For a csr_array without zeros on its diagonal. Each solve may take so many `iterations`."""

    def __init__(self, matrix: Matrix, iterations: int) -> None:
        self._iterations, self._systems = iterations, {False: (matrix, IncompleteLU(matrix))}

    def solve(self, rhs: Vector, transposed: bool, guess: Vector) -> Vector | None:
        """Return the solution, or None if the iterations do not reach it."""
        if transposed not in self._systems:
            transpose = as_matrix("the transpose", self._systems[False][0].T)
            self._systems[True] = transpose, IncompleteLU(transpose)
        matrix, incomplete = self._systems[transposed]
        size = np.linalg.norm(rhs)
        if not 0 < size < np.inf:
            return rhs.copy()
        # SciPy's tests for a breakdown are absolute, so the right-hand side gets a norm of 1.
        rhs, guess = rhs / size, guess / size

        def watch(x: Vector) -> None:
            check_deadline()
            if not np.isfinite(x.sum()):
                raise FloatingPointError

        try:
            x, _ = bicgstab(
                matrix,
                rhs,
                guess if np.linalg.norm(rhs - matrix @ guess) < 1 else None,
                rtol=_ACCURACY,
                maxiter=self._iterations,
                M=LinearOperator(matrix.shape, incomplete.solve, dtype=float),
                callback=watch,
            )
        except FloatingPointError:
            return None
        return size * x if np.linalg.norm(rhs - matrix @ x) <= _DRIFT * _ACCURACY else None
