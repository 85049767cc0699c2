cdef extern from "blockpivot/solvers/linalg/team.h" nogil:
    int read "bp_read" (int* counter)
    void publish "bp_publish" (int* counter, int value)  # and with it all that was written before
    int take "bp_take" (int* counter)  # returns the count, and raises it by 1
    void give_way "bp_yield" ()


cdef inline bint wait_for(int* counter, int goal, int* abandoned) noexcept nogil:
    """Wait until another member has published the goal. False says that the work is given up."""
    # Bounded: tasks are taken in order, so the one that is awaited is under way.
    while read(counter) < goal:
        if read(abandoned):
            return False
        give_way()
    return True
