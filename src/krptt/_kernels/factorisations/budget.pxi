# How a tolerance is split over the bonds of a sweep. Sizes are squared norms.
# Takes `Scratch` from matrix.pxi.
#
# A result is smallest when a direction costs the same error per parameter at every bond. For
# spectra of one shape, each bond then gets a share in proportion to the parameters on its two
# sides. Those are forecast from bounds on the ranks, and what one bond leaves goes to the rest.

# Without a first sweep to tell the ranks, they are expected to grow this much beyond the highest
# so far.
cdef double EXPECTED_GROWTH = 2
# A forecast can be wrong, so this part of the tolerance is split evenly.
cdef double EVEN_PART = 0.2
# Whatever one bond takes beyond its share, the later ones keep this part of theirs.
cdef double RESERVE = 0.5
# A share is worth a fall of the rank by the factor exp(STEEP). Usual spectra give less.
cdef double STEEP = 0.2


cdef struct Shares:
    double left, even  # `even` is the classical threshold
    double overrun  # what caps have cost beyond their shares; it is not taken from `left`
    Py_ssize_t ndim, bond  # the next to be cut
    double* bounds  # on the d + 1 ranks
    double* sizes
    double* caps
    double level  # no rank is forecast above it
    double* ahead  # the weights of all bonds from each on
    Py_ssize_t last_capped  # the last bond whose cap may bind
    # For the next bond. It may go up to `limit` where that lowers its rank steeply.
    double threshold, limit


cdef Py_ssize_t steepest(
    double* tails, Py_ssize_t rank, double threshold, double limit
) noexcept nogil:
    """`rank`, or a lower one within `limit` that is worth its error, as below a noise floor."""
    cdef Py_ssize_t j, best = rank
    cdef double price = threshold / STEEP, least = tails[rank] + price * log(<double>rank), cost
    for j in range(rank - 1, 0, -1):
        if tails[j] > limit:
            break
        cost = tails[j] + price * log(<double>j)
        if cost < least:
            best, least = j, cost
    return best


cdef void forecast(Shares* s) noexcept nogil:
    cdef Py_ssize_t k
    cdef double rank
    s.ahead[s.ndim], s.last_capped = 0, 0
    for k in range(s.ndim - 1, s.bond - 1, -1):
        rank = min(s.bounds[k], s.level)
        s.ahead[k] = s.ahead[k + 1] + rank * (
            min(s.bounds[k - 1], s.level) * s.sizes[k - 1]
            + min(s.bounds[k + 1], s.level) * s.sizes[k]
        )
        if rank > s.caps[k] and not s.last_capped:
            s.last_capped = k


cdef void allot(Shares* s, double least, double aside) noexcept nogil:
    """Set `threshold` and `limit`. Each bond needs `least`, and `aside` must be left in the end."""
    cdef Py_ssize_t bonds = s.ndim - s.bond
    cdef double left = max(s.left - aside - bonds * least, 0.0)
    cdef double part = 1 - s.ahead[s.bond + 1] / s.ahead[s.bond]
    if s.overrun or s.bond <= s.last_capped:
        # What a cap costs cannot be planned, so stay near the classical rule.
        s.threshold = s.limit = least + max(
            max(left - s.overrun, 0.0) / bonds,
            min(s.even - least, left - RESERVE * s.even * (bonds - 1)),
        )
    else:
        part = (1 - EVEN_PART) * part + EVEN_PART / bonds
        s.threshold, s.limit = least + left * part, least + left * (1 - RESERVE * (1 - part))


cdef void spend(Shares* s, double error, Py_ssize_t rank) noexcept nogil:
    cdef double forced = max(error - s.limit, 0.0) if rank >= s.caps[s.bond] else 0.0
    s.left, s.overrun = max(s.left - error + forced, 0.0), s.overrun + forced
    s.bond += 1
    if EXPECTED_GROWTH * rank > s.level:
        s.level = EXPECTED_GROWTH * rank
        forecast(s)


cdef int reserve_shares(Scratch* scratch, Shares* s, Py_ssize_t ndim) except -1 nogil:
    """The caller fills in `bounds`, `sizes` and `caps`, and then calls `open_shares`."""
    s.ndim, s.bond, s.bounds = ndim, 1, doubles(scratch, 4 * (ndim + 1))
    s.sizes, s.caps = s.bounds + (ndim + 1), s.bounds + 2 * (ndim + 1)
    s.ahead = s.bounds + 3 * (ndim + 1)
    return 0


cdef void open_shares(Shares* s, double total, double even, double level) noexcept nogil:
    cdef Py_ssize_t k
    s.left, s.even, s.level, s.limit = max(total, 0.0), even, level, 0
    s.overrun = 0
    for k in range(1, s.ndim):
        s.bounds[k] = min(s.bounds[k], s.bounds[k - 1] * s.sizes[k - 1])
    for k in range(s.ndim - 1, 0, -1):
        s.bounds[k] = min(s.bounds[k], s.bounds[k + 1] * s.sizes[k])
    forecast(s)


cdef class Budget:
    """The error `total` of a sweep from the left, split over its bonds. Sizes here are norms.

    `ranks` bound those of the result. With `highest`, the highest rank before the sweep's first
    bond, they may be far too high; without it they are a forecast. `even` is the classical
    threshold, and `spent` what earlier bonds have taken of the total.

    A bond's share is in proportion to the parameters on its two sides, and what it leaves goes to
    the rest. It may take more where that lowers its rank steeply. Near a cap the split stays even.
    """

    cdef Scratch scratch
    cdef Shares shares

    def __cinit__(self, double total, double even, ranks, sizes, caps, highest=None,
                  double spent=0.0):
        cdef Py_ssize_t k, ndim = len(sizes)
        self.scratch = Scratch(NULL, DOUBLE)
        if not len(ranks) == len(caps) == ndim + 1 or min(ranks) < 1:
            raise ValueError("expected a positive rank and a cap for each bond")
        reserve_shares(&self.scratch, &self.shares, ndim)
        for k in range(ndim + 1):
            self.shares.bounds[k], self.shares.caps[k] = ranks[k], caps[k]
            self.shares.sizes[k] = sizes[k] if k < ndim else 1
        open_shares(&self.shares, total * total - spent * spent, even * even,
                    INFINITY if highest is None else EXPECTED_GROWTH * highest)

    def __dealloc__(self):
        release(&self.scratch)

    @property
    def left(self):
        return sqrt(self.shares.left)

    def allowed(self, double least=0.0, double aside=0.0):
        """The threshold and the limit of the next bond, as for `allot`."""
        if self.shares.bond >= self.shares.ndim:
            raise IndexError("no bond is left")
        allot(&self.shares, least * least, aside * aside)
        return sqrt(self.shares.threshold), sqrt(self.shares.limit)

    def spend(self, double error, Py_ssize_t rank):
        if self.shares.bond >= self.shares.ndim:
            raise IndexError("no bond is left")
        spend(&self.shares, error * error, rank)
