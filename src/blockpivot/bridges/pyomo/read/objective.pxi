# The walk that splits an objective into weighted products. objective.py makes the arrays.


cdef class ObjectiveWalker:
    """Splits an objective into its terms, and gives their factors to a `RowWalker`.

    A subclass defines `add_expanded(node, weight)`, for a term that is no product of affine rows.
    """

    cdef readonly object objective
    cdef readonly RowWalker reader
    cdef readonly Py_ssize_t one  # the row of the constant 1
    cdef readonly list products  # flat: the left row, the right row and the weight of each
    # Products of two plain variables can number millions, and get their rows in bulk.
    cdef readonly list firsts, seconds, weights

    def __init__(self, objective, RowWalker reader):
        self.objective, self.reader, self.one = objective, reader, reader.add_row(objective, 1.0)
        self.products, self.firsts, self.seconds, self.weights = [], [], [], []

    def read(self, expression):
        """Split an expression into weighted terms, through sums, signs and constant factors."""
        cdef list pending = [(expression, 1.0)]
        cdef double weight
        # Bounded: each turn goes further down the expression.
        while pending:
            node, weight = pending.pop()
            self.reader.inputs.step()
            if type(node) is SUM:
                for term in reversed(self._take_products(node, weight)):
                    pending.append((term, weight))
            elif weight == 0:  # a Param that is zero may switch off a nonlinear term
                self.reader.add_row(self.objective, PRODUCT((0, node)))
            else:
                inner = self._unwrap(node) or self._add_term(node, weight)
                if inner:
                    pending.append((inner[0], weight * <double> inner[1]))

    cdef list _take_products(self, node, double scale):
        """Append the terms c*x*y, c*x**2 and c*x of a sum, and return the other terms."""
        cdef list others = []
        for term in terms_of_sum(node):
            self.reader.inputs.step()
            coefficient, first, second = 1.0, None, None
            if type(term) is MONOMIAL:
                coefficient, first = term._l_arg, term._r_arg
            elif type(term) is PRODUCT:
                left, right = term._l_arg, term._r_arg
                if type(right) is VAR:
                    first, second = left, right
                    if type(left) is MONOMIAL:
                        coefficient, first = left._l_arg, left._r_arg
                elif type(right) is POWER and is_data(left):
                    base, exponent = right._l_arg, right._r_arg
                    if type(exponent) is int and exponent == 2:
                        coefficient, first, second = left, base, base
            if type(first) is not VAR:
                others.append(term)
                continue
            self.firsts.append(first)
            self.seconds.append(second)
            self.weights.append(scale * self.reader.inputs.number(coefficient))
        return others

    cdef tuple _unwrap(self, node):
        """Return what a name, a sign, a datum or a settled choice is round, and its factor."""
        cdef Inputs inputs = self.reader.inputs
        kind = type(node)
        if kind is PRODUCT:
            left, right = node._l_arg, node._r_arg
            if is_data(left):
                return right, inputs.number(left)
            return (left, inputs.number(right)) if is_data(right) else None
        if kind is NEGATION:
            return node._arg, -1.0
        if kind is DIVISION and is_data(node._r_arg):
            return node._l_arg, 1 / _or_nan(inputs.number(node._r_arg))
        if kind is VAR or is_common_operation(kind) or is_data(node):
            return None
        if kind is CHOICE and self.reader.is_constant(node.args[0]):
            return self.reader.branch(node), 1.0
        return (inputs.body(node), 1.0) if node.is_named_expression_type() else None

    cdef tuple _add_term(self, node, double weight):
        """Add a product of two affine factors, or return what is still to be read, and a factor."""
        cdef RowWalker reader = self.reader
        cdef Py_ssize_t left, right
        kind, owner = type(node), self.objective
        try:
            if kind is POWER and is_data(node._r_arg) and reader.inputs.number(node._r_arg) == 2:
                left = right = reader.add_row(owner, node._l_arg)
            elif kind is PRODUCT:
                left = reader.add_row(owner, node._l_arg)
                right = left if node._r_arg is node._l_arg else reader.add_row(owner, node._r_arg)
            else:
                left, right = reader.add_row(owner, node), self.one
        except NotAffineError:
            inner = self._without_fixed_factor(node)
            if inner is None:
                self.add_expanded(node, weight)
            return inner
        self.products.extend((left, right, weight))
        return None

    cdef tuple _without_fixed_factor(self, node):
        """Take off a weight made of fixed Vars, so that a square under it is not expanded."""
        cdef RowWalker reader = self.reader
        if type(node) is PRODUCT:
            if reader.is_constant(node._l_arg):
                return node._r_arg, reader.factor(node._l_arg)
            if reader.is_constant(node._r_arg):
                return node._l_arg, reader.factor(node._r_arg)
        elif type(node) is DIVISION and reader.is_constant(node._r_arg):
            return node._l_arg, 1 / _or_nan(reader.factor(node._r_arg))
        return None
