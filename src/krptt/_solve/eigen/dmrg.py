"""One-site DMRG on a block of vectors, which share all cores but the one being solved for.

See Dolgov, Khoromskij, Oseledets and Savostyanov, Comput. Phys. Commun. 185, 2014, for the block.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..._api import KroneckerOperator, Operator, TensorTrain, estimate_norm
from ..._base.hardware import DENSE_MODE
from ..._base.precision import epsilon, round_off
from ..._base.types import Array
from ..._linalg import norm
from ...sweeps import BondExpansion, CanonicalTrain, ProjectedOperator
from ..shared.trains import full_ranks, sweep
from .davidson import davidson

# How A amplifies noise changes slowly along a chain. On windows above this size it is measured
# only once in so many modes.
CHEAP_WINDOW, MODES_PER_MEASUREMENT = 3000, 8
# No cut takes more than this of a unit vector, so the vectors stay independent.
DEEPEST_CUT = 0.1
# The parts of a mode's residual that its local solve, and the expansion of its bond, may leave.
LOCAL_SHARE, EXPANSION_SHARE = 0.25, 0.5
# Local solves are slow if they leave more than this of their residuals.
SLOW = 1 / 3


class SweepResult(NamedTuple):
    values: Array
    residual: float  # an estimate, for the worst vector
    is_slow: bool  # the local iterations gained little
    floor: float  # what round-off alone leaves of the residual


class BlockDMRG:
    """The vectors are the columns of ``psi.local``."""

    def __init__(
        self, A: Operator, psi: CanonicalTrain, caps: list[int], rng: np.random.Generator
    ) -> None:
        self.psi, self.H, self.caps, self.rng = psi, ProjectedOperator(A, psi), caps, rng
        self.expansion = BondExpansion(self.H, rng=rng)

    def columns(self, count: int = 0) -> Array:
        """With random ones, if there are fewer than `count`."""
        columns = self.psi.local.reshape(len(self.psi.local), -1)
        if (missing := count - columns.shape[1]) <= 0:
            return columns
        return np.hstack([columns, self.noise(len(columns), missing)])

    def noise(self, *shape: int) -> Array:
        return self.rng.standard_normal(shape).astype(self.psi.dtype)

    def trains(self, count: int) -> list[TensorTrain]:
        return [self.psi.to_train(j) for j in range(min(count, self.columns().shape[1]))]

    def estimated_residual(self, x: TensorTrain, value: float) -> float:
        """‖A x − value · x‖ by a sketch, at about the cost of one sweep's environments."""
        shifted = self.H.operator - value * KroneckerOperator([{}], shape=x.shape)
        return estimate_norm(shifted @ x, rng=self.rng)

    def amplification(self, A: Any, value: float) -> float:
        """The residual per norm of what is cut, which acts as noise does."""
        noise = self.noise(A.shape[1])
        return norm(A.matvec(noise) - value * noise) / norm(noise)

    def sweep(self, count: int, goal: float, least_rank: int, is_hard: bool = False) -> SweepResult:
        """The cuts may leave the residual `goal`. Random directions fill up to `least_rank`."""
        psi, eps = self.psi, epsilon(self.psi.dtype)
        may_round = max(psi.shape) <= DENSE_MODE  # dense cores are well scaled for single precision
        caps = list(map(min, self.caps, (count * full for full in full_ranks(psi.shape))))
        local, amplification, top = goal / math.sqrt(psi.ndim), 0.0, 0.0
        before = after = missed = 0.0
        for visit, bond in enumerate(sweep(psi)):
            A, wanted, atol = self.H.local(), min(count, len(psi.local)), LOCAL_SHARE * local
            pairs = davidson(A, self.columns(wanted), wanted, atol, is_hard, may_round)
            psi.local = pairs.vectors
            before, after = math.hypot(before, pairs.before), math.hypot(after, pairs.after)
            if visit % MODES_PER_MEASUREMENT == 0 or len(psi.local) < CHEAP_WINDOW:
                amplification = self.amplification(A, float(pairs.values[0]))
                top = max(top, amplification + float(np.abs(pairs.values).max()))
            if bond is not None:
                cut = min(max(local / (amplification or 1), round_off(psi.dtype)), DEEPEST_CUT)
                psi.focus(bond, bond, atol=cut, max_rank=caps)
                atol = max(EXPANSION_SHARE * local, eps * top)
                left = self.expansion.expand(atol=atol, max_rank=caps, min_rank=least_rank)
                missed = math.hypot(missed, left)
        # Later modes spoil a part of what each solve has gained.
        residual = math.hypot(missed, after, before / 2)
        floor = top * round_off(psi.dtype, psi.ndim)
        return SweepResult(pairs.values.astype(float), residual, after > SLOW * before, floor)
