# Inner products of trains in twice the working precision (Ogita, Rump and Oishi, SIAM J. Sci.
# Comput. 26, 2005), so that a squared norm keeps its digits where the terms cancel.
# Takes from matrix, parallel, chain.

cdef struct Pair:  # the number high + low
    double high, low


cdef inline void add_product(Pair* total, Pair x, double y) noexcept nogil:
    cdef double product = x.high * y
    cdef double high = total.high + product
    cdef double taken = high - total.high
    cdef double low = total.low + ((total.high - (high - taken)) + (product - taken))
    low += fma(x.high, y, -product) + x.low * y
    total.high = high + low
    total.low = low - (total.high - high)


cdef inline void add_entry(
    Pair* total, Pair* x, double* y, bint is_complex, double sign
) noexcept nogil:
    """total += x y, with y conjugated if `sign` is −1."""
    add_product(total, x[0], y[0])
    if is_complex:
        add_product(total, x[1], -sign * y[1])
        add_product(total + 1, x[0], sign * y[1])
        add_product(total + 1, x[1], y[0])


cdef void zip_pairs(Core* bra, Core* ket, Py_ssize_t ndim, Pair* closed, Pair* half) noexcept nogil:
    """From the right. The product ends in `closed`."""
    cdef Py_ssize_t k, a, b, c, i, reals = reals_per_item(bra.kind)
    cdef double* values
    closed[0], closed[1] = Pair(1, 0), Pair(0, 0)
    for k in range(ndim - 1, -1, -1):
        # half[c, a] = Σ ket[c, b] closed[a, b], where c runs over the rows of the unfolding.
        values = <double*>ket[k].data
        memset(half, 0, ket[k].left * ket[k].size * bra[k].right * reals * sizeof(Pair))
        for c in range(ket[k].left * ket[k].size):
            for a in range(bra[k].right):
                for b in range(ket[k].right):
                    add_entry(half + (c * bra[k].right + a) * reals,
                              closed + (a * ket[k].right + b) * reals,
                              values + (c * ket[k].right + b) * reals, reals > 1, 1)
        values, c = <double*>bra[k].data, bra[k].size * bra[k].right
        memset(closed, 0, bra[k].left * ket[k].left * reals * sizeof(Pair))
        for a in range(bra[k].left):
            for b in range(ket[k].left):
                for i in range(c):
                    add_entry(closed + (a * ket[k].left + b) * reals, half + (b * c + i) * reals,
                              values + (a * c + i) * reals, reals > 1, -1)


def compensated_square(list trains not None):
    """The squared norm of a sum, to eps² of its terms', whose parts on the right are near 1."""
    cdef Scratch scratch = Scratch(NULL, DOUBLE)
    cdef Py_ssize_t s, t, k, rank = 1, size = 1, count = len(trains), ndim = len(trains[0])
    cdef Pair row, total = Pair(0, 0)
    cdef Core** cores
    cdef Pair* closed
    cdef double* work
    cdef double unchecked = 0
    try:
        cores, work = <Core**>doubles(&scratch, count), doubles(&scratch, count)
        for t in range(count):
            cores[t], work[t] = read_cores(&scratch, trains[t]), 0
            if len(trains[t]) != ndim or cores[t].kind != cores[0].kind | DOUBLE:
                raise ValueError("the trains must have one length and dtype, in double precision")
            for k in range(ndim):
                if cores[t][k].size != cores[0][k].size:
                    raise ValueError("the trains must have one shape")
                rank, size = max(rank, cores[t][k].right), max(size, cores[t][k].size)
                work[t] += work_of(cores[t][k].left * size, cores[t][k].right, 100, scratch.kind)
        closed = <Pair*>doubles(&scratch, 4 * rank * rank * (size + 1))
        with nogil:
            for s in range(count):
                row = Pair(0, 0)  # by rows, the partial sums and their errors stay small
                for t in range(s + 1):
                    check_signals(&unchecked, work[s] + work[t])
                    zip_pairs(cores[s], cores[t], ndim, closed, closed + 2 * rank * rank)
                    add_product(&row, closed[0], 1 + (t < s))
                add_product(&total, row, 1)
        return total.high + total.low
    finally:
        release(&scratch)
