"""Places where a function may hide a feature: its peaks, its jumps, and their neighbours."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._base.types import Array
from .._sampling.interpolation import HINTS
from .sampler import IndexSampler

# An ascent along single modes has nearly always ended after so many rounds.
ASCENTS = 4
# The values that the search for peaks tries per mode.
MOST_VALUES = 64
# The search for jumps starts from so many uniform samples.
JUMP_SAMPLES = 2500


def neighbours(indices: Array, shape: Sequence[int], rng: np.random.Generator) -> Array:
    """Indices near the given ones, where f may go on although the train has stopped."""
    count, ndim = indices.shape
    modes: Array = rng.integers(0, ndim, int(count))
    each, changed, sizes = np.arange(count), indices.copy(), np.array(shape)
    changed[each, modes] = rng.integers(sizes[modes])
    # The start of one with the end of another; and the next or last entry in C order beyond a mode.
    is_behind = np.arange(ndim) > modes[:, None]
    crossed = np.where(is_behind, indices[rng.permutation(count)], indices)
    up = rng.random(int(count)) < 0.5
    carried = np.where(is_behind, np.where(up[:, None], 0, sizes - 1), indices)
    carried[each, modes] = (carried[each, modes] + np.where(up, 1, -1)) % sizes[modes]
    # Two modes that trade their values keep what a conservation law needs. One holds a rare value.
    is_unusual = indices != np.median(indices, axis=1, keepdims=True).round()
    others = (is_unusual + rng.random(indices.shape)).argmax(axis=1)
    traded = indices.copy()
    traded[each, modes], traded[each, others] = indices[each, others], indices[each, modes]
    return np.concatenate([changed, crossed, carried, traded % sizes])


def peaks(sampler: IndexSampler, starts: Array, rng: np.random.Generator) -> Array:
    """The local maxima of |f| that ascent along one mode at a time finds, largest first."""
    points, heights = starts, np.abs(sampler.probe(starts))
    for _ in range(ASCENTS):
        before = heights
        for k, size in enumerate(sampler.shape):
            values = np.tile(np.arange(size), (len(points), 1))
            if size > MOST_VALUES:  # near the present index on every scale, and anywhere
                steps = np.geomspace(1, size, MOST_VALUES // 3).astype(np.intp)
                anywhere = rng.integers(size, size=(len(points), len(steps)))
                values = (
                    np.hstack([points[:, [k]] + steps, points[:, [k]] - steps, anywhere]) % size
                )
            trials = points[:, None].repeat(values.shape[1], axis=1)
            trials[:, :, k] = values
            found = np.abs(sampler.probe(trials.reshape(-1, len(sampler.shape)))).reshape(
                values.shape
            )
            best = trials[np.arange(len(points)), found.argmax(axis=1)]
            points = np.where((found.max(axis=1) > heights)[:, None], best, points)
            heights = np.maximum(heights, found.max(axis=1))
        if (heights == before).all():
            break
    points, first = np.unique(points[heights > 0], axis=0, return_index=True)
    return points[np.argsort(-heights[heights > 0][first], kind="stable")]


def jumps(sampler: IndexSampler, indices: Array, way: int) -> Array:
    """The entries on both sides of f's largest jumps, as a function of the flat index.

    A train may put a jump a little aside, where no random sample falls. Bisection between the
    given entries finds its place. `way` is 1 for C order and -1 for Fortran's.
    """
    sizes = np.array(sampler.shape[::way])
    sizes[np.log2(sizes).cumsum() > 61] = 1  # finer digits would overflow, and weigh nothing
    strides = np.cumprod(sizes[::-1])[::-1] // sizes

    def unravelled(flat: Array) -> Array:
        return np.asarray(flat[:, None] // strides % sizes)[:, ::way]

    flat = np.unique([0, *(indices[:, ::way] % sizes * strides).sum(axis=1), sizes.prod() - 1])
    values = sampler.probe(unravelled(flat)) / 2
    chosen = np.argsort(-np.abs(np.diff(values)))[: 2 * HINTS]
    low, high, below, above = flat[chosen], flat[chosen + 1], values[chosen], values[chosen + 1]
    heights = np.abs(above - below)
    while (high - low > 1).any():
        middle = (low + high) // 2
        value = sampler.probe(unravelled(middle)) / 2
        is_before = np.abs(value - below) > np.abs(above - value)
        low, below = np.where(is_before, low, middle), np.where(is_before, below, value)
        high, above = np.where(is_before, middle, high), np.where(is_before, value, above)
    # Across a jump the difference stays, while that of a function that is merely steep shrinks.
    stays = np.abs(np.abs(above - below) - heights) < heights / 2
    return unravelled(np.concatenate([low[stays], high[stays]]))


def explore(sampler: IndexSampler, known: Array, uniform: Array, rng: np.random.Generator) -> Array:
    """Indices to start from: the peaks and jumps that `known` and uniform samples lead to."""
    order = np.argsort(-np.abs(sampler.entries(uniform)))
    # The largest samples may all lie on one hill, so some climbers start lower.
    chosen = order[np.unique(np.geomspace(1, len(order), 8 * HINTS).astype(int) - 1)]
    found = peaks(sampler, np.concatenate([known[: 6 * HINTS], uniform[chosen]]), rng)
    edges = [jumps(sampler, uniform[:JUMP_SAMPLES], way) for way in (1, -1)]
    return np.concatenate([found[: 2 * HINTS], uniform[order[:HINTS]], *edges])
