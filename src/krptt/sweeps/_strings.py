"""What `CanonicalTrain.strings` gives."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from operator import index
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import validate
from .._base.types import Array, Blocks
from .._contraction.blocks import matrix as blocks
from .._contraction.blocks.core import BlockCore
from .._contraction.blocks.operator import BlockMode, entries_by_shift
from .._contraction.blocks.window import BlockWindow
from .._contraction.cores.window import Window
from .._kernels.native import (
    along_mode,
    in_units,
    inner,
    largest,
    matmul,
    normalize,
    operator_product,
)

Numbers = slice | Sequence[int] | Array
Move = tuple[Array | None, Array]  # a matrix, and the strings that were picked for it


class Strings:
    """`open` has a left environment for each string: (string, bra's index, ket's index)."""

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

    _normalize = staticmethod(normalize)

    def _start(self) -> Any:
        return np.ones((1, 1, 1), self._dtype)

    def _size(self) -> int:
        return int(self._kets[self._mode].shape[1])

    def _all(self) -> Any:
        """Something with an item for each open string."""
        return self._open

    def _ending(self, k: int, matrix: Array | None) -> Any:
        """The overlap from mode k on, with that matrix on it."""
        ket, right, bra = self._kets[k], self._rights[k][0], self._bras[k]
        rank, ket = len(ket), ket if matrix is None else along_mode(matrix, ket)
        ket = ket if right is None else matmul(ket.reshape(-1, ket.shape[2]), right.T)
        return inner(bra.reshape(len(bra), -1).T, ket.reshape(rank, -1).T)

    def _closed(self, matrix: Array | None, picked: Array) -> Array:
        ending = self._ending(self._mode, matrix).reshape(-1, 1)
        return matmul(picked.reshape(-1, len(ending)), ending).reshape(-1)

    def _extended(self, moves: list[Move]) -> Any:
        ket, bra, parts = self._kets[self._mode], self._bras[self._mode], []
        # The strings stand where an operator's product has the bra, and the bra for the operator.
        adjoint = [bra.reshape(-1, bra.shape[2]).conj().T]
        for matrix, picked in moves:
            core = ket if matrix is None else along_mode(matrix, ket)
            parts.append(operator_product(picked, core, adjoint, [1], None))
        joined = np.concatenate(parts) if len(parts) > 1 else parts[0]
        return joined.reshape(-1, bra.shape[2], ket.shape[2])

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


class BlockStrings(Strings):
    """A string has a channel for each shift of the charges in it. They are sorted by shift."""

    _normalize = staticmethod(blocks.normalize)  # type: ignore[assignment]

    def __init__(self, bra: BlockWindow, ket: BlockWindow, exponent: int) -> None:
        self._group, self._totals = ket.group, (bra.total, ket.total)
        self._channels = {0: np.zeros(1, int)}  # for each shift, the strings that have it
        super().__init__(bra, ket, exponent)

    def _start(self) -> Blocks:
        return {0: np.ones((1, 1), self._dtype)}

    def _size(self) -> int:
        return len(self._kets[self._mode].layout.mode)

    def _all(self) -> Array:
        return np.arange(self._count)

    def _parts(self, k: int, matrix: Array | None) -> dict[int, list[Any]]:
        mode = self._kets[k].layout.mode
        if matrix is None:
            return {0: [(i, i, 1.0) for i in range(len(mode))]}
        return entries_by_shift(matrix, mode, self._group, self._dtype)

    def _ending(self, k: int, matrix: Any) -> Any:
        """`matrix` may be the entries of one part, with its shift. Charges count from the right."""
        shift, entries = matrix or (0, self._parts(k, None)[0])
        bra, ket = (
            c[k].mirrored(t) for c, t in zip((self._bras, self._kets), self._totals, strict=True)
        )
        right = self._rights[k][0]
        right = blocks.identity(ket.layout.outer, self._dtype) if right is None else right
        rows, columns, values = zip(*entries, strict=True)
        zeros = [0] * len(rows)
        mode = BlockMode.of((zeros, columns, rows, zeros), np.array(values), [0], [shift])
        return blocks.inner(bra.blocks, mode.push(right, ket, bra.layout.rows))

    def _closed(self, matrix: Array | None, numbers: Array) -> Array:
        group, k, (bra_total, ket_total) = self._group, self._mode, self._totals
        found, starts = np.zeros(self._count, self._dtype), dict.fromkeys(self._open, 0)
        parts, outer = self._parts(k, matrix), self._kets[k].layout.outer
        for shift, strings in self._channels.items():
            missing = group[bra_total - ket_total - shift]
            ending = self._ending(k, (missing, parts[missing])) if missing in parts else {}
            for q, block in self._open.items():
                start = starts[q]
                starts[q] += len(strings) * outer.get(group[q - shift], 0)
                if starts[q] > start and (right := ending.get(group[bra_total - q])) is not None:
                    left = block[:, start : starts[q]].reshape(len(block), len(strings), -1)
                    found[strings] += np.einsum("acb,ab->c", left, right)
        return found[numbers]

    def _extended(self, moves: list[Move]) -> Blocks:
        group, k = self._group, self._mode
        bra: BlockCore = self._bras[k]
        ket: BlockCore = self._kets[k]
        possible = {group[p - q] for p in bra.layout.inner for q in ket.layout.inner}
        paths, first, before = dict[int, list[Any]](), 0, list[int]()
        for shift, strings in self._channels.items():
            channels, first = np.full(self._count, -1), 0
            channels[strings] = len(before) + np.arange(len(strings))
            before += [shift] * len(strings)
            for matrix, numbers in moves:
                kept = np.flatnonzero(channels[numbers] >= 0)
                for step, entries in self._parts(k, matrix).items() if len(kept) else ():
                    if (after := group[shift + step]) in possible:
                        paths.setdefault(after, []).append(
                            (channels[numbers[kept]], first + kept, entries)
                        )
                first += len(numbers)
        self._channels, shifts, indices, values = {}, list[int](), [], []
        for after, found in paths.items():
            self._channels[after] = strings = np.unique(np.concatenate([path[1] for path in found]))
            for sources, targets, entries in found:
                ends = len(shifts) + np.searchsorted(strings, targets)
                for i, j, value in entries:
                    indices.append([sources, np.full_like(ends, j), np.full_like(ends, i), ends])
                    values.append(np.full(len(ends), value))
            shifts += [after] * len(strings)
        if not shifts:
            return {}
        mode = BlockMode.of(np.hstack(indices), np.concatenate(values), before, shifts)
        return blocks.inner(bra.blocks, mode.push(self._open, ket, bra.layout.rows))


def open_strings(bra: Window, ket: Window, exponent: int) -> Strings:
    if (
        isinstance(bra, BlockWindow)
        and isinstance(ket, BlockWindow)
        and (bra.group.modulo, bra.modes) == (ket.group.modulo, ket.modes)
    ):
        return BlockStrings(bra, ket, exponent)
    bra, ket = (w.without_charges() if isinstance(w, BlockWindow) else w for w in (bra, ket))
    return Strings(bra, ket, exponent)
