# Householder QR of one local matrix, on all threads.
# Takes from matrix, parallel, routines, serial, shared.

cdef enum:
    # Up to this many entries, blocks of reflectors cost more calls than they save time.
    UNBLOCKED = 2048
    # R alone is found from this many rows per column at a time, which keeps them in cache
    # for an eighth more flops.
    CHUNK_ASPECT = 8
    MIN_CHUNK = 1024


cdef struct Panel:
    Matrix v, t, c, work
    bint adjoint


cdef void apply_part(void* data, int part, int parts) noexcept nogil:
    cdef Panel* job = <Panel*>data
    cdef Py_ssize_t start = boundary(job.c.cols, part, parts)
    cdef Py_ssize_t stop = boundary(job.c.cols, part + 1, parts)
    gemqrt(job.v, job.t, job.adjoint, columns_of(job.c, start, stop),
           columns_of(job.work, start, stop).data)


cdef void apply_panel(
    Matrix v, Matrix t, Py_ssize_t j, bint adjoint, Matrix c, Matrix work
) noexcept nogil:
    """Apply the block reflector that starts at column j of `v`. Threads share the columns of c."""
    cdef Py_ssize_t width = min(<Py_ssize_t>PANEL, v.rows - j, v.cols - j)
    cdef Panel job = Panel(block(v, j, v.rows - j, j, width), block(t, 0, width, j, width),
                           rows_of(c, j, c.rows), work, adjoint)
    cdef int parts = parts_for(work_of(job.c.rows, c.cols, width, c.kind), c.cols // 8)
    if c.cols:
        parallel(apply_part, &job, parts)


cdef int factor_panels(Matrix v, Matrix t, Matrix work, bint is_alone) except -1 nogil:
    """`geqrt`, with the updates between its panels shared out. It answers Ctrl-C if `is_alone`."""
    cdef Py_ssize_t width, j = 0, rank = min(v.rows, v.cols)
    cdef double unchecked = 0
    while j < rank:
        width = min(<Py_ssize_t>PANEL, rank - j)
        if is_alone:
            check_signals(&unchecked, work_of(v.rows - j, v.cols - j, width, v.kind))
        geqrt(block(v, j, v.rows - j, j, width), block(t, 0, width, j, width), work.data)
        apply_panel(v, t, j, True, columns_of(v, j + width, v.cols), work)
        j += width
    return 0


cdef struct Reflectors:
    Matrix a, q  # each thread takes a range of their rows
    Matrix v, t, work, c, stack  # and one of as many ranges of the columns of these
    Py_ssize_t rank
    bint keep


cdef inline Matrix my_columns(Matrix a, int part, int parts) noexcept nogil:
    return columns_of(a, a.cols // parts * part, a.cols // parts * (part + 1))


cdef inline Matrix my_rows(Matrix a, int part, int parts) noexcept nogil:
    return rows_of(a, boundary(a.rows, part, parts), boundary(a.rows, part + 1, parts))


cdef int reflect(Reflectors* job, int part, int parts) except -1 nogil:
    """R of this thread's rows, one chunk after another, into its rows of `stack`."""
    cdef Matrix a = my_rows(job.a, part, parts), r = my_rows(job.stack, part, parts)
    cdef Matrix v = my_columns(job.v, part, parts), t = my_columns(job.t, part, parts)
    cdef Matrix work = my_columns(job.work, part, parts)
    cdef Py_ssize_t done = 0, kept = 0, rows
    while done < a.rows:
        rows = min(v.rows - kept, a.rows - done)
        clear_below_diagonal(rows_of(v, 0, kept))
        copy(rows_of(v, kept, kept + rows), rows_of(a, done, done + rows))
        if a.rows * a.cols <= UNBLOCKED and not job.keep:
            geqr2(rows_of(v, 0, kept + rows), t.data, work.data)
        else:
            factor_panels(rows_of(v, 0, kept + rows), t, work, parts == 1)
        kept, done = job.rank, done + rows
    assign(r, rows_of(v, 0, job.rank))
    clear_below_diagonal(r)
    return 0


cdef void reflect_part(void* data, int part, int parts) noexcept nogil:
    reflect(<Reflectors*>data, part, parts)


cdef void expand_part(void* data, int part, int parts) noexcept nogil:
    """This thread's rows of Q: its reflectors, applied to its rows of `stack`."""
    cdef Reflectors* job = <Reflectors*>data
    cdef Matrix q = my_rows(job.q, part, parts)
    cdef Matrix c = rows_of(my_columns(job.c, part, parts), 0, q.rows)
    cdef Matrix v = rows_of(my_columns(job.v, part, parts), 0, q.rows)
    cdef Py_ssize_t panel, j
    clear(c)
    if parts > 1:
        assign(rows_of(c, 0, job.rank), my_rows(job.stack, part, parts))
    else:
        for j in range(job.rank):
            set_real(c, j, j, 1)
    for panel in range((job.rank - 1) // PANEL, -1, -1):
        j = panel * PANEL
        # A panel leaves the columns of the identity before it as they are.
        apply_panel(v, my_columns(job.t, part, parts), j, False,
                    columns_of(c, 0 if parts > 1 else j, c.cols), my_columns(job.work, part, parts))
    copy(q, c)


cdef int householder(Matrix a, Matrix* q, Matrix r) except -1 nogil:
    """Thin a = q r, where `q` may be `a` or NULL. About 6mn² flops, or 2.25mn² without q.

    Threads factor ranges of the rows, and their R factors are then factored together (TSQR).
    """
    cdef Scratch scratch = Scratch(NULL, a.kind)
    cdef Reflectors job
    cdef int parts = parts_for(work_of(a.rows, a.cols, a.cols, a.kind), a.rows // (4 * a.cols + 1))
    cdef Py_ssize_t rows = (a.rows + parts - 1) // parts, panel = min(r.rows, <Py_ssize_t>PANEL)
    if r.rows == 0:
        return 0
    if q == NULL:
        rows = min(rows, a.cols + max(CHUNK_ASPECT * a.cols, <Py_ssize_t>MIN_CHUNK))
    job.a, job.rank, job.keep = a, r.rows, q != NULL
    try:
        job.v = allocate_columns(&scratch, rows, parts * a.cols)[0]
        job.t = allocate_columns(&scratch, panel, parts * a.cols)[0]
        job.work = allocate_columns(&scratch, panel, parts * a.cols)[0]
        job.stack = r if parts == 1 else allocate_columns(&scratch, parts * r.rows, a.cols)[0]
        if parts == 1:
            reflect(&job, 0, 1)
        else:
            parallel(reflect_part, &job, parts)
            householder(job.stack, &job.stack if job.keep else NULL, r)
        if job.keep:
            job.q, job.c = q[0], allocate_columns(&scratch, rows, parts * r.rows)[0]
            parallel(expand_part, &job, parts)
    finally:
        release(&scratch)
    return 0


def householder_qr(cnp.ndarray a not None):
    """Thin a = Q R, with Q in the order of `a`."""
    a = readable(a)
    cdef Matrix m = view(a)
    cdef cnp.ndarray q = empty(m.rows, min(m.rows, m.cols), m.kind, not by_rows(m))
    cdef cnp.ndarray r = empty(min(m.rows, m.cols), m.cols, m.kind, True)
    cdef Matrix mq = view(q), mr = view(r)
    with nogil:
        householder(m, &mq, mr)
    return q, r


def householder_r(cnp.ndarray a not None):
    """R of the thin QR factorisation."""
    a = readable(a)
    cdef Matrix m = view(a)
    cdef cnp.ndarray r = empty(min(m.rows, m.cols), m.cols, m.kind, True)
    cdef Matrix mr = view(r)
    with nogil:
        householder(m, NULL, mr)
    return r
