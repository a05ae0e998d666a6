"""What lies on one side of the window, contracted; kept for as long as its cores are in use."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .._base.precision import is_double
from .._base.types import Array, DType
from .._contraction.cores.window import Basis, Window
from .._kernels.native import largest, multiply_by_power, normalize

E = TypeVar("E")


class Environment(NamedTuple):
    """`values` · 2**`exponent`. An operator's has the axes (bra, operator rank, ket)."""

    values: Array
    exponent: int = 0
    sketch: Array | None = None  # of what the operator leads out of the bases, in the same units

    @staticmethod
    def of(values: Array, exponent: int, sketch: Array | None = None) -> Environment:
        """It scales both arrays in place, so that no length of train leaves the range."""
        values = np.ascontiguousarray(values)
        # The sketch may be all that is left where the bases miss the operator.
        top = max(largest(values), 0.0 if sketch is None else largest(sketch))
        if top == math.inf:
            raise OverflowError(f"an environment overflows {values.dtype}")
        shift = math.frexp(top)[1]
        multiply_by_power(values, -shift)
        if sketch is not None:
            multiply_by_power(sketch, -shift)
        return Environment(values, exponent + shift, sketch)


class Environments(Generic[E]):
    """One for each core of both sides. A core that has changed is a new key, so none is stale."""

    def __init__(self) -> None:
        self.known: weakref.WeakKeyDictionary[Basis, E] = weakref.WeakKeyDictionary()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Environments, ()

    def of(
        self, bases: list[Basis], depth: int, end: E, extended: Callable[[E, int, Basis], E]
    ) -> E:
        """Of the first `depth` cores. `extended` takes one through core k from the `end`."""
        if depth and (found := self.known.get(bases[depth - 1])) is not None:
            return found
        known = depth
        while known and bases[known - 1] not in self.known:
            known -= 1
        found = self.known[bases[known - 1]] if known else end
        for k in range(known, depth):
            found = self.known[bases[k]] = extended(found, k, bases[k])
        return found


def position(window: Window) -> tuple[object, ...]:
    """It changes whenever the space of the window's vectors does."""
    left, right = window.sides
    return (
        left[-1] if left else None,
        right[-1] if right else None,
        window.center.shape[1:],
        window.total,
    )


def in_units(values: Array, exponent: int, what: str) -> Array:
    """values · 2**exponent, in place."""
    top, limit = exponent + normalize(values), 1024 if is_double(values.dtype) else 128
    if top > limit and values.any():
        raise OverflowError(f"{what} is about 2**{top} on this window, beyond {values.dtype}")
    multiply_by_power(values, max(min(top, limit), -4 * limit))
    return values


def working_dtype(own: DType, other: DType) -> DType:
    """Complex if either is, in the train's own precision."""
    return np.promote_types(own, "F" if other.kind == "c" else "f")
