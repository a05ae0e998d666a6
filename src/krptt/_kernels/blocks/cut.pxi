# The leading range of a block-diagonal matrix: the steps of subspace.pxi on each block, and between
# them one choice over all blocks. Sizes are squared norms.
# Takes from matrix, shared, scale, lapack, householder, budget, subspace, sharing.

# In eps·‖a‖², the most by which aᴴ a misjudges a squared error. A cut sets that aside, and uses
# aᴴ a for thresholds this many times larger.
cdef double GRAM_NOISE = 8, RESOLVED = 32


cdef struct Sector:
    Scratch scratch
    Matrix a, graded, r, rotation, basis
    double* squares  # along each direction
    double rest  # outside the first `count` of them
    Py_ssize_t count, start, rank  # directions from `start` on are rotated
    bint by_gram


cdef inline bint is_tall(Sector* s) noexcept nogil:
    """Then directions are found among the columns, which are fewer."""
    return s.a.rows > s.a.cols


cdef int grade_sector(void* data, Py_ssize_t index) except -1 nogil:
    cdef Sector* s = <Sector*>data + index
    cdef Matrix a = s.a if is_tall(s) else transposed(s.a), square
    cdef double least
    s.rest = 0
    if s.by_gram:
        square = allocate(&s.scratch, a.cols, a.cols)[0]
        square = square if by_rows(a) else transposed(square)
        clear(square)
        upper_gram(a, square)
        least = epsilon(a.kind) * trace_of(square) / a.cols
        a = pivoted_cholesky(&s.scratch, square, least, &s.rest)[0]
    else:
        if a.rows > 2 * a.cols:
            square = allocate(&s.scratch, a.cols, a.cols)[0]
            householder(a, NULL, square)
            a = square
        a = pivoted_r(&s.scratch, a)[0]
    s.graded, s.count, s.squares = transposed(a), a.rows, doubles(&s.scratch, a.rows + 1)
    if s.count:
        by_column(s.graded, True, s.squares)
    return 0


cdef int align_sector(void* data, Py_ssize_t index) except -1 nogil:
    """Keep `rank` directions, and make them orthonormal."""
    cdef Sector* s = <Sector*>data + index
    cdef Py_ssize_t j
    for j in range(s.rank, s.count):
        s.rest += s.squares[j]
    s.count = s.start = s.rank
    if s.count:
        s.graded, s.r = columns_of(s.graded, 0, s.count), allocate(&s.scratch, s.count, s.count)[0]
        orthonormalize(&s.scratch, s.graded, s.r, 0.0)
        by_column(transposed(s.r), True, s.squares)
    return 0


cdef int rotate_sector(void* data, Py_ssize_t index) except -1 nogil:
    """Turn the directions from `rank` on to singular vectors."""
    cdef Sector* s = <Sector*>data + index
    cdef Py_ssize_t j, size = s.count - s.rank
    if size > 1:
        s.start = s.rank
        s.rotation = transposed(right_vectors(
            &s.scratch, transposed(block(s.r, s.start, size, s.start, size)), s.squares + s.start
        )[0])
        for j in range(s.start, s.count):
            s.squares[j] *= s.squares[j]
    return 0


cdef int finish_sector(void* data, Py_ssize_t index) except -1 nogil:
    cdef Sector* s = <Sector*>data + index
    if not s.rank:
        return 0
    cdef Py_ssize_t start = min(s.start, s.rank)
    cdef Matrix kept = allocate(&s.scratch, s.a.cols, s.rank)[0] if is_tall(s) else s.basis
    if start:
        copy(columns_of(kept, 0, start), columns_of(s.graded, 0, start))
    if start < s.rank:
        multiply(1.0, columns_of(s.graded, start, s.count), False,
                 columns_of(s.rotation, 0, s.rank - start), 0.0, columns_of(kept, start, s.rank))
    if is_tall(s):
        conjugate(kept)
        multiply(1.0, s.a, False, kept, 0.0, s.basis)
        orthonormalize(&s.scratch, s.basis, allocate(&s.scratch, s.rank, s.rank)[0], 0.0)
    return 0


cdef struct Ranking:
    Sector* sectors
    Py_ssize_t count, size  # of the sectors, and of all their directions
    Py_ssize_t* order  # the sector of each direction, from the largest down
    double* tails


cdef void rank_directions(Ranking* ranking) noexcept nogil:
    cdef Sector* s
    cdef Sector* least
    cdef Py_ssize_t index, j
    cdef double rest = 0
    ranking.size = 0
    for index in range(ranking.count):
        s = ranking.sectors + index
        s.rank, ranking.size, rest = s.count, ranking.size + s.count, rest + s.rest
    ranking.tails[ranking.size] = rest
    for j in range(ranking.size - 1, -1, -1):
        least = NULL
        for index in range(ranking.count):
            s = ranking.sectors + index
            if s.rank and (not least or s.squares[s.rank - 1] < least.squares[least.rank - 1]):
                least = s
        least.rank -= 1
        ranking.order[j] = least - ranking.sectors
        ranking.tails[j] = ranking.tails[j + 1] + least.squares[least.rank]


cdef void keep_leading(Ranking* ranking, Py_ssize_t rank) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(ranking.count):
        ranking.sectors[j].rank = 0
    for j in range(rank):
        ranking.sectors[ranking.order[j]].rank += 1


cdef Py_ssize_t rank_within(
    Ranking* ranking, double threshold, double limit, Py_ssize_t cap
) noexcept nogil:
    cdef Py_ssize_t rank = first_below(ranking.tails, min(cap, ranking.size), threshold)
    rank = max(rank, min(1, ranking.size))
    return steepest(ranking.tails, rank, threshold, limit) if rank and limit > threshold else rank


def leading_blocks(dict blocks not None, double threshold, Py_ssize_t cap, double limit=0.0,
                   bint exact=False, bint rough=False, dict squares=None):
    """``(bases, error, unseen)``: orthonormal columns for the smallest range within `threshold`.

    They are at least one and at most `cap` in all. `error` is an upper bound, and `unseen` the part
    of it that may not be real. `exact` gives the rank of the SVD, and `rough` takes no SVD at all.
    `squares` is filled with the size of each direction of the bases.
    """
    cdef list arrays = [readable(array) for array in blocks.values()]
    if cap < 1 or not arrays or not all([array.size for array in arrays]):
        raise ValueError(f"cannot cut {len(arrays)} blocks, or an empty one, to rank {cap}")
    cdef int kind = kind_of(arrays[0])
    cdef Scratch scratch = Scratch(NULL, DOUBLE)
    cdef Ranking ranking = Ranking(NULL, len(arrays), 0, NULL, NULL)
    cdef Py_ssize_t index, rank, most = 0
    cdef double total = 0, noise, level, unseen = 0
    cdef double* work
    cdef Sector* s
    cdef dict bases = {}
    try:
        ranking.sectors = <Sector*>records(&scratch, ranking.count, sizeof(Sector))
        work = doubles(&scratch, ranking.count)
        for index in range(ranking.count):
            s = ranking.sectors + index
            s.scratch, s.a = Scratch(NULL, kind), view(arrays[index])
            if s.a.kind != kind:
                raise TypeError("the blocks must have one dtype")
            total, most = total + squares_of(s.a), most + min(s.a.rows, s.a.cols)
            work[index] = 2 * work_of(s.a.rows, s.a.cols, min(s.a.rows, s.a.cols), kind)
        if not total < INFINITY:
            raise FloatingPointError("an intermediate result is not finite")
        ranking.order = <Py_ssize_t*>records(&scratch, most, sizeof(Py_ssize_t))
        ranking.tails = doubles(&scratch, most + 1)
        # Gram matrices serve if the threshold or the cap keeps clear of their noise.
        noise = GRAM_NOISE * epsilon(kind) * total
        noise *= not exact and (threshold > RESOLVED * noise or cap < most)
        while True:
            for index in range(ranking.count):
                release(&ranking.sectors[index].scratch)
                ranking.sectors[index].by_gram = noise > 0
            each_block(&scratch, grade_sector, ranking.sectors, work, ranking.count)
            rank_directions(&ranking)
            level = max(threshold, ranking.tails[min(cap, ranking.size)])
            if not noise or level > RESOLVED * noise:
                break
            noise = 0
        if not ranking.size or ranking.tails[0] == ranking.tails[ranking.size]:
            charge, first = next(iter(blocks)), np.eye(len(arrays[0]), 1, dtype=arrays[0].dtype)
            if squares is not None:
                squares[charge] = np.zeros(1)
            return {charge: first}, total, total
        threshold, limit = max(threshold - noise, 0.0), limit - noise
        exact = exact or ranking.size <= WHOLE_SVD
        level = max(0.0 if exact else level / DEPTH, epsilon(kind) ** 2 * total)
        rank = rank_within(&ranking, threshold if rough else level, 0, cap if rough else most)
        keep_leading(&ranking, rank)
        unseen = ranking.tails[rank]
        each_block(&scratch, align_sector, ranking.sectors, work, ranking.count)
        rank_directions(&ranking)
        if not rough:
            rank = rank_within(&ranking, threshold, limit, cap)
            level = INFINITY if exact else WINDOW * max(threshold, ranking.tails[rank])
            keep_leading(&ranking, first_below(ranking.tails, ranking.size, level))
            each_block(&scratch, rotate_sector, ranking.sectors, work, ranking.count)
            rank_directions(&ranking)
            rank = rank_within(&ranking, threshold, limit, cap)
        keep_leading(&ranking, rank)
        for index, charge in enumerate(blocks):
            s = ranking.sectors + index
            if s.rank:
                bases[charge] = empty(s.a.rows, s.rank, kind, False)
                s.basis = view(bases[charge])
                if squares is not None:
                    squares[charge] = copied_doubles(s.squares, s.rank)
        each_block(&scratch, finish_sector, ranking.sectors, work, ranking.count)
        return bases, ranking.tails[rank] + noise, unseen + noise
    finally:
        for index in range(ranking.count if ranking.sectors else 0):
            release(&ranking.sectors[index].scratch)
        release(&scratch)
