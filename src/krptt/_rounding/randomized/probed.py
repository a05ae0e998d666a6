"""Randomized rounding to a tolerance, stopped by an independent probe.

This departs from the paper's adaptive algorithm in `adaptive.py`, whose stopping rule reuses the
sketch. The sweep takes a small part of the tolerance, counted with a safety factor. A pass of
truncations, whose errors are known, takes the rest.

1. The probe is contracted once.
2. At each bond, batches of other columns extend the basis, in steps that follow the decay.
   What the basis leaves of the probe estimates the residual.
3. On a noise floor the sweep may take most of the tolerance: the floor is cut at once, at the
   sketch's leading singular vectors, with a wider probe if its smaller factor makes that fit.
4. The sweep is an orthogonal projection, so its result gives the norm for the truncations.
5. If the probe overestimated that norm by too much, or the result is clearly larger than the
   classical one, the sweep is repeated more strictly.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._base.types import Array
from ..._contraction.sketches.probe import MIN_SAFETY
from ..._contraction.terms.source import Source
from ..._kernels.native import matmul
from ..sweep.loop import Projection, RangeFinder, Step, lossless_projection, sweep
from ..sweep.options import KRP, OrthRand, RandOrth
from ..sweep.request import Approximation, Declined, Request
from .allowance import Allowance
from .columns import FIRST_BATCH, Columns, Probe, for_tolerance
from .growth import (
    MARGIN,
    Condensed,
    GrowingBasis,
    expected_width,
    is_floor,
    next_width,
    rank_above_floor,
)
from .single import InSingle, in_single, widened
from .trimming import ranks_to_truncate_from, trimmed

# The part of the tolerance that a sweep aims for, and the most that it may take: on a noise floor
# the aim would need most of the input's rank, and truncation needs little. The first aim leaves
# truncation 95%. The later pairs serve the rare sweep that must be repeated, with the norm known.
AIMS = ((0.26, 0.92), (0.2, 0.85), (0.03, 0.0), (0.0, 0.0))
# A sketch this close to full rank is no cheaper than the unfolding itself.
NEARLY_FULL = 0.85
# The part of a bond's target that the QR factorisation may lose for speed. The probe sees it.
QR_SLACK = 1e-2
# Random columns leave about this many times the error that singular vectors would.
SKETCH_EXCESS = 2
# With fewer rows per column, a basis removes little of a noise floor, and the next pays again.
FLOOR_ROWS = 2


class ProbedBasis(RangeFinder):
    """Adds batches of columns until the probe's residual, with its safety factor, is in budget."""

    source: Source

    def __init__(
        self,
        source: Source,
        columns: Columns,
        probe: Probe,
        allowance: Allowance,
        caps: list[int],
        widest: int | None,
    ) -> None:
        super().__init__(source)
        self.columns, self.probe, self.allowance, self.caps = columns, probe, allowance, caps
        self.widest, self.guess = widest, FIRST_BATCH
        self.last_width = 0  # of the last bond, if it was sketched
        self.foreseen: dict[int, int] = {}  # the ranks after truncation, where sketches tell them
        # After sketches that fell far short, ever more bonds go without one.
        self.pause, self.resume = 0, 0

    def bound(self) -> float:
        return self.allowance.bound

    def project(self, step: Step) -> Projection | Declined:
        bond, cap = step.bond, self.caps[step.bond]
        probed, safety = self.probe.right[bond], self.probe.safety[bond]
        residual = matmul(step.unfolding, probed)
        norm = self.round_off.observe(step.unfolding, probed, residual, step.scale)
        noise = self.round_off.relative * norm
        target = max(self.allowance.share() / safety / step.scale, noise)
        width, expected, before, self.last_width = self.guess, 0.0, self.last_width, 0
        reach = min(target / norm, 1.0) if norm else 0.0
        growing = GrowingBasis(
            step, residual, QR_SLACK * reach, 1 / reach if before and reach else 1
        )
        worthwhile = NEARLY_FULL * step.full_rank if bond >= self.resume else 0
        while step.full_rank > cap or width < worthwhile:
            width = min(width, cap)
            tails = growing.extend(self.columns.take(bond, growing.width, width))
            self.foresee(step, tails)
            if tails[-1] <= target or width == cap:
                width = max(1, int(np.count_nonzero(tails[:-1] > target)))
                # Ranks that have grown are likely to go on, and a second batch costs more.
                growth = min(max(width - before, 0), width // 2) if before else 0
                self.guess, self.last_width, self.pause = width + growth + MARGIN, width, 0
                return self.accept(step, step.onto(growing.basis[:, :width]), tails[width], noise)
            if is_floor(tails) and (found := self.on_floor(step, growing, noise)):
                return found
            expected = expected_width(tails, target)
            width = next_width(tails, expected)
            # A bond that runs out of rows tells little of the rank of those after it.
            known = 1.5 * step.rows if width >= NEARLY_FULL * step.rows else math.inf
            if too_wide := self.refuse(bond, min(expected, known)):
                return too_wide
        if step.rows > step.columns and NEARLY_FULL * expected > step.columns:
            self.pause = 2 * self.pause + 1
            self.resume = bond + 1 + self.pause
        # A later bond should try a sketch again, or the ranks could never fall.
        retry = math.ceil(NEARLY_FULL * self.source.ranks[bond + 1]) - 1
        self.guess = max(FIRST_BATCH, min(width, retry))
        return self.accept(step, lossless_projection(step), 0.0, noise)

    def on_floor(
        self, step: Step, growing: GrowingBasis, noise: float
    ) -> Projection | Declined | None:
        """Cut off a noise floor at once, so that no later bond pays for it; None if too high."""
        bond, tails, self.guess = step.bond, growing.tails, growing.width
        room, safety = self.allowance.for_floor() / step.scale, self.probe.safety[bond]
        if too_wide := self.refuse(bond, rank_above_floor(tails) + MARGIN):
            return too_wide
        if step.rows <= FLOOR_ROWS * growing.width and step.full_rank <= self.caps[bond]:
            return self.accept(step, lossless_projection(step), 0.0, noise)
        if MIN_SAFETY * tails[-1] >= room:
            return None
        condensed = Condensed(growing)
        if safety * condensed.error > room and self.probe.sharpen(bond, room / condensed.error):
            return self.project(step)
        if safety * tails[-1] > room:
            return None
        return self.accept(step, *condensed.within(room / safety), noise)

    def refuse(self, bond: int, needed: float) -> Declined | None:
        if self.widest and min(needed, self.caps[bond]) > self.widest:
            return Declined(f"bond {bond} from the right needs over {self.widest} columns")
        return None

    def foresee(self, step: Step, tails: Array) -> None:
        level = SKETCH_EXCESS * self.allowance.even / step.scale
        if tails[-1] <= level:
            # Two more keep the scatter of very low ranks out of the proportions.
            self.foreseen[step.bond] = int(np.count_nonzero(tails > level)) + 2

    def forecast(self) -> list[int]:
        """From the far end. A bond with too few rows for a sketch is taken to be like the next."""
        ranks = [max(self.source.ranks)]
        for bond in reversed(range(self.source.ndim)):
            ranks.append(self.foreseen.get(bond, ranks[-1]))
        return ranks

    def accept(self, step: Step, found: Projection, error: float, noise: float) -> Projection:
        # Round-off is accounted for apart, and needs no safety factor.
        rank, safety = len(found.carry), self.probe.safety[step.bond] if error > noise else 1.0
        self.errors[step.bond - 1] = float(error) * step.scale
        is_chosen = error > noise and rank < self.caps[step.bond]
        self.allowance.spend(safety * self.errors[step.bond - 1], rank, is_chosen)
        return found


def _sweep_and_trim(
    source: Source, request: Request, finder: ProbedBasis, single: InSingle | None
) -> tuple[Approximation | Declined, bool]:
    """Sweep the mirrored source and truncate. Also tells if a stricter sweep is called for."""
    swept = sweep(finder.source, finder)
    if isinstance(swept, Declined):
        return swept, False
    tolerance = finder.round_off.spare(request.tolerance(swept.norm, swept.unit))
    if single and not widened(swept, single, source.dtype, tolerance):
        return Declined("the round-off of single precision is too near the tolerance"), False
    result, oversized = trimmed(swept, finder.round_off, source, request, finder.forecast())
    chosen = finder.allowance.chosen
    again = chosen > 0 and (oversized or chosen > tolerance)
    is_in_doubt = tolerance < result.bound < math.hypot(tolerance, swept.bound)
    if finder.widest and is_in_doubt and not again and swept.bound > source.ndim * swept.round_off:
        return Declined("beside the cap's error, the probe's safety factor does not fit"), False
    return result, again


def _orth_rand_alone(
    source: Source, request: Request, options: OrthRand, rng: np.random.Generator
) -> Approximation | Declined:
    """Its residuals are exact, so the sweep may take the whole tolerance."""
    columns, probe = for_tolerance(source, options, rng)
    probe.safety = [1.0] * (source.ndim + 1)
    tolerance = request.tolerance(source.norm(probe.right[0]), source.exponent)
    allowance = Allowance(source, request, tolerance, 1 - 1e-3, 0.0)
    return sweep(source, ProbedBasis(source, columns, probe, allowance, request.caps, None))


def round_to_tolerance(
    source: Source,
    request: Request,
    options: KRP | RandOrth | OrthRand,
    rng: np.random.Generator,
    single: bool = False,
    widest: int | None = None,
) -> Approximation | Declined:
    """It declines if a basis needs more than `widest` columns, or `single` precision lost too much.

    The sweep runs from the right, so that truncation can start at once from the left. That is
    the classical order: from the right, the result can be half as large again.
    """
    if isinstance(options, OrthRand) and not options.compress:
        return _orth_rand_alone(source, request, options, rng)
    mirrored, norm = source.mirrored(), None
    if converted := in_single(mirrored, request, rng) if single else None:
        mirrored = converted.source
    caps = ranks_to_truncate_from(request.mirrored().caps)
    for aim, most in AIMS:
        columns, probe = for_tolerance(mirrored, options, rng)
        estimate = mirrored.norm(probe.right[0]) if norm is None else norm
        tolerance = request.tolerance(estimate, mirrored.exponent)
        allowance = Allowance(mirrored, replace(request, caps=caps), tolerance, aim, most)
        finder = ProbedBasis(mirrored, columns, probe, allowance, caps, widest)
        result, again = _sweep_and_trim(source, request, finder, converted)
        if isinstance(result, Declined) or not (again and aim):
            return result
        norm = result.norm
        del result  # before the next sweep needs the memory
    raise AssertionError("the last aim is zero")
