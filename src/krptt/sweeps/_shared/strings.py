"""What `CanonicalTrain.strings` gives."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from operator import index
from typing import Any

from numpy.typing import ArrayLike

from ..._base import validate
from ..._base.types import Array
from ..._contraction.cores.window import Window
from ..._kernels.native import (
    in_units,
    largest,
)

Numbers = slice | Sequence[int] | Array
Move = tuple[Array | None, Array]  # a matrix, and the strings that were picked for it


class Strings:
    """The checks and the account of scales. `_open` has a left environment for each string."""

    def __init__(self, bra: Window, ket: Window, exponent: int) -> None:
        """Both are on mode 0."""
        self._kets: list[Any] = ket.cores()
        self._bras: list[Any] = self._kets if bra is ket else bra.cores()
        self._dtype, self._mode, self._count = ket.center.dtype, 0, 1
        self._open, self._exponent = self._start(), exponent
        # After each mode, the overlap of the rest. That of a train with itself is the identity.
        self._rights: list[tuple[Any, int]] = [(None, 0)] * ket.ndim
        for k in range(ket.ndim - 1, 0, -1) if bra is not ket else ():
            right, (_, power) = self._ending(k, None), self._rights[k]
            self._rights[k - 1] = right, power + self._normalize(right)

    def _normalize(self, environment: Any) -> int:
        """Divide by a power of two in place, and return its exponent."""
        raise NotImplementedError

    def _start(self) -> Any:
        """`_open` for the one string on mode 0."""
        raise NotImplementedError

    def _size(self) -> int:
        """That of the current mode."""
        raise NotImplementedError

    def _all(self) -> Any:
        """Something with an item for each open string, from which moves pick."""
        raise NotImplementedError

    def _ending(self, k: int, matrix: Array | None) -> Any:
        """The overlap from mode k on, with that matrix on mode k."""
        raise NotImplementedError

    def _closed(self, matrix: Array | None, picked: Array) -> Array:
        """The values of these strings, if they end with that matrix."""
        raise NotImplementedError

    def _extended(self, moves: list[Move]) -> Any:
        """`_open` on the next mode."""
        raise NotImplementedError

    def _checked(self, matrix: ArrayLike | None, numbers: Numbers) -> Move:
        if self._mode == len(self._kets):
            raise IndexError("the strings have passed the last mode")
        try:
            key = numbers if isinstance(numbers, slice) else [*map(index, numbers)]
            picked = self._all()[key]
        except (IndexError, TypeError):
            raise IndexError(
                f"numbers must be a slice, or integers among the {self._count} open strings"
            ) from None
        if matrix is None:
            return None, picked
        (values, dtype), size = validate.numeric_array(matrix, "matrix"), self._size()
        if dtype.kind == "c" != self._dtype.kind:
            raise TypeError("matrix is complex, but the trains are real: convert one with astype")
        if (
            values.shape != (size, size)
            or largest(values := values.astype(self._dtype)) == math.inf
        ):
            raise ValueError(
                f"matrix must be finite and of shape {(size, size)} on mode {self._mode}"
            )
        return values, picked

    def values(self, matrix: ArrayLike | None, numbers: Numbers) -> Array:
        found = self._closed(*self._checked(matrix, numbers))
        return in_units(found, self._exponent + self._rights[self._mode][1])

    def extend(self, moves: Iterable[tuple[ArrayLike | None, Numbers]]) -> None:
        checked, count = [], 0
        for matrix, numbers in moves:
            if size := len((move := self._checked(matrix, numbers))[1]):
                checked.append(move)
                count += size
        if not count:
            raise ValueError("moves must keep at least one string open")
        self._open = self._extended(checked)
        self._exponent += self._normalize(self._open)
        self._mode, self._count = self._mode + 1, count
