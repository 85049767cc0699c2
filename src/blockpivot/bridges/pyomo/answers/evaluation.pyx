"""Evaluate a user's expressions at a point, sharing no code with the reader.

Pyomo's `value` needs the point loaded into the model, is many times slower, and does not say how
much of its result is rounding. Sums and products here carry their rounding errors along (Ogita,
Rump and Oishi, 2005), so that x**2 - 2*c*x + c**2 keeps its digits when c is large.
"""

import numpy as np
from pyomo.common.numeric_types import native_types, value
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational

cimport numpy as cnp
from cpython.object cimport PyObject_TypeCheck, PyTypeObject
from libc.math cimport INFINITY, NAN, fabs, fma, fmax, isfinite, isinf, isnan, pow

from blockpivot.models.kernels.memory cimport doubles_of, new_vector
from blockpivot.models.nonlinear.measures cimport lesser
from blockpivot.models.verification.row_system cimport sized_vector

cnp.import_array()

cdef object PARAM = ParamData, VAR = VarData, MONOMIAL = numeric.MonomialTermExpression
cdef object LINEAR = numeric.LinearExpression, SUM = numeric.SumExpression
cdef object PRODUCT = numeric.ProductExpression, POWER = numeric.PowExpression
cdef object NEGATION = numeric.NegationExpression, DIVISION = numeric.DivisionExpression
cdef object FUNCTION = numeric.UnaryFunctionExpression
cdef object CHOICE = numeric.Expr_ifExpression, CALL = numeric.ExternalFunctionExpression
cdef object INEQUALITY = relational.InequalityExpression, RANGE = relational.RangedExpression
cdef object EQUALITY = relational.EqualityExpression
cdef object UNDEFINED = (ArithmeticError, TypeError, ValueError)

# Nodes below this depth are remembered, or shared ones could take exponential time.
cdef int REMEMBERED = 4
# Below this one the recursion gives way to a loop, so that any thread's stack is enough.
cdef int DEEPEST = 100
# The relative step by which a function's steepness is judged: the root of the machine precision.
cdef double NUDGE = 1.5e-8
# A reader may multiply a product out. This share of the expanded terms covers that rounding.
cdef double EXPANDED_SHARE = 1e-3
# Pyomo computes with a float32 in single precision, whose rounding is this much larger.
cdef double SINGLE_ROUNDING = 2.0**29

ctypedef struct Number:
    double value  # as plain floating point gives it
    double lost  # what rounding has taken from `value`
    double terms  # the size to which any evaluation's rounding is proportional
    double slope  # the derivative along the direction; NaN beyond polynomials
    double reach  # the same, without any cancellation; 0 for a constant


cdef inline Number constant(double number) noexcept:
    return Number(number, 0, fabs(number), 0, 0)


cdef inline Number negated(Number a) noexcept:
    return Number(-a.value, -a.lost, a.terms, -a.slope, a.reach)


cdef inline Number added(Number a, Number b) noexcept:
    cdef double total = a.value + b.value, part = total - a.value
    cdef double lost = (a.value - (total - part)) + (b.value - part) + (a.lost + b.lost)
    return Number(total, lost, a.terms + b.terms, a.slope + b.slope, a.reach + b.reach)


cdef inline bint is_off(Number a) noexcept:
    return a.value == 0 and a.reach == 0


cdef inline Number multiplied(Number a, Number b) noexcept:
    if is_off(a) and not isfinite(b.terms + b.slope) or is_off(b) and not isfinite(
        a.terms + a.slope
    ):
        return constant(0)  # a zero switches off even what is undefined
    cdef double product = a.value * b.value
    return Number(
        product,
        fma(a.value, b.value, -product) + a.value * b.lost + a.lost * (b.value + b.lost),
        fabs(a.value) * b.terms + a.terms * fabs(b.value) + EXPANDED_SHARE * a.terms * b.terms,
        a.value * b.slope + a.slope * b.value,
        (a.terms * b.reach if a.terms and b.reach else 0)
        + (a.reach * b.terms if a.reach and b.terms else 0)
        # The product of two variables at zero is flat, but it is no constant.
        + (NUDGE * a.reach * b.reach if a.reach and b.reach else 0),
    )


cdef inline Number inverted(Number a) noexcept:
    if not isfinite(a.value):
        return constant(1 / a.value)
    cdef double inverse = 1 / a.value, steepness = inverse * inverse
    cdef double lost = (fma(-inverse, a.value, 1) - inverse * a.lost) * inverse
    return Number(inverse, lost, steepness * a.terms, NAN if a.reach else 0, steepness * a.reach)


cdef inline double accurate(Number a) noexcept:
    return a.value + a.lost if isfinite(a.lost) else a.value


cdef inline bint is_a(node, kind) noexcept:
    """Unlike `isinstance`, this does not look up `__class__` after a miss."""
    return PyObject_TypeCheck(node, <PyTypeObject*> kind)


cdef inline bint is_common(kind) noexcept:
    return (
        kind is LINEAR or kind is SUM or kind is PRODUCT or kind is POWER or kind is FUNCTION
        or kind is NEGATION or kind is DIVISION
    )


cdef double applied(node, list arguments) except? -1:
    try:
        return float(node._apply_operation(arguments))
    except UNDEFINED:
        return NAN


cdef double applied_to_two(node, double first, double second) except? -1:
    """Apply a power, or a function of the first argument, without Pyomo's layers of calls."""
    cdef double power
    if type(node) is POWER:
        power = pow(first, second)
        return power if isfinite(power) else applied(node, [first, second])
    try:
        return float(node._fcn(first))
    except UNDEFINED:
        return NAN


cdef Number common_function(node, Number a, Number b) except *:
    """Do as `ExpressionEvaluator.function` does, for a power or a function of a alone."""
    cdef Number found = constant(applied_to_two(node, a.value, b.value)), part
    cdef double step, below, above
    cdef int k
    for k in range(2):
        part = b if k else a
        step = nudge(part)
        if not 0 < step < INFINITY:
            found.reach += part.reach
            continue
        below = applied_to_two(node, a.value - (1 - k) * step, b.value - k * step)
        above = applied_to_two(node, a.value + (1 - k) * step, b.value + k * step)
        pass_on(part, (below - found.value) / step, (above - found.value) / step, &found)
    found.slope = NAN if found.reach else 0
    return found


cdef inline double nudge(Number part) noexcept:
    return NUDGE * (part.terms or part.reach)


cdef inline void pass_on(Number part, double down, double up, Number* found) noexcept:
    """Add an argument's terms, times the steeper of the node's slopes on its two sides."""
    cdef double steepness = fmax(fmax(0, fabs(down)), fabs(up))
    found.terms += steepness * part.terms
    found.reach += fmax(steepness, NUDGE) * part.reach


cdef class Remembered:
    cdef Number number
    cdef object node  # so that its id is not reused


cdef class ExpressionEvaluator:
    """The values of expressions where `variables` are `x`, and their slopes along `direction`.

    `given` holds, by id, what stands in for a Param, a fixed Var or a named Expression's body.
    """

    cdef dict places, given, known
    cdef object x, direction

    def __init__(self, list variables, x, direction, dict given):
        self.places = {<size_t> <void*> variable: k for k, variable in enumerate(variables)}
        self.x, self.direction = sized_vector(x, len(x)), sized_vector(direction, len(x))
        if len(x) < len(variables):
            raise ValueError("the point has fewer entries than there are variables")
        self.given, self.known = given, {}

    def gaps(self, list expressions):
        """Return five rows: the room above the lower limit and below the upper one, and the
        terms, slope and reach. The first is the value of an expression that is no relation."""
        result = np.empty((5, len(expressions)))
        cdef double* table = doubles_of(result)
        cdef Number below, above, body
        cdef Py_ssize_t k, count = len(expressions)
        for k, node in enumerate(expressions):
            kind, above = type(node), constant(INFINITY)
            if kind is RANGE:
                lower, middle, upper = node.args
                body = self.number(middle, 0)
                below = added(body, negated(self.limit(lower, -INFINITY)))
                above = added(self.limit(upper, INFINITY), negated(body))
            elif kind is EQUALITY or is_a(node, INEQUALITY):
                small, large = node._l_arg, node._r_arg
                below = added(self.number(large, 0), negated(self.number(small, 0)))
                if kind is EQUALITY:
                    above = negated(below)
            else:
                below = self.number(node, 0)
            body = above if above.value < below.value else below
            table[k], table[count + k] = accurate(below), accurate(above)
            table[2 * count + k], table[3 * count + k] = body.terms, body.slope
            table[4 * count + k] = body.reach
        return result

    def bounds(self, list variables):
        """Return the lower and the upper bounds; NaN for a variable that is not continuous."""
        result = np.empty((2, len(variables)))
        cdef double* lowest = doubles_of(result)
        cdef double* highest = lowest + len(variables)
        cdef double start = 0, end = 0
        cdef Py_ssize_t k
        domain = None
        for k, variable in enumerate(variables):
            if variable._domain is not domain:
                domain = variable._domain
                lower, upper = (NAN, NAN) if domain.isdiscrete() else domain.bounds()
                start, end = self.limit(lower, -INFINITY).value, self.limit(upper, INFINITY).value
            lowest[k] = max(start, self.limit(variable._lb, -INFINITY).value)
            highest[k] = min(end, self.limit(variable._ub, INFINITY).value)
        return result

    cdef Number limit(self, node, double absent) except *:
        return constant(absent) if node is None else self.number(node, 0)

    cdef Number number(self, node, int depth) except *:
        kind = type(node)
        if kind is float or kind is int:
            return constant(node)
        if kind is VAR:
            return self.variable(node)
        if kind is MONOMIAL:
            return multiplied(self.number(node._l_arg, depth + 1), self.variable(node._r_arg))
        if kind is PARAM:
            return self.datum(node, node._value)
        if is_common(kind):
            if depth < REMEMBERED:
                return self.combined(node, depth + 1)
        elif kind in native_types:
            return self.datum(node, node)
        elif not node.is_expression_type():
            if node.is_variable_type():
                return self.variable(node)
            return self.datum(node, value(node, exception=False))
        elif depth < REMEMBERED and not node.is_named_expression_type():
            return self.combined(node, depth + 1)
        key = <size_t> <void*> node
        if key not in self.known:
            if depth < DEEPEST:
                self.remember(node, depth + 1)
            else:
                self.remember_upwards(node)
        return (<Remembered> self.known[key]).number

    cdef int remember(self, node, int depth) except -1:
        cdef Remembered found = Remembered.__new__(Remembered)
        found.number, found.node = self.combined(node, depth), node
        self.known[<size_t> <void*> node] = found
        return 0

    cdef int remember_upwards(self, root) except -1:
        cdef list pending = [(root, iter(root.args))]
        # Bounded: each node of the expression is visited once.
        while pending:
            node, children = pending[len(pending) - 1]
            for child in children:
                if type(child) in native_types or <size_t> <void*> child in self.known:
                    continue
                if child.is_expression_type():
                    pending.append((child, iter(child.args)))
                    break
            else:
                pending.pop()
                self.remember(node, REMEMBERED)
        return 0

    cdef Number variable(self, node) except *:
        place = self.places.get(<size_t> <void*> node)
        if place is None:
            return self.datum(node, node.value) if node.fixed else Number(NAN, 0, NAN, NAN, NAN)
        cdef double x = doubles_of(self.x)[<Py_ssize_t> place]
        cdef double step = doubles_of(self.direction)[<Py_ssize_t> place]
        return Number(x, 0, fabs(x), step, fabs(step))

    cdef Number datum(self, node, number) except *:
        if self.given:
            number = self.given.get(<size_t> <void*> node, number)
        if isinstance(number, float):
            return constant(number)
        cdef Number found
        try:
            found = constant(float(number))
        except UNDEFINED:
            return constant(NAN)
        if type(number) is np.float32:
            found.terms *= SINGLE_ROUNDING
        return found

    cdef Number combined(self, node, int depth) except *:
        cdef Number a, b
        cdef Py_ssize_t k
        if type(node) is FUNCTION:
            return common_function(node, self.number(node._arg, depth), constant(0))
        if is_a(node, SUM):
            a = constant(0)
            terms = node._args  # a longer sum may share this list
            for k in range(<Py_ssize_t> node._nargs):
                a = added(a, self.number(terms[k], depth))
            return a
        if is_a(node, PRODUCT):
            return multiplied(self.number(node._l_arg, depth), self.number(node._r_arg, depth))
        if is_a(node, POWER):
            a, b = self.number(node._l_arg, depth), self.number(node._r_arg, depth)
            if b.reach == 0 and b.value in (0, 1, 2):
                return multiplied(a, a) if b.value == 2 else a if b.value == 1 else constant(1)
            if type(node) is POWER:
                return common_function(node, a, b)
        elif is_a(node, NEGATION):
            return negated(self.number(node._arg, depth))
        elif is_a(node, DIVISION):
            a, b = self.number(node._l_arg, depth), self.number(node._r_arg, depth)
            return as_quotient(multiplied(a, inverted(b)), a.value / b.value)
        elif isinstance(node, CHOICE):
            condition, then, otherwise = node.args
            return self.number(then if self.number(condition, depth).value else otherwise, depth)
        elif isinstance(node, CALL):
            return self.called(node, depth)
        elif node.is_named_expression_type():
            return self.number(self.given.get(<size_t> <void*> node, node.expr), depth)
        return self.function(node, depth)

    cdef Number function(self, node, int depth) except *:
        """Apply any other node, and pass on each argument's terms times the node's steepness."""
        cdef list parts = [self.number(argument, depth) for argument in node.args]
        cdef list arguments = [each["value"] for each in parts]
        cdef Number found = constant(applied(node, arguments)), part
        cdef double step, below, above
        for k, part in enumerate(parts):
            step = nudge(part)
            if not 0 < step < INFINITY:
                found.reach += part.reach
                continue
            arguments[k] = part.value - step
            below = applied(node, arguments)
            arguments[k] = part.value + step
            above = applied(node, arguments)
            arguments[k] = part.value
            pass_on(part, (below - found.value) / step, (above - found.value) / step, &found)
        found.slope = NAN if found.reach else 0
        return found

    cdef Number called(self, node, int depth) except *:
        """Ask an ExternalFunction once, and at the point only: its steepness stays unknown."""
        cdef list arguments = []
        cdef Number part
        cdef bint varies = False
        for argument in node.args:
            part = self.number(argument, depth)
            varies |= part.reach != 0
            own = value(argument, exception=False) if part.reach == 0 else None
            is_own = own is not None and (own == part.value or not isinstance(own, (int, float)))
            arguments.append(own if is_own else part.value)
        part = constant(applied(node, arguments))
        return Number(part.value, 0, part.terms, NAN, INFINITY) if varies else part


cdef inline Number as_quotient(Number product, double quotient) noexcept:
    """Give a * (1 / b) the plain value of a / b, on which a comparison above it may turn."""
    if isfinite(quotient):
        product.value, product.lost = quotient, product.lost + (product.value - quotient)
    return product


include "comparison.pxi"
