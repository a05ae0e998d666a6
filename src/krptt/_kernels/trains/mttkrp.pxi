# Contraction of one mode with a shifted Khatri-Rao sketch.
# Takes from matrix, parallel, serial, shared.
#
# Column j of the sketch weighs slice i by ``weights[i, j]`` and takes the incoming column
# ``j + shifts[i, group]``, cyclically within its group ``bounds[group]:bounds[group + 1]``.
# With zero shifts this is the matricized tensor times Khatri-Rao product (MTTKRP).

cdef enum:
    # Rows of the Khatri-Rao product formed at a time. They fit in L2, and the matching runs of
    # the core are long enough for the prefetcher. The BLAS needs more to amortise its packing.
    MICRO_DEPTH = 512
    BLAS_DEPTH = 1536
    # A core whose left rank is this many times below its right one is multiplied first and
    # weighed afterwards, this many slices at a time: its Khatri-Rao product would cost more to
    # form than to use.
    FEW_ROWS = 8
    SLICES = 192


cdef struct Factor:
    Matrix weights
    Py_ssize_t groups
    Py_ssize_t* shifts
    Py_ssize_t* bounds


cdef Factor read_factor(
    cnp.ndarray weights, cnp.ndarray shifts, cnp.ndarray bounds,
    Py_ssize_t size, Py_ssize_t width, int kind,
) except *:
    cdef Factor f = Factor(
        view(weights), bounds.size - 1, <Py_ssize_t*>shifts.data, <Py_ssize_t*>bounds.data
    )
    cdef Py_ssize_t i, group
    cdef bint ok = (
        cnp.PyArray_ISCARRAY_RO(weights) and f.weights.kind == kind & DOUBLE
        and f.weights.rows == size and f.weights.cols == width
        and cnp.PyArray_ISCARRAY_RO(shifts) and cnp.PyArray_TYPE(shifts) == cnp.NPY_INTP
        and cnp.PyArray_ISCARRAY_RO(bounds) and cnp.PyArray_TYPE(bounds) == cnp.NPY_INTP
        and f.groups >= 1 and shifts.size == size * f.groups
        and f.bounds[0] == 0 and f.bounds[f.groups] == width
    )
    for group in range(f.groups if ok else 0):
        for i in range(size):
            ok &= 0 <= f.shifts[i * f.groups + group] < f.bounds[group + 1] - f.bounds[group]
    if not ok:
        raise ValueError(f"the sketch factor does not fit {size} slices and {width} columns")
    return f


cdef struct SketchJob:
    Factor f
    Matrix core, right
    Matrix tiles, sums  # those of all threads, above each other
    bint slices_inside  # the core's columns run over (b, i), not over (i, b)
    bint flipped  # the sums are transposed


cdef void form_rows(SketchJob* job, Py_ssize_t first, Matrix tile) noexcept nogil:
    """Rows `first` onwards of the Khatri-Rao product: slice i times rank index b."""
    cdef Factor f = job.f
    cdef Py_ssize_t done = 0, i, b, rows, group, low, cols, reals = reals_per_item(tile.kind)
    cdef bint inside = job.slices_inside
    cdef Py_ssize_t run = f.weights.rows if inside else job.right.rows
    while done < tile.rows:
        i, b = (first + done) // run, (first + done) % run
        rows = min(run - b, tile.rows - done)
        if inside:
            i, b = b, i
        for group in range(f.groups):
            low = f.bounds[group]
            cols = f.bounds[group + 1] - low
            simd.weigh_rows(
                block(tile, done, rows, low, cols).data, reals * tile.row_step,
                at(job.right, b, 2 * low), 0 if inside else reals * job.right.row_step,
                f.shifts + i * f.groups + group, f.groups if inside else 0, reals,
                at(f.weights, i, reals * low), f.weights.row_step if inside else 0,
                rows, reals * cols, tile.kind & DOUBLE,
            )
        done += rows


cdef void weigh_first(void* data, int part, int parts) noexcept nogil:
    cdef SketchJob* job = <SketchJob*>data
    cdef Matrix buffer = share(job.tiles, part, parts), total = share(job.sums, part, parts), tile
    cdef Py_ssize_t first = boundary(job.core.cols, part, parts)
    cdef Py_ssize_t stop = boundary(job.core.cols, part + 1, parts)
    clear(total)
    if job.flipped:
        total = transposed(total)
    while first < stop:
        tile = rows_of(buffer, 0, min(buffer.rows, stop - first))
        form_rows(job, first, tile)
        serial_multiply(1.0, columns_of(job.core, first, first + tile.rows), False, tile,
                        1.0, total)
        first += tile.rows


cdef void add_weighed(floating* out, Factor f, Py_ssize_t first, Matrix tile) noexcept nogil:
    """Add the rows of `tile`, which are slices `first` onwards, each shifted and weighed."""
    cdef Py_ssize_t i, j, group, low, cols, shift, reals = reals_per_item(tile.kind)
    cdef floating* row
    cdef floating* weights
    for i in range(tile.rows):
        for group in range(f.groups):
            low = reals * f.bounds[group]
            cols = reals * f.bounds[group + 1] - low
            shift = reals * f.shifts[(first + i) * f.groups + group]
            row = <floating*>at(tile, i, 0) + low
            weights = <floating*>block(f.weights, first + i, 1, low, cols).data
            for j in range(cols - shift):
                out[low + j] += weights[j] * row[j + shift]
            for j in range(cols - shift, cols):
                out[low + j] += weights[j] * row[j + shift - cols]


cdef void multiply_first(void* data, int part, int parts) noexcept nogil:
    """For a core given as (r n) × r'."""
    cdef SketchJob* job = <SketchJob*>data
    cdef Matrix buffer = share(job.tiles, part, parts), total = share(job.sums, part, parts), tile
    cdef Py_ssize_t size = job.f.weights.rows, first = boundary(job.core.rows, part, parts)
    cdef Py_ssize_t stop = boundary(job.core.rows, part + 1, parts)
    clear(total)
    while first < stop:
        tile = rows_of(buffer, 0, min(buffer.rows, stop - first, size - first % size))
        serial_multiply(1.0, rows_of(job.core, first, first + tile.rows), False, job.right,
                        0.0, tile)
        if tile.kind & DOUBLE:
            add_weighed(<double*>at(total, first // size, 0), job.f, first % size, tile)
        else:
            add_weighed(<float*>at(total, first // size, 0), job.f, first % size, tile)
        first += tile.rows


cdef int contract(SketchJob* job, bint few_rows, Matrix out) except -1 nogil:
    cdef Scratch scratch = Scratch(NULL, out.kind)
    cdef Matrix right = job.right, total = transposed(out) if job.flipped else out
    cdef Py_ssize_t group, low, cols, length = job.core.rows if few_rows else job.core.cols
    cdef Py_ssize_t depth = MICRO_DEPTH if has_micro_kernel() else BLAS_DEPTH
    cdef int parts = parts_for(work_of(job.core.rows, job.core.cols, out.cols, out.kind), length)
    try:
        depth = min(SLICES if few_rows else depth, length)
        job.tiles = allocate(&scratch, parts * depth, out.cols)[0]
        job.sums = allocate(&scratch, parts * total.rows, total.cols)[0]
        job.right = allocate(&scratch, right.rows, (1 if few_rows else 2) * out.cols)[0]
        if few_rows:
            assign(job.right, right)
            parallel(multiply_first, job, parts)
        else:
            # Each group stored twice in a row makes every cyclic shift a contiguous read.
            for group in range(job.f.groups):
                low = job.f.bounds[group]
                cols = job.f.bounds[group + 1] - low
                assign(block(job.right, 0, right.rows, 2 * low, cols),
                       columns_of(right, low, low + cols))
                assign(block(job.right, 0, right.rows, 2 * low + cols, cols),
                       columns_of(right, low, low + cols))
            parallel(weigh_first, job, parts)
        add_parts(job.sums, parts, 0.0, total)
    finally:
        release(&scratch)
    return 0


def mttkrp(cnp.ndarray core not None, cnp.ndarray right not None, cnp.ndarray weights not None,
           cnp.ndarray shifts not None, cnp.ndarray bounds not None):
    """out[a, j] = Σ core[a, i, b] · weights[i, j] · right[b, shifted j].

    For a core (r, n, r') and c columns: 2 r n r' c flops, and the core, in C or F order, is read
    once. The product of `weights` and `right` exists one tile at a time::

        out (r × c)  +=  core[:, tile] (r × depth)  ·  tile (depth × c)
    """
    if core.ndim != 3 or right.ndim != 2 or core.shape[2] != right.shape[0]:
        raise ValueError("mttkrp takes a core (r, n, r') and a matrix (r', c)")
    cdef int kind = kind_of(core)
    if kind_of(right) != kind:
        raise TypeError("the core and the matrix must have one dtype")
    cdef Py_ssize_t rank = core.shape[0], size = core.shape[1], width = right.shape[1]
    cdef SketchJob job
    job.f = read_factor(weights, shifts, bounds, size, width, kind)
    cdef bint few_rows = FEW_ROWS * rank <= core.shape[2]
    job.slices_inside = cnp.PyArray_IS_F_CONTIGUOUS(core) and not cnp.PyArray_IS_C_CONTIGUOUS(core)
    job.flipped = job.slices_inside and not few_rows and suits_short_wide(width, rank, kind)
    cdef cnp.ndarray out = empty(rank, width, kind, job.flipped)
    if core.size == 0:
        cnp.PyArray_FILLWBYTE(out, 0)
        return out
    if reals_per_item(kind) == 2:
        weights = weights.repeat(2, axis=1)
        job.f.weights = view(weights)
    if few_rows:
        core = core.reshape(rank * size, core.shape[2])
    else:
        core = core.reshape(rank, size * core.shape[2], order="F" if job.slices_inside else "C")
    core, right = readable(core), readable(right)
    job.core, job.right = view(core), view(right)
    cdef Matrix result = view(out)
    with nogil:
        contract(&job, few_rows, result)
    return out


cdef void sum_slices_part(void* data, int part, int parts) noexcept nogil:
    cdef SketchJob* job = <SketchJob*>data
    cdef Factor f = job.f
    cdef Py_ssize_t size = f.weights.rows, group = 0, low, cols, i, j, column
    cdef Py_ssize_t count = job.sums.rows, length = job.sums.cols * reals_per_item(job.sums.kind)
    for j in range(boundary(count, part, parts), boundary(count, part + 1, parts)):
        while j >= f.bounds[group + 1]:
            group += 1
        low = f.bounds[group]
        cols = f.bounds[group + 1] - low
        if size == 0:
            clear(rows_of(job.sums, j, j + 1))
        for i in range(size):
            column = low + (j - low + f.shifts[i * f.groups + group]) % cols
            simd.run_add(at(job.sums, j, 0), block(job.core, column * size + i, 1, 0, 1).data,
                         length, real_at(f.weights, i, j), 0, i > 0, job.sums.kind & DOUBLE)


def sum_weighted_slices(cnp.ndarray per_slice not None, cnp.ndarray weights not None,
                        cnp.ndarray shifts not None, cnp.ndarray bounds not None):
    """out[a, j] = Σ weights[i, j] · per_slice[shifted j, i, a]. 2 c n r flops, c n r elements."""
    if per_slice.ndim != 3:
        raise ValueError("sum_weighted_slices takes an array (c, n, r)")
    per_slice = cnp.PyArray_GETCONTIGUOUS(per_slice)
    cdef int kind = kind_of(per_slice)
    cdef Py_ssize_t count = per_slice.shape[0], size = per_slice.shape[1], rank = per_slice.shape[2]
    cdef cnp.ndarray out = empty(count, rank, kind, False)
    cdef SketchJob job
    job.f = read_factor(weights, shifts, bounds, size, count, kind)
    job.core, job.sums = packed(per_slice.data, count * size, rank, kind), view(out)
    with nogil:
        parallel(sum_slices_part, &job,
                 parts_for(work_of(count * size, rank, MEMORY_WORK, kind), count))
    return out.T
