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
    is_cap_alone: bool = False  # values that no longer move are then as good as the tolerance
    search: bool = True  # for a start; otherwise the guesses are the start

    def targets(self, values: Array) -> Array:
        return np.asarray(np.maximum(self.rtol * np.abs(values), self.atol))

    def target(self, values: Array) -> float:
        """The smallest residual that is allowed for one of the values that are wanted."""
        return float(self.targets(values[: self.vectors]).min())
