"""exp(t A) B for an operator B: its entries are a train, and A acts on their row indices."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._api import KroneckerOperator, Operator, TensorTrain, TTOperator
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
        entries, factors = list[Array](), list[Array]()
        for core, factor, cap in zip(B.cores, _cores(A, heights), caps[1:], strict=True):
            (left, n, m, right), rank = core.shape, factor.shape[3]
            eye = np.eye(m, dtype=factor.dtype)[None, :, :, None]
            if n * m <= DENSE_MODE:
                entries.append(core.reshape(left, n * m, right))
                factors.append(np.kron(factor, eye))
            else:
                pairs = np.eye(m * right, dtype=core.dtype).reshape(-1, m, right)
                entries += core.reshape(left, n, m * right), pairs
                factors += factor, eye * np.eye(rank, dtype=factor.dtype)[:, None, None]
                self.caps.append(validate.BLAS_MAX)
            self.caps.append(cap)
        self.operator, self.train = TTOperator(factors), TensorTrain(entries)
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
