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
from .columns import FIRST_BATCH, whole_lanes

# Columns beyond what seems to be needed, which mostly spare one more batch.
MARGIN = 6
# A noise floor lies at least this factor below the residual before it.
DROP = 30
# The directions of a floor hold at most this many times what a basis leaves of it.
PLATEAU = 2.5
# While this part of the norm is left, the columns have shown no decay to extrapolate.
FLAT = 0.1


class GrowingBasis:
    """Orthonormal columns for the range at one bond, and what they leave of the probe's sketch."""

    def __init__(self, step: Step, residual: Array, slack: float, condition: float = 1) -> None:
        """`condition` is what the first batch is expected to have."""
        self.condition = condition
        self.step, self.residual, self.slack, self.width = step, residual, slack, 0
        self.rights: list[Array] = []
        self.along = residual[:0].copy()  # what each column has captured of the residual

    def extend(self, right: Array) -> Array:
        """Add the range of the unfolding times `right`, and return the new `tails`."""
        unfolding, team = self.step.unfolding, self.step.source.team
        if self.width:
            batch = extend_basis(self.basis, matmul(unfolding, right), team, self.slack)
            self.basis: Array = side_by_side([self.basis, batch])
        else:
            rows = self.step.rows
            batch = sketch_basis(unfolding, right, rows, team, self.slack, self.condition)
            self.basis = batch
        self.width = self.basis.shape[1]
        self.rights.append(right)
        self.along = np.vstack([self.along, deflate(batch, self.residual, team)])
        self.tails = tail_norms(
            column_squares(self.along.T), team.total(sum_squares(self.residual))
        )
        return self.tails


class Condensed:
    """A basis on a noise floor, turned to the sketch's singular vectors.

    The extra columns sharpen the leading directions, and add none to keep.

    Attributes
    ----------
    tails : the residual after each vector.
    error : that of the vectors above the floor.
    """

    def __init__(self, growing: GrowingBasis) -> None:
        self.found = growing.step.onto(growing.basis)
        sketch = matmul(self.found.carry, side_by_side(growing.rights))
        sketch /= np.sqrt(column_squares(sketch), dtype=sketch.real.dtype).clip(1e-30)
        self.vectors = growing.step.source.team.once(svd, sketch.T)[1].conj()
        captured = column_squares(inner(self.vectors, growing.along).T)
        self.tails = tail_norms(captured, growing.tails[-1] ** 2)
        self.error = float(self.tails[self.rank_for(PLATEAU * self.tails[-1])])

    def rank_for(self, error: float) -> int:
        return max(1, int(np.count_nonzero(self.tails[:-1] > error)))

    def within(self, error: float) -> tuple[Projection, float]:
        """The vectors above the floor, and as many more as this error needs."""
        rank = self.rank_for(min(error, self.error))
        vectors, (basis, carry) = self.vectors[:, :rank], self.found
        return Projection(matmul(basis, vectors), inner(vectors, carry)), float(self.tails[rank])


def decay_rate(tails: Array, span: int) -> float:
    """How fast the logarithm of the residual fell over the last `span` columns."""
    return math.log(tails[-1 - span] / tails[-1]) / span


def rank_above_floor(tails: Array) -> int:
    return max(1, int(np.count_nonzero(tails > DROP * tails[-1])))


def is_floor(tails: Array) -> bool:
    """Whether the residual dropped steeply and has now levelled off."""
    width = len(tails) - 1
    if width < 8:
        return False
    recent = decay_rate(tails, max(2, width // 12))
    since_drop = width + 1 - rank_above_floor(tails)
    return 3 * recent < max(decay_rate(tails, width // 2), decay_rate(tails, since_drop) / 2)


def expected_width(tails: Array, target: float) -> float:
    """Where the residual will reach the target or a floor, if it goes on as it has."""
    width, rest = len(tails) - 1, float(tails[-1] / tails[0])
    if is_floor(tails):
        return 1.25 * width
    rate = max(decay_rate(tails, max(1, width // 4)), 1e-9)
    geometric = width + 1.2 * math.log(tails[-1] / target) / rate if target else math.inf
    # It may end at once, as it would if each column took an equal part.
    return min(geometric, width / max(1 - rest**2, 1e-9) if rest > FLAT else math.inf) + MARGIN


def next_width(tails: Array, expected: float) -> int:
    """Each step re-reads the cores, so be bold; but an extrapolation holds only so far."""
    width = len(tails) - 1
    expected *= 1.5 if tails[-1] > FLAT * tails[0] else 1
    return whole_lanes(width + max(MARGIN, min(expected - width, max(3 * FIRST_BATCH, width))))
