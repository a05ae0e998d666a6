"""Random indices whose probabilities are a train's entries, or their squares."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._base.hardware import BATCH
from ..._base.types import Array
from ..._kernels.native import column_squares, matmul, normalize, through_slices
from ..cores.canonical import times_left, times_right
from ..terms.products import blocks_of


def by_weights(weights: Array, rng: np.random.Generator) -> Array:
    """One column for each row."""
    totals = weights.cumsum(axis=1, dtype=float)
    return np.asarray((totals < totals[:, -1:] * (1 - rng.random((len(totals), 1)))).sum(axis=1))


def picked(options: Array, rest: Array | None, rng: np.random.Generator) -> Array:
    """For each row of (c, n, r) a slice, by its squared norm after `rest`."""
    flat = options.reshape(-1, options.shape[2])
    weights = column_squares((flat if rest is None else matmul(flat, rest)).T)
    return by_weights(weights.reshape(len(options), -1), rng)


def _by_rejection(rows: Array, core: Array, rng: np.random.Generator) -> Array:
    """A slice for each unit row. It is proposed by its norm, and kept once in r tries."""
    squares = column_squares(core.swapaxes(0, 1).reshape(core.shape[1], -1).T)
    picks, waiting = np.empty(len(rows), np.intp), np.arange(len(rows))
    while len(waiting):
        picks[waiting] = tried = rng.choice(len(squares), len(waiting), p=squares / squares.sum())
        kept = column_squares(through_slices(rows[waiting], core, tried).T) / squares[tried]
        waiting = waiting[rng.random(len(waiting)) >= kept]
    return picks


def from_squares(cores: Sequence[Array], count: int, rng: np.random.Generator) -> Array:
    """With probability |x|² / ‖x‖², for a nonzero train that is orthonormal from the right."""
    indices, rows = np.empty((count, len(cores)), np.intp), np.ones((count, 1), cores[0].dtype)
    for k, core in enumerate(cores):
        if core.shape[1] > 16 * len(core):  # a try costs about as much as that many slices
            indices[:, k] = _by_rejection(rows, core, rng)
        else:
            for some in blocks_of(count, max(1, BATCH // core[0].size)):
                indices[some, k] = picked(times_left(rows[some], core), None, rng)
        rows = through_slices(rows, core, indices[:, k])
        rows /= np.sqrt(column_squares(rows.T))[:, None]
    return indices


def from_values(cores: Sequence[Array], count: int, rng: np.random.Generator) -> Array:
    """Indices with probability x / Σ x, for a real, balanced train."""
    marginals, rest = [], np.ones((1, 1), cores[0].dtype)
    for k in reversed(range(len(cores))):
        marginals.append(times_right(cores[k], rest)[:, :, 0])
        rest = marginals[-1].sum(axis=1, keepdims=True)
        normalize(rest)
    if not rest.item() > 0:
        raise ValueError("x must have a positive sum to be sampled with squared=False")
    indices, rows = np.empty((count, len(cores)), np.intp), np.ones((count, 1), rest.dtype)
    for k, marginal in enumerate(marginals[::-1]):
        for some in blocks_of(count, max(1, BATCH // marginal.shape[1])):
            weights = matmul(rows[some], marginal)
            # Rounding leaves a density slightly negative where it is nearly zero.
            negative = np.minimum(weights, 0).sum(axis=1) / np.abs(weights).sum(axis=1)
            if negative.mean() < -0.01:
                raise ValueError(
                    "x has negative entries, so it cannot be sampled with squared=False"
                )
            indices[some, k] = by_weights(np.maximum(weights, 0), rng)
        rows = through_slices(rows, cores[k], indices[:, k])
        rows /= np.sqrt(column_squares(rows.T))[:, None]
    return indices
