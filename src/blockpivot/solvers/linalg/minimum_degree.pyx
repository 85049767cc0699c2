"""Approximate minimum degree ordering (Amestoy, Davis and Duff, 1996).

Eliminating a variable joins its neighbours in a clique. The quotient graph stores that clique as
one element, and merges variables with equal neighbours into weighted supervariables. Each step
eliminates a variable p of least degree, and bounds the degree of each variable i in its element
L_p:

    degree_i <= |A_i| + |L_p less i| + sum over the other elements e of i of |L_e less L_p|,

where A_i holds the variables that are still joined to i directly.

Departures from the paper: new elements are appended to a growing pool, so the quotient graph is
never compacted. A few long rows go last even if they are far from full, and still count in the
degrees of their neighbours.
"""

import numpy as np

from libc.math cimport sqrt
from libc.stdlib cimport free, realloc

from blockpivot.models.kernels.memory cimport Arena, ints_of

cdef enum:
    NONE = -1  # the end of a list
    LARGEST_HASH = 4095  # a step hashes only the pivot's neighbours, so a small table serves

# A row counts as nearly full above this many times sqrt(n) entries, and never below the least.
# Both are the defaults of the authors' code.
cdef double CROWDED_PER_ROOT = 10
cdef double LEAST_CROWDED = 16
# Shorter rows count too, down to this many times sqrt(n), if they are no more in number than they
# are long. Even a full block between them is then smaller than their own entries.
cdef double HUB_PER_ROOT = 1.5


cdef struct Node:
    # A variable lists its elements and then its neighbours. An element lists its variables.
    long long start
    long long outside  # of an element: its weight outside the pivot's, plus the stamp; 0 if dead
    int length
    int elements
    int degree  # of an element: the total weight of its variables
    int hubs  # the crowded rows that it is joined to, at least; they count in its list's degree
    # Its neighbours in the list of its degree. Next to the pivot: its hash, and the next with it.
    int before
    int after


cdef class _QuotientGraph(Arena):
    cdef int n, remaining, least
    cdef long long used, room, stamp
    cdef Node* nodes
    cdef int* pool
    cdef int* weight  # of a supervariable; 0 once merged or eliminated, negated next to the pivot
    cdef int* with_degree
    cdef int* with_hash
    cdef int* next_member
    cdef int* last_member
    cdef int* seen
    cdef unsigned int hash_mask

    def __dealloc__(self):
        free(self.pool)

    cdef int load(self, int n, const int* starts, const int* neighbours) except -1 nogil:
        """Copy the graph, less its nearly full rows, and list the variables by degree."""
        cdef int i, p
        cdef Node* node
        cdef int crowded = self._longest_row_kept(n, starts)
        self.n, self.stamp, self.hash_mask = n, 2, 1
        while self.hash_mask < <unsigned int> min(n, <int> LARGEST_HASH):
            self.hash_mask = 2 * self.hash_mask + 1
        self.nodes = <Node*> self.take(n, sizeof(Node))
        self.weight, self.seen, self.with_degree = self.ints(n), self.ints(n), self.ints(n + 1)
        self.next_member, self.last_member = self.ints(n), self.ints(n)
        self.with_hash = self.ints(self.hash_mask + 1)
        self._reserve(2 * <long long> starts[n] + n + 1)
        for i in range(<int> self.hash_mask + 1):
            self.with_hash[i] = NONE
        self.with_degree[n] = NONE
        for i in range(n):
            self.with_degree[i] = self.next_member[i] = self.seen[i] = NONE
            self.last_member[i] = i
            # Nearly full rows would slow every step, and belong at the end anyway.
            self.weight[i] = starts[i + 1] - starts[i] <= crowded
            self.remaining += self.weight[i]
        for i in range(n):
            if not self.weight[i]:
                continue
            node = &self.nodes[i]
            node.start = self.used
            for p in range(starts[i], starts[i + 1]):
                if neighbours[p] != i and self.weight[neighbours[p]]:
                    self.pool[self.used] = neighbours[p]
                    self.used += 1
                node.hubs += not self.weight[neighbours[p]]
            node.length = node.degree = self.used - node.start
            self._enlist(i)
        return 0

    cdef int _longest_row_kept(self, int n, const int* starts) except -1 nogil:
        cdef int i, length, longer, most = <int> max(LEAST_CROWDED, CROWDED_PER_ROOT * sqrt(n))
        cdef int* of_length = self.ints(most + 2)
        for i in range(n):
            of_length[min(starts[i + 1] - starts[i], most + 1)] += 1
        longer = of_length[most + 1]
        for length in range(most, <int> max(LEAST_CROWDED, HUB_PER_ROOT * sqrt(n)), -1):
            longer += of_length[length]
            if longer > length:
                break
            most = length - 1
        return most

    cdef int eliminate_all(self, int* order) except -1 nogil:
        """Write the variables to `order`, each with those that were merged into it."""
        cdef int i, pivot, count = 0, last = self.remaining
        for i in range(self.n):
            if not self.weight[i]:
                order[last] = i
                last += 1
        while self.remaining:
            while self.with_degree[self.least] == NONE:
                self.least += 1
            pivot = self.with_degree[self.least]
            self._delist(pivot)
            self._form_element(pivot)
            self._weigh_outside(pivot)
            self._update_degrees(pivot)
            self._merge_twins(pivot)
            self._finish_element(pivot)
            while pivot != NONE:
                order[count] = pivot
                count += 1
                pivot = self.next_member[pivot]
        return 0

    cdef int _reserve(self, long long extra) except -1 nogil:
        if self.used + extra <= self.room:
            return 0
        self.room = self.used + self.used // 2 + extra
        cdef int* grown = <int*> realloc(self.pool, self.room * sizeof(int))
        if grown == NULL:
            with gil:
                raise MemoryError("not enough memory to order the matrix")
        self.pool = grown
        return 0

    cdef inline void _enlist(self, int v) noexcept nogil:
        cdef Node* node = &self.nodes[v]
        cdef int degree = node.degree + node.hubs
        node.before, node.after = NONE, self.with_degree[degree]
        if node.after != NONE:
            self.nodes[node.after].before = v
        self.with_degree[degree] = v
        self.least = min(self.least, degree)

    cdef inline void _delist(self, int v) noexcept nogil:
        cdef Node* node = &self.nodes[v]
        if node.after != NONE:
            self.nodes[node.after].before = node.before
        if node.before != NONE:
            self.nodes[node.before].after = node.after
        else:
            self.with_degree[node.degree + node.hubs] = node.after

    cdef inline void _adopt(self, int keeper, int v) noexcept nogil:
        """Order v and its members straight after those of `keeper`."""
        self.next_member[self.last_member[keeper]] = v
        self.last_member[keeper] = self.last_member[v]
        self.weight[v] = 0

    cdef inline int _collect(self, const int* variables, int count) noexcept nogil:
        """Add to the new element the variables that it lacks, and return their weight."""
        cdef int k, v, total = 0
        for k in range(count):
            v = variables[k]
            if self.weight[v] > 0:
                total += self.weight[v]
                self.weight[v] = -self.weight[v]
                self.pool[self.used] = v
                self.used += 1
                self._delist(v)
        return total

    cdef int _form_element(self, int pivot) except -1 nogil:
        """Turn the pivot into an element that absorbs those around it."""
        cdef Node* node = &self.nodes[pivot]
        cdef Node* element
        cdef int k, total = 0
        self.remaining -= self.weight[pivot]
        self.weight[pivot] = 0
        self._reserve(self.remaining)
        cdef long long start = self.used
        cdef const int* around = self.pool + node.start
        for k in range(node.elements):
            element = &self.nodes[around[k]]
            if element.outside:
                total += self._collect(self.pool + element.start, element.length)
                element.outside = 0
        total += self._collect(around + node.elements, node.length - node.elements)
        node.start, node.length, node.degree = start, self.used - start, total
        return 0

    cdef void _weigh_outside(self, int pivot) noexcept nogil:
        """Find |L_e less L_p| for each element e that shares a variable with the pivot's."""
        cdef const int* front = self.pool + self.nodes[pivot].start
        cdef const int* around
        cdef Node* element
        cdef int i, k, weight
        cdef long long stamp = self.stamp
        for i in range(self.nodes[pivot].length):
            around = self.pool + self.nodes[front[i]].start
            weight = -self.weight[front[i]]
            for k in range(self.nodes[front[i]].elements):
                element = &self.nodes[around[k]]
                if element.outside >= stamp:
                    element.outside -= weight
                elif element.outside:
                    element.outside = stamp + element.degree - weight

    cdef void _update_degrees(self, int pivot) noexcept nogil:
        """Prune each list next to the pivot, bound its degree outside the pivot, and hash it."""
        cdef const int* front = self.pool + self.nodes[pivot].start
        cdef Node* node
        cdef int* around
        cdef int i, k, v, other, kept, elements
        cdef long long degree, outside, stamp = self.stamp
        cdef unsigned int key
        for i in range(self.nodes[pivot].length):
            v = front[i]
            node = &self.nodes[v]
            around = self.pool + node.start
            kept = degree = key = 0
            for k in range(node.elements):
                other = around[k]
                outside = self.nodes[other].outside
                if outside > stamp:
                    degree += outside - stamp
                    key += other
                    around[kept] = other
                    kept += 1
                else:
                    self.nodes[other].outside = 0
            elements = kept
            for k in range(node.elements, node.length):
                other = around[k]
                if self.weight[other] > 0:
                    degree += self.weight[other]
                    key += other
                    around[kept] = other
                    kept += 1
            if kept == 0 and node.hubs <= self.nodes[pivot].hubs:
                # Eliminating v with the pivot adds no fill.
                self.remaining += self.weight[v]
                self.nodes[pivot].degree += self.weight[v]
                self._adopt(pivot, v)
                continue
            # The pivot, or an element that it absorbed, was pruned, so there is room for it.
            around[kept] = around[elements]
            around[elements] = around[0]
            around[0] = pivot
            node.length, node.elements = kept + 1, elements + 1
            node.degree = min(node.degree, degree)
            node.before = key & self.hash_mask
            node.after = self.with_hash[node.before]
            self.with_hash[node.before] = v

    cdef void _merge_twins(self, int pivot) noexcept nogil:
        """Merge variables with the same list into one supervariable."""
        cdef const int* front = self.pool + self.nodes[pivot].start
        cdef int i, v, other, bucket
        cdef bint marked
        for i in range(self.nodes[pivot].length):
            if not self.weight[front[i]]:
                continue
            bucket = self.nodes[front[i]].before
            v, self.with_hash[bucket] = self.with_hash[bucket], NONE
            while v != NONE:
                marked = False
                other = self.nodes[v].after if self.weight[v] else NONE
                while other != NONE:
                    if self.weight[other] and self.nodes[other].length == self.nodes[v].length:
                        if not marked:
                            marked = self._mark(v, v)
                        if self._all_marked(other, v):
                            self.weight[v] += self.weight[other]
                            self.nodes[v].hubs = max(self.nodes[v].hubs, self.nodes[other].hubs)
                            self._adopt(v, other)
                    other = self.nodes[other].after
                if marked:
                    self._mark(v, NONE)
                v = self.nodes[v].after

    cdef inline bint _mark(self, int v, int mark) noexcept nogil:
        cdef int k
        for k in range(1, self.nodes[v].length):
            self.seen[self.pool[self.nodes[v].start + k]] = mark
        return True

    cdef inline bint _all_marked(self, int v, int mark) noexcept nogil:
        cdef int k
        for k in range(1, self.nodes[v].length):
            if self.seen[self.pool[self.nodes[v].start + k]] != mark:
                return False
        return True

    cdef void _finish_element(self, int pivot) noexcept nogil:
        """Complete the degrees of the new element's variables, and list them again."""
        cdef Node* element = &self.nodes[pivot]
        cdef int* front = self.pool + element.start
        cdef int i, v, kept = 0
        for i in range(element.length):
            v = front[i]
            if not self.weight[v]:
                continue
            self.weight[v] = -self.weight[v]
            self.nodes[v].degree = (
                min(self.nodes[v].degree + element.degree, self.remaining) - self.weight[v]
            )
            self.nodes[v].hubs = max(self.nodes[v].hubs, element.hubs)
            self._enlist(v)
            front[kept] = v
            kept += 1
        element.length, element.outside = kept, 1
        self.used = element.start + kept
        self.stamp += self.n + 1


def minimum_degree(pattern):
    """Return an elimination order for a csr_array with a symmetric pattern."""
    cdef int n = pattern.shape[0]
    cdef const int* starts = ints_of(pattern.indptr)
    cdef const int* neighbours = ints_of(pattern.indices)
    order = np.empty(n, dtype=np.int32)
    cdef int* sequence = ints_of(order)
    cdef _QuotientGraph graph = _QuotientGraph()
    with nogil:
        graph.load(n, starts, neighbours)
        graph.eliminate_all(sequence)
    return order
