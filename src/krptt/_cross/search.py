"""Sweeps of TT-cross, until every check passes or progress ends."""

from __future__ import annotations

import logging
import math
from typing import NamedTuple

import numpy as np

from .._base import validate
from .._base.types import Array
from .._contraction.scaling import epsilon
from .._tensors.train import TensorTrain
from . import checks
from .checks import Candidate
from .interpolation import interpolate
from .sampler import Sampler

logger = logging.getLogger("krptt.cross")

# The part of rtol that the checks must confirm. The final rounding takes most of the rest.
SWEEP_PART = 0.7
# Two trains that both meet rtol differ by at most this many times it.
AGREEMENT = 2.0
# A train whose estimated error is this many times rtol cannot agree with one that fits.
FAR = 10.0
# The first local tolerance is this part of an even split: interpolation amplifies what is cut.
FIRST_LOCAL = 0.03
# Sweeps in a row that neither raise a rank nor halve the error, before giving up; sweeps in all.
PATIENCE, MAX_SWEEPS = 5, 80
# One entry that is wrong by this many times rtol of the largest may be the tip of something that
# the train lacks, however little it weighs. So many more sweeps may follow such entries.
SUSPECT, FOLLOW_UPS = 10.0, 4
# Entries that contradicted a train stay in the index sets, up to this many.
WITNESSES = 32


class Found(NamedTuple):
    x: TensorTrain
    error: float
    converged: bool
    still_changing: bool  # nothing else was wrong with it


class Judged(NamedTuple):
    candidate: Candidate
    sampled: float  # the error by its samples alone
    error: float  # also by its change from the sweep before
    fits: bool  # the samples
    is_final: bool


class Search:
    def __init__(
        self,
        sampler: Sampler,
        rtol: float,
        caps: list[int],
        pivots: Array,
        rng: np.random.Generator,
    ) -> None:
        self.sampler, self.rtol, self.caps, self.rng = sampler, rtol, caps, rng
        sizes = np.array(sampler.shape)
        # The corners bracket every step of a quantized function, and start sparse states.
        known = np.concatenate([pivots, [0 * sizes, sizes - 1]])
        sampler(known)
        starts = np.concatenate([known[-2:], [sizes // 2], pivots])
        self.standing = np.concatenate([known, checks.explore(sampler, starts, rng)])
        self.witnesses = self.hints = known[:0]
        self.suffixes = [np.empty((0, len(sizes) - k), np.intp) for k in range(len(sizes))]
        self.local = FIRST_LOCAL * min(rtol, 1.0) / math.sqrt(len(sizes))
        self.follow_ups = FOLLOW_UPS

    def sweep(self) -> tuple[Candidate, bool]:
        """The next candidate, and whether its ranks may be short. Sweeps alternate in direction."""
        sampler, way = self.sampler, -1 if self.sampler.mirrored else 1
        points = np.concatenate([self.standing, self.witnesses, self.hints])[:, ::way]
        sets = [
            np.unique(np.vstack([s, points[:, k:]]), axis=0) for k, s in enumerate(self.suffixes)
        ]
        cores, log_norm, prefixes, saturated = interpolate(
            sampler,
            sampler.shape[::way],
            [*sets, np.empty((1, 0), np.intp)],
            [len(suffixes) + checks.HINTS for suffixes in self.suffixes],
            max(self.local, 8 * epsilon(sampler.dtype)),
            self.caps[::way],
            self.rng,
        )
        self.suffixes[1:] = [prefix[:, ::-1] for prefix in prefixes[:0:-1]]
        sampler.mirrored = not sampler.mirrored
        return Candidate(TensorTrain(cores), way < 0, log_norm), saturated

    def judge(self, candidate: Candidate, may_be_last: bool) -> tuple[float, bool]:
        """The error by all samples, and whether one of them calls for another sweep even so."""
        fresh = checks.on_fresh_samples(self.sampler, candidate, self.rng)
        thorough = may_be_last and fresh.error <= SWEEP_PART * self.rtol
        own = checks.on_own_samples(self.sampler, candidate, thorough)
        self.hints, error = fresh.hints, max(fresh.error, own.error)
        suspects = own.hints[own.misfits > SUSPECT * self.rtol]
        wrong = own.hints if own.error > max(SWEEP_PART * self.rtol, fresh.error) else suspects
        self.witnesses = np.concatenate([self.witnesses, wrong])[-WITNESSES:]
        is_suspect = bool(error <= SWEEP_PART * self.rtol and len(suspects) and self.follow_ups)
        self.follow_ups -= is_suspect
        return error, is_suspect

    def compared(self, candidate: Candidate, previous: Judged | None) -> Judged:
        # A train that was far off cannot agree with this one, which spares the dearest checks.
        is_far = previous is None or previous.sampled > FAR * self.rtol
        sampled, is_suspect = self.judge(candidate, not is_far)
        fits = sampled <= SWEEP_PART * self.rtol
        if not (fits and previous):
            return Judged(candidate, sampled, sampled, fits, False)
        change = previous.sampled if is_far else checks.change(previous.candidate, candidate)
        is_final = change <= AGREEMENT * self.rtol and not is_suspect
        error = sampled if is_final else max(sampled, change / AGREEMENT)
        return Judged(candidate, sampled, error, True, is_final)

    def run(self) -> Found:
        previous: Judged | None = None
        best, best_error, is_changing, ranks, idle = None, math.inf, False, 0, 0
        for number in range(MAX_SWEEPS):
            candidate, saturated = self.sweep()
            judged = self.compared(candidate, previous)
            error, fits, size = judged.error, judged.fits, sum(candidate.train.ranks)
            shown = validate.brief_ranks(
                candidate.train.ranks[:: -1 if candidate.is_mirrored else 1]
            )
            logger.info("sweep %d: error %.2e, ranks %s", number + 1, error, shown)
            if judged.is_final:
                return Found(candidate.upright(), error, True, False)
            # What a new sample has shown may hold against the best train too.
            if best and error > best_error:
                best_error = max(best_error, checks.on_own_samples(self.sampler, best, False).error)
            progress = error < best_error / 2 or ((saturated or fits) and size > ranks)
            idle, ranks = 0 if progress else idle + 1, max(ranks, size)
            if error <= best_error and (previous or not fits):
                best, best_error, is_changing = candidate, error, fits
            if idle == PATIENCE:
                break
            if previous and not saturated and error > SWEEP_PART * self.rtol and (idle or not fits):
                self.local *= max(0.5 * SWEEP_PART * self.rtol / error, 0.05)
            previous = judged
        assert best is not None
        return Found(best.upright(), best_error, False, is_changing)
