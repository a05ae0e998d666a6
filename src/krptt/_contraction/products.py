"""Products of trains and operators as terms. Their cores are not formed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from .._base.ranks import parameter_count
from .._base.types import Array, DType
from .._kernels import threads
from .._kernels.chain import product_cores
from .._kernels.mix import is_sparse, mix
from .._kernels.products import batched_matmul
from .terms import Entrywise, Term, Train, largest_operand, matrix_flops

# Over shorter runs, skipping the zeros of an operator costs more calls than it saves flops.
SHORTEST_RUN = 16
# With this few rows, even a dense matrix gains nothing from gemm.
FEW_OUTPUTS = 4
# Per thread, the part of L2 that the intermediate of a product may take.
CACHE_BYTES = 1 << 20
# Fewer rows at a time would not repay reading the factors again.
FEWEST_ROWS = 8


class Composite(Term):
    """An outer factor that acts on an inner term. The inner term is pushed first."""

    def __init__(
        self, outer_ranks: list[int], sizes: Sequence[int], exponent: int, inner: Term
    ) -> None:
        self.outer_ranks, self.inner, self.sizes = outer_ranks, inner, sizes
        self.ranks = [a * b for a, b in zip(outer_ranks, inner.ranks, strict=True)]
        self.exponent = exponent + inner.exponent

    def push(self, k: int, block: Array, out: Array, alpha: float, backward: bool) -> None:
        near, far = (k + 1, k) if backward else (k, k + 1)
        outer, size, rank = self.outer_ranks[near], self.inner.sizes[k], self.inner.ranks[far]
        split = out.reshape(len(block), self.sizes[k], self.outer_ranks[far], rank)
        for chunk in blocks_of(len(block), self.chunk_rows(outer * size * rank * block.itemsize)):
            rows = block[chunk].reshape(-1, self.inner.ranks[near])
            half = self.inner.pushed(k, rows, backward, alpha)
            self.finish(
                k, half.reshape(len(rows) // outer, outer, size, rank), split[chunk], backward
            )

    def chunk_rows(self, row_bytes: int) -> int:
        """The rows to push at a time, so that what the inner term gives stays in cache."""
        return max(FEWEST_ROWS, CACHE_BYTES * threads.count() // max(row_bytes, 1))

    def finish(self, k: int, half: Array, out: Array, backward: bool) -> None:
        """Apply the outer factor: (c, R, n, r) to (c, n', R', r)."""
        raise NotImplementedError

    def close(self, k: int, opened: Array, out: Array, lower: bool = False) -> None:
        rank, count = self.inner.ranks[k + 1], opened.shape[2]
        split = opened.reshape(self.outer_ranks[k + 1], rank, self.sizes[k], count)
        size, height = self.inner.sizes[k], self.inner.ranks[k]

        def needed(blocks: int) -> int:
            return int(count - len(out) + blocks * height if lower else count)

        for group in blocks_of(self.outer_ranks[k], self.close_group(k)):
            members = range(self.outer_ranks[k])[group]
            half = np.empty((len(members), size, rank, needed(members.stop)), out.dtype)
            self.begin_close(k, group, split[..., : half.shape[3]], half)
            for a, part in zip(members, half.swapaxes(1, 2), strict=True):
                rows, columns = slice(a * height, (a + 1) * height), slice(needed(a + 1))
                self.inner.close(k, part[:, :, columns], out[rows, columns], lower)

    def close_group(self, k: int) -> int:
        """How many left indices of the outer factor are closed at a time."""
        return self.outer_ranks[k]

    def begin_close(self, k: int, group: slice, opened: Array, half: Array) -> None:
        """Sum over the outer factor's right rank and its output: (R', r, n', c) to (R, n, r, c)."""
        raise NotImplementedError

    def outer_flops(self) -> Array:
        """The cost of `finish` per row of the block, output slice and inner rank index."""
        return matrix_flops(self.outer_ranks)

    def flops(self) -> Array:
        inner = self.inner.flops() * self.outer_ranks[:-1]
        return inner + self.outer_flops() * self.inner.ranks[1:]

    def stored_size(self, shape: Sequence[int]) -> int:
        return self.inner.stored_size(shape) + parameter_count(self.outer_ranks, shape)

    def operand(self) -> Train | None:
        return self.inner.operand() if list(self.sizes) == list(self.inner.sizes) else None


def blocks_of(count: int, size: int) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, count, size))


def _formed_product(
    outer: Term, inner: Term, entrywise: bool, dtype: DType
) -> Sequence[Array] | None:
    first, second = outer.formed(dtype), inner.formed(dtype)
    return first and second and product_cores(first, second, entrywise)


class Hadamard(Composite):
    def __init__(self, outer: Term, inner: Term) -> None:
        super().__init__(outer.ranks, outer.sizes, outer.exponent, inner)
        self.outer = outer

    def finish(self, k: int, half: Array, out: Array, backward: bool) -> None:
        slices = self.outer.core(k, half.dtype).transpose((1, 0, 2) if backward else (1, 2, 0))
        batched_matmul(slices[None], half.swapaxes(1, 2), out)

    def begin_close(self, k: int, group: slice, opened: Array, half: Array) -> None:
        slices = self.outer.core(k, half.dtype)[group].swapaxes(0, 1)
        batched_matmul(slices[:, None], opened.transpose(2, 1, 0, 3), half.transpose(1, 2, 0, 3))

    def mapped(self, function: Entrywise, dtype: DType) -> Term:
        outer = self.outer.stored(dtype).mapped(function, dtype)
        return Hadamard(outer, self.inner.mapped(function, dtype))

    def mirrored(self) -> Term:
        return Hadamard(self.outer.mirrored(), self.inner.mirrored())

    def smallest(self, k: int) -> float:
        return min(self.outer.smallest(k), self.inner.smallest(k))

    def operand(self) -> Train | None:
        return largest_operand([self.outer, self.inner])

    def formed(self, dtype: DType) -> Sequence[Array] | None:
        return _formed_product(self.outer, self.inner, True, dtype)


class HadamardOfProducts(Hadamard):
    """The outer factor has no stored slices, so each slice takes a push of its own."""

    def finish(self, k: int, half: Array, out: Array, backward: bool) -> None:
        count, rank, size, rest = half.shape
        for i in range(size):
            rows = half[:, :, i].swapaxes(1, 2).reshape(count * rest, rank)
            piece = self.outer.pushed(k, rows, backward)[:, i]
            out[:, i] = piece.reshape(count, rest, -1).swapaxes(1, 2)

    def mirrored(self) -> Term:
        return HadamardOfProducts(self.outer.mirrored(), self.inner.mirrored())


def hadamard(first: Term, second: Term) -> Term:
    """The entrywise product, with plain trains outermost: only they have cheap slices."""
    if isinstance(first, Train):
        return Hadamard(first, second)
    if isinstance(second, Train):
        return Hadamard(second, first)
    for product, other in ((first, second), (second, first)):
        if isinstance(product, Hadamard) and isinstance(product.outer, Train):
            return Hadamard(product.outer, hadamard(product.inner, other))
    return HadamardOfProducts(first, second)


def _mix(weights: Array, source: Array, out: Array) -> None:
    """out[c, p, q, :] = Σ weights[p, q, s, t] · source[c, s, t, :]."""
    count, first, second, run = out.shape
    if weights.dtype.kind != "c":  # real and imaginary parts as columns: half the flops
        source, out = source.view(source.real.dtype), out.view(out.real.dtype)
    matrix = np.ascontiguousarray(weights, out.dtype).reshape(first * second, -1)
    if run >= SHORTEST_RUN and (is_sparse(matrix) or len(matrix) <= FEW_OUTPUTS):
        mix(matrix, source, out)
        return
    if out.strides[1] == second * out.strides[2]:
        out = out.reshape(count, 1, first * second, -1)
    source = source.reshape(count, 1, matrix.shape[1], -1)
    batched_matmul(matrix.reshape(1, *out.shape[1:3], -1), source, out)


class Applied(Composite):
    """A TT operator, given as a train with modes of size out·in, times a term."""

    def __init__(self, operator: Train, output_shape: Sequence[int], inner: Term) -> None:
        super().__init__(operator.ranks, output_shape, operator.exponent, inner)
        self.operator = operator

    def operator_core(self, k: int) -> Array:
        core: Array = self.operator.cores[k]
        return core.reshape(len(core), self.sizes[k], self.inner.sizes[k], -1)

    def finish(self, k: int, half: Array, out: Array, backward: bool) -> None:
        _mix(self.operator_core(k).transpose((1, 0, 3, 2) if backward else (1, 3, 0, 2)), half, out)

    def begin_close(self, k: int, group: slice, opened: Array, half: Array) -> None:
        weights = self.operator_core(k)[group].transpose(0, 2, 3, 1)
        _mix(weights, opened.swapaxes(0, 1), half.transpose(2, 0, 1, 3))

    def close_group(self, k: int) -> int:
        # One index of a sparse operator reads only a few blocks, and its result stays in cache.
        few = self.inner.sizes[k] <= FEW_OUTPUTS and self.inner.ranks[k] >= SHORTEST_RUN
        return 1 if few and is_sparse(self.operator.cores[k]) else self.outer_ranks[k]

    def mapped(self, function: Entrywise, dtype: DType) -> Term:
        operator = self.operator.mapped(function, dtype)
        return Applied(operator, self.sizes, self.inner.mapped(function, dtype))

    def mirrored(self) -> Term:
        return Applied(self.operator.mirrored(), self.sizes[::-1], self.inner.mirrored())

    def outer_flops(self) -> Array:
        # A typical core stands for all: counting the zeros of each would take too long.
        middle = self.operator.cores[len(self.sizes) // 2]
        density = 3 * np.count_nonzero(middle) / middle.size if is_sparse(middle) else 1.0
        return super().outer_flops() * self.inner.sizes * density

    def smallest(self, k: int) -> float:
        return min(self.operator.smallest(k), self.inner.smallest(k))

    def formed(self, dtype: DType) -> Sequence[Array] | None:
        return _formed_product(self.operator, self.inner, False, dtype)
