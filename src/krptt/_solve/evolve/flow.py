"""What the operator says of its flow: how fast it acts, and how far it can amplify an error."""

from __future__ import annotations

import cmath
import math

import numpy as np

from ..._api import Operator, TensorTrain, log_norm, vdot
from ..._base import validate
from ..._base.cached import cached_property
from ..._base.hardware import DENSE_MODE
from ...sweeps import CanonicalTrain, ProjectedOperator
from ..eigen.request import EigenRequest
from ..eigen.search import lowest_pairs
from ..shared.trains import bounded_exp, named_log_norm

# A rate is an exponent over the whole way. It is wanted to within this, and is as good as zero
# below the second.
RATE_ERROR, NEGLIGIBLE = 0.1, 1e-3
# The search for one ends at this rank or sweep. The residual that is left is added to it.
RATE_RANK, RATE_SWEEPS = 32, 30


class Flow:
    """exp(s A) for s up to 1, from the unit train x."""

    def __init__(self, A: Operator, x: TensorTrain, rng: np.random.Generator) -> None:
        self.given, self.x, self.rng = A, x, rng
        noise = CanonicalTrain(TensorTrain.random(x.shape, 2, dtype=x.dtype, rng=rng))
        noise.normalize()
        self.A, sample = ProjectedOperator(A, noise).operator, noise.to_train()
        # A sample only chooses the first step and the precision. No error rests on it.
        self.norm = bounded_exp(named_log_norm(self.A @ sample, "A"))
        mean = abs(vdot(sample, self.A @ sample)) / (self.norm or 1)
        self.spread = self.norm * math.sqrt(max(1 - mean**2, 0.0))
        self.local_spread = self.spread / math.sqrt(x.ndim)  # the parts of A add in squares

    def _largest(self, weight: complex) -> float:
        """The top of the numerical range of `weight` times A; infinite if A has no adjoint."""
        shape = self.x.shape
        try:
            negative = (weight * self.given + weight.conjugate() * self.given.H) / -2
        except TypeError:
            return math.inf
        negative = ProjectedOperator(negative, psi := CanonicalTrain(self.x)).operator
        # The Frobenius norm bounds it, and is all it takes where the terms cancel.
        if max(shape) <= DENSE_MODE and (size := log_norm(negative)) <= math.log(NEGLIGIBLE):
            return math.exp(size)
        goal = EigenRequest(
            1, 0.0, RATE_ERROR, validate.rank_caps(RATE_RANK, len(shape)), RATE_SWEEPS
        )
        # With charges, neither the flow nor its errors leave the sector.
        like = like if (like := psi.to_train()).charges else TensorTrain.ones(shape)
        dtype = np.result_type(negative.dtype, like.dtype, "d")
        found = lowest_pairs(negative, like, dtype, goal, [], self.rng)
        return float(found.residuals[0] - found.values[0])

    @cached_property
    def growth(self) -> float:
        """The logarithmic norm: exp(s A) amplifies no vector by more than exp(s · growth)."""
        return self._largest(1.0)

    @cached_property
    def frequency(self) -> float:
        """Any part that oscillates faster than this also decays about as fast as the excess."""
        if self.growth == math.inf:
            return 0.0
        turn, shape = cmath.exp(0.25j * math.pi), self.x.shape
        if max(shape) <= DENSE_MODE and log_norm(self.given - self.given.H) <= 0:
            return 0.0
        turns = [turn] if self.given.dtype.kind != "c" else [turn, turn.conjugate()]
        return max(math.sqrt(2) * max(map(self._largest, turns)) - self.growth, 0.0)
