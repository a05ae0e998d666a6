"""Choose the method, and take passes over the whole way until one is confirmed.

If a first pass does not meet the tolerance by the bound on its amplified cuts, another cuts that
much finer, with shorter steps. The bound must then hold for its cuts, and the distance between the
two passes shows the rest.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._api import log_norm, vdot
from ..._base.precision import epsilon, least_tolerance, round_off
from ..._base.stops import Stop
from ..shared.trains import bounded_exp, full_ranks, times_exp
from .controller import MANY_STEPS
from .dense import LARGEST_DENSE, by_dense_krylov
from .flow import NEGLIGIBLE, Flow
from .passes import LOOSEST, Result, TimeStep, Trajectory
from .rational import by_rational_krylov, longest_step
from .taylor import by_taylor
from .tdvp import Stepper

# A step of linear solves costs as much as explicit steps over this norm of A's local part; or
# over the second, on a whole vector.
STIFF, DENSE_STIFF = 200, 2000
# A first pass that only shows how the flow amplifies may be this much rougher.
ROUGHER = 4
MOST_PASSES = 5
# Single precision must resolve a cut to this many round-offs, for each unit of ‖A‖ and four more.
SINGLE_MARGIN = 32
# Steps that have settled above this norm of A's local part are held back by stiffness.
STIFF_STEP = 0.2
# A pass is at most so much finer than the last, and this much finer than its miss asks for.
MOST_REFINEMENT, MARGIN = 100, 1.5
# The parts of the progress left that a rough pass and a first pass take, and the part that each
# later pass leaves.
AFTER_ROUGH, AFTER_FIRST, LEFT_BY_PASS = 0.3, 0.99, 0.1
# With a cap alone, a trial at this tolerance shows what the cap costs. It takes about a tenth of
# the time of a pass at the default tolerance.
TRIAL = 1e-2
# Where round-off alone may miss the tolerance, a pass may only double the ranks, and add so many.
SPARE_RANK = 16
# The least and the most of the distance between two passes that is taken for the finer one's error.
LEAST_PART, MOST_PART = 1 / ROUGHER, 2


class ErrorCheck(NamedTuple):
    """For the worst stop: relative errors, and their ratios to what is allowed."""

    error: float
    excess: float
    excess_of_cuts: float  # by their bound
    excess_of_round_off: float

    @property
    def is_met(self) -> bool:
        return max(self.excess, self.excess_of_cuts) <= 1


class EvolveRequest(NamedTuple):
    stops: list[float]
    allowed: Callable[[float], float]  # the relative error for a result of that log norm
    caps: list[int]
    is_cap_alone: bool
    start_error: float
    rng: np.random.Generator
    # It gets the progress, and after a step also the pass.
    report: Callable[[float, Trajectory | None], object]


class Evolution:
    def __init__(self, flow: Flow, request: EvolveRequest) -> None:
        self.flow, self.request, self.stops, self.caps = flow, request, request.stops, request.caps
        self.start_error, self.floor = request.start_error, least_tolerance(flow.x.dtype)
        self.done = 0.0  # the progress at the end of the present pass
        self.cap_error = 0.0  # with a cap alone: what that is known to cost

    def allowed(self, log_size: float) -> float:
        return max(self.request.allowed(log_size), self.cap_error) or epsilon(self.flow.x.dtype) / 2

    def new_pass(self, tolerance: float, share: float, caps: list[int]) -> Trajectory:
        """It takes that `share` of the progress that is left."""
        flow, start, way = self.flow, self.done, share * (1 - self.done)
        self.done = 1.0 if share == 1 else start + way

        def report(run: Trajectory) -> None:
            self.request.report(start + run.now * way, run)

        tolerance = max(tolerance, self.floor)
        return Trajectory(flow.A, flow.x, self.stops, tolerance, caps, self.request.rng, report)

    def is_stiff(self, limit: float) -> bool:
        rate = self.flow.local_spread
        return rate > limit and rate * longest_step(self.flow) > limit

    def finish(self, run: Trajectory) -> Trajectory:
        """TDVP until its steps have settled. They show whether another method costs less."""
        flow, dtype = self.flow, run.x.dtype
        if self.is_stiff(STIFF):
            by_rational_krylov(run, flow)
            return run
        single = np.dtype("F" if dtype.kind == "c" else "f")
        noise = SINGLE_MARGIN * round_off(single, run.x.ndim) * (4 + flow.norm)
        stepper = Stepper(run, flow, single if run.allowed_cut(1) > noise else dtype)
        while run.now < 1:
            if not stepper.control.is_slow:
                stepper.try_step()
            elif (
                flow.local_spread * stepper.control.step > STIFF_STEP
                and longest_step(flow) > MANY_STEPS * stepper.control.step
            ):
                by_rational_krylov(run, flow)
            elif flow.spread * stepper.control.step < 1:
                by_taylor(run, flow.spread)
            else:
                stepper.raise_order()
        return run

    def amplification(self, step: TimeStep, stop: float, y: Result) -> float:
        """A bound on the factor from a relative error in that step to the one in the result."""
        growth = self.flow.growth * (stop - step.start)
        return bounded_exp(max(growth + step.log_norm - y.log_norm, 0.0))

    def bounds(self, run: Trajectory, j: int) -> tuple[float, float, float]:
        """On what the cuts, the lengths of the steps, and both do to result j."""
        stop, y = self.stops[j], run.results[j]
        cuts = both = self.start_error * self.amplification(run.steps[0], stop, y)
        drifts = 0.0
        for step in itertools.takewhile(lambda step: step.start < stop, run.steps):
            factor = self.amplification(step, stop, y)
            cuts, drifts = cuts + factor * step.cut, drifts + factor * step.drift
            both += factor * math.hypot(step.cut, step.drift)
        return cuts, drifts, both

    def judge(self, run: Trajectory, earlier: Trajectory | None) -> ErrorCheck:
        """Two passes may cut the same part, so only the bound speaks for the cuts."""
        verdicts = []
        for j, y in enumerate(run.results):
            cuts, drifts, error = self.bounds(run, j)
            if earlier:
                other, ratio = earlier.results[j], drifts / (self.bounds(earlier, j)[1] or 1e-300)
                difference = y.unit - times_exp(other.unit, min(other.log_norm - y.log_norm, 50))
                part = max(min(ratio / max(1 - ratio, 1e-300), MOST_PART), LEAST_PART)
                shown = max(part * math.exp(log_norm(difference)), run.error / 2, self.start_error)
                error = min(error, shown)
            noise = self.amplification(run.steps[0], self.stops[j], y) * self.floor / 2
            allowed = self.allowed(y.log_norm)
            verdicts.append((error, error / allowed, cuts / allowed, noise / allowed))
        return ErrorCheck(*map(max, zip(*verdicts, strict=True)))

    def following(self, run: Trajectory, tolerance: float, is_hopeless: bool) -> Trajectory:
        """The next pass, whose cuts are as fine as they must be if it grows as this one did."""

        def allowed_at(step: TimeStep) -> float:
            ends = ((s, y) for s, y in zip(self.stops, run.results, strict=True) if s > step.start)
            return min(self.allowed(y.log_norm) / self.amplification(step, s, y) for s, y in ends)

        # Cuts at round-off may bring a lost part back. If they do not, they must not cost much.
        widest = 2 * max(run.ranks) + SPARE_RANK if is_hopeless else max(self.caps)
        caps = [min(cap, widest) for cap in self.caps]
        new = self.new_pass(tolerance, 1 - LEFT_BY_PASS, caps)
        new.earlier, new.allowed_at = run.steps, allowed_at
        return new

    def dense(self) -> tuple[Trajectory, float, Stop | None]:
        run = self.new_pass(0.0, 1.0, self.caps)  # it cuts only its results
        errors = by_dense_krylov(run, self.flow.spread, self.start_error, self.allowed)
        is_met = all(
            e <= self.allowed(y.log_norm) for e, y in zip(errors, run.results, strict=True)
        )
        return run, max(errors), None if is_met else Stop.AMPLIFYING_FLOW

    def first_pass(self, lag: float) -> Trajectory:
        """If x grows about as fast as anything can, with little `lag`, it may be the only one."""
        tolerance = min(self.allowed(0.0), LOOSEST)
        if lag > math.log(2):
            return self.new_pass(ROUGHER * tolerance, AFTER_ROUGH, self.caps)
        return self.new_pass(tolerance / math.exp(lag), AFTER_FIRST, self.caps)

    def trial(self) -> Trajectory | None:
        """A rough pass, if the caps cost it so much that no finer pass would do better."""
        self.cap_error = self.start_error
        if all(map(int.__ge__, self.caps, full_ranks(self.flow.x.shape))):
            return None
        run = self.finish(self.new_pass(TRIAL, AFTER_ROUGH, self.caps))
        self.cap_error += run.forced
        return run if self.cap_error >= TRIAL else None

    def fits_dense(self) -> bool:
        return (
            math.prod(shape := self.flow.x.shape) <= LARGEST_DENSE
            and all(map(int.__ge__, self.caps, full_ranks(shape)))
            and not self.is_stiff(DENSE_STIFF)
        )

    def confirmed(self) -> tuple[Trajectory, float, Stop | None]:
        """The last pass, its relative error, and why that is not confirmed, if it is not."""
        if self.fits_dense():
            return self.dense()
        flow = self.flow
        lag = max(flow.growth - float(vdot(flow.x, flow.A @ flow.x).real), 0.0)
        run = self.trial() if self.request.is_cap_alone else None
        run = run or self.finish(self.first_pass(lag))
        verdict = self.judge(run, None)
        for number in range(1, MOST_PASSES):
            is_out_of_reach = run.error > 2 * run.tolerance or run.forced > self.allowed(
                run.log_norm
            )
            # Where the flow amplifies, only a second pass gives an estimate of the error.
            is_limited = is_out_of_reach and (number > 1 or lag <= NEGLIGIBLE)
            is_hopeless = verdict.excess_of_round_off > 1
            if verdict.is_met or is_limited or (is_hopeless and number > 1):
                break
            # At first the distance is mostly what the pass before has cut.
            needed = min(max(MARGIN * verdict.excess, ROUGHER), MOST_REFINEMENT)
            finer = ROUGHER if number <= 2 else needed
            earlier, run = run, self.following(run, run.tolerance / finer, is_hopeless)
            verdict = self.judge(self.finish(run), earlier)
        self.request.report(1.0, None)
        return run, verdict.error, None if verdict.is_met else Stop.AMPLIFYING_FLOW
