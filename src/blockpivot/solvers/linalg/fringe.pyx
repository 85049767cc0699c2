"""The columns of a sparse LDL' factor that are too thin, or too lonely, to repay a supernode.

The Newton equations of a modelled problem are mostly such columns: one for each slack, residual and
row of data. They lie at the fringe of the elimination tree, around a trunk of supernodes. With B
the fringe's entries in the rows of the trunk, the trunk factors its own block less B D B'.

The fringe is factored column by column, looking left (George and Liu, 1981). Where many of its
columns share most of their rows in the trunk, as rows of dense data do, they form a batch, whose
part of B D B' is one matrix product.
"""

from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemv

from blockpivot.models.kernels.memory cimport doubles_of
from blockpivot.models.kernels.simd cimport axpy
from blockpivot.solvers.linalg.free_block cimport CHECKPOINT_FLOPS, FREE, OUT, REJECTED, checkpoint
from blockpivot.solvers.linalg.panels cimport clears, product
from blockpivot.solvers.linalg.symbolic cimport EliminationTree, Supernode

cdef enum:
    NONE = -1
    THIN = 10  # entries, up to which a plain loop beats a panel
    MOST_LONG = 3  # in one subtree; more long columns than this are quicker as a supernode
    LEAST_BATCHED = 6  # entries in the trunk, below which a column has nothing to gain from a batch
    PACKED = 128  # the columns of a batch that one product takes, so that they stay in the cache

# A dense product is this many times faster than a scattered one, but its result must be scattered.
cdef double DENSE_SPEED = 8
cdef double SCATTERED_RESULT = 1.5


def put_fringe_first(EliminationTree tree):
    """Relabel a postordered tree so that it starts with its fringe, and return the fringe's size.

    The fringe goes level by level, since neighbours are then alike and do not wait for each other.
    """
    cdef Arena scratch = Arena()
    cdef int j, up, size, n = tree.n
    cdef const int* counts = tree.counts
    cdef int* long_below = scratch.ints(n)
    cdef int* level = scratch.ints(n)  # n in the trunk
    cdef int* label = scratch.ints(n)
    cdef int* ends = scratch.ints(n + 2)
    for j in range(n):
        long_below[j] += counts[j] > THIN
        if (up := tree.parent[j]) != NONE:
            long_below[up] += long_below[j]
            level[up] = max(level[up], level[j] + 1)
    for j in range(n - 1, -1, -1):
        up = tree.parent[j]
        # The only long child of a column in the trunk belongs in the same supernode.
        if long_below[j] > MOST_LONG or (
            up != NONE and level[up] == n and counts[j] > THIN
            and long_below[up] == long_below[j] + 1 and counts[j] >= counts[up]
        ):
            level[j] = n
        ends[level[j] + 1] += 1
    for j in range(n):
        ends[j + 1] += ends[j]
    size = ends[n]
    for j in range(n):
        label[j] = ends[level[j]]
        ends[level[j]] += 1

    for j in range(n):
        tree.position[tree.order[j]] = label[j]
        level[label[j]] = NONE if tree.parent[j] == NONE else label[tree.parent[j]]
        ends[label[j]] = counts[j]
    memcpy(tree.parent, level, n * sizeof(int))
    memcpy(tree.counts, ends, n * sizeof(int))
    for j in range(n):
        tree.order[tree.position[j]] = j
    return size


cdef class Fringe(Arena):
    """The columns before the first supernode. One that is OUT has a zero pivot and no entries."""

    def __init__(self, matrix, Structure structure):
        cdef int j, n = structure.n, size = structure.nodes[0].first
        cdef const double* values = doubles_of(matrix.data)
        cdef Arena scratch = Arena()
        cdef int* starts = scratch.ints(size + 1)
        cdef int* in_trunk = scratch.ints(size)
        self.structure, self.n, self.size = structure, n, size
        for j in range(size):
            starts[j + 1] = starts[j] + structure.tree.counts[j] - 1
        cdef int* rows = scratch.ints(starts[size])
        self.pivots, self.inverses = self.doubles(size), self.doubles(size)
        self.work = self.doubles(n)
        with nogil:
            self._find_rows(starts, rows, in_trunk)
            self._form_batches(starts, rows, in_trunk)
            self._find_sources(starts, rows, values)
            self._list_by_row()

    cdef int _find_rows(self, int* starts, int* rows, int* in_trunk) except -1 nogil:
        """Hand each row, in order, to the columns on its subtree, and count those of the trunk."""
        cdef const int* order = self.structure.tree.order
        cdef const int* position = self.structure.tree.position
        cdef const int* parent = self.structure.tree.parent
        cdef const int* firsts = self.structure.tree.starts
        cdef const int* neighbours = self.structure.tree.neighbours
        cdef int i, j, p, size = self.size
        cdef int* latest = self.ints(2 * <size_t> size)
        cdef int* ends = latest + size
        memcpy(ends, starts, size * sizeof(int))
        for i in range(self.n):
            for p in range(firsts[order[i]], firsts[order[i] + 1]):
                j = position[neighbours[p]]
                # Bounded: it climbs the tree.
                while j < min(i, size) and latest[j] != i:
                    rows[ends[j]] = latest[j] = i
                    ends[j] += 1
                    in_trunk[j] += i >= size
                    j = parent[j]
        self.release(latest)
        return 0

    cdef int _form_batches(self, const int* starts, const int* rows, int* in_trunk) except -1 nogil:
        """Try the columns below each supernode as a batch. Their rows are all among its own."""
        cdef const int* node_of = self.structure.node_of
        cdef const Supernode* node
        cdef int j, k, p, s, width, height, count = self.structure.count, tallest = 0
        cdef double scattered
        cdef int* ends = self.ints(count + 2)
        cdef int* members = self.ints(self.size)
        cdef int* marks = self.ints(self.n)
        cdef int* shared = self.ints(self.structure.tallest)
        self.batches = <Batch*> self.take(count, sizeof(Batch))
        self.batch_of = self.ints(self.size)
        self.panel_column = <double**> self.take(self.size, sizeof(double*))
        for j in range(self.size):
            if in_trunk[j] >= LEAST_BATCHED:
                ends[node_of[j] + 2] += 1
        for s in range(count):
            ends[s + 2] += ends[s + 1]
        for j in range(self.size):
            if in_trunk[j] >= LEAST_BATCHED:
                members[ends[node_of[j] + 1]] = j
                ends[node_of[j] + 1] += 1

        for s in range(count):
            node, width, height, scattered = &self.structure.nodes[s], ends[s + 1] - ends[s], 0, 0
            for k in range(ends[s], ends[s + 1]):
                j = members[k]
                scattered += <double> in_trunk[j] * in_trunk[j]
                for p in range(starts[j + 1] - in_trunk[j], starts[j + 1]):
                    marks[rows[p]] = s + 1
            for p in range(node.height if width else 0):
                shared[height] = self.structure.rows[node.rows + p]
                height += marks[shared[height]] == s + 1
            # The second test keeps the product's memory in proportion to the panel's.
            if (
                scattered > (width / DENSE_SPEED + SCATTERED_RESULT) * height * height
                and height <= DENSE_SPEED * width
            ):
                self._add_batch(members + ends[s], width, shared, height)
                tallest = max(tallest, self.batches[self.batch_count - 1].stride)
        self.packed = self.doubles(max(<size_t> PACKED * tallest, <size_t> self.size + tallest))
        return 0

    cdef int _add_batch(
        self, int* members, int width, const int* rows, int height
    ) except -1 nogil:
        cdef Batch* batch = &self.batches[self.batch_count]
        cdef size_t k, stride = (height + 3) // 4 * 4
        batch.width, batch.height, batch.stride, batch.members = width, height, stride, members
        batch.rows, batch.values = self.ints(height), self.doubles(stride * width)
        batch.sources = <const double**> self.take(stride * width, sizeof(double*))
        batch.update = self.doubles(stride * stride)
        memcpy(batch.rows, rows, height * sizeof(int))
        for k in range(<size_t> width):
            self.batch_of[members[k]] = self.batch_count
            self.panel_column[members[k]] = batch.values + k * stride
        self.batch_count += 1
        return 0

    cdef int _find_sources(
        self, const int* starts, const int* rows, const double* values
    ) except -1 nogil:
        """Store the rows that are in no batch, and point each entry to its value in the matrix."""
        cdef const int* order = self.structure.tree.order
        cdef const int* position = self.structure.tree.position
        cdef const int* firsts = self.structure.tree.starts
        cdef const int* neighbours = self.structure.tree.neighbours
        cdef const double** in_panel
        cdef const Batch* batch
        cdef int i, j, p, end = 0, size = self.size
        cdef size_t room = starts[size]
        for j in range(size, self.n):
            room += firsts[order[j] + 1] - firsts[order[j]]
        self.starts, self.rows = self.ints(self.n + 1), self.ints(room)
        self.sources = <const double**> self.take(room, sizeof(double*))
        self.diagonal = <const double**> self.take(size, sizeof(double*))
        cdef const double** found = <const double**> self.take(self.n, sizeof(double*))
        for i in range(self.n):
            found[i] = &self.zero

        for j in range(size):
            for p in range(firsts[order[j]], firsts[order[j] + 1]):
                found[position[neighbours[p]]] = values + p
            self.diagonal[j] = found[j]
            for p in range(starts[j], starts[j + 1]):
                if rows[p] >= size and self.panel_column[j]:
                    break
                self.rows[end], self.sources[end] = rows[p], found[rows[p]]
                end += 1
            self.starts[j + 1] = end
            if self.panel_column[j]:
                batch = &self.batches[self.batch_of[j]]
                in_panel = batch.sources + (self.panel_column[j] - batch.values)
                for i in range(batch.height):
                    in_panel[i] = found[batch.rows[i]]
            for p in range(firsts[order[j]], firsts[order[j] + 1]):
                found[position[neighbours[p]]] = &self.zero
        self.release(found)
        self.L = self.doubles(end)
        for j in range(size, self.n):
            for p in range(firsts[order[j]], firsts[order[j] + 1]):
                if (i := position[neighbours[p]]) >= j:
                    self.rows[end], self.sources[end] = i, values + p
                    end += 1
            self.starts[j + 1] = end
        return 0

    cdef int _list_by_row(self) except -1 nogil:
        cdef int b, j, k, p, entries = self.starts[self.size]
        cdef int* ends = self.ints(self.n + 2)
        cdef int* share_ends = self.ints(self.n + 2)
        for p in range(entries):
            ends[self.rows[p] + 2] += 1
        for b in range(self.batch_count):
            for k in range(self.batches[b].height):
                share_ends[self.batches[b].rows[k] + 2] += 1
        for j in range(self.n):
            ends[j + 2] += ends[j + 1]
            share_ends[j + 2] += share_ends[j + 1]
        self.row_starts, self.share_starts = ends, share_ends
        self.row_places, self.row_columns = self.ints(entries), self.ints(entries)
        self.shares = <Share*> self.take(share_ends[self.n + 1], sizeof(Share))
        for j in range(self.size):
            for p in range(self.starts[j], self.starts[j + 1]):
                k = ends[self.rows[p] + 1]
                self.row_places[k], self.row_columns[k] = p, j
                ends[self.rows[p] + 1] += 1
        for b in range(self.batch_count):
            for k in range(self.batches[b].height):
                j = self.batches[b].rows[k] + 1
                self.shares[share_ends[j]] = Share(b, k)
                share_ends[j] += 1
        return 0

    cdef int factor(self, signed char* state, const double* floors) except -1 nogil:
        """Factor the columns that are not OUT, and reject each pivot that misses its floor."""
        cdef const int* starts = self.starts
        cdef const int* rows = self.rows
        cdef const int* row_starts = self.row_starts
        cdef const int* row_places = self.row_places
        cdef const int* row_columns = self.row_columns
        cdef const double** sources = self.sources
        cdef double* L = self.L
        cdef double* work = self.work
        cdef double* pivots = self.pivots
        cdef Py_ssize_t j, k, p, first, column
        cdef double pivot, inverse, multiple
        for j in range(self.size):
            pivot = inverse = 0
            if state[j] != OUT:
                pivot = self.diagonal[j][0]
                for k in range(row_starts[j], row_starts[j + 1]):
                    first, column = row_places[k], row_columns[k]
                    multiple = L[first] * pivots[column]
                    pivot -= multiple * L[first]
                    for p in range(first + 1, starts[column + 1]):
                        work[rows[p]] -= multiple * L[p]
                if clears(pivot, floors[j]):
                    state[j], inverse = FREE, 1 / pivot
                else:
                    state[j], pivot = REJECTED, 0
            pivots[j], self.inverses[j] = pivot, inverse
            for p in range(starts[j], starts[j + 1]):
                L[p] = (sources[p][0] + work[rows[p]]) * inverse
                work[rows[p]] = 0
            if self.panel_column[j]:
                self._factor_dense_part(j)
        for k in range(self.batch_count):
            self._multiply_out(&self.batches[k])
        return 0

    cdef void _factor_dense_part(self, int j) noexcept nogil:
        """Finish a column of a batch. Those before it are in the same batch, or in `work`."""
        cdef const Batch* batch = &self.batches[self.batch_of[j]]
        cdef double* values = self.panel_column[j]
        cdef const double** sources = batch.sources + (values - batch.values)
        cdef double multiple, inverse = self.inverses[j]
        cdef bint has_work = False
        cdef Py_ssize_t i, k, column, height = batch.height
        for i in range(height):
            values[i] = sources[i][0] * inverse
        for k in range(self.row_starts[j], self.row_starts[j + 1]):
            column = self.row_columns[k]
            if self.panel_column[column]:
                multiple = self.L[self.row_places[k]] * self.pivots[column] * inverse
                axpy(height, -multiple, self.panel_column[column], values)
            else:
                has_work |= self.rows[self.starts[column + 1] - 1] >= self.size
        for i in range(height if has_work else 0):
            values[i] += self.work[batch.rows[i]] * inverse
            self.work[batch.rows[i]] = 0

    cdef int _multiply_out(self, const Batch* batch) except -1 nogil:
        """Set the lower triangle of `update` to -B D B', in strips that spare most of the rest."""
        cdef Py_ssize_t i, k, part, first, top, depth, stride = batch.stride
        cdef Py_ssize_t strip = min(max(stride // 32 * 8, 8), PACKED)
        cdef const double* panel
        cdef double pivot, flops = 0
        for part in range((batch.width + PACKED - 1) // PACKED):
            first = part * PACKED
            depth, panel = min(batch.width - first, PACKED), batch.values + first * stride
            for k in range(depth):
                pivot = self.pivots[batch.members[first + k]]
                for i in range(k * stride, (k + 1) * stride):
                    self.packed[i] = panel[i] * pivot
            for k in range((stride + strip - 1) // strip):
                top = k * strip
                product(
                    stride - top, min(strip, stride - top), depth, panel + top, stride,
                    self.packed + top, stride, batch.update + top * stride + top, stride, first > 0,
                )
            flops += <double> depth * stride * stride
            if flops > CHECKPOINT_FLOPS:
                flops = 0
                checkpoint()
        return 0

    cdef void load_column(self, int j, double* column, const int* place) noexcept nogil:
        """Add a column of the trunk, less the fringe's part of it, at the places of its rows."""
        cdef const int* rows = self.rows
        cdef const double* L = self.L
        cdef const double* update
        cdef const Batch* batch
        cdef Py_ssize_t k, p, first, source
        cdef double multiple
        for p in range(self.starts[j], self.starts[j + 1]):
            column[place[rows[p]]] += self.sources[p][0]
        for k in range(self.row_starts[j], self.row_starts[j + 1]):
            first, source = self.row_places[k], self.row_columns[k]
            multiple = L[first] * self.pivots[source]
            if multiple != 0:
                for p in range(first, self.starts[source + 1]):
                    column[place[rows[p]]] -= multiple * L[p]
        for k in range(self.share_starts[j], self.share_starts[j + 1]):
            batch, first = &self.batches[self.shares[k].batch], self.shares[k].offset
            update = batch.update + first * batch.stride
            for p in range(first, batch.height):
                column[place[batch.rows[p]]] += update[p]

    cdef void forward(self, double* y) noexcept nogil:
        """Take the fringe's steps of the solve with L D."""
        cdef const int* starts = self.starts
        cdef const int* rows = self.rows
        cdef const double* L = self.L
        cdef Py_ssize_t b, j, p
        cdef double entry
        cdef double* sums
        cdef Batch* batch
        for j in range(self.size):
            entry = y[j]
            for p in range(starts[j], starts[j + 1]):
                y[rows[p]] -= entry * L[p]
        for b in range(self.batch_count):
            batch = &self.batches[b]
            sums = self.packed + batch.width
            for j in range(batch.width):
                self.packed[j] = y[batch.members[j]]
            _times(b"N", batch, self.packed, sums)
            for j in range(batch.height):
                y[batch.rows[j]] -= sums[j]
        for j in range(self.size):
            y[j] *= self.inverses[j]

    cdef void backward(self, double* y) noexcept nogil:
        """Take the fringe's steps of the solve with L'."""
        cdef const int* starts = self.starts
        cdef const int* rows = self.rows
        cdef const double* L = self.L
        cdef Py_ssize_t b, j, p
        cdef double entry
        cdef double* sums
        cdef Batch* batch
        for b in range(self.batch_count):
            batch = &self.batches[b]
            sums = self.packed + batch.stride
            memset(self.packed, 0, batch.stride * sizeof(double))
            for j in range(batch.height):
                self.packed[j] = y[batch.rows[j]]
            _times(b"T", batch, self.packed, sums)
            for j in range(batch.width):
                y[batch.members[j]] -= sums[j]
        for j in range(self.size - 1, -1, -1):
            entry = y[j]
            for p in range(starts[j], starts[j + 1]):
                entry -= L[p] * y[rows[p]]
            y[j] = entry


cdef inline void _times(char* how, Batch* batch, double* vector, double* image) noexcept nogil:
    """Multiply by the panel of a batch, or by its transpose."""
    cdef double one = 1, zero = 0
    cdef int step = 1
    dgemv(
        how, &batch.stride, &batch.width, &one, batch.values, &batch.stride, vector, &step, &zero,
        image, &step,
    )
