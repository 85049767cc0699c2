# The walk that splits an expression into the terms of an affine row. affine.py makes the matrix.


cdef class RowWalker:
    """Collects rows as flat lists of terms. A constant is a term whose variable is None.

    With a `graph`, any other term is put on it, and `terms[node]` stands in for a variable. A
    subclass defines `add_unwalked(expression)`, for a row that is too deep or seems not affine.
    """

    cdef readonly GraphWalker graph
    cdef readonly Inputs inputs
    cdef readonly list variables, coefficients, owners
    cdef readonly list ends, input_ends  # of each row, among the terms and among the inputs
    cdef readonly object terms, owner  # the second is the component that was read last
    cdef dict named, fixed

    def __init__(self, evaluate, GraphWalker graph, terms):
        self.inputs, self.graph, self.terms = Inputs(evaluate), graph, terms
        self.variables, self.coefficients, self.owners = [], [], []
        self.ends, self.input_ends = [0], [0]
        self.named, self.fixed = {}, {}

    cpdef Py_ssize_t add_row(self, owner, plus, minus=None) except -1:
        """Add the row ``plus - minus`` of a component, and return its number.

        Raises NotAffineError, and adds nothing, if the row is not affine.
        """
        cdef Py_ssize_t start = self.ends[len(self.owners)]
        self.owner = owner
        self.inputs.step()
        try:
            self._walk(plus, 1, 0)
            if minus is not None:
                self._walk(minus, -1, 0)
        except (NotAffineError, RecursionError):
            del self.variables[start:], self.coefficients[start:]
            self.add_unwalked(plus if minus is None else plus - minus)
        self.ends.append(len(self.variables))
        self.input_ends.append(len(self.inputs.seen))
        self.owners.append(owner)
        return len(self.owners) - 1

    cpdef int add_nonlinear_term(self, expression, double scale) except -1:
        """Append an expression as one term, or raise NotAffineError if there is no graph."""
        if self.graph is None:
            raise NotAffineError
        try:
            node = self.graph.add(expression)
        except UnsupportedError as error:
            raise ModelError(
                f"'{self.owner.name}' applies {error} to a variable, which has no derivative"
            ) from None
        if not self.graph.is_finite:
            raise not_finite(self.owner)
        if varies(node):
            return self._append(self.terms[node], scale)
        self.inputs.distrust()
        return self.extend([(None, node), *self.mentions(expression)], scale)

    cpdef int extend(self, list terms, double scale) except -1:
        for variable, coefficient in terms:
            self._append(variable, scale * <double> coefficient)
        return 0

    cpdef list mentions(self, expression):
        """Return a zero term for each variable, so that it is checked and loaded like others."""
        if is_data(expression):
            return [(None, 0 * self.inputs.evaluate(expression))]
        if type(expression) is VAR or expression.is_variable_type():
            return [(expression, 0.0)]
        return [(variable, 0.0) for variable in identify_variables(expression)]

    cpdef double factor(self, node) except? -1:
        """Return the value of a constant part, and note what it depends on."""
        if is_data(node):
            return self.inputs.number(node)
        self.inputs.distrust()
        self.extend(self.mentions(node), 1)
        if type(node) is VAR and type(node._value) is float:
            return node._value
        return self.inputs.evaluate(node)

    cdef object branch(self, choice):
        """Return what an Expr_if with a constant condition stands for."""
        condition, then, otherwise = choice.args
        cdef double holds = self.factor(condition)
        self.inputs.distrust()
        self.extend([(variable, 0.0) for variable in identify_variables(choice)], 1)
        return NAN if isnan(holds) else then if holds else otherwise

    cdef bint is_constant(self, node) except -1:
        return is_fixed(node, self.fixed, 0)

    cdef int _append(self, variable, double coefficient) except -1:
        self.variables.append(variable)
        self.coefficients.append(coefficient)
        return 0

    cdef int _walk(self, node, double scale, int depth) except -1:
        """Append the terms of ``scale * node`` to the row that is being read."""
        kind = type(node)
        if kind is VAR:
            return self._append(node, scale)
        if depth == DEEPEST:
            raise RecursionError
        depth += 1
        if is_sum(kind):
            for term in self._take_linear(node, scale):
                self._walk(term, scale, depth)
            return 0
        if is_data(node):
            return self._append(None, scale * self.inputs.number(node))
        if kind is MONOMIAL or kind is PRODUCT:
            left, right = node._l_arg, node._r_arg
            if is_data(left) or (not is_data(right) and self.is_constant(left)):
                return self._walk_scaled(right, scale * self.factor(left), depth)
            if self.is_constant(right):
                return self._walk_scaled(left, scale * self.factor(right), depth)
            return self.add_nonlinear_term(node, scale)
        if kind is NEGATION:
            return self._walk(node._arg, -scale, depth)
        if kind is DIVISION and self.is_constant(node._r_arg):
            return self._walk(node._l_arg, scale / _or_nan(self.factor(node._r_arg)), depth)
        if not is_common_operation(kind):
            if node.is_variable_type():
                return self._append(node, scale)
            if node.is_named_expression_type():
                return self.extend(self._named_terms(node, depth), scale)
            if kind is CHOICE and self.is_constant(node.args[0]):
                return self._walk(self.branch(node), scale, depth)
        if self.graph is None and self.is_constant(node) and _holds_only_fixed(node):
            return self._append(None, scale * self.factor(node))
        return self.add_nonlinear_term(node, scale)

    cdef int _walk_scaled(self, node, double scale, int depth) except -1:
        """Walk a factor, unless a Param that is zero switches it off: it may then be nonlinear."""
        if isinf(scale) and self.is_constant(node):  # inf * (1 - on) must not become inf - inf
            return self._append(None, scale * self.factor(node))
        if scale != 0:
            return self._walk(node, scale, depth)
        self.inputs.distrust()
        return self.extend(self.mentions(node), 1)

    cdef list _take_linear(self, node, double scale):
        """Append the terms c*x, x and c of a sum, and return the other terms."""
        cdef list others = []
        for term in terms_of_sum(node):
            self.inputs.step()
            kind = type(term)
            if kind is MONOMIAL:
                self._append(term._r_arg, scale * self.inputs.number(term._l_arg))
            elif kind is VAR:
                self._append(term, scale)
            elif kind is float:
                self._append(None, scale * <double> term)
            else:
                others.append(term)
        return others

    cdef list _named_terms(self, node, int depth):
        """Return a named Expression's terms, merged so that nesting does not multiply them."""
        cdef list sources = self.inputs.sources, seen = self.inputs.seen
        cdef Py_ssize_t k, start = len(self.variables), first = len(seen)
        cdef dict used, merged
        if identity(node) not in self.named:
            self._walk(self.inputs.body(node), 1, depth)
            used = {identity(sources[k]): (sources[k], seen[k]) for k in range(first, len(seen))}
            merged = {}
            for k in range(start, len(self.variables)):
                variable, coefficient = self.variables[k], self.coefficients[k]
                earlier = merged.get(identity(variable))
                total = coefficient + (earlier[1] if earlier else 0.0)
                merged[identity(variable)] = variable, total
            del sources[first:], seen[first:], self.variables[start:], self.coefficients[start:]
            self.named[identity(node)] = list(merged.values()), list(used.values())
        own_terms, inputs = self.named[identity(node)]
        for source, was in inputs:
            sources.append(source)
            seen.append(was)
        return own_terms


cdef inline double _or_nan(double divisor) noexcept:
    return divisor if divisor != 0 else NAN


cdef bint _holds_only_fixed(expression) except -1:
    return next(identify_variables(expression, include_fixed=False), None) is None
