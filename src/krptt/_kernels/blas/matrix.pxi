# Strided views of arrays, scratch matrices, and copies between them.

cdef enum:
    # Bit 0: double precision. Bit 1: complex.
    DOUBLE = 1
    COMPLEX = 2


# A strided view. Steps count elements, and one of them is 1, so BLAS can read it in place.
cdef struct Matrix:
    char* data
    Py_ssize_t rows, cols, row_step, col_step
    int kind


# Owns the matrices that `allocate` gives, until `release`. It starts as Scratch(NULL, kind).
cdef struct Scratch:
    void* last
    int kind


cdef extern from *:
    """
    #include <stdio.h>
    #include <stdlib.h>
    #define krptt_require(ok) do { if (KRPTT_CHECKED && !(ok)) { \
        fprintf(stderr, "krptt: bounds check failed at %s:%d\\n", __FILE__, __LINE__); \
        abort(); } } while (0)
    """
    const bint KRPTT_CHECKED
    void require "krptt_require"(bint ok) noexcept nogil


cdef inline Py_ssize_t item_size(int kind) noexcept nogil:
    return 4 << ((kind & DOUBLE) + (kind >> 1))


cdef inline Py_ssize_t reals_per_item(int kind) noexcept nogil:
    return 1 + (kind >> 1)


cdef inline double epsilon(int kind) noexcept nogil:
    return 2.220446049250313e-16 if kind & DOUBLE else 1.1920928955078125e-07


cdef inline char* at(Matrix a, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return a.data + (i * a.row_step + j * a.col_step) * item_size(a.kind)


cdef inline Matrix block(
    Matrix a, Py_ssize_t row, Py_ssize_t rows, Py_ssize_t col, Py_ssize_t cols
) noexcept nogil:
    require(0 <= row and row + rows <= a.rows and 0 <= col and col + cols <= a.cols)
    return Matrix(at(a, row, col), rows, cols, a.row_step, a.col_step, a.kind)


cdef inline Matrix transposed(Matrix a) noexcept nogil:
    return Matrix(a.data, a.cols, a.rows, a.col_step, a.row_step, a.kind)


cdef inline bint by_columns(Matrix a) noexcept nogil:
    return (a.row_step == 1 or a.rows <= 1) and (a.col_step >= a.rows or a.cols <= 1)


cdef inline bint by_rows(Matrix a) noexcept nogil:
    return by_columns(transposed(a))


cdef inline Matrix rows_of(Matrix a, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    return block(a, start, stop - start, 0, a.cols)


cdef inline Matrix columns_of(Matrix a, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    return block(a, 0, a.rows, start, stop - start)


cdef inline Matrix packed(char* data, Py_ssize_t rows, Py_ssize_t cols, int kind) noexcept nogil:
    return Matrix(data, rows, cols, cols, 1, kind)


cdef inline double real_at(Matrix a, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    require(i < a.rows and j < a.cols)
    return (<double*>at(a, i, j))[0] if a.kind & DOUBLE else (<float*>at(a, i, j))[0]


cdef inline double imaginary_at(Matrix a, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    if not a.kind & COMPLEX:
        return 0
    return (<double*>at(a, i, j))[1] if a.kind & DOUBLE else (<float*>at(a, i, j))[1]


cdef inline void set_real(Matrix a, Py_ssize_t i, Py_ssize_t j, double value) noexcept nogil:
    require(i < a.rows and j < a.cols)
    if a.kind & DOUBLE:
        (<double*>at(a, i, j))[0] = value
    else:
        (<float*>at(a, i, j))[0] = <float>value


cdef inline double square_at(Matrix a, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    require(i < a.rows and j < a.cols)
    cdef double* d = <double*>at(a, i, j)
    cdef float* s = <float*>d
    if a.kind & DOUBLE:
        return d[0] * d[0] + (d[1] * d[1] if a.kind & COMPLEX else 0)
    return <double>s[0] * s[0] + (<double>s[1] * s[1] if a.kind & COMPLEX else 0)


cdef inline double* doubles(Scratch* scratch, Py_ssize_t count) except NULL nogil:
    return <double*>allocate(scratch, 1, 2 * count).data


cdef inline Matrix* allocate_columns(
    Scratch* scratch, Py_ssize_t rows, Py_ssize_t cols
) except NULL nogil:
    cdef Matrix* out = allocate(scratch, cols, rows)
    out[0] = transposed(out[0])
    return out


cdef inline Matrix share(Matrix stacked, int part, int parts) noexcept nogil:
    """One thread's matrix, of several that lie above each other."""
    return rows_of(stacked, stacked.rows // parts * part, stacked.rows // parts * (part + 1))


cdef enum:
    CACHE_LINE = 64
    # Rows this many bytes apart would crowd into a few sets of the cache.
    SAME_CACHE_SETS = 2048
    # Columns per strip of a transposing copy: they stay in L1 while their rows are gathered.
    STRIP = 16
    # Small matrices share allocations of this many bytes. A call of malloc for each would show
    # in the time that a small train takes.
    SHARED_ALLOCATION = 8192


cdef struct Allocation:
    char* unused
    char* end
    void* previous


cdef int[4] TYPE_NUMBERS = [cnp.NPY_FLOAT, cnp.NPY_DOUBLE, cnp.NPY_CFLOAT, cnp.NPY_CDOUBLE]


cdef int kind_of(cnp.ndarray a) except -1:
    cdef int kind
    if a is not None and cnp.PyArray_ISNOTSWAPPED(a) and cnp.PyArray_ISALIGNED(a):
        for kind in range(4):
            if cnp.PyArray_TYPE(a) == TYPE_NUMBERS[kind]:
                return kind
    raise TypeError("kernels take aligned native float32, float64, complex64 or complex128 arrays")


cdef Matrix strided(cnp.ndarray a) except *:
    cdef int kind = kind_of(a), row = a.ndim - 2, col = a.ndim - 1
    if row < 0:
        raise ValueError(f"expected a matrix, got {a.ndim} dimensions")
    cdef Matrix m = Matrix(
        a.data, a.shape[row], a.shape[col],
        a.strides[row] // item_size(kind), a.strides[col] // item_size(kind), kind,
    )
    if m.rows == 0 or m.cols == 0:
        m.row_step, m.col_step = m.cols, 1
    if max(m.rows, m.cols, m.row_step * (m.rows > 1), m.col_step * (m.cols > 1)) > INT_MAX:
        raise ValueError(f"a {m.rows} x {m.cols} matrix is beyond the 32-bit sizes of BLAS")
    return m


cdef Matrix view(cnp.ndarray a) except *:
    """The matrix in the last two axes of `a`."""
    cdef Matrix m = strided(a)
    if not (by_rows(m) or by_columns(m)):
        raise ValueError("BLAS needs a unit stride along one matrix axis")
    return m


cdef cnp.ndarray readable(cnp.ndarray a):
    """`a` itself, or a copy if BLAS cannot follow its strides."""
    cdef Matrix m = strided(a)
    return a if by_rows(m) or by_columns(m) else cnp.PyArray_NewCopy(a, cnp.NPY_CORDER)


cdef cnp.ndarray empty(Py_ssize_t rows, Py_ssize_t cols, int kind, bint fortran):
    cdef cnp.npy_intp[2] shape = [rows, cols]
    return cnp.PyArray_EMPTY(2, shape, TYPE_NUMBERS[kind], fortran)


cdef inline char* take_lines(Scratch* scratch, Py_ssize_t size) noexcept nogil:
    """Room for `size` bytes, a multiple of CACHE_LINE; NULL if memory is short."""
    cdef Allocation* last = <Allocation*>scratch.last
    # In a checked build nothing is shared, so that a sanitizer sees where each matrix ends.
    cdef Py_ssize_t room = size if KRPTT_CHECKED else max(size, <Py_ssize_t>SHARED_ALLOCATION)
    cdef char* start
    if last == NULL or last.end - last.unused < size:
        last = <Allocation*>malloc(sizeof(Allocation) + CACHE_LINE + room)
        if last == NULL:
            return NULL
        start = <char*>(last + 1)
        start += CACHE_LINE - <size_t>start % CACHE_LINE
        last[0] = Allocation(start, start + room, scratch.last)
        scratch.last = last
    last.unused += size
    return last.unused - size


cdef Matrix* allocate(Scratch* scratch, Py_ssize_t rows, Py_ssize_t cols) except NULL nogil:
    """A row-major matrix whose rows start on cache lines, so that no load is split."""
    cdef Py_ssize_t size = item_size(scratch.kind)
    cdef Py_ssize_t row = (cols * size + CACHE_LINE - 1) // CACHE_LINE * CACHE_LINE
    if row % SAME_CACHE_SETS == 0:
        row += CACHE_LINE
    # The first cache line holds the Matrix itself, and the entries follow it.
    cdef char* start = take_lines(scratch, CACHE_LINE + rows * row)
    if start == NULL:
        with gil:
            raise MemoryError(f"cannot allocate a {rows} x {cols} matrix")
    cdef Matrix* out = <Matrix*>start
    out[0] = Matrix(start + CACHE_LINE, rows, cols, row // size, 1, scratch.kind)
    return out


cdef void release(Scratch* scratch) noexcept nogil:
    cdef Allocation* last
    while scratch.last != NULL:
        last = <Allocation*>scratch.last
        scratch.last = last.previous
        free(last)


cdef cnp.ndarray as_array(Matrix a, bint fortran):
    """A copy of `a`."""
    cdef cnp.ndarray out = empty(a.rows, a.cols, a.kind, fortran)
    assign(view(out), a)
    return out


cdef cnp.ndarray copied_doubles(double* values, Py_ssize_t count):
    return as_array(packed(<char*>values, 1, count, DOUBLE), False)[0]


cdef void assign(Matrix target, Matrix source) noexcept nogil:
    """target = source, in any storage orders."""
    cdef Py_ssize_t strip, i, j, cols, size = item_size(source.kind), step
    cdef char* p
    cdef char* q
    require(source.rows == target.rows and source.cols == target.cols)
    if not by_rows(target) or (by_columns(target) and by_columns(source) and target.rows > 1):
        source, target = transposed(source), transposed(target)
    if source.col_step == 1 or source.cols == 1:
        for i in range(source.rows):
            memcpy(at(target, i, 0), at(source, i, 0), source.cols * size)
        return
    step = source.col_step * size
    for strip in range((source.cols + STRIP - 1) // STRIP):
        cols = min(<Py_ssize_t>STRIP, source.cols - strip * STRIP)
        for i in range(source.rows):
            p, q = at(source, i, strip * STRIP), at(target, i, strip * STRIP)
            # Constant sizes turn each memcpy into one move.
            if size == 8:
                for j in range(cols):
                    memcpy(q + 8 * j, p + j * step, 8)
            elif size == 16:
                for j in range(cols):
                    memcpy(q + 16 * j, p + j * step, 16)
            else:
                for j in range(cols):
                    memcpy(q + 4 * j, p + j * step, 4)


cdef void clear(Matrix a) noexcept nogil:
    cdef Py_ssize_t i
    a = a if by_rows(a) else transposed(a)
    for i in range(a.rows):
        memset(at(a, i, 0), 0, a.cols * item_size(a.kind))


cdef void clear_below_diagonal(Matrix a) noexcept nogil:
    cdef Py_ssize_t j
    if by_rows(a):
        for j in range(1, a.rows):
            memset(at(a, j, 0), 0, min(j, a.cols) * item_size(a.kind))
    else:
        for j in range(min(a.cols, a.rows - 1)):
            memset(at(a, j + 1, j), 0, (a.rows - j - 1) * item_size(a.kind))


cdef void conjugate(Matrix a) noexcept nogil:
    cdef Py_ssize_t i, j
    a = a if by_rows(a) else transposed(a)
    for i in range(a.rows if a.kind & COMPLEX else 0):
        if a.kind & DOUBLE:
            for j in range(a.cols):
                (<double*>at(a, i, 0))[2 * j + 1] *= -1
        else:
            for j in range(a.cols):
                (<float*>at(a, i, 0))[2 * j + 1] *= -1
