"""How much of each entry of an operator may be round-off.

A small entry need not be a small part: the projector on the uniform state has norm 1, and entries
of 2**-d. So an entry is weighed by the 2-norm of the largest Kronecker product that it is part of.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._base.types import Array
from .operator import FLUSHED, TRACE, BlockMode

# This part of every entry is taken to be uncertain. It is far above eps, because a weak part of an
# operator carries the round-off of the strong parts that it was computed with.
LEAST_DOUBT = 1e-4


def _log_norms(mode: BlockMode) -> Array:
    """For each pair of channels, a bound on the 2-norm of the matrix between them."""
    a, j, i, b = mode.entries.T
    sizes, found = np.abs(mode.values), np.full((len(mode.before), len(mode.after)), -math.inf)
    pairs, places = np.unique(a * len(mode.after) + b, return_inverse=True)
    logs = np.zeros(len(pairs))
    for index in i, j:  # the largest sums of a row and of a column
        sums = np.zeros((len(pairs), index.max(initial=0) + 1))
        np.add.at(sums, (places, index), sizes)
        logs += np.log(sums.max(axis=1)) / 2
    found.flat[pairs] = logs
    return found


def log_weights(modes: Sequence[BlockMode]) -> list[Array]:
    """For each entry, the part of the operator's largest product that goes through it."""
    with np.errstate(divide="ignore"):
        norms, lefts = [_log_norms(mode) for mode in modes], [np.zeros(1)]
        sizes = [np.log(np.abs(mode.values)) for mode in modes]
    for between in norms:
        lefts.append((lefts[-1][:, None] + between).max(axis=0))
    top = lefts.pop()[0]
    right, found = np.array([-top if top > -math.inf else 0.0]), []
    for k in reversed(range(len(modes))):
        a, _, _, b = modes[k].entries.T
        found.append(lefts[k][a] + sizes[k] + right[b])
        right = (norms[k] + right).max(axis=1)
    return found[::-1]


def _largest_beside(mode: BlockMode) -> Array:
    """For each entry, the largest between the same two channels."""
    a, _, _, b = mode.entries.T
    tops = np.zeros((len(mode.before), len(mode.after)))
    np.maximum.at(tops, (a, b), np.abs(mode.values))
    return np.asarray(tops[a, b])


def doubts(modes: Sequence[BlockMode], eps: float, has_true_factors: bool) -> list[Array]:
    """A bound on the round-off in each entry.

    If `has_true_factors`, the matrices were given one by one, and none is round-off as a whole.
    """
    weights = log_weights(modes)
    # Round-off leaves entries of all sizes below its bound, so with no tiny one there is none.
    is_noisy = any(((-math.inf < w) & (w <= math.log(TRACE * eps))).any() for w in weights)
    found = []
    for mode, weight in zip(modes, weights, strict=True):
        sizes = np.abs(mode.values)
        noise = sizes * np.exp(np.minimum(math.log(FLUSHED * eps) - weight, math.log(FLUSHED)))
        if has_true_factors:  # the largest entry of a factor then always stands above its noise
            noise = np.minimum(noise, _largest_beside(mode) / 2)
        found.append(np.maximum(LEAST_DOUBT * sizes, noise * is_noisy))
    return found
