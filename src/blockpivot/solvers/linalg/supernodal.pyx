"""Sparse LDL' for a changing free set.

A supernode is a run of columns of L with one pattern, stored as a dense panel. With J its columns,
I its rows and K each earlier supernode that has rows in J, its panel is the LDL' of

    M[I, J] - sum_K L[I, K] D[K] L[J, K]'.

Column j, with pivot d and entries l, takes d l l' from the columns after it. So fixing variable j
adds d l l' to what those columns factor, and freeing it subtracts d l l'.
"""

import numpy as np

cimport cython
from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, copysign, fabs
from libc.string cimport memset

from blockpivot.models.kernels.memory cimport Arena, doubles_of, ints_of
from blockpivot.models.kernels.simd cimport axpy, dot
from blockpivot.solvers.linalg.free_block cimport CHECKPOINT_FLOPS, checkpoint
from blockpivot.solvers.linalg.free_block cimport FREE, OUT, REJECTED, FreeBlock, zero_pivot
from blockpivot.solvers.linalg.fringe cimport Fringe
from blockpivot.solvers.linalg.panels cimport (
    PANEL_BLOCK, clears, factor_panel, product, update_panel
)
from blockpivot.solvers.linalg.symbolic cimport Link, Structure, Supernode
from blockpivot.solvers.linalg.team cimport publish, read, take, wait_for

from blockpivot.solvers.linalg.threads import run_team, team_size

cdef enum:
    NONE = -1  # the parent of a root
    SHORT = 12  # rows below which a plain loop beats a call to a vector kernel

# The cost model that chooses between updating and refactoring, in flops of a dense product.
cdef double UPDATE_ENTRY = 14  # an entry of L that a rank-one update passes over
cdef double SCATTER_ENTRY = 24  # an entry that is moved through an index
cdef double CALL = 1500  # the overhead of one panel or link
cdef double SHARED_COST = 5e7  # a few milliseconds, beside which starting a thread costs little


cdef struct Scratch:  # of one thread
    int* place  # of each row in the supernode at hand
    int* targets
    int* places
    double* gathered
    double* packed
    double* block


cdef inline void _scatter(
    double* panel, Py_ssize_t stride, const double* block, Py_ssize_t height, const int* places,
    const int* targets, Py_ssize_t count,
) noexcept nogil:
    """Add each column of `block` to its target column, four at a time to share the indices."""
    cdef Py_ssize_t i, k, row, c = 0
    cdef double* columns[4]
    cdef double sums[4]
    while c + 4 <= count:
        for k in range(4):
            columns[k] = panel + places[targets[c + k]] * stride
        for i in range(targets[c], height):
            row = places[i]
            for k in range(4):
                sums[k] = columns[k][row] + block[(c + k) * height + i]
            for k in range(4):
                columns[k][row] = sums[k]
        c += 4
    for c in range(c, count):
        columns[0] = panel + places[targets[c]] * stride
        for i in range(targets[c], height):
            columns[0][places[i]] += block[c * height + i]


cdef class SupernodalLDL(FreeBlock):
    """Left-looking supernodal LDL' (Ng and Peyton, 1993) of any principal submatrix.

    The matrix is positive semidefinite or, with `signs` giving the sign of each pivot,
    quasidefinite (Vanderbei, 1995). Its pattern must be symmetric.

    A variable that is not free has a zero pivot and a zero column, but its row of L is kept up to
    date. Freeing or fixing it therefore changes only its path to the root of the elimination
    tree. That path is either refactored or, if cheaper, given a rank-one update (compare Davis
    and Hager, 2005, who must also solve for the row).

    If the structure has a fringe, any change there refactors all of the fringe.
    """

    cdef readonly Structure structure
    cdef readonly long long refactored  # supernodes, over all factorizations
    cdef object matrix
    cdef Fringe fringe
    cdef int trunk  # the first column of a supernode
    cdef bint is_fringe_stale
    cdef const int* starts
    cdef const int* columns
    cdef const double* values
    cdef int* diagonal  # the place of each diagonal entry among the values, by position
    cdef const int* order
    cdef const int* position
    cdef double* L
    cdef double* pivots
    cdef double* floors  # see `_set_floor`
    cdef signed char* state  # by position
    cdef signed char* stale  # by supernode: its panel no longer matches `state`
    cdef double* refactor_cost  # of each supernode
    cdef double* update_cost  # of the path from each supernode
    cdef int* changes
    cdef double* dense  # zero between calls
    cdef int* finished  # the columns of each supernode that a team has refactored
    cdef int widest, scratch_count
    cdef Scratch* scratches
    cdef Scratch own  # the first of them

    def __init__(self, matrix, Structure structure, signs=None):
        cdef int n = structure.n, s, p
        self.n, self.symmetric, self.structure, self.matrix = n, True, structure, matrix
        self.starts, self.columns = ints_of(matrix.indptr), ints_of(matrix.indices)
        self.values = doubles_of(matrix.data)
        self.order, self.position = structure.tree.order, structure.tree.position
        self.widest = 1
        for s in range(structure.count):
            self.widest = max(self.widest, structure.nodes[s].width)
        self.L = self.doubles(structure.size)
        self.pivots, self.floors, self.dense = self.doubles(n), self.doubles(n), self.doubles(n)
        self.state, self.stale = self.flags(n), self.flags(structure.count)
        self.changes, self.finished = self.ints(n), self.ints(structure.count)
        self.own = self._new_scratch(self.widest)

        sides = np.ones(n) if signs is None else np.ascontiguousarray(signs, dtype=float)
        cdef const double* by_variable = doubles_of(sides)
        self.diagonal = self.ints(n)
        for s in range(n):
            self.floors[s], self.diagonal[s] = by_variable[self.order[s]], NONE
            for p in range(self.starts[self.order[s]], self.starts[self.order[s] + 1]):
                if self.columns[p] == self.order[s]:
                    self.diagonal[s] = p
        self.trunk = structure.nodes[0].first
        self.fringe = Fringe(matrix, structure) if self.trunk else None
        self._estimate_costs()
        self.forget()

    cdef Scratch _new_scratch(self, size_t width) except *:
        cdef int tallest = self.structure.tallest
        return Scratch(
            self.ints(self.n), self.ints(width), self.ints(tallest), self.doubles(tallest),
            self.doubles(self.widest * max(width, <size_t> PANEL_BLOCK)),
            self.doubles(width * tallest),
        )

    cdef int _estimate_costs(self) except -1:
        """Estimate the cost of refactoring each supernode, and of updating the path from it."""
        cdef const Supernode* nodes = self.structure.nodes
        cdef const Link* link
        cdef int s
        cdef long long k
        cdef double area
        self.refactor_cost = self.doubles(self.structure.count)
        self.update_cost = self.doubles(self.structure.count)
        for s in range(self.structure.count - 1, -1, -1):
            area = nodes[s].width * (nodes[s].height - nodes[s].width / 2.0)
            self.update_cost[s] = CALL + UPDATE_ENTRY * area
            if nodes[s].parent != NONE:
                self.update_cost[s] += self.update_cost[nodes[s].parent]
            self.refactor_cost[s] = CALL + area * (nodes[s].width + 2 * SCATTER_ENTRY)
            for k in range(nodes[s].links, nodes[s + 1].links):
                link = &self.structure.links[k]
                area = <double> link.count * (nodes[link.source].height - link.offset)
                area *= 2 * nodes[link.source].width + SCATTER_ENTRY
                self.refactor_cost[s] += CALL + area
        return 0

    cdef void forget(self) noexcept nogil:
        cdef int j
        memset(self.stale, True, self.structure.count)
        self.is_fringe_stale = self.trunk > 0
        for j in range(self.n):
            self._set_floor(j)

    cdef inline void _set_floor(self, int j) noexcept nogil:
        """Set the size that a pivot must exceed, with the sign that it must have."""
        cdef double entry = 0 if self.diagonal[j] == NONE else self.values[self.diagonal[j]]
        self.floors[j] = copysign(max(DBL_MIN, zero_pivot() * fabs(entry)), self.floors[j])

    cdef void revise(self, int variable) noexcept nogil:
        """Solve for the variable's row of L, over the supernodes that have one."""
        if self.trunk:
            self.forget()
            return
        cdef int p, j = self.position[variable]
        cdef const Supernode* node = &self.structure.nodes[self.structure.node_of[j]]
        cdef long long k
        self._set_floor(j)
        for p in range(self.starts[variable], self.starts[variable + 1]):
            self.dense[self.position[self.columns[p]]] = self.values[p]
        for k in range(node.links, node[1].links):
            self._revise_row(&self.structure.nodes[self.structure.links[k].source], j)
        self._revise_row(node, j)
        memset(self.dense, 0, self.n * sizeof(double))

    cdef void _revise_row(self, const Supernode* node, int j) noexcept nogil:
        """Carry the forward solve in `dense` through a supernode, and store its part of row j."""
        cdef const int* rows = self.structure.rows + node.rows
        cdef Py_ssize_t row, c
        cdef double pivot
        self._forward(node, self.dense)
        for row in range(node.height):
            if rows[row] == j:
                for c in range(min(row, node.width)):
                    pivot = self.pivots[node.first + c]
                    if pivot != 0:
                        self.L[node.values + c * node.height + row] = self.dense[rows[c]] / pivot

    cdef bint set_free(self, signed char* state, const double* priority) except -1 nogil:
        cdef int j, k, s, count = 0
        cdef double updating = 0, refactoring = 0, work = 0
        cdef bint has_new_fringe = self._set_fringe(state)
        if has_new_fringe:
            updating = INFINITY
        # 1. List the changes, and estimate both ways to make them.
        for j in range(self.trunk, self.n):
            if (state[self.order[j]] != OUT) == (self.state[j] != OUT):
                continue
            if self.state[j] == REJECTED:
                self.state[j] = OUT
                continue
            self.changes[count] = j
            count += 1
            s = self.structure.node_of[j]
            updating += INFINITY if self.stale[s] else self.update_cost[s]
        for k in range(count):
            refactoring += self._mark_path(self.structure.node_of[self.changes[k]], True)

        # 2. Update if that is cheaper. A path whose update fails is marked again.
        if updating < refactoring:
            for k in range(count):
                self._mark_path(self.structure.node_of[self.changes[k]], False)
        for k in range(count):
            j = self.changes[k]
            s = self.structure.node_of[j]
            self.state[j] = FREE if self.state[j] == OUT else OUT
            if self.stale[s] or not self._update(j):
                self._mark_path(s, True)

        # 3. Refactor what is marked, children before parents.
        count = 0
        for s in range(self.structure.count):
            count += self.stale[s]
            work += self.refactor_cost[s] if self.stale[s] else 0
        if work > SHARED_COST:
            with gil:
                self._refactor_in_team()
        work = 0
        for s in range(self.structure.count):
            if self.stale[s]:
                work += self.refactor_cost[s]
                if work > CHECKPOINT_FLOPS:
                    work = 0
                    checkpoint()
                self._refactor(s, 0, self.structure.nodes[s].width, &self.own, NULL)
        self.refactored += count
        self.factorizations += count > 0 or has_new_fringe
        for j in range(self.n):
            state[self.order[j]] = self.state[j]
        return True

    cdef bint _set_fringe(self, const signed char* state) except -1 nogil:
        """Refactor the fringe if any of it has changed, and tell whether it has."""
        cdef int j
        for j in range(self.trunk):
            if (state[self.order[j]] != OUT) != (self.state[j] != OUT):
                self.state[j], self.is_fringe_stale = FREE if self.state[j] == OUT else OUT, True
                self._mark_path(self.structure.node_of[j], True)
        if not self.is_fringe_stale:
            return False
        self.fringe.factor(self.state, self.floors)
        self.is_fringe_stale = False
        return True

    cdef double _mark_path(self, int s, bint stale) noexcept nogil:
        """Mark the supernodes from s to the root, and return the cost of those newly marked."""
        cdef double cost = 0
        while s != NONE and self.stale[s] != stale:
            self.stale[s] = stale
            cost += self.refactor_cost[s]
            s = self.structure.nodes[s].parent
        return cost

    cdef int _refactor_in_team(self) except -1:
        """Refactor all that is stale, if the solve may use several threads."""
        cdef int member, size = team_size()
        if size == 1:
            return 0
        if size > self.scratch_count:
            scratches = <Scratch*> self.take(size, sizeof(Scratch))
            for member in range(size):
                scratches[member] = (
                    self.scratches[member] if member < self.scratch_count
                    else self._new_scratch(self.widest) if member else self.own
                )
            self.scratches, self.scratch_count = scratches, size
        shared = _SharedRefactoring(self, size)
        run_team(shared.work, shared.abandon, size)
        return 0

    cdef void _refactor(
        self, int s, int start, int end, Scratch* scratch, int* abandoned
    ) noexcept nogil:
        """Compute some columns of a panel afresh, from the matrix and the columns before them.

        In a team, which has a flag `abandoned`, it first waits for each of those.
        """
        cdef const Supernode* node = &self.structure.nodes[s]
        cdef double* columns = self.L + node.values + <size_t> start * node.height
        cdef size_t size = <size_t> node.height * (end - start) * sizeof(double)
        cdef int j, free = 0, used = 0
        for j in range(node.first + start, node.first + end):
            free += self.state[j] != OUT
            used += self.pivots[j] != 0
            self.pivots[j] = 0
        if free or used:  # else they are all zero, and their memory need never be touched
            memset(columns, 0, size)
        if free and not self._compute_columns(s, start, end, scratch, abandoned):
            memset(columns, 0, size)
            return
        if abandoned and not wait_for(&self.finished[s], start, abandoned):
            return
        self.stale[s] = end < node.width
        if abandoned:
            publish(&self.finished[s], end)

    cdef bint _compute_columns(
        self, int s, int start, int end, Scratch* scratch, int* abandoned
    ) noexcept nogil:
        """Fill columns that are zero, and tell whether the team went on to the end."""
        cdef const Supernode* node = &self.structure.nodes[s]
        cdef double* panel = self.L + node.values
        cdef double* floors = scratch.gathered
        cdef Py_ssize_t j, k, height = node.height
        cdef Link link
        self._place_rows(node, scratch)
        for j in range(start, end):
            if self.state[node.first + j] != OUT:
                self._load_column(node.first + j, panel + j * height, scratch)
        for k in range(node.links, node[1].links):
            link = self.structure.links[k]
            if end - start < node.width:
                link = self._part_of(link, node.first + start, node.first + end)
            if not link.count:
                continue
            if abandoned and not wait_for(
                &self.finished[link.source], self.structure.nodes[link.source].width, abandoned
            ):
                return False
            self._subtract(&link, node, scratch)
        for k in range(start // BLOCK_COLUMNS):
            if not wait_for(&self.finished[s], (k + 1) * BLOCK_COLUMNS, abandoned):
                return False
            self._subtract_block(node, k * BLOCK_COLUMNS, start, end - start, scratch)
        for j in range(start, end):
            k = node.first + j
            floors[j] = INFINITY if self.state[k] == OUT else self.floors[k]
        factor_panel(
            height - start, end - start, panel + start * (height + 1), height,
            self.pivots + node.first + start, floors + start, scratch.packed,
        )
        for j in range(node.first + start, node.first + end):
            if self.state[j] != OUT:
                self.state[j] = FREE if self.pivots[j] != 0 else REJECTED
        return True

    cdef inline Link _part_of(self, Link link, int start, int end) noexcept nogil:
        """Return the part of a link that reaches the columns from `start` to before `end`."""
        cdef const int* rows = self.structure.rows + self.structure.nodes[link.source].rows
        cdef int k, before = 0, within = 0
        for k in range(link.offset, link.offset + link.count):
            before += rows[k] < start
            within += start <= rows[k] < end
        return Link(link.source, link.offset + before, within)

    cdef void _subtract_block(
        self, const Supernode* node, Py_ssize_t first, Py_ssize_t start, int width, Scratch* scratch
    ) noexcept nogil:
        """Subtract the share of a panel's block at `first` from its columns from `start` on."""
        cdef Py_ssize_t j, k, height = node.height
        cdef double* panel = self.L + node.values
        cdef const double* below = panel + first * height + start
        for k in range(BLOCK_COLUMNS):
            for j in range(width):
                scratch.packed[k * width + j] = (
                    below[k * height + j] * self.pivots[node.first + first + k]
                )
        product(
            height - start, width, BLOCK_COLUMNS, below, height, scratch.packed, width,
            panel + start * (height + 1), height, True,
        )

    cdef inline void _place_rows(self, const Supernode* node, Scratch* scratch) noexcept nogil:
        cdef const int* rows = self.structure.rows + node.rows
        cdef int k
        for k in range(node.height):
            scratch.place[rows[k]] = k

    cdef inline void _load_column(self, int j, double* column, Scratch* scratch) noexcept nogil:
        """Copy column j of the matrix, from the diagonal down, to the places of its rows."""
        cdef int p, i, variable = self.order[j]
        if self.trunk:
            self.fringe.load_column(j, column, scratch.place)
            return
        for p in range(self.starts[variable], self.starts[variable + 1]):
            i = self.position[self.columns[p]]
            if i >= j:
                column[scratch.place[i]] = self.values[p]

    cdef void _subtract(
        self, const Link* link, const Supernode* node, Scratch* scratch
    ) noexcept nogil:
        """Subtract an earlier supernode's share from the free columns of `node`."""
        cdef const Supernode* source = &self.structure.nodes[link.source]
        cdef const int* rows = self.structure.rows + source.rows + link.offset
        cdef const double* pivots = self.pivots + source.first
        cdef Py_ssize_t i, c, k, count = 0, first = 0, depth = source.width
        cdef Py_ssize_t stride = source.height, height = source.height - link.offset
        cdef int* targets = scratch.targets
        cdef int* places = scratch.places
        cdef double* packed = scratch.packed
        cdef double* column
        # Columns without a pivot contribute nothing, so trim them from both ends.
        while depth and pivots[depth - 1] == 0:
            depth -= 1
        if not depth:
            return
        while pivots[first] == 0:
            first += 1
        cdef const double* below = self.L + source.values + first * stride + link.offset
        pivots += first
        depth -= first

        for c in range(link.count):
            targets[count] = c
            count += self.state[rows[c]] != OUT
        if not count:
            return
        for k in range(depth):
            for c in range(count):
                packed[k * count + c] = below[k * stride + targets[c]] * pivots[k]

        cdef double* panel = self.L + node.values
        cdef Py_ssize_t top = scratch.place[rows[0]]
        # If the rows are contiguous in the target, the product goes straight into it.
        if count == link.count and scratch.place[rows[height - 1]] - top == height - 1:
            column = panel + top * node.height + top
            product(height, count, depth, below, stride, packed, count, column, node.height, 1)
            return
        product(height, count, depth, below, stride, packed, count, scratch.block, height, 0)
        for i in range(height):
            places[i] = scratch.place[rows[i]]
        _scatter(panel, node.height, scratch.block, height, places, targets, count)

    cdef bint _update(self, int j) noexcept nogil:
        """Give column j the pivot or the zeros that its new state asks for, and mend its path.

        Returns False if the path must be refactored instead.
        """
        cdef int s = self.structure.node_of[j]
        cdef const Supernode* node = &self.structure.nodes[s]
        cdef Py_ssize_t i, local = j - node.first
        cdef double* column = self.L + node.values + local * node.height
        cdef double* c = self.own.gathered
        cdef double weight = self.pivots[j]
        cdef const int* rows
        cdef bint sound = True
        if self.state[j] == FREE:
            self._compute_column(j, node, c)
            if not clears(c[local], self.floors[j]):
                self.state[j] = REJECTED
                return True
            weight, self.pivots[j] = -c[local], c[local]
            for i in range(local + 1, node.height):
                c[i] /= self.pivots[j]
                column[i] = c[i]
        elif weight == 0:
            return True
        else:
            self.pivots[j] = 0
            for i in range(local + 1, node.height):
                c[i], column[i] = column[i], 0

        # Add weight * c c' to each panel on the path to the root.
        self.updates += 1
        local += 1
        while True:
            # Without j, a variable that was rejected may have a pivot after all.
            for i in range(node.first + local, node.first + node.width):
                sound &= self.state[i] != REJECTED or self.state[j] == FREE
            sound = sound and not self.stale[s] and update_panel(
                node.height, node.width, local, self.L + node.values, node.height,
                self.pivots + node.first, self.floors + node.first, c, &weight,
            )
            if not sound or node.parent == NONE:
                break
            rows = self.structure.rows + node.rows
            for i in range(node.width, node.height):
                self.dense[rows[i]] = c[i]
            s, local = node.parent, 0
            node = &self.structure.nodes[s]
            rows = self.structure.rows + node.rows
            for i in range(node.height):
                c[i], self.dense[rows[i]] = self.dense[rows[i]], 0
        return sound

    cdef void _compute_column(self, int j, const Supernode* node, double* c) noexcept nogil:
        """Set c, over the rows of `node`, to column j of the Schur complement."""
        cdef const Link* link
        cdef const Supernode* source
        cdef const int* rows
        cdef Py_ssize_t i, k, row, height, local = j - node.first
        memset(c, 0, node.height * sizeof(double))
        self._place_rows(node, &self.own)
        self._load_column(j, c, &self.own)
        for k in range(node.links, node[1].links):
            link = &self.structure.links[k]
            source = &self.structure.nodes[link.source]
            rows = self.structure.rows + source.rows
            for row in range(link.offset, link.offset + link.count):
                if rows[row] == j:
                    height = source.height - row
                    memset(self.own.block, 0, height * sizeof(double))
                    self._subtract_row(source, source.width, row, self.own.block)
                    for i in range(height):
                        c[self.own.place[rows[row + i]]] += self.own.block[i]
                    break
        self._subtract_row(node, local, local, c + local)

    cdef inline void _subtract_row(
        self, const Supernode* node, int width, Py_ssize_t row, double* target
    ) noexcept nogil:
        """Subtract L[row:, :width] D L[row, :width]' of one panel from `target`."""
        cdef const double* column = self.L + node.values + row
        cdef int k
        for k in range(width):
            if self.pivots[node.first + k] != 0:
                axpy(node.height - row, -column[0] * self.pivots[node.first + k], column, target)
            column += node.height

    cdef int solve(self, double* vector) except -1 nogil:
        """Solve L D L' x = vector in place, in the order of elimination."""
        cdef double* y = self.dense
        cdef int j, s
        for j in range(self.n):
            y[j] = vector[self.order[j]]
        if self.trunk:
            self.fringe.forward(y)
        for s in range(self.structure.count):
            self._forward(&self.structure.nodes[s], y)
        for s in range(self.structure.count - 1, -1, -1):
            self._backward(&self.structure.nodes[s], y)
        if self.trunk:
            self.fringe.backward(y)
        for j in range(self.n):
            vector[self.order[j]], y[j] = y[j], 0
        return 0

    cdef inline double* _gather(
        self, const Supernode* node, Py_ssize_t first, const double* y
    ) noexcept nogil:
        """Return a contiguous copy of y on a supernode's rows from `first` on, for vector kernels.

        Returns NULL if the panel is too small to repay the copy.
        """
        cdef const int* rows = self.structure.rows + node.rows
        cdef double* c = self.own.gathered
        cdef Py_ssize_t i
        if node.width == 1 or node.height < SHORT:
            return NULL
        for i in range(first, node.height):
            c[i] = y[rows[i]]
        return c

    cdef inline void _forward(self, const Supernode* node, double* y) noexcept nogil:
        """Take one supernode's steps of the solve with L."""
        cdef const int* rows = self.structure.rows + node.rows
        cdef const double* column
        cdef double* c = self._gather(node, 0, y)
        cdef double entry
        cdef Py_ssize_t i, j, height = node.height
        for j in range(node.width):
            column = self.L + node.values + j * height
            entry = c[j] if c else y[node.first + j]
            if self.pivots[node.first + j] == 0 or entry == 0:
                continue
            if c:
                axpy(height - j - 1, -entry, column + j + 1, c + j + 1)
            else:
                for i in range(j + 1, height):
                    y[rows[i]] -= entry * column[i]
        if c:
            for i in range(height):
                y[rows[i]] = c[i]

    cdef inline void _backward(self, const Supernode* node, double* y) noexcept nogil:
        """Take one supernode's steps of the solve with D L'. A variable without a pivot gets 0."""
        cdef const int* rows = self.structure.rows + node.rows
        cdef const double* column
        cdef double* c = self._gather(node, node.width, y)
        cdef double entry
        cdef Py_ssize_t i, j, height = node.height
        for j in range(node.width - 1, -1, -1):
            column = self.L + node.values + j * height
            entry = 0
            if self.pivots[node.first + j] != 0:
                entry = y[node.first + j] / self.pivots[node.first + j]
                if c:
                    entry -= dot(height - j - 1, column + j + 1, c + j + 1)
                else:
                    for i in range(j + 1, height):
                        entry -= column[i] * y[rows[i]]
            y[node.first + j] = entry
            if c:
                c[j] = entry


include "refactoring.pxi"
