"""What each way of evolving is asked for, and what it gives."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..._tensors.operator import Operator
from ..._tensors.train import TensorTrain

logger = logging.getLogger("krptt.expm_multiply")


@dataclass
class Pass:
    """exp(s A) x for rising s in `stops`, of which the last is 1. x has norm 1."""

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

    def record(self, reached: float, rank: int, error: float) -> None:
        self.ranks.append(rank)
        self.error += error
        steps = len(self.ranks)
        logger.info(
            "step %d: %.4g of the way, error %.2e, rank %d", steps, reached, self.error, rank
        )
        self.progress(reached)
