# Arnoldi, for GMRES and for exponentials. A sweep makes thousands of small ones.
# Takes from matrix, shared, scale, arrays.

cdef enum:
    # Beyond this many vectors, two shorter steps cost less.
    MOST_VECTORS = 32


cdef double small_exponential(Matrix h, double step, double complex* out) noexcept nogil:
    """out = exp(step (h − h[0, 0])) e₁ for hᵀ in rows, by Taylor series. Returns its norm.

    It gives 0 if that would take long, or leave the range.
    """
    cdef double complex[MOST_VECTORS][MOST_VECTORS] a
    cdef double complex[MOST_VECTORS] term, following
    cdef Py_ssize_t i, j, order, piece, pieces, count = h.rows
    cdef double norm = 0, size, rest
    for j in range(count):
        size, out[j] = 0, j == 0
        for i in range(count):
            a[j][i].real = step * (real_at(h, j, i) - (i == j) * real_at(h, 0, 0))
            a[j][i].imag = step * (imaginary_at(h, j, i) - (i == j) * imaginary_at(h, 0, 0))
            size += abs(a[j][i])
        if not size < 200:
            return 0
        norm = max(norm, size)
    pieces = 1 + <Py_ssize_t>(norm / 2)
    for piece in range(pieces):
        memcpy(term, out, count * sizeof(term[0]))
        rest = norm / pieces  # a bound on the next term
        for order in range(1, 24):  # 2**24 / 24! is below eps
            memset(following, 0, count * sizeof(term[0]))
            for j in range(count):
                for i in range(min(j + 2, count)):
                    following[i] += a[j][i] * term[j]
            for i in range(count):
                term[i] = following[i] * (1.0 / (order * pieces))
                out[i] += term[i]
            rest *= norm / pieces / (order + 1)
            if order >= count and rest < 1e-17:
                break
    return sqrt(squares_of(packed(<char*>out, 1, count, DOUBLE | COMPLEX)))


cdef double arnoldi_step(Matrix basis, Matrix column, Matrix along) except -1 nogil:
    """Orthogonalise the last row of `basis`, add the coefficients to `column`, return its norm."""
    cdef Matrix known = rows_of(basis, 0, column.cols)
    cdef Matrix image = rows_of(basis, known.rows, basis.rows)
    cdef double length = 0
    cdef Py_ssize_t reals = column.cols * reals_per_item(column.kind), _
    for _ in range(2):
        multiply(1.0, known, True, transposed(image), 0.0, transposed(along))
        multiply(-1.0, along, False, known, 1.0, image)
        simd.run_add(column.data, along.data, reals, 1, 0, True, column.kind & DOUBLE)
        length = squares_of(image)
        if 64 * length > squares_of(along):  # little has cancelled
            break
    return sqrt(length)


cdef int weigh_rows(
    double complex* weights, double norm, Matrix row, Matrix basis, Matrix out
) except -1 nogil:
    """out = weights · basis / norm. `row` takes the weights in the kind of the basis."""
    cdef Py_ssize_t i, reals = reals_per_item(row.kind)
    cdef double value
    for i in range(row.cols * reals):
        value = (weights[i // reals].imag if i % reals else weights[i // reals].real) / norm
        if row.kind & DOUBLE:
            (<double*>row.data)[i] = value
        else:
            (<float*>row.data)[i] = <float>value
    return multiply(1.0, row, False, basis, 0.0, out)


cdef int extend(matvec, cnp.ndarray rows, Py_ssize_t count) except -1:
    """rows[count] = matvec(rows[count − 1]), mostly without NumPy's slow assignment."""
    cdef cnp.ndarray image = matvec(rows[count - 1])
    if (
        image is not None and image.ndim == 1 and image.shape[0] == rows.shape[1]
        and cnp.PyArray_ISCARRAY_RO(image) and cnp.PyArray_TYPE(image) == cnp.PyArray_TYPE(rows)
    ):
        memcpy(rows.data + count * rows.strides[0], image.data, cnp.PyArray_NBYTES(image))
    else:
        rows[count] = image
    return 0


def arnoldi(matvec, cnp.ndarray start not None, double tolerance, double noise, Py_ssize_t most):
    """Rows that span a Krylov space of a flat unit vector, and the Hessenberg matrix on them.

    It ends when GMRES would leave the residual `tolerance`, or a new vector is `noise`.
    """
    if start.ndim != 1 or not start.size or most < 1:
        raise ValueError("expected a flat start, and at least one step")
    cdef int kind = kind_of(start)
    cdef Py_ssize_t i, count, size = start.size
    cdef cnp.ndarray rows = empty(most + 1, size, kind, False)
    cdef cnp.ndarray small = np.zeros((most + 1, most + 1), start.dtype)
    # The residual is the start's part along the left null vector of the Hessenberg matrix.
    cdef cnp.ndarray null_vector = np.ones(most + 1, complex)
    cdef double complex* null = <double complex*>null_vector.data
    cdef double complex entry
    cdef Matrix basis = packed(rows.data, most + 1, size, kind), h = view(small), column
    cdef double length, squares = 1
    rows[0] = start
    for count in range(1, most + 1):
        extend(matvec, rows, count)
        column = block(h, count - 1, 1, 0, count)
        with nogil:
            length = arnoldi_step(rows_of(basis, 0, count + 1), column, block(h, most, 1, 0, count))
        set_real(h, count - 1, count, length)
        if not length > noise * sqrt(squares_of(column)):
            break
        null[count] = 0
        for i in range(count):
            entry.real, entry.imag = real_at(column, 0, i), imaginary_at(column, 0, i)
            null[count] -= null[i] * entry * (1 / length)
        squares += abs(null[count]) ** 2
        if max(tolerance, noise) ** 2 * squares >= 1:
            break
        simd.run_scale(at(basis, count, 0), size * reals_per_item(kind), 1 / length, 1,
                       kind & DOUBLE)
    return rows[:count], small[:count, : count + 1].T


def krylov_exponential(matvec, cnp.ndarray start not None, double step, double tolerance):
    """exp(step A) start, as a unit vector and the logarithm of its factor.

    It is None if `step` is too long.
    """
    cdef double length, found, norm = sqrt(sum_squares(start)), term = 1
    if start.ndim != 1 or not 0 < norm < INFINITY:
        raise ValueError("the start of an exponential must be flat, finite and nonzero")
    cdef Py_ssize_t count, size = start.shape[0], most = min(size, <Py_ssize_t>MOST_VECTORS)
    cdef int kind = kind_of(start)
    cdef cnp.ndarray rows = empty(most + 1, size, kind, False), result
    cdef cnp.ndarray small = empty(most + 1, most + 1, kind, False)
    cdef Matrix basis = packed(rows.data, most + 1, size, kind), h = view(small)
    cdef double complex[MOST_VECTORS] exact
    result = cnp.PyArray_NewCopy(start, cnp.NPY_CORDER)
    memcpy(rows.data, result.data, size * item_size(kind))
    simd.run_scale(basis.data, size * reals_per_item(kind), 1 / norm, 1, kind & DOUBLE)
    for count in range(1, most + 1):
        extend(matvec, rows, count)
        with nogil:
            clear(rows_of(h, count - 1, count))
            length = arnoldi_step(rows_of(basis, 0, count + 1), block(h, count - 1, 1, 0, count),
                                  block(h, most, 1, 0, count))
        term *= abs(step) * length / count  # the first of the series that the basis leaves out
        if term <= tolerance or count == size:
            found = small_exponential(block(h, 0, count, 0, count), step, exact)
            if not found:
                return None
            if count == size or (
                abs(step) * abs(exact[count - 1]) * length <= 2 * tolerance * found * count
            ):
                weigh_rows(exact, found, block(h, most, 1, 0, count), rows_of(basis, 0, count),
                           packed(result.data, 1, size, kind))
                return result, step * small.item(0) + log(found * norm)
        if not length < INFINITY:
            return None
        set_real(h, count - 1, count, length)
        simd.run_scale(at(basis, count, 0), size * reals_per_item(kind), 1 / length, 1,
                       kind & DOUBLE)
    return None
