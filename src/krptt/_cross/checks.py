"""Evidence on how well a train fits f, and indices at which it does not."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.hardware import BATCH
from .._base.precision import epsilon
from .._base.types import Array
from .._contraction.cores.bounds import log_of
from .._contraction.dense.random_entries import from_squares
from .._contraction.scaling import Scaled
from .._sampling.interpolation import HINTS, Fit
from .._sampling.sides import corners
from .._tensors.trains.train import TensorTrain
from .explore import explore, neighbours
from .grids import CHECK_WORK, FitOnGrids, Grids
from .growing import GrowingSweeps
from .sampler import IndexSampler
from .search import FAR

# Entries that contradicted a train are kept for about so many sweeps' worth of hints.
REMEMBERED = 8
# A suspect entry calls for another sweep this often; more would chase noise.
FOLLOW_UPS = 4
# Uniform samples for a thorough check: they touch any feature that is not rarer than a failure
# may be. A quick check, which only steers the next sweep, takes fewer.
UNIFORM, QUICK = 10_000, 1250
# A thorough check renews as many uniform samples as this part of all entries so far. A search
# that was cheap has seen little of f, so it takes more, until it has asked for `LEAST_ENTRIES`.
RENEWAL, LEAST_ENTRIES = 1 / 8, 30_000
# The lower bound on the error sums the misfits of so many samples.
WORST = 256
# The part of the target that the gaps at all bonds may take together.
GAP_PART = 0.5
# A fit whose typical misfit is below this part of the target has found exact ranks.
EXACT = 1e-4
# A wary search checks every entry, once it has asked for this part of them anyway.
NEARLY_ALL = 1 / 4


def train_of(fit: Fit) -> TensorTrain:
    return TensorTrain(fit.upright())._scaled(Scaled(1.0, fit.exponent))


class Candidate(NamedTuple):
    fit: Fit
    train: TensorTrain  # the same, upright
    on_grids: FitOnGrids

    @staticmethod
    def of(fit: Fit) -> Candidate:
        return Candidate(fit, train_of(fit), FitOnGrids(fit))


class FitCheck(NamedTuple):
    error: float  # relative, in the Frobenius norm
    hints: Array
    misfits: Array  # at the hints, over the largest value of f
    typical: float = 0.0  # the error if every sample were off by as much as the median one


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


def is_exhaustive(shape: Sequence[int]) -> bool:
    return math.prod(shape) <= UNIFORM


def _all_indices(shape: Sequence[int]) -> Array:
    strides = np.cumprod(shape[::-1])[::-1] // shape
    return np.asarray(np.arange(math.prod(shape))[:, None] // strides % shape)


def _worst(
    sampler: IndexSampler, error: float, indices: Array, misfits: Array, scores: Array
) -> FitCheck:
    worst = np.argsort(scores)[-HINTS:]
    return FitCheck(error, indices[worst], np.abs(misfits[worst]) / (sampler.top or 1))


def on_random_samples(
    sampler: IndexSampler, candidate: Candidate, uniform: Array, rng: np.random.Generator
) -> FitCheck:
    """Uniform samples alone would miss the mass, and those from |x|² alone what x lacks.

    Each is weighed by its probability under the two together, which gives unbiased estimates of
    both ‖f − x‖² and ‖f‖².
    """
    shape, log_norm, indices = sampler.shape, candidate.fit.log_norm, uniform
    if len(uniform) < math.prod(shape) and log_norm > -math.inf:
        drawn = _from_squares(candidate.fit, len(uniform) // 10, rng)
        sampler.probe(np.concatenate([drawn, neighbours(drawn, shape, rng)]))
        indices = np.concatenate([uniform, drawn])
    values, fitted = sampler.entries(indices), candidate.train.entries(indices)
    density = np.full(len(indices), math.log(len(uniform)) - math.fsum(map(math.log, shape)))
    if len(indices) > len(uniform):
        density = np.logaddexp(density, math.log(len(drawn)) + 2 * (_logs(fitted) - log_norm))
    scores = _logs(values - fitted) - density / 2
    log_of_f = _log_norm(_logs(values) - density / 2)
    found = _worst(sampler, _ratio(_log_norm(scores), log_of_f), indices, values - fitted, scores)
    log_typical = np.sort(scores)[len(scores) // 2] + math.log(len(scores)) / 2
    return found._replace(typical=_ratio(log_typical, log_of_f))


def on_own_samples(
    sampler: IndexSampler, grids: list[Grids], candidate: Candidate, thorough: bool
) -> FitCheck:
    """The misfit at distinct entries is a certain lower bound on the error."""
    work = sum(a * b for a, b in itertools.pairwise(candidate.train.ranks))
    indices, values = sampler.remembered(
        max(UNIFORM, int(CHECK_WORK / work)) if thorough else QUICK
    )
    if found := [entry for some in grids for entry in candidate.on_grids.worst_entries(some)]:
        places, entries = zip(*found, strict=True)
        indices, values = np.concatenate([indices, places]), np.concatenate([values, entries])
    misfits = values - candidate.train.entries(indices)
    worst = np.argsort(np.abs(misfits))[-WORST:]
    indices, first = np.unique(indices[worst], axis=0, return_index=True)
    misfits = misfits[worst[first]]
    error = _ratio(_log_norm(_logs(misfits)), max(candidate.fit.log_norm, log_of(sampler.top)))
    return _worst(sampler, error, indices, misfits, np.abs(misfits))


def with_witnesses(known: Array, *new: Array) -> Array:
    """Entries that contradicted a train stay in the index sets for several sweeps."""
    return np.concatenate([known, *new])[-REMEMBERED * HINTS :]


class SampleChecks:
    """The evidence for a function of indices: single entries, random and remembered.

    The error of a smooth function is spread widely, and few samples measure it. A function with
    kinks or jumps is fitted exactly but for some entries, which takes many more samples to see.
    So the checks turn *wary* once a fit was far off, and that fit or a later one was exact at
    most samples.
    """

    def __init__(self, sweeps: GrowingSweeps, pivots: Array, rng: np.random.Generator) -> None:
        self.sweeps, self.sampler, self.rng = sweeps, sweeps.sampler, rng
        self.shape, self.size = self.sampler.shape, math.prod(self.sampler.shape)
        self.uniform = _all_indices(self.shape) if self.size <= UNIFORM else self.drawn(UNIFORM)
        known = np.concatenate([pivots, corners(self.shape)])
        self.sampler.probe(known)
        starts = np.concatenate([known[-2:], [np.array(self.shape) // 2], pivots])
        self.standing = np.concatenate([known, explore(self.sampler, starts, self.uniform, rng)])
        self.witnesses, self.next_hints = known[:0], self.standing
        self.failures = known[:0]  # the worst samples of the checks that failed
        self.follow_ups, self.was_far, self.is_wary = FOLLOW_UPS, False, False

    def hints(self) -> Array:
        return self.next_hints

    def precision(self) -> float:
        return epsilon(self.sampler.dtype)

    def drawn(self, count: int) -> Array:
        return self.rng.integers(self.shape, size=(count, len(self.shape)))

    def renew_samples(self) -> None:
        """Sweeps have learnt from the worst uniform samples, so those no longer judge fairly."""
        sampler = self.sampler
        if len(self.uniform) == self.size:
            return
        count = UNIFORM if self.is_wary else min(UNIFORM, int(RENEWAL * sampler.asked))
        count = max(count, LEAST_ENTRIES - sampler.asked)
        affordable = min(sampler.asked / NEARLY_ALL, BATCH / len(self.shape)) if self.is_wary else 0
        if self.size <= max(count, affordable):
            self.uniform = _all_indices(self.shape)
            return
        sampler.remember(self.uniform[:count], sampler.entries(self.uniform[:count]))
        self.uniform = np.concatenate([self.uniform[count:], self.drawn(count)])
        if self.is_wary:  # what a train still lacks tends to lie beside what it lacked before
            starts = self.failures[self.rng.integers(len(self.failures), size=QUICK)]
            sampler.probe(neighbours(starts, self.shape, self.rng))

    def still_needed(self, train: TensorTrain, target: float) -> Array:
        """The hints that the train misses. Each hint costs a column at every bond."""
        known = np.concatenate([self.standing, self.witnesses])
        values = self.sampler.entries(known)
        is_needed = np.abs(values - train.entries(known)) > FAR * target * np.abs(values)
        is_needed[: len(self.standing)] |= self.is_wary
        return np.asarray(known[is_needed])

    def check(self, candidate: Candidate, target: float, thorough: bool) -> tuple[float, bool]:
        uniform = (
            self.uniform if thorough or len(self.uniform) == self.size else self.uniform[-QUICK:]
        )
        random = on_random_samples(self.sampler, candidate, uniform, self.rng)
        if thorough:  # a quick check has just passed the newest grids
            grids = self.sweeps.hinted[:-1]
        else:  # the random samples alone can steer a train that is far off
            grids = self.sweeps.newest_grids() if random.error <= FAR * target else []
        own = on_own_samples(self.sampler, grids, candidate, thorough)
        error = max(random.error, own.error)
        self.was_far |= error > FAR * target
        self.is_wary |= self.was_far and random.typical < EXACT * target
        # One entry that is far off may be the tip of what the train lacks, whatever it weighs.
        suspects = own.hints[own.misfits > 1.4 * FAR * target]
        wrong = own.hints if own.error > max(target, random.error) else suspects
        self.witnesses = with_witnesses(self.witnesses, wrong)
        self.next_hints = self.still_needed(candidate.train, target)
        if error > target:
            self.next_hints = np.concatenate([self.next_hints, random.hints])
            self.failures = with_witnesses(self.failures, wrong, random.hints)
        is_suspect = bool(error <= target and len(suspects) and self.follow_ups)
        self.follow_ups -= is_suspect
        return error, is_suspect

    def has_gaps(self, candidate: Candidate, error: float, target: float) -> bool:
        """Whether the bonds lack too much. Each that lacks more than its share gets a new index."""
        allowed, lacking = (GAP_PART * target) ** 2, 0.0
        assert self.sweeps.grids
        gaps = candidate.on_grids.gaps(self.sweeps.grids, self.sampler, self.is_wary, self.rng)
        for depth, gap in enumerate(gaps, 1):
            # Every bond also sees the error that the other samples have measured.
            excess = max(gap.error**2 - (2 * error) ** 2, 0.0)
            if excess > allowed / len(self.shape):
                self.sweeps.add_row(depth, gap.row)
            lacking += excess
        return lacking > allowed

    def judge(self, fit: Fit, target: float, may_be_last: bool) -> tuple[float, bool]:
        candidate = Candidate.of(fit)
        error, is_suspect = self.check(candidate, target, thorough=False)
        if error > target or is_suspect or not may_be_last:
            return error, is_suspect
        return error, self.has_gaps(candidate, error, target)

    def confirm(self, fit: Fit, target: float) -> tuple[float, bool]:
        self.renew_samples()
        return self.check(Candidate.of(fit), target, thorough=True)

    def judge_again(self, fit: Fit) -> float:
        grids = self.sweeps.newest_grids()
        return on_own_samples(self.sampler, grids, Candidate.of(fit), thorough=False).error
