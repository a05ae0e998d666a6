# The leading subspace of a matrix without its SVD, and with a known error.
# Takes from matrix, shared, scale, lapack, householder, budget.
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
    double unseen  # the part of each that is only an upper bound


# In squares. With these, the ranks of spin chains are those of the SVD to within 1%.
cdef double WINDOW = 12, DEPTH = 24
# Across a gap this wide in squares, pivoting alone finds the SVD's error to 6 digits or so.
cdef double EXACT_GAP = 1e8
# Up to this rank one direction more is 6% of the size, and the whole SVD is cheap.
cdef Py_ssize_t WHOLE_SVD = 32
# The part of the threshold, in norm, by which the basis may fail to be orthonormal.
cdef double SLACK = 1e-4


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


cdef int cut_graded(Scratch* scratch, Matrix graded, double total, Cut* cut) except -1 nogil:
    """`graded` is row-major with columns of falling norm. They may leave out some of `total`."""
    cdef Py_ssize_t j, start, rank, count = graded.cols
    cdef double* tails = doubles(scratch, count + 2)
    cdef double* values
    cdef double level, rest = total, eps = epsilon(graded.kind)
    by_column(graded, True, tails)
    for j in range(count):
        rest -= tails[j]
    tails[count] = max(rest, 0.0)
    accumulate(tails, 0, count)
    cut.tails = tails
    if count == 0 or tails[0] == tails[count]:  # nothing but zeros
        cut.basis = allocate(scratch, graded.rows, 1)[0]
        clear(cut.basis)
        set_real(cut.basis, 0, 0, 1)
        cut.unseen = tails[1] = tails[0]
        cut.count = 1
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
    if cut.exact:
        level = max(count * level, EXACT_GAP * tails[rank])
    start = first_below(tails, count, level)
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
        rotated = allocate(scratch, q.rows, rank - start)[0]
        multiply(1.0, columns_of(q, start, count), False, columns_of(rotation, 0, rank - start),
                 0.0, rotated)
        copy(columns_of(q, start, rank), rotated)
    cut.basis = columns_of(q, 0, rank)
    return 0


cdef int cut_gram(Scratch* scratch, Matrix gram, Cut* cut) except -1 nogil:
    """From the upper triangle of aᴴ a, which is destroyed. Its round-off is for the caller."""
    cdef double trace = 0
    cdef Py_ssize_t j
    for j in range(gram.rows):
        trace += real_at(gram, j, j)
    cdef Matrix graded = pivoted_cholesky(scratch, gram, epsilon(gram.kind) * trace / gram.rows)[0]
    return cut_graded(scratch, transposed(graded), trace, cut)


cdef int cut_rows(Scratch* scratch, Matrix a, Cut* cut) except -1 nogil:
    """From `a` itself, to working precision."""
    cdef Matrix r
    if a.rows > 2 * a.cols:
        r = allocate(scratch, a.cols, a.cols)[0]
        householder(a, NULL, r)
        a = r
    return cut_graded(scratch, transposed(pivoted_r(scratch, a)[0]), 0.0, cut)


def leading_rows(cnp.ndarray a not None, bint is_gram, double threshold, Py_ssize_t cap,
                 double limit=0.0):
    """``(B, tails, unseen)`` of a `Cut`, for a matrix or its Gram matrix. Sizes are squared.

    The last of `tails` is the error of B.
    """
    basis, tails, unseen = cut_array(a, is_gram, threshold, cap, limit)
    return basis, tails[: basis.shape[1] + 1], unseen


def cut_array(cnp.ndarray a not None, bint is_gram, double threshold, Py_ssize_t cap, double limit):
    """As `leading_rows`, with `tails` for as many higher ranks as were looked at."""
    a = readable(a)
    cdef Matrix m = view(a), own
    if cap < 1 or (is_gram and m.rows != m.cols):
        raise ValueError(f"cannot cut a {m.rows} x {m.cols} matrix to rank {cap}")
    cdef Scratch scratch = Scratch(NULL, m.kind)
    cdef Cut cut
    cut.threshold, cut.limit, cut.cap, cut.exact = threshold, limit, cap, False
    try:
        with nogil:
            if is_gram:
                own = transposed(allocate(&scratch, m.rows, m.rows)[0])
                copy(own, m)
                cut_gram(&scratch, own, &cut)
            else:
                cut_rows(&scratch, m, &cut)
        tails = as_array(packed(<char*>cut.tails, 1, cut.count + 1, DOUBLE), False)[0]
        return as_array(cut.basis, False), tails, cut.unseen
    finally:
        release(&scratch)


# A threshold for a Gram matrix is at least this many times its noise, or that would be kept.
cdef double CLEAR_OF_NOISE = 3
LEAST_THRESHOLD_OVER_NOISE = CLEAR_OF_NOISE


cpdef double inflation(Py_ssize_t rank) noexcept nogil:
    """In eps, what a Gram matrix's diagonal gains so that round-off cannot make it too small.

    Independent errors in its entries have a spectral norm that grows like √rank.
    """
    return 4 + 2 * sqrt(<double>rank)


cdef double noise_of(double* left, double* right, Py_ssize_t rank, int kind) noexcept nogil:
    """How wrong Gram matrices can make a squared error, from their diagonals on both sides.

    That is the inflation, and round-off with the worst signs.
    """
    cdef double squares = 0, sizes = 0
    cdef Py_ssize_t b
    for b in range(rank):
        squares += left[b] * right[b]
        sizes += sqrt(left[b] * right[b])
    return epsilon(kind) * (inflation(rank) * squares + sizes * sizes)


def gram_noise(cnp.ndarray left not None, cnp.ndarray right not None, cnp.ndarray like not None):
    """`noise_of`, in the precision of `like`."""
    left, right = left.astype("d"), right.astype("d")
    if left.size != right.size:
        raise ValueError("the diagonals must have one length")
    return noise_of(<double*>left.data, <double*>right.data, left.size, kind_of(like))
