# Whole lists of cores in one call: reading them, and forming small sums and products.
# Takes from matrix, scale.

# A stored core (left, size, right) in C order.
cdef struct Core:
    char* data
    Py_ssize_t left, size, right
    int kind


cdef inline Matrix left_unfolding(Core core) noexcept nogil:
    return packed(core.data, core.left * core.size, core.right, core.kind)


cdef inline Matrix right_unfolding(Core core) noexcept nogil:
    return packed(core.data, core.left, core.size * core.right, core.kind)


cdef Core* read_cores(Scratch* scratch, cores) except NULL:
    """The cores of a train, which must outlive the result. Sets the kind of `scratch`."""
    scratch.kind = kind_of(cores[0])
    cdef Core* out = <Core*>allocate(scratch, 1, len(cores) * sizeof(Core) // 4).data
    cdef Py_ssize_t k = 0, rank = 1
    cdef cnp.ndarray core
    for core in cores:
        if not (
            kind_of(core) == scratch.kind and core.ndim >= 3 and core.shape[0] == rank
            and cnp.PyArray_IS_C_CONTIGUOUS(core) and cnp.PyArray_SIZE(core)
        ):
            raise ValueError("expected the contiguous cores of one train")
        rank = core.shape[core.ndim - 1]
        out[k] = Core(core.data, core.shape[0], cnp.PyArray_SIZE(core) // (core.shape[0] * rank),
                      rank, scratch.kind)
        k += 1
    if rank != 1:
        raise ValueError("the last rank must be 1")
    return out


cdef bint has_tiny_entries(Core core) noexcept nogil:
    """Whether a product of two of its entries with a moderate number could underflow."""
    return smallest_of(left_unfolding(core)) < (2.0 ** -200 if core.kind & DOUBLE else 2.0 ** -36)


cdef cnp.ndarray zero_core(Py_ssize_t left, Py_ssize_t size, Py_ssize_t right, cnp.ndarray like):
    cdef cnp.npy_intp[3] shape = [left, size, right]
    return cnp.PyArray_ZEROS(3, shape, cnp.PyArray_TYPE(like), False)


def sum_cores(list trains not None, list weights not None):
    """The block-diagonal cores of a weighted sum of trains with at least two modes."""
    cdef Scratch scratch = Scratch(NULL, DOUBLE)
    cdef Py_ssize_t count = len(trains), ndim = len(trains[0]), t, k, row, top, left, rows, cols
    cdef Core** terms = <Core**>allocate(&scratch, 1, count).data
    cdef Core core
    cdef Matrix target
    cdef double complex weight
    cdef cnp.ndarray out
    cores = []
    try:
        for t in range(count):
            terms[t] = read_cores(&scratch, trains[t])
            if len(trains[t]) != ndim or ndim < 2 or terms[t].kind != terms[0].kind:
                raise ValueError("the trains must have one length and dtype")
        for k in range(ndim):
            rows = cols = top = left = 0
            for t in range(count):
                rows, cols = rows + terms[t][k].left, cols + terms[t][k].right
                if terms[t][k].size != terms[0][k].size:
                    raise ValueError("the trains must have one shape")
            rows, cols = rows if k else 1, cols if k < ndim - 1 else 1
            out = zero_core(rows, terms[0][k].size, cols, trains[0][0])
            target = packed(out.data, rows * terms[0][k].size, cols, scratch.kind)
            for t in range(count):
                core, weight = terms[t][k], 1 if k else weights[t]
                if weight.imag != 0 and reals_per_item(core.kind) == 1:
                    raise TypeError("real trains take real weights")
                for row in range(core.left * core.size):
                    simd.run_add(at(target, top + row, left), at(left_unfolding(core), row, 0),
                                 core.right * reals_per_item(core.kind), weight.real, weight.imag,
                                 False, core.kind & DOUBLE)
                top += core.left * core.size if k else 0
                left += core.right if k < ndim - 1 else 0
            cores.append(out)
    finally:
        release(&scratch)
    return cores


cdef void multiply_cores(Core outer, Core inner, bint entrywise, Core out) noexcept nogil:
    cdef Py_ssize_t a, b, i, j, row, inputs = 1 if entrywise else inner.size
    cdef double re, im
    for a in range(outer.left):
        for i in range(out.size):
            for j in range(inputs):
                for b in range(outer.right):
                    re = real_at(left_unfolding(outer), (a * out.size + i) * inputs + j, b)
                    im = imaginary_at(left_unfolding(outer), (a * out.size + i) * inputs + j, b)
                    for row in range(inner.left if re != 0 or im != 0 else 0):
                        simd.run_add(
                            at(left_unfolding(out), (a * inner.left + row) * out.size + i,
                               b * inner.right),
                            at(left_unfolding(inner),
                               row * inner.size + (i if entrywise else j), 0),
                            inner.right * reals_per_item(out.kind), re, im, True, out.kind & DOUBLE,
                        )


def product_cores(outer_cores, inner_cores, bint entrywise):
    """The cores of an operator times a train, or of an entrywise product.

    None if entries are so small that their products could underflow.
    """
    cdef Scratch scratch = Scratch(NULL, DOUBLE)
    cdef Core* outer
    cdef Core* inner
    cdef Py_ssize_t k, size
    cdef cnp.ndarray out
    cores = []
    try:
        outer, inner = read_cores(&scratch, outer_cores), read_cores(&scratch, inner_cores)
        if len(outer_cores) != len(inner_cores) or outer.kind != inner.kind:
            raise ValueError("the factors must have one length and dtype")
        for k in range(len(outer_cores)):
            size = inner[k].size if entrywise else outer[k].size // inner[k].size
            if outer[k].size != size * (1 if entrywise else inner[k].size):
                raise ValueError(f"the factors do not fit at mode {k}")
            if has_tiny_entries(outer[k]) or has_tiny_entries(inner[k]):
                return None
            out = zero_core(outer[k].left * inner[k].left, size, outer[k].right * inner[k].right,
                            inner_cores[0])
            multiply_cores(outer[k], inner[k], entrywise,
                           Core(out.data, out.shape[0], size, out.shape[2], inner.kind))
            cores.append(out)
    finally:
        release(&scratch)
    return cores


def extremes(cores):
    """The smallest nonzero and the largest of the cores' largest parts."""
    cdef double low = float("inf"), high = 0, top
    cdef cnp.ndarray core
    for core in cores:
        core = cnp.PyArray_GETCONTIGUOUS(core)
        top = largest_of(packed(core.data, 1, cnp.PyArray_SIZE(core), kind_of(core)))
        low, high = min(low, top) if top else low, max(high, top)
    return low, high


def read_only(cores):
    """A tuple of read-only, C-contiguous views."""
    cdef cnp.ndarray core
    views = []
    for core in cores:
        core = cnp.PyArray_GETCONTIGUOUS(core).view()
        cnp.PyArray_CLEARFLAGS(core, cnp.NPY_ARRAY_WRITEABLE)
        views.append(core)
    return tuple(views)


def extents(cores):
    """The d + 1 ranks and the d mode sizes."""
    cdef cnp.ndarray core
    ranks, sizes = [1], []
    for core in cores:
        if core.ndim != 3:
            raise ValueError("expected cores (r, n, r')")
        ranks.append(core.shape[2])
        sizes.append(core.shape[1])
    return ranks, sizes
