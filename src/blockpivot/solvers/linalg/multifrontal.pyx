"""Sparse LDL' of a symmetric indefinite matrix, with its inertia.

Each supernode gathers a dense front from the matrix and from what its children left. It eliminates
the variables that are fully summed, by pivots of order 1 or 2, and leaves the Schur complement on a
stack for its parent. A pivot must keep the entries of L below 1 / threshold; a variable that has no
such pivot is delayed to the parent. So one ordering serves any values, zero diagonals included.
D has the inertia of the matrix, by Sylvester's law.

Entries of very different sizes delay many pivots. Once that has filled the factor, the matrix is
equilibrated before each factorization (Ruiz, 2001), by powers of two, which round nothing.

Source: Duff and Reid (1983).
"""

from libc.math cimport INFINITY, fabs, frexp, ldexp
from libc.string cimport memcpy, memset

from blockpivot.models.kernels.memory cimport doubles_of, ints_of
from blockpivot.models.kernels.simd cimport axpy, dot
from blockpivot.solvers.linalg.free_block cimport (
    CHECKPOINT_FLOPS, FREE, OUT, REJECTED, checkpoint
)
from blockpivot.solvers.linalg.panels cimport product
from blockpivot.solvers.linalg.symbolic cimport Structure, Supernode

cdef enum:
    NONE = -1  # no parent, or no partner for a pivot
    WINDOW = 32  # columns searched for pivots between two matrix products
    STRIP = 96  # columns updated by one product; its part above the diagonal is wasted
    SHORT = 12  # rows below which plain loops beat calls to vector kernels
    FILLED = 3  # times the entries that the ordering planned; a few delays stay well below that
    EQUILIBRATION_PASSES = 4  # each halves the spread of the exponents
    LARGEST_EXPONENT = 10  # of a pass's scale, so that a null column stays one

# Few pivots are delayed at this threshold. A caller whose residuals are poor raises it.
cdef double THRESHOLD = 1e-8
cdef double NULL_COLUMN = 1e-40  # below anything that scaled data and barrier terms can make
# A determinant that cancels to this share of its terms is round-off.
cdef double CANCELLED = 1e-12


cdef struct Front:
    int height
    int pivots
    int delayed
    size_t rows  # where its variables start in `indices`: pivots, then delayed, then the rest
    size_t block  # where its Schur complement starts on the stack


cdef class PivotingBlock(FreeBlock):
    """A back end that takes pivots of either sign. It rejects only those that vanish."""


cdef class MultifrontalLDL(PivotingBlock):
    """Every `set_free` factors anew, from the matrix's present values. Its pattern is symmetric."""

    cdef readonly size_t entries  # of L
    cdef Structure structure
    cdef object matrix
    cdef const int* starts
    cdef const int* columns
    cdef const double* values
    cdef Front* fronts
    cdef int* waiting  # the fronts whose Schur complements are on the stack
    cdef int* place  # of each variable in the front at hand
    cdef int* places
    cdef signed char* is_in  # by position, like all variables below
    cdef double* diagonal  # of D, in the order of elimination
    cdef double* coupling  # the entry below it; not zero in the first column of a pivot of order 2
    cdef double* solution
    cdef double* gathered
    cdef double* scales  # NULL until they are needed
    # These grow as pivots are delayed.
    cdef int* indices
    cdef double* L  # by columns, without the unit diagonal
    cdef double* stack
    cdef double* front  # square and by columns; only its lower triangle counts
    cdef double* scaled  # rows of LD, for the product
    cdef size_t index_room, factor_room, stack_room, front_room, scaled_room
    cdef size_t index_count, stack_top
    cdef int waiting_count, eliminated

    def __init__(self, matrix, Structure structure):
        cdef int n = structure.n
        self.n, self.symmetric, self.threshold = n, True, THRESHOLD
        self.structure, self.matrix = structure, matrix
        self.starts, self.columns = ints_of(matrix.indptr), ints_of(matrix.indices)
        self.values = doubles_of(matrix.data)
        self.fronts = <Front*> self.take(structure.count, sizeof(Front))
        self.waiting, self.is_in = self.ints(structure.count), self.flags(n)
        self.place, self.places = self.ints(n), self.ints(n)
        self.diagonal, self.coupling = self.doubles(n), self.doubles(n)
        self.solution, self.gathered = self.doubles(n), self.doubles(n)
        self._reserve(<void**> &self.L, &self.factor_room, structure.size, 0, sizeof(double))

    cdef int _reserve(
        self, void** array, size_t* room, size_t needed, size_t kept, size_t size
    ) except -1 nogil:
        """Make an array hold `needed` items, of which the first `kept` stay."""
        if needed <= room[0] and array[0]:
            return 0
        cdef void* larger = self.take(needed + needed // 2 + 1, size)
        if array[0]:
            memcpy(larger, array[0], kept * size)
            self.release(array[0])
        array[0], room[0] = larger, needed + needed // 2
        return 0

    cdef bint set_free(self, signed char* state, const double* priority) except -1 nogil:
        cdef const int* order = self.structure.tree.order
        cdef int j, s, summed
        cdef double work = 0
        cdef Front* front
        if not self.scales and self.entries > FILLED * <size_t> self.structure.size:
            self.scales = self.doubles(self.n)
        self.negative = self.singular = self.waiting_count = self.eliminated = 0
        self.entries = self.index_count = self.stack_top = 0
        for j in range(self.n):
            self.is_in[j] = state[order[j]] != OUT
        if self.scales:
            self._equilibrate()
        for s in range(self.structure.count):
            front = &self.fronts[s]
            summed = self._assemble(s)
            self._eliminate(front, summed, self.structure.nodes[s].parent == NONE)
            self._store(s)
            work += <double> front.height * front.height * (front.pivots + 1)
            if work > CHECKPOINT_FLOPS:
                work = 0
                checkpoint()
        self._report(state)
        self.factorizations += 1
        return True

    cdef void _equilibrate(self) noexcept nogil:
        """Find the scales that bring the largest entry of each row and column near 1."""
        cdef const int* order = self.structure.tree.order
        cdef const int* position = self.structure.tree.position
        cdef double* following = self.gathered
        cdef double largest
        cdef int _, i, j, p, exponent
        for j in range(self.n):
            self.scales[j] = self.is_in[j]
        for _ in range(EQUILIBRATION_PASSES):
            for j in range(self.n):
                largest = 0
                for p in range(self.starts[order[j]], self.starts[order[j] + 1]):
                    i = position[self.columns[p]]
                    largest = max(largest, fabs(self.values[p]) * self.scales[i])
                exponent = 0
                if largest < INFINITY:
                    frexp(largest * self.scales[j], &exponent)
                following[j] = ldexp(self.scales[j], min(-exponent // 2, <int> LARGEST_EXPONENT))
            memcpy(self.scales, following, self.n * sizeof(double))

    cdef void _report(self, signed char* state) noexcept nogil:
        cdef const int* order = self.structure.tree.order
        cdef int s, j, k = 0
        cdef bint is_null
        for s in range(self.structure.count):
            for j in range(self.fronts[s].pivots):
                is_null = self.diagonal[k] == 0 and self.coupling[k] == 0
                is_null = is_null and not (k and self.coupling[k - 1] != 0)
                state[order[self.indices[self.fronts[s].rows + j]]] = REJECTED if is_null else FREE
                k += 1

    cdef int _assemble(self, int s) except -1 nogil:
        """Fill the front of a supernode, and return the number of its fully summed variables."""
        cdef const Supernode* nodes = self.structure.nodes
        cdef const int* own_rows = self.structure.rows + nodes[s].rows
        cdef const Front* child
        cdef int c, j, p, i, variable, first_child = self.waiting_count
        cdef size_t height = 0, summed = 0, most = nodes[s].height
        # Bounded: each turn goes one further down the stack.
        while first_child and nodes[self.waiting[first_child - 1]].parent == s:
            first_child -= 1
            most += self.fronts[self.waiting[first_child]].delayed
        self._reserve(
            <void**> &self.indices, &self.index_room, self.index_count + most, self.index_count,
            sizeof(int),
        )
        # With the delayed variables first, a child's rows keep their order in the front.
        cdef int* rows = self.indices + self.index_count
        for c in range(first_child, self.waiting_count):
            child = &self.fronts[self.waiting[c]]
            for j in range(child.delayed):
                rows[height] = self.indices[child.rows + child.pivots + j]
                height += 1
        for j in range(nodes[s].height):
            if self.is_in[own_rows[j]]:
                rows[height] = own_rows[j]
                height += 1
            if j < nodes[s].width:
                summed = height
        for j in range(<int> height):
            self.place[rows[j]] = j
        self.fronts[s].rows, self.fronts[s].height = self.index_count, height
        self.index_count += height

        self._reserve(<void**> &self.front, &self.front_room, height * height, 0, sizeof(double))
        memset(self.front, 0, height * height * sizeof(double))
        cdef const int* position = self.structure.tree.position
        cdef double* column
        for j in range(nodes[s].first, nodes[s].first + nodes[s].width):
            if self.is_in[j]:
                variable, column = self.structure.tree.order[j], self.front + self.place[j] * height
                for p in range(self.starts[variable], self.starts[variable + 1]):
                    i = position[self.columns[p]]
                    if i >= j and self.is_in[i]:
                        column[self.place[i]] = self.values[p]
                        if self.scales:
                            column[self.place[i]] *= self.scales[i] * self.scales[j]
        for c in range(first_child, self.waiting_count):
            self._add_child(&self.fronts[self.waiting[c]], height)
        if first_child < self.waiting_count:
            self.stack_top = self.fronts[self.waiting[first_child]].block
        self.waiting_count = first_child
        return summed

    cdef inline void _add_child(self, const Front* child, size_t height) noexcept nogil:
        cdef const int* rows = self.indices + child.rows + child.pivots
        cdef const double* block = self.stack + child.block
        cdef int* places = self.places
        cdef Py_ssize_t i, j, size = child.height - child.pivots
        cdef double* column
        for i in range(size):
            places[i] = self.place[rows[i]]
        for j in range(size):
            column = self.front + places[j] * height
            for i in range(j, size):
                column[places[i]] += block[i - j]
            block += size - j

    cdef int _eliminate(self, Front* front, int summed, bint is_root) except -1 nogil:
        """Take pivots from a window of columns, update the rest at once, and widen the window."""
        cdef int first, order, k, failures, end = 0, height = front.height
        front.pivots = 0
        # Bounded: the window grows to the last fully summed column.
        while end < summed:
            first, end = front.pivots, min(summed, end + WINDOW)
            k, failures = first, 0
            # Bounded: each turn takes a pivot, or is one more failure since the last.
            while failures < end - front.pivots:
                k = k if front.pivots <= k < end else front.pivots
                order = self._choose(front, k, end)
                if order:
                    self._pivot(front, order, height if height <= SHORT else end)
                failures, k = 0 if order else failures + 1, k + 1
            if height > SHORT and end < height and first < front.pivots:
                self._update_rest(front, first, end)
        if is_root:  # only NaN can leave a root without pivots
            for k in range(front.pivots, summed):
                memset(self.front + <size_t> k * height, 0, height * sizeof(double))
                self._pivot(front, 1, height)
        front.delayed = summed - front.pivots
        return 0

    cdef inline int _choose(self, Front* front, int k, int end) noexcept nogil:
        """Move a stable pivot with column k to the front of the window, and return its order."""
        cdef double* F = self.front
        cdef Py_ssize_t i, partner = NONE, h = front.height, done = front.pivots
        cdef double entry, off = 0, a = F[k * h + k]
        cdef double largest = _largest_beside(F, h, done, k, NONE)
        if max(largest, fabs(a)) <= NULL_COLUMN:
            F[k * h + k] = 0
            self._swap(front, done, k)
            return 1
        if fabs(a) >= self.threshold * largest:
            self._swap(front, done, k)
            return 1
        for i in range(done, end):
            entry = F[i * h + k] if i < k else F[k * h + i]
            if i != k and fabs(entry) > fabs(off):
                off, partner = entry, i
        if partner == NONE:
            return 0
        cdef double b = F[partner * h + partner], determinant = fabs(a * b - off * off)
        cdef double own = _largest_beside(F, h, done, k, partner)
        cdef double other = _largest_beside(F, h, done, partner, k)
        cdef double growth = max(
            fabs(b) * own + fabs(off) * other, fabs(off) * own + fabs(a) * other
        )
        if not determinant > max(self.threshold * growth, CANCELLED * off * off):
            return 0
        self._swap(front, done, min(k, partner))
        self._swap(front, done + 1, max(k, partner))
        return 2

    cdef inline void _swap(self, Front* front, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
        """Exchange two variables of the front, with a <= b."""
        if a == b:
            return
        cdef double* F = self.front
        cdef int* rows = self.indices + front.rows
        cdef Py_ssize_t i, h = front.height
        rows[a], rows[b] = rows[b], rows[a]
        F[a * h + a], F[b * h + b] = F[b * h + b], F[a * h + a]
        for i in range(a):
            F[i * h + a], F[i * h + b] = F[i * h + b], F[i * h + a]
        for i in range(a + 1, b):
            F[a * h + i], F[i * h + b] = F[i * h + b], F[a * h + i]
        for i in range(b + 1, h):
            F[a * h + i], F[b * h + i] = F[b * h + i], F[a * h + i]

    cdef inline void _pivot(self, Front* front, int order, Py_ssize_t end) noexcept nogil:
        """Eliminate the next one or two variables, from the columns before `end`."""
        cdef Py_ssize_t j, h = front.height, d = front.pivots, k = self.eliminated
        cdef double* first = self.front + d * h
        cdef double* second = first + h
        cdef double a = first[d], b, off, inverse, one, two
        front.pivots, self.eliminated = d + order, k + order
        self.diagonal[k], self.coupling[k] = a, 0
        if order == 1:
            self.negative += a < 0
            self.singular += a == 0
            inverse = 1 / a if a != 0 else 0
            for j in range(d + 1, end):
                _subtract(h - j, first[j] * inverse, first + j, self.front + j * h + j)
            for j in range(d + 1, h):
                first[j] *= inverse
            return
        off, b = first[d + 1], second[d + 1]
        self.coupling[k], self.diagonal[k + 1], self.coupling[k + 1] = off, b, 0
        inverse, first[d + 1] = 1 / (a * b - off * off), 0
        self.negative += 1 if inverse < 0 else 2 * (a < 0)
        for j in range(d + 2, h):
            one = (b * first[j] - off * second[j]) * inverse
            two = (a * second[j] - off * first[j]) * inverse
            if j < end:
                _subtract(h - j, one, first + j, self.front + j * h + j)
                _subtract(h - j, two, second + j, self.front + j * h + j)
            first[j], second[j] = one, two

    cdef int _update_rest(self, const Front* front, int first, int end) except -1 nogil:
        """Subtract L D L' of the pivots from `first` on, from the columns from `end` on."""
        cdef Py_ssize_t c, j, h = front.height, rest = h - end, count = front.pivots - first
        cdef const double* diagonal = self.diagonal + self.eliminated - count
        cdef const double* coupling = self.coupling + self.eliminated - count
        cdef const double* L = self.front + first * h + end
        self._reserve(<void**> &self.scaled, &self.scaled_room, rest * count, 0, sizeof(double))
        for c in range(count):
            for j in range(rest):
                self.scaled[c * rest + j] = diagonal[c] * L[c * h + j]
            if coupling[c] != 0:
                axpy(rest, coupling[c], L + (c + 1) * h, self.scaled + c * rest)
            elif c and coupling[c - 1] != 0:
                axpy(rest, coupling[c - 1], L + (c - 1) * h, self.scaled + c * rest)
        for c in range((rest + STRIP - 1) // STRIP):
            j = c * STRIP
            product(
                rest - j, min(<Py_ssize_t> STRIP, rest - j), count, L + j, h, self.scaled + j, rest,
                self.front + (end + j) * (h + 1), h, True,
            )
        return 0

    cdef int _store(self, int s) except -1 nogil:
        """Keep the front's columns of L, and push its Schur complement."""
        cdef Front* front = &self.fronts[s]
        cdef size_t i, j, h = front.height, pivots = front.pivots, rest = h - pivots
        self._reserve(
            <void**> &self.L, &self.factor_room, self.entries + pivots * h, self.entries,
            sizeof(double),
        )
        cdef double* target = self.L + self.entries
        for j in range(pivots):
            for i in range(j + 1, h):
                target[i - j - 1] = self.front[j * h + i]
            target += h - j - 1
        self.entries = target - self.L
        if self.structure.nodes[s].parent == NONE:
            return 0
        front.block = self.stack_top
        self._reserve(
            <void**> &self.stack, &self.stack_room, front.block + rest * (rest + 1) // 2,
            front.block, sizeof(double),
        )
        target = self.stack + front.block
        for j in range(pivots, h):
            for i in range(j, h):
                target[i - j] = self.front[j * h + i]
            target += h - j
        self.stack_top = target - self.stack
        self.waiting[self.waiting_count] = s
        self.waiting_count += 1
        return 0

    cdef int solve(self, double* vector) except -1 nogil:
        cdef const int* order = self.structure.tree.order
        cdef const double* L = self.L
        cdef int j, s, k = 0
        for j in range(self.n):
            self.solution[j] = vector[order[j]] if self.is_in[j] else 0
        self._scale_solution()
        for s in range(self.structure.count):
            L = self._forward(&self.fronts[s], L, k)
            k += self.fronts[s].pivots
        for s in range(self.structure.count - 1, -1, -1):
            L = self._backward(&self.fronts[s], L)
        self._scale_solution()
        for j in range(self.n):
            vector[order[j]] = self.solution[j]
        return 0

    cdef inline void _scale_solution(self) noexcept nogil:
        cdef int j
        for j in range(self.n if self.scales else 0):
            self.solution[j] *= self.scales[j]

    cdef inline const double* _forward(
        self, const Front* front, const double* L, int k
    ) noexcept nogil:
        """Solve with the front's columns of L, and then with its pivots, the k-th on."""
        cdef const int* rows = self.indices + front.rows
        cdef const double* diagonal = self.diagonal + k
        cdef const double* coupling = self.coupling + k
        cdef double* y = self.gathered
        cdef Py_ssize_t j, h = front.height
        cdef double a, b, off
        for j in range(h):
            y[j] = self.solution[rows[j]]
        for j in range(front.pivots):
            _subtract(h - j - 1, y[j], L, y + j + 1)
            L += h - j - 1
        for j in range(front.pivots):
            if coupling[j] != 0:
                a, b, off = diagonal[j], diagonal[j + 1], coupling[j]
                y[j], y[j + 1] = (
                    (b * y[j] - off * y[j + 1]) / (a * b - off * off),
                    (a * y[j + 1] - off * y[j]) / (a * b - off * off),
                )
            elif not (j and coupling[j - 1] != 0):
                y[j] = y[j] / diagonal[j] if diagonal[j] != 0 else 0
        for j in range(h):
            self.solution[rows[j]] = y[j]
        return L

    cdef inline const double* _backward(self, const Front* front, const double* L) noexcept nogil:
        cdef const int* rows = self.indices + front.rows
        cdef double* y = self.gathered
        cdef Py_ssize_t i, j, h = front.height
        cdef double entry
        for j in range(h):
            y[j] = self.solution[rows[j]]
        for j in range(front.pivots - 1, -1, -1):
            L -= h - j - 1
            entry = y[j]
            if h - j < SHORT:
                for i in range(j + 1, h):
                    entry -= L[i - j - 1] * y[i]
            else:
                entry -= dot(h - j - 1, L, y + j + 1)
            self.solution[rows[j]] = y[j] = entry
        return L


cdef inline void _subtract(
    Py_ssize_t length, double weight, const double* source, double* target
) noexcept nogil:
    cdef Py_ssize_t i
    if weight == 0:
        return
    if length >= SHORT:
        axpy(length, -weight, source, target)
        return
    for i in range(length):
        target[i] -= weight * source[i]


cdef inline double _largest_beside(
    const double* F, Py_ssize_t h, Py_ssize_t first, Py_ssize_t k, Py_ssize_t skipped
) noexcept nogil:
    """Return the largest entry of column k off the diagonal, from row `first` on."""
    cdef double largest = 0
    cdef Py_ssize_t i
    for i in range(first, k):
        if i != skipped:
            largest = max(largest, fabs(F[i * h + k]))
    for i in range(k + 1, h):
        if i != skipped:
            largest = max(largest, fabs(F[k * h + i]))
    return largest
