"""What the ranks of a result are likely to be, before any number of the input is read.

In a solver's loop the input is made from trains that were rounded a moment ago. The result then
has about the ranks of the largest of those, the *operand*. A stored train gives no such hint.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..._base.ranks import possible_ranks

# Down to this tolerance, a result is expected to have the ranks of its operand. Singular values
# fall about geometrically, so further digits raise the ranks in proportion.
LOOSE = 1e-3
# An operand has itself been rounded to some digits, so the ranks seldom grow more than this.
MOST_GROWTH = 2.0
# A sketch must reach an error about this many times below the tolerance, with so many random
# columns for each singular vector.
STRICTER, OVERSAMPLING = 20.0, 1.2
# The parameters count as lopsided if their centre is this part of the length off the middle.
OFF_CENTER = 0.02


class Forecast:
    """Lists have an entry for each of the d + 1 bonds.

    Attributes
    ----------
    rtol : the whole tolerance over the norm, roughly.
    possible : the highest ranks that the input and its mode sizes allow.
    caps : the request's, lowered to those.
    expected : the likely ranks of the result within the caps; None without an operand.
    columns_per_rank : how much wider than the result a sketch is likely to get.
    may_bind : whether some cap is below what is possible.
    will_bind : whether some cap is below what is likely.
    """

    def __init__(
        self,
        shape: Sequence[int],
        ranks: Sequence[int],
        operand: Sequence[int] | None,
        caps: Sequence[int],
        rtol: float,
    ) -> None:
        self.possible = possible_ranks(shape, ranks)
        self.caps = list(map(min, self.possible, caps))
        self.may_bind, self.will_bind = self.caps != self.possible, False
        self.rtol, depth = rtol, -math.log(min(rtol, LOOSE)) if rtol else math.inf
        self.columns_per_rank = OVERSAMPLING * (1 + math.log(STRICTER) / depth)
        self.expected: list[float] | None = None
        if operand:
            growth = min(depth / -math.log(LOOSE), MOST_GROWTH)
            grown = [growth * rank for rank in operand]
            self.expected = list(map(min, grown, self.caps))
            bonds = zip(grown, self.caps, self.possible, strict=True)
            self.will_bind = any(cap <= rank and cap < most for rank, cap, most in bonds)


def is_heavy_on_the_left(ranks: Sequence[int]) -> bool:
    """Whether the large bonds come before the small ones.

    A cut also lowers the ranks of the bonds after it. So the result is smaller, and comes sooner,
    if a sweep reaches the large bonds last.
    """
    weights = {k: rank**2 for k, rank in enumerate(ranks) if rank > 1}
    if not weights:
        return False
    center = sum(k * weight for k, weight in weights.items()) / sum(weights.values())
    return center + OFF_CENTER * len(weights) < sum(weights) / len(weights)
