# The deterministic sweep of one small, stored train, with no Python between its modes.
# Takes from matrix, parallel, serial, shared, scale, lapack, householder, budget, noise,
# subspace, chain.
#
# It follows sweep/loop.py, with the rules of classical.py or gram.py. Whatever those treat
# specially (extreme scales, NaN, zero, late cancellation) makes it return None instead.

cdef enum:
    # A mode takes at most about as long as this many pushes.
    PUSHES_PER_MODE = 20


cdef struct Bond:
    Matrix right  # W, with W Wᴴ the Gram matrix of the part on the right
    double* squares  # of its rows
    int shift  # the power of two that the core on the right is divided by
    Py_ssize_t cap
    Matrix core  # of the result, on the right
    double error
    bint is_noisy  # W comes from a Gram matrix


cdef struct Sweep:
    Core* cores
    Bond* bonds
    Py_ssize_t ndim
    bint gram, is_classical, is_even
    Shares shares
    Noise noise
    double unchecked  # for Ctrl-C
    double distortion, late_cancellation, cutoff
    long long exponent, carried
    # All squared.
    double tolerance, lost, unseen, round_off, floor, lowest


cdef inline Matrix* dense(Scratch* scratch, Py_ssize_t rows, Py_ssize_t cols) except NULL nogil:
    cdef Matrix* out = allocate(scratch, 1, rows * cols)
    out[0] = packed(out.data, rows, cols, scratch.kind)
    return out


cdef inline Matrix* one(Scratch* scratch) except NULL nogil:
    cdef Matrix* out = dense(scratch, 1, 1)
    clear(out[0])
    set_real(out[0], 0, 0, 1)
    return out


cdef inline int answer_signals(Sweep* s, Core core) except -1 nogil:
    cdef double push = work_of(core.left * core.size, core.right, core.left, core.kind)
    return check_signals(&s.unchecked, PUSHES_PER_MODE * push)


cdef int in_range(Sweep* s, Py_ssize_t k, Matrix per_slice) except -1 nogil:
    """Scale `per_slice` to about 1 and note the squares of its rows; 0 if some are extreme."""
    cdef Bond* bond = s.bonds + k
    cdef double top = 0, low = INFINITY, limit = 2.0 ** (400 if per_slice.kind & DOUBLE else 60)
    cdef Py_ssize_t a
    cdef bint zeros = False
    by_column(transposed(per_slice), True, bond.squares)
    for a in range(per_slice.rows):
        if not bond.squares[a] < limit:
            return 0
        zeros |= bond.squares[a] == 0
        top, low = max(top, bond.squares[a]), min(low, bond.squares[a] or INFINITY)
    if top * limit < 1 or low * limit < top or (zeros and has_tiny_entries(s.cores[k])):
        return 0
    frexp(sqrt(top), &bond.shift)
    scale(per_slice, -bond.shift)
    top = ldexp(1.0, -2 * bond.shift)
    for a in range(per_slice.rows):
        bond.squares[a] *= top
    s.exponent += bond.shift
    return 1


cdef int inflated_cholesky(Matrix columns, double* squares, Matrix r) except -1 nogil:
    cdef Py_ssize_t a
    cdef double gain = 1 + inflation(r.rows) * epsilon(r.kind)
    upper_gram(columns, r)
    for a in range(r.rows):
        set_real(r, a, a, gain * real_at(r, a, a) if squares[a] else 1)
    if not factor_gram(r):
        return 0
    for a in range(r.rows):
        if not squares[a]:
            set_real(r, a, a, 0)
    return 1


cdef int from_the_right(Scratch* kept, Scratch* step, Sweep* s) except -1 nogil:
    """The factor at each bond; 0 if that needs more care."""
    cdef Py_ssize_t k
    cdef Matrix per_slice, right = one(kept)[0]
    cdef Core core
    for k in range(s.ndim - 1, -1, -1):
        core = s.cores[k]
        answer_signals(s, core)
        per_slice = dense(step, core.left * core.size, right.cols)[0]
        multiply(1.0, left_unfolding(core), False, right, 0.0, per_slice)
        per_slice = packed(per_slice.data, core.left, core.size * right.cols, core.kind)
        s.bonds[k].squares = doubles(kept, core.left)
        if not in_range(s, k, per_slice):
            return 0
        right = s.bonds[k].right = allocate(kept, core.left, min(core.left, per_slice.cols))[0]
        s.bonds[k].is_noisy = s.gram and per_slice.cols > core.left
        if per_slice.cols <= core.left:
            assign(right, per_slice)
        elif s.gram:
            if not inflated_cholesky(transposed(per_slice), s.bonds[k].squares, transposed(right)):
                return 0
        else:
            householder(transposed(per_slice), NULL, transposed(right))
        release(step)
    return 1


cdef int cut_bond(
    Scratch* step, Sweep* s, Py_ssize_t k, Matrix unfolding, Cut* cut, Matrix* carry
) except -1 nogil:
    """The basis at bond k, and the carry in the room that it has. 0 if noise spoils the cut."""
    cdef Bond* bond = s.bonds + k
    cdef Matrix sketch = allocate(step, unfolding.rows, bond.right.cols)[0]
    cdef double* squares = doubles(step, unfolding.cols)
    cdef double units = ldexp(1.0, 2 * <int>max(-300, min(300, s.carried))), noise = 0, norm, even
    cdef double unit = (epsilon(unfolding.kind) * (4 + sqrt(<double>s.ndim))) ** 2
    cdef double aside, discarded = s.noise.discarded
    cdef Py_ssize_t b
    multiply(1.0, unfolding, False, bond.right, 0.0, sketch)
    by_column(unfolding, True, squares)
    for b in range(unfolding.cols):
        noise += unit * squares[b] * bond.squares[b]
    s.round_off, norm = max(s.round_off, noise * units), squares_of(sketch)
    if not 0 < norm < INFINITY:
        return 0
    s.floor = max(s.floor, unit, noise / max(norm, noise))
    aside = s.round_off + 2 * discarded
    allot(&s.shares, s.floor * norm * units, aside)
    cut.threshold, cut.limit = s.shares.threshold / units, s.shares.limit / units
    if s.is_even:
        even = max(s.tolerance - aside, 0.0) / (s.ndim - 1) - s.cutoff * s.lost
        cut.threshold, cut.limit = max(even / units, s.floor * norm), 0
    s.lowest = min(s.lowest, cut.threshold / norm)
    cut.threshold, cut.cap, cut.exact = min(cut.threshold, 4 * norm), bond.cap, s.is_classical
    cut_columns(step, sketch, cut)
    carry[0] = packed(carry.data, cut.basis.cols, unfolding.cols, unfolding.kind)
    multiply(1.0, transposed(cut.basis), True, unfolding, 0.0, carry[0])
    bond.error = cut.tails[carry.rows] * units
    s.lost, s.unseen = s.lost + bond.error, s.unseen + cut.unseen * units
    if bond.is_noisy:
        for b in range(carry.rows):
            cut.tails[b] -= cut.tails[b + 1]
        count_noise(step, &s.noise, carry[0], cut.tails, squares, bond.squares, units, s.ndim - k)
    spend(&s.shares, bond.error + s.noise.discarded - discarded, carry.rows)
    return is_harmless(&s.noise, max(s.tolerance, s.lost, s.round_off),
                       2 * s.distortion * s.ndim * s.bonds[0].squares[0])


cdef void clear_dead_columns(Sweep* s, Py_ssize_t bond, Matrix unfolding) noexcept nogil:
    """Where all to the right is zero, nothing bounds the size of a column."""
    cdef Py_ssize_t b
    for b in range(unfolding.cols):
        if not s.bonds[bond].squares[b]:
            clear(columns_of(unfolding, b, b + 1))


cdef int from_the_left(Scratch* kept, Scratch* step, Sweep* s) except -1 nogil:
    cdef Matrix unfolding, carry = one(kept)[0]
    cdef Py_ssize_t k, most = 1
    cdef int shift = 0
    cdef Core core
    cdef Cut cut
    for k in range(s.ndim):
        most = max(most, s.cores[k].right ** 2)
    cdef char* room = allocate(kept, 1, most).data
    for k in range(s.ndim):
        core = s.cores[k]
        answer_signals(s, core)
        unfolding = dense(step if k < s.ndim - 1 else kept, carry.rows, core.size * core.right)[0]
        multiply(ldexp(1.0, -s.bonds[k].shift), carry, False, right_unfolding(core), 0.0, unfolding)
        unfolding = packed(unfolding.data, carry.rows * core.size, core.right, core.kind)
        if k == s.ndim - 1:
            s.bonds[k].core = unfolding
            break
        clear_dead_columns(s, k + 1, unfolding)
        s.bonds[k + 1].cap = min(s.bonds[k + 1].cap, core.right)
        carry.data = room
        if not cut_bond(step, s, k + 1, unfolding, &cut, &carry):
            return 0
        s.bonds[k].core = dense(kept, unfolding.rows, cut.basis.cols)[0]
        assign(s.bonds[k].core, cut.basis)
        frexp(largest_of(carry), &shift)
        scale(carry, -shift)
        s.carried += shift
        release(step)
    if s.lost <= s.tolerance < s.lost + s.noise.discarded:
        return 0
    return s.floor <= s.late_cancellation ** 2 * s.lowest


cdef int measure(Scratch* kept, Scratch* step, Sweep* s, double norm) except -1 nogil:
    """Replace the errors, which Gram matrices gave only to within their noise, by the true ones."""
    cdef Matrix unfolding, sketch, basis, carry = one(kept)[0]
    cdef Py_ssize_t k
    cdef double square
    cdef int shift = 0
    s.gram = False
    if not from_the_right(kept, step, s):
        return 0
    for k in range(s.ndim - 1):
        answer_signals(s, s.cores[k])
        basis = s.bonds[k].core
        unfolding = dense(step, carry.rows, s.cores[k].size * s.cores[k].right)[0]
        multiply(ldexp(1.0, -s.bonds[k].shift - shift), carry, False, right_unfolding(s.cores[k]),
                 0.0, unfolding)
        unfolding = packed(unfolding.data, basis.rows, s.cores[k].right, basis.kind)
        clear_dead_columns(s, k + 1, unfolding)
        carry = dense(kept, basis.cols, unfolding.cols)[0]
        multiply(1.0, transposed(basis), True, unfolding, 0.0, carry)
        sketch = allocate(step, carry.rows, s.bonds[k + 1].right.cols)[0]
        multiply(1.0, carry, False, s.bonds[k + 1].right, 0.0, sketch)
        square, s.bonds[k + 1].error = squares_of(sketch), 0
        if basis.cols < basis.rows:
            sketch = allocate(step, unfolding.rows, sketch.cols)[0]
            multiply(-1.0, basis, False, carry, 1.0, unfolding)
            multiply(1.0, unfolding, False, s.bonds[k + 1].right, 0.0, sketch)
            s.bonds[k + 1].error = norm * norm * squares_of(sketch) / (square + squares_of(sketch))
        frexp(largest_of(carry), &shift)
        release(step)
    return 1


cdef int start(Scratch* kept, Scratch* step, Sweep* s, cores, bint gram) except -1:
    s.cores, s.ndim, s.gram = read_cores(kept, cores), len(cores), gram
    s.bonds = <Bond*>allocate(kept, 1, s.ndim * sizeof(Bond) // 4).data
    s.exponent = s.carried = 0
    s.lost = s.unseen = s.round_off = s.floor = s.unchecked = 0
    s.noise = Noise(0, 0, 0, 0)
    s.lowest, step.kind = INFINITY, kept.kind
    with nogil:
        return from_the_right(kept, step, s)


def small_norm(cores):
    """The norm as ``(mantissa, exponent)``, or None."""
    cdef Scratch kept = Scratch(NULL, DOUBLE), step = kept
    cdef Sweep s
    s.distortion = 0
    try:
        if not start(&kept, &step, &s, cores, False):
            return None
        return sqrt(s.bonds[0].squares[0]), s.exponent
    finally:
        release(&kept)
        release(&step)


def small_sweep(cores, long long exponent, double rtol, double atol, list caps not None, bint gram,
                bint is_classical, double cutoff, bint measures, double distortion,
                double late_cancellation):
    """Round 2**exponent times a train of two or more modes; None if that needs more care.

    Returns the new cores, the unit 2**e of all sizes as e, the cores' own exponent on top of it,
    the norm, the errors, their bound, the round-off, and how much of the errors is uncertain.
    """
    cdef Scratch kept = Scratch(NULL, DOUBLE), step = kept
    cdef Sweep s
    cdef Py_ssize_t k
    cdef cnp.npy_intp[3] shape
    cdef cnp.ndarray core
    cdef Matrix found
    cdef double tolerance, norm, uncertain
    cdef int done
    if not 2 <= len(cores) == len(caps) - 1:
        raise ValueError("expected at least two cores, and a cap for each bond")
    s.distortion, s.late_cancellation = distortion, late_cancellation
    s.is_classical, s.is_even, s.cutoff = is_classical, is_classical or cutoff > 0, cutoff
    try:
        if not start(&kept, &step, &s, cores, gram):
            return None
        exponent += s.exponent
        tolerance = max(
            rtol * sqrt(s.bonds[0].squares[0]), ldexp(atol, <int>max(-5000, min(5000, -exponent)))
        )
        s.tolerance = (min(tolerance, 1e120) * (1 - 2 * distortion * s.ndim)) ** 2
        reserve_shares(&kept, &s.shares, s.ndim)
        for k in range(s.ndim):
            s.shares.caps[k] = s.bonds[k].cap = max(1, caps[k])
            s.shares.bounds[k], s.shares.sizes[k] = s.cores[k].left, s.cores[k].size
        s.shares.bounds[s.ndim] = 1
        open_shares(&s.shares, s.tolerance, s.tolerance / (s.ndim - 1), EXPECTED_GROWTH)
        with nogil:
            done = from_the_left(&kept, &step, &s)
        if not done:
            return None
        result, shape[2] = [], 1
        for k in range(s.ndim):
            found = s.bonds[k].core
            shape[0], shape[1], shape[2] = shape[2], s.cores[k].size, found.cols
            core = cnp.PyArray_EMPTY(3, shape, cnp.PyArray_TYPE(cores[0]), False)
            memcpy(core.data, found.data, found.rows * found.cols * item_size(found.kind))
            result.append(core)
        norm = sqrt(s.lost + ldexp(squares_of(found), 2 * <int>max(-2000, min(300, s.carried))))
        uncertain = min(s.ndim * s.noise.discarded, s.noise.whole) + s.unseen
        if measures and uncertain > max(s.lost / 4, 100 * s.round_off):
            with nogil:
                uncertain *= not measure(&kept, &step, &s, norm)
        errors = [sqrt(s.bonds[k].error) for k in range(1, s.ndim)]
        return (result, exponent, s.carried, norm, errors, sqrt(s.lost + s.noise.discarded),
                sqrt(s.round_off), sqrt(uncertain))
    finally:
        release(&kept)
        release(&step)
