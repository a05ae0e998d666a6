"""The density matrix U G Uᴴ at a bond, for the unfolding U and the Gram matrix G on its right."""

from __future__ import annotations

import numpy as np

from ..._base.types import Array
from ..._contraction.passes.lossless import RightGram, gram_factor
from ..._contraction.sketches import probe
from ..._contraction.terms.products import blocks_of
from ..._contraction.terms.source import Source
from ..._kernels.native import (
    cholesky,
    column_squares,
    gram,
    inner,
    matmul,
    orthonormalized,
    side_by_side,
    slice_pass,
    sum_squares,
)
from ..sweep.loop import Projection, Step

# Strips of this width skip most of a triangle's zeros, and still run at gemm's rate.
STRIP = 64
# With more rows per column than this, the density matrix is taken on the side of the columns.
TALL = 1.5


class RowDensity:
    """The density matrix itself. Its leading vectors are the basis."""

    def __init__(self, step: Step, right: RightGram) -> None:
        self.step, self.right = step, right
        self.column_squares = column_squares(step.unfolding)

    def matrix(self) -> Array | None:
        """Its transpose, or the upper half of that."""
        unfolding, right = self.step.unfolding, self.right.matrix
        if self.right.form != "transpose":
            return gram(matmul(unfolding, right).T)
        # With Gᵀ = L + Lᴴ for a block triangular L, it is M + Mᴴ for M = conj(U) L Uᵀ.
        conjugate, weighed = unfolding.conj(), np.empty_like(unfolding)
        for strip in blocks_of(unfolding.shape[1], STRIP):
            below = slice(strip.start, None)
            right[strip, strip] *= 0.5
            matmul(conjugate[:, below], right[below, strip], weighed[:, strip])
            right[strip, strip] *= 2
        half = matmul(weighed, unfolding.T)
        half += half.T.conj()
        return half

    def projection(self, vectors: Array, noise: float) -> Projection:
        return self.step.onto(vectors)


class ColumnDensity:
    """Wᴴ Uᴴ U W for G = W Wᴴ, which has the same eigenvalues.

    For a tall U, all products but two are then with small matrices.
    """

    def __init__(self, source: Source, step: Step, right: RightGram) -> None:
        self.step, self.right, self.team = step, right, source.team
        rows = len(step.carry)
        if (fusable := source.fusable_core(step.mode, rows)) is None:
            upper = self.team.total(gram(step.unfolding))
        else:
            room = source.push_buffer(step.mode, rows)
            upper = slice_pass(step.carry, *fusable, room, True)
            step.unfolding = room.reshape(-1, step.columns)
        self.left: Array = np.triu(upper) + np.triu(upper, 1).T.conj()
        self.column_squares = self.left.diagonal().real

    def matrix(self) -> Array | None:
        """None if round-off has made G indefinite."""
        factor: Array | None = self.right.matrix
        if self.right.form == "transpose":
            factor = self.team.once(gram_factor, self.right.matrix)
        if factor is None:
            return None
        self.factor = factor
        return inner(factor, matmul(self.left, factor))

    def projection(self, vectors: Array, noise: float) -> Projection:
        step, mixing = self.step, matmul(self.factor, vectors.conj())
        weighed = matmul(self.left, mixing)
        found = self.team.once(cholesky, inner(mixing, weighed))
        if found is None or noise * sum_squares(found[1]) > probe.distortion(step.source):
            # The weakest direction is too close to the noise to come out orthonormal.
            return step.onto(orthonormalized(matmul(step.unfolding, mixing), self.team))
        basis = matmul(step.unfolding, matmul(mixing, found[1]))
        return Projection(basis, side_by_side([matmul(weighed, found[1]).T.conj()]))


def density_of(source: Source, step: Step, right: RightGram) -> RowDensity | ColumnDensity:
    is_tall = source.team.size > 1 or step.rows > TALL * step.columns
    return ColumnDensity(source, step, right) if is_tall else RowDensity(step, right)
