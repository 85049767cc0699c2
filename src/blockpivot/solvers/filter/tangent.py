"""The optimality phase's step: minimise a convexified model on the tangent set, within a box."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space
from scipy.linalg.lapack import dpotrf

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.problems import QP
from blockpivot.solvers.convexity import is_convex
from blockpivot.solvers.filter.points import Evaluator, Point
from blockpivot.solvers.filter.subproblem import Subproblem, solve_subproblem
from blockpivot.solvers.scaling import scaled

# Multiples of the largest curvature, by which the active limits are stiffened.
_STIFFENINGS = (1.0, 30.0, 1e3, 1e5)
_ROUNDING = 1e-10
# A longer row would fill the matrix in if it were stiffened.
_LONGEST_ROW = 200


@dataclass(frozen=True, slots=True)
class Step:
    """A scaled step, the duals of the rows, and the model's slope and curvature along it."""

    direction: Vector
    y: Vector
    slope: float
    curvature: float

    @property
    def length(self) -> float:
        return float(abs(self.direction).max())

    def gain(self, share: float = 1.0) -> float:
        return -share * (self.slope + share * self.curvature / 2)


class Tangent:
    """Keeps the active set, and the shift that last made the model convex, between steps.

    Stiffening the active limits leaves the step as it is while they stay active. So a Hessian that
    is definite on their null space gives Newton's step, however indefinite it is.
    """

    def __init__(self, evaluator: Evaluator, start: Point) -> None:
        self._evaluator, self._problem = evaluator, evaluator.problem
        self._sides = np.zeros(len(start.x) + len(start.rows), dtype=np.int8)
        self._shift = 0.0

    def step(self, z: Point, gradient: Vector, hessian: Matrix, radius: float) -> Step | None:
        n = len(z.x)
        g, H = gradient * z.units, scaled(hessian, z.units, z.units)
        A, norms, lower, upper = self._linearised(z)
        limits = np.where(self._sides > 0, lower, upper)
        held = (lower == upper) | ((self._sides != 0) & (abs(limits) <= radius))
        P, pull = self._convexified(H, A, held, np.where(held, limits, 0.0), abs(g).max() / radius)
        lower[:n], upper[:n] = np.maximum(lower[:n], -radius), np.minimum(upper[:n], radius)
        problem = Subproblem(P, g - pull, A, lower, upper, np.zeros(len(norms)))
        solution = solve_subproblem(problem, self._sides, self._evaluator.budget)
        if solution is None:
            return None
        d, self._sides = solution.x, solution.sides
        self._sides[:n][abs(d) == radius] = 0
        return Step(d, solution.y / norms, float(g @ d), float(d @ (H @ d)))

    def escapes(self, z: Point, gradient: Vector, hessian: Matrix, y: Vector) -> list[Step]:
        """Return steps of negative curvature from a stationary point, if the model is dense."""
        if sp.issparse(hessian) or sp.issparse(z.jacobian):
            return []
        g, H, n = gradient * z.units, scaled(hessian, z.units, z.units), len(z.x)
        A, norms, lower, upper = self._linearised(z)
        limits, prices = np.vstack([np.eye(n), A]), np.append(g - (y * norms) @ A, y * norms)
        binding = (lower == upper) | (abs(prices) > 1e-7 * max(abs(g).max(), abs(H).max()))
        basis = null_space(limits[binding], 1e-9) if binding.any() else np.eye(n)
        curvatures, modes = np.linalg.eigh(basis.T @ H @ basis)
        if not curvatures.min(initial=0) < -1e-7 * abs(H).max():
            return []
        lower, upper = np.where(binding, 0, lower), np.where(binding, 0, upper)
        steps = []
        for mode in np.outer([0.1, -0.1], basis @ modes[:, 0]):
            nearest = Subproblem(np.eye(n), -mode, A, lower, upper, np.zeros(len(norms)))
            if found := solve_subproblem(nearest, 0 * self._sides, self._evaluator.budget):
                steps.append(Step(found.x, y, float(g @ found.x), float(found.x @ H @ found.x)))
        return [step for step in steps if step.curvature < 0 and step.length > 1e-3]

    def _linearised(self, z: Point) -> tuple[Matrix, Vector, Vector, Vector]:
        """Return unit rows, their norms, and limits that let no violation grow."""
        norms, (below, above) = np.where(z.row_norms > 1e-150, z.row_norms, 1.0), z.room()
        equal = self._problem.row_lb == self._problem.row_ub
        lower = np.where(equal, 0, np.minimum(self._problem.row_lb - z.rows, 0) / norms)
        upper = np.where(equal, 0, np.maximum(self._problem.row_ub - z.rows, 0) / norms)
        A = scaled(z.jacobian, 1 / norms, z.units)
        return A, norms, np.append(below, lower), np.append(above, upper)

    def _convexified(
        self, H: Matrix, A: Matrix, held: np.ndarray, limits: Vector, slope: float
    ) -> tuple[Matrix, Vector]:
        """Return a definite matrix, and the linear term that centres its stiffening."""
        n, largest = H.shape[0], abs(H).max()
        diagonal = sp.diags_array if sp.issparse(H) else np.diag
        H = H + diagonal(_ROUNDING * abs(H.diagonal()) + 1e-15 * (largest + slope) + 1e-300)
        if _is_definite(H):
            self._shift = 0.0
            return H, np.zeros(n)
        rows = held[n:] & (np.diff(A.indptr) <= _LONGEST_ROW) if sp.issparse(A) else held[n:]
        active = A[np.flatnonzero(rows)]
        gram = active.T @ active
        stiffness = (sp.csr_array(gram) if sp.issparse(H) else gram) + diagonal(1.0 * held[:n])

        def shifted(stiffening: float, shift: float) -> Matrix:
            return H + stiffening * largest * stiffness + diagonal(np.full(n, shift))

        shift = 0.0
        while not _is_definite(shifted(_STIFFENINGS[-1], shift)):
            shift = 4 * shift or max(self._shift / 16, 1e-9 * largest)
        self._shift = shift = 1.5 * shift
        candidates = (each for each in _STIFFENINGS[:-1] if _is_definite(shifted(each / 2, shift)))
        stiffening = next(candidates, _STIFFENINGS[-1])
        return shifted(stiffening, shift), stiffening * largest * (
            limits[:n] + limits[n:][rows] @ active
        )


def _is_definite(matrix: Matrix) -> bool:
    if sp.issparse(matrix):
        return is_convex(QP((matrix + matrix.T) / 2, np.zeros(matrix.shape[0])))
    return not dpotrf(matrix)[1]
