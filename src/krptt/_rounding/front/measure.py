"""Norms of valid expressions, with their scale kept apart."""

from __future__ import annotations

import math

import numpy as np

from ..._base.hardware import BATCH
from ..._base.precision import HARMLESS_CANCELLATION
from ..._contraction.passes.lossless import (
    GramPass,
    factored,
    squared_terms,
    uncancelled,
)
from ..._contraction.scaling import Scaled, ldexp
from ..._contraction.sketches import probe
from ..._contraction.terms.source import Source
from ..._kernels import native
from ..._kernels.native import small_norm
from ..._tensors.lowering.blocks import block_source
from ..._tensors.lowering.front import with_source
from ..._tensors.nodes.expression import Expression, as_expression
from ..charged.lossless import block_norm
from ..deterministic.compiled import is_small
from ..sweep.working_memory import factor_sizes, require_working_memory
from .cost import gram_norm_pays
from .pairs import cancelling_norm, zipped

# From so many terms of like rank on, their pairs in twice the precision cost less than a QR of all.
MANY_TERMS = 200


def relative_to_terms(source: Source, size: float) -> float:
    """`size` over the norm that the terms would have if they did not cancel, very roughly."""
    require_working_memory(source, probe.ROUGH_WIDTH, kept=False)
    right = source.image(source.random_sketch(np.random.default_rng(0), probe.ROUGH_WIDTH))
    terms = math.sqrt(native.term_squares(source.weights, right))
    return min(ldexp(size, -source.exponent) / terms, 1.0) if terms else 0.0


def _cancellation(source: Source) -> float:
    """The mean over the bonds of the terms' squared size, over the squared norm; an estimate."""
    sketch = source.random_sketch(np.random.default_rng(0), probe.width(source.shape))
    right, squared = source.partial_contractions(sketch, keep=probe.STORED), squared_terms(source)
    square, carry, total = source.norm(right[0]) ** 2, source.weights.T * sketch.start, 0.0
    for k in range(source.ndim):
        after = native.column_squares(right.get(k + 1, source.right_weights).T)
        sizes = uncancelled(source, squared, k, after)[:, None]
        source.rescale(k, source.rescale(k, sizes))
        total += float((native.column_squares(carry.T) * sizes[:, 0]).sum())
        carry = source.team.total(sketch.core(k).sum_slices(source.push(k, carry.T)))
    return total / source.ndim / square if square else math.inf


def _has_many_terms(source: Source) -> bool:
    ranks = [max(term.ranks) for term in source.terms]
    return sum(ranks) ** 2 >= MANY_TERMS * sum(rank**2 for rank in ranks)


def _norm_by_gram(source: Source, allowed: float = HARMLESS_CANCELLATION) -> Scaled | None:
    """None unless that is cheaper than orthogonalising, and as accurate."""
    is_long_sum = len(source.terms) > 1 and max(factor_sizes(source)) > BATCH // 4
    if not (is_long_sum or gram_norm_pays(source)):
        return None
    require_working_memory(source, probe.STORED)
    # A norm from Gram matrices has an error of about eps times the squared cancellation.
    if not _cancellation(source) <= allowed:
        is_many = source.team.size == 1 and _has_many_terms(source)
        return cancelling_norm(source) if is_long_sum and is_many else None
    if is_long_sum and (square := zipped(source, source)):
        return Scaled(max(square.mantissa.real, 0.0), square.exponent).sqrt()
    if not gram_norm_pays(source):
        return None
    require_working_memory(source, max(source.ranks), kept=False)
    return GramPass(source, for_norm=True).norm()


def _exact_norm(source: Source, allowed: float = HARMLESS_CANCELLATION) -> Scaled:
    if is_small(source):
        if (formed := source.formed()) and (found := small_norm(formed[0])):
            return Scaled(found[0], found[1] + formed[1])
    elif by_gram := _norm_by_gram(source, allowed):
        return by_gram
    require_working_memory(source, kept=False)
    source.forget_scales()
    return Scaled(source.norm(factored(source, 0.0, only_last=True)[0]), source.exponent)


def exact_norm(x: Expression, name: str, allowed: float = HARMLESS_CANCELLATION) -> Scaled:
    """Its relative error may be the `allowed` multiple of eps, if that saves time."""
    if blocks := block_source(as_expression(x, name), name):
        return block_norm(blocks, allowed)
    return with_source(x, name, lambda source: _exact_norm(source, allowed))


def estimated_norm(
    x: Expression, name: str, generator: np.random.Generator, least_width: int = 64
) -> Scaled:
    """`least_width` columns leave a few percent of error on a generic train."""

    def measure(source: Source) -> Scaled:
        width = max(least_width, probe.measuring_width(source.shape))
        if probe.lossless_is_cheaper(source, width // 2) or max(source.ranks) < least_width / 2:
            return _exact_norm(source)
        require_working_memory(source, width, kept=False)
        right = source.image(source.random_sketch(generator, width))
        return Scaled(source.norm(right), source.exponent)

    if not (blocks := block_source(x, name)):
        return with_source(x, name, measure)
    if (width := max(least_width, probe.measuring_width(x.shape))) > blocks.largest_sector:
        return block_norm(blocks, HARMLESS_CANCELLATION)
    return Scaled(blocks.estimated_norm(generator, width), blocks.exponent)
