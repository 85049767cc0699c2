"""Turn square conditions into an LCP, with the way back to the model's variables.

1. Substitute the slacks away.
2. Give each pair a variable of its own to bound: its side, its function, or a new one.
3. Give each equality one of the variables that are left, which are free, and a sign.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from blockpivot.models.affine_rows import AffinePairs, Ranges
from blockpivot.models.inputs import Indices, Mask, Matrix, Vector
from blockpivot.models.problems import LCP
from blockpivot.models.sparse_rows import rows_of, scaled_rows
from blockpivot.solvers.reductions.square_system.conditions import SquareConditions
from blockpivot.solvers.reductions.square_system.matching import (
    arrange_equalities,
    cheapest_matching,
)
from blockpivot.solvers.reductions.square_system.slacks import Slacks, eliminate_slacks

# Rivals for a variable are counted up to this, which keeps the matching's costs few and small.
_MOST_RIVALS = 4
# A pair without a variable adds a row and a column, so that costs far more than any match.
_COST_OF_ADDED_VARIABLE = 100 * _MOST_RIVALS


@dataclass(frozen=True, slots=True)
class SquareSystem:
    """An LCP in variables z: those of the model, and one for each side that is not a variable."""

    problem: LCP
    columns: Indices
    """The model's variable for each z, or a number from len(x) up for an added one."""
    added: Matrix
    """The added variables are ``added @ x``."""
    owners: Indices
    """The component behind each row, numbered as in `SquareConditions`; -1 for a bound."""
    slacks: Slacks | None
    arrangement: tuple[Mask, Indices, Vector]
    """The pairs reversed, and the rows' order and signs."""
    functions: Matrix | None = None
    """In a nonlinear model, the rows over all of its columns and then the added variables."""

    def from_model(self, x: Vector) -> Vector:
        """Return the z for a point of the model."""
        return np.concatenate([x, self.added @ x])[self.columns]

    def to_model(self, z: Vector, rest: Vector, tol: float) -> Vector:
        """Return the model's variables; those that no condition holds come from `rest`."""
        x = self._scatter(z, rest)
        if self.slacks:
            self.slacks.restore(x, tol)
        return x

    def sizes_to_model(self, size: Vector, rest: Vector) -> Vector:
        """Map magnitudes, or bounds on errors, as `to_model` maps values."""
        sizes = self._scatter(size, abs(rest))
        if self.slacks:
            self.slacks.restore_sizes(sizes)
        return sizes

    def restricted(self, ranges: Ranges, owners: Indices, rest: Vector) -> "SquareSystem":
        """Return the system whose solutions are those of this one that also meet the ranges.

        Each limit g >= 0 is paired with a new variable that appears nowhere else.
        """
        # Write the ranges in z, through x = x_of_z @ z + origin.
        n, size = len(rest), len(self.columns)
        own = np.flatnonzero(self.columns < n)
        x_of_z = sp.csr_array((np.ones(len(own)), (self.columns[own], own)), shape=(n, size))
        origin = self._scatter(np.zeros(size), rest)
        if self.slacks:
            x_of_z, origin = self.slacks.extend_map(x_of_z, origin)
        rows, constants = ranges.body.matrix @ x_of_z, ranges.body.at(origin)
        below, above = np.isfinite(ranges.lower), np.isfinite(ranges.upper)
        added = below.sum() + above.sum()
        M = sp.vstack([self.problem.M, rows[below], -rows[above]], format="csr")
        M.resize(size + added, size + added)
        q = [self.problem.q, (constants - ranges.lower)[below], (ranges.upper - constants)[above]]
        lb = np.append(self.problem.lb, np.zeros(added))
        ub = np.append(self.problem.ub, np.full(added, np.inf))
        owners = np.concatenate([self.owners, owners[below], owners[above]])
        return replace(self, problem=LCP(M, np.concatenate(q), lb=lb, ub=ub), owners=owners)

    def spread(self, z: Vector, rest: Vector) -> Vector:
        """Return the model's columns, and then the added variables."""
        extended = np.concatenate([rest, np.zeros(self.added.shape[0])])
        extended[self.columns] = z[: len(self.columns)]
        return extended

    def _scatter(self, z: Vector, rest: Vector) -> Vector:
        return self.spread(z, rest)[: len(rest)]


def formulate(conditions: SquareConditions, slopes: Matrix | None = None) -> SquareSystem:
    """Return the conditions as an LCP without their slacks.

    A nonlinear model is arranged by the `slopes` of its columns at some point.
    """
    conditions, slacks = eliminate_slacks(conditions)
    return replace(with_every_variable(conditions, slopes=slopes), slacks=slacks)


def with_every_variable(conditions: SquareConditions, slopes: Matrix | None = None) -> SquareSystem:
    """Return the conditions as an LCP that keeps their slacks. `slopes` is as in `formulate`."""
    reverse, has_variable = _choose_variables(conditions.pairs)
    pairs, equalities = conditions.pairs.reversed(reverse), conditions.equalities
    n, paired = len(conditions.unknowns), len(pairs)

    # A side that is c * x + d bounds x, and turns its function round if c is negative. Any other
    # side gets a variable of its own, and an equality that defines it.
    columns, lower, upper = pairs.side.as_bounds()
    coefficients = pairs.side.body.sole_terms()[1]
    lacking = np.flatnonzero(~has_variable)
    added = scaled_rows(1 / coefficients[lacking], rows_of(pairs.side.body.matrix, lacking))
    columns[lacking] = n + np.arange(len(lacking))
    is_free = conditions.unknowns.copy()
    is_free[columns[has_variable]] = False
    columns = np.concatenate([columns, np.flatnonzero(is_free)])

    # The rows are the pairs' functions, the equalities, and the definitions of the added variables.
    given = pairs.function.followed_by(equalities)
    rows = given.matrix
    if len(lacking):
        rows = sp.block_array([[rows, None], [added, -sp.eye_array(len(lacking))]], format="csr")
    turn = np.concatenate([np.sign(coefficients), np.ones(len(columns) - paired)])
    rows = scaled_rows(turn, rows)
    # In a nonlinear model the rows are over all of its columns, and the chain rule gives M.
    chain = None if slopes is None else sp.block_diag([slopes, sp.eye_array(len(lacking))], "csr")
    M = (rows if chain is None else rows @ chain)[:, columns]
    q = turn * np.concatenate([given.constant, np.zeros(len(lacking))])
    owners = np.concatenate([conditions.owners, conditions.owners[lacking]])

    order, signs = arrange_equalities(M, paired)
    if paired < len(columns):
        M, q, owners = scaled_rows(signs, rows_of(M, order)), signs * q[order], owners[order]
    unlimited = np.full(len(columns) - paired, np.inf)
    # Limits that cross by more than rounding have been reported before this point.
    lb, ub = np.concatenate([lower, -unlimited]), np.concatenate([upper, unlimited])
    problem = LCP(M, q, lb=lb, ub=np.maximum(lb, ub))
    functions = None if chain is None else scaled_rows(signs, rows_of(rows, order))
    arrangement = reverse, order, signs
    return SquareSystem(problem, columns, added, owners, None, arrangement, functions)


def _choose_variables(pairs: AffinePairs) -> tuple[Mask, Mask]:
    """Mark the pairs to reverse, and those whose side is then a variable that no other takes."""
    in_side = pairs.side.body.sole_terms()[0]
    in_function = np.where(pairs.reversible, pairs.function.sole_terms()[0], -1)
    in_function[in_function == in_side] = -1
    chosen = np.where(in_side >= 0, in_side, in_function)
    if np.bincount(chosen[chosen >= 0]).max(initial=0) > 1:
        options = np.array([in_side, in_function])
        is_reversal, rows = np.nonzero(options >= 0)
        columns = options[is_reversal, rows]
        # A variable that many pairs could take, such as a multiplier, is best left free. Between
        # equals, a pair keeps the side that it was written with.
        rivals = np.minimum(np.bincount(columns)[columns], _MOST_RIVALS)
        costs = sp.csr_array(
            (2.0 * rivals + is_reversal, (rows, columns)),
            shape=(len(pairs), pairs.function.matrix.shape[1]),
        )
        chosen = cheapest_matching(costs, _COST_OF_ADDED_VARIABLE)
    return (chosen >= 0) & (chosen != in_side), chosen >= 0
