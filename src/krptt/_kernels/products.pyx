"""Matrix products, tiled for the tall and narrow shapes of a sweep."""

cimport numpy as cnp
from libc.string cimport memcpy

from krptt._kernels.blas cimport (
    COMPLEX, Matrix, aligned, at, block, by_columns, by_rows, empty, gemm, herk, item_size,
    readable, single_threaded, transposed, trmm, view,
)

cnp.import_array()

cdef enum:
    # Tiles of these many rows stay in L1 or L2; the bounds are multiples of the kernel's 6.
    MIN_TILE = 24
    MAX_TILE = 96
    # Wider than this, the halved flops of herk beat unpacked gemm tiles.
    NARROW_GRAM = 80
    # Larger results gain more from a second thread than from tiles.
    SERIAL_AREA = 4096
    # Rows per column from which a matrix counts as tall.
    TALL = 8
    # trmm works in place, so its input is copied: this many entries at a time, to stay in L2.
    TRMM_CHUNK = 65536


cdef void tiled_gemm(
    double alpha, Matrix a, bint conj, Matrix b, double beta, Matrix c
) noexcept nogil:
    """`gemm`, with a long axis cut into tiles where that avoids packing."""
    cdef Py_ssize_t start, size, area
    cdef bint tall = a.rows > a.cols
    area = b.rows * b.cols if tall else c.rows * c.cols
    cdef Py_ssize_t tile = min(<Py_ssize_t>MAX_TILE, UNPACKED_VOLUME // max(area, 1) // 6 * 6)
    if (
        a.kind & COMPLEX or tile < MIN_TILE or max(a.rows, a.cols) * area <= UNPACKED_VOLUME
        or not (by_rows(b) and by_rows(c) and (area <= SERIAL_AREA or single_threaded()))
    ):
        gemm(alpha, a, conj, b, beta, c)
    elif tall and by_rows(a) and b.cols <= a.rows:
        start = 0
        while start < a.rows:
            size = min(tile, a.rows - start)
            gemm(alpha, block(a, start, size, 0, a.cols), conj, b,
                 beta, block(c, start, size, 0, c.cols))
            start += size
    elif not tall and by_columns(a):
        start = 0
        while start < a.cols:
            size = min(tile, a.cols - start)
            gemm(alpha, block(a, 0, a.rows, start, size), conj, block(b, start, size, 0, b.cols),
                 1.0 if start else beta, c)
            start += size
    else:
        gemm(alpha, a, conj, b, beta, c)


cdef void copy_rows(Matrix source, Matrix target) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(source.rows):
        memcpy(at(target, i, 0), at(source, i, 0), source.cols * item_size(source.kind))


cdef int check_product(Matrix a, Matrix b, Matrix c) except -1:
    if not a.kind == b.kind == c.kind:
        raise TypeError("the matrices of a product must have one dtype")
    if a.cols != b.rows or a.rows != c.rows or b.cols != c.cols:
        raise ValueError(
            f"cannot multiply {a.rows} x {a.cols} by {b.rows} x {b.cols} into {c.rows} x {c.cols}"
        )
    return 0


cpdef cnp.ndarray matmul(cnp.ndarray a, cnp.ndarray b, cnp.ndarray out=None, double alpha=1.0,
                         double beta=0.0):
    """out = alpha a b + beta out; a new `out` is row-major. 2mnk flops, mk + kn + mn elements."""
    a, b = readable(a), readable(b)
    cdef Matrix ma = view(a), mb = view(b)
    if out is None:
        out = empty(ma.rows, mb.cols, ma.kind, False)
    cdef Matrix mc = view(out), given
    check_product(ma, mb, mc)
    if ma.rows > TALL * max(ma.cols, mb.cols) and by_rows(ma):
        # Every tile reads all of b, which is small: give it the best layout.
        b = cnp.PyArray_GETCONTIGUOUS(b)
        given = view(b)
        _storage = aligned(mb.rows, mb.cols, mb.kind, &mb)
        copy_rows(given, mb)
    with nogil:
        tiled_gemm(alpha, ma, False, mb, beta, mc)
    return out


cpdef cnp.ndarray combine(cnp.ndarray a, cnp.ndarray b):
    """a b, stored in the order of `a`."""
    a = readable(a)
    cdef Matrix ma = view(a)
    return matmul(a, b, empty(ma.rows, b.shape[1], ma.kind, not by_rows(ma)))


cdef cnp.ndarray combine_in_place(cnp.ndarray a, cnp.ndarray b):
    """a b for a square b. It overwrites `a` where that saves a trip through fresh memory."""
    cdef Matrix ma = view(a), mb, tile, given
    if not (
        cnp.PyArray_ISCARRAY(a) and not ma.kind & COMPLEX and ma.rows > TALL * ma.cols
        and ma.cols * ma.cols * MAX_TILE <= UNPACKED_VOLUME
    ):
        return combine(a, b)
    b = cnp.PyArray_GETCONTIGUOUS(b)
    check_product(ma, view(b), ma)
    _storage = aligned(ma.cols, ma.cols, ma.kind, &mb), aligned(MAX_TILE, ma.cols, ma.kind, &tile)
    cdef Py_ssize_t start = 0, rows
    given = view(b)
    with nogil:
        copy_rows(given, mb)
        while start < ma.rows:
            rows = min(<Py_ssize_t>MAX_TILE, ma.rows - start)
            gemm(1.0, block(ma, start, rows, 0, ma.cols), False, mb,
                 0.0, block(tile, 0, rows, 0, ma.cols))
            copy_rows(block(tile, 0, rows, 0, ma.cols), block(ma, start, rows, 0, ma.cols))
            start += rows
    return a


def times_lower(cnp.ndarray a not None, cnp.ndarray lower not None, cnp.ndarray out not None):
    """out = a lower for a lower triangular factor and a row-major `out`. mn² flops."""
    a, lower = cnp.PyArray_GETCONTIGUOUS(a), cnp.PyArray_GETCONTIGUOUS(lower)
    cdef Matrix ma = view(a), factor = view(lower), mc = view(out)
    check_product(ma, factor, mc)
    if factor.rows != factor.cols or not cnp.PyArray_ISCARRAY(out):
        raise ValueError("times_lower takes a square factor and a contiguous result")
    cdef Py_ssize_t start = 0, rows
    cdef Py_ssize_t chunk = max(TRMM_CHUNK // max(ma.cols, 1), 4 * ma.cols)
    with nogil:
        while start < ma.rows and ma.cols:
            rows = min(chunk, ma.rows - start) if single_threaded() else ma.rows
            memcpy(at(mc, start, 0), at(ma, start, 0), rows * ma.cols * item_size(ma.kind))
            trmm(block(mc, start, rows, 0, mc.cols), factor)
            start += rows


cpdef cnp.ndarray inner(cnp.ndarray a, cnp.ndarray b):
    """aᴴ b, stored in the order of `a`."""
    a, b = readable(a), readable(b)
    cdef Matrix ma = view(a), mb = view(b)
    cdef cnp.ndarray out = empty(ma.cols, mb.cols, ma.kind, not by_rows(ma))
    cdef Matrix mc = view(out)
    check_product(transposed(ma), mb, mc)
    with nogil:
        tiled_gemm(1.0, transposed(ma), True, mb, 0.0, mc)
    return out


cpdef cnp.ndarray gram(cnp.ndarray a):
    """aᴴ a; only the upper triangle is meaningful. mn² flops, mn elements."""
    a = readable(a)
    cdef Matrix ma = view(a)
    if ma.rows == 0 or (ma.cols <= NARROW_GRAM and by_rows(ma) and not ma.kind & COMPLEX):
        return inner(a, a)
    cdef cnp.ndarray out = empty(ma.cols, ma.cols, ma.kind, not by_rows(ma))
    cnp.PyArray_FILLWBYTE(out, 0)
    cdef Matrix mc = view(out)
    with nogil:
        herk(ma, mc)
    return out


cdef inline Py_ssize_t batch_step(cnp.ndarray a, cnp.ndarray out, int axis) except? -1:
    if a.shape[axis] != 1 and a.shape[axis] != out.shape[axis]:
        raise ValueError(f"batch axis {axis} has size {a.shape[axis]}, not {out.shape[axis]}")
    return 0 if a.shape[axis] == 1 else a.strides[axis]


def batched_matmul(cnp.ndarray a not None, cnp.ndarray b not None, cnp.ndarray out not None,
                   double alpha=1.0):
    """out[i, j] = alpha a[i, j] b[i, j] on 4-D views; batch axes of size 1 broadcast."""
    if not a.ndim == b.ndim == out.ndim == 4:
        raise ValueError("batched_matmul takes 4-D arrays")
    if out.size == 0:  # a process that holds no slices; NumPy gives such arrays arbitrary strides
        return
    a, b = readable(a), readable(b)
    cdef Matrix ma = view(a), mb = view(b), mc = view(out)
    check_product(ma, mb, mc)
    cdef Py_ssize_t i, j
    cdef Py_ssize_t a0 = batch_step(a, out, 0), a1 = batch_step(a, out, 1)
    cdef Py_ssize_t b0 = batch_step(b, out, 0), b1 = batch_step(b, out, 1)
    with nogil:
        for i in range(out.shape[0]):
            for j in range(out.shape[1]):
                ma.data = a.data + i * a0 + j * a1
                mb.data = b.data + i * b0 + j * b1
                mc.data = out.data + i * out.strides[0] + j * out.strides[1]
                gemm(alpha, ma, False, mb, 0.0, mc)
