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
        factors, outside = chain.move_on(k, basis, factor, cut / step / 2, 0)
        left = chain.galerkin[k + 1]

        def times(bond: Array) -> Array:
            moved = matmul(left.reshape(-1, len(bond)), bond)
            return matmul(moved.reshape(len(bond), -1), system.flat_right)

        bond = self.evolved(times, factors[0], -step, cut)
        chain.center = times_left(bond, chain.x[k + 1])[None]
        return math.hypot(error, outside * step)

    def after(self, step: float, allowed: float, count: int, is_unitary: bool) -> State:
        """A copy, `count` steps further. Each goes there and back, and all may cut `allowed`."""
        new, ndim = State(self.chain.copy(), self.log_factor), len(self.chain.x)
        chain, step = new.chain, step / (2 * count)
        cut = max(allowed / (2 * count * math.sqrt(ndim)), 4 * epsilon(chain.center.dtype))
        for _ in range(2 * count):
            new.lost += math.hypot(*(new.through_bond(k, step, cut) for k in range(ndim - 1)))
            chain.center = new.evolved(chain.system(ndim - 1).times, chain.center[0], step, cut)[
                None
            ]
            chain.turn_round()
        if is_unitary:  # what the cuts and round-off did to the norm is no part of the flow
            new.log_factor = 1j * new.log_factor.imag
        return new


def by_projection(run: Pass, rate: float, is_unitary: bool, dtype: DType) -> None:
    """`rate` is about the norm of A's local part. The sweeps work in `dtype`."""
    x, (modes, exponent) = run.x, mode_operators(run.A, run.x.shape, dtype)
    cores, unit = x._canonical(0)[0], ldexp(1.0, exponent)
    chain = SketchedChain(
        modes, [c.astype(dtype) for c in cores], attainable(run.caps, x.shape), run.rng
    )
    chain.center /= norm_of(chain.center)
    state, now, step, floor = (
        State(chain),
        0.0,
        0.1 / max(rate, 0.1),
        8 * epsilon(dtype) * x.ndim**0.5,
    )
    unchecked, density = 0, 0.0  # steps to go until the next check; the error per time at the last
    for stop in run.stops:
        while now < stop:
            length = (stop - now) / math.ceil((stop - now) / step * (1 - 1e-9))
            allowed = CUTS * run.tolerance * length
            try:
                new = state.after(unit * length, allowed, 2, is_unitary)
                if not unchecked:
                    rough = state.after(unit * length, allowed, 1, is_unitary)
                    scale = new.log_factor.real
                    change = exact_norm(
                        new.train(x.dtype, scale) - rough.train(x.dtype, scale), "x"
                    )
                    # What the cuts do not explain. Half of it is the finer step's, at first order.
                    distance = ldexp(change.mantissa.real, change.exponent)
                    error = math.sqrt(max(distance**2 - rough.lost**2 - floor**2, 0.0)) / 2
            except StepTooLong:
                step, unchecked = length / 2, 0
                continue
            if unchecked:
                unchecked -= 1
            else:
                # The first steps from a product state converge slowly, so each has a little in hand.
                spare = max(run.tolerance * (1 - CUTS) - run.error, 0.0) / (LANES * TRIES)
                room = max(run.tolerance * (1 - CUTS) * length, spare, new.lost / 2, floor)
                factor = min(max(0.9 * math.sqrt(room / error) if error else 2.0, 0.2), 2.0)
                step = length * factor if factor < 1 else max(step, length * factor)
                if error > room:
                    continue
                density, unchecked = (
                    error / length,
                    (TRIES - 2) * (factor < 1.3 and len(run.ranks) > 1),
                )
            state, now = new, stop if length > (stop - now) * 0.75 else now + length
            error = math.hypot(new.lost, density * length, floor / 4)
            run.record(now, max(map(len, state.chain.x)), error)
        run.results.append(state.train(x.dtype))
