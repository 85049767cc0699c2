"""Turn the rows that only limit one variable into its bounds.

The side of a pair is mostly such a row. As a bound, it keeps the iterates where the functions are
defined, and does not repeat the variable's own bound, which would make the limits dependent.
"""

from dataclasses import replace
from math import inf

import numpy as np

from blockpivot.models.bilevel.pairs import Pairs
from blockpivot.models.inputs import Vector
from blockpivot.models.nonlinear.problems import NLP, Domain
from blockpivot.models.nonlinear.tape import Tape
from blockpivot.models.tolerances import ROUNDING


class RowsAsBounds:
    """`problem` and `pairs` have no limits on those rows, and no members among them."""

    def __init__(self, problem: NLP, pairs: Pairs) -> None:
        self.problem, self.pairs = self._given = problem, pairs
        self._rows = np.empty(0, np.intp)
        tape, domain, n = problem.tape, problem.domain, len(problem.domain.lb)
        # The origin shows each row's constant exactly, but no user's function may be called there.
        if not isinstance(tape, Tape) or tape.calls_used():
            return
        J, constants = tape.jacobian(np.zeros(n)), tape.evaluate(np.zeros(n))
        rows = np.flatnonzero(problem.linear & (np.diff(J.indptr)[:-1] == 1))
        rows = rows[abs(J.data[J.indptr[rows]]) == 1]  # a division would round the limit
        columns, signs = J.indices[J.indptr[rows]], J.data[J.indptr[rows]]
        ends = signs * (np.array([problem.row_lb[rows], problem.row_ub[rows]]) - constants[rows])
        lower, upper = np.where(signs > 0, ends, ends[::-1]) + 0.0
        lb, ub = domain.lb.copy(), domain.ub.copy()
        np.maximum.at(lb, columns, lower)
        np.minimum.at(ub, columns, upper)
        if (lb > ub).any():  # the rows will prove that
            return
        self._rows, self._columns, self._signs = rows, columns, signs
        self._lower, self._upper = lower, upper

        row_lb, row_ub = problem.row_lb.copy(), problem.row_ub.copy()
        row_lb[rows], row_ub[rows] = -inf, inf
        narrowed = Domain(domain.start.clip(lb, ub) + 0.0, lb, ub)
        self.problem = replace(problem, domain=narrowed, row_lb=row_lb, row_ub=row_ub)
        size = n + len(row_lb)
        place, sign, constant = np.arange(size), np.ones(size), np.zeros(size)
        place[n + rows], sign[n + rows], constant[n + rows] = columns, signs, constants[rows]
        index, signs = place[pairs.index], sign[pairs.index]
        limits = signs * (pairs.limit - constant[pairs.index]) + 0.0
        # A member that misses a bound by rounding alone must still be able to hold.
        nearest = limits.clip(np.append(lb, row_lb)[index], np.append(ub, row_ub)[index])
        limits = np.where(abs(nearest - limits) <= ROUNDING * abs(limits), nearest, limits)
        self.pairs = Pairs(index, signs * pairs.sign, limits)

    def duals(self, x: Vector, row_duals: Vector, bound_duals: Vector) -> tuple[Vector, Vector]:
        """Give a row the dual of each bound that it has set, by a limit or as a member."""
        if not len(self._rows):
            return row_duals, bound_duals
        (problem, given), pairs, n = self._given, self.pairs, len(x)
        rows, columns = self._rows, self._columns
        pressed = np.sign(bound_duals)
        limits = np.where(pressed[columns] > 0, self._lower, self._upper)
        holder = np.full(n, -1)
        # Each line overrides the last, so that a member holds only what no limit does.
        members = pairs.index < n
        held, places = pairs.index[members], given.index[members]
        holds = (x[held] == pairs.limit[members]) & (pressed[held] == -pairs.sign[members])
        holder[held[holds]] = places[holds] - n
        holder[columns[x[columns] == limits]] = rows[x[columns] == limits]
        holder[x == np.where(pressed > 0, problem.domain.lb, problem.domain.ub)] = -1
        row_duals = row_duals.copy()
        row_duals[rows] = np.where(holder[columns] == rows, self._signs * bound_duals[columns], 0)
        return row_duals, np.where(holder >= 0, 0.0, bound_duals)
