"""Norms and exact power-of-two scaling. Each kernel reads its array once or twice.

Sums of squares are taken in double precision without rescaling: callers keep their matrices
far inside the floating-point range.
"""

cimport numpy as cnp
from cython cimport floating
from libc.math cimport INFINITY, fabs, frexp, ldexp

from krptt._kernels.blas cimport (
    DOUBLE, Matrix, at, by_rows, kind_of, readable, reals_per_item, require, view,
)

cnp.import_array()

cdef enum:
    # Independent accumulators let the compiler vectorise without reordering any sum.
    LANES = 16
    # Flags of `choose_shifts`.
    ZERO_ROW = 1
    OUT_OF_RANGE = 2
    NOT_FINITE = 4

HAS_ZERO_ROW, HAS_EXTREME_ROW, HAS_NONFINITE = ZERO_ROW, OUT_OF_RANGE, NOT_FINITE


cdef double run_squares(floating* x, Py_ssize_t count) noexcept nogil:
    cdef double[LANES] lanes
    cdef double total = 0
    cdef Py_ssize_t i, j
    for j in range(LANES):
        lanes[j] = 0
    for i in range(count // LANES):
        for j in range(LANES):
            lanes[j] += <double>x[i * LANES + j] * x[i * LANES + j]
    for i in range(count - count % LANES, count):
        total += <double>x[i] * x[i]
    for j in range(LANES):
        total += lanes[j]
    return total


cdef void add_squares(double* out, floating* x, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] += <double>x[i] * x[i]


cdef double run_largest(floating* x, Py_ssize_t count) noexcept nogil:
    cdef double top = 0, value
    cdef bint nan = False
    cdef Py_ssize_t i
    for i in range(count):
        value = fabs(x[i])
        nan |= value != value
        top = value if value > top else top
    return INFINITY if nan else top


cdef double run_smallest(floating* x, Py_ssize_t count) noexcept nogil:
    cdef double low = INFINITY
    cdef Py_ssize_t i
    for i in range(count):
        if 0 < fabs(x[i]) < low:
            low = fabs(x[i])
    return low


cdef void run_scale(floating* x, Py_ssize_t count, int exponent) noexcept nogil:
    # Two factors, because 2**exponent alone may be out of range.
    cdef double first = ldexp(1.0, exponent // 2), second = ldexp(1.0, exponent - exponent // 2)
    cdef Py_ssize_t i
    for i in range(count):
        x[i] = <floating>(x[i] * first * second)


cdef inline double squares_at(char* x, Py_ssize_t items, int kind) noexcept nogil:
    items *= reals_per_item(kind)
    return run_squares(<double*>x, items) if kind & DOUBLE else run_squares(<float*>x, items)


cdef inline double largest_at(char* x, Py_ssize_t items, int kind) noexcept nogil:
    items *= reals_per_item(kind)
    return run_largest(<double*>x, items) if kind & DOUBLE else run_largest(<float*>x, items)


cdef inline void scale_at(char* x, Py_ssize_t items, int kind, int exponent) noexcept nogil:
    if kind & DOUBLE:
        run_scale(<double*>x, items * reals_per_item(kind), exponent)
    else:
        run_scale(<float*>x, items * reals_per_item(kind), exponent)


cdef inline cnp.ndarray packed(cnp.ndarray a):
    return a if cnp.PyArray_ISONESEGMENT(a) else cnp.PyArray_NewCopy(a, cnp.NPY_CORDER)


cpdef double sum_squares(cnp.ndarray a) except -1:
    """The squared Frobenius norm."""
    cdef int kind = kind_of(a)
    a = packed(a)
    with nogil:
        return squares_at(a.data, cnp.PyArray_SIZE(a), kind)


cpdef double largest(cnp.ndarray a) except -1:
    """The largest real or imaginary part in magnitude; infinite if any is NaN."""
    cdef int kind = kind_of(a)
    a = packed(a)
    with nogil:
        return largest_at(a.data, cnp.PyArray_SIZE(a), kind)


def smallest(cnp.ndarray a not None):
    """The smallest nonzero real or imaginary part in magnitude; infinite if there is none."""
    cdef int kind = kind_of(a)
    a = packed(a)
    cdef Py_ssize_t count = cnp.PyArray_SIZE(a) * reals_per_item(kind)
    if kind & DOUBLE:
        return run_smallest(<double*>a.data, count)
    return run_smallest(<float*>a.data, count)


cpdef cnp.ndarray column_squares(cnp.ndarray a):
    """The squared norm of each column, as float64."""
    a = readable(a)
    cdef Matrix m = view(a)
    cdef Py_ssize_t i, reals = reals_per_item(m.kind) if by_rows(m) else 1
    cdef cnp.npy_intp count = m.cols * reals
    cdef cnp.ndarray out = cnp.PyArray_ZEROS(1, &count, cnp.NPY_DOUBLE, False)
    cdef double* sums = <double*>out.data
    with nogil:
        if not by_rows(m):
            for i in range(m.cols):
                sums[i] = squares_at(at(m, 0, i), m.rows, m.kind)
        elif m.kind & DOUBLE:
            for i in range(m.rows):
                add_squares(sums, <double*>at(m, i, 0), count)
        else:
            for i in range(m.rows):
                add_squares(sums, <float*>at(m, i, 0), count)
    return out if reals == 1 else out[::2] + out[1::2]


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


def multiply_by_power(cnp.ndarray a not None, int exponent):
    """a *= 2**exponent, in place."""
    cdef int kind = kind_of(a)
    if not (cnp.PyArray_ISONESEGMENT(a) and cnp.PyArray_ISWRITEABLE(a)):
        raise ValueError("scaling in place needs a contiguous, writable array")
    if exponent:
        with nogil:
            scale_at(a.data, cnp.PyArray_SIZE(a), kind, max(-2046, min(2046, exponent)))


def normalize(cnp.ndarray a not None):
    """Scale `a` in place so that its largest part is in [1/2, 1); return the exponent taken out."""
    cdef double top = largest(a)
    cdef int exponent = 0
    if top == INFINITY:
        raise FloatingPointError("an intermediate result is not finite")
    frexp(top, &exponent)
    multiply_by_power(a, -exponent)
    return exponent


cdef Matrix row_blocks(cnp.ndarray a, cnp.ndarray offsets) except *:
    cdef Matrix m = view(a)
    if not (
        cnp.PyArray_ISCARRAY(a) and cnp.PyArray_ISCARRAY_RO(offsets)
        and cnp.PyArray_TYPE(offsets) == cnp.NPY_INTP and cnp.PyArray_SIZE(offsets) >= 1
        and (<Py_ssize_t*>offsets.data)[cnp.PyArray_SIZE(offsets) - 1] == m.rows
    ):
        raise ValueError("expected a row-major matrix and the offsets of its blocks of rows")
    return m


def choose_shifts(cnp.ndarray a not None, cnp.ndarray offsets not None):
    """For each block of rows, the exponent of its largest entry; and flags for the whole.

    A row is extreme if it is so large, so small, or so small beside its block that products
    with it could leave the floating-point range.
    """
    cdef Matrix m = row_blocks(a, offsets)
    cdef Py_ssize_t* bounds = <Py_ssize_t*>offsets.data
    cdef int absolute = 700 if m.kind & DOUBLE else 60, relative = 200 if m.kind & DOUBLE else 40
    cdef int limit = 1020 if m.kind & DOUBLE else 124, flags = 0, exponent = 0
    cdef double top, low, value
    cdef Py_ssize_t term, i
    shifts = []
    for term in range(offsets.shape[0] - 1):
        top, low = 0, INFINITY
        for i in range(bounds[term], bounds[term + 1]):
            require(0 <= i < m.rows)
            value = largest_at(at(m, i, 0), m.cols, m.kind)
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
        shifts.append(max(-limit, min(limit, exponent)))
    return shifts, flags


def apply_shifts(cnp.ndarray a not None, cnp.ndarray offsets not None, list shifts not None):
    """Divide each block of rows by 2**shift, in place."""
    cdef Matrix m = row_blocks(a, offsets)
    cdef Py_ssize_t* bounds = <Py_ssize_t*>offsets.data
    cdef Py_ssize_t term
    if len(shifts) != offsets.shape[0] - 1:
        raise ValueError("expected one shift per block of rows")
    for term in range(len(shifts)):
        require(0 <= bounds[term] <= bounds[term + 1] <= m.rows)
        scale_at(at(m, bounds[term], 0), (bounds[term + 1] - bounds[term]) * m.cols, m.kind,
                 -shifts[term])
