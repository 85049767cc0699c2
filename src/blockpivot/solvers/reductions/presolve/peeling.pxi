# The search of definitions.py.

cdef struct Unknown:
    int rows  # that remain and hold it
    int row_key, place_key  # the exclusive or of those rows, and of its places in them
    double length  # of its expression in the kept variables


def peel_definitions(problem):
    """Return equalities and the free variable that each defines, outermost definitions first.

    Also returns a bound on the number of kept variables that each of those depends on.
    """
    cdef Arena arena = Arena()
    cdef Rows A, P
    read_rows(problem.A, &A)
    read_rows(problem.P, &P)
    cdef Limits limits = limits_of(problem)
    cdef Unknown* unknowns = <Unknown*> arena.take(A.width, sizeof(Unknown))
    cdef int* pivots = arena.ints(A.count)  # a place plus one
    cdef int* queue = arena.ints(A.width)
    rows, defined = np.empty(A.count, np.int32), np.empty(A.count, np.int32)
    lengths = np.empty(A.count)
    cdef int* order = ints_of(rows)
    cdef int i, j, k, p, best, head = 0, tail = 0, peeled = 0, count = 0
    cdef double length
    for i in range(A.count):
        for p in range(A.starts[i], A.starts[i + 1]):
            _toggle(unknowns + A.columns[p], i, p, 1)
    for j in range(A.width):
        unknowns[j].length = 1
        if unknowns[j].rows == 1:
            queue[tail] = j
            tail += 1

    # Bounded: a variable enters the queue once, when a single row is left to it.
    while head < tail:
        for k in range(head, tail):
            j = queue[k]
            i, p = unknowns[j].row_key, unknowns[j].place_key
            if unknowns[j].rows != 1 or not is_free(&limits, j):
                continue
            if limits.row_lower[i] < limits.row_upper[i]:
                continue
            best = pivots[i] - 1
            if best < 0:
                order[count] = i
                count += 1
            # The largest pivot is the stable one. In a tie, removing a residual keeps its matrix.
            if best < 0 or fabs(A.values[p]) > fabs(A.values[best]) or (
                fabs(A.values[p]) == fabs(A.values[best])
                and is_curved(&P, j) > is_curved(&P, A.columns[best])
            ):
                pivots[i] = p + 1
        head = tail
        for k in range(peeled, count):
            i = order[k]
            for p in range(A.starts[i], A.starts[i + 1]):
                _toggle(unknowns + A.columns[p], i, p, -1)
                if unknowns[A.columns[p]].rows == 1:
                    queue[tail] = A.columns[p]
                    tail += 1
        peeled = count

    for k in range(count - 1, -1, -1):
        i, length = order[k], -1
        for p in range(A.starts[i], A.starts[i + 1]):
            length += unknowns[A.columns[p]].length
        ints_of(defined)[k] = j = A.columns[pivots[i] - 1]
        doubles_of(lengths)[k] = unknowns[j].length = min(length, A.width - count)
    return rows[:count], defined[:count], lengths[:count]


cdef inline void _toggle(Unknown* unknown, int row, int place, int change) noexcept nogil:
    unknown.rows += change
    unknown.row_key ^= row
    unknown.place_key ^= place
