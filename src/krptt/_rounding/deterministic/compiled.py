"""Small sources, formed and then swept in one compiled call."""

from __future__ import annotations

from ..._base.precision import HARMLESS_CANCELLATION
from ..._contraction.sketches import probe
from ..._contraction.terms.source import Source
from ..._kernels.native import small_sweep
from ..sweep.request import Approximation, Declined, Request

# Up to this mean of n r³ per mode, Python's time outweighs what structure and sketches save.
SMALL_MODE = 2 * 64**3
# Complex flops are four times as many, but run at a higher rate.
COMPLEX_COST = 3


def is_small(source: Source) -> bool:
    cost = max(source.ranks) ** 3 * (COMPLEX_COST if source.dtype.kind == "c" else 1)
    return source.team.size == 1 and cost * sum(source.shape) <= SMALL_MODE * source.ndim


def round_compiled(source: Source, request: Request, by_gram: bool) -> Approximation | Declined:
    formed = source.formed()
    if formed is None:
        return Declined("it has one mode, or terms whose scales need care")
    found = small_sweep(
        *formed,
        request.rtol,
        request.atol,
        request.caps,
        by_gram,
        request.is_classical,
        request.cutoff,
        request.measure,
        probe.distortion(source),
        HARMLESS_CANCELLATION / 2,
    )
    if found is None:
        return Declined("it met extreme scales, a zero, cancellation or the noise of Gram matrices")
    return Approximation(found[0], found[1], found[2], -1, *found[3:])
