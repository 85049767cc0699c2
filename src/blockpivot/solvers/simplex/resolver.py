"""Re-solve one LP quickly under changing costs and limits, as branch and bound does."""

from math import inf

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from blockpivot.models.inputs import Vector
from blockpivot.models.problems import QP
from blockpivot.solvers.budget import Budget
from blockpivot.solvers.scaling import Equilibration, scaled
from blockpivot.solvers.simplex.dual import dual_simplex
from blockpivot.solvers.simplex.primal import primal_simplex
from blockpivot.solvers.simplex.tableau import Tableau, Verdict

_TOL = 1e-10
_CHECKED = 1e-8
_PERTURBATION = 1e-7


class Resolver:
    """Vectors run over the variables and then the rows, in the problem's own units."""

    def __init__(self, problem: QP) -> None:
        equilibration = Equilibration(problem)
        scaling = equilibration.scaling(fitted=not equilibration.units_look_sane())
        self.units = np.append(scaling.columns, 1 / scaling.rows)
        A = scaled(problem.A, scaling.rows, scaling.columns)
        self._tableau = Tableau(A)
        self._rows = sp.hstack(
            [sp.csr_array(A), -sp.eye_array(A.shape[0], format="csr")], format="csr"
        )
        self._columns = self._rows.T.tocsr()
        self._pivots = 20 * len(self.units) + 1000

    def snapshot(self) -> tuple[np.ndarray, np.ndarray]:
        t = self._tableau
        return t.basis.copy(), np.packbits(t.values >= t.upper_bounds)

    def restore(self, snapshot: tuple[np.ndarray, np.ndarray]) -> None:
        t = self._tableau
        t.basis[:] = snapshot[0]
        ends = np.where(
            np.unpackbits(snapshot[1], count=len(t.values)), t.upper_bounds, t.lower_bounds
        )
        t.values[:] = np.where(np.isfinite(ends), ends, 0.0)

    def start_like(self, other: "Resolver", shared: np.ndarray) -> None:
        """Take the basis of an LP whose `shared` variables and rows are the first of ours."""
        t, old = self._tableau, other._tableau
        basic = np.append(np.isin(shared, old.basis), np.ones(len(self.units) - len(shared), bool))
        t.basis[:] = np.argsort(~basic, kind="stable")[: t.m]
        t.values[: len(shared)] = (old.values * other.units)[shared] / self.units[: len(shared)]

    def tableau_rows(self, chosen: np.ndarray) -> Vector:
        """Return how some entries change with each nonbasic one, in scaled units."""
        basis = self._tableau.basis
        picks = (basis[:, None] == chosen).astype(float)
        rates = -(self._columns @ splu(self._columns[basis].tocsc()).solve(picks)).T
        rates[np.arange(len(chosen)), chosen] = 1
        rates[:, basis] = 0
        return rates

    def resolve(
        self, costs: Vector, lower: Vector, upper: Vector, budget: Budget
    ) -> tuple[float, Vector, Vector] | None:
        """Return the value, the point and its prices, or None if they do not pass the checks.

        If infeasible, the value is inf and the prices prove it. If unbounded, the value is -inf
        and the point is one unit along the ray.
        """
        t, units = self._tableau, self.units
        c, lower, upper = costs * units, lower / units, upper / units
        size = abs(c).max() or 1.0
        c /= size
        for t.lazy in (True, False):
            self._load(c, lower, upper)
            verdict = dual_simplex(t, _TOL, _PERTURBATION, self._pivots, budget)
            if verdict != Verdict.INFEASIBLE or not t.lazy:
                self._load(c, lower, upper)
                verdict = primal_simplex(t, _TOL, _TOL, self._pivots, budget)
                t.lower_bounds[:], t.upper_bounds[:] = lower, upper
            if verdict == Verdict.INFEASIBLE and (weights := self._refutation()) is not None:
                return inf, np.zeros(len(c)), weights / units
            if verdict not in (Verdict.OPTIMAL, Verdict.UNBOUNDED):
                continue
            x = np.clip(t.values, lower, upper)
            if abs(self._rows @ x).max(initial=0) > _CHECKED * (1 + 1e-3 * abs(x).max()):
                continue
            if verdict == Verdict.UNBOUNDED:
                return -inf, (x + t.ray / abs(t.ray).max()) * units, np.zeros(len(c))
            prices = c - self._columns @ t.duals
            earned = np.where(prices > 0, x <= lower, x >= upper)
            if abs(prices[~earned]).max(initial=0) <= _CHECKED:
                return float(c @ x * size), x * units, prices * earned * size / units
        return None

    def _load(self, costs: Vector, lower: Vector, upper: Vector) -> None:
        t = self._tableau
        t.costs[:], t.lower_bounds[:], t.upper_bounds[:] = costs, lower, upper

    def _refutation(self) -> Vector | None:
        """Return weights w with w'v = 0 on the rows, but w'v > 0 within the limits."""
        t = self._tableau
        weights = -(self._columns @ t.duals)
        weights /= abs(weights).max() or 1.0
        used = np.flatnonzero(abs(weights) > 10 * _TOL)
        limits = np.where(weights[used] > 0, t.lower_bounds[used], t.upper_bounds[used])
        terms = weights[used] * limits
        if not terms.sum() > _CHECKED / 10 * (1 + abs(terms).sum()):
            return None
        return np.where(abs(weights) > 10 * _TOL, weights, 0.0)
