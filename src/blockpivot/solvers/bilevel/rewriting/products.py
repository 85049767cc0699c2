"""Products of two affine factors that vanish at every feasible point of a program with pairs."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from blockpivot.models.bilevel.pairs import MPCC, Pairs
from blockpivot.models.inputs import Indices, Mask, Matrix, Vector
from blockpivot.models.problems import QP


@dataclass(frozen=True)
class Products:
    """Each is (v[i] - a) * (v[j] - b), where v is the variables and then the rows.

    `index` has a row (i, j) for each product, and `limit` a row (a, b).
    """

    index: Indices
    limit: Vector

    def __getitem__(self, chosen: Mask) -> "Products":
        return Products(self.index[chosen], self.limit[chosen])

    def followed_by(self, other: "Products") -> "Products":
        return Products(np.vstack([self.index, other.index]), np.vstack([self.limit, other.limit]))


class Factors:
    """A program's variables and rows as `slopes @ x + offsets`, with fixed variables as constants.

    `P` is the objective's curvature among the other variables.
    """

    def __init__(self, problem: MPCC) -> None:
        p, n = problem.program, len(problem.program.q)
        self.problem, self.moves = problem, p.lb != p.ub
        self.fixed_point = np.where(self.moves, 0.0, p.lb)
        self.offsets = problem.values(self.fixed_point)
        moving = sp.diags_array(1.0 * self.moves, format="csr")
        self.slopes = sp.vstack([moving, sp.csr_array(p.A) @ moving], format="csr")
        self.P = moving @ sp.csr_array(p.P) @ moving
        self.slopes.eliminate_zeros()
        self.P.eliminate_zeros()
        self.lengths = np.diff(self.slopes.indptr)
        self.equalities = n + np.flatnonzero(p.row_lb == p.row_ub)
        tight = is_tight(problem).all(axis=1)
        self.of_pairs = Products(problem.pairs.index[tight], problem.pairs.limit[tight])

    def of_equalities(self, partners: Matrix) -> Products:
        """Return a product for each entry of a matrix of the equalities by the variables."""
        rows, variables = partners.nonzero()
        rows, n = self.equalities[rows], len(self.moves)
        limits = self.problem.program.row_lb[rows - n]
        return Products(np.column_stack([rows, variables]), np.column_stack([limits, 0 * limits]))

    def terms_in(self, products: Products) -> int:
        """Count the products' terms, when multiplied out."""
        return int(self.lengths[products.index].prod(axis=1, dtype=np.int64).sum())

    def multiplied_out(self, products: Products) -> tuple[Indices, Matrix]:
        """Return the monomials x[i] * x[j] as rows (i, j) with i <= j, and their coefficients.

        The coefficients have a column for each product, and a last one for the objective.
        """
        left, right = products.index.T
        counts = self.lengths[left].astype(np.int64) * self.lengths[right]
        owner = np.repeat(np.arange(len(counts)), counts)
        place = np.arange(len(owner)) - (counts.cumsum() - counts)[owner]
        in_left, in_right = np.divmod(place, self.lengths[right][owner])
        slopes, P, n = self.slopes, self.P.tocoo(), len(self.moves)
        in_left += slopes.indptr[left][owner]
        in_right += slopes.indptr[right][owner]

        i = np.append(slopes.indices[in_left], P.row).astype(np.int64)
        j = np.append(slopes.indices[in_right], P.col).astype(np.int64)
        values = np.append(slopes.data[in_left] * slopes.data[in_right], P.data / 2)
        owner = np.append(owner, np.full(P.nnz, len(counts)))
        keys, rows = np.unique(np.minimum(i, j) * n + np.maximum(i, j), return_inverse=True)
        coefficients = sp.csr_array((values, (rows, owner)), (len(keys), len(counts) + 1))
        coefficients.eliminate_zeros()
        return np.column_stack(np.divmod(keys, n)), coefficients


def is_tight(problem: MPCC) -> Mask:
    """Mark the members that can hold only with equality, as the opposite limit always holds."""
    (lower, upper), pairs = problem.limits, problem.pairs
    return np.where(
        pairs.sign > 0, lower[pairs.index] >= pairs.limit, upper[pairs.index] <= pairs.limit
    )


def with_functions_split(problem: MPCC) -> MPCC:
    """Give the function beside a range its positive part t, as a further variable.

    A range has two pairs: it is at its lower limit or F <= 0, and at its upper limit or F >= 0.
    Neither has a product that vanishes. With t >= 0 and F - t <= 0, their second members become
    t <= 0 and F - t >= 0, and both do. The pieces, and the duals of the rows, stay the same.
    """
    p, pairs, n = problem.program, problem.pairs, len(problem.program.q)
    (lower, upper), tight = problem.limits, is_tight(problem)
    function = pairs.index[:, 1]
    uses = np.bincount(pairs.index.ravel(), minlength=len(lower))
    is_free_row = np.isinf(lower) & np.isinf(upper) & (np.arange(len(lower)) >= n)
    beside_range = tight[:, 0] & (is_free_row & (uses == 2))[function]
    below, above = (np.flatnonzero(beside_range & (pairs.sign[:, 1] == s)) for s in (1, -1))
    _, first, second = np.intersect1d(function[below], function[above], return_indices=True)
    below = below[first][pairs.limit[below[first], 1] == pairs.limit[above[second], 1]]
    if not (count := len(below)):
        return problem

    rows = function[below] - n
    parts = sp.csr_array((-np.ones(count), (rows, np.arange(count))), (len(p.row_lb), count))
    row_ub, limit = p.row_ub.copy(), pairs.limit.copy()
    index = pairs.index + count * (pairs.index >= n)
    row_ub[rows], index[below, 1], limit[below, 1] = limit[below, 1], n + np.arange(count), 0
    program = QP(
        sp.block_diag([sp.csr_array(p.P), sp.csr_array((count, count))]),
        np.pad(p.q, (0, count)),
        A=sp.hstack([sp.csr_array(p.A), parts]),
        row_lb=p.row_lb,
        row_ub=row_ub,
        lb=np.pad(p.lb, (0, count)),
        ub=np.append(p.ub, np.full(count, np.inf)),
    )
    return replace(problem, program=program, pairs=Pairs(index, pairs.sign, limit))
