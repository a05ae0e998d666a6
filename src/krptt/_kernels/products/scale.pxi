# Norms and exact power-of-two scaling. Each kernel reads its array once or twice.
# Takes from matrix, parallel.
#
# Sums of squares are taken in double precision without rescaling: callers keep their matrices
# far inside the floating-point range.

cdef enum:
    # Flags of `choose_shifts`.
    ZERO_ROW = 1
    OUT_OF_RANGE = 2
    NOT_FINITE = 4
    MOST_PARTS = 64
    # Rows within this power of two of 1 are not worth a pass of scaling.
    NEAR_ONE = 3
    # Scaling takes two factors, and each must be a double.
    WIDEST_POWER = 2 * 1023

cdef enum Action:
    SQUARES, LARGEST, SMALLEST, SCALE

HAS_ZERO_ROW, HAS_EXTREME_ROW, HAS_NONFINITE = ZERO_ROW, OUT_OF_RANGE, NOT_FINITE


cdef struct ScaleJob:
    Matrix a  # row-major and real
    Action action
    int exponent
    double* out


cdef inline Matrix as_reals(Matrix a) noexcept nogil:
    """The real and imaginary parts of a row-major matrix."""
    cdef Py_ssize_t reals = reals_per_item(a.kind)
    return Matrix(a.data, a.rows, a.cols * reals, a.row_step * reals, 1, a.kind & DOUBLE)


cdef inline int parts_of(Matrix a, Py_ssize_t most) noexcept nogil:
    return parts_for(<double>a.rows * a.cols * MEMORY_WORK, min(most, <Py_ssize_t>MOST_PARTS))


cdef inline double joined(Action action, double first, double second) noexcept nogil:
    if action == SQUARES:
        return first + second
    if action == SMALLEST:
        return min(first, second)
    return max(first, second) if first == first and second == second else INFINITY


cdef void whole_part(void* data, int part, int parts) noexcept nogil:
    cdef ScaleJob* job = <ScaleJob*>data
    cdef Matrix a = job.a
    cdef Py_ssize_t i
    cdef double value = INFINITY if job.action == SMALLEST else 0
    if a.rows > 1:
        a = rows_of(a, boundary(a.rows, part, parts), boundary(a.rows, part + 1, parts))
    else:
        a = columns_of(a, boundary(a.cols, part, parts), boundary(a.cols, part + 1, parts))
    for i in range(a.rows):
        if job.action == SQUARES:
            value += simd.run_squares(at(a, i, 0), a.cols, a.kind)
        elif job.action == LARGEST:
            value = joined(LARGEST, value, simd.run_largest(at(a, i, 0), a.cols, a.kind))
        elif job.action == SMALLEST:
            value = min(value, simd.run_smallest(at(a, i, 0), a.cols, True, a.kind))
        else:
            simd.run_scale(at(a, i, 0), a.cols, ldexp(1.0, job.exponent // 2),
                           ldexp(1.0, job.exponent - job.exponent // 2), a.kind)
    job.out[part] = value


cdef double over_all(Matrix a, Action action, int exponent) noexcept nogil:
    cdef double[MOST_PARTS] values
    a = as_reals(a if by_rows(a) else transposed(a))
    if a.row_step == a.cols:
        a = packed(a.data, 1, a.rows * a.cols, a.kind)
    cdef ScaleJob job = ScaleJob(a, action, exponent, &values[0])
    cdef int part, parts = parts_of(a, a.rows if a.rows > 1 else a.cols)
    parallel(whole_part, &job, parts)
    for part in range(1, parts):
        values[0] = joined(action, values[0], values[part])
    return values[0]


cdef double squares_of(Matrix a) noexcept nogil:
    return over_all(a, SQUARES, 0)


cdef double largest_of(Matrix a) noexcept nogil:
    return over_all(a, LARGEST, 0)


cdef double smallest_of(Matrix a) noexcept nogil:
    return over_all(a, SMALLEST, 0)


cdef void scale(Matrix a, int exponent) noexcept nogil:
    if exponent:
        over_all(a, SCALE, max(-WIDEST_POWER, min(WIDEST_POWER, exponent)))


cdef void along_rows(void* data, int part, int parts) noexcept nogil:
    cdef ScaleJob* job = <ScaleJob*>data
    cdef Matrix a = job.a
    cdef Py_ssize_t i
    for i in range(boundary(a.rows, part, parts), boundary(a.rows, part + 1, parts)):
        if job.action == SQUARES:
            job.out[i] = simd.run_squares(at(a, i, 0), a.cols, a.kind)
        else:
            job.out[i] = joined(LARGEST, 0, simd.run_largest(at(a, i, 0), a.cols, a.kind))


cdef void across_rows(void* data, int part, int parts) noexcept nogil:
    cdef ScaleJob* job = <ScaleJob*>data
    cdef Matrix a = job.a
    cdef double* out = job.out + part * a.cols
    cdef Py_ssize_t i
    memset(out, 0, a.cols * sizeof(double))
    for i in range(boundary(a.rows, part, parts), boundary(a.rows, part + 1, parts)):
        if job.action == SQUARES:
            simd.add_squares(out, at(a, i, 0), a.cols, a.kind)
        else:
            simd.keep_largest(out, at(a, i, 0), a.cols, a.kind)


cdef int by_column(Matrix a, bint squares, double* out) except -1 nogil:
    """For each column, its squared norm or else its largest part."""
    cdef ScaleJob job = ScaleJob(as_reals(transposed(a)), SQUARES if squares else LARGEST, 0, out)
    if not by_rows(a):
        parallel(along_rows, &job, parts_of(job.a, a.cols))
        return 0
    cdef Scratch scratch = Scratch(NULL, DOUBLE)
    cdef Py_ssize_t j, part, k, reals = reals_per_item(a.kind)
    job.a = as_reals(a)
    cdef int parts = parts_of(job.a, a.rows)
    job.out = doubles(&scratch, parts * job.a.cols)
    parallel(across_rows, &job, parts)
    for j in range(a.cols):
        out[j] = 0
        for part in range(parts):
            for k in range(reals):
                out[j] = joined(job.action, out[j], job.out[(part * a.cols + j) * reals + k])
    release(&scratch)
    return 0


cdef double reduced(cnp.ndarray a, Action action) except -1:
    cdef int kind = kind_of(a)
    if not cnp.PyArray_ISONESEGMENT(a):
        a = readable(a) if a.ndim == 2 else cnp.PyArray_NewCopy(a, cnp.NPY_CORDER)
    cdef Matrix m = packed(a.data, 1, cnp.PyArray_SIZE(a), kind)
    if not cnp.PyArray_ISONESEGMENT(a):
        m = view(a)
    with nogil:
        return over_all(m, action, 0)


cpdef double sum_squares(cnp.ndarray a) except -1:
    """The squared Frobenius norm."""
    return reduced(a, SQUARES)


cpdef double largest(cnp.ndarray a) except -1:
    """The largest real or imaginary part in magnitude; infinite if any is NaN."""
    return reduced(a, LARGEST)


def smallest(cnp.ndarray a not None):
    """The smallest nonzero real or imaginary part in magnitude; infinite if there is none."""
    return reduced(a, SMALLEST)


cdef cnp.ndarray per_column(cnp.ndarray a, bint squares):
    a = readable(a)
    cdef Matrix m = view(a)
    cdef cnp.npy_intp count = m.cols
    cdef cnp.ndarray out = cnp.PyArray_EMPTY(1, &count, cnp.NPY_DOUBLE, False)
    with nogil:
        by_column(m, squares, <double*>out.data)
    return out


cpdef cnp.ndarray column_squares(cnp.ndarray a):
    """The squared norm of each column, as float64."""
    return per_column(a, True)


def term_squares(cnp.ndarray left not None, cnp.ndarray right not None):
    """Σ ‖left[:, b]‖² ‖right[b, :]‖²: the squared norm of `left right` if nothing cancelled."""
    cdef cnp.ndarray columns = column_squares(left), rows = column_squares(right.T)
    cdef double total = 0
    cdef Py_ssize_t b
    if columns.shape[0] != rows.shape[0]:
        raise ValueError("term_squares takes two matrices that can be multiplied")
    for b in range(rows.shape[0]):
        total += (<double*>columns.data)[b] * (<double*>rows.data)[b]
    return total


cpdef multiply_by_power(cnp.ndarray a, exponent):
    """a *= 2**exponent, in place and for any integer."""
    cdef int kind = kind_of(a), power = max(-WIDEST_POWER, min(exponent, WIDEST_POWER))
    cdef Matrix m = packed(a.data, 1, cnp.PyArray_SIZE(a), kind)
    if not (cnp.PyArray_ISONESEGMENT(a) and cnp.PyArray_ISWRITEABLE(a)):
        raise ValueError("scaling in place needs a contiguous, writable array")
    with nogil:
        scale(m, power)


cpdef normalize(cnp.ndarray a):
    """Scale `a` in place so that its largest part is in [1/2, 1); return the exponent taken out."""
    cdef double top = largest(a)
    cdef int exponent = 0
    if top == INFINITY:
        raise FloatingPointError("an intermediate result is not finite")
    frexp(top, &exponent)
    multiply_by_power(a, -exponent)
    return exponent


def in_units(cnp.ndarray a not None, exponent, str what=None):
    """a · 2**exponent, in place and for any integer. With `what` a is, an overflow is an error."""
    top, limit = exponent + normalize(a), 1024 if kind_of(a) & DOUBLE else 128
    if what and top > limit and largest(a):
        raise OverflowError(f"{what} is about 2**{top} on this window, beyond {a.dtype}")
    multiply_by_power(a, top)
    return a


cdef Py_ssize_t* block_bounds(cnp.ndarray a, cnp.ndarray offsets) except NULL:
    cdef Py_ssize_t* bounds = <Py_ssize_t*>offsets.data
    if not (
        a.ndim == 2 and cnp.PyArray_ISCARRAY_RO(offsets)
        and cnp.PyArray_TYPE(offsets) == cnp.NPY_INTP and cnp.PyArray_SIZE(offsets) >= 1
        and bounds[cnp.PyArray_SIZE(offsets) - 1] == a.shape[0]
    ):
        raise ValueError("expected a matrix and the offsets of its blocks of rows")
    return bounds


def choose_shifts(cnp.ndarray a not None, cnp.ndarray offsets not None, int power=1):
    """For each block of rows, the exponent of its largest entry; and flags for the whole.

    A row is extreme if it is so large, so small, or so small beside its block that products
    with its `power` could leave the floating-point range.
    """
    cdef Py_ssize_t* bounds = block_bounds(a, offsets)
    cdef cnp.ndarray sizes = per_column(a.T, False)
    cdef bint wide = kind_of(a) & DOUBLE
    cdef int absolute = (700 if wide else 60) // power, relative = (200 if wide else 40) // power
    cdef int limit = 1020 if wide else 124, flags = 0, exponent = 0
    cdef double top, low, value
    cdef Py_ssize_t term, i
    shifts = []
    for term in range(offsets.shape[0] - 1):
        top, low = 0, INFINITY
        for i in range(bounds[term], bounds[term + 1]):
            value = (<double*>sizes.data)[i]
            top = max(top, value)
            if value == 0:
                flags |= ZERO_ROW
            else:
                low = min(low, value)
        if top == INFINITY:
            return shifts, NOT_FINITE
        frexp(top, &exponent)
        if abs(exponent) > absolute or low < ldexp(top, -relative):
            flags |= OUT_OF_RANGE
        shifts.append(max(-limit, min(limit, exponent)) if abs(exponent) > NEAR_ONE else 0)
    return shifts, flags


def apply_shifts(cnp.ndarray a not None, cnp.ndarray offsets not None, list shifts not None):
    """Divide each block of rows by 2**shift, in place."""
    cdef Py_ssize_t* bounds = block_bounds(a, offsets)
    cdef Matrix m = view(a)
    cdef Py_ssize_t term
    if len(shifts) != offsets.shape[0] - 1 or not cnp.PyArray_ISWRITEABLE(a):
        raise ValueError("expected a writable matrix and one shift per block of rows")
    for term in range(len(shifts)):
        scale(rows_of(m, bounds[term], bounds[term + 1]), -shifts[term])
