"""How far to widen a basis, judged from `tails`: the residual after each of its columns."""

import math

from .._base.types import Array
from .columns import whole_lanes

# A spectrum counts as flat if, at its present slope, it lasts for this many more widths.
FLAT = 0.3


def margin(rank: int) -> int:
    """Columns kept beyond the last one needed: they lower the error at little cost."""
    return 2 + rank // 16


def decay_rate(tails: Array, span: int) -> float:
    """How fast the logarithm of the residual fell over the last `span` columns."""
    return math.log(tails[-1 - span] / tails[-1]) / span


def is_floor(tails: Array) -> bool:
    """Whether the residual dropped steeply and has now levelled off."""
    width = len(tails) - 1
    return width >= 8 and 3 * decay_rate(tails, max(2, width // 12)) < decay_rate(tails, width // 2)


def expected_width(tails: Array, target: float) -> float:
    """Where the residual will reach the target, if it goes on as over the last columns."""
    width = len(tails) - 1
    span = max(1, width // 4)
    if is_floor(tails):
        return 1.25 * width
    rate = max(decay_rate(tails, span), 1e-9)
    geometric = math.log(tails[-1] / target) / rate if target else math.inf
    # On a flat spectrum the squared residual falls in a straight line, and then off a cliff.
    straight = span / math.expm1(min(2 * rate * span, 100.0))
    if straight > FLAT * width:
        return min(width + geometric, 1.3 * (width + straight)) + 2 * margin(width)
    return width + 1.2 * geometric + margin(width)


def next_width(width: int, expected: float) -> int:
    """Each step re-reads the cores, so be bold; but an extrapolation holds only so far."""
    return whole_lanes(width + max(4, min(expected - width, max(40, width))))
