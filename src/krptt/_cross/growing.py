"""Sweeps for a function whose entries are dear: the index sets only grow.

A sweep keeps the indices that it chose on its last pass in the same direction, in the same order,
and appends new ones. Each grid therefore has the grid of the sweep before as its corner.
"""

from __future__ import annotations

import numpy as np

from .._base.types import Array
from .._kernels.native import column_squares, pivot_order
from .._sampling.interpolation import ANYWHERE, HINTS, Sweeps
from .._sampling.sides import Block, Side, drawn, joined
from .grids import Grids
from .sampler import IndexSampler

# A new row becomes a pivot only where it is this many times larger than any row that is kept.
PREFERENCE = 4.0


def grown_rows(
    candidates: Array, kept: Array, extra: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """As `choose_rows`, but the result starts with the rows `kept`."""
    count, rank = candidates.shape
    is_kept, factors = np.zeros(count, bool), np.ones((count, 1))
    is_kept[kept] = True
    is_chosen = np.ones(count, bool)
    if rank + extra < count:
        others = pivot_order(candidates * np.where(is_kept, PREFERENCE, 1.0)[:, None])[rank:]
        leverage = column_squares(candidates.T)[others]
        scores = leverage + ANYWHERE * leverage.mean() + 1e-300
        rows, undoing = drawn(scores, extra, rng, including=is_kept[others])
        is_chosen[others] = False
        is_chosen[others[rows]], factors[others[rows]] = True, undoing
    rows = np.append(kept, np.flatnonzero(is_chosen & ~is_kept))
    return rows, factors[rows]


class GrowingSweeps(Sweeps):
    sampler: IndexSampler
    leap = 1  # an index set never shrinks again, so it must not overshoot by much

    def __init__(self, sampler: IndexSampler, caps: list[int], rng: np.random.Generator) -> None:
        super().__init__(sampler, None, caps, rng)
        self.grids: Grids | None = None  # between the index sets, as the last sweep left them
        self.hinted: list[Grids] = []  # between each sweep's sets and its hints
        self.kept: list[Side] | None = None  # from the last sweep in the next one's direction
        self.sampled: list[Array] = []  # by the sweep under way

    def samples(self, extended: Side, columns: Side) -> Block:
        known = np.empty((0, 0))
        if self.grids:
            before = self.grids.values.pop()  # the new grid takes its place in memory
            known = before.T.reshape(-1, len(before))
        self.sampled.append(self.sampler.completed(extended, columns, known))
        return Block(self.sampled[-1].copy(), 0)

    def growth(self, rank: int, depth: int, room: int) -> tuple[bool, int]:
        # The first sweep has only the hints as columns, and those often show most of the rank.
        return super().growth(rank, depth, room) if self.far else (True, HINTS + rank // 2)

    def rows(self, candidates: Array, extra: int, depth: int) -> tuple[Array, Array]:
        kept = self.kept[depth].rows if self.kept else np.empty(0, np.intp)
        return grown_rows(candidates, kept, extra, self.rng)

    def finish(self, sides: list[Side], hints: list[Side] | None) -> None:
        sampled = [
            grid.reshape(len(side.indices), -1, grid.shape[1])
            for side, grid in zip(sides, self.sampled, strict=True)
        ]
        widths = [len(side.indices) for side in self.far[::-1]] if self.far else [0] * len(sides)
        pairs = list(zip(sampled, widths, strict=True))
        if self.far:
            self.grids = Grids(sides, self.far, [grid[:, :, :width] for grid, width in pairs])
        if hints:
            # The last mode has one column, which the sets and the hints share.
            values = [grid[:, :, width:].copy() for grid, width in pairs[:-1]]
            self.hinted.append(Grids(sides, hints, [*values, sampled[-1]]))
        self.kept, self.sampled = self.far, []
        super().finish(sides, hints)

    def newest_grids(self) -> list[Grids]:
        return [self.grids, *self.hinted[-1:]] if self.grids else self.hinted[-1:]

    def add_row(self, depth: int, row: int) -> None:
        """One more index for a side of the last sweep, and so one more column for the next."""
        assert self.far
        side = self.far[depth]
        if row not in side.rows:
            new = self.sampler.extended(self.far[depth - 1]).take(np.array([row]))
            side = joined([side, new])._replace(rows=np.append(side.rows, row))
            self.far = [*self.far[:depth], side, *self.far[depth + 1 :]]
