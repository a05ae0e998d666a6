"""Operators and trains on the window of a train with charges."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array, Blocks, DType
from .._contraction.blocks import matrix
from .._contraction.blocks.core import BlockCore
from .._contraction.blocks.operator import BlockMode, BlockOperator
from .._contraction.blocks.source import BlockSource
from .._contraction.blocks.window import BlockWindow
from .._contraction.cores.window import LEFT, RIGHT
from ._environments import Environments


class BlockEnvironment(NamedTuple):
    """As `Environment`. The columns of a block are the operator's channels with the ket's bond."""

    values: Blocks
    exponent: int = 0
    sketch: Blocks | None = None

    @staticmethod
    def of(values: Blocks, exponent: int, sketch: Blocks | None = None) -> BlockEnvironment:
        if (top := max(matrix.largest(values), matrix.largest(sketch or {}))) == math.inf:
            raise OverflowError("an environment overflows")
        for part in values, sketch or {}:
            matrix.multiply_by_power(part, -(shift := math.frexp(top)[1]))
        return BlockEnvironment(values, exponent + shift, sketch)


Sketcher = Callable[[BlockEnvironment, BlockMode, BlockCore, Blocks], Blocks]


class OperatorOnBlocks:
    """The environments of an operator that conserves the charges."""

    def __init__(self, A: BlockOperator, group: Any, dtype: DType, sketch: Sketcher | None) -> None:
        self.modes = A.modes, [mode.mirrored(group) for mode in A.modes[::-1]]
        self.exponent, self.dtype, self.sketch = A.exponent, dtype, sketch
        self.environments = Environments[BlockEnvironment]()
        self.end = BlockEnvironment({0: np.ones((1, 1), dtype)})

    def extended(self, side: int, before: BlockEnvironment, k: int, basis: Any) -> BlockEnvironment:
        mode, core = self.modes[side][k], basis.stored.astype(self.dtype)
        product = mode.push(before.values, core)
        sketch = self.sketch and self.sketch(before, mode, core, product)
        return BlockEnvironment.of(matrix.inner(core.blocks, product), before.exponent, sketch)

    def environment(self, window: BlockWindow, side: int, short: int = 0) -> BlockEnvironment:
        return self.environments.of(window, side, short, self.end, self.extended)

    def on_window(self, window: BlockWindow) -> BlockMode:
        """Its modes as one."""
        modes, start = self.modes[LEFT], window.start
        if start == window.stop:
            return BlockMode.identity(1, modes[start - 1].after if start else [0])
        size = len(window.modes[start])
        return functools.reduce(lambda a, b: a.then(b, size), modes[start : window.stop])


class TrainOnBlocks:
    """The environments of an expression with the same kind of charges."""

    def __init__(self, source: BlockSource) -> None:
        self.sources = source, source.mirrored()
        self.environments = Environments[BlockEnvironment]()

    def extended(self, side: int, before: BlockEnvironment, k: int, basis: Any) -> BlockEnvironment:
        core = basis.stored.astype(self.sources[side].dtype)
        pushed = self.sources[side].push(k, before.values, core.layout.rows, core.layout.inner)
        return BlockEnvironment.of(matrix.inner(core.blocks, pushed), before.exponent)

    def environment(self, window: BlockWindow, side: int) -> BlockEnvironment:
        end = BlockEnvironment(self.sources[side].weights)
        return self.environments.of(window, side, 0, end, self.extended)

    def local(self, window: BlockWindow) -> tuple[Array, int]:
        source = self.sources[LEFT]
        if source.total != window.total:
            return np.zeros(window.layout.size, source.dtype), 0
        left, right = (self.environment(window, side) for side in (LEFT, RIGHT))
        rows, bond = left.values, window.bond(LEFT)
        for k in range(window.start, window.stop):
            fused = source.rows(k, bond)
            rows, bond = source.push(k, rows, fused), fused.sizes
        blocks = matrix.matmul(rows, window.facing(matrix.transposed(right.values)))
        exponent = left.exponent + right.exponent + source.exponent
        return window.layout.joined(blocks, source.dtype), exponent
