"""The one left-to-right sweep behind every method."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._base.cached import cached_property
from ..._base.types import Array
from ..._contraction.scaling import ldexp
from ..._contraction.terms.source import Source
from ..._kernels.native import contiguous, inner, tall_qr
from .request import Approximation, Declined, RoundOff


class Projection(NamedTuple):
    basis: Array  # the paper's Q
    carry: Array  # Qᴴ times the unfolding: the paper's M


class Step:
    """The matrix whose range is wanted at a bond: the paper's V(Y_k)."""

    def __init__(self, source: Source, mode: int, carry: Array, scale: float) -> None:
        self.source, self.mode, self.bond, self.carry = source, mode, mode + 1, carry
        self.scale = scale  # from the unfolding's units to the source's
        self.rows = len(carry) * source.shape[mode]  # of all processes
        self.columns = source.ranks[self.bond]
        self.full_rank = min(self.rows, self.columns)

    @cached_property
    def unfolding(self) -> Array:
        """This process's rows. A pass that also sums their Gram matrix may set it."""
        return self.source.push(self.mode, self.carry).reshape(-1, self.columns)

    def onto(self, basis: Array) -> Projection:
        basis = contiguous(basis)
        return Projection(basis, self.source.team.total(inner(basis, self.unfolding)))

    def as_core(self, columns: Array) -> Array:
        size = self.source.terms[0].sizes[self.mode]
        return columns.reshape(len(self.carry), size, columns.shape[1])

    def lossless(self) -> Projection:
        """No sketch is involved, so none can be ill-conditioned."""
        team = self.source.team
        if self.rows > self.columns:
            basis, factor = tall_qr(self.unfolding, team)
            return Projection(contiguous(basis), contiguous(factor))
        identity = np.eye(self.rows, dtype=self.source.dtype)
        if team.size == 1:
            return Projection(identity, self.unfolding.copy())
        mine = identity.reshape(len(self.carry), -1, self.rows)[:, team.share(self.mode)]
        return self.onto(mine.reshape(len(self.unfolding), self.rows))


class RangeFinder:
    """Chooses the orthonormal basis at each bond, and keeps account of what it leaves out."""

    step = Step

    def __init__(self, source: Source) -> None:
        self.source, self.team = source, source.team
        self.round_off = RoundOff(source)
        self.errors = [0.0] * (source.ndim - 1)

    def project(self, step: Step) -> Projection | Declined:
        raise NotImplementedError

    def bound(self) -> float:
        return math.hypot(*self.errors)


def sweep(
    source: Source, finder: RangeFinder, carries: dict[int, Array] | None = None
) -> Approximation | Declined:
    """Project the source onto a basis at each bond in turn. The result is left-orthonormal.

    This is the loop of the paper's rounding algorithms. `carries` is filled with the carry at
    each inner bond, in the source's units.
    """
    cores, carry, exponent, scale, algebra = [], source.weights, 0, 1.0, source.algebra
    for k in range(source.ndim - 1):
        found = finder.project(step := finder.step(source, k, carry, scale))
        if isinstance(found, Declined):
            return found
        cores.append(step.as_core(found.basis))
        carry = found.carry
        if carries is not None:
            carries[k + 1] = algebra.scaled(carry, scale)
        exponent += algebra.normalize(carry)
        scale = 2.0 ** max(-300, min(300, exponent))
    step = finder.step(source, source.ndim - 1, carry, scale)
    last = algebra.matmul(step.unfolding, source.right_weights)
    cores.append(step.as_core(last))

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
    source: Source, finder: RangeFinder, carries: dict[int, Array] | None = None
) -> Approximation:
    """`sweep` with a finder that never gives up."""
    result = sweep(source, finder, carries)
    assert isinstance(result, Approximation)
    return result
