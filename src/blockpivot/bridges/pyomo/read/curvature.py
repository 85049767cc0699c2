"""Show from its form that an expression is convex in some variables, whatever the others are.

The rules are those of disciplined convex programming (Grant, Boyd and Ye, 2006), with signs from
the variables' bounds. Beyond them, a sum's quadratic terms are judged together, and products of
powers are known, such as Cobb and Douglas's. What they cannot show may still be convex.
"""

from collections.abc import Iterable, Iterator
from math import inf
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.common.errors import InfeasibleConstraintException, IntervalException
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr.compare import compare_expressions
from pyomo.core.expr.numvalue import is_fixed, polynomial_degree, value
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn

from blockpivot.models.problems import QP
from blockpivot.models.tolerances import ROUNDING
from blockpivot.solvers.core.convexity import is_convex
from blockpivot.solvers.core.stopping import check_deadline

Powers = list[tuple[Any, float]]
"""A product, as its bases and their exponents."""

# The increasing functions that are convex (1) or concave (-1).
_INCREASING = {"exp": 1, "log": -1, "log10": -1}


class Curvature:
    """Judges expressions as functions of the `own` variables. A `sign` of -1 asks for concavity."""

    def __init__(self, own: Iterable[Any]) -> None:
        self._columns = {id(variable): j for j, variable in enumerate(own)}

    def is_convex(self, expression: Any, sign: int = 1) -> bool:
        """Tell whether sign * expression is shown to be convex."""
        quadratic = []
        for weight, term in _terms(expression, sign):
            degree = polynomial_degree(term)
            if degree == 2:
                quadratic.append(weight * term)
            elif degree not in (0, 1) and not self._product(_powers(term, 1), _sign_of(weight)):
                return False
        return not quadratic or self._quadratic(sum(quadratic))

    def _is_affine(self, expression: Any) -> bool:
        return self.is_convex(expression) and self.is_convex(expression, -1)

    def _varies(self, expression: Any) -> bool:
        return any(id(each) in self._columns for each in identify_variables(expression))

    def _quadratic(self, expression: Any) -> bool:
        form, columns = generate_standard_repn(expression), self._columns
        entries = [
            (columns[id(first)], columns[id(second)], weight)
            for (first, second), weight in zip(
                form.quadratic_vars, form.quadratic_coefs, strict=True
            )
            if id(first) in columns and id(second) in columns
        ]
        if not entries:
            return True
        i, j, weights = zip(*entries, strict=True)
        used, places = np.unique(i + j, return_inverse=True)
        half = sp.csr_array((weights, np.split(places, 2)), (len(used),) * 2, dtype=float)
        return is_convex(QP(half + half.T, np.zeros(len(used))))

    def _product(self, powers: Powers, sign: int) -> bool:
        """Judge a product. Its factors without own variables matter only by their sign."""
        check_deadline()
        varying: dict[int, tuple[Any, float]] = {}
        for base, exponent in powers:
            if self._varies(base):
                varying[id(base)] = base, exponent + varying.get(id(base), (None, 0))[1]
        factors, signs = (
            [(base, exponent) for base, exponent in varying.values() if exponent],
            {sign},
        )
        if not factors:
            return True
        for base, exponent in powers:
            if id(base) not in varying and exponent % 2 == 1:
                signs = {each * other for each in signs for other in _signs(base)}
        return all(self._varying_product(factors, each) for each in signs)

    def _varying_product(self, factors: Powers, sign: int) -> bool:
        if len(factors) == 1:
            base, exponent = factors[0]
            if 0 < exponent < 1 and isinstance(base, numeric.ProductExpression):
                inner = [(each, exponent * power) for each, power in _powers(base, 1)]
                if all(_signs(each) <= {1} for each, _ in inner):
                    return self._product(inner, sign)
            return self._function(base, sign) if exponent == 1 else self._power(*factors[0], sign)
        exponents = np.array([exponent for _, exponent in factors])
        is_mean = (exponents > 0).all() and exponents.sum() <= 1 + ROUNDING
        if is_mean if sign < 0 else (exponents < 0).all():
            return all(_is_nonnegative(*f) and self.is_convex(f[0], -1) for f in factors)
        if (argument := _entropy_argument(factors)) is not None:
            return sign > 0 and self._is_affine(argument)
        for k, (base, exponent) in enumerate(factors):
            if exponent == 1 and isinstance(base, numeric.SumExpression):
                rest = factors[:k] + factors[k + 1 :]
                return all(self._product(rest + _powers(term, 1), sign) for term in base.args)
        return False

    def _power(self, base: Any, exponent: float, sign: int) -> bool:
        if 0 < exponent < 1:
            return sign < 0 and self.is_convex(base, -1)
        if exponent < 0:
            return sign > 0 and _is_nonnegative(base, exponent) and self.is_convex(base, -1)
        if sign > 0 and _signs(base) <= {1}:
            return self.is_convex(base)
        return sign > 0 and exponent % 2 != 1 and self._is_affine(base)

    def _function(self, node: Any, sign: int) -> bool:
        if node.is_variable_type():
            return True
        if isinstance(node, numeric.SumExpression):
            return self.is_convex(node, sign)
        if isinstance(node, numeric.PowExpression):
            base, exponent = node.args
            is_exponential = not self._varies(base) and _signs(base) == {1}
            return sign > 0 and is_exponential and self._is_affine(exponent)
        if _name(node) == "cosh":
            return sign > 0 and self._is_affine(node.args[0])
        return _INCREASING.get(_name(node)) == sign and self.is_convex(node.args[0], sign)


def _terms(node: Any, weight: float) -> Iterator[tuple[float, Any]]:
    """Yield the terms of a sum with their weights, through any constant factors."""
    if not weight or is_fixed(node):
        return
    if node.is_named_expression_type() or isinstance(node, numeric.SumExpression):
        for term in node.args:
            yield from _terms(term, weight)
    elif isinstance(node, numeric.NegationExpression):
        yield from _terms(node.args[0], -weight)
    elif isinstance(node, numeric.ProductExpression) and any(map(is_fixed, node.args)):
        constant, other = node.args if is_fixed(node.args[0]) else node.args[::-1]
        yield from _terms(other, weight * value(constant))
    else:
        yield weight, node


def _powers(node: Any, exponent: int) -> Powers:
    """Return the factors of a whole power. A root stays whole, as its factors may be negative."""
    if is_fixed(node):
        return [(value(node), exponent)]
    if node.is_named_expression_type():
        return _powers(node.expr, exponent)
    if isinstance(node, numeric.NegationExpression):
        return [(-1, exponent), *_powers(node.args[0], exponent)]
    if isinstance(node, numeric.ProductExpression | numeric.DivisionExpression):
        second = -exponent if isinstance(node, numeric.DivisionExpression) else exponent
        return _powers(node.args[0], exponent) + _powers(node.args[1], second)
    if isinstance(node, numeric.PowExpression) and is_fixed(node.args[1]):
        base, power = node.args[0], value(node.args[1])
        return (
            _powers(base, exponent * int(power)) if power % 1 == 0 else [(base, exponent * power)]
        )
    return [(node.args[0], exponent / 2)] if _name(node) == "sqrt" else [(node, exponent)]


def _name(node: Any) -> str:
    return node.getname() if isinstance(node, numeric.UnaryFunctionExpression) else ""


def _entropy_argument(factors: Powers) -> Any:
    """Return a if the product is a * log(a), and None otherwise."""
    if [exponent for _, exponent in factors] == [1, 1]:
        for (first, _), (second, _) in (factors, factors[::-1]):
            if _name(second) == "log" and compare_expressions(first, second.args[0]):
                return first
    return None


def _is_nonnegative(base: Any, exponent: float) -> bool:
    """A fractional power has no value elsewhere."""
    return exponent % 1 != 0 or _signs(base) <= {1}


def _sign_of(number: float) -> int:
    return 1 if number > 0 else -1


def _signs(expression: Any) -> set[int]:
    """Return the signs that an expression may have within its variables' bounds."""
    from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr  # it is slow to import

    try:
        lower, upper = compute_bounds_on_expr(expression)
    except (InfeasibleConstraintException, IntervalException, KeyError):  # it lacks some functions
        lower = upper = None
    lower, upper = -inf if lower is None else lower, inf if upper is None else upper
    return {sign for sign, is_possible in ((-1, lower < 0), (1, upper > 0)) if is_possible}
