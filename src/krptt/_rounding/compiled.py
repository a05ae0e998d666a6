"""Small sources, formed and then swept in one compiled call."""

from __future__ import annotations

from .._contraction import probe
from .._contraction.source import Source
from .._kernels.small import small_sweep
from .classical import LATE_CANCELLATION
from .goal import Approximation, Goal
from .gram import NOISE_SHARE

# Up to this mean of n r³ per mode, Python's time outweighs what structure and sketches save.
SMALL_MODE = 2 * 64**3
# The same for the SVDs, which the general sweep has more ways to avoid.
SMALL_SVD_MODE = 2 * 26**3
# Complex flops are four times as many, but run at a higher rate.
COMPLEX_COST = 3


def is_small(source: Source, limit: int = SMALL_MODE) -> bool:
    cost = max(source.ranks) ** 3 * (COMPLEX_COST if source.dtype.kind == "c" else 1)
    return source.team.size == 1 and cost * sum(source.shape) <= limit * source.ndim


def round_compiled(source: Source, goal: Goal, by_gram: bool) -> Approximation | None:
    """None if the source needs the care of the general sweep."""
    formed = source.formed()
    found = formed and small_sweep(
        *formed,
        goal.rtol,
        goal.atol,
        goal.caps,
        by_gram,
        probe.distortion(source),
        NOISE_SHARE,
        LATE_CANCELLATION,
    )
    if not found:
        return None
    return Approximation(found[0], found[1], found[2], -1, *found[3:])
