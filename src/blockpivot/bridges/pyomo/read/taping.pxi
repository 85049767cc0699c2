# A graph as the arrays that a `Tape` takes, with any rows and objective of the model on top of it.


cdef struct Affine:  # an `AffineRows`
    Rows rows
    const double* constant


cdef Affine _affine(rows, list kept) except *:
    cdef Affine found
    matrix, constant = in_kernel_layout(rows.matrix), sized_vector(rows.constant, len(rows))
    kept += matrix, constant
    read_rows(matrix, &found.rows)
    found.constant = doubles_of(constant)
    return found


cdef inline bint _varies_in(const Affine* affine, Py_ssize_t i) noexcept:
    return affine.rows.starts[i + 1] > affine.rows.starts[i]


def varying_terms(objective):
    """Mark the terms of a `Quadratic` that depend on a variable."""
    cdef list kept = []
    cdef Affine left = _affine(objective.left, kept), right = _affine(objective.right, kept)
    cdef Py_ssize_t k
    cdef bint by_left, by_right
    weights = sized_vector(objective.weights, left.rows.count)
    marks = new_array(left.rows.count, cnp.NPY_BOOL)
    for k in range(left.rows.count):
        by_left, by_right = _varies_in(&left, k), _varies_in(&right, k)
        cnp.PyArray_BYTES(<cnp.ndarray> marks)[k] = (
            (by_left or by_right)
            and doubles_of(weights)[k] != 0
            and (by_left or left.constant[k] != 0)
            and (by_right or right.constant[k] != 0)
        )
    return marks


cdef class TapeBuilder(Nodes):
    """Adds nodes after those of a graph, whose variables have the given `columns` among n.

    The columns of a row are those n variables, and then the graph's `terms`.
    """

    cdef GraphWalker graph
    cdef object columns, column_nodes

    def __init__(self, GraphWalker graph, columns, int n, list terms):
        cdef Py_ssize_t k, column
        self.graph, self.column_nodes = graph, new_array(n + len(terms), cnp.NPY_INT32)
        cdef int* node_of = ints_of(self.column_nodes)
        for k in range(n):
            node_of[k] = -1
        for k in range(len(terms)):
            node_of[n + k] = terms[k]
        self.columns = sized_vector(columns, len(graph.variables))
        for k in range(len(graph.variables)):
            column = <Py_ssize_t> doubles_of(self.columns)[k]
            if column < n:
                node_of[column] = graph.variable_nodes[k]
        for k in range(n):
            if node_of[k] < 0:
                node_of[k] = self._add(VARIABLE_NODE, k)

    def add_program(self, rows, objective, double sense):
        """Return the nodes of the rows, and then that of sense * objective."""
        cdef list kept = []
        cdef Affine body = _affine(rows, kept)
        cdef Py_ssize_t i
        outputs = new_array(body.rows.count + 1, cnp.NPY_INT32)
        for i in range(body.rows.count):
            ints_of(outputs)[i] = self._add_row(&body, i)
        ints_of(outputs)[body.rows.count] = self._add_objective(objective, sense)
        return outputs

    def arrays(self):
        """Return the operations, starts, arguments, weights and constants."""
        cdef Py_ssize_t k, v = 0, p = 0
        cdef Py_ssize_t size = self.graph.size + self.size
        cdef Py_ssize_t links = self.graph.link_count + self.link_count
        operations, starts = new_array(size, cnp.NPY_INT32), new_array(size + 1, cnp.NPY_INT32)
        arguments = new_array(links, cnp.NPY_INT32)
        weights, constants = new_vector(links), new_vector(size)
        cdef Nodes part
        for part in (self.graph, self):
            for k in range(part.size):
                ints_of(operations)[v + k] = part.nodes[k].operation
                ints_of(starts)[v + k + 1] = p + part.nodes[k].end
                doubles_of(constants)[v + k] = part.nodes[k].constant
            for k in range(part.link_count):
                ints_of(arguments)[p + k] = part.links[k].argument
                doubles_of(weights)[p + k] = part.links[k].weight
            v, p = v + part.size, p + part.link_count
        for k, v in enumerate(self.graph.variable_nodes):
            doubles_of(constants)[v] = doubles_of(self.columns)[k]
        return operations, starts, arguments, weights, constants

    cdef int _add(self, int operation, double constant) except -1:
        """Close a node. Its number follows those of the graph, though it is stored apart."""
        return self.graph.size + self.close(operation, constant)

    cdef int _add_row(self, const Affine* affine, Py_ssize_t i) except -1:
        cdef Py_ssize_t p
        for p in range(affine.rows.starts[i], affine.rows.starts[i + 1]):
            self.link(ints_of(self.column_nodes)[affine.rows.columns[p]], affine.rows.values[p])
        return self._add(LINEAR_NODE, affine.constant[i])

    cdef int _add_objective(self, objective, double sense) except -1:
        """A product with a constant factor is only a weight on its other factor."""
        cdef list kept = []
        cdef Affine left = _affine(objective.left, kept), right = _affine(objective.right, kept)
        cdef Py_ssize_t k, count = 0
        cdef int node, other
        cdef double weight
        given = sized_vector(objective.weights, left.rows.count)
        squares = sized_vector(objective.is_square, left.rows.count)
        nodes, weights = new_array(len(given), cnp.NPY_INT32), new_vector(len(given))
        for k in range(len(given)):
            weight = sense * doubles_of(given)[k]
            if not _varies_in(&left, k):
                weight *= left.constant[k]
            elif not _varies_in(&right, k):
                weight *= right.constant[k]
            if weight == 0:  # a term that is switched off may have no value
                continue
            node = self._add_row(&left if _varies_in(&left, k) else &right, k)
            if _varies_in(&left, k) and _varies_in(&right, k):
                if doubles_of(squares)[k]:
                    self.link(node, 0)
                    node = self._add(FIXED_POWER_NODE, 2)
                else:
                    other = self._add_row(&right, k)
                    self.link(node, 0)
                    self.link(other, 0)
                    node = self._add(PRODUCT_NODE, 0)
            ints_of(nodes)[count], doubles_of(weights)[count] = node, weight
            count += 1
        for k in range(count):
            self.link(ints_of(nodes)[k], doubles_of(weights)[k])
        return self._add(LINEAR_NODE, 0)
