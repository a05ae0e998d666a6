"""exp(t A) B for an operator B: its entries are a train, and A acts on their row indices."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._api import KroneckerOperator, Operator, TensorTrain, TTOperator, remembered
from ..._api import round as rounded
from ..._base import validate
from ..._base.hardware import DENSE_MODE
from ..._base.types import Array, Caps
from ..._linalg import matmul
from ..shared.problem import check_square


def _cores(A: Operator, shape: tuple[int, ...]) -> Sequence[Array]:
    """Right in every entry, as `round` keeps an operator that has Kronecker terms."""
    if isinstance(A, TTOperator):
        return A.cores
    return rounded(A + 0 * KroneckerOperator([{}], shape=shape)).cores


def _on_rows(A: Operator, sizes: list[tuple[int, int]]) -> TTOperator:
    """A on the modes of `Columns`, for an operator with these numbers of rows and columns."""
    factors = list[Array]()
    for core, (n, m) in zip(_cores(A, tuple(n for n, _ in sizes)), sizes, strict=True):
        eye = np.eye(m, dtype=core.dtype)[None, :, :, None]
        if n * m <= DENSE_MODE:
            factors.append(np.kron(core, eye))
        else:
            factors += core, eye * np.eye(core.shape[3], dtype=core.dtype)[:, None, None]
    return TTOperator(factors)


def _entry_charges(modes: Sequence[Array]) -> list[Array]:
    """For the modes of `Columns`. A row adds its charge, and a column takes its charge away."""
    found = []
    for mode in modes:
        if len(mode) ** 2 <= DENSE_MODE:
            found.append((mode[:, None] - mode).reshape(-1, *mode.shape[1:]))
        else:
            found += mode, -mode
    return found


class Columns:
    """A row and a column index make one mode, or stay two if that would be too long."""

    def __init__(self, A: Operator, B: Operator, max_rank: Caps | None) -> None:
        check_square(A, B.output_shape, "x")
        heights = tuple(n or m for n, m in zip(B.output_shape, A.input_shape, strict=True))
        validate.require_sizes(heights, "x")
        if not isinstance(B, TTOperator):
            B = rounded(KroneckerOperator([{}], shape=heights) @ B)
        self.sizes = list(zip(B.output_shape, B.input_shape, strict=True))
        caps, self.caps = validate.rank_caps(max_rank, B.ndim), [1]
        entries = list[Array]()
        for core, cap in zip(B.cores, caps[1:], strict=True):
            left, n, m, right = core.shape
            if n * m <= DENSE_MODE:
                entries.append(core.reshape(left, n * m, right))
            else:
                pairs = np.eye(m * right, dtype=core.dtype).reshape(-1, m, right)
                entries += core.reshape(left, n, m * right), pairs
                self.caps.append(validate.BLAS_MAX)
            self.caps.append(cap)
        self.operator = remembered(A, ("on rows", *self.sizes), lambda: _on_rows(A, self.sizes))
        self.train = TensorTrain(entries)
        if charges := B.charges:
            self.train = self.train.with_charges(
                _entry_charges(charges.modes), modulo=charges.modulo
            )
        self.charges = charges

    def restored(self, y: TensorTrain) -> TTOperator:
        cores, found = iter(y.cores), []
        for (n, m), core in zip(self.sizes, cores, strict=False):
            whole = core
            if n * m > DENSE_MODE:
                whole = matmul(
                    core.reshape(-1, core.shape[2]), next(cores).reshape(core.shape[2], -1)
                )
            found.append(whole.reshape(len(core), n, m, -1))
        if self.charges and y.charges:
            return TTOperator(found).with_charges(self.charges.modes, modulo=self.charges.modulo)
        return TTOperator(found)
