"""Deterministic rounding of blocks, and their norm."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._base.types import Blocks
from ..._contraction.blocks import matrix
from ..._contraction.blocks.core import BlockCore
from ..._contraction.blocks.source import BlockSource, BlockTerm
from ..._contraction.scaling import Scaled, ldexp
from ..._contraction.sketches import probe
from ..._kernels.native import column_squares, inflation
from ..deterministic.singular import (
    CertifiedFinder,
    SingularBasis,
    TruncatingFinder,
    certified_sweep,
)
from ..sweep.loop import Projection, Step, complete_sweep
from ..sweep.request import Approximation, Declined, Request

NO_SIZES = np.zeros(0)

BlockResult = Approximation[BlockCore]


def round_exactly(source: BlockSource, request: Request) -> BlockResult:
    right = source.factored()
    norm = source.norm(right.pop(0))
    tolerance = request.tolerance(norm, source.exponent) * (1 - 1e-12)
    finder = SingularBasis(source, request, right.pop, norm, tolerance)
    result = complete_sweep(source, finder)
    result.estimated = finder.unseen
    return _without_noise(result, finder)


def _without_noise(result: BlockResult, finder: TruncatingFinder[Blocks]) -> BlockResult:
    if not (finder.has_kept_noise() and result.norm):
        return result
    source, term = finder.source, BlockTerm(Scaled(1.0, result.exponent), None, result.cores)
    rtol = finder.round_off.relative * math.sqrt(source.ndim - 1)
    noise = Request(rtol, 0.0, finder.request.caps, False, False, is_classical=True)
    again = round_exactly(BlockSource([term], source.dtype, ""), noise)
    errors = [ldexp(error, again.unit) for error in again.errors]
    return replace(
        result,
        cores=again.cores,
        exponent=again.unit + again.exponent,
        errors=list(map(math.hypot, result.errors, errors)),
        bound=math.hypot(result.bound, *errors),
    )


class BlockGramBasis(CertifiedFinder[Blocks]):
    def __init__(self, source: BlockSource, request: Request) -> None:
        self.right = source.factored(by_gram=True)
        super().__init__(source, request, source.norm(self.right.pop(0)))

    def choose(self, step: Step[Blocks]) -> Projection[Blocks]:
        right = self.right.pop(step.bond)
        basis, squares = self.cut_beside_noise(step, right, matrix.matmul(step.unfolding, right))
        found, later = step.onto(basis), self.source.ndim - step.bond
        for charge, unfolding in step.unfolding.items():
            # A factor with fewer columns than rows has not been squared at this bond.
            if charge in right and len(right[charge]) == right[charge].shape[1]:
                kept, sizes = found.carry.get(charge, unfolding[:0]), squares.get(charge, NO_SIZES)
                left, diagonal = column_squares(unfolding), column_squares(right[charge].T)
                self.noise.add(kept, sizes, left, diagonal, step.scale**2, later)
        return found


def round_by_bounds(source: BlockSource, request: Request) -> BlockResult | Declined:
    finder = BlockGramBasis(source, request)
    result = certified_sweep(source, finder)
    return result if isinstance(result, Declined) else _without_noise(result, finder)


def _cancellation(source: BlockSource) -> float:
    """The terms' squared size summed over the bonds, over the squared norm; an estimate."""
    rng, width = np.random.default_rng(0), probe.width(source.shape) // 2
    right, left = (
        source.partial_contractions(rng, width),
        source.mirrored().partial_contractions(rng, width, stop=1),
    )
    squares = sum(
        matrix.term_squares(
            source.charges_from_right(matrix.transposed(left[source.ndim - k])), right[k]
        )
        for k in range(1, source.ndim)
    )
    return squares / norm**2 if (norm := source.norm(right[0])) else math.inf


def block_norm(source: BlockSource, allowed: float) -> Scaled:
    """Its relative error may be the `allowed` multiple of eps."""
    room = allowed / inflation(source.largest_sector)
    # Cancellation shows at the bonds, and one mode has none.
    by_gram = 1 < source.ndim < room and _cancellation(source) <= room
    return Scaled(source.norm(source.factored(by_gram, only_last=True)[0]), source.exponent)
