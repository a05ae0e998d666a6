"""Strided views of arrays, scratch matrices, and copies between them."""

cimport numpy as cnp
from libc.limits cimport INT_MAX
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

cnp.import_array()

cdef enum:
    CACHE_LINE = 64
    # Rows this many bytes apart would crowd into a few sets of the cache.
    SAME_CACHE_SETS = 2048
    # Columns per strip of a transposing copy: they stay in L1 while their rows are gathered.
    STRIP = 16


cdef struct Allocation:
    Matrix matrix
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


cdef Matrix* allocate(Scratch* scratch, Py_ssize_t rows, Py_ssize_t cols) except NULL nogil:
    """A row-major matrix whose rows start on cache lines, so that no load is split."""
    cdef Py_ssize_t size = item_size(scratch.kind), line = CACHE_LINE // size
    cdef Py_ssize_t step = (cols + line - 1) // line * line
    if step * size % SAME_CACHE_SETS == 0:
        step += line
    cdef Allocation* new = <Allocation*>malloc(sizeof(Allocation) + CACHE_LINE + rows * step * size)
    if new == NULL:
        with gil:
            raise MemoryError(f"cannot allocate a {rows} x {cols} matrix")
    cdef char* data = <char*>(new + 1)
    data += CACHE_LINE - <size_t>data % CACHE_LINE
    new[0] = Allocation(Matrix(data, rows, cols, step, 1, scratch.kind), scratch.last)
    scratch.last = new
    return &new.matrix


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
