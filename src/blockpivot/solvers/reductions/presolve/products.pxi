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
