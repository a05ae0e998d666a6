"""Evidence on how well a train fits f, and indices at which it does not."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base.types import Array, DType
from .._contraction.bounds import log_of
from .._contraction.canonical import times_left
from .._kernels.products import inner, matmul
from .._kernels.scale import column_squares, normalize, sum_squares
from .._tensors.train import TensorTrain
from .sampler import Sampler

# Fresh entries per check: drawn uniformly, and from |x|².
UNIFORM, WEIGHTED = 10000, 1000
# The worst entries of each kind of check that the next sweep takes up.
HINTS = 4
# Multiply-adds that the comparison with earlier samples may take.
RECALL_WORK = 2e9
# Starts of the search for peaks, the values that it tries per mode, and its passes over the modes.
CLIMBERS, MOST_VALUES, PASSES = 24, 64, 4
# Jumps that are located, in each order of the modes.
JUMPS = 8
# Numbers that `draw` holds at a time.
CHUNK = 1 << 22


class Candidate(NamedTuple):
    """The result of a sweep, with its modes in that sweep's order."""

    train: TensorTrain  # orthonormal from the left
    is_mirrored: bool
    log_norm: float

    def entries(self, indices: Array) -> Array:
        return self.train.entries(indices[:, ::-1] if self.is_mirrored else indices)

    def upright(self) -> TensorTrain:
        cores = self.train.cores
        return TensorTrain([core.T for core in cores[::-1]]) if self.is_mirrored else self.train

    def unit_cores(self, dtype: DType) -> Iterator[Array]:
        """Those of the train over its norm, wherever its scale is kept."""
        for core in self.train.cores:
            unit = core.astype(dtype)
            normalize(unit)
            unit *= math.sqrt(core.shape[2] / sum_squares(unit))
            yield unit


class Verdict(NamedTuple):
    error: float  # relative, in the Frobenius norm
    hints: Array
    misfits: Array  # at the hints, over the largest value of f


def _logs(values: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.abs(values)))


def _log_norm(logs: Array) -> float:
    return float(np.logaddexp.reduce(2 * logs)) / 2


def _ratio(log_above: float, log_below: float) -> float:
    return 0.0 if log_above == -math.inf else math.exp(min(log_above - log_below, 50.0))


def draw(candidate: Candidate, count: int, rng: np.random.Generator) -> Array:
    """Indices with probability |x|² / ‖x‖², one mode at a time from the right."""
    cores = candidate.train.cores
    indices, rows = np.empty((count, len(cores)), np.intp), np.ones((count, 1), cores[0].dtype)
    for k, core in reversed(list(enumerate(cores))):
        parts, step = [], max(1, CHUNK // core[:, :, 0].size)
        for start in range(0, count, step):
            options = times_left(rows[start : start + step], core.T)
            normalize(options)
            weights = column_squares(options.reshape(-1, len(core)).T).reshape(len(options), -1)
            totals = weights.cumsum(axis=1)
            picks = (totals < totals[:, -1:] * rng.random((len(totals), 1))).sum(axis=1)
            indices[start : start + step, k], each = picks, np.arange(len(picks))
            parts.append(options[each, picks] / np.sqrt(weights[each, picks] + 1e-300)[:, None])
        rows = np.concatenate(parts)
    return indices[:, ::-1] if candidate.is_mirrored else indices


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


def peaks(sampler: Sampler, starts: Array, rng: np.random.Generator) -> Array:
    """The local maxima of |f| that ascent along one mode at a time finds, largest first."""
    points, heights = starts, np.abs(sampler(starts))
    for _ in range(PASSES):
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
            found = np.abs(sampler(trials.reshape(-1, len(sampler.shape)))).reshape(values.shape)
            best = trials[np.arange(len(points)), found.argmax(axis=1)]
            points = np.where((found.max(axis=1) > heights)[:, None], best, points)
            heights = np.maximum(heights, found.max(axis=1))
        if (heights == before).all():
            break
    points, first = np.unique(points[heights > 0], axis=0, return_index=True)
    return points[np.argsort(-heights[heights > 0][first], kind="stable")]


def jumps(sampler: Sampler, indices: Array, way: int) -> Array:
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
    values = sampler(unravelled(flat)) / 2
    chosen = np.argsort(-np.abs(np.diff(values)))[:JUMPS]
    low, high, below, above = flat[chosen], flat[chosen + 1], values[chosen], values[chosen + 1]
    heights = np.abs(above - below)
    while (high - low > 1).any():
        middle = (low + high) // 2
        value = sampler(unravelled(middle)) / 2
        is_before = np.abs(value - below) > np.abs(above - value)
        low, below = np.where(is_before, low, middle), np.where(is_before, below, value)
        high, above = np.where(is_before, middle, high), np.where(is_before, value, above)
    # Across a jump the difference stays, while that of a function that is merely steep shrinks.
    stays = np.abs(np.abs(above - below) - heights) < heights / 2
    return unravelled(np.concatenate([low[stays], high[stays]]))


def explore(sampler: Sampler, known: Array, rng: np.random.Generator) -> Array:
    """Indices to start from: the peaks and jumps that `known` and uniform samples lead to."""
    indices = rng.integers(sampler.shape, size=(UNIFORM, len(sampler.shape)))
    order = np.argsort(-np.abs(sampler(indices)))
    # The largest samples may all lie on one hill, so some climbers start lower.
    chosen = order[np.unique(np.geomspace(1, UNIFORM, CLIMBERS + 8).astype(int) - 1)]
    found = peaks(sampler, np.concatenate([known[:CLIMBERS], indices[chosen]]), rng)
    edges = [jumps(sampler, indices[: UNIFORM // 4], way) for way in (1, -1)]
    return np.concatenate([found[: 2 * HINTS], indices[order[:HINTS]], *edges])


def is_exhaustive(shape: Sequence[int]) -> bool:
    return math.prod(shape) <= UNIFORM


def _worst(
    sampler: Sampler, error: float, indices: Array, misfits: Array, scores: Array
) -> Verdict:
    worst = np.argsort(scores)[-HINTS:]
    return Verdict(error, indices[worst], np.abs(misfits[worst]) / (sampler.top or 1))


def on_fresh_samples(sampler: Sampler, candidate: Candidate, rng: np.random.Generator) -> Verdict:
    """Uniform samples alone would miss the mass, and those from |x|² alone what x lacks.

    Each is weighed by its probability under the two together, which gives unbiased estimates of
    both ‖f − x‖² and ‖f‖².
    """
    shape, log_norm = sampler.shape, candidate.log_norm
    if is_exhaustive(shape):
        indices = np.array(list(np.ndindex(shape)), np.intp)
    else:
        indices = rng.integers(shape, size=(UNIFORM, len(shape)))
        if log_norm > -math.inf:
            drawn = draw(candidate, WEIGHTED, rng)
            sampler(neighbours(drawn, shape, rng))  # for `on_own_samples`
            indices = np.concatenate([indices, drawn])
    values, fitted = sampler(indices), candidate.entries(indices)
    density = np.full(len(indices), math.log(UNIFORM) - math.fsum(map(math.log, shape)))
    if len(indices) > UNIFORM:
        density = np.logaddexp(density, math.log(WEIGHTED) + 2 * (_logs(fitted) - log_norm))
    scores = _logs(values - fitted) - density / 2
    error = _ratio(_log_norm(scores), _log_norm(_logs(values) - density / 2))
    return _worst(sampler, error, indices, values - fitted, scores)


def on_own_samples(sampler: Sampler, candidate: Candidate, thorough: bool) -> Verdict:
    """The misfit at distinct entries is a certain lower bound on the error."""
    ranks = candidate.train.ranks
    work = sum(a * b for a, b in itertools.pairwise(ranks))
    indices, values = sampler.remembered(max(UNIFORM, thorough * int(RECALL_WORK / work)))
    misfits = values - candidate.entries(indices)
    worst = np.argsort(np.abs(misfits))[-UNIFORM:]
    indices, first = np.unique(indices[worst], axis=0, return_index=True)
    misfits = misfits[worst[first]]
    error = _ratio(_log_norm(_logs(misfits)), max(candidate.log_norm, log_of(sampler.top)))
    return _worst(sampler, error, indices, misfits, np.abs(misfits))


def change(before: Candidate, after: Candidate) -> float:
    """The exact relative distance between the results of two successive sweeps.

    They are orthonormal from opposite sides. So what each basis of `after` leaves of `before` is
    orthogonal to all else, and needs no factorisation.
    """
    if -math.inf in (before.log_norm, after.log_norm):
        return float(before.log_norm != after.log_norm)
    dtype = np.promote_types(before.train.dtype, after.train.dtype)
    carry, squares = np.full((1, 1), _ratio(before.log_norm, after.log_norm), dtype), 0.0
    for old, new in zip([*before.unit_cores(dtype)][::-1], after.unit_cores(dtype), strict=True):
        basis = new.reshape(-1, new.shape[2])
        rest = times_left(carry, np.ascontiguousarray(old.T)).reshape(len(basis), -1)
        carry = inner(basis, rest)
        squares += sum_squares(matmul(basis, carry, rest, -1.0, 1.0))
    return math.sqrt(squares + abs(carry.item() - 1) ** 2)
