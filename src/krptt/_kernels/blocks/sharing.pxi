# How threads share the blocks of a block-diagonal matrix.
# Takes `Scratch` from matrix.pxi and the pool from parallel.pxi.

ctypedef int (*BlockTask)(void* job, Py_ssize_t index) except -1 nogil
ctypedef int (*UncheckedTask)(void* job, Py_ssize_t index) noexcept nogil

# Threads split one block less evenly than they share whole ones, by about this factor.
cdef double SPLITTING_LOSS = 1.5


cdef struct Sharing:
    UncheckedTask task
    void* job
    int* owners
    Py_ssize_t count
    bint has_failed


cdef inline void* records(Scratch* scratch, Py_ssize_t count, size_t size) except NULL nogil:
    """Room for so many structs, as zeros."""
    cdef Py_ssize_t total = count * size
    return memset(allocate(scratch, 1, total // item_size(scratch.kind) + 1).data, 0, total)


cdef void own_blocks(void* data, int part, int parts) noexcept nogil:
    cdef Sharing* sharing = <Sharing*>data
    cdef Py_ssize_t index
    for index in range(sharing.count):
        if sharing.owners[index] == part and sharing.task(sharing.job, index) < 0:
            sharing.has_failed = True
            return


cdef int each_block(
    Scratch* scratch, BlockTask task, void* job, double* work, Py_ssize_t count
) except -1:
    """Run the task on each block. `work` has their multiply-adds."""
    cdef double total = 0, most = 0, unchecked = 0
    cdef Py_ssize_t index
    for index in range(count):
        total, most = total + work[index], max(most, work[index])
    cdef int part, least, parts = parts_for(total, count)
    if parts == 1 or parts_for(most / SHARE, INT_MAX) * most > SPLITTING_LOSS * total:
        with nogil:
            for index in range(count):
                task(job, index)
                check_signals(&unchecked, work[index])
        return 0
    cdef Sharing sharing = Sharing(
        <UncheckedTask>task, job, <int*>records(scratch, count, sizeof(int)), count, False
    )
    cdef double* loads = <double*>records(scratch, parts, sizeof(double))
    # The largest first, each to the thread that has least so far.
    for index in np.argsort([-work[j] for j in range(count)], kind="stable").tolist():
        least = 0
        for part in range(parts):
            least = part if loads[part] < loads[least] else least
        sharing.owners[index] = least
        loads[least] += work[index]
    with nogil:
        parallel(own_blocks, &sharing, parts)
    if sharing.has_failed:
        if PyErr_Occurred():  # in this thread; another's exception has gone with its state
            return -1
        raise FloatingPointError("a block is not finite, or its workspace does not fit in memory")
    return 0
