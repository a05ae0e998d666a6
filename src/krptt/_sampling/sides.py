"""Weighted sets of partial indices, and the interface of whatever gives entries at them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._kernels.native import multiply_by_power, normalize


class Block(NamedTuple):
    """The matrix values · 2**exponent."""

    values: Array
    exponent: int

    @staticmethod
    def of(values: Array, exponent: int) -> Block:
        """`values` is scaled in place to be near 1."""
        return Block(values, exponent + normalize(values))

    def in_units(self, exponent: int) -> Array:
        values = self.values.copy()
        multiply_by_power(values, self.exponent - exponent)
        return values


class Side(NamedTuple):
    """Indices for the modes between one end of a train and a bond, listed from that end.

    A sum over them with the squared weights estimates the sum over all such indices.
    """

    from_right: bool
    indices: Array
    weights: Block  # a column
    frames: tuple[Block, ...]  # the partial products of the sampler's trains at them
    rows: Array = np.zeros(1, np.intp)  # after `take`: their places in the side they came from

    @property
    def depth(self) -> int:
        return int(self.indices.shape[1])

    def take(self, rows: Array, factors: Array | float = 1.0) -> Side:
        """Some of them, with their weights multiplied by a column of `factors`."""
        weights = Block.of(self.weights.values[rows] * factors, self.weights.exponent)
        frames = tuple(Block.of(frame.values[rows], frame.exponent) for frame in self.frames)
        return Side(self.from_right, self.indices[rows], weights, frames, rows)

    def padded(self, ndim: int) -> Array:
        """As full indices, with zeros in the other modes."""
        full = np.zeros((len(self.indices), ndim), self.indices.dtype)
        full[:, :: -1 if self.from_right else 1][:, : self.depth] = self.indices
        return full


def stacked(blocks: Sequence[Block]) -> Block:
    top = max((block.exponent for block in blocks if block.values.any()), default=0)
    return Block(np.concatenate([block.in_units(top) for block in blocks]), top)


def joined(sides: Sequence[Side]) -> Side:
    if len(sides) == 1:
        return sides[0]
    indices, weights = np.concatenate([s.indices for s in sides]), [s.weights for s in sides]
    frames = map(stacked, zip(*(side.frames for side in sides), strict=True))
    return Side(sides[0].from_right, indices, stacked(weights), tuple(frames))


def full_indices(near: Side, rows: Array, far: Side, columns: Array) -> Array:
    """Those of the entries (row, column) of a grid."""
    indices = np.hstack([near.indices[rows], far.indices[columns][:, ::-1]]).astype(np.intp)
    return indices[:, ::-1] if near.from_right else indices


def corners(shape: Sequence[int]) -> Array:
    """The first and the last index. They bracket every step of a quantized function."""
    return np.outer([0, 1], np.subtract(shape, 1))


def drawn(
    scores: Array, count: int, rng: np.random.Generator, including: Array | None = None
) -> tuple[Array, Array]:
    """Distinct rows with chances that follow their scores, and a column that undoes the draw.

    This is priority sampling (Duffield, Lund and Thorup, J. ACM 54, 2007). `including` marks rows
    that an earlier draw has taken. They are all taken again, and weighed as if drawn now.
    """
    if including is not None:
        count = max(count, int(including.sum()))
    if count >= len(scores):
        return np.arange(len(scores)), np.ones((len(scores), 1))
    priorities = scores / (1 - rng.random(len(scores)))
    order = np.argpartition(-priorities, count)
    threshold = priorities[order[count]]
    if including is not None:
        order = np.argpartition(np.where(including, -np.inf, -priorities), count)
    rows = np.sort(order[:count])
    return rows, np.sqrt(np.maximum(threshold / scores[rows], 1))[:, None]


class Sampler:
    """Gives the entries on grids: all pairs from two sides of a bond."""

    shape: tuple[int, ...]
    oversampling: float  # further samples per rank, which least squares averages over

    def end(self, from_right: bool) -> Side:
        indices = np.empty((1, 0), np.min_scalar_type(max(self.shape)))
        return Side(from_right, indices, Block(np.ones((1, 1)), 0), ())

    def next_size(self, side: Side) -> int:
        return self.shape[-1 - side.depth if side.from_right else side.depth]

    def extended(self, side: Side) -> Side:
        """Each index followed by each value of the next mode."""
        size = self.next_size(side)
        last = np.tile(np.arange(size, dtype=side.indices.dtype), len(side.indices))
        weights = Block(side.weights.values.repeat(size, 0), side.weights.exponent)
        return Side(
            side.from_right, np.column_stack([side.indices.repeat(size, 0), last]), weights, ()
        )

    def grid(self, near: Side, far: Side) -> Block:
        """The entries, without weights, in double precision."""
        raise NotImplementedError

    def grown(self, from_right: bool, choose: Callable[[Side], Side], depth: int) -> list[Side]:
        """Nested sides up to a depth. `choose` takes each from all that extend the last."""
        sides = [self.end(from_right)]
        for _ in range(depth):
            sides.append(choose(self.extended(sides[-1])))
        return sides

    def through(self, points: Array, from_right: bool, depth: int) -> list[Side]:
        """The sides that these full indices have, up to a depth."""
        points, owners = points[:, :: -1 if from_right else 1], np.zeros(len(points), np.intp)

        def choose(extended: Side) -> Side:
            size = self.shape[-extended.depth if from_right else extended.depth - 1]
            rows, owners[:] = np.unique(owners * size + points[:, extended.depth - 1], False, True)
            return extended.take(rows)

        return self.grown(from_right, choose, depth)
