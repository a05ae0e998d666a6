# LAPACK factorisations of one local matrix. The functions on arrays leave them unchanged.
# Takes from matrix, routines, serial, scale.

cdef enum:
    # LAPACK's blocked routines work on about this many columns at a time.
    PANEL = 32


cdef inline Matrix* column_major_copy(Scratch* scratch, Matrix a) except NULL nogil:
    cdef Matrix* out = allocate_columns(scratch, a.rows, a.cols)
    serial_copy(out[0], a)
    return out


cdef char* workspace(Scratch* scratch, Py_ssize_t count) except NULL nogil:
    if count > INT_MAX:
        with gil:
            raise ValueError(f"a workspace of {count} numbers is beyond the 32-bit sizes of LAPACK")
    return allocate(scratch, 1, count).data


cdef bint factor_gram(Matrix gram) noexcept nogil:
    """Write R with Rᴴ R = gram over it. False if there is none that can be trusted."""
    cdef Py_ssize_t j
    # Beyond these, terms of the Gram matrix may have underflowed or overflowed.
    cdef double low = 1e-150 if gram.kind & DOUBLE else 1e-28, high = 1 / low
    for j in range(gram.rows):
        if not low < real_at(gram, j, j) < high:
            return False
    if potrf(gram):
        return False
    clear_below_diagonal(gram)
    return True


cdef double invert(Scratch* scratch, Matrix r, Matrix inverse, double* growth) except -1 nogil:
    """inverse = r⁻¹ for the R factor of some matrix a. Returns the squared condition number.

    That and the squared `growth` ignore the scaling of a's columns. If R comes from aᴴ a, then
    a R⁻¹ is orthonormal to about eps·condition². (a R⁻¹) R gives each column of a to eps·growth.
    """
    cdef double* columns = doubles(scratch, 2 * r.rows)
    cdef double* amplification = columns + r.rows
    cdef double condition = 0, total, amplified
    cdef Py_ssize_t i, j
    assign(inverse, r)
    if trtri(inverse):
        return INFINITY
    growth[0] = 0
    for j in range(r.rows):
        total = amplified = 0
        for i in range(j + 1):
            total += square_at(r, i, j)
        columns[j], total = total, 0
        for i in range(j + 1):
            amplified += columns[i] * square_at(inverse, i, j)
        amplification[j] = amplified
        for i in range(j + 1):
            total += amplification[i] * square_at(r, i, j)
        condition += amplified
        growth[0] = max(growth[0], total / columns[j])
    return condition if condition < INFINITY else INFINITY


def inverted(cnp.ndarray factor not None):
    """``(R, R⁻¹, condition, growth)`` as `invert` defines them; None if R is singular."""
    cdef Matrix r = view(factor)
    if r.cols != r.rows:
        return None
    cdef cnp.ndarray inverse = empty(r.rows, r.rows, r.kind, True)
    cdef Matrix v = view(inverse)
    cdef Scratch scratch = Scratch(NULL, r.kind)
    cdef double condition, growth = 0
    with nogil:
        condition = invert(&scratch, r, v, &growth)
        release(&scratch)
    return (factor, inverse, sqrt(condition), sqrt(growth)) if condition < INFINITY else None


cdef cnp.ndarray square_copy(cnp.ndarray gram):
    gram = readable(gram)
    cdef Matrix m = view(gram)
    if m.cols != m.rows:
        raise ValueError(f"a Gram matrix is square, got {m.rows} x {m.cols}")
    return as_array(m, True)


def cholesky_factor(cnp.ndarray gram not None):
    """R with Rᴴ R = gram; None if there is none that can be trusted."""
    cdef cnp.ndarray factor = square_copy(gram)
    cdef Matrix r = view(factor)
    cdef bint found
    with nogil:
        found = factor_gram(r)
    return factor if found else None


def cholesky(cnp.ndarray gram not None):
    """`inverted` of `cholesky_factor`, or None."""
    factor = cholesky_factor(gram)
    return None if factor is None else inverted(factor)


cdef Matrix* unpivoted(Scratch* scratch, Matrix r, int* pivots) except NULL nogil:
    """The upper triangle of `r`, column-major and with its columns back in their first order."""
    cdef Matrix* out = allocate_columns(scratch, r.rows, r.cols)
    cdef Py_ssize_t j
    clear_below_diagonal(r)
    for j in range(r.cols):
        assign(columns_of(out[0], pivots[j] - 1, pivots[j]), columns_of(r, j, j + 1))
    return out


cdef Matrix* pivoted_r(Scratch* scratch, Matrix a) except NULL nogil:
    """R with Rᴴ R = aᴴ a and rows of falling norm, by QR with column pivoting."""
    cdef Py_ssize_t count = (PANEL + 3) * (a.cols + 1)
    cdef int* pivots = <int*>workspace(scratch, a.cols)
    a = column_major_copy(scratch, a)[0]
    memset(pivots, 0, a.cols * sizeof(int))
    geqp3(a, pivots, workspace(scratch, a.cols), workspace(scratch, count), <int>count,
          workspace(scratch, 2 * a.cols))
    return unpivoted(scratch, rows_of(a, 0, min(a.rows, a.cols)), pivots)


cdef Matrix* pivoted_cholesky(
    Scratch* scratch, Matrix gram, double tolerance, double* rest
) except NULL nogil:
    """As `pivoted_r` from gram = aᴴ a, which it destroys. It stops at pivots below `tolerance`.

    `rest` is the squared norm that R leaves out. It is summed over the columns that were no
    pivots, so the round-off of the large columns stays out of it.
    """
    cdef int* pivots = <int*>workspace(scratch, gram.cols)
    cdef double* diagonal = doubles(scratch, 2 * gram.cols)
    cdef double* factored = diagonal + gram.cols
    cdef Py_ssize_t j
    for j in range(gram.cols):
        diagonal[j], factored[j] = real_at(gram, j, j), 0
    cdef int rank = pstrf(gram, pivots, tolerance, workspace(scratch, 2 * gram.cols))
    if 0 < rank < gram.cols:
        by_column(block(gram, 0, rank, rank, gram.cols - rank), True, factored + rank)
    rest[0] = 0
    for j in range(rank, gram.cols):
        rest[0] += max(diagonal[pivots[j] - 1 if rank else j] - factored[j], 0.0)
    return unpivoted(scratch, rows_of(gram, 0, rank), pivots)


def graded_r(cnp.ndarray a not None):
    """`pivoted_r` of an array."""
    a = readable(a)
    cdef Matrix m = view(a)
    cdef Scratch scratch = Scratch(NULL, m.kind)
    try:
        with nogil:
            m = pivoted_r(&scratch, m)[0]
        return as_array(m, True)
    finally:
        release(&scratch)


def eigh(cnp.ndarray gram not None):
    """``(values, V)``, descending, from the upper triangle; None if LAPACK does not converge."""
    cdef cnp.ndarray vectors = square_copy(gram)
    cdef Matrix a = view(vectors)
    if largest(vectors) == INFINITY:
        return None
    cdef Py_ssize_t n = a.rows, count = 2 * n * n + (6 + PANEL) * n + 1
    cdef cnp.ndarray values = empty(1, n, a.kind & DOUBLE, False)
    cdef Scratch scratch = Scratch(NULL, a.kind)
    cdef int info
    try:
        with nogil:
            info = heevd(a, values.data, workspace(&scratch, count), <int>count,
                         workspace(&scratch, count if a.kind & COMPLEX else 1), <int>count,
                         <int*>workspace(&scratch, 5 * n + 3), <int>(5 * n + 3))
    finally:
        release(&scratch)
    return None if info else (values[0, ::-1].astype("d"), vectors[:, ::-1].copy())


cdef Matrix* right_vectors(Scratch* scratch, Matrix a, double* values) except NULL nogil:
    """Vᴴ and `values` of the thin SVD a = U diag(values) Vᴴ. Tries gesdd, then gesvd."""
    if largest_of(a) == INFINITY:  # LAPACK can loop for ever on these
        with gil:
            raise FloatingPointError("an intermediate result is not finite")
    cdef Py_ssize_t j, small = min(a.rows, a.cols), large = max(a.rows, a.cols)
    cdef Py_ssize_t count = 4 * small * small + 7 * small + PANEL * (2 * small + large)
    cdef Matrix found = packed(workspace(scratch, small), 1, small, a.kind & DOUBLE)
    cdef char* work = workspace(scratch, count)
    cdef char* real_work = workspace(
        scratch, small * max(3 * small + 4, large + small + 1) if a.kind & COMPLEX else 1
    )
    cdef Matrix* vh = allocate_columns(scratch, small, a.cols)
    cdef Matrix u = allocate_columns(scratch, a.rows, small)[0]
    cdef int info = gesdd(column_major_copy(scratch, a)[0], found.data, u, vh[0], work, <int>count,
                          real_work, <int*>workspace(scratch, 8 * small))
    if info or largest_of(vh[0]) == INFINITY:
        info = gesvd(column_major_copy(scratch, a)[0], found.data, vh[0], work, <int>count,
                     real_work)
    if info:
        with gil:
            raise LinAlgError(
                f"neither gesdd nor gesvd converged on a {a.rows} x {a.cols} matrix (info {info})"
            )
    for j in range(small):
        values[j] = real_at(found, 0, j)
    return vh


def svd(cnp.ndarray a not None):
    """``(values, V)`` of the thin SVD a = U diag(values) Vᴴ."""
    a = readable(a)
    cdef Matrix m = view(a)
    cdef cnp.ndarray values = empty(1, min(m.rows, m.cols), DOUBLE, False)
    cdef Scratch scratch = Scratch(NULL, m.kind)
    try:
        with nogil:
            m = right_vectors(&scratch, m, <double*>values.data)[0]
        return values[0], as_array(m, True).T.conj()
    finally:
        release(&scratch)


def pivot_order(cnp.ndarray a not None):
    """The rows of `a` in the order of LU with partial pivoting."""
    a = readable(a)
    cdef Matrix m = view(a)
    cdef cnp.ndarray swaps = np.ones(min(m.rows, m.cols), np.intc)
    cdef int* found = <int*>swaps.data
    cdef Scratch scratch = Scratch(NULL, m.kind)
    try:
        with nogil:
            getrf(column_major_copy(&scratch, m)[0], found)
    finally:
        release(&scratch)
    order = list(range(m.rows))
    for j, swap in enumerate(swaps.tolist()):
        order[j], order[swap - 1] = order[swap - 1], order[j]
    return np.array(order, np.intp)
