# Products of matrix views on all threads: how they share each.
# Takes from matrix, parallel, routines, serial.

cdef struct ProductJob:
    double alpha, beta
    Matrix a, b, c
    bint flag
    int count


cdef void copy_part(void* data, int part, int parts) noexcept nogil:
    cdef ProductJob* job = <ProductJob*>data
    cdef Py_ssize_t start = boundary(job.c.rows, part, parts)
    cdef Py_ssize_t stop = boundary(job.c.rows, part + 1, parts)
    serial_copy(rows_of(job.c, start, stop), rows_of(job.a, start, stop))


cdef void copy(Matrix target, Matrix source) noexcept nogil:
    """target = source, in any storage orders."""
    if target.rows < target.cols:
        source, target = transposed(source), transposed(target)
    cdef ProductJob job = ProductJob(1, 0, source, source, target, False, 0)
    cdef double work = work_of(target.rows, target.cols, MEMORY_WORK, target.kind)
    parallel(copy_part, &job, parts_for(work, target.rows // SHARE))


cdef void add_part(void* data, int part, int parts) noexcept nogil:
    cdef ProductJob* job = <ProductJob*>data
    cdef Py_ssize_t i, j, rows = job.c.rows, length = job.c.cols * reals_per_item(job.c.kind)
    for i in range(boundary(rows, part, parts), boundary(rows, part + 1, parts)):
        for j in range(job.count):
            simd.run_add(at(job.c, i, 0), at(job.a, j * rows + i, 0), length, 1, 0,
                         j > 0 or job.beta != 0, job.c.kind & DOUBLE)


cdef void add_parts(Matrix stacked, int count, double beta, Matrix c) noexcept nogil:
    """c = beta c + the `count` row-major matrices that lie above each other; beta is 0 or 1."""
    require(by_rows(stacked) and by_rows(c) and stacked.rows == count * c.rows)
    cdef ProductJob job = ProductJob(1, beta, stacked, stacked, c, False, count)
    cdef double work = work_of(stacked.rows, c.cols, MEMORY_WORK, c.kind)
    parallel(add_part, &job, parts_for(work, c.rows))


cdef void block_part(void* data, int part, int parts) noexcept nogil:
    """One block of c, in a grid with `count` columns."""
    cdef ProductJob* job = <ProductJob*>data
    cdef int down = parts // job.count, i = part // job.count, j = part % job.count
    cdef Py_ssize_t top = boundary(job.c.rows, i, down), bottom = boundary(job.c.rows, i + 1, down)
    cdef Py_ssize_t left = boundary(job.c.cols, j, job.count)
    cdef Py_ssize_t right = boundary(job.c.cols, j + 1, job.count)
    serial_multiply(job.alpha, rows_of(job.a, top, bottom), job.flag,
                    columns_of(job.b, left, right), job.beta,
                    block(job.c, top, bottom - top, left, right - left))


cdef void depth_part(void* data, int part, int parts) noexcept nogil:
    """The product over one range of the inner index, into a matrix of its own."""
    cdef ProductJob* job = <ProductJob*>data
    cdef Py_ssize_t start = boundary(job.b.rows, part, parts), rows = job.c.rows // parts
    cdef Py_ssize_t stop = boundary(job.b.rows, part + 1, parts)
    cdef Matrix c = rows_of(job.c, part * rows, (part + 1) * rows)
    cdef Matrix a = columns_of(job.a, start, stop), b = rows_of(job.b, start, stop)
    if job.count & 1:
        c = transposed(c)
    if job.count & UPPER_C:
        clear(c)
        serial_upper(b, 0.0, c)
    else:
        serial_multiply(job.alpha, a, job.flag, b, 0.0, c)


cdef int by_depth(ProductJob job, int shape, int parts) except -1 nogil:
    """Share out the inner index, and add the parts in one reduction."""
    cdef Scratch scratch = Scratch(NULL, job.c.kind)
    cdef bint flipped = not by_rows(job.c) or (by_columns(job.c) and not by_columns(job.a))
    cdef Matrix c = transposed(job.c) if flipped else job.c
    job.c, job.count = allocate(&scratch, parts * c.rows, c.cols)[0], shape | flipped
    parallel(depth_part, &job, parts)
    add_parts(job.c, parts, job.beta, c)
    release(&scratch)
    return 0


cdef int multiply(
    double alpha, Matrix a, bint conj, Matrix b, double beta, Matrix c
) except -1 nogil:
    """`gemm` on all threads."""
    cdef ProductJob job = ProductJob(alpha, beta, a, b, c, conj, 1)
    cdef Py_ssize_t longest = max(c.rows, c.cols)
    cdef int across, parts = parts_for(
        work_of(c.rows, c.cols, a.cols, c.kind), max(longest, a.cols) // SHARE
    )
    if parts == 1:
        serial_multiply(alpha, a, conj, b, beta, c)
        return 0
    if a.cols > 4 * longest and (beta == 0 or beta == 1):
        return by_depth(job, 0, parts)
    # Each thread reads its rows of a and its columns of b, so square blocks read least.
    for across in range(2, parts + 1):
        if parts % across == 0 and (
            c.rows * across + c.cols * (parts // across)
            < c.rows * job.count + c.cols * (parts // job.count)
        ):
            job.count = across
    parallel(block_part, &job, parts)
    return 0


cdef void upper_part(void* data, int part, int parts) noexcept nogil:
    """One range of the columns of a triangle. All ranges have the same area."""
    cdef ProductJob* job = <ProductJob*>data
    cdef Py_ssize_t start = <Py_ssize_t>(job.c.cols * sqrt(<double>part / parts))
    cdef Py_ssize_t stop = <Py_ssize_t>(job.c.cols * sqrt(<double>(part + 1) / parts))
    cdef Matrix b = columns_of(job.b, start, stop)
    if start:
        serial_multiply(1.0, transposed(columns_of(job.a, 0, start)), True, b,
                        0.0, block(job.c, 0, start, start, stop - start))
    serial_upper(b, 0.0, block(job.c, start, stop - start, start, stop - start))


cdef int upper_gram(Matrix a, Matrix c) except -1 nogil:
    """`serial_upper` on all threads, with beta = 0."""
    cdef ProductJob job = ProductJob(1, 0, a, a, c, True, 0)
    cdef int parts = parts_for(
        work_of(c.rows, c.cols, a.rows, c.kind) / 2, max(a.rows, c.cols) // SHARE
    )
    if parts > 1 and a.rows > 2 * c.cols:
        job.a = transposed(a)
        return by_depth(job, UPPER_C, parts)
    parallel(upper_part, &job, parts)
    return 0


cdef void by_panels(Matrix a, Matrix upper, Matrix c) noexcept nogil:
    """c = a upper by `micro`, from the right: no panel reads one that is done, so c may be a."""
    cdef Py_ssize_t width = simd.tile_bytes // item_size(c.kind), left, right = c.cols
    while right > 0:
        left = (right - 1) // width * width
        micro(1.0, columns_of(a, 0, right), block(upper, 0, right, left, right - left), 0.0,
              columns_of(c, left, right), 0, NULL)
        right = left


cdef void micro_triangular_part(void* data, int part, int parts) noexcept nogil:
    cdef ProductJob* job = <ProductJob*>data
    cdef Py_ssize_t start = boundary(job.c.rows, part, parts)
    cdef Py_ssize_t stop = boundary(job.c.rows, part + 1, parts)
    cdef Matrix a = rows_of(job.a, start, stop), c = rows_of(job.c, start, stop)
    if job.flag:
        micro(1.0, a, job.b, 0.0, c, LOWER_B, NULL)
    else:
        by_panels(a, job.b, c)


cdef void trmm_part(void* data, int part, int parts) noexcept nogil:
    cdef ProductJob* job = <ProductJob*>data
    cdef Py_ssize_t start = boundary(job.c.rows, part, parts), stop
    cdef Py_ssize_t end = boundary(job.c.rows, part + 1, parts)
    while start < end and job.c.cols:
        stop = min(end, start + max(TRMM_CHUNK // job.c.cols, 4 * job.c.cols))
        if job.a.data != job.c.data:
            serial_copy(rows_of(job.c, start, stop), rows_of(job.a, start, stop))
        trmm(rows_of(job.c, start, stop), job.b, job.flag)
        start = stop


cdef int triangular_product(Matrix a, Matrix triangle, bint lower, Matrix c) except -1 nogil:
    """c = a triangle, where the other half of `triangle` holds zeros. `c` may be `a`."""
    cdef Scratch scratch = Scratch(NULL, c.kind)
    cdef ProductJob job = ProductJob(1, 0, a, triangle, c, lower, 0)
    cdef int parts = parts_for(work_of(c.rows, c.cols, c.cols, c.kind) / 2, c.rows // SHARE)
    cdef bint fits = (
        a.data != c.data and is_narrow(triangle) if lower
        else a.col_step == 1 and c.cols <= KRPTT_TILE_DEPTH
    )
    if has_micro_kernel() and fits and by_rows(c):
        job.b = allocate(&scratch, c.cols, c.cols)[0]
        copy(job.b, triangle)
        parallel(micro_triangular_part, &job, parts)
        release(&scratch)
    else:
        parallel(trmm_part, &job, parts)
    return 0
