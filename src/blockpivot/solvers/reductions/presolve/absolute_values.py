"""Write each absolute value as the sum of two parts that have bounds alone.

A variable u with the rows u - ar >= l1 and u + br >= l2, where a, b > 0 and r is linear, stands for
a V-shaped function of r, provided that nothing else draws it upwards. With r = p - m and
u = ap + bm, the rows become

    m >= l1 / (a + b)  and  p >= l2 / (a + b).

If r is a variable, p and m take its place, so a lasso is a QP without rows. Otherwise r = p - m
stays as one equality, in the place of two rows.

Some solution has p or m on its floor. So the other limits of u and r can become bounds of p and m,
and the product of the two may be left out of r^2, which keeps a separable objective separable.
"""

from typing import NamedTuple

import numpy as np

from blockpivot.models.inputs import Indices, Mask, Matrix, Vector
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import csr_of, row_of_each_entry, sum_of_rows
from blockpivot.models.tolerances import ROW_ROUNDING
from blockpivot.models.verification.rows import bound_multipliers
from blockpivot.solvers.reductions.presolve.passes import find_vees, rows_times
from blockpivot.solvers.reductions.presolve.reduction import Start
from blockpivot.solvers.reductions.presolve.sparsity import (
    diagonal_matrix,
    only_diagonal,
    starts_of,
)
from blockpivot.solvers.reductions.presolve.variable_map import is_finite, mapped_hessian

# Splitting the variables of a dense Hessian makes its factor eight times as costly. Pivots, which
# factor the free variables alone, do not mind, but they take only a few rows.
_FEW_ROWS = 20
_CROWDED_COLUMN = 16  # entries of P, from which a variable's twin costs more than a row
_RISING, _FALLING = 0, 1


class Vees(NamedTuple):
    """One column for each V. Arrays of two rows hold its rising side and p, then the others."""

    u: Indices
    x: Indices
    is_split: Mask  # whether p and m take the place of x
    rows: Indices
    weights: Vector  # the entries of u in those rows
    slopes: Vector  # a and b
    floors: Vector  # of p and m


def vees_of(p: QP) -> Vees:
    indices, numbers = find_vees(p)
    rows, weights, slopes = indices.T[2:], numbers.T[:2], numbers.T[2:]
    limits = np.where(weights > 0, p.row_lb[rows], p.row_ub[rows])
    floors = (limits / weights / (slopes[0] + slopes[1]))[::-1] + 0.0
    # The lower bound of u is dropped, so neither bound may cut off the tip of the V.
    u, heights = indices[:, 0], slopes * floors
    tip, spread = heights[0] + heights[1], abs(heights[0]) + abs(heights[1])
    usable = (p.lb[u] <= tip + ROW_ROUNDING * spread) & (tip < p.ub[u])

    u, x = u[usable], indices[usable, 1]
    # An x is split only once, and not if its bounds and that of u would compete for p and m.
    is_free = np.isinf(p.lb[x]) & np.isinf(p.ub[x])
    splittable = np.flatnonzero((x >= 0) & (is_free | np.isinf(p.ub[u])))
    chosen = np.full(len(p.q), -1)
    chosen[x[splittable]] = splittable
    is_split = chosen[x] == np.arange(len(x))
    numbers = np.array([weights, slopes, floors])[:, :, usable]
    return Vees(u, x, is_split, rows[:, usable], *numbers)


def split_absolute_values(problem: QP) -> "AbsoluteValues | None":
    if not (problem.row_lb < problem.row_ub).any():
        return None
    vees = vees_of(problem)
    if not len(vees.u):
        return None
    if len(problem.row_lb) - len(vees.u) - vees.is_split.sum() > _FEW_ROWS:
        P = problem.P
        entries = np.count_nonzero(P, axis=1) if isinstance(P, np.ndarray) else np.diff(P.indptr)
        vees.is_split[entries[vees.x] >= _CROWDED_COLUMN] = False
    split = AbsoluteValues(problem, vees)
    return split if is_finite(split.problem) else None


class AbsoluteValues:
    """`problem` has p and m side by side, in the place of x if that is split, and else of u."""

    def __init__(self, original: QP, vees: Vees) -> None:
        self._original, self._vees = original, vees
        u, x, is_split, rows = vees.u, vees.x[vees.is_split], vees.is_split, vees.rows
        widths = np.ones(len(original.q), np.int32)
        widths[u], widths[x] = 2 * ~is_split, 2
        self._sources = np.repeat(np.arange(len(widths)), widths)
        places = starts_of(widths)[:-1]
        first = places[np.where(is_split, vees.x, u)]
        self._parts = np.array([first, first + 1])
        self._map = self._new_map(places)

        is_kept = np.ones(len(original.row_lb), dtype=bool)
        is_kept[rows[_FALLING]], is_kept[rows[_RISING]] = False, ~is_split
        self._kept = np.flatnonzero(is_kept)
        self._links = starts_of(is_kept)[rows[_RISING, ~is_split]]
        row_lb, row_ub = original.row_lb[self._kept], original.row_ub[self._kept]
        row_lb[self._links] = row_ub[self._links] = 0
        self.problem = QP._of_checked(
            *self._objective(), self._rows(), row_lb, row_ub, *self._bounds()
        )

    def reduce_start(self, start: Start) -> Start:
        p, vees, point = self._original, self._vees, start.x[self._sources]
        parts = (p.A @ start.x)[vees.rows] / vees.weights / vees.slopes.sum(axis=0)
        if start.y is None:
            point[self._parts] = parts[::-1]
            return Start(point, None)
        point[self._parts] = np.where(start.y[vees.rows] != 0, vees.floors[::-1], parts)[::-1]
        shares, y = start.y[vees.rows] * vees.weights, start.y[self._kept]
        a, b = vees.slopes
        y[self._links] = ((shares[0] - shares[1] * b / a) / vees.weights[0])[~vees.is_split]
        return Start(point, y)

    def restore_point(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        p, reduced, vees = self._original, self.problem, self._vees
        x, parts = x.copy(), x[self._parts]
        # Both parts can be off their floors only where u costs nothing. Then both go down.
        rises = parts - vees.floors
        overlap = np.maximum(rises.min(axis=0), 0)
        x[self._parts] = parts = np.where(rises <= overlap, vees.floors, parts - overlap)
        is_raised, is_full = parts > vees.floors, parts >= reduced.ub[self._parts]

        # A part on a bound that came from x or u puts that variable exactly on its own.
        whole, split = np.clip(self._map @ x, p.lb, p.ub), vees.x[vees.is_split]
        capped = vees.u[(is_full & self._is_capped).any(axis=0)]
        whole[capped] = p.ub[capped]
        is_held = is_raised & (parts <= reduced.lb[self._parts])
        at_ends = (is_raised & is_full & ~self._is_capped | is_held[::-1])[:, vees.is_split]
        for bound, at_end in zip((p.ub, p.lb), at_ends, strict=True):
            whole[split[at_end]] = bound[split[at_end]]

        gradient = reduced.P @ x + reduced.q - sum_of_rows(y, reduced.A)
        return whole, self._on_all_rows(y, p.q[vees.u], gradient, is_raised, is_full)

    def restore_ray(self, ray: Vector) -> Vector:
        return self._map @ ray

    def restore_farkas(self, y: Vector) -> Vector:
        is_raised = self.problem.lb[self._parts] > self._vees.floors
        gradient = bound_multipliers(self.problem.A, y)
        return self._on_all_rows(y, 0.0, gradient, is_raised, self._is_capped)

    def _on_all_rows(
        self, y: Vector, price: Vector | float, gradient: Vector, is_raised: Mask, is_full: Mask
    ) -> Vector:
        """The two rows share the cost of u, so the smaller terms of its equation stay exact."""
        p, vees = self._original, self._vees
        duals = np.zeros(len(p.row_lb))
        duals[self._kept] = y
        duals[vees.rows] = 0
        cost = price - sum_of_rows(duals, p.A)[vees.u]
        on_parts = gradient[self._parts]
        at_tip = np.clip(on_parts[_FALLING] / vees.slopes.sum(axis=0), 0, cost)
        rising = np.where(is_raised[_RISING], cost, at_tip * ~is_raised[_FALLING])
        by_cap = np.maximum(-on_parts, 0) / vees.slopes * (is_full & self._is_capped)
        duals[vees.rows] = (np.array([rising, cost - rising]) + by_cap) / vees.weights
        return duals

    def _new_map(self, places: Indices) -> Matrix:
        """Return T, with the original variables = T times the new ones."""
        vees, x = self._vees, self._vees.x[self._vees.is_split]
        lengths = np.ones(len(places), np.int32)
        lengths[vees.u] = lengths[x] = 2
        starts = starts_of(lengths)
        columns, values = np.repeat(places, lengths), np.ones(starts[-1])
        of_u = starts[vees.u] + np.array([[0], [1]])
        columns[of_u], values[of_u] = self._parts, vees.slopes
        columns[starts[x] + 1] += 1
        values[starts[x] + 1] = -1
        return csr_of(values, columns, starts, (len(places), len(self._sources)))

    def _objective(self) -> tuple[Matrix, Vector]:
        p, vees = self._original, self._vees
        q, diagonal = sum_of_rows(p.q, self._map), only_diagonal(p.P)
        if diagonal is None or (diagonal < 0).any():
            return mapped_hessian(p.P, self._map), q
        # This adds the curvature of x times the product of the parts' rises, to cancel pm.
        curvatures = diagonal[self._sources]
        q[self._parts] -= curvatures[self._parts] * vees.floors[::-1]
        return diagonal_matrix(curvatures), q

    def _rows(self) -> Matrix:
        """A rising row, ap + bm - ar, is a link once it has -a for the coefficient of m."""
        A, vees = rows_times(self._original.A, self._kept, self._map), self._vees
        if len(self._links):
            m_of_row = np.full(len(self._kept), -1)
            m_of_row[self._links] = self._parts[_FALLING, ~vees.is_split]
            coefficients = np.zeros(A.shape[1])
            coefficients[self._parts[_FALLING]] = -vees.slopes[_RISING] * vees.weights[_RISING]
            entries = np.flatnonzero(A.indices == m_of_row[row_of_each_entry(A)])
            A.data[entries] = coefficients[A.indices[entries]]
        return A

    def _bounds(self) -> tuple[Vector, Vector]:
        p, vees, floors = self._original, self._vees, self._vees.floors
        low = np.where(vees.is_split, p.lb[vees.x], -np.inf)
        high = np.where(vees.is_split, p.ub[vees.x], np.inf)
        # With the other part on its floor, each part follows x, or -x, and u.
        by_x = np.maximum(floors[::-1] + np.array([high, -low]), floors)
        by_u = (p.ub[vees.u] - (vees.slopes * floors)[::-1]) / vees.slopes
        self._is_capped = by_u < by_x
        lb, ub = p.lb[self._sources], p.ub[self._sources]
        lb[self._parts] = np.maximum(floors[::-1] + np.array([low, -high]), floors)
        ub[self._parts] = np.maximum(np.minimum(by_x, by_u), floors)
        return lb, ub
