"""Take the nonlinear terms of a model apart, into products of affine functions and norms."""

from collections import defaultdict
from dataclasses import dataclass, field

from blockpivot.bridges.pyomo.read.factors import Factors, Sum
from blockpivot.models.nonlinear.tape import Operation
from blockpivot.solvers.core.stopping import check_deadline

Affine = dict[int, float]
"""The coefficient of each column. The constant is that of the column `ONE`."""
ONE = -1

_PRODUCT, _POWER = int(Operation.PRODUCT), int(Operation.FIXED_POWER)
_SQRT, _ABS = int(Operation.SQRT), int(Operation.ABS)


class NotConicError(Exception):
    """Some part of the model is not known to be a second-order cone."""


@dataclass(slots=True)
class Expansion:
    """The sum of an affine function, of weighted products, and of weighted square roots."""

    affine: Affine
    monomials: dict[tuple[int, int], float] = field(default_factory=lambda: defaultdict(float))
    """The products of two columns, with the lower first."""
    products: list[tuple[float, Affine, Affine]] = field(default_factory=list)
    """The other products. The factors of a square are one object."""
    roots: list[tuple[float, "Expansion"]] = field(default_factory=list)

    def add_product(self, weight: float, a: Affine, b: Affine) -> None:
        if len(a) == len(b) == 1 and ONE not in a and ONE not in b:
            ((i, first),), ((j, second),) = a.items(), b.items()
            self.monomials[(i, j) if i <= j else (j, i)] += weight * first * second
        else:
            self.products.append((weight, a, a if a == b else b))

    def all_products(self) -> list[tuple[float, Affine, Affine]]:
        found = [each for each in self.products if each[0]]
        for (i, j), weight in self.monomials.items():
            if weight:
                found.append((weight, (a := {i: 1.0}), a if i == j else {j: 1.0}))
        return found


class Expander:
    """Expands the sums of a model with n variables. Any other term raises `NotConicError`."""

    def __init__(self, factors: Factors, n: int) -> None:
        self._factors, self._n = factors, n
        self._known: dict[int, Affine] = {}

    def expand(self, function: Sum, *, is_under_root: bool = False) -> Expansion:
        check_deadline()
        operations, starts, arguments, _, constants = self._factors.graph
        total = Expansion({ONE: function.constant} if function.constant else {})
        for atom, weight in function.weights.items():
            if (node := atom - self._n) < 0:
                total.affine[atom] = weight
                continue
            operation = operations[node]
            exponent = constants[node] if operation == _POWER else None
            first, last = arguments[starts[node]], arguments[starts[node + 1] - 1]
            if operation == _PRODUCT or exponent == 2:
                total.add_product(weight, self._affine(first), self._affine(last))
            elif is_under_root:
                raise NotConicError
            elif operation == _SQRT or exponent == 0.5:
                inside = self._factors.expanded({first: 1.0})
                total.roots.append((weight, self.expand(inside, is_under_root=True)))
            elif operation == _ABS:
                total.roots.append((weight, square := Expansion({})))
                square.add_product(1.0, self._affine(first), self._affine(first))
            else:
                raise NotConicError
        return total

    def _affine(self, node: int) -> Affine:
        if node not in self._known:
            weights, constant = self._factors.expanded({node: 1.0})
            if max(weights, default=0) >= self._n:
                raise NotConicError
            self._known[node] = weights | {ONE: constant} if constant else weights
        return self._known[node]

    def sign(self, function: Affine) -> int:
        """Return 1 or -1 if the bounds or a Constraint keep it from the other sign, and else 0."""
        weights = {j: weight for j, weight in function.items() if j != ONE}
        return self._factors.sign(Sum(weights, function.get(ONE, 0.0)))
