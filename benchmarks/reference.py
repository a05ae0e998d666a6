"""Plain NumPy tensor trains: the test oracle and the benchmark baseline.

Nothing here uses krptt. A train is a list of (r, n, r') arrays. Everything goes through NumPy's
own BLAS and LAPACK, so that no second library's threads slow it down.
"""

import math
from functools import reduce

import numpy as np


def dense(cores):
    return reduce(lambda a, b: np.tensordot(a, b, 1), cores)[0, ..., 0]


def size(cores):
    return sum(core.size for core in cores)


def scaled(cores, factor):
    return [factor * cores[0], *cores[1:]]


def add(trains):
    """The formal sum: block-diagonal cores."""
    dtype = np.result_type(*{core.dtype for train in trains for core in train})
    cores = []
    for blocks in zip(*trains, strict=True):
        rows = np.cumsum([0, *(block.shape[0] for block in blocks)])
        cols = np.cumsum([0, *(block.shape[2] for block in blocks)])
        cores.append(np.zeros((rows[-1], blocks[0].shape[1], cols[-1]), dtype))
        for t, block in enumerate(blocks):
            cores[-1][rows[t] : rows[t + 1], :, cols[t] : cols[t + 1]] = block
    cores[0] = cores[0].sum(axis=0, keepdims=True)
    cores[-1] = cores[-1].sum(axis=2, keepdims=True)
    return cores


def _merge_ranks(core):
    return core.reshape(core.shape[0] * core.shape[1], core.shape[2], -1)


def apply(operator, cores):
    pairs = zip(operator, cores, strict=True)
    return [_merge_ranks(np.einsum("aijb,cjd->acibd", a, x, optimize=True)) for a, x in pairs]


def hadamard(first, second):
    pairs = zip(first, second, strict=True)
    return [_merge_ranks(np.einsum("aib,cid->acibd", x, y)) for x, y in pairs]


def vdot(first, second):
    carry = np.ones((1, 1))
    for x, y in zip(first, second, strict=True):
        carry = x.reshape(-1, x.shape[2]).conj().T @ _left(carry, y).reshape(-1, y.shape[2])
    return carry[0, 0]


def _left(matrix, core):
    return (matrix @ core.reshape(len(core), -1)).reshape(len(matrix), core.shape[1], -1)


def _right(core, matrix):
    return (core.reshape(-1, core.shape[2]) @ matrix).reshape(*core.shape[:2], -1)


def log_norm(*trains):
    """The logarithm of the norm of a sum, by a QR sweep with a running scale for each term."""
    wide = np.result_type(np.float64, *{core.dtype for train in trains for core in train})
    factors, exponents = [np.ones((1, 1), wide)] * len(trains), np.zeros(len(trains), int)
    for blocks in reversed(list(zip(*trains, strict=True))):
        parts = [_right(block, factor) for block, factor in zip(blocks, factors, strict=True)]
        shifts = [math.frexp(np.abs(part).max())[1] for part in parts]
        exponents += shifts
        rows = [p.reshape(len(p), -1) * 2.0**-s for p, s in zip(parts, shifts, strict=True)]
        triangle = np.linalg.qr(np.concatenate(rows).T, mode="r").T
        factors = np.split(triangle, np.cumsum([len(part) for part in parts])[:-1])
    top = max((e for e, f in zip(exponents, factors, strict=True) if f.any()), default=0)
    weights = np.exp2(np.minimum(exponents - top, 0))
    value = np.linalg.norm(weights @ np.concatenate(factors))
    return math.log(value) + top * math.log(2) if value else -math.inf


def norm(*trains):
    return math.exp(log_norm(*trains))


def relative_error(exact, approximation, exact_log_norm=None):
    if exact_log_norm is None:
        exact_log_norm = log_norm(exact)
    return math.exp(log_norm(exact, scaled(approximation, -1)) - exact_log_norm)


def _rank(values, threshold, cap):
    tails = np.sqrt(np.cumsum(values[::-1] ** 2))[::-1]
    return min(max(1, int(np.sum(tails > threshold))), cap or len(values))


def _mirror(cores):
    return [core.transpose(2, 1, 0) for core in reversed(cores)]


def _truncate(cores, threshold, max_rank):
    """The left-to-right SVD pass over a right-orthonormal train."""
    cores = list(cores)
    for k in range(len(cores) - 1):
        q, r = np.linalg.qr(cores[k].reshape(-1, cores[k].shape[2]))
        u, values, vh = np.linalg.svd(r, full_matrices=False)
        rank = _rank(values, threshold, max_rank)
        cores[k] = (q @ u[:, :rank]).reshape(*cores[k].shape[:2], rank)
        cores[k + 1] = _left(values[:rank, None] * vh[:rank], cores[k + 1])
    return cores


def round_classical(cores, rtol=0.0, max_rank=None):
    """Oseledets (2011): orthogonalise, then truncate with an even split of the tolerance."""
    cores = list(cores)
    for k in range(len(cores) - 1, 0, -1):
        q, r = np.linalg.qr(cores[k].reshape(len(cores[k]), -1).T)
        cores[k] = q.T.reshape(-1, *cores[k].shape[1:])
        cores[k - 1] = _right(cores[k - 1], r.T)
    threshold = rtol * np.linalg.norm(cores[0]) / math.sqrt(max(len(cores) - 1, 1))
    return _truncate(cores, threshold, max_rank)


def _cut_below(cores, threshold):
    """A right-orthonormal train without the singular values below a threshold, and its loss."""
    cores, lost = list(cores), 0.0
    for k in range(len(cores) - 1):
        u, values, vh = np.linalg.svd(cores[k].reshape(-1, cores[k].shape[2]), full_matrices=False)
        rank = max(1, int(np.sum(values >= threshold)))
        cores[k] = u[:, :rank].reshape(*cores[k].shape[:2], rank)
        cores[k + 1] = _left(values[:rank, None] * vh[:rank], cores[k + 1])
        lost = math.hypot(lost, *values[rank:])
    return cores, lost


def cut_below(cores, threshold):
    """Without the singular values below this part of the norm, from the right."""
    cores = _mirror(round_classical(cores))
    return _mirror(_cut_below(cores, threshold * np.linalg.norm(cores[0]))[0])


def round_one_threshold(cores, rtol):
    """The same threshold on the singular values of every bond: the largest that meets rtol."""
    cores = _mirror(round_classical(_mirror(cores), rtol / 1000))
    allowed = 0.999 * rtol * np.linalg.norm(cores[0])
    low, high = allowed / math.sqrt(sum(map(len, cores))), allowed
    for _ in range(12):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if _cut_below(cores, middle)[1] <= allowed else (low, middle)
    return _cut_below(cores, low)[0]


def contractions(trains, columns, rng, stop=1):
    """Khatri-Rao partial contractions of each term at the bonds from `stop` on, stacked."""
    rights, found = [np.ones((1, columns))] * len(trains), {}
    for k in range(len(trains[0]) - 1, stop - 1, -1):
        omega = rng.standard_normal((trains[0][k].shape[1], 1, columns))
        rights = [
            train[k].reshape(len(train[k]), -1) @ (omega * right).reshape(-1, columns)
            for train, right in zip(trains, rights, strict=True)
        ]
        found[k] = np.concatenate(rights)
    return found


def _push(carry, trains, k):
    splits = np.cumsum([len(train[k]) for train in trains])[:-1]
    pairs = zip(np.split(carry, splits, axis=1), trains, strict=True)
    parts = [_left(block, train[k]) for block, train in pairs]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)


def _sweep(trains, find_basis):
    cores, carry = [], np.ones((1, len(trains)))
    for k in range(len(trains[0]) - 1):
        core = _push(carry, trains, k)
        unfolding = core.reshape(-1, core.shape[2])
        basis = find_basis(k + 1, unfolding)
        cores.append(basis.reshape(*core.shape[:2], -1))
        carry = basis.conj().T @ unfolding
    return [*cores, _push(carry, trains, -1).sum(axis=2, keepdims=True)]


def round_krp_fixed(trains, rank, rng):
    """The paper's fixed-rank algorithm, on a sum of trains."""
    right = contractions(trains, rank, rng)
    return _sweep(trains, lambda k, z: np.linalg.qr(z @ right[k][:, : min(z.shape)])[0])


def round_krp(trains, rtol, rng, f_init=0.1, f_inc=0.05, compress=True):
    """The paper's adaptive algorithm, on a sum of trains."""
    ndim = len(trains[0])
    largest = [max(len(train[k]) for train in trains) for k in range(ndim)]
    fraction = f_init if len(trains) == 1 else 1.0
    columns = math.ceil(fraction * max(largest))
    right = contractions(trains, columns, rng)
    first_core = np.hstack([train[0][0] for train in trains])
    estimate = np.linalg.norm(first_core @ right[1]) / math.sqrt(columns)
    threshold = rtol * estimate / math.sqrt(ndim - 1)

    def sketch(k, unfolding, start, stop):
        if stop > right[k].shape[1]:
            for j, block in contractions(trains, stop - right[k].shape[1], rng, k).items():
                right[j] = np.hstack([right[j], block])
        return unfolding @ right[k][:, start:stop]

    def find_basis(k, unfolding):
        full = min(unfolding.shape)
        first, step = math.ceil(fraction * min(full, largest[k])), math.ceil(f_inc * full)
        basis = np.linalg.qr(sketch(k, unfolding, 0, first))[0]
        while (rank := basis.shape[1]) < full:
            residual = sketch(k, unfolding, rank, rank + step)
            residual -= basis @ (basis.conj().T @ residual)
            if np.linalg.norm(residual) <= threshold * math.sqrt(step):
                break
            block = np.linalg.qr(residual[:, : full - rank])[0]
            block = np.linalg.qr(block - basis @ (basis.conj().T @ block))[0]
            basis = np.hstack([basis, block])
        return basis

    cores = _sweep(trains, find_basis)
    return _mirror(_truncate(_mirror(cores), threshold, None)) if compress else cores


def gmres(apply_operator, precondition, b, rtol, round_sum, maxiter=60):
    """The paper's TT-GMRES: sums are rounded at rtol over the relative residual.

    It stops on the recurrence's estimate of the residual.

    `apply_operator` returns the terms of a sum; `round_sum(terms, rtol)` is the rounding.
    """
    beta = norm(b)
    basis, hessenberg = [scaled(b, 1 / beta)], np.zeros((maxiter + 1, maxiter))
    residual = 1.0
    for j in range(maxiter):
        # Without the limit, the last vectors would be rounded to nothing and the solve would stall.
        relaxed = min(rtol / residual, 1e-2)
        w = round_sum(apply_operator(precondition(basis[j])), relaxed)
        hessenberg[: j + 1, j] = [vdot(v, w) for v in basis]
        w = round_sum([w, *map(scaled, basis, -hessenberg[:, j])], relaxed)
        hessenberg[j + 1, j] = math.sqrt(vdot(w, w))
        basis.append(scaled(w, 1 / hessenberg[j + 1, j]))
        target, square = beta * np.eye(j + 2)[0], hessenberg[: j + 2, : j + 1]
        weights = np.linalg.lstsq(square, target, rcond=None)[0]
        residual = np.linalg.norm(square @ weights - target) / beta
        if residual <= rtol:
            break
    return precondition(round_sum(list(map(scaled, basis, weights)), rtol)), j + 1
