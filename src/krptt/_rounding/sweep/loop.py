"""The one left-to-right sweep behind every method."""

from __future__ import annotations

import math
from typing import Generic, NamedTuple

import numpy as np

from ..._base.cached import cached_property
from ..._contraction.protocols import C, M, SweepSource
from ..._contraction.scaling import ldexp
from ..._kernels.native import contiguous, tall_qr
from .request import Approximation, Declined, RoundOff


class Projection(NamedTuple, Generic[M]):
    basis: M  # the paper's Q
    carry: M  # Qᴴ times the unfolding: the paper's M


class Step(Generic[M]):
    """The matrix whose range is wanted at a bond: the paper's V(Y_k)."""

    def __init__(self, source: SweepSource[M, object], mode: int, carry: M, scale: float) -> None:
        self.source, self.mode, self.bond, self.carry = source, mode, mode + 1, carry
        self.scale = scale  # from the unfolding's units to the source's
        self.rows = source.algebra.height(carry) * source.shape[mode]  # of all processes
        self.columns = source.ranks[self.bond]
        self.full_rank = min(self.rows, self.columns)

    @cached_property
    def unfolding(self) -> M:
        """This process's rows. A pass that also sums their Gram matrix may set it."""
        return self.source.unfolding(self.mode, self.carry)

    def onto(self, basis: M) -> Projection[M]:
        return Projection(*self.source.algebra.projected(basis, self.unfolding))


def lossless_projection(step: Step) -> Projection:
    """Onto the whole range. No sketch is involved, so none can be ill-conditioned."""
    team = step.source.team
    if step.rows > step.columns:
        basis, factor = tall_qr(step.unfolding, team)
        return Projection(contiguous(basis), contiguous(factor))
    identity = np.eye(step.rows, dtype=step.source.dtype)
    if team.size == 1:
        return Projection(identity, step.unfolding.copy())
    mine = identity.reshape(len(step.carry), -1, step.rows)[:, team.share(step.mode)]
    return step.onto(mine.reshape(len(step.unfolding), step.rows))


class RangeFinder(Generic[M]):
    """Chooses the orthonormal basis at each bond, and keeps account of what it leaves out."""

    keeps_cores = True  # a sweep that is run only for its carries needs none

    def __init__(self, source: SweepSource[M, object]) -> None:
        self.source, self.team = source, source.team
        self.round_off = RoundOff(source)
        self.errors = [0.0] * (source.ndim - 1)

    def project(self, step: Step[M]) -> Projection[M] | Declined:
        raise NotImplementedError

    def bound(self) -> float:
        return math.hypot(*self.errors)


def sweep(
    source: SweepSource[M, C], finder: RangeFinder[M], carries: dict[int, M] | None = None
) -> Approximation[C] | Declined:
    """Project the source onto a basis at each bond in turn. The result is left-orthonormal.

    This is the loop of the paper's rounding algorithms. `carries` is filled with the carry at
    each inner bond, in the source's units.
    """
    cores, carry, exponent, scale, algebra = [], source.weights, 0, 1.0, source.algebra
    for k in range(source.ndim - 1):
        found = finder.project(step := Step(source, k, carry, scale))
        if isinstance(found, Declined):
            return found
        if finder.keeps_cores:
            cores.append(source.as_core(k, carry, found.basis))
        carry = found.carry
        if carries is not None:
            carries[k + 1] = algebra.scaled(carry, scale)
        exponent += algebra.normalize(carry)
        scale = 2.0 ** max(-300, min(300, exponent))
    step = Step(source, source.ndim - 1, carry, scale)
    last = algebra.matmul(step.unfolding, source.right_weights)
    if finder.keeps_cores:
        cores.append(source.as_core(step.mode, carry, last))

    norm = finder.round_off.observe(step.unfolding, source.right_weights, last, scale)
    kept = ldexp(norm, min(exponent, 300))
    return Approximation(
        cores,
        unit=source.exponent,
        exponent=exponent,
        center=-1,
        norm=math.hypot(kept, *finder.errors),
        errors=finder.errors,
        bound=finder.bound(),
        round_off=finder.round_off.absolute,
    )


def complete_sweep(
    source: SweepSource[M, C], finder: RangeFinder[M], carries: dict[int, M] | None = None
) -> Approximation[C]:
    """`sweep` with a finder that never gives up."""
    result = sweep(source, finder, carries)
    assert isinstance(result, Approximation)
    return result
