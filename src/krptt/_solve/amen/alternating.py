"""The sweeps of AMEn (Dolgov and Savostyanov, SIAM J. Sci. Comput. 36, 2014).

Where they estimate the residual by ALS, this has it exactly: for the directions to enrich with,
for the cost of each truncation, and for the end.
"""

from __future__ import annotations

import math

import numpy as np

from ..._api import Operator, TensorTrain, log_norm
from ..._base.ranks import attainable
from ...sweeps import CanonicalTrain, ProjectedOperator, ProjectedResidual, ProjectedTrain
from ..shared.trains import (
    exponent_of,
    is_moderate,
    log_amplification,
    sweep,
    take_exponent,
    times_power,
)

# A local solve need only bring its residual down this far: its environments will change anyway.
LOCAL_REDUCTION = 1e-2
# The last pass shares the tolerance among the bonds by this power of their ranks: the widest decide
# what the train costs.
RANK_POWER = 4


class Attempt:
    """Sweeps on ``A x = b`` from x, in units in which A and b are of moderate size."""

    def __init__(
        self, A: Operator, b: TensorTrain, x: TensorTrain, caps: list[int], rng: np.random.Generator
    ) -> None:
        log_b, of_A = log_norm(b), exponent_of(log_amplification(A, b.shape, x.dtype))
        self.unit = 0 if is_moderate(of_A, x.dtype) else of_A
        psi = self.psi = CanonicalTrain(x)
        psi.focus(x.ndim - 1, x.ndim)
        size = take_exponent(psi) + self.unit - exponent_of(log_b)
        # A guess that is far too large is worse than none, and could overflow.
        is_plausible = abs(size + of_A - self.unit) < np.finfo(x.dtype).maxexp // 4
        psi.local[:] *= 2.0**size if is_plausible else 0
        psi.exponent = exponent_of(log_b)
        self.norm = math.exp(log_b - psi.exponent * math.log(2))
        self.caps = attainable(caps, b.shape)
        self.A, self.b = ProjectedOperator(times_power(A, -self.unit), psi), ProjectedTrain(b, psi)
        self.rest = ProjectedResidual(self.A, self.b, rng=rng)

    def iterate(self) -> TensorTrain:
        return times_power(self.psi.to_train(), -self.unit)

    def residual(self) -> float:
        return self.rest.norm() / self.norm

    def sweep(self, goal: float) -> None:
        """`goal` is the relative residual that the cuts may add."""
        psi, tolerance = self.psi, self.norm * goal / math.sqrt(self.psi.ndim)
        for bond in sweep(psi):
            system, target = self.A.local(), self.b.local()
            psi.local = system.solve(target, psi.local, rtol=LOCAL_REDUCTION, atol=tolerance)
            if bond is not None:
                self.rest.cut(bond, change=tolerance, max_rank=self.caps)
                self.rest.expand(atol=tolerance, max_rank=self.caps)

    def trimmed(self, limit: float) -> TensorTrain:
        """The iterate, truncated until its relative residual is `limit`."""
        psi, saved = self.psi, self.psi.copy()
        weights = np.array(psi.ranks, float) ** RANK_POWER
        weights[[0, -1]] = 0
        for bond in sweep(psi):
            if bond is not None:
                share, weights[bond] = weights[bond] / weights.sum(), 0
                squares = (1 - share) * self.residual() ** 2 + share * limit**2
                self.rest.cut(bond, total=self.norm * math.sqrt(squares), max_rank=self.caps)
        x = self.iterate()
        psi.restore(saved)
        return x
