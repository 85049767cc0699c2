# The walk that puts expressions on a graph. graph.py adds the rare operations.

cdef int VARIABLE_NODE = Operation.VARIABLE, LINEAR_NODE = Operation.LINEAR
cdef int PRODUCT_NODE = Operation.PRODUCT, QUOTIENT_NODE = Operation.QUOTIENT
cdef int POWER_NODE = Operation.POWER, FIXED_POWER_NODE = Operation.FIXED_POWER
cdef dict FUNCTION_NODES = {
    each.name.lower(): int(each) for each in Operation if each >= Operation.EXP
}
# Leading terms that sum to less than this share of their sizes may cancel: far above rounding.
cdef double MAY_CANCEL = 1e-9
cdef object BUILD = object()  # on the walk's stack, above an operation and its number of arguments

cdef enum:  # in the place of a node
    LITERAL = -1
    DATUM = -2  # a number that Params or fixed variables may change
    UNKNOWN = -3


cdef struct Part:  # what an expression becomes: a node, or else a number
    int node
    double value


cdef inline bint varies(part) noexcept:
    return type(part) is int


cdef inline object _as_object(Part part):
    if part.node >= 0:
        return part.node
    return part.value


cdef inline Part _as_part(given) except *:
    return Part(given, 0) if varies(given) else Part(DATUM, given)


cdef class GraphWalker(Nodes):
    """Adds expressions to a graph, without recursion, and each shared part once.

    In Python a node is known by its number, an int. A part without unfixed variables is folded into
    a float, so its type tells whether it varies. A subclass defines `build_other(node, parts)`.
    """

    cdef readonly object evaluate
    cdef readonly list variables, variable_nodes
    cdef readonly dict fixed_variables  # by id, as are the other dictionaries
    cdef readonly bint has_new_numbers  # whether the last `refresh` changed any
    cdef Numbering known  # the node for each Pyomo node that varies
    cdef dict known_constants
    cdef dict bodies  # each named Expression, with what it stood for
    cdef list kept  # so that no id is reused
    cdef list dependents  # how each node with data among its arguments was built
    cdef Part* parts  # a stack of the arguments that are ready
    cdef Py_ssize_t part_count, part_room

    def __init__(self, evaluate):
        self.evaluate, self.known, self.kept, self.dependents = evaluate, Numbering(), [], []
        self.variables, self.variable_nodes, self.fixed_variables = [], [], {}
        self.known_constants, self.bodies = {}, {}

    def __dealloc__(self):
        PyMem_Free(self.parts)

    cpdef object add(self, expression):
        """Add an expression, children first, and return its node or its constant value."""
        cdef list pending = [expression]
        cdef Py_ssize_t count
        cdef Part part
        self.part_count = 0
        self.kept.append(expression)
        # Bounded: each node of the expression is visited once.
        while pending:
            node = pending.pop()
            if node is BUILD:
                count = pending.pop()
                self.part_count -= count
                part = self._add_operation(pending.pop(), self.parts + self.part_count, count)
            else:
                part = self._ready(node)
            if part.node == UNKNOWN:
                _put_off(node, pending)
            else:
                self._push(part)
        return _as_object(self.parts[0])

    def refresh(self):
        """Take the present values of Params and fixed variables, if they change only numbers.

        If that returns False, the graph is spoilt.
        """
        for variable in self.variables:
            if is_fixed_variable(variable):
                return False
        for variable in self.fixed_variables.values():
            if not is_fixed_variable(variable):
                return False
        for named, body in self.bodies.values():
            if named.args[0] is not body:
                return False
        self.known_constants.clear()
        self.has_new_numbers = False
        cdef GraphWalker folder = type(self)(self.evaluate) if self.dependents else None
        cdef list parts, renewed
        cdef Py_ssize_t k
        for k, (node, children, parts, first, last, built) in enumerate(self.dependents):
            if k % STRIDE == STRIDE - 1:
                check_deadline()
            renewed = []
            for child, part in zip(children, parts):
                renewed.append(part if varies(part) or is_literal(child) else folder.add(child))
                if varies(renewed[len(renewed) - 1]) != varies(part):
                    return False
            if renewed != parts:
                self.has_new_numbers = True
                if not self._rebuild(node, renewed, first, last, built):
                    return False
                parts[:] = renewed
        return self.is_finite

    def node_of(self, int operation, list parts, double constant=0):
        """Add an operation without weights, and give each constant part a node of its own."""
        for node in [self._as_node(_as_part(part)) for part in parts]:
            self.link(node, 0)
        return self.close(operation, constant)

    def least_degree(self, expression):
        """Add an expression, and return its degree: infinite beyond polynomials, and 0 if unsure.

        Each node's leading coefficient is followed along one line, on which the variables have
        unrelated slopes. If that of a sum vanishes, its terms may cancel.
        """
        root = self.add(expression)
        if not (varies(root) and self.is_finite):
            return 0
        cdef Arena arena = Arena()
        cdef double* degrees = arena.doubles(self.size)
        cdef double* leadings = arena.doubles(self.size)
        cdef double degree, leading, size, term
        cdef Py_ssize_t v, p, k, first, last
        cdef int operation
        for v in range(self.size):
            operation, first, last = self.nodes[v].operation, self.start_of(v), self.nodes[v].end
            degree, leading, size = 0, 0, 0
            for p in range(first, last):
                degree = max(degree, degrees[self.links[p].argument])
            if operation == LINEAR_NODE:
                for p in range(first, last):
                    k = self.links[p].argument
                    term = self.links[p].weight * leadings[k] if degrees[k] == degree else 0
                    leading, size = leading + term, size + fabs(term)
            elif operation == PRODUCT_NODE:
                k, p = self.links[first].argument, self.links[first + 1].argument
                degree, leading = degrees[k] + degrees[p], leadings[k] * leadings[p]
            elif operation == FIXED_POWER_NODE and self.nodes[v].constant == 2:
                k = self.links[first].argument
                degree, leading = 2 * degree, leadings[k] * leadings[k]
            else:
                degree = 1 if operation == VARIABLE_NODE else INFINITY
                leading = 2 + sin(<double> v * v)
            if first < last and not fabs(leading) > MAY_CANCEL * size:
                return 0
            degrees[v], leadings[v] = degree, leading
        return degrees[<Py_ssize_t> root]

    cdef int _push(self, Part part) except -1:
        if self.part_count == self.part_room:
            self.parts = <Part*> grown(self.parts, &self.part_room, sizeof(Part))
        self.parts[self.part_count] = part
        self.part_count += 1
        return 0

    cdef Part _ready(self, node) except *:
        """Return the part for a leaf, or for a node that was added before; else UNKNOWN."""
        kind = type(node)
        if is_literal(node):
            return Part(LITERAL, node)
        cdef int number = self.known.get(node)
        if number >= 0:
            return Part(number, 0)
        if self.known_constants and identity(node) in self.known_constants:
            return Part(DATUM, self.known_constants[identity(node)])
        if is_common_operation(kind):
            return Part(UNKNOWN, 0)
        if kind is not VAR:
            if kind in native_types:
                is_number = kind in native_numeric_types or kind is bool or kind is np.bool_
                return Part(DATUM, float(node) if is_number else NAN)
            if is_data(node):
                return Part(DATUM, _number(node, self.evaluate))
            if not node.is_variable_type():
                return Part(UNKNOWN, 0)
        if is_fixed_variable(node):
            self.fixed_variables[identity(node)] = node
            return Part(DATUM, NAN if node.value is None else float(node.value))
        number = self.close(VARIABLE_NODE, 0)
        self.known.put(node, number)
        self.variables.append(node)
        self.variable_nodes.append(number)
        return Part(number, 0)

    cdef Part _add_operation(self, node, const Part* parts, Py_ssize_t count) except *:
        """Build an operation, and note what `refresh` needs to build it again."""
        cdef Py_ssize_t k, v, first = self.size
        cdef Part built = self._build(node, parts, count)
        if built.node < 0:
            self.known_constants[identity(node)] = built.value
            return Part(DATUM, built.value)
        self.known.put(node, built.node)
        for k in range(count):
            if parts[k].node == DATUM:
                given = tuple(arguments_of(node)), _as_list(parts, count)
                self.dependents.append((node, *given, first, self.size, built.node))
                for v in range(first, self.size):
                    self.nodes[v].has_data = True
                break
        return built

    cdef bint _rebuild(self, node, list parts, int first, int last, int built) except -1:
        """Build an operation anew. If it has the form of the nodes first:last, renew those."""
        cdef int v, p, argument, end = self.size, shift = end - first
        cdef int old = self.start_of(first), new = self.link_count
        self.part_count = 0
        for part in parts:
            self._push(_as_part(part))
        cdef int again = self._build(node, self.parts, len(parts)).node
        if (again - shift if again >= end else again) != built or self.size - end != last - first:
            return False
        for v in range(first, last):
            if self.nodes[v].operation != self.nodes[v + shift].operation:
                return False
            if self.nodes[v].end - old != self.nodes[v + shift].end - new:
                return False
            self.nodes[v].constant = self.nodes[v + shift].constant
        for p in range(self.link_count - new):
            argument = self.links[new + p].argument
            if self.links[old + p].argument != (argument - shift if argument >= end else argument):
                return False
            self.links[old + p].weight = self.links[new + p].weight
        self.size, self.link_count = end, new
        return True

    cdef Part _build(self, node, const Part* parts, Py_ssize_t count) except *:
        """Return the node or the value of an operation whose arguments are in the graph."""
        cdef Py_ssize_t k
        kind = type(node)
        if kind is CALL:
            return _as_part(self.build_other(node, _as_list(parts, count)))
        if not is_common_operation(kind) and node.is_named_expression_type():
            self.bodies[identity(node)] = node, node.args[0]
            return parts[0]
        for k in range(count):
            if parts[k].node >= 0:
                break
        else:
            return Part(DATUM, folded(node, _as_list(parts, count)))
        if is_sum(kind):
            return self._sum(parts, count)
        cdef Part a = parts[0], b
        if kind is NEGATION:
            return self._applied(LINEAR_NODE, a, -1, 0)
        if kind is FUNCTION or kind is ABSOLUTE:
            if node._name not in FUNCTION_NODES:
                raise UnsupportedError(node._name)
            return self._applied(FUNCTION_NODES[node._name], a, 0, 0)
        if not is_binary(kind):
            return _as_part(self.build_other(node, _as_list(parts, count)))

        b = parts[1]
        if kind is DIVISION:
            if b.node >= 0:
                return self._binary(QUOTIENT_NODE, a, b)
            return self._applied(LINEAR_NODE, a, 1 / _or_nan(b.value), 0)
        if kind is POWER:
            if b.node >= 0:
                return self._binary(POWER_NODE, a, b)
            if b.value == 0:
                return Part(DATUM, 1)
            return a if b.value == 1 else self._applied(FIXED_POWER_NODE, a, 0, b.value)
        if a.node >= 0 and b.node >= 0:
            return self._binary(PRODUCT_NODE, a, b)
        if a.node < 0:
            a, b = b, a
        return self._applied(LINEAR_NODE, a, b.value, 0) if b.value != 0 else Part(DATUM, 0)

    cdef Part _sum(self, const Part* parts, Py_ssize_t count) except *:
        """Take over the weight of a term that only scales another node, which saves a node."""
        cdef double constant = 0
        cdef Py_ssize_t k
        cdef Link scaling
        for k in range(count):
            if parts[k].node < 0:
                constant += parts[k].value
            elif self._only_scales(parts[k].node):
                scaling = self.links[self.start_of(parts[k].node)]
                self.link(scaling.argument, scaling.weight)
            else:
                self.link(parts[k].node, 1)
        return Part(self.close(LINEAR_NODE, constant), 0)

    cdef bint _only_scales(self, int v) noexcept:
        cdef Node node = self.nodes[v]
        # `refresh` would miss the copy of a weight that came from data.
        is_plain = node.operation == LINEAR_NODE and node.constant == 0 and not node.has_data
        return is_plain and node.end - self.start_of(v) == 1

    cdef Part _applied(self, int operation, Part part, double weight, double constant) except *:
        self.link(part.node, weight)
        return Part(self.close(operation, constant), 0)

    cdef Part _binary(self, int operation, Part a, Part b) except *:
        cdef int first = self._as_node(a), second = self._as_node(b)
        self.link(first, 0)
        self.link(second, 0)
        return Part(self.close(operation, 0), 0)

    cdef int _as_node(self, Part part) except -1:
        return part.node if part.node >= 0 else self.close(LINEAR_NODE, part.value)


cdef int _put_off(node, list pending) except -1:
    """Stack an operation under its arguments, the first of them on top."""
    pending.append(node)
    if is_binary(type(node)):
        pending.append(2)
        pending.append(BUILD)
        pending.append(node._r_arg)
        pending.append(node._l_arg)
        return 0
    children = arguments_of(node)
    pending.append(len(children))
    pending.append(BUILD)
    pending.extend(reversed(children))
    return 0


cdef list _as_list(const Part* parts, Py_ssize_t count):
    return [_as_object(parts[k]) for k in range(count)]


cpdef object folded(node, list arguments):
    """Return the value of an operation on constants; NaN if it has none."""
    try:
        return float(node._apply_operation(arguments))
    except (ArithmeticError, TypeError, ValueError):
        return NAN
