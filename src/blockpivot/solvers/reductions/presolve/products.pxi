# Products with a change of variables, which has an entry or two in each row. SciPy's own product
# spends longer on its checks, and on sorting the result, than on these.


cdef int _ascending(const void* first, const void* second) noexcept nogil:
    return (<const int*> first)[0] - (<const int*> second)[0]


@cython.final
@cython.no_gc
cdef class _Product(Arena):
    cdef Rows left, right
    cdef int* columns
    cdef double* values
    cdef double* sums
    cdef double* terms

    cdef Py_ssize_t add_row(self, int i, Py_ssize_t first) noexcept nogil:
        """Store a row of the product from `first` on, and return where it ends."""
        cdef Py_ssize_t p, k, end = first
        cdef int j, latest = -1
        cdef bint is_sorted = True
        for p in range(self.left.starts[i], self.left.starts[i + 1]):
            j = self.left.columns[p]
            for k in range(self.right.starts[j], self.right.starts[j + 1]):
                self.values[end] = self.left.values[p] * self.right.values[k]
                is_sorted &= self.right.columns[k] > latest and self.values[end] != 0
                latest = self.columns[end] = self.right.columns[k]
                end += 1
        return end if is_sorted else self._tidied(first, end)

    cdef Py_ssize_t _tidied(self, Py_ssize_t first, Py_ssize_t end) noexcept nogil:
        """Sort these entries, add up those of a column, and drop the sums that are rounding."""
        cdef Py_ssize_t p, kept = first
        cdef int j
        for p in range(first, end):
            self.sums[self.columns[p]] += self.values[p]
            self.terms[self.columns[p]] += fabs(self.values[p])
        qsort(self.columns + first, end - first, sizeof(int), _ascending)
        for p in range(first, end):
            j = self.columns[p]
            if self.terms[j] != 0 and not fabs(self.sums[j]) < 2 * ROUNDING * self.terms[j]:
                self.columns[kept], self.values[kept] = j, self.sums[j]
                kept += 1
            self.sums[j] = self.terms[j] = 0
        return kept


def rows_times(left, rows, right):
    """Return ``left[rows] @ right``, sorted and without round-off. It needs room for every term."""
    cdef _Product product = _Product()
    read_rows(left, &product.left)
    read_rows(right, &product.right)
    rows = np.ascontiguousarray(rows, np.int32)
    cdef const int* wanted = ints_of(rows)
    cdef Py_ssize_t i, p, count = len(rows), room = 0, end = 0
    cdef int j
    for i in range(count):
        for p in range(product.left.starts[wanted[i]], product.left.starts[wanted[i] + 1]):
            j = product.left.columns[p]
            room += product.right.starts[j + 1] - product.right.starts[j]
    if room >= 1LL << 31:
        raise MemoryError(f"presolve would make a matrix with {room} entries, above 2^31 - 1")
    values, columns = np.empty(room), np.empty(room, np.int32)
    starts = np.zeros(count + 1, np.int32)
    cdef int* ends = ints_of(starts) + 1
    product.values, product.columns = doubles_of(values), ints_of(columns)
    product.sums = product.doubles(product.right.width)
    product.terms = product.doubles(product.right.width)
    with nogil:
        for i in range(count):
            end = product.add_row(wanted[i], end)
            ends[i] = end
    return csr_of(values[:end], columns[:end], starts, (count, product.right.width))


def mapped_gradient(P, q, origin, T):
    """Return T'(q + P origin), with zero wherever its terms cancel to rounding."""
    cdef Rows hessian, mapping
    read_rows(P, &hessian)
    read_rows(T, &mapping)
    sums, terms = np.zeros(mapping.width), np.zeros(mapping.width)
    cdef double* total = doubles_of(sums)
    cdef double* size = doubles_of(terms)
    cdef const double* costs = doubles_of(q)
    cdef const double* point = doubles_of(origin)
    cdef double value, spread
    cdef int j
    for j in range(mapping.count):
        if mapping.starts[j] < mapping.starts[j + 1]:
            row_product(&hessian, j, point, &value, &spread)
            add_row(&mapping, j, costs[j] + value, fabs(costs[j]) + spread, total, size)
    for j in range(mapping.width):
        if fabs(total[j]) < 2 * ROUNDING * size[j]:
            total[j] = 0
    return sums


def dense_gram(C):
    """Return C'C as an array, for a sorted csr_array."""
    cdef Rows rows
    read_rows(C, &rows)
    gram = np.zeros((rows.width, rows.width))
    cdef double* entries = doubles_of(gram)
    cdef double* line
    cdef Py_ssize_t i, p, k, n = rows.width
    with nogil:
        for i in range(rows.count):
            for p in range(rows.starts[i], rows.starts[i + 1]):
                line = entries + rows.columns[p] * n
                for k in range(rows.starts[i], p + 1):
                    line[rows.columns[k]] += rows.values[p] * rows.values[k]
        for i in range(n):
            for k in range(i):
                entries[k * n + i] = entries[i * n + k]
    return gram


def only_diagonal(P):
    """Return the diagonal of a matrix that has no other entries, and otherwise None."""
    cdef Rows rows
    read_rows(P, &rows)
    diagonal = np.zeros(rows.count)
    cdef Py_ssize_t i, p, first
    for i in range(rows.count):
        first = rows.starts[i] if rows.starts else i * rows.width
        for p in range(first, rows.starts[i + 1] if rows.starts else first + rows.width):
            if i == (rows.columns[p] if rows.starts else p - first):
                doubles_of(diagonal)[i] += rows.values[p]
            elif rows.values[p] != 0:
                return None
    return diagonal


def curved_columns(P):
    """Tell which variables the quadratic term involves."""
    cdef Rows rows
    read_rows(P, &rows)
    curved = np.empty(rows.count, bool)
    cdef int j
    for j in range(rows.count):
        flags_of(curved)[j] = is_curved(&rows, j)
    return curved


def one_per_row(columns, values, int width):
    """Return a matrix with an entry in each row, but none where the column is -1 or the value 0."""
    columns, values = np.array(columns, np.int32), np.array(values, float)
    cdef int i, count = 0, height = len(columns)
    starts = new_indices(height + 1)
    cdef int* column = ints_of(columns)
    cdef double* value = doubles_of(values)
    for i in range(height):
        ints_of(starts)[i] = count
        column[count], value[count] = column[i], value[i]
        count += column[i] >= 0 and value[i] != 0
    ints_of(starts)[height] = count
    return csr_of(values[:count], columns[:count], starts, (height, width))
