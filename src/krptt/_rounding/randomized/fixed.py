"""Randomized rounding to given ranks."""

from __future__ import annotations

import math

import numpy as np

from ..._base.causes import LANES
from ..._base.ranks import parameter_count
from ..._base.types import Array
from ..._contraction.cores.canonical import times_left
from ..._contraction.terms.source import Source
from ..._kernels.native import (
    deflate,
    inner,
    matmul,
    one_pass_inverse,
    orthonormalized,
    preconditioner,
    sample_size,
    sketch_basis,
    slice_pass,
    spread,
    sum_squares,
    times_triangle,
)
from ..sweep.compress import EvenBudget, compress
from ..sweep.loop import Projection, RangeFinder, Step, complete_sweep
from ..sweep.options import KRP, OrthRand, PublishedKRP, RandOrth
from ..sweep.request import Approximation, Request
from .columns import Columns, for_ranks

Randomized = KRP | RandOrth | OrthRand | PublishedKRP


def default_oversample(rank: int) -> int:
    # Sketching adds about rank/oversample times the best squared error.
    return max(8, rank // 4)


def possible_ranks(source: Source, wanted: list[int]) -> list[int]:
    """`wanted`, lowered to what the input's ranks and the mode sizes allow."""
    ranks = [1, *map(min, wanted[1:-1], source.ranks[1:-1]), 1]
    for k in range(1, source.ndim):
        ranks[k] = min(ranks[k], ranks[k - 1] * source.shape[k - 1])
    room = 1
    for k in range(source.ndim - 1, 0, -1):
        room = min(room * source.shape[k], source.ranks[k])
        ranks[k] = min(ranks[k], room)
    return ranks


class FixedBasis(RangeFinder):
    """One block of columns per bond: the paper's fixed-rank algorithm."""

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
        # Bases that are final share one allocation: large enough for huge pages, it spares the
        # page faults that would take a tenth of the sweep.
        total = 0 if watch_round_off else parameter_count(widths[:-1], source.terms[0].sizes)
        self.arena = np.empty(total, source.dtype)
        self.slack, self.fuse = slack, True

    def project(self, step: Step) -> Projection:
        width = self.widths[step.bond]
        right = self.columns.take(step.bond, 0, width)
        found = step.lossless() if width >= step.full_rank else self.sketch(step, right)
        if self.watch_round_off:
            # Only orders of magnitude matter, and a few columns show those.
            few = right[:, :LANES]
            weight = step.scale * math.sqrt(width / few.shape[1])
            self.round_off.observe(step.unfolding, few, matmul(step.unfolding, few), weight)
        if self.probe and width < step.full_rank:
            residual = matmul(step.unfolding, self.probe[step.bond])
            deflate(found.basis, residual, self.team)
            error = math.sqrt(self.team.total(sum_squares(residual)))
            self.errors[step.bond - 1] = error * step.scale
        return found

    def sketch(self, step: Step, right: Array) -> Projection:
        shape = len(step.carry) * self.source.terms[0].sizes[step.mode], right.shape[1]
        if len(self.arena):
            out, self.arena = np.split(self.arena, [math.prod(shape)])
        else:
            out = np.empty(shape, right.dtype)
        out = out.reshape(shape)
        fusable = self.fuse and self.source.fusable_core(step.mode, len(step.carry))
        found = self.fused(step, *fusable, right, out) if fusable else None
        return found or step.onto(
            sketch_basis(step.unfolding, right, step.rows, self.team, self.slack, out)
        )

    def fused(
        self, step: Step, core: Array, alpha: float, right: Array, out: Array
    ) -> Projection | None:
        """Push, sketch and projection in one pass, if a few slices precondition the sketch."""
        rows, size, width = len(step.carry), core.shape[1], right.shape[1]
        slices = math.ceil(sample_size(step.rows, width) / rows)
        if not slices:
            return None
        sample = times_left(step.carry, core[:, spread(slices, size)]).reshape(-1, step.columns)
        factor = preconditioner(matmul(sample, right), self.slack, self.team)
        if factor is None:
            return None
        room = (
            self.source.push_buffer(step.mode, rows) if self.watch_round_off or self.probe else None
        )
        mixing, sketch = matmul(right, factor[1]), out.reshape(rows, size, width)
        projected, product = slice_pass(step.carry, core, alpha, room, True, mixing, sketch)
        inverse = one_pass_inverse(product, self.slack)
        if inverse is None:
            self.fuse = False  # slices that differ so much will mislead again
            return step.onto(orthonormalized(out, self.team, self.slack))
        if room is not None:
            step.unfolding = room.reshape(-1, step.columns)
        return Projection(times_triangle(out, inverse, False, out), inner(inverse, projected))


def round_to_ranks(
    source: Source, request: Request, options: Randomized, rng: np.random.Generator
) -> Approximation:
    oversample = 0 if isinstance(options, PublishedKRP) or request.rtol >= 1 else options.oversample
    truncate = oversample != 0 or (isinstance(options, PublishedKRP) and options.compress)
    wanted = [
        cap + (default_oversample(cap) if oversample is None else oversample)
        for cap in request.caps
    ]
    widths = possible_ranks(source, wanted)
    columns, probes = for_ranks(source, options, rng, widths, request.measure)
    finder = FixedBasis(source, columns, probes, widths, watch_round_off=truncate)
    result = complete_sweep(source, finder)
    if not truncate:
        return result
    return compress(
        result, EvenBudget(0.0), finder.round_off.relative, request.caps, source.team
    ).result
