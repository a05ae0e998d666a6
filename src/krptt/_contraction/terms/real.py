"""The real part of a complex term, as a real term of twice the rank."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._base.types import Array, DType
from .term import Entrywise, Term, squares


def _complex(real: Array) -> Array:
    """Pairs along the last axis as complex numbers; single entries as they are."""
    dtype = np.promote_types(real.dtype, np.complex64)
    return real.astype(dtype) if real.shape[-1] == 1 else np.ascontiguousarray(real).view(dtype)


class RealPart(Term):
    """Re(weight · inner). A bond holds the real and the imaginary part of each inner index.

    From the left these are the parts of the inner term's row z. From the right they are those
    of the conjugate of its column v, so that their plain product is Re(z v). A mirror image
    swaps the two sides, so that it has the same bonds.
    """

    def __init__(self, inner: Term, weight: complex, is_mirrored: bool = False) -> None:
        self.inner, self.weight, self.is_mirrored = inner, weight, is_mirrored
        self.weighted = len(inner.sizes) - 1 if is_mirrored else 0  # the mode
        self.ranks = [1, *(2 * rank for rank in inner.ranks[1:-1]), 1]
        self.sizes, self.exponent = inner.sizes, inner.exponent

    def push(self, k: int, block: Array, out: Array, alpha: float, backward: bool) -> None:
        if block.dtype.kind == "c":
            parts = self.pushed(k, np.concatenate([block.real, block.imag]), backward, alpha)
            out.real, out.imag = np.split(parts, 2)
            return
        conjugates = backward != self.is_mirrored
        values = _complex(block).conj() if conjugates else _complex(block)
        values = self.inner.pushed(k, values, backward, alpha)
        if k == self.weighted:
            values *= self.weight
        values = values.conj() if conjugates else values
        out[...] = values.real if out.shape[2] == 1 else values.view(block.dtype)

    def sum_slices(self, k: int, per_slice: Array, out: Array, lower: bool = False) -> None:
        real = per_slice.real if per_slice.dtype.kind != "c" else np.ascontiguousarray(per_slice)
        real = real.view(out.real.dtype)
        values = _complex(real.T).T
        values = np.ascontiguousarray(values if self.is_mirrored else values.conj())
        closed = np.empty((self.inner.ranks[k], real.shape[2]), values.dtype)
        self.inner.sum_slices(k, values, closed)
        if k == self.weighted:
            closed *= self.weight
        closed = closed if self.is_mirrored else closed.conj()
        parts = np.stack([closed.real, closed.imag], 1) if k else closed.real
        out[...] = np.ascontiguousarray(parts).reshape(len(out), -1).view(out.dtype)

    def mapped(self, function: Entrywise, dtype: DType) -> Term:
        if function is np.ndarray.conj:
            return self
        if function is squares:  # the two parts have no square of their own in the inner term
            return self.stored(dtype).mapped(function, dtype)
        inner = self.inner.mapped(function, np.promote_types(dtype, "F"))
        return RealPart(inner, self.weight, self.is_mirrored)

    def mirrored(self) -> Term:
        return RealPart(self.inner.mirrored(), self.weight, not self.is_mirrored)

    def flops(self) -> Array:
        return 4 * self.inner.flops()

    def stored_size(self, shape: Sequence[int]) -> int:
        return 2 * self.inner.stored_size(shape)

    def smallest(self, k: int) -> float:
        return self.inner.smallest(k)
