"""A train seen one mode at a time: what every term offers, and the stored train."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..._base.ranks import parameter_count
from ..._base.types import Array, DType
from ..._kernels.native import extents, matmul, smallest
from ..cores.canonical import push_core
from ..sketches.families import Core

Entrywise: TypeAlias = Callable[[Array], Array]


def squares(core: Array) -> Array:
    with np.errstate(all="ignore"):
        real: Array = np.square(core.real, dtype=float)
        return real + np.square(core.imag, dtype=float) if core.dtype.kind == "c" else real


def matrix_flops(ranks: list[int]) -> Array:
    return np.multiply(ranks[:-1], ranks[1:], dtype=float) * 2


class LazyCores(Sequence[Array]):
    """Makes a core when it is read, and keeps only the last."""

    def __init__(self, count: int, make: Callable[[int], Array]) -> None:
        self.length, self.make = count, make
        self.last: dict[int, Array] = {}

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, k: Any) -> Any:
        if k not in self.last:
            self.last = {k: self.make(range(self.length)[k])}
        return self.last[k]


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

    def sum_slices(self, k: int, per_slice: Array, out: Array, lower: bool = False) -> None:
        """out[a, c] = Σ core[a, i, b] · per_slice[b, i, c].

        With `lower`, what lies above the diagonal that ends in the last corner may be left out.
        """
        raise NotImplementedError

    def mapped(self, function: Entrywise, dtype: DType) -> Term:
        """The term whose cores are `function` of the stored ones, for work in `dtype`."""
        raise NotImplementedError

    def mirrored(self) -> Term:
        """The same tensor with its modes in reverse order: each core is transposed."""
        raise NotImplementedError

    def flops(self) -> Array:
        """For each mode, the cost of `push` for one row of `block` and one slice."""
        raise NotImplementedError

    def stored_size(self, shape: Sequence[int]) -> int:
        """The number of entries in the stored cores, if all factors had modes of `shape`."""
        raise NotImplementedError

    def smallest(self, k: int) -> float:
        """The smallest nonzero magnitude in the stored cores of mode k."""
        raise NotImplementedError

    def operand(self) -> Train | None:
        """The stored train of this shape that the term is made from, if there is one."""
        return None

    def formed(self, dtype: DType) -> Sequence[Array] | None:
        """All cores of a small term, in C order; None if forming them could underflow."""
        if min(map(self.smallest, range(len(self.sizes)))) < math.sqrt(np.finfo(dtype).tiny):
            return None
        return [self.core(k, dtype) for k in range(len(self.sizes))]

    def pushed(self, k: int, block: Array, backward: bool, alpha: float = 1.0) -> Array:
        out = np.empty((len(block), self.sizes[k], self.ranks[k + (not backward)]), block.dtype)
        self.push(k, block, out, alpha, backward)
        return out

    def contract(self, k: int, right: Array, sketch: Core) -> Array:
        """The partial contraction at bond k from the one at bond k + 1."""
        return sketch.sum_slices(self.pushed(k, right.T, True))

    def core(self, k: int, dtype: DType) -> Array:
        """Core k, formed. It may be the input's own array."""
        return self.pushed(k, np.eye(self.ranks[k], dtype=dtype), False)

    def stored(self, dtype: DType) -> Train:
        """The term as a train whose cores are formed one at a time."""
        cores = LazyCores(len(self.sizes), lambda k: self.core(k, dtype))
        return Train(cores, self.ranks, self.sizes, self.exponent)


def largest_operand(terms: Iterable[Term]) -> Train | None:
    operands = filter(None, (term.operand() for term in terms))
    return max(operands, key=lambda train: sum(train.ranks), default=None)


def sum_core_slices(core: Array, per_slice: Array, out: Array, beta: float = 0.0) -> None:
    """`Term.sum_slices` for a stored core. It is the core that is copied if the layouts differ."""
    rank, size, count = per_slice.shape
    if per_slice.strides[1] > per_slice.strides[0]:
        per_slice = per_slice.swapaxes(0, 1)
    else:
        core = core.swapaxes(1, 2)
    flat = core.reshape(len(core), rank * size)
    matmul(flat, per_slice.reshape(rank * size, count), out, 1.0, beta)


class Train(Term):
    def __init__(
        self, cores: Sequence[Array], ranks: list[int], sizes: Sequence[int], exponent: int
    ) -> None:
        self.cores, self.ranks, self.sizes, self.exponent = cores, ranks, sizes, exponent

    @staticmethod
    def of(cores: Sequence[Array]) -> Train:
        return Train(cores, *extents(cores), 0)

    def core(self, k: int, dtype: DType) -> Array:
        return self.cores[k].astype(dtype, copy=False)

    def push(self, k: int, block: Array, out: Array, alpha: float, backward: bool) -> None:
        core = self.core(k, block.dtype)
        push_core(block, core.T if backward else core, out, alpha)

    def sum_slices(self, k: int, per_slice: Array, out: Array, lower: bool = False) -> None:
        sum_core_slices(self.core(k, out.dtype), per_slice, out)

    def contract(self, k: int, right: Array, sketch: Core) -> Array:
        return sketch.contract(self.core(k, right.dtype), right)

    def mapped(self, function: Entrywise, dtype: DType) -> Train:
        cores = LazyCores(len(self.cores), lambda k: function(self.cores[k]))
        return Train(cores, self.ranks, self.sizes, self.exponent)

    def mirrored(self) -> Train:
        last = len(self.cores) - 1
        cores = LazyCores(len(self.cores), lambda k: self.cores[last - k].T)
        return Train(cores, self.ranks[::-1], self.sizes[::-1], self.exponent)

    def flops(self) -> Array:
        return matrix_flops(self.ranks)

    def stored_size(self, shape: Sequence[int]) -> int:
        return parameter_count(self.ranks, shape)

    def smallest(self, k: int) -> float:
        return smallest(self.cores[k])

    def operand(self) -> Train:
        return self

    def formed(self, dtype: DType) -> Sequence[Array]:
        if isinstance(self.cores, tuple | list) and self.cores[0].dtype == dtype:
            return self.cores
        return [np.ascontiguousarray(self.cores[k], dtype) for k in range(len(self.cores))]

    def stored(self, dtype: DType) -> Train:
        return self
