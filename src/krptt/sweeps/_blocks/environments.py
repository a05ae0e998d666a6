"""Operators and trains on the window of a train with charges."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._base.types import Array, Blocks, DType
from ..._contraction.blocks import matrix
from ..._contraction.blocks.core import BlockCore
from ..._contraction.blocks.operator import BlockMode, BlockOperator
from ..._contraction.blocks.source import BlockSource
from ..._contraction.blocks.symmetry import Group, Symmetry
from ..._contraction.blocks.window import BlockBasis, BlockWindow
from ..._contraction.cores.window import LEFT, RIGHT
from ..._kernels.native import Fusion, in_units, multiply_blocks
from ..._tensors.forming.applying import as_one
from ..._tensors.lowering.blocks import block_source
from ..._tensors.lowering.operator_blocks import stored_blocks
from ..._tensors.nodes.expression import Expression
from .._dense.environments import DenseTrainEnvironments
from .._shared.cache import EnvironmentCache
from .._shared.lowering import OperatorForms
from .._shared.noise import GROWTH, MOST_CHANNELS, NoiseStock

if TYPE_CHECKING:
    from .local import BlockLocalOperator

# A sector's sketch has at least so many columns, which is how wide a new one can become at once.
LEAST_COLUMNS = 3


class BlockEnvironment(NamedTuple):
    """`values` · 2**`exponent`. A block's columns join the operator's bond with the ket's."""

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


def _sketched(
    stock: NoiseStock, before: BlockEnvironment, mode: BlockMode, core: BlockCore, product: Blocks
) -> Blocks:
    """Random rows of what the operator leads out of the bases, in this core or in one before."""
    layout, passed = core.layout, Blocks()
    if before.sketch:
        rows = Fusion(layout.group, [matrix.heights(before.sketch)] * len(layout.mode), layout.mode)
        passed = mode.push(before.sketch, core, rows)
    sketch, least = (
        Blocks(),
        max(min(len(mode.after), MOST_CHANNELS) / len(layout.inner), LEAST_COLUMNS),
    )
    product = {q: block for q, block in product.items() if len(block) > layout.inner.get(q, 0)}
    for q, block in (product | passed).items():
        width = math.ceil(GROWTH * layout.inner.get(q, 0) + least)
        sketch[q] = np.zeros((width, block.shape[1]), block.dtype)
    for part in product, passed:
        noise = {q: stock.take(len(block), len(sketch[q]), block) for q, block in part.items()}
        if part is product:
            matrix.deflate(core.blocks, noise)
        multiply_blocks(noise, part, True, sketch, 1.0, 1.0)
    for block in sketch.values():
        block *= len(block) ** -0.5
    return sketch


@functools.cache
def _local_operator() -> type[BlockLocalOperator]:
    from .local import BlockLocalOperator  # it needs scipy.sparse, a slow import

    return BlockLocalOperator


class BlockOperatorEnvironments:
    """The environments of an operator that conserves the charges."""

    def __init__(
        self, A: BlockOperator, group: Group, dtype: DType, noise: NoiseStock | None
    ) -> None:
        self.modes = A.modes, [mode.mirrored(group) for mode in A.modes[::-1]]
        self.exponent, self.dtype, self.noise = A.exponent, dtype, noise
        self.cache = EnvironmentCache[BlockEnvironment]()
        self.end = BlockEnvironment({0: np.ones((1, 1), dtype)})

    def extended(
        self, side: int, before: BlockEnvironment, k: int, basis: BlockBasis
    ) -> BlockEnvironment:
        mode, core = self.modes[side][k], basis.stored.astype(self.dtype)
        product = mode.push(before.values, core)
        sketch = _sketched(self.noise, before, mode, core, product) if self.noise else None
        return BlockEnvironment.of(matrix.inner(core.blocks, product), before.exponent, sketch)

    def environment(self, window: BlockWindow, side: int, short: int = 0) -> BlockEnvironment:
        return self.cache.of(window, side, short, self.end, self.extended)

    def on_window(self, window: BlockWindow) -> BlockMode:
        """Its modes as one."""
        modes, start = self.modes[LEFT], window.start
        if start == window.stop:
            return BlockMode.identity(1, modes[start - 1].after if start else [0])
        size = len(window.modes[start])
        return functools.reduce(lambda a, b: a.then(b, size), modes[start : window.stop])

    def local(self, window: BlockWindow, is_current: Callable[[], bool]) -> BlockLocalOperator:
        left, right = (self.environment(window, side) for side in (LEFT, RIGHT))
        scaled = {q: block.T.copy() for q, block in window.charges_from_right(right.values).items()}
        exponent = left.exponent + right.exponent + self.exponent
        in_units(np.array([matrix.largest(scaled)], self.dtype), exponent, "A")
        matrix.multiply_by_power(scaled, exponent)
        ends, mode = (left.values, scaled), self.on_window(window)
        return _local_operator()(ends, mode, window.layout, self.dtype, is_current)


class BlockTrainEnvironments:
    """The environments of an expression with the same kind of charges."""

    def __init__(self, source: BlockSource) -> None:
        self.sources = source, source.mirrored()
        self.cache = EnvironmentCache[BlockEnvironment]()

    def extended(
        self, side: int, before: BlockEnvironment, k: int, basis: BlockBasis
    ) -> BlockEnvironment:
        core = basis.stored.astype(self.sources[side].dtype)
        pushed = self.sources[side].push(k, before.values, core.layout.rows, core.layout.inner)
        return BlockEnvironment.of(matrix.inner(core.blocks, pushed), before.exponent)

    def environment(self, window: BlockWindow, side: int) -> BlockEnvironment:
        end = BlockEnvironment(self.sources[side].weights)
        return self.cache.of(window, side, 0, end, self.extended)

    def local(self, window: BlockWindow) -> tuple[Array, int]:
        source = self.sources[LEFT]
        if source.total != window.total:
            return np.zeros(window.layout.size, source.dtype), 0
        left, right = (self.environment(window, side) for side in (LEFT, RIGHT))
        rows, bond = left.values, window.bond(LEFT)
        for k in range(window.start, window.stop):
            fused = source.rows(k, bond)
            rows, bond = source.push(k, rows, fused), fused.sizes
        blocks = matrix.matmul(rows, window.charges_from_right(matrix.transposed(right.values)))
        exponent = left.exponent + right.exponent + source.exponent
        return window.layout.joined(blocks, source.dtype), exponent


class GatheredEnvironments:
    """For an expression without these charges: only its part in the sector of the window counts."""

    def __init__(self, b: Expression, dtype: DType) -> None:
        self.dense = DenseTrainEnvironments(b, dtype)

    def local(self, window: BlockWindow) -> tuple[Array, int]:
        values, exponent = self.dense.local(window)
        return window.gathered(values), exponent


def operator_environments(
    window: BlockWindow, forms: OperatorForms, dtype: DType, noise: NoiseStock | None
) -> BlockOperatorEnvironments | None:
    symmetry = Symmetry(window.group, window.modes)
    # The given form still knows the precision to which it conserves the charges.
    whole = (as_one(A, forms.shape, dtype) for A in (forms.swept, forms.given))
    found = next(filter(None, (stored_blocks(A, symmetry, dtype) for A in whole if A)), None)
    if found is None or found.shift:
        return None
    return BlockOperatorEnvironments(found, window.group, dtype, noise)


def train_environments(
    window: BlockWindow, b: Expression, dtype: DType
) -> BlockTrainEnvironments | GatheredEnvironments:
    source = block_source(b, "b", dtype)
    if source and (source.group.modulo, source.charges) == window.kind_of_charges:
        return BlockTrainEnvironments(source)
    return GatheredEnvironments(b, dtype)
