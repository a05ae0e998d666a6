# Entries, slices and sums of one stored train, in one call.
# Takes from matrix, shared, scale, arrays, chain, small.

cdef inline bint is_moderate(Matrix a) noexcept nogil:
    """Whether a product of two such matrices can neither overflow nor underflow."""
    cdef double limit = 2.0 ** 400 if a.kind & DOUBLE else 2.0 ** 50
    return largest_of(a) < limit and smallest_of(a) * limit > 1


cdef Matrix* picked_slice(Scratch* scratch, Core core, Py_ssize_t index) except NULL nogil:
    """Slice `index` of the core, or the sum of all if that is negative."""
    cdef Matrix* out = dense(scratch, core.left, core.right)
    cdef Matrix rows = right_unfolding(core)
    cdef Py_ssize_t a, i, first = max(index, 0), stop = core.size if index < 0 else index + 1
    for a in range(core.left):
        for i in range(first, stop):
            simd.run_add(at(out[0], a, 0), block(rows, a, 1, i * core.right, core.right).data,
                         core.right * reals_per_item(core.kind), 1, 0, i > first,
                         core.kind & DOUBLE)
    return out


def absorbed(cores, tuple picks not None):
    """The cores that are left, or else one number, and their exponent; None if that needs care.

    A pick is an index, ``slice(None)`` to keep its mode, or ``...`` to sum over it.
    """
    cdef Scratch scratch = Scratch(NULL, DOUBLE)
    cdef Core* given
    cdef Matrix piece, carry, product
    cdef Py_ssize_t k, index
    cdef long long exponent = 0
    cdef int shift = 0
    cdef bint has_carry = False
    cdef list kept = []
    if len(picks) != len(cores):
        return None
    try:
        given = read_cores(&scratch, cores)
        for k in range(len(picks)):
            pick, index = picks[k], -1
            if type(pick) is slice and pick == slice(None):
                core = cores[k]
                if has_carry:
                    if not is_moderate(right_unfolding(given[k])):
                        return None
                    core = matmul(as_array(carry, False), core.reshape(given[k].left, -1))
                    core = core.reshape(carry.rows, given[k].size, -1)
                kept.append(core)
                has_carry = False
                continue
            if type(pick) is int and -given[k].size <= pick < given[k].size:
                index = pick % given[k].size
            elif pick is not Ellipsis or given[k].size > 64:  # a long sum would lose digits here
                return None
            piece = picked_slice(&scratch, given[k], index)[0]
            if not is_moderate(piece):
                return None
            if has_carry:
                product = dense(&scratch, carry.rows, piece.cols)[0]
                with nogil:
                    multiply(1.0, carry, False, piece, 0.0, product)
                piece = product
            frexp(largest_of(piece), &shift)
            scale(piece, -shift)
            if not is_moderate(piece):
                return None
            carry, has_carry, exponent = piece, True, exponent + shift
        if not kept:
            return as_array(carry, False)[0, 0], exponent
        if has_carry:
            core = kept.pop()
            flat = core.reshape(-1, carry.rows)
            if not is_moderate(view(flat)):
                return None
            kept.append(matmul(flat, as_array(carry, False)).reshape(len(core), -1, 1))
        return kept, exponent
    finally:
        release(&scratch)
