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
    column_squares,
    gram_noise,
    inflation,
    leading_rows,
    matmul,
    times_triangle,
)
from ..sweep.loop import Projection, Step
from ..sweep.request import Approximation, Declined, Request
from .classical import completed
from .density import density_of
from .singular import CertifiedFinder, certified_sweep

# The threshold for a density matrix is at least this many times its noise, or that would be kept.
CLEAR_OF_NOISE = 3


class GramBasis(CertifiedFinder):
    """Noise is squared, and in the source's units."""

    source: Source

    def __init__(self, source: Source, request: Request, right: dict[int, RightGram]) -> None:
        super().__init__(source, request, right.pop(0).norm(source))
        self.right = right
        self.even = self.tolerance**2 / max(source.ndim - 1, 1)
        # That of the last density matrix. Before the first, it is the least that there can be.
        self.density_noise = epsilon(source.dtype) * inflation(max(source.ranks)) * self.norm**2
        self.caps_hide_noise = True  # until a cap has cut too little for that

    def choose(self, step: Step) -> Projection | Declined:
        right, found = self.right.pop(step.bond), None
        may_bind = self.caps_hide_noise and self.request.caps[step.bond] < step.full_rank
        if may_bind or self.density_noise <= NOISE_SHARE * self.even:
            found = self.by_density(step, right, may_bind)
        found = found or self.by_factor(step, right)
        return found or Declined(f"round-off made the Gram matrix at bond {step.bond} indefinite")

    def by_density(self, step: Step, right: RightGram, may_bind: bool) -> Projection | None:
        """None unless its noise is small beside the tolerance, or beside what the cap cuts."""
        density, units = density_of(self.source, step, right), step.scale**2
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
        basis, squares = self.cut_beside_noise(step, factor, sketch)
        found = step.onto(basis)
        if right.form != "factor":
            columns = self.team.total(column_squares(step.unfolding))
            later = self.source.ndim - step.bond
            self.noise.add(found.carry, squares, columns, right.sizes, step.scale**2, later)
        return found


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
    result = certified_sweep(source, finder)
    if isinstance(result, Declined):
        return result
    return completed(source, result, finder) if result.norm else Declined("the input is zero")
