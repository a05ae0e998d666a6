"""Rounding at a rank cap, by one step of subspace iteration in place of SVDs.

A rough sweep from the right, a little wider than the cap, finds subspaces. Its carries are the
sketch of the sweep back, which gives the result. Only that one needs the input's precision.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._contraction.scaling import epsilon, ldexp
from ..._contraction.sketches import probe
from ..._contraction.terms.source import Source
from ..sweep.loop import complete_sweep
from ..sweep.request import Approximation, Declined, Request, RoundOff
from .adaptive import AIMS, trimmed
from .guess import guess_for
from .remainder import CheckedBasis
from .ritz import RitzBasis
from .rough import RESOLVED, TRUSTED, RoughSweep, rough_in_single
from .single import conversion_pays, converted

# `_suspicion` is about 0.2 after a time step and 1.3 in a 2-D contraction. In the study, guesses
# that cost a quarter of the error were all above this.
BLIND = 2.0
UNDECIDED = Declined("the tolerance is neither confirmed at the cap nor clearly out of reach")


def _suspicion(finder: RitzBasis, tail: float) -> float:
    """Large if random columns beat the guess's weakest ones, and the rough bases were poor."""
    return finder.spare * tail / (finder.weakest * math.hypot(*finder.errors) or math.inf)


def _measured(source: Source, result: Approximation, width: int, rng: np.random.Generator) -> float:
    """An independent probe's estimate of the distance of the two, in the units of `result`."""
    difference = source.minus(result.cores, result.unit + result.exponent)
    difference.balanced = True  # a sweep has passed through both
    right = difference.sketched(difference.random_sketch(rng, width))[0]
    return ldexp(difference.norm(right), difference.exponent - result.unit)


def _truncated(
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


def round_at_cap(
    source: Source, request: Request, rng: np.random.Generator
) -> Approximation | Declined:
    mirrored, turned = source.mirrored(), request.mirrored()
    guess, try_single = guess_for(mirrored, turned.caps), conversion_pays(source)
    while True:
        rough = rough_in_single(mirrored, turned, guess, rng) if try_single else None
        rough = rough or RoughSweep(mirrored, mirrored, turned, guess, rng)
        if not request.fixed and (truncated := _truncated(source, rough, request, rng)):
            return truncated
        tolerance, tail, noise = rough.tolerance, rough.tail, rough.noise
        is_guessed = rough.is_guessed
        finder = (
            CheckedBasis(source, rough, request.caps, rng)
            if tolerance > rough.trust * tail
            else RitzBasis(source, rough, request.caps)
        )
        del rough  # so that each carry is freed as it is used
        result = complete_sweep(finder.source, finder)
        least = math.hypot(*result.errors)
        try_single = least > RESOLVED * noise > 0
        if isinstance(finder, CheckedBasis) and result.bound <= tolerance:
            break  # however good the guess was
        if is_guessed and _suspicion(finder, tail) > BLIND:
            guess = None
        elif try_single or not noise:
            break
    if isinstance(finder, CheckedBasis):
        if finder.is_oversized():
            return Declined("the check has left higher ranks than classical rounding needs")
        return result if finder.is_decided() else UNDECIDED
    # The error lies between `least` and `tail`, which is enough for a warning if they are close.
    error = math.sqrt(least * max(tail, least))
    if request.measure or not (request.fixed or tolerance < least <= error <= 2 * least):
        cheapest = converted(source) if noise else source
        error = max(least, _measured(cheapest, result, probe.width(source.shape), rng))
    if not request.fixed and least**2 + TRUSTED**2 * (error**2 - least**2) <= tolerance**2:
        return UNDECIDED
    result.spread(error)
    result.bound, result.norm = error, math.sqrt(max(result.norm**2 - least**2, 0) + error**2)
    return result
