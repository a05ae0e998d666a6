"""The window of a train with charges."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from ..._base.types import Array, Blocks, Bond, DType
from ..._kernels import native
from ..._kernels.native import Fusion, Layout, block_qr, facing, leading_blocks, multiply_blocks
from ..cores.window import LEFT, RIGHT, Basis, Cut, Window
from ..scaling import ldexp
from . import matrix
from .core import (
    END,
    BlockCore,
    in_range,
    rank_of,
    spans,
    symmetry_of,
    total_of,
)
from .operator import Entry, entries_by_shift
from .symmetry import Symmetry

T = TypeVar("T")


class BlockBasis(Basis):
    """Its charges count from its own end of the train. `core` is formed when it is asked for."""

    __slots__ = ("stored",)

    def __init__(self, stored: BlockCore) -> None:
        self.stored = stored

    def __reduce__(self) -> tuple[Any, ...]:
        return BlockBasis, (self.stored,)

    @property
    def core(self) -> Array:  # type: ignore[override]
        return self.stored.to_dense()

    def astype(self, dtype: DType) -> Basis:
        return BlockBasis(self.stored.astype(dtype))


class BlockWindow(Window):
    """`center` is (vectors, numbers). Each is a core of `layout`, with all its modes as one."""

    sides: tuple[list[BlockBasis], list[BlockBasis]]  # type: ignore[assignment]

    layout: Layout

    def __init__(self, symmetry: Symmetry, total: int) -> None:
        """It has no cores yet: `orthogonalize`, or `append` and `assemble`, put them in."""
        self.group, self.modes = symmetry
        self.total, self.kind_of_charges = total, (self.group.modulo, self.modes)
        self.ndim, self.sides, self.last_side = len(self.modes), ([], []), RIGHT

    @staticmethod
    def of(cores: Sequence[BlockCore], name: str = "the train") -> tuple[BlockWindow, int]:
        """On mode 0 of any train, and the exponent that was taken out."""
        window = BlockWindow(symmetry_of(cores), total_of(cores))
        return window, window.orthogonalize(cores, name)

    def orthogonalize(self, cores: Sequence[BlockCore], name: str) -> int:
        """Fill the gap between the sides with any cores. Returns the exponent that it took out."""
        cores, exponent = in_range(cores, name)
        core = cores[-1]
        for before in cores[-2::-1]:
            bases, factor = block_qr(core.mirrored(self.total).blocks)
            exponent += matrix.normalize(factor)
            self.append(RIGHT, bases)
            core = before.times_inner(self.charges_from_right(matrix.transposed(factor)))
        self.assemble([core.blocks], 1, core.data.dtype)
        return exponent + native.normalize(self.center)

    def charges_from_right(self, sectors: dict[int, T]) -> dict[int, T]:
        """The same sectors, with their charges counted from the other end."""
        return facing(sectors, self.group, self.total)

    def bond(self, side: int) -> Bond:
        """With the charges of that side."""
        return self.sides[side][-1].stored.layout.inner if self.sides[side] else END

    def append(self, side: int, bases: Blocks) -> None:
        mode = self.modes[self.start if side == LEFT else self.stop - 1]
        self.sides[side].append(BlockBasis(BlockCore.of(self.group, self.bond(side), mode, bases)))

    def grouped(self, count: int) -> Layout:
        """The same numbers, with the first `count` modes of the window in the outer bond."""
        first, rest = self.modes[self.start :][:count], self.modes[self.start + count : self.stop]
        outer, mode = self.layout.outer, self.group.merged(first)
        outer = Fusion(self.group, [outer] * len(mode), mode).sizes if count else outer
        return Layout(self.group, outer, self.group.merged(rest), self.layout.inner)

    def unfoldings(self, count: int) -> list[Blocks]:
        """Each vector as a matrix, with the first `count` modes among its rows."""
        if count == self.stop - self.start:
            return [self.layout.split(vector) for vector in self.center]
        layout = self.grouped(count) if count else self.layout
        turned = layout.mirrored(self.total)
        found = (turned.split(layout.transposed(v, turned, self.total)) for v in self.center)
        return [self.charges_from_right(matrix.transposed(blocks)) for blocks in found]

    def assemble(self, vectors: list[Blocks], count: int, dtype: DType) -> None:
        """Make the centre of such matrices, for the sides as they are now."""
        mode = self.group.merged(self.modes[self.start : self.stop])
        self.layout = Layout(
            self.group, self.bond(LEFT), mode, self.charges_from_right(self.bond(RIGHT))
        )
        if count == self.stop - self.start:
            rows = [self.layout.joined(blocks, dtype) for blocks in vectors]
        else:
            layout = self.grouped(count) if count else self.layout
            turned = layout.mirrored(self.total)
            found = (
                turned.joined(self.charges_from_right(matrix.transposed(v)), dtype) for v in vectors
            )
            rows = [turned.transposed(data, layout, self.total) for data in found]
        self.center = rows[0][None] if len(rows) == 1 else np.array(rows)

    def ranks(self) -> tuple[int, ...]:
        left, right = ([rank_of(b.stored.layout.inner) for b in side] for side in self.sides)
        return (1, *left, *right[::-1], 1)

    def cores(self, vector: int = 0) -> list[Any]:
        right = (basis.stored.mirrored(self.total) for basis in reversed(self.sides[RIGHT]))
        middle = BlockCore(self.layout, self.center[vector].copy())
        return [*(basis.stored for basis in self.sides[LEFT]), middle, *right]

    def singular_values(self) -> Array:
        values = [native.svd(block)[0] for block in self.unfoldings(0)[0].values()]
        return np.sort(np.concatenate(values))[::-1]

    def take(self, side: int) -> None:
        count = 0 if side == LEFT else self.stop - self.start
        vectors, bases = self.unfoldings(count), self.sides[side].pop().stored.blocks
        if side == LEFT:
            products = [matrix.matmul(bases, blocks) for blocks in vectors]
        else:
            bases = self.charges_from_right(matrix.transposed(bases))
            products = [matrix.matmul(blocks, bases) for blocks in vectors]
        self.assemble(products, count + (side == LEFT), self.center.dtype)

    def split(self, side: int, cut: Cut | None) -> float:
        if native.largest(self.center) == math.inf:
            raise ValueError("the window's numbers contain NaN or infinity")
        self.center, modes, error = self.center.copy(), self.stop - self.start, 0.0
        exponent, norm = native.normalize(self.center), native.sum_squares(self.center) ** 0.5
        vectors = self.unfoldings(1 if side == LEFT else modes - 1)
        if side == RIGHT:
            vectors = [self.charges_from_right(matrix.transposed(blocks)) for blocks in vectors]
        unfolding = matrix.side_by_side(vectors)
        if cut is None:
            bases, factor = block_qr(unfolding)
        else:
            threshold = cut.threshold(norm, exponent, self.center.dtype)
            bases, square, _ = leading_blocks(unfolding, threshold**2, cut.cap)
            factor = matrix.inner(bases, unfolding)
            if modes > 1:  # that was a bound, and beside two modes this is cheap
                multiply_blocks(bases, factor, False, unfolding, -1.0, 1.0)
                square = matrix.sum_squares(unfolding)
            error = ldexp(math.sqrt(square), exponent)
        self.append(side, bases)
        parts = [
            {q: f[:, j * blocks[q].shape[1] :][:, : blocks[q].shape[1]] for q, f in factor.items()}
            for j, blocks in enumerate(vectors)
        ]
        if side == RIGHT:
            parts = [self.charges_from_right(matrix.transposed(part)) for part in parts]
        self.assemble(parts, 0 if side == LEFT else modes - 1, self.center.dtype)
        native.multiply_by_power(self.center, exponent)
        self.last_side = side
        return error

    def widen(self, side: int, columns: Any) -> None:
        vectors, old = self.unfoldings(0), self.sides[side].pop().stored
        self.append(side, matrix.side_by_side([old.blocks, columns]))
        self.assemble(vectors, 0, self.center.dtype)

    def multiply(self, values: Array, first: int, last: int) -> bool:
        group, modes, dtype = self.group, self.modes[first:last], self.center.dtype
        order = np.arange(len(values)).reshape(list(map(len, modes))).T.ravel()
        mode = self.layout.mode if last - first == self.stop - self.start else modes[0]
        parts = entries_by_shift(values[order][:, order], mode, group, dtype) or {0: []}
        (shift, entries), *others = parts.items()
        total = group[self.total + shift]
        inner = facing(self.bond(RIGHT), group, total)
        layout = Layout(group, self.layout.outer, self.layout.mode, inner)
        if others or not layout.size:
            return False
        if last < self.stop:
            vectors = [self.mixed_rows(blocks, shift, entries) for blocks in self.unfoldings(1)]
            self.total = total
            self.assemble(vectors, 1, dtype)
            return True
        source, target = self.layout, layout
        if first > self.start:
            source = self.grouped(1)
            target = Layout(group, source.outer, mode, inner)
        self.center = np.array([source.mixed(vector, target, entries) for vector in self.center])
        self.layout, self.total = layout, total
        return True

    def mixed_rows(self, blocks: Blocks, shift: int, entries: list[Entry]) -> Blocks:
        """A matrix on the first of two modes, times a vector that is parted between them."""
        group, outer, mode = self.group, self.layout.outer, self.modes[self.start]
        widths = matrix.widths(blocks)
        source = Layout(group, outer, mode, widths)
        target = Layout(group, outer, mode, {group[q + shift]: n for q, n in widths.items()})
        return target.split(source.mixed(source.joined(blocks, self.center.dtype), target, entries))

    def dense_shape(self) -> tuple[int, ...]:
        sizes = map(len, self.modes[self.start : self.stop])
        return rank_of(self.bond(LEFT)), *sizes, rank_of(self.bond(RIGHT))

    def gathered(self, dense: Array) -> Array:
        """The window's numbers, from those that it would have without charges."""
        shape = self.dense_shape()
        core = dense.reshape(shape).transpose(0, *range(len(shape) - 2, 0, -1), -1)
        rows, columns = spans(self.bond(LEFT)), self.charges_from_right(spans(self.bond(RIGHT)))
        core = core.reshape(shape[0], -1, shape[-1])
        return BlockCore.from_dense(self.layout, core, rows, columns).data

    def without_charges(self) -> Window:
        window, shape = object.__new__(Window), self.dense_shape()
        left, right = ([Basis(basis.core) for basis in side] for side in self.sides)
        window.ndim, window.sides, window.last_side = self.ndim, (left, right), self.last_side
        center = np.zeros((len(self.center), math.prod(shape)), self.center.dtype)
        center[:, self.gathered(np.arange(center.shape[1], dtype=float)).astype(int)] = self.center
        window.center = center.reshape(-1, *shape)
        return window
