"""The basis at a bond from a sketch that is already close to the leading singular vectors."""

from __future__ import annotations

import math

import numpy as np

from ..._base.types import Array
from ..._contraction.terms.source import Source
from ..._kernels.native import column_squares, leading_rows, matmul, svd, tail_norms, tall_qr
from ..sweep.loop import Projection, RangeFinder, Step
from .rough import RoughSweep

# The directions that may be traded at the cut hold this many times the squared error.
WINDOW = 6
# The part of the relative error by which the cores may fail to be orthonormal.
QR_SLACK = 1e-6


def cut(r: Array, threshold: float, cap: int, is_graded: bool) -> tuple[int, Array, float]:
    """The leading range of a triangle: unit vectors, a rotation of the others, and the error.

    If its rows fall in size, the SVD of its last corner is enough.
    """
    tails = tail_norms(column_squares(r.T), 0.0)
    if not is_graded or cap >= len(r) or tails[cap] <= threshold:
        basis, squares, _ = leading_rows(r.T, False, threshold**2, cap)
        return 0, basis, math.sqrt(squares[-1])
    start = int(np.count_nonzero(tails > math.sqrt(WINDOW) * tails[cap]))
    start = max(0, min(start, 2 * cap - len(r)))
    values, vectors = svd(r[start:, start:].T)
    errors = tail_norms(values**2, 0.0)
    rank = min(cap - start, max(1, int(np.count_nonzero(errors > threshold))))
    return start, vectors[:, :rank].conj(), errors[rank]


class RitzBasis(RangeFinder):
    """The sketches are the carries of a sweep the other way, so their columns are orthonormal.

    What a cut drops of such a sketch is therefore certain to be lost: `errors` are lower bounds.
    """

    source: Source

    def __init__(self, source: Source, rough: RoughSweep, caps: list[int]) -> None:
        super().__init__(source.with_scales_of(rough.source))
        self.rough = rough
        self.sketches = {source.ndim - k: carry.T for k, carry in rough.carries.items()}
        self.graded = {source.ndim - k for k in rough.graded}
        self.caps, self.even = caps, rough.tolerance / math.sqrt(source.ndim - 1)
        self.slack = QR_SLACK * rough.tail / (rough.result.norm or 1)
        # Squared and summed over the bonds: the spare columns, and as many of the weakest others.
        self.spare = self.weakest = 0.0

    def threshold(self, bond: int) -> float:
        return self.even

    def project(self, step: Step) -> Projection:
        right, cap = self.sketches.pop(step.bond).astype(self.source.dtype), self.caps[step.bond]
        sketch = matmul(step.unfolding, right)
        norm = self.round_off.observe(step.unfolding, right, sketch, step.scale)
        # A guess may be in any order. The spare columns stay last.
        squares, order = self.team.total(column_squares(sketch)), np.arange(right.shape[1])
        order[:cap] = np.argsort(-squares[:cap], kind="stable")
        if (is_graded := step.bond in self.graded) and (spare := min(cap, len(order) - cap)) > 0:
            self.spare += squares[cap : cap + spare].sum() * step.scale**2
            self.weakest += squares[order[cap - spare : cap]].sum() * step.scale**2
        q, r = tall_qr(sketch.take(order, 1), self.team, self.slack, True)
        floor = self.round_off.relative * norm
        threshold = min(max(self.threshold(step.bond) / step.scale, floor), 2 * norm)
        start, rotation, error = self.team.once(cut, r, threshold, cap, is_graded)
        basis = np.empty((len(q), start + rotation.shape[1]), q.dtype)
        basis[:, :start] = q[:, :start]
        matmul(q[:, start:], rotation, basis[:, start:])
        self.errors[step.bond - 1] = error * step.scale
        return step.onto(basis)
