"""Split the rows of a nonlinear model into products, and find what is known of their factors."""

import heapq
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import NamedTuple

from blockpivot.bridges.pyomo.read.box import Box
from blockpivot.bridges.pyomo.read.data import ModelData
from blockpivot.models.nonlinear.tape import Operation
from blockpivot.models.tolerances import ROUNDING

_LINEAR, _PRODUCT = int(Operation.LINEAR), int(Operation.PRODUCT)
_DIGITS = (
    ".12e"  # to which the ratios of two sums' weights agree, if one is a multiple of the other
)


class Sum(NamedTuple):
    """A weighted sum of atoms. An atom is a variable's column, or n plus a nonlinear node."""

    weights: dict[int, float]
    constant: float


@dataclass(frozen=True, slots=True)
class Factor:
    """The function scale * (v - limit), which lies between `least` and `most`.

    v is variable `place`, or the body of row `place - n`. The model's rows are followed by `added`.
    """

    place: int
    scale: float
    limit: float
    least: float
    most: float

    @property
    def sign(self) -> int:
        """1 or -1 if the factor never has the other sign, and else 0."""
        return 1 if self.least >= 0 else -1 if self.most <= 0 else 0


class Factors:
    """Reads the graph of a model. `added` lists the factors that are no variable and no row."""

    def __init__(self, model: ModelData, box: Box) -> None:
        assert model.nonlinear_terms is not None
        terms, self._rows, self._box = model.nonlinear_terms, model.constraints, box
        self._nodes, self._n = terms.nodes, terms.n
        self.graph = terms.graph.table(terms.variable_columns)
        columns = terms.variable_columns.tolist()
        self._columns = dict(zip(terms.graph.variable_nodes, columns, strict=True))
        self.added: list[Sum] = []

    def products(self, row: int) -> tuple[list[tuple[float, Sum, Sum]], float] | None:
        """Return a row as weighted products and a constant, if it has nothing else."""
        body, graph, n = self.body(row), self.graph, self._n
        if any(atom < n or graph.operations[atom - n] != _PRODUCT for atom in body.weights):
            return None
        products = []
        for atom, weight in body.weights.items():
            first = graph.starts[atom - n]
            left, right = (self.expanded({v: 1.0}) for v in graph.arguments[first : first + 2])
            if not (left.weights and right.weights):
                return None
            products.append((weight, left, right))
        return products, body.constant

    def factor(self, factor: Sum) -> Factor:
        """Express a sum by a variable, or by a row that is a multiple of it but for a constant."""
        (atom, weight), n, box = next(iter(factor.weights.items())), self._n, self._box
        if len(factor.weights) == 1 and atom < n:
            ends = float(box.lower[atom]), float(box.upper[atom])
            return _limited(atom, weight, -factor.constant / weight, 0.0, ends)
        key, weight = self._key(factor)
        if key not in self._multiples:
            place = n + len(self._rows.lower) + len(self.added)
            self._multiples[key].append((place, weight, factor.constant, (-inf, inf)))
            self.added.append(factor)
        found = [
            _limited(place, weight / own, -factor.constant * own / weight, constant, ends)
            for place, own, constant, ends in self._multiples[key]
        ]
        best = max(found, key=lambda each: (0 in (each.least, each.most), abs(each.sign)))
        least, most = self._within_box(factor)
        return Factor(
            best.place, best.scale, best.limit, max(best.least, least), min(best.most, most)
        )

    def sign(self, factor: Sum) -> int:
        """Return 1 or -1 if a sum never has the other sign, and else 0."""
        least, most = self._within_box(factor)
        return 1 if least >= 0 else -1 if most <= 0 else self.factor(factor).sign

    def _within_box(self, factor: Sum) -> tuple[float, float]:
        least = most = factor.constant
        for atom, weight in factor.weights.items():
            if atom >= self._n:
                return -inf, inf
            ends = weight * self._box.lower[atom], weight * self._box.upper[atom]
            least, most = least + min(ends), most + max(ends)
        return least, most

    @cached_property
    def _multiples(self) -> dict[object, list[tuple[int, float, float, tuple[float, float]]]]:
        """The place, leading weight, constant and limits of each row with several columns."""
        rows, found = self._rows, defaultdict(list)
        for row in (rows.body.lengths > 1).nonzero()[0].tolist():
            if (body := self.body(row)).weights:
                key, weight = self._key(body)
                ends = float(rows.lower[row]), float(rows.upper[row])
                found[key].append((self._n + row, weight, body.constant, ends))
        return found

    def _key(self, function: Sum) -> tuple[object, float]:
        """Return what the multiples of a sum have in common, and its leading weight."""
        n, merged = self._n, defaultdict[int, float](float)
        for atom, weight in function.weights.items():
            merged[atom if atom < n else n + self._originals[atom - n]] += weight
        terms = sorted(merged.items())
        leading = next((weight for _, weight in terms if weight), 1.0)
        return tuple((atom, format(weight / leading, _DIGITS)) for atom, weight in terms), leading

    @cached_property
    def _originals(self) -> list[int]:
        """For each node, the first that is the same expression, since users type one twice."""
        graph, originals = self.graph, list[int]()
        first: dict[object, int] = {}
        for v, operation in enumerate(graph.operations):
            own = slice(graph.starts[v], graph.starts[v + 1])
            arguments = tuple(originals[each] for each in graph.arguments[own])
            key = (
                operation,
                self._columns.get(v, graph.constants[v]),
                arguments,
                *graph.weights[own],
            )
            originals.append(first.setdefault(key, v))
        return originals

    def body(self, row: int) -> Sum:
        matrix = self._rows.body.matrix
        own = slice(matrix.indptr[row], matrix.indptr[row + 1])
        entries = dict(zip(matrix.indices[own].tolist(), matrix.data[own].tolist(), strict=True))
        return self.of_columns(entries, float(self._rows.body.constant[row]))

    def of_columns(self, entries: dict[int, float], constant: float) -> Sum:
        """Return a weighted sum of the model's columns in atoms."""
        n = self._n
        nodes = {self._nodes[j - n]: weight for j, weight in entries.items() if j >= n}
        known = {j: weight for j, weight in entries.items() if j < n}
        return self.expanded(nodes, known, constant)

    def expanded(
        self, nodes: dict[int, float], known: dict[int, float] | None = None, constant: float = 0.0
    ) -> Sum:
        """Add weighted nodes to a sum. Taking the last first, each shared node is opened once."""
        graph, weights, waiting = self.graph, known or {}, sorted(-v for v in nodes)
        # Bounded: a node's arguments come before it.
        while waiting:
            weight = nodes.pop(v := -heapq.heappop(waiting))
            if graph.operations[v] != _LINEAR:
                atom = self._columns.get(v, self._n + v)
                weights[atom] = weights.get(atom, 0.0) + weight
                continue
            constant += weight * graph.constants[v]
            for k in range(graph.starts[v], graph.starts[v + 1]):
                if (argument := graph.arguments[k]) not in nodes:
                    heapq.heappush(waiting, -argument)
                nodes[argument] = nodes.get(argument, 0.0) + weight * graph.weights[k]
        return Sum({atom: weight for atom, weight in weights.items() if weight}, constant)


def _limited(
    place: int, scale: float, root: float, constant: float, ends: tuple[float, float]
) -> Factor:
    """Return the factor that vanishes at v = root + constant, for a v between these ends."""
    limit = root + constant + 0.0
    for end in ends:
        if abs(end - limit) <= ROUNDING * (abs(root) + abs(constant)):
            limit = end
    least, most = sorted(scale * (end - limit) for end in ends)
    return Factor(place, scale, limit, least, most)
