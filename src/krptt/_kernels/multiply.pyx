"""Products of matrix views: which kernel does each, and how threads share it."""

from libc.math cimport sqrt
from libc.stdlib cimport free, malloc

from krptt._kernels.blas cimport gemm, herk, trmm
from krptt._kernels.matrix cimport (
    COMPLEX, DOUBLE, Matrix, Scratch, allocate, assign, at, block, by_columns, by_rows, clear,
    columns_of, item_size, packed, reals_per_item, release, require, rows_of, transposed,
)
from krptt._kernels.threads cimport boundary, parallel, parts_for
from krptt._kernels.vector cimport (
    KRPTT_COMPLEX, KRPTT_CONJUGATE_A, KRPTT_TILE_DEPTH, krptt_product, simd,
)

cdef enum:
    # From this many rows of a on, it pays to copy b into panels, with aligned rows.
    TALL = 64
    # `wide` takes up to this many rows of a, and rows of b from this many bytes on. Longer ones
    # than the third are cut, so that two blocks of b and one of c stay in L2.
    SHORT = 256
    WIDE_FROM = 768
    WIDE_BLOCK = 2600
    # From this size on, in every direction, a complex product repays being split into real ones.
    SPLIT = 40
    # The fewest rows or columns that a thread takes.
    SHARE = 16
    # trmm works in place, so its input is copied: this many entries at a time, to stay in L2.
    TRMM_CHUNK = 65536


cdef inline bint is_narrow(Matrix b) noexcept nogil:
    return has_micro_kernel() and b.cols * item_size(b.kind) <= simd.panel_bytes


cdef inline bint suits_micro(Matrix b, Matrix c) noexcept nogil:
    # Rows that lie far apart would evict each other.
    return (
        is_narrow(b) and by_rows(b) and by_rows(c)
        and (b.rows <= 1 or b.row_step * item_size(b.kind) <= 16 * simd.panel_bytes)
    )


cdef krptt_product described(
    double alpha, Matrix a, Matrix b, double beta, Matrix c, int shape, char* ahead
) noexcept nogil:
    require(a.rows == c.rows and b.cols == c.cols and a.cols == b.rows and by_rows(c))
    cdef Py_ssize_t reals = reals_per_item(c.kind)
    return krptt_product(
        c.rows, c.cols, a.cols, reals * a.row_step, reals * a.col_step, reals * b.row_step,
        reals * c.row_step, alpha, beta, a.data, b.data, ahead, c.data,
        shape | (KRPTT_COMPLEX if c.kind & COMPLEX else 0),
    )


cdef void micro(
    double alpha, Matrix a, Matrix b, double beta, Matrix c, int shape, char* ahead
) noexcept nogil:
    """c = alpha a b + beta c as in simd/kernels.h, for row-major b and c."""
    require(by_rows(b))
    cdef krptt_product p = described(alpha, a, b, beta, c, shape, ahead)
    simd.micro[c.kind & DOUBLE](&p)


cdef Matrix in_strips(double alpha, Matrix a, char* room) noexcept nogil:
    """alpha a as `wide` reads it, in `room` for as many entries."""
    cdef Matrix strips = packed(room, a.rows, a.cols, a.kind)
    cdef krptt_product p = described(
        alpha, a, packed(NULL, a.cols, a.cols, a.kind), 0, strips, 0, NULL
    )
    simd.strips[a.kind & DOUBLE](&p, room)
    return strips


cdef void wide(
    Matrix strips, Matrix b, double beta, Matrix c, int shape, char* ahead
) noexcept nogil:
    """c = a b + beta c as in simd/kernels.h, for a short a and row-major b and c."""
    require(by_rows(b) and c.rows * c.cols * b.rows > 0)
    cdef krptt_product p = described(1, strips, b, beta, c, shape, ahead)
    simd.wide[c.kind & DOUBLE](&p)


cdef bint suits_wide(Py_ssize_t rows, Py_ssize_t cols, int kind) noexcept nogil:
    """Whether a result of this shape comes fastest by `wide`, from an a that is in columns."""
    return (
        has_micro_kernel() and not kind & COMPLEX
        and 0 < rows <= min(cols, SHORT) and cols * item_size(kind) >= WIDE_FROM
    )


cdef bint by_strips(double alpha, Matrix a, Matrix b, double beta, Matrix c) noexcept nogil:
    """`wide` on blocks of b. False if that would not pay, or memory is short."""
    if not (suits_wide(c.rows, c.cols, c.kind) and by_columns(a) and by_rows(b)):
        return False
    if b.rows == 0 or not (beta == 0 or beta == 1):
        return False
    cdef Py_ssize_t size = item_size(c.kind), i, j, top, bottom, left, right
    cdef Py_ssize_t down = (b.rows + simd.panel_depth - 1) // simd.panel_depth
    cdef Py_ssize_t across = (b.cols * size + WIDE_BLOCK - 1) // WIDE_BLOCK
    cdef char* room = <char*>malloc(a.rows * min(a.cols, simd.panel_depth) * size)
    if room == NULL:
        return False
    cdef Matrix strips
    for i in range(down):
        top, bottom = boundary(b.rows, i, down), boundary(b.rows, i + 1, down)
        strips = in_strips(alpha, columns_of(a, top, bottom), room)
        for j in range(across):
            left, right = boundary(b.cols, j, across), boundary(b.cols, j + 1, across)
            wide(strips, block(b, top, bottom - top, left, right - left), 1 if i else beta,
                 columns_of(c, left, right), 0,
                 block(b, top, 0, right, 0).data if right < b.cols else NULL)
    free(room)
    return True


cdef bint by_three(
    double alpha, Matrix a, bint conj, Matrix b, double beta, Matrix c
) noexcept nogil:
    """A complex product from three real ones. False if that would not pay, or memory is short."""
    if not (c.kind & COMPLEX and simd.by_three[c.kind & DOUBLE]):
        return False
    if min(c.rows, c.cols, a.cols) < SPLIT:
        return False
    cdef krptt_product p = described(alpha, a, b, beta, c, KRPTT_CONJUGATE_A if conj else 0, NULL)
    return simd.by_three[c.kind & DOUBLE](&p, 2 * b.col_step)


cdef bint by_blocks(
    double alpha, Matrix a, bint conj, Matrix b, double beta, Matrix c
) noexcept nogil:
    """`micro` on copies of blocks of b. False if there is no memory for them."""
    cdef Py_ssize_t size = item_size(c.kind), line = 64 // size, i, j, top, left, depth, width
    cdef Py_ssize_t across = (b.cols * size + simd.panel_bytes - 1) // simd.panel_bytes
    cdef Py_ssize_t down = (b.rows + simd.panel_depth - 1) // simd.panel_depth
    cdef Py_ssize_t step = (b.cols + across * line - 1) // (across * line) * line
    # An a that is read several times is worth the order that the kernel reads fastest.
    cdef bint copy_a = across > 2 and not by_rows(a)
    cdef Py_ssize_t most = (b.rows + down - 1) // down, room = most * (step + line) * size
    cdef char* storage = <char*>malloc(64 + room + copy_a * a.rows * most * size)
    if storage == NULL:
        return False
    cdef char* start = storage + 64 - <size_t>storage % 64
    cdef Matrix part, panel
    for i in range(down):
        top = boundary(b.rows, i, down)
        depth = boundary(b.rows, i + 1, down) - top
        part = columns_of(a, top, top + depth)
        if copy_a:
            serial_copy(packed(start + room, a.rows, depth, c.kind), part)
            part = packed(start + room, a.rows, depth, c.kind)
        for j in range((b.cols + step - 1) // step):
            left = j * step
            width = min(step, b.cols - left)
            panel = Matrix(start, depth, width, step | line, 1, c.kind)  # an odd number of lines
            serial_copy(panel, block(b, top, depth, left, width))
            micro(alpha, part, panel, 1.0 if i else beta, columns_of(c, left, left + width),
                  KRPTT_CONJUGATE_A if conj else 0, NULL)
    free(storage)
    return True


cdef bint try_micro(
    double alpha, Matrix a, bint conj, Matrix b, double beta, Matrix c
) noexcept nogil:
    if not (has_micro_kernel() and by_rows(c)):
        return False
    if by_three(alpha, a, conj, b, beta, c) or by_strips(alpha, a, b, beta, c):
        return True
    cdef bint aligned = (<size_t>b.data | b.row_step * item_size(b.kind)) % 64 == 0
    if suits_micro(b, c) and (aligned or a.rows < TALL or b.rows == 0):
        micro(alpha, a, b, beta, c, KRPTT_CONJUGATE_A if conj else 0, NULL)
        return True
    return a.rows >= TALL and b.rows * b.cols > 0 and by_blocks(alpha, a, conj, b, beta, c)


cdef void serial_multiply(
    double alpha, Matrix a, bint conj, Matrix b, double beta, Matrix c
) noexcept nogil:
    """`gemm`, by the micro-kernel where that is faster."""
    conj = conj and c.kind & COMPLEX
    if c.cols == 1:  # it would fill one lane of each vector
        gemm(alpha, a, conj, b, beta, c)
    elif try_micro(alpha, a, conj, b, beta, c):
        return
    elif conj or not try_micro(alpha, transposed(b), False, transposed(a), beta, transposed(c)):
        gemm(alpha, a, conj, b, beta, c)


cdef void serial_upper(Matrix a, double beta, Matrix c) noexcept nogil:
    """At least the upper triangle of c = aᴴ a + beta c. Both are stored in one order."""
    if suits_micro(a, c):
        micro(1.0, transposed(a), a, beta, c, UPPER_C | KRPTT_CONJUGATE_A, NULL)
    elif a.cols > SHARE:
        herk(a, beta, c)
    else:
        gemm(1.0, transposed(a), True, a, beta, c)


cdef void serial_copy(Matrix target, Matrix source) noexcept nogil:
    if not by_rows(target):
        source, target = transposed(source), transposed(target)
    if has_micro_kernel() and item_size(source.kind) == 8 and source.row_step == 1 != source.col_step:
        require(source.rows == target.rows and source.cols == target.cols)
        simd.transpose(<double*>target.data, target.row_step, <double*>source.data,
                        source.col_step, source.cols, source.rows)
    else:
        assign(target, source)


cdef struct Job:
    double alpha, beta
    Matrix a, b, c
    bint flag
    int count


cdef void copy_part(void* data, int part, int parts) noexcept nogil:
    cdef Job* job = <Job*>data
    cdef Py_ssize_t start = boundary(job.c.rows, part, parts)
    cdef Py_ssize_t stop = boundary(job.c.rows, part + 1, parts)
    serial_copy(rows_of(job.c, start, stop), rows_of(job.a, start, stop))


cdef void copy(Matrix target, Matrix source) noexcept nogil:
    """target = source, in any storage orders."""
    if target.rows < target.cols:
        source, target = transposed(source), transposed(target)
    cdef Job job = Job(1, 0, source, source, target, False, 0)
    cdef double work = work_of(target.rows, target.cols, MEMORY_WORK, target.kind)
    parallel(copy_part, &job, parts_for(work, target.rows // SHARE))


cdef void add_part(void* data, int part, int parts) noexcept nogil:
    cdef Job* job = <Job*>data
    cdef Py_ssize_t i, j, rows = job.c.rows, length = job.c.cols * reals_per_item(job.c.kind)
    for i in range(boundary(rows, part, parts), boundary(rows, part + 1, parts)):
        for j in range(job.count):
            simd.run_add(at(job.c, i, 0), at(job.a, j * rows + i, 0), length, 1, 0,
                    j > 0 or job.beta != 0, job.c.kind & DOUBLE)


cdef void add_parts(Matrix stacked, int count, double beta, Matrix c) noexcept nogil:
    """c = beta c + the `count` row-major matrices that lie above each other; beta is 0 or 1."""
    require(by_rows(stacked) and by_rows(c) and stacked.rows == count * c.rows)
    cdef Job job = Job(1, beta, stacked, stacked, c, False, count)
    cdef double work = work_of(stacked.rows, c.cols, MEMORY_WORK, c.kind)
    parallel(add_part, &job, parts_for(work, c.rows))


cdef void block_part(void* data, int part, int parts) noexcept nogil:
    """One block of c, in a grid with `count` columns."""
    cdef Job* job = <Job*>data
    cdef int down = parts // job.count, i = part // job.count, j = part % job.count
    cdef Py_ssize_t top = boundary(job.c.rows, i, down), bottom = boundary(job.c.rows, i + 1, down)
    cdef Py_ssize_t left = boundary(job.c.cols, j, job.count)
    cdef Py_ssize_t right = boundary(job.c.cols, j + 1, job.count)
    serial_multiply(job.alpha, rows_of(job.a, top, bottom), job.flag,
                    columns_of(job.b, left, right), job.beta,
                    block(job.c, top, bottom - top, left, right - left))


cdef void depth_part(void* data, int part, int parts) noexcept nogil:
    """The product over one range of the inner index, into a matrix of its own."""
    cdef Job* job = <Job*>data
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


cdef int by_depth(Job job, int shape, int parts) except -1 nogil:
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
    cdef Job job = Job(alpha, beta, a, b, c, conj, 1)
    cdef Py_ssize_t longest = max(c.rows, c.cols)
    cdef int across, parts = parts_for(
        work_of(c.rows, c.cols, a.cols, c.kind), max(longest, a.cols) // SHARE
    )
    if parts > 1 and a.cols > 4 * longest and (beta == 0 or beta == 1):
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
    cdef Job* job = <Job*>data
    cdef Py_ssize_t start = <Py_ssize_t>(job.c.cols * sqrt(<double>part / parts))
    cdef Py_ssize_t stop = <Py_ssize_t>(job.c.cols * sqrt(<double>(part + 1) / parts))
    cdef Matrix b = columns_of(job.b, start, stop)
    if start:
        serial_multiply(1.0, transposed(columns_of(job.a, 0, start)), True, b,
                        0.0, block(job.c, 0, start, start, stop - start))
    serial_upper(b, 0.0, block(job.c, start, stop - start, start, stop - start))


cdef int upper_gram(Matrix a, Matrix c) except -1 nogil:
    """`serial_upper` on all threads, with beta = 0."""
    cdef Job job = Job(1, 0, a, a, c, True, 0)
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
    cdef Job* job = <Job*>data
    cdef Py_ssize_t start = boundary(job.c.rows, part, parts)
    cdef Py_ssize_t stop = boundary(job.c.rows, part + 1, parts)
    cdef Matrix a = rows_of(job.a, start, stop), c = rows_of(job.c, start, stop)
    if job.flag:
        micro(1.0, a, job.b, 0.0, c, LOWER_B, NULL)
    else:
        by_panels(a, job.b, c)


cdef void trmm_part(void* data, int part, int parts) noexcept nogil:
    cdef Job* job = <Job*>data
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
    cdef Job job = Job(1, 0, a, triangle, c, lower, 0)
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
