"""One sweep of TT-cross: sample fibres, fit a core, choose the next indices."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from .._base.types import Array
from .._contraction.canonical import times_left
from .._contraction.scaling import Scaled, absorb
from .._kernels.orthogonal import tall_qr
from .._kernels.products import matmul
from .._kernels.scale import column_squares, normalize, sum_squares
from .._kernels.team import SOLO
from .._kernels.truncate import trim
from .sampler import Sampler

# A rank that uses this part of the sampled columns may be held down by them. Its index set then
# triples, but grows by no more than this.
SATURATED, MOST_EXTRA = 0.85, 700
# Columns of the sketch that estimates how badly the pivots represent each row.
LEVERAGE_COLUMNS = 32


def choose_rows(candidates: Array, extra: int, rng: np.random.Generator) -> Array:
    """Rows that interpolate the columns well: LU pivots, and `extra` more drawn at random."""
    order, rank = np.arange(len(candidates)), candidates.shape[1]
    with warnings.catch_warnings(action="ignore"):  # a zero pivot does no harm: only L is used
        lower, swaps = scipy.linalg.lu_factor(candidates, check_finite=False)
    for j, swap in enumerate(swaps):
        order[[j, swap]] = order[[swap, j]]
    pivots, others = np.split(order, [rank])
    if extra >= len(others):
        return order
    # Mostly rows that the pivots represent badly, and some anywhere, in case of a surprise.
    mixing = rng.standard_normal((rank, LEVERAGE_COLUMNS)).astype(lower.dtype)
    mixing = scipy.linalg.solve_triangular(lower[:rank], mixing, lower=True, unit_diagonal=True)
    leverage = column_squares(matmul(lower[rank:], mixing).T) ** 2
    chance = leverage + 0.25 * leverage.mean() + 1e-300
    return np.append(pivots, rng.choice(others, extra, replace=False, p=chance / chance.sum()))


def interpolate(
    sampler: Sampler,
    shape: Sequence[int],
    suffixes: list[Array],
    widths: list[int],
    local: float,
    caps: list[int],
    rng: np.random.Generator,
) -> tuple[list[Array], float, list[Array], bool]:
    """One sweep: the cores, their log norm, the prefixes chosen, and whether ranks may be short.

    `widths` counts those of the `suffixes` that are likely to add to the rank.
    Unlike the classical cross, it takes more indices than ranks and fits by least squares.
    """
    prefixes, cores, saturated, exponent = [np.empty((1, 0), np.intp)], [], False, 0
    interface = np.ones((1, 1))  # the orthonormal left basis at the prefixes, over 2**exponent
    for k, size in enumerate(shape):
        values = sampler.fibres(prefixes[k], size, suffixes[k + 1])
        shift = normalize(values)
        q, r = tall_qr(interface.astype(values.dtype), SOLO)
        fitted = matmul(scipy.linalg.solve_triangular(r, q.T.conj()), values.reshape(len(q), -1))
        unfolding = fitted.reshape(len(r) * size, -1)
        if k == len(shape) - 1:
            cores.append(unfolding.reshape(len(r), size, 1))
            cores = [core.astype(values.dtype, copy=False) for core in cores]
            log_norm = Scaled(math.sqrt(sum_squares(unfolding)), shift - exponent).log()
            absorb(cores, shift - exponent, -1)
            break
        norm = math.sqrt(sum_squares(unfolding))
        basis = trim(unfolding, norm, local * norm, caps[k + 1], SOLO)[0]
        rank = basis.shape[1]
        cores.append(np.ascontiguousarray(basis).reshape(len(r), size, rank))
        room = min(caps[k + 1], math.prod(shape[k + 1 : k + 32]), len(unfolding) + 1)
        short = rank < room and rank > SATURATED * min(widths[k + 1], unfolding.shape[1]) - 2
        saturated |= short
        candidates = times_left(interface.astype(values.dtype), cores[-1]).reshape(-1, rank)
        extra = 4 + (min(2 * rank, MOST_EXTRA) if short else rank // 4)
        rows = choose_rows(candidates, extra, rng)
        prefixes.append(np.column_stack([prefixes[k][rows // size], rows % size]))
        interface = candidates[rows]
        exponent += normalize(interface)
    return cores, log_norm, prefixes, saturated
