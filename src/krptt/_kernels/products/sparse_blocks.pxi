# A sparse matrix applied to the two middle axes of an array: the zero blocks of an operator.
# Takes from matrix, parallel.

# With a larger part of its entries nonzero, a matrix is applied faster by gemm.
cdef double DENSE = 0.3


cdef struct Entry:
    Py_ssize_t target, source  # in bytes
    double re, im
    bint add


cdef struct SparseJob:
    Entry* entries
    char* target
    char* source
    Py_ssize_t count, batch, target_step, source_step, length
    int kind


cdef void apply_sparse_part(void* data, int part, int parts) noexcept nogil:
    cdef SparseJob* job = <SparseJob*>data
    cdef Entry* e
    cdef char* target
    cdef Py_ssize_t c, j
    for c in range(boundary(job.batch, part, parts), boundary(job.batch, part + 1, parts)):
        for j in range(job.count):
            e = job.entries + j
            target = job.target + c * job.target_step + e.target
            if e.source < 0:
                memset(target, 0, job.length * item_size(job.kind))
            else:
                simd.run_add(target, job.source + c * job.source_step + e.source,
                             job.length * reals_per_item(job.kind), e.re, e.im, e.add,
                             job.kind & DOUBLE)


cdef inline Py_ssize_t offset(cnp.ndarray a, Py_ssize_t index) noexcept:
    return index // a.shape[2] * a.strides[1] + index % a.shape[2] * a.strides[2]


def is_sparse(cnp.ndarray a not None):
    return np.count_nonzero(a) <= DENSE * a.size


def apply_sparse(cnp.ndarray matrix not None, cnp.ndarray source not None,
                 cnp.ndarray out not None):
    """out[c, p, :] = Σ matrix[p, q] source[c, q, :], where p and q each span two axes.

    2 flops per nonzero and entry of a run.
    """
    cdef Matrix m = view(matrix)
    cdef int kind = kind_of(out)
    if not (
        source.ndim == out.ndim == 4 and kind_of(source) == kind
        and kind & COMPLEX >= m.kind & COMPLEX
        and source.shape[0] == out.shape[0] and source.shape[3] == out.shape[3]
        and m.rows == out.shape[1] * out.shape[2] and m.cols == source.shape[1] * source.shape[2]
        and (out.shape[3] == 1 or source.strides[3] == out.strides[3] == item_size(kind))
        and source.strides[1] >= 0 and source.strides[2] >= 0
    ):
        raise ValueError("the matrix does not fit the arrays, or their last axis is not contiguous")
    cdef Py_ssize_t p, q, first, count = np.count_nonzero(matrix)
    cdef Scratch scratch = Scratch(NULL, 0)
    cdef SparseJob job = SparseJob(
        <Entry*>allocate(&scratch, 1, (count + m.rows) * sizeof(Entry) // 4).data, out.data,
        source.data, 0, out.shape[0], out.strides[0], source.strides[0], out.shape[3], kind,
    )
    for p in range(m.rows):
        first = job.count
        for q in range(m.cols):
            if real_at(m, p, q) != 0 or imaginary_at(m, p, q) != 0:
                job.entries[job.count] = Entry(offset(out, p), offset(source, q), real_at(m, p, q),
                                               imaginary_at(m, p, q), job.count > first)
                job.count += 1
        if job.count == first:
            job.entries[job.count] = Entry(offset(out, p), -1, 0, 0, False)
            job.count += 1
    cdef double work = <double>job.count * job.batch * job.length * MEMORY_WORK
    with nogil:
        parallel(apply_sparse_part, &job, parts_for(work, job.batch))
    release(&scratch)
