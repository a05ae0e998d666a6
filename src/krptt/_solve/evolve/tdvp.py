"""Projector splitting (Lubich, Oseledets and Vandereycken, SIAM J. Numer. Anal. 53, 2015).

It is one-site TDVP, on bonds that are expanded as the sweep reaches them. Each core and each bond
sees only the local part of A, so the length of a step does not depend on that of the chain.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable

from ..._base.causes import LANES, TRIES
from ..._base.ranks import attainable
from ..._base.types import Array, DType
from ..._contraction.cores.canonical import times_left
from ..._contraction.scaling import epsilon, ldexp
from ..._kernels.native import krylov_exponential, matmul, trim
from ..._kernels.threads.team import SOLO
from ..._rounding.front.measure import exact_norm
from ..._tensors.nodes import from_log
from ..._tensors.train import TensorTrain
from ..shared.chain import SketchedChain
from ..shared.local import norm_of
from ..shared.mode_operators import mode_operators
from .passes import Pass

# The part of the tolerance that the cuts may take. The length of the steps gets the rest.
CUTS = 0.6
# With so many steps to go, a method whose steps are dearer but longer pays.
MANY_STEPS = 25


class StepTooLong(Exception):
    """A local exponential needs more Krylov vectors than a shorter step would cost."""


class State:
    """exp(`log_factor`) times the chain's unit vector, after steps that lost `lost` of it."""

    def __init__(self, chain: SketchedChain, log_factor: complex = 0.0) -> None:
        self.chain, self.log_factor, self.lost = chain, log_factor, 0.0

    def train(self, dtype: DType, log_unit: float = 0.0) -> TensorTrain:
        x = TensorTrain(self.chain.vector()).astype(dtype)
        x = x * cmath.exp(1j * self.log_factor.imag) if dtype.kind == "c" else x
        scaled = from_log(x, self.log_factor.real - log_unit)
        assert isinstance(scaled, TensorTrain)
        return scaled

    def evolved(
        self, times: Callable[[Array], Array], start: Array, step: float, cut: float
    ) -> Array:
        found = krylov_exponential(times, start, step, cut / 3)
        if found is None:
            raise StepTooLong
        self.log_factor += found[1]
        return found[0]

    def through_bond(self, k: int, step: float, cut: float) -> float:
        """Split core k, and take the bond back in time. Returns what that loses."""
        chain, system = self.chain, self.chain.system(k)
        core = self.evolved(system.times, chain.center[0], step, cut)
        matrix = core.reshape(-1, core.shape[2])
        basis, factor, error, *_ = trim(matrix, 1.0, cut, chain.caps[k + 1], SOLO)
        factors, outside = chain.move_on(k, basis, factor, cut / abs(step) / 2, 0)
        left = chain.galerkin[k + 1]

        def times(bond: Array) -> Array:
            moved = matmul(left.reshape(-1, len(bond)), bond)
            return matmul(moved.reshape(len(bond), -1), system.flat_right)

        bond = self.evolved(times, factors[0], -step, cut)
        chain.center = times_left(bond, chain.x[k + 1])[None]
        return math.hypot(error, outside * step)

    def after(self, steps: list[float], allowed: float) -> State:
        """A copy after these steps. Each goes there and back, and all may cut `allowed`."""
        new, ndim = State(self.chain.copy(), self.log_factor), len(self.chain.x)
        chain, eps = new.chain, epsilon(self.chain.center.dtype)
        cut = max(allowed / (2 * len(steps) * math.sqrt(ndim)), 4 * eps)
        for step in (step for step in steps for _ in range(2)):
            new.lost += math.hypot(*(new.through_bond(k, step / 2, cut) for k in range(ndim - 1)))
            last = new.evolved(chain.system(ndim - 1).times, chain.center[0], step / 2, cut)
            chain.center = last[None]
            chain.turn_round()
        return new


def _stages(order: int) -> list[float]:
    """The parts of a step. Those of order 4 are Suzuki's (Phys. Lett. A 146, 1990)."""
    part = 1 / (4 - 4 ** (1 / 3))
    return [1.0] if order == 2 else [part, part, 1 - 4 * part, part, part]


class Stepper:
    """Each step is two half steps. Every few are checked against one whole step."""

    def __init__(self, run: Pass, rate: float, is_unitary: bool, dtype: DType) -> None:
        """`rate` is about the norm of A's local part. The sweeps work in `dtype`."""
        self.run, self.rate, self.is_unitary, x = run, rate, is_unitary, run.x
        modes, exponent = mode_operators(run.A, x.shape, dtype)
        cores = [core.astype(dtype) for core in x._canonical(0)[0]]
        self.state = State(SketchedChain(modes, cores, attainable(run.caps, x.shape), run.rng))
        self.state.chain.center /= norm_of(self.state.chain.center)
        self.unit, self.floor = ldexp(1.0, exponent), 8 * epsilon(dtype) * math.sqrt(x.ndim)
        self.step, self.order, self.is_stiff = 0.1 / max(rate, 0.1), 2, False
        self.unchecked = 0  # steps to go until the next check
        self.density = 0.0  # the error per time that the last check found

    def advanced(self, length: float, pieces: int) -> State:
        steps = [self.unit * length / pieces * part for part in _stages(self.order)] * pieces
        new = self.state.after(steps, CUTS * self.run.tolerance * length)
        if self.is_unitary:  # what the cuts and round-off did to the norm is no part of the flow
            new.log_factor = 1j * new.log_factor.imag
        return new

    def passes_check(self, new: State, length: float) -> bool:
        """It also chooses the length and the order of the next steps."""
        run, rough = self.run, self.advanced(length, 1)
        first, second = (s.train(run.x.dtype, new.log_factor.real) for s in (new, rough))
        distance = abs(exact_norm(first - second, "x").value())
        # What the cuts do not explain. Half of it covers the finer step even at a reduced order.
        noise = self.floor * len(_stages(self.order)) * (1 + abs(new.log_factor))
        error = math.sqrt(max(distance**2 - rough.lost**2 - noise**2, 0.0)) / 2
        # The first steps from a product state converge slowly, so each has a little in hand.
        budget = (1 - CUTS) * run.tolerance
        room = max(
            budget * length, (budget - run.error) / (LANES * TRIES), new.lost / 2, self.floor
        )
        factor = min(max(0.9 * (room / error) ** (1 / self.order) if error else 2.0, 0.2), 2.0)
        self.step = length * factor if factor < 1 else max(self.step, length * factor)
        if error > room:
            return False
        self.density = math.sqrt(max(distance**2 - rough.lost**2, 0.0)) / 2 / length
        is_settled = factor < 1.3 and len(run.ranks) > 1
        if is_settled and 1 - run.now > MANY_STEPS * self.step and self.order == 2:
            self.is_stiff = not self.is_unitary and self.rate * self.step > 0.2
            self.order, self.step = 4, TRIES * self.step
        elif is_settled:
            self.unchecked = TRIES - 2
        return True

    def try_step(self) -> None:
        length = self.run.length(self.step)
        try:
            new = self.advanced(length, 2)
            if self.unchecked:
                self.unchecked -= 1
            elif not self.passes_check(new, length):
                return
        except StepTooLong:
            self.step, self.unchecked = length / 2, 0
            return
        self.state, error = new, math.hypot(new.lost, self.density * length, self.floor / 4)
        self.run.record(length, new.train(self.run.x.dtype), error)


def by_projection(run: Pass, rate: float, is_unitary: bool, dtype: DType) -> None:
    """To the end, or until it is the norm of a decaying A that keeps the steps short."""
    stepper = Stepper(run, rate, is_unitary, dtype)
    while run.now < 1 and not stepper.is_stiff:
        stepper.try_step()
