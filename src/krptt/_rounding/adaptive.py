"""Randomized rounding to a tolerance, stopped by an independent probe.

This departs from the paper's adaptive algorithm, whose stopping rule reuses the sketch. The
sweep takes a small part of the tolerance, counted with a safety factor; the SVD pass, whose
errors are exact, takes the rest.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._base.ranks import parameter_count
from .._base.types import Array
from .._contraction import probe
from .._contraction.source import Source
from .._kernels.orthogonal import deflate, extend_basis, sketch_basis, tail_norms
from .._kernels.products import matmul
from .._kernels.scale import column_squares, sum_squares
from .columns import for_tolerance
from .compress import CarriedBudget, compress, right_orthogonalized
from .goal import Approximation, Goal
from .growth import expected_width, is_floor, margin, next_width
from .methods import KRP, OrthRand, RandOrth
from .sweep import RangeFinder, Step, sweep

FIRST_BLOCK = 16
# The part of the tolerance that the sweep aims for. In squares, the first leaves the SVD pass
# 0.94. The others serve the rare sweep that must be repeated, with the norm then known.
AIMS = (0.35, 0.03, 0.0)
# On a noise floor the aim would take most of the input's rank, and the SVD pass needs little.
# There the sweep may use this part too, and one bond this fraction of what is left of it.
FLOOR_ALLOWANCE = 0.85
FLOOR_SHARE = 0.8
# The sweep is repeated if what it spent made the result this much larger than the classical one.
SIZE_SLACK = 1.06
# A sketch this close to full rank is no cheaper than the unfolding itself.
NEARLY_FULL = 0.85
# A basis needs this many times the rank that the SVD pass leaves of it.
HINT_ROOM = 1.25
# The power of a fall in the input's rank by which the next bond's first block shrinks.
RANK_FALL = 0.6
# The part of a bond's target that the QR factorisation may lose for speed. The probe sees it.
QR_SLACK = 1e-2
# The same after the sweep, where nothing checks it: within the margin that truncation keeps.
TURN_SLACK = 1e-6

Watch = Callable[[int, int], None]


class AdaptiveBasis(RangeFinder):
    """Adds blocks of columns until the probe's residual, with its safety factor, is in budget."""

    def __init__(
        self,
        source: Source,
        goal: Goal,
        options: KRP | RandOrth | OrthRand,
        rng: np.random.Generator,
        watch: Watch | None,
        aim: float,
        known_norm: float | None,
    ) -> None:
        super().__init__(source)
        self.hinted = [math.ceil(HINT_ROOM * rank) + 8 for rank in goal.hint]
        first_block = max([FIRST_BLOCK, *self.hinted])
        self.columns, self.probe, width = for_tolerance(source, options, rng, first_block)
        self.watch, self.guess = watch, FIRST_BLOCK
        self.safety = probe.safety_factors(source.shape, width)
        # Room beyond a cap lets the SVD pass come close to the best result of that rank.
        self.caps = [2 * cap + 8 for cap in goal.caps]
        norm = source.norm(self.probe) if known_norm is None else known_norm
        tolerance = goal.tolerance(source, norm)
        self.aim = CarriedBudget(aim * tolerance, source.ndim - 1)
        self.allowance = FLOOR_ALLOWANCE * tolerance if known_norm is None else 0.0
        self.chosen = 0.0  # the squared bounds that neither round-off nor a cap forced
        self.margin = margin
        self.bounds = [0.0] * (source.ndim - 1)
        if isinstance(options, OrthRand) and not options.compress:
            self.safety = [1.0] * len(self.safety)
            self.aim = CarriedBudget((1 - 1e-3) * tolerance, source.ndim - 1)
            self.allowance, self.caps, self.margin = 0.0, goal.caps, lambda rank: 0

    def bound(self) -> float:
        return math.hypot(*self.bounds)

    def basis(self, step: Step) -> Array:
        bond, unfolding, team = step.bond, step.unfolding, self.team
        residual = matmul(unfolding, self.probe[bond])
        norm = self.round_off.observe(unfolding, self.probe[bond], residual, step.scale)
        floor = self.round_off.relative * norm
        to_bound = self.safety[bond] * step.scale
        target = max(self.aim.threshold() / to_bound, floor)
        slack = QR_SLACK * min(target / norm, 1.0) if norm else 0.0

        basis: Array | None = None
        captured = np.empty(0)  # of the probe's sketch, by each column of the basis
        # Where the input's rank falls, the result's mostly does too. A low guess only costs a step.
        fall = min(1.0, self.source.ranks[bond] / self.source.ranks[bond - 1]) ** RANK_FALL
        width = max(min(self.guess, FIRST_BLOCK), math.ceil(fall * self.guess))
        width, cap = self.hinted[bond] if self.hinted else width, self.caps[bond]
        while True:
            if step.full_rank <= cap and width >= NEARLY_FULL * step.full_rank:
                # The next bond should try a sketch again, or the ranks could never fall.
                retry = math.ceil(NEARLY_FULL * self.source.ranks[bond + 1]) - 1
                self.guess = max(FIRST_BLOCK, min(width, retry))
                self.aim.spend(0.0)
                return self.full_basis(step)
            width = min(width, cap)
            right = self.columns.take(bond, len(captured), width)
            if basis is None:
                basis = block = sketch_basis(unfolding, right, step.rows, team, slack)
            else:
                block = extend_basis(basis, matmul(unfolding, right), team, slack)
                basis = np.concatenate([basis, block], axis=1)
            captured = np.append(captured, column_squares(deflate(block, residual, team).T))
            tails = tail_norms(captured, team.total(sum_squares(residual)))
            if tails[-1] <= target:
                rank = max(1, int(np.count_nonzero(tails > target)))
                rank += self.margin(rank)
                self.guess, width = rank + margin(rank), min(width, rank)
                break
            if width == cap or self.take_allowance(tails, to_bound):
                self.guess = width
                break
            expected = expected_width(tails, target)
            if self.watch:
                # A bond that runs out of rows understates the rank of those after it.
                self.watch(bond, int(min(expected, cap, 1.5 * step.rows)))
            width = next_width(width, expected)

        error = float(tails[width])
        self.errors[bond - 1] = error * step.scale
        # Round-off is accounted for apart, and needs no safety factor.
        self.bounds[bond - 1] = error * (to_bound if error > floor else step.scale)
        if error > floor and width < cap:
            self.chosen += self.bounds[bond - 1] ** 2
        self.aim.spend(min(self.bounds[bond - 1], self.aim.threshold()))
        return basis[:, :width]

    def take_allowance(self, tails: Array, to_bound: float) -> bool:
        bound = float(tails[-1]) * to_bound
        if bound > FLOOR_SHARE * self.allowance or not is_floor(tails):
            return False
        self.allowance = math.sqrt(self.allowance**2 - bound**2)
        return True


def _trim(source: Source, goal: Goal, finder: AdaptiveBasis) -> tuple[Approximation, bool]:
    """Sweep, then give the SVD pass what is left. Also tells if a stricter sweep is called for."""
    result = sweep(source, finder)
    # The sweep is an orthogonal projection, so its result gives the norm almost exactly.
    tolerance = finder.round_off.spare(goal.tolerance(source, result.norm))
    spent, bonds = math.hypot(*result.errors), source.ndim - 1
    # Bounds add in squares; the second limit holds even if both errors point the same way.
    left = min(math.sqrt(max(tolerance**2 - result.bound**2, 0.0)), max(tolerance - spent, 0.0))
    budget = CarriedBudget(left, bonds, tolerance / math.sqrt(max(bonds, 1)))
    # Truncating from the left, as the classical method does, makes the ranks comparable: from
    # the right they can be half as large again.
    slack = TURN_SLACK * min(left / result.norm, 1.0) if result.norm else 0.0
    result, floor = right_orthogonalized(result, source.team, slack), finder.round_off.relative
    result, classical = compress(result, budget, floor, goal.caps, source.team)
    result.estimated = spent
    size = parameter_count([1, *(core.shape[2] for core in result.cores)], source.shape)
    oversized = size > SIZE_SLACK * parameter_count(classical, source.shape)
    return result, finder.chosen > 0 and (oversized or finder.chosen > tolerance**2)


def round_to_tolerance(
    source: Source,
    goal: Goal,
    options: KRP | RandOrth | OrthRand,
    rng: np.random.Generator,
    watch: Watch | None = None,
) -> Approximation:
    """`watch` sees the bond and the expected width whenever a basis must grow, and may raise."""
    if isinstance(options, OrthRand) and not options.compress:
        return sweep(source, AdaptiveBasis(source, goal, options, rng, watch, AIMS[0], None))
    norm = None
    for aim in AIMS:
        finder = AdaptiveBasis(source, goal, options, rng, watch, aim, norm)
        result, again = _trim(source, goal, finder)
        if not again:
            break
        norm = result.norm
    return result
