"""How finely each sweep cuts, and when more of them would not help."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..._base.types import Array
from ..shared.problem import ROUND_OFF
from .dmrg import Outcome

# Each sweep cuts this many times finer than the last one's residual. The slow, long waves then
# settle while the ranks are still low.
REFINEMENT = 6
# The part of the target that the cuts may take at first.
CUTS = 0.6
# A sweep has stalled if it leaves this much of the best residual, and neither the ranks nor the
# values move. So many in a row are the end.
STALLED, MOST_STALLS = 0.8, 8
# They move if the ranks grow by this factor, or the values fall by this part of the residual.
RANKS_MOVE, VALUES_MOVE = 1.05, 0.01
# After a true residual that missed, the cuts get this many times less.
CAUTION = 1.3
# A problem is hard if a sweep gains less than this factor, while the residual is this many times
# what its cuts leave.
SLOW_GAIN, ABOVE_CUTS = 1.5, 3
# The values are still if a sweep and the sweep back each move them by this part of the residual.
STILL = 1e-4


class Schedule:
    def __init__(self, targets: Callable[[Array], Array]) -> None:
        self.targets, self.share = targets, CUTS
        self.correction = 1.0  # the true residual over a sweep's estimate
        self.lowest, self.widest, self.total = math.inf, 0, math.inf
        self.stalls, self.is_hard, self.move = 0, False, math.inf
        self.is_stalled = self.is_settled = self.is_still = self.is_over = False

    def estimate(self, found: Outcome) -> float:
        return self.correction * found.residual

    def observe(self, found: Outcome, size: int) -> None:
        """`size` is the sum of the ranks."""
        estimate, total = self.estimate(found), float(found.values.sum())
        fall, self.total = self.total - total, total
        self.is_stalled = estimate > STALLED * self.lowest and size < RANKS_MOVE * self.widest
        self.stalls = self.stalls + 1 if self.is_stalled and fall <= VALUES_MOVE * estimate else 0
        self.widest = max(self.widest, size)
        self.is_still, self.move = max(self.move, abs(fall)) <= STILL * estimate, abs(fall)
        self.is_settled = max(estimate, fall) <= self.targets(found.values).min()
        self.is_over = self.stalls >= (1 if estimate <= ROUND_OFF * found.floor else MOST_STALLS)

    def correct(self, found: Outcome, residual: float) -> None:
        """After a true residual that missed the target."""
        self.correction *= residual / (self.estimate(found) or math.inf)
        self.share, self.lowest = self.share / CAUTION, math.inf

    def refined(self, goal: float, found: Outcome, count: int) -> float:
        """The goal of the next sweep."""
        estimate, target = self.estimate(found), float(self.targets(found.values[:count]).min())
        self.is_hard |= found.is_slow and estimate > max(self.lowest / SLOW_GAIN, ABOVE_CUTS * goal)
        self.lowest = min(self.lowest, estimate)
        if self.is_stalled and goal <= (1 + VALUES_MOVE) * self.share * target:
            self.share /= 2
        finer = min(goal / (1 + self.is_stalled), estimate / REFINEMENT)
        return max(finer, self.share * target, found.floor)
