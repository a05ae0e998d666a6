"""The `Algebra` of block-diagonal matrices."""

from __future__ import annotations

import math

from ..._base.types import Blocks
from ..._kernels.native import leading_blocks
from ..protocols import CutLimits, Truncation
from . import matrix


class BlockAlgebra:
    matmul, scaled = staticmethod(matrix.matmul), staticmethod(matrix.scaled)
    normalize, deflate = staticmethod(matrix.normalize), staticmethod(matrix.deflate)
    sum_squares, term_squares = staticmethod(matrix.sum_squares), staticmethod(matrix.term_squares)

    def height(self, a: Blocks) -> int:
        return sum(map(len, a.values()))

    def projected(self, basis: Blocks, unfolding: Blocks) -> tuple[Blocks, Blocks]:
        return basis, matrix.inner(basis, unfolding)

    def truncated(
        self, sketch: Blocks, limits: CutLimits, with_squares: bool
    ) -> Truncation[Blocks]:
        """The smallest singular values go, whichever sector they are in."""
        squares = Blocks() if with_squares else None
        basis, square, unseen = leading_blocks(
            sketch, limits.threshold**2, limits.cap, limits.limit**2, limits.by_svd, squares=squares
        )
        return Truncation(basis, math.sqrt(square), math.sqrt(unseen), squares)
