# What the round-off of a Gram matrix does to a cut. Sizes are squared norms.
# Takes from matrix, scale.
#
# A Gram matrix whose diagonal is raised by its own round-off is an upper bound on the true one.
# It describes the true matrix plus a little noise along each index, in proportion to the size of
# that index. Noise inside the directions that a cut keeps does no harm. So the noise is counted
# after the cut: the part that was discarded, and the directions that were kept for noise alone.

# The discarded noise may be this part of the error that is allowed. More would show in the ranks.
cdef double SHARE_OF_NOISE = 0.125
NOISE_SHARE = SHARE_OF_NOISE
# This part of the kept directions may be noise.
cdef double SPURIOUS_SHARE = 0.02


cdef struct Noise:
    double whole, discarded
    Py_ssize_t kept, spurious  # the directions, and those of them that are mostly noise


cpdef double inflation(Py_ssize_t rank) noexcept nogil:
    """In eps, what a Gram matrix's diagonal gains so that round-off cannot make it too small.

    Independent errors in its entries have a spectral norm that grows like √rank.
    """
    return 4 + 2 * sqrt(<double>rank)


cdef double noise_of(double* left, double* right, Py_ssize_t rank, int kind) noexcept nogil:
    """How wrong Gram matrices can make a squared error, from their diagonals on both sides.

    That is the inflation, and round-off with the worst signs.
    """
    cdef double squares = 0, sizes = 0
    cdef Py_ssize_t b
    for b in range(rank):
        squares += left[b] * right[b]
        sizes += sqrt(left[b] * right[b])
    return epsilon(kind) * (inflation(rank) * squares + sizes * sizes)


cdef int count_noise(
    Scratch* scratch, Noise* noise, Matrix kept, double* squares, double* left, double* right,
    double units, Py_ssize_t bonds,
) except -1 nogil:
    """Add the noise of one cut, in the given `units`.

    Index b has the size left[b] · right[b], where `right` is the diagonal of the Gram matrix.
    Column b of `kept` is what the basis keeps of left[b]. Direction j has the size squares[j].
    The Gram matrix holds the noise of so many `bonds`, and each may have added as much again.
    """
    cdef double* rest = doubles(scratch, kept.cols)
    cdef double along, part, level = epsilon(kept.kind) * inflation(kept.cols)
    cdef Py_ssize_t j, b
    memcpy(rest, left, kept.cols * sizeof(double))
    for j in range(kept.rows):
        along = 0
        for b in range(kept.cols):
            part = square_at(kept, j, b)
            along, rest[b] = along + part * right[b], rest[b] - part
        noise.spurious += 2 * bonds * level * along > squares[j]
    for b in range(kept.cols):
        rest[b] = max(rest[b] - level * left[b], 0.0)  # less the round-off of those differences
    noise.kept += kept.rows
    noise.whole += units * noise_of(left, right, kept.cols, kept.kind)
    noise.discarded += units * noise_of(rest, right, kept.cols, kept.kind)
    return 0


cdef bint is_harmless(Noise* noise, double error, double spare) noexcept nogil:
    """Whether the noise has left the ranks as they would be without it.

    The cuts may have that `error`. The noise also makes the norm seem larger, by at most `spare`.
    """
    return (
        noise.discarded <= SHARE_OF_NOISE * error
        and noise.whole <= max(SHARE_OF_NOISE * error, spare)
        and noise.spurious <= SPURIOUS_SHARE * noise.kept
    )


cdef cnp.ndarray as_doubles(cnp.ndarray values, Py_ssize_t count):
    values = np.ascontiguousarray(values, "d")
    if cnp.PyArray_SIZE(values) != count:
        raise ValueError(f"expected {count} sizes, got {cnp.PyArray_SIZE(values)}")
    return values


def gram_noise(cnp.ndarray left not None, cnp.ndarray right not None, cnp.ndarray like not None):
    """`noise_of`, in the precision of `like`."""
    left = as_doubles(left, left.size)
    right = as_doubles(right, left.size)
    return noise_of(<double*>left.data, <double*>right.data, left.size, kind_of(like))


cdef class NoiseAccount:
    """The noise in all cuts of a sweep so far."""

    cdef Noise noise

    @property
    def whole(self):
        return self.noise.whole

    @property
    def discarded(self):
        return self.noise.discarded

    def add(self, cnp.ndarray kept not None, cnp.ndarray squares not None,
            cnp.ndarray left not None, cnp.ndarray right not None, double units,
            Py_ssize_t bonds):
        """Count one cut, as `count_noise` does."""
        cdef Matrix m = strided(kept)
        cdef Scratch scratch = Scratch(NULL, DOUBLE)
        squares = as_doubles(squares, m.rows)
        left, right = as_doubles(left, m.cols), as_doubles(right, m.cols)
        try:
            with nogil:
                count_noise(&scratch, &self.noise, m, <double*>squares.data, <double*>left.data,
                            <double*>right.data, units, bonds)
        finally:
            release(&scratch)

    def add_whole(self, double noise, Py_ssize_t rank):
        """Count one cut as if it had discarded all of its noise."""
        self.noise.whole += noise
        self.noise.discarded += noise
        self.noise.kept += rank

    def is_harmless(self, double error, double spare):
        return is_harmless(&self.noise, error, spare)
