"""Factors on a mode whose indices several processes share."""

from __future__ import annotations

import numpy as np

from ..._base.types import Array
from ..._kernels.threads.team import Team
from .factors import Diagonal, Edge, Implicit, ModeFactor, Summation


class Exchanged(ModeFactor):
    """Each process gets some whole columns, multiplies them, and hands out the rows again."""

    def __init__(self, factor: ModeFactor, mode: int, before: Team, after: Team) -> None:
        self.factor, self.mode, self.before, self.after = factor, mode, before, after
        self.shape, self.dtype, self.name = factor.shape, factor.dtype, factor.name

    def apply(self, block: Array) -> Array:
        count, size, rank = block.shape
        mine = self.before.to_columns(self.mode, block.swapaxes(0, 1).reshape(size, count * rank))

        def multiply() -> Array:
            if not mine.size:
                return np.empty((self.shape[0], 0), mine.dtype)
            product: Array = self.factor.apply(mine[None])[0]
            return product

        # The user's code may fail on one process alone.
        product = self.before.together(multiply) if type(self.factor) is Implicit else multiply()
        rows = self.after.to_rows(self.mode, product, count * rank)
        return rows.reshape(len(rows), count, rank).swapaxes(0, 1)


class TotalSum(ModeFactor):
    """A sum over this process's indices, added to those of the others."""

    def __init__(self, part: ModeFactor, team: Team) -> None:
        self.part, self.team = part, team
        self.shape, self.dtype, self.name = part.shape, part.dtype, part.name

    def apply(self, block: Array) -> Array:
        return self.team.total(self.part.apply(block))


def local_factor(factor: ModeFactor, mode: int, before: Team, after: Team) -> ModeFactor:
    """The factor as it acts on this process's slices. A sum gives this process's part of it."""
    if before.size == 1:
        return factor
    if isinstance(factor, Diagonal | Summation):
        return type(factor)(
            factor.matrix[..., before.share(mode)].copy(), factor.dtype, factor.name
        )
    return Exchanged(factor, mode, before, after)


def local_edges(edges: list[list[Edge]], before: Team, after: Team) -> list[list[Edge]]:
    if before.size == 1:
        return edges
    return [
        [Edge(a, b, f and local_factor(f, k, before, after), weight) for a, b, f, weight in mode]
        for k, mode in enumerate(edges)
    ]


def completed(
    parts: list[ModeFactor | None], kept: tuple[int, ...], team: Team
) -> list[ModeFactor | None]:
    """The sums over modes that go must be whole on every process."""
    if team.size == 1:
        return parts
    return [part if k in kept else part and TotalSum(part, team) for k, part in enumerate(parts)]
