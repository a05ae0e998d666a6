"""Strings on blocks."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.types import Array, Blocks
from ..._contraction.blocks import matrix as blocks
from ..._contraction.blocks.core import BlockCore
from ..._contraction.blocks.operator import BlockMode, entries_by_shift
from ..._contraction.blocks.window import BlockWindow
from .._shared.strings import Move, Strings


class BlockStrings(Strings):
    """A string has a channel for each shift of the charges in it. They are sorted by shift."""

    def __init__(self, bra: BlockWindow, ket: BlockWindow, exponent: int) -> None:
        self._group, self._totals = ket.group, (bra.total, ket.total)
        self._channels = {0: np.zeros(1, int)}  # for each shift, the strings that have it
        super().__init__(bra, ket, exponent)

    def _normalize(self, environment: Blocks) -> int:
        return blocks.normalize(environment)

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


def open_strings(bra: BlockWindow, ket: BlockWindow, exponent: int) -> Strings:
    return BlockStrings(bra, ket, exponent)
