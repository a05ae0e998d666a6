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
from .flow import NEGLIGIBLE, Flow
from .passes import Pass

# The parts of the tolerance for the cuts and for the length of the steps. They add in squares.
CUTS, DRIFT = 0.6, 0.7
# Beside one bond's cut: what a local exponential may be off by, and what an expansion may miss.
KRYLOV_SHARE, EXPANSION_SHARE = 1 / 3, 1 / 2
# The noise of a step, in that of one sweep. It takes four, and each has two local steps per mode.
STEP_NOISE = 5
# With so many steps to go, a method whose steps are dearer but longer pays.
MANY_STEPS = 25
# The first steps from a product state converge slowly. Each may take this part of what is left.
EARLY_SHARE = 1 / 32
# After a check, so many steps go unchecked, unless they outgrow the length that it saw.
UNCHECKED = 2
# Where a rank grows, one step's error can jump to nearly this size. Under such a tolerance, a step
# above the second part of the way is always checked: too few others would show the jumps.
JUMP, LONG_STEP = 1e-4, 0.1
# A pass confirms the one before it only if its steps are at least this much shorter.
SHORTER = 0.6
# The first step has this norm of A's local part.
FIRST_STEP = 0.1
# The usual control of a step's length: its safety factor, and the least and the most of a change.
SAFETY, LEAST_CHANGE, MOST_CHANGE = 0.9, 0.2, 2.0
# Less than this growth of the length counts as none.
SETTLED = 1.3
# The parts of a step, by its order. Those of order 4 are Suzuki's (Phys. Lett. A 146, 1990).
OUTER = 1 / (4 - 4 ** (1 / 3))
STAGES = {2: [1.0], 4: [OUTER, OUTER, 1 - 4 * OUTER, OUTER, OUTER]}
# Steps of order 4 cost five times as much, and start this much longer.
LONGER = 4


class StepTooLong(Exception):
    """A local exponential needs more Krylov vectors than a shorter step would cost."""


class Moved(NamedTuple):
    """exp(`growth`) times the unit train `psi`, after steps that cut `lost` of it."""

    psi: CanonicalTrain
    growth: complex
    lost: float


class Splitting:
    def __init__(self, run: Pass, dtype: DType) -> None:
        self.psi, self.caps = CanonicalTrain(run.x.astype(dtype)), attainable(run.caps, run.x.shape)
        self.psi.normalize()
        self.H = ProjectedOperator(run.A, self.psi)
        self.expansion = BondExpansion(self.H, rng=run.rng)

    def evolve_window(self, time: float, cut: float) -> complex:
        found = krylov_exponential(self.H.local().matvec, self.psi.local, time, KRYLOV_SHARE * cut)
        if found is None:
            raise StepTooLong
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

    def moved(self, start: CanonicalTrain, steps: list[float], allowed: float) -> Moved:
        """Each step goes there and back, and all may cut `allowed`."""
        self.psi.restore(start)
        cut = max(allowed / (2 * len(steps) * math.sqrt(start.ndim)), round_off(start.dtype))
        halves = [step / 2 for step in steps for _ in range(2)]
        growths, losses = zip(*(self.sweep(half, cut) for half in halves), strict=True)
        return Moved(self.psi.copy(), sum(growths), sum(losses))


class Stepper:
    """Each step is two half steps. Every few are checked against one whole step."""

    def __init__(self, run: Pass, flow: Flow, dtype: DType) -> None:
        """The sweeps work in `dtype`."""
        self.run = run
        self.splitting = Splitting(run, dtype)
        self.keeps_norm = abs(flow.growth) <= NEGLIGIBLE
        self.psi, self.phase = self.splitting.psi.copy(), 0.0
        self.floor = STEP_NOISE * round_off(dtype, run.x.ndim)
        self.step, self.order = FIRST_STEP / max(flow.local_spread, FIRST_STEP), 2
        self.spread = flow.spread
        self.is_slow = False  # settled, with many steps to go
        self.unchecked = 0  # steps to go until the next check
        self.checked = self.density = 0.0  # the length and the error per time of the last one

    def stepped(self, length: float, pieces: int) -> Moved:
        steps = [length / pieces * part for part in STAGES[self.order]] * pieces
        new = self.splitting.moved(self.psi, steps, CUTS * self.run.allowed_cut(length))
        if self.keeps_norm and abs(new.growth.real) <= new.lost**2 + self.floor * len(steps):
            # What the cuts and round-off did to the norm is no part of the flow.
            return new._replace(growth=1j * new.growth.imag)
        return new

    def train(self, psi: CanonicalTrain, log_factor: complex) -> TensorTrain:
        x = psi.to_train().astype(self.run.x.dtype)
        phase = cmath.exp(1j * log_factor.imag) if x.dtype.kind == "c" else 1.0
        return x * (phase * bounded_exp(log_factor.real))

    def passes_check(self, new: Moved, length: float) -> bool:
        """It also chooses the length of the next steps."""
        run, rough = self.run, self.stepped(length, 1)
        distance = norm(self.train(new.psi, 0) - self.train(rough.psi, rough.growth - new.growth))
        # What the cuts do not explain. Half of it covers the finer step even at a reduced order.
        unexplained = max(distance * distance - rough.lost**2, 0.0)
        noise = self.floor * len(STAGES[self.order]) * (1 + abs(new.growth))
        error, budget = math.sqrt(max(unexplained - noise**2, 0.0)) / 2, DRIFT * run.tolerance
        room = max(budget * length, (budget - run.error) * EARLY_SHARE, new.lost / 2, self.floor)
        factor = SAFETY * (room / error) ** (1 / self.order) if error else MOST_CHANGE
        factor = min(max(factor, LEAST_CHANGE), MOST_CHANGE)
        self.step = length * factor if factor < 1 else max(self.step, length * factor)
        if error > room:
            return False
        self.checked, self.density = length, math.sqrt(unexplained) / 2 / length
        if len(run.ranks) > 1:
            is_far = 1 - run.now > MANY_STEPS * self.step
            self.is_slow = self.order == 2 and factor < SETTLED and is_far
            self.unchecked = 0 if self.is_slow else UNCHECKED
        return True

    def try_step(self) -> None:
        before = self.run.step_before()
        longest = SHORTER * before.length if before and before.drift and self.order == 2 else 1.0
        length = self.run.length(min(self.step, longest))
        try:
            new = self.stepped(length, 2)
            may_jump = self.run.tolerance < JUMP and length > LONG_STEP
            if self.unchecked and length < SETTLED * self.checked and not may_jump:
                self.unchecked -= 1
            elif not self.passes_check(new, length):
                return
        except StepTooLong:
            self.step, self.unchecked = length / 2, 0
            return
        self.psi, self.phase = new.psi, self.phase + new.growth.imag
        x, cut = self.train(new.psi, 1j * self.phase), math.hypot(new.lost, self.floor / 4)
        # A itself is known only to its precision.
        noise = epsilon(self.psi.dtype) * (abs(new.growth) + length * self.spread) / 2
        drift = math.hypot(self.density * length, noise)
        self.run.record("tdvp", length, x, new.growth.real, cut, drift)

    def raise_order(self) -> None:
        self.order, self.step, self.is_slow = 4, LONGER * self.step, False
