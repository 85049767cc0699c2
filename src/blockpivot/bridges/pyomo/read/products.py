"""Recognise the pairs that a model states as products.

    a b <= 0  or  a b == 0,  with a >= 0       a <= 0 or b <= 0; if equal, also a <= 0 or b >= 0
    a sum of such products, all of one sign    a <= 0 or b <= 0, in each of them

and the same with other signs. The first line covers what `mpec.simple_nonlinear` writes.
"""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from blockpivot.bridges.pyomo.read.box import Box
from blockpivot.bridges.pyomo.read.data import ModelData, Variables
from blockpivot.bridges.pyomo.read.factors import Factor, Factors, Sum
from blockpivot.bridges.pyomo.read.nonlinear_terms import NonlinearTerm
from blockpivot.models.affine_rows import AffinePairs, AffineRows, Ranges
from blockpivot.models.inputs import Indices, Mask
from blockpivot.models.sparse_rows import csr_of, row_of_each_entry

Product = tuple[float, Factor, Factor]
Member = tuple[Factor, float]
"""It holds if the factor times the sign is at most 0."""


@dataclass(frozen=True)
class TypedPairs:
    """The `products` of some Constraints, by row, and the `pairs` that say the same.

    In `model` those Constraints are empty, and rows without limits follow them for the factors that
    had none. It has no nonlinear terms if the products were the only ones.
    """

    model: ModelData
    box: Box
    products: dict[int, list[Product]]
    pairs: list[tuple[Member, Member]]


def typed_pairs(model: ModelData, box: Box) -> TypedPairs | None:
    terms, rows = model.nonlinear_terms, model.constraints
    if terms is None or any(call.order < 2 for call in terms.graph.calls):
        return None
    matrix, constant = rows.body.matrix, rows.body.constant
    may_be_products = (rows.body.lengths > 1) & (
        (rows.lower == constant) | (rows.upper == constant)
    )
    may_be_products[row_of_each_entry(matrix)[matrix.indices < terms.n]] = False
    if not may_be_products.any():
        return None
    factors, products, pairs = Factors(model, box), {}, []
    for row in may_be_products.nonzero()[0].tolist():
        if (split := factors.products(row)) is None:
            continue
        own = [(weight, factors.factor(a), factors.factor(b)) for weight, a, b in split[0]]
        if found := _pairs_of(own, rows.lower[row] - split[1], rows.upper[row] - split[1]):
            products[row] = own
            pairs += found
    places = {each.place for pair in pairs for each, _ in pair}
    leaves_a_choice = any(all(f.least <= 0 <= f.most for f, _ in pair) for pair in pairs)
    # A product that is a factor of another must stay a row.
    if not leaves_a_choice or any(terms.n + row in places for row in products):
        return None
    first = terms.n + len(constant)
    added = [each if first + k in places else Sum({}, 0.0) for k, each in enumerate(factors.added)]
    is_product = np.zeros(len(constant), dtype=bool)
    is_product[list(products)] = True
    model = _without_products(model, is_product, added)
    own_box = Box(*(getattr(box, name)[: terms.n] for name in Box.__slots__))
    return TypedPairs(
        model, own_box.extended(len(model.variables.lower) - terms.n), products, pairs
    )


def _pairs_of(products: list[Product], lower: float, upper: float) -> list[tuple[Member, Member]]:
    """Return the pairs which say that a sum of products is within these limits, if any do."""
    sides = {(0, 0): (1, -1), (-inf, 0): (1,), (0, inf): (-1,)}.get((lower, upper), ())
    signs = {np.sign(weight) * a.sign * b.sign for weight, a, b in products}
    if len(signs) == 1 and signs <= set(sides):
        return [((a, a.sign), (b, b.sign)) for _, a, b in products]
    if len(products) > 1 or signs != {0}:
        return []
    weight, a, b = products[0]
    a, b = (a, b) if a.sign else (b, a)
    return [((a, a.sign), (b, side * a.sign * np.sign(weight))) for side in sides if a.sign]


def _without_products(model: ModelData, is_product: Mask, added: list[Sum]) -> ModelData:
    """Return the model with those rows emptied, and with rows and columns for the added sums."""
    terms, rows, pairs, aim = model.nonlinear_terms, model.constraints, model.pairs, model.objective
    assert terms is not None
    n, body = terms.n, rows.body.replaced(is_product, AffineRows.zeros(rows.body.matrix.shape))
    new_nodes = sorted({atom - n for each in added for atom in each.weights if atom >= n})
    parts = body, pairs.side.body, pairs.function, aim.left, aim.right
    is_linear = not new_nodes and all((each.matrix.indices < n).all() for each in parts)
    nodes = [] if is_linear else [*terms.nodes[:-1], *new_nodes, terms.nodes[-1]]
    wider, size = replace(terms, nodes=nodes), n + len(nodes)
    body, side, function, left, right = (_with_columns(each, size) for each in parts)

    first_new = n + len(terms.nodes) - 1
    columns = {n + node: first_new + k for k, node in enumerate(new_nodes)}
    entries = [{columns.get(a, a): weight for a, weight in each.weights.items()} for each in added]
    for row in entries:
        if max(row, default=-1) >= n:
            row[size - 1] = 1.0  # the marker
    indices: Indices = np.array([column for row in entries for column in row], np.int32)
    weights = np.array([weight for row in entries for weight in row.values()], float)
    starts: Indices = np.cumsum([0, *map(len, entries)], dtype=np.int32)
    matrix = csr_of(weights, indices, starts, (len(added), size))
    constants, unlimited = np.array([each.constant for each in added]), np.full(len(added), inf)
    more = Ranges(AffineRows(matrix, constants, abs(constants)), -unlimited, unlimited)
    kept = Ranges(
        body, np.where(is_product, -inf, rows.lower), np.where(is_product, inf, rows.upper)
    )

    own, free = model.variables, np.full(len(nodes), inf)
    components = own.components[:n] + [NonlinearTerm(node) for node in nodes]
    return replace(
        model,
        variables=Variables(
            components, np.append(own.lower[:n], -free), np.append(own.upper[:n], free)
        ),
        constraints=kept.followed_by(more),
        # A row without limits is in no conflict, so no message names its component.
        constraint_components=model.constraint_components + [None] * len(added),
        pairs=AffinePairs(replace(pairs.side, body=side), function),
        objective=replace(aim, left=left, right=right),
        features=None if is_linear else wider,
    )


def _with_columns(rows: AffineRows, size: int) -> AffineRows:
    """Return rows with so many columns. The marker of nonlinear terms stays the last."""
    A = rows.matrix
    indices = np.where(A.indices == A.shape[1] - 1, size - 1, A.indices).astype(A.indices.dtype)
    return replace(rows, matrix=csr_of(A.data, indices, A.indptr, (len(rows), size)))
