"""What a search learns from its nodes: which members conflict, and what imposing each one costs.

Member m of pair k is numbered 2k + m. Choices are arrays of int8, and all arrays are contiguous.
"""

import numpy as np

cimport numpy as cnp
from libc.math cimport INFINITY
from libc.string cimport memmove

from blockpivot.models.kernels.memory cimport Arena, doubles_of, ints_of

cnp.import_array()

cdef enum:
    NONE = -1  # no conflict, or no member of a pair
    PROBES = 4  # pairs at one node, since each costs two relaxations

# Added to each rise as a share of the largest, so that a zero does not erase the other member's.
cdef double LEAST_RISE = 0.05
cdef double TIE_BREAK = 1e-6  # among equal scores, prefer the more violated pair


cdef inline signed char* _bytes_of(array) noexcept:
    return <signed char*> cnp.PyArray_DATA(<cnp.ndarray> array)


cdef class Conflicts(Arena):
    """Sets of members that cannot be imposed together, and what follows from them without an LP.

    The proof that closes a node rests on those imposed members whose duals are not zero. It closes
    any other node that has them, so they are kept (Achterberg, 2007; Hu, Mitchell, Pang, Bennett
    and Kunapuli, 2008). A node that lacks only one of them must take that pair's other member.

    Each conflict is filed under its first two members, and is looked at only when one of those is
    imposed (Moskewicz et al., 2001). There are at most `capacity`, none longer than `longest`.
    """

    cdef object arrays
    cdef int pairs, count, capacity, longest
    cdef long long clock
    cdef bint is_refuted  # by a conflict without members
    cdef const int* index
    cdef const double* sign
    cdef signed char* is_banned  # by a conflict of one member
    cdef int* members
    cdef int* starts
    cdef long long* last_used
    cdef int* first  # of the entries filed under each member; entry 2c + w is member w of c
    cdef int* after
    cdef int* pending

    def __init__(self, pairs, int capacity, int longest):
        index = np.ascontiguousarray(pairs.index, np.int32)
        sign = np.ascontiguousarray(pairs.sign, float)
        self.arrays, self.index, self.sign = (index, sign), ints_of(index), doubles_of(sign)
        self.pairs, self.capacity, self.longest = len(pairs), capacity, min(longest, len(pairs))
        self.is_banned, self.first = self.flags(2 * self.pairs), self.ints(2 * self.pairs)
        self.members = self.ints(<size_t> capacity * self.longest)
        self.starts, self.after = self.ints(capacity + 1), self.ints(2 * capacity)
        self.last_used = <long long*> self.take(capacity, sizeof(long long))
        self.pending = self.ints(self.pairs)
        cdef int member
        for member in range(2 * self.pairs):
            self.first[member] = NONE

    def add(self, members, starts):
        """Keep the conflicts members[starts[c]:starts[c + 1]]. Both arrays are of int32."""
        cdef int c
        cdef const int* start = ints_of(starts)
        for c in range(len(starts) - 1):
            self._keep(ints_of(members) + start[c], start[c + 1] - start[c])

    def learn(self, choices, duals):
        """Keep the imposed members that a proof rests on. A lower limit has a positive dual."""
        cdef const signed char* chosen = _bytes_of(choices)
        cdef int k, member, length = 0, imposed = 0
        for k in range(self.pairs):
            if chosen[k] != NONE:
                member, imposed = 2 * k + chosen[k], imposed + 1
                if self.sign[member] * doubles_of(duals)[self.index[member]] < 0:
                    self.pending[length] = member
                    length += 1
        if length < imposed:  # otherwise no other node can have them all
            self._keep(self.pending, length)

    def propagate(self, choices):
        """Impose, in place, what the conflicts force, and tell whether none is complete."""
        cdef signed char* chosen = _bytes_of(choices)
        cdef int k, waiting = 0
        if self.is_refuted:
            return False
        for k in range(self.pairs):
            if chosen[k] == NONE and (self.is_banned[2 * k] or self.is_banned[2 * k + 1]):
                chosen[k] = self.is_banned[2 * k]
            if chosen[k] != NONE:
                if self.is_banned[2 * k + chosen[k]]:
                    return False
                self.pending[waiting] = 2 * k + chosen[k]
                waiting += 1
        # Bounded: each pair waits at most once.
        while waiting > 0:
            waiting = self._follow(self.pending[waiting - 1], chosen, waiting - 1)
        return waiting == 0

    cdef int _follow(self, int member, signed char* chosen, int waiting) noexcept:
        """Look at the conflicts filed under an imposed member.

        Returns how many members are then waiting, or NONE if a conflict is complete.
        """
        cdef int* link = &self.first[member]
        cdef int* own
        cdef int entry, conflict, other, k, spare
        # Bounded: each turn passes or removes an entry of one list.
        while link[0] != NONE:
            entry, conflict = link[0], link[0] >> 1
            own = self.members + self.starts[conflict]
            other, spare = own[1 - (entry & 1)], NONE
            if chosen[other >> 1] != 1 - (other & 1):  # otherwise it can never be complete here
                for k in range(2, self.starts[conflict + 1] - self.starts[conflict]):
                    if chosen[own[k] >> 1] != own[k] & 1:
                        spare = k
                        break
                if spare != NONE:
                    own[entry & 1], own[spare] = own[spare], member
                    link[0] = self.after[entry]
                    self._file(entry, own[entry & 1])
                    continue
                self.last_used[conflict] = self.clock
                if chosen[other >> 1] != NONE:
                    return NONE
                chosen[other >> 1] = 1 - (other & 1)
                self.pending[waiting] = other ^ 1
                waiting += 1
            link = &self.after[entry]
        return waiting

    cdef inline void _file(self, int entry, int member) noexcept:
        self.after[entry], self.first[member] = self.first[member], entry

    cdef void _keep(self, const int* members, int length) noexcept:
        if length == 0:
            self.is_refuted = True
        elif length == 1:
            self.is_banned[members[0]] = True
        elif length <= self.longest:
            if self.count == self.capacity:
                self._forget()
            self.clock += 1
            self._append(members, length, self.clock)

    cdef void _append(self, const int* members, int length, long long last_used) noexcept:
        cdef int c = self.count
        cdef int* own = self.members + self.starts[c]
        memmove(own, members, length * sizeof(int))
        self.starts[c + 1], self.last_used[c] = self.starts[c] + length, last_used
        self._file(2 * c, own[0])
        self._file(2 * c + 1, own[1])
        self.count += 1

    cdef void _forget(self) noexcept:
        """Drop what was not used while the last quarter came in, and in any case a quarter."""
        cdef int c, start, end = 0, count = self.count, quarter = (self.capacity + 3) // 4
        for c in range(2 * self.pairs):
            self.first[c] = NONE
        self.count = 0
        for c in range(count):
            start, end = end, self.starts[c + 1]
            if self.last_used[c] > self.clock - quarter and self.count < self.capacity - quarter:
                self._append(self.members + start, end - start, self.last_used[c])


cdef class Pseudocosts(Arena):
    """Chooses the pair to split by reliability branching (Achterberg, Koch and Martin, 2005).

    Imposing a member is expected to raise the bound by its pseudocost times its slack. A pair's
    score is the product of its two rises. A pair is violated if both slacks are above `tight`.
    """

    cdef int pairs, count
    cdef double tight
    cdef double* means  # of each member, and after those of all first and all second members
    cdef double* observations
    cdef int* violated
    cdef double* rises  # of the violated pairs' members
    cdef signed char* is_unknown

    def __init__(self, int pairs, double tight):
        self.pairs, self.tight = pairs, tight
        self.means, self.observations = self.doubles(2 * pairs + 2), self.doubles(2 * pairs + 2)
        self.violated, self.is_unknown = self.ints(pairs), self.flags(pairs)
        self.rises = self.doubles(2 * pairs)

    def observe(self, int pair, int member, double slack, double rise):
        if 0 <= rise < INFINITY and slack > self.tight:
            self._average(2 * pair + member, rise / slack)
            self._average(2 * self.pairs + member, rise / slack)

    def count_violated(self, choices, slacks):
        """Return how many of the open pairs are violated."""
        cdef const double* slack = doubles_of(slacks)
        cdef int k
        self.count = 0
        for k in range(self.pairs):
            if _bytes_of(choices)[k] == NONE and min(slack[2 * k], slack[2 * k + 1]) > self.tight:
                self.violated[self.count] = k
                self.count += 1
        return self.count

    def choose(self, choices, slacks, probe):
        """Return one of the violated pairs, and its more promising member.

        The best pairs with a member not yet observed are tried first: `probe(pair, member)` solves
        that child and returns its rise, which is infinite if the child is closed.
        """
        cdef const double* slack = doubles_of(slacks)
        cdef int _, k, member, known
        if not self.count_violated(choices, slacks):
            raise ValueError("no pair is violated")
        for k in range(self.count):
            self.is_unknown[k] = False
            for member in range(2):
                known = 2 * self.violated[k] + member
                self.rises[2 * k + member] = slack[known]
                if not self.observations[known]:
                    known, self.is_unknown[k] = 2 * self.pairs + member, True
                self.rises[2 * k + member] *= self.means[known]
        for _ in range(PROBES):
            k = self._best(slack, True)
            if k == NONE:
                break
            self.is_unknown[k] = False
            for member in range(2):
                self.rises[2 * k + member] = probe(self.violated[k], member)
            if max(self.rises[2 * k], self.rises[2 * k + 1]) == INFINITY:
                return self._choice(k)
        return self._choice(self._best(slack, False))

    cdef tuple _choice(self, int k):
        return self.violated[k], int(self.rises[2 * k + 1] < self.rises[2 * k])

    cdef inline void _average(self, int k, double gain) noexcept:
        self.observations[k] += 1
        self.means[k] += (gain - self.means[k]) / self.observations[k]

    cdef int _best(self, const double* slack, bint only_unknown) noexcept:
        """Return the place in `violated` of the highest score, or NONE if there is no candidate."""
        cdef int k, pair, best = NONE
        cdef double score, most = 0, largest = 0
        for k in range(2 * self.count):
            largest = max(largest, self.rises[k])
        largest = largest if largest > 0 else 1
        for k in range(self.count):
            if self.is_unknown[k] or not only_unknown:
                pair = self.violated[k]
                score = 1 + TIE_BREAK * min(slack[2 * pair], slack[2 * pair + 1])
                score *= self.rises[2 * k] / largest + LEAST_RISE
                score *= self.rises[2 * k + 1] / largest + LEAST_RISE
                if best == NONE or score > most:
                    best, most = k, score
        return best
