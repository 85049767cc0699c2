"""The structure of a sparse LDL' factor, found once from the pattern of the matrix.

In the elimination tree, the parent of column j is the first row below the diagonal in which L has
an entry. Row i of L has its entries on the row subtree of i: the paths up to i from the columns j <
i in which the matrix has an entry in row i.
"""

import numpy as np

from libc.string cimport memcpy

from blockpivot.models.kernels.memory cimport ints_of

cdef enum:
    NONE = -1  # no column
    WIDEST = 192  # wider supernodes gain no speed, and store more of an unused triangle

# A merged supernode of up to each width may store the matching share of zeros, and a wider one the
# last share. Narrow panels cost mostly overhead, and wide ones mostly arithmetic.
cdef double[3] MERGE_WIDTHS = [4, 16, 48]
cdef double[4] MERGE_ZEROS = [0.6, 0.35, 0.1, 0.04]


cdef class EliminationTree(Arena):
    """The postordered elimination tree and column counts of a symmetric pattern in some order.

    `flops` and `entries` are the cost and size of its factor. Sources: Liu (1990) for the tree,
    and Gilbert, Ng and Peyton (1994) for the counts.
    """

    def __init__(self, pattern, order):
        cdef int j, n = pattern.shape[0]
        self.n, self.pattern = n, pattern
        self.starts, self.neighbours = ints_of(pattern.indptr), ints_of(pattern.indices)
        self.order, self.position = self.ints(n), self.ints(n)
        self.parent, self.counts = self.ints(n), self.ints(n)
        given = np.ascontiguousarray(order, dtype=np.int32)
        memcpy(self.order, ints_of(given), n * sizeof(int))
        cdef Arena scratch = Arena()
        cdef int* sizes = scratch.ints(n)
        cdef int* first = scratch.ints(n)
        cdef int* second = scratch.ints(n)
        with nogil:
            for j in range(n):
                self.position[self.order[j]] = j
            self._find_parents(first)
            self._postorder(sizes, first, second)
            self._count_columns(sizes, first, second)
            for j in range(n):
                self.entries += self.counts[j]
                self.flops += <double> self.counts[j] * self.counts[j]

    def permutation(self):
        """Return the variables in order of elimination."""
        order = np.empty(self.n, dtype=np.int32)
        memcpy(ints_of(order), self.order, self.n * sizeof(int))
        return order

    cdef void _find_parents(self, int* ancestor) noexcept nogil:
        """Build the tree row by row. `ancestor` short-cuts the paths already walked."""
        cdef int j, p, k, above
        for j in range(self.n):
            self.parent[j] = ancestor[j] = NONE
            for p in range(self.starts[self.order[j]], self.starts[self.order[j] + 1]):
                k = self.position[self.neighbours[p]]
                while k < j:
                    above, ancestor[k] = ancestor[k], j
                    if above == NONE:
                        self.parent[k] = j
                        break
                    k = above

    cdef void _postorder(self, int* sizes, int* label, int* spare) noexcept nogil:
        """Relabel so that each subtree is a run of columns, and leave its length in `sizes`."""
        cdef int j, up, end = self.n
        for j in range(self.n):
            sizes[j] += 1
            if self.parent[j] != NONE:
                sizes[self.parent[j]] += sizes[j]
        # Parents come after their children, so going backwards hands each child its run.
        for j in range(self.n - 1, -1, -1):
            up = self.parent[j]
            if up == NONE:
                label[j] = end - 1
                end -= sizes[j]
            else:
                label[j] = spare[up] - 1
                spare[up] -= sizes[j]
            spare[j] = label[j]
        for j in range(self.n):
            self.position[self.order[j]] = label[j]
            spare[label[j]] = NONE if self.parent[j] == NONE else label[self.parent[j]]
        memcpy(self.parent, spare, self.n * sizeof(int))
        for j in range(self.n):
            self.order[self.position[j]] = j
            spare[label[j]] = sizes[j]
        memcpy(sizes, spare, self.n * sizeof(int))

    cdef void _count_columns(self, int* sizes, int* previous, int* ancestor) noexcept nogil:
        """Count the row subtrees that hold each column, by adding up marks at their leaves."""
        cdef int j, p, i, k, root, above
        for j in range(self.n):
            previous[j], ancestor[j] = NONE, j
            self.counts[j] = sizes[j] == 1
        for j in range(self.n):
            for p in range(self.starts[self.order[j]], self.starts[self.order[j] + 1]):
                i = self.position[self.neighbours[p]]
                if i <= j:
                    continue
                k, previous[i] = previous[i], j
                if k > j - sizes[j]:
                    continue  # row i has an entry in the subtree of j, so j is not its leaf
                self.counts[j] += 1
                if k == NONE:
                    continue
                # The paths from this leaf and the one before meet at `root`, and from there on must
                # count once.
                root = k
                while ancestor[root] != root:
                    root = ancestor[root]
                while k != root:
                    above, ancestor[k] = ancestor[k], root
                    k = above
                self.counts[root] -= 1
            if self.parent[j] != NONE:
                ancestor[j] = self.parent[j]
                self.counts[self.parent[j]] += self.counts[j] - 1


cdef inline bint _worth_merging(double width, double height, double entries) noexcept nogil:
    """Tell whether a supernode is narrow or full enough to be worth the zeros that it stores."""
    cdef double zeros = 1 - entries / (width * (height - (width - 1) / 2))
    cdef int k
    for k in range(3):
        if width <= MERGE_WIDTHS[k]:
            return zeros <= MERGE_ZEROS[k]
    return zeros <= MERGE_ZEROS[3]


cdef class Structure(Arena):
    """Relaxed supernodes (Ashcraft and Grimes, 1989), their rows, and which updates which.

    The first `fringe` columns are in no supernode. Their `node_of` is the nearest one above them.
    """

    def __init__(self, EliminationTree tree, int fringe=0):
        cdef int j
        self.tree, self.n, self.node_of = tree, tree.n, self.ints(tree.n)
        for j in range(fringe):
            self.node_of[j] = NONE
        with nogil:
            self._group_columns()
            self._find_rows()
            self._link()

    cdef int _group_columns(self) except -1 nogil:
        """Divide the columns into supernodes, and lay out their panels."""
        cdef const int* parent = self.tree.parent
        cdef const int* counts = self.tree.counts
        cdef int s, j, end, first, fringe = 0, width = 0
        cdef double entries = 0, added
        cdef Supernode* node
        for j in range(self.n):
            fringe += self.node_of[j] == NONE
        first = fringe
        # Take runs of columns with one structure, and join each to the run before it if that is
        # its child and little is wasted.
        while first < self.n:
            end, added = first + 1, counts[first]
            while end < self.n and parent[end - 1] == end and counts[end] == counts[end - 1] - 1:
                if end - first == WIDEST:
                    break
                added += counts[end]
                end += 1
            if not (
                width
                and first <= parent[first - 1] < end
                and width + end - first <= WIDEST
                and _worth_merging(width + end - first, width + counts[first], entries + added)
            ):
                self.count += 1
                entries = width = 0
            width += end - first
            entries += added
            for j in range(first, end):
                self.node_of[j] = self.count - 1
            first = end

        self.nodes = <Supernode*> self.take(self.count + 1, sizeof(Supernode))
        self.nodes[0].first = fringe
        for j in range(fringe - 1, -1, -1):
            if parent[j] != NONE:
                self.node_of[j] = self.node_of[parent[j]]
        for j in range(fringe, self.n):
            self.nodes[self.node_of[j]].width += 1
        for s in range(self.count):
            node = &self.nodes[s]
            j = node.first + node.width - 1
            node.height = node.width + counts[j] - 1
            node.parent = NONE if parent[j] == NONE else self.node_of[parent[j]]
            node[1].first = j + 1
            node[1].rows = node.rows + node.height
            node[1].values = node.values + <long long> node.height * node.width
            self.tallest = max(self.tallest, node.height)
        self.size = self.nodes[self.count].values
        return 0

    cdef int _find_rows(self) except -1 nogil:
        """Hand each row, in order, to the supernodes on its subtree, so that lists come sorted."""
        cdef const int* starts = self.tree.starts
        cdef const int* position = self.tree.position
        cdef int* latest = self.ints(self.count)
        cdef int* filled = self.ints(self.count)
        cdef int i, j, p, s
        self.rows = self.ints(self.nodes[self.count].rows)
        for i in range(self.nodes[0].first, self.n):
            s = self.node_of[i]
            self.rows[self.nodes[s].rows + filled[s]] = latest[s] = i
            filled[s] += 1
            for p in range(starts[self.tree.order[i]], starts[self.tree.order[i] + 1]):
                j = position[self.tree.neighbours[p]]
                if j >= i:
                    continue
                s = self.node_of[j]
                while latest[s] != i:
                    self.rows[self.nodes[s].rows + filled[s]] = latest[s] = i
                    filled[s] += 1
                    s = self.nodes[s].parent
        return 0

    cdef int _link(self) except -1 nogil:
        """List, for each supernode, the earlier ones that have rows among its columns."""
        cdef int s, k, end, target, sweep
        cdef const int* rows
        cdef int* filled = self.ints(self.count)
        for sweep in range(2):  # count the links, then store them
            for s in range(self.count):
                rows = self.rows + self.nodes[s].rows
                k = self.nodes[s].width
                while k < self.nodes[s].height:
                    target, end = self.node_of[rows[k]], k + 1
                    while end < self.nodes[s].height and rows[end] < self.nodes[target + 1].first:
                        end += 1
                    if sweep:
                        self.links[self.nodes[target].links + filled[target]] = Link(s, k, end - k)
                        filled[target] += 1
                    else:
                        self.nodes[target + 1].links += 1
                    k = end
            if not sweep:
                for s in range(self.count):
                    self.nodes[s + 1].links += self.nodes[s].links
                self.links = <Link*> self.take(self.nodes[self.count].links, sizeof(Link))
        return 0
