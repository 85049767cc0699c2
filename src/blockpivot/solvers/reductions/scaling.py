"""Equilibration, with the way back. All factors are powers of two, so scaling rounds nothing."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import as_csr, row_of_each_entry
from blockpivot.models.tolerances import ROW_ROUNDING
from blockpivot.solvers.reductions.equilibration import (
    ROUNDED_ZERO,
    equilibrate,
    level,
    round_to_powers,
    spread_of,
)
from blockpivot.solvers.reductions.equilibration import scaled as scaled

# The fit is only where Ruiz's passes start from, so it need not converge.
_FITTING_STEPS = 80
# Keeps an unknown that no equation holds from being divided by zero.
_LEAST_NORM = 1e-3
# Costs and limits vary far more than matrix entries do, so they only settle what those leave open.
_VECTOR_WEIGHT = 0.1
# Ruiz's factors spread wider than this many powers of two only if the units were ill chosen.
_SANE_SPREAD = 14
# A fitted factor beyond 2 to this power could overflow.
_LARGEST_LOG = 1000


class _Entries(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    logs: Vector


@dataclass(frozen=True, slots=True, eq=False)
class Scaling:
    """The user's x is `columns` times the scaled one; rows and the objective are multiplied."""

    columns: Vector
    rows: Vector
    objective: float

    def apply(self, problem: QP, like: QP | None = None) -> QP:
        """`like` is a scaled problem that had the same matrices."""
        return QP._of_checked(
            like.P if like else scaled(problem.P, self.objective * self.columns, self.columns),
            self.objective * self.columns * problem.q,
            like.A if like else scaled(problem.A, self.rows, self.columns),
            self.rows * problem.row_lb,
            self.rows * problem.row_ub,
            problem.lb / self.columns,
            problem.ub / self.columns,
        )

    def restore(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        return x * self.columns, y * self.rows / self.objective

    def reduce(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        return x / self.columns, y * self.objective / self.rows


def chosen_scaling(problem: QP, alternative: bool = False, leniency: float = 0) -> Scaling:
    """Bring the largest entry of each row and column of [[P, A'], [A, 0]] near 1 (Ruiz, 2001).

    Ruiz's result depends on the units that it starts from. It starts from the user's if they look
    sane, and otherwise from the least squares fit of Curtis and Reid (1972), extended to costs and
    limits. The fit is the same in any units, but tiny entries mislead it. The `alternative` is the
    other of the two, for a second attempt. `leniency` widens what is sane, in powers of two.
    """
    n, objective = len(problem.q), 1.0
    factors = np.ones(n + len(problem.row_lb))
    equilibrate(problem.P, problem.A, factors, objective)
    if (spread_of(factors) <= _SANE_SPREAD + leniency) == alternative:
        fit = _fitted_units(problem)
        factors, objective = fit[:-1], fit[-1]
        equilibrate(problem.P, problem.A, factors, objective)
    objective = level(problem, factors, objective)
    return Scaling(factors[:n], factors[n:], objective)


def _fitted_units(problem: QP) -> Vector:
    """Return the factors of the columns, rows and objective that bring the data nearest 1."""
    P, A, n, cost = _entries(problem.P), _entries(problem.A), len(problem.q), sum(problem.A.shape)
    with_cost = np.flatnonzero(problem.q)
    limits = np.concatenate([problem.lb, problem.row_lb, problem.ub, problem.row_ub])
    sizes = np.where(np.isfinite(limits), abs(limits), 0.0)
    index = np.flatnonzero(sizes > min(ROUNDED_ZERO, ROW_ROUNDING * sizes.max(initial=0)))
    limited, logs = index % max(cost, 1), np.log2(sizes[index])
    return _fitted(
        cost + 1,
        (1.0, A.logs, [A.rows + n, A.columns]),
        (1.0, P.logs, [P.rows, P.columns, cost]),
        (_VECTOR_WEIGHT, np.log2(abs(problem.q[with_cost])), [with_cost, cost]),
        (_VECTOR_WEIGHT, np.where(limited < n, -logs, logs), [limited]),
    )


def balance(matrix: Matrix) -> tuple[Vector, Vector]:
    """Return row and column factors that equilibrate a matrix, whatever units it came in."""
    n, factors = matrix.shape[1], np.ones(sum(matrix.shape))
    equilibrate(None, matrix, factors, 1.0)
    if spread_of(factors) > _SANE_SPREAD:
        entries = _entries(matrix)
        factors = _fitted(len(factors), (1.0, entries.logs, [entries.rows + n, entries.columns]))
        equilibrate(None, matrix, factors, 1.0)
    round_to_powers(factors)
    return factors[n:], factors[:n]


def _fitted(size: int, *groups: tuple[float, Vector, list]) -> Vector:
    """Minimise, over groups of (weight, data, unknowns), the squares of data + sum of unknowns.

    Data and unknowns are logarithms. Returns the factors that the unknowns stand for.
    """
    columns, lengths, weights = [], [], []
    for weight, data, unknowns in groups:
        columns.append(np.column_stack([np.broadcast_to(part, len(data)) for part in unknowns]))
        lengths.append(np.full(len(data), len(unknowns)))
        weights.append(np.full(columns[-1].size, weight))
    starts = np.concatenate([[0], *lengths]).cumsum()
    entries = np.concatenate(weights), np.concatenate(columns, axis=None), starts
    equations = sp.csr_array(entries, (len(starts) - 1, size))
    if not equations.nnz:
        return np.ones(size)
    norms = np.sqrt(np.bincount(equations.indices, equations.data**2, size)) + _LEAST_NORM
    equations.data /= norms[equations.indices]
    targets = np.concatenate([-weight * data for weight, data, _ in groups])
    logs = lsmr(equations, targets, maxiter=_FITTING_STEPS)[0] / norms
    return np.exp2(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG))


def _entries(matrix: Matrix) -> _Entries:
    matrix = as_csr(matrix)
    stored = matrix.data != 0
    logs = np.log2(abs(matrix.data[stored]))
    return _Entries(row_of_each_entry(matrix)[stored], matrix.indices[stored], logs)


def sane_units(problem: QP) -> Scaling:
    """Scale only a problem whose numbers are far from 1, so that a worked example keeps its own."""
    limits = np.concatenate([problem.q, problem.lb, problem.ub, problem.row_lb, problem.row_ub])
    logs = np.append(
        _entries(problem.A).logs, np.log2(abs(limits[np.isfinite(limits) & (limits != 0)]))
    )
    if abs(logs).max(initial=0) <= _SANE_SPREAD / 2:
        return Scaling(np.ones(len(problem.q)), np.ones(len(problem.row_lb)), 1.0)
    return chosen_scaling(problem)
