"""The sweep's step on blocks, and the basis from a sketch that has orthonormal columns."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._base.cached import cached_property
from ..._base.types import Blocks
from ..._contraction.blocks import matrix
from ..._contraction.blocks.core import BlockCore
from ..._contraction.blocks.source import BlockSource, Contractions
from ..._contraction.sketches import probe
from ..._kernels.native import NoiseAccount, column_squares, leading_blocks
from ..sweep.compress import budget_for
from ..sweep.loop import Projection, RangeFinder
from ..sweep.request import Declined, Request

NO_SIZES = np.zeros(0)


class BlockStep:
    """As `Step`."""

    def __init__(self, source: BlockSource, mode: int, carry: Blocks, scale: float) -> None:
        self.source, self.mode, self.bond = source, mode, mode + 1
        self.carry, self.scale = carry, scale

    @cached_property
    def unfolding(self) -> Blocks:
        return self.source.push(self.mode, self.carry)

    def onto(self, basis: Any) -> Projection:
        carry: Any = matrix.inner(basis, self.unfolding)
        return Projection(basis, carry)

    def as_core(self, columns: Blocks) -> BlockCore:
        outer, mode = matrix.heights(self.carry), self.source.charges[self.mode]
        return BlockCore.of(self.source.group, outer, mode, columns)

    def lost(self, basis: Blocks, columns: Blocks) -> float:
        """The norm of what the basis leaves of the unfolding times a probe's columns."""
        residual = matrix.matmul(self.unfolding, columns)
        matrix.deflate(basis, residual)
        return math.sqrt(matrix.sum_squares(residual))


class BlockFinder(RangeFinder):
    step: Any = BlockStep
    source: Any

    def __init__(self, source: Any) -> None:
        super().__init__(source)


class CutBasis(BlockFinder):
    """Truncates the unfolding times `right`, so its `errors` are those within that range."""

    def __init__(
        self, source: Any, right: Contractions, request: Request, tolerance: float, spent: float = 0
    ) -> None:
        """`spent` is the part of the tolerance that lies outside that range."""
        super().__init__(source)
        self.right, self.request, self.spent, self.unseen = right, request, spent, 0.0
        left = math.sqrt(max(tolerance**2 - spent**2, 0.0))
        norm = tolerance / request.rtol if request.cutoff else math.inf
        self.budget = budget_for(source, left, request, norm)
        self.lowest_threshold = math.inf  # relative to the norm

    def bound(self) -> float:
        return math.hypot(self.spent, *self.errors)

    def cut(
        self, step: Any, right: Any, aside: float = 0.0, squares: Blocks | None = None
    ) -> Projection:
        """`squares` is filled with the size of each direction that it keeps."""
        sketch: Any = matrix.matmul(step.unfolding, right)
        norm = self.round_off.observe(step.unfolding, right, sketch, step.scale)
        floor = self.round_off.relative * norm * step.scale
        allowed = self.budget.allowed(floor, math.hypot(self.round_off.absolute, aside))
        threshold, limit = (min(size / step.scale, 2 * norm) for size in allowed)
        if norm:
            self.lowest_threshold = min(self.lowest_threshold, threshold / norm)
        cap, exact = self.request.caps[step.bond], self.request.is_classical
        basis, square, unseen = leading_blocks(
            sketch, threshold**2, cap, limit**2, exact, squares=squares
        )
        self.errors[step.mode] = math.sqrt(square) * step.scale
        self.unseen = math.hypot(self.unseen, math.sqrt(unseen) * step.scale)
        found: Projection = step.onto(basis)
        return found

    def project(self, step: Any) -> Projection | Declined:
        found = self.cut(step, self.right.pop(step.bond))
        self.budget.spend(self.errors[step.mode], rank_of_carry(found))
        return found


def rank_of_carry(found: Any) -> int:
    return sum(matrix.heights(found.carry).values())


class BoundedBasis(CutBasis):
    """For factors of Gram matrices, which are upper bounds. `GramBasis` explains their noise."""

    def __init__(self, source: Any, right: Contractions, request: Request) -> None:
        self.norm, self.noise = source.norm(right.pop(0)), NoiseAccount()
        # The noise may make the norm seem larger by this part.
        self.distortion = 2 * probe.distortion(source) * source.ndim
        self.tolerance = request.tolerance(self.norm, source.exponent) * (1 - self.distortion)
        super().__init__(source, right, request, self.tolerance)

    def bound(self) -> float:
        return math.hypot(*self.errors, math.sqrt(self.noise.discarded))

    def project(self, step: Any) -> Projection | Declined:
        right, before, squares = self.right.pop(step.bond), self.noise.discarded, Blocks()
        found: Any = self.cut(step, right, math.sqrt(2 * before), squares)
        later = self.source.ndim - step.bond
        for charge, unfolding in step.unfolding.items():
            # A factor with fewer columns than rows has not been squared at this bond.
            if charge in right and len(right[charge]) == right[charge].shape[1]:
                kept, sizes = found.carry.get(charge, unfolding[:0]), squares.get(charge, NO_SIZES)
                left, diagonal = column_squares(unfolding), column_squares(right[charge].T)
                self.noise.add(kept, sizes, left, diagonal, step.scale**2, later)
        spent = math.sqrt(self.errors[step.mode] ** 2 + self.noise.discarded - before)
        self.budget.spend(spent, rank_of_carry(found))
        error = max(self.tolerance, math.hypot(*self.errors), self.round_off.absolute)
        if not self.noise.is_harmless(error**2, self.distortion * self.norm**2):
            return Declined(f"at bond {step.bond} the noise is too near the error")
        projection: Projection = found
        return projection
