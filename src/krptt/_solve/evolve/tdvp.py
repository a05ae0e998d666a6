"""Projector splitting (Lubich, Oseledets and Vandereycken, SIAM J. Numer. Anal. 53, 2015).

It is one-site TDVP, on bonds that are expanded as the sweep reaches them. Each core and each bond
sees only the local part of A, so the length of a step does not depend on that of the chain.
"""

from __future__ import annotations

import cmath
import math
from typing import NamedTuple

from ..._api import TensorTrain, norm
from ..._base.precision import epsilon, round_off
from ..._base.ranks import attainable
from ..._base.types import DType
from ..._linalg import krylov_exponential
from ...sweeps import BondExpansion, CanonicalTrain, ProjectedOperator
from ..shared.trains import bounded_exp, sweep
from .controller import (
    StepCheck,
    after_check,
    after_failure,
    after_step,
    allowed_drift,
    first_control,
    needs_check,
    next_length,
    with_higher_order,
)
from .flow import NEGLIGIBLE, Flow
from .passes import Trajectory

# The part of the tolerance for the cuts. It adds in squares to the controller's `DRIFT`.
CUTS = 0.6
# What a local exponential may be off by, and what an expansion may miss, as parts of a bond's cut.
KRYLOV_SHARE, EXPANSION_SHARE = 1 / 3, 1 / 2
# The round-off of a step over that of one sweep. A step takes four sweeps, and each of those has
# two local steps per mode.
STEP_NOISE = 5
# The parts of a step, by its order. Those of order 4 are Suzuki's (Phys. Lett. A 146, 1990).
OUTER = 1 / (4 - 4 ** (1 / 3))
STAGES = {2: [1.0], 4: [OUTER, OUTER, 1 - 4 * OUTER, OUTER, OUTER]}


class StepTooLong(Exception):
    """A local exponential needs more Krylov vectors than a shorter step would cost."""


class StepResult(NamedTuple):
    """exp(`growth`) times the unit train `psi`, after steps that cut `lost` of it."""

    psi: CanonicalTrain
    growth: complex
    lost: float


class Splitting:
    def __init__(self, run: Trajectory, dtype: DType, most_halvings: int = 0) -> None:
        """A local exponential whose time is too long may halve that time so often."""
        self.most_halvings = most_halvings
        self.psi, self.caps = CanonicalTrain(run.x.astype(dtype)), attainable(run.caps, run.x.shape)
        self.psi.normalize()
        self.H = ProjectedOperator(run.A, self.psi)
        self.expansion = BondExpansion(self.H, rng=run.rng)

    def evolve_window(self, time: float, cut: float, halvings: int = 0) -> complex:
        found = krylov_exponential(self.H.local().matvec, self.psi.local, time, KRYLOV_SHARE * cut)
        if found is None and halvings == self.most_halvings:
            raise StepTooLong
        if found is None:
            return sum(self.evolve_window(time / 2, cut, halvings + 1) for _ in range(2))
        self.psi.local[:] = found[0]
        return found[1]

    def sweep(self, time: float, cut: float) -> tuple[complex, float]:
        """Each mode goes forward in time, and each bond back. Returns the growth and the loss."""
        growth, lost = 0j, 0.0
        for bond in sweep(self.psi):
            growth += self.evolve_window(time, cut)
            if bond is not None:
                error = self.psi.focus(bond, bond, atol=cut, max_rank=self.caps)
                atol = EXPANSION_SHARE * cut / abs(time)
                missed = self.expansion.expand(atol=atol, max_rank=self.caps)
                growth += self.evolve_window(-time, cut)
                lost = math.hypot(lost, error, missed * time)
        return growth, lost

    def moved(self, start: CanonicalTrain, steps: list[float], allowed: float) -> StepResult:
        """Each step is a sweep there and a sweep back. Together they may cut the norm `allowed`."""
        self.psi.restore(start)
        cut = max(allowed / (2 * len(steps) * math.sqrt(start.ndim)), round_off(start.dtype))
        halves = [step / 2 for step in steps for _ in range(2)]
        growths, losses = zip(*(self.sweep(half, cut) for half in halves), strict=True)
        return StepResult(self.psi.copy(), sum(growths), sum(losses))


def as_train(psi: CanonicalTrain, log_factor: complex, dtype: DType) -> TensorTrain:
    x = psi.to_train().astype(dtype)
    phase = cmath.exp(1j * log_factor.imag) if x.dtype.kind == "c" else 1.0
    return x * (phase * bounded_exp(log_factor.real))


class Stepper:
    """A step is taken in two halves. Now and then it is checked against one whole step."""

    def __init__(self, run: Trajectory, flow: Flow, dtype: DType) -> None:
        """The sweeps work in `dtype`."""
        self.run = run
        self.splitting = Splitting(run, dtype)
        self.keeps_norm = abs(flow.growth) <= NEGLIGIBLE
        self.psi, self.phase = self.splitting.psi.copy(), 0.0
        self.floor = STEP_NOISE * round_off(dtype, run.x.ndim)
        self.spread, self.control = flow.spread, first_control(flow.local_spread)

    def stepped(self, length: float, pieces: int) -> StepResult:
        steps = [length / pieces * part for part in STAGES[self.control.order]] * pieces
        new = self.splitting.moved(self.psi, steps, CUTS * self.run.allowed_cut(length))
        if self.keeps_norm and abs(new.growth.real) <= new.lost**2 + self.floor * len(steps):
            # What the cuts and round-off did to the norm is no part of the flow.
            return new._replace(growth=1j * new.growth.imag)
        return new

    def compared(self, new: StepResult, length: float) -> StepCheck:
        """With the result of one whole step."""
        rough, dtype = self.stepped(length, 1), self.run.x.dtype
        distance = norm(
            as_train(new.psi, 0, dtype) - as_train(rough.psi, rough.growth - new.growth, dtype)
        )
        unexplained = max(distance * distance - rough.lost**2, 0.0)  # by the cuts
        noise = self.floor * len(STAGES[self.control.order]) * (1 + abs(new.growth))
        # Half of the distance covers the error of the finer step, even if the order is reduced.
        error = math.sqrt(max(unexplained - noise**2, 0.0)) / 2
        room = max(allowed_drift(self.run, length), new.lost / 2, self.floor)
        return StepCheck(length, error, room, math.sqrt(unexplained) / 2 / length)

    def try_step(self) -> None:
        """Take one step, or else only shorten the next try."""
        run, length = self.run, next_length(self.control, self.run)
        try:
            new = self.stepped(length, 2)
            check = self.compared(new, length) if needs_check(self.control, run, length) else None
        except StepTooLong:
            self.control = after_failure(self.control, length)
            return
        self.control = after_check(self.control, run, check) if check else after_step(self.control)
        if check is None or check.is_passed:
            self.accept(new, length)

    def accept(self, new: StepResult, length: float) -> None:
        self.psi, self.phase = new.psi, self.phase + new.growth.imag
        x, cut = (
            as_train(new.psi, 1j * self.phase, self.run.x.dtype),
            math.hypot(new.lost, self.floor / 4),
        )
        # A itself is known only to its precision.
        noise = epsilon(self.psi.dtype) * (abs(new.growth) + length * self.spread) / 2
        drift = math.hypot(self.control.error_rate * length, noise)
        self.run.record("tdvp", length, x, new.growth.real, cut, drift)

    def raise_order(self) -> None:
        self.control = with_higher_order(self.control)
