ctypedef void (*Task)(void* job, int part, int parts) noexcept nogil

cdef void hold_blas() noexcept nogil
cdef void release_blas() noexcept nogil
cdef int check_signals(double* unchecked, double work) except -1 nogil
cdef int parts_for(double work, Py_ssize_t pieces) noexcept nogil
cdef void parallel(Task task, void* job, int parts) noexcept nogil


cdef inline Py_ssize_t boundary(Py_ssize_t count, int part, int parts) noexcept nogil:
    """Where a part starts, if `count` items are split evenly."""
    return count * part // parts
