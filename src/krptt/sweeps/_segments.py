"""A range of modes around the window as a train of its own: the bonds at its ends become modes."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.types import Bond, DType
from .._contraction.blocks import matrix
from .._contraction.blocks.core import END, BlockCore, total_of
from .._contraction.blocks.window import BlockWindow
from .._contraction.cores.canonical import times_left, times_right
from .._contraction.cores.window import LEFT, RIGHT, Window
from .._tensors.charged import ChargedTrain
from .._tensors.kronecker import KroneckerOperator
from .._tensors.operator import StoredOperator
from .._tensors.train import TensorTrain
from .._tensors.tt_operator import DiagonalOperator, TTOperator


def with_end_modes(A: StoredOperator, left: int, right: int) -> StoredOperator:
    """With the identity on one more mode at each end."""
    if isinstance(A, DiagonalOperator):
        first, last = (np.ones((1, n, 1), A.dtype) for n in (left, right))
        return DiagonalOperator(TensorTrain([first, *A._values.cores, last]))
    if isinstance(A, TTOperator):
        first, last = (np.eye(n, dtype=A.dtype)[None, :, :, None] for n in (left, right))
        return TTOperator([first, *A.cores, last])
    assert isinstance(A, KroneckerOperator)
    terms = [{k + 1: factor for k, factor in term.items()} for term in A._table]
    return KroneckerOperator(terms, shape=[left, *A.input_shape, right])


def _end_core(group: Any, bond: Bond, dtype: DType) -> BlockCore:
    mode = [charge for charge in sorted(bond) for _ in range(bond[charge])]
    return BlockCore.of(group, END, mode, matrix.identity(bond, dtype))


def segment(window: Window, first: int, last: int) -> TensorTrain:
    """The window is on one of the modes in ``range(first, last)``."""
    left, right = window.sides[LEFT][first:], window.sides[RIGHT][window.ndim - last :][::-1]
    dtype = window.center.dtype
    if not isinstance(window, BlockWindow):
        cores = [*(b.core for b in left), window.center[0], *(b.core.T for b in right)]
        head, tail = np.eye(len(cores[0]), dtype=dtype), np.eye(cores[-1].shape[2], dtype=dtype)
        return TensorTrain([head[None], *cores, tail[:, :, None]])
    sides: Any = left, right
    blocks = [basis.stored for basis in sides[LEFT]] + [BlockCore(window.layout, window.center[0])]
    blocks += [basis.stored.mirrored(window.total) for basis in sides[RIGHT]]
    ends = blocks[0].layout.outer, window.facing(blocks[-1].layout.inner)
    before, after = (_end_core(window.group, bond, dtype) for bond in ends)
    return ChargedTrain([before, *blocks, after.mirrored(window.total)])


def put_back(window: Window, y: TensorTrain, first: int, last: int) -> int:
    """Replace those modes by such a train, in the window's dtype. Returns its exponent."""
    dtype = window.center.dtype
    del window.sides[LEFT][first:], window.sides[RIGHT][window.ndim - last :]
    if not isinstance(window, BlockWindow):
        found, exponent = y._canonical(0)
        head, *cores, tail = (core.astype(dtype, copy=False) for core in found)
        cores[0] = times_left(head[0], cores[0])
        cores[-1] = times_right(cores[-1], tail[:, :, 0])
        window.place(cores)
        return exponent
    whole, exponent = y._window()
    whole.convert(dtype)
    stored: list[Any] = whole.cores()
    before, *blocks, after = stored
    window.total = total_of(stored)
    blocks[0] = blocks[0].times_outer(before.blocks, window.bond(LEFT))
    factor = window.facing(matrix.transposed(after.mirrored(window.total).blocks))
    blocks[-1] = blocks[-1].times_inner(factor, window.facing(window.bond(RIGHT)))
    return exponent + window.orthogonalize(blocks, "the product")
