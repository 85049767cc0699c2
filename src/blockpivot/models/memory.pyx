"""Scratch memory for the kernels."""

from libc.stdlib cimport calloc, free

cdef enum:
    HEADER = 16  # holds the link to the previous block, and keeps the rest aligned


cdef class Arena:
    """Hands out zeroed arrays, without the GIL, that live as long as it does."""

    def __dealloc__(self):
        cdef void** block
        while self.last:
            block = self.last
            self.last = <void**> block[0]
            free(block)

    cdef void* take(self, size_t count, size_t size) except NULL nogil:
        cdef void** block = <void**> calloc(1, count * size + HEADER)
        if block == NULL:
            with gil:
                raise MemoryError(f"blockpivot could not allocate {count * size / 1e9:.3g} GB")
        block[0] = self.last
        self.last = block
        return <char*> block + HEADER

    cdef double* doubles(self, size_t count) except NULL nogil:
        return <double*> self.take(count, sizeof(double))

    cdef int* ints(self, size_t count) except NULL nogil:
        return <int*> self.take(count, sizeof(int))

    cdef signed char* flags(self, size_t count) except NULL nogil:
        return <signed char*> self.take(count, 1)
