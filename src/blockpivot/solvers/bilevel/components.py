"""Split a program into parts that share no row, product or pair."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from blockpivot.models.bilevel.pairs import MPCC
from blockpivot.models.inputs import Indices, Matrix, as_matrix
from blockpivot.models.problems import QP
from blockpivot.models.sparse_rows import as_csr, row_of_each_entry, rows_of
from blockpivot.solvers.core.stopping import check_deadline

# Up to this many entries, a dense product takes less time than calling a sparse one does.
_DENSE_ENTRIES = 10_000


@dataclass(frozen=True)
class Part:
    """A program of its own, with the numbers that its pairs, columns and rows have in the whole."""

    problem: MPCC
    pairs: Indices
    columns: Indices
    rows: Indices

    @staticmethod
    def whole(problem: MPCC) -> "Part":
        rows, columns = problem.program.A.shape
        return Part(problem, np.arange(len(problem.pairs)), np.arange(columns), np.arange(rows))


def independent_parts(problem: MPCC) -> list[Part]:
    """Return the parts, smallest first. All that has no pairs goes into one."""
    p, pairs, n = problem.program, problem.pairs, len(problem.program.q)
    A, P = as_csr(p.A), as_csr(p.P)
    labels = _labels(A, P, pairs.index)
    if (labels == labels[0]).all() and not _is_small(len(labels), n):
        return [Part.whole(problem)]

    order = np.argsort(labels, kind="stable")
    numbers = np.zeros(len(labels), dtype=np.intp)  # of each variable and row, within its part
    parts = []
    for members in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        check_deadline()
        columns, rows = members[members < n], members[members >= n] - n
        numbers[members] = np.arange(len(members))
        own_pairs = np.flatnonzero(labels[pairs.index[:, 0]] == labels[members[0]])
        is_dense = _is_small(len(members), len(columns))
        program = QP._of_checked(
            _block(P, columns, numbers, len(columns), is_dense),
            p.q[columns],
            _block(A, rows, numbers, len(columns), is_dense),
            p.row_lb[rows],
            p.row_ub[rows],
            p.lb[columns],
            p.ub[columns],
        )
        primal = problem.primal and (
            int((columns < problem.primal[0]).sum()),
            int((rows < problem.primal[1]).sum()),
        )
        gap_terms = problem.gap_terms and problem.gap_terms.of_part(columns, numbers)
        mpcc = MPCC(program, pairs[own_pairs].renumbered(numbers), primal, gap_terms)
        parts.append(Part(mpcc, own_pairs, columns, rows))
    return sorted(parts, key=lambda part: len(part.pairs))


def _is_small(size: int, columns: int) -> bool:
    return size * columns <= _DENSE_ENTRIES


def _block(
    matrix: sp.csr_array, rows: Indices, numbers: Indices, width: int, is_dense: bool
) -> Matrix:
    """Return some rows, with each column under its new number."""
    chosen = rows_of(matrix, rows)
    is_nonzero = chosen.data != 0  # a stored zero may lie in another part's column
    lines, columns = _nonzero(chosen)
    values, places = chosen.data[is_nonzero], (lines, numbers[columns])
    if not is_dense:
        return as_matrix("A", sp.csr_array((values, places), (len(rows), width)))
    block = np.zeros((len(rows), width))
    block[places] = values
    return block


def _labels(A: sp.csr_array, P: sp.csr_array, members: Indices) -> Indices:
    """Label the variables and then the rows by their part.

    Two of them are joined by an entry of A or P, or by being the `members` of one pair.
    """
    n, size = A.shape[1], sum(A.shape)
    in_rows, in_products = _nonzero(A), _nonzero(P)
    first = np.concatenate([n + in_rows[0], in_products[0], members[:, 0]])
    second = np.concatenate([in_rows[1], in_products[1], members[:, 1]])
    graph = sp.csr_array((np.ones(len(first)), (first, second)), (size, size))
    _, labels = connected_components(graph, directed=False)
    # A part needs a pair and a variable. The rest joins the first variable without pairs, if any.
    is_in_a_part = np.isin(labels, np.intersect1d(labels[members[:, 0]], labels[:n]))
    return np.where(is_in_a_part, labels, labels[np.argmin(is_in_a_part[:n])])


def _nonzero(matrix: sp.csr_array) -> tuple[Indices, Indices]:
    return row_of_each_entry(matrix)[matrix.data != 0], matrix.indices[matrix.data != 0]
