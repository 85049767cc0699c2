# Growing arrays and a table by identity. Lists and dictionaries would box each of their numbers.

cdef enum:
    FIRST_ROOM = 64  # entries; enough for a small model, and a power of two as the table needs


cdef void* grown(void* array, Py_ssize_t* room, size_t size) except NULL:
    """Return the array with twice the room."""
    cdef Py_ssize_t wanted = max(2 * room[0], <Py_ssize_t> FIRST_ROOM)
    cdef void* larger = PyMem_Realloc(array, wanted * size) if wanted <= INT_MAX else NULL
    if larger == NULL:
        raise MemoryError("the model has too many terms")
    room[0] = wanted
    return larger


cdef object new_array(cnp.npy_intp length, int kind):
    return cnp.PyArray_ZEROS(1, &length, kind, 0)


cdef struct Slot:
    void* key
    Py_ssize_t number


@cython.final
cdef class Numbering:
    """Files a number under an object's identity. The caller keeps the object alive."""

    cdef Slot* slots
    cdef Py_ssize_t count, room

    def __dealloc__(self):
        PyMem_Free(self.slots)

    cdef inline Slot* _slot_of(self, void* key) noexcept:
        # Objects that were made together are looked up together, so near ones get near slots.
        cdef size_t address = <size_t> key, stride = 1
        cdef size_t place = (address >> 5) + (address >> 14) * 2654435761UL
        # Bounded: at least half of the slots are empty, and these strides reach every one.
        while True:
            place &= self.room - 1
            if self.slots[place].key == key or self.slots[place].key == NULL:
                return &self.slots[place]
            place, stride = place + stride, stride + 1

    cdef inline Py_ssize_t get(self, key) noexcept:
        """Return the number, or -1 if there is none."""
        if not self.count:
            return -1
        cdef Slot* slot = self._slot_of(<void*> key)
        return slot.number if slot.key else -1

    cdef int put(self, key, Py_ssize_t number) except -1:
        cdef Slot* old = self.slots
        cdef Py_ssize_t k, room = self.room
        if 2 * self.count >= room:
            self.slots = <Slot*> grown(NULL, &self.room, sizeof(Slot))
            memset(self.slots, 0, self.room * sizeof(Slot))
            for k in range(room):
                if old[k].key:
                    self._slot_of(old[k].key)[0] = old[k]
            PyMem_Free(old)
        self._slot_of(<void*> key)[0] = Slot(<void*> key, number)
        self.count += 1
        return 0


cdef struct Node:
    int operation
    int end  # of its links
    double constant
    bint has_data  # whether Params or fixed variables went into its numbers


cdef struct Link:
    int argument
    double weight


cdef class Nodes:
    """The nodes of a graph, each after its arguments."""

    cdef Node* nodes
    cdef Link* links
    cdef readonly Py_ssize_t size
    cdef Py_ssize_t link_count, node_room, link_room
    cdef readonly bint is_finite  # whether every number in the graph is

    def __cinit__(self):
        self.is_finite = True

    def __dealloc__(self):
        PyMem_Free(self.nodes)
        PyMem_Free(self.links)

    @cython.final
    cdef inline int start_of(self, Py_ssize_t v) noexcept:
        return self.nodes[v - 1].end if v else 0

    @cython.final
    cdef int link(self, int argument, double weight) except -1:
        """Give an argument to the node that is closed next."""
        if self.link_count == self.link_room:
            self.links = <Link*> grown(self.links, &self.link_room, sizeof(Link))
        self.links[self.link_count] = Link(argument, weight)
        self.link_count += 1
        self.is_finite = self.is_finite and isfinite(weight)
        return 0

    @cython.final
    cdef int close(self, int operation, double constant) except -1:
        if self.size % STRIDE == STRIDE - 1:
            check_deadline()
        if self.size == self.node_room:
            self.nodes = <Node*> grown(self.nodes, &self.node_room, sizeof(Node))
        self.nodes[self.size] = Node(operation, self.link_count, constant, False)
        self.size += 1
        self.is_finite = self.is_finite and isfinite(constant)
        return self.size - 1
