"""The `Algebra` of dense matrices, whose rows may be spread over processes."""

from __future__ import annotations

import numpy as np

from ..._base.types import Array
from ..._kernels import native
from ..._kernels.threads.team import Team
from ..protocols import CutLimits, Truncation


class DenseAlgebra:
    matmul, normalize = staticmethod(native.matmul), staticmethod(native.normalize)

    def __init__(self, team: Team) -> None:
        self.team = team

    def scaled(self, a: Array, factor: float) -> Array:
        return a * factor

    def height(self, a: Array) -> int:
        return len(a)

    def sum_squares(self, a: Array) -> float:
        return self.team.total(native.sum_squares(a))

    def term_squares(self, left: Array, right: Array) -> float:
        return self.team.total(native.term_squares(left, right))

    def deflate(self, basis: Array, sketch: Array) -> None:
        native.deflate(basis, sketch, self.team)

    def projected(self, basis: Array, unfolding: Array) -> tuple[Array, Array]:
        basis = native.contiguous(basis)
        return basis, self.team.total(native.inner(basis, unfolding))

    def truncated(self, sketch: Array, limits: CutLimits, with_squares: bool) -> Truncation:
        norm, threshold, limit, cap, by_svd, measure = limits
        if by_svd:
            basis, error = native.dominant_basis(sketch, norm, threshold, cap, self.team, measure)
            return Truncation(basis, error, 0.0, None)
        basis, tails, unseen = native.leading_columns(
            sketch, norm, threshold, cap, self.team, limit
        )
        squares = -np.diff(tails**2) if with_squares else None
        return Truncation(basis, float(tails[-1]), unseen, squares)
