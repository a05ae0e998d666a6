"""How wide a random probe must be, and how far its estimates can fall short.

A probe of c columns multiplies a squared norm by a factor of mean 1 that is close to lognormal,
with a log-variance of at most 2·load/c. `load` counts the modes that the probe passes through.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from statistics import NormalDist

from ..._base.precision import epsilon
from ..protocols import Outline

# A random check may be wrong once in this many runs.
RUNS_PER_FAILURE = 10_000
# With fewer columns an estimate is too far from lognormal, however short the train.
LEAST_WIDTH = 16
# So many columns show an order of magnitude, which is all that scales and round-off need.
ROUGH_WIDTH = 8
# So many columns per unit of load give a log-variance of 1/2.
SHARP = 4
# Short trains get that while it takes no more columns than this; long ones a log-variance of 1.
CHEAP_WIDTH = 32
# Of a wider probe, so many columns are stored at each bond. That adds under 2% to its variance.
STORED = 128
# Even a lossless probe keeps this much in hand, which leaves most of the tolerance to the SVDs.
MIN_SAFETY = 3.0
# The lossless sketch costs about as much as a random one with this many columns per unit of rank.
LOSSLESS_COST = 1.5


def loads(shape: Sequence[int]) -> list[float]:
    """The load to the right of each bond. A mode of size n counts 1 − 1/n."""
    result = [0.0]
    for size in reversed(shape):
        result.append(result[-1] + 1 - 1 / size)
    return result[::-1]


def width(shape: Sequence[int]) -> int:
    load = loads(shape)[1]
    return math.ceil(max(LEAST_WIDTH, min(SHARP * load, CHEAP_WIDTH), 2 * load))


def measuring_width(shape: Sequence[int]) -> int:
    """For an estimate that is reported, and so gets no safety factor: a log-variance of 1/3."""
    return math.ceil(max(LEAST_WIDTH, 1.5 * SHARP * loads(shape)[0]))


def shortfall(load: float, columns: float) -> float:
    """The factor by which a norm exceeds its estimate once in 10,000 at most."""
    sigmas, variance = NormalDist().inv_cdf(1 - 1 / RUNS_PER_FAILURE), 2 * load / columns
    return math.exp((variance / 2 + sigmas * math.sqrt(variance)) / 2)


def safety_factors(shape: Sequence[int], columns: float) -> list[float]:
    """What the estimate at each bond is multiplied by."""
    left_out = columns / STORED if STORED < columns < math.inf else 0.0
    return [max(MIN_SAFETY, shortfall(load + left_out, columns)) for load in loads(shape)]


def lossless_is_cheaper(source: Outline, columns: int) -> bool:
    """This bounds the cost on long trains, whose probes would grow without end."""
    return columns > max(CHEAP_WIDTH, LOSSLESS_COST * max(source.ranks))


def distortion(source: Outline) -> float:
    """The relative error per mode that a lossless sketch may have when it only guides ranks."""
    return math.sqrt(epsilon(source.dtype)) / source.ndim
