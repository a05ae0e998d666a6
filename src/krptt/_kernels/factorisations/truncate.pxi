# The one truncation rule: the smallest rank whose Frobenius error meets a threshold.
# Takes from matrix, scale, arrays, lapack, orthogonal, budget, subspace.

# A Gram matrix is trusted for squared norms above this many eps·‖a‖². Its round-off is then at
# most about 1e-5 of anything that is compared.
cdef double RESOLUTION = 4e5
# Eigenvectors of a Gram matrix leak eps·σ₁²/σ into the error, for the last kept σ. They are used
# only if the leak is this many times below the error, or within this factor of eps·σ₁.
cdef double LEAK = 30.0
# Pivoting costs a tenth of an SVD, and shows which rows are too small to matter: those that add
# up to this part of the threshold. Leaving them out moves the error by about its fourth power.
cdef double NEGLIGIBLE = 1e-2
# It pays from this size on, if at most this fraction of the rows is left.
cdef Py_ssize_t PIVOTING_SIZE = 12
cdef double MOST_ROWS = 0.8
# Squared singular values within this ratio give vectors that need no further orthogonalising.
cdef double FLAT = 4.0
# The part of the relative threshold by which `trim`'s basis may fail to be orthonormal.
cdef double ORTHONORMAL = 1e-3


cdef Py_ssize_t rank_for(cnp.ndarray tails, double threshold, Py_ssize_t cap, double limit=0.0):
    cdef Py_ssize_t rank = 1
    while rank < min(cap, tails.shape[0] - 1) and (<double*>tails.data)[rank] > threshold:
        rank += 1
    if limit <= threshold:
        return rank
    tails = tails * tails
    return steepest(<double*>tails.data, rank, threshold * threshold, limit * limit)


cdef whole_svd(cnp.ndarray a):
    values, vectors = svd(a)
    return values * values, vectors, 0.0


cdef leading_svd(cnp.ndarray graded, double threshold):
    """``(squares, V, rest)`` from the SVD of the rows that matter; None if most rows do.

    The squared norms along V, and the `rest` outside it, are exact for all of `graded`.
    """
    cdef double noise = 4 * epsilon(kind_of(graded))
    tails = tail_norms(column_squares(graded.T), 0.0)
    cdef Py_ssize_t rows = rank_for(
        tails, max(NEGLIGIBLE * threshold, min(threshold / 2, noise * tails[0])), graded.shape[0]
    )
    if rows == graded.shape[0] or rows > MOST_ROWS * graded.shape[0]:
        return None
    values, vectors = svd(graded[:rows])
    dropped = graded[rows:].copy()
    along = matmul(dropped, vectors)
    matmul(along, vectors.T.conj(), dropped, -1.0, 1.0)
    return values * values + column_squares(along), vectors, sum_squares(dropped)


def spectrum(cnp.ndarray a, double threshold):
    """``(squares, V, rest)``: squared singular values and right vectors, as `leading_svd`."""
    if min(a.shape[0], a.shape[1]) >= PIVOTING_SIZE:
        a = graded_r(a)
        found = leading_svd(a, threshold)
        if found is not None:
            return found
    return whole_svd(a)


def gram_spectrum(cnp.ndarray product, double norm):
    """As `spectrum`, from aᴴ a; `rest` covers the round-off. None if LAPACK fails."""
    cdef double noise = epsilon(kind_of(product)) * norm * norm * sqrt(product.shape[0])
    found = eigh(product)
    return found and (found[0], found[1], noise)


cdef double residual_norm(cnp.ndarray a, cnp.ndarray vectors, Py_ssize_t rank, team) except -1:
    if vectors.shape[1] == a.shape[1]:
        rest = combine(a, vectors[:, rank:])
    else:
        rest, kept = a.copy("K"), vectors[:, :rank]
        matmul(combine(a, kept), kept.T.conj(), rest, -1.0, 1.0)
    return sqrt(team.total(sum_squares(rest)))


cdef from_gram(cnp.ndarray a, product, double norm, double threshold, double limit, Py_ssize_t cap,
               team, bint measure):
    """``(squares, V, rank, error, tails)`` from aᴴ a, or None if it cannot resolve the cut."""
    cdef double eps = epsilon(kind_of(a)), resolved = sqrt(RESOLUTION * eps) * norm
    found = team.once(gram_spectrum, product, norm)
    if found is None:
        return None
    squares, vectors, rest = found
    tails = tail_norms(squares, rest)
    cdef Py_ssize_t rank = rank_for(tails, threshold, cap, limit if threshold >= resolved else 0.0)
    cdef double first = sqrt(squares[0]), last = sqrt(max(squares[rank - 1], 0.0))
    cdef double error = tails[rank] if rank < a.shape[1] else 0.0
    if threshold < resolved and (last < resolved or (rank < cap and error > threshold)):
        return None
    if rank < a.shape[1] and error < resolved and (measure or first > LEAK * last):
        error = residual_norm(a, vectors, rank, team)
        if first > LEAK * last and error * last < LEAK * eps * first * first:
            return None
    return squares, vectors, rank, error, tails


cdef decompose(cnp.ndarray a, double norm, double threshold, double limit, Py_ssize_t cap, team,
               bint measure):
    """As `from_gram`, by the cheapest safe route; ``(R, R⁻¹)`` if nothing can be cut."""
    cdef double eps = epsilon(kind_of(a))
    cdef Py_ssize_t rank, rows = a.shape[0], cols = a.shape[1]
    # A Gram matrix may understate an error by this much.
    threshold, limit = threshold * (1 - 4 / RESOLUTION), limit * (1 - 4 / RESOLUTION)
    # `steepest` gives no more for one direction.
    cdef double most = max(threshold, min(limit, threshold / sqrt(STEEP)))
    reduced = None
    if norm > 0 and (team.size > 1 or rows >= cols):
        product = team.total(gram(a))
        found = team.once(cholesky, product)
        if found is not None and RESOLUTION * eps * found[2] ** 2 <= 1:
            reduced, inverse, _, growth = found
            # 1 / ‖R⁻¹‖ bounds the smallest singular value from below.
            if cap >= cols and growth <= MAX_GROWTH and most**2 * sum_squares(inverse) < 1:
                return reduced, inverse
        if cap < cols or threshold >= sqrt(RESOLUTION * eps) * norm:
            found = from_gram(a, product, norm, threshold, limit, cap, team, measure)
            if found is not None:
                return found
    if reduced is None:
        reduced = a if team.size == 1 and rows <= 2 * cols else team.householder_r(a)
    squares, vectors, rest = team.once(spectrum, reduced, threshold)
    tails = tail_norms(squares, rest)
    rank = rank_for(tails, threshold, cap, limit)
    return squares, vectors, rank, tails[rank], tails


cdef tuple factors(cnp.ndarray a, tuple found):
    squares, vectors, rank = found[:3]
    values = (np.sqrt(squares[:rank]) if squares[0] else np.ones(1)).astype(a.real.dtype)
    return combine(a, vectors[:, :rank] / values), (vectors[:, :rank] * values).T.conj()


def truncate(cnp.ndarray a not None, double norm, double threshold, Py_ssize_t cap, team):
    """``(left, right, error, tails)`` with ‖a − left right‖ = error, for `a` of norm `norm`.

    The rank is the smallest with error ≤ threshold, but at least 1 and at most `cap`. `left` is
    stored in the order of `a` and is orthonormal enough to measure later errors with. tails[j]
    is the error at rank j; it is None if every rank below the full one exceeds the threshold.
    """
    found = decompose(a, norm, threshold, 0.0, cap, team, True)
    if len(found) == 2:
        return combine(a, found[1]), found[0], 0.0, None
    return *factors(a, found), float(found[3]), found[4]


def dominant_basis(cnp.ndarray a not None, double norm, double threshold, Py_ssize_t cap, team,
                   bint measure=True, double limit=0.0):
    """``(Q, error)``: orthonormal Q with ‖a − Q Qᴴ a‖ = error, by the rule of `truncate`.

    Without `measure`, an error far below the threshold may be given as an upper bound. It may go
    up to `limit` where that lowers the rank steeply.
    """
    cdef bint wide = team.size == 1 and a.shape[0] <= a.shape[1]
    found = decompose(a.T if wide else a, norm, threshold, limit, cap, team, measure)
    if len(found) == 2:
        if wide:
            return np.eye(a.shape[0], dtype=a.dtype), 0.0
        return orthonormalized(combine(a, found[1]), team), 0.0
    squares, vectors, rank, error, _ = found
    if wide:
        return np.ascontiguousarray(vectors[:, :rank].conj()), float(error)
    left = factors(a, found)[0]
    # From a complete SVD, `left` departs from orthonormality by only eps·σ₁²/σ².
    if not 0 < squares[0] < FLAT * squares[rank - 1] or vectors.shape[1] < a.shape[1]:
        left = orthonormalized(left, team)
    return left, float(error)


def trim(cnp.ndarray a not None, double norm, double threshold, Py_ssize_t cap, team,
         double limit=0.0, bint exact=False):
    """As `truncate`, by pivoting in place of the SVD. The error is an upper bound.

    A fifth value tells how much of it may not be real. `limit` is as for `dominant_basis`.
    An `exact` basis is orthonormal to round-off, and not just to well within the threshold.
    """
    cdef Cut cut = asked(threshold**2, cap, limit**2)
    # The smaller side is cheaper, and for a wide matrix it gives the basis itself.
    cdef bint is_wide = team.size == 1 and a.shape[0] <= a.shape[1]
    tall, found = a.T if is_wide else a, None
    if may_resolve(&cut, norm * norm, tall.shape[1], kind_of(a)):
        product = team.total(gram(tall))
        found = team.once(cut_array, product, DOUBTED_GRAM, cut.threshold, cap, cut.limit)
    if found is None:
        reduced = tall if team.size == 1 else team.householder_r(a)
        found = team.once(cut_array, reduced, ROWS, cut.threshold, cap, cut.limit)
    rows, tails, unseen = found
    if is_wide:
        left, right = rows, inner(rows, a)
    else:
        defect = 0.0 if exact else ORTHONORMAL * threshold / (norm or 1)
        left, right = tall_qr(matmul(a, rows.conj()), team, defect, True)
        right = matmul(right, rows.T)
    return left, right, sqrt(tails.item(len(right))), np.sqrt(tails), sqrt(unseen)


def leading_columns(cnp.ndarray a not None, double norm, double threshold, Py_ssize_t cap, team,
                    double limit=0.0):
    """``(Q, tails, unseen)``: the basis of `trim` alone, and its errors up to the rank of Q."""
    if team.size > 1:
        basis, _, _, tails, unseen = trim(a, norm, threshold, cap, team, limit, True)
        return basis, tails[: basis.shape[1] + 1], unseen
    basis, tails, unseen = cut_array(a, COLUMNS, threshold**2, cap, limit**2)
    return basis, np.sqrt(tails[: basis.shape[1] + 1]), sqrt(unseen)
