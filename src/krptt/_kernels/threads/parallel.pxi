# The pool of threads that the kernels share. pool.h describes it.

ctypedef void (*Task)(void* job, int part, int parts) noexcept nogil


cdef inline Py_ssize_t boundary(Py_ssize_t count, int part, int parts) noexcept nogil:
    """Where a part starts, if `count` items are split evenly."""
    return count * part // parts


cdef extern from "threads/pool.h" nogil:
    void krptt_bind_threads(int (*)(), int (*)(int))
    int krptt_threads()
    void krptt_hold_blas()
    void krptt_release_blas()
    void krptt_pause()
    void krptt_resume()
    void krptt_parallel(Task task, void* job, int parts)
    int krptt_started_threads()
    double krptt_parallel_seconds()

ctypedef int (*Getter)() noexcept nogil
ctypedef int (*LocalSetter)(int) noexcept nogil

# Real multiply-adds, about 15 µs of them. Less is not worth moving to another core's cache.
cdef double least_work = 5e5
# About 50 ms of them, between looks for Ctrl-C. A look may have to wait for the GIL.
cdef double UNINTERRUPTED = 2e8
cdef Getter getter = NULL
cdef int most_threads = 1 << 16
cdef bint is_serial = False, may_become_serial = False
cdef object make_serial = None, serial_lock = threading.Lock()


def bind_threads(size_t get, size_t put_local, serialise):
    """Take the addresses of the BLAS's getter and of its setter for one thread; 0 if it has none.

    Without that setter, the pool needs `serialise`. It is called when threads are first wanted,
    and tells whether it has filled the table with routines that stay on one thread.
    """
    global getter, is_serial, may_become_serial, make_serial
    getter, make_serial = <Getter>get, serialise
    is_serial, may_become_serial = put_local != 0, serialise is not None
    krptt_bind_threads(getter, <LocalSetter>put_local)


cdef void become_serial() noexcept nogil:
    global is_serial, may_become_serial
    if not (may_become_serial and getter() > 1):
        return
    with gil:
        with serial_lock:
            if may_become_serial:
                is_serial = make_serial()
                may_become_serial = False


def _before_fork():
    serial_lock.acquire()
    with nogil:
        krptt_pause()


def _in_parent():
    krptt_resume()
    serial_lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_in_parent, after_in_child=serial_lock.release
    )


def blas_setting():
    """The number of threads that the BLAS is set to, or None if it does not tell."""
    return None if getter == NULL else getter()


def limit_threads(int count):
    """Limit the threads, whatever the BLAS is set to, and return the old limit."""
    global most_threads
    most_threads, count = count, most_threads
    return count


cdef int usable() noexcept nogil:
    become_serial()
    return min(krptt_threads(), most_threads) if is_serial else 1


def thread_count():
    """The number of threads that a large kernel would use now."""
    return usable()


def started_threads():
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
    become_serial()
    krptt_hold_blas()


cdef void release_blas() noexcept nogil:
    krptt_release_blas()


cdef int check_signals(double* unchecked, double work) except -1 nogil:
    """For long loops without the GIL, which add up their multiply-adds in `unchecked`."""
    unchecked[0] += work
    if unchecked[0] > UNINTERRUPTED:
        unchecked[0] = 0
        with gil:
            PyErr_CheckSignals()
    return 0


cdef int parts_for(double work, Py_ssize_t pieces) noexcept nogil:
    """The number of threads for `work` multiply-adds that can be cut into so many pieces."""
    if work < 2 * least_work or pieces < 2:
        return 1
    return <int>min(<double>min(pieces, <Py_ssize_t>usable()), work / least_work)


cdef void parallel(Task task, void* job, int parts) noexcept nogil:
    krptt_parallel(task, job, parts)
