"""Entries of a source, without forming its cores."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._base.hardware import BATCH
from ..._base.memory import require_memory
from ..._base.types import Array, DType
from ..._kernels.native import matmul, normalize
from ..scaling import ZERO_EXPONENT, Scaled, ldexp_array, magnitudes
from ..terms.source import Source

ADVICE = "round() its factors first"


class Wanted(NamedTuple):
    indices: Array | None  # all entries if None
    precision: DType  # of the whole expression


class Values(NamedTuple):
    """mantissas · 2**exponents, with one exponent for all entries or one for each."""

    mantissas: Array
    exponents: Array | int

    def normalized(self) -> Values:
        if isinstance(self.exponents, int):
            if not self.mantissas.any():
                return Values(self.mantissas, ZERO_EXPONENT)
            return Values(self.mantissas, self.exponents + normalize(self.mantissas))
        shifts = np.frexp(magnitudes(self.mantissas))[1].astype(np.int64)
        exponents = np.where(self.mantissas == 0, ZERO_EXPONENT, self.exponents + shifts)
        return Values(ldexp_array(self.mantissas, -shifts), exponents)

    def times(self, other: Values | Scaled) -> Values:
        with np.errstate(under="ignore"):
            return Values(self.mantissas * other[0], self.exponents + other[1]).normalized()

    def plus(self, other: Values) -> Values:
        top = np.maximum(self.exponents, other.exponents)
        first, second = (ldexp_array(v.mantissas, v.exponents - top) for v in (self, other))
        return Values(first + second, top if np.ndim(top) else int(top)).normalized()


def expand_source(source: Source) -> Values:
    """All entries in C order, from two halves that meet where they are smallest."""
    before = [math.prod(source.shape[:k]) * rank for k, rank in enumerate(source.ranks)]
    after = [math.prod(source.shape[k:]) * rank for k, rank in enumerate(source.ranks)]
    held = [max(before[: k + 1]) + max(after[k:]) for k in range(source.ndim + 1)]
    middle = held.index(min(held))
    require_memory(2 * held[middle] * source.dtype.itemsize, "to_dense()", ADVICE)
    source.fix_scales()
    left, right = source.weights, np.ones((1, len(source.terms)), source.dtype)
    for k in range(middle):
        left = source.push(k, left).reshape(-1, source.ranks[k + 1]).copy()
    for k in range(source.ndim - 1, middle - 1, -1):
        per_slice = source.pull(k, right).swapaxes(0, 1).reshape(-1, source.ranks[k])
        right = source.rescale(k, per_slice.T.copy("K")).T
    return Values(matmul(left, right.T).reshape(-1), source.exponent).normalized()


def gather_source(source: Source, indices: Array) -> Values:
    """The entries at valid (m, d) `indices`."""
    widest = max(n * rank for n, rank in zip(source.shape, source.ranks[1:], strict=True))
    require_memory(8 * widest * source.dtype.itemsize, "reading entries", ADVICE)
    source.fix_scales()
    mantissas, exponents = np.empty(len(indices), source.dtype), np.empty(len(indices), np.int64)
    count = max(1, BATCH // widest)
    for start in range(0, len(indices), count):
        some = indices[start : start + count]
        rows, owners = source.weights, np.zeros(len(some), np.intp)
        shifts = np.full(1, source.exponent)
        for k, size in enumerate(source.shape):
            # Entries with one prefix share a row.
            prefixes, owners = np.unique(owners * size + some[:, k], return_inverse=True)
            places, pushed = source.team.places(k, size)[prefixes % size], source.push(k, rows)
            rows, mine = np.zeros((len(prefixes), pushed.shape[2]), source.dtype), places >= 0
            rows[mine] = pushed[prefixes[mine] // size, places[mine]]
            rows = source.team.total(rows)
            step = np.frexp(magnitudes(rows).max(axis=1))[1]
            rows, shifts = ldexp_array(rows, -step[:, None]), shifts[prefixes // size] + step
        mantissas[start : start + count] = rows.sum(axis=1)[owners]
        exponents[start : start + count] = shifts[owners]
    return Values(mantissas, exponents).normalized()
