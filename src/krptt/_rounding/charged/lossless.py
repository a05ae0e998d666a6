"""Deterministic rounding of blocks, and their norm."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.precision import HARMLESS_CANCELLATION
from ..._contraction.blocks import matrix
from ..._contraction.blocks.source import BlockSource, BlockTerm
from ..._contraction.scaling import Scaled, ldexp
from ..._contraction.sketches import probe
from ..._kernels.native import inflation
from ..deterministic.gram import uncertainty
from ..sweep.loop import complete_sweep, sweep
from ..sweep.request import Approximation, Declined, Request
from .bases import BoundedBasis, CutBasis


def round_exactly(source: Any, request: Request) -> Approximation:
    right = source.factored()
    tolerance = request.tolerance(source.norm(right.pop(0)), source.exponent)
    finder = CutBasis(source, right, request, tolerance * (1 - 1e-12))
    return _completed(complete_sweep(source, finder), finder)


def _completed(result: Approximation, finder: CutBasis, uncertain: float = 0.0) -> Approximation:
    source, request, floor = finder.source, finder.request, finder.round_off.relative
    result.estimated = math.hypot(finder.unseen, uncertain)
    if floor <= HARMLESS_CANCELLATION / 2 * finder.lowest_threshold or not result.norm:
        return result
    # The early bonds kept what only later turned out to be noise.
    cores: Any = result.cores
    stored = BlockSource([BlockTerm(Scaled(1.0, result.exponent), None, cores)], source.dtype, "")
    noise = Request(floor * math.sqrt(source.ndim - 1), 0.0, request.caps, False, False, True)
    again = round_exactly(stored, noise)
    errors = [ldexp(error, again.unit) for error in again.errors]
    return replace(
        result,
        cores=again.cores,
        exponent=again.unit + again.exponent,
        errors=list(map(math.hypot, result.errors, errors)),
        bound=math.hypot(result.bound, *errors),
    )


def round_by_bounds(source: Any, request: Request) -> Approximation | Declined:
    finder = BoundedBasis(source, source.factored(by_gram=True), request)
    result = sweep(source, finder)
    if isinstance(result, Declined):
        return result
    if math.hypot(*result.errors) <= finder.tolerance < result.bound:
        return Declined("the noise does not fit between the errors and the tolerance")
    return _completed(result, finder, uncertainty(finder.noise, source.ndim))


def _cancellation(source: BlockSource) -> float:
    """The terms' squared size summed over the bonds, over the squared norm; an estimate."""
    rng, width = np.random.default_rng(0), probe.width(source.shape) // 2
    right, left = source.sketched(rng, width), source.mirrored().sketched(rng, width, stop=1)
    squares = sum(
        matrix.term_squares(source.facing(matrix.transposed(left[source.ndim - k])), right[k])
        for k in range(1, source.ndim)
    )
    return squares / norm**2 if (norm := source.norm(right[0])) else math.inf


def block_norm(source: BlockSource, allowed: float) -> Scaled:
    """Its relative error may be the `allowed` multiple of eps."""
    room = allowed / inflation(source.largest_sector)
    # Cancellation shows at the bonds, and one mode has none.
    by_gram = 1 < source.ndim < room and _cancellation(source) <= room
    return Scaled(source.norm(source.factored(by_gram, only_last=True)[0]), source.exponent)
