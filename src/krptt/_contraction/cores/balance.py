"""An exact diagonal change of gauge that brings badly scaled cores near 1."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.precision import is_double
from ..._base.types import Array
from ..._kernels.native import extremes
from ..._kernels.threads.team import SOLO, Team
from ..scaling import ZERO_EXPONENT, ldexp_array, magnitudes
from ..sketches.families import ShiftedKhatriRao

# Only orders of magnitude matter here, so a sketch of this width serves trains of any length.
WIDTH = 32


def _rescaled(core: Array, left: Array, right: Array) -> Array:
    exponents = np.where((left == ZERO_EXPONENT)[:, None], ZERO_EXPONENT, right - left[:, None])
    return ldexp_array(core, exponents[:, None, :])


class BalancedCores(Sequence[Array]):
    """Rescales a core when it is read, so that the train is never copied whole."""

    def __init__(self, cores: Sequence[Array], exponents: list[Array]) -> None:
        self.cores, self.exponents = cores, exponents

    def __len__(self) -> int:
        return len(self.cores)

    def __getitem__(self, k: Any) -> Any:
        return _rescaled(self.cores[k], self.exponents[k], self.exponents[k + 1])


def balanced(cores: Sequence[Array], name: str, team: Team) -> tuple[Sequence[Array], int]:
    """Cores whose partial products from the right have rows of norm near 1, and an exponent.

    Raises ValueError, naming the core, on NaN or infinity.
    """
    rng, width = np.random.default_rng(0), min(WIDTH, len(cores))
    sketch = ShiftedKhatriRao(rng, team.whole_shape(cores), cores[0].dtype, team, [width])
    right = sketch.start
    exponents = [np.zeros(1, np.int64)]
    for k in reversed(range(len(cores))):
        sizes = magnitudes(cores[k]).max(axis=1, initial=0)
        sizes = team.maximum(np.where(np.isnan(sizes), np.inf, sizes))
        if np.isinf(sizes).any():
            raise ValueError(f"core {k} of {name} contains NaN or infinity")
        # A bound from the entries first, which makes the contraction safe to compute...
        nonzero = (sizes > 0) & (exponents[-1] != ZERO_EXPONENT)
        left = np.where(nonzero, np.frexp(sizes)[1] + exponents[-1], ZERO_EXPONENT).max(axis=1)
        right = team.total(sketch.core(k).contract(_rescaled(cores[k], left, exponents[-1]), right))
        # ...and then the true size, from which the bound would drift on a long train.
        correction = np.frexp(magnitudes(right).max(axis=1))[1]
        right = ldexp_array(right, -correction[:, None])
        exponents.append(left + correction)
    total = int(exponents[-1][0])
    return BalancedCores(cores, exponents[::-1]), 0 if total == ZERO_EXPONENT else total


def is_tame(cores: Sequence[Array], team: Team) -> bool:
    """Whether a few of these cores can safely be multiplied together."""
    low, high = extremes(cores)
    return team.maximum(max(high, 1 / low)) < 2.0 ** (100 if is_double(cores[0].dtype) else 16)


def balanced_if_needed(
    cores: Sequence[Array], name: str, team: Team = SOLO
) -> tuple[Sequence[Array], int]:
    return (cores, 0) if is_tame(cores, team) else balanced(cores, name, team)
