"""What each way of evolving is asked for, and what it gives."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..._tensors.operator import Operator
from ..._tensors.train import TensorTrain

logger = logging.getLogger("krptt.expm_multiply")


@dataclass
class Pass:
    """exp(s A) x for rising s in `stops`, up to 1. x starts with norm 1, and moves on."""

    A: Operator
    x: TensorTrain
    stops: list[float]
    tolerance: float  # relative, for the sum of the errors of all steps
    caps: list[int]
    rng: np.random.Generator
    progress: Callable[[float], object]
    results: list[TensorTrain] = field(default_factory=list)
    ranks: list[int] = field(default_factory=list)
    error: float = 0.0
    now: float = 0.0

    def length(self, step: float) -> float:
        """Of the next step, so that equal ones of at most `step` reach the next stop."""
        rest = self.stops[len(self.results)] - self.now
        if step < 1e-14 * rest:
            raise FloatingPointError(f"A is too stiff for {self.x.dtype}: no step converges")
        return rest / math.ceil(rest / step * (1 - 1e-9))

    def record(self, length: float, x: TensorTrain, error: float) -> None:
        stop, self.x, self.error = self.stops[len(self.results)], x, self.error + error
        self.now = stop if length > 0.75 * (stop - self.now) else self.now + length
        self.results += [x] * (self.now == stop)
        self.ranks.append(max(x.ranks))
        text = "step %d: %.4g of the way, error %.2e, rank %d"
        logger.info(text, len(self.ranks), self.now, self.error, self.ranks[-1])
        self.progress(self.now)
