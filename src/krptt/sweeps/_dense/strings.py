"""Strings on dense cores."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.types import Array
from ..._contraction.cores.window import Window
from ..._kernels.native import along_mode, inner, matmul, normalize, operator_product
from .._shared.strings import Move, Strings


class DenseStrings(Strings):
    """`_open` has the axes (string, the bra's bond, the ket's bond)."""

    def _normalize(self, environment: Array) -> int:
        return normalize(environment)

    def _start(self) -> Any:
        return np.ones((1, 1, 1), self._dtype)

    def _size(self) -> int:
        return int(self._kets[self._mode].shape[1])

    def _all(self) -> Any:
        return self._open

    def _ending(self, k: int, matrix: Array | None) -> Any:
        ket, right, bra = self._kets[k], self._rights[k][0], self._bras[k]
        rank, ket = len(ket), ket if matrix is None else along_mode(matrix, ket)
        ket = ket if right is None else matmul(ket.reshape(-1, ket.shape[2]), right.T)
        return inner(bra.reshape(len(bra), -1).T, ket.reshape(rank, -1).T)

    def _closed(self, matrix: Array | None, picked: Array) -> Array:
        ending = self._ending(self._mode, matrix).reshape(-1, 1)
        return matmul(picked.reshape(-1, len(ending)), ending).reshape(-1)

    def _extended(self, moves: list[Move]) -> Any:
        ket, bra, parts = self._kets[self._mode], self._bras[self._mode], []
        # The strings stand where an operator's product has the bra, and the bra for the operator.
        adjoint = [bra.reshape(-1, bra.shape[2]).conj().T]
        for matrix, picked in moves:
            core = ket if matrix is None else along_mode(matrix, ket)
            parts.append(operator_product(picked, core, adjoint, [1], None))
        joined = np.concatenate(parts) if len(parts) > 1 else parts[0]
        return joined.reshape(-1, bra.shape[2], ket.shape[2])


def open_strings(bra: Window, ket: Window, exponent: int) -> Strings:
    return DenseStrings(bra, ket, exponent)
