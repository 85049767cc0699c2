"""Choose the order of elimination for a sparse matrix."""

import numpy as np
import scipy.sparse as sp

from blockpivot.models.inputs import Matrix, as_matrix
from blockpivot.solvers.linalg.fringe import put_fringe_first
from blockpivot.solvers.linalg.minimum_degree import minimum_degree
from blockpivot.solvers.linalg.symbolic import EliminationTree, Structure

# Nested dissection takes about as long as this many flops of factorization per matrix entry,
# so it is tried only when minimum degree leaves more work than that to save.
_DISSECTION_FLOPS_PER_ENTRY = 5e4
# A solve waits for memory, and so takes as long as this many flops for each entry of the factor.
_SOLVE_FLOPS_PER_ENTRY = 60


class Ordering:
    """Remembers the last pattern's order, for a matrix whose values alone have changed.

    A factor `with_fringe` is much quicker to compute and to solve with, but seldom to update.
    """

    def __init__(self, with_fringe: bool = False) -> None:
        self._with_fringe, self._fringe = with_fringe, 0
        self._pattern: Matrix = None
        self._structure: Structure | None = None

    def tree(self, pattern: Matrix) -> EliminationTree:
        """Return the elimination tree of a symmetric pattern."""
        if self._pattern is None or not same_pattern(pattern, self._pattern):
            self._tree, self._structure = elimination_tree(pattern), None
            self._fringe = put_fringe_first(self._tree) if self._with_fringe else 0
            self._pattern = pattern
        return self._tree

    def structure(self, pattern: Matrix) -> Structure:
        """Return the supernodes of its factor."""
        tree = self.tree(pattern)
        self._structure = self._structure or Structure(tree, self._fringe)
        return self._structure

    def solves_per_factor(self) -> float:
        """Return how many solves take as long as one factorization, or 1 if nothing was ordered."""
        if self._pattern is None:
            return 1.0
        return 1 + self._tree.flops / (_SOLVE_FLOPS_PER_ENTRY * self._tree.entries)


def same_pattern(first: Matrix, second: Matrix) -> bool:
    return np.array_equal(first.indptr, second.indptr) and np.array_equal(
        first.indices, second.indices
    )


def elimination_tree(pattern: Matrix) -> EliminationTree:
    """Return the tree of a fill-reducing order, for a csr_array with a symmetric pattern."""
    tree = EliminationTree(pattern, minimum_degree(pattern))
    if tree.flops > _DISSECTION_FLOPS_PER_ENTRY * pattern.nnz:
        dissected = EliminationTree(pattern, _nested_dissection(pattern))
        if dissected.flops < tree.flops:
            return dissected
    return tree


def symmetric_pattern(matrix: Matrix) -> Matrix:
    """Return a csr_array with the pattern of M + M', stored zeros included."""
    ones = _ones_like(matrix)
    return as_matrix("the pattern", ones + ones.T)


def _ones_like(matrix: Matrix) -> Matrix:
    return sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)


def _nested_dissection(pattern: Matrix) -> np.ndarray:
    """Return METIS's order for the graph of a pattern."""
    import pymetis  # slow to import, and most problems never need it

    links = _ones_like(pattern)
    graph = sp.csr_array(sp.triu(links, 1) + sp.tril(links, -1))
    index = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(index), graph.indices.astype(index))
    return np.asarray(pymetis.nested_dissection(adjacency)[0])
