"""The nonlinear terms of a model, as further columns of its affine rows.

After the n variables comes a column for each term, and last a marker. It is always 0, and is in
every row that has a term, so that no such row is taken for a bound.
"""

from dataclasses import dataclass

import numpy as np

from blockpivot.bridges.pyomo.read.graph import Graph
from blockpivot.models.inputs import Indices, Matrix, Vector
from blockpivot.models.sparse_rows import csr_of


class NonlinearTerm:
    """Stands for a node of the graph wherever a variable can."""

    __slots__ = ("node",)
    fixed, value, name = False, None, "a nonlinear term"

    def __init__(self, node: int) -> None:
        self.node = node


class TermsByNode(dict[int, NonlinearTerm]):
    """Makes one term for each node that is asked for."""

    def __missing__(self, node: int) -> NonlinearTerm:
        term = self[node] = NonlinearTerm(node)
        return term


@dataclass(frozen=True)
class NonlinearTerms:
    """A model's nonlinear terms, which follow its `n` variables as columns."""

    graph: Graph
    nodes: list[int]
    """The graph's node for each term."""
    variable_columns: Indices
    """The column of each of the graph's variables."""
    n: int

    def used_by(self, *matrices: Matrix) -> "Extension":
        """Return the map to all columns that evaluates just the terms in these matrices."""
        used = sum(np.bincount(matrix.indices, minlength=matrix.shape[1]) for matrix in matrices)
        return Extension(self, np.flatnonzero(np.asarray(used)[self.n :]))


class Extension:
    """The map from the variables to all columns. Only the chosen terms are evaluated."""

    def __init__(self, nonlinear_terms: NonlinearTerms, chosen: np.ndarray) -> None:
        n = nonlinear_terms.n
        self._n, self._size, self._columns = n, n + len(nonlinear_terms.nodes), n + chosen
        self._tape = nonlinear_terms.graph.tape(
            [nonlinear_terms.nodes[k] for k in chosen], nonlinear_terms.variable_columns, n
        )
        self.order = min((call.order for call in self._tape.calls_used()), default=2)
        """That of the highest derivative which every term has."""
        self._counts = np.zeros(self._size, dtype=np.int32)
        self._counts[:n] = 1

    def at(self, x: Vector) -> Vector:
        extended = np.zeros(self._size)
        extended[: self._n], extended[self._columns] = x, self._tape.evaluate(x)
        return extended

    def jacobian(self, x: Vector) -> Matrix:
        return self._under_identity(self._tape.jacobian(x))

    def pattern(self) -> Matrix:
        return self._under_identity(self._tape.pattern())

    def hessian(self, x: Vector, weights: Vector) -> Matrix:
        """Return the Hessian of a weighted sum of the columns."""
        return self._tape.hessian(x, weights[self._columns])

    def _under_identity(self, rows: Matrix) -> Matrix:
        """Return the Jacobian of all columns, given its rows for the chosen terms."""
        self._counts[self._columns] = np.diff(rows.indptr)
        values = np.append(np.ones(self._n), rows.data)
        columns = np.append(np.arange(self._n, dtype=np.int32), rows.indices)
        starts = np.append(np.int32(0), self._counts.cumsum(dtype=np.int32))
        return csr_of(values, columns, starts, (self._size, self._n))
