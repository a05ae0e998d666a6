# Tall QR and blocked Gram-Schmidt. The rows of every matrix may be spread over a team.
# Takes from matrix, scale, arrays.

# Multiplying by R⁻¹ is several times faster than solving with R, and as stable while the
# growth factor stays this small.
cdef double MAX_GROWTH = 32.0
# The second Cholesky pass restores orthogonality while eps·condition² is below this.
cdef double REPAIRABLE = 1e-2
# condition² is at least the number of columns; within this factor of it, one pass is enough.
cdef double WELL_CONDITIONED = 4.0
# One pass by a sample of the rows, and two by Cholesky.
cdef int MAX_PASSES = 3
# A pass of Gram-Schmidt that removes less than this squared norm leaves an orthogonal rest.
cdef double SETTLED = 0.25
# Rows per column in the sample that preconditions a sketch; it pays on this many times more.
cdef Py_ssize_t SAMPLE_ROWS = 3, SAMPLE_WORTH = 6
# A sample that claims a larger condition number has missed rows that matter.
cdef double SAMPLE_CONDITION = 1e4  # over eps
# Multiples of this, modulo 1, spread evenly and never fall in step with a mode.
cdef double GOLDEN = 0.6180339887498949


cdef sampled_factor(cnp.ndarray a, cnp.ndarray right, Py_ssize_t rows, double slack, team):
    """`inverted` of R from a few rows of a right, or of a; None if that cannot help.

    Dividing by this R leaves a nearly orthonormal matrix, however ill-conditioned it was.
    """
    cdef double eps = epsilon(kind_of(a))
    cdef Py_ssize_t count = SAMPLE_ROWS * (a if right is None else right).shape[1]
    if not count or rows < SAMPLE_WORTH * count:
        return None
    places = np.arange(count * a.shape[0] // rows) * GOLDEN % 1 * a.shape[0]
    sample = a[places.astype(np.intp)]
    sample = sample if right is None else matmul(sample, right)
    found = team.once(inverted, team.householder_r(sample))
    usable = found and found[3] <= max(MAX_GROWTH, slack / eps)
    return found if usable and eps * found[2] < SAMPLE_CONDITION else None


cdef widened_factor(cnp.ndarray a, double limit, team):
    """R and R⁻¹ for a single-precision `a`, from a Gram matrix in double; None if they cannot help.

    Only squaring needs the extra digits, so the products with them stay in single precision.
    """
    if kind_of(a) & DOUBLE:
        return None
    found = team.once(cholesky, team.total(gram(a.astype(np.promote_types(a.dtype, "d")))))
    if found is None or found[3] > limit:
        return None
    with np.errstate(all="ignore"):
        found = [part.astype(a.dtype) for part in found[:2]]
    return found if max(largest(found[0]), largest(found[1])) < INFINITY else None


cdef tuple qr_steps(cnp.ndarray a, team, double slack, bint overwrite, double condition=1):
    """Q, and triangles whose product, from the last to the first, is R.

    A high expected `condition` spares a first Cholesky factorisation that would fail.
    """
    cdef double eps = epsilon(kind_of(a)), limit = max(MAX_GROWTH, slack / eps)
    cdef bint done
    q, steps = a, []
    for _ in range(MAX_PASSES if team.size > 1 or a.shape[0] >= a.shape[1] else 0):
        found = None
        if steps or eps * condition * condition < 1:
            found = team.once(cholesky, team.total(gram(q)))
        if found and eps * found[2] ** 2 <= REPAIRABLE and found[3] <= limit:
            done = found[2] ** 2 <= max(WELL_CONDITIONED * a.shape[1], slack / eps)
        elif not steps:
            found = sampled_factor(q, None, int(team.total(len(q))), slack, team)
            found, done = found or widened_factor(q, limit, team), False
        else:
            found = None
        if found is None:
            break
        q = times_triangle(q, found[1], False, q if overwrite or steps else np.empty_like(q))
        steps.append(found[0])
        if done:
            return q, steps
    q, step = team.householder_qr(q)
    steps.append(step)
    # Some LAPACKs, such as MKL on AMD, add a long column term by term, and lose two digits.
    if slack < 2 * MAX_GROWTH * eps and team.total(len(q)) > MIN_CHUNK:
        product = team.total(gram(q))
        if largest(np.triu(product) - np.eye(len(product))) > MAX_GROWTH / 2 * eps:
            if found := team.once(cholesky, product):
                return times_triangle(q, found[1], False, q), [*steps, found[0]]
    return q, steps


def tall_qr(cnp.ndarray a not None, team, double slack=0.0, bint overwrite=False):
    """Thin a = Q R, with Q orthonormal to working precision for any `a`, of any rank.

    Passes of Cholesky QR (3mn² flops each, at gemm's rate) where their checks allow, Householder
    QR otherwise. `slack` is a relative error that the caller accepts in Q R and in Qᴴ Q.
    """
    q, steps = qr_steps(a, team, slack, overwrite)
    r = steps[0]
    for step in steps[1:]:
        r = matmul(step, r)
    return q, r


def orthonormalized(cnp.ndarray a not None, team, double slack=0.0):
    """The Q of `tall_qr`, which may take the place of `a`."""
    return qr_steps(a, team, slack, True)[0]


def sketch_basis(cnp.ndarray a not None, cnp.ndarray right not None, Py_ssize_t rows, team,
                 double slack=0.0, double condition=1):
    """The Q of `tall_qr` for the product a right, where `a` has `rows` rows on all processes.

    `right` is preconditioned first, which is nearly free and mostly leaves one Cholesky pass.
    `condition` is what the product is expected to have.
    """
    found = sampled_factor(a, right, rows, slack, team)
    sketch = matmul(a, matmul(right, found[1]) if found else right)
    return qr_steps(sketch, team, slack, True, 1 if found else condition)[0]


def gram_r(cnp.ndarray product not None, double distortion, team):
    """From aᴴ a, R with ‖R v‖² = ‖a v‖² (1 ± distortion) for every v; None if there is none."""
    found = team.once(cholesky, product)
    limit = max(distortion / epsilon(kind_of(product)), WELL_CONDITIONED * len(product))
    return found[0] if found is not None and found[2] ** 2 <= limit else None


def deflate(cnp.ndarray basis not None, cnp.ndarray sketch not None, team):
    """sketch -= basis C in place, with C = basisᴴ sketch; return C. 4mlc flops."""
    coefficients = team.total(inner(basis, sketch))
    matmul(basis, coefficients, sketch, -1.0, 1.0)
    return coefficients


def extend_basis(cnp.ndarray basis, cnp.ndarray sketch not None, team, double slack=0.0):
    """Orthonormal columns, orthogonal to `basis`, that span the residual of `sketch`.

    The first j columns cover the first j of the sketch. `sketch` is overwritten, and `slack`
    is as for `tall_qr`.
    """
    if basis is None:
        return orthonormalized(sketch, team, slack)
    deflate(basis, sketch, team)
    block = orthonormalized(sketch, team, slack)
    for _ in range(2):
        removed = sum_squares(deflate(basis, block, team))
        if removed <= epsilon(kind_of(basis)):
            return block
        block = orthonormalized(block, team)
        if removed < SETTLED:
            return block
    # An exactly dependent sketch leaves nothing to orthogonalise; reflectors still complete it.
    whole = team.householder_qr(np.concatenate([basis, block], axis=1))[0]
    return np.ascontiguousarray(whole[:, basis.shape[1]:])


def tail_norms(cnp.ndarray squares not None, double rest):
    """out[j] = √(rest + Σ squares[j:]): what is left after keeping j directions."""
    squares = np.ascontiguousarray(squares, dtype=np.float64)
    cdef cnp.npy_intp j, count = squares.shape[0] + 1
    cdef cnp.ndarray out = cnp.PyArray_EMPTY(1, &count, cnp.NPY_DOUBLE, False)
    for j in range(count - 1, -1, -1):
        if j < count - 1:
            rest += max((<double*>squares.data)[j], 0.0)
        (<double*>out.data)[j] = sqrt(rest)
    return out
