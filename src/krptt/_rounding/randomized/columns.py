"""Supplies of sketch columns, already contracted with the part to the right of each bond."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ..._base.hardware import LANES
from ..._base.types import Array
from ..._contraction.passes.lossless import factored
from ..._contraction.sketches import probe
from ..._contraction.sketches.families import GaussianTrain, KhatriRao, ShiftedKhatriRao, Sketch
from ..._contraction.terms.source import Source
from ..._kernels.native import column_squares, gram, matmul, side_by_side
from ..sweep.options import KRP, Options, OrthRand, PublishedKRP, RandOrth

# A narrower batch takes as long, since the pass is then bound by reading the cores.
FIRST_BATCH = 16
# A range needs less accuracy than a stopping rule: batches may be this much narrower than a probe.
NARROWER = 4
# A Gram matrix counts as diagonal if, scaled, it seems to fill this part of its dimensions.
# So many columns tell that to within a few percent.
DIAGONAL, WITNESSES = 0.7, 48
# A second probe leaves this margin, for its own scatter and for the floor at the next bonds.
SHARPER = 0.75


def whole_lanes(columns: float) -> int:
    return LANES * math.ceil(columns / LANES)


class Columns(Protocol):
    def take(self, bond: int, start: int, stop: int) -> Array:
        """Columns `start` to `stop` at a bond. Bonds are visited in increasing order."""


class ContractedColumns:
    """Grows by contracting another batch from the right end, and keeps it for the later bonds."""

    def __init__(self, source: Source, options: Options, rng: np.random.Generator) -> None:
        self.source, self.options, self.rng = source, options, rng
        self.right: dict[int, Array] = {}
        self.published = isinstance(options, PublishedKRP)
        self.narrowest = 1 if self.published else probe.width(source.shape) // NARROWER

    def draw(self, widths: Sequence[int]) -> Sketch:
        """A sketch with at least `widths[k]` columns at bond k."""
        frame = self.rng, self.source.shape, self.source.dtype, self.source.team
        if isinstance(self.options, RandOrth):
            return GaussianTrain(*frame, [max(width, self.narrowest) for width in widths])
        family = KhatriRao if self.published else ShiftedKhatriRao
        return family(*frame, [max(*widths, self.narrowest)])

    def start(self, widths: Sequence[int]) -> None:
        self.right = self.source.partial_contractions(
            self.draw(widths), keep=max(*widths, probe.CHEAP_WIDTH)
        )

    def take(self, bond: int, start: int, stop: int) -> Array:
        self.right.pop(bond - 1, None)
        missing = stop - self.right[bond].shape[1]
        if missing > 0:
            widths = [missing if self.published else whole_lanes(missing)] * (self.source.ndim + 1)
            batches = self.source.partial_contractions(
                self.draw(widths), bond, max(widths[0], probe.STORED)
            )
            for k, batch in batches.items():
                self.right[k] = side_by_side([self.right[k], batch], batch.flags.f_contiguous)
        return self.right[bond][:, start:stop]


class CheapColumns(ContractedColumns):
    """Contracts no further batch for a bond whose Gram matrix on the right is nearly diagonal.

    That is so in canonical form. Independent entries, scaled row by row, then sketch as well.
    """

    def take(self, bond: int, start: int, stop: int) -> Array:
        known = self.right[bond]
        if stop <= known.shape[1]:
            return super().take(bond, start, stop)
        sizes = np.sqrt(column_squares(known.T)).astype(known.real.dtype)[:, None]
        scaled = known[:, :WITNESSES] / np.where(sizes > 0, sizes, 1)
        if not self.source.team.once(_has_independent_rows, scaled):
            return super().take(bond, start, stop)
        values = self.rng.random((len(known), stop - start), known.real.dtype)
        values -= 0.5
        values *= sizes
        return np.asarray(values, known.dtype)


def _has_independent_rows(batch: Array) -> bool:
    """Random columns in m dimensions have a mean squared cosine of 1 / m."""
    products = np.square(np.abs(np.triu(gram(batch))), dtype=float)
    norms = np.sqrt(products.diagonal())
    pairs = float(np.triu(np.outer(norms, norms), 1).sum())
    return float(np.triu(products, 1).sum()) * DIAGONAL * len(batch) < pairs


class GaussianColumns:
    """Fresh Gaussian combinations of a lossless sketch, as in Orth-Rand."""

    def __init__(self, lossless: dict[int, Array], rng: np.random.Generator) -> None:
        self.lossless, self.rng = lossless, rng

    def take(self, bond: int, start: int, stop: int) -> Array:
        right = self.lossless[bond]
        mixing = self.rng.standard_normal((right.shape[1], stop - start)) / math.sqrt(stop - start)
        return matmul(right, mixing.astype(right.dtype))


def draw_probe(source: Source, rng: np.random.Generator) -> dict[int, Array]:
    width = probe.width(source.shape)
    if width > probe.LOSSLESS_COST * max(source.ranks):
        return factored(source, probe.distortion(source))
    return source.partial_contractions(source.random_sketch(rng, width), keep=probe.STORED)


class Probe:
    """Columns at each bond that no basis depends on, and the safety factors of their estimates."""

    def __init__(
        self, source: Source, right: dict[int, Array], width: float, rng: np.random.Generator
    ) -> None:
        """`width` is infinite if it is lossless."""
        self.source, self.right, self.width, self.rng = source, right, width, rng
        self.safety, self.is_first = probe.safety_factors(source.shape, width), True

    def sharpen(self, bond: int, factor: float) -> bool:
        """Draw a wider one from `bond` on, with a safety factor well below this, if that pays."""
        source, width = self.source, self.width
        while self.is_first and (width := 1.25 * width) < 0.75 * max(source.ranks):
            width = whole_lanes(width)
            safety = probe.safety_factors(source.shape, width)
            if safety[bond] <= max(SHARPER * factor, probe.MIN_SAFETY) <= factor:
                sketch = source.random_sketch(self.rng, width)
                self.right = source.partial_contractions(sketch, bond, probe.STORED)
                self.safety, self.is_first = safety, False
                return True
        return False


def for_tolerance(
    source: Source, options: Options, rng: np.random.Generator
) -> tuple[Columns, Probe]:
    """Columns for the range, and an independent probe."""
    width = probe.width(source.shape)
    if isinstance(options, OrthRand) or probe.lossless_is_cheaper(source, width):
        lossless = factored(source, probe.distortion(source))
        return GaussianColumns(lossless, rng), Probe(source, lossless, math.inf, rng)
    columns = (CheapColumns if isinstance(options, KRP) else ContractedColumns)(
        source, options, rng
    )
    if not isinstance(options, KRP):
        contractions = source.partial_contractions(
            source.random_sketch(rng, width), keep=probe.STORED
        )
        columns.start([1, *[FIRST_BATCH] * source.ndim])  # bond 0 needs no range
        return columns, Probe(source, contractions, width, rng)
    # One pass over the cores serves both.
    batch = whole_lanes(width + max(FIRST_BATCH, columns.narrowest)) - width
    both = source.partial_contractions(source.random_sketch(rng, width, batch), keep=probe.STORED)
    columns.right = {k: right[:, min(width, probe.STORED) :] for k, right in both.items()}
    probes = {k: right[:, : min(width, probe.STORED)] for k, right in both.items()}
    # Bond 0 gives only the norm, for which every column counts alike.
    shares = np.repeat([width, batch], [width, batch]) / (width + batch)
    probes[0] = both[0] * np.sqrt(shares).astype(both[0].real.dtype)
    return columns, Probe(source, probes, width, rng)


def for_ranks(
    source: Source, options: Options, rng: np.random.Generator, widths: list[int], measure: bool
) -> tuple[Columns, dict[int, Array] | None]:
    """Columns for bases of known `widths`, and a probe if the error is to be measured."""
    columns = ContractedColumns(source, options, rng)
    if isinstance(options, OrthRand) or probe.lossless_is_cheaper(source, columns.narrowest):
        lossless = factored(source, probe.distortion(source))
        return GaussianColumns(lossless, rng), lossless if measure else None
    if measure and columns.published:
        # The first pass sets the scales, and the published sketch's are far from the norm's.
        contractions = draw_probe(source, rng.spawn(1)[0])
        columns.start(widths)
        return columns, contractions
    columns.start(widths)
    return columns, draw_probe(source, rng) if measure else None
