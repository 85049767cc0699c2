"""A QP as a nonlinear program on a tape, so that the interior point method runs compiled."""

import numpy as np

from blockpivot.models.inputs import Vector
from blockpivot.models.nonlinear.problems import NLP, Domain
from blockpivot.models.nonlinear.tape import Operation, Tape
from blockpivot.models.nonlinear.taped import nlp_on_tape
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import as_csr


def qp_on_tape(p: QP, start: Vector) -> NLP:
    """The nodes are x, Ax, Px / 2 + q, the products of x with those, and their sum."""
    A, P, (m, n) = as_csr(p.A), as_csr(p.P), p.A.shape
    kinds = [Operation.VARIABLE, Operation.LINEAR, Operation.PRODUCT, Operation.LINEAR]
    counts = [np.zeros(n + 1), np.diff(A.indptr), np.diff(P.indptr), np.full(n, 2), [n]]
    x = np.arange(n)
    factors = np.column_stack([x, n + m + x]).ravel()
    tape = Tape(
        np.repeat(kinds, [n, m + n, n, 1]),
        np.concatenate(counts).cumsum(),
        np.concatenate([A.indices, P.indices, factors, 2 * n + m + x]),
        np.concatenate([A.data, P.data / 2, np.ones(3 * n)]),
        np.concatenate([x, np.zeros(m), p.q, np.zeros(n + 1)]),
        [],
        np.append(n + np.arange(m), 3 * n + m),
        n,
    )
    domain = Domain(np.clip(start, p.lb, p.ub) + 0.0, p.lb, p.ub)
    problem = nlp_on_tape(tape, domain, p.row_lb, p.row_ub, np.ones(m, dtype=bool))
    problem.has_objective = bool(P.data.any() or p.q.any())
    return problem
