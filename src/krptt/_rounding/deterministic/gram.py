"""Deterministic rounding from Gram matrices: the density-matrix method, with a guard.

The Gram matrices are upper bounds, so every error here is one too. What their round-off adds is
the *noise*. Where it is not small beside the tolerance, the sweep gives up.
"""

from __future__ import annotations

import math

import numpy as np

from ..._base.precision import epsilon
from ..._base.types import Array
from ..._contraction.passes.lossless import GramPass, RightGram, gram_factor
from ..._contraction.sketches import probe
from ..._contraction.terms.products import blocks_of
from ..._contraction.terms.source import Source
from ..._kernels.native import (
    LEAST_THRESHOLD_OVER_NOISE,
    cholesky,
    column_squares,
    gram,
    gram_noise,
    inflation,
    inner,
    leading_rows,
    matmul,
    orthonormalized,
    side_by_side,
    slice_pass,
    sum_squares,
)
from ..sweep.compress import budget_for
from ..sweep.loop import Projection, RangeFinder, Step, sweep
from ..sweep.remeasure import remeasure
from ..sweep.request import Approximation, Declined, Request

# Strips of this width skip most of a triangle's zeros, and still run at gemm's rate.
STRIP = 64
# The most noise that a bond may have, as a part of an even share of the squared tolerance.
# More would show in the ranks.
NOISE_SHARE = 0.125
# With more rows per column than this, the density matrix is taken on the side of the columns.
TALL = 1.5


def resolves(source: Source, rtol: float) -> bool:
    """Whether a relative tolerance stands clear of the least noise that there can be."""
    noise = epsilon(source.dtype) * inflation(max(source.ranks))
    return noise * (source.ndim - 1) < NOISE_SHARE * rtol**2 / 2


class GramBasis(RangeFinder):
    def __init__(self, source: Source, request: Request, right: dict[int, RightGram]) -> None:
        super().__init__(source)
        self.right, self.request = right, request
        tolerance = request.tolerance(right.pop(0).norm(source), source.exponent)
        tolerance *= 1 - 2 * probe.distortion(source) * source.ndim
        self.budget = budget_for(source, tolerance, request.caps)
        # These are squared.
        self.even = tolerance**2 / max(source.ndim - 1, 1)
        self.noise = self.unseen = 0.0

    def bound(self) -> float:
        return math.hypot(*self.errors, math.sqrt(self.noise))

    def project(self, step: Step) -> Projection | Declined:
        right = self.right.pop(step.bond)
        is_tall = self.team.size > 1 or step.rows > TALL * step.columns
        left = self.left_gram(step) if is_tall else None
        squares = column_squares(step.unfolding) if left is None else left.diagonal().real
        noise = gram_noise(squares, right.sizes, step.carry)
        if not (self.request.fixed or self.has_room_for(noise * step.scale**2)):
            return Declined(f"at bond {step.bond} the noise is too near the tolerance")
        if left is None:
            return step.onto(self.cut(step, self.density(step.unfolding, right), noise))
        return self.project_tall(step, left, right, noise)

    def has_room_for(self, noise: float) -> bool:
        needed = math.sqrt((LEAST_THRESHOLD_OVER_NOISE + 2) * noise)
        return noise <= NOISE_SHARE * self.even and needed <= self.budget.left

    def cut(self, step: Step, density: Array, noise: float) -> Array:
        """The true error may exceed the one found by the noise, so twice that is set aside."""
        cap, units = self.request.caps[step.bond], step.scale**2
        least, aside = LEAST_THRESHOLD_OVER_NOISE * noise * units, 2 * noise * units
        allowed = self.budget.allowed(least**0.5, (aside * (self.source.ndim - step.bond)) ** 0.5)
        threshold, limit = (min(size**2 / units, 1e200) for size in allowed)
        basis, tails, unseen = self.team.once(leading_rows, density, True, threshold, cap, limit)
        self.errors[step.bond - 1] = error = math.sqrt(tails[-1]) * step.scale
        self.budget.spend(math.sqrt(error**2 + aside), basis.shape[1])
        self.noise, self.unseen = self.noise + noise * units, self.unseen + unseen * units
        return basis

    @staticmethod
    def density(unfolding: Array, right: RightGram) -> Array:
        """The transpose of U G Uᴴ for the unfolding U, or its upper half. `right` is used up."""
        if right.form != "transpose":
            return gram(matmul(unfolding, right.matrix).T)
        # With Gᵀ = L + Lᴴ for a block triangular L, it is M + Mᴴ for M = conj(U) L Uᵀ.
        conjugate, weighed = unfolding.conj(), np.empty_like(unfolding)
        for strip in blocks_of(unfolding.shape[1], STRIP):
            right.matrix[strip, strip] *= 0.5
            below = slice(strip.start, None)
            matmul(conjugate[:, below], right.matrix[below, strip], weighed[:, strip])
        half = matmul(weighed, unfolding.T)
        half += half.T.conj()
        return half

    def left_gram(self, step: Step) -> Array:
        fusable = self.source.fusable_core(step.mode, len(step.carry))
        if fusable is None:
            upper = self.team.total(gram(step.unfolding))
        else:
            room = self.source.push_buffer(step.mode, len(step.carry))
            upper = slice_pass(step.carry, *fusable, room, True)
            step.unfolding = room.reshape(-1, step.columns)
        whole: Array = np.triu(upper) + np.triu(upper, 1).T.conj()
        return whole

    def project_tall(
        self, step: Step, left: Array, right: RightGram, noise: float
    ) -> Projection | Declined:
        """All but one product are with small matrices: basis = unfolding · mixing."""
        factor: Array | None = right.matrix
        if right.form == "transpose":
            factor = self.team.once(gram_factor, right.matrix)
        if factor is None:
            return Declined(f"round-off has made the Gram matrix at bond {step.bond} indefinite")
        density = inner(factor, matmul(left, factor))
        mixing = matmul(factor, self.cut(step, density, noise).conj())
        weighed = matmul(left, mixing)
        found = self.team.once(cholesky, inner(mixing, weighed))
        if found is None or noise * sum_squares(found[1]) > probe.distortion(self.source):
            # The weakest direction is too close to the noise to come out orthonormal.
            return step.onto(orthonormalized(matmul(step.unfolding, mixing), self.team))
        basis = matmul(step.unfolding, matmul(mixing, found[1]))
        return Projection(basis, side_by_side([matmul(weighed, found[1]).T.conj()]))


def round_by_gram(source: Source, request: Request) -> Approximation | Declined:
    gram_pass = GramPass(source)
    right = {source.ndim: gram_pass.start}
    for k in reversed(range(source.ndim)):
        found = gram_pass.step(k, right[k + 1])
        if found is None:
            return Declined(f"the Gram matrix at bond {k} is out of range, or indefinite")
        right[k] = found
    source.fix_weights()
    finder = GramBasis(source, request, right)
    result = sweep(source, finder)
    if isinstance(result, Declined):
        return result
    if not result.norm:
        return Declined("the input is zero")
    if request.fixed and 5 * finder.noise > NOISE_SHARE * math.hypot(*result.errors) ** 2:
        return Declined("the noise is too near the error at these ranks")
    result.estimated = math.sqrt(finder.noise + finder.unseen)
    if request.measure and result.is_rough(result.round_off):
        remeasure(source, result)
    return result
