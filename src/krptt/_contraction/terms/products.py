"""Products of trains and operators as terms. Their cores are seldom formed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..._base.hardware import CACHE_BYTES, LANES
from ..._base.ranks import parameter_count
from ..._base.types import Array, DType
from ..._kernels import native
from ..._kernels.native import along_mode, apply_sparse, batched_matmul, is_sparse, product_cores
from .term import Entrywise, Term, Train, largest_operand, matrix_flops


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
            partial = self.inner.pushed(k, rows, backward, alpha)
            self.finish(
                k, partial.reshape(len(rows) // outer, outer, size, rank), split[chunk], backward
            )

    def chunk_rows(self, row_bytes: int) -> int:
        """The rows to push at a time, so that what the inner term gives stays in cache."""
        return _rows_in_cache(row_bytes)

    def finish(self, k: int, partial: Array, out: Array, backward: bool) -> None:
        """Apply the outer factor: (c, R, n, r) to (c, n', R', r)."""
        raise NotImplementedError

    def sum_slices(self, k: int, per_slice: Array, out: Array, lower: bool = False) -> None:
        rank, count = self.inner.ranks[k + 1], per_slice.shape[2]
        split = per_slice.reshape(self.outer_ranks[k + 1], rank, self.sizes[k], count)
        size, height = self.inner.sizes[k], self.inner.ranks[k]

        partial = np.empty((self.outer_ranks[k], size, rank, count), out.dtype)
        self.sum_outer_slices(k, split, partial)
        for a, part in enumerate(partial.swapaxes(1, 2)):
            rows = slice(a * height, (a + 1) * height)
            columns = slice(count - len(out) + rows.stop if lower else count)
            self.inner.sum_slices(k, part[:, :, columns], out[rows, columns], lower)

    def sum_outer_slices(self, k: int, per_slice: Array, partial: Array) -> None:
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


def _rows_in_cache(row_bytes: int) -> int:
    return max(LANES, CACHE_BYTES * native.thread_count() // max(row_bytes, 1))


def _formed_product(
    outer: Term, inner: Term, entrywise: bool, dtype: DType
) -> Sequence[Array] | None:
    first, second = outer.formed(dtype), inner.formed(dtype)
    return first and second and product_cores(first, second, entrywise)


class Hadamard(Composite):
    def __init__(self, outer: Term, inner: Term) -> None:
        super().__init__(outer.ranks, outer.sizes, outer.exponent, inner)
        self.outer = outer

    def finish(self, k: int, partial: Array, out: Array, backward: bool) -> None:
        slices = self.outer.core(k, partial.dtype).transpose((1, 0, 2) if backward else (1, 2, 0))
        batched_matmul(slices[None], partial.swapaxes(1, 2), out)

    def sum_outer_slices(self, k: int, per_slice: Array, partial: Array) -> None:
        slices = self.outer.core(k, partial.dtype).swapaxes(0, 1)
        batched_matmul(
            slices[:, None], per_slice.transpose(2, 1, 0, 3), partial.transpose(1, 2, 0, 3)
        )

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

    def finish(self, k: int, partial: Array, out: Array, backward: bool) -> None:
        count, rank, size, rest = partial.shape
        for i in range(size):
            rows = partial[:, :, i].swapaxes(1, 2).reshape(count * rest, rank)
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


def _apply_core(weights: Array, source: Array, out: Array) -> None:
    """out[c, p, q, :] = Σ weights[p, q, s, t] · source[c, s, t, :]."""
    count, first, second, run = out.shape
    if weights.dtype.kind != "c":  # real and imaginary parts as columns: half the flops
        source, out = source.view(source.real.dtype), out.view(out.real.dtype)
    matrix = np.ascontiguousarray(weights, out.dtype).reshape(first * second, -1)
    # Over shorter runs, skipping the zeros costs more calls than it saves flops.
    if run >= 2 * LANES and is_sparse(matrix):
        apply_sparse(matrix, source, out)
        return
    if out.strides[1] == second * out.strides[2]:
        out = out.reshape(count, 1, first * second, -1)
    stacked = matrix.reshape(1, *out.shape[1:3], -1)
    # Joining the axes s and t may copy. A copy of all rows would need fresh pages at every mode.
    for chunk in blocks_of(count, _rows_in_cache(source[:1].nbytes + out[:1].nbytes)):
        rows = source[chunk]
        batched_matmul(stacked, rows.reshape(len(rows), 1, matrix.shape[1], -1), out[chunk])


class Applied(Composite):
    """A TT operator, given as a train with modes of size out·in, times a term."""

    def __init__(self, operator: Train, output_shape: Sequence[int], inner: Term) -> None:
        super().__init__(operator.ranks, output_shape, operator.exponent, inner)
        self.operator = operator

    def operator_core(self, k: int) -> Array:
        core: Array = self.operator.cores[k]
        return core.reshape(len(core), self.sizes[k], self.inner.sizes[k], -1)

    def finish(self, k: int, partial: Array, out: Array, backward: bool) -> None:
        _apply_core(
            self.operator_core(k).transpose((1, 0, 3, 2) if backward else (1, 3, 0, 2)),
            partial,
            out,
        )

    def sum_outer_slices(self, k: int, per_slice: Array, partial: Array) -> None:
        weights = self.operator_core(k).transpose(0, 2, 3, 1)
        _apply_core(weights, per_slice.swapaxes(0, 1), partial.transpose(2, 0, 1, 3))

    def mapped(self, function: Entrywise, dtype: DType) -> Term:
        operator = self.operator.mapped(function, dtype)
        return applied(operator, self.sizes, self.inner.mapped(function, dtype))

    def mirrored(self) -> Term:
        return applied(self.operator.mirrored(), self.sizes[::-1], self.inner.mirrored())

    def outer_flops(self) -> Array:
        # A typical core stands for all: counting the zeros of each would take too long.
        middle = self.operator.cores[len(self.sizes) // 2]
        density = 3 * np.count_nonzero(middle) / middle.size if is_sparse(middle) else 1.0
        return super().outer_flops() * self.inner.sizes * density

    def smallest(self, k: int) -> float:
        return min(self.operator.smallest(k), self.inner.smallest(k))

    def formed(self, dtype: DType) -> Sequence[Array] | None:
        return _formed_product(self.operator, self.inner, False, dtype)


class AppliedToProductState(Applied):
    """On a train of rank 1, a core of the product is smaller than the operator's, so it is formed.

    Pushing through the two factors in turn would read the operator's core once for every row.
    """

    def core(self, k: int, dtype: DType) -> Array:
        operator = self.operator_core(k).astype(dtype, copy=False)
        rank, size, *rest = operator.shape
        vector = self.inner.core(k, dtype).reshape(1, -1)
        return along_mode(vector, operator.reshape(rank * size, *rest)).reshape(rank, size, -1)

    def push(self, k: int, block: Array, out: Array, alpha: float, backward: bool) -> None:
        self.stored(block.dtype).push(k, block, out, alpha, backward)

    def sum_slices(self, k: int, per_slice: Array, out: Array, lower: bool = False) -> None:
        self.stored(out.dtype).sum_slices(k, per_slice, out, lower)

    def flops(self) -> Array:
        return matrix_flops(self.ranks)


def applied(operator: Train, output_shape: Sequence[int], inner: Term) -> Term:
    is_product_state = isinstance(inner, Train) and max(inner.ranks) == 1
    return (AppliedToProductState if is_product_state else Applied)(operator, output_shape, inner)
