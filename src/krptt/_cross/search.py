"""Sweeps of TT-cross, until every check passes or progress ends."""

from __future__ import annotations

import logging
import math
from typing import NamedTuple, Protocol

import numpy as np

from .._base import validate
from .._base.precision import epsilon
from .._base.stops import Stop
from .._base.types import Array, DType
from .._contraction.cores.bounds import log_of
from .._contraction.cores.canonical import times_left
from .._kernels.native import inner, matmul, sum_squares
from .._sampling.interpolation import PRECISION, Fit, Sweeps

logger = logging.getLogger("krptt.cross")

# Without a limit, a function of full rank would run until memory ends.
DEFAULT_MAX_RANK = 1000
# A train whose estimated error is this many times rtol cannot agree with one that fits.
FAR = 10.0
# A backstop. A search ends far sooner, when sweeps neither raise a rank nor halve the error.
MAX_SWEEPS = 80
# From this rank on, the fall of the error is extrapolated. Below it, going on costs little.
TELLING_RANK = 100
# Two sweeps from each side that gain nothing show that no later one will.
IDLE_SWEEPS = 4


class Checks(Protocol):
    def hints(self) -> Array:
        """Indices that the next sweep must take up."""

    def precision(self) -> float:
        """The eps of the entries so far."""

    def judge(self, fit: Fit, target: float, may_be_last: bool) -> tuple[float, bool]:
        """The relative error by samples, and whether one calls for another sweep even so."""

    def confirm(self, fit: Fit, target: float) -> tuple[float, bool]:
        """As `judge`, by the samples that only a train which has passed all else is worth."""

    def judge_again(self, fit: Fit) -> float:
        """A lower bound on the error of an earlier fit, from the samples since."""


class Found(NamedTuple):
    fit: Fit
    error: float
    converged: bool
    still_changing: bool  # nothing else was wrong with it

    def stop(self, dtype: DType, caps: list[int]) -> Stop:
        if self.error < 2 * PRECISION * epsilon(dtype):
            return Stop.ROUND_OFF
        if any(map(int.__ge__, self.fit.ranks[1:-1], caps[1:-1])):
            return Stop.MAX_RANK
        return Stop.STILL_CHANGING if self.still_changing else Stop.NOISY


def explained(stop: Stop, dtype: DType, is_default: bool) -> str:
    """`is_default` tells that the user gave no `max_rank`."""
    default = f" at its default of {DEFAULT_MAX_RANK}" * (is_default and stop is Stop.MAX_RANK)
    return stop.text(dtype=dtype) + default


class Judged(NamedTuple):
    fit: Fit
    sampled: float  # the error by its samples alone
    error: float  # also by its change from the sweep before
    fits: bool  # the samples
    is_final: bool


def change(before: Fit, after: Fit) -> float:
    """The exact relative distance between the results of two successive sweeps.

    They are orthonormal from opposite sides. So what each basis of `after` leaves of `before` is
    orthogonal to all else, and needs no factorisation.
    """
    if -math.inf in (before.log_norm, after.log_norm):
        return float(before.log_norm != after.log_norm)
    dtype = np.promote_types(before.cores[0].dtype, after.cores[0].dtype)
    olds, news = (
        [*fit.cores[:-1], fit.cores[-1] / math.sqrt(sum_squares(fit.cores[-1]))]
        for fit in (before, after)
    )
    ratio = math.exp(min(before.log_norm - after.log_norm, 50.0))
    carry, squares = np.full((1, 1), ratio, dtype), 0.0
    for old, new in zip(olds[::-1], news, strict=True):
        basis = new.reshape(-1, new.shape[2]).astype(dtype, copy=False)
        rest = times_left(carry, np.ascontiguousarray(old.T, dtype)).reshape(len(basis), -1)
        carry = inner(basis, rest)
        squares += sum_squares(matmul(basis, carry, rest, -1.0, 1.0))
    return math.sqrt(squares + abs(carry.item() - 1) ** 2)


class Search:
    """The checks must confirm `share` of the tolerance. Each bond first cuts `part` of it."""

    def __init__(
        self, sweeps: Sweeps, checks: Checks, rtol: float, atol: float, share: float, part: float
    ) -> None:
        self.sweeps, self.checks, self.share, self.part = sweeps, checks, share, part
        self.goal, self.rtol = (rtol, atol), min(rtol, 1.0)  # the second follows the norm
        self.history: list[tuple[int, float]] = []  # the largest rank and the error

    def sweep(self) -> Fit:
        fit = self.sweeps.sweep(self.part * self.rtol, self.checks.precision(), self.checks.hints())
        self.rtol = fit.relative(*self.goal)
        return fit

    def compared(self, fit: Fit, previous: Judged | None) -> Judged:
        # A train that was far off cannot agree with this one, which spares the dearest checks.
        is_far = previous is None or previous.sampled > FAR * self.rtol
        target = self.share * self.rtol
        sampled, is_suspect = self.checks.judge(fit, target, not is_far)
        fits = sampled <= target
        if not (fits and previous):
            return Judged(fit, sampled, sampled, fits, False)
        moved = previous.sampled if is_far else change(previous.fit, fit)
        # Two trains that both meet rtol differ by at most twice that.
        if moved > 2 * self.rtol or is_suspect:
            return Judged(fit, sampled, max(sampled, moved / 2), True, False)
        confirmed, is_suspect = self.checks.confirm(fit, target)
        sampled = max(sampled, confirmed)
        return Judged(
            fit, sampled, sampled, sampled <= target, sampled <= target and not is_suspect
        )

    def is_hopeless(self, fit: Fit, error: float) -> bool:
        """Whether the error falls so slowly that ten times the allowed rank would not do.

        An error near 1 tells nothing: a train with a flat spectrum stays there up to its rank.
        """
        rank, shape = max(fit.ranks), self.sweeps.sampler.shape
        self.history.append((rank, error))
        earlier = [pair for pair in self.history if 0 < pair[1] < 0.5 and 2 * pair[0] <= rank]
        if rank < TELLING_RANK or not (earlier and fit.is_short and self.rtol < error < 0.5):
            return False
        logs = np.log(shape).cumsum()
        if np.minimum(logs, logs[-1] - logs).max() < math.log(4 * max(rank, 1.5 * TELLING_RANK)):
            return False  # the exact train is near
        smaller, before = earlier[-1]
        power = math.log(before / error) / math.log(rank / smaller)
        room = math.log(10 * max(min(max(self.sweeps.caps), DEFAULT_MAX_RANK), rank) / rank)
        return math.log(error) - power * room > log_of(self.rtol)

    def run(self) -> Found:
        previous: Judged | None = None
        best, best_error, is_changing, ranks, idle = None, math.inf, False, 0, 0
        for number in range(MAX_SWEEPS):
            fit = self.sweep()
            judged, target = self.compared(fit, previous), self.share * self.rtol
            error, fits, size = judged.error, judged.fits, sum(fit.ranks)
            shown = validate.brief_ranks(fit.ranks)
            logger.info("sweep %d: error %.2e, ranks %s", number + 1, error, shown)
            if judged.is_final:
                return Found(fit, error, True, False)
            # What a new sample has shown may hold against the best train too.
            if best and error > best_error:
                best_error = max(best_error, self.checks.judge_again(best))
            progress = error < best_error / 2 or ((fit.is_short or fits) and size > ranks)
            idle, ranks = 0 if progress else idle + 1, max(ranks, size)
            if error <= best_error and (previous or not fits):
                best, best_error, is_changing = fit, error, fits
            if idle > IDLE_SWEEPS or self.is_hopeless(fit, error):
                break
            if previous and not fit.is_short and error > target and (idle or not fits):
                self.part *= max(0.5 * target / error, 0.05)
            previous = judged
        assert best is not None
        return Found(best, best_error, False, is_changing)
