"""Rounding at a rank cap, by one step of subspace iteration in place of SVDs.

A rough sweep from the right, a little wider than the cap, finds subspaces. Its carries are the
sketch of the sweep back, which gives the result. Only that one needs the input's precision.
"""

from __future__ import annotations

import math

import numpy as np

from ..._contraction.scaling import epsilon, is_double, ldexp
from ..._contraction.sketches import probe
from ..._contraction.terms.source import Source
from ..sweep.loop import complete_sweep
from ..sweep.request import Approximation, Declined, Request, RoundOff
from .adaptive import AIMS, trimmed
from .guess import guess_for
from .ritz import RitzBasis
from .rough import RESOLVED, RoughSweep, rough_in_single
from .single import converted

# `_suspicion` is about 0.2 after a time step and 1.3 in a 2-D contraction. In the study, guesses
# that cost a quarter of the error were all above this.
BLIND = 2.0
# A tolerance is out of reach if a lower bound, with this part of the estimated rest, misses it.
TRUSTED = 0.5
# The part of the relative error by which the cores may fail to be orthonormal.
QR_SLACK = 1e-6


def _suspicion(finder: RitzBasis, tail: float) -> float:
    """Large if random columns beat the guess's weakest ones, and the rough bases were poor."""
    return finder.spare * tail / (finder.weakest * finder.bound() or math.inf)


def _measured(source: Source, result: Approximation, width: int, rng: np.random.Generator) -> float:
    """An independent probe's estimate of the distance of the two, in the units of `result`."""
    difference = source.minus(result.cores, result.unit + result.exponent)
    difference.balanced = True  # a sweep has passed through both
    right = difference.sketched(difference.random_sketch(rng, width))[0]
    return ldexp(difference.norm(right), difference.exponent - result.unit)


def _within_tolerance(
    source: Source, rough: RoughSweep, request: Request, rng: np.random.Generator
) -> Approximation | Declined:
    """The rough result, truncated, if the probe finds it close enough for that."""
    result, mirrored, allowed = rough.result, source.mirrored(), AIMS[0][1] * rough.tolerance
    # A wider probe needs less of a safety factor, and so confirms a tolerance nearer the cap.
    for width in (times * probe.width(source.shape) for times in (1, 2, 4)):
        safety = probe.safety_factors(mirrored.shape, width)[0]
        if safety * rough.tail < allowed:
            break
    error = _measured(mirrored, result, width, rng)
    result.bound = safety * error
    if result.bound > allowed:
        return Declined("the probe cannot confirm the tolerance at the cap")
    result.spread(error)
    result.round_off *= epsilon(source.dtype) / epsilon(rough.source.dtype)
    result.cores = [core.astype(source.dtype, copy=False) for core in result.cores]
    result, oversized = trimmed(result, RoundOff(source), source, request)
    return Declined("the result would be larger than the classical one") if oversized else result


def _way_back(source: Source, rough: RoughSweep, request: Request) -> RitzBasis:
    sketches = {source.ndim - k: carry.T for k, carry in rough.carries.items()}
    graded = {source.ndim - k for k in rough.graded}
    threshold = rough.tolerance / math.sqrt(source.ndim - 1)
    slack = QR_SLACK * rough.tail / (rough.result.norm or 1)
    return RitzBasis(source.turned(rough.source), sketches, graded, request.caps, threshold, slack)


def round_at_cap(
    source: Source, request: Request, rng: np.random.Generator
) -> Approximation | Declined:
    mirrored, turned = source.mirrored(), request.mirrored()
    guess, try_single = guess_for(mirrored, turned.caps), is_double(source.dtype)
    while True:
        rough = rough_in_single(mirrored, turned, guess, rng) if try_single else None
        rough = rough or RoughSweep(mirrored, mirrored, turned, guess, rng)
        tolerance, tail, noise = rough.tolerance, rough.tail, rough.noise
        if tail < TRUSTED * tolerance:
            return _within_tolerance(source, rough, request, rng)
        finder, is_guessed = _way_back(source, rough, request), rough.is_guessed
        del rough  # so that each carry is freed as it is used
        result = complete_sweep(finder.source, finder)
        least, try_single = result.bound, result.bound > RESOLVED * noise > 0
        if is_guessed and _suspicion(finder, tail) > BLIND:
            guess = None
        elif try_single or not noise:
            break
    # The error lies between `least` and `tail`, which is enough for a warning if they are close.
    error = math.sqrt(least * max(tail, least))
    if request.measure or not (request.fixed or tolerance < least <= error <= 2 * least):
        cheapest = converted(source) if noise else source
        error = max(least, _measured(cheapest, result, probe.width(source.shape), rng))
    if not request.fixed and least**2 + TRUSTED**2 * (error**2 - least**2) <= tolerance**2:
        return Declined("the tolerance is neither confirmed at the cap nor clearly out of reach")
    result.spread(error)
    result.bound, result.norm = error, math.sqrt(max(result.norm**2 - least**2, 0) + error**2)
    return result
