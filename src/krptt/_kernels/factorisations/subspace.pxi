# The leading subspace of a matrix without its SVD, and with a known error.
# Takes from matrix, shared, scale, lapack, householder, budget, noise.
#
# Pivoting grades the rows of a, or of its Cholesky factor. Orthonormalised, they are close to
# singular vectors (Stewart's QLP decomposition), and the error of every cut is known. Only the
# window of directions near the cut then gets an SVD:
#
#     | kept as they are | window: rotated, then cut | too small to matter |
#                        tail = WINDOW · threshold   tail = threshold / DEPTH
#
# The basis B is for the rows: ‖a − a conj(B) Bᵀ‖ is the error. For columns, pass aᵀ.

cdef struct Cut:
    # What is asked for. Sizes are squared norms.
    double threshold
    double limit  # up to which the error may go where that lowers the rank steeply
    Py_ssize_t cap
    bint exact  # the rank and the error of the SVD, at the cost of one
    # What is found.
    Matrix basis
    double* tails  # tails[j] is the error at rank j, up to `count`
    Py_ssize_t count  # at least the rank of `basis`
    Py_ssize_t reserve  # so many more directions lie ready behind the columns of `basis`
    double unseen  # the part of each that is only an upper bound


# In squares. With these, the ranks of spin chains are those of the SVD to within 1%.
cdef double WINDOW = 12, DEPTH = 24
# Across a gap this wide in squares, pivoting alone finds the SVD's error to 6 digits or so.
cdef double EXACT_GAP = 1e8
# Up to this rank one direction more is 6% of the size, and the whole SVD is cheap.
cdef Py_ssize_t WHOLE_SVD = 32
# The part of the threshold, in norm, by which the basis may fail to be orthonormal.
cdef double SLACK = 1e-4
# A Gram matrix resolves errors down to eps·‖a‖², and further if the sizes of its indices fall.
# It is tried down to this part of that.
cdef double GRADED_REACH = 1e-4
# With more rows per column than this, the leading columns are found through the leading rows.
cdef double TALL_CUT = 1.5


cdef int orthonormalize(Scratch* scratch, Matrix a, Matrix r, double slack) except -1 nogil:
    """`tall_qr` in place, for a row-major `a` that one process holds."""
    cdef Matrix step = r, inverse = allocate(scratch, a.cols, a.cols)[0]
    cdef double eps = epsilon(a.kind), condition, growth = 0
    cdef bint done = False, first = True
    while not done:
        upper_gram(a, step)
        condition = invert(scratch, step, inverse, &growth) if factor_gram(step) else INFINITY
        if eps * condition <= REPAIRABLE and growth <= max(MAX_GROWTH * MAX_GROWTH, slack / eps):
            triangular_product(a, inverse, False, a)
            done = not first or condition <= max(WELL_CONDITIONED * a.cols, slack / eps)
        else:
            householder(a, &a, step)
            done = True
        if not first:
            multiply(1.0, step, False, r, 0.0, inverse)
            assign(r, inverse)
        elif not done:
            step, first = allocate(scratch, a.cols, a.cols)[0], False
    return 0


cdef void accumulate(double* tails, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(stop - 1, start - 1, -1):
        tails[j] += tails[j + 1]


cdef Py_ssize_t first_below(double* tails, Py_ssize_t most, double level) noexcept nogil:
    cdef Py_ssize_t j = 0
    while j < most and tails[j] > level:
        j += 1
    return j


cdef int cut_graded(Scratch* scratch, Matrix graded, double rest, Cut* cut) except -1 nogil:
    """`graded` is row-major with columns of falling norm. They leave out the `rest`."""
    cdef Py_ssize_t j, start, stop, rank, count = graded.cols
    cdef double* tails = doubles(scratch, count + 2)
    cdef double* values
    cdef double level, eps = epsilon(graded.kind)
    by_column(graded, True, tails)
    tails[count] = rest
    accumulate(tails, 0, count)
    cut.tails = tails
    if count == 0 or tails[0] == tails[count]:  # nothing but zeros
        cut.basis = allocate(scratch, graded.rows, 1)[0]
        clear(cut.basis)
        set_real(cut.basis, 0, 0, 1)
        cut.unseen = tails[1] = tails[0]
        cut.count, cut.reserve = 1, 0
        return 0
    level = max(cut.threshold, tails[min(cut.cap, count)])
    count = max(
        first_below(tails, count, level / DEPTH),
        first_below(tails, count if cut.exact else min(count, WHOLE_SVD), eps * eps * tails[0]),
    )
    cut.unseen, cut.count = tails[count], count

    cdef Matrix q = columns_of(graded, 0, count), r = allocate(scratch, count, count)[0]
    cdef Matrix rotation, rotated
    orthonormalize(scratch, q, r, SLACK * sqrt(level / tails[0]))
    by_column(transposed(r), True, tails)
    accumulate(tails, 0, count)
    rank = max(1, first_below(tails, min(cut.cap, count), cut.threshold))
    j = steepest(tails, rank, cut.threshold, cut.limit)
    if j < rank:
        rank, cut.threshold = j, min(cut.limit, tails[j] * (1 + sqrt(eps)))
    level = WINDOW * max(cut.threshold, tails[rank])
    if cut.exact or (count <= WHOLE_SVD and tails[rank] > cut.threshold):  # or a cap binds
        level = max(count * level, EXACT_GAP * tails[rank])
    start, cut.reserve = first_below(tails, count, level), 0
    if start < rank:  # else the cut lies in a gap
        start = 0 if cut.exact or count <= WHOLE_SVD else start
        values = doubles(scratch, count - start)
        rotation = transposed(right_vectors(
            scratch, transposed(block(r, start, count - start, start, count - start)), values
        )[0])
        for j in range(start, count):
            tails[j] = values[j - start] ** 2
        accumulate(tails, start, count)
        rank = max(1, start, first_below(tails, min(cut.cap, count), cut.threshold))
        # `cut_certified` may keep a few more directions for noise, so those are rotated too.
        cut.reserve = min(<Py_ssize_t>(SPURIOUS_SHARE * rank), min(cut.cap, count) - rank)
        stop = rank + cut.reserve
        rotated = allocate(scratch, q.rows, stop - start)[0]
        multiply(1.0, columns_of(q, start, count), False, columns_of(rotation, 0, stop - start),
                 0.0, rotated)
        copy(columns_of(q, start, stop), rotated)
    cut.basis = columns_of(q, 0, rank)
    return 0


cdef double trace_of(Matrix gram) noexcept nogil:
    cdef double trace = 0
    cdef Py_ssize_t j
    for j in range(gram.rows):
        trace += real_at(gram, j, j)
    return trace


cdef int cut_gram(Scratch* scratch, Matrix gram, double depth, Cut* cut) except -1 nogil:
    """From the upper triangle of aᴴ a, which is destroyed. Its round-off is for the caller.

    It looks at all directions but those that add up to less than `depth`.
    """
    cdef double rest = 0
    cdef Matrix graded = pivoted_cholesky(scratch, gram, depth / gram.rows, &rest)[0]
    return cut_graded(scratch, transposed(graded), rest, cut)


cdef bint may_resolve(Cut* cut, double total, Py_ssize_t size, int kind) noexcept nogil:
    """Whether a Gram matrix of this size and trace is worth a try."""
    return not cut.exact and total > 0 and (
        cut.cap < size or cut.threshold > GRADED_REACH * epsilon(kind) * total
    )


cdef bint cut_certified(Scratch* scratch, Matrix gram, Cut* cut) except -1 nogil:
    """As `cut_gram`, with the round-off among the errors. False if that has spoilt the cut."""
    cdef Py_ssize_t j, rank, size = gram.rows
    cdef double* sizes = doubles(scratch, 3 * size)
    cdef double* ones = sizes + size
    cdef double* squares = ones + size
    cdef double eps = epsilon(gram.kind)
    cdef Noise noise = Noise(0, 0, 0, 0)
    cdef Cut found = cut[0]
    for j in range(size):
        sizes[j], ones[j] = real_at(gram, j, j), 1
        set_real(gram, j, j, sizes[j] * (1 + inflation(size) * eps))
    cut_gram(scratch, gram, min(eps * trace_of(gram), cut.threshold / DEPTH), &found)
    rank = found.basis.cols
    for j in range(rank):
        squares[j] = found.tails[j] - found.tails[j + 1]
    count_noise(scratch, &noise, transposed(found.basis), squares, ones, sizes, 1, 1)
    if not is_harmless(&noise, max(found.threshold, found.tails[rank]), INFINITY):
        return False
    cdef bint is_within = found.tails[rank] <= found.threshold
    for j in range(found.count + 1):
        found.tails[j] += noise.discarded
    if is_within:
        # At a high rank the tail ends just under the threshold, so even a little noise crosses it.
        # A direction or two from the reserve cost far less than a second cut.
        rank = max(rank, first_below(found.tails, rank + found.reserve, found.threshold))
        if found.tails[rank] > found.threshold:
            return False
        found.basis.cols = rank
    found.unseen += 2 * noise.discarded  # the raised diagonal is in the tails already
    cut[0] = found
    return True


cdef int cut_rows(Scratch* scratch, Matrix a, Cut* cut) except -1 nogil:
    """From `a` itself, to working precision."""
    cdef Matrix r
    if a.rows > 2 * a.cols:
        r = allocate(scratch, a.cols, a.cols)[0]
        householder(a, NULL, r)
        a = r
    return cut_graded(scratch, transposed(pivoted_r(scratch, a)[0]), 0.0, cut)


cdef int cut_columns(Scratch* scratch, Matrix a, Cut* cut) except -1 nogil:
    """The leading columns of `a`: from a Gram matrix if that resolves them, else from `a`."""
    cdef bint is_tall = a.rows > TALL_CUT * a.cols, is_done = False
    cdef Matrix basis, gram, rows = a if is_tall else transposed(a)
    if may_resolve(cut, squares_of(a), min(a.rows, a.cols), a.kind):
        gram = allocate(scratch, rows.cols, rows.cols)[0]
        gram = gram if by_rows(rows) else transposed(gram)
        upper_gram(rows, gram)
        is_done = cut_certified(scratch, gram, cut)
    if not is_done:
        cut_rows(scratch, rows, cut)
    if is_tall:
        basis = allocate(scratch, a.rows, cut.basis.cols)[0]
        conjugate(cut.basis)
        multiply(1.0, a, False, cut.basis, 0.0, basis)
        orthonormalize(scratch, basis, allocate(scratch, basis.cols, basis.cols)[0], 0.0)
        cut.basis = basis
    return 0


cdef enum Given:
    ROWS, COLUMNS, TRUSTED_GRAM, DOUBTED_GRAM


cdef Cut asked(double threshold, Py_ssize_t cap, double limit) noexcept nogil:
    cdef Cut cut
    memset(&cut, 0, sizeof(Cut))
    cut.threshold, cut.limit, cut.cap = threshold, limit, cap
    return cut


def cut_array(cnp.ndarray a not None, Given given, double threshold, Py_ssize_t cap, double limit):
    """``(B, tails, unseen)`` of a `Cut`; None if a doubted Gram matrix does not resolve it."""
    a = readable(a)
    cdef Matrix m = view(a), own
    if cap < 1 or (given >= TRUSTED_GRAM and m.rows != m.cols):
        raise ValueError(f"cannot cut a {m.rows} x {m.cols} matrix to rank {cap}")
    cdef Scratch scratch = Scratch(NULL, m.kind)
    cdef Cut cut = asked(threshold, cap, limit)
    cdef bint is_done = True
    try:
        with nogil:
            if given == ROWS:
                cut_rows(&scratch, m, &cut)
            elif given == COLUMNS:
                cut_columns(&scratch, m, &cut)
            else:
                own = transposed(allocate(&scratch, m.rows, m.rows)[0])
                copy(own, m)
                if given == TRUSTED_GRAM:
                    cut_gram(&scratch, own, epsilon(m.kind) * trace_of(own), &cut)
                else:
                    is_done = cut_certified(&scratch, own, &cut)
        if not is_done:
            return None
        return as_array(cut.basis, False), copied_doubles(cut.tails, cut.count + 1), cut.unseen
    finally:
        release(&scratch)


def leading_rows(cnp.ndarray a not None, bint is_gram, double threshold, Py_ssize_t cap,
                 double limit=0.0):
    """``(B, tails, unseen)`` of a `Cut`, for a matrix or its Gram matrix. Sizes are squared.

    The last of `tails` is the error of B.
    """
    basis, tails, unseen = cut_array(a, TRUSTED_GRAM if is_gram else ROWS, threshold, cap, limit)
    return basis, tails[: basis.shape[1] + 1], unseen
