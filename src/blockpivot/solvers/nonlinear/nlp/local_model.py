"""Newton's equations at a stationary point: its shape, and the way along its flat directions."""

import numpy as np

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.sparse_rows import csr_of
from blockpivot.solvers.nonlinear.divisors import or_one
from blockpivot.solvers.nonlinear.nlp.callbacks import PatternGrew
from blockpivot.solvers.nonlinear.nlp.equations import NewtonEquations
from blockpivot.solvers.nonlinear.nlp.points import FEASIBLE, Point
from blockpivot.solvers.nonlinear.nlp.shape import SecondOrderTest, Shape

_MIXTURES = 2  # of all flat directions, each tried both ways
# In a mixture, variables that rise can hide one that falls. A descent breaks the symmetry of those
# that it moves, so up to this many of the others are tried alone, as in the full look.
_UNMOVED_VARIABLES = 12
_UNMOVED = 1e-6  # of a long step: a barrier may move a variable this little for no other reason
_FLAT_PART = 1e-3  # of a long step; inverse iteration leaves far less of a variable that curves
_INVERSE_ITERATIONS = 3  # each removes the other directions by their ratio to the margin
_CORRECTIONS = 14  # with the Jacobian kept, each gains about a digit after a short step


class LocalModel:
    """Works on the scaled functions of the equations, and overwrites their derivatives."""

    def __init__(self, equations: NewtonEquations, z: Point, y: Vector) -> None:
        self._equations, self._z, self._problem = equations, z, z.problem
        self._lengths = z.problem.domain.lengths(z.x)
        self._test = SecondOrderTest(equations, z.problem, z.x, y, self._lengths)
        self.step = self._test.step
        """Newton's, once the shape is known to be other than IN_DOUBT."""

    def shape(self, fall: float, allowance: float) -> Shape:
        """`fall` is what the solve has gained, and `allowance` the most that does not count."""
        try:
            return self._test.shape(fall, allowance)
        except PatternGrew:  # the Hessian has entries nearby that it lacks here
            return Shape.IN_DOUBT

    def hessian(self) -> Matrix:
        """Return that of the Lagrangian, in the problem's own units."""
        P, unit = self._equations.P, self._equations.scales[-1]
        return csr_of(P.data / unit, P.indices.copy(), P.indptr, P.shape)

    def flat_directions(self) -> list[Vector]:
        """Return mixtures of all flat directions, and those of single variables, each both ways."""
        lengths, n, rng = self._lengths, len(self._lengths), np.random.default_rng(0)
        found = [
            self._flat_part(lengths * rng.uniform(0.5, 1, n) * rng.choice([-1, 1], n))
            for _ in range(_MIXTURES)
        ]
        is_flat = abs(np.array(found)).max(axis=0) > _FLAT_PART * lengths
        is_unmoved = abs(self._z.x - self._problem.domain.start) <= _UNMOVED * lengths
        for j in np.flatnonzero(is_flat & is_unmoved)[:_UNMOVED_VARIABLES]:
            found.append(self._flat_part(lengths * (np.arange(n) == j)))
        usable = (each for each in found if each.any() and np.isfinite(each).all())
        return [sign * each for each in usable for sign in (1, -1)]

    def _flat_part(self, direction: Vector) -> Vector:
        """Inverse iteration keeps what curves less than the shift, and removes the rest."""
        for _ in range(_INVERSE_ITERATIONS):
            rhs = np.append(self._test.shift * direction, np.zeros(self._equations.m))
            direction = self._equations.solve(rhs, 1.0, 0.0, 0)[: len(direction)]
        return direction

    def corrected(self, x: Vector) -> tuple[Vector, float]:
        """Take the held rows back to their values, and return what any row still misses."""
        equations, problem, n = self._equations, self._problem, len(x)
        sizes, active = or_one(equations.row_terms(self._z.units)), self._test.free[n:]
        scales, held = equations.scales[:-1], self._test.values
        lower = np.where(active, held, np.minimum(scales * problem.row_lb, held))
        upper = np.where(active, held, np.maximum(scales * problem.row_ub, held))
        best, least = x, np.inf
        for _ in range(_CORRECTIONS):
            values = equations.values_at(x)[:-1]
            misses = np.clip(values, lower, upper) - values
            excess = abs(misses / sizes).max(initial=0)
            if not excess < least / 2:
                break
            best, least = x, excess
            if excess <= FEASIBLE:
                break
            step = equations.solve(np.append(np.zeros(n), misses), 1.0, 0.0, 0)
            x = problem.domain.clip(x + step[:n])
        return best, float(least)
