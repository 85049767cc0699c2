"""Match rows with columns, and equalities with free variables.

A model does not say which free variable goes with which equality, or which sign an equality has.
Every choice has the same solutions, but only some leave the matrix symmetric, monotone or a
P-matrix, which is what makes the engine fast and sure.
"""

from collections import deque

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from blockpivot.models.inputs import Indices, Matrix, Vector
from blockpivot.models.sparse_rows import (
    magnitudes,
    row_of_each_entry,
    rows_of,
    scaled_rows,
    transpose_of,
)

# Costs are small whole numbers, because SciPy's matching can crawl on fine differences. At this
# rate, entries that differ by about 2% are told apart.
_COST_PER_HALVING = 32
# Entries below 2**-40, or 1e-12, of their row's largest all count as equally poor.
_MOST_HALVINGS = 40
# Each round reaches one link further from the matches so far, at the cost of a pass over M.
_MIRROR_ROUNDS = 30
# Signatures are compared to 36 bits, which leaves the other 16 to rounding.
_SIGNATURE_RESOLUTION = 2.0**36
# Keeps the logarithm of an empty row finite.
_TINY = 1e-300
# A 2 x 2 minor that is negative by less than this share of its diagonal is zero but for rounding.
_SINGULAR_MINOR = 1e-12


def cheapest_matching(costs: Matrix, unmatched_cost: float) -> Indices:
    """Return a distinct column, or -1, for each row. The stored costs are positive."""
    rows, columns = costs.shape
    if not costs.nnz:
        return np.full(rows, -1)
    # SciPy's matching takes quadratic time even when every row can have its first choice.
    lengths = np.diff(costs.indptr)
    by_cost = np.lexsort((costs.data, np.repeat(np.arange(rows), lengths)))
    if lengths.all() and costs.data.max() < unmatched_cost:
        favourites = costs.indices[by_cost[costs.indptr[:-1]]]
        if np.bincount(favourites).max() == 1:
            return favourites.astype(np.intp)
    # A column of its own lets each row stay unmatched, so that a full matching exists.
    padded = sp.hstack([costs, unmatched_cost * sp.eye_array(rows)], format="csr")
    padded.indices, padded.indptr = padded.indices.astype(np.int32), padded.indptr.astype(np.int32)
    _, chosen = min_weight_full_bipartite_matching(padded)
    return np.where(chosen < columns, chosen, -1)


def arrange_equalities(M: Matrix, paired: int) -> tuple[Indices, Vector]:
    """Return the row of a square matrix that goes with each column, and the sign to give it.

    The first `paired` rows keep their places and signs; the others are equalities. Two
    heuristics are tried in both orders, and the arrangement with fewer defects is kept.
    """
    n = M.shape[0]
    if paired == n:
        return np.arange(n), np.ones(n)
    best: tuple[int, Indices, Vector] | None = None
    for steps in ((_match_diagonal, _match_mirrors), (_match_mirrors, _match_diagonal)):
        row_of = np.where(np.arange(n) < paired, np.arange(n), -1)
        for step in steps:
            step(M, row_of, paired)
        rows, columns = _unmatched(row_of)
        row_of[columns] = rows  # whatever is left goes in the order given
        arranged = rows_of(M, row_of)
        signs = _signs(arranged, paired)
        defects = _defects(scaled_rows(signs, arranged))
        if best is None or defects < best[0]:
            best = defects, row_of, signs
        if not defects:
            break
    assert best is not None
    return best[1:]


def _unmatched(row_of: Indices) -> tuple[Indices, Indices]:
    """Return the rows and the columns that have no partner yet."""
    taken = np.zeros(len(row_of), dtype=bool)
    taken[row_of[row_of >= 0]] = True
    return np.flatnonzero(~taken), np.flatnonzero(row_of < 0)


def _match_diagonal(M: Matrix, row_of: Indices, paired: int) -> None:
    """Maximise the product of the diagonal, which restores that of a definite matrix."""
    rows, columns = _unmatched(row_of)
    block = abs(rows_of(M, rows)[:, columns])
    if not block.nnz:
        return
    owners, largest = row_of_each_entry(block), np.zeros(len(rows))
    np.maximum.at(largest, owners, block.data)
    halvings = np.minimum(np.log2(largest[owners]) - np.log2(block.data), _MOST_HALVINGS)
    block.data = 1 + np.ceil(_COST_PER_HALVING * halvings)
    chosen = cheapest_matching(block, 2 * _COST_PER_HALVING * _MOST_HALVINGS)
    row_of[columns[chosen[chosen >= 0]]] = rows[chosen >= 0]


def _match_mirrors(M: Matrix, row_of: Indices, paired: int) -> None:
    """Match each row with the one column that mirrors it where matches are already made.

    In a monotone matrix, a row with a zero diagonal is the negative of its column.
    """
    for _ in range(_MIRROR_ROUNDS):
        rows, columns = _unmatched(row_of)
        done = np.flatnonzero(row_of >= 0)
        if not len(rows) or not len(done):
            return
        across = rows_of(M, rows)[:, done]
        down = rows_of(transpose_of(rows_of(M, row_of[done])), columns)
        # The signs of rows matched here are not settled, so only those of pairs are compared.
        signed = len(done) == paired
        for ours, theirs in zip(
            _signatures(across, signed), _signatures(down, signed), strict=True
        ):
            i, j = _unique_agreements(ours, theirs)
            if len(i):
                row_of[columns[j]] = rows[i]
                break
        else:
            return


def _signatures(lines: Matrix, signed: bool) -> list[Vector]:
    """Return fingerprints of each row, from strict to loose.

    They are of its magnitudes, of its values without their scale, and of its pattern. Each comes
    from a product with a fixed random vector, so rows that agree in that respect get equal numbers,
    and others almost never do.
    """
    probe, weight = np.random.default_rng(0).uniform(1, 2, (2, lines.shape[1]))
    sizes = np.log2(magnitudes(lines) @ weight + _TINY) * (np.diff(lines.indptr) > 0)
    signatures = [np.round(_SIGNATURE_RESOLUTION * sizes)]
    for view in (lines, lines.sign()):
        unsigned = magnitudes(view)
        total = unsigned @ weight
        for entries in (view, unsigned) if signed else (unsigned,):
            ratio = abs(entries @ probe) / np.where(total > 0, total, np.inf)
            signatures.append(np.round(_SIGNATURE_RESOLUTION * ratio))
    return signatures


def _unique_agreements(ours: Vector, theirs: Vector) -> tuple[Indices, Indices]:
    """Return the positions of the nonzero values that occur exactly once in each array."""
    lone = []
    for signatures in (ours, theirs):
        values, positions, counts = np.unique(signatures, return_index=True, return_counts=True)
        lone.append(positions[(counts == 1) & (values != 0)])
    _, i, j = np.intersect1d(ours[lone[0]], theirs[lone[1]], return_indices=True)
    return lone[0][i], lone[1][j]


def _signs(M: Matrix, paired: int) -> Vector:
    """Make each equality's diagonal positive or, if it is zero, its coupling skew."""
    signs = np.sign(M.diagonal())
    signs[:paired] = 1
    if signs.all():
        return signs
    # An entry of `agreement` is 1 where M[i, j] and M[j, i] have one sign, and -1 where skew.
    pattern = M.sign()
    agreement = pattern.multiply(transpose_of(pattern))
    signs = np.where(signs == 0, -np.sign(agreement @ signs), signs)

    # What is left is coupled to other equalities only. Spread outwards from what is settled.
    undecided = np.flatnonzero(signs == 0).tolist()
    has_undecided_neighbour = abs(agreement) @ (signs == 0) > 0
    frontier = deque(np.flatnonzero((signs != 0) & has_undecided_neighbour).tolist())
    # Bounded: each condition gets its sign once.
    while frontier or undecided:
        i = frontier.popleft() if frontier else undecided.pop()
        signs[i] = signs[i] or 1
        span = slice(agreement.indptr[i], agreement.indptr[i + 1])
        neighbours = agreement.indices[span]
        new = signs[neighbours] == 0
        signs[neighbours[new]] = -signs[i] * agreement.data[span][new]
        frontier.extend(neighbours[new].tolist())
    return signs


def _defects(M: Matrix) -> int:
    """Count the 2 x 2 principal blocks that no row-scaled monotone matrix or P-matrix has.

    Entries without a mirror image count too, since models rarely have many.
    """
    diagonal = M.diagonal()
    products = M.multiply(transpose_of(M))
    need_skew = (diagonal[row_of_each_entry(M)] == 0) | (diagonal[M.indices] == 0)
    diagonal_products = diagonal[row_of_each_entry(products)] * diagonal[products.indices]
    are_skew = (diagonal_products == 0) & (products.data < 0)
    negative_minors = (diagonal_products != 0) & (
        products.data > diagonal_products + _SINGULAR_MINOR * abs(diagonal_products)
    )
    unmirrored = M.nnz - products.nnz
    return int(need_skew.sum() - are_skew.sum() + negative_minors.sum() + unmirrored)
