"""Randomized rounding to a tolerance, stopped by an independent probe.

This departs from the paper's adaptive algorithm, whose stopping rule reuses the sketch. The
sweep takes a small part of the tolerance, counted with a safety factor. A pass of truncations,
whose errors are known, takes the rest.
"""

from __future__ import annotations

import math

import numpy as np

from ..._base.ranks import parameter_count
from ..._base.types import Array
from ..._contraction.sketches import probe
from ..._contraction.terms.source import Source
from ..._kernels.native import matmul
from ..sweep.compress import CarriedBudget, compress
from ..sweep.loop import Projection, RangeFinder, Step, sweep
from ..sweep.options import KRP, OrthRand, RandOrth
from ..sweep.request import Approximation, Declined, Request, RoundOff
from .columns import FIRST_BLOCK, Columns, for_tolerance
from .growth import MARGIN, GrowingBasis, expected_width, is_floor, next_width
from .single import SHARE as SINGLE_SHARE
from .single import in_single, widened

# The part of the tolerance that a sweep aims for, and its allowance: on a noise floor the aim would
# take most of the input's rank, and truncation needs little, so there it may use that much in all.
# The later pairs serve the rare sweep that must be repeated, with the norm then known.
AIMS = ((0.45, 0.92), (0.3, 0.85), (0.03, 0.0), (0.0, 0.0))
# One bond may take this part of what is left of the allowance.
FLOOR_SHARE = 0.9
# A sketch this close to full rank is no cheaper than the unfolding itself.
NEARLY_FULL = 0.85
# The sweep is repeated if what it spent made the result this much larger than the classical one.
SIZE_SLACK = 1.06
# The part of a bond's target that the QR factorisation may lose for speed. The probe sees it.
QR_SLACK = 1e-2


class SweepBudget:
    """What a sweep may lose, and a bound on what it has lost. Sizes are in the source's units."""

    def __init__(self, aim: float, allowance: float, safety: list[float]) -> None:
        self.aim, self.allowance = CarriedBudget(aim, len(safety) - 2), allowance
        self.safety = safety
        self.bound = 0.0
        self.chosen = 0.0  # the part of the bound that neither round-off nor a cap forced

    def target(self, bond: int) -> float:
        """What the probe may show at a bond."""
        return self.aim.threshold() / self.safety[bond]

    def allows_floor(self, bond: int, error: float) -> bool:
        return (error * self.safety[bond] / FLOOR_SHARE) ** 2 <= self.allowance**2 - self.chosen**2

    def spend(self, bond: int, error: float, is_round_off: bool, is_capped: bool) -> None:
        # Round-off is accounted for apart, and needs no safety factor.
        bound = error if is_round_off else error * self.safety[bond]
        self.bound = math.hypot(self.bound, bound)
        if not (is_round_off or is_capped):
            self.chosen = math.hypot(self.chosen, bound)
        self.aim.spend(min(bound, self.aim.threshold()))
        if self.allowance:  # what a floor has taken is no longer there to aim for
            self.aim.left = min(self.aim.left, max(self.allowance**2 - self.chosen**2, 0.0))


class AdaptiveBasis(RangeFinder):
    """Adds blocks of columns until the probe's residual, with its safety factor, is in budget."""

    def __init__(
        self,
        source: Source,
        columns: Columns,
        probes: dict[int, Array],
        budget: SweepBudget,
        caps: list[int],
        widest: int | None,
    ) -> None:
        super().__init__(source)
        self.columns, self.probes, self.budget, self.caps = columns, probes, budget, caps
        self.widest, self.guess = widest, FIRST_BLOCK

    def bound(self) -> float:
        return self.budget.bound

    def project(self, step: Step) -> Projection | Declined:
        bond, cap, probed = step.bond, self.caps[step.bond], self.probes[step.bond]
        residual = matmul(step.unfolding, probed)
        norm = self.round_off.observe(step.unfolding, probed, residual, step.scale)
        floor = self.round_off.relative * norm
        target = max(self.budget.target(bond) / step.scale, floor)
        growing = GrowingBasis(step, residual, QR_SLACK * min(target / norm, 1.0) if norm else 0.0)
        width = self.guess
        while step.full_rank > cap or width < NEARLY_FULL * step.full_rank:
            width = min(width, cap)
            tails = growing.extend(self.columns.take(bond, growing.width, width))
            if tails[-1] <= target:
                width = max(1, int(np.count_nonzero(tails > target)))
                self.guess = width + MARGIN
                return self.accept(step, growing, width, floor)
            # Where few rows are left, taking them all saves the allowance for the next bonds.
            on_floor = step.rows > 1.5 * width and is_floor(tails)
            if width == cap:
                self.guess = width
                return self.accept(step, growing, width, floor)
            if on_floor and self.budget.allows_floor(bond, tails[-1] * step.scale):
                self.guess = width
                found, error = growing.condensed(FLOOR_SHARE**-0.5)
                self.errors[bond - 1] = error * step.scale
                self.budget.spend(bond, error * step.scale, error <= floor, False)
                return found
            expected = expected_width(tails, target)
            width = next_width(width, expected)
            # A bond that runs out of rows understates the rank of those after it.
            needed = expected if width < NEARLY_FULL * step.rows else 1.5 * step.rows
            if self.widest and min(needed, cap) > self.widest:
                return Declined(f"bond {bond} from the right needs over {self.widest} columns")
        # The next bond should try a sketch again, or the ranks could never fall.
        retry = math.ceil(NEARLY_FULL * self.source.ranks[bond + 1]) - 1
        self.guess = max(FIRST_BLOCK, min(width, retry))
        self.budget.spend(bond, 0.0, True, False)
        return step.lossless()

    def accept(self, step: Step, growing: GrowingBasis, width: int, floor: float) -> Projection:
        error = float(growing.tails[width])
        self.errors[step.bond - 1] = error * step.scale
        is_capped = width == self.caps[step.bond]
        self.budget.spend(step.bond, error * step.scale, error <= floor, is_capped)
        return step.onto(growing.basis[:, :width])


def trimmed(
    swept: Approximation, round_off: RoundOff, source: Source, request: Request
) -> tuple[Approximation, bool]:
    """Truncate the sweep of the mirrored source, whose cores are used up.

    Also tells if the result is larger than the classical one.
    """
    # The sweep is an orthogonal projection, so its result gives the norm almost exactly.
    tolerance = round_off.spare(request.tolerance(swept.norm, swept.unit))
    spent, bonds = math.hypot(*swept.errors), source.ndim - 1
    # Bounds add in squares; the second limit holds even if both errors point the same way.
    left = min(math.sqrt(max(tolerance**2 - swept.bound**2, 0.0)), max(tolerance - spent, 0.0))
    budget = CarriedBudget(left, bonds, tolerance / math.sqrt(max(bonds, 1)))
    mirrored = swept.mirrored()
    swept.cores.clear()  # so that each is freed as it is truncated
    result, classical = compress(
        mirrored, budget, round_off.relative, request.caps, source.team, by_svd=False
    )
    result.estimated = math.hypot(result.estimated, spent)
    size = parameter_count([1, *(core.shape[2] for core in result.cores)], source.shape)
    return result, size > SIZE_SLACK * parameter_count(classical, source.shape)


def _sweep_and_trim(
    source: Source, request: Request, finder: AdaptiveBasis
) -> tuple[Approximation | Declined, bool]:
    """Sweep the mirrored source and truncate. Also tells if a stricter sweep is called for."""
    swept = sweep(finder.source, finder)
    if isinstance(swept, Declined):
        return swept, False
    tolerance = finder.round_off.spare(request.tolerance(swept.norm, swept.unit))
    if finder.source.dtype != source.dtype and not widened(swept, source.dtype, tolerance):
        return Declined("the round-off of single precision is too near the tolerance"), False
    result, oversized = trimmed(swept, finder.round_off, source, request)
    chosen = finder.budget.chosen
    again = chosen > 0 and (oversized or chosen > tolerance)
    is_in_doubt = tolerance < result.bound < math.hypot(tolerance, swept.bound)
    if finder.widest and is_in_doubt and not again and swept.bound > source.ndim * swept.round_off:
        return Declined("beside the cap's error, the probe's safety factor does not fit"), False
    return result, again


def ranks_to_truncate_from(caps: list[int]) -> list[int]:
    """Ranks from which truncation comes close to the best result at these caps."""
    return [2 * cap + 8 for cap in caps]


def _orth_rand_alone(
    source: Source, request: Request, options: OrthRand, rng: np.random.Generator
) -> Approximation | Declined:
    """Its residuals are exact, so the sweep may take the whole tolerance."""
    columns, probes, _ = for_tolerance(source, options, rng)
    tolerance = request.tolerance(source.norm(probes[0]), source.exponent)
    budget = SweepBudget((1 - 1e-3) * tolerance, 0.0, [1.0] * (source.ndim + 1))
    return sweep(source, AdaptiveBasis(source, columns, probes, budget, request.caps, None))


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
    if single and (converted := in_single(mirrored, request, rng)):
        mirrored, request = converted, request.tightened(1 - SINGLE_SHARE)
    caps = ranks_to_truncate_from(request.mirrored().caps)
    for aim, allowance in AIMS:
        columns, probes, width = for_tolerance(mirrored, options, rng)
        estimate = mirrored.norm(probes[0]) if norm is None else norm
        tolerance = request.tolerance(estimate, mirrored.exponent)
        budget = SweepBudget(
            aim * tolerance, allowance * tolerance, probe.safety_factors(mirrored.shape, width)
        )
        finder = AdaptiveBasis(mirrored, columns, probes, budget, caps, widest)
        result, again = _sweep_and_trim(source, request, finder)
        if isinstance(result, Declined) or not (again and aim):
            return result
        norm = result.norm
        del result  # before the next sweep needs the memory
    raise AssertionError("the last aim is zero")
