# Products and QR factorisations of block-diagonal matrices, which are {charge: matrix}.
# Takes from matrix, shared, arrays, lapack, householder, subspace, sharing.

cdef struct BlockProducts:
    Matrix* matrices  # three for each block
    double alpha, beta
    bint conj


cdef int multiply_block(void* data, Py_ssize_t index) except -1 nogil:
    cdef BlockProducts* job = <BlockProducts*>data
    cdef Matrix* m = job.matrices + 3 * index
    return multiply(job.alpha, m[0], job.conj, m[1], job.beta, m[2])


def multiply_blocks(dict a not None, dict b not None, bint adjoint=False, dict out=None,
                    double alpha=1.0, double beta=0.0):
    """out = alpha a b + beta out, or with aᴴ, in the sectors that all of them have."""
    cdef Scratch scratch = Scratch(NULL, DOUBLE)
    cdef BlockProducts job = BlockProducts(NULL, alpha, beta, adjoint)
    cdef dict result = {} if out is None else out
    cdef list copies = []
    cdef Py_ssize_t count = 0
    cdef Matrix* m
    cdef double* work
    try:
        job.matrices = <Matrix*>records(&scratch, 3 * len(a), sizeof(Matrix))
        work = doubles(&scratch, len(a))
        for charge, first in a.items():
            if (second := b.get(charge)) is None or not (out is None or charge in out):
                continue
            first, second, m = readable(first), readable(second), job.matrices + 3 * count
            if adjoint and not by_rows(view(first)):
                first = contiguous(first)
            copies.append((first, second))
            m[0], m[1] = transposed(view(first)) if adjoint else view(first), view(second)
            if out is None:
                result[charge] = empty(m[0].rows, m[1].cols, m[0].kind, False)
            m[2] = view(result[charge])
            check_product(m[0], m[1], m[2])
            if adjoint and not by_rows(m[2]):
                raise ValueError("a product with an adjoint needs a row-major result")
            work[count] = work_of(m[2].rows, m[2].cols, m[0].cols, m[0].kind)
            count += 1
        each_block(&scratch, multiply_block, &job, work, count)
    finally:
        release(&scratch)
    return result


cdef enum Factoring:
    Q_AND_R, R_ALONE, R_FROM_GRAM


cdef struct BlockFactors:
    Matrix* matrices  # a, Q and R for each block
    Factoring way


cdef bint bounding_r(Matrix a, Matrix r) except -1 nogil:
    """Rᴴ R ≥ aᴴ a, by a diagonal that is raised by its own round-off. False if that fails."""
    cdef Py_ssize_t j
    cdef double growth = 1 + inflation(a.cols) * epsilon(a.kind)
    # A column of zeros gets the least square that `factor_gram` takes.
    cdef double least = 2e-150 if a.kind & DOUBLE else 2e-28
    upper_gram(a, r)
    for j in range(r.rows):
        set_real(r, j, j, max(growth * real_at(r, j, j), least))
    return factor_gram(r)


cdef int factor_block(void* data, Py_ssize_t index) except -1 nogil:
    cdef BlockFactors* job = <BlockFactors*>data
    cdef Matrix* m = job.matrices + 3 * index
    cdef Scratch scratch = Scratch(NULL, m.kind)
    if job.way != Q_AND_R:
        if not (job.way == R_FROM_GRAM and bounding_r(m[0], m[2])):
            householder(m[0], NULL, m[2])
        return 0
    try:
        copy(m[1], m[0])
        orthonormalize(&scratch, m[1], m[2], 0.0)
    finally:
        release(&scratch)
    return 0


cdef tuple factored_blocks(dict blocks, Factoring way):
    cdef Scratch scratch = Scratch(NULL, DOUBLE)
    cdef BlockFactors job = BlockFactors(NULL, way)
    cdef dict bases = {}, factors = {}
    cdef list copies = []
    cdef Py_ssize_t count = 0
    cdef Matrix* m
    cdef double* work
    try:
        job.matrices = <Matrix*>records(&scratch, 3 * len(blocks), sizeof(Matrix))
        work = doubles(&scratch, len(blocks))
        for charge, array in blocks.items():
            copies.append(array := contiguous(array))
            m = job.matrices + 3 * count
            m[0] = view(array)
            if m.rows <= m.cols:  # every row is needed anyway
                factors[charge] = array.copy()
                if way == Q_AND_R:
                    bases[charge] = np.eye(m.rows, dtype=array.dtype)
                continue
            factors[charge] = empty(m.cols, m.cols, m.kind, False)
            m[2] = view(factors[charge])
            clear(m[2])
            if way == Q_AND_R:
                bases[charge] = empty(m.rows, m.cols, m.kind, False)
                m[1] = view(bases[charge])
            work[count] = 2 * work_of(m.rows, m.cols, m.cols, m.kind)
            count += 1
        each_block(&scratch, factor_block, &job, work, count)
    finally:
        release(&scratch)
    return bases, factors


def block_qr(dict blocks not None):
    """Thin a = Q R. A block that is not tall is its own R."""
    return factored_blocks(blocks, Q_AND_R)


def block_r(dict blocks not None, bint by_gram=False):
    """The R of `block_qr`. From Gram matrices it is an upper bound, which has half the digits."""
    return factored_blocks(blocks, R_FROM_GRAM if by_gram else R_ALONE)[1]
