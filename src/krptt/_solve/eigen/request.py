"""What a search for eigenpairs is asked for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.types import Array


class EigenRequest(NamedTuple):
    vectors: int
    rtol: float
    atol: float
    caps: list[int]
    maxiter: int
    may_settle: bool = False  # values that no longer move are as good as the tolerance

    def targets(self, values: Array) -> Array:
        return np.asarray(np.maximum(self.rtol * np.abs(values), self.atol))

    def target(self, values: Array) -> float:
        """The smallest residual that is allowed for one of the values that are wanted."""
        return float(self.targets(values[: self.vectors]).min())
