"""The plan for an input with charges."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from ..._base import validate
from ..._base.types import Seed
from ..._contraction.blocks.core import rank_of
from ..._contraction.blocks.source import BlockSource
from ..._contraction.sketches import probe
from ..charged.bases import gram_noise
from ..charged.lossless import round_by_bounds, round_exactly
from ..charged.sketched import round_at_caps, round_checked
from ..deterministic.gram import NOISE_SHARE
from ..randomized.columns import FIRST_BLOCK
from ..sweep.options import KRP, SVD, Gram, Options, name_of
from ..sweep.request import Approximation, Declined, Request

logger = logging.getLogger("krptt.round")

# At caps, two sweeps beat Gram matrices once the ranks fall by this factor, in blocks of this size.
LEAST_FALL, LEAST_SECTOR = 2.5, 48
# To a tolerance they need twice that, and blocks of this many times their first pass's columns.
SECTORS_PER_COLUMN = 6

Attempts = Iterator[tuple[Options, Callable[[], Approximation | Declined]]]


def _plan(source: BlockSource, request: Request, options: Options | None, rng: Seed) -> Attempts:
    generator, is_auto, sector = validate.generator(rng), options is None, source.largest_sector
    width, sketch = probe.width(source.shape), options or KRP()
    # On a long train the probe is wider than the blocks.
    can_sketch = source.ndim > 1 and width <= max(probe.CHEAP_WIDTH, probe.LOSSLESS_COST * sector)
    if can_sketch and not isinstance(options, SVD | Gram):
        rank = max(source.ranks)
        cap = max(map(min, source.ranks, request.caps))
        operand = max(rank_of(core.layout.inner) for train in source.trains for core in train)
        pays = not is_auto or (rank >= LEAST_FALL * cap and sector >= LEAST_SECTOR)
        if pays and (request.fixed or operand >= cap < rank):
            yield sketch, lambda: round_at_caps(source, request, generator)
        if not request.fixed and (
            not is_auto or sector >= SECTORS_PER_COLUMN * (width + FIRST_BLOCK)
        ):
            widest = rank / (2 * LEAST_FALL) if is_auto else math.inf
            yield sketch, lambda: round_checked(source, request, generator, widest)
    least = gram_noise(source) * math.sqrt(source.ndim / NOISE_SHARE)
    may_resolve = request.fixed or request.atol or request.rtol > least
    if may_resolve and not isinstance(options, SVD):
        yield Gram(), lambda: round_by_bounds(source, request)
    yield SVD(), lambda: round_exactly(source, request)


def round_blocks(
    source: BlockSource, request: Request, options: Options | None, rng: Seed
) -> tuple[Approximation, Options]:
    request = replace(request, is_classical=isinstance(options, SVD))
    for method, attempt in _plan(source, request, options, rng):
        if isinstance(result := attempt(), Approximation):
            logger.debug("%s on blocks gave the result", name_of(method))
            return result, method
        logger.debug("%s on blocks declined: %s", name_of(method), result.reason)
    raise AssertionError("the last attempt of a plan always gives a result")
