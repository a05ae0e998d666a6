"""A basis that grows, and how far to widen it: `tails` is the residual after each column."""

import math

import numpy as np

from ..._base.types import Array
from ..._kernels.native import (
    column_squares,
    deflate,
    extend_basis,
    inner,
    matmul,
    side_by_side,
    sketch_basis,
    sum_squares,
    svd,
    tail_norms,
)
from ..sweep.loop import Projection, Step
from .columns import FIRST_BLOCK, whole_lanes

# Columns beyond what seems to be needed, which mostly spare one more block.
MARGIN = 6


class GrowingBasis:
    """Orthonormal columns for the range at one bond, and what they leave of the probe's sketch."""

    def __init__(self, step: Step, residual: Array, slack: float) -> None:
        self.step, self.residual, self.slack, self.width = step, residual, slack, 0
        self.rights: list[Array] = []
        self.along = residual[:0].copy()  # what each column has captured of the residual

    def extend(self, right: Array) -> Array:
        """Add the range of the unfolding times `right`, and return the new `tails`."""
        unfolding, team = self.step.unfolding, self.step.source.team
        if self.width:
            block = extend_basis(self.basis, matmul(unfolding, right), team, self.slack)
            self.basis: Array = side_by_side([self.basis, block])
        else:
            self.basis = block = sketch_basis(unfolding, right, self.step.rows, team, self.slack)
        self.width = self.basis.shape[1]
        self.rights.append(right)
        self.along = np.vstack([self.along, deflate(block, self.residual, team)])
        self.tails = tail_norms(
            column_squares(self.along.T), team.total(sum_squares(self.residual))
        )
        return self.tails

    def condensed(self, growth: float) -> tuple[Projection, float]:
        """The fewest singular vectors of the sketch that raise the error by at most this factor.

        On a noise floor the extra columns sharpen the leading directions, and add none to keep.
        """
        basis, carry = self.step.onto(self.basis)
        sketch = matmul(carry, side_by_side(self.rights))
        sketch /= np.sqrt(column_squares(sketch), dtype=sketch.real.dtype).clip(1e-30)
        vectors = self.step.source.team.once(svd, sketch.T)[1].conj()
        tails = tail_norms(column_squares(inner(vectors, self.along).T), self.tails[-1] ** 2)
        width = max(1, int(np.count_nonzero(tails > growth * tails[-1])))
        vectors = vectors[:, :width]
        return Projection(matmul(basis, vectors), inner(vectors, carry)), float(tails[width])


def decay_rate(tails: Array, span: int) -> float:
    """How fast the logarithm of the residual fell over the last `span` columns."""
    return math.log(tails[-1 - span] / tails[-1]) / span


def is_floor(tails: Array) -> bool:
    """Whether the residual dropped steeply and has now levelled off."""
    width = len(tails) - 1
    return width >= 8 and 3 * decay_rate(tails, max(2, width // 12)) < decay_rate(tails, width // 2)


def expected_width(tails: Array, target: float) -> float:
    """Where the residual will reach the target, if it goes on as over the last columns."""
    width = len(tails) - 1
    span = max(1, width // 4)
    if is_floor(tails):
        return 1.25 * width
    rate = max(decay_rate(tails, span), 1e-9)
    geometric = math.log(tails[-1] / target) / rate if target else math.inf
    return width + 1.2 * geometric + MARGIN


def next_width(width: int, expected: float) -> int:
    """Each step re-reads the cores, so be bold; but an extrapolation holds only so far."""
    return whole_lanes(width + max(MARGIN, min(expected - width, max(3 * FIRST_BLOCK, width))))
