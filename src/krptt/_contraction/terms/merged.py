"""Terms that lose or gain modes of size 1."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..._base.memory import require_memory
from ..._base.types import Array, DType
from ..._kernels.native import matmul
from ..cores.canonical import push_core
from .term import Entrywise, Term, sum_core_slices


class Merged(Term):
    """Each kept mode takes in the dropped ones before it; the last also those after it.

    `factors` scale each of the inner term's modes, so that no run of them leaves the range.
    """

    def __init__(
        self,
        inner: Term,
        kept: Sequence[int],
        factors: Sequence[float],
        exponent: int,
        shared_shape: Sequence[int] = (),
        is_mirrored: bool = False,
    ) -> None:
        """`shared_shape` is the inner term's whole shape, if several processes share it."""
        self.shared_shape = shared_shape
        self.inner, self.kept, self.factors, self.exponent = inner, kept, factors, exponent
        self.is_mirrored = is_mirrored  # then it takes in those after it
        cuts = kept[1:] if is_mirrored else [mode + 1 for mode in kept[:-1]]
        self.bonds = [0, *cuts, len(inner.sizes)]
        self.ranks = [inner.ranks[bond] for bond in self.bonds]
        self.sizes = [inner.sizes[mode] for mode in kept]

    def modes(self, k: int) -> range:
        return range(self.bonds[k], self.bonds[k + 1])

    def through(self, modes: Sequence[int], block: Array, backward: bool) -> Array:
        order = modes[:: -1 if backward else 1]
        for j, mode in enumerate(order):
            block = self.inner.pushed(mode, block, backward, self.factors[mode])
            block = block.reshape(-1, block.shape[2])
            if self.shared_shape and mode in self.kept and (rest := sorted(order[j + 1 :])):
                # These rows are this process's own, so no sum over all processes can take them.
                matrix = self.as_matrix(rest, block.dtype)
                return matmul(block, matrix.T if backward else matrix)
        return block

    def as_matrix(self, modes: Sequence[int], dtype: DType) -> Array:
        """The product of a run of dropped modes."""
        left, right = self.inner.ranks[modes[0]], self.inner.ranks[modes[-1] + 1]
        require_memory(left * right * dtype.itemsize, "a sum over inner modes", "round() x first")
        found = self.through(modes, np.eye(min(left, right), dtype=dtype), right < left)
        return found.T if right < left else found

    def end_core(self, k: int, dtype: DType) -> Array | None:
        """The first or the last core, which takes a push of only one row; else None."""
        if 0 < k < len(self.kept) - 1:
            return None
        modes, mode, one = self.modes(k), self.kept[k], np.ones((1, 1), dtype)
        backward = k > 0
        if len(self.kept) > 1:
            rows = self.through(modes, one, backward)
            return rows.T[:, :, None] if backward else rows[None]
        left = self.through(range(mode), one, False)
        right = self.through(range(mode + 1, modes.stop), one, True)
        if left.size < right.size:
            return matmul(self.through([mode], right, True), left.T)[None]
        return matmul(self.through([mode], left, False), right.T)[None]

    def push(self, k: int, block: Array, out: Array, alpha: float, backward: bool) -> None:
        core = self.end_core(k, block.dtype)
        if core is None:
            out[...] = self.through(self.modes(k), alpha * block, backward).reshape(out.shape)
        else:
            push_core(block, core.T if backward else core, out, alpha)

    def sum_slices(self, k: int, per_slice: Array, out: Array, lower: bool = False) -> None:
        core = self.end_core(k, out.dtype)
        if core is not None:
            sum_core_slices(core, per_slice, out)
            return
        for mode in self.modes(k)[::-1]:
            rest = out.shape[1] if mode == self.kept[k] else per_slice[0].size
            per_slice = per_slice.reshape(len(per_slice), self.inner.sizes[mode], rest)
            closed = np.empty((self.inner.ranks[mode], per_slice.shape[2]), out.dtype)
            self.inner.sum_slices(mode, per_slice, closed)
            per_slice = self.factors[mode] * closed
        out[...] = per_slice

    def mapped(self, function: Entrywise, dtype: DType) -> Term:
        # The function is a power or a conversion, so it commutes with the factors.
        power = math.log2(function(np.full(1, 2.0, dtype)).real[0])
        factors = [math.inf if abs(math.log2(f)) * power > 1000 else f**power for f in self.factors]
        inner = self.inner.mapped(function, dtype)
        return Merged(inner, self.kept, factors, self.exponent, self.shared_shape, self.is_mirrored)

    def mirrored(self) -> Term:
        kept = [len(self.factors) - 1 - mode for mode in self.kept[::-1]]
        inner = self.inner.mirrored()
        factors, shape = self.factors[::-1], self.shared_shape[::-1]
        return Merged(inner, kept, factors, self.exponent, shape, not self.is_mirrored)

    def flops(self) -> Array:
        return np.add.reduceat(self.inner.flops(), self.bonds[:-1])

    def stored_size(self, shape: Sequence[int]) -> int:
        return self.inner.stored_size(self.shared_shape or self.inner.sizes)

    def smallest(self, k: int) -> float:
        return min(map(self.inner.smallest, self.modes(k)))


class Padded(Term):
    """A term with more modes, of size 1, at the given places of the result."""

    def __init__(self, inner: Term, places: list[int]) -> None:
        self.inner, self.places, self.exponent = inner, places, inner.exponent
        self.origins = self.spread(range(len(inner.sizes)), places, None)
        self.sizes, self.ranks = self.spread(inner.sizes, places, 1), [1]
        for mode in self.origins:
            self.ranks.append(self.ranks[-1] if mode is None else inner.ranks[mode + 1])

    @staticmethod
    def spread(values: Iterable[Any], places: list[int], filler: Any) -> list[Any]:
        result = list(values)
        for place in places:
            result.insert(place, filler)
        return result

    def push(self, k: int, block: Array, out: Array, alpha: float, backward: bool) -> None:
        if self.origins[k] is None:
            out[:, 0] = alpha * block
        else:
            self.inner.push(self.origins[k], block, out, alpha, backward)

    def sum_slices(self, k: int, per_slice: Array, out: Array, lower: bool = False) -> None:
        if self.origins[k] is None:
            out[...] = per_slice[:, 0]
        else:
            self.inner.sum_slices(self.origins[k], per_slice, out, lower)

    def mapped(self, function: Entrywise, dtype: DType) -> Term:
        return Padded(self.inner.mapped(function, dtype), self.places)

    def mirrored(self) -> Term:
        places = [len(self.sizes) - 1 - place for place in self.places[::-1]]
        return Padded(self.inner.mirrored(), places)

    def flops(self) -> Array:
        return np.array(self.spread(self.inner.flops(), self.places, 0.0))

    def stored_size(self, shape: Sequence[int]) -> int:
        return self.inner.stored_size(self.inner.sizes)

    def smallest(self, k: int) -> float:
        return 1.0 if self.origins[k] is None else self.inner.smallest(self.origins[k])
