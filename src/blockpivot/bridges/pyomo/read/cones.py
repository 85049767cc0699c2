"""Recognise the Constraints of a model that are second-order cones, |u| <= t.

    squares, or a convex quadratic form, <= affine     the rotated cone |u|^2 <= a b with b = 1
    the same + a constant <= t**2, or <= a * b         if the signs of t, or of a and b, are known
    square roots of such sums, and abs                 with positive weights, beside the first kind

The objective may have square roots too. Each root beyond the one that makes a Constraint's own cone
gets a new variable for its value.
"""

from collections import Counter
from dataclasses import dataclass
from itertools import chain, pairwise
from math import sqrt

import numpy as np
import scipy.sparse as sp

from blockpivot.bridges.pyomo.read.box import Box
from blockpivot.bridges.pyomo.read.data import ModelData
from blockpivot.bridges.pyomo.read.factors import Factors, Sum
from blockpivot.bridges.pyomo.read.objective import Quadratic
from blockpivot.bridges.pyomo.read.quadratics import (
    ONE,
    Affine,
    Expander,
    Expansion,
    NotConicError,
)
from blockpivot.bridges.pyomo.read.terms import TapeBuilder
from blockpivot.models.affine_rows import AffineRows
from blockpivot.models.inputs import Indices, Mask, Matrix, Vector
from blockpivot.models.kernels.csr import dense_of
from blockpivot.models.nonlinear.tape import Operation
from blockpivot.models.sparse_rows import csr_of
from blockpivot.solvers.linalg.square_root import square_root

Product = tuple[float, Affine, Affine]
OBJECTIVE = -1
_CONIC = np.isin(
    np.arange(len(Operation)),
    [Operation[name] for name in ["VARIABLE", "LINEAR", "PRODUCT", "FIXED_POWER", "SQRT", "ABS"]],
)


@dataclass(frozen=True, slots=True)
class Cones:
    """A model's nonlinear parts. The columns are its variables, and then the new ones."""

    matrix: Matrix
    constant: Vector
    sizes: Indices
    """The rows of each cone, of which t is the first."""
    owners: Indices
    """The number of each cone's Constraint, or `OBJECTIVE`."""
    weights: Vector
    """The body of a cone's Constraint is this times |u| - t, or times |u|^2 - t^2. It is zero for a
    cone that only defines a new variable."""
    is_squared: Mask
    has_rotated: bool
    costs: Vector
    """What the objective's nonlinear terms add to the slope of the function to be minimised."""


def plain_objective(model: ModelData) -> Quadratic | None:
    """Return the objective less its nonlinear terms, unless a glance shows more than cones.

    Most nonlinear models leave here, before any expression is walked.
    """
    terms, rows, aim = model.nonlinear_terms, model.constraints, model.objective
    assert terms is not None
    if (_has_terms(rows.body) & np.isfinite(rows.lower) & np.isfinite(rows.upper)).any():
        return None
    in_left, in_right = _has_terms(aim.left), _has_terms(aim.right)
    if ((in_left & (aim.right.lengths > 0)) | (in_right & (aim.left.lengths > 0))).any():
        return None
    operations, *_ = TapeBuilder(terms.graph, terms.variable_columns, 0, []).arrays()
    if not _CONIC[operations].all():
        return None
    return _part(aim, ~(in_left | in_right)) if (in_left | in_right).any() else aim


def find_cones(model: ModelData, box: Box, near: Vector | None = None) -> Cones | None:
    """Return the cones of a model with a `plain_objective`, if all its nonlinear parts are such.

    The two factors of a rotated cone are scaled to be equal at the point `near`, if one is given.
    """
    terms, rows, aim = model.nonlinear_terms, model.constraints, model.objective
    assert terms is not None
    is_curved = _has_terms(rows.body)
    # One row of each look comes first, so that a family which is not convex is met early.
    curved = is_curved.nonzero()[0]
    looks = (2 * rows.body.lengths + np.isfinite(rows.upper))[curved]
    samples = np.unique(looks, return_index=True)[1]
    factors, in_objective = Factors(model, box), _has_terms(aim.left) | _has_terms(aim.right)
    expander = Expander(factors, terms.n)
    builder = _Builder(expander, terms.n, near)
    try:
        costs: Affine = {}
        if in_objective.any():
            zero = np.zeros(len(box.lower))
            slope = model.sense * _part(aim, in_objective).slope_at(zero)
            entries = {j: float(slope[j]) for j in slope.nonzero()[0].tolist()}
            costs = builder.add_objective(expander.expand(factors.of_columns(entries, 0.0)))
        for row in np.append(curved[samples], np.delete(curved, samples)).tolist():
            lower, upper = float(rows.lower[row]), float(rows.upper[row])
            if lower > -np.inf or upper < np.inf:
                side, limit = (1, upper) if upper < np.inf else (-1, lower)
                body = factors.body(row)
                weights = {atom: side * weight for atom, weight in body.weights.items()}
                excess = Sum(weights, side * (body.constant - limit))
                builder.add_constraint(row, side, expander.expand(excess))
    except NotConicError:
        return None
    if not builder.cones:
        return None
    owners, weights_of, is_squared, members = zip(*builder.cones, strict=True)
    matrix, constant = _as_rows([*chain.from_iterable(members)], builder.width)
    return Cones(
        matrix=matrix,
        constant=constant,
        sizes=np.array([*map(len, members)]),
        owners=np.array(owners),
        weights=np.array(weights_of, float),
        is_squared=np.array(is_squared),
        has_rotated=builder.has_rotated,
        costs=dense_of(_as_rows([costs], builder.width)[0])[0],
    )


def linear_rows(model: ModelData) -> Indices:
    """Return the general rows without nonlinear terms."""
    body = model.constraints.body
    return ((body.lengths > 1) & ~_has_terms(body)).nonzero()[0]


def _has_terms(rows: AffineRows) -> Mask:
    """Mark the rows that have the marker of nonlinear terms, which is the last column."""
    A, marked = rows.matrix, np.zeros(len(rows), dtype=bool)
    marked[A.indptr.searchsorted((A.indices == A.shape[1] - 1).nonzero()[0], "right") - 1] = True
    return marked


def _part(whole: Quadratic, terms: Mask) -> Quadratic:
    return Quadratic(
        whole.weights[terms], whole.left[terms], whole.right[terms], whole.is_square[terms]
    )


class _Builder:
    """Collects each cone's owner, weight, whether it is squared, and its rows."""

    def __init__(self, expander: Expander, n: int, near: Vector | None) -> None:
        self._expander, self._near, self.width = expander, near, n
        self.cones: list[tuple[int, float, bool, list[Affine]]] = []
        self.has_rotated = False

    def add_objective(self, function: Expansion) -> Affine:
        """Return an affine function whose least value under the new cones is this one's."""
        costs = function.affine | self._bound_roots(OBJECTIVE, function.roots)
        if products := function.all_products():
            costs[self.width], self.width = 1.0, self.width + 1
            self._add_quadratic(OBJECTIVE, 0, products, {self.width - 1: -1.0})
        return costs

    def add_constraint(self, row: int, side: int, excess: Expansion) -> None:
        """Add excess <= 0, where the excess is the Constraint's body times `side`."""
        products, roots = excess.all_products(), excess.roots
        if products or not roots:
            self._add_quadratic(row, side, products, excess.affine | self._bound_roots(row, roots))
            return
        rest, (weight, inside) = excess.affine | self._bound_roots(row, roots[1:]), roots[0]
        u = _norm_of(weight, inside)
        self.cones.append((row, side * weight, False, [_scaled(rest, -1 / weight), *u]))

    def _bound_roots(self, owner: int, roots: list[tuple[float, Expansion]]) -> Affine:
        """Give each root a new variable that is no less, and return their weighted sum."""
        total = {}
        for weight, inside in roots:
            self.cones.append((owner, 0.0, False, [{self.width: 1.0}, *_norm_of(weight, inside)]))
            total[self.width], self.width = weight, self.width + 1
        return total

    def _add_quadratic(self, owner: int, side: int, products: list[Product], rest: Affine) -> None:
        constant, is_constant = rest.get(ONE, 0.0), rest.keys() <= {ONE}
        if is_constant and constant >= 0 and (cone := self._under_product(products, constant)):
            self.cones.append((owner, side, True, cone))
            return
        u = _as_squares(products)
        if is_constant and constant <= 0:
            head = [{ONE: sqrt(-constant)}]
        else:
            size = max(abs(constant), sum(each.get(ONE, 0.0) ** 2 for each in u)) or 1.0
            head = self._rotated(_scaled(rest, -1.0), {ONE: 1.0}, size)
        self.cones.append((owner, side, True, head + u))

    def _under_product(self, products: list[Product], constant: float) -> list[Affine] | None:
        """Return the cone, if the terms say that a sum of squares is at most one product."""
        others = [each for each in products if each[0] < 0 or each[1] is not each[2]]
        if len(others) > 1:  # the product must then have its variables to itself
            uses = Counter(j for _, a, b in products for j in a.keys() | b.keys())
            uses[ONE] = 1
            others = [each for each in others if all(uses[j] == 1 for j in each[1] | each[2])]
        if len(others) != 1:
            return None
        weight, a, b = others[0]
        first, second = self._expander.sign(a), self._expander.sign(b)
        # A positive product has no factor of zero, so one sign tells the other.
        if constant > 0 and a is not b:
            first, second = first or -second * np.sign(weight), second or -first * np.sign(weight)
        if not weight * first * second < 0:
            return None
        u = _as_squares([each for each in products if each is not others[0]])
        u += [{ONE: sqrt(constant)}] * (constant > 0)
        root = sqrt(abs(weight))
        if a is b:
            return [_scaled(a, first * root), *u]
        return self._rotated(_scaled(a, first * root), _scaled(b, second * root), 1.0) + u

    def _rotated(self, a: Affine, b: Affine, ratio: float) -> list[Affine]:
        """Return t and v with t^2 - v^2 = a b. They cancel unless a / b is about this ratio."""
        self.has_rotated = True
        if (x := self._near) is not None:
            top, bottom = (sum(w * (1 if j == ONE else x[j]) for j, w in f.items()) for f in (a, b))
            ratio = top / bottom if top > 0 < bottom else ratio
        a, b = _scaled(a, 0.5 / sqrt(ratio)), _scaled(b, 0.5 * sqrt(ratio))
        return [{j: a.get(j, 0.0) + sign * b.get(j, 0.0) for j in a | b} for sign in (1, -1)]


def _norm_of(weight: float, inside: Expansion) -> list[Affine]:
    """Return u, if the weighted root of `inside` is a positive multiple of |u|."""
    if weight < 0:
        raise NotConicError
    one = {ONE: 1.0}
    linear = [(w, one if j == ONE else {j: 1.0}, one) for j, w in inside.affine.items()]
    return _as_squares(inside.all_products() + linear)


def _as_squares(products: list[Product]) -> list[Affine]:
    """Return functions whose squares sum to the products. Squares as written stay as they are."""
    if all(weight > 0 and a is b for weight, a, b in products):
        return [_scaled(a, sqrt(weight)) for weight, a, _ in products] or [{}]
    # Most nonconvex forms have a variable without a positive square, which is quick to see.
    diagonal: Affine = {}
    for weight, a, b in products:
        for j in a | b:
            diagonal[j] = diagonal.get(j, 0.0) + weight * a.get(j, 0.0) * b.get(j, 0.0)
    if min(diagonal.values(), default=0.0) <= 0:
        raise NotConicError
    columns = list(diagonal)
    place = {j: k for k, j in enumerate(columns)}
    left = [{place[j]: weight * w for j, w in a.items()} for weight, a, _ in products]
    right = [{place[j]: w for j, w in b.items()} for _, _, b in products]
    half = _as_rows(left, len(columns))[0].T @ _as_rows(right, len(columns))[0]
    if (F := square_root(sp.csr_array(half + half.T) / 2)) is None:
        raise NotConicError
    at, values = [columns[k] for k in F.indices.tolist()], F.data.tolist()
    return [dict(zip(at[i:j], values[i:j], strict=True)) for i, j in pairwise(F.indptr.tolist())]


def _scaled(function: Affine, factor: float) -> Affine:
    return {j: factor * weight for j, weight in function.items()}


def _as_rows(functions: list[Affine], width: int) -> tuple[Matrix, Vector]:
    """Return a matrix with a row for each function, and their constants."""
    count = len(functions)
    rows = np.arange(count).repeat([*map(len, functions)])
    columns: Indices = np.fromiter(chain.from_iterable(functions), np.int32)
    values = np.fromiter(chain.from_iterable(each.values() for each in functions), float)
    kept = np.flatnonzero((columns != ONE) & (values != 0))
    kept = kept[np.lexsort((columns[kept], rows[kept]))]
    starts: Indices = rows[kept].searchsorted(np.arange(count + 1)).astype(np.int32)
    constants = np.bincount(rows, values * (columns == ONE), count).astype(float)
    return csr_of(values[kept], columns[kept], starts, (count, width)), constants
