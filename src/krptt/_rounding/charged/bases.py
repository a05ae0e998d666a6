"""The sweep's step on blocks, and the basis from a sketch that has orthonormal columns."""

from __future__ import annotations

import math
from typing import Any

from ..._base.cached import cached_property
from ..._base.precision import epsilon
from ..._base.types import Blocks
from ..._contraction.blocks import matrix
from ..._contraction.blocks.core import BlockCore
from ..._contraction.blocks.source import BlockSource, Contractions
from ..._kernels.native import Budget, inflation, leading_blocks
from ..deterministic.gram import NOISE_SHARE
from ..sweep.compress import EvenBudget, budget_for
from ..sweep.loop import Projection, RangeFinder
from ..sweep.request import Declined, Request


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

    def lost(self, basis: Blocks, probe: Blocks) -> float:
        """The norm of what the basis leaves of the unfolding times the probe."""
        residual = matrix.matmul(self.unfolding, probe)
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
        self.budget: Budget | EvenBudget = budget_for(source, left, request.caps)
        if request.is_classical:
            self.budget = EvenBudget(left, source.ndim - 1)
        self.lowest_threshold = math.inf  # relative to the norm

    def bound(self) -> float:
        return math.hypot(self.spent, *self.errors)

    def project(self, step: Any) -> Projection | Declined:
        right: Any = self.right.pop(step.bond)
        sketch: Any = matrix.matmul(step.unfolding, right)
        norm = self.round_off.observe(step.unfolding, right, sketch, step.scale)
        floor = self.round_off.relative * norm * step.scale
        allowed = self.budget.allowed(floor, self.round_off.absolute)
        threshold, limit = (min(size / step.scale, 2 * norm) for size in allowed)
        if norm:
            self.lowest_threshold = min(self.lowest_threshold, threshold / norm)
        cap, exact = self.request.caps[step.bond], self.request.is_classical
        basis, square, unseen = leading_blocks(sketch, threshold**2, cap, limit**2, exact)
        self.errors[step.mode] = error = math.sqrt(square) * step.scale
        self.unseen = math.hypot(self.unseen, math.sqrt(unseen) * step.scale)
        self.budget.spend(error, sum(matrix.widths(basis).values()))
        found: Projection = step.onto(basis)
        return found


class BoundedBasis(CutBasis):
    """For factors of Gram matrices. They are upper bounds, whose noise could only raise ranks."""

    def __init__(
        self, source: BlockSource, right: Contractions, request: Request, tolerance: float
    ) -> None:
        super().__init__(source, right, request, tolerance)
        self.even = tolerance / math.sqrt(max(source.ndim - 1, 1))
        self.per_round_off = gram_noise(source) / self.round_off.unit

    def noise(self) -> float:
        """At the worst bond so far."""
        return self.per_round_off * self.round_off.absolute

    def project(self, step: Any) -> Projection | Declined:
        found = super().project(step)
        if not self.request.fixed and self.noise() > math.sqrt(NOISE_SHARE) * self.even:
            return Declined(f"at bond {step.bond} the noise is too near the tolerance")
        return found


def gram_noise(source: BlockSource) -> float:
    """What the raised diagonal of one Gram matrix adds, relative to the size of the terms."""
    return math.sqrt(epsilon(source.dtype) * inflation(source.largest_sector))
