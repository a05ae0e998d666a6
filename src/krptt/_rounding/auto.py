"""The method "auto": start with the one that looks faster, and change if that proves wrong.

Two things that decide the race are unknown at first: the ranks of the result, and whether the
classical method gets by with Cholesky factors. Each shows early in the method that it affects.
"""

from __future__ import annotations

from .._base.types import Seed
from .._contraction.source import Source
from .adaptive import FIRST_BLOCK, round_to_tolerance
from .classical import round_classical
from .cost import CostModel
from .fixed import round_to_ranks
from .goal import Approximation, Goal
from .methods import KRP, SVD, Options

# Up to this rank, a sketch would be as wide as the cores.
SMALL_RANK = 20
# Below this many flops per mode, and this many in all, Python's own time decides.
SMALL_MODE, SMALL_TOTAL = 3e5, 2e7
# With unknown ranks, sketching must promise this gain to be worth the risk of a false start.
PROMISE = 1.35
# The model is asked again once the blocks have grown by this factor.
GROWTH = 1.1


class Switch(Exception):
    """The other method would finish sooner, even from the start."""


class CostComparison:
    def __init__(self, source: Source, goal: Goal) -> None:
        self.model = CostModel(source, goal)
        self.width = 0
        self.reflectors = False
        self.fresh_sketching = self.model.sketching(FIRST_BLOCK) * (1 if goal.fixed else PROMISE)

    def prefers_sketching(self) -> bool:
        return self.fresh_sketching < self.model.classical(FIRST_BLOCK, reflectors=False)

    def watch_classical(self, mode: int) -> None:
        if not self.reflectors:
            self.reflectors = True
            if self.fresh_sketching < self.model.classical(FIRST_BLOCK, True, last_mode=mode):
                raise Switch

    def watch_sketching(self, bond: int, width: int) -> None:
        if width > GROWTH * max(self.width, FIRST_BLOCK):
            rest = self.model.sketching(width, first_bond=bond, drawn=max(self.width, FIRST_BLOCK))
            self.width = width
            if rest > self.model.classical(width, self.reflectors):
                raise Switch


def round_automatically(source: Source, goal: Goal, rng: Seed) -> tuple[Approximation, Options]:
    rank = max(source.ranks)
    if rank > SMALL_RANK and rank**3 * sum(source.shape) > SMALL_MODE * source.ndim + SMALL_TOTAL:
        costs = CostComparison(source, goal)
        if not costs.prefers_sketching():
            try:
                return round_classical(source, goal, costs.watch_classical), SVD()
            except Switch:
                source.forget_scales()
        generator = source.team.generator(rng)
        if goal.fixed:
            return round_to_ranks(source, goal, KRP(), generator), KRP()
        try:
            watch = costs.watch_sketching
            return round_to_tolerance(source, goal, KRP(), generator, watch), KRP()
        except Switch:
            source.forget_scales()
    return round_classical(source, goal), SVD()
