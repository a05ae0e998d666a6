"""Randomized rounding to given ranks."""

from __future__ import annotations

import math

import numpy as np

from ..._base.ranks import possible_ranks
from ..._base.types import Array
from ..._contraction.sketches import probe
from ..._contraction.terms.source import Source
from ..._kernels.native import (
    matmul,
    sketch_basis,
)
from ..sweep.compress import EvenBudget, compress
from ..sweep.loop import Projection, RangeFinder, Step, complete_sweep, lossless_projection
from ..sweep.options import KRP, OrthRand, PublishedKRP, RandOrth
from ..sweep.request import Approximation, Request
from ..sweep.residual_sketch import residual_norm
from .columns import Columns, for_ranks

Randomized = KRP | RandOrth | OrthRand | PublishedKRP


def default_oversample(rank: int) -> int:
    # Sketching adds about rank/oversample times the best squared error.
    return max(8, rank // 4)


def useful_widths(source: Source, wanted: list[int]) -> list[int]:
    """`wanted`, lowered to what the input's ranks and the mode sizes allow."""
    return possible_ranks(source.shape, list(map(min, wanted, source.ranks)))


class FixedBasis(RangeFinder):
    """Each basis is the range of one batch of sketch columns."""

    def __init__(
        self,
        source: Source,
        columns: Columns,
        probes: dict[int, Array] | None,
        widths: list[int],
        watch_round_off: bool,
        slack: float = 0.0,
    ) -> None:
        super().__init__(source)
        self.widths, self.watch_round_off = widths, watch_round_off
        self.columns, self.probe = columns, probes
        self.slack = slack

    def project(self, step: Step) -> Projection:
        width = self.widths[step.bond]
        right = self.columns.take(step.bond, 0, width)
        if width >= step.full_rank:
            found = lossless_projection(step)
        else:
            found = step.onto(sketch_basis(step.unfolding, right, step.rows, self.team, self.slack))
        if self.watch_round_off:
            # Only orders of magnitude matter, and a few columns show those.
            few = right[:, : probe.ROUGH_WIDTH]
            weight = step.scale * math.sqrt(width / few.shape[1])
            self.round_off.observe(step.unfolding, few, matmul(step.unfolding, few), weight)
        if self.probe and width < step.full_rank:
            error = residual_norm(step, found.basis, self.probe[step.bond])
            self.errors[step.bond - 1] = error * step.scale
        return found


def round_fixed_rank(
    source: Source, request: Request, options: Randomized, rng: np.random.Generator
) -> Approximation:
    """The paper's TT-Rounding-RandOrth-KRP, which rounds to the ranks in `request.caps`.

    With other `options` it is TT-Rounding-RandOrth or TT-Rounding-OrthRand. Unlike the paper, it
    takes some more columns than the ranks and then truncates, unless `options` is `PublishedKRP`.
    """
    oversample = (
        0 if isinstance(options, PublishedKRP) or request.is_trivial else options.oversample
    )
    truncate = oversample != 0 or (isinstance(options, PublishedKRP) and options.compress)
    wanted = [
        cap + (default_oversample(cap) if oversample is None else oversample)
        for cap in request.caps
    ]
    widths = useful_widths(source, wanted)
    columns, probes = for_ranks(source, options, rng, widths, request.measure)
    finder = FixedBasis(source, columns, probes, widths, watch_round_off=truncate)
    result = complete_sweep(source, finder)
    if not truncate:
        return result
    return compress(
        result, EvenBudget(0.0), finder.round_off.relative, request.caps, source.team
    ).result
