# An environment times a core and the stored cores of an operator: the product of every solver.
# Takes from matrix, shared, scale, arrays.


cdef cnp.ndarray through_mode(cnp.ndarray block, cnp.ndarray matrix, Py_ssize_t rows):
    """`matrix` times each of the `rows` matrices of a block, as tall as it is wide."""
    cdef Matrix a = view(matrix)
    cdef Py_ssize_t i, size = cnp.PyArray_SIZE(block), item = item_size(a.kind)
    if kind_of(block) != a.kind or not size or not a.cols or size % (rows * a.cols):
        raise ValueError("the operator's core does not fit the block")
    cdef Py_ssize_t cols = size // (rows * a.cols)
    cdef cnp.ndarray out = empty(rows * a.rows, cols, a.kind, False)
    if parts_for(rows * work_of(a.rows, cols, a.cols, a.kind), rows) > 1:
        batched_matmul(matrix[None, None], block.reshape(1, rows, a.cols, cols),
                       out.reshape(1, rows, a.rows, cols))
        return out
    with nogil:
        for i in range(rows):
            multiply(1.0, a, False,
                     packed(block.data + i * a.cols * cols * item, a.cols, cols, a.kind), 0.0,
                     packed(out.data + i * a.rows * cols * item, a.rows, cols, a.kind))
    return out


def along_mode(cnp.ndarray matrix not None, cnp.ndarray core not None):
    """The matrix times the middle axis of (r, n, r')."""
    if core.ndim != 3 or matrix.ndim != 2 or matrix.shape[1] != core.shape[1] or not len(core):
        raise ValueError("the matrix does not fit the core")
    product = through_mode(cnp.PyArray_GETCONTIGUOUS(core), readable(matrix), core.shape[0])
    return product.reshape(core.shape[0], matrix.shape[0], core.shape[2])


cdef cnp.ndarray flat_product(cnp.ndarray first, cnp.ndarray second, Py_ssize_t shared):
    """Of two arrays in C order, over the last and the first `shared` entries."""
    cdef int kind = kind_of(first)
    cdef Py_ssize_t left = cnp.PyArray_SIZE(first), right = cnp.PyArray_SIZE(second)
    if kind_of(second) != kind or not (left and right) or left % shared or right % shared:
        raise ValueError("the environment does not fit the core")
    first, second = cnp.PyArray_GETCONTIGUOUS(first), cnp.PyArray_GETCONTIGUOUS(second)
    cdef cnp.ndarray out = empty(left // shared, right // shared, kind, False)
    cdef Matrix c = view(out)
    with nogil:
        multiply(1.0, packed(first.data, c.rows, shared, kind), False,
                 packed(second.data, shared, c.cols, kind), 0.0, c)
    return out


def operator_product(cnp.ndarray left not None, cnp.ndarray core not None, list matrices not None,
                     list sizes not None, cnp.ndarray right):
    """(bra, R, ket) times (ket, n, ..., r), times a matrix (n R', R n) for each mode of size n.

    It is flat. With `right`, of shape (R', r, bra'), that closes the other side.
    """
    if left.ndim != 3 or not cnp.PyArray_SIZE(left) or len(matrices) != len(sizes):
        raise ValueError("expected an environment of three axes, and a size for each matrix")
    cdef cnp.ndarray block = flat_product(left, core, left.shape[2])
    cdef Py_ssize_t k, rows = left.shape[0]
    for k in range(len(matrices)):
        block = through_mode(block, matrices[k], rows)
        rows *= max(<Py_ssize_t>sizes[k], 1)
    if right is not None:
        if right.ndim != 3:
            raise ValueError("expected an environment of three axes on the right")
        block = flat_product(block, right, max(right.shape[0] * right.shape[1], 1))
    return cnp.PyArray_Ravel(block, cnp.NPY_CORDER)


def next_environment(cnp.ndarray core not None, cnp.ndarray product not None, cnp.ndarray noise):
    """``(rows, exponent)``: the adjoint of an orthonormal core times `product`, normalised.

    `product` is the environment before times the ket's core. Rows beyond those of the core are of
    a sketch. Each column of `noise` adds a row: a sketch of those, and of what the core misses.
    """
    cdef int exponent = 0, kind = kind_of(product)
    core = cnp.PyArray_GETCONTIGUOUS(core if kind_of(core) == kind else core.astype(product.dtype))
    product = readable(product)
    if core.ndim != 3 or not cnp.PyArray_SIZE(core):
        raise ValueError("expected a core of three axes")
    cdef Matrix basis = packed(core.data, core.shape[0] * core.shape[1], core.shape[2], kind)
    cdef Matrix whole = view(product), along
    cdef Matrix test = packed(NULL, whole.rows, 0, kind) if noise is None else view(noise)
    if basis.rows > whole.rows or test.rows != whole.rows or test.kind != kind:
        raise ValueError("the core or the noise does not fit the product")
    cdef cnp.ndarray out = empty(basis.cols + test.cols, whole.cols, kind, False)
    cdef Matrix rows = view(out), leaving = rows_of(test, 0, basis.rows)
    cdef Scratch scratch = Scratch(NULL, kind)
    try:
        with nogil:
            multiply(1.0, transposed(basis), True, rows_of(whole, 0, basis.rows), 0.0,
                     rows_of(rows, 0, basis.cols))
            if test.cols:
                along = allocate(&scratch, basis.cols, test.cols)[0]
                multiply(1.0, transposed(basis), True, leaving, 0.0, along)
                multiply(-1.0, basis, False, along, 1.0, leaving)
                multiply(1 / sqrt(test.cols), transposed(test), True, whole, 0.0,
                         rows_of(rows, basis.cols, rows.rows))
    finally:
        release(&scratch)
    cdef double top = largest(out)
    if top == INFINITY:
        raise OverflowError(f"an environment overflows {out.dtype}")
    frexp(top, &exponent)
    multiply_by_power(out, -exponent)
    return out, exponent
