"""Operators and trains on a window of dense cores."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._base.cached import cached_property
from ..._base.hardware import LANES
from ..._base.types import Array, DType
from ..._contraction.cores.window import LEFT, RIGHT, Basis, Window
from ..._contraction.sketches import probe
from ..._contraction.terms.source import Source
from ..._kernels.native import in_units, matmul, next_environment
from ..._tensors.lowering.front import with_source
from ..._tensors.nodes.expression import Expression
from .._shared.cache import EnvironmentCache
from .._shared.lowering import Modes, OperatorForms, mode_operators
from .._shared.modes import ModeOperator
from .._shared.noise import GROWTH, MOST_CHANNELS, NoiseStock

if TYPE_CHECKING:
    from .local import DenseLocalOperator


class Environment(NamedTuple):
    """`values` · 2**`exponent`. An operator's has the axes (bra, operator rank, ket)."""

    values: Array
    exponent: int
    rows: Array  # the values, and under them any sketch of what the operator leads out of the bases

    @staticmethod
    def of(values: Array, exponent: int = 0) -> Environment:
        return Environment(values, exponent, values)

    def through(
        self, core: Array, product: Array, shape: tuple[int, ...], noise: Array | None = None
    ) -> Environment:
        """The next one, whose rows have that shape. `product` is this one times the ket's core."""
        rows, shift = next_environment(core, product, noise)
        rows = rows.reshape(len(rows), *shape)
        return Environment(rows[: core.shape[2]], self.exponent + shift, rows)


@functools.cache
def _local_operator() -> type[DenseLocalOperator]:
    from .local import DenseLocalOperator  # it needs scipy.sparse, a slow import

    return DenseLocalOperator


class DenseOperatorEnvironments:
    """With `noise`, each environment also has a sketch of what A leads out of the bases."""

    def __init__(self, forms: OperatorForms, dtype: DType, noise: NoiseStock | None) -> None:
        self.forms, self.dtype, self.noise = forms, dtype, noise
        self.cache = EnvironmentCache[Environment]()
        self.end = Environment.of(np.ones((1, 1, 1), dtype))

    @cached_property
    def lowered(self) -> Modes:
        """A caller who wants only `ProjectedOperator.operator` never pays for this."""
        return mode_operators(self.forms.swept, self.forms.shape, self.dtype)

    @cached_property
    def modes(self) -> tuple[list[ModeOperator], list[ModeOperator]]:
        """From the left end, and from the right end."""
        return self.lowered[0], [mode.mirrored() for mode in self.lowered[0][::-1]]

    @cached_property
    def exponent(self) -> int:
        return self.lowered[1]

    def closed(self, before: Environment, core: Array, product: Array) -> Environment:
        """The next environment, from the `product` of the one `before` with the core."""
        rank, noise = core.shape[2], None
        if self.noise:
            width = GROWTH * rank + min(product.shape[1] // rank, MOST_CHANNELS)
            noise = self.noise.take(len(product), LANES * math.ceil(width / LANES), product)
        return before.through(core, product, (-1, rank), noise)

    def extended(self, side: int, before: Environment, k: int, basis: Basis) -> Environment:
        core = basis.core
        return self.closed(before, core, self.modes[side][k].after(before.rows, core))

    def environment(self, window: Window, side: int, short: int = 0) -> Environment:
        return self.cache.of(window, side, short, self.end, self.extended)

    def between(
        self, window: Window, left: Environment, right: Environment, is_current: Callable[[], bool]
    ) -> DenseLocalOperator:
        modes = self.modes[LEFT][window.start : window.stop]
        ending = right.values.transpose(1, 2, 0).copy()
        in_units(ending, left.exponent + right.exponent + self.exponent, "A")
        return _local_operator()(left.values, modes, ending, is_current)

    def local(self, window: Window, is_current: Callable[[], bool]) -> DenseLocalOperator:
        left, right = self.environment(window, LEFT), self.environment(window, RIGHT)
        return self.between(window, left, right, is_current)


def _from_both_ends(source: Source) -> tuple[Source, Source]:
    """The source and its mirror image, in one scaling."""
    mirrored = source.mirrored()
    mirrored.image(mirrored.random_sketch(np.random.default_rng(0), probe.CHEAP_WIDTH))
    return source.with_scales_of(mirrored), mirrored


class DenseTrainEnvironments:
    def __init__(self, b: Expression, dtype: DType) -> None:
        self.sources, self.dtype = with_source(b, "b", _from_both_ends, dtype), dtype
        self.exponent, self.cache = self.sources[LEFT].exponent, EnvironmentCache[Environment]()

    def end(self, side: int) -> Environment:
        return Environment.of(self.sources[side].weights)

    def extended(self, side: int, before: Environment, k: int, basis: Basis) -> Environment:
        return before.through(basis.core, self.sources[side].unfolding(k, before.values), (-1,))

    def environment(self, window: Window, side: int, short: int = 0) -> Environment:
        return self.cache.of(window, side, short, self.end(side), self.extended)

    def between(self, window: Window, left: Environment, right: Environment) -> tuple[Array, int]:
        rows = left.values
        for k in range(window.start, window.stop):
            rows = self.sources[LEFT].unfolding(k, rows).copy()
        exponent = left.exponent + right.exponent + self.exponent
        return np.ascontiguousarray(matmul(rows, right.values.T)).reshape(-1), exponent

    def local(self, window: Window) -> tuple[Array, int]:
        return self.between(window, self.environment(window, LEFT), self.environment(window, RIGHT))


def operator_environments(
    window: Window, forms: OperatorForms, dtype: DType, noise: NoiseStock | None
) -> DenseOperatorEnvironments:
    return DenseOperatorEnvironments(forms, dtype, noise)


def train_environments(window: Window, b: Expression, dtype: DType) -> DenseTrainEnvironments:
    return DenseTrainEnvironments(b, dtype)
