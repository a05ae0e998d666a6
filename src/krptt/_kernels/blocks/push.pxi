# Blocks of rows through one mode of an operator and of a charged train: the product of every sweep.
# Takes from matrix, shared, scale, sharing, layout.
#
# The columns of a carry are a `Fusion`: for each channel of the operator's bond, the train's bond
# shifted by the channel's charge.

cdef struct Destination:
    Matrix rows  # of the result, for one sector of the carry and one index of the mode
    Py_ssize_t* columns  # NULL if that sector of the result is not wanted


cdef struct Push:
    Matrix* carries
    Py_ssize_t** columns
    Destination* targets  # for each carry and index
    Span** spans  # for each carry and channel
    char** cores  # for each channel
    Py_ssize_t* entries
    double complex* values
    Py_ssize_t count, channels, size, widest
    bint is_mismatched


cdef int push_sector(void* data, Py_ssize_t sector) except -1 nogil:
    cdef Push* job = <Push*>data
    cdef Matrix carry = job.carries[sector], core, half, rows, out
    cdef Py_ssize_t* columns = job.columns[sector]
    cdef Py_ssize_t* entry
    cdef Py_ssize_t a, j, e, row, first = 0, last
    cdef Destination* target
    cdef Span* spans
    cdef bint is_formed
    cdef Scratch scratch = Scratch(NULL, carry.kind)
    cdef char* room = allocate(&scratch, 1, carry.rows * job.widest).data
    try:
        while first < job.count:
            a, j, last = job.entries[4 * first], job.entries[4 * first + 1], first + 1
            while (last < job.count and job.entries[4 * last] == a
                   and job.entries[4 * last + 1] == j):
                last += 1
            spans, is_formed = job.spans[sector * job.channels + a], False
            for e in range(first, last if spans and spans[j].rows else first):
                entry = job.entries + 4 * e
                target = job.targets + sector * job.size + entry[2]
                if not target.columns:
                    continue
                out = columns_of(target.rows, target.columns[entry[3]],
                                 target.columns[entry[3] + 1])
                rows = columns_of(carry, columns[a], columns[a + 1])
                core = packed(job.cores[a] + spans[j].start * item_size(carry.kind), spans[j].rows,
                              spans[j].cols, carry.kind)
                if out.cols != core.cols or rows.cols != core.rows:
                    job.is_mismatched = True
                    return 0
                if last == first + 1 and job.values[e].imag == 0:
                    multiply(job.values[e].real, rows, False, core, 1.0, out)
                    continue
                if not is_formed:
                    half, is_formed = packed(room, out.rows, out.cols, out.kind), True
                    multiply(1.0, rows, False, core, 0.0, half)
                for row in range(out.rows):
                    simd.run_add(at(out, row, 0), at(half, row, 0),
                                 out.cols * reals_per_item(out.kind), job.values[e].real,
                                 job.values[e].imag, True, out.kind & DOUBLE)
            first = last
    finally:
        release(&scratch)
    return 0


cdef int check_entries(cnp.ndarray entries, cnp.ndarray values, tuple limits, int kind) except -1:
    cdef Py_ssize_t e
    cdef Py_ssize_t[4] bounds = limits
    if not (
        entries.ndim == 2 and entries.shape[1] == 4 and cnp.PyArray_TYPE(entries) == cnp.NPY_INTP
        and kind_of(values) == DOUBLE | COMPLEX and cnp.PyArray_SIZE(values) == entries.shape[0]
        and cnp.PyArray_ISCARRAY_RO(entries) and cnp.PyArray_ISCARRAY_RO(values)
    ):
        raise ValueError("expected four indices and a complex128 value for each entry")
    for e in range(4 * entries.shape[0]):
        if not 0 <= (<Py_ssize_t*>entries.data)[e] < bounds[e % 4]:
            raise IndexError("an entry lies outside the operator's core")
    for e in range(0 if kind & COMPLEX else entries.shape[0]):
        if (<double complex*>values.data)[e].imag:
            raise TypeError("a complex operator needs complex blocks")
    return 0


def push_blocks(dict carry not None, Fusion rows not None, Fusion before not None,
                Fusion after not None, list cores not None, cnp.ndarray entries not None,
                cnp.ndarray values not None, wanted):
    """The blocks from `rows` to `after`, for the sectors in `wanted`.

    `rows` fuses the carry's rows with the mode. `cores` has a (layout, numbers) for each channel of
    `before`. `entries` has the sorted rows (channel, index in, index out, next channel) of the
    operator's `values`.
    """
    cdef Layout layout
    cdef Push job
    cdef Py_ssize_t a, i, count = 0
    cdef Py_ssize_t* starts
    cdef Matrix matrix, out
    cdef int kind = kind_of(cores[0][1])
    check_entries(entries, values, (before.parts, rows.parts, rows.parts, after.parts), kind)
    if len(cores) != before.parts:
        raise ValueError("expected one core for each channel")
    cdef dict result = {}
    for charge, height in rows.sizes.items():
        if charge in after.sizes and charge in wanted:
            result[charge] = empty(height, after.sizes[charge], kind, False)
            cnp.PyArray_FILLWBYTE(result[charge], 0)
    cdef list copies = []
    cdef Scratch scratch = Scratch(NULL, kind)
    cdef double* work
    job.entries, job.values = <Py_ssize_t*>entries.data, <double complex*>values.data
    job.count, job.channels, job.size = entries.shape[0], before.parts, rows.parts
    job.widest, job.is_mismatched, group = 1, False, rows.group
    try:
        work = <double*>records(&scratch, len(carry), sizeof(double))
        job.carries = <Matrix*>records(&scratch, len(carry), sizeof(Matrix))
        job.columns = <Py_ssize_t**>records(&scratch, len(carry), sizeof(void*))
        job.targets = <Destination*>records(&scratch, len(carry) * job.size, sizeof(Destination))
        job.spans = <Span**>records(&scratch, len(carry) * job.channels, sizeof(void*))
        job.cores = <char**>records(&scratch, job.channels, sizeof(void*))
        for a, (layout, numbers) in enumerate(cores):
            if layout.kind(numbers) != kind or len(layout.mode) != job.size:
                raise ValueError("the cores must have one dtype and mode")
            job.cores[a] = (<cnp.ndarray>numbers).data
            if not a or layout is not cores[a - 1][0]:
                job.widest = max(job.widest, max(layout.inner.values(), default=1))
        for charge, array in carry.items():
            copies.append(readable(array))
            job.carries[count] = matrix = view(copies[count])
            job.columns[count] = starts = before.starts(charge)
            if not starts or matrix.kind != kind or matrix.cols != starts[job.channels]:
                raise ValueError("a block of the carry does not fit its channels")
            for a in range(job.channels):
                if starts[a + 1] > starts[a]:
                    layout = cores[a][0]
                    job.spans[count * job.channels + a] = layout.slices(
                        group[charge - before.shifts[a]]
                    )
                    work[count] += job.size * work_of(
                        matrix.rows, starts[a + 1] - starts[a], starts[a + 1] - starts[a], kind
                    )
            for i in range(job.size):
                if (array := result.get(ahead := group[charge + rows.shifts[i]])) is not None:
                    out, starts = view(array), rows.starts(ahead)
                    if starts[i + 1] - starts[i] != matrix.rows:
                        raise ValueError("a block of the carry does not fit its rows")
                    job.targets[count * job.size + i] = Destination(
                        rows_of(out, starts[i], starts[i + 1]), after.starts(ahead)
                    )
            count += 1
        each_block(&scratch, push_sector, &job, work, count)
    finally:
        release(&scratch)
    if job.is_mismatched:
        raise ValueError("the operator's entries do not fit the charges of its channels")
    return result


def sum_block_slices(dict blocks not None, Fusion rows not None, cnp.ndarray weights not None,
                     shifts):
    """One mode of a shifted Khatri-Rao sketch: out[c] = Σ weights[i, c] slice_i[c + shifts[i]]."""
    cdef Matrix source, target, factors = view(weights)
    cdef Py_ssize_t i, c, shift, width = factors.cols
    cdef Py_ssize_t* starts
    cdef bint is_begun
    cdef dict result = {}
    for charge, array in blocks.items():
        source, starts, is_begun = view(array), rows.starts(charge), False
        if not (starts and by_rows(source) and source.rows == starts[rows.parts]):
            raise ValueError("a block does not fit its rows")
        result[charge] = empty(width, source.cols, source.kind, False)
        target = view(result[charge])
        for i in range(rows.parts):
            if starts[i + 1] == starts[i]:
                continue
            shift = shifts[i]
            if starts[i + 1] - starts[i] != width or i >= factors.rows or shift < 0:
                raise ValueError("a slice does not fit the sketch")
            for c in range(width):
                simd.run_add(at(target, c, 0), at(source, starts[i] + (c + shift) % width, 0),
                             source.cols * reals_per_item(source.kind), real_at(factors, i, c), 0,
                             is_begun, source.kind & DOUBLE)
            is_begun = True
    return result


def normalize_channels(dict blocks not None, Fusion columns not None):
    """Scale each channel in place to a largest part in [1/2, 1), and return what that was."""
    cdef cnp.ndarray tops = np.zeros(columns.parts)
    cdef double* top = <double*>tops.data
    cdef Py_ssize_t* starts
    cdef Py_ssize_t a
    cdef Matrix matrix, part
    cdef int exponent = 0
    for is_known in (False, True):
        for charge, array in blocks.items():
            matrix, starts = view(array), columns.starts(charge)
            if not starts or matrix.cols != starts[columns.parts]:
                raise ValueError("a block does not fit its channels")
            for a in range(columns.parts):
                part = columns_of(matrix, starts[a], starts[a + 1])
                if part.cols and not is_known:
                    top[a] = max(top[a], largest_of(part))
                elif part.cols and top[a] < INFINITY:
                    frexp(top[a], &exponent)
                    scale(part, -exponent)
    return tops
