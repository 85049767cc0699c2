# What the walkers ask about a Pyomo node. The common classes are answered without a Python call.

cdef object PARAM = ParamData, SCALAR_PARAM = ScalarParam, VAR = VarData, SCALAR_VAR = ScalarVar
cdef object SUM = numeric.SumExpression, LINEAR = numeric.LinearExpression
cdef object PRODUCT = numeric.ProductExpression, MONOMIAL = numeric.MonomialTermExpression
cdef object DIVISION = numeric.DivisionExpression, POWER = numeric.PowExpression
cdef object NEGATION = numeric.NegationExpression, FUNCTION = numeric.UnaryFunctionExpression
cdef object ABSOLUTE = numeric.AbsExpression
cdef object CHOICE = numeric.Expr_ifExpression, CALL = numeric.ExternalFunctionExpression

cdef enum:
    # Nodes below this depth are remembered, or shared ones could take exponential time.
    REMEMBERED = 3
    # Below this one, recursion gives way to a loop, so that any thread's stack is enough.
    DEEPEST = 300


cdef inline bint is_sum(kind) noexcept:
    return kind is SUM or kind is LINEAR


cdef inline bint is_binary(kind) noexcept:
    return kind is PRODUCT or kind is MONOMIAL or kind is POWER or kind is DIVISION


cdef inline bint is_unary(kind) noexcept:
    return kind is NEGATION or kind is FUNCTION


cdef inline bint is_common_operation(kind) noexcept:
    return is_sum(kind) or is_binary(kind) or is_unary(kind)


cdef inline object identity(node):
    return <size_t> <void*> node


cdef inline object terms_of_sum(node):
    """Return `node.args` without a copy, unless a longer sum shares the list."""
    terms = node._args
    return terms if len(terms) == node._nargs else node.args


cdef object arguments_of(node):
    if is_sum(type(node)):
        return terms_of_sum(node)
    if is_binary(type(node)):
        return node._l_arg, node._r_arg
    return (node._arg,) if is_unary(type(node)) else node.args


cdef inline bint is_literal(node) noexcept:
    return type(node) is float or type(node) is int


cpdef bint is_data(node) except -1:
    """Tell whether an expression is made of numbers and Params alone."""
    kind = type(node)
    if kind is float or kind is int or kind is PARAM or kind is SCALAR_PARAM:
        return True
    if kind is VAR or kind is SCALAR_VAR or is_common_operation(kind):
        return False
    return kind in native_types or not node.is_potentially_variable()


cpdef bint is_constant(node) except -1:
    """Tell whether an expression is data, or is fixed along with its variables."""
    return is_fixed(node, {}, 0)


cdef bint is_fixed(node, dict known, int depth) except -1:
    """Answer as Pyomo's `is_fixed` does, but stop at the first unfixed term of a sum."""
    if type(node) is VAR:
        return node._fixed
    if is_data(node):
        return True
    if not (is_common_operation(type(node)) or node.is_expression_type()):
        return node.is_fixed()
    if depth < REMEMBERED:
        return _follows_as_fixed(node, known, depth + 1)
    key = identity(node)
    if key not in known:
        if depth < DEEPEST:
            # The node is kept too, so that its id is not reused.
            known[key] = _follows_as_fixed(node, known, depth + 1), node
        else:
            _find_fixed_upwards(node, known)
    return known[key][0]


cdef bint _follows_as_fixed(node, dict known, int depth) except -1:
    cdef bint left, right
    kind = type(node)
    if kind is PRODUCT or kind is MONOMIAL or kind is POWER:
        left, right = is_fixed(node._l_arg, known, depth), is_fixed(node._r_arg, known, depth)
        if left == right:
            return left
        if left:
            return kind is not POWER and _is_zero(node._l_arg)
        return _is_zero(node._r_arg)
    if not is_common_operation(kind):
        return node._is_fixed([is_fixed(argument, known, depth) for argument in node.args])
    for argument in arguments_of(node):
        if not is_fixed(argument, known, depth):
            return False
    return True


cdef int _find_fixed_upwards(root, dict known) except -1:
    cdef list pending = [(root, iter(root.args))]
    # Bounded: each node of the expression is visited once.
    while pending:
        node, children = pending[len(pending) - 1]
        for child in children:
            if not (is_data(child) or identity(child) in known) and child.is_expression_type():
                pending.append((child, iter(child.args)))
                break
        else:
            pending.pop()
            known[identity(node)] = _follows_as_fixed(node, known, REMEMBERED), node
    return 0


cdef bint _is_zero(node) except -1:
    if is_literal(node):
        return node == 0
    return pyomo_value(node, exception=False) == 0


cdef inline bint is_fixed_variable(variable) except -1:
    return variable._fixed if type(variable) is VAR else variable.fixed
