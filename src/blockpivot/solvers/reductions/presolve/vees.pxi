# The search of absolute_values.py.

cdef struct Support:  # the rows that limit a variable from below
    int count
    int rows[2]
    int places[2]  # of its entries in them
    bint is_argument, is_epigraph


def find_vees(problem):
    """Return a row for each V: its u, its x, and its rising and its falling row; and their numbers.

    Those are the entries of u in the two rows, and the slopes a and b. An argument r that is no
    single variable has -1 for x, and a = 1. The rows of a V hold the u of no other.
    """
    cdef Arena arena = Arena()
    cdef Rows A, P
    read_rows(problem.A, &A)
    read_rows(problem.P, &P)
    cdef const double* lower = doubles_of(problem.row_lb)
    cdef const double* upper = doubles_of(problem.row_ub)
    cdef const double* q = doubles_of(problem.q)
    cdef Support* supports = <Support*> arena.take(A.width, sizeof(Support))
    cdef Support* support
    cdef int i, p, u, count = 0
    cdef bint has_lower, has_upper
    for i in range(A.count):
        has_lower, has_upper = lower[i] > -INFINITY, upper[i] < INFINITY
        for p in range(A.starts[i], A.starts[i + 1]):
            support = supports + A.columns[p]
            if support.count > 2 or not (has_lower if A.values[p] > 0 else has_upper):
                continue
            if support.count < 2:
                support.rows[support.count], support.places[support.count] = i, p
            support.count += 3 if has_lower and has_upper else 1

    indices, numbers = np.empty((A.count // 2, 4), np.int32), np.empty((A.count // 2, 4))
    for u in range(A.width):
        if supports[u].count == 2 and q[u] >= 0 and not supports[u].is_argument:
            if not is_curved(&P, u):
                count += _take_vee(
                    &A, supports, u, ints_of(indices) + 4 * count, doubles_of(numbers) + 4 * count
                )
    return indices[:count], numbers[:count]


cdef bint _take_vee(
    const Rows* A, Support* supports, int u, int* indices, double* numbers
) noexcept nogil:
    """Record u as a V if the rest of one of its rows is a negative multiple of the other's."""
    cdef int rising = supports[u].rows[0], falling = supports[u].rows[1]
    cdef int k, last = 0, first = A.starts[rising], second = A.starts[falling]
    cdef int length = A.starts[rising + 1] - first
    cdef double w1 = A.values[supports[u].places[0]], w2 = A.values[supports[u].places[1]]
    cdef double ratio = 0, a = 1, b
    if length < 2 or length != A.starts[falling + 1] - second:
        return False
    for k in range(length):
        if A.columns[first + k] != A.columns[second + k]:
            return False
        if A.columns[first + k] != u:
            ratio, last = ratio or A.values[second + k] / A.values[first + k], k
            if supports[A.columns[first + k]].is_epigraph or not is_multiple(
                A.values[second + k], ratio, A.values[first + k]
            ):
                return False
    b = -ratio * w1 / w2
    if not 0 < b < INFINITY:
        return False
    if length == 2:
        a, b = -A.values[first + last] / w1, A.values[second + last] / w2
        if a < 0:
            rising, falling, w1, w2, a, b = falling, rising, w2, w1, -b, -a
    for k in range(length):
        supports[A.columns[first + k]].is_argument = True
    supports[u].is_epigraph = True
    indices[0], indices[1] = u, A.columns[first + last] if length == 2 else -1
    indices[2], indices[3] = rising, falling
    numbers[0], numbers[1], numbers[2], numbers[3] = w1, w2, a, b
    return True
