"""Deterministic rounding from Gram matrices, with a certificate after each cut.

The Gram matrices from the right are upper bounds, so every error here is one too. What their
round-off adds is the *noise*. A bond is cut in one of two ways:

- From its density matrix. That takes the fewest flops, but all of the noise counts as error.
- From the unfolding U times the Cholesky factor L of the Gram matrix. The error of a basis Q is
  then at most ‖(I − Q Qᴴ) U L‖, so only the noise in the discarded directions counts.

The sweep gives up once the noise would show in the ranks.
"""

from __future__ import annotations

import math

import numpy as np

from ..._base.precision import epsilon
from ..._base.types import Array
from ..._contraction.passes.lossless import GramPass, RightGram, gram_factor
from ..._contraction.terms.source import Source
from ..._kernels.native import (
    NOISE_SHARE,
    NoiseAccount,
    column_squares,
    gram_noise,
    inflation,
    leading_rows,
    matmul,
    times_triangle,
)
from ..sweep.loop import Projection, Step, sweep
from ..sweep.request import Approximation, Declined, Request
from .classical import TruncatingFinder
from .density import density_of

# The threshold for a density matrix is at least this many times its noise, or that would be kept.
CLEAR_OF_NOISE = 3


class GramBasis(TruncatingFinder):
    """Noise is squared, and in the source's units."""

    def __init__(self, source: Source, request: Request, right: dict[int, RightGram]) -> None:
        super().__init__(source, request, right.pop(0).norm(source))
        self.right, self.noise = right, NoiseAccount()
        self.even = self.tolerance**2 / max(source.ndim - 1, 1)
        # That of the last density matrix. Before the first, it is the least that there can be.
        self.density_noise = epsilon(source.dtype) * inflation(max(source.ranks)) * self.norm**2
        self.caps_hide_noise = True  # until a cap has cut too little for that

    def bound(self) -> float:
        return math.hypot(*self.errors, math.sqrt(self.noise.discarded))

    def project(self, step: Step) -> Projection | Declined:
        right, before = self.right.pop(step.bond), self.noise.discarded
        may_bind = self.caps_hide_noise and self.request.caps[step.bond] < step.full_rank
        found = None
        if may_bind or self.density_noise <= NOISE_SHARE * self.even:
            found = self.by_density(step, right, may_bind)
        found = found or self.by_factor(step, right)
        if found is None:
            return Declined(f"round-off has made the Gram matrix at bond {step.bond} indefinite")
        spent = math.sqrt(self.errors[step.mode] ** 2 + self.noise.discarded - before)
        self.budget.spend(spent, len(found.carry))
        error = max(self.tolerance, math.hypot(*self.errors), self.round_off.absolute)
        if not self.noise.is_harmless(error**2, self.distortion * self.norm**2):
            return Declined(f"at bond {step.bond} the noise is too near the error")
        return found

    def by_density(self, step: Step, right: RightGram, may_bind: bool) -> Projection | None:
        """None unless its noise is small beside the tolerance, or beside what the cap cuts."""
        density, units = density_of(step, right), step.scale**2
        noise = gram_noise(density.column_squares, right.sizes, step.carry)
        self.density_noise = noise * units
        least = math.sqrt(CLEAR_OF_NOISE * self.density_noise)
        aside = math.sqrt(self.density_noise * (self.source.ndim - step.bond))
        has_room = self.density_noise <= NOISE_SHARE * self.even and 2 * least <= self.budget.left
        if not (has_room or may_bind) or (matrix := density.matrix()) is None:
            return None
        threshold, limit = (min(x**2 / units, 1e200) for x in self.budget.allowed(least, aside))
        cap = self.request.caps[step.bond]
        vectors, tails, unseen = self.team.once(leading_rows, matrix, True, threshold, cap, limit)
        if not has_room and noise > NOISE_SHARE * tails[-1]:
            self.caps_hide_noise = False
            return None
        self.errors[step.mode] = math.sqrt(tails[-1]) * step.scale
        self.unseen = math.hypot(self.unseen, math.sqrt(unseen) * step.scale)
        self.noise.add_whole(self.density_noise, vectors.shape[1])
        return density.projection(vectors, noise)

    def by_factor(self, step: Step, right: RightGram) -> Projection | None:
        factor: Array | None = right.matrix
        if right.form == "transpose":
            factor = self.team.once(gram_factor, right.matrix)
        if factor is None:
            return None
        if right.form == "factor":
            sketch = matmul(step.unfolding, factor)
        else:
            sketch = times_triangle(step.unfolding, factor, True, np.empty_like(step.unfolding))
        # The later bonds may well discard twice the noise that the earlier ones have.
        basis, tails = self.pivoted_cut(step, factor, sketch, math.sqrt(2 * self.noise.discarded))
        found = step.onto(basis)
        if right.form != "factor":
            squares, columns = -np.diff(tails**2), self.team.total(column_squares(step.unfolding))
            later = self.source.ndim - step.bond
            self.noise.add(found.carry, squares, columns, right.sizes, step.scale**2, later)
        return found


def uncertainty(noise: NoiseAccount, ndim: int) -> float:
    """The part of the errors that may be noise. That of a later bond passes to the earlier ones."""
    return math.sqrt(min(ndim * noise.discarded, noise.whole))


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
    if math.hypot(*result.errors) <= finder.tolerance < result.bound:
        return Declined("the noise does not fit between the errors and the tolerance")
    return finder.completed(result, uncertainty(finder.noise, source.ndim))
