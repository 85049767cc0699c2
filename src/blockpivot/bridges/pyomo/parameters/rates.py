"""How a model's Params move the vectors of its problem, with the variables held at a point.

To first order a change in a matrix acts like one in a vector: dA moves a row's limits by -dA x, and
the gradient by -dA'y. So the rates of the user's own expressions are all that is needed.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.common.numeric_types import native_types

from blockpivot.bridges.pyomo.parameters.linearisation import Difference, Linearisation
from blockpivot.bridges.pyomo.parameters.sample import Sample
from blockpivot.bridges.pyomo.read.affine import evaluate
from blockpivot.bridges.pyomo.read.relations import Relation, split_pair, split_relation
from blockpivot.models.inputs import Mask, Matrix, Vector
from blockpivot.models.sparse_rows import scaled_rows


class Rates:
    """The graph of a model's expressions, and the linear maps from its roots to the problem.

    `maps[name]` takes the rates of the roots to those of the problem's vector of that name, and
    `of[part]` to those of one part of the model.
    """

    def __init__(self, sample: Sample, x: Vector, *, everywhere: bool = False) -> None:
        """Build the graph at x. The rates need hold only near x, unless `everywhere`."""
        self._sample, model = sample, sample.model
        rows = [split_relation(each, each.expr) for each in model.constraint_components]
        pairs = [split_pair(each, evaluate) for each in model.pair_components]
        sides = [
            _on_its_limit(side, limit) if is_tight else side
            for (side, *_), limit, is_tight in zip(
                pairs, model.pairs.side.lower, model.pair_is_equality, strict=True
            )
        ]
        variables, aim = model.variables, model.objective_component
        on_lower, on_upper = (
            everywhere | (x == each) for each in (variables.lower, variables.upper)
        )
        parts: dict[str, tuple[list[Any], list[Difference]]] = {
            **_parts_of("row", model.constraint_components, rows),
            **_parts_of("side", model.pair_components, sides),
            "function": (model.pair_components, [function for _, function, _ in pairs]),
            "lb": (variables.components, _bounds(variables.components, on_lower, "lower")),
            "ub": (variables.components, _bounds(variables.components, on_upper, "upper")),
            "objective": ([aim], [(0.0 if aim is None else aim.expr, None)]),
        }
        self.owners = [owner for owners, _ in parts.values() for owner in owners]
        """The component behind each root. The last is the objective."""
        differences = [each for _, part in parts.values() for each in part]
        self.graph = Linearisation(differences, variables.components, x)
        # Each part is a run of the roots, which a band of the identity picks out.
        ends = np.cumsum([len(owners) for owners, _ in parts.values()])
        self.of = {
            name: sp.eye_array(len(owners), ends[-1], k=end - len(owners), format="csr")
            if owners
            else sp.csr_array((0, ends[-1]))
            for (name, (owners, _)), end in zip(parts.items(), ends, strict=True)
        }
        self._note_restructuring(rows)
        maps = self._of_system() if sample.system else self._of_program()
        self.maps = {
            name: _where(np.isfinite(getattr(sample.problem, name)), matrix)
            for name, matrix in maps.items()
        }

    def curvature(self, row_duals: Vector) -> Matrix:
        """Return the Lagrangian's curvature. Pairs have none: their functions are roots."""
        weights = np.zeros(len(self.owners))
        if not self._sample.system:
            weights = -row_duals @ self.of["row"]
            weights[-1] = self._sample.model.sense
        return self.graph.curvature(weights)

    def along(
        self, changes: list[tuple[Any, float]], curvature: Matrix
    ) -> tuple[Vector, dict[str, Any]]:
        """Return the rates of the roots, and those of the problem's vectors."""
        nodes = self.graph.rates(changes)
        roots = nodes[self.graph.roots]
        vectors = {name: matrix @ roots for name, matrix in self.maps.items()}
        if not self._sample.system:
            vectors["q"] = self.graph.gradient_rate(curvature, nodes)
        return roots, vectors

    def _note_restructuring(self, rows: list[Relation]) -> None:
        """Rule out derivatives by whatever would change which conditions the model has."""
        model, graph = self._sample.model, self.graph
        origin = np.zeros(model.variable_count)
        for name, ranges in (("row", model.constraints), ("side", model.pairs.side)):
            # With p at 0, p * x >= 0 restricts nothing, and with any other p it does.
            empty = (ranges.body.lengths == 0) & (ranges.slacks(origin) <= 0)
            graph.call_rough(
                k for k in graph.roots[self.of[name][empty].indices] if graph.varies[k]
            )
        if self._sample.system:
            # A range whose limits meet is an equality of the system only until one of them moves.
            closed = model.constraints.lower == model.constraints.upper
            closed &= np.array([lower is not upper for lower, _, _, upper in rows], dtype=bool)
            for name in ("row_lb", "row_ub"):
                graph.call_rough(graph.roots[self.of[name][closed].indices])

    def _of_program(self) -> dict[str, Matrix]:
        """Return the maps to a QP's bounds and limits. A body that rises lowers its limits."""
        of = self.of
        limits = {name: of[name] - of["row"] for name in ("row_lb", "row_ub")}
        return {"lb": of["lb"], "ub": of["ub"], **limits}

    def _of_system(self) -> dict[str, Matrix]:
        """Take the rates through the steps by which `with_every_variable` arranged the LCP."""
        of, model, system, conditions = self.of, *self._sample.square()
        reverse, order, signs = system.arrangement
        paired, size = len(conditions.pairs), len(system.columns)

        # Each pair's limits and function, which trade places where the pair was reversed.
        chosen = conditions.owners[:paired] - len(model.constraint_components)
        lower, upper = ((of[name] - of["side"])[chosen] for name in ("side_lb", "side_ub"))
        function = of["function"][chosen]
        limit = _where(np.isfinite(conditions.pairs.side.lower), lower, upper)
        lower, upper = _where(reverse, -function, lower), _where(reverse, -function, upper)
        function = _where(reverse, -limit, function)

        # A side c * x + d bounds x, and a negative c turns both the bounds and the function round.
        coefficients = conditions.pairs.reversed(reverse).side.body.sole_terms()[1]
        per_unit, rising = sp.diags_array(1 / coefficients), coefficients > 0
        of_pairs = _where(model.pair_is_equality, of["side"] - of["side_lb"], of["function"])
        equalities = sp.vstack([of["row"] - of["row_lb"], of_pairs], format="csr")
        q = _padded(
            [_where(rising, function, -function), equalities[conditions.owners[paired:]]], size
        )
        return {
            "q": sp.diags_array(signs) @ q[order] if paired < size else q,
            "lb": _padded([per_unit @ _where(rising, lower, upper)], size),
            "ub": _padded([per_unit @ _where(rising, upper, lower)], size),
        }


def _parts_of(name: str, owners: list[Any], relations: list[Relation]) -> dict[str, Any]:
    """Return the bodies, the lower limits and the upper limits of relations as three parts."""
    return {
        name: (owners, [(plus, minus) for _, plus, minus, _ in relations]),
        f"{name}_lb": (owners, [(lower, None) for lower, *_ in relations]),
        f"{name}_ub": (owners, [(upper, None) for *_, upper in relations]),
    }


def _on_its_limit(side: Relation, limit: float) -> Relation:
    """Return a side as the equality that holds it on this limit."""
    lower, plus, minus, upper = side
    held = lower if evaluate(lower) == limit else upper
    return held, plus, minus, held


def _bounds(variables: list[Any], matters: Mask, name: str) -> list[Difference]:
    """Return each marked bound that holds a Param, narrowed by its domain, and 0 for the rest."""
    own = "_lb" if name == "lower" else "_ub"
    bounds: list[Difference] = [(0.0, None)] * len(variables)
    for j in np.flatnonzero(matters).tolist():
        if getattr(variables[j], own).__class__ not in native_types:
            bounds[j] = getattr(variables[j], name), None
    return bounds


def _where(marked: Mask, chosen: Matrix, other: Matrix | None = None) -> Matrix:
    """Return the marked rows of one matrix, and elsewhere those of another, or zeros."""
    result = scaled_rows(marked.astype(float), chosen)
    return result if other is None else result + _where(~marked, other)


def _padded(blocks: list[Matrix], rows: int) -> Matrix:
    matrix = sp.vstack(blocks, format="csr")
    matrix.resize(rows, matrix.shape[1])
    return matrix
