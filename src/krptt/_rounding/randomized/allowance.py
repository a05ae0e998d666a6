"""What a randomized sweep may lose. Sizes are in the source's units."""

from __future__ import annotations

import math

from ..._contraction.terms.source import Source
from ..sweep.compress import budget_for
from ..sweep.request import Request

# One bond may take this part of what is left of the allowance.
FLOOR_SHARE = 0.9


class Allowance:
    """The sweep aims for one part of the tolerance, and on a noise floor may take `most`.

    Errors are given as bounds: estimates times their safety factor.
    """

    def __init__(
        self, source: Source, request: Request, tolerance: float, aim: float, most: float
    ) -> None:
        self.aim = budget_for(source, aim * tolerance, request)
        # With a cutoff, no bond may take the share of another.
        self.most = 0.0 if request.cutoff else most * tolerance
        self.even = tolerance / math.sqrt(max(source.ndim - 1, 1))
        self.bound = 0.0
        self.chosen = 0.0  # the part of the bound that neither round-off nor a cap forced

    def left(self) -> float:
        return math.sqrt(max(self.most**2 - self.chosen**2, 0.0))

    def share(self) -> float:
        """Of the next bond. What a floor has taken is no longer there to aim for."""
        aside = math.sqrt(max(self.aim.left**2 - self.left() ** 2, 0.0)) if self.most else 0.0
        return self.aim.allowed(0.0, aside)[0]

    def for_floor(self) -> float:
        return FLOOR_SHARE * self.left()

    def spend(self, bound: float, rank: int, is_chosen: bool) -> None:
        self.aim.spend(min(bound, self.share()), rank)
        self.bound = math.hypot(self.bound, bound)
        if is_chosen:
            self.chosen = math.hypot(self.chosen, bound)
