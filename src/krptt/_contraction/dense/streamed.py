"""TT-SVD of an array that would be dear to copy: one in a file, or one of a narrow dtype."""

from __future__ import annotations

import math
import mmap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..._base import validate
from ..._base.types import Array, DType
from ..._kernels.native import (
    householder_r,
    inner,
    largest,
    matmul,
    multiply_by_power,
    normalize,
    side_by_side,
    sum_squares,
)
from .row_space import by_row_space
from .sliced import Sliced
from .tt_svd import Cuts, Decomposition, decompose, split_modes

# An array is read in about this many pieces. It is held once a tenth or so of it is left.
PIECES = 64


def checked_source(a: Any) -> tuple[Array | Sliced, DType]:
    """A user's data, none of it read or converted yet, and the dtype to convert it to."""
    sliced = Sliced.of(a)
    return (sliced, sliced.dtype) if sliced else validate.numeric_array(a, "a")


def _is_dear_to_copy(a: Array | Sliced, dtype: DType) -> bool:
    if isinstance(a, Sliced) or a.itemsize < dtype.itemsize:
        return True
    owner: object = a
    while isinstance(owner, np.ndarray) or hasattr(owner, "__array_interface__"):
        owner = getattr(owner, "base", None)
    return isinstance(owner, mmap.mmap)


def _column_blocks(
    a: Array | Sliced, rows: int, dtype: DType, exponent: int = 0
) -> Iterator[Array]:
    """The unfolding with so many rows, over 2**exponent, from left to right."""
    first = next(k for k in range(a.ndim + 1) if math.prod(a.shape[:k]) == rows)
    width, axis = max(1, a.size // PIECES // rows), first
    while math.prod(a.shape[axis + 1 :]) > width:
        axis += 1
    step = width // math.prod(a.shape[axis + 1 :])
    for index in np.ndindex(a.shape[first:axis]):
        for start in range(0, a.shape[axis], step):
            piece = a[(*[slice(None)] * first, *index, slice(start, start + step))]
            block = np.array(piece, dtype, order="C").reshape(rows, -1)
            multiply_by_power(block, -exponent)
            yield block


def _require_finite(values: Array) -> None:
    if largest(values) == math.inf:
        raise ValueError("a contains NaN or infinity")


def _in_pieces(
    a: Array | Sliced, shape: Sequence[int], dtype: DType, rtol: float, atol: float, caps: list[int]
) -> Decomposition:
    """Each early bond reads the array once, and finds its basis from the R factor of the pieces."""
    norms = []
    for block in _column_blocks(a, 1, dtype):
        _require_finite(block)
        norms.append((normalize(block), math.sqrt(sum_squares(block))))
    exponent = max((shift for shift, norm in norms if norm), default=0)
    norm = math.hypot(*(math.ldexp(norm, shift - exponent) for shift, norm in norms))
    cuts = Cuts(norm, exponent, dtype, shape, rtol, atol, caps)
    cores, left = list[Array](), np.ones((1, 1), dtype)  # their product

    def projected(size: int) -> Iterator[Array]:
        for block in _column_blocks(a, len(left) * size, dtype, exponent):
            yield inner(left, block.reshape(len(left), -1)).reshape(left.shape[1] * size, -1)

    for size in shape[:-1]:
        rows, columns = left.shape[1] * size, a.size // len(left) // size
        if rows >= columns or rows * columns <= 6 * a.size // PIECES:
            break
        factor = np.empty((rows, 0), dtype)
        for block in projected(size):
            factor = householder_r(side_by_side([factor, block]).T).T
        basis = cuts.basis(factor)
        cores.append(basis.reshape(left.shape[1], size, -1))
        left = matmul(left, cores[-1].reshape(left.shape[1], -1)).reshape(-1, basis.shape[1])
    rest, start = np.empty((left.shape[1], a.size // len(left)), dtype), 0
    for block in projected(1):
        rest[:, start : start + block.shape[1]], start = block, start + block.shape[1]
    return split_modes(rest, cores, cuts)


def _mirrored(found: Decomposition) -> Decomposition:
    return found._replace(
        cores=[core.T for core in found.cores[::-1]], bond_errors=found.bond_errors[::-1]
    )


def decompose_array(
    a: Array | Sliced, shape: Sequence[int], dtype: DType, rtol: float, atol: float, caps: list[int]
) -> Decomposition:
    """`decompose` of a user's array, each of whose modes is a run of its axes."""
    is_large, has_modes = a.size >= PIECES**3, a.shape == tuple(shape)
    if is_large and _is_dear_to_copy(a, dtype):
        if shape[0] ** 2 <= a.size or not has_modes:
            return _in_pieces(a, shape, dtype, rtol, atol, caps)
        # From the short end.
        return _mirrored(_in_pieces(a.T, shape[::-1], dtype, rtol, atol, caps[::-1]))
    whole = a[()]
    if is_large and has_modes and whole.flags.f_contiguous:
        if found := by_row_space(whole.T, dtype, rtol, atol, caps[::-1]):
            return _mirrored(found)
    elif is_large:
        whole = np.ascontiguousarray(whole)
        if found := by_row_space(whole.reshape(shape), dtype, rtol, atol, caps):
            return found
    is_own = whole.flags.owndata and whole is not a and whole.dtype == dtype
    values = whole if is_own and whole.flags.c_contiguous else np.array(whole, dtype, order="C")
    _require_finite(values)
    return decompose(values, shape, rtol, atol, caps)
