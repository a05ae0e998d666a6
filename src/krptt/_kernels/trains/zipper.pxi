# The inner product of two stored trains, in one call.
# Takes from matrix, parallel, serial, shared, scale, chain.

cdef int zip_up(Scratch* scratch, Core* bra, Core* ket, Py_ssize_t ndim, Matrix* result,
                long long* exponent) except -1 nogil:
    """1 if every step stayed in range. 2 n r r' (r + r') flops per mode."""
    cdef Py_ssize_t k, count, most_opened = 1, most_closed = 1
    cdef int shift = 0, kind = scratch.kind
    cdef double unchecked = 0, top, low, limit = 2.0 ** 400 if kind & DOUBLE else 2.0 ** 40
    for k in range(ndim):
        most_opened = max(most_opened, bra[k].left * bra[k].size * ket[k].right)
        most_closed = max(most_closed, bra[k].right * ket[k].right)
    cdef char* room = allocate(scratch, 1, most_opened).data
    cdef Matrix per_slice, closed = packed(allocate(scratch, 1, most_closed).data, 1, 1, kind)
    set_real(packed(closed.data, 1, 2, kind & DOUBLE), 0, 1, 0)
    set_real(closed, 0, 0, 1)
    for k in range(ndim):
        check_signals(&unchecked, work_of(
            bra[k].left * bra[k].size, ket[k].right, ket[k].left + bra[k].right, kind
        ))
        per_slice = packed(room, bra[k].left, bra[k].size * ket[k].right, kind)
        multiply(1.0, closed, False, right_unfolding(ket[k]), 0.0, per_slice)
        per_slice = packed(room, bra[k].left * bra[k].size, ket[k].right, kind)
        if (
            largest_of(rows_of(per_slice, 0, 1)) * limit < 1
            and 0 < largest_of(per_slice) * limit < 1
        ):
            return 0
        closed = packed(closed.data, bra[k].right, ket[k].right, kind)
        multiply(1.0, transposed(left_unfolding(bra[k])), True, per_slice, 0.0, closed)
        count = closed.rows * closed.cols * reals_per_item(kind)
        top = simd.run_largest(closed.data, count, kind & DOUBLE)
        low = simd.run_smallest(closed.data, count, False, kind & DOUBLE)
        if low == 0:  # it may be an underflow
            if has_tiny_entries(bra[k]) or has_tiny_entries(ket[k]):
                return 0
            low = simd.run_smallest(closed.data, count, True, kind & DOUBLE)
        if not top < limit or low * limit < max(top, 1 / limit):
            return 0
        frexp(top, &shift)
        if abs(shift) > 4:
            scale(closed, -shift)
            exponent[0] += shift
    result[0] = closed
    return 1


def overlap(bra_cores, ket_cores):
    """Σ conj(bra) · ket as ``(mantissa, exponent)``; None if the cores need balancing first."""
    cdef Scratch scratch = Scratch(NULL, DOUBLE)
    cdef Core* bra
    cdef Core* ket
    cdef Matrix result
    cdef Py_ssize_t k, ndim = len(bra_cores)
    cdef long long exponent = 0
    cdef int found
    try:
        bra, ket = read_cores(&scratch, bra_cores), read_cores(&scratch, ket_cores)
        for k in range(ndim):
            if len(ket_cores) != ndim or bra[k].size != ket[k].size or bra.kind != ket.kind:
                raise ValueError("the trains must have one shape and dtype")
        with nogil:
            found = zip_up(&scratch, bra, ket, ndim, &result, &exponent)
        if not found:
            return None
        if scratch.kind & COMPLEX:
            return complex(real_at(result, 0, 0), imaginary_at(result, 0, 0)), exponent
        return real_at(result, 0, 0), exponent
    finally:
        release(&scratch)
