"""LAPACK factorisations of one local matrix. Inputs are left unchanged."""

cimport numpy as cnp
from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy, memset

from krptt._kernels.blas cimport (
    COMPLEX, DOUBLE, Matrix, at, block, by_rows, empty, gemqrt, geqp3, geqrt, gesdd, gesvd, heevd,
    item_size, potrf, pstrf, readable, require, trtri, view,
)
from krptt._kernels.scale cimport largest

from numpy.linalg import LinAlgError

cnp.import_array()

cdef enum:
    # Columns per block reflector.
    PANEL = 32
    # `householder_r` works on this many rows per column at a time, which keeps it in cache
    # for an eighth more flops.
    CHUNK_ASPECT = 8
    MIN_CHUNK = 1024
    # Rows per strip of a transposing copy: they stay in L1 while their columns are gathered.
    STRIP = 16


cdef void copy_in(Matrix source, Matrix target) noexcept nogil:
    """target = source, for a column-major target."""
    cdef Py_ssize_t strip, i, j, rows, size = item_size(source.kind), step = source.row_step * size
    cdef char* p
    cdef char* q
    require(source.rows == target.rows and source.cols == target.cols)
    if source.row_step == 1 or not by_rows(source):
        for j in range(source.cols):
            memcpy(at(target, 0, j), at(source, 0, j), source.rows * size)
        return
    for strip in range((source.rows + STRIP - 1) // STRIP):
        rows = min(<Py_ssize_t>STRIP, source.rows - strip * STRIP)
        for j in range(source.cols):
            p, q = at(source, strip * STRIP, j), at(target, strip * STRIP, j)
            # Constant sizes turn each memcpy into one move.
            if size == 8:
                for i in range(rows):
                    memcpy(q + 8 * i, p + i * step, 8)
            elif size == 16:
                for i in range(rows):
                    memcpy(q + 16 * i, p + i * step, 16)
            else:
                for i in range(rows):
                    memcpy(q + 4 * i, p + i * step, 4)


cdef cnp.ndarray column_major_copy(cnp.ndarray a):
    a = readable(a)
    cdef Matrix source = view(a)
    cdef cnp.ndarray out = empty(source.rows, source.cols, source.kind, True)
    cdef Matrix target = view(out)
    with nogil:
        copy_in(source, target)
    return out


cdef void clear_below_diagonal(Matrix a) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(min(a.cols, a.rows - 1)):
        memset(at(a, j + 1, j), 0, (a.rows - j - 1) * item_size(a.kind))


cdef cnp.ndarray upper_triangle(Matrix a):
    cdef cnp.ndarray out = empty(min(a.rows, a.cols), a.cols, a.kind, True)
    cdef Matrix r = view(out)
    copy_in(block(a, 0, r.rows, 0, r.cols), r)
    clear_below_diagonal(r)
    return out


cdef inline double square(Matrix a, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    require(i < a.rows and j < a.cols)
    cdef double* d = <double*>at(a, i, j)
    cdef float* s = <float*>d
    if a.kind & DOUBLE:
        return d[0] * d[0] + (d[1] * d[1] if a.kind & COMPLEX else 0)
    return <double>s[0] * s[0] + (<double>s[1] * s[1] if a.kind & COMPLEX else 0)


def householder_qr(cnp.ndarray a not None):
    """Thin a = Q R, with Q in the order of `a`. About 6mn² flops."""
    cdef cnp.ndarray reflectors = column_major_copy(a)
    cdef Matrix v = view(reflectors)
    cdef Py_ssize_t j, rank = min(v.rows, v.cols), panel = min(rank, <Py_ssize_t>PANEL)
    cdef cnp.ndarray q = empty(v.rows, rank, v.kind, True)
    if rank == 0:
        return q, empty(0, v.cols, v.kind, True)
    cdef cnp.ndarray triangles = empty(panel, rank, v.kind, True)
    cdef cnp.ndarray work = empty(panel, v.cols, v.kind, True)
    cdef Matrix t = view(triangles), c = view(q)
    cnp.PyArray_FILLWBYTE(q, 0)
    with nogil:
        geqrt(v, t, work.data)
        for j in range(rank):
            if v.kind & DOUBLE:
                (<double*>at(c, j, j))[0] = 1
            else:
                (<float*>at(c, j, j))[0] = 1
        gemqrt(block(v, 0, v.rows, 0, rank), t, c, work.data)
    if by_rows(view(readable(a))):
        q = column_major_copy(q.T).T
    return q, upper_triangle(v)


def householder_r(cnp.ndarray a not None):
    """R of the thin QR factorisation, from one chunk of rows after another. 2.25mn² flops."""
    a = readable(a)
    cdef Matrix m = view(a)
    if m.rows == 0:
        return empty(0, m.cols, m.kind, True)
    cdef Py_ssize_t chunk = min(m.rows, max(CHUNK_ASPECT * m.cols, <Py_ssize_t>MIN_CHUNK))
    cdef Py_ssize_t panel = min(m.rows, m.cols, <Py_ssize_t>PANEL), done = 0, kept = 0, rows
    cdef cnp.ndarray stack = empty(chunk + (m.cols if chunk < m.rows else 0), m.cols, m.kind, True)
    cdef cnp.ndarray triangles = empty(panel, m.cols, m.kind, True)
    cdef cnp.ndarray work = empty(panel, m.cols, m.kind, True)
    cdef Matrix s = view(stack), t = view(triangles)
    with nogil:
        while done < m.rows:
            rows = min(chunk, m.rows - done)
            copy_in(block(m, done, rows, 0, m.cols), block(s, kept, rows, 0, m.cols))
            geqrt(block(s, 0, kept + rows, 0, m.cols), t, work.data)
            kept = min(kept + rows, m.cols)
            clear_below_diagonal(block(s, 0, kept, 0, m.cols))
            done += rows
    return upper_triangle(block(s, 0, kept, 0, m.cols))


def inverted(cnp.ndarray factor not None):
    """``(R, R⁻¹, condition, growth)`` for the R factor of some matrix a; None if it is singular.

    Both measures ignore the scaling of a's columns. If R comes from aᴴ a, then a R⁻¹ is
    orthonormal to about eps·condition². (a R⁻¹) R gives each column of a to about eps·growth.
    """
    cdef cnp.ndarray inverse = column_major_copy(factor)
    cdef Matrix r = view(factor), v = view(inverse)
    cdef Py_ssize_t i, j, n = r.rows
    cdef cnp.ndarray scratch = empty(2, n, DOUBLE, False)
    cdef double* columns = <double*>scratch.data
    cdef double* amplification = columns + n
    cdef double condition = 0, growth = 0, total
    cdef int info
    if r.cols != n:
        return None
    with nogil:
        info = trtri(v)
        for j in range(n):
            columns[j] = amplification[j] = total = 0
            for i in range(j + 1):
                columns[j] += square(r, i, j)
            for i in range(j + 1):
                amplification[j] += columns[i] * square(v, i, j)
                total += amplification[i] * square(r, i, j)
            condition += amplification[j]
            growth = max(growth, total / columns[j])
    if info or not condition < INFINITY:
        return None
    return factor, inverse, sqrt(condition), sqrt(growth)


def cholesky(cnp.ndarray gram not None):
    """`inverted` of the R with Rᴴ R = gram; None if there is none that can be trusted."""
    cdef cnp.ndarray factor = column_major_copy(gram)
    cdef Matrix r = view(factor)
    cdef Py_ssize_t j
    # Beyond these, terms of the Gram matrix may have underflowed or overflowed.
    cdef double low = 1e-150 if r.kind & DOUBLE else 1e-28, high = 1 / low
    cdef int info
    if r.cols != r.rows:
        raise ValueError(f"a Gram matrix is square, got {r.rows} x {r.cols}")
    for j in range(r.rows):
        if not low < sqrt(square(r, j, j)) < high:
            return None
    with nogil:
        info = potrf(r)
        clear_below_diagonal(r)
    return None if info else inverted(factor)


cdef cnp.ndarray workspace(Py_ssize_t count, int kind):
    if count > INT_MAX:
        raise ValueError(f"a workspace of {count} numbers is beyond the 32-bit sizes of LAPACK")
    return empty(1, count, kind, False)


cdef cnp.ndarray unpivoted(Matrix r, int* pivots):
    """The upper triangle of `r`, with its columns back in their first order."""
    cdef cnp.ndarray out = empty(r.rows, r.cols, r.kind, True)
    cdef Matrix target = view(out)
    cdef Py_ssize_t j
    clear_below_diagonal(r)
    for j in range(r.cols):
        copy_in(block(r, 0, r.rows, j, 1), block(target, 0, r.rows, pivots[j] - 1, 1))
    return out


def graded_r(cnp.ndarray a not None):
    """R with Rᴴ R = aᴴ a and rows of falling norm, by QR with column pivoting."""
    cdef cnp.ndarray scratch = column_major_copy(a)
    cdef Matrix m = view(scratch)
    cdef Py_ssize_t count = (PANEL + 3) * (m.cols + 1)
    cdef cnp.ndarray pivots = workspace(m.cols, DOUBLE), tau = workspace(m.cols, m.kind)
    cdef cnp.ndarray work = workspace(count, m.kind), rwork = workspace(2 * m.cols, DOUBLE)
    cnp.PyArray_FILLWBYTE(pivots, 0)
    with nogil:
        geqp3(m, <int*>pivots.data, tau.data, work.data, <int>count, rwork.data)
    return unpivoted(block(m, 0, min(m.rows, m.cols), 0, m.cols), <int*>pivots.data)


def graded_cholesky(cnp.ndarray gram not None, double tolerance):
    """As `graded_r` from gram = aᴴ a, without the rows whose pivots are below `tolerance`."""
    cdef cnp.ndarray scratch = column_major_copy(gram)
    cdef Matrix m = view(scratch)
    if m.rows != m.cols:
        raise ValueError(f"a Gram matrix is square, got {m.rows} x {m.cols}")
    cdef cnp.ndarray pivots = workspace(m.cols, DOUBLE), work = workspace(2 * m.cols, DOUBLE)
    cdef int rank
    with nogil:
        rank = pstrf(m, <int*>pivots.data, tolerance, work.data)
    return unpivoted(block(m, 0, rank, 0, m.cols), <int*>pivots.data)


def eigh(cnp.ndarray gram not None):
    """``(values, V)``, descending, from the upper triangle; None if LAPACK does not converge."""
    cdef cnp.ndarray vectors = column_major_copy(gram)
    cdef Matrix a = view(vectors)
    if a.rows != a.cols or largest(vectors) == INFINITY:
        return None
    cdef Py_ssize_t n = a.rows, count = 2 * n * n + (6 + PANEL) * n + 1
    cdef cnp.ndarray values = workspace(n, a.kind & DOUBLE), work = workspace(count, a.kind)
    cdef cnp.ndarray rwork = workspace(count if a.kind & COMPLEX else 1, a.kind & DOUBLE)
    cdef cnp.ndarray iwork = workspace(5 * n + 3, DOUBLE)
    cdef int info
    with nogil:
        info = heevd(a, values.data, work.data, <int>count, rwork.data, <int>count,
                     <int*>iwork.data, <int>(5 * n + 3))
    return None if info else (values[0, ::-1].astype("d"), vectors[:, ::-1].copy())


def svd(cnp.ndarray a not None):
    """``(values, V)`` of the thin SVD a = U diag(values) Vᴴ. Tries gesdd, then gesvd."""
    cdef cnp.ndarray scratch = column_major_copy(a)
    if largest(scratch) == INFINITY:  # LAPACK can loop for ever on these
        raise FloatingPointError("an intermediate result is not finite")
    cdef Matrix m = view(scratch)
    cdef Py_ssize_t small = min(m.rows, m.cols), large = max(m.rows, m.cols)
    cdef Py_ssize_t count = 4 * small * small + 7 * small + PANEL * (2 * small + large)
    cdef cnp.ndarray values = workspace(small, m.kind & DOUBLE), work = workspace(count, m.kind)
    cdef cnp.ndarray iwork = workspace(8 * small, DOUBLE)
    cdef cnp.ndarray rwork = workspace(
        small * max(5 * small + 7, 2 * large + 2 * small + 1) if m.kind & COMPLEX else 1,
        m.kind & DOUBLE,
    )
    cdef cnp.ndarray left = empty(m.rows, small, m.kind, True)
    cdef cnp.ndarray right = empty(small, m.cols, m.kind, True)
    cdef Matrix u = view(left), vh = view(right)
    cdef int info
    with nogil:
        info = gesdd(m, values.data, u, vh, work.data, <int>count, rwork.data, <int*>iwork.data)
    if info or largest(right) == INFINITY:
        scratch = column_major_copy(a)
        m = view(scratch)
        with nogil:
            info = gesvd(m, values.data, vh, work.data, <int>count, rwork.data)
        if info:
            raise LinAlgError(
                f"neither gesdd nor gesvd converged on a {m.rows} x {m.cols} matrix (info {info})"
            )
    return values[0].astype("d"), right.T.conj()
