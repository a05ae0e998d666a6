"""Between cores and explicit entries."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.causes import BATCH, CACHE_BYTES, LANES
from ..._base.memory import require_memory
from ..._base.types import Array, DType
from ..._kernels.native import (
    dominant_basis,
    gather_batch,
    inner,
    largest,
    matmul,
    multiply_by_power,
    normalize,
    sum_squares,
)
from ..._kernels.threads.team import SOLO
from ..cores.balance import balanced_if_needed
from ..scaling import absorb, epsilon, ldexp

MAX_AXES = 64 if np.lib.NumpyVersion(np.__version__) >= "2.0.0" else 32


def require_array(shape: Sequence[int], dtype: DType) -> None:
    require_memory(
        math.prod(shape) * dtype.itemsize, "to_dense()", "entries() gives selected values"
    )
    if len(shape) > MAX_AXES:
        raise ValueError(f"to_dense(): NumPy arrays have at most {MAX_AXES} axes, not {len(shape)}")


def finished(mantissas: Array, exponent: Array | int, dtype: DType) -> Array:
    """mantissas · 2**exponent, in place if the dtype allows."""
    values = np.ascontiguousarray(mantissas, dtype)
    multiply_by_power(values, max(-5000, min(5000, int(exponent))))
    if largest(values) == math.inf:
        raise OverflowError(f"to_dense(): some entries are too large for {dtype}")
    return values


def expand(cores: Sequence[Array]) -> tuple[Array, int]:
    """All entries as a flat array in C order, and their exponent."""
    dtype = cores[0].dtype
    cores, exponent = balanced_if_needed(cores, "the train")
    # Two halves that meet in the middle keep the intermediates small.
    left = right = np.ones((1, 1), dtype)
    low, high = 0, len(cores)
    while low < high:
        if left.shape[0] <= right.shape[1]:
            core, low = cores[low], low + 1
            left = matmul(left, core.reshape(core.shape[0], -1)).reshape(-1, core.shape[2])
            exponent += normalize(left)
        else:
            core, high = cores[high - 1], high - 1
            right = matmul(core.reshape(-1, core.shape[2]), right).reshape(core.shape[0], -1)
            exponent += normalize(right)
    return matmul(left, right).reshape(-1), exponent


def gather(cores: Sequence[Array], indices: Array) -> tuple[Array, Array]:
    """The entries at valid (m, d) `indices`, and an exponent for each."""
    rank, size = max(map(len, cores)), max(core.shape[1] for core in cores)
    # A batch stays in the cache, unless that leaves too few rows for each slice.
    count = 1 + min(max(CACHE_BYTES // (4 * LANES * rank), LANES**2 * size), BATCH // rank)
    parts = [
        gather_batch(cores, indices[j : j + count]) for j in range(0, len(indices) or 1, count)
    ]
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


class Decomposition(NamedTuple):
    cores: list[Array]
    error: float  # relative
    norm: float
    bond_errors: tuple[float, ...] = ()


class TruncationRule(NamedTuple):
    """An even split of the tolerance, for an array of norm `norm` · 2**`exponent`."""

    norm: float
    exponent: int
    threshold: float
    floor: float

    @staticmethod
    def of(values: Array, ndim: int, rtol: float, atol: float) -> TruncationRule:
        """It scales `values` in place."""
        exponent = normalize(values)
        norm = math.sqrt(sum_squares(values))
        return TruncationRule.for_norm(norm, exponent, values.dtype, ndim, rtol, atol)

    @staticmethod
    def for_norm(
        norm: float, exponent: int, dtype: DType, ndim: int, rtol: float, atol: float
    ) -> TruncationRule:
        floor = epsilon(dtype) * (4 + math.sqrt(ndim))
        tolerance = min(max(min(rtol, 1e100) * norm, ldexp(atol, -exponent)), 1e100)
        threshold = max(tolerance / math.sqrt(max(ndim - 1, 1)), floor * norm)
        return TruncationRule(norm, exponent, threshold, floor)

    def split(self, unfolding: Array, cap: int) -> tuple[Array, Array, float]:
        """The basis at a bond, the unfolding in that basis, and the error."""
        basis, error = dominant_basis(unfolding, self.norm, self.threshold, cap, SOLO)
        basis = np.ascontiguousarray(basis)
        rest = inner(basis, unfolding)
        # Over a million like columns, round-off can feign a direction. The rows are now graded, so
        # a second look has only their own round-off.
        if (
            self.threshold**2
            < sum_squares(rest[-1:])
            < rest.shape[1] * (self.floor * self.norm) ** 2
        ):
            again, more = dominant_basis(rest, self.norm, self.threshold, cap, SOLO)
            return matmul(basis, again), inner(again, rest), math.hypot(error, more)
        return basis, rest, error

    def finish(self, cores: list[Array], lost: list[float]) -> Decomposition:
        errors = tuple(error / (self.norm or 1) for error in lost)
        error = max(math.hypot(*errors), self.floor) if self.norm and lost else 0.0
        return Decomposition(cores, error, ldexp(self.norm, self.exponent), errors)


def decompose(
    values: Array,
    shape: Sequence[int],
    rtol: float = 0.0,
    atol: float = 0.0,
    caps: list[int] | None = None,
) -> Decomposition:
    """TT-SVD (Oseledets 2011) of entries in C order, which it may overwrite."""
    rule = TruncationRule.of(values, len(shape), rtol, atol)
    return split_modes(values.reshape(1, -1), [], [], shape, rule, caps)


def split_modes(
    rest: Array,
    cores: list[Array],
    lost: list[float],
    shape: Sequence[int],
    rule: TruncationRule,
    caps: list[int] | None,
) -> Decomposition:
    """Go on from the first `cores`, which have left `rest` with the errors `lost`."""
    for k in range(len(cores), len(shape) - 1):
        size = shape[k]
        unfolding = rest.reshape(len(rest) * size, -1)
        cap = caps[k + 1] if caps else len(unfolding)
        basis, rest, error = rule.split(unfolding, cap)
        cores.append(basis.reshape(-1, size, len(rest)))
        lost.append(error)
    cores.append(rest[:, :, None])
    absorb(cores, rule.exponent, -1)
    return rule.finish(cores, lost)
