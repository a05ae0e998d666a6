"""What each way of evolving is asked for, and what it gives."""

from __future__ import annotations

import bisect
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._api import Expression, Operator, TensorTrain
from ..._base.validate import BLAS_MAX
from ...sweeps import CanonicalTrain
from ..shared.trains import is_capped

logger = logging.getLogger("krptt.expm_multiply")

# However loose the tolerance, a pass keeps this relative accuracy: errors add up only while small.
LOOSEST = 0.1
# A step below this part of the way that is left would be lost in round-off.
SHORTEST = 1e-14


class TimeStep(NamedTuple):
    start: float
    log_norm: float  # at the start
    length: float
    cut: float  # what may fall on any part of the train, however small that is
    drift: float  # the error of the step's length, which a pass of shorter steps shows


class Result(NamedTuple):
    unit: TensorTrain
    log_norm: float


@dataclass
class Trajectory:
    """exp(s A) x for rising s in `stops`, up to 1. x moves on, and keeps the norm 1."""

    A: Operator
    x: TensorTrain
    stops: list[float]
    tolerance: float  # relative, for the sum of the errors of all steps
    caps: list[int]
    rng: np.random.Generator
    progress: Callable[[Trajectory], object]  # it is called after each step
    earlier: list[TimeStep] = field(default_factory=list)  # the steps of the pass before
    allowed_at: Callable[[TimeStep], float] = lambda _: (
        1.0
    )  # the cut that its results can bear there
    results: list[Result] = field(default_factory=list)
    steps: list[TimeStep] = field(default_factory=list)
    ranks: list[int] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)
    error: float = 0.0
    forced: float = 0.0  # the part of `error` that comes from cuts which a cap has made deeper
    iterate: Callable[[], TensorTrain] | None = None  # where `x` is not kept up to date
    now: float = 0.0
    log_norm: float = 0.0

    def length(self, step: float) -> float:
        """Of the next step, so that equal ones of at most `step` reach the next stop."""
        rest = self.stops[len(self.results)] - self.now
        if step < SHORTEST * rest:
            raise FloatingPointError(f"A is too stiff for {self.x.dtype}: no step converges")
        return rest / math.ceil(rest / step * (1 - 1e-9))

    def arrives(self, length: float) -> bool:
        """Of equal steps, all but the last take at most half of what is left."""
        return length > 0.75 * (self.stops[len(self.results)] - self.now)

    def step_before(self) -> TimeStep | None:
        """The one that the pass before took from here."""
        index = bisect.bisect_right(self.earlier, self.now, key=lambda step: step.start)
        return self.earlier[index - 1] if index else None

    def allowed_cut(self, length: float) -> float:
        step = self.step_before()
        allowed = min(self.tolerance, self.allowed_at(step)) if step else self.tolerance
        return length * max(allowed, self.forced)

    def aim(self) -> float:
        """No step needs to be more accurate than the caps have left the result."""
        return max(self.tolerance, self.forced)

    def wider_caps(self, factor: int) -> list[int]:
        return [min(factor * cap, BLAS_MAX) for cap in self.caps]

    def in_sector(self, y: TensorTrain) -> TensorTrain:
        """For what was found without the charges of x."""
        if not (charges := self.x.charges):
            return y
        return y.with_charges(charges.modes, modulo=charges.modulo, total=charges.total)

    def rounded(
        self, x: Expression, atol: float, caps: list[int]
    ) -> tuple[TensorTrain, float, float]:
        """As a unit train, its norm, and a bound on the error."""
        psi = CanonicalTrain(x, rtol=0, atol=atol, max_rank=caps, rng=self.rng)
        size = math.exp(psi.normalize())
        return psi.to_train(), size, max(size * psi.error, atol * (psi.error > 0.5))

    def record(
        self,
        method: str,
        length: float,
        x: TensorTrain,
        growth: float,
        cut: float,
        drift: float = 0.0,
    ) -> None:
        """A step, which ends on exp(`growth`) times the unit train x."""
        if cut > self.allowed_cut(length) and is_capped(x, self.caps):
            self.forced += cut
        self.steps.append(TimeStep(self.now, self.log_norm, length, cut, drift))
        self.x, self.log_norm = x, self.log_norm + growth
        self.error += math.hypot(cut, drift)
        if self.arrives(length):
            self.now = self.stops[len(self.results)]
            self.results.append(Result(x, self.log_norm))
        else:
            self.now += length
        self.ranks.append(max(x.ranks))
        self.methods += [method] * (method not in self.methods)
        text = "step %d: %.4g of the way, error %.2e, rank %d"
        logger.info(text, len(self.ranks), self.now, self.error, self.ranks[-1])
        self.progress(self)
