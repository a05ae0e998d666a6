"""An operator on a window of dense cores."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from ..._base.memory import require_memory
from ..._base.types import Array
from ..._contraction.cores.canonical import times_left, times_right
from ..._kernels.native import eigh, inner, largest, matmul, operator_product
from ..._linalg import environment_times_core
from .._shared.local import LocalOperator
from .._shared.modes import ModeOperator


def _eigenbasis(environment: Array, weights: Array) -> tuple[Array, Array]:
    """The eigenvectors of a combination's Hermitian part, and the environment in their basis."""
    mixed = (environment * weights[:, None]).sum(axis=1)
    found = eigh(mixed + mixed.T.conj())
    vectors = np.eye(len(mixed), dtype=mixed.dtype) if found is None else found[1]
    rotated = inner(vectors, times_right(environment, vectors).reshape(len(vectors), -1))
    return vectors, np.ascontiguousarray(rotated).reshape(environment.shape)


def _diagonals(environment: Array) -> Array:
    return np.ascontiguousarray(environment.diagonal(0, 0, 2))


class DenseLocalOperator(LocalOperator):
    """Σ left[a] ⊗ modes[a, b] ⊗ right[b]. The environments have the axes (bra, rank, ket)."""

    def __init__(
        self, left: Array, modes: list[ModeOperator], ending: Array, is_current: Callable[[], bool]
    ) -> None:
        """`ending` is the right environment as products want it: (rank, ket, bra) in C order."""
        self._left, self._modes, self._ending = left, modes, ending
        self._matrices = [mode.matrix for mode in modes if mode.matrix is not None]
        self._sizes = [mode.size for mode in modes]
        size = math.prod(self._sizes)
        shape = len(left) * size * ending.shape[2], left.shape[2] * size * ending.shape[1]
        super().__init__(left.dtype, shape, is_current)

    @property
    def _right(self) -> Array:
        return self._ending.transpose(2, 0, 1)

    def _like(self, left: Array, modes: list[ModeOperator], right: Array) -> DenseLocalOperator:
        self._require_current()
        ending = np.ascontiguousarray(right.transpose(1, 2, 0))
        return DenseLocalOperator(left, modes, ending, self._is_current)

    def _product(self, vector: Array) -> Array:
        if len(self._matrices) == len(self._modes):
            return operator_product(self._left, vector, self._matrices, self._sizes, self._ending)
        block = environment_times_core(self._left, vector.reshape(self._left.shape[2], 1, -1))
        for mode in self._modes:
            block = mode.apply(block.reshape(len(block), mode.ranks[0], mode.size, -1))
            block = block.reshape(-1, *block.shape[2:])
        ending = self._ending.reshape(-1, self._ending.shape[2])
        return matmul(block.reshape(len(block), -1), ending).reshape(-1)

    def _adjoint(self) -> DenseLocalOperator:
        left, right = (side.T.conj().copy() for side in (self._left, self._right))
        return self._like(left, [mode.adjoint() for mode in self._modes], right)

    def astype(self, dtype: DTypeLike) -> DenseLocalOperator:
        target = self._checked_dtype(dtype, largest(self._right))
        modes = [mode.astype(target) for mode in self._modes]
        with np.errstate(under="ignore"):
            return self._like(self._left.astype(target), modes, self._right.astype(target))

    def _shifted(self, shift: complex) -> DenseLocalOperator:
        left, right = (
            np.concatenate([side, (weight * np.eye(len(side))).astype(self.dtype)[:, None]], axis=1)
            for side, weight in ((self._left, 1), (self._right, -shift))
        )
        return self._like(left, [mode.beside_identity() for mode in self._modes], right)

    def to_dense(self) -> Array:
        self._require_current()
        require_memory(3 * math.prod(self.shape) * self.dtype.itemsize, "to_dense()", "use matvec")
        whole = self._left.transpose(2, 0, 1)  # (columns, rows, rank): LAPACK's order
        last = self._right.transpose(1, 0, 2)[..., None]
        for core in (*(mode.to_dense() for mode in self._modes), last):
            (columns, rows, rank), (_, height, width, after) = whole.shape, core.shape
            product = matmul(whole.reshape(-1, rank), core.reshape(rank, -1))
            whole = product.reshape(columns, rows, height, width, after).transpose(0, 3, 1, 2, 4)
            whole = whole.reshape(columns * width, rows * height, after)
        return whole[:, :, 0].T

    def _iterated(self, residual: Array, tolerance: float, steps: int) -> tuple[Array, float]:
        """On one mode, it preconditions by block Jacobi in the eigenbases of partial traces."""
        if len(self._modes) != 1:
            return super()._iterated(residual, tolerance, steps)
        (mode,), shape = self._modes, (len(self._left), -1, len(self._right))
        on_left, on_right = (side.trace(0, 0, 2) for side in (self._left, self._right))
        first, left = _eigenbasis(self._left, (mode.traces * on_right).sum(axis=1))
        last, right = _eigenbasis(self._right, (mode.traces.T * on_left).sum(axis=1))
        solver = mode.block_solver(_diagonals(left), _diagonals(right))
        rotated = times_right(times_left(first.T.conj(), residual.reshape(shape)), last.conj())
        correction, reached = self._like(left, [mode], right)._by_gmres(
            rotated.ravel(), tolerance, steps, lambda vector: solver(vector.reshape(shape)).ravel()
        )
        return times_right(times_left(first, correction.reshape(shape)), last.T).ravel(), reached
