"""Randomized rounding to given ranks."""

from __future__ import annotations

import math

import numpy as np

from .._base.ranks import parameter_count
from .._base.types import Array
from .._contraction.scaling import epsilon
from .._contraction.source import Source
from .._kernels.orthogonal import deflate, sketch_basis
from .._kernels.products import matmul
from .._kernels.scale import sum_squares
from .columns import LANES, for_ranks
from .compress import EvenBudget, compress
from .goal import Approximation, Goal
from .methods import KRP, OrthRand, PublishedKRP, RandOrth
from .sweep import RangeFinder, Step, sweep

Randomized = KRP | RandOrth | OrthRand | PublishedKRP

# In eps. A sketch that needs this much is so ill-conditioned that it has lost as much already.
QR_SLACK = 256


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
        options: Randomized,
        rng: np.random.Generator,
        widths: list[int],
        measure: bool,
        watch_round_off: bool,
    ) -> None:
        super().__init__(source)
        self.widths, self.watch_round_off = widths, watch_round_off
        self.columns, self.probe = for_ranks(source, options, rng, widths, measure)
        # Bases that are final share one allocation: large enough for huge pages, it spares the
        # page faults that would take a tenth of the sweep.
        total = 0 if watch_round_off else parameter_count(widths[:-1], source.terms[0].sizes)
        self.arena = np.empty(total, source.dtype)

    def basis(self, step: Step) -> Array:
        width = self.widths[step.bond]
        right = self.columns.take(step.bond, 0, width)
        if self.watch_round_off:
            # Only orders of magnitude matter, and a few columns show those.
            few = right[:, :LANES]
            weight = step.scale * math.sqrt(width / few.shape[1])
            self.round_off.observe(step.unfolding, few, matmul(step.unfolding, few), weight)
        if width >= step.full_rank:
            return self.full_basis(step)
        slack = QR_SLACK * epsilon(right.dtype)
        out = None
        if len(self.arena):
            count = len(step.unfolding) * width
            out, self.arena = self.arena[:count].reshape(-1, width), self.arena[count:]
        basis = sketch_basis(step.unfolding, right, step.rows, self.team, slack, out)
        if self.probe:
            residual = matmul(step.unfolding, self.probe[step.bond])
            deflate(basis, residual, self.team)
            error = math.sqrt(self.team.total(sum_squares(residual)))
            self.errors[step.bond - 1] = error * step.scale
        return basis


def round_to_ranks(
    source: Source, goal: Goal, options: Randomized, rng: np.random.Generator
) -> Approximation:
    oversample = 0 if isinstance(options, PublishedKRP) or goal.rtol >= 1 else options.oversample
    truncate = oversample != 0 or (isinstance(options, PublishedKRP) and options.compress)
    wanted = [
        cap + (default_oversample(cap) if oversample is None else oversample) for cap in goal.caps
    ]
    widths = possible_ranks(source, wanted)
    finder = FixedBasis(source, options, rng, widths, goal.measure, watch_round_off=truncate)
    result = sweep(source, finder)
    if not truncate:
        return result
    return compress(
        result, EvenBudget(0.0), finder.round_off.relative, goal.caps, source.team
    ).result
