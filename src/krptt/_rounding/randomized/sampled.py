"""Entrywise products in r³ flops per mode: fitted to samples, and then checked by the probe.

A sketch of a product costs r³ for each of its columns, and a sample costs r². The probe's few
columns are the only ones that pass through the product itself.

While the probe finds too much, indices drawn from the residual join the samples. After a few such
checks the product is sketched instead.
"""

from __future__ import annotations

import math
import operator

import numpy as np

from ..._base.precision import epsilon
from ..._base.types import Array, DType
from ..._contraction.cores.canonical import canonical_form
from ..._contraction.scaling import ldexp
from ..._contraction.sketches import probe
from ..._contraction.terms.source import Source
from ..._kernels.native import normalize, sum_squares
from ..._kernels.threads.team import SOLO
from ..._sampling.draws import draw, random_sides
from ..._sampling.frames import FrameSampler
from ..._sampling.interpolation import HINTS, Fit, Sweeps
from ..._sampling.sides import corners
from ..sweep.request import Approximation, Declined, Request, RoundOff
from .trimming import ranks_to_truncate_from, trimmed

# The first sweep takes so many columns. Sets that prove too small then triple.
FIRST_COLUMNS = 48
# The part of the tolerance that the probe's estimate may take, with its safety factor; and the
# part of that which the bonds aim to cut, since least squares about doubles it.
ALLOWANCE, AIM = 0.7, 0.4
# Where a cap binds, the estimate may be this part of what the truncation loses.
BESIDE_CUT = 1 / 3
# A fit that the probe has refused so often misses something that samples do not find.
MOST_CHECKS = 4
# Each check may need a sweep to widen the sets and one to fit, and the first has two more.
MOST_SWEEPS = 2 * MOST_CHECKS + 2


def as_swept(fit: Fit, dtype: DType) -> Approximation:
    """As a sweep from the right would leave it, with no error so far."""
    cores, exponent = fit.cores, fit.exponent
    if not fit.is_mirrored:
        cores, shift = canonical_form(cores, 0, SOLO)
        cores, exponent = [np.ascontiguousarray(core.T) for core in cores[::-1]], exponent + shift
    cores = [*cores[:-1], cores[-1].copy()]
    exponent += normalize(cores[-1])
    cores, norm = [core.astype(dtype, copy=False) for core in cores], sum_squares(cores[-1]) ** 0.5
    return Approximation(cores, exponent, 0, -1, norm, [0.0] * (len(cores) - 1), 0.0, 0.0)


class Residual:
    """The product minus a fit, as an independent probe sees it."""

    def __init__(self, source: Source, swept: Approximation, rng: np.random.Generator) -> None:
        self.source = source.minus(swept.mirrored().cores, swept.unit + swept.exponent)
        sketch = self.source.random_sketch(rng, probe.width(source.shape))
        self.right = self.source.partial_contractions(sketch, keep=probe.STORED)
        self.norm = ldexp(self.source.norm(self.right[0]), self.source.exponent - swept.unit)

    def large_entries(self, rng: np.random.Generator) -> Array:
        source = self.source
        rests = [*(self.right[k] for k in range(1, source.ndim)), source.right_weights]
        widest = max(map(operator.mul, source.shape, source.ranks[1:]))
        return draw(source.weights, source.push, rests, widest, 2 * HINTS, rng)


def _accepted(swept: Approximation, source: Source, request: Request) -> Approximation | None:
    """Truncated, if the fit's error is small beside the tolerance or beside what a cap costs."""
    tolerance, error, bound = (
        request.tolerance(swept.norm, swept.unit),
        swept.estimated,
        swept.bound,
    )
    ranks = (len(core) for core in swept.cores)
    if bound > ALLOWANCE * tolerance and all(map(operator.le, ranks, request.caps[::-1])):
        return None
    swept.estimated = 0.0
    result, oversized = trimmed(swept, RoundOff(source), source, request)
    cut = math.sqrt(max(result.bound**2 - bound**2, 0.0))
    if bound <= ALLOWANCE * tolerance and result.bound <= tolerance and not oversized:
        return result
    return result if cut > tolerance and error <= BESIDE_CUT * cut else None


def round_sampled(
    source: Source, request: Request, rng: np.random.Generator, widest: int
) -> Approximation | Declined:
    sampler, shape = FrameSampler([source]), source.shape
    safety = probe.safety_factors(shape, probe.width(shape))[0]
    part, relative = AIM * ALLOWANCE / safety / math.sqrt(source.ndim - 1), request.rtol
    # From the left, so that the third sweep runs from the right, as truncation needs it.
    start = random_sides(sampler, False, FIRST_COLUMNS, source.ndim - 1, rng)
    sweeps, hints, checks = (
        Sweeps(sampler, start, ranks_to_truncate_from(request.caps), rng),
        corners(shape),
        0,
    )
    for number in range(MOST_SWEEPS):
        fit = sweeps.sweep(part * relative, epsilon(source.dtype), hints)
        if max(fit.ranks) > widest:
            return Declined(f"the ranks passed {widest}, from where sketches are cheaper")
        relative = fit.relative(request.rtol, request.atol)
        if fit.is_short or not number:
            continue
        swept = as_swept(fit, source.dtype)
        residual, checks = Residual(source, swept, rng), checks + 1
        swept.spread(residual.norm)
        swept.estimated, swept.bound = residual.norm, safety * residual.norm
        if swept.norm and (result := _accepted(swept, source, request)):
            return result
        if checks == MOST_CHECKS or any(map(operator.eq, fit.ranks[1:-1], sweeps.caps[1:-1])):
            break
        hints, part = np.concatenate([hints, residual.large_entries(rng)]), part / 2
        del residual
    return Declined(f"the probe did not confirm the fit in {checks} checks")
