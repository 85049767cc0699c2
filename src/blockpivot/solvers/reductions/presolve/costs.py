"""Estimate whether a QP is solved sooner with its definitions substituted, or with them as rows.

The unit is a flop of dense linear algebra. The weights are rough ratios of measured times; they
need only tell apart forms whose costs differ severalfold.
"""

import numpy as np

from blockpivot.models.inputs import Indices, Vector
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import csr_of, rows_of
from blockpivot.solvers.linalg.gram import SPARSE_PRODUCT_COST
from blockpivot.solvers.linalg.ordering import elimination_tree
from blockpivot.solvers.linalg.saddle import saddle_matrix
from blockpivot.solvers.reductions.presolve.passes import curved_columns, only_diagonal

# With rows, the interior point method factors about this often. In each step it also passes
# several times over every entry and every vector, and it has a fixed cost of some milliseconds.
_STEPS = 15
_STEP_PER_ENTRY, _STEP_PER_LINE = 400, 3000
_SETUP = 5e7
# With bounds alone, pivots cost about this many factorizations, since most are updates. Storing,
# sweeping and checking an entry of the Hessian has its cost too.
_FACTORIZATIONS = 2
_PER_HESSIAN_ENTRY = 400
_PER_UNNESTED_ENTRY = 4000  # some tens of sparse products resolve a chain
# A chain's factor is narrow, and seldom makes the steps this many times as costly.
_CHAIN_MARGIN = 5
# With this many variables for each row, a separable problem is far smaller in its duals, or in the
# variables that leave their bounds.
WIDE = 3


def bounds_alone_pay(problem: QP, rows: Indices, defined: Indices, lengths: Vector) -> bool:
    """Judge a substitution after which no row will stay.

    `lengths` bounds the number of kept variables in each definition.
    """
    p, is_separable = problem, only_diagonal(problem.P) is not None
    vees = (len(p.row_lb) - len(rows)) // 2
    kept, is_curved = len(p.q) - len(defined) - vees, curved_columns(p.P)
    is_defined = np.zeros(len(p.q), dtype=bool)
    is_defined[defined] = True
    is_nested = np.count_nonzero(is_defined[p.A.indices]) > len(defined)
    if is_nested and not (vees or np.isfinite(p.lb).any() or np.isfinite(p.ub).any()):
        return False  # there is no active set to find, so one solve with the rows beats any fill

    reach = is_curved.astype(float)
    reach[defined] *= np.minimum(lengths, kept)
    rank, terms = np.count_nonzero(reach), _terms_of_hessian(p, reach)
    forming = min(SPARSE_PRODUCT_COST * terms, (rank * float(kept) + 2.0 * p.P.size) * kept)
    # The longest definition fills a dense block, of which pivots factor no more than the rank.
    factoring = min(reach.max(), rank) ** 3 / 3
    entries = min(terms, float(kept) ** 2) * (1 + vees / kept) ** 2
    without = forming + _FACTORIZATIONS * factoring + _PER_HESSIAN_ENTRY * entries
    with_rows = _SETUP + _STEPS * (
        _STEP_PER_ENTRY * (p.A.nnz + p.P.size) + _STEP_PER_LINE * sum(p.A.shape)
    )
    if is_nested:
        without += _PER_UNNESTED_ENTRY * lengths.sum()
        if without > _CHAIN_MARGIN * with_rows:
            return False
    elif is_separable and without > _SETUP:
        if not (vees or p.q[~is_curved].any() or 2 * is_curved[~is_defined].sum() > kept):
            return True  # plain least squares, which forms no Hessian that it cannot afford
        if kept + vees >= WIDE * len(rows) and is_curved[defined].all():
            return False
    # The ordering takes time of its own, so it is found only if the rest leaves the choice open.
    return without <= with_rows or without <= with_rows + _STEPS * _factor_flops(p)


def residuals_pay(problem: QP, rows: Indices) -> bool:
    """Judge the substitution of squared residuals, while other rows stay.

    Each step with the rows would form their normal equations anew. So forming them once pays, if
    they are no larger than the rows, and those cost more than setting a method up.
    """
    A = problem.A
    entries = np.diff(A.indptr)[rows].sum()
    if _STEPS * _STEP_PER_ENTRY * entries <= _SETUP:
        return False
    columns = np.count_nonzero(np.bincount(rows_of(A, rows).indices)) - len(rows)
    return bool(columns**2 <= 2 * entries)


def _terms_of_hessian(problem: QP, reach: Vector) -> float:
    """`reach` is the number of kept variables that each curved variable depends on."""
    P = problem.P
    is_dense = isinstance(P, np.ndarray)
    pattern = P != 0 if is_dense else csr_of(P.data != 0, P.indices, P.indptr, P.shape)
    return float(reach @ (pattern @ reach))


def _factor_flops(problem: QP) -> float:
    return elimination_tree(saddle_matrix(problem.P, problem.A, True)).flops
