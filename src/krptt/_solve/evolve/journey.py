"""One call of `expm_multiply` on valid arguments: a flow to each side of 0, and the report."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._api import Operator, TensorTrain
from ..._base import validate
from ..._base.public import Public
from ..._base.stops import Stop
from ...sweeps import CanonicalTrain
from ..shared.callbacks import IntermediateResult, Reporter
from ..shared.trains import bounded_exp, is_capped, take_exponent, times_exp
from .evolution import Evolution, EvolveRequest
from .fixed_steps import by_fixed_steps
from .flow import Flow
from .passes import Trajectory
from .times import Ray, rays


@dataclass(frozen=True)
class EvolveInfo(metaclass=Public):
    """What `expm_multiply` achieved.

    Attributes
    ----------
    converged : bool
        Whether the error is confirmed to meet the tolerance. With `max_rank` alone, whether it
        reached the end.
    error : float
        The estimated error over the norm of the result; the largest, if there are several times.
        With `dt` it is what the cuts and the caps lost, without the error of the steps' length.
    steps : int
        The number of time steps that gave the result.
    rank_history : tuple of int
        The largest rank after each of them.
    method : str
        "dense", "tdvp", "taylor" or "rational"; joined by "+" if one took over from another.
        It is empty if there was nothing to do.
    """

    converged: bool
    error: float
    steps: int
    rank_history: tuple[int, ...]
    method: str = ""


class Settings(NamedTuple):
    rtol: float
    atol: float
    is_cap_alone: bool
    caps: list[int]
    dt: float | None
    rng: np.random.Generator
    reporter: Reporter
    restored: Callable[[TensorTrain], object]  # from a train to the kind of x


class Journey:
    """exp(part · last · A) `start` for each part. `results` has them after `run`."""

    def __init__(
        self,
        A: Operator,
        start: CanonicalTrain,
        last: complex,
        parts: list[float],
        settings: Settings,
    ) -> None:
        self.A, self.last, self.parts, self.settings = A, last, parts, settings
        self.results, self.exponent = dict.fromkeys(parts, start.to_train()), take_exponent(start)
        # The start is 2**`exponent` · exp(`log_rest`) times the unit train x.
        self.log_rest, self.x, self.start_error = start.normalize(), start.to_train(), start.error
        self.error, self.ranks, self.methods = start.error, list[int](), list[str]()
        self.stop: Stop | None = None
        self.worst = max(parts)  # the part at which the tolerance is missed
        self.latest: Trajectory | None = None
        self.has_bound = False  # whether a cap has made some cut deeper

    def allowed(self, growth: float) -> float:
        """The relative error for a result that is exp(`growth`) times as large as the start."""
        rtol, atol, log_x = (
            self.settings.rtol,
            self.settings.atol,
            self.log_rest + self.exponent * math.log(2),
        )
        return max(rtol, bounded_exp(math.log(atol) - log_x - growth) if atol else 0.0)

    def scaled(self, unit: TensorTrain, growth: float) -> TensorTrain:
        return times_exp(unit, self.log_rest + growth, self.exponent)

    def so_far(self, run: Trajectory) -> Callable[[], TensorTrain]:
        """A function for the state that the pass has now."""
        iterate, x, growth = run.iterate, run.x, run.log_norm
        return lambda: self.scaled(iterate() if iterate else x, growth)

    def report(self, ray: Ray, progress: float, run: Trajectory | None) -> None:
        def record() -> IntermediateResult:
            assert run
            state, t = self.so_far(run), run.now * ray.parts[-1] * self.last
            return IntermediateResult(
                lambda: self.settings.restored(state()), rank=run.ranks[-1], t=t
            )

        self.latest = run or self.latest
        self.settings.reporter(min(ray.done + ray.share * progress, 1.0), record if run else None)

    def along(self, ray: Ray) -> tuple[Trajectory, float, Stop | None]:
        settings, end = self.settings, ray.parts[-1]
        stops, t = [part / end for part in ray.parts], end * self.last
        request = EvolveRequest(
            stops, self.allowed, settings.caps, settings.is_cap_alone, self.start_error,
            settings.rng, functools.partial(self.report, ray),
        )  # fmt: skip
        try:
            if settings.dt:
                return by_fixed_steps(t * self.A, self.x, min(settings.dt / abs(t), 1.0), request)
            return Evolution(Flow(self.A, t, self.x), request).confirmed()
        except StopIteration:
            assert self.latest
            return self.latest, self.latest.error, Stop.CALLBACK

    def run(self) -> EvolveInfo:
        caps = self.settings.caps
        if min(
            caps[1:-1], default=validate.BLAS_MAX
        ) < validate.BLAS_MAX and self.error > self.allowed(0.0):
            self.stop = Stop.MAX_RANK
        for ray in rays(self.parts) if self.log_rest > -math.inf else ():
            self.take(ray, *self.along(ray))
            if self.stop is Stop.CALLBACK:
                break
        if self.stop and self.stop is not Stop.CALLBACK:
            self.stop = self.cause()
        return EvolveInfo(
            not self.stop, self.error, len(self.ranks), tuple(self.ranks), "+".join(self.methods)
        )

    def take(self, ray: Ray, run: Trajectory, error: float, stop: Stop | None) -> None:
        """A pass that was stopped gives its last state for the times that it has not reached."""
        reached = [self.scaled(*result) for result in run.results]
        if missing := len(ray.parts) - len(reached):
            reached += [self.so_far(run)()] * missing
        self.results.update(zip(ray.parts, reached, strict=True))
        is_first = ray.parts[-1] == 1
        if is_first or stop is Stop.CALLBACK or (stop and not self.stop):
            self.stop, self.worst = stop, ray.parts[-1]
        self.error = error if is_first else max(self.error, error)
        self.has_bound |= run.forced > 0
        self.ranks += run.ranks
        self.methods += run.methods[run.methods[:1] == self.methods[-1:] :]

    def cause(self) -> Stop | None:
        """Of a miss. With a cap alone, only an amplified round-off counts as one."""
        caps, trains = self.settings.caps, (self.results[self.worst], self.x)
        is_at_a_cap = any(is_capped(x, caps) for x in trains) or 1 < max(caps) in self.ranks
        cause = Stop.MAX_RANK if is_at_a_cap and self.error > self.allowed(0.0) / 2 else self.stop
        is_asked_for = self.has_bound or cause is not Stop.AMPLIFYING_FLOW
        return None if self.settings.is_cap_alone and is_asked_for else cause
