"""Rounding at a rank cap, by one step of subspace iteration in place of SVDs.

A rough sweep from the right, a little wider than the cap, finds subspaces. Its carries are the
sketch of the sweep back, which gives the result. Only that one needs the input's precision.

If the singular values fall steeply, the rough sweep loses far less than a cut to the caps does.
A sweep back could then gain nothing. If the rough sweep ran in the input's precision, SVDs cut its
result to the caps instead.

If the input resembles its operand, the operand's cores are the first sketch, with some random
columns to spare. If those find more than the operand's did, both sweeps run again without it.

With a tolerance in reach, `remainder` gives the error. Where the tolerance is scarce, the bonds
below the cap are cut less than classical rounding would, so the result can meet one that "svd"
misses. Gram matrices or SVDs settle an undecided check, if that takes at most three times as long.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._base.precision import epsilon, round_off
from ..._contraction.passes.lossless import GramPass
from ..._contraction.scaling import ONE, ldexp
from ..._contraction.sketches import probe
from ..._contraction.terms.source import Source
from ..._contraction.terms.term import Train
from ..._kernels.native import sum_squares
from ..sweep.attempts import Tiebreak
from ..sweep.compress import EvenBudget, compress
from ..sweep.loop import complete_sweep
from ..sweep.request import Approximation, Declined, Request, RoundOff
from .guess import guess_for
from .probed import AIMS
from .remainder import CheckedBasis, draw_probes
from .ritz import RitzBasis
from .rough import NEGLIGIBLE, RESOLVED, TRUSTED, RoughSweep, rough_in_single
from .single import converted
from .trimming import trimmed

# `guess_quality` is about 0.2 after a time step and 1.3 in a 2-D contraction. In the study, guesses
# that cost a quarter of the error were all above this.
WORST_GUESS = 2.0
UNDECIDED = Declined("the tolerance is neither confirmed at the cap nor clearly out of reach")


def guess_quality(finder: RitzBasis, tail: float) -> float:
    """Large if random columns beat the guess's weakest ones, and the rough bases were poor."""
    return finder.spare * tail / (finder.weakest * math.hypot(*finder.errors) or math.inf)


def _measured(source: Source, result: Approximation, width: int, rng: np.random.Generator) -> float:
    """An independent probe's estimate of the distance of the two, in the units of `result`."""
    difference = source.minus(result.cores, result.unit + result.exponent)
    difference.balanced = True  # a sweep has passed through both
    right = difference.image(difference.random_sketch(rng, width))
    return ldexp(difference.norm(right), difference.exponent - result.unit)


def _cut_to_tolerance(
    source: Source, rough: RoughSweep, request: Request, rng: np.random.Generator
) -> Approximation | None:
    """The rough result, truncated, if that is far enough inside the tolerance."""
    result, mirrored, width = rough.result, source.mirrored(), probe.width(source.shape)
    safety, allowed = probe.safety_factors(mirrored.shape, width)[0], AIMS[0][1] * rough.tolerance
    if safety * rough.tail >= allowed:
        return None
    error = _measured(mirrored, result, width, rng)
    if safety * error > allowed:
        return None
    result = replace(
        result,
        cores=[core.astype(source.dtype, copy=False) for core in result.cores],
        bound=safety * error,
        round_off=result.round_off * epsilon(source.dtype) / epsilon(rough.source.dtype),
    )
    result.spread(error)
    result, oversized = trimmed(result, RoundOff(source), source, request)
    return None if oversized else result


def _cut_to_caps(rough: RoughSweep, request: Request) -> Approximation | None:
    """The rough result, truncated, if its own loss is negligible beside that of the truncation."""
    if rough.noise or rough.lost > NEGLIGIBLE * rough.trust * rough.tail:
        return None
    bonds, level = rough.source.ndim - 1, rough.round_off_level()
    swept = replace(rough.result.mirrored(), errors=[0.0] * bonds)
    swept.round_off = max(swept.round_off, level.absolute)
    rough.result.cores.clear()  # so that each is freed as it is truncated
    budget = EvenBudget(rough.tolerance, bonds)
    result = compress(swept, budget, level.relative, request.caps, rough.source.team).result
    # After a bad guess, `tail` is far above the error. Only the truncation tells that.
    return result if rough.lost <= NEGLIGIBLE * math.hypot(*result.errors) else None


def _by_norms(source: Source, result: Approximation) -> Approximation:
    """With its error as what a projection lacks of the input's norm, which Gram matrices bound."""
    own = [(ONE, Train.of(result.cores))]
    own_source = Source([*own], source.shape, source.dtype, source.team, "y", balanced=True)
    norm, kept = GramPass(source).norm(), GramPass(own_source).norm()
    if norm is None or kept is None:
        return result
    whole = ldexp(norm.mantissa.real, norm.exponent - result.unit)
    part = ldexp(kept.mantissa.real, kept.exponent + result.exponent)
    # The last core is the input contracted with the others, orthonormal or not.
    inner = ldexp(source.team.total(sum_squares(result.cores[-1])), 2 * result.exponent)
    noise = round_off(source.dtype, source.ndim) * whole**2
    error = math.sqrt(max(whole**2 - 2 * inner + part**2, 0.0) + noise)
    if error < result.bound:
        result.bound, result.norm = error, whole
        result.spread(min(error, 2 * math.hypot(*result.errors)))
    return result


def _sweeps(
    source: Source, request: Request, rng: np.random.Generator, try_single: bool
) -> tuple[Approximation, CheckedBasis | RoughSweep | None]:
    """Run the sweeps until a result stands. Returns the result and the judge of its error.

    The judge is the sweep back if that checked its error, and otherwise the rough sweep. A result
    that is known to meet the tolerance needs no judge.
    """
    mirrored, from_right = source.mirrored(), request.mirrored()
    guess = guess_for(mirrored, from_right.caps)
    while True:
        rough = rough_in_single(mirrored, from_right, guess, rng) if try_single else None
        rough = rough or RoughSweep(mirrored, mirrored, from_right, guess, rng)
        if not request.fixed and (result := _cut_to_tolerance(source, rough, request, rng)):
            return result, None
        if rough.tolerance > rough.trust * rough.tail:
            probes = draw_probes(source, rough, rng)
            finder: RitzBasis = CheckedBasis(source, rough, request.caps, probes)
        elif result := _cut_to_caps(rough, request):
            return result, rough
        else:
            finder = RitzBasis(source, rough, request.caps)
            rough.release()  # so that each carry is freed as it is used
        result = complete_sweep(finder.source, finder)
        try_single = math.hypot(*result.errors) > RESOLVED * rough.noise > 0
        if isinstance(finder, CheckedBasis) and result.bound <= rough.tolerance:
            return result, finder  # however good the guess was
        if rough.is_guessed and guess_quality(finder, rough.tail) > WORST_GUESS:
            guess = None
        elif try_single or not rough.noise:
            return result, finder if isinstance(finder, CheckedBasis) else rough


def _estimate(
    source: Source,
    result: Approximation,
    rough: RoughSweep,
    request: Request,
    rng: np.random.Generator,
) -> bool:
    """Give a result that was not checked its error. Tells if that clearly misses any tolerance."""
    # It lies between `least` and `tail`, which is enough for a warning if they are close.
    least, tolerance = math.hypot(*result.errors), rough.tolerance
    error = math.sqrt(least * max(rough.tail, least))
    if request.measure or not (request.fixed or tolerance < least <= error <= 2 * least):
        cheapest = converted(source) if rough.noise else source
        error = max(least, _measured(cheapest, result, probe.width(source.shape), rng))
        if request.measure and error > 2 * least:
            # `info.error` must be right within a factor of 2. If the error has a low rank, a probe
            # now and then overshoots by that much, so the estimate is averaged with a second one.
            again = _measured(cheapest, result, probe.width(source.shape), rng)
            error = max(least, math.sqrt(error * again))
    is_missed = request.fixed or least**2 + TRUSTED**2 * (error**2 - least**2) > tolerance**2
    result.spread(error)
    result.bound = error if is_missed else math.inf
    result.norm = math.sqrt(max(result.norm**2 - least**2, 0) + error**2)
    return is_missed


def round_at_cap(
    source: Source,
    request: Request,
    rng: np.random.Generator,
    try_single: bool,
    if_undecided: Tiebreak,
) -> Approximation | Declined:
    result, judge = _sweeps(source, request, rng, try_single)
    if judge is None:
        return result
    if isinstance(judge, CheckedBasis) and judge.has_cut_too_much():
        judge = CheckedBasis(source, judge.rough, request.caps, judge.probes, before=judge)
        result = complete_sweep(judge.source, judge)
    if isinstance(judge, RoughSweep):
        is_decided = _estimate(source, result, judge, request, rng)
    elif not judge.is_oversized():
        is_decided = judge.is_decided()
    elif if_undecided == "decline":
        return Declined("the check has left higher ranks than classical rounding needs")
    else:
        result, is_decided = judge.classical_result(source), False
    if is_decided or if_undecided == "accept":
        return result
    return _by_norms(source, result) if if_undecided == "measure" else UNDECIDED
