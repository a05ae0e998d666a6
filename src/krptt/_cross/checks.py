"""Evidence on how well a train fits f, and indices at which it does not."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.precision import epsilon
from .._base.types import Array
from .._contraction.cores.bounds import log_of
from .._contraction.dense.random_entries import from_squares
from .._contraction.scaling import Scaled
from .._sampling.interpolation import HINTS, Fit
from .._sampling.sides import corners
from .._tensors.trains.train import TensorTrain
from .sampler import IndexSampler
from .search import FAR

# An ascent along single modes has nearly always ended after so many rounds.
ASCENTS = 4
# Entries that contradicted a train are kept for about so many sweeps' worth of hints.
REMEMBERED = 8
# A suspect entry calls for another sweep this often; more would chase noise.
FOLLOW_UPS = 4
# Uniform samples per check: they touch any feature that is not rarer than a failure may be.
UNIFORM = 10_000
# The values that the search for peaks tries per mode.
MOST_VALUES = 64
# Multiply-adds that the comparison with earlier samples may take.
RECALL_WORK = 2e9


class Candidate(NamedTuple):
    fit: Fit
    train: TensorTrain  # the same, upright

    @staticmethod
    def of(fit: Fit) -> Candidate:
        return Candidate(fit, TensorTrain(fit.upright())._scaled(Scaled(1.0, fit.exponent)))


class FitCheck(NamedTuple):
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


def _from_squares(fit: Fit, count: int, rng: np.random.Generator) -> Array:
    """Indices with probability |x|² / ‖x‖², from the core that holds the norm on."""
    indices = from_squares([core.T for core in fit.cores[::-1]], count, rng)
    return indices if fit.is_mirrored else indices[:, ::-1]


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
    points, heights = starts, np.abs(sampler(starts))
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
            found = np.abs(sampler(trials.reshape(-1, len(sampler.shape)))).reshape(values.shape)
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
    values = sampler(unravelled(flat)) / 2
    chosen = np.argsort(-np.abs(np.diff(values)))[: 2 * HINTS]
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


def explore(sampler: IndexSampler, known: Array, rng: np.random.Generator) -> Array:
    """Indices to start from: the peaks and jumps that `known` and uniform samples lead to."""
    indices = rng.integers(sampler.shape, size=(UNIFORM, len(sampler.shape)))
    order = np.argsort(-np.abs(sampler(indices)))
    # The largest samples may all lie on one hill, so some climbers start lower.
    chosen = order[np.unique(np.geomspace(1, UNIFORM, 8 * HINTS).astype(int) - 1)]
    found = peaks(sampler, np.concatenate([known[: 6 * HINTS], indices[chosen]]), rng)
    edges = [jumps(sampler, indices[: UNIFORM // 4], way) for way in (1, -1)]
    return np.concatenate([found[: 2 * HINTS], indices[order[:HINTS]], *edges])


def is_exhaustive(shape: Sequence[int]) -> bool:
    return math.prod(shape) <= UNIFORM


def _worst(
    sampler: IndexSampler, error: float, indices: Array, misfits: Array, scores: Array
) -> FitCheck:
    worst = np.argsort(scores)[-HINTS:]
    return FitCheck(error, indices[worst], np.abs(misfits[worst]) / (sampler.top or 1))


def on_fresh_samples(
    sampler: IndexSampler, candidate: Candidate, rng: np.random.Generator
) -> FitCheck:
    """Uniform samples alone would miss the mass, and those from |x|² alone what x lacks.

    Each is weighed by its probability under the two together, which gives unbiased estimates of
    both ‖f − x‖² and ‖f‖².
    """
    shape, log_norm = sampler.shape, candidate.fit.log_norm
    if is_exhaustive(shape):
        indices = np.array(list(np.ndindex(shape)), np.intp)
    else:
        indices = rng.integers(shape, size=(UNIFORM, len(shape)))
        if log_norm > -math.inf:
            drawn = _from_squares(candidate.fit, UNIFORM // 10, rng)
            sampler(neighbours(drawn, shape, rng))  # for `on_own_samples`
            indices = np.concatenate([indices, drawn])
    values, fitted = sampler(indices), candidate.train.entries(indices)
    density = np.full(len(indices), math.log(UNIFORM) - math.fsum(map(math.log, shape)))
    if len(indices) > UNIFORM:
        density = np.logaddexp(density, math.log(len(drawn)) + 2 * (_logs(fitted) - log_norm))
    scores = _logs(values - fitted) - density / 2
    error = _ratio(_log_norm(scores), _log_norm(_logs(values) - density / 2))
    return _worst(sampler, error, indices, values - fitted, scores)


def on_own_samples(sampler: IndexSampler, candidate: Candidate, thorough: bool) -> FitCheck:
    """The misfit at distinct entries is a certain lower bound on the error."""
    ranks = candidate.train.ranks
    work = sum(a * b for a, b in itertools.pairwise(ranks))
    indices, values = sampler.remembered(max(UNIFORM, thorough * int(RECALL_WORK / work)))
    misfits = values - candidate.train.entries(indices)
    worst = np.argsort(np.abs(misfits))[-UNIFORM:]
    indices, first = np.unique(indices[worst], axis=0, return_index=True)
    misfits = misfits[worst[first]]
    error = _ratio(_log_norm(_logs(misfits)), max(candidate.fit.log_norm, log_of(sampler.top)))
    return _worst(sampler, error, indices, misfits, np.abs(misfits))


def with_witnesses(known: Array, *new: Array) -> Array:
    """Entries that contradicted a train stay in the index sets for several sweeps."""
    return np.concatenate([known, *new])[-REMEMBERED * HINTS :]


class SampleChecks:
    """The evidence for a function of indices: single entries, fresh and remembered."""

    def __init__(self, sampler: IndexSampler, pivots: Array, rng: np.random.Generator) -> None:
        self.sampler, self.rng, self.follow_ups = sampler, rng, FOLLOW_UPS
        known = np.concatenate([pivots, corners(sampler.shape)])
        sampler(known)
        starts = np.concatenate([known[-2:], [np.array(sampler.shape) // 2], pivots])
        self.standing = np.concatenate([known, explore(sampler, starts, rng)])
        self.witnesses = self.worst = known[:0]

    def hints(self) -> Array:
        return np.concatenate([self.standing, self.witnesses, self.worst])

    def precision(self) -> float:
        return epsilon(self.sampler.dtype)

    def judge(self, fit: Fit, target: float, may_be_last: bool) -> tuple[float, bool]:
        candidate = Candidate.of(fit)
        fresh = on_fresh_samples(self.sampler, candidate, self.rng)
        own = on_own_samples(self.sampler, candidate, may_be_last and fresh.error <= target)
        self.worst, error = fresh.hints, max(fresh.error, own.error)
        # One entry that is far off may be the tip of what the train lacks, whatever it weighs.
        suspects = own.hints[own.misfits > 1.4 * FAR * target]
        wrong = own.hints if own.error > max(target, fresh.error) else suspects
        self.witnesses = with_witnesses(self.witnesses, wrong)
        is_suspect = bool(error <= target and len(suspects) and self.follow_ups)
        self.follow_ups -= is_suspect
        return error, is_suspect

    def judge_again(self, fit: Fit) -> float:
        return on_own_samples(self.sampler, Candidate.of(fit), False).error
