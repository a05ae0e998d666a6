"""Choose the method, and take passes over the whole way until one is confirmed."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._api import log_norm, vdot
from ..._base.precision import epsilon, round_off
from ..._base.stops import Stop
from ..shared.problem import Callback
from ..shared.trains import bounded_exp, full_ranks, times_exp
from .dense import LARGEST_DENSE, by_dense_krylov
from .flow import NEGLIGIBLE, Flow
from .passes import Pass, Result
from .rational import by_rational_krylov, longest_step
from .taylor import by_taylor
from .tdvp import Stepper

# A step of linear solves costs as much as explicit steps over this norm of A's local part; or
# over the second, on a whole vector.
STIFF, DENSE_STIFF = 200, 2000
# A first pass that only shows how the flow amplifies may be this much rougher.
ROUGHER = 4
MOST_PASSES = 5


class Verdict(NamedTuple):
    """For the worst stop: relative errors, and their ratios to what is allowed."""

    error: float
    excess: float
    excess_of_cuts: float  # by their bound
    excess_of_round_off: float


class Evolution:
    def __init__(
        self,
        flow: Flow,
        stops: list[float],
        allowed: Callable[[float], float],
        caps: list[int],
        start_error: float,
        callback: Callback,
    ) -> None:
        """`allowed` gives the relative error for a result of that log norm."""
        self.flow, self.stops, self.caps, self.callback = flow, stops, caps, callback
        self.start_error, self.floor, self.done = start_error, 64 * epsilon(flow.x.dtype), 0.0
        self.asked = allowed

    def allowed(self, log_size: float) -> float:
        return self.asked(log_size) or self.floor / 100

    def new_pass(self, tolerance: float, until: float, caps: list[int]) -> Pass:
        """It takes the progress on to `until`."""
        flow, start, self.done = self.flow, self.done, until
        return Pass(
            flow.A, flow.x, self.stops, max(tolerance, self.floor), caps, flow.rng,
            lambda part: self.callback(start + part * (until - start)),
        )  # fmt: skip

    def is_stiff(self, limit: float) -> bool:
        rate = self.flow.local_spread
        return rate > limit and rate * longest_step(self.flow) > limit

    def finish(self, run: Pass) -> Pass:
        """TDVP until its steps have settled. They show whether another method costs less."""
        flow, dtype = self.flow, run.x.dtype
        if self.is_stiff(STIFF):
            by_rational_krylov(run, flow)
            return run
        single = np.dtype("F" if dtype.kind == "c" else "f")
        noise = 50 * epsilon(single) * math.sqrt(run.x.ndim) * (4 + flow.norm)
        stepper = Stepper(run, flow, single if run.allowed_cut(1) > noise else dtype)
        while run.now < 1:
            if not stepper.is_slow:
                stepper.try_step()
            elif flow.local_spread * stepper.step > 0.2 and longest_step(flow) > 25 * stepper.step:
                by_rational_krylov(run, flow)
            elif flow.spread * stepper.step < 1:
                by_taylor(run, flow.spread)
            else:
                stepper.raise_order()
        return run

    def amplification(self, start: float, log_size: float, stop: float, result: Result) -> float:
        """A bound on the factor from a relative error at `start` to the one at `stop`."""
        return bounded_exp(max(self.flow.growth * (stop - start) + log_size - result.log_norm, 0.0))

    def judge(self, run: Pass, earlier: Pass | None) -> Verdict:
        """By that bound. The errors of the steps' lengths also show between two passes."""
        verdicts = []
        for j, (stop, y) in enumerate(zip(self.stops, run.results, strict=True)):
            steps = [step for step in run.steps if step.start < stop]
            factors = [self.amplification(step.start, step.log_norm, stop, y) for step in steps]
            cuts = self.start_error * factors[0] + sum(
                f * s.cut for f, s in zip(factors, steps, strict=True)
            )
            error = self.start_error * factors[0] + sum(
                f * s.error for f, s in zip(factors, steps, strict=True)
            )
            if earlier:
                other = earlier.results[j]
                distance = log_norm(
                    y.unit - times_exp(other.unit, min(other.log_norm - y.log_norm, 50))
                )
                ratio = max(min(run.error / (earlier.error or 1), 1.0), 1 / ROUGHER)
                error = min(error, max(ratio * math.exp(distance), run.error / 2, self.start_error))
            noise, allowed = (
                factors[0] * round_off(y.unit.dtype, y.unit.ndim),
                self.allowed(y.log_norm),
            )
            verdicts.append((error, error / allowed, cuts / allowed, 4 * noise / allowed))
        return Verdict(*map(max, zip(*verdicts, strict=True)))

    def tightening(self, run: Pass, tolerance: float) -> Callable[[float], float]:
        """For the cuts of the next pass, if it grows as this one did."""
        starts, ends = (
            [step.start for step in run.steps],
            list(zip(self.stops, run.results, strict=True)),
        )

        def factor(now: float) -> float:
            step = run.steps[bisect.bisect_right(starts, now) - 1]
            allowed = min(
                self.allowed(y.log_norm) / self.amplification(step.start, step.log_norm, stop, y)
                for stop, y in ends
                if stop > now
            )
            return min(allowed / max(tolerance, self.floor), 1.0)

        return factor

    def dense(self, tolerance: float) -> tuple[Pass, float, Stop | None]:
        run = self.new_pass(tolerance, 1.0, self.caps)
        errors = by_dense_krylov(run, self.flow.spread, self.start_error, self.allowed)
        is_met = all(
            e <= self.allowed(y.log_norm) for e, y in zip(errors, run.results, strict=True)
        )
        return run, max(errors), None if is_met else Stop.AMPLIFYING_FLOW

    def confirmed(self) -> tuple[Pass, float, Stop | None]:
        """The last pass, its relative error, and why that is not confirmed, if it is not."""
        flow, tolerance, shape = self.flow, min(self.allowed(0.0), 0.1), self.flow.x.shape
        is_small = math.prod(shape) <= LARGEST_DENSE
        is_free = is_small and all(map(int.__ge__, self.caps, full_ranks(shape)))
        if is_free and not self.is_stiff(DENSE_STIFF):
            return self.dense(tolerance)
        # If x already grows about as fast as anything can, one pass will do.
        lag = max(flow.growth - float(vdot(flow.x, flow.A @ flow.x).real), 0.0)
        first = tolerance / math.exp(lag) if lag < 0.7 else ROUGHER * tolerance
        run = self.finish(self.new_pass(first, 0.99 if lag < 0.7 else 0.3, self.caps))
        verdict = self.judge(run, None)
        for number in range(1, MOST_PASSES):
            is_limited = run.error > 2 * run.tolerance and (number > 1 or lag <= NEGLIGIBLE)
            is_hopeless = verdict.excess_of_round_off > 1
            if max(verdict[1:3]) <= 1 or is_limited or (is_hopeless and number > 1):
                break
            if number > 1 or lag < 0.7:
                tolerance /= (
                    3
                    if verdict.excess_of_cuts > 1 or number == 2
                    else min(max(1.5 * verdict.excess, 3), 100)
                )
            # Cuts at round-off may bring a lost part back. If not, they must not have cost much.
            widest = 2 * max(run.ranks) + 16 if is_hopeless else max(self.caps)
            earlier, run = (
                run,
                self.new_pass(
                    tolerance, 1 - (1 - self.done) / 10, [min(cap, widest) for cap in self.caps]
                ),
            )
            run.tightening = self.tightening(earlier, tolerance)
            verdict = self.judge(self.finish(run), earlier)
        self.callback(1.0)
        return run, verdict.error, None if max(verdict[1:3]) <= 1 else Stop.AMPLIFYING_FLOW
