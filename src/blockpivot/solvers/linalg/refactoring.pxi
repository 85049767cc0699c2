# The refactoring of a `SupernodalLDL`, shared among threads.

cdef enum:
    # A wide panel is split into blocks of so many columns: enough for BLAS to run near its peak.
    BLOCK_COLUMNS = 192
    TASKS_PER_MEMBER = 16  # at least, so that members end together


cdef struct Task:  # the stale supernodes from `first` to `last`, or else some columns of one
    int first
    int last
    int start  # NONE for whole supernodes
    int end


@cython.final
cdef class _SharedRefactoring(Arena):
    """Cheap subtrees go first, whole. Each supernode above them goes in blocks of columns.

    A block takes the shares of earlier supernodes, and then of earlier blocks, each as soon as it
    is finished and always in the same order.
    """

    cdef SupernodalLDL factor
    cdef Task* tasks
    cdef int task_count, next_task, abandoned
    cdef signed char* is_top

    def __init__(self, SupernodalLDL factor, int size):
        cdef const Supernode* nodes = factor.structure.nodes
        cdef int s, start, first = 0, count = factor.structure.count
        cdef double* subtree = self.doubles(count)
        cdef double most = 0, cost = 0
        self.factor, self.is_top = factor, self.flags(count)
        self.tasks = <Task*> self.take(count + factor.n // BLOCK_COLUMNS + 1, sizeof(Task))
        for s in range(count):
            factor.finished[s] = 0 if factor.stale[s] else nodes[s].width
            if factor.stale[s]:
                most += factor.refactor_cost[s] / (TASKS_PER_MEMBER * size)
                subtree[s] += factor.refactor_cost[s]
                if nodes[s].parent != NONE:
                    subtree[nodes[s].parent] += subtree[s]
        most = min(most, <double> CHECKPOINT_FLOPS)
        for s in range(count):
            self.is_top[s] = subtree[s] > most
        for s in range(count):
            cost += factor.refactor_cost[s] if factor.stale[s] and not self.is_top[s] else 0
            if s == count - 1 or (
                cost > most / 2 and (nodes[s].parent == NONE or self.is_top[nodes[s].parent])
            ):
                self._add(Task(first, s, NONE, NONE))
                first, cost = s + 1, 0
        for s in range(count):
            if self.is_top[s]:
                for start in range(0, nodes[s].width, BLOCK_COLUMNS):
                    self._add(Task(s, s, start, min(start + BLOCK_COLUMNS, nodes[s].width)))

    cdef inline void _add(self, Task task) noexcept:
        self.tasks[self.task_count] = task
        self.task_count += 1

    def work(self, int member):
        cdef int k
        cdef Scratch* scratch = &self.factor.scratches[member]
        with nogil:
            k = take(&self.next_task)
            # Watched: member 0 looks before each of its tasks, and the others leave when it does.
            while k < self.task_count and not read(&self.abandoned):
                if member == 0:
                    checkpoint()
                self._do(self.tasks[k], scratch)
                k = take(&self.next_task)

    def abandon(self):
        publish(&self.abandoned, True)

    cdef void _do(self, Task task, Scratch* scratch) noexcept nogil:
        cdef int s
        if task.start != NONE:
            self.factor._refactor(task.first, task.start, task.end, scratch, &self.abandoned)
            return
        for s in range(task.first, task.last + 1):
            if self.factor.stale[s] and not self.is_top[s]:
                self.factor._refactor(
                    s, 0, self.factor.structure.nodes[s].width, scratch, &self.abandoned
                )
