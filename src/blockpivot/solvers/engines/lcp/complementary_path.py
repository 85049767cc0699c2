"""Lemke's almost complementary path, for bounded variables.

An artificial variable t >= 0 and a covering column r relax the LCP to

    Mx - w + t r = -q.

For a large t the first basis solves this. While t is basic, exactly one pair (x_i, w_i) has neither
member in the basis. So when one variable leaves, its complement enters, and the path is fixed. It
ends at a solution when t leaves, or on a ray when nothing blocks.
"""

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.solvers.core.budget import Budget
from blockpivot.solvers.engines.lcp.iterate import Ending
from blockpivot.solvers.linalg.updated_lu import UpdatedLU

# An entry of the entering column below this share of the largest may be rounding, and never blocks.
_ZERO_PIVOT = 1e-11
# A pivot below this share costs digits. It is confirmed on fresh factors, and avoided in a tie.
_WEAK_PIVOT = 1e-6
# Steps tie if they differ by what rounding in the values explains: this share of the largest.
_TIE = 1e-11
# Random vectors that break ties. The first almost always decides, and the second is a reserve.
_PERTURBATIONS = 2


class ComplementaryPath:
    """Follows the path, on scaled data, from a large t down to zero.

    Variables are numbered x first, then w, then t. The basis starts with x for the variables
    that are inside their bounds, and with w for the others. The covering column r is chosen so that
    a growing t moves each basic variable by `cover` toward its feasible side. One whose cover is
    zero must be feasible already.
    """

    def __init__(
        self,
        M: Matrix,
        q: Vector,
        lb: Vector,
        ub: Vector,
        x: Vector,
        cover: Vector,
        rng: np.random.Generator,
    ) -> None:
        n = self._n = len(q)
        free = (lb < x) & (x < ub)
        self._q = q
        if sp.issparse(M):
            self._columns = sp.hstack([M, -sp.eye_array(n)], format="csc")
        else:
            self._columns = np.asfortranarray(np.hstack([M, -np.eye(n)]))
        self._cover = np.zeros(n)
        self._values = np.concatenate([x, np.zeros(n + 1)])
        # The sign that w must have depends on the bound that x is on, and is free if x is fixed.
        self._lower = np.concatenate([lb, np.where((x == lb) & (lb < ub), 0, -np.inf), [0]])
        self._upper = np.concatenate([ub, np.where((x == ub) & (lb < ub), 0, np.inf), [np.inf]])
        self._basis = np.arange(n) + n * ~free
        # Infinitesimal changes of the right-hand side. `_shifts` is how they move the basic values.
        self._perturbations = np.zeros((n, _PERTURBATIONS))
        self._refactor()
        self.ray = np.zeros(n)
        self._visited: set[int] = set()
        # The variable that enters next, and its direction.
        self._next = (2 * n, -1.0) if self._start(cover, rng) else None

    @property
    def x(self) -> Vector:
        return self._values[: self._n].copy()

    def follow(self, budget: Budget) -> Ending:
        """Pivot until t is zero, or the path ends on a ray or comes back on itself.

        A path that the budget has stopped goes on from there when it is followed again.
        """
        t = 2 * self._n
        if self._next is None:
            return Ending.SOLVED
        while not budget.spend():
            entering, direction = self._next
            # 1. Find what blocks the entering variable.
            image = self._lu.solve(self._column(entering))
            rates = -direction * image
            position, step = self._ratio_test(entering, rates)
            weak = position < 0 or abs(image[position]) < _WEAK_PIVOT * abs(image).max()
            if weak and not self._lu.is_fresh:
                self._refactor()
                image = self._lu.solve(self._column(entering))
                rates = -direction * image
                position, step = self._ratio_test(entering, rates)
            if step == np.inf:
                moves = np.zeros(t + 1)
                moves[self._basis], moves[entering] = rates, direction
                self.ray = moves[: self._n]
                return Ending.RAY

            # 2. Move there and pivot. The complement of the variable that leaves enters next.
            self._values[self._basis] += step * rates
            self._values[entering] += step * direction
            leaving, rising = entering, direction > 0
            if position >= 0:
                leaving, rising = self._basis[position], rates[position] > 0
                self._exchange(position, entering, image)
            self._values[leaving] = (self._upper if rising else self._lower)[leaving]
            if leaving == t:
                self._refactor()
                return Ending.SOLVED
            if self._lu.is_full:
                self._refactor()
            self._next = self._complement(leaving, rising)

            # Ties cannot cause a cycle, but rounding can, and so can a start that is not a ray.
            on_upper = self._values[: self._n] == self._upper[: self._n]
            state = hash((self._next[0], np.sort(self._basis).tobytes(), on_upper.tobytes()))
            if state in self._visited:
                return Ending.STALLED
            self._visited.add(state)
        return Ending.STOPPED

    def _start(self, cover: Vector, rng: np.random.Generator) -> bool:
        """Choose r and a t at which the basis is strictly feasible; False if t = 0 will do."""
        values = self._values[self._basis]
        lower, upper = self._lower[self._basis], self._upper[self._basis]
        violation = np.maximum(np.maximum(lower - values, values - upper), 0) * (cover > 0)
        if not violation.any():
            return False
        # A variable with one bound moves away from it, and one with two heads for their middle.
        inward = np.isfinite(lower) * 1.0 - np.isfinite(upper)
        height = 2 * (violation[cover > 0] / cover[cover > 0]).max()
        rates = inward * cover
        boxed = np.isfinite(lower) & np.isfinite(upper)
        rates[boxed] = ((lower[boxed] + upper[boxed]) / 2 - values[boxed]) / height
        matrix = self._basis_matrix()
        self._cover = -(matrix @ rates)
        self._values[self._basis] += height * rates
        self._values[-1] = height
        self._shifts = inward[:, None] * rng.uniform(1, 2, self._perturbations.shape)
        self._shifts[boxed] = rng.uniform(1, 2, (boxed.sum(), _PERTURBATIONS))
        self._perturbations = matrix @ self._shifts
        return True

    def _ratio_test(self, entering: int, rates: Vector) -> tuple[int, float]:
        """Return the position that blocks first, or -1 if the entering variable's own bound does.

        Among ties t leaves if it can, and otherwise the lexicographic rule decides.
        """
        t = 2 * self._n
        if entering == t:
            own_step = self._values[t]
        else:
            own_step = self._upper[entering] - self._lower[entering]
        moving = np.flatnonzero(abs(rates) > _ZERO_PIVOT * abs(rates).max())
        variables, rates = self._basis[moving], rates[moving]
        bounds = np.where(rates > 0, self._upper[variables], self._lower[variables])
        steps = np.maximum((bounds - self._values[variables]) / rates, 0)
        # Harris's two passes: find the longest step that rounding excuses, then all that tie.
        slack = _TIE * abs(self._values[self._basis]).max()
        longest = min(own_step, (steps + slack / abs(rates)).min(initial=np.inf))
        if longest == np.inf or (entering == t and own_step == longest):
            return -1, own_step
        tied = np.flatnonzero(steps <= longest)
        if not len(tied):
            return -1, own_step
        chosen = tied[0]
        if (variables[tied] == t).any():
            chosen = tied[variables[tied] == t][0]
        elif len(tied) > 1 or own_step == longest:
            tied = tied[abs(rates[tied]) >= _WEAK_PIVOT * abs(rates[tied]).max()]
            # The perturbations delay each tied variable, and the least delay blocks first.
            delays = -self._shifts[moving[tied]] / rates[tied, None]
            first = np.lexsort(delays.T[::-1])[0]
            if own_step == longest and delays[first, 0] > 0:
                return -1, own_step
            chosen = tied[first]
        return moving[chosen], steps[chosen]

    def _exchange(self, position: int, entering: int, image: Vector) -> None:
        """Pivot on an entry of `image`, the entering column in terms of the basis."""
        self._basis[position] = entering
        self._lu.replace(position, image)
        row = self._shifts[position] / image[position]
        self._shifts -= image[:, None] * row
        self._shifts[position] = row

    def _complement(self, leaving: int, rising: bool) -> tuple[int, float]:
        """Return the variable that enters next, and the direction in which it moves."""
        n = self._n
        if leaving >= n:
            variable = leaving - n
            on_lower = self._values[variable] == self._lower[variable]
            return variable, 1.0 if on_lower else -1.0
        # An x that rose to its upper bound allows w <= 0, and one on its lower bound w >= 0.
        self._lower[leaving + n], self._upper[leaving + n] = (-np.inf, 0) if rising else (0, np.inf)
        return leaving + n, -1.0 if rising else 1.0

    def _column(self, variable: int) -> Vector:
        """Return a variable's column of [M, -I, r]."""
        if variable == 2 * self._n:
            return self._cover
        if isinstance(self._columns, np.ndarray):
            return self._columns[:, variable]
        entries = slice(*self._columns.indptr[variable : variable + 2])
        column = np.zeros(self._n)
        column[self._columns.indices[entries]] = self._columns.data[entries]
        return column

    def _basis_matrix(self) -> Matrix:
        """Return the basic columns of [M, -I, r]."""
        place = np.flatnonzero(self._basis == 2 * self._n)
        # Any column stands in for that of t, until r replaces it.
        matrix = self._columns[:, np.minimum(self._basis, 2 * self._n - 1)]
        if not len(place):
            return matrix
        if isinstance(matrix, np.ndarray):
            matrix[:, place[0]] = self._cover
            return matrix
        parts = matrix[:, : place[0]], sp.csc_array(self._cover[:, None]), matrix[:, place[0] + 1 :]
        return sp.hstack(parts, format="csc")

    def _refactor(self) -> None:
        """Factor afresh, and recompute the basic values with a step of refinement."""
        self._put_in_order()
        self._lu = UpdatedLU(self._basis_matrix())
        self._values[self._basis] = 0
        for _ in range(2):
            residual = self._columns @ self._values[:-1] + self._values[-1] * self._cover + self._q
            self._values[self._basis] -= self._lu.solve(residual)
        self._shifts = self._lu.solve(self._perturbations)

    def _put_in_order(self) -> None:
        """Give x_i or w_i the position i, and t the one left, which restores the diagonal of M."""
        pairs = self._basis[self._basis < 2 * self._n]
        self._basis[:] = 2 * self._n
        self._basis[pairs % self._n] = pairs
