# Newton's equations for cones. Included by steps.pyx.
#
# A unit vector w, the axis, gives a cone a frame: (t, u) has the coordinates
#
#     plus = (t + w'u) / sqrt 2,   minus = (t - w'u) / sqrt 2,   and u's tangent part, across w.
#
# Both the Nesterov-Todd scaling and the derivative of the projection on a cone are diagonal in such
# a frame. So the rows of G are turned into it, and the equations are those of a QP. Their huge and
# tiny weights never meet in one entry, where the tiny ones would be lost.
#
# A small or dense cone is turned by a Householder reflection. That would fill a large sparse one,
# which instead keeps its rows as the tangent part, with one more unknown to take out their share
# along w. Only its rows plus and minus are then dense.

cdef double FILL_ALLOWED = 2  # a cone is reflected unless that takes this many times the entries
cdef double CONE_REGULARISATION = 1e-9  # the head of a cone is often a free variable: a zero pivot


cdef struct Cone:
    int head, size  # its rows of M
    int slot, length  # its coordinates, among those of all frames
    int extra  # the unknown of a sparse cone, or NONE
    int width  # the variables in its rows
    int* columns
    int* mirrors  # where the row of each of them has its entries for this cone
    double* block  # its entries by column; for a sparse cone, only those of the head
    double* axis


cdef inline void _to_frame(const Cone* cone, const double* v, double* out) noexcept nogil:
    cdef const double* w = cone.axis
    cdef Py_ssize_t i, tail = cone.size - 1
    cdef double along = _dot(tail, w, v + 1)
    out[0], out[1] = (v[0] + along) * M_SQRT1_2, (v[0] - along) * M_SQRT1_2
    if cone.extra != NONE:
        for i in range(tail):
            out[2 + i] = v[1 + i] - along * w[i]
        return
    along = (along + copysign(1, w[0]) * v[1]) / (1 + fabs(w[0]))
    for i in range(1, tail):
        out[1 + i] = v[1 + i] - along * w[i]


cdef inline void _add_from_frame(const Cone* cone, const double* f, double* v) noexcept nogil:
    cdef const double* w = cone.axis
    cdef Py_ssize_t i, tail = cone.size - 1
    cdef double across, along = (f[0] - f[1]) * M_SQRT1_2
    v[0] += (f[0] + f[1]) * M_SQRT1_2
    if cone.extra != NONE:
        along -= _dot(tail, w, f + 2)
        for i in range(tail):
            v[1 + i] += f[2 + i] + along * w[i]
        return
    across = _dot(tail - 1, w + 1, f + 2)
    v[1] += along * w[0] - copysign(1, w[0]) * across
    along -= across / (1 + fabs(w[0]))
    for i in range(1, tail):
        v[1 + i] += f[1 + i] + along * w[i]


cdef inline double _set_axis(
    Cone* cone, double a, const double* s, double b, const double* z
) noexcept nogil:
    """Point the axis along the tail of as - bz, and return that tail's length."""
    cdef Py_ssize_t i, tail = cone.size - 1
    for i in range(tail):
        cone.axis[i] = a * s[1 + i] - b * z[1 + i]
    cdef double length = _norm(tail, cone.axis), inverse = 1 / length if length > 0 else 0
    for i in range(tail):
        cone.axis[i] *= inverse
    if not length > 0:
        cone.axis[0] = 1
    return length


cdef int _ascending(const void* first, const void* second) noexcept nogil:
    return (<const int*> first)[0] - (<const int*> second)[0]


@cython.final
cdef class ConeEquations(PathEquations):
    """The unknowns are x, the extra ones, the duals of the m rows, and those of the frames."""

    cdef ConeForm form
    cdef Cone* cones
    cdef int first_row, first_slot, slots
    cdef double* work  # by variable, and zero between calls

    def __init__(self, ConeForm form):
        self.form, self.work = form, self.doubles(form.n)
        self.cones = <Cone*> self.take(form.count, sizeof(Cone))
        cdef size_t entries = self._lay_out()
        cdef int j, n = form.n, order = self.first_row
        P = form.hessian
        if order > n:
            starts = np.empty(order + 1, np.int32)
            for j in range(order + 1):
                ints_of(starts)[j] = form.P.starts[min(j, n)]
            P = csr_of(P.data, P.indices, starts, (order, order))
        PathEquations.__init__(self, P, self._pattern(entries), True)
        self.next_regularisation = CONE_REGULARISATION
        self._find_mirrors()

    cdef size_t _lay_out(self) except? 0:
        """Choose how each cone is turned, and return the entries of all rows."""
        cdef const Rows* M = &self.form.M
        cdef Cone* cone
        cdef int i, j, k, p, first, end, stored
        cdef size_t entries = M.starts[self.form.m], filled = 0, own, sparse
        cdef int* marks = self.ints(self.form.n)
        cdef int* columns = self.ints(2 * <size_t> M.starts[M.count])
        cdef double* axes = self.doubles(M.count)
        self.first_row = self.form.n
        for k in range(self.form.count):
            cone = &self.cones[k]
            cone.head, cone.size = self.form.heads[k], self.form.heads[k + 1] - self.form.heads[k]
            first, end = M.starts[cone.head], M.starts[cone.head + cone.size]
            cone.axis, cone.columns = axes + cone.head, columns
            for p in range(first, end):
                if marks[M.columns[p]] != k + 1:
                    marks[M.columns[p]], columns[cone.width] = k + 1, M.columns[p]
                    cone.width += 1
            qsort(columns, cone.width, sizeof(int), _ascending)
            cone.mirrors, columns = columns + cone.width, columns + 2 * cone.width
            own, sparse = <size_t> cone.size * cone.width, end - first + 2 * cone.width + cone.size
            cone.slot, cone.length, cone.extra = self.slots, cone.size, NONE
            if own > FILL_ALLOWED * sparse:
                cone.length, cone.extra = cone.size + 1, self.first_row
                self.first_row += 1
            self.slots += cone.length
            entries += own if cone.extra == NONE else sparse
            filled += own if cone.extra == NONE else cone.width
        self.first_slot = self.first_row + self.form.m

        cdef double* block = self.doubles(filled)
        for k in range(self.form.count):
            cone = &self.cones[k]
            cone.block, stored = block, cone.size if cone.extra == NONE else 1
            for j in range(cone.width):
                marks[cone.columns[j]] = j
            for i in range(stored):
                for p in range(M.starts[cone.head + i], M.starts[cone.head + i + 1]):
                    block[<size_t> marks[M.columns[p]] * stored + i] = M.values[p]
            block += <size_t> stored * cone.width
        return entries

    cdef object _pattern(self, size_t entries):
        """Return the rows, with ones for the entries that depend on the frames."""
        cdef const Rows* M = &self.form.M
        cdef const Cone* cone
        cdef int i, k, p, m = self.form.m, end = M.starts[m]
        if entries > INT_MAX:
            raise MemoryError(f"the Newton equations would have {entries} entries, above 2^31 - 1")
        height = m + self.slots
        arrays = np.ones(entries), np.zeros(entries, np.int32), np.empty(height + 1, np.int32)
        cdef double* values = doubles_of(arrays[0])
        cdef int* columns = ints_of(arrays[1])
        cdef int* starts = ints_of(arrays[2])
        memcpy(values, M.values, end * sizeof(double))
        memcpy(columns, M.columns, end * sizeof(int))
        memcpy(starts, M.starts, (m + 1) * sizeof(int))
        for k in range(self.form.count):
            cone = &self.cones[k]
            for i in range(cone.length):
                if i < 2 or cone.extra == NONE:
                    memcpy(columns + end, cone.columns, cone.width * sizeof(int))
                    end += cone.width
                else:
                    for p in range(M.starts[cone.head + i - 1], M.starts[cone.head + i]):
                        columns[end], values[end] = M.columns[p], M.values[p]
                        end += 1
                    columns[end] = cone.extra
                    end += 1
                starts[m + cone.slot + i + 1] = end
        return csr_of(arrays[0][:end], arrays[1][:end], arrays[2], (height, self.first_row))

    cdef int _find_mirrors(self) except -1:
        cdef int* cursor = self.ints(self.form.n)
        cdef Cone* cone
        cdef int j, k, column
        memcpy(cursor, self.rows.starts, self.form.n * sizeof(int))
        for k in range(self.form.count):
            cone = &self.cones[k]
            for j in range(cone.width):
                column = cone.columns[j]
                # Bounded: the variable's row has an entry for this cone.
                while self.rows.columns[cursor[column]] != self.first_slot + cone.slot:
                    cursor[column] += 1
                cone.mirrors[j] = cursor[column]
        self.release(cursor)
        return 0

    cdef int factor_in_frames(self, double* diagonal) except -1 nogil:
        """Turn the rows to the present axes, and factor. The extra unknowns are seen to here."""
        cdef double* values = <double*> self.rows.values
        cdef double* turned
        cdef const int* starts
        cdef const Cone* cone
        cdef Py_ssize_t i, j, k
        for k in range(self.form.count):
            cone = &self.cones[k]
            starts = self.rows.starts + self.first_slot + cone.slot
            if cone.extra != NONE:
                self._turn_sparse(cone, diagonal[self.first_slot + cone.slot + 2])
                continue
            for j in range(cone.width):
                turned = values + cone.mirrors[j]
                _to_frame(cone, cone.block + j * cone.size, turned)
                for i in range(cone.size):
                    values[starts[i] + j] = turned[i]
        self.diagonal[0][0] = NAN  # the factor is renewed only if the diagonal has changed
        return self.refactor(diagonal)

    cdef void _turn_sparse(self, const Cone* cone, double tangent_weight) noexcept nogil:
        cdef const Rows* M = &self.form.M
        cdef double* values = <double*> self.rows.values
        cdef Py_ssize_t i, j, p, row = self.first_slot + cone.slot
        # This makes the extra unknown's pivot 1, whatever the weight.
        cdef double along, scale = sqrt(tangent_weight + self.next_regularisation)
        self.free[cone.extra] = self.free[row + 2]
        for i in range(cone.size - 1):
            along = cone.axis[i]
            self.diagonal[cone.extra][1 + i] = (self.diagonal[row + 2 + i] - 1)[0] = scale * along
            for p in range(M.starts[cone.head + 1 + i], M.starts[cone.head + 2 + i]):
                self.work[M.columns[p]] += along * M.values[p]
        for j in range(cone.width):
            along, p = self.work[cone.columns[j]], cone.mirrors[j]
            self.work[cone.columns[j]] = 0
            values[self.rows.starts[row] + j] = values[p] = (cone.block[j] + along) * M_SQRT1_2
            values[p + 1] = (cone.block[j] - along) * M_SQRT1_2
            values[self.rows.starts[row + 1] + j] = values[p + 1]
