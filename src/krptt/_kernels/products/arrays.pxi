# Matrix products of arrays.
# Takes from matrix, parallel, serial, shared.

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
    cdef Matrix mc = view(out)
    check_product(ma, mb, mc)
    with nogil:
        multiply(alpha, ma, False, mb, beta, mc)
    return out


cpdef cnp.ndarray combine(cnp.ndarray a, cnp.ndarray b):
    """a b, stored in the order of `a`."""
    a = readable(a)
    cdef Matrix ma = view(a)
    return matmul(a, b, empty(ma.rows, b.shape[1], ma.kind, not by_rows(ma)))


cpdef cnp.ndarray times_triangle(cnp.ndarray a, cnp.ndarray triangle, bint lower, cnp.ndarray out):
    """out = a triangle, where `out` may be `a`. mn² flops."""
    a, triangle = readable(a), readable(triangle)
    cdef Matrix ma = view(a), factor = view(triangle), mc = view(out)
    check_product(ma, factor, mc)
    if factor.rows != factor.cols:
        raise ValueError(f"a triangle is square, got {factor.rows} x {factor.cols}")
    with nogil:
        triangular_product(ma, factor, lower, mc)
    return out


cpdef cnp.ndarray inner(cnp.ndarray a, cnp.ndarray b):
    """aᴴ b, stored in the order of `a`."""
    a, b = readable(a), readable(b)
    cdef Matrix ma = view(a), mb = view(b)
    cdef cnp.ndarray out = empty(ma.cols, mb.cols, ma.kind, not by_rows(ma))
    cdef Matrix mc = view(out)
    check_product(transposed(ma), mb, mc)
    with nogil:
        multiply(1.0, transposed(ma), True, mb, 0.0, mc)
    return out


cpdef cnp.ndarray gram(cnp.ndarray a):
    """aᴴ a; only the upper triangle is meaningful. mn² flops."""
    a = readable(a)
    cdef Matrix ma = view(a)
    cdef cnp.ndarray out = empty(ma.cols, ma.cols, ma.kind, not by_rows(ma))
    cdef Matrix mc = view(out)
    cnp.PyArray_FILLWBYTE(out, 0)
    with nogil:
        upper_gram(ma, mc)
    return out


cpdef cnp.ndarray contiguous(cnp.ndarray a):
    """A matrix in C order: itself, or a copy made by all threads."""
    return a if cnp.PyArray_IS_C_CONTIGUOUS(a) else side_by_side([a])


def side_by_side(list parts not None, bint fortran=False):
    """The matrices as the columns of a new one."""
    cdef Matrix part = view(readable(parts[0])), whole
    cdef Py_ssize_t start = 0, cols = 0
    for array in parts:
        cols += array.shape[1]
    cdef cnp.ndarray out = empty(part.rows, cols, part.kind, fortran)
    whole = view(out)
    for array in parts:
        array = readable(array)
        part = view(array)
        if part.kind != whole.kind or part.rows != whole.rows:
            raise ValueError("matrices side by side must have one dtype and height")
        with nogil:
            copy(columns_of(whole, start, start + part.cols), part)
        start += part.cols
    return out


cdef void reflect_rows(void* data, int part, int parts) noexcept nogil:
    cdef Matrix a = (<Matrix*>data)[0]
    cdef Py_ssize_t strip, i, j, first
    for strip in range((a.rows + 8 * parts - 1) // (8 * parts)):
        first = 8 * (strip * parts + part)  # eight rows read whole cache lines of the columns
        for j in range(first + 1, a.rows):
            for i in range(first, min(first + 8, j)):
                if a.kind & DOUBLE:
                    (<double*>at(a, i, j))[0] = (<double*>at(a, j, i))[0]
                    if a.kind & COMPLEX:
                        (<double*>at(a, i, j))[1] = -(<double*>at(a, j, i))[1]
                else:
                    (<float*>at(a, i, j))[0] = (<float*>at(a, j, i))[0]
                    if a.kind & COMPLEX:
                        (<float*>at(a, i, j))[1] = -(<float*>at(a, j, i))[1]


def complete_hermitian(cnp.ndarray a not None):
    """Fill in the upper triangle from the lower one."""
    cdef Matrix m = view(a)
    if m.rows != m.cols:
        raise ValueError(f"a Hermitian matrix is square, got {m.rows} x {m.cols}")
    with nogil:
        parallel(reflect_rows, &m, parts_for(work_of(m.rows, m.rows, 16, m.kind), m.rows // 8))


cdef struct Batch:
    double alpha
    Matrix[3] matrices
    Py_ssize_t[3] outer_steps
    Py_ssize_t[3] inner_steps
    Py_ssize_t count, inner_count


cdef inline Matrix member(Batch* batch, int which, Py_ssize_t index) noexcept nogil:
    cdef Matrix m = batch.matrices[which]
    m.data += index // batch.inner_count * batch.outer_steps[which]
    m.data += index % batch.inner_count * batch.inner_steps[which]
    return m


cdef void batch_part(void* data, int part, int parts) noexcept nogil:
    cdef Batch* batch = <Batch*>data
    cdef Py_ssize_t i
    for i in range(boundary(batch.count, part, parts), boundary(batch.count, part + 1, parts)):
        serial_multiply(batch.alpha, member(batch, 0, i), False, member(batch, 1, i),
                        0.0, member(batch, 2, i))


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
    cdef Batch batch
    cdef Py_ssize_t i
    batch.alpha, batch.count, batch.inner_count = alpha, out.shape[0] * out.shape[1], out.shape[1]
    for i, array in enumerate((a, b, out)):
        batch.matrices[i] = view(array)
        batch.outer_steps[i] = batch_step(array, out, 0)
        batch.inner_steps[i] = batch_step(array, out, 1)
    check_product(batch.matrices[0], batch.matrices[1], batch.matrices[2])
    cdef double work = work_of(out.shape[2], out.shape[3], a.shape[3], batch.matrices[0].kind)
    cdef int parts = parts_for(work * batch.count, batch.count)
    with nogil:
        # Whole products per thread, unless that would leave threads idle for long.
        if parts > parts_for(work, out.shape[2] * out.shape[3]) or batch.count >= 8 * parts:
            parallel(batch_part, &batch, parts)
        else:
            for i in range(batch.count):
                multiply(alpha, member(&batch, 0, i), False, member(&batch, 1, i),
                         0.0, member(&batch, 2, i))
