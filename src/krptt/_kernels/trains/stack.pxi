# Many small cores of one shape, pushed together.
# Takes from matrix, parallel.
#
# A product with one such core is too small for gemm. So the terms of a tile lie side by side, and
# each step is an entrywise product of two rows that are as long as the tile:
#
#     out[c, i, (t, b)] = Σ_a  block[c, (t, a)]  ·  cores[t, a, i, b]
#                              repeated over b      copied to [a, i, (t, b)]

cdef enum:
    # The columns of a tile. Its copy of the cores then stays in L2.
    TILE_COLUMNS = 128


cdef struct StackJob:
    Matrix block, room
    char* cores
    char* out
    Py_ssize_t count, left, size, right, tile  # the shape of the cores, and the terms of a tile
    Py_ssize_t[4] core_steps  # in bytes
    Py_ssize_t[2] out_steps
    double alpha


cdef inline void add_products(
    floating* out, floating* x, floating* y, Py_ssize_t count, bint is_complex
) noexcept nogil:
    cdef Py_ssize_t j
    if not is_complex:
        for j in range(count):
            out[j] += x[j] * y[j]
        return
    for j in range(count):
        out[2 * j] += x[2 * j] * y[2 * j] - x[2 * j + 1] * y[2 * j + 1]
        out[2 * j + 1] += x[2 * j] * y[2 * j + 1] + x[2 * j + 1] * y[2 * j]


cdef inline void copy_entry(floating* target, char* source, double alpha, int kind) noexcept nogil:
    target[0] = <floating>(alpha * (<floating*>source)[0])
    if kind & COMPLEX:
        target[1] = <floating>(alpha * (<floating*>source)[1])


cdef void push_tile(
    StackJob* job, Matrix room, Py_ssize_t first, Py_ssize_t count, floating* precision
) noexcept nogil:
    """The terms from `first` on. `precision` only selects the type."""
    cdef Matrix slices = rows_of(room, 0, job.left * job.size)
    cdef Matrix repeated = rows_of(room, slices.rows, room.rows)
    cdef Py_ssize_t t, a, i, b, c, columns = count * job.right, size = item_size(room.kind)
    cdef char* target
    for t in range(count):
        for a in range(job.left):
            for i in range(job.size):
                for b in range(job.right):
                    copy_entry(
                        <floating*>at(slices, a * job.size + i, t * job.right + b),
                        job.cores + (first + t) * job.core_steps[0] + a * job.core_steps[1]
                        + i * job.core_steps[2] + b * job.core_steps[3], 1.0, room.kind,
                    )
    for c in range(job.block.rows):
        for t in range(count):
            for a in range(job.left):
                for b in range(job.right):
                    copy_entry(<floating*>at(repeated, a, t * job.right + b),
                               at(job.block, c, (first + t) * job.left + a), job.alpha, room.kind)
        for i in range(job.size):
            target = job.out + c * job.out_steps[0] + i * job.out_steps[1]
            target += first * job.right * size
            memset(target, 0, columns * size)
            for a in range(job.left):
                add_products(<floating*>target, <floating*>at(repeated, a, 0),
                             <floating*>at(slices, a * job.size + i, 0), columns,
                             room.kind & COMPLEX)


cdef void push_stack_part(void* data, int part, int parts) noexcept nogil:
    cdef StackJob* job = <StackJob*>data
    cdef Matrix room = share(job.room, part, parts)
    cdef Py_ssize_t first = boundary(job.count, part, parts)
    cdef Py_ssize_t stop = boundary(job.count, part + 1, parts)
    while first < stop:
        if room.kind & DOUBLE:
            push_tile(job, room, first, min(job.tile, stop - first), <double*>NULL)
        else:
            push_tile(job, room, first, min(job.tile, stop - first), <float*>NULL)
        first += job.tile


def push_stack(cnp.ndarray block not None, cnp.ndarray cores not None, cnp.ndarray out not None,
               double alpha=1.0):
    """out[c, i, (t, b)] = alpha Σ block[c, (t, a)] cores[t, a, i, b]. 2 flops for each product."""
    cdef StackJob job
    cdef int axis, parts, kind = kind_of(out)
    job.block, job.alpha = strided(block), alpha
    if not (
        block.ndim == 2 and cores.ndim == 4 and out.ndim == 3
        and kind_of(cores) == job.block.kind == kind
        and block.shape[1] == cores.shape[0] * cores.shape[1]
        and out.shape[0] == block.shape[0] and out.shape[1] == cores.shape[2]
        and out.shape[2] == cores.shape[0] * cores.shape[3]
    ):
        raise ValueError("the block, the cores and the result do not fit")
    if not out.size:
        return
    if not (out.shape[2] == 1 or out.strides[2] == item_size(kind)):
        raise ValueError("the last axis of the result must be contiguous")
    job.cores, job.out = cores.data, out.data
    job.count, job.left, job.size = cores.shape[0], cores.shape[1], cores.shape[2]
    job.right, job.tile = cores.shape[3], max(1, TILE_COLUMNS // cores.shape[3])
    for axis in range(4):
        job.core_steps[axis] = cores.strides[axis]
    job.out_steps[0], job.out_steps[1] = out.strides[0], out.strides[1]
    parts = parts_for(work_of(out.size, job.left, MEMORY_WORK, kind), job.count // job.tile)
    cdef Scratch scratch = Scratch(NULL, kind)
    job.room = allocate(&scratch, parts * job.left * (job.size + 1), job.tile * job.right)[0]
    with nogil:
        parallel(push_stack_part, &job, parts)
    release(&scratch)
