"""Disjunctive cuts for a linear program with pairs (Owen, 1973; Balas, 1979).

Let t >= 0 be how far the nonbasic variables and rows move from their limits at a vertex. The slack
of a member is then s - r't, by its row of the tableau, so the member holds only if (r / s)'t >= 1.
One member of a violated pair must hold, and so on every piece

    max(r0 / s0, r1 / s1)' t >= 1,

with the maximum taken entry by entry. The vertex itself, where t = 0, is cut off.
"""

from dataclasses import replace
from math import inf

import numpy as np
import scipy.sparse as sp

from blockpivot.models.bilevel.pairs import MPCC
from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.problems import QP
from blockpivot.models.status import Status
from blockpivot.models.tolerances import ROUNDING
from blockpivot.solvers.bilevel.relaxation import TIGHT, Relaxation, Solved
from blockpivot.solvers.core.budget import Budget

_ROUNDS = 30  # cuts made from cuts grow dense and weak, so branching takes over after so many
# Cutting also ends after so many rounds in a row that each close less than this share of the gap.
_IDLE_ROUNDS, _PROGRESS = 2, 0.15
# A cut divides by the slacks, so each must be at least this share of the largest of its kind.
_LEAST_SLACK = 1e-4
_WIDEST_RANGE = 1e6  # of a cut's coefficients; a wider one would make the bases ill-conditioned
# Cuts make every node dearer, so they must close this share of the gap that the tree has left.
_WORTH = 0.5
_MOST_ENTRIES = 5_000_000  # in the dense rows of the tableau for one round: 40 MB


def strengthened(
    relaxation: Relaxation, bound: float, cutoff: float, budget: Budget
) -> Relaxation | None:
    """Return the relaxation with those cuts that hold its optimum up, if that is above `bound`."""
    problem, choices, own = relaxation.problem, relaxation.pairs.open(), len(relaxation.units)
    root = relaxation.solve(choices, None, relaxation.root)
    if root.status != Status.OPTIMAL:
        return None
    # `current` has the rows cuts @ x >= limits, of which `binding` are tight at `root`.
    current, binding = relaxation, np.empty(0, dtype=bool)
    cuts, limits = sp.csr_array((0, len(problem.program.q))), np.empty(0)

    def following(rows: Matrix, lower: Vector) -> Relaxation:
        """Return a relaxation whose cuts start with the binding ones, from the current basis."""
        other = Relaxation(_with_rows(problem, rows, lower), budget)
        other.start_like(current, np.append(np.arange(own), own + np.flatnonzero(binding)))
        return other

    idle = 0
    for _ in range(_ROUNDS):
        if root.value >= cutoff or idle >= _IDLE_ROUNDS or root.basis is None:
            break
        new_cuts, new_limits = _cuts(current, root)
        if not len(new_limits):
            break
        next_cuts = sp.vstack([cuts[binding], sp.csr_array(new_cuts)], format="csr")
        next_limits = np.append(limits[binding], new_limits)
        stronger = following(next_cuts, next_limits)
        trial = stronger.solve(choices)
        if trial.status != Status.OPTIMAL:
            break  # branching will find that out, with a proof that does not lean on the cuts
        gap = cutoff - root.value if cutoff < inf else abs(root.value)
        idle = 0 if trial.value - root.value > _PROGRESS * gap else idle + 1
        current, root, cuts, limits = stronger, trial, next_cuts, next_limits
        binding = root.values[own:] - limits <= TIGHT * current.units[own:]
    if root.value <= bound + _WORTH * (cutoff - bound if cutoff < inf else abs(bound)):
        return None
    return current if binding.all() else following(cuts[binding], limits[binding])


def _cuts(relaxation: Relaxation, root: Solved) -> tuple[Vector, Vector]:
    """Return the rows and the lower limits of a cut for each clearly violated pair."""
    p, units = relaxation.problem.program, relaxation.units
    n = len(p.q)
    # A far origin makes every scaled slack small, so each member is compared with its like.
    usual = np.minimum(root.slacks.max(axis=0, initial=0), 1)
    violated = np.flatnonzero((root.slacks > _LEAST_SLACK * usual).all(axis=1))
    violated = violated[np.argsort(-root.violations[violated])][: _MOST_ENTRIES // (2 * len(units))]
    pairs, slacks = relaxation.pairs[violated], root.slacks[violated]

    # The cut in t. The axes are the pair, the member, and the variable or row.
    rates = relaxation.tableau_rows(pairs.index.ravel()).reshape(len(pairs), 2, len(units))
    at_lower, at_upper = root.values == relaxation.lower, root.values == relaxation.upper
    inward = 1.0 * at_lower - at_upper
    ratios = -rates * (pairs.sign / slacks)[:, :, None]
    weights = (ratios * inward).max(axis=1)

    # A nonbasic entry that is on no limit may move either way, so that t >= 0 would not hold.
    needs_free_entry = (rates.any(axis=1) & ~at_lower & ~at_upper).any(axis=1)
    sizes = abs(weights)
    smallest = np.where(sizes > 0, sizes, inf).min(axis=1, initial=inf)
    is_well_scaled = sizes.max(axis=1, initial=0) < _WIDEST_RANGE * smallest
    sound = ~needs_free_entry & is_well_scaled & sizes.any(axis=1)

    # The same cut in x.
    weights = weights[sound] * inward / units
    rows = weights[:, :n] + weights[:, n:] @ p.A
    terms = abs(weights[:, :n]) + abs(weights[:, n:]) @ abs(p.A)
    rows[abs(rows) < ROUNDING * terms] = 0
    # A cut often passes through the optimum, so it gives way by the rounding in its own making.
    spread = abs(ratios[sound]).max(axis=1, initial=0) @ abs(root.values / units)
    margin = ROUNDING * (spread + terms @ abs(root.values[:n]))
    return rows, 1 + weights @ root.values - margin


def _with_rows(problem: MPCC, rows: Matrix, lower: Vector) -> MPCC:
    p = problem.program
    A = sp.vstack([sp.csr_array(p.A), sp.csr_array(rows)])
    row_lb, row_ub = np.append(p.row_lb, lower), np.append(p.row_ub, lower + inf)
    return replace(
        problem, program=QP(p.P, p.q, A=A, row_lb=row_lb, row_ub=row_ub, lb=p.lb, ub=p.ub)
    )
