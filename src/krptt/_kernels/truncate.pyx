"""The one truncation rule: the smallest rank whose Frobenius error meets a threshold."""

cimport numpy as cnp
from libc.math cimport sqrt

from krptt._kernels.blas cimport epsilon, kind_of
from krptt._kernels.products cimport combine, gram
from krptt._kernels.scale cimport sum_squares

import numpy as np

from krptt._kernels.factor import cholesky, eigh, svd
from krptt._kernels.orthogonal import MAX_GROWTH, tail_norms, tall_qr

cnp.import_array()

# A Gram matrix is trusted for squared norms above this many eps·‖a‖². Its round-off is then at
# most about 1e-5 of anything that is compared.
cdef double RESOLUTION = 4e5
# Eigenvectors of a Gram matrix leak eps·σ₁²/σ into the error, for the last kept σ. They are used
# only if the leak is this many times below the error, or within this factor of eps·σ₁.
cdef double LEAK = 30.0


cdef Py_ssize_t rank_for(cnp.ndarray tails, double threshold, Py_ssize_t cap):
    cdef Py_ssize_t rank = 1
    while rank < min(cap, tails.shape[0] - 1) and (<double*>tails.data)[rank] > threshold:
        rank += 1
    return rank


cdef from_gram(cnp.ndarray a, product, double norm, double threshold, Py_ssize_t cap, team):
    """``(values, vectors, rank, error, tails)`` from aᴴ a, or None if it cannot resolve the cut."""
    cdef double eps = epsilon(kind_of(a)), resolved = sqrt(RESOLUTION * eps) * norm
    found = team.once(eigh, product)
    if found is None:
        return None
    squares, vectors = found
    # The slack covers the round-off in the eigenvalues.
    tails = tail_norms(squares, eps * norm * norm * sqrt(a.shape[1]))
    cdef Py_ssize_t rank = rank_for(tails, threshold, cap)
    cdef double first = sqrt(squares[0]), last = sqrt(max(squares[rank - 1], 0.0))
    cdef double error = tails[rank] if rank < a.shape[1] else 0.0
    if threshold < resolved and last < resolved:
        return None
    if rank < a.shape[1] and error < resolved:
        error = sqrt(team.total(sum_squares(combine(a, vectors[:, rank:]))))
        if first > LEAK * last and error * last < LEAK * eps * first * first:
            return None
    return np.sqrt(squares[:rank]), vectors, rank, error, tails


cdef decompose(cnp.ndarray a, double norm, double threshold, Py_ssize_t cap, team):
    """As `from_gram`, by the cheapest safe route; ``(R, R⁻¹)`` if nothing can be cut."""
    cdef double eps = epsilon(kind_of(a))
    cdef Py_ssize_t rank, rows = a.shape[0], cols = a.shape[1]
    reduced = None
    if norm > 0 and (team.size > 1 or rows >= cols):
        product = team.total(gram(a))
        found = team.once(cholesky, product)
        if found is not None and RESOLUTION * eps * found[2] ** 2 <= 1:
            reduced, inverse, _, growth = found
            # 1 / ‖R⁻¹‖ bounds the smallest singular value from below.
            if cap >= cols and growth <= MAX_GROWTH and threshold**2 * sum_squares(inverse) < 1:
                return reduced, inverse
        if cap < cols or threshold >= sqrt(RESOLUTION * eps) * norm:
            found = from_gram(a, product, norm, threshold, cap, team)
            if found is not None:
                return found
    if reduced is None:
        reduced = a if team.size == 1 and rows <= cols else team.householder_r(a)
    values, vectors = team.once(svd, reduced)
    tails = tail_norms(values * values, 0.0)
    rank = rank_for(tails, threshold, cap)
    return values[:rank], vectors, rank, tails[rank], tails


def truncate(cnp.ndarray a not None, double norm, double threshold, Py_ssize_t cap, team):
    """``(left, right, error, tails)`` with ‖a − left right‖ = error, for `a` of norm `norm`.

    The rank is the smallest with error ≤ threshold, but at least 1 and at most `cap`. `left` is
    stored in the order of `a` and is orthonormal enough to measure later errors with. tails[j]
    is the error at rank j; it is None if every rank below the full one exceeds the threshold.
    """
    found = decompose(a, norm, threshold, cap, team)
    if len(found) == 2:
        return combine(a, found[1]), found[0], 0.0, None
    values, vectors, rank, error, tails = found
    values = np.where(values > 0, values, 1.0).astype(a.real.dtype)
    vectors = vectors[:, :rank]
    return combine(a, vectors / values), (vectors * values).T.conj(), float(error), tails


def dominant_basis(cnp.ndarray a not None, double norm, double threshold, Py_ssize_t cap, team):
    """``(Q, error)``: orthonormal Q with ‖a − Q Qᴴ a‖ = error, by the rule of `truncate`."""
    if team.size == 1 and a.shape[0] <= a.shape[1]:
        found = decompose(a.T, norm, threshold, cap, team)
        if len(found) == 2:
            return np.eye(a.shape[0], dtype=a.dtype), 0.0
        return np.ascontiguousarray(found[1][:, :found[2]].conj()), float(found[3])
    left, _, error, _ = truncate(a, norm, threshold, cap, team)
    return tall_qr(left, team)[0], error
