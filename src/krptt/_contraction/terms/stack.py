"""Many small trains of one shape, which pass through each mode together."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from ..._base.hardware import CACHE_BYTES
from ..._base.ranks import parameter_count
from ..._base.types import Array, DType
from ..._kernels.native import batched_matmul, push_stack, smallest, thread_count
from ..sketches.families import Core
from .lowering import Weighted
from .products import blocks_of
from .term import Entrywise, LazyCores, Term, Train, matrix_flops

# From so many trains on, a stack saves more of Python's time than it takes to make.
LEAST_STACK = 8
# Up to so many entries per core, a push takes less time in a stack than in a call of gemm.
SMALL_CORE = 1024


class Stack(Term):
    """Trains side by side, each with its own index at both ends. Core k is (trains, r, n, r')."""

    exponent = 0  # the source keeps those of the trains

    def __init__(
        self, cores: Sequence[Array], count: int, ranks: list[int], sizes: Sequence[int]
    ) -> None:
        """`ranks` are those of one train."""
        self.cores, self.count, self.each, self.sizes = cores, count, ranks, sizes
        self.ranks = [count * rank for rank in ranks]

    @staticmethod
    def of(trains: Sequence[Train], dtype: DType) -> Stack:
        ranks, sizes = trains[0].ranks, trains[0].sizes
        cores = [np.array([train.cores[k] for train in trains], dtype) for k in range(len(sizes))]
        return Stack(cores, len(trains), ranks, sizes)

    def push(self, k: int, block: Array, out: Array, alpha: float, backward: bool) -> None:
        cores = self.cores[k].astype(block.dtype, copy=False)
        push_stack(block, cores.swapaxes(1, 3) if backward else cores, out, alpha)

    def contract(self, k: int, right: Array, sketch: Core) -> Array:
        """A few trains at a time, so that their slices are summed while they are in cache."""
        cores, width = self.cores[k].astype(right.dtype, copy=False).swapaxes(1, 3), right.shape[1]
        _, after, size, rank = cores.shape
        step = max(1, CACHE_BYTES * thread_count() // max(width * size * rank * right.itemsize, 1))
        out = np.empty((self.count * rank, sketch.width), right.dtype)
        for some in blocks_of(self.count, step):
            per_slice = np.empty((width, size, len(cores[some]) * rank), right.dtype)
            push_stack(right[some.start * after : some.stop * after].T, cores[some], per_slice)
            out[some.start * rank : some.stop * rank] = sketch.sum_slices(per_slice)
        return out

    def sum_slices(self, k: int, per_slice: Array, out: Array, lower: bool = False) -> None:
        cores = self.cores[k].astype(out.dtype, copy=False)
        (count, rank, size, after), width = cores.shape, per_slice.shape[2]
        flat = cores.swapaxes(2, 3).reshape(1, count, rank, after * size)
        slices = per_slice.reshape(1, count, after * size, width)
        batched_matmul(flat, slices, out.reshape(1, count, rank, width))

    def mapped(self, function: Entrywise, dtype: DType) -> Stack:
        return self.with_cores(lambda k: function(self.cores[k]), self.each, self.sizes)

    def mirrored(self) -> Stack:
        def core(k: int) -> Array:
            return self.cores[len(self.sizes) - 1 - k].swapaxes(1, 3)

        return self.with_cores(core, self.each[::-1], self.sizes[::-1])

    def with_cores(
        self, core: Callable[[int], Array], ranks: list[int], sizes: Sequence[int]
    ) -> Stack:
        return Stack(LazyCores(len(sizes), core), self.count, ranks, sizes)

    def flops(self) -> Array:
        return self.count * matrix_flops(self.each)

    def stored_size(self, shape: Sequence[int]) -> int:
        return self.count * parameter_count(self.each, shape)

    def smallest(self, k: int) -> float:
        return smallest(self.cores[k])


def _kind(term: Term) -> tuple[int, ...] | None:
    """Terms of one kind may share a stack."""
    return tuple(term.ranks) if type(term) is Train else None


def by_kind(weighted: Weighted) -> Weighted:
    """The terms of a sum, in an order in which those of one kind follow each other."""
    if len(weighted) < LEAST_STACK:
        return weighted
    kinds: dict[object, Weighted] = {}
    for pair in weighted:
        kinds.setdefault(_kind(pair[1]), []).append(pair)
    return [pair for pairs in kinds.values() for pair in pairs]


def stacked(terms: list[Term], shape: Sequence[int], dtype: DType) -> list[Term]:
    """The same terms, with each long run of small trains of one kind as a `Stack`."""
    if len(terms) < LEAST_STACK:
        return terms
    parts: list[Term] = []
    for ranks, group in itertools.groupby(terms, _kind):
        run = list(group)
        trains = [term for term in run if isinstance(term, Train)]
        is_small = ranks and parameter_count(ranks, shape) <= SMALL_CORE * len(shape)
        parts += [Stack.of(trains, dtype)] if is_small and len(run) >= LEAST_STACK else run
    return parts
