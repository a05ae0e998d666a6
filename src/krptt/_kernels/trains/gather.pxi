# The entries of a stored train at many indices.
# Takes from matrix, shared, scale, chain.

cdef struct Walk:
    Matrix rows, grouped  # one row per entry: its slices so far, multiplied
    Py_ssize_t* place  # of each entry's row
    Py_ssize_t* order  # the entry of each row
    Py_ssize_t* starts


cdef void group_rows(
    Walk* walk, const Py_ssize_t* picks, Py_ssize_t step, Py_ssize_t count, Core core
) noexcept nogil:
    """A counting sort. Of a mode longer than `count`, several slices share a bucket."""
    cdef Py_ssize_t j, row, buckets = min(core.size, count)
    memset(walk.starts, 0, (buckets + 1) * sizeof(Py_ssize_t))
    for j in range(count):
        walk.starts[picks[j * step] % buckets + 1] += 1
    for j in range(buckets):
        walk.starts[j + 1] += walk.starts[j]
    for j in range(count):
        row = walk.starts[picks[j * step] % buckets]
        walk.starts[picks[j * step] % buckets] += 1
        memcpy(at(walk.grouped, row, 0), at(walk.rows, walk.place[j], 0),
               core.left * item_size(core.kind))
        walk.place[j], walk.order[row] = row, j


cdef int walk_through(
    Walk* walk, const Py_ssize_t* picks, Py_ssize_t step, Py_ssize_t count, Core core
) except -1 nogil:
    """Each row times the slice that it picks."""
    cdef Py_ssize_t row, pick, first = 0
    group_rows(walk, picks, step, count, core)
    for row in range(1, count + 1):
        pick = picks[walk.order[first] * step]
        if row == count or picks[walk.order[row] * step] != pick:
            multiply(1.0, block(walk.grouped, first, row - first, 0, core.left), False,
                     block(right_unfolding(core), 0, core.left, pick * core.right, core.right),
                     0.0, block(walk.rows, first, row - first, 0, core.right))
            first = row
    return 0


cdef bint rescale_rows(
    Walk* walk, Py_ssize_t count, Core core, cnp.int64_t* exponents
) noexcept nogil:
    """Returns whether all stayed finite."""
    cdef Py_ssize_t row
    cdef double top
    cdef int shift = 0
    for row in range(count):
        top = simd.run_largest(at(walk.rows, row, 0), core.right * reals_per_item(core.kind),
                               core.kind & DOUBLE)
        if not top < INFINITY:
            return False
        if not 2.0 ** -8 < top < 2.0 ** 8:
            frexp(top, &shift)
            scale(block(walk.rows, row, 1, 0, core.right), -shift)
            exponents[walk.order[row]] += shift
    return True


cdef cnp.ndarray start_walk(Walk* walk, Scratch* scratch, Py_ssize_t count, Py_ssize_t rank):
    """Returns the array that holds the walk's indices. It starts with `place`."""
    cdef cnp.ndarray places = np.arange(3 * count + 1, dtype=np.intp)
    walk.rows = allocate(scratch, count, rank)[0]
    walk.grouped = allocate(scratch, count, rank)[0]
    walk.place = <Py_ssize_t*>places.data
    walk.order, walk.starts = walk.place + count, walk.place + 2 * count
    return places


def through_slices(cnp.ndarray rows not None, cnp.ndarray core not None,
                   cnp.ndarray picks not None):
    """Each of the (m, r) rows times the slice of the core (r, n, r') that it picks."""
    rows, core = readable(rows), cnp.PyArray_GETCONTIGUOUS(core)
    picks = np.ascontiguousarray(picks, np.intp).reshape(len(rows))
    cdef Matrix given = view(rows)
    if core.ndim != 3 or core.shape[0] != given.cols or kind_of(core) != given.kind:
        raise ValueError("the core does not fit the rows")
    if given.rows and not 0 <= picks.min() <= picks.max() < core.shape[1]:
        raise IndexError("a slice is out of range")
    cdef Core slices = Core(core.data, core.shape[0], core.shape[1], core.shape[2], given.kind)
    cdef const Py_ssize_t* picked = <const Py_ssize_t*>picks.data
    cdef Scratch scratch = Scratch(NULL, given.kind)
    cdef Walk walk
    try:
        places = start_walk(&walk, &scratch, given.rows, max(slices.left, slices.right))
        with nogil:
            assign(columns_of(walk.rows, 0, given.cols), given)
            walk_through(&walk, picked, 1, given.rows, slices)
        return as_array(columns_of(walk.rows, 0, slices.right), False)[places[:given.rows]]
    finally:
        release(&scratch)


def gather_batch(cores, cnp.ndarray indices not None):
    """The entries at (m, d) `indices`, and an exponent for each."""
    cdef Scratch scratch = Scratch(NULL, DOUBLE)
    cdef Core* given
    cdef Walk walk
    cdef Py_ssize_t j, k, rank = 1, ndim = len(cores), count = len(indices)
    cdef bint is_finite
    indices = np.ascontiguousarray(indices, np.intp).reshape(count, ndim)
    cdef const Py_ssize_t* picks = <const Py_ssize_t*>indices.data
    cdef cnp.ndarray exponents = np.zeros(count, np.int64)
    cdef cnp.int64_t* sums = <cnp.int64_t*>exponents.data
    try:
        given = read_cores(&scratch, cores)
        for k in range(ndim):
            rank = max(rank, given[k].right)
        places = start_walk(&walk, &scratch, count, rank)
        clear(walk.rows)
        for j in range(count):
            set_real(walk.rows, j, 0, 1)
            for k in range(ndim):
                if not 0 <= picks[j * ndim + k] < given[k].size:
                    raise IndexError(f"an index is out of range for mode {k}")
        for k in range(ndim if count else 0):
            with nogil:
                walk_through(&walk, picks + k, ndim, count, given[k])
                is_finite = rescale_rows(&walk, count, given[k], sums)
            if not is_finite:
                raise ValueError(f"core {k} of the train contains NaN or infinity, or overflows")
        return as_array(columns_of(walk.rows, 0, 1), False)[places[:count], 0], exponents
    finally:
        release(&scratch)
