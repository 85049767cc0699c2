"""The rows and columns of a sparse matrix that changes, as runs of entries in one growing array."""

from libc.stdlib cimport realloc
from libc.string cimport memcpy


cdef struct Entry:
    int index
    int twin  # its place in the crossing line, if the matrix is linked both ways
    double value


cdef struct Pool:  # its owner frees `entries`
    Entry* entries
    long long used, room


cdef struct Line:
    long long start
    int length, room


cdef inline int reserve(Pool* pool, long long extra) except -1 nogil:
    """Make room for `extra` more entries. Pointers into the pool do not survive this."""
    if pool.used + extra <= pool.room:
        return 0
    cdef long long room = 2 * (pool.used + extra)
    cdef Entry* grown = <Entry*> realloc(pool.entries, room * sizeof(Entry))
    if grown == NULL:
        with gil:
            raise MemoryError("not enough memory for a sparse matrix and its fill")
    pool.entries, pool.room = grown, room
    return 0


cdef inline int open_line(Pool* pool, Line* line, int room) except -1 nogil:
    """Start an empty line at the end of the pool."""
    reserve(pool, room)
    line[0] = Line(pool.used, 0, room)
    pool.used += room
    return 0


cdef inline void put(Pool* pool, Line* line, int index, double value) noexcept nogil:
    """Add an entry to a line that has room for it."""
    pool.entries[line.start + line.length] = Entry(index, 0, value)
    line.length += 1


cdef inline int append(Pool* pool, Line* line, int index, double value) except -1 nogil:
    """Add an entry to a line, which moves to the end of the pool if it is full."""
    cdef Line old = line[0]
    if old.length == old.room:
        open_line(pool, line, 2 * old.length + 4)
        memcpy(pool.entries + line.start, pool.entries + old.start, old.length * sizeof(Entry))
        line.length = old.length
    put(pool, line, index, value)
    return 0


cdef inline int link(
    Pool* pool, Line* lines, int i, Line* crossing, int j, double value
) except -1 nogil:
    """Add an entry to both `lines[i]` and `crossing[j]`."""
    append(pool, lines + i, j, value)
    append(pool, crossing + j, i, value)
    pool.entries[lines[i].start + lines[i].length - 1].twin = crossing[j].length - 1
    pool.entries[crossing[j].start + crossing[j].length - 1].twin = lines[i].length - 1
    return 0


cdef inline void cut(Pool* pool, Line* line, int place, Line* crossing) noexcept nogil:
    """Remove an entry from one linked line, whose last entry takes its place."""
    line.length -= 1
    cdef Entry last = pool.entries[line.start + line.length]
    if place != line.length:
        pool.entries[line.start + place] = last
        pool.entries[crossing[last.index].start + last.twin].twin = place


cdef inline void detach(Pool* pool, Line* lines, int i, Line* crossing) noexcept nogil:
    """Empty a linked line. Its entries can still be read through a copy of the `Line`."""
    cdef const Entry* entries = pool.entries + lines[i].start
    cdef int k
    for k in range(lines[i].length):
        cut(pool, crossing + entries[k].index, entries[k].twin, lines)
    lines[i].length = 0
