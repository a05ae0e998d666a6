"""Randomized rounding of blocks: a rough sweep from the right, and a sweep back that truncates.

The sketch is a plain Khatri-Rao product. It has no charges, so it covers every sector, and needs
only as many columns as the largest sector has rank. The carries of the rough sweep are the sketch
of the sweep back. In squares, the error is at most what that cuts plus what the rough sweep lost.
"""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from ..._base.precision import epsilon
from ..._base.types import Blocks
from ..._contraction.blocks import matrix
from ..._contraction.blocks.core import BlockCore, rank_of
from ..._contraction.blocks.source import BlockSource, Contractions
from ..._contraction.sketches import probe
from ..._kernels.native import leading_blocks
from ..deterministic.singular import SingularBasis
from ..randomized.columns import FIRST_BATCH, NARROWER, whole_lanes
from ..randomized.growth import MARGIN
from ..randomized.probed import AIMS, SKETCH_EXCESS
from ..randomized.rough import spare_columns
from ..sweep.loop import Projection, RangeFinder, Step, complete_sweep, sweep
from ..sweep.request import Declined, Request
from ..sweep.residual_sketch import residual_norm
from .lossless import BlockResult

# Each sector keeps at least this part of a direction to spare, and a wider sketch grows this much.
SPARE_PER_SECTOR, WIDENING = 1.0, 0.5
# Single precision serves while the error is this many times its noise.
RESOLVED = 30

Swept = tuple[BlockResult, float]


def first_width(source: BlockSource, widths: list[int]) -> int:
    """For ranks that fall on the sectors as those of the operands do."""
    needed = 0.0
    for k in range(1, source.ndim):
        bonds = (source.bond(t, k) for t in range(len(source.terms)))
        bond = max(bonds, key=rank_of)
        needed = max(needed, max(bond.values()) * min(widths[k] / rank_of(bond), 1.5))
    return math.ceil(needed) + MARGIN


class RoughBasis(RangeFinder[Blocks]):
    """Keeps the sketch's leading directions, up to `widths` or until the probe is content."""

    source: BlockSource
    keeps_cores = False

    def __init__(
        self, source: BlockSource, widths: list[int], width: int, rng: np.random.Generator
    ) -> None:
        super().__init__(source)
        self.widths, self.rng, self.widest = widths, rng, math.inf
        self.width = whole_lanes(max(width, probe.width(source.shape) // NARROWER))
        # Each part of the sketch, with the factor that makes all columns weigh alike.
        self.parts = [(source.partial_contractions(rng, self.width, 1, may_thin=True), 1.0)]
        self.probe: Contractions = {}
        self.spent = 0.0  # a bound on what it has lost, if it has a probe

    def aim_for(self, request: Request) -> None:
        source, width = self.source, probe.width(self.source.shape)
        self.probe = source.partial_contractions(self.rng, width)
        self.safety = probe.safety_factors(source.shape, width)
        tolerance = request.tolerance(source.norm(self.probe.pop(0)), source.exponent)
        self.allowance = AIMS[0][0] * tolerance
        self.largest_share = self.allowance / math.sqrt(source.ndim - 1 if request.cutoff else 1)

    def widen(self, bond: int) -> None:
        more = whole_lanes(WIDENING * self.width)
        part = self.source.partial_contractions(self.rng, more, bond, may_thin=True)
        self.parts.append((part, math.sqrt(more / self.width)))
        self.width += more

    def columns(self, bond: int) -> Blocks:
        first, rest = self.parts[0][0][bond], self.parts[1:]
        later = [matrix.scaled(part[bond], factor) for part, factor in rest]
        return matrix.side_by_side([first, *later]) if later else first

    def is_narrow(self, step: Step[Blocks], basis: Blocks) -> bool:
        """Whether a sector has no columns to spare, and could hold more."""
        return any(
            block.shape[1] + MARGIN / 2 > self.width < min(step.unfolding[q].shape)
            for q, block in basis.items()
        )

    def leading(self, step: Step[Blocks], relative: float) -> Blocks:
        """The basis that leaves that part of the sketch."""
        while True:
            columns = self.columns(step.bond)  # first, as that may take a push of its own
            sketch = matrix.matmul(step.unfolding, columns)
            sketch = matrix.astype(sketch, np.promote_types(self.source.dtype, "d"))
            threshold = relative**2 * matrix.sum_squares(sketch)
            cap = self.widths[step.bond] + math.ceil(SPARE_PER_SECTOR * len(sketch))
            basis = leading_blocks(sketch, threshold, cap, rough=True)[0]
            self.is_full = sum(matrix.widths(basis).values()) == cap
            if not self.is_narrow(step, basis):
                return matrix.astype(basis, self.source.dtype)
            self.widen(step.bond)

    def checked(self, step: Step[Blocks]) -> Blocks:
        right = self.probe.pop(step.bond)
        sample = matrix.matmul(step.unfolding, right)
        norm = self.round_off.observe(step.unfolding, right, sample, step.scale) or 1.0
        left, safety = max(self.allowance**2 - self.spent**2, 0.0), self.safety[step.bond]
        share = min(math.sqrt(left / (self.source.ndim - step.bond)), self.largest_share)
        share /= safety * step.scale
        noise, unit = self.round_off.relative, self.round_off.unit
        aim = target = max(min(share / norm, 1.0), noise, unit)
        while True:
            basis = self.leading(step, aim := aim / SKETCH_EXCESS)
            error = residual_norm(step, basis, right)
            if error <= target * norm or self.is_full or aim < unit / SKETCH_EXCESS**2:
                break
        self.errors[step.mode] = error * step.scale
        self.spent = math.hypot(
            self.spent, (safety if error > noise * norm else 1) * error * step.scale
        )
        return basis

    def project(self, step: Step[Blocks]) -> Projection[Blocks] | Declined:
        basis = self.checked(step) if self.probe else self.leading(step, self.round_off.unit)
        for part, _ in self.parts:
            del part[step.bond]
        if sum(matrix.widths(basis).values()) > self.widest:
            return Declined(f"bond {step.bond} from the right needs a rank over {self.widest}")
        return step.onto(basis)


class GivenBasis(RangeFinder[Blocks]):
    """Measures the errors of a result's bases by a probe."""

    def __init__(
        self, source: BlockSource, cores: list[BlockCore], rng: np.random.Generator
    ) -> None:
        super().__init__(source)
        self.cores, self.probe = (
            cores,
            source.partial_contractions(rng, probe.width(source.shape), stop=1),
        )

    def project(self, step: Step[Blocks]) -> Projection[Blocks]:
        basis = self.cores[step.mode].blocks
        self.errors[step.mode] = residual_norm(step, basis, self.probe.pop(step.bond)) * step.scale
        return step.onto(basis)


def _both_sweeps(source: BlockSource, rough: RoughBasis, request: Request) -> Swept | Declined:
    """The result, with the errors of the sweep back alone, and its tolerance."""
    carries: Contractions = {}
    swept = sweep(rough.source, rough, carries)
    if isinstance(swept, Declined):
        return swept
    tolerance = request.tolerance(swept.norm, swept.unit) * (1 - 1e-12)
    spent = rough.spent
    # With a cutoff, every bond must have room for the rough sweep's whole share.
    aside = max(spent, AIMS[0][0] * tolerance) if request.cutoff and spent else spent

    def take_factor(bond: int) -> Blocks:
        carry = matrix.astype(carries.pop(source.ndim - bond), source.dtype)
        return source.charges_from_right(matrix.transposed(carry))

    # Where a cap has kept the rough sweep from its aim, the other bonds still cut their share.
    aside = min(aside, AIMS[0][1] * tolerance)
    finder = SingularBasis(source, request, take_factor, swept.norm, tolerance, aside)
    result = complete_sweep(source, finder)
    result.bound, result.estimated = math.hypot(spent, *result.errors), finder.unseen
    return result, tolerance


def _measured(source: BlockSource, result: BlockResult, rng: np.random.Generator) -> BlockResult:
    """The sweep back has seen only the errors within the rough bases."""
    known = math.hypot(*result.errors)
    found = complete_sweep(source, GivenBasis(source, result.cores, rng))
    result.spread(total := max(known, math.hypot(*found.errors)))
    result.norm = math.sqrt(max(result.norm**2 - known**2, 0.0) + total**2)
    result.bound, result.estimated = max(result.bound, total), 0.0
    return result


def _widths(request: Request) -> list[int]:
    return [cap + spare_columns(cap) for cap in request.caps[::-1]]


def round_at_caps(
    source: BlockSource, request: Request, rng: np.random.Generator, try_single: bool
) -> BlockResult | Declined:
    """The rough sweep is not checked, so this declines unless the caps miss any tolerance."""
    single = np.dtype("F" if source.dtype.kind == "c" else "f")
    for dtype in [single, source.dtype] if try_single else [source.dtype]:
        mirrored, widths = source.mirrored().astype(dtype), _widths(request)
        rough = RoughBasis(mirrored, widths, first_width(mirrored, widths), rng)
        result, tolerance = cast(Swept, _both_sweeps(source, rough, request))  # it has no `widest`
        known = math.hypot(*result.errors)
        if not (request.fixed or known > tolerance):
            return Declined("the caps do not clearly miss the tolerance")
        if known > RESOLVED * result.round_off * epsilon(dtype) / epsilon(source.dtype):
            break
        if dtype != source.dtype:
            del result  # before the next try needs its memory
    else:
        if not request.fixed:
            return Declined("the caps cut no more than round-off")
    return _measured(source, result, rng) if request.measure else result


def round_checked(
    source: BlockSource, request: Request, rng: np.random.Generator, widest: float = math.inf
) -> BlockResult | Declined:
    """It declines if it needs a rank above `widest`, or cannot decide the tolerance."""
    mirrored = source.mirrored()
    rough = RoughBasis(mirrored, _widths(request), FIRST_BATCH, rng)
    rough.aim_for(request)
    rough.widest = widest
    found = _both_sweeps(source, rough, request)
    if isinstance(found, Declined):
        return found
    (result, tolerance), known = found, math.hypot(*found[0].errors)
    if result.bound <= max(tolerance, result.round_off * math.sqrt(2 * source.ndim)):
        result.estimated = math.hypot(result.estimated, *rough.errors)
        return result
    if known <= tolerance:
        return Declined("the tolerance is neither confirmed at the caps nor clearly out of reach")
    return _measured(source, result, rng) if request.measure else result
