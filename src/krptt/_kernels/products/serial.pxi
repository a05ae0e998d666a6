# Products of matrix views on one thread: which kernel does each.
# Takes from matrix, parallel, routines.

cdef enum:
    # Shapes that a product may exploit: b is lower triangular; only c's upper triangle is needed.
    LOWER_B = 1
    UPPER_C = 2
    UPPER_A = 16  # for `short_wide`
    # Moving a real number from or to memory costs about as much as this many multiply-adds.
    MEMORY_WORK = 16


cdef inline double work_of(Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, int kind) noexcept nogil:
    """The real multiply-adds of a product."""
    return <double>m * n * k * (4 if kind & COMPLEX else 1)


cdef inline bint has_micro_kernel() noexcept nogil:
    return simd.tile_bytes > 0


cdef enum:
    # From this many rows of a on, it pays to copy b into panels, with aligned rows.
    TALL = 64
    # `short_wide` takes up to this many rows of a, and rows of b from this many bytes on. Longer
    # ones than the third are cut, so that two blocks of b and one of c stay in L2.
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
    """alpha a as `short_wide` reads it, in `room` for as many entries."""
    cdef Matrix strips = packed(room, a.rows, a.cols, a.kind)
    cdef krptt_product p = described(
        alpha, a, packed(NULL, a.cols, a.cols, a.kind), 0, strips, 0, NULL
    )
    simd.strips[a.kind & DOUBLE](&p, room)
    return strips


cdef void short_wide(
    Matrix strips, Matrix b, double beta, Matrix c, int shape, char* ahead
) noexcept nogil:
    """c = a b + beta c as in simd/kernels.h, for a short a and row-major b and c."""
    require(by_rows(b) and c.rows * c.cols * b.rows > 0)
    cdef krptt_product p = described(1, strips, b, beta, c, shape, ahead)
    simd.short_wide[c.kind & DOUBLE](&p)


cdef bint suits_short_wide(Py_ssize_t rows, Py_ssize_t cols, int kind) noexcept nogil:
    """Whether a result of this shape comes fastest by `short_wide`, from an a in columns."""
    return (
        has_micro_kernel() and not kind & COMPLEX
        and 0 < rows <= min(cols, SHORT) and cols * item_size(kind) >= WIDE_FROM
    )


cdef bint by_strips(double alpha, Matrix a, Matrix b, double beta, Matrix c) noexcept nogil:
    """`short_wide` on blocks of b. False if that would not pay, or memory is short."""
    if not (suits_short_wide(c.rows, c.cols, c.kind) and by_columns(a) and by_rows(b)):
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
            short_wide(strips, block(b, top, bottom - top, left, right - left), 1 if i else beta,
                       columns_of(c, left, right), 0,
                       block(b, top, 0, right, 0).data if right < b.cols else NULL)
    free(room)
    return True


cdef bint gemm3m(
    double alpha, Matrix a, bint conj, Matrix b, double beta, Matrix c
) noexcept nogil:
    """A complex product from three real ones. False if that would not pay, or memory is short."""
    if not (c.kind & COMPLEX and simd.gemm3m[c.kind & DOUBLE]):
        return False
    if min(c.rows, c.cols, a.cols) < SPLIT:
        return False
    cdef krptt_product p = described(alpha, a, b, beta, c, KRPTT_CONJUGATE_A if conj else 0, NULL)
    return simd.gemm3m[c.kind & DOUBLE](&p, 2 * b.col_step)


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
    if gemm3m(alpha, a, conj, b, beta, c) or by_strips(alpha, a, b, beta, c):
        return True
    cdef bint aligned = (<size_t>b.data | b.row_step * item_size(b.kind)) % 64 == 0
    # An address may choose only between ways that give the same bits: those with one block of b.
    aligned = aligned and b.rows <= simd.panel_depth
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
    cdef bint is_crossed = source.row_step == 1 != source.col_step
    if has_micro_kernel() and item_size(source.kind) == 8 and is_crossed:
        require(source.rows == target.rows and source.cols == target.cols)
        simd.transpose(<double*>target.data, target.row_step, <double*>source.data,
                       source.col_step, source.cols, source.rows)
    else:
        assign(target, source)
