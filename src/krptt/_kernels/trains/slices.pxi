# One pass over the slices of a core, a few at a time, while they are in cache.
# Takes from matrix, parallel, serial, shared.
#
#     T = carry · slices    the rows of the unfolding, stored only if asked for
#     gram += Tᴴ T          one sum per thread, added in one reduction at the end
#
# For c rows of `carry`: 2 c n r r' + c n r'² flops, and the core is read once.

cdef enum:
    # Slices are grouped until they give this many rows, to amortise the update of the sums.
    GROUP_ROWS = 192
    # Bytes of one slice's T. Beyond this, its buffers and the sums do not stay in L2.
    LARGEST_TILE = 262144
    # With fewer slices, the whole unfolding is hardly larger than a group.
    FEWEST_SLICES = 8


cdef struct Target:
    Matrix first  # the rows of slice 0; no data if they are not wanted
    Py_ssize_t step  # bytes from one slice to the next


cdef struct SliceJob:
    double alpha
    Matrix carry
    Target core, unfolding
    Matrix buffers, tiles, sums  # those of all threads, above each other
    Py_ssize_t slices
    bint upper_carry, carry_in_strips


cdef inline Matrix slice_of(Target t, Py_ssize_t i) noexcept nogil:
    t.first.data += i * t.step
    return t.first


cdef void push_slice(SliceJob* job, Py_ssize_t i, Matrix buffer, Matrix out) noexcept nogil:
    cdef Matrix core = slice_of(job.core, i)
    cdef char* ahead = core.data + job.core.step
    if job.carry_in_strips:
        short_wide(job.carry, core, 0.0, out, UPPER_A if job.upper_carry else 0, ahead)
    elif has_micro_kernel():
        # Transposed, the slice is the operand that streams from memory.
        micro(job.alpha, transposed(core), transposed(job.carry), 0.0, buffer,
              LOWER_B if job.upper_carry else 0, ahead)
        serial_copy(out, transposed(buffer))
    else:
        serial_multiply(job.alpha, job.carry, False, core, 0.0, out)


cdef void pass_part(void* data, int part, int parts) noexcept nogil:
    cdef SliceJob* job = <SliceJob*>data
    cdef Matrix buffer = share(job.buffers, part, parts), tiles = share(job.tiles, part, parts)
    cdef Matrix sums = share(job.sums, part, parts), t
    cdef Py_ssize_t first = boundary(job.slices, part, parts), rows = job.carry.rows, count, i
    cdef Py_ssize_t stop = boundary(job.slices, part + 1, parts), rank = job.core.first.cols
    clear(sums)
    while first < stop:
        count = min(tiles.rows // rows, stop - first)
        t = block(tiles, 0, count * rows, 0, rank)
        for i in range(count):
            push_slice(job, first + i, buffer, rows_of(t, i * rows, (i + 1) * rows))
            if job.unfolding.first.data != NULL:
                serial_copy(slice_of(job.unfolding, first + i),
                            rows_of(t, i * rows, (i + 1) * rows))
        if sums.rows:
            serial_upper(t, 1.0, sums)
        first += count


cdef int run_pass(SliceJob* job, Matrix out) except -1 nogil:
    cdef Scratch scratch = Scratch(NULL, out.kind)
    cdef Matrix carry = job.carry
    cdef Py_ssize_t rank = job.core.first.cols, group = max(1, GROUP_ROWS // carry.rows)
    cdef Py_ssize_t buffered = 0
    cdef int parts = parts_for(
        work_of(carry.rows * job.slices, carry.cols + out.rows, rank, out.kind), job.slices
    )
    try:
        if job.carry_in_strips:
            job.carry = in_strips(job.alpha, carry, allocate(&scratch, carry.rows, carry.cols).data)
        elif has_micro_kernel():
            job.carry = transposed(allocate(&scratch, carry.cols, carry.rows)[0])
            copy(job.carry, carry)
            buffered = parts * rank
        job.buffers = allocate(&scratch, buffered, carry.rows)[0]
        job.tiles = allocate(&scratch, parts * group * carry.rows, out.cols)[0]
        job.sums = allocate(&scratch, parts * out.rows, out.cols)[0]
        parallel(pass_part, job, parts)
        add_parts(job.sums, parts, 0.0, out)
    finally:
        release(&scratch)
    return 0


cdef Target target(cnp.ndarray a, tuple shape, int kind) except *:
    if a is None:
        return Target(Matrix(NULL, 0, 0, 0, 0, kind), 0)
    if (<object>a).shape != shape or kind_of(a) != kind:
        raise ValueError(f"expected an array of shape {shape} in the dtype of the carry")
    return Target(view(a.swapaxes(0, 1)), a.strides[1])


def fits_in_cache(Py_ssize_t rows, cnp.ndarray core not None):
    """Whether `slice_pass` suits a carry with this many rows."""
    return (
        core.shape[1] >= FEWEST_SLICES
        and rows * core.shape[2] * item_size(kind_of(core)) <= LARGEST_TILE
    )


def streams():
    """Whether the pass is also the fastest way to push alone."""
    return has_micro_kernel()


def slice_pass(cnp.ndarray carry not None, cnp.ndarray core not None, double alpha,
               cnp.ndarray unfolding=None, bint with_gram=False, bint upper_carry=False):
    """Fill `unfolding` (c, n, r'). `with_gram`, return the upper triangle of TᴴT.

    `upper_carry` tells that `carry` is triangular.
    """
    if core.ndim != 3:
        raise ValueError("slice_pass takes a core (r, n, r')")
    carry = readable(carry)
    cdef SliceJob job
    job.alpha, job.carry, job.slices = alpha, view(carry), core.shape[1]
    job.upper_carry = upper_carry and job.carry.rows <= job.carry.cols
    cdef int kind = job.carry.kind
    cdef Py_ssize_t rows = job.carry.rows, rank = core.shape[2]
    core = readable(core.swapaxes(0, 1)).swapaxes(0, 1)
    job.core = target(core, (job.carry.cols, job.slices, rank), kind)
    job.unfolding = target(unfolding, (rows, job.slices, rank), kind)
    job.carry_in_strips = has_micro_kernel() and core.size > 0 and by_rows(job.core.first)
    if not rows or not (with_gram or unfolding is not None):
        raise ValueError("slice_pass has nothing to compute")
    cdef cnp.ndarray out = empty(rank if with_gram else 0, rank, kind, False)
    cdef Matrix sums = view(out)
    with nogil:
        run_pass(&job, sums)
    return out
