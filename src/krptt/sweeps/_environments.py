"""What lies on one side of the window, contracted; kept for as long as its cores are in use."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from .._base.types import Array, DType
from .._contraction.cores.window import Basis, Window
from .._kernels.native import next_environment

E = TypeVar("E")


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


class Environments(Generic[E]):
    """One for each core of both sides. A core that has changed is a new key, so none is stale."""

    def __init__(self) -> None:
        self.known: weakref.WeakKeyDictionary[Basis, E] = weakref.WeakKeyDictionary()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Environments, ()

    def of(
        self,
        window: Window,
        side: int,
        short: int,
        end: E,
        extended: Callable[[int, E, int, Any], E],
    ) -> E:
        """Of a side, but for its `short` nearest cores.

        `extended` takes the side, the environment before core k from the `end`, k and its basis.
        """
        bases = window.sides[side]
        depth = len(bases) - short
        if depth and (found := self.known.get(bases[depth - 1])) is not None:
            return found
        known = depth
        while known and bases[known - 1] not in self.known:
            known -= 1
        found = self.known[bases[known - 1]] if known else end
        for k in range(known, depth):
            found = self.known[bases[k]] = extended(side, found, k, bases[k])
        return found


def _position(window: Window) -> tuple[object, ...]:
    """It changes whenever the space of the window's vectors does."""
    left, right = window.sides
    return left[-1:], right[-1:], window.center.shape[1:], window.total


def while_unmoved(psi: Any) -> Callable[[], bool]:
    """Tells whether the window of psi has the space that it has now. A move renews the centre."""
    center, where = psi._window.center, _position(psi._window)
    return lambda: psi._window.center is center or _position(psi._window) == where


def working_dtype(own: DType, other: DType) -> DType:
    """Complex if either is, in the train's own precision."""
    return np.promote_types(own, "F" if other.kind == "c" else "f")
