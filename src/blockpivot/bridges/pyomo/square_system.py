"""Turn square conditions into an LCP, with the way back to the model's variables."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from blockpivot.bridges.pyomo.box import Box
from blockpivot.bridges.pyomo.conditions import Conditions
from blockpivot.bridges.pyomo.matching import arrange_equalities, cheapest_matching
from blockpivot.bridges.pyomo.rows import Indices, Mask, Pairs
from blockpivot.bridges.pyomo.slacks import Slacks, eliminate_slacks
from blockpivot.models import LCP
from blockpivot.models.inputs import Matrix, Vector

_MOST_RIVALS = 4


@dataclass(frozen=True, slots=True)
class SquareSystem:
    """An LCP in variables z: those of the model, and one for each side that is not a variable."""

    problem: LCP
    columns: Indices
    """The model's variable for each z, or a number from len(x) up for an added one."""
    added: Matrix
    """The added variables are ``added @ x``."""
    owners: Indices
    """The component behind each row, numbered as in `Conditions`."""
    slacks: Slacks | None

    def from_model(self, x: Vector) -> Vector:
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

    def within(self, box: Box) -> LCP | None:
        """Return the LCP with the box's bounds too, or None if they add nothing.

        Every solution of the model solves it, but it may have other solutions.
        """
        problem, unlimited = self.problem, np.full(self.added.shape[0], np.inf)
        lower = np.maximum(problem.lb, np.concatenate([box.lower, -unlimited])[self.columns])
        upper = np.minimum(problem.ub, np.concatenate([box.upper, unlimited])[self.columns])
        if (lower == problem.lb).all() and (upper == problem.ub).all():
            return None
        return LCP(problem.M, problem.q, lb=lower, ub=upper)

    def _scatter(self, z: Vector, rest: Vector) -> Vector:
        extended = np.concatenate([rest, np.zeros(self.added.shape[0])])
        extended[self.columns] = z
        return extended[: len(rest)]


def formulate(conditions: Conditions) -> SquareSystem:
    conditions, slacks = eliminate_slacks(conditions)
    reverse, has_variable = _choose_variables(conditions.pairs)
    pairs, equalities = conditions.pairs.reversed(reverse), conditions.equalities
    n, paired = len(conditions.unknowns), len(pairs)

    # A side that is c * x + d bounds x, and turns its function round if c is negative. Any other
    # side gets a variable of its own, and an equality that defines it.
    columns, lower, upper = pairs.side.as_bounds()
    coefficients = pairs.side.body.sole_terms()[1]
    lacking = np.flatnonzero(~has_variable)
    added = sp.diags_array(1 / coefficients[lacking]) @ pairs.side.body.matrix[lacking]
    columns[lacking] = n + np.arange(len(lacking))
    is_free = conditions.unknowns.copy()
    is_free[columns[has_variable]] = False
    columns = np.concatenate([columns, np.flatnonzero(is_free)])

    given = pairs.function.followed_by(equalities)
    rows = given.matrix
    if len(lacking):
        rows = sp.block_array([[rows, None], [added, -sp.eye_array(len(lacking))]], format="csr")
    turn = np.concatenate([np.sign(coefficients), np.ones(len(columns) - paired)])
    M = sp.diags_array(turn) @ rows[:, columns]
    q = turn * np.concatenate([given.constant, np.zeros(len(lacking))])
    owners = np.concatenate([conditions.owners, conditions.owners[lacking]])

    order, signs = arrange_equalities(M, paired)
    if paired < len(columns):
        M, q, owners = sp.diags_array(signs) @ M[order], signs * q[order], owners[order]
    unlimited = np.full(len(columns) - paired, np.inf)
    # Limits that cross by more than rounding have been reported before this point.
    lb, ub = np.concatenate([lower, -unlimited]), np.concatenate([upper, unlimited])
    return SquareSystem(LCP(M, q, lb=lb, ub=np.maximum(lb, ub)), columns, added, owners, slacks)


def _choose_variables(pairs: Pairs) -> tuple[Mask, Mask]:
    """Mark the pairs to reverse, and those whose side is then a variable that no other takes."""
    in_side = pairs.side.body.sole_terms()[0]
    in_function = np.where(pairs.reversible, pairs.function.sole_terms()[0], -1)
    in_function[in_function == in_side] = -1
    chosen = np.where(in_side >= 0, in_side, in_function)
    if np.bincount(chosen[chosen >= 0]).max(initial=0) > 1:
        options = np.array([in_side, in_function])
        is_reversal, rows = np.nonzero(options >= 0)
        columns = options[is_reversal, rows]
        # A variable that many pairs could take, such as a price, is best left free.
        rivals = np.minimum(np.bincount(columns)[columns], _MOST_RIVALS)
        costs = sp.csr_array(
            (2.0 * rivals + is_reversal, (rows, columns)),
            shape=(len(pairs), pairs.function.matrix.shape[1]),
        )
        chosen = cheapest_matching(costs, 100 * _MOST_RIVALS)
    return (chosen >= 0) & (chosen != in_side), chosen >= 0
