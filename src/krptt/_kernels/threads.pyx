"""The pool of threads that the kernels share. pool.h describes it."""

cdef extern from "pool.h" nogil:
    void krptt_bind_threads(int (*)(), void (*)(int), int (*)(int))
    int krptt_threads()
    void krptt_hold_blas()
    void krptt_release_blas()
    void krptt_parallel(Task task, void* job, int parts)
    int krptt_started_threads()
    double krptt_parallel_seconds()

ctypedef int (*Getter)() noexcept nogil
ctypedef void (*Setter)(int) noexcept nogil
ctypedef int (*LocalSetter)(int) noexcept nogil

# Real multiply-adds, about 15 µs of them. Less is not worth moving to another core's cache.
cdef double least_work = 5e5
cdef Getter getter = NULL


def bind(size_t get, size_t put, size_t put_local):
    """Take the addresses of the BLAS's getter, setter and per-thread setter; 0 if it has none."""
    global getter
    getter = <Getter>get
    krptt_bind_threads(getter, <Setter>put, <LocalSetter>put_local)


def blas_setting():
    """The number of threads that the BLAS uses now, or None if it does not tell."""
    return None if getter == NULL else getter()


def count():
    """The number of threads that a large kernel would use now."""
    return krptt_threads()


def started():
    """The number of threads that the pool has started."""
    return krptt_started_threads()


def parallel_seconds():
    """The time that this process has spent in steps that were shared among threads."""
    return krptt_parallel_seconds()


def set_least_work(double work):
    """Set the work for which a thread is called in, and return the old value. For tests."""
    global least_work
    least_work, work = work, least_work
    return work


cdef void hold_blas() noexcept nogil:
    krptt_hold_blas()


cdef void release_blas() noexcept nogil:
    krptt_release_blas()


cdef int parts_for(double work, Py_ssize_t most) noexcept nogil:
    """The number of threads for `work` multiply-adds that can be cut into `most` pieces."""
    if work < 2 * least_work or most < 2:
        return 1
    return <int>min(<double>min(most, <Py_ssize_t>krptt_threads()), work / least_work)


cdef void parallel(Task task, void* job, int parts) noexcept nogil:
    krptt_parallel(task, job, parts)
