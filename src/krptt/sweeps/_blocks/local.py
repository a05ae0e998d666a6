"""An operator on the blocks of a window."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..._base.hardware import CACHE_BYTES
from ..._base.memory import require_memory
from ..._base.types import Array, Blocks, Bond, DType
from ..._contraction.blocks import matrix
from ..._contraction.blocks.core import BlockCore, rank_of, spans
from ..._contraction.blocks.operator import BlockMode
from ..._contraction.terms.products import blocks_of
from ..._kernels.native import Layout, multiply_blocks, push_blocks
from .._shared.local import LocalOperator


def _columns(bond: Bond, shifts: list[int], group: Any) -> Callable[[int], Array]:
    """For a sector, which columns of the dense environment its block holds."""
    ordered, numbers = sorted(bond), dict[int, int]()
    labels = [[numbers.setdefault(group[q + s], len(numbers)) for q in ordered] for s in shifts]
    each = np.repeat(labels, [bond[q] for q in ordered], axis=1)
    return lambda charge: each == numbers.get(charge, -1)


def _dense(blocks: Blocks, bond: Bond, shifts: list[int], group: Any, dtype: DType) -> Array:
    """With the axes (bra, channel, ket)."""
    dense, columns = (
        np.zeros((rank_of(bond), len(shifts), rank_of(bond)), dtype),
        _columns(bond, shifts, group),
    )
    for q, rows in spans(bond).items():
        if q in blocks:
            dense[rows][:, columns(q)] = blocks[q]
    return dense


def _blocks(dense: Array, bond: Bond, shifts: list[int], group: Any) -> Blocks:
    columns = _columns(bond, shifts, group)
    found = {q: dense[rows][:, columns(q)] for q, rows in spans(bond).items()}
    return {q: np.ascontiguousarray(block) for q, block in found.items() if block.size}


def _on_grid(matrices: Array, at: Array) -> Array:
    """The rows and columns `at` of each. The axis of the matrices goes from middle to last."""
    return np.ascontiguousarray(matrices.swapaxes(1, 2))[at[:, None], at]


class BlockLocalOperator(LocalOperator):
    """`left`, one mode and `right`, less a shift. The blocks of `right` have the bra in columns."""

    def __init__(
        self,
        ends: tuple[Blocks, Blocks],
        mode: BlockMode,
        layout: Layout,
        dtype: DType,
        is_current: Callable[[], bool],
    ) -> None:
        self._ends, self._mode, self._layout = ends, mode, layout
        self._fusions = mode.fusions(BlockCore(layout, np.empty(0)))
        self._shift = 0.0j
        super().__init__(dtype, (layout.size, layout.size), is_current)

    def _with(self, **changes: Any) -> BlockLocalOperator:
        self._require_current()
        other = copy.copy(self)
        vars(other).update(changes, _factors=())
        return other

    def _product(self, vector: Array) -> Array:
        (left, right), layout, vector = self._ends, self._layout, vector.ravel()
        cores = [(layout, vector)] * len(self._mode.before)
        product = push_blocks(left, layout.rows, *self._fusions, cores, *self._mode[:2], right)
        shift = self._shift if self.dtype.kind == "c" else self._shift.real
        out: Array = -shift * vector if shift else np.zeros_like(vector)
        multiply_blocks(product, right, False, layout.split(out), 1.0, 1.0)
        return out

    def _dense_ends(self) -> tuple[Array, Array]:
        (left, right), layout, mode = self._ends, self._layout, self._mode
        return (
            _dense(left, layout.outer, mode.before, layout.group, self.dtype),
            _dense(matrix.transposed(right), layout.inner, mode.after, layout.group, self.dtype),
        )

    def _adjoint(self) -> LocalOperator:
        layout, (left, right) = self._layout, (end.T.conj() for end in self._dense_ends())
        mode = self._mode.adjoint(layout.group)
        ends = (
            _blocks(left, layout.outer, mode.before, layout.group),
            matrix.transposed(_blocks(right, layout.inner, mode.after, layout.group)),
        )
        fusions = mode.fusions(BlockCore(layout, np.empty(0)))
        return self._with(_ends=ends, _mode=mode, _fusions=fusions, _shift=self._shift.conjugate())

    def astype(self, dtype: DTypeLike) -> LocalOperator:
        target = self._checked_dtype(dtype, matrix.largest(self._ends[1]))
        return self._with(_ends=[matrix.astype(end, target) for end in self._ends], dtype=target)

    def _shifted(self, shift: complex) -> LocalOperator:
        return self._with(_shift=self._shift + complex(shift))

    def to_dense(self) -> Array:
        self._require_current()
        require_memory(4 * math.prod(self.shape) * self.dtype.itemsize, "to_dense()", "use matvec")
        layout, (left, right) = self._layout, self._dense_ends()
        shape = len(left), len(layout.mode), len(right)
        numbers = np.arange(math.prod(shape), dtype=float).reshape(shape)
        places = BlockCore.from_dense(layout, numbers, spans(layout.outer), spans(layout.inner))
        outer, index, inner = np.unravel_index(places.data.astype(int), shape)
        core, shift = self._mode.to_dense(shape[1]), self._shift
        if self.dtype.kind != "c":
            core, shift = core.real, shift.real
        whole = np.diag(np.full(layout.size, -shift))
        pairs = np.argwhere(core.any(axis=(1, 2)))
        # A molecule has thousands of such pairs of channels, so they go in batches.
        for some in blocks_of(len(pairs), 1 + CACHE_BYTES // whole.nbytes // 4):
            a, b = pairs[some].T
            product = _on_grid(left.take(a, axis=1), outer) * _on_grid(right.take(b, axis=1), inner)
            whole += np.einsum(
                "ijp,ijp->ij", product, _on_grid(core[a, :, :, b].swapaxes(0, 1), index)
            )
        return whole.astype(self.dtype)
