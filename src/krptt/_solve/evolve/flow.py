"""What the operator says of its flow: how fast it acts, and how far it can amplify an error."""

from __future__ import annotations

import cmath
import math

import numpy as np

from ..._api import Operator, TensorTrain, log_norm, log_vdot, remembered
from ..._base import validate
from ..._base.cached import cached_property
from ..._base.hardware import DENSE_MODE
from ..._base.types import DType
from ...sweeps import CanonicalTrain, ProjectedOperator
from ..eigen.request import EigenRequest
from ..eigen.search import lowest_pairs
from ..shared.trains import bounded_exp, named_log_norm, swept

# A rate is an exponent over the whole way. It is wanted to within this, and is as good as zero
# below the second.
RATE_ERROR, NEGLIGIBLE = 0.1, 1e-3
# The search for one ends at this rank or sweep. The residual that is left is added to it.
RATE_RANK, RATE_SWEEPS = 32, 30
# An operator is analysed for all times up to the next power of this, so that a loop whose times
# vary can use one analysis.
TIME_STEP_RANGE = 16


def _sampled(A: Operator, shape: tuple[int, ...], dtype: DType) -> tuple[float, float]:
    """On a random train: the logarithm of the norm of its image, and the cosine of the two."""
    noise = CanonicalTrain(TensorTrain.random(shape, 2, dtype=dtype, rng=0))
    noise.normalize()
    x = noise.to_train()
    image = swept(A, shape, dtype) @ x
    if (log_size := named_log_norm(image, "A")) == -math.inf:
        return log_size, 0.0
    return log_size, math.exp(log_vdot(x, image)[1] - log_size)


def _top(A: Operator, like: TensorTrain) -> float:
    """The top of A's numerical range in the sector of `like`; infinite if A has no adjoint."""
    shape, dtype = like.shape, np.result_type(A.dtype, like.dtype, "d")
    try:
        negative = swept((A + A.H) / -2, shape, like.dtype)
    except TypeError:
        return math.inf
    # The Frobenius norm bounds it, and is all it takes where the terms cancel.
    if max(shape) <= DENSE_MODE and (size := log_norm(negative)) <= math.log(NEGLIGIBLE):
        return math.exp(size)
    ProjectedOperator(negative, psi := CanonicalTrain(like))  # it may have to drop the charges
    like = like if psi.to_train().charges else TensorTrain.ones(shape)
    caps = validate.rank_caps(RATE_RANK, len(shape))
    request = EigenRequest(1, 0.0, RATE_ERROR, caps, RATE_SWEEPS)
    found = lowest_pairs(negative, like, dtype, request, [], np.random.default_rng(0))
    return float(found.residuals[0] - found.values[0])


class Flow:
    """exp(s t A) for s up to 1, from the unit train x. `A` is the product of t and the `given` A.

    What is learnt of the given operator is kept on it. No such result depends on x or on the
    caller's random numbers, so a later call gives what it would give on a new operator.
    """

    def __init__(self, given: Operator, t: complex, x: TensorTrain) -> None:
        self.given, self.t, self.x, self.A = given, t, x, swept(t * given, x.shape, x.dtype)
        key = "sample", x.shape, x.dtype
        log_size, cosine = remembered(given, key, lambda: _sampled(given, x.shape, x.dtype))
        # A sample only chooses the first step and the precision. No error rests on it.
        self.norm = bounded_exp(log_size + math.log(abs(t)))
        self.spread = self.norm * math.sqrt(max(1 - cosine**2, 0.0))
        self.local_spread = self.spread / math.sqrt(x.ndim)  # the parts of A add in squares

    def _largest(self, turn: complex) -> float:
        """The top of the numerical range of `turn` times A, for a `turn` of size 1."""
        x, size = self.x, abs(self.t)
        reach = float(TIME_STEP_RANGE) ** min(math.ceil(math.log(size, TIME_STEP_RANGE)), 255)
        weight, charges = turn * (self.t / size) * reach, x.charges

        def analysed() -> float:
            like = TensorTrain.zeros(x.shape, dtype=x.dtype)
            if charges:  # neither the flow nor its errors leave the sector
                like = like.with_charges(charges.modes, modulo=charges.modulo, total=charges.total)
            return _top(weight * self.given, like)

        sector = charges and (
            charges.total,
            charges.modulo,
            *map(np.ndarray.tobytes, charges.modes),
        )
        return (
            size
            / reach
            * remembered(self.given, ("top", weight, x.shape, x.dtype, sector), analysed)
        )

    @cached_property
    def growth(self) -> float:
        """The logarithmic norm: exp(s A) amplifies no vector by more than exp(s · growth)."""
        return self._largest(1.0)

    @cached_property
    def frequency(self) -> float:
        """Any part that oscillates faster than this also decays about as fast as the excess."""
        if self.growth == math.inf:
            return 0.0
        A, turn, shape = self.t * self.given, cmath.exp(0.25j * math.pi), self.x.shape
        if max(shape) <= DENSE_MODE and log_norm(A - A.H) <= 0:
            return 0.0
        turns = [turn] if A.dtype.kind != "c" else [turn, turn.conjugate()]
        return max(math.sqrt(2) * max(map(self._largest, turns)) - self.growth, 0.0)
