"""A train, or a product of trains and operators, seen one mode at a time and never formed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._base.types import Array, DType
from .._kernels.products import batched_matmul, matmul, times_lower
from .._kernels.scale import smallest
from .sketches import Core

# From this rank on, the halved flops of trmm beat gemm's higher rate.
TRIANGULAR_RANK = 96


def _matrix_flops(ranks: list[int]) -> Array:
    return np.multiply(ranks[:-1], ranks[1:], dtype=float) * 2


class Term:
    """The tensor is 2**exponent times the train that `push` describes.

    In a product, the bond index is (outer factor, inner factor) in C order.
    """

    ranks: list[int]
    sizes: Sequence[int]  # of the part of each mode that this process holds
    exponent: int

    def push(self, k: int, block: Array, out: Array, alpha: float, backward: bool) -> None:
        """out[c, i, :] = alpha · block[c, :] · slice i of core k, transposed if `backward`.

        `out` is (c, n, rank) and may be a range of the last axis of a larger array.
        """
        raise NotImplementedError

    def flops(self) -> Array:
        """For each mode, the cost of `push` for one row of `block` and one slice."""
        raise NotImplementedError

    def smallest(self, k: int) -> float:
        """The smallest nonzero magnitude in the stored cores of mode k."""
        raise NotImplementedError

    def pushed(self, k: int, block: Array, backward: bool, alpha: float = 1.0) -> Array:
        out = np.empty((len(block), self.sizes[k], self.ranks[k + (not backward)]), block.dtype)
        self.push(k, block, out, alpha, backward)
        return out

    def contract(self, k: int, right: Array, sketch: Core) -> Array:
        """The partial contraction at bond k from the one at bond k + 1."""
        return sketch.close(self.pushed(k, np.ascontiguousarray(right.T), True))

    def times_right(self, k: int, right: Array, out: Array, triangular: bool) -> None:
        """out (r, n, c) = core k · right, where `right` may be known to be lower triangular."""
        out[...] = self.pushed(k, np.ascontiguousarray(right.T), True).transpose(2, 1, 0)

    def core(self, k: int, dtype: DType) -> Array:
        """Core k, formed. It may be the input's own array."""
        return self.pushed(k, np.eye(self.ranks[k], dtype=dtype), False)

    def push_slices(self, k: int, block: Array, out: Array, alpha: float, backward: bool) -> None:
        """out[c, i, :, j] = alpha · block[c, :, i, j] · slice i: each slice has its own input."""
        count, rank, size, rest = block.shape
        for i in range(size):
            rows = block[:, :, i].swapaxes(1, 2).reshape(count * rest, rank)
            piece = self.pushed(k, rows, backward, alpha)[:, i]
            out[:, i] = piece.reshape(count, rest, -1).swapaxes(1, 2)


def push_core(core: Array, block: Array, out: Array, alpha: float, backward: bool) -> None:
    """`Term.push` for a stored core: one product where the layouts allow, else a batch."""
    count, size, rank = out.shape
    slices = core.transpose((1, 2, 0) if backward else (1, 0, 2))
    if out.flags.c_contiguous and (rank == 1 or not backward):
        flat = slices.swapaxes(0, 1).reshape(block.shape[1], size * rank)
        matmul(block, flat, out.reshape(count, size * rank), alpha)
    elif count < size and len(core) == 1 and not backward:
        np.multiply(alpha * block[:, :, None], core, out=out)
    else:
        batched_matmul(block[None, None], slices[None], out.swapaxes(0, 1)[None], alpha)


class Train(Term):
    def __init__(self, cores: Sequence[Array], stored: Sequence[Array], exponent: int) -> None:
        self.cores, self.exponent = cores, exponent
        self.ranks = [1, *[core.shape[2] for core in stored]]
        self.sizes = [core.shape[1] for core in stored]

    def core(self, k: int, dtype: DType) -> Array:
        return self.cores[k].astype(dtype, copy=False)

    def push(self, k: int, block: Array, out: Array, alpha: float, backward: bool) -> None:
        push_core(self.core(k, block.dtype), block, out, alpha, backward)

    def contract(self, k: int, right: Array, sketch: Core) -> Array:
        return sketch.contract(self.core(k, right.dtype), right)

    def times_right(self, k: int, right: Array, out: Array, triangular: bool) -> None:
        rows = out.shape[0] * out.shape[1]
        flat = self.core(k, right.dtype).reshape(rows, len(right))
        multiply = times_lower if triangular and len(right) >= TRIANGULAR_RANK else matmul
        multiply(flat, right, out.reshape(rows, right.shape[1]))

    def push_slices(self, k: int, block: Array, out: Array, alpha: float, backward: bool) -> None:
        slices = self.core(k, block.dtype).transpose((1, 0, 2) if backward else (1, 2, 0))
        batched_matmul(slices[:, None], block.transpose(2, 0, 1, 3), out.swapaxes(0, 1), alpha)

    def flops(self) -> Array:
        return _matrix_flops(self.ranks)

    def smallest(self, k: int) -> float:
        return smallest(self.cores[k])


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
        count, outer, rank = len(block), self.outer_ranks[near], self.inner.ranks[far]
        rows = block.reshape(count * outer, self.inner.ranks[near])
        half = self.inner.pushed(k, rows, backward, alpha)
        self.finish(
            k,
            half.reshape(count, outer, self.inner.sizes[k], rank),
            out.reshape(count, self.sizes[k], self.outer_ranks[far], rank),
            backward,
        )

    def finish(self, k: int, half: Array, out: Array, backward: bool) -> None:
        """Apply the outer factor: (c, R, n, r) to (c, n', R', r)."""
        raise NotImplementedError

    def outer_flops(self) -> Array:
        """The cost of `finish` per row of the block, output slice and inner rank index."""
        return _matrix_flops(self.outer_ranks)

    def flops(self) -> Array:
        inner = self.inner.flops() * self.outer_ranks[:-1]
        return inner + self.outer_flops() * self.inner.ranks[1:]


class Hadamard(Composite):
    def __init__(self, outer: Term, inner: Term) -> None:
        super().__init__(outer.ranks, outer.sizes, outer.exponent, inner)
        self.outer = outer

    def finish(self, k: int, half: Array, out: Array, backward: bool) -> None:
        self.outer.push_slices(k, half, out, 1.0, backward)

    def smallest(self, k: int) -> float:
        return min(self.outer.smallest(k), self.inner.smallest(k))


def hadamard(first: Term, second: Term) -> Term:
    """The entrywise product, with plain trains outermost: only they have cheap slices."""
    if isinstance(first, Train):
        return Hadamard(first, second)
    if isinstance(second, Train):
        return Hadamard(second, first)
    for product, other in ((first, second), (second, first)):
        if isinstance(product, Hadamard) and isinstance(product.outer, Train):
            return Hadamard(product.outer, hadamard(product.inner, other))
    return Hadamard(first, second)


class Applied(Composite):
    """A TT operator, given as a train with modes of size out·in, times a term."""

    def __init__(self, operator: Train, output_shape: Sequence[int], inner: Term) -> None:
        super().__init__(operator.ranks, output_shape, operator.exponent, inner)
        self.operator = operator

    def finish(self, k: int, half: Array, out: Array, backward: bool) -> None:
        count, near, inputs, rank = half.shape
        _, outputs, far, _ = out.shape
        core = self.operator.core(k, half.dtype)
        core = core.reshape(len(core), outputs, inputs, -1)
        matrix = core.transpose((1, 0, 3, 2) if backward else (1, 3, 0, 2))
        if out.flags.c_contiguous:
            out = out.reshape(count, 1, outputs * far, rank)
        matrix = np.ascontiguousarray(matrix).reshape(1, *out.shape[1:3], near * inputs)
        batched_matmul(matrix, half.reshape(count, 1, near * inputs, rank), out)

    def outer_flops(self) -> Array:
        return super().outer_flops() * self.inner.sizes

    def smallest(self, k: int) -> float:
        return min(self.operator.smallest(k), self.inner.smallest(k))
