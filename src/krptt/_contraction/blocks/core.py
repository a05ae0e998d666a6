"""A core that holds only its blocks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.precision import is_double
from ..._base.types import Array, Blocks, Bond, DType
from ..._kernels.native import Layout, facing, largest, multiply_blocks, multiply_by_power
from . import matrix
from .paths import path_to
from .symmetry import Symmetry

END: Bond = {0: 1}  # the bond at an end, as seen from there
Indices = dict[int, Any]  # for each sector, those of a dense bond


def spans(bond: Bond) -> dict[int, slice]:
    """A dense bond has the sectors by rising charge."""
    ordered = sorted(bond)
    ends = itertools.pairwise([0, *itertools.accumulate(bond[q] for q in ordered)])
    return {q: slice(*pair) for q, pair in zip(ordered, ends, strict=True)}


def rank_of(bond: Bond) -> int:
    return sum(bond.values())


class BlockCore(NamedTuple):
    layout: Layout
    data: Array

    @staticmethod
    def of(group: Any, outer: Bond, mode: Sequence[int], blocks: Blocks) -> BlockCore:
        layout = Layout(group, outer, mode, matrix.widths(blocks))
        return BlockCore(layout, layout.joined(blocks, next(iter(blocks.values())).dtype))

    @staticmethod
    def from_dense(layout: Layout, core: Array, rows: Indices, columns: Indices) -> BlockCore:
        found = BlockCore(layout, np.empty(layout.size, core.dtype))
        for before, i, after, values in found.slices():
            values[...] = core[rows[before], i][:, columns[after]]
        return found

    @property
    def blocks(self) -> Blocks:
        return self.layout.split(self.data)

    def slices(self) -> Iterator[tuple[int, int, int, Array]]:
        """The outer charge, the index, the inner charge and a view of their numbers."""
        layout, blocks, done = self.layout, self.blocks, dict.fromkeys(self.layout.inner, 0)
        for i, charge in enumerate(layout.mode):
            for before, size in layout.outer.items():
                if (after := layout.group[before + charge]) in blocks:
                    yield before, i, after, blocks[after][done[after] : done[after] + size]
                    done[after] += size

    def to_dense(self) -> Array:
        layout = self.layout
        shape = rank_of(layout.outer), len(layout.mode), rank_of(layout.inner)
        core, rows, columns = np.zeros(shape, self.data.dtype), *map(spans, self.bonds)
        for before, i, after, values in self.slices():
            core[rows[before], i, columns[after]] = values
        return core

    @property
    def bonds(self) -> tuple[Bond, Bond]:
        return self.layout.outer, self.layout.inner

    def astype(self, dtype: DType) -> BlockCore:
        if dtype == self.data.dtype:
            return self
        with np.errstate(under="ignore"):
            return BlockCore(self.layout, self.data.astype(dtype))

    def mirrored(self, total: int) -> BlockCore:
        """With its bonds exchanged, and their charges counted from the other end."""
        layout = self.layout.mirrored(total)
        return BlockCore(layout, self.layout.transposed(self.data, layout, total))

    def times_inner(self, factor: Blocks, inner: Bond | None = None) -> BlockCore:
        old = self.layout
        layout = Layout(old.group, old.outer, old.mode, inner or matrix.widths(factor))
        found = BlockCore(layout, np.zeros(layout.size, self.data.dtype))
        multiply_blocks(self.blocks, factor, False, found.blocks)
        return found

    def times_outer(self, factor: Blocks, outer: Bond) -> BlockCore:
        """`factor` times the core, where `outer` is the bond of its rows."""
        group = self.layout.group
        turned = facing(matrix.transposed(factor), group, 0)
        return self.mirrored(0).times_inner(turned, facing(outer, group, 0)).mirrored(0)


def in_range(cores: Sequence[BlockCore], name: str) -> tuple[list[BlockCore], int]:
    """Cores whose numbers single precision can square, and the exponent that was taken out."""
    found, total = [], 0
    for k, core in enumerate(cores):
        if (top := largest(core.data)) == math.inf:
            raise ValueError(f"core {k} of {name} contains NaN or infinity")
        if abs(exponent := math.frexp(top)[1]) > (16 if is_double(core.data.dtype) else 8):
            core, total = BlockCore(core.layout, core.data.copy()), total + exponent
            multiply_by_power(core.data, -exponent)
        found.append(core)
    return found, total


def symmetry_of(cores: Sequence[BlockCore]) -> Symmetry:
    group: Any = cores[0].layout.group
    return Symmetry(group, [core.layout.mode for core in cores])


def total_of(cores: Sequence[BlockCore]) -> int:
    return next(iter(cores[-1].layout.inner))


def zero_cores(symmetry: Symmetry, total: int, dtype: DType) -> list[BlockCore] | None:
    """Of rank 1; None if no entry has that total."""
    if (path := path_to(total, symmetry)) is None:
        return None
    steps = zip(path, symmetry.modes, path[1:], strict=False)
    layouts = (Layout(symmetry.group, {p: 1}, mode, {q: 1}) for p, mode, q in steps)
    return [BlockCore(layout, np.zeros(layout.size, dtype)) for layout in layouts]
